"""Integrate many copies of a model over the time from 0 to 1, each with its own step lengths."""

import contextlib
import io
from functools import cached_property

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.plant import steppers
from dcv.symbolic.rowwise import Repeated

_EXPLICIT_STEPS = 400  # in one interval; a row that needs more is stiff
_IMPLICIT_STEPS = 4000


class Integrator:
    """Tries Dormand-Prince unless the model is `stiff`, then Rosenbrock, then IDAS.

    `flow` and `sides` are as in `steppers`. IDAS gets only the algebraic models on which
    Rosenbrock fails.
    """

    def __init__(
        self,
        flow: ca.Function,
        n_algebraic: int,
        tolerance: float,
        stiff: bool,
        sides: ca.Function | None = None,
    ) -> None:
        self._flow, self._n_z, self._tolerance = flow, n_algebraic, tolerance
        self._stiff, self._sides = stiff or n_algebraic > 0, sides

    def __call__(self, start: Array, parameters: Array, size: Array, parts: int) -> Array:
        """Return paths (n, parts + 1, n_y) at equal times, which end in NaN where one fails.

        Errors are judged against each variable's own value plus its typical `size` (n, n_y).
        """
        path = np.full((len(start), parts + 1, start.shape[1]), np.nan)
        path[:, 0], floor = start, self._tolerance * size
        rows = np.flatnonzero(np.isfinite(start.sum(axis=1) + parameters.sum(axis=1)))
        if rows.size and not self._stiff:
            tolerances = floor, self._tolerance
            rows = _march(self._explicit, path, rows, parameters, tolerances, _EXPLICIT_STEPS)
        if rows.size:
            looser = floor, 10 * self._tolerance
            _march(self._implicit, path, rows, parameters, looser, _IMPLICIT_STEPS)
        if self._n_z and (rows := rows[np.isnan(path[rows, -1, 0])]).size:
            self._idas(path, rows, parameters, floor)
        return path

    @cached_property
    def _explicit(self) -> Repeated:
        return Repeated(steppers.explicit(self._flow))

    @cached_property
    def _implicit(self) -> Repeated:
        return Repeated(steppers.implicit(self._flow, self._n_z, self._sides))

    def _idas(self, path: Array, rows: np.ndarray, parameters: Array, floor: Array) -> None:
        y, s, p = self._flow.sx_in()
        flow, n = self._flow(y, s, p), y.numel() - self._n_z
        dae = {"x": y[:n], "z": y[n:], "t": s, "p": p, "ode": flow[:n], "alg": flow[n:]}
        options = {
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
            "reltol": 10 * self._tolerance,
            "abstolv": (10 * floor[rows].max(axis=0)).tolist(),
            "max_num_steps": 20_000,
        }
        idas = ca.integrator("plant", "idas", dae, 0, np.linspace(0, 1, path.shape[1]), options)
        for row in rows:
            try:
                with contextlib.redirect_stderr(io.StringIO()) as complaints:
                    end = idas(x0=path[row, 0, :n], z0=path[row, 0, n:], p=parameters[row])
            except RuntimeError as error:  # CasADi reports Ctrl-C as a failed integration
                if "KeyboardInterrupt" in f"{error}{complaints.getvalue()}":
                    raise KeyboardInterrupt from None
            else:
                path[row] = ca.vertcat(end["xf"], end["zf"]).full().T


def _march(
    stepper: Repeated,
    path: Array,
    rows: np.ndarray,
    parameters: Array,
    tolerances: tuple[Array, float],
    budget: int,
) -> np.ndarray:
    """Fill in these rows of `path`. Return those that used up the budget of steps."""
    (floor, relative), parts, unfinished = tolerances, path.shape[1] - 1, [rows[:0]]
    state, given = np.zeros((len(rows), path.shape[2] + 3)), [parameters[rows], floor[rows]]
    state[:, :-3], state[:, -2] = path[rows, 0], 1 / parts
    for part in range(1, parts + 1):
        # The first part gets more of the steps, as the change of input starts a transient there.
        state[:, -1] = budget // (2 if part == 1 else min(parts, 4))
        state = stepper(state, *given, relative, part / parts)
        arrived = state[:, -3] == part / parts
        if not arrived.all():
            unfinished.append(rows[~arrived & (state[:, -2] > steppers.SHORTEST)])
            rows, state, given = rows[arrived], state[arrived], [a[arrived] for a in given]
        path[rows, part] = state[:, :-3]
    return np.concatenate(unfinished)
