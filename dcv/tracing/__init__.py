"""From a torch module to the CasADi function that a controller runs."""

from dcv.tracing.capture import check, trace
from dcv.tracing.untraced import Untraced

__all__ = ["Untraced", "check", "trace"]
