"""Figures of a plant's log: beside a model's simulation, and beside a controller's replay."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dcv.arrays import Array, Mask
from dcv.logs.series import Series
from dcv.process.case import Case
from dcv.report.figures import COLOURS, panels, text

_PANELS = 8


def simulation_figure(
    case: Case, series: Series, simulated: Mapping[str, Array], warm_up: int
) -> Figure:
    """Draw the sensors and then the inputs, over time or over the rows of steady states."""
    shown = [y for y in case.measurements if y.name in simulated.keys() & series.values.keys()]
    figure, axes = panels(min(len(shown) + len(case.inputs), _PANELS), 1, 1.9)
    figure.set_figwidth(8.6)
    times = series.start + np.arange(len(series)) * (series.sample_time or case.sample_time or 1)
    for ax, variable in zip(axes, [*shown, *case.inputs], strict=False):
        ax.plot(
            times, series.values[variable.name], ".", color=COLOURS[5], markersize=2.5, label="log"
        )
        if variable in shown:
            low, high = ax.get_ylim()
            ax.plot(
                times, simulated[variable.name], "-" if case.sample_time else "+", label="model"
            )
            ax.set_ylim(*np.clip(ax.get_ylim(), 2 * low - high, 2 * high - low))
        if warm_up:
            ax.axvspan(times[0], times[warm_up], color=COLOURS[5], alpha=0.12)
        ax.set_ylabel(text(variable.name, variable.unit))
    axes[-1].set_xlabel(text("time", getattr(case, "time_unit", "")) if case.sample_time else "row")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure


def replay_figure(
    times: Array, signals: Sequence[tuple[str, Array | None, Array | None]], doubted: Mask
) -> Figure:
    """Draw signals as (label, as logged, as the controller has it), shaded where `doubted`."""
    figure, axes = panels(min(len(signals), _PANELS), 1, 1.7)
    figure.set_figwidth(8.6)
    for ax, (label, logged, own) in zip(axes, signals, strict=False):
        if logged is not None:
            ax.plot(times, logged, ".", color=COLOURS[5], markersize=2.5, label="log")
        if own is not None:
            ax.plot(times, own, linewidth=1, label="controller")
        shading: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "color": COLOURS[4],
            "linewidth": 0,
        }
        ax.fill_between(times, 0, 1 * doubted, step="mid", alpha=0.15, **shading)
        ax.set_ylabel(text(label))
    axes[-1].set_xlabel("time")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure
