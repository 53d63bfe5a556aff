"""Methods: each is a recipe that leads from a case's optimal data to a controller."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from dcv.errors import ConfigError, suggestion
from dcv.evaluation.risk import require_risk
from dcv.methods.base import Method
from dcv.methods.gradient import Gradient
from dcv.methods.linear.batch import Gdsoc, GdsocShortcut, Ldsoc
from dcv.methods.linear.direct import Direct
from dcv.methods.linear.fixed import Fixed
from dcv.methods.linear.local import ExactLocal, ExtendedNullspace, Nullspace
from dcv.methods.linear.regression import NcoRegression
from dcv.methods.linear.sampled import Gsoc, Lgsoc, LgsocRetrofit
from dcv.methods.mpc import Mpc
from dcv.methods.neural import Dcv, DcvLocal, Explicit
from dcv.methods.nominal import Nominal
from dcv.process.case import Case
from dcv.settings import configured

__all__ = [
    "Dcv",
    "DcvLocal",
    "Direct",
    "ExactLocal",
    "Explicit",
    "ExtendedNullspace",
    "Fixed",
    "Gdsoc",
    "GdsocShortcut",
    "Gradient",
    "Gsoc",
    "Ldsoc",
    "Lgsoc",
    "LgsocRetrofit",
    "Mpc",
    "NcoRegression",
    "Nominal",
    "Nullspace",
]

BUILT_IN: dict[str, type[Method]] = {
    method.name: method for method in (globals()[name] for name in __all__)
}


def suiting(case: Case) -> list[str]:
    """Return the names of the built-in methods that can be used on a case."""
    return [name for name, method in BUILT_IN.items() if not method.objection(case)]


def method_for(
    case: Case, method: str | type[Method] | Method, options: Mapping[str, Any]
) -> Method:
    """Return a method with its options, over the case's defaults for it.

    Raises:
        ConfigError: if there is no such method or option, or it makes no sense for the case.
    """
    if isinstance(method, str) and method not in BUILT_IN:
        raise ConfigError(f"Unknown method {method!r}. {suggestion(method, BUILT_IN)}")
    kind: Any = BUILT_IN[method] if isinstance(method, str) else method
    chosen = {}
    if isinstance(method, Method):
        kind, values = type(method), ((f, getattr(method, f.name)) for f in fields(method))
        chosen = {field.name: value for field, value in values if value is not field.default}
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise ConfigError(f"The method must be a name or a dcv.Method, not {method!r}.")
    for section in set(case.defaults) - set(known := ["data", "evaluation", *BUILT_IN, kind.name]):
        raise ConfigError(
            f"{case.name!r} has defaults for {section!r}. {suggestion(section, known)}"
        )
    if objection := kind.objection(case):
        raise ConfigError(
            f"Method {kind.name!r} does not suit {case.name!r}: {objection}. "
            f"These do: {', '.join(suiting(case))}."
        )
    method = configured(kind, "method", case.defaults.get(kind.name), chosen, options)
    require_risk(method.risk)
    return method.adapted(case)
