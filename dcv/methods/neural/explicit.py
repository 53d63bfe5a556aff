"""The explicit policy u = policy(observation): the baseline of the neural methods."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.control.formula import Formula
from dcv.control.law import FeedbackLaw, Law
from dcv.data.examples import Examples
from dcv.methods.neural.base import Lesson, Neural
from dcv.models.neural import ExplicitPolicy
from dcv.models.regression import Regression
from dcv.process.case import Case


@dataclass(frozen=True)
class Explicit(Neural):
    """Its CV is c = u - policy(observation)."""

    name = "explicit"
    model = ExplicitPolicy

    @classmethod
    def objection(cls, case: Case) -> str:
        if case.kind == "static":
            return "at steady state the measurements depend on the input, so no policy is explicit"
        return super().objection(case)

    def rows(self, lesson: Lesson, examples: Examples) -> list[Array]:
        target = (examples.inputs - lesson.signals.start) / lesson.span
        below, above = lesson.leeway(examples.inputs)
        return [examples.observations, target - below, target + above]

    def law(self, lesson: Lesson, model: Regression, examples: Examples) -> Law:
        u = ca.SX.sym("u", len(lesson.span))
        observation = ca.SX.sym("observation", lesson.signals.observation_size)
        policy = lesson.signals.start + lesson.span * model.network.symbolic(observation)
        return FeedbackLaw(Formula.of([u, observation], u - policy), np.eye(u.numel()))
