"""Operations that make constant tensors or move entries about. They cost a controller nothing."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from dcv.tracing.tensors import Tensor, elementwise, integers


def windows(x: Tensor, dim: int, size: int, step: int, dilation: int = 1) -> Tensor:
    """Return sliding windows along `dim`, with the entries of each along a new last axis."""
    dim %= x.ndim
    starts = np.arange(0, x.shape[dim] - dilation * (size - 1), step)
    return np.moveaxis(x.take(starts[:, None] + dilation * np.arange(size), dim), dim + 1, -1)


def pad(x: Tensor, widths: list[int], mode: str = "constant", value: float | None = None) -> Tensor:
    """Pad by (before, after) pairs, the last axis first. A negative width cuts."""
    pairs = np.zeros((x.ndim, 2), int)
    pairs[: len(widths) // 2] = np.reshape(widths, (-1, 2))
    pairs = pairs[::-1]
    added, cut = np.maximum(pairs, 0), np.maximum(-pairs, 0)
    if mode == "constant":
        x = np.pad(x, added, constant_values=value or 0.0)
    else:
        modes: dict[str, Any] = {"reflect": "reflect", "replicate": "edge", "circular": "wrap"}
        x = np.pad(x, added, modes[mode])
    return x[tuple(slice(a, n - b) for (a, b), n in zip(cut, x.shape, strict=True))]


def _along(x: Tensor, dim: int, index: Any) -> tuple[Any, ...]:
    return (*[slice(None)] * (dim % x.ndim), index, ...)


def _slice(x: Tensor, dim: int, start: int | None, end: int | None, step: int) -> Tensor:
    return x[_along(x, dim, slice(start, end, step))]


def _item(results: list[Tensor], number: int) -> Tensor:
    if number >= len(results):
        raise ValueError("of the results of a layer, a sort or a maximum, only the values are kept")
    return results[number]


def _squeeze(x: Tensor, dims: int | list[int] | None = None) -> Tensor:
    chosen = range(x.ndim) if dims is None else np.atleast_1d(dims)
    return x.squeeze(tuple(dim for dim in chosen if x.ndim and x.shape[dim] == 1))


def _flatten(x: Tensor, first: int, last: int) -> Tensor:
    x = np.atleast_1d(x)
    return x.reshape(*x.shape[:first], -1, *x.shape[last % x.ndim + 1 :])


def _unflatten(x: Tensor, dim: int, sizes: list[int]) -> Tensor:
    return x.reshape(*x.shape[:dim], *sizes, *x.shape[dim % x.ndim + 1 :])


def _expand(x: Tensor, sizes: list[int], _implicit: bool) -> Tensor:
    shape = [x.shape[i - len(sizes)] if size < 0 else size for i, size in enumerate(sizes)]
    return np.broadcast_to(x, shape)


def _cat(tensors: list[Tensor], dim: int) -> Tensor:
    return np.concatenate([x for x in tensors if x.shape != (0,)] or tensors, dim)


def _split(x: Tensor, size: int, dim: int) -> list[Tensor]:
    return np.split(x, range(size, x.shape[dim], size), dim)


def _key(indices: list[Tensor | None], masks: list[bool]) -> tuple[Any, ...]:
    parts = (
        slice(None) if index is None else integers(index).astype(bool if mask else np.intp)
        for index, mask in zip(indices, masks, strict=True)
    )
    return (*parts, ...)


def _gather(x: Tensor, dim: int, index: Tensor, _sparse: bool) -> Tensor:
    key: list[Any] = list(np.indices(index.shape))
    key[dim] = integers(index)
    return x[tuple(key)]


def _written(x: Tensor, key: tuple[Any, ...], values: Tensor) -> Tensor:
    x = x.astype(np.result_type(x, values))
    x[key] = values
    return x


def _index_put(
    x: Tensor, indices: list[Any], values: Tensor, add: bool, masks: list[bool]
) -> Tensor:
    if add:
        raise ValueError("it accumulates")
    if masks == [True] and values.size == 1:  # x[mask] = value, where the data may decide
        mask = indices[0].reshape(indices[0].shape + (1,) * (x.ndim - indices[0].ndim))
        return elementwise(ca.if_else, mask, values.reshape(()), x)
    return _written(x, _key(indices, masks), values)


def _triangle(x: Tensor, keep: Tensor) -> Tensor:
    return np.where(keep, x, 0.0)


def _same(x: Tensor, *_: Any) -> Tensor:
    return x


SHAPES: dict[str, Callable[..., Any]] = {
    "alias clone contiguous detach detach_ lift_fresh_copy": _same,
    "getitem": _item,
    "view reshape _unsafe_view": np.reshape,
    "view_as reshape_as": lambda x, other: x.reshape(other.shape),
    "flatten.using_ints": _flatten,
    "unflatten.int": _unflatten,
    "squeeze squeeze.dim squeeze.dims": _squeeze,
    "unsqueeze": np.expand_dims,
    "permute": np.transpose,
    "transpose.int": np.swapaxes,
    "t numpy_T": np.transpose,
    "mT": lambda x: x.mT,
    "expand": _expand,
    "expand_as": lambda x, other: np.broadcast_to(x, other.shape),
    "repeat": np.tile,
    "flip": np.flip,
    "roll": lambda x, shifts, dims: np.roll(x, shifts, dims or None),
    "cat concat": _cat,
    "stack": np.stack,
    "slice.Tensor": _slice,
    "select.int": lambda x, dim, index: x[_along(x, dim, index)],
    "split.Tensor": _split,
    "split_with_sizes": lambda x, sizes, dim: np.split(x, np.cumsum(sizes)[:-1], dim),
    "chunk": lambda x, count, dim: _split(x, -(-x.shape[dim] // count), dim),
    "unbind.int": lambda x, dim: [x[_along(x, dim, i)] for i in range(x.shape[dim])],
    "index.Tensor": lambda x, indices, masks: x[_key(indices, masks)],
    "index_select": lambda x, dim, index: x.take(integers(index).ravel(), dim),
    "embedding": lambda table, index, *_: table[integers(index)],
    "gather": _gather,
    "diagonal": np.diagonal,
    "tril": lambda x, k: _triangle(x, np.tri(x.shape[-2], x.shape[-1], k, bool)),
    "triu": lambda x, k: _triangle(x, ~np.tri(x.shape[-2], x.shape[-1], k - 1, bool)),
    "unfold": windows,
    "pad": pad,
    "constant_pad_nd": lambda x, widths, value: pad(x, widths, value=value),
    "copy": lambda x, source, _: np.broadcast_to(source, x.shape),
    "slice_scatter": lambda x, new, dim, *ends: _written(x, _along(x, dim, slice(*ends)), new),
    "select_scatter": lambda x, new, dim, index: _written(x, _along(x, dim, index), new),
    "index_put": _index_put,
    "scalar_tensor": lambda value, *_: np.array(float(value)),
    "full": lambda shape, value, *_: np.full(shape, float(value)),
    "zeros empty.memory_format": lambda shape, *_: np.zeros(shape),
    "ones": lambda shape, *_: np.ones(shape),
    "full_like fill.Scalar": lambda x, value, *_: np.full(x.shape, float(value)),
    "zeros_like empty_like": lambda x, *_: np.zeros(x.shape),
    "ones_like": lambda x, *_: np.ones(x.shape),
    "new_zeros new_empty": lambda x, shape, *_: np.zeros(shape),
    "new_ones": lambda x, shape, *_: np.ones(shape),
    "eye": lambda n, *_: np.eye(n),
    "arange": lambda end, *_: np.arange(end, dtype=float),
    "arange.start": lambda start, end, *_: np.arange(start, end, dtype=float),
    "arange.start_step": lambda start, end, step, *_: np.arange(start, end, step, dtype=float),
}
