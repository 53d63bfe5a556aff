"""Settings that a case brings along, because they suit it."""

from collections.abc import Mapping
from typing import Any, TypeVar

from dcv.errors import ConfigError
from dcv.process.case import Case
from dcv.settings import configured

T = TypeVar("T")


def section_for(
    case: Case, kind: type[T], section: str, options: Mapping[str, Any] | T | None
) -> T:
    """Return a section's settings: the options, over the case's defaults, over the usual ones."""
    if not isinstance(case, Case):
        raise ConfigError(f"Expected a case, such as dcv.cases.cstr(), not {case!r}.")
    if isinstance(options, kind):
        return options
    return configured(kind, section, case.defaults.get(section), options)  # type: ignore[arg-type]
