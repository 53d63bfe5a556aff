"""Tensors of CasADi symbols, held as NumPy arrays.

A tensor is an array of floats if it is constant. Otherwise it is an array of objects, each a float
or an `Entry` of some CasADi vector. NumPy can then slice, join and transpose either kind at no cost
to the controller, and only `elementwise` and `product` make arithmetic. Both keep what depends on u
apart from what does not, so that the root finder computes the latter once a step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from dcv.arrays import Indices

Tensor = NDArray[Any]


class Dependence(IntEnum):
    """The most changeable thing that a value depends on."""

    NOTHING = 0
    OBSERVATION = 1
    INPUT = 2


@dataclass(eq=False, slots=True)
class Entry:
    """One row of a symbolic vector."""

    vector: ca.MX
    row: int
    dependence: int


def entries(vector: ca.MX | ca.DM, dependence: int) -> Tensor:
    """Return the 1-D tensor of a vector."""
    if dependence == Dependence.NOTHING:
        return np.array(ca.densify(vector).nonzeros())
    vector = ca.densify(vector)
    return np.array([Entry(vector, row, dependence) for row in range(vector.numel())])


def column(tensor: Tensor) -> ca.MX | ca.DM:
    """Return a tensor as one vector, last axis fastest."""
    if not dependences(tensor).any():
        return ca.DM(tensor.astype(float).ravel())
    numbers = [float(item) for item in tensor.flat if not isinstance(item, Entry)]
    vectors, starts = [ca.MX(ca.DM(numbers))], {}
    rows, size, next_number = [], len(numbers), iter(range(len(numbers)))
    for item in tensor.flat:
        if not isinstance(item, Entry):
            rows.append(next(next_number))
            continue
        if id(item.vector) not in starts:
            starts[id(item.vector)] = size
            vectors.append(item.vector)
            size += item.vector.numel()
        rows.append(starts[id(item.vector)] + item.row)
    return ca.vec(ca.vertcat(*vectors)[rows])


def dependences(tensor: Tensor) -> Indices:
    """Return the `Dependence` of each entry."""
    if tensor.dtype != object:
        return np.zeros(tensor.shape, np.intp)
    found = [item.dependence if isinstance(item, Entry) else 0 for item in tensor.flat]
    return np.array(found, np.intp).reshape(tensor.shape)


def integers(tensor: Tensor) -> Indices:
    """Return a tensor that is to serve as an index."""
    if dependences(tensor).any():
        raise ValueError("its index depends on the data")
    return tensor.astype(np.intp)


def elementwise(formula: Callable[..., Any], *operands: Tensor | float) -> Tensor:
    """Apply a formula of CasADi vectors to tensors, which are broadcast against each other."""
    tensors = np.broadcast_arrays(*operands)
    levels = np.asarray(np.max([dependences(tensor) for tensor in tensors], axis=0))
    result = np.empty(levels.shape, object if levels.any() else float)
    for level in np.unique(levels):
        chosen, kind = levels == level, ca.MX if level else ca.DM
        vectors = [kind(column(tensor[chosen])) for tensor in tensors]
        result[chosen] = entries(formula(*vectors), level)
    return result


def product(a: Tensor, b: Tensor, offset: Tensor | float = 0.0) -> Tensor:
    """Return offset + a @ b for matrices, in blocks whose entries depend on the same things."""
    if dependences(b).any() and not dependences(a).any():
        return product(b.T, a.T, np.broadcast_to(offset, (len(a), b.shape[1])).T).T
    result = np.broadcast_to(offset, (len(a), b.shape[1])).astype(object)
    for rows, of_rows in _alike(dependences(a)):
        for columns, of_columns in _alike(dependences(b).T):
            block, levels = np.ix_(rows, columns), np.maximum(of_rows, of_columns)
            for level in np.unique(levels):
                inner = np.flatnonzero(levels == level)
                term = _block_product(a[np.ix_(rows, inner)], b[np.ix_(inner, columns)], level)
                result[block] = elementwise(ca.plus, result[block], term)
    return result if dependences(result).any() else result.astype(float)


def _alike(levels: Indices) -> list[tuple[Indices, Indices]]:
    """Group the equal rows of a matrix. Return the numbers of each group's rows, and that row."""
    groups: dict[bytes, list[int]] = {}
    for number, row in enumerate(levels):
        groups.setdefault(row.tobytes(), []).append(number)
    return [(np.array(numbers), levels[numbers[0]]) for numbers in groups.values()]


def _block_product(a: Tensor, b: Tensor, level: int) -> Tensor:
    if level == Dependence.NOTHING:
        return a.astype(float) @ b.astype(float)
    # CasADi stores by columns, so it sees each matrix transposed.
    left, right = (ca.reshape(column(matrix), *matrix.shape[::-1]) for matrix in (b, a))
    return entries(ca.vec(ca.mtimes(left, right)), level).reshape(len(a), b.shape[1])
