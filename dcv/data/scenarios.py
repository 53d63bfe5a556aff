"""Draw scenarios and noise from separate, reproducible streams."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar, get_args

import numpy as np

from dcv.arrays import Array
from dcv.errors import ConfigError, suggestion
from dcv.process.case import Case
from dcv.process.distributions import for_tests, quantiles
from dcv.process.naming import members
from dcv.process.variables import Disturbance, Noisy

AnyCase = TypeVar("AnyCase", bound=Case)
Sampling = Literal["sobol", "random", "grid"]
Purpose = Literal["training", "validation", "test", "relabelling", "calibration", "fitting"]
_EDGE = 1e-3  # how far into the tails a grid reaches, where a distribution has no ends


def stream(purpose: Purpose, seed: int, *keys: int) -> np.random.Generator:
    """Return a generator that shares nothing with those of other purposes, seeds or keys."""
    path = (get_args(Purpose).index(purpose), *keys)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))


def draw(
    case: Case, count: int, sampling: Sampling, rng: np.random.Generator, test: bool = False
) -> Array:
    """Return scenarios (count, n). Asking for more keeps the first ones, except on a grid.

    A grid has the same number of levels on every axis, as many as `count` allows. A `test` draws
    the recorded runs that were held out.
    """
    uncertainties = list(map(for_tests, case.uncertainties)) if test else case.uncertainties
    varied = [i for i, distribution in enumerate(case.uncertainties) if distribution.std > 0]
    if not varied:
        return np.tile(case.nominal, (count, 1))
    if sampling == "random":
        cube = rng.uniform(size=(count, len(varied)))
    elif sampling == "sobol":
        from scipy.stats import qmc  # slow to import

        with warnings.catch_warnings(action="ignore"):  # it would like a power of two
            cube = qmc.Sobol(len(varied), rng=rng).random(count)
    else:
        levels = int(count ** (1 / len(varied)) + 1e-9)
        if levels < 2:
            raise ConfigError(
                f"A grid over the {len(varied)} uncertain values of {case.name!r} needs at least "
                f"{2 ** len(varied)} scenarios, not {count}. Use sobol sampling."
            )
        axes = np.meshgrid(*[np.linspace(0, 1, levels)] * len(varied), indexing="ij")
        cube = np.column_stack([axis.ravel() for axis in axes])
    probabilities = np.full((len(cube), len(case.uncertainties)), 0.5)
    probabilities[:, varied] = cube
    scenarios = quantiles(uncertainties, probabilities)
    tails = quantiles(uncertainties, np.clip(probabilities, _EDGE, 1 - _EDGE))
    return np.where(np.isfinite(scenarios), scenarios, tails)


def with_series(case: AnyCase, values: Mapping[str, Sequence[Any]]) -> AnyCase:
    """Return the case in which each disturbance that is listed as time series is drawn as such."""
    series = [
        Disturbance(d.name, d.unit, distribution=d.distribution, hold=1)
        for d in case.disturbances
        if case.steps > 1
        and {np.size(row) for row in values.get(d.name, ())} == {case.steps}
        and (d.deviations or d.hold != 1)
    ]
    return case.redeclared(series) if series else case


def listed(case: Case, values: Mapping[str, Sequence[float] | Sequence[Sequence[float]]]) -> Array:
    """Return scenarios with the given initial states and disturbances, and the rest nominal."""
    lengths = {len(column) for column in values.values()}
    if len(lengths) != 1 or not min(lengths):
        raise ConfigError("Listed scenarios need the same number of values, 1 or more, per name.")
    scenarios = np.tile(case.nominal, (lengths.pop(), 1))
    for name, column in values.items():
        if not (name and (entries := members(name, case.uncertain))):
            known = dict.fromkeys(filter(None, case.uncertain))
            raise ConfigError(f"A scenario cannot set {name!r}. {suggestion(name, known)}")
        if len({np.size(row) for row in column}) > 1 or not np.isfinite(column).all():
            raise ConfigError(f"The listed values of {name!r} must be finite, and alike in size.")
        rows = np.array(column, dtype=float).reshape(len(scenarios), -1)
        for entry, given in zip(entries, _split(name, rows, len(entries)), strict=True):
            places = np.array(case.uncertain) == entry
            if given.shape[1] not in (1, places.sum()):
                raise ConfigError(
                    f"A scenario has {places.sum()} values of {entry!r}, not {given.shape[1]}."
                )
            scenarios[:, places] = given
    return scenarios


def _split(name: str, rows: Array, size: int) -> list[Array]:
    if size > 1 and rows.shape[1] != size:
        raise ConfigError(f"{name!r} is a vector, so each scenario needs a list of {size} values.")
    return np.hsplit(rows, size)


def noise(variables: Sequence[Noisy], shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draw the noise (*shape, n) of measurements or inputs."""
    probabilities = rng.uniform(1e-12, 1, size=(*shape, len(variables)))
    return quantiles([variable.error for variable in variables], probabilities)
