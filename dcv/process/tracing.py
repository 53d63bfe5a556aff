"""Turn a user's plain functions of named variables into CasADi expressions."""

import math
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import casadi as ca

from dcv.errors import CaseError, suggestion

Equations = Callable[[Any], Mapping[str, Any]]
Expression = Callable[[Any], Any]

_USE_CASADI = "Use casadi.exp, casadi.sqrt and so on in place of `math`, and avoid float()."
_NO_BRANCH = (
    "it branches on a symbol, with `if`, `min`, `max`, `and` or `or`. "
    "Use casadi.if_else, casadi.fmin or casadi.fmax."
)
_TRACING = threading.RLock()


class Namespace:
    """The `v` of a user's function: `v.cA`, or `v["c A"]` for a name that Python cannot spell."""

    def __init__(self, symbols: Mapping[str, ca.SX]) -> None:
        self.__symbols = symbols

    def __getitem__(self, name: str) -> ca.SX:
        if name not in self.__symbols:
            raise CaseError(f"there is no variable {name!r}. {suggestion(name, self.__symbols)}")
        return self.__symbols[name]

    __getattr__ = __getitem__


class Tracer:
    """Calls the functions of one case on its symbols, and explains whatever goes wrong."""

    def __init__(self, case: str, symbols: dict[str, ca.SX], arguments: list[ca.SX]) -> None:
        self.case = case
        self.symbols = symbols
        self.arguments = arguments

    def function(self, expression: ca.SX) -> ca.Function:
        """Wrap an expression as a function of (x, z, u, d, t)."""
        return ca.Function("f", self.arguments, [expression], list("xzudt"), ["value"])

    def scalar(self, role: str, function: Expression | None) -> ca.SX:
        """Trace a function that returns one value; a missing function is zero."""
        if function is None:
            return ca.SX(0)
        return self._checked(role, "its value", self._call(role, function))

    def named(self, role: str, function: Equations | None) -> dict[str, ca.SX]:
        """Trace a function that returns a dict of values by name."""
        values = {} if function is None else self._call(role, function)
        if not isinstance(values, Mapping):
            raise CaseError(
                f"{role}() of {self.case!r} must return a dict by name, "
                f"not {type(values).__name__}."
            )
        return {name: self._checked(role, repr(name), value) for name, value in values.items()}

    def system(
        self, role: str, function: Equations | None, unknowns: Sequence[str], kind: str
    ) -> ca.SX:
        """Trace a function that returns one equation for each unknown, and stack them in order."""
        values = self.named(role, function)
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

    def lookup(self, role: str, wanted: Sequence[str]) -> ca.SX:
        """Stack the variables or outputs that measurements or constraints refer to."""
        for name in wanted:
            if name not in self.symbols:
                raise CaseError(
                    f"{role} {name!r} of {self.case!r} is neither a variable nor an output. "
                    f"{suggestion(name, self.symbols)}"
                )
        return stack([self.symbols[name] for name in wanted])

    def _call(self, role: str, function: Expression) -> Any:
        if not callable(function):
            raise CaseError(f"{role} of {self.case!r} must be a function of `v`, not {function!r}.")
        try:
            with _no_numbers_of_symbols():
                return function(Namespace(self.symbols))
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            place = frames[min(1, len(frames) - 1)]
            raise CaseError(
                f"{role}() of {self.case!r} fails at {Path(place.filename).name}, "
                f"line {place.lineno}: {_explained(error)}"
            ) from error

    def _checked(self, role: str, what: str, value: Any) -> ca.SX:
        try:
            expression = ca.SX(value)
        except (NotImplementedError, RuntimeError, TypeError):
            expression = ca.SX()
        if not expression.is_scalar():
            raise CaseError(f"{role}() of {self.case!r}: {what} must be one number, not {value!r}.")
        if _holds_nan(expression):
            raise CaseError(
                f"{role}() of {self.case!r}: {what} holds a NaN, which is what math.exp and the "
                f"like make of a symbol. {_USE_CASADI}"
            )
        return ca.densify(expression)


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
    if "SX" in message or "NaN" in message:
        return f"it needs a plain number where it has a symbol, as math.exp does. {_USE_CASADI}"
    return f"{type(error).__name__}: {message}"


def _holds_nan(expression: ca.SX) -> bool:
    function = ca.Function("f", ca.symvar(expression), [expression])
    return any(
        function.instruction_id(k) == ca.OP_CONST and math.isnan(function.instruction_constant(k))
        for k in range(function.n_instructions())
    )
