"""A CV that only Python can evaluate, offered to CasADi as a callback."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Array

_STEP = 1e-6  # of a finite difference, in units of `scales`
_interrupted = threading.local()


class Opaque(ABC):
    """A function c(u, observation) with no expression. It runs a closed loop but has no export.

    Its slopes are finite differences, which hold even where the function leaves autograd.

    Args:
        n_inputs: The size of u and of c.
        scales: The typical variation of each entry of u and then of the observation.
        reason: Why there is no expression.
    """

    def __init__(self, n_inputs: int, scales: Array, reason: str) -> None:
        self.sizes = [n_inputs, len(scales) - n_inputs, n_inputs]
        self.scales, self.reason = scales, reason

    @abstractmethod
    def values(self, points: Array) -> Array:
        """Return c (n, n_u) at rows of u and the observation, side by side."""

    def linearised(self, u: Array, observations: Array) -> tuple[Array, Array]:
        """Return c (n, n_u) and dc/du (n, n_u * n_u), by columns, for many rows at once."""
        points, n_u = np.hstack([u, observations]), self.sizes[0]
        c = self.values(points)
        return c, self._slopes(points, c, np.eye(n_u, len(self.scales))).reshape(len(c), -1)

    @cached_property
    def function(self) -> ca.Function:
        """The function of (u, observation). It lives only as long as this object."""
        shapes = [(size, 1) for size in self.sizes]
        return Callback(
            "opaque", shapes, lambda u, y: self.values(np.hstack([u, y])), self._forward
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "function"}

    def _forward(self, u: Array, observation: Array, c: Array, du: Array, dy: Array) -> Array:
        return self._slopes(np.hstack([u, observation]), c, np.hstack([du, dy]))[0]

    def _slopes(self, points: Array, c: Array, directions: Array) -> Array:
        """Return the derivatives (n, n_directions, n_u) at points where the values are `c`."""
        lengths = np.abs(directions / self.scales).max(axis=1, keepdims=True)
        steps = _STEP / np.where(lengths > 0, lengths, 1)
        moved = (points[:, None] + steps * directions).reshape(-1, points.shape[1])
        return (self.values(moved).reshape(len(c), len(steps), -1) - c[:, None]) / steps


@contextmanager
def original_errors() -> Iterator[None]:
    """Raise what a callback raised, Ctrl-C included, in place of CasADi's RuntimeError."""
    try:
        yield
    except RuntimeError:
        if "error" in vars(_interrupted):
            raise vars(_interrupted).pop("error") from None
        raise


class Callback(ca.Callback):
    """Calls `evaluate` on its arguments, transposed. The last of `shapes` is that of the result."""

    def __init__(
        self,
        name: str,
        shapes: list[tuple[int, int]],
        evaluate: Callable[..., Array],
        forward: Callable[..., Array] | None = None,
    ) -> None:
        super().__init__()
        self._shapes, self._evaluate, self._forward = shapes, evaluate, forward
        self._derivatives: list[Callback] = []  # CasADi does not keep them alive
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._shapes) - 1

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shapes[i])

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shapes[-1])

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        vars(_interrupted).clear()
        try:
            arrays = [
                np.zeros((m, n)) if buffer is None else np.frombuffer(buffer).reshape(m, n)
                for buffer, (n, m) in zip(arguments, self._shapes, strict=False)
            ]
            if results[0] is not None:
                np.frombuffer(results[0])[:] = self._evaluate(*arrays).ravel()
        except BaseException as error:
            _interrupted.error = error
            raise
        return 0

    def has_forward(self, count: int) -> bool:
        return self._forward is not None

    def get_forward(self, count: int, name: str, *_: Any) -> ca.Function:
        assert self._forward is not None
        seeds = [(size, count) for size, _ in self._shapes]
        self._derivatives.append(Callback(name, self._shapes + seeds, self._forward))
        return self._derivatives[-1]
