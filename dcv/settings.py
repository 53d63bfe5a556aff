"""Settings are dataclasses. This builds them from users' options, alike in Python and in Hydra.

A setting is declared once: as a field, followed by a docstring. `python -m docs.settings` writes
the YAML files, `dcv.options` and the manual's tables from those.
"""

import os
import types
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import (
    Annotated,
    Any,
    Literal,
    TypeAlias,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np

from dcv.errors import ConfigError, suggestion

T = TypeVar("T")

Auto: TypeAlias = Annotated[None, "auto"]
"""The None of a setting that is chosen for the case. Users leave it out, or write "auto"."""

# Far above what a study needs, and below what would run until memory ends.
_LARGEST = {
    **dict.fromkeys(["scenarios", "validation", "trials", "perturbed", "states", "visits"], 10**6),
    **dict.fromkeys(["width", "window", "horizon", "forecast_steps", "negatives", "draws"], 4096),
    **dict.fromkeys(["depth", "attempts", "workers"], 256),
}


def configured(kind: type[T], section: str, *layers: Mapping[str, Any] | None) -> T:
    """Make `kind` from layers of options, later ones winning.

    An option that is "auto" counts as left out, unless that is one of its values. None stands for
    an empty list or mapping.

    Raises:
        ConfigError: if an option is unknown, missing or of the wrong type.
    """
    known = {field.name: field for field in fields(kind)}  # type: ignore[arg-type]
    hints = get_type_hints(kind, include_extras=True)
    options = {}
    for name, raw in (item for layer in layers for item in (layer or {}).items()):
        if name not in known:
            raise ConfigError(f"Unknown setting {section}.{name}. {suggestion(name, known)}")
        hint = hints[name]
        value = raw if Any in (hint, *get_args(hint)) else plain(raw)
        if isinstance(value, str) and value == "auto" and not _takes_auto(hint):
            continue
        if value is None and (empty := known[name].default_factory) is not MISSING:
            value = empty()
        if not _fits(value, hint):
            raise ConfigError(f"{section}.{name} must be {_expected(hint)}, not {raw!r}.")
        options[name] = value
    for name, field in known.items():
        if name not in options and field.default is MISSING and field.default_factory is MISSING:
            raise ConfigError(f"{section}.{name} must be given.")
    return kind(**options)


def spelt_out(settings: Any) -> dict[str, Any]:
    """Return every setting of a dataclass, as options from which `configured` makes it again."""
    hints = get_type_hints(type(settings), include_extras=True)
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    return {k: "auto" if v is None and Auto in get_args(hints[k]) else v for k, v in values.items()}


def given(**arguments: Any) -> dict[str, Any]:
    """Return the arguments of a function that are not None, as options."""
    return {name: value for name, value in arguments.items() if value is not None}


def require_positive(settings: object, section: str, *names: str, zero: bool = False) -> None:
    """Raise a ConfigError unless each named setting is above zero (or zero, if `zero`), or None.

    A size must also be one that fits into memory.
    """
    for name in names:
        value = getattr(settings, name)
        if value is not None and not (0 < value < np.inf or (zero and value == 0)):
            least = "0 or more" if zero else "above 0"
            raise ConfigError(f"{section}.{name} must be {least}, not {value!r}.")
        if value is not None and value > (most := _LARGEST.get(name, np.inf)):
            raise ConfigError(f"{section}.{name} may be at most {most:,}, not {value:,}.")


def checked_seed(raw: int) -> int:
    if not isinstance(seed := plain(raw), int) or seed < 0:
        raise ConfigError(f"seed must be a whole number, 0 or more, not {raw!r}.")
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


def _takes_auto(hint: Any) -> bool:
    return any(get_origin(h) is Literal and "auto" in get_args(h) for h in (hint, *get_args(hint)))


def _fits(value: Any, hint: Any) -> bool:
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is Auto:
        return False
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
    if origin is Literal or hint is Auto:
        return " or ".join(repr(word) for word in arguments if word is not type(None))
    if origin in (list, dict):
        return f"a {'list' if origin is list else 'mapping'}, each item {_expected(arguments[-1])}"
    words = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}
    return words.get(hint, "a value")
