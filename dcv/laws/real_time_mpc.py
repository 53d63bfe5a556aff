"""MPC as one compiled step: the real-time iteration, on a Kalman filter's estimate."""

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.errors import ControlError
from dcv.estimation.kalman import KalmanFilter
from dcv.estimation.signals import Signals
from dcv.estimation.status import Status
from dcv.laws.law import Law
from dcv.optimal.real_time import RealTimeIteration, Scales
from dcv.process.nominal_model import Model

_SHORT = 0.03  # in spans, a step of the plan after which the next one waits for the next sample
_ON_BOUND = 1e-4  # in spans, how far short of a bound an interior-point solver stops


@dataclass(frozen=True)
class RealTimeMpc(Law):
    """Its memory is the last plan. The fields are those of `RealTimeIteration` and of its step."""

    kind = "real_time_mpc"
    has_cv = False
    model: Model
    horizon: int
    parts: int
    scales: Scales
    margins: Array
    guess: Array

    @cached_property
    def iteration(self) -> RealTimeIteration:
        return RealTimeIteration(
            self.model.case, self.horizon, self.parts, self.scales, self.margins
        )

    @property
    def memory_size(self) -> int:
        return self.iteration.size

    def cv(self, signals: Signals) -> ca.Function:
        raise ControlError("MPC has no controlled variable.")

    def backed_off(self, margins: Array) -> Law:
        return replace(self, margins=np.maximum(self.margins, margins))

    def move(self, signals: Signals) -> ca.Function:
        assert isinstance(signals.filter, KalmanFilter)
        sizes = signals.observation_size, len(signals.inputs), self.memory_size
        observation, _, kept = arguments = [ca.MX.sym("argument", size) for size in sizes]
        values, n_x = signals.filter.decoded(observation[:-1]), len(self.scales.states)
        step = self.iteration.step(self.guess, _SHORT)
        u, converged, kept = step(values[:n_x], values[n_x:, :], observation[-1], kept)
        room = ca.mmin(ca.fmin(u - signals.lower, signals.upper - u) / self.scales.inputs)
        flags = ca.if_else(
            converged, int(Status.SATURATED) * (room < _ON_BOUND), int(Status.NOT_CONVERGED)
        )
        u = ca.if_else(
            u < signals.lower, signals.lower, ca.if_else(u > signals.upper, signals.upper, u)
        )
        return ca.Function("move", arguments, [u, flags, kept])
