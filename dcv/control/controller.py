"""The controller: one CasADi function, used alike by `step`, the closed loop and exported code."""

import copy
import hashlib
import os
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from dcv.arrays import Array
from dcv.checkpoint import write_checkpoint
from dcv.control.record import Record
from dcv.control.stored import content_of
from dcv.control.transition import Layout, observed, transition
from dcv.errors import ControlError, suggestion
from dcv.estimation.kalman import KalmanFilter
from dcv.estimation.signals import Signals
from dcv.estimation.status import Status
from dcv.export.formats import export
from dcv.guard.guard import Guard
from dcv.laws.cascade import CascadeLaw
from dcv.laws.law import Law
from dcv.process.naming import members
from dcv.process.variables import names
from dcv.symbolic.compiler import compiled
from dcv.symbolic.opaque import original_errors

Bounds = Mapping[str, tuple[float | None, float | None]]

_ENDED = float(Status.ENDED)
_SAME_ROOT = 1e-4  # roots closer than this share of the input range are one


class Tested(Protocol):
    """An evaluation."""

    def statement(self) -> list[str]:
        """Return sentences on what was tested, and with what result."""
        ...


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
        guard: Guard | None = None,
    ) -> None:
        """`entries` are those of its module's checkpoint, from which `restore` makes the module."""
        self.signals, self.law, self.guard = signals, law, guard
        self.record, self.entries, self._restore = record or Record(), entries or {}, restore
        self._function, self.layout = (
            transition(signals, law, guard),
            Layout.of(signals, law, guard),
        )
        self._y, self._u = np.zeros(len(signals.measurements)), np.zeros(len(signals.inputs))
        self._memory, self._next = np.zeros((2, self.layout.size))
        self._flags, self._status = np.zeros(1), 0.0
        self._checkpoint = "It had not been saved as a checkpoint."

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
    def estimate(self) -> dict[str, float]:
        """The Kalman filter's estimate of each state and disturbance, after the last step."""
        return self._kalman.estimate(self._memory[self.layout.kalman])

    @property
    def bias(self) -> dict[str, float]:
        """What the model misses of each state in a sample, as the integral action has found it."""
        case, bias = self._kalman.model.case, self._kalman.bias(self._memory[self.layout.kalman])
        return dict(zip(names(case.states[: case.past.first]), bias.tolist(), strict=False))

    @property
    def unexplained(self) -> bool:
        """Whether the Kalman filter's model does not explain the recent measurements."""
        return self._kalman.alarmed(self._memory[self.layout.kalman])

    @property
    def _kalman(self) -> KalmanFilter:
        if not self.signals.kalman:
            raise AttributeError(f"This controller ({self.record.method}) has no Kalman filter.")
        return self.signals.kalman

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
        alone = isinstance(self.law, CascadeLaw) and self.law.alone(self.signals)
        module = self._restore(self.with_law(*alone) if alone else self)
        module.guard = self.guard
        return module

    def with_law(self, signals: Signals, law: Law) -> "Controller":
        """Return a controller that holds the same CV in another way, such as within a cascade."""
        return Controller(signals, law, self.record, self.entries, self._restore)

    def with_guard(self, guard: Guard | None) -> "Controller":
        """Return this controller at the start of a run, with another guard or with none."""
        return Controller(self.signals, self.law, self.record, self.entries, self._restore, guard)

    def reset(self) -> None:
        """Forget the past, as at the start of a run."""
        self._memory[:] = 0
        self._status = 0.0

    def step(
        self, y: ArrayLike, applied: ArrayLike | None = None, bounds: Bounds | None = None
    ) -> Array:
        """Take the measurements of this sample and return the inputs, within their bounds.

        Args:
            y: NaN where a sensor has no reading now.
            applied: the inputs that the plant really had since the last step, if those may not be
                what that step returned: in manual mode, under an override, or on taking over.
            bounds: by input, (lower, upper) for this sample alone. None leaves a side as it is.

        Raises:
            ControlError: if an argument is of the wrong size or kind, or the batch has ended. The
                controller is then as it was.
        """
        if applied is None and bounds is None:
            self._evaluate(y)
        else:
            self._evaluate_with(y, applied, bounds)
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

    def export(self, path: str | os.PathLike[str], evaluation: Tested | None = None) -> None:
        """Write the form that the suffix names.

        That is C99 with its header and a check (.c), an FMI co-simulation unit (.fmu), the CasADi
        function (.casadi), a linear H (.csv), or the sheet of a cascade (.html). The first two
        state where the controller comes from, and the results of any `evaluation` of it.
        """
        statement = [*self.record.statement(), self._checkpoint]
        statement += evaluation.statement() if evaluation else ["No evaluation was given."]
        export(Path(path), self._function, self.signals, self.law, statement)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the checkpoint that `dcv.load` reads."""
        weights = self.entries.get("state_dict", ())
        content = content_of(self.signals, self.law, self.record, weights, self.guard)
        write_checkpoint(path, self.entries | {"dcv": content})
        self.stored_in(Path(path))

    def stored_in(self, file: Path) -> None:
        """Note which checkpoint this controller is, for its exports to state."""
        digest = hashlib.sha256(file.read_bytes()).hexdigest()
        self._checkpoint = f"Its checkpoint is {file.name}, whose SHA-256 is {digest}."

    def compile(self) -> None:
        """Compile now. Otherwise the first step does."""
        _ = self._bound

    def __repr__(self) -> str:
        return f"<{self.record.method} controller: {self.measurements} -> {self.inputs}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the user's own classes, which another process may not be able to import."""
        state = {"_status": self._status, "_memory": self._memory, "_checkpoint": self._checkpoint}
        restore = getattr(self._restore, "func", self._restore)
        parts = self.signals, self.law, self.record, self.entries, restore, self.guard
        return Controller, parts, state

    def __deepcopy__(self, memo: dict[int, Any]) -> "Controller":
        _, (*parts, _, guard), state = self.__reduce__()
        signals, law, record, entries = copy.deepcopy(parts, memo)
        twin = Controller(signals, law, record, entries, self._restore, guard)
        vars(twin).update(copy.deepcopy(state, memo))
        return twin

    def _evaluate_with(
        self, y: ArrayLike, applied: ArrayLike | None, bounds: Bounds | None
    ) -> None:
        memory, layout = self._memory, self.layout
        try:
            if applied is not None:
                memory[layout.applied] = 1, *_numbers("applied", applied, self.signals.inputs)
            if bounds is not None:
                memory[layout.bounds] = 1, *self._narrowed(bounds)
            self._evaluate(y)
        finally:
            memory[layout.applied.start :] = 0

    def _narrowed(self, bounds: Bounds) -> Array:
        """Return the lower bounds and then the upper ones, with NaN for those not given."""
        sides = np.full((2, len(self._u)), np.nan)
        try:
            for name, (lower, upper) in bounds.items():
                if not (entries := members(name, self.inputs)):
                    raise ControlError(
                        f"There is no input {name!r}. {suggestion(name, self.inputs)}"
                    )
                columns = list(map(self.inputs.index, entries))
                sides[0, columns], sides[1, columns] = (np.array(b, float) for b in (lower, upper))
        except ControlError:
            raise
        except (AttributeError, TypeError, ValueError):
            raise ControlError(
                f"bounds must be {{input: (lower, upper)}}, not {bounds!r}."
            ) from None
        if (sides[0] > sides[1]).any():
            raise ControlError(f"A lower bound lies above its upper one in {bounds!r}.")
        return sides.ravel()

    def _evaluate(self, y: ArrayLike) -> None:
        """Fill the output buffers from `y` and the memory, or raise."""
        self._y[:] = _numbers("y", y, self.signals.measurements)
        try:
            self._bound[1]()
        except RuntimeError:
            with original_errors():  # entered only now, as it would add half to a step's time
                raise
        if self._flags.item() == _ENDED:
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

    @cached_property
    def _observer(self) -> ca.Function:
        return observed(self.signals, self.law, self.layout)

    def _observed(self) -> list[Array]:
        return [part.full().ravel() for part in self._observer(self._y, self._memory)]


def _numbers(role: str, given: ArrayLike, labels: list[str]) -> Array:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.empty(0)
    if values.shape != (len(labels),) or values.dtype.kind not in "fiu":
        raise ControlError(
            f"{role} must be a 1-D array of {len(labels)} numbers, for {', '.join(labels)}; it is "
            f"{given!r}."
        )
    return values
