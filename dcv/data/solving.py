"""Solve many scenarios: in chunks, on every core or on a cluster, through the cache."""

import hashlib
import logging
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import joblib
import numpy as np

from dcv.arrays import Array, Indices
from dcv.compiler import compiler
from dcv.data.cache import ChunkCache
from dcv.data.scenarios import Sampling
from dcv.errors import ConfigError, SolveError
from dcv.optimal.outcome import DynamicOptimum, Optimum, Outcome, StaticOptimum, of_kind
from dcv.optimal.problem import Problem
from dcv.optimal.supervisor import solve_chunk
from dcv.process.case import Case
from dcv.progress import progress
from dcv.settings import require_positive

log = logging.getLogger(__name__)

CHUNK = 32


@dataclass(frozen=True)
class DataSettings:
    """The `data` section of the configuration; see docs/configuration.md."""

    scenarios: int = 400
    validation: int = 96
    sampling: Sampling = "sobol"
    solver: Literal["fatrop", "ipopt"] = "fatrop"
    tolerance: float = 1e-5
    deadline: float = 120.0
    workers: int | None = None
    cluster: str | None = None

    def __post_init__(self) -> None:
        require_positive(
            self, "data", "scenarios", "validation", "tolerance", "deadline", "workers"
        )

    def problem(self, case: Case) -> Problem:
        return Problem(case, self.solver, self.tolerance)


@dataclass(frozen=True)
class Solved:
    """Scenarios (n, ...) and what came of each, with a key that identifies them."""

    scenarios: Array
    outcomes: list[Outcome]
    key: str

    @property
    def usable(self) -> Indices:
        """The scenarios that have an optimum."""
        return np.flatnonzero([bool(outcome.optima) for outcome in self.outcomes])

    @property
    def best(self) -> list[Optimum]:
        """The best optimum of each usable scenario."""
        return [outcome.optima[0] for outcome in self.outcomes if outcome.optima]

    @property
    def paths(self) -> list[DynamicOptimum]:
        """`best`, of a dynamic case."""
        return of_kind(self.best, DynamicOptimum)

    @property
    def steady_states(self) -> list[StaticOptimum]:
        """`best`, of a static case."""
        return of_kind(self.best, StaticOptimum)

    def tally(self) -> Counter[str]:
        """Count the outcomes, by status and reason."""
        return Counter(f"{o.status}: {o.reason}" if o.reason else o.status for o in self.outcomes)

    def summary(self) -> str:
        return "; ".join(f"{count} {what}" for what, count in self.tally().most_common())


def solve_all(problem: Problem, scenarios: Array, settings: DataSettings, label: str) -> Solved:
    """Solve what the cache lacks, storing each chunk as it comes, and say what came of it.

    Raises:
        SolveError: if no scenario has an optimum.
    """
    key = problem.key()
    cache = ChunkCache(key)
    chunks = [scenarios[start : start + CHUNK] for start in range(0, len(scenarios), CHUNK)]
    outcomes = [cache.read(chunk) for chunk in chunks]
    missing = [i for i, chunk in enumerate(chunks) if len(outcomes[i]) < len(chunk)]
    if missing:
        compiler()  # the solver processes are silent, so say here if there is none
        task = joblib.delayed(_numbered)
        tasks = [task(i, problem, chunks[i], outcomes[i], settings.deadline) for i in missing]
        with (
            _workers(settings) as parallel,
            progress(f"Solving {label}", len(scenarios), sum(map(len, outcomes))) as advance,
        ):
            results = parallel(tasks)
            try:
                for i, fresh in results:
                    cache.write(chunks[i], fresh)
                    advance(len(fresh) - len(outcomes[i]))
                    outcomes[i] = fresh
            finally:
                with warnings.catch_warnings(action="ignore"):  # of tasks that an error cancels
                    results.close()
    solved = Solved(
        scenarios,
        [outcome for chunk in outcomes for outcome in chunk],
        f"{key}-{hashlib.sha256(scenarios.tobytes()).hexdigest()[:12]}",
    )
    if not solved.usable.size:
        raise SolveError(
            f"No feasible scenario among the {label} of {problem.case.name!r}: {solved.summary()}. "
            "Check the bounds, the constraints and the ranges of what is uncertain."
        )
    log.info("%s: %s", label.capitalize(), solved.summary())
    return solved


def _numbered(
    number: int, problem: Problem, chunk: Array, known: list[Outcome], deadline: float
) -> tuple[int, list[Outcome]]:
    return number, solve_chunk(problem, chunk, known, deadline)


@contextmanager
def _workers(settings: DataSettings) -> Iterator[joblib.Parallel]:
    """Each worker, a thread here or a Dask worker elsewhere, drives one solver process."""
    options = {"return_as": "generator_unordered", "batch_size": 1}
    if settings.cluster is None:
        yield joblib.Parallel(settings.workers or -1, backend="threading", **options)
        return
    try:
        from distributed import Client
    except ImportError:
        raise ConfigError(
            "data.cluster needs Dask: install dcv with its `cluster` extra."
        ) from None
    try:
        client = Client(settings.cluster, timeout=15)
    except (OSError, ValueError) as error:
        raise ConfigError(f"No Dask scheduler answers at {settings.cluster}: {error}") from error
    with client, joblib.parallel_config(backend="dask", wait_for_workers_timeout=settings.deadline):
        yield joblib.Parallel(-1, pre_dispatch="all", **options)
