"""The law of a cascade: CVs, saturated set points and PI loops with anti-windup."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import casadi as ca

from dcv.arrays import Array
from dcv.estimation.signals import Signals
from dcv.estimation.status import Status
from dcv.laws.law import Combination, Expression, FeedbackLaw, Law
from dcv.laws.pi import Chain


@dataclass(frozen=True)
class CascadeLaw(Law):
    """A chain of loops on each input that moves. The others stay at their start.

    A loop's signal is one of the measurements or, after those, one of CV1, CV2 and so on.

    Attributes:
        formula, gain, combination: are those of the CV's own law.
        reads: is the number of measurements that the CV reads, which come first.
        periods: are those of these measurements.
        free: are the positions of the inputs that the CV was designed for.
        weights: turn c into CV1, CV2 and so on.
        response_time: is the longest closed-loop time that a loop was tuned for.
        structure: is what an evaluation needs to find where these loops come to rest.
    """

    kind = "cascade"
    formula: Expression
    gain: Array
    reads: int
    periods: dict[str, float]
    free: list[int]
    weights: Array
    chains: list[Chain]
    response_time: float
    time_unit: str
    structure: dict[str, Any]
    combination: Combination | None = None

    @property
    def memory_size(self) -> int:
        return 1 + sum(chain.memory_size for chain in self.chains)  # the first is 1 once it runs

    def places(self, signals: Signals) -> list[int]:
        """Return where the memory of each chain starts in that of the controller."""
        sizes = (chain.memory_size for chain in self.chains[:-1])
        return list(accumulate(sizes, initial=signals.memory_size + 1))

    def alone(self, signals: Signals) -> tuple[Signals, FeedbackLaw]:
        """Return the signals and the law that hold the CV with no cascade."""
        law = FeedbackLaw(self.formula, self.gain, combination=self.combination)
        return self._signals_of_cv(signals), law

    def _signals_of_cv(self, signals: Signals) -> Signals:
        """Return what the controller of the CV alone reads and writes."""
        read = slice(self.reads)
        return replace(
            signals,
            measurements=signals.measurements[read],
            measurement_units=signals.measurement_units[read],
            seen_lower=signals.seen_lower[read],
            seen_upper=signals.seen_upper[read],
            inputs=[signals.inputs[i] for i in self.free],
            input_units=[signals.input_units[i] for i in self.free],
            lower=signals.lower[self.free],
            upper=signals.upper[self.free],
            start=signals.start[self.free],
            sample_time=0.0,
            periods=self.periods,
            safe={},
            valid={
                name: span
                for name, span in signals.valid.items()
                if name in signals.measurements[read]
            },
        )

    def cv(self, signals: Signals) -> ca.Function:
        u, y = ca.MX.sym("u", len(signals.inputs)), ca.MX.sym("y", len(signals.measurements))
        c = of_measurements(self.formula.function, self._signals_of_cv(signals))
        return ca.Function("cvs", [u, y], [ca.DM(self.weights) @ c(u[self.free], y[: self.reads])])

    def move(self, signals: Signals) -> ca.Function:
        values = ca.SX.sym("signals", len(signals.measurements) + len(self.free))
        last, memory = ca.SX.sym("last", len(signals.inputs)), ca.SX.sym("m", self.memory_size)
        u, saturated, after = ca.SX(signals.start), ca.SX(0), [ca.SX(1)]
        for chain, place in zip(self.chains, self.places(signals), strict=True):
            i, own = chain.input, memory[place - signals.memory_size :][: chain.memory_size]
            u[i], kept = chain.step(values, last[i], own, memory[0], signals.sample_time)
            saturated += (u[i] <= signals.lower[i]) + (u[i] >= signals.upper[i])
            after.append(kept)
        # The limits of an output would hide a NaN, which must not stay in the memory.
        u = ca.if_else(ca.sum1(ca.fabs(ca.vertcat(*after))) < math.inf, u, math.nan)
        results = [u, int(Status.SATURATED) * (saturated > 0), ca.vertcat(*after)]
        loops = ca.Function("loops", [values, last, memory], [*map(ca.densify, results)])
        y, (_, last, memory) = ca.MX.sym("y", len(signals.measurements)), loops.mx_in()
        results = loops(ca.vertcat(y, self.cv(signals)(last, y)), last, memory)
        return ca.Function("move", [y, last, memory], results)


def of_measurements(cv: ca.Function, signals: Signals) -> ca.Function:
    """Return a static c as a function of (u, y) that scalar expressions can call."""
    y = ca.SX.sym("y", len(signals.measurements))
    observation = signals.observer(y, ca.SX.zeros(signals.memory_size))[0]
    observe = ca.Function("observe", [y], [observation])
    u, y = ca.MX.sym("u", len(signals.inputs)), ca.MX.sym("y", y.numel())
    options = {"never_inline": not cv.is_a("SXFunction")}
    return ca.Function("cv", [u, y], [cv(u, observe(y))], options)
