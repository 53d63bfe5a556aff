"""The named variables that a case is declared with."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from dcv.arrays import Array
from dcv.errors import CaseError
from dcv.process.distributions import Distribution, as_distribution

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Variable:
    name: str
    unit: str = ""

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip() and isinstance(self.unit, str)):
            raise CaseError(
                f"{type(self).__name__}({self.name!r}, {self.unit!r}) must start with a name and "
                "a unit, both text. Give everything else by keyword."
            )

    @property
    def label(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    def _described(self, part: str) -> str:
        return f"The {part} of {type(self).__name__.lower()} {self.name!r}"


@dataclass(frozen=True)
class Bounded(Variable):
    _: KW_ONLY
    bounds: Bounds = (None, None)

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            _, _ = self.bounds
            ordered = self.lower < self.upper
        except (TypeError, ValueError):
            raise CaseError(
                f"{self._described('bounds')} must be a pair (lower, upper) of numbers or None, "
                f"not {self.bounds!r}."
            ) from None
        if not ordered:
            raise CaseError(
                f"{self._described('bounds')} are reversed or equal: {self.bounds}. "
                "Give (lower, upper)."
            )
        object.__setattr__(self, "bounds", tuple(self.bounds))  # YAML gives a list

    @property
    def lower(self) -> float:
        return -math.inf if self.bounds[0] is None else float(self.bounds[0])

    @property
    def upper(self) -> float:
        return math.inf if self.bounds[1] is None else float(self.bounds[1])

    @property
    def limited(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)


@dataclass(frozen=True)
class Noisy(Variable):
    _: KW_ONLY
    noise: Distribution | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.noise, Distribution | None):
            raise CaseError(
                f"{self._described('noise')} needs its distribution: write Uniform(-a, a) for a "
                f"range or Normal(0, std), not {self.noise!r}."
            )

    @property
    def error(self) -> Distribution:
        """The noise as a distribution, which has no spread if there is none."""
        return as_distribution(self.noise, self._described("noise"))


@dataclass(frozen=True)
class State(Bounded):
    """A state. Its bounds are a path constraint; in a static case `initial` is a first guess.

    Values that are a `period` apart, as those of an angle can be, are the same state.
    """

    _: KW_ONLY
    initial: Distribution | float
    period: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.period is None:
            return
        if not (isinstance(self.period, Real) and 0 < self.period < math.inf):
            raise CaseError(f"{self._described('period')} must be above 0, not {self.period!r}.")
        if self.limited:
            raise CaseError(f"State {self.name!r} has a period, so it cannot have bounds.")

    @property
    def start(self) -> Distribution:
        return as_distribution(self.initial, self._described("initial value"))


@dataclass(frozen=True)
class Algebraic(Bounded):
    """An unknown that is fixed by an equation in `residuals`. Its bounds are a constraint."""

    _: KW_ONLY
    guess: float


@dataclass(frozen=True)
class Input(Bounded, Noisy):
    """A manipulated variable, with finite bounds.

    `noise` is the error between the commanded and the applied value. `nominal` is where the input
    stands before control starts, by default midway between its bounds.
    """

    _: KW_ONLY
    nominal: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (math.isfinite(self.lower) and math.isfinite(self.upper)):
            raise CaseError(f"Input {self.name!r} needs finite bounds=(lower, upper).")
        if not self.lower <= self.nominal_value <= self.upper:
            raise CaseError(f"{self._described('nominal value')} lies outside {self.bounds}.")

    @property
    def nominal_value(self) -> float:
        return (self.lower + self.upper) / 2 if self.nominal is None else float(self.nominal)


@dataclass(frozen=True)
class Disturbance(Variable):
    """An uncertain quantity, drawn once a run, or anew every `hold` samples if that is given.

    A number as `distribution` is a constant. `nominal` defaults to the mean of the distribution.
    """

    _: KW_ONLY
    distribution: Distribution
    nominal: float | None = None
    hold: int | None = None

    if TYPE_CHECKING:  # a number is accepted too, and stored as a distribution

        def __init__(
            self,
            name: str,
            unit: str = "",
            *,
            distribution: Distribution | float,
            nominal: float | None = None,
            hold: int | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hold is not None and not (isinstance(self.hold, int) and self.hold > 0):
            raise CaseError(f"{self._described('hold')} must be a number of samples, 1 or more.")
        given = as_distribution(self.distribution, self._described("distribution"))
        object.__setattr__(self, "distribution", given)

    @property
    def nominal_value(self) -> float:
        return self.distribution.mean if self.nominal is None else float(self.nominal)


@dataclass(frozen=True)
class Measurement(Noisy):
    """A sensor on the variable or output of this name."""


@dataclass(frozen=True)
class Constraint(Bounded):
    """Bounds on the variable or output of this name: at all times, or at the end if `terminal`."""

    _: KW_ONLY
    terminal: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.limited:
            raise CaseError(f"Constraint {self.name!r} needs a lower or an upper bound.")

    @property
    def title(self) -> str:
        """Its name in metrics, apart from a path constraint on the same quantity."""
        return f"{self.name} (end)" if self.terminal else self.name


@dataclass(frozen=True)
class Held:
    """An always-active constraint of a static case: `name` is kept at `value` by input `by`.

    That input is no longer a degree of freedom. Leave out `by` to fix an input itself.
    """

    name: str
    value: float
    by: str | None = None

    @property
    def input(self) -> str:
        return self.by or self.name


def names(variables: Sequence[Variable]) -> tuple[str, ...]:
    return tuple(variable.name for variable in variables)


def limits(variables: Sequence[Bounded]) -> tuple[Array, Array]:
    """Return the lower and the upper bounds, infinite where there are none."""
    return np.array([v.lower for v in variables]), np.array([v.upper for v in variables])
