"""The solver's plan: what it tries, in which order, and a count of what each attempt achieved."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any


class Attempt(StrEnum):
    """Everything that may be tried on a scenario, in order. docs/solving.md explains each."""

    SOLVE = "all attempts"
    SURVEY = "survey"
    # Guesses.
    WARM_START = "warm start"
    NOMINAL = "nominal inputs"
    BEAM_SEARCH = "beam search"
    CROSS_ENTROPY = "cross-entropy search"
    # Methods.
    SHORT_DDP = "feasibility test by DDP"
    DDP = "differential dynamic programming"
    SHORT_INTERIOR_POINT = "feasibility test by interior point"
    INTERIOR_POINT = "interior point"
    SEQUENTIAL = "sequential"
    IPOPT = "IPOPT"
    # Further solves from one guess.
    KEPT_GUESS = "guess that DDP left"
    FINER_SCHEME = "finer discretisation"
    HIGHER_PENALTY = "higher penalty"
    RESCALED_COST = "rescaled cost"
    SHARPER_KINKS = "sharper kinks"
    DEAD_ZONE = "out of a dead zone"
    # Further solves of one scenario.
    SPARE_GUESS = "spare guess"
    MULTI_START = "several starts"
    NEIGHBOURS = "neighbours' optima"
    OTHER_SOLVER = "other solver"


def _without(*left_out: Attempt) -> tuple[Attempt, ...]:
    return tuple(attempt for attempt in Attempt if attempt not in left_out)


_DDP = Attempt.DDP, Attempt.SHORT_DDP, Attempt.KEPT_GUESS
PLANS = {
    "auto": _without(Attempt.SEQUENTIAL),
    "ipopt": _without(*_DDP, Attempt.INTERIOR_POINT, Attempt.SEQUENTIAL, Attempt.OTHER_SOLVER),
    "sequential": _without(*_DDP, Attempt.BEAM_SEARCH, Attempt.INTERIOR_POINT, Attempt.IPOPT),
}

_seconds: ContextVar[dict[str, float]] = ContextVar("seconds")


@contextmanager
def recording() -> Iterator[dict[str, float]]:
    """Collect the processor seconds of each attempt that is made within the block."""
    seconds: dict[str, float] = {}
    token = _seconds.set(seconds)
    try:
        yield seconds
    finally:
        _seconds.reset(token)


@contextmanager
def trying(*attempts: Attempt) -> Iterator[None]:
    """Put the block's processor time down to these attempts, if they are being recorded."""
    start, seconds = time.process_time(), _seconds.get({})
    try:
        yield
    finally:
        for attempt in attempts:
            seconds[attempt] = seconds.get(attempt, 0.0) + time.process_time() - start


@dataclass
class AttemptCounts:
    """For each attempt: the solves that `tried` it, their `seconds` in it, and what it `solved`.

    A scenario counts as solved by every attempt on the way to its best optimum, or to the verdict
    that it is infeasible: a guess, a method, and any further solve that was needed.
    """

    tried: Counter[str] = field(default_factory=Counter)
    solved: Counter[str] = field(default_factory=Counter)
    seconds: dict[str, float] = field(default_factory=dict)

    def add(self, solves: Iterable[Mapping[str, float]]) -> None:
        """Count solves, each given as the seconds of its attempts."""
        for solve in solves:
            for attempt, seconds in solve.items():
                self.tried[attempt] += 1
                self.seconds[attempt] = self.seconds.get(attempt, 0.0) + seconds

    def counts(self) -> dict[str, dict[str, int]]:
        """Return what is the same in every run, for each attempt that was made, in order."""
        made = (attempt.value for attempt in Attempt if self.tried[attempt])
        return {name: {"tried": self.tried[name], "solved": self.solved[name]} for name in made}

    def table(self) -> dict[str, Any]:
        """Return the counts and the times as plain values, in the form of a report's table."""
        return {
            "columns": ["Attempt", "Solves that tried it", "Scenarios solved", "Processor seconds"],
            "rows": [
                [name, *counts.values(), round(self.seconds[name], 3)]
                for name, counts in self.counts().items()
            ],
        }
