"""The scenarios that one solver process takes at a time."""

from dataclasses import dataclass

from dcv.arrays import Array
from dcv.optimal.outcome import Optimum, Outcome
from dcv.optimal.problem import Search

Examples = tuple[tuple[Array, Outcome], ...]


@dataclass(frozen=True)
class Chunk:
    """Scenarios, each solved from the nearest optimum among `examples` and those before it.

    Each has its own search. `guesses`, if given, hold a run for each to start from instead. If
    `batched`, the easy ones are first solved together, from the examples alone.
    """

    scenarios: Array
    searches: tuple[Search, ...]
    examples: Examples = ()
    guesses: tuple[Optimum, ...] = ()
    batched: bool = True
