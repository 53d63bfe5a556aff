"""The four indices of a controlled variable: section 4.1 of Zhou et al. on dynamic CVs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices
from dcv.control.controller import Controller
from dcv.data.dataset import Trajectory
from dcv.evaluation.result import Evaluation
from dcv.report.precision import significant
from dcv.scales import variation
from dcv.symbolic.rowwise import Rowwise

_MEANINGS = {
    "setpoint_error": "alpha: mean size of c along optimal operation",
    "noise_sensitivity": "beta: variance of c that measurement noise causes",
    "index": "l: samples before every input shows in c",
    "gain": "gamma: mean least singular value of dc/du over those samples",
}
_SAMPLES = 256  # at which c is differentiated
_NUDGE = 1e-4  # of an input's spread; one that is nearer than this to a bound is on it
_JITTER = 1e-10  # the relative error of a simulated measurement
_DEPENDENT = 1e-6  # the relative error of a difference quotient


@dataclass(frozen=True)
class Response:
    """How the measurements follow the inputs.

    Attributes:
        after: takes runs (n,), a step (n,) of each, a move (n, n_u) that is added to the input of
            that step, and a lag. It returns the changes (n, lag + 1, n_y) of the measurements at
            that step and at the `lag` steps after it. Only the difference between the results
            of opposite moves is used.
        most_lag: is the largest index that is looked for.
    """

    after: Callable[[Indices, Indices, Array, int], Array]
    most_lag: int = 0

    @classmethod
    def at_once(cls, gains: Array, most_lag: int = 0) -> "Response":
        """Return that of a plant at steady state, with dy/du (runs, n_y, n_u)."""

        def after(runs: Indices, steps: Indices, moves: Array, lag: int) -> Array:
            changes = np.zeros((len(runs), lag + 1, gains.shape[1]))
            changes[:, 0] = np.einsum("nyu,nu->ny", gains[runs], moves)
            return changes

        return cls(after, most_lag)


def add_indices(
    evaluation: Evaluation,
    controller: Controller,
    exact: Sequence[Trajectory],
    noisy: Sequence[Trajectory],
    response: Response,
) -> None:
    """Add the indices along optimal runs of the controller's measurements, without and with noise.

    Samples with an input on its bound are left out, as c is not held at zero there.
    """
    signals, cv = controller.signals, _Cv(controller, exact, response)
    inputs = np.concatenate([run.inputs for run in exact])
    rows = np.concatenate([run.optimal for run in exact])
    free = ((inputs > signals.lower + cv.nudge) & (inputs < signals.upper - cv.nudge)).all(axis=1)
    rows = rows & free if (rows & free).any() else rows
    observations, perturbed = (
        np.concatenate([signals.observations(run.measurements, run.inputs) for run in runs])[rows]
        for runs in (exact, noisy)
    )
    values = cv.at(inputs[rows], observations)
    indices: dict[str, Any] = {
        "setpoint_error": float(np.linalg.norm(values, axis=1).mean()),
        "noise_sensitivity": float((cv.at(inputs[rows], perturbed) - values).var(axis=0).sum()),
    }
    samples = np.array([(i, k) for i, run in enumerate(exact) for k in range(len(run.inputs))])
    picked = np.random.default_rng(0).permutation(len(values))[:_SAMPLES]
    floor = cv.rounding(inputs[rows][picked], observations[picked])
    indices |= _index_and_gain(cv, samples[rows][picked], floor, response.most_lag)
    evaluation.metrics["indices"] = indices
    evaluation.tables["Indices of the controlled variable"] = {
        "columns": ["Index", "Value", "Meaning"],
        "rows": [
            [key.replace("_", " "), significant(indices.get(key)), text]
            for key, text in _MEANINGS.items()
        ],
    }


class _Cv:
    """c at step k of an optimal run, as a function of the inputs up to that step."""

    def __init__(self, controller: Controller, runs: Sequence[Trajectory], response: Response):
        self._signals, self._lag = controller.signals, controller.law.lag
        self._runs, self._response = runs, response
        optimal = np.concatenate([run.inputs for run in runs])
        self.nudge = _NUDGE * variation(optimal, self._signals.lower, self._signals.upper)
        u = ca.MX.sym("u", len(self.nudge))
        observation = ca.MX.sym("observation", self._signals.observation_size)
        c = controller.law.cv(self._signals)(u, observation)
        self.at = Rowwise(ca.Function("c", [u, observation], [ca.densify(c)]))

    def rounding(self, inputs: Array, observations: Array) -> Array:
        """Return the change (n_u,) of each c that errors of the simulation alone could make."""
        rng = np.random.default_rng(0)
        jittered = (a * (1 + _JITTER * rng.normal(size=a.shape)) for a in (inputs, observations))
        return np.abs(self.at(*jittered) - self.at(inputs, observations)).mean(axis=0)

    def differences(self, samples: Indices, lag: int) -> Array:
        """Return dc(k)/du(k - lag) (n, n_u, n_u) times the nudges, at samples of (run, k)."""
        n_u = len(self.nudge)
        moves = np.repeat(np.vstack([np.diag(self.nudge), -np.diag(self.nudge)]), len(samples), 0)
        runs, steps = np.tile(samples, (2 * n_u, 1)).T
        changes = self._response.after(runs, steps - lag, moves, lag)
        inputs, observations = [], []
        for i, k, move, change in zip(runs, steps, moves, changes, strict=True):
            y, u = self._runs[i].measurements.copy(), self._runs[i].inputs.copy()
            y[k - lag : k + 1] += change
            u[k - lag] += move
            inputs.append(u[k - self._lag] if k >= self._lag else self._signals.start)
            observations.append(self._signals.observations(y, u)[k].copy())
        up, down = self.at(inputs, observations).reshape(2, n_u, len(samples), n_u)
        return np.moveaxis(up - down, 0, -1) / 2


def _index_and_gain(cv: _Cv, samples: Indices, floor: Array, most_lag: int) -> dict[str, Any]:
    """Return the index by Definition 2 and the gain by Definition 3.

    With blocks dc(k)/du(k - j) for j = 0..l, J puts them side by side and J_r one below another.
    The index is the least l at which both have rank n_u, in most samples. If none is, gain is 0.
    """
    n_u = len(cv.nudge)
    blocks = np.empty((len(samples), 0, n_u, n_u))
    for lag in range(min(most_lag, samples[:, 1].max()) + 1):
        late = samples[:, 1] >= lag
        samples, blocks = samples[late], blocks[late]
        blocks = np.concatenate([blocks, cv.differences(samples, lag)[:, None]], axis=1)
        known = blocks[np.isfinite(blocks).all(axis=(1, 2, 3))]
        if not len(known):
            break
        error = floor + _DEPENDENT * np.abs(known).max(axis=(1, 3)) + 1e-300
        scaled = known / error[:, None, :, None]
        J = scaled.swapaxes(1, 2).reshape(len(known), n_u, -1)
        J_r = scaled.reshape(len(known), -1, n_u)
        if np.mean(np.minimum(_least_singular(J), _least_singular(J_r)) > 1) > 0.5:
            gain = _least_singular((known / cv.nudge).reshape(J_r.shape)).mean()
            return {"gain": float(gain), "index": lag}
    return {"gain": 0.0}


def _least_singular(matrices: Array) -> Array:
    return np.linalg.svd(matrices, compute_uv=False)[:, -1].astype(float)
