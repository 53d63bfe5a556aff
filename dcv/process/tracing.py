"""Turn a user's plain functions of named variables into CasADi expressions."""

import math
import re
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from dcv.errors import CaseError, suggestion
from dcv.process.functions import equations_of
from dcv.process.learnt import Calls, Learnable, LearntParts
from dcv.process.naming import members, spellings
from dcv.process.variables import entry_names

Equations: TypeAlias = Callable[[Any], Mapping[str, Any]] | ca.Function
Expression: TypeAlias = Callable[[Any], Any] | ca.Function

_USE_CASADI = "Use casadi.exp, casadi.sqrt and so on in place of `math`, and avoid float()."
_NO_BRANCH = (
    "it branches on a symbol, with `if`, `min`, `max`, `and` or `or`. "
    "Use casadi.if_else, casadi.fmin or casadi.fmax."
)
_COLUMNS = "A vector is a column: write v.x.T @ Q @ v.x, casadi.dot(a, v.x) or casadi.sum1(v.x)."
_TRACING = threading.RLock()


class Namespace:
    """The `v` of a user's function: `v.cA`, or `v["c A"]` for a name that Python cannot spell."""

    def __init__(self, symbols: Mapping[str, ca.SX], calls: Calls) -> None:
        self.__symbols, self.__calls = symbols, calls

    def __getitem__(self, name: str) -> Any:
        if name in self.__calls.parts:
            return partial(self.__calls.called, name)
        if not (entries := members(name, self.__symbols)):
            known = dict.fromkeys(known.partition("[")[0] for known in self.__symbols)
            raise CaseError(f"there is no variable {name!r}. {suggestion(name, known)}")
        return stack([self.__symbols[entry] for entry in entries])

    def __getattr__(self, name: str) -> Any:
        if not name.isascii() and len(alike := spellings(name, self.__symbols)) > 1:
            raise CaseError(f"Python cannot tell {alike} apart. Write v[{alike[0]!r}].")
        return self[name]


