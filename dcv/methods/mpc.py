"""The baseline that optimises online."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from dcv.control.controller import Controller
from dcv.data.solving import Solved
from dcv.errors import ConfigError, DesignError
from dcv.estimation.kalman_tuning import kalman_filter
from dcv.estimation.observing import chosen_measurements, filter_objection, signals_for
from dcv.laws.mpc import MpcLaw
from dcv.methods.backoff import calibrated
from dcv.methods.base import Method
from dcv.methods.real_time import SAME_MOVE, real_time_mpc
from dcv.optimal.paths import following
from dcv.optimal.problem import Problem
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits
from dcv.scales import variation
from dcv.settings import Auto, require_positive
from dcv.training.job import Job

_TRIED = 12  # optima, on which the horizon of the full solver is chosen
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
    real_time: bool | Auto = None
    """Whether a step is compiled, by the real-time iteration, and can be exported. By default it
    is, if that finds the optimal moves. Otherwise the full solver runs in Python."""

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
        law, objection = None, "it was not asked for"
        if self.real_time is not False:
            law, objection = real_time_mpc(
                case, estimator.model, solved, self._horizons(case, steps)
            )
        if not law and self.real_time:
            raise DesignError(f"MPC of {case.name!r} cannot run in real time, as {objection}.")
        if not law and self.real_time is None:
            job.record.notes.append(f"This MPC runs its optimiser in Python, as {objection}.")
        chosen = law or self._tuned(
            MpcLaw(estimator.model, steps, {}, tolerance, 0, starts, solver), solved
        )
        job.record.config["method"]["real_time"] = bool(law)
        if case.horizon == "infinite":
            job.record.config["method"]["horizon"] = chosen.horizon

        def backed_off(backoff: dict[str, float]) -> Controller:
            if self.backoff:
                job.record.metrics["backoff"] = backoff
            if isinstance(chosen, MpcLaw):
                return Controller(signals, replace(chosen, backoff=backoff))
            return Controller(
                signals, replace(chosen, margins=Problem(case, backoff=backoff).margins)
            )

        if self.backoff == "auto" and case.constraints:
            return calibrated(job, backed_off)
        return backed_off(self.backoff if isinstance(self.backoff, dict) else {})

    def _horizons(self, case: Case, steps: int) -> list[int]:
        """Return those to choose from, the shortest first."""
        if self.horizon or case.horizon != "infinite":
            return [self.horizon or steps]
        return sorted({-(-steps // share) for share in (8, 4, 2, 1)})

    def _tuned(self, whole: MpcLaw, solved: Solved) -> MpcLaw:
        """Return the cheapest law whose first moves are those of the verified optima."""
        shooting, steps = whole.planner.shooting, whole.horizon
        runs = list(zip(solved.scenarios[solved.usable], solved.paths, strict=True))
        case = whole.model.case.lengthened(steps)
        for number, scheme in enumerate(shooting.schemes):
            whole = replace(whole, scheme=number)
            paths = ((s, following(case, s, o), o.states[1:-1]) for s, o in runs)
            if scheme.implicit or all(shooting.follows(scheme, *p, SAME_MOVE) for p in paths):
                break

        optimal = np.concatenate([optimum.inputs for optimum in solved.best])
        allowed = SAME_MOVE * variation(optimal, *limits(case.inputs))
        *shorter, longest = self._horizons(case, steps)
        for horizon in shorter:
            law, short = replace(whole, horizon=horizon), case.lengthened(horizon)
            plans = ((law.planner.solved(s, following(short, s, o)), o) for s, o in runs[:_TRIED])
            if all(p and (np.abs(p.inputs[:2] - o.inputs[:2]) < allowed).all() for p, o in plans):
                return law
        return replace(whole, horizon=longest)
