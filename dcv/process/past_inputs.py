"""Dead time, rate limits and costs on moves, by augmenting the state with past inputs."""

from dataclasses import dataclass

import casadi as ca

from dcv.process.variables import Constraint, Input, State


@dataclass(frozen=True)
class PastInputs:
    """The states `u(k-1)`, `u(k-2)` and so on, which follow the `first` states of a case.

    They stand still through a sample interval, and move up by one place at its end.
    """

    inputs: tuple[Input, ...]
    first: int

    @property
    def states(self) -> list[State]:
        return [
            State(_past(u, age), u.unit, initial=u.nominal_value)
            for u in self.inputs
            for age in range(1, u.memory + 1)
        ]

    @property
    def depth(self) -> int:
        """The age of the oldest."""
        return max(u.memory for u in self.inputs)

    @property
    def sources(self) -> list[int]:
        """For each state after an interval, the entry of (states, inputs) that it comes from."""
        sources, count = list(range(self.first)), self.first + len(self.states)
        for j, u in enumerate(self.inputs):
            sources += [count + j, *range(len(sources), count)][: u.memory]
        return sources

    @property
    def constraints(self) -> list[Constraint]:
        return [
            Constraint(move_of(u), u.unit, bounds=(-u.rate, u.rate)) for u in self.inputs if u.rate
        ]

    def symbols(self, declared: dict[str, ca.SX]) -> dict[str, ca.SX]:
        """Return the moves, and each delayed input as it arrives."""
        moves = {
            move_of(u): declared[u.name] - declared[_past(u, 1)] for u in self.inputs if u.memory
        }
        return moves | {u.name: declared[_past(u, u.delay)] for u in self.inputs if u.delay}

    def cost(self, symbols: dict[str, ca.SX]) -> ca.SX:
        """Return the cost of one sample's moves."""
        charged = [u for u in self.inputs if u.move_cost]
        return sum((u.move_cost * symbols[move_of(u)] ** 2 for u in charged), ca.SX(0))


def move_of(variable: Input) -> str:
    return f"move of {variable.name}"


def _past(variable: Input, age: int) -> str:
    return f"{variable.name}(k-{age})"
