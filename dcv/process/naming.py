"""Find what a name stands for: a scalar or the entries of a vector, however Python spells it."""

import unicodedata
from collections.abc import Collection
from itertools import count, takewhile


def spellings(name: str, known: Collection[str]) -> list[str]:
    """Return the known scalars and vectors whose names Python takes for this one.

    It normalises identifiers, so the keyboard's micro sign in `v.µ` arrives as a Greek mu.
    """
    stems = dict.fromkeys(other.removesuffix("[0]") for other in known)
    return [stem for stem in stems if stem.isidentifier() and _normal(stem) == _normal(name)]


def members(name: str, known: Collection[str]) -> list[str]:
    """Return the known scalars that a name stands for, which is none if it is unknown."""
    if name in known:
        return [name]
    if entries := list(takewhile(known.__contains__, (f"{name}[{i}]" for i in count()))):
        return entries
    if not isinstance(name, str):
        return []
    if name.removesuffix("[0]") in known:  # a vector of one entry, whose equation gave a scalar
        return [name.removesuffix("[0]")]
    alike = spellings(name, known)
    return members(alike[0], known) if len(alike) == 1 else []


def _normal(name: str) -> str:
    return unicodedata.normalize("NFKC", name)
