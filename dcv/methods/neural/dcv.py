"""Dynamic controlled variables: sections 3 and 4 of Zhou et al., "Dynamic Controlled Variables"."""

from dataclasses import dataclass
from typing import Literal, Self

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.control.branches import root_law
from dcv.control.formula import Formula
from dcv.control.law import FeedbackLaw, Law
from dcv.control.roots import Rule
from dcv.data.examples import Examples
from dcv.methods.base import chosen_measurements
from dcv.methods.neural.base import Lesson, Neural
from dcv.methods.neural.forecast import forecast, require_predictable
from dcv.models.neural import ContrastiveDcv, LocalDcv
from dcv.models.regression import Regression
from dcv.problem.case import Case
from dcv.problem.rowwise import Rowwise
from dcv.settings import require_positive


@dataclass(frozen=True)
class DynamicCv(Neural):
    """c = h(features of u and the observation), in the units of u."""

    form: Literal["implicit", "forecast", "none"] = "implicit"
    forecast_steps: int = 1
    feedback_gain: float = 1.0
    root: Rule = "cost_to_go"

    @classmethod
    def objection(cls, case: Case) -> str:
        return "its rows are not optima" if getattr(case, "has_gradients", False) else ""

    def adapted(self, case: Case) -> Self:
        require_positive(self, "method", "forecast_steps", "feedback_gain")
        if self.form == "forecast":
            read = chosen_measurements(case, self.measurements)
            require_predictable(case, [case.measurements[i].name for i in read])
        return super().adapted(case)

    def leading_inputs(self, lesson: Lesson) -> int:
        return len(lesson.span)

    def features(self, lesson: Lesson) -> ca.Function:
        """Return what the network reads, as a function of (u, observation)."""
        u = ca.SX.sym("u", len(lesson.span))
        observation = ca.SX.sym("observation", lesson.signals.observation_size)
        parts = [u, observation]
        if self.form == "forecast":
            parts.append(forecast(lesson.case, lesson.signals, self.forecast_steps, u, observation))
        return ca.Function("features", [u, observation], [ca.densify(ca.vertcat(*parts))])

    def slope(self) -> float:
        """Return the slope dc/du that a network with unit slope is scaled to."""
        return 1.0

    def law(self, lesson: Lesson, model: Regression, examples: Examples) -> Law:
        features, signals = self.features(lesson), lesson.signals
        arguments = features.sx_in()
        c = self.slope() * lesson.span * model.network.symbolic(features(*arguments))
        formula = Formula.of(arguments, c)
        if self.form == "none":  # c reads the last input, and integral action holds it at zero
            return FeedbackLaw(
                formula, self.feedback_gain / self.slope() * np.eye(c.numel()), lag=1
            )
        return root_law(formula, signals.lower, signals.upper, examples, self.root)


@dataclass(frozen=True)
class Dcv(DynamicCv):
    """The contrastive loss: Eq. 19 and Algorithm 2."""

    name = "dcv"
    model = ContrastiveDcv

    tau: float = 1.0
    radius: float = 0.5
    negatives: int = 2

    def adapted(self, case: Case) -> Self:
        require_positive(self, "method", "tau", "radius", "negatives")
        return super().adapted(case)

    def slope(self) -> float:
        return self.tau

    def rows(self, lesson: Lesson, examples: Examples, purpose: str) -> list[Array]:
        """Pair each optimal input with negatives in a ball around it, in opposite pairs."""
        n, n_u = examples.inputs.shape
        directions = lesson.rng.normal(size=(n, -(-self.negatives // 2), n_u))
        lengths = self.radius * lesson.rng.uniform(size=(*directions.shape[:2], 1)) ** (1 / n_u)
        half = directions * lengths / np.linalg.norm(directions, axis=2, keepdims=True)
        offsets = np.concatenate([np.zeros((n, 1, n_u)), half, -half], 1)[:, : 1 + self.negatives]
        inputs = examples.inputs[:, None] + offsets * lesson.span
        features = Rowwise(self.features(lesson))(inputs, examples.observations[:, None])
        sides = np.broadcast_to(lesson.sides(examples.inputs)[:, None], offsets.shape)
        return [
            array.reshape(n * (1 + self.negatives), -1).copy()
            for array in (features, offsets, sides)
        ]


@dataclass(frozen=True)
class DcvLocal(DynamicCv):
    """The gain-normalised loss: Eq. 18."""

    name = "dcv_local"
    model = LocalDcv

    @classmethod
    def objection(cls, case: Case) -> str:
        if case.kind == "static":
            return (
                "at steady state `dcv` fits a nonlinear CV and `gsoc` has the gain-normalised loss"
            )
        return super().objection(case)

    def rows(self, lesson: Lesson, examples: Examples, purpose: str) -> list[Array]:
        u, observation = (features := self.features(lesson)).sx_in()
        values = features(u, observation)
        tangents = ca.densify(ca.jacobian(values, u) @ ca.diag(lesson.span))
        both = Rowwise(ca.Function("tangents", [u, observation], [values, tangents]))
        values, tangents = both.outputs(examples.inputs, examples.observations)
        return [values, tangents.reshape(*examples.inputs.shape, -1), lesson.sides(examples.inputs)]
