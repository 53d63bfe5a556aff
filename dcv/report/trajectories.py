"""Draw closed-loop runs of a dynamic case beside their optima."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dcv.arrays import Array
from dcv.optimal.outcome import DynamicOptimum
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import names
from dcv.report import figures
from dcv.report.plot import Plot
from dcv.simulation.episodes import Runs

_PANELS = 12


def trajectories_plot(
    case: DynamicCase, runs: Runs, optima: list[DynamicOptimum], broken: list[str]
) -> Plot:
    """Return the figure, in which the `broken` constraints have the first claim to a panel."""
    outputs = [j for j, c in enumerate(case.constraints) if c.name not in names(case.states)]
    variables = [*case.inputs, *case.states, *(case.constraints[j] for j in outputs)]
    wanted = {constraint.title: constraint.name for constraint in case.constraints}
    first = [names(variables).index(wanted[title]) for title in broken]
    chosen = _chosen(len(case.inputs), len(case.states), len(outputs), first)

    def lines(t: Array, u: Array, x: Array, g: Array) -> list[tuple[Array, Array, str]]:
        return [
            *((t, values, "steps-post") for values in np.vstack([u, u[-1]]).T),
            *((t, values, "default") for values in x.T),
            *((t[1:], g[:, j], "default") for j in outputs),
        ]

    def draw() -> Figure:
        loss = runs.cost - [optimum.cost for optimum in optima]
        order = np.argsort(loss)[: np.isfinite(loss).sum()]
        shown = {"median loss": order[len(order) // 2], "largest loss": order[-1]}
        columns = 2 if len(chosen) in (1, 2, 4) else 3
        figure, axes = figures.panels(len(chosen), columns, 2.6 if len(chosen) < 7 else 2.1)
        for colour, (label, i) in zip(figures.COLOURS, shown.items(), strict=False):
            n, best = runs.lengths[i], optima[i]
            t, x = runs.times[i, : n + 1], runs.states[i, : n + 1]
            closed = lines(t, runs.inputs[i, :n], x, runs.constrained[i, :n])
            optimal = lines(best.times, best.inputs, best.states, best.constrained)
            solid: dict[str, Any] = {"alpha": 0.55, "linewidth": 2.4, "label": label}
            for drawn, look in ((closed, solid), (optimal, {"linestyle": "--", "linewidth": 1.2})):
                for ax, (times, values, style) in zip(
                    axes, (drawn[k] for k in chosen), strict=True
                ):
                    ax.plot(times, values, drawstyle=style, color=colour, **look)
        for ax, variable in zip(axes, (variables[k] for k in chosen), strict=True):
            low, high = ax.get_ylim()
            for bound in (variable.lower, variable.upper):
                if 2 * low - high < bound < 2 * high - low:
                    ax.axhline(bound, color="black", linestyle=":", linewidth=1)
            ax.set_ylabel(figures.text(variable.label))
        for ax in axes[-columns:]:
            ax.set_xlabel(figures.text("time", case.time_unit))
        entries = axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper center", ncols=2, frameon=False)
        return figure

    caption = (
        "The closed loop (solid) beside the optimum (dashed), in the scenarios with the median and "
        "the largest loss. Dotted lines are limits."
    )
    if len(chosen) < len(variables):
        caption += f" {len(chosen)} of the {len(variables)} variables are shown."
    return Plot("Trajectories", caption, draw)


def _chosen(n_inputs: int, n_states: int, n_outputs: int, first: list[int]) -> list[int]:
    """Pick some inputs, some of `first`, some constrained outputs, and states evenly spaced."""
    count = n_inputs + n_states + n_outputs
    if count <= _PANELS:
        return list(range(count))

    def spaced(among: list[int], most: int) -> set[int]:
        return {among[round(k)] for k in np.linspace(0, len(among) - 1, min(most, len(among)))}

    inputs, states, outputs = np.split(np.arange(count), [n_inputs, n_inputs + n_states])
    chosen = spaced(inputs.tolist(), 4) | set(first[:3]) | spaced(outputs.tolist(), 2)
    for group in (states, outputs, inputs):
        chosen |= spaced([k for k in group.tolist() if k not in chosen], _PANELS - len(chosen))
    return sorted(chosen)
