"""Networks within the equations of a case, whose weights `dcv.calibrate` fits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.errors import CaseError


class Learnable(ABC):
    """What a case needs of a `dcv.Learnt`, with no need of torch."""

    name: str
    standardise: bool

    @abstractmethod
    def traced(self, size: int) -> tuple[ca.Function, dict[str, Array]]:
        """Return the function of so many arguments and of the trainable weights, and those."""


class Places(NamedTuple):
    """Where the numbers of one network stand, among those of all.

    It gives offset + gain * network((arguments - centre) / spread). The offset stays zero.
    """

    weights: slice
    centre: slice
    spread: slice
    gain: slice
    offset: slice


@dataclass(frozen=True)
class LearntParts:
    """The networks of a case. Each function takes (x, z, u, d, t) and then all their `numbers`.

    Attributes:
        equations: by the name of the case's attribute, each that a network enters.
        arguments: by network, those of each call of it, as columns. Only one that is to be
            standardised is here.
        shapes: by network and by name, those of its weights.
    """

    numbers: Array
    places: dict[str, Places]
    equations: dict[str, ca.Function]
    arguments: dict[str, ca.Function]
    shapes: dict[str, dict[str, tuple[int, ...]]]

    @property
    def trained(self) -> list[int]:
        """The places of the weights."""
        return [i for p in self.places.values() for i in range(p.weights.start, p.weights.stop)]

    def with_numbers(self, numbers: Array) -> "LearntParts":
        """Return them as fitted, so that a further calibration keeps their scales."""
        return replace(self, numbers=numbers, arguments={})

    def fixed(self) -> dict[str, ca.Function]:
        """Return the equations as functions of (x, z, u, d, t)."""
        points = {name: function.sx_in()[:-1] for name, function in self.equations.items()}
        return {
            name: ca.Function(
                "f", points[name], [function(*points[name], self.numbers)], list("xzudt"), ["value"]
            )
            for name, function in self.equations.items()
        }


class Calls:
    """Follows the calls of networks, while the equations of a case are traced."""

    def __init__(self, parts: Mapping[str, Learnable]) -> None:
        self.parts, self.symbols, self.numbers = parts, ca.SX(0, 1), np.empty(0)
        self._functions: dict[str, ca.Function] = {}
        self._places: dict[str, Places] = {}
        self._shapes: dict[str, dict[str, tuple[int, ...]]] = {}
        self._arguments: dict[str, list[ca.SX]] = {name: [] for name in parts}

    def called(self, name: str, *given: Any) -> ca.SX:
        """Return what a network gives for these scalars and vectors, one after another."""
        arguments = ca.SX(ca.vertcat(*given))
        if name not in self._functions:
            self._add(name, arguments.numel())
        if (size := self._functions[name].numel_in(0)) != arguments.numel():
            raise CaseError(f"{name} is called with {size} numbers and with {arguments.numel()}.")
        self._arguments[name].append(arguments)
        weights, centre, spread, gain, offset = (self.symbols[p, :] for p in self._places[name])
        return offset + gain * self._functions[name]((arguments - centre) / spread, weights)

    def gathered(self, point: list[ca.SX], equations: Mapping[str, ca.SX]) -> LearntParts:
        """Raise a CaseError if a network was never called."""
        for name in self.parts.keys() - self._functions.keys():
            raise CaseError(f"No equation calls the learnt part {name!r}, as v.{name}(...).")

        def function(value: ca.SX) -> ca.Function:
            return ca.Function("f", [*point, self.symbols], [value])

        return LearntParts(
            self.numbers,
            self._places,
            {n: function(e) for n, e in equations.items() if ca.depends_on(e, self.symbols)},
            {
                name: function(ca.densify(ca.horzcat(*calls)))
                for name, calls in self._arguments.items()
                if self.parts[name].standardise and self._shapes[name]
            },
            self._shapes,
        )

    def _add(self, name: str, size: int) -> None:
        function, weights = self.parts[name].traced(size)
        flat, n = np.concatenate([[], *map(np.ravel, weights.values())]), function.numel_out(0)
        numbers = [flat, np.zeros(size), np.ones(size), np.ones(n), np.zeros(n)]
        edges = np.cumsum([len(self.numbers), *map(len, numbers)]).tolist()
        self._functions[name], self._places[name] = function, Places(*map(slice, edges, edges[1:]))
        self._shapes[name] = {key: value.shape for key, value in weights.items()}
        self.numbers = np.concatenate([self.numbers, *numbers])
        self.symbols = ca.vertcat(self.symbols, ca.SX.sym("learnt", edges[-1] - edges[0]))
