"""The baseline with no feedback at all."""

from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from dcv.control.controller import Controller
from dcv.data.dataset import trajectories
from dcv.estimation.observing import signals_for
from dcv.laws.law import FeedbackLaw
from dcv.methods.base import Method
from dcv.process.case import Case
from dcv.process.schedule import looked_up
from dcv.symbolic.formula import Formula
from dcv.training.job import Job


@dataclass(frozen=True)
class Nominal(Method):
    """The open loop: the optimal inputs of the nominal scenario, whatever is measured."""

    name = "nominal"

    integral_action: bool = field(default=False, kw_only=True)
    """Whether it has integral action, which would be feedback."""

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
