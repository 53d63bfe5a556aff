"""Laws whose CV is linear in its terms."""

import math
from dataclasses import replace
from itertools import combinations_with_replacement, count, islice

import casadi as ca

from dcv.arrays import Array
from dcv.estimation.signals import Signals
from dcv.laws.causal import CausalLaw
from dcv.laws.law import Combination, FeedbackLaw, Law
from dcv.symbolic.formula import Formula


def factors(n_measurements: int, n_terms: int) -> list[tuple[int, ...]]:
    """Return the measurements that each term of a polynomial multiplies, by rising degree."""
    every = (f for d in count() for f in combinations_with_replacement(range(n_measurements), d))
    return list(islice(every, n_terms))


def polynomial(H: Array, signals: Signals) -> Formula:
    """Return c = H @ terms as a function of (u, y)."""
    u, y = ca.SX.sym("u", len(H)), ca.SX.sym("y", len(signals.measurements))
    terms = [math.prod(y[i] for i in term) for term in factors(y.numel(), H.shape[1])]
    return Formula.of([u, y], ca.DM(H) @ ca.vertcat(*terms))


def with_H(law: Law, signals: Signals, H: Array) -> Law:
    """Return a linear law with another H of the same shape."""
    assert law.combination
    combination = Combination(H, law.combination.terms)
    if isinstance(law, FeedbackLaw):
        return replace(law, formula=polynomial(H, signals), combination=combination)
    return CausalLaw(combination)
