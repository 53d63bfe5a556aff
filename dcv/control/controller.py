"""The controller: one CasADi function, used alike by `step`, the closed loop and exported code."""

import os
import types
from dataclasses import asdict, is_dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, get_args, get_type_hints

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from dcv.arrays import Array
from dcv.checkpoint import read_checkpoint, write_checkpoint
from dcv.compiler import compiled
from dcv.control.causal import CausalLaw
from dcv.control.export import export
from dcv.control.law import FeedbackLaw, Law
from dcv.control.record import Record
from dcv.control.roots import RootLaw
from dcv.control.signals import Signals, Status
from dcv.errors import CheckpointError, ControlError

_LAWS: dict[str, type[Law]] = {law.kind: law for law in (CausalLaw, FeedbackLaw, RootLaw)}
_REFUSED = float(min(Status.BAD_MEASUREMENT, Status.ENDED))
_SAME_ROOT = 1e-4  # of the input range


class Controller:
    """Holds a controlled variable at zero. Get one from `dcv.fit` or `dcv.load`.

    It is not safe to share between threads; `copy.deepcopy` gives an independent one.
    """

    def __init__(
        self,
        signals: Signals,
        law: Law,
        record: Record | None = None,
        lightning: dict[str, Any] | None = None,
    ) -> None:
        self.signals, self.law = signals, law
        self.record, self._lightning = record or Record(), lightning or {}
        self._function = _transition(signals, law)
        self._y, self._u = np.zeros(len(signals.measurements)), np.zeros(len(signals.inputs))
        self._memory, self._next = np.zeros((2, signals.memory_size))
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

    def reset(self) -> None:
        """Forget the past, as at the start of a run."""
        self._memory[:] = 0
        self._status = 0.0

    def step(self, y: ArrayLike) -> Array:
        """Take the measurements of this sample and return the inputs, within their bounds.

        Raises:
            ControlError: if `y` is of the wrong size, NaN or infinite, or the batch has ended.
                The controller is then as it was.
        """
        self._evaluate(y)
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
        gap = _SAME_ROOT * (self.signals.upper - self.signals.lower)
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
        return self._cv(last if u is None else np.asarray(u, float), observation).full().ravel()

    def to_casadi(self) -> ca.Function:
        """Return the function (y, memory) -> (u, next_memory, status). Memory starts as zeros."""
        return self._function

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write C99 and its header (.c), the CasADi function (.casadi) or a linear H (.csv)."""
        export(Path(path), self._function, self.signals, self.law)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the checkpoint that `dcv.load` reads."""
        parts: dict[str, Any] = {"signals": self.signals, "law": self.law, "record": self.record}
        content = {name: asdict(part) for name, part in parts.items()}
        write_checkpoint(path, self._lightning, {"kind": self.law.kind, **content})

    def __repr__(self) -> str:
        return f"<{self.record.method} controller: {self.measurements} -> {self.inputs}>"

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"_status": self._status, "_memory": self._memory}
        return Controller, (self.signals, self.law, self.record, self._lightning), state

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
        self._bound[1]()
        if self._flags[0] >= _REFUSED:
            for name, value in zip(self.measurements, self._y, strict=True):
                if not np.isfinite(value):
                    raise ControlError(f"Measurement {name!r} is {value}; it must be finite.")
            raise ControlError(
                f"The batch ended after {self.signals.steps} steps. Call reset() to start another."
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
        parts = self.signals.observe(ca.DM(self._y), ca.DM(self._memory))
        return [part.full().ravel() for part in parts]


def load(path: str | os.PathLike[str]) -> Controller:
    """Open a checkpoint. It needs neither the case's source nor the run's folder.

    Raises:
        CheckpointError: if the file is missing, damaged or not one of ours.
    """
    lightning, content = read_checkpoint(path)
    try:
        controller = Controller(
            _rebuilt(Signals, content["signals"]),
            _rebuilt(_LAWS[content["kind"]], content["law"]),
            _rebuilt(Record, content["record"]),
            lightning,
        )
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise CheckpointError(f"{path} holds no whole controller: {error!r}.") from error
    _ = controller._bound  # compile now, so that the first step is as quick as the rest
    return controller


def _rebuilt(kind: Any, value: Any) -> Any:
    """Undo `asdict`, guided by our own type hints and never by the file."""
    if isinstance(kind, types.UnionType):
        return None if value is None else _rebuilt(get_args(kind)[0], value)
    if not (isinstance(kind, type) and is_dataclass(kind)):
        return value
    hints = get_type_hints(kind)
    return kind(**{name: _rebuilt(hints[name], item) for name, item in value.items()})


def _transition(signals: Signals, law: Law) -> ca.Function:
    """Wrap the law's move in the buffer and the checks that every controller has."""
    y, memory = ca.SX.sym("y", len(signals.measurements)), ca.SX.sym("m", signals.memory_size)
    observation, last = signals.observe(y, memory)
    before = ca.Function("before", [y, memory], [observation, last])

    wanted, flags = ca.SX.sym("u", len(signals.inputs)), ca.SX.sym("flags")
    lost = ca.logic_not(_finite(wanted))  # finite measurements can still overflow
    u = ca.if_else(lost, last, wanted)
    outside = ca.sum1((y < signals.seen_lower) + (y > signals.seen_upper)) > 0
    status = ca.if_else(lost, int(Status.NOT_CONVERGED), flags) + int(Status.OUT_OF_RANGE) * outside
    ended = memory[0] >= signals.steps if signals.steps else 0
    refusal = ca.if_else(_finite(y), int(Status.ENDED) * ended, int(Status.BAD_MEASUREMENT))
    results = [
        ca.if_else(refusal, last, u),
        ca.if_else(refusal, memory, signals.remember(memory, observation, u)),
        ca.if_else(refusal, refusal, status),
    ]
    after = ca.Function("after", [y, memory, wanted, flags], [ca.densify(r) for r in results])

    y, memory = ca.MX.sym("y", y.numel()), ca.MX.sym("memory", memory.numel())
    results = after(y, memory, *law.move(signals)(*before(y, memory)))
    return ca.Function(
        "controller", [y, memory], results, ["y", "memory"], ["u", "next_memory", "status"]
    )


def _finite(values: ca.SX) -> ca.SX:
    return ca.sum1(ca.fabs(values) <= np.finfo(float).max) == values.numel()
