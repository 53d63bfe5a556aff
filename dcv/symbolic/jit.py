"""Just-in-time compiling: of a function that has been interpreted for long enough to repay it."""

import math
import time
from collections.abc import Callable

import casadi as ca

from dcv.arrays import Array
from dcv.symbolic.rowwise import Rowwise, Scan

# A function is compiled after about a third of the time that compiling it takes.
_START_SECONDS, _SECONDS_PER_OPERATION = 0.02, 3e-5


class Jit:
    """Calls a function on each row, or as a `Scan` along them. Compiling changes no value."""

    def __init__(self, function: ca.Function, scan: bool = False, batched: bool = False) -> None:
        self.function, self._scan, self._batched = function, scan, batched
        self._call = self._caller(compiled=False)
        self._patience = _START_SECONDS + _SECONDS_PER_OPERATION * function.n_instructions()

    def __call__(self, *arguments: Array | float) -> list[Array]:
        if self._patience < 0:
            self.compile()
        if self._patience == math.inf:
            return self._call(*arguments)
        start = time.thread_time()
        results = self._call(*arguments)
        self._patience -= time.thread_time() - start
        return results

    def compile(self) -> None:
        """Compile now. A caller who knows that many calls will come need not wait."""
        self._call, self._patience = self._caller(compiled=True), math.inf

    def _caller(self, compiled: bool) -> Callable[..., list[Array]]:
        if self._scan:
            return Scan(self.function, compiled, self._batched)
        return Rowwise(self.function, compiled=compiled).outputs
