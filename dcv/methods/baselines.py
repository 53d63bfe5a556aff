"""The two ends of the scale that a DCV is judged on: optimising online, and no feedback at all."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import casadi as ca
import numpy as np

from dcv.control.controller import Controller
from dcv.data.dataset import trajectories
from dcv.data.solving import Solved
from dcv.errors import ConfigError
from dcv.estimation.kalman_tuning import kalman_filter
from dcv.estimation.observing import chosen_measurements, filter_objection, signals_for
from dcv.laws.law import FeedbackLaw
from dcv.laws.mpc import MpcLaw
from dcv.methods.backoff import calibrated
from dcv.methods.base import Method
from dcv.optimal.paths import following
from dcv.optimal.problem import Problem
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.schedule import looked_up
from dcv.process.variables import limits
from dcv.scales import variation
from dcv.settings import Auto, require_positive
from dcv.symbolic.formula import Formula
from dcv.training.job import Job

_TRIED = 12  # optima, on which the horizon and the discretisation are chosen
_SAME_MOVE = 2e-3  # of an input's range in optimal operation
_STARTS = 4  # of the first plan, where there are several optima


@dataclass(frozen=True)
class Mpc(Method):
    """Nonlinear MPC on an extended Kalman filter, which is the one that a DCV gets."""

    name = "mpc"

    measurements: list[str] | Auto = None
    """The measurements that the filter reads, by name. By default, all of them."""
    horizon: int | Auto = None
    """The samples that are planned, where operation goes on. By default the shortest of an eighth,
    a quarter, half or all of `steps` that gives the optimal first moves. A batch is planned to its
    end."""
    backoff: dict[str, float] | Literal["auto"] | None = None
    """By constraint, the margin by which it is tightened. `auto` calibrates the margins."""

    @classmethod
    def objection(cls, case: Case) -> str:
        return filter_objection(case)

    def adapted(self, case: Case) -> Self:
        require_positive(self, "method", "horizon")
        if self.horizon and case.horizon != "infinite":
            raise ConfigError(f"{case.name!r} ends, so MPC plans to its end: no method.horizon.")
        chosen_measurements(case, self.measurements)
        Problem(case, backoff=self.backoff if isinstance(self.backoff, dict) else {})
        return self

    def fit(self, job: Job) -> Controller:
        case, solved = job.case, job.data.validation
        assert isinstance(case, DynamicCase)
        columns = chosen_measurements(case, self.measurements)
        seen = np.concatenate([optimum.measurements for optimum in solved.best])[:, columns]
        estimator = kalman_filter(case, columns, solved.solver)
        signals = replace(signals_for(case, columns, seen, clock=True), filter=estimator)
        signals = replace(signals, steps=0 if case.horizon == "infinite" else case.steps)
        several = any(len(outcome.optima) > 1 for outcome in solved.outcomes)
        tolerance, starts = job.data.source.settings.tolerance, _STARTS if several else 1
        steps = len(solved.best[0].inputs) if case.horizon == "infinite" else case.steps
        solver = "sequential" if solved.solver == "sequential" else "auto"  # never IPOPT alone
        law = self._tuned(MpcLaw(estimator.model, steps, {}, tolerance, 0, starts, solver), solved)
        if case.horizon == "infinite":
            job.record.config["method"]["horizon"] = law.horizon

        def backed_off(backoff: dict[str, float]) -> Controller:
            if self.backoff:
                job.record.metrics["backoff"] = backoff
            return Controller(signals, replace(law, backoff=backoff))

        if self.backoff == "auto" and case.constraints:
            return calibrated(job, backed_off)
        return backed_off(self.backoff if isinstance(self.backoff, dict) else {})

    def _tuned(self, whole: MpcLaw, solved: Solved) -> MpcLaw:
        """Return the cheapest law whose first moves are those of the verified optima."""
        shooting, steps = whole.planner.shooting, whole.horizon
        runs = list(zip(solved.scenarios[solved.usable], solved.paths, strict=True))
        case = whole.model.case.lengthened(steps)
        for number, scheme in enumerate(shooting.schemes):
            whole = replace(whole, scheme=number)
            paths = ((s, following(case, s, o), o.states[1:-1]) for s, o in runs)
            if scheme.implicit or all(shooting.follows(scheme, *p, _SAME_MOVE) for p in paths):
                break
        if self.horizon or case.horizon != "infinite":
            return replace(whole, horizon=self.horizon or steps)

        optimal = np.concatenate([optimum.inputs for optimum in solved.best])
        allowed = _SAME_MOVE * variation(optimal, *limits(case.inputs))
        for horizon in sorted({-(-steps // share) for share in (8, 4, 2)}):
            law, short = replace(whole, horizon=horizon), case.lengthened(horizon)
            plans = ((law.planner.solved(s, following(short, s, o)), o) for s, o in runs[:_TRIED])
            if all(p and (np.abs(p.inputs[:2] - o.inputs[:2]) < allowed).all() for p, o in plans):
                return law
        return whole


@dataclass(frozen=True)
class Nominal(Method):
    """The open loop: the optimal inputs of the nominal scenario, whatever is measured."""

    name = "nominal"

    @classmethod
    def objection(cls, case: Case) -> str:
        return "" if case.kind == "dynamic" else "it needs a dynamic model"

    def fit(self, job: Job) -> Controller:
        case, source = job.case, job.data.source
        solved = source.solve(case.nominal[None], "nominal scenario")
        (run,) = trajectories(source.case.with_optima("global"), solved)
        signals = signals_for(case, range(len(case.measurements)), run.measurements, clock=True)
        anything = np.full(len(case.measurements), np.inf)
        signals = replace(signals, seen_lower=-anything, seen_upper=anything)
        u = ca.SX.sym("u", len(case.inputs))
        observation = ca.SX.sym("observation", signals.observation_size)
        planned = ca.vertcat(*(looked_up(column, observation[-1]) for column in run.inputs.T))
        law = FeedbackLaw(Formula.of([u, observation], u - planned), np.eye(u.numel()))
        return Controller(signals, law)