class Tracer:
    """Calls the functions of one case on its symbols, and explains whatever goes wrong.

    `groups` name the declared states, inputs and disturbances, which a `casadi.Function` may take.
    """

    def __init__(
        self,
        case: str,
        symbols: dict[str, ca.SX],
        arguments: list[ca.SX],
        groups: Sequence[Sequence[str]],
        learnable: Sequence[Learnable],
    ) -> None:
        self._calls = Calls({part.name: part for part in learnable})
        self._wrapped: list[tuple[ca.Function, ca.SX]] = []
        self.case = case
        self.symbols = symbols
        self.arguments = arguments
        self._groups = [stack([symbols[name] for name in group]) for group in groups]

    def function(self, expression: ca.SX) -> ca.Function:
        """Wrap an expression as a function of (x, z, u, d, t), with any weights as they are."""
        fixed = ca.substitute(expression, self._calls.symbols, ca.SX(self._calls.numbers))
        function = ca.Function("f", self.arguments, [fixed], list("xzudt"), ["value"])
        self._wrapped.append((function, expression))
        return function

    def learnt(self, attributes: Mapping[str, Any]) -> LearntParts:
        """Return the networks, with those of a case's attributes that `function` has made."""
        made = {name: e for name, a in attributes.items() for f, e in self._wrapped if f is a}
        return self._calls.gathered(self.arguments, made)

    def scalar(self, role: str, function: Expression | None) -> ca.SX:
        """Trace a function that returns one value; a missing function is zero."""
        if function is None:
            return ca.SX(0)
        return self._checked(role, "its value", self._call(role, function, None), 1)[0]

    def named(
        self, role: str, function: Equations | None, unknowns: Sequence[str] = ()
    ) -> dict[str, ca.SX]:
        """Trace a function that returns a dict by name, and return its scalars and entries."""
        values = {} if function is None else self._call(role, function, unknowns)
        if not isinstance(values, Mapping):
            raise CaseError(
                f"{role}() of {self.case!r} must return a dict by name, "
                f"not {type(values).__name__}."
            )
        scalars: dict[str, ca.SX] = {}
        for name, value in values.items():
            wanted = members(name, unknowns)
            entries = self._checked(role, repr(name), value, len(wanted))
            wanted = wanted or (entry_names(name, len(entries)) if len(entries) > 1 else [name])
            for twice in scalars.keys() & wanted:
                raise CaseError(f"{role}() of {self.case!r} gives {twice!r} twice.")
            scalars |= zip(wanted, entries, strict=True)
        return scalars

    def system(
        self, role: str, function: Equations | None, unknowns: Sequence[str], kind: str
    ) -> ca.SX:
        """Trace a function that returns one equation for each unknown, and stack them in order."""
        values = self.named(role, function, unknowns)
        extra = [name for name in values if name not in unknowns]
        for name in unknowns:
            if name not in values:
                hint = f" Did you mean {extra[0]!r} -> {name!r}?" if extra else ""
                raise CaseError(
                    f"{role}() of {self.case!r} gives no equation for {kind} {name!r} "
                    f"(it gives: {', '.join(map(str, values)) or 'nothing'}).{hint}"
                )
        if extra:
            raise CaseError(
                f"{role}() of {self.case!r} gives an equation for {extra[0]!r}, which is no "
                f"{kind}. {suggestion(extra[0], unknowns)}"
            )
        return stack([values[name] for name in unknowns])

    def found(self, role: str, name: str) -> list[str]:
        """Return the scalars, of variables or outputs, that a name refers to."""
        if not (entries := members(name, self.symbols)):
            raise CaseError(
                f"{role} {name!r} of {self.case!r} is neither a variable nor an output. "
                f"{suggestion(name, self.symbols)}"
            )
        return entries

    def lookup(self, role: str, wanted: Sequence[str]) -> ca.SX:
        """Stack the scalars that measurements or constraints refer to."""
        for name in wanted:
            if len(entries := self.found(role, name)) > 1:
                raise CaseError(f"{role} needs one entry of {name!r}, such as {entries[0]!r}.")
        return stack([self.symbols[self.found(role, name)[0]] for name in wanted])

    @contextmanager
    def explaining(self, role: str) -> Iterator[None]:
        """Say which `casadi.Function` an error is about."""
        try:
            yield
        except CaseError as error:
            raise CaseError(f"{role} of {self.case!r} is a casadi.Function, and {error}") from None

    def _call(self, role: str, function: Expression, unknowns: Sequence[str] | None) -> Any:
        if not callable(function):
            raise CaseError(f"{role} of {self.case!r} must be a function of `v`, not {function!r}.")
        if isinstance(function, ca.Function):
            with self.explaining(role):
                return equations_of(function, self.symbols, self._groups, unknowns)
        try:
            with _no_numbers_of_symbols():
                return function(Namespace(self.symbols, self._calls))
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            place = frames[min(1, len(frames) - 1)]
            raise CaseError(
                f"{role}() of {self.case!r} fails at {Path(place.filename).name}, "
                f"line {place.lineno}: {_explained(error)}"
            ) from error

    def _checked(self, role: str, what: str, value: Any, size: int) -> list[ca.SX]:
        """Return the entries of a scalar or a vector, which must be `size` unless that is 0."""
        listed = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype("O")
        try:
            expression = ca.SX(ca.vertcat(*value) if listed else value)
        except (NotImplementedError, RuntimeError, TypeError):
            expression = ca.SX()
        count = expression.numel()
        if not (count and expression.is_vector() and size in (0, count)):
            wanted = {0: "a number or a vector", 1: "one number"}.get(size, f"{size} numbers")
            found = f"{expression.size1()} by {expression.size2()}" if count else repr(value)
            raise CaseError(f"{role}() of {self.case!r}: {what} must be {wanted}, not {found}.")
        if _holds_nan(expression):
            raise CaseError(
                f"{role}() of {self.case!r}: {what} holds a NaN, which is what math.exp and the "
                f"like make of a symbol. {_USE_CASADI}"
            )
        return ca.vertsplit(ca.vec(ca.densify(expression)))


def stack(expressions: Sequence[ca.SX]) -> ca.SX:
    """Stack scalars in a column, which is a symbolic one even if it is empty."""
    return ca.vertcat(ca.SX(0, 1), *expressions)


@contextmanager
def _no_numbers_of_symbols() -> Iterator[None]:
    """Make float() of a symbol raise. CasADi gives NaN, which `max` or `if` would then hide."""

    def strict(value: ca.SX) -> float:
        if not value.is_constant():
            raise TypeError("an SX symbol is no number")
        return lenient(value)

    with _TRACING:
        lenient, ca.SX.__float__ = ca.SX.__float__, strict
        try:
            yield
        finally:
            ca.SX.__float__ = lenient


def _explained(error: Exception) -> str:
    message = str(error)
    if isinstance(error, CaseError):
        return message
    if "truth value" in message:
        return _NO_BRANCH
    if "not iterable" in message:
        return f"it loops over a vector. Use casadi.vertsplit(v.x), or v.x[i]. {_COLUMNS}"
    if mismatch := re.search("(Matrix product|Dimension mismatch|Slice ).*", message):
        return f"{mismatch[0].rstrip('.')}. {_COLUMNS}"
    if "SX" in message or "NaN" in message:
        return f"it needs a plain number where it has a symbol, as math.exp does. {_USE_CASADI}"
    return f"{type(error).__name__}: {message}"


def _holds_nan(expression: ca.SX) -> bool:
    function = ca.Function("f", ca.symvar(expression), [expression])
    return any(
        function.instruction_id(k) == ca.OP_CONST and math.isnan(function.instruction_constant(k))
        for k in range(function.n_instructions())
    )
