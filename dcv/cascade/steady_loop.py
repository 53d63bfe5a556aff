"""Where feedback brings a static case to rest: c = 0 on the nonlinear model, many rows at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.cascade.structure import Cascade
from dcv.plant.newton import inverses
from dcv.plant.steady import SteadyPlant, SteadyState
from dcv.process.variables import limits
from dcv.symbolic.rowwise import Rowwise

CV, BOUND = -1, -2  # what an input may be holding, apart from a constraint
_ITERATIONS = 300
_REACH = 0.25  # the longest step, as a share of the working range, or of the distance from it
_CAUTION = 0.6  # the factor by which each overshoot shortens the longest step from then on
_PATIENCE = 120  # iterations, after which steps may be going in circles on a CV with kinks
_WANING = 0.97  # the factor by which each further iteration then shortens the longest step
_TOLERANCE = 1e-9  # of the working range, a step that counts as rest
_RUNAWAY = 1e3  # an unknown of this many times its usual size has run into a pole of the model


@dataclass(frozen=True)
class Equilibrium:
    """The closed loop at rest, a row to a scenario. `state` is NaN where it never comes to rest.

    `holding` (n, n_u) says what each input holds: `CV`, its own `BOUND` or a constraint's number.
    """

    state: SteadyState
    holding: Indices
    saturated: Mask  # where an input has run to a bound, as c = 0 has no solution within reach

    @property
    def failed(self) -> Mask:
        return np.isnan(self.state.cost)


class SteadyLoop:
    """Integral action u <- u - gain @ c on a plant, c being `cv` of u and the signals `reads`.

    `working` is the least and the most that each input usually is; see `working_range`.
    """

    def __init__(
        self,
        plant: SteadyPlant,
        cv: ca.Function,
        gain: Array,
        reads: Sequence[str],
        working: tuple[Array, Array],
    ) -> None:
        self.plant, self.cv, self.gain, self.working = plant, cv, gain, working
        self.columns = [plant.case.readable.index(name) for name in reads]
        u, y = ca.SX.sym("u", len(gain)), ca.SX.sym("y", len(reads))
        c = cv(u, y)
        values = [c, ca.jacobian(c, u).T, ca.jacobian(c, y).T]
        self._linearised = Rowwise(ca.Function("cv", [u, y], [ca.densify(v) for v in values]))

    def equilibrium(
        self, start: Array, d: Array, errors: Array | None = None, cascade: Cascade | None = None
    ) -> Equilibrium:
        """Follow the loop from the inputs `start` under disturbances (n, n_d), until it rests.

        `errors` (n, n_y + n_u) are the constant errors of all the case's sensors, then its inputs.
        The steps are Newton's where the loop is stable. Elsewhere they go the way that the loop
        would, so that a root is only ever found if integral action can hold it.
        """
        case, count = self.plant.case, len(d)
        centre, span = np.mean(self.working, axis=0), self.working[1] - self.working[0]
        n_y, (low, high) = len(case.measurements), limits(case.inputs)
        errors = np.zeros((count, n_y + len(span))) if errors is None else errors
        moves = np.eye(len(span)) if cascade is None else cascade.moves * span / span[:, None]

        u = np.clip(start + errors[:, n_y:], low, high)  # as applied
        w = np.repeat(self.plant.anchor.unknowns, count, axis=0)
        last = np.zeros_like(u)  # the last step; it and its limits are shares of the range
        reach, ceiling = np.full((2, count), _REACH)
        holding, resting = np.full(u.shape, CV), np.zeros(count, dtype=bool)
        live = np.arange(count)
        for turn in range(_ITERATIONS):
            state = self.plant.settle(u[live], d[live], w[live])
            error, slope, holding[live] = self.control_errors(state, errors[live], cascade)
            lost = ~np.isfinite(state.cost + error.sum(axis=1) + slope.sum(axis=(1, 2)))

            far = np.maximum(np.abs((u - centre) / span).max(axis=1), 1)
            back = live[lost]  # no steady state here, so take half of the last step back
            last[back] /= 2
            u[back] -= last[back] * span
            reach[back] = np.abs(last[back]).max(axis=1) / far[back]

            on = live[~lost]
            step = _step(error[~lost] / span, slope[~lost] * span / span[:, None], moves)
            length, before = (np.abs(a).max(axis=1) / far[on] for a in (step, last[on]))
            turned = (step * last[on]).sum(axis=1) < 0
            overshot = turned & (length > before / 2)
            ceiling[on] *= np.where(overshot, _CAUTION, _WANING if turn >= _PATIENCE else 1)
            reach[on] = np.minimum(np.where(overshot, before / 2, 1.5 * reach[on]), ceiling[on])
            step *= (reach[on] / np.maximum(length, reach[on]))[:, None]
            moved = np.clip(u[on] + step * span, low, high)
            last[on], u[on], w[on] = (moved - u[on]) / span, moved, state.unknowns[~lost]
            resting[on] = length < _TOLERANCE
            live = live[~resting[live] & (reach[live] > 1e-3 * _TOLERANCE)]
            if not live.size:
                break
        usual = np.abs(self.plant.anchor.unknowns) + self.plant.sizes(self.plant.anchor)[0]
        u[~resting | (np.abs(w) > _RUNAWAY * usual).any(axis=1)] = np.nan
        saturated = np.delete(holding == BOUND, list(cascade.fixed if cascade else ()), axis=1)
        return Equilibrium(self.plant.settle(u, d, w), holding, saturated.any(axis=1))

    def readings(self, state: SteadyState) -> tuple[Array, Array]:
        """Return the exact value (n, m) of each of `case.readable`, and its slope (n, m, n_u)."""
        slopes = self.plant.jacobians(state)[0]
        given = np.zeros((*state.disturbances.shape, state.inputs.shape[1]))
        return (
            np.hstack([state.measurements, state.unknowns, state.disturbances, state.constrained]),
            np.hstack([slopes.measurements, slopes.unknowns, given, slopes.constrained]),
        )

    def linearised(self, u: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
        """Return c (n, n_u) and the total dc/du, given the commanded inputs and `readings`."""
        c, by_input, by_reading = self._linearised.outputs(u, values[:, self.columns])
        by_input, by_reading = (a.reshape(*c.shape, -1) for a in (by_input, by_reading))
        return c, by_input + by_reading @ slopes[:, self.columns]

    def control_errors(
        self, state: SteadyState, errors: Array, cascade: Cascade | None
    ) -> tuple[Array, Array, Indices]:
        """Return how far each input stands above where its loops want it, its slope, and why.

        At rest a saturated set point acts as a selector, which clips the error of the loop outside.
        """
        case = self.plant.case
        n_y, n_u = len(case.measurements), len(case.inputs)
        values, slopes = self.readings(state)
        values[:, :n_y] += errors[:, :n_y]
        c, c_slope = self.linearised(state.inputs - errors[:, n_y:], values, slopes)
        weights = self.gain if cascade is None else cascade.weights
        error, slope, holding = c @ weights.T, weights @ c_slope, np.full(c.shape, CV)

        def limit(i: int, ends: list[Array], limit_slope: Array, holder: int) -> None:
            clipped = np.clip(error[:, i], np.minimum(*ends), np.maximum(*ends))
            bites = (clipped != error[:, i]) | (ends[0] == ends[1])
            error[:, i], slope[bites, i], holding[bites, i] = clipped, limit_slope[bites], holder

        if cascade:
            for i, j in ((i, j) for i, chain in enumerate(cascade.chains) for j in chain):
                k, gain = case.readable.index(case.constraints[j].name), cascade.gain[j, i]
                ends = [(values[:, k] - end[j]) / gain for end in (cascade.lower, cascade.upper)]
                limit(i, ends, slopes[:, k] / gain, j)
        for i, variable in enumerate(case.inputs):
            offset = errors[:, n_y + i]  # both the command and what is applied are bounded
            ends = [variable.lower + np.maximum(offset, 0), variable.upper + np.minimum(offset, 0)]
            if cascade and i in cascade.fixed:
                ends = [np.clip(cascade.fixed[i] + offset, *ends)] * 2
            own = np.broadcast_to(np.eye(n_u)[i], c.shape)
            limit(i, [state.inputs[:, i] - end for end in ends], own, BOUND)
        return error, slope, holding


def _step(error: Array, slope: Array, moves: Array) -> Array:
    """An implicit Euler step of du/dt = -moves @ error, as long as the unstable modes allow."""
    rates = slope @ moves
    shift = np.maximum(1e-12 - 2 * np.linalg.eigvals(rates).real.min(axis=1), 0)
    inverse = inverses(rates + shift[:, None, None] * np.eye(len(moves)))
    return -np.einsum("nij,nj->ni", moves @ inverse, error)
