"""What every study does with its results: print them, and keep them in experiments/results/."""

import argparse
import logging
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

Array = NDArray[np.float64]
SEEDS = (0, 1, 2)
COLOURS = ("#1f6fb2", "#d9701f", "#2f9160", "#8a56a8", "#b8383f", "#6b7785")


class Study:
    def __init__(self, name: str) -> None:
        self.folder = Path(__file__).parent / "results" / name
        self.folder.mkdir(parents=True, exist_ok=True)
        logging.basicConfig(format="%(message)s")

    def table(self, name: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        cells = [[f"{c:.5g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
        lines = (columns, ["---"] * len(columns), *cells)
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(f"{name}\n\n{text}", flush=True)

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(path := self.folder / f"{name}.png", dpi=130)
        print(f"Figure: {path}", flush=True)


def run_parts(description: str | None, *parts: Callable[[list[int]], None]) -> None:
    """Run those parts of a study that the command line names, for the seeds that it gives."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=named, default=list(named))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(SEEDS))
    arguments = parser.parse_args()
    for name in arguments.parts:
        named[name](arguments.seeds)


def panels(count: int, columns: int = 2, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` axes, each row of them `height` inches high."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((8.6 if columns > 1 else 6.4, height * rows + 0.3), layout="constrained")
    for i in range(count):
        ax = figure.add_subplot(rows, columns, i + 1)
        ax.set_prop_cycle(color=COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25)
    return figure, figure.axes


def latencies(step: Callable[[Array], object], measurements: Array) -> Array:
    """Return the seconds that `step` takes on each measurement, after a few calls to warm up."""
    for y in measurements[:20]:
        step(y)
    seconds = np.empty(len(measurements))
    for i, y in enumerate(measurements):
        start = time.perf_counter()
        step(y)
        seconds[i] = time.perf_counter() - start
    return seconds
