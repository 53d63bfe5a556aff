"""The named variables that a case is declared with."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Self, TypeAlias

import numpy as np

from dcv.arrays import Array
from dcv.errors import CaseError
from dcv.process.distributions import Distribution, Samples, as_distribution, is_distribution

Entries: TypeAlias = Any  # of a vector: a list or an array, with a value for each entry
Bounds = tuple[float | Entries | None, float | Entries | None]

MOST_ENTRIES = 5000  # of each kind of variable; dense matrices of that size take 200 MB
_MOST_SAMPLES = 1000  # of a delay or a preview, each of which adds a variable
_HELD_OUT = 5  # one in so many recorded runs is kept for tests
_FAR = 1e9  # times an input's size, where a bound that is missing is taken to lie


@dataclass(frozen=True)
class Variable:
    """A scalar, or a column of `size` entries that are named `x[0]`, `x[1]` and so on.

    Each setting of a vector is one value for all its entries, or a list with one for each.
    """

    name: str
    unit: str = ""
    _: KW_ONLY
    size: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip() and isinstance(self.unit, str)):
            raise CaseError(
                f"{type(self).__name__}({self.name!r}, {self.unit!r}) must start with a name and "
                "a unit, both text. Give everything else by keyword."
            )
        if self.size is None:
            self._check()
        else:
            self._require_count("size", self.size, 1, MOST_ENTRIES)
            self.entries()

    @property
    def label(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    def entries(self) -> list[Self]:
        """Return the scalars that this variable stands for."""
        if self.size is None:
            return [self]
        settings = [field.name for field in fields(self) if field.kw_only and field.name != "size"]
        return [
            replace(self, name=entry, size=None, **{key: self._entry(key, i) for key in settings})
            for i, entry in enumerate(entry_names(self.name, self.size))
        ]

    def _entry(self, setting: str, i: int) -> Any:
        return self._picked(setting, getattr(self, setting), i)

    def _picked(self, setting: str, values: Any, i: int) -> Any:
        if not _is_list(values):
            return values
        flat = np.ravel(np.asarray(values, dtype=object)).tolist()
        if len(flat) != self.size:
            raise CaseError(
                f"{self._described(setting)} has {len(flat)} values, but its size is {self.size}."
            )
        return flat[i]

    def _check(self) -> None:
        """Raise a CaseError if a setting of this scalar is wrong."""

    def _require_count(
        self, setting: str, value: object, least: int, most: float = math.inf
    ) -> None:
        if not (isinstance(value, Integral) and least <= int(value) <= most):
            allowed = f", {least} or more" if most == math.inf else f" from {least} to {most:,}"
            raise CaseError(
                f"{self._described(setting)} must be a whole number{allowed}, not {value!r}."
            )

    def _require_positive(self, setting: str, value: object) -> None:
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise CaseError(f"{self._described(setting)} must be above 0, not {value!r}.")

    def _described(self, part: str) -> str:
        return f"The {part} of {type(self).__name__.lower()} {self.name!r}"


@dataclass(frozen=True)
class Bounded(Variable):
    _: KW_ONLY
    bounds: Bounds = (None, None)

    def _entry(self, setting: str, i: int) -> Any:
        if setting == "bounds" and _is_list(self.bounds):
            return tuple(self._picked(setting, side, i) for side in self.bounds)
        return super()._entry(setting, i)

    def _check(self) -> None:
        super()._check()
        try:
            _, _ = self.bounds
            ordered = self.lower < self.upper or self.equality
        except (TypeError, ValueError):
            raise CaseError(
                f"{self._described('bounds')} must be a pair (lower, upper) of numbers or None, "
                f"not {self.bounds!r}. Lists are for a vector, which needs its `size`."
            ) from None
        if not ordered:
            raise CaseError(
                f"{self._described('bounds')} are reversed or equal: {self.bounds}. "
                "Give (lower, upper). Only a Constraint may have equal bounds."
            )
        object.__setattr__(self, "bounds", tuple(self.bounds))  # YAML gives a list

    @property
    def lower(self) -> float:
        return -math.inf if self.bounds[0] is None else float(self.bounds[0])

    @property
    def upper(self) -> float:
        return math.inf if self.bounds[1] is None else float(self.bounds[1])

    @property
    def equality(self) -> bool:
        return False

    @property
    def limited(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)


@dataclass(frozen=True)
class Noisy(Variable):
    _: KW_ONLY
    noise: Distribution | Entries | None = None
    delay: int | Entries = 0

    def _check(self) -> None:
        super()._check()
        self._require_count("delay, in samples,", self.delay, 0, _MOST_SAMPLES)
        if is_distribution(self.noise):
            object.__setattr__(self, "noise", self.error)
        elif self.noise is not None:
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
    initial: Distribution | float | Entries
    period: float | Entries | None = None

    def _check(self) -> None:
        super()._check()
        self._require_positive("period", self.period)
        if is_distribution(self.initial):
            object.__setattr__(self, "initial", self.start)
        if self.period and self.limited:
            raise CaseError(f"State {self.name!r} has a period, so it cannot have bounds.")

    @property
    def start(self) -> Distribution:
        return as_distribution(self.initial, self._described("initial value"))


@dataclass(frozen=True)
class Algebraic(Bounded):
    """An unknown that is fixed by an equation in `residuals`. Its bounds are a constraint."""

    _: KW_ONLY
    guess: float | Entries


@dataclass(frozen=True)
class Input(Noisy, Bounded):
    """A manipulated variable.

    Args:
        bounds: may be left out, or be None on one side.
        nominal: is where it stands before control starts. By default that is midway between its
            bounds, or as near to zero as they allow if one is missing.
        noise: is the error between the commanded and the applied value.
        rate: is the largest change from one sample to the next.
        move_cost: times the square of each such change is added to the cost.
        delay: is the dead time, in samples. The equations see the input as it arrives.
        safe: is where a controller moves it once a sensor has failed.
    """

    _: KW_ONLY
    nominal: float | Entries | None = None
    rate: float | Entries | None = None
    move_cost: float | Entries = 0.0
    safe: float | Entries | None = None

    def _check(self) -> None:
        super()._check()
        if not self.lower <= self.nominal_value <= self.upper:
            raise CaseError(f"{self._described('nominal value')} lies outside {self.bounds}.")
        if not (
            self.safe is None or (_is_number(self.safe) and self.lower <= self.safe <= self.upper)
        ):
            raise CaseError(f"{self._described('safe value')} must be a number within its bounds.")
        self._require_positive("rate", self.rate)
        self._require_positive("move_cost", self.move_cost or None)

    @property
    def nominal_value(self) -> float:
        if self.nominal is not None:
            return float(self.nominal)
        middle = (self.lower + self.upper) / 2
        return middle if math.isfinite(middle) else min(max(0.0, self.lower), self.upper)

    @property
    def memory(self) -> int:
        """The number of its past values that still matter."""
        return max(int(self.delay), bool(self.rate or self.move_cost))


@dataclass(frozen=True)
class Disturbance(Variable):
    """A quantity that the controller does not set: a load, a parameter, a set point or a price.

    Its value is a draw, plus its drift so far, plus its profile.

    Args:
        distribution: of the draw. A number is a constant.
        nominal: defaults to the mean of the distribution.
        hold: makes a new draw every so many samples, in place of one for the run.
        drift: is the distribution of its change from one sample to the next: a random walk.
        profile: has a value for each sample, or for a vector a row of them. With one more axis in
            front it holds recorded runs, of which a scenario draws one. Every fifth is kept for
            tests. Disturbances with as many runs draw the same one.
        deviations: are set from recorded runs, whose mean is then the profile.
    """

    _: KW_ONLY
    distribution: Distribution | Entries = None
    nominal: float | Entries | None = None
    hold: int | Entries | None = None
    drift: Distribution | Entries | None = None
    profile: Sequence[float] | Entries = ()
    deviations: Sequence[Sequence[float]] = ()

    def _entry(self, setting: str, i: int) -> Any:
        def column(rows: Any) -> list[Any]:
            return [self._picked("profile, in each row,", row, i) for row in rows]

        if setting == "profile" and _is_list(self.profile):
            recorded = np.array(self.profile, dtype=object).ndim == 3
            return list(map(column, self.profile)) if recorded else column(self.profile)
        return () if setting == "deviations" else super()._entry(setting, i)

    def _check(self) -> None:
        if self.hold is not None:
            self._require_count("hold, a number of samples,", self.hold, 1)
        try:
            profile = np.array(self.profile, dtype=float)
        except (TypeError, ValueError):
            profile = np.array(math.nan)
        if profile.ndim not in (1, 2) or not np.isfinite(profile).all():
            raise CaseError(
                f"{self._described('profile')} must be a list of finite numbers, or recorded runs "
                "of one length, as (runs, samples)."
            )
        if profile.ndim == 2:
            profile = self._recorded(profile)
        if self.distribution is None and self.drift is None and not profile.size:
            raise CaseError(f"Disturbance {self.name!r} needs a distribution, drift or profile.")
        if is_distribution(self.drift):
            object.__setattr__(self, "drift", as_distribution(self.drift, self._described("drift")))
        elif self.drift is not None:
            raise CaseError(
                f"{self._described('drift')} needs the distribution of one sample's change, such "
                f"as Normal(0, std), not {self.drift!r}. A steady rise is a `profile`."
            )
        given = as_distribution(self.distribution, self._described("distribution"))
        object.__setattr__(self, "distribution", given)
        object.__setattr__(self, "profile", tuple(profile.tolist()))

    def _recorded(self, runs: Array) -> Array:
        """Make this a new draw at each sample, around the mean run, which is returned."""
        if any(getattr(self, key) is not None for key in ("distribution", "hold", "drift")):
            raise CaseError(
                f"Disturbance {self.name!r} draws from recorded runs, so it cannot have a "
                "distribution, a hold or a drift."
            )
        if len(runs) < _HELD_OUT or runs.shape[1] < 2:
            raise CaseError(
                f"{self._described('profile')} has {len(runs)} runs of {runs.shape[1]} samples. "
                f"It needs {_HELD_OUT} runs or more, so that some can be held out, each in a row."
            )
        mean = _split(runs)[0].mean(axis=0)
        pooled = Samples(self.name, tuple(_split(runs - mean)[0].ravel().tolist()))
        deviations = tuple(map(tuple, (runs - mean).tolist()))
        for key, value in {"distribution": pooled, "hold": 1, "deviations": deviations}.items():
            object.__setattr__(self, key, value)
        return np.asarray(mean)

    @cached_property
    def draws(self) -> list[Distribution]:
        """The distributions of its draws, which are taken in turn."""
        if not self.deviations:
            return [self.distribution]
        columns = zip(*(part.T.tolist() for part in _split(np.array(self.deviations))), strict=True)
        return [Samples(f"{self.name} at {k}", *both) for k, both in enumerate(columns)]

    @cached_property
    def persistence(self) -> float:
        """The correlation of a recorded run's deviations from one sample to the next, or 0."""
        if not (self.deviations and self.distribution.std):
            return 0.0
        steps = np.diff(_split(np.array(self.deviations))[0])
        return float(np.clip(1 - np.mean(steps**2) / self.distribution.std**2 / 2, 0, 1))

    @property
    def varies(self) -> bool:
        """Whether it differs between runs or within one."""
        return bool(self.distribution.std or self.drift or len(set(self.profile)) > 1)

    @property
    def nominal_value(self) -> float:
        """The nominal value of the draw."""
        return self.distribution.mean if self.nominal is None else float(self.nominal)


