"""Figures that any kind of case can have, and the look that all share."""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.control.signals import Signals
from dcv.data.examples import Examples
from dcv.data.ranges import working_range
from dcv.process.rowwise import Rowwise

COLOURS = ("#1f6fb2", "#d9701f", "#2f9160", "#8a56a8", "#b8383f", "#6b7785")
_GRID = 120  # points along each axis of a zero set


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


def zero_set(controller: Controller, examples: Examples) -> Figure:
    """Draw c over an input and a measurement, for the first few of each."""
    signals = controller.signals
    pairs = [
        (i, j)
        for i in range(min(2, len(signals.inputs)))
        for j in range(min(4, len(signals.measurements)))
    ]
    figure, axes = panels(len(pairs), height=3.0)
    for ax, (i, j) in zip(axes, pairs, strict=True):
        draw_zero_set(ax, controller, examples, i, j)
    return figure


def draw_zero_set(ax: Axes, controller: Controller, examples: Examples, i: int, j: int) -> None:
    """Draw c over input `i` and measurement `j`, with all else as in the most typical example."""
    signals, points = controller.signals, examples.points
    gaps = np.abs(points - np.median(points, axis=0)) / (points.std(axis=0) + 1e-300)
    typical = gaps.sum(axis=1).argmin()
    low, high = working_range(examples.inputs, signals.lower, signals.upper, margin=0.5)
    y = np.linspace(signals.seen_lower[j], signals.seen_upper[j], _GRID)
    u = np.linspace(low[i], high[i], _GRID)
    inputs = np.tile(examples.inputs[typical], (_GRID, 1, 1))
    inputs[:, 0, i] = u
    observations = _swept(signals, examples.observations[typical], j, y)
    arguments = [ca.MX.sym("argument", array.shape[-1]) for array in (inputs, observations)]
    cv = ca.Function("c", arguments, [controller.law.cv(signals)(*arguments)[i]])
    c = Rowwise(cv)(inputs, observations)[..., 0]
    size = np.abs(c).max() or 1.0
    shades = ax.contourf(y, u, c, np.linspace(-size, size, 21), cmap="RdBu_r")
    if c.min() < 0 < c.max():
        ax.contour(y, u, c, [0], colors="black", linewidths=1.5)
    ax.figure.colorbar(shades, ax=ax, label="c", ticks=MaxNLocator(5, symmetric=True))
    ax.grid(False)
    ax.locator_params("x", nbins=4)
    ax.set_xlabel(text(signals.measurements[j], signals.measurement_units[j]))
    ax.set_ylabel(text(signals.inputs[i], signals.input_units[i]))


def _swept(signals: Signals, observation: Array, j: int, values: Array) -> Array:
    """Return copies of an observation in which the present measurement `j` takes these values."""
    y, u = np.tile(signals.seen_lower, (2, 1)), np.tile(signals.start, (2, 1))
    rows = []
    for value in values:
        y[-1, j] = value
        rows.append(signals.observations(y, u)[-1])
    return np.where(np.ptp(rows, axis=0) > 0, rows, observation)


def parity(labels: Sequence[str], wanted: Array, found: Array) -> Figure:
    figure, axes = panels(len(labels), height=3.2)
    for ax, label, x, y in zip(axes, labels, wanted.T, found.T, strict=True):
        ax.axline((x[0], x[0]), slope=1, color=COLOURS[5], linewidth=1)
        ax.plot(x, y, ".", markersize=3)
        ax.set(xlabel=text(f"{label}, in the table"), ylabel=text(f"{label}, at c = 0"))
    return figure
