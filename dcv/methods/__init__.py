"""Methods: each turns optimal data into a law. Every module here is searched for them."""

import importlib
import pkgutil
from functools import cache

from dcv.errors import ConfigError, suggestion
from dcv.methods.base import Method
from dcv.process.case import Case


@cache
def registry() -> dict[str, type[Method]]:
    """Return every method by its name."""
    found = {}
    for module in pkgutil.walk_packages(__path__, f"{__name__}."):
        for value in vars(importlib.import_module(module.name)).values():
            if isinstance(value, type) and issubclass(value, Method) and "name" in vars(value):
                found[value.name] = value
    return dict(sorted(found.items()))


def suiting(case: Case) -> list[str]:
    """Return the names of the methods that can be used on a case."""
    return [name for name, method in registry().items() if not method.objection(case)]


def method_for(name: str, case: Case) -> type[Method]:
    """Return the method of this name.

    Raises:
        ConfigError: if there is none, or if it makes no sense for the case.
    """
    if name not in registry():
        raise ConfigError(f"Unknown method {name!r}. {suggestion(name, registry())}")
    if objection := registry()[name].objection(case):
        raise ConfigError(
            f"Method {name!r} does not suit {case.name!r}: {objection}. "
            f"These do: {', '.join(suiting(case))}."
        )
    return registry()[name]