@dataclass(frozen=True)
class Parameter(Disturbance):
    """A constant of the model that is unknown, and the same in every run of the plant.

    Its `distribution` is what is known of it. `dcv.calibrate` narrows that with a log, and a fit
    draws from it for each scenario.
    """

    def _check(self) -> None:
        if self.distribution is None or self.hold or self.drift or np.size(self.profile):
            raise CaseError(
                f"Parameter {self.name!r} needs a distribution and nothing else. What changes in "
                "time is a Disturbance."
            )
        super()._check()


@dataclass(frozen=True)
class Measurement(Noisy, Bounded):
    """A sensor on the variable or output of this name, or on each entry of a vector.

    Args:
        noise: is drawn anew at each sample.
        delay: is the dead time, in samples. Until it has passed, the sensor reads the first value.
        preview: tells the controller the next so many values of a disturbance as well.
        every: is the number of samples from one reading to the next, the first being at 0.
        bounds: are what the sensor can show. A reading beyond them is never believed.
    """

    _: KW_ONLY
    preview: int | Entries = 0
    every: int | Entries = 1

    def _check(self) -> None:
        super()._check()
        self._require_count("preview, in samples,", self.preview, 0, _MOST_SAMPLES)
        self._require_count("`every`, in samples,", self.every, 1)
        if self.preview and self.delay:
            raise CaseError(f"Measurement {self.name!r} cannot have both a preview and a delay.")


