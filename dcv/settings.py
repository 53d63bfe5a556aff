"""Build settings dataclasses from users' options, with the same checks in Python as in Hydra."""

import os
import types
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from dcv.errors import ConfigError, suggestion

T = TypeVar("T")


def configured(kind: type[T], section: str, *layers: Mapping[str, Any] | None) -> T:
    """Make `kind` from layers of options, later ones winning.

    An option that is None is not set, nor one that is "auto" where that is none of its values.

    Raises:
        ConfigError: if an option is unknown, missing or of the wrong type.
    """
    known = {field.name: field for field in fields(kind)}  # type: ignore[arg-type]
    hints = get_type_hints(kind)
    options = {}
    for name, given in (item for layer in layers for item in (layer or {}).items()):
        if name not in known:
            raise ConfigError(f"Unknown setting {section}.{name}. {suggestion(name, known)}")
        value = given if hints[name] is Any else plain(given)
        automatic = isinstance(value, str) and value == "auto"
        if value is None or (automatic and (hints[name] is Any or not _fits(value, hints[name]))):
            continue
        if isinstance(value, str) and (new := known[name].metadata.get("renamed", {}).get(value)):
            raise ConfigError(f"{section}.{name}={value} is now called {new}.")
        if not _fits(value, hints[name]):
            raise ConfigError(f"{section}.{name} must be {_expected(hints[name])}, not {given!r}.")
        options[name] = value
    for name, field in known.items():
        if name not in options and field.default is MISSING and field.default_factory is MISSING:
            raise ConfigError(f"{section}.{name} must be given.")
    return kind(**options)


def require_positive(settings: object, section: str, *names: str, zero: bool = False) -> None:
    """Raise a ConfigError unless each named setting is above zero (or zero, if `zero`), or None."""
    for name in names:
        value = getattr(settings, name)
        if value is not None and not (0 < value < np.inf or (zero and value == 0)):
            least = "0 or more" if zero else "above 0"
            raise ConfigError(f"{section}.{name} must be {least}, not {value!r}.")


def checked_seed(given: int) -> int:
    if not isinstance(seed := plain(given), int) or seed < 0:
        raise ConfigError(f"seed must be a whole number, 0 or more, not {given!r}.")
    return seed


def recordable(value: Any) -> Any:
    """Return settings as plain values, with its name in place of any other object."""
    value = plain(value)
    if isinstance(value, dict):
        return {str(key): recordable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [recordable(item) for item in value]
    if value is None or type(value) in (bool, int, float, str):
        return value
    return getattr(value, "__name__", type(value).__name__)


def plain(value: Any) -> Any:
    """Return a value in terms of dicts, lists, text and Python numbers."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _fits(value: Any, hint: Any) -> bool:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, types.UnionType):
        return any(_fits(value, option) for option in arguments)
    if origin is Literal:
        return value in arguments
    if origin is list:
        return isinstance(value, list) and all(_fits(item, arguments[0]) for item in value)
    if origin is dict:
        return isinstance(value, dict) and all(_fits(v, arguments[1]) for v in value.values())
    if hint in (int, float) and isinstance(value, bool):
        return False
    if hint is Any or origin or not isinstance(hint, type):  # a user's own method may hint anything
        return True
    return isinstance(value, int | float if hint is float else list if hint is tuple else hint)


def _expected(hint: Any) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, types.UnionType):
        return " or ".join(_expected(option) for option in arguments if option is not type(None))
    if origin is Literal:
        return " or ".join(map(repr, arguments))
    if origin in (list, dict):
        return f"a {'list' if origin is list else 'mapping'}, each item {_expected(arguments[-1])}"
    words = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}
    return words.get(hint, "a value")
