"""The controller: one CasADi function, used alike by `step`, the closed loop and exported code."""

import copy
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from dcv.arrays import Array
from dcv.checkpoint import write_checkpoint
from dcv.control.record import Record
from dcv.control.stored import content_of
from dcv.control.transition import transition
from dcv.errors import ControlError
from dcv.estimation.signals import Signals, Status
from dcv.export.formats import export
from dcv.laws.law import Law
from dcv.symbolic.compiler import compiled
from dcv.symbolic.opaque import original_errors

_REFUSED = (float(Status.BAD_MEASUREMENT), float(Status.ENDED))
_SAME_ROOT = 1e-4  # roots closer than this share of the input range are one


class Controller:
    """Holds a controlled variable at zero. Get one from `dcv.fit`, `dcv.load` or a module.

    It is not safe to share between threads; `copy.deepcopy` gives an independent one.
    """

    def __init__(
        self,
        signals: Signals,
        law: Law,
        record: Record | None = None,
        entries: dict[str, Any] | None = None,
        restore: Callable[["Controller"], Any] | None = None,
    ) -> None:
        """`entries` are those of its module's checkpoint, from which `restore` makes the module."""
        self.signals, self.law = signals, law
        self.record, self.entries, self._restore = record or Record(), entries or {}, restore
        self._function = transition(signals, law)
        self._y, self._u = np.zeros(len(signals.measurements)), np.zeros(len(signals.inputs))
        self._memory, self._next = np.zeros((2, signals.memory_size + law.memory_size))
        self._flags, self._status = np.zeros(1), 0.0

    @property
    def measurements(self) -> list[str]:
        """The names of the measurements, in the order that `step` takes them."""
        return list(self.signals.measurements)

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs, in the order that `step` returns them."""
        return list(self.signals.inputs)

    @property
    def status(self) -> Status:
        """What happened in the last step."""
        return Status(int(self._status))

    @property
    def H(self) -> Array:
        """The combination matrix of a linear CV. Its first column multiplies the constant 1."""
        if self.law.combination is None:
            raise AttributeError(f"This controller ({self.record.method}) has no linear H.")
        return self.law.combination.H.copy()

    @cached_property
    def module(self) -> Any:
        """The LightningModule behind this controller: a `dcv.DCV`, or a `dcv.LinearCV`.

        It is a copy. After training or editing it, `module.to_controller()` gives a new controller.

        Raises:
            ConfigError: if the network is the user's own, and `dcv.load` was not given it.
        """
        if not self._restore:
            raise AttributeError(f"This controller ({self.record.method}) has no module.")
        return self._restore(self)

    def reset(self) -> None:
        """Forget the past, as at the start of a run."""
        self._memory[:] = 0
        self._status = 0.0

    def step(self, y: ArrayLike, applied: ArrayLike | None = None) -> Array:
        """Take the measurements of this sample and return the inputs, within their bounds.

        Args:
            applied: the inputs that the plant really had since the last step, if those may not be
                what that step returned: in manual mode, under an override, or on taking over.

        Raises:
            ControlError: if an argument is of the wrong size, NaN or infinite, or the batch has
                ended. The controller is then as it was.
        """
        if applied is None:
            self._evaluate(y)
        else:
            self._evaluate_after(y, applied)
        self._memory[:] = self._next
        self._status = self._flags[0]
        return self._u.copy()

    def roots(self, y: ArrayLike) -> Array:
        """Return every admissible root (n_roots, n_inputs), in rising order. Changes no state.

        A root is admissible if c rises through it, or pushes against a bound there, and the
        training data supports it. The input that `step` would return is among them.
        """
        self._evaluate(y)
        found = [] if int(self._flags[0]) & Status.NOT_CONVERGED else [self._u.copy()]
        low, high = getattr(self.law, "working_range", (self.signals.lower, self.signals.upper))
        gap = _SAME_ROOT * (high - low)
        for root in self.law.alternatives(self.signals, self._observed()[0]):
            if not any((np.abs(root - other) < gap).all() for other in found):
                found.append(root)
        return np.array(sorted(found, key=tuple)).reshape(-1, len(self._u))

    def cv(self, y: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Return the CV values, at `u` or else at the last input. Changes no state."""
        self._evaluate(y)
        observation, last = self._observed()
        if u is not None and np.shape(u) != last.shape:
            raise ControlError(f"u must be {len(last)} values, for {', '.join(self.inputs)}.")
        with original_errors():
            return self._cv(last if u is None else np.asarray(u, float), observation).full().ravel()

    def to_casadi(self) -> ca.Function:
        """Return the function (y, memory) -> (u, next_memory, status). Memory starts as zeros."""
        return self._function

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the form that the suffix names.

        That is C99 and its header (.c), an FMI co-simulation unit (.fmu), the CasADi function
        (.casadi), a linear H (.csv), or the sheet of a cascade (.html).
        """
        export(Path(path), self._function, self.signals, self.law)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the checkpoint that `dcv.load` reads."""
        weights = self.entries.get("state_dict", ())
        content = content_of(self.signals, self.law, self.record, weights)
        write_checkpoint(path, self.entries | {"dcv": content})

    def compile(self) -> None:
        """Compile now. Otherwise the first step does."""
        _ = self._bound

    def __repr__(self) -> str:
        return f"<{self.record.method} controller: {self.measurements} -> {self.inputs}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the user's own classes, which another process may not be able to import."""
        state = {"_status": self._status, "_memory": self._memory}
        restore = getattr(self._restore, "func", self._restore)
        return Controller, (self.signals, self.law, self.record, self.entries, restore), state

    def __deepcopy__(self, memo: dict[int, Any]) -> "Controller":
        _, arguments, state = self.__reduce__()
        twin = Controller(*copy.deepcopy(arguments[:-1], memo), restore=self._restore)  # type: ignore[misc]
        vars(twin).update(copy.deepcopy(state, memo))
        return twin

    def _evaluate_after(self, y: ArrayLike, applied: ArrayLike) -> None:
        try:
            u = np.asarray(applied, dtype=float)
        except (TypeError, ValueError):
            u = np.empty(0)
        if u.shape != self._u.shape or not np.isfinite(u).all():
            raise ControlError(
                f"applied must be a 1-D array of {len(self._u)} finite numbers, for "
                f"{', '.join(self.inputs)}; it is {applied!r}."
            )
        before = self._memory.copy()
        self._memory[:] = self.signals.overridden(before[None], u)[0]
        try:
            self._evaluate(y)
        finally:
            self._memory[:] = before

    def _evaluate(self, y: ArrayLike) -> None:
        """Fill the output buffers from `y` and the memory, or raise."""
        try:
            values = np.asarray(y)
        except ValueError:
            values = np.empty(0)
        if values.shape != self._y.shape or values.dtype.kind not in "fiu":
            raise ControlError(
                f"y must be a 1-D array of {len(self._y)} numbers, for "
                f"{', '.join(self.measurements)}; it is {y!r}."
            )
        self._y[:] = values
        try:
            self._bound[1]()
        except RuntimeError:
            with original_errors():  # entered only now, as it would add half to a step's time
                raise
        if self._flags.item() in _REFUSED:
            for name, value in zip(self.measurements, self._y, strict=True):
                if not np.isfinite(value):
                    raise ControlError(f"Measurement {name!r} is {value}; it must be finite.")
            raise ControlError(
                f"The run that this controller learnt ended after {self.signals.steps} steps. Call "
                "reset() to start another, or fit it for more steps."
            )

    @cached_property
    def _bound(self) -> tuple[Any, Any]:
        """The compiled function, tied to this controller's arrays, and the call that runs it."""
        buffer, call = compiled(self._function).buffer()
        for i, argument in enumerate((self._y, self._memory)):
            buffer.set_arg(i, argument.data)
        for i, result in enumerate((self._u, self._next, self._flags)):
            buffer.set_res(i, result.data)
        return buffer, call

    @cached_property
    def _cv(self) -> ca.Function:
        return self.law.cv(self.signals)

    def _observed(self) -> list[Array]:
        parts = self.signals.observer(self._y, self._memory[: self.signals.memory_size])
        return [part.full().ravel() for part in parts[:2]]
