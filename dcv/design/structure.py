"""Structures of H: which entries are fixed and which are equal. Zhou et al., Lemma 3."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from dcv.arrays import Array, Indices, Mask
from dcv.errors import ConfigError, suggestion

CONSTANT = "constant"
_FIXED = -1


@dataclass(frozen=True)
class Family:
    """The matrices `offset` (m, p) + `basis` @ parameters, the sum being taken row after row."""

    offset: Array
    basis: sparse.csr_array

    def step(self, parameters: Array) -> Array:
        return (self.basis @ parameters).reshape(self.offset.shape)

    def slope(self, by_entry: Array) -> Array:
        """Turn a derivative by the entries into one by the parameters."""
        return self.basis.T @ by_entry.ravel()


@dataclass(frozen=True)
class Axis:
    """The name of each row or column of H, and its step in a batch or else -1."""

    names: list[str]
    steps: Indices

    def label(self, i: int) -> str:
        return self.names[i] if self.steps[i] < 0 else f"{self.names[i]}@{self.steps[i]}"

    def select(self, text: str) -> Mask:
        """Match `name` at every step, or `name@step`."""
        timed = text not in self.names and re.fullmatch(r"(.*)@(\d+)", text)
        named = np.array(self.names) == (timed[1] if timed else text)
        return named & (self.steps == int(timed[2])) if timed else named


@dataclass(frozen=True)
class Structure:
    """Each entry of H is the parameter that `index` numbers, or else the number in `values`.

    A row is a CV, and has the name of its input. A column is a term: the constant, a measurement
    or, in a batch, an input.
    """

    index: Indices
    values: Array
    rows: Axis
    columns: Axis

    @classmethod
    def static(cls, inputs: Sequence[str], measurements: Sequence[str]) -> Self:
        """Return the structure in which every entry is free."""
        axes = [Axis(list(n), np.full(len(n), -1)) for n in (inputs, [CONSTANT, *measurements])]
        index = np.arange(len(inputs) * (1 + len(measurements))).reshape(len(inputs), -1)
        return cls(index, np.zeros(index.shape), *axes)

    @classmethod
    def batch(
        cls, number: int, steps: int, inputs: Sequence[str], measurements: Sequence[str]
    ) -> Self:
        """Return structure 1, 2 or 3 of section 3.2, with -I on the present inputs (Eq. 39)."""
        n_u, n_y, terms = len(inputs), len(measurements), [*measurements, *inputs]
        now, cv = np.divmod(np.arange(steps * n_u)[:, None], n_u)
        then, term = np.divmod(np.arange(-1, steps * len(terms)), len(terms))
        term[0] = -1
        free = (then < 0) | ((then == now) & (term < n_y)) | ((then < now) & (number == 1))
        shared = cv * (1 + n_y) + 1 + term
        index = shared if number == 3 else np.arange(free.size).reshape(free.shape)
        return cls(
            np.where(free, index, _FIXED),
            np.where((then == now) & (term == n_y + cv), -1.0, 0.0),
            Axis(list(inputs) * steps, now[:, 0]),
            Axis([CONSTANT, *terms * steps], then),
        )

    def family(self) -> Family:
        entries = np.flatnonzero(self.index != _FIXED)
        used, parameters = np.unique(self.index.flat[entries], return_inverse=True)
        ones = np.ones(len(entries)), (entries, parameters)
        return Family(self.values, sparse.csr_array(ones, shape=(self.index.size, len(used))))

    def parameter_name(self, parameter: int) -> str:
        """Name an entry that a parameter of the family sets."""
        number = np.unique(self.index[self.index != _FIXED])[parameter]
        return self._entry_name(self.index == number)

    def constrained(self, fix: Mapping[str, float], tie: Sequence[Sequence[str]]) -> Self:
        """Return this structure with the entries of each tie made equal, and others fixed.

        An entry is named `term` or `cv/term`, and in a batch either part may end in `@step`.

        Raises:
            ConfigError: if a name matches no entry, or the constraints contradict each other.
        """
        index, values = self.index.copy(), self.values.copy()
        fixes = [(f"fix {name}={value:g}", self._named(name), value) for name, value in fix.items()]
        for names in tie:
            entries = np.logical_or.reduce([self._named(name) for name in names])
            if np.sum(entries) < 2:
                raise ConfigError(f"A tie needs two entries of H or more, not {list(names)}.")
            tied = np.setdiff1d(index[entries], _FIXED)
            index[np.isin(index, tied)] = tied.min(initial=index.size)
            held = np.unique(self.values[entries & (self.index == _FIXED)])
            fixes += [(f"tie {list(names)}", entries, value) for value in held]

        causes = np.full(index.shape, "the structure", dtype=object)
        settled = index == _FIXED
        for cause, entries, value in fixes:
            if not np.isfinite(value):
                raise ConfigError(f"Cannot {cause}: the value must be finite.")
            entries = entries | np.isin(index, np.setdiff1d(index[entries], _FIXED))
            if (clash := entries & settled & (values != value)).any():
                raise ConfigError(
                    f"Contradictory constraints on H: entry {self._entry_name(clash)} must be "
                    f"{values[clash][0]:g} by {causes[clash][0]}, and {value:g} by {cause}."
                )
            values[entries], causes[entries & ~settled] = value, cause
            settled |= entries
        return type(self)(np.where(settled, _FIXED, index), values, self.rows, self.columns)

    def _named(self, name: str) -> Mask:
        """Return the entries of this name: those that are free, if any is."""
        name = str(name)
        entries = np.zeros(self.index.shape, dtype=bool) | self.columns.select(name)
        for slash in re.finditer("/", name):  # a table's names may hold slashes of their own
            cv, term = name[: slash.start()], name[slash.end() :]
            entries |= np.outer(self.rows.select(cv), self.columns.select(term))
        if not entries.any():
            last = self.rows.steps[-1]
            timed = f", either part with @0 to @{last} or without" if last >= 0 else ""
            raise ConfigError(
                f"H has no entry {name!r}. Write a term, or cv/term with a cv among "
                f"{', '.join(dict.fromkeys(self.rows.names))}{timed}. "
                f"{suggestion(name.rpartition('/')[2], dict.fromkeys(self.columns.names))}"
            )
        free = entries & (self.index != _FIXED)
        return free if free.any() else entries

    def _entry_name(self, entries: Mask) -> str:
        row, column = np.argwhere(entries)[0]
        return f"{self.rows.label(row)}/{self.columns.label(column)}"
