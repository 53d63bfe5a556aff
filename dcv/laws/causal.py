"""The linear law of a batch: Zhou et al., "Global Self-Optimizing Control of Batch Processes"."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.estimation.signals import Signals
from dcv.laws.law import Combination, Law, saturated


@dataclass(frozen=True)
class CausalLaw(Law):
    """Solves c(k) = 0 for u(k), in which it is linear. Eq. 26.

    The columns of H are the constant, then (y, u) of the present step, or of every step in turn
    if the signals have a window. It has n_u rows, or n_u for each step if they have a clock.
    """

    kind = "causal"
    combination: Combination

    def cv(self, signals: Signals) -> ca.Function:
        u, observation, on_inputs, rest = self._parts(signals)
        return ca.Function("cv", [u, observation], [on_inputs @ u + rest])

    def move(self, signals: Signals) -> ca.Function:
        last, observation, on_inputs, rest = self._parts(signals)
        A, b = ca.SX.sym("A", *on_inputs.shape), ca.SX.sym("b", rest.numel())
        root = ca.Function("root", [A, b], saturated(-ca.solve(A, b), signals))
        return ca.Function("move", [observation, last], root(on_inputs, rest))

    def _parts(self, signals: Signals) -> tuple[ca.MX, ca.MX, ca.MX, ca.MX]:
        """Return u, the observation, and A and b of c = A u + b.

        The rows of this step are looked up, so the code does not grow with the batch.
        """
        n_u = len(signals.inputs)
        u, observation = ca.MX.sym("u", n_u), ca.MX.sym("observation", signals.observation_size)
        table = self.by_lag(signals)
        k = ca.fmin(ca.fmax(observation[-1], 0), len(table) - 1) if signals.clock else 0
        entries = ca.MX(ca.DM(np.arange(table[0].size))) + k * table[0].size
        rows = ca.reshape(ca.MX(ca.DM(table.ravel()))[entries], -1, n_u).T
        terms = ca.vertcat(1, observation[: signals.observation_size - signals.clock])
        return u, observation, rows[:, :n_u], rows[:, n_u:] @ terms

    def by_lag(self, signals: Signals) -> Array:
        """Return each step's rows, with columns for u, the constant and then the observation."""
        n_y, n_u = len(signals.measurements), len(signals.inputs)
        H = self.combination.H.reshape(-1, n_u, self.combination.H.shape[1])
        pairs = H[..., 1:].reshape(len(H), n_u, signals.window, n_y + n_u)
        # Steps before the start wrap round to the future, where a causal H is zero.
        times = (np.arange(len(H))[:, None] - np.arange(signals.window)) % signals.window
        recent = np.take_along_axis(pairs, times[:, None, :, None], axis=2).reshape(len(H), n_u, -1)
        y, u, past = np.split(recent, [n_y, n_y + n_u], axis=2)
        return np.concatenate([u, H[..., :1], y, past], axis=2)
