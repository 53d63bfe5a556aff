"""What every study does with its results: print them, and keep them in experiments/results/."""

import logging
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dcv.arrays import Array
from dcv.evaluation.comparison import markdown

SEEDS = (0, 1, 2)


class Study:
    def __init__(self, name: str) -> None:
        self.folder = Path(__file__).parent / "results" / name
        self.folder.mkdir(parents=True, exist_ok=True)
        logging.basicConfig(format="%(message)s")

    def table(self, name: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        cells = [[f"{c:.5g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
        text = markdown(list(columns), cells)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(f"{name}\n\n{text}", flush=True)

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(path := self.folder / f"{name}.png", dpi=130)
        print(f"Figure: {path}", flush=True)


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
