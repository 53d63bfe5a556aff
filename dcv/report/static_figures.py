"""Figures of a static case in closed loop: at rest, and in time."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcv.arrays import Array
from dcv.cascade.steady_loop import Equilibrium
from dcv.cascade.transient import Transient
from dcv.plant.steady import SteadyState
from dcv.process.static import StaticCase
from dcv.process.variables import Bounded, names
from dcv.report.figures import COLOURS, panels, text


def steady_states(
    case: StaticCase,
    optimal: SteadyState,
    equilibria: Mapping[str, Equilibrium],
    guarded: Sequence[int],
) -> Figure:
    """Draw the inputs and guarded constraints over the only disturbance, or else their optimum."""
    variables = [*case.inputs, *(case.constraints[j] for j in guarded)]

    def columns(state: SteadyState) -> Array:
        return np.hstack([state.inputs, state.constrained[:, guarded]]).T

    figure, axes = panels(len(variables), 3 if len(variables) % 3 == 0 else 2, 3.0)
    for k, (ax, variable, best) in enumerate(zip(axes, variables, columns(optimal), strict=True)):
        x, label = best, f"optimal {variable.label}"
        if len(case.disturbances) == 1:
            x, label = optimal.disturbances[:, 0], case.disturbances[0].label
        for colour, (side, equilibrium) in zip(
            COLOURS[len(equilibria) - 1 :: -1], equilibria.items(), strict=True
        ):
            name = side.replace("_", " ") if guarded else "c = 0"
            ax.plot(x, columns(equilibrium.state)[k], ".", color=colour, markersize=2.5, label=name)
        order = np.argsort(x)
        ax.plot(x[order], best[order], "--", color="black", linewidth=1, label="optimum")
        ax.set(xlabel=text(label), ylabel=text(variable.label))
        if reach := 2 * np.ptp(best):  # a few runaways must not flatten all the rest
            ax.set_ylim(*np.clip(ax.get_ylim(), best.min() - reach, best.max() + reach))
        _mark_limits(ax, variable)
    axes[0].legend(frameon=False, fontsize="small", markerscale=3)
    return figure


def transient(case: StaticCase, run: Transient, times: Array, optimal: SteadyState) -> Figure:
    """Draw the disturbances, every loop, the inputs that move and the cost, beside `optimal`."""
    best = {"cost": optimal.cost}
    for group, values in (
        (case.unknowns, optimal.unknowns),
        (names(case.inputs), optimal.inputs),
        (names(case.constraints), optimal.constrained),
    ):
        best |= dict(zip(group, values.T, strict=True))
    lines = dict(zip(case.uncertain, run.disturbances.T, strict=True)) | run.controlled
    lines |= {u.name: v for u, v in zip(case.all_inputs, run.inputs.T, strict=True) if np.ptp(v)}
    declared = (*case.disturbances, *case.states, *case.all_inputs, *case.constraints)
    variables = {variable.name: variable for variable in declared}

    figure, axes = panels(len(lines) + 1, 3, 1.9)
    for ax, (name, values) in zip(axes, (*lines.items(), ("cost", run.cost)), strict=True):
        if name in run.setpoints:
            ax.plot(run.times, run.setpoints[name], color=COLOURS[1], linewidth=0.9, zorder=2.1)
        ax.plot(run.times, values, color=COLOURS[0], linewidth=0.9)
        if name in best:
            ax.plot(times, best[name], "--", color="black", linewidth=0.9, zorder=3)
        if isinstance(variable := variables.get(name), Bounded):
            _mark_limits(ax, variable)
        ax.set_ylabel(text(variable.label if variable else name))
        ax.ticklabel_format(axis="y", useOffset=False)
    for ax in axes[-3:]:
        ax.set_xlabel(text("time", case.time_unit))
    return figure


def _mark_limits(ax: Axes, variable: Bounded) -> None:
    low, high = ax.get_ylim()
    for bound in (variable.lower, variable.upper):
        if low - (high - low) / 4 < bound < high + (high - low) / 4:
            ax.axhline(bound, color="black", linestyle=":", linewidth=1)
