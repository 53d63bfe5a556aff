"""The built-in processes. Each function here returns a case."""

from dcv.cases.boilers import boilers
from dcv.cases.column import column
from dcv.cases.cstr import cstr
from dcv.cases.detour import detour
from dcv.cases.evaporator import evaporator, evaporator_fixed_feed
from dcv.cases.exothermic_cstr import exothermic_cstr
from dcv.cases.fed_batch import fed_batch
from dcv.cases.four_tanks import four_tanks
from dcv.cases.luus_cstr import luus_cstr
from dcv.cases.masses import masses
from dcv.cases.pendulum import pendulum
from dcv.cases.polymer import polymer
from dcv.cases.relations import hyperbola, jump
from dcv.cases.semi_batch import semi_batch
from dcv.cases.toys import toy_constrained, toy_quadratic

__all__ = [
    "boilers",
    "column",
    "cstr",
    "detour",
    "evaporator",
    "evaporator_fixed_feed",
    "exothermic_cstr",
    "fed_batch",
    "four_tanks",
    "hyperbola",
    "jump",
    "luus_cstr",
    "masses",
    "pendulum",
    "polymer",
    "semi_batch",
    "toy_constrained",
    "toy_quadratic",
]
