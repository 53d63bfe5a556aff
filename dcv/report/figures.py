"""Figures that any kind of case can have, and the look that all share."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcv.arrays import Array

COLOURS = ("#1f6fb2", "#d9701f", "#2f9160", "#8a56a8", "#b8383f", "#6b7785")


def panels(count: int, columns: int = 2, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` axes, which needs no display and no pyplot."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (8.6 if columns > 1 else 6.4, height * rows + 0.3)
    figure = Figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.set_prop_cycle(color=COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25)
    return figure, axes


def text(name: str, unit: str = "") -> str:
    """Return a label in which a user's name stays text, and never becomes mathematics."""
    return (f"{name} [{unit}]" if unit else name).replace("$", r"\$")


def curves(curve: dict[str, Any]) -> Figure:
    """Draw one entry of `Record.curves`."""
    figure, (ax,) = panels(1, height=3.0)
    for name, (xs, ys) in curve["lines"].items():
        ax.plot(xs, ys, label=text(name), marker="o" if len(xs) < 30 else "")
    ax.set(
        xlabel=text(curve["x"]), ylabel=text(curve["y"]), yscale="log" if curve["log"] else "linear"
    )
    ax.legend(frameon=False)
    return figure


def losses(numbers: Array, loss: Array) -> Figure:
    figure, (each, spread) = panels(2, height=2.8)
    each.plot(numbers, loss, ".", markersize=4)
    each.axhline(loss.mean(), color=COLOURS[1], label="mean")
    each.set(xlabel="test scenario", ylabel="loss")
    each.legend(frameon=False)
    spread.ecdf(loss)
    spread.set(xlabel="loss", ylabel="share of scenarios below")
    spread.locator_params(axis="x", nbins=5)
    return figure


def parity(labels: Sequence[str], wanted: Array, found: Array) -> Figure:
    figure, axes = panels(len(labels), height=3.2)
    for ax, label, x, y in zip(axes, labels, wanted.T, found.T, strict=True):
        ax.axline((x[0], x[0]), slope=1, color=COLOURS[5], linewidth=1)
        ax.plot(x, y, ".", markersize=3)
        ax.set(xlabel=text(f"{label}, in the table"), ylabel=text(f"{label}, at c = 0"))
    return figure
