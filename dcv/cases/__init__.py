"""The published processes. Each function here returns a case."""

from dcv.cases.cstr import cstr
from dcv.cases.fed_batch import fed_batch
from dcv.cases.luus_cstr import luus_cstr
from dcv.cases.relations import hyperbola, jump
from dcv.cases.semi_batch import semi_batch

__all__ = ["cstr", "fed_batch", "hyperbola", "jump", "luus_cstr", "semi_batch"]