@dataclass(frozen=True)
class Constraint(Bounded):
    """Bounds on the variable or output of this name: at all times, or at the end if `terminal`.

    Equal bounds declare an equality. Along the path it holds at each sample.

    With a `penalty` the bounds may be passed, at that cost for each unit of excess and of time.
    """

    _: KW_ONLY
    terminal: bool = False
    penalty: float | Entries | None = None

    def _check(self) -> None:
        super()._check()
        self._require_positive("penalty", self.penalty)
        if not self.limited:
            raise CaseError(f"Constraint {self.name!r} needs a lower or an upper bound.")

    @property
    def equality(self) -> bool:
        return self.lower == self.upper and self.limited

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


def entry_names(name: str, size: int) -> list[str]:
    return [f"{name}[{i}]" for i in range(size)]


def limits(variables: Sequence[Bounded]) -> tuple[Array, Array]:
    """Return the lower and the upper bounds, infinite where there are none."""
    return np.array([v.lower for v in variables]), np.array([v.upper for v in variables])


def excess(values: Array, variables: Sequence[Bounded]) -> Array:
    """Return by how much values (..., n) pass their variables' bounds; negative inside them."""
    lower, upper = limits(variables)
    return np.maximum(lower - values, values - upper)


def finite_limits(inputs: Sequence[Input]) -> tuple[Array, Array]:
    """Return the bounds, with one that is very far away in the place of each that is missing."""
    (low, high), nominal = limits(inputs), np.array([u.nominal_value for u in inputs])
    far = _FAR * np.maximum(np.abs(nominal), 1)
    return np.where(np.isinf(low), nominal - far, low), np.where(
        np.isinf(high), nominal + far, high
    )


def _split(runs: Array) -> tuple[Array, Array]:
    """Return the recorded runs for training, and those for tests."""
    held_out = np.arange(len(runs)) % _HELD_OUT == _HELD_OUT - 1
    return runs[~held_out], runs[held_out]


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0  # type: ignore[arg-type]
