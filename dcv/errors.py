"""Errors that name their cause. The command line shows these without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class DcvError(Exception):
    """Base of every error that `dcv` raises on purpose."""


class CaseError(DcvError, ValueError):
    """A case is declared wrongly, or its equations cannot be used."""


class ConfigError(DcvError, ValueError):
    """A setting is unknown or out of range, or a method does not suit a case."""


class SolveError(DcvError, RuntimeError):
    """Optimal operation, a steady state or a simulation could not be found."""


class DesignError(DcvError, ValueError):
    """A controlled variable cannot be designed from what was given."""


class DataError(DcvError, ValueError):
    """A table or a dataset cannot be read or written."""


class CheckpointError(DcvError, ValueError):
    """A file is not a whole checkpoint of this package, or does not fit the case."""


class ControlError(DcvError, ValueError):
    """A controller was given something that it cannot act on."""


class TraceError(DcvError, ValueError):
    """A network cannot be turned into a CasADi function."""


class RiskWarning(UserWarning):
    """A controller breaks a limit in more scenarios than its risk allows."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest match and the choices."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(str(name).lower(), by_lower_case, n=1)
    guess = f"Did you mean {by_lower_case[close[0]]!r}? " if close else ""
    return f"{guess}The choices are: {', '.join(choices) or 'none'}."
