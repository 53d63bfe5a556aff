"""Dynamic controlled variables: sections 3 and 4 of Zhou et al., "Dynamic Controlled Variables"."""

from dataclasses import asdict, dataclass, replace
from typing import Literal, Self

import casadi as ca
import numpy as np
from scipy.spatial import KDTree

from dcv.arrays import Array
from dcv.control.branches import root_law
from dcv.control.formula import Formula
from dcv.control.law import FeedbackLaw, Law
from dcv.control.roots import Rule
from dcv.data.examples import Examples, column_scales
from dcv.methods.base import Fit, Job, chosen_measurements
from dcv.methods.neural.base import FAR, Lesson, Neural, noisy
from dcv.methods.neural.forecast import forecast, require_predictable
from dcv.methods.neural.steady import ball, fit_steady
from dcv.models.neural import ContrastiveDcv, LocalDcv
from dcv.models.regression import Regression
from dcv.process.case import Case
from dcv.process.rowwise import Rowwise
from dcv.settings import configured, require_positive

_SIMILAR = 24


@dataclass(frozen=True)
class DynamicCv(Neural):
    """c = h(features of u and the observation), in the units of u."""

    form: Literal["implicit", "forecast", "none"] = "implicit"
    forecast_steps: int = 1
    feedback_gain: float = 1.0
    root: Rule = "cost_to_go"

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
    radius: float | None = None
    negatives: int | None = None

    def adapted(self, case: Case) -> Self:
        require_positive(self, "method", "tau", "radius", "negatives")
        method = super().adapted(case)
        # The ball must be wider than the scatter of u* that the observation leaves unexplained,
        # and narrower than the gap between branches.
        scattered = case.optima == "global" and (method.window != 1 or noisy(case))
        radius = self.radius or (1.5 if scattered and case.kind != "static" else 0.5)
        return replace(
            method, radius=radius, negatives=self.negatives or (16 if case.kind == "static" else 2)
        )

    def fit(self, job: Job) -> Fit:
        if job.case.kind != "static":
            return super().fit(job)
        assert self.radius and self.negatives
        columns = chosen_measurements(job.case, self.measurements)
        return fit_steady(self, job, columns, self.tau, self.radius, self.negatives)

    def slope(self) -> float:
        return self.tau

    def rows(self, lesson: Lesson, examples: Examples) -> list[Array]:
        """Pair each optimal input with negatives in a ball around it, in opposite pairs."""
        assert self.radius and self.negatives
        offsets = ball((len(examples), self.negatives, len(lesson.span)), self.radius, lesson.rng)
        below, above = lesson.leeway(examples.inputs[:, None])
        near = examples.inputs[:, None] + offsets * lesson.span, offsets - above, offsets + below
        far = (array[:, None] for array in _guards(lesson, examples, self.radius))
        inputs, low, high = (np.concatenate(pair, 1) for pair in zip(near, far, strict=True))
        features = Rowwise(self.features(lesson))(inputs, examples.observations[:, None])
        return [array.reshape(-1, array.shape[2]) for array in (features, low, high)]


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

    def taught(
        self, job: Job, lesson: Lesson, parts: list[Examples], previous: Regression | None
    ) -> Regression:
        """With several optima, start from a contrastive fit: Eq. 18 alone averages them."""
        if previous is None and job.case.optima != "global":
            options = job.case.defaults.get(Dcv.name), asdict(self)
            start = configured(Dcv, "method", *options).adapted(job.case)
            previous = start.taught(job, lesson, parts, None)
        return super().taught(job, lesson, parts, previous)

    def rows(self, lesson: Lesson, examples: Examples) -> list[Array]:
        u, observation = (features := self.features(lesson)).sx_in()
        values = features(u, observation)
        tangents = ca.densify(ca.jacobian(values, u) @ ca.diag(lesson.span))
        both = Rowwise(ca.Function("tangents", [u, observation], [values, tangents]))
        values, tangents = both.outputs(examples.inputs, examples.observations)
        below, above = lesson.leeway(examples.inputs)
        return [values, tangents.reshape(*examples.inputs.shape, -1), -above, below]


def _guards(lesson: Lesson, examples: Examples, radius: float) -> tuple[Array, Array, Array]:
    """Draw one more negative anywhere within the bounds, and return the range wanted of c.

    Beyond the optimal inputs of all similar observations, c has to point back to them. That
    keeps false roots out of the space that the ball does not reach.
    """
    seen = examples.observations / column_scales(examples.observations)
    similar = KDTree(seen).query(seen, list(range(1, min(_SIMILAR, len(seen)) + 1)))[1]
    known, reach = examples.inputs[similar], radius * lesson.span
    u = lesson.rng.uniform(lesson.signals.lower, lesson.signals.upper, examples.inputs.shape)
    low = np.where(u > known.max(axis=1) + reach, radius, -FAR)
    return u, low, np.where(u < known.min(axis=1) - reach, -radius, FAR)
