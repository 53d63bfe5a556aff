"""Figures of a controller in service: over a long run, and under sensor faults."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Bounded
from dcv.report.figures import COLOURS, panels, text
from dcv.simulation.episodes import Runs

_PANELS, _SENSORS = 6, 6


def long_run_figure(case: DynamicCase, runs: Runs) -> Figure:
    """Draw the first inputs, and the constrained quantities or else the measurements."""
    path = [j for j, c in enumerate(case.constraints) if not c.terminal]
    path.sort(key=lambda j: -np.nanmax(runs.excess[..., j], initial=-np.inf))
    series: list[tuple[Bounded, np.ndarray]] = [
        (u, runs.inputs[..., j]) for j, u in enumerate(case.inputs[:2])
    ]
    series += [(case.constraints[j], runs.constrained[..., j]) for j in path]
    drawn = {variable.name for variable, _ in series}
    series += [
        (y, runs.measurements[..., j])
        for j, y in enumerate(case.measurements)
        if y.name not in drawn
    ]
    figure, axes = panels(min(len(series), _PANELS), 2, 2.0)
    for ax, (variable, values) in zip(axes, series, strict=False):
        ax.plot(runs.times[:, 1:].T, values.T, linewidth=0.6)
        low, high = ax.get_ylim()
        for bound in (variable.lower, variable.upper):
            if low - (high - low) < bound < high + (high - low):
                ax.axhline(bound, color=COLOURS[5], linestyle=":")
        ax.set_ylabel(text(variable.name, variable.unit))
    for ax in axes[-2:]:
        ax.set_xlabel(text("time", case.time_unit))
    return figure


def faults_figure(
    case: DynamicCase,
    runs: Runs,
    columns: Sequence[int],
    faults: Sequence[str],
    span: tuple[int, int],
) -> Figure:
    """Draw a row for each of the first sensors. The runs are one with no fault, and then theirs."""
    columns, times = columns[:_SENSORS], runs.times[:, :-1]
    figure, axes = panels(2 * len(columns), 2, 2.0)
    ranges = np.nanmax(runs.inputs, axis=(0, 1)) - np.nanmin(runs.inputs, axis=(0, 1))
    for i, column in enumerate(columns):
        rows = [*range(1 + len(faults) * i, 1 + len(faults) * (i + 1)), 0]
        upset = np.nanmax(np.abs(runs.inputs[rows] - runs.inputs[0]), axis=(0, 1))
        j = int(np.argmax(upset / np.where(ranges > 0, ranges, 1)))
        shown = (
            (case.measurements[column], runs.measurements[..., column]),
            (case.inputs[j], runs.inputs[..., j]),
        )
        for ax, (variable, values), style in zip(
            axes[2 * i :], shown, ("default", "steps-post"), strict=False
        ):
            for row, label in zip(rows, [*faults, "no fault"], strict=True):
                look: dict[str, Any] = (
                    {} if row else {"color": "black", "linestyle": "--", "linewidth": 0.8}
                )
                ax.plot(times[row], values[row], label=label, drawstyle=style, **look)
            ax.axvspan(*np.multiply(span, case.sample_time), color=COLOURS[5], alpha=0.12)
            ax.set_ylabel(text(variable.name, variable.unit))
    for ax in axes[-2:]:
        ax.set_xlabel(text("time", case.time_unit))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure
