"""The law of the baseline: nonlinear model predictive control on a Kalman filter's estimate."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.errors import ControlError
from dcv.estimation.kalman import KalmanFilter
from dcv.estimation.signals import Signals
from dcv.estimation.status import Status
from dcv.laws.law import Law
from dcv.process.dynamic import DynamicCase
from dcv.process.nominal_model import Model
from dcv.symbolic.opaque import Callback

if TYPE_CHECKING:
    from dcv.optimal.receding import Planner

_ON_BOUND = 1e-4  # an interior-point solver stops this short of a bound, as a share of the range


@dataclass(frozen=True)
class MpcLaw(Law):
    """Takes the estimate for the truth, and plans over `horizon` steps with soft constraints.

    Its memory is the last plan. `scheme` and `starts` are those of `Planner`, and `solver` that of
    its problem.
    """

    kind = "mpc"
    has_cv = False
    slow = True
    model: Model
    horizon: int
    backoff: dict[str, float]
    tolerance: float
    scheme: int
    starts: int
    solver: str = "auto"

    @cached_property
    def planner(self) -> "Planner":
        from dcv.optimal.problem import Problem  # the solvers are slow to import
        from dcv.optimal.receding import Planner

        problem = Problem(self._case, self.solver, self.tolerance, self.backoff, recover=True)
        return Planner(problem, self.scheme, self.starts)

    @property
    def memory_size(self) -> int:
        return self.planner.size

    def cv(self, signals: Signals) -> ca.Function:
        raise ControlError("MPC has no controlled variable.")

    def move(self, signals: Signals) -> ca.Function:
        sizes = [signals.observation_size, len(signals.inputs), self.memory_size]
        shapes = [(size, 1) for size in (*sizes, sizes[1] + 1 + sizes[2])]
        self._callbacks.append(plan := Callback("mpc", shapes, partial(self._planned, signals)))
        arguments = plan.mx_in()
        edges = np.cumsum([0, sizes[1], 1, sizes[2]]).tolist()
        return ca.Function("move", arguments, ca.vertsplit(plan(*arguments), edges))

    def backed_off(self, margins: Array) -> Law:
        pairs = zip((c.title for c in self._case.constraints), margins.tolist(), strict=True)
        wider = {title: margin for title, margin in pairs if margin > self.backoff.get(title, 0)}
        return replace(self, backoff=self.backoff | wider)

    def untraced(self) -> str:
        return "MPC runs its optimiser in Python."

    @cached_property
    def _case(self) -> DynamicCase:
        return self.model.case.lengthened(self.horizon)

    @cached_property
    def _callbacks(self) -> list[Callback]:
        """The callbacks that `move` has made, which CasADi does not keep alive."""
        return []

    def _planned(self, signals: Signals, observation: Array, last: Array, kept: Array) -> Array:
        assert isinstance(signals.filter, KalmanFilter)
        step, estimate = observation[0, -1], signals.filter.values(observation[0])
        u, optimal, plan = None, False, kept[0]
        if np.isfinite(estimate).all() and not 0 < signals.steps <= step:
            u, optimal, plan = self.planner.move(self._case.expected(int(step), estimate), plan)
        u = last[0] if u is None else u
        room = np.minimum(u - signals.lower, signals.upper - u)
        near = _ON_BOUND * np.minimum(signals.upper - signals.lower, np.abs(u) + 1)
        flags = Status.SATURATED * (room < near).any() if optimal else Status.NOT_CONVERGED
        return np.concatenate([u, [flags], plan])
