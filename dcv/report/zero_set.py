"""The picture of a controlled variable: c and its zero set, over an input and what is observed."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.data.examples import Examples
from dcv.estimation.filters import off_circle, on_circle
from dcv.estimation.kalman import KalmanFilter
from dcv.estimation.signals import Signals
from dcv.report.figures import panels, text
from dcv.scales import working_range
from dcv.symbolic.rowwise import Rowwise

CAPTION = (
    "The controller holds c at zero, on the black line. "
    "Whatever is not on an axis stands as in a typical optimal sample."
)
_GRID = 120  # points along each axis


class _Observed(NamedTuple):
    """What an observation starts with: the measurements, or a Kalman filter's estimates."""

    labels: list[str]
    periods: list[float]
    lower: Array
    upper: Array


def zero_set(controller: Controller, examples: Examples) -> Figure:
    """Draw c over an input and an observed variable, for the first few of each."""
    count = len(_observed(controller.signals, examples).labels)
    pairs = [(i, j) for i in range(min(2, len(controller.inputs))) for j in range(min(4, count))]
    figure, axes = panels(len(pairs), height=3.0)
    for ax, (i, j) in zip(axes, pairs, strict=True):
        draw_zero_set(ax, controller, examples, i, j)
    return figure


def draw_zero_set(ax: Axes, controller: Controller, examples: Examples, i: int, j: int) -> None:
    """Draw c over input `i` and variable `j`, with all else as in the most typical example."""
    signals, points = controller.signals, examples.points
    gaps = np.abs(points - np.median(points, axis=0)) / (points.std(axis=0) + 1e-300)
    typical, observed = gaps.sum(axis=1).argmin(), _observed(signals, examples)
    low, high = working_range(examples.inputs, signals.lower, signals.upper, margin=0.5)
    y = np.linspace(observed.lower[j], observed.upper[j], _GRID)
    u = np.linspace(low[i], high[i], _GRID)
    inputs = np.tile(examples.inputs[typical], (_GRID, 1, 1))
    inputs[:, 0, i] = u
    observations = _swept(examples.observations[typical], observed.periods, j, y)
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
    ax.set(xlabel=observed.labels[j], ylabel=text(signals.inputs[i], signals.input_units[i]))


def _observed(signals: Signals, examples: Examples) -> _Observed:
    if not isinstance(kalman := signals.filter, KalmanFilter):
        labels = list(map(text, signals.measurements, signals.measurement_units))
        periods = [signals.periods.get(name, 0.0) for name in signals.measurements]
        return _Observed(labels, periods, signals.seen_lower, signals.seen_upper)
    labels = [text(f"{variable.name}, estimated", variable.unit) for variable in kalman.estimated]
    half, seen = np.array(kalman.periods) / 2, examples.observations[:, : len(labels)]
    low, high = np.where(half > 0, [-half, half], [seen.min(axis=0), seen.max(axis=0)])
    margin = (low == high) * 1e-3 * (1 + np.abs(low))
    return _Observed(labels, kalman.periods, low - margin, high + margin)


def _swept(observation: Array, periods: list[float], j: int, values: Array) -> Array:
    """Return copies of an observation in which the present variable `j` takes these values."""
    value, present = ca.SX.sym("value"), off_circle(ca.SX(observation), periods)
    present[j] = value
    start = on_circle(present, periods)
    swept = ca.vertcat(start, observation[start.numel() :])
    return Rowwise(ca.Function("swept", [value], [swept]))(values[:, None])
