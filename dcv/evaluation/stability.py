"""Whether the closed loop is stable where it settles: the spectral radius of its linearisation."""

import numpy as np

from dcv.arrays import Array, Indices
from dcv.control.controller import Controller
from dcv.estimation.kalman import KalmanFilter
from dcv.evaluation.result import Evaluation
from dcv.plant.dynamic import Plant
from dcv.process.variables import names
from dcv.symbolic.compiler import compiled_if_large
from dcv.symbolic.opaque import original_errors
from dcv.symbolic.rowwise import Rowwise

_SCENARIOS = 8  # or one, where each step is a call of Python
_NUDGE, _AT_REST = 1e-3, 1e-5  # shares of each variable's range along the runs
_STILL = 1e-6  # a variable whose range is below this share of its size has no range of its own
_ITERATIONS = 5
_ROUNDING = 1e-5  # of a radius


def add_stability(
    evaluation: Evaluation, controller: Controller, plant: Plant, scenarios: Array
) -> None:
    """Add the largest spectral radius at the equilibria that the first scenarios lead to."""
    if plant.case.horizon != "infinite" or plant.case.reads_time:
        return
    count = _SCENARIOS if controller.law.untraced() is None else 1
    with np.errstate(all="ignore"):
        radii = _Loop(controller, plant, scenarios[:count]).radii()
    if not np.isfinite(radii).any():
        evaluation.notes.append(
            "Without noise the closed loop reaches no equilibrium, so it has no spectral radius."
        )
        return
    evaluation.metrics["spectral_radius"] = radius = float(np.nanmax(radii))
    if radius >= 1 - _ROUNDING:
        evaluation.notes.append(
            f"Warning: the linearised closed loop has a spectral radius of {radius:.4g}, so it "
            "does not return to its equilibrium after a small push. Exactly 1 can also mean a "
            "state, or an estimate, that only adds up and that nothing feeds back."
        )


class _Loop:
    """One sample of plant and controller, with no noise and with disturbances that stay.

    A row is the state, the last input, the measurements of the last few samples and the memory.
    """

    def __init__(self, controller: Controller, plant: Plant, scenarios: Array) -> None:
        case, signals = plant.case, controller.signals
        self._plant, self._step = plant, Rowwise(compiled_if_large(controller.to_casadi()))
        self._kalman = signals.filter if isinstance(signals.filter, KalmanFilter) else None
        self._filter = controller.layout.filter
        self._read = np.array([names(case.measurements).index(n) for n in controller.measurements])
        self._delays = np.array([case.measurements[i].delay for i in self._read])
        late = int(self._delays.max()) * len(self._read)
        self._edges = np.cumsum([len(case.states), len(case.inputs), late])
        self._moving = np.append(np.arange(self._edges[-1]), self._edges[-1] + signals.fed_back)

        (x, d), (_, z, u, _, _) = case.unpack(scenarios), case.nominal_point
        self._d, self._z, u = d[:, 0], np.tile(z, (len(x), 1)), np.tile(u, (len(x), 1))
        y = plant.measure(x, self._z, u, self._d, np.zeros(len(x)))[:, self._read]
        memory = np.zeros((len(x), controller.layout.size))
        self._rows = np.hstack([x, u, np.tile(y, self._delays.max()), memory])

    def radii(self) -> Array:
        """Run each scenario, and seek an equilibrium from its end. NaN where there is none.

        Newton's method also finds one that is unstable, around which the loop would circle.
        """
        rows, every, seen = self._rows, np.arange(len(self._rows)), []
        for _ in range(self._plant.case.steps):
            rows, z = self._advanced(rows, every)
            self._z = np.where(np.isfinite(z), z, self._z)
            seen.append(rows[:, self._moving])
        values = np.nan_to_num(np.concatenate([self._rows[:, self._moving], *seen]), posinf=0)
        scale = np.subtract(*np.quantile(values, [0.99, 0.01], axis=0))
        size = np.abs(np.median(values, axis=0))
        scale = np.where(scale > _STILL * size, scale, 1e-2 * size)
        scale = np.where(scale > 0, scale, 1.0)
        return np.array([self._radius(row, i, scale) for i, row in enumerate(rows)])

    def _radius(self, row: Array, scenario: int, scale: Array) -> float:
        size, identity = len(scale), np.eye(len(scale))
        for _ in range(_ITERATIONS):
            rows = np.tile(row, (1 + 2 * size, 1))
            rows[1:, self._moving] += _NUDGE * scale * np.vstack([identity, -identity])
            if self._kalman:  # an exact sensor would make a nudge look like a wrong reading
                self._kalman.believe(rows[:, self._edges[-1] :][:, self._filter])
            after = self._advanced(rows, np.full(len(rows), scenario))[0][:, self._moving] / scale
            if not np.isfinite(after).all():
                break
            slopes = (after[1 : 1 + size] - after[1 + size :]).T / (2 * _NUDGE)
            change = after[0] - row[self._moving] / scale
            if np.abs(change).max() < _AT_REST:
                return self._largest(np.linalg.eigvals(slopes))
            row[self._moving] += scale * np.linalg.lstsq(identity - slopes, change, rcond=1e-6)[0]
        return np.nan

    def _largest(self, eigenvalues: np.ndarray) -> float:
        """Leave out the 1 of each combination of disturbances that no sensor tells apart."""
        held = self._kalman.unobservable if self._kalman else None
        nearest = np.argsort(np.abs(eigenvalues - 1))[: 0 if held is None else held.shape[1]]
        ones = nearest[np.abs(eigenvalues[nearest] - 1) < _NUDGE]
        return float(np.abs(np.delete(eigenvalues, ones)).max())

    def _advanced(self, rows: Array, scenarios: Indices) -> tuple[Array, Array]:
        """Return the rows a sample later, and the algebraic variables."""
        x, u, late, memory = np.split(rows, self._edges, axis=1)
        d, z, t = self._d[scenarios], self._z[scenarios], np.zeros(len(rows))
        readings = np.hstack([self._plant.measure(x, z, u, d, t)[:, self._read], late])
        y = readings[:, self._delays * len(self._read) + np.arange(len(self._read))]
        with original_errors():
            u, memory, _ = self._step.outputs(y, memory)
        path = self._plant.advance(x, z, u, d, t, parts=1)
        after = np.hstack([path.states[:, -1], u, readings[:, : late.shape[1]], memory])
        return after, path.algebraics[:, -1]
