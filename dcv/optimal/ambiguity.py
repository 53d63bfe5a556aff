"""Tell the user where a model's equations leave open which of their roots is meant."""

import logging
from collections.abc import Sequence

import numpy as np

from dcv.arrays import Array
from dcv.optimal.outcome import Optimum, StaticOptimum, of_kind
from dcv.optimal.static import plant_at, states_of
from dcv.plant.branches import Flaw
from dcv.plant.dynamic import algebraic_branches
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.static import StaticCase

log = logging.getLogger(__name__)

_SEARCHED = 32  # optima, at whose inputs other steady states are sought
_said: set[str] = set()


def warn_of_ambiguity(case: Case, optima: Sequence[Optimum]) -> None:
    """Log each of the `ambiguities`, once in a session."""
    for note in ambiguities(case, optima):
        if note not in _said:
            _said.add(note)
            log.warning(note)


def ambiguities(case: Case, optima: Sequence[Optimum]) -> list[str]:
    """Say if a root is unclear, there are several steady states, or an optimum is unstable."""
    if isinstance(case, DynamicCase) and case.algebraics:
        return _unclear(case, algebraic_branches(case).unclear)
    if not (isinstance(case, StaticCase) and case.unknowns):
        return []
    plant = plant_at(case, steady := of_kind(optima, StaticOptimum))
    if not plant.branches.several:
        return []
    if not case.states:
        return _unclear(case, plant.branches.unclear)
    optimal, notes = states_of(plant, steady), []
    if (plant.flaws(optimal) & Flaw.UNSTABLE).any():
        notes.append(
            f"Optima of {case.name!r} are unstable steady states where no stable one is optimal. "
            "Only feedback can keep the plant there. To rule them out, add a constraint, or hold "
            "the variable that runs away."
        )
    states, rows = plant.every(optimal.inputs[:_SEARCHED], optimal.disturbances[:_SEARCHED])
    found, stable = (
        np.bincount(rows[plant.flaws(states) < flaw], minlength=1).max()
        for flaw in (Flaw.OUT_OF_BOUNDS, Flaw.UNSTABLE)
    )
    if found > 1:
        notes.append(
            f"{case.name!r} has several steady states: up to {found} at the same optimal inputs, "
            f"{stable} of them stable. The plant is taken to be started up at the optimal one."
        )
    return notes


def _unclear(case: Case, roots: Array) -> list[str]:
    """Name the algebraic variable in which rival roots (k, n_w) differ most."""
    if not (len(roots) and case.algebraics):
        return []
    z = roots[:, : len(case.algebraics)]
    j = int(np.argmax(np.ptp(z, axis=0) / (np.abs(z).max(axis=0) + np.finfo(float).tiny)))
    values = ", ".join(f"{value:.4g}" for value in np.sort(z[:, j]))
    return [
        f"The equations of {case.name!r} have several roots, such as {case.algebraics[j].name} = "
        f"{values}, and it is unclear which is meant. Give it bounds that admit only one."
    ]
