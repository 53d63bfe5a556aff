"""The generalised cascade: section IV of Su et al., chosen from optimal data."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from dcv.arrays import Array, Mask
from dcv.errors import ConfigError, DesignError, suggestion
from dcv.optimal.active_limits import always_active
from dcv.optimal.outcome import StaticOptimum
from dcv.optimal.problem import Problem
from dcv.process.case import Case
from dcv.process.variables import limits, names

_TINY = 1e-9  # a relative gain, or a singular value of scaled gains, that counts as zero
_INDEPENDENT = 0.05  # the least Niederlinski index, det(T), of constraints in separate chains
# A pairing costs |relative gain - 1|, plus these penalties.
_CLASH = 1e3  # times the share of optima at which its input is needed for another limit too
_DEPENDENT = 1e2  # for a negative relative gain, or too small a Niederlinski index
_BARRED = 1e9  # for an input that has no effect, or that the user has ruled out


@dataclass(frozen=True)
class Cascade:
    """A chain of loops for each input: a CV outermost, then constraints, then the input itself.

    Each loop sets the set point of the next, which is saturated at that constraint's limits. A
    constraint that is active at every optimum has both limits at that bound, so it is always held.

    Attributes:
        chains: for each input, its constraints from the outside in, by position in the case.
        lower, upper: the limits (n_g,) of the set points, after back-off.
        gain: the typical dg/du (n_g, n_u).
        weights: turn c into the CV of each chain, which is in the units of its input.
        moves: how the inputs (rows) follow a chain's CV (columns) once inner loops have settled.
        relative_gains: of each constraint on its input, among those that are active with it.
        fixed: the inputs that stay on a bound, as they do at every optimum.
    """

    chains: list[list[int]]
    lower: Array
    upper: Array
    gain: Array
    weights: Array
    moves: Array
    relative_gains: dict[int, float]
    fixed: dict[int, float] = field(default_factory=dict)

    @property
    def acts(self) -> bool:
        """Whether it does more than hold the CVs at zero."""
        return bool(self.relative_gains or self.fixed)

    @property
    def guarded(self) -> list[int]:
        return sorted(self.relative_gains)


def design_cascade(
    problem: Problem,
    optima: Sequence[StaticOptimum],
    cv_gain: Array,
    span: Array,
    guarded: Sequence[int] | None,
    pairing: Mapping[str, str],
) -> Cascade:
    """Give each `guarded` constraint a loop, around a CV whose typical dc/du is `cv_gain`.

    `pairing` fixes the input of some constraints, by name. The rest follow the relative gains,
    with each input scaled by the width `span` of its working range. With None for `guarded`, the
    CVs are held alone.

    Raises:
        ConfigError: if `pairing` names what the case lacks.
        DesignError: if the inputs do not move the CVs, or a constraint in one direction.
    """
    case = problem.case
    if not np.isfinite(cv_gain).all() or not _independent(cv_gain * span):
        raise DesignError(
            f"dc/du is singular at the optima of {case.name!r}, so {', '.join(names(case.inputs))} "
            "cannot hold these CVs at zero."
        )
    active = np.array([optimum.active for optimum in optima]) != 0
    gains = np.array([optimum.constraint_gain for optimum in optima])
    gain = np.median(gains, axis=0)
    hessian = np.mean([optimum.hessian for optimum in optima], axis=0)
    chains, relative_gains = _paired(
        case, gain * span, active, guarded or (), _given(case, pairing)
    )
    for i, j in ((i, j) for i, chain in enumerate(chains) for j in chain):
        if (gains[active[:, j], j, i] * gain[j, i] <= 0).any():
            raise DesignError(
                f"The gain from {case.inputs[i].name!r} to {case.constraints[j].name!r} changes "
                "sign, so no PI loop can hold that constraint. State it as monotonic ones."
            )

    lower, upper = limits(case.constraints)
    bounds, n_g = [lower + problem.margins, upper - problem.margins], len(lower)
    held = {} if guarded is None else always_active(case, optima)
    for j in held.keys() & relative_gains.keys():
        bounds[0][j] = bounds[1][j] = bounds[int(held[j] == upper[j])][j]
    fixed = {i: held[n_g + i] for i, chain in enumerate(chains) if n_g + i in held and not chain}
    free = np.array([i not in fixed and held.keys().isdisjoint(c) for i, c in enumerate(chains)])

    # In the variables v = T u, each chain moves one: its first constraint, or else its input.
    # A chain that must go on while another is saturated holds its part of dL/dv at zero, which is
    # the condition of optimality there. Any other holds its part of v - v*, which is decoupled.
    # A chain that is always on its limit has v = v*, so no other needs the estimate of that.
    T = _transform(chains, gain)
    moves = np.asarray(np.linalg.inv(T), float)
    curvature = moves.T @ hessian @ moves
    mixing = np.eye(len(span))
    if np.linalg.eigvalsh(hessian * np.outer(span, span)).min() > 0:
        for i in np.flatnonzero(free).tolist():
            if any(chains[:i] + chains[i + 1 :]):
                mixing[i] = free * curvature[i] / curvature[i, i]

    instant = {row for i in (1, 2) for row in case.constrained.jac_sparsity(0, i).row()}
    return Cascade(
        # Inner loops prevail. The fastest is innermost, and one that is always held outermost.
        [sorted(chain, key=lambda j: (j not in held, j in instant)) for chain in chains],
        bounds[0],
        bounds[1],
        gain,
        mixing @ T @ np.linalg.inv(cv_gain),
        moves,
        relative_gains,
        fixed,
    )


def _given(case: Case, pairing: Mapping[str, str]) -> dict[int, int]:
    constraints, inputs = names(case.constraints), names(case.inputs)
    for pair in pairing.items():
        for name, known in zip(pair, (constraints, inputs), strict=True):
            if name not in known:
                raise ConfigError(
                    f"evaluation.pairing maps constraints to free inputs, and cannot use {name!r}. "
                    f"{suggestion(name, known)}"
                )
    return {constraints.index(g): inputs.index(u) for g, u in pairing.items()}


def _paired(
    case: Case, gain: Array, active: Mask, guarded: Sequence[int], given: Mapping[int, int]
) -> tuple[list[list[int]], dict[int, float]]:
    """Pair the largest sets that are active together first, and nest what remains."""
    n_g, n_u = gain.shape
    together = active.T.astype(float) @ active / len(active)
    counts = Counter(tuple(j for j in guarded if row[j]) for row in active)
    groups = sorted(counts, key=lambda group: (-len(group), -counts[group]))
    chains: list[list[int]] = [[] for _ in range(n_u)]
    relative_gains: dict[int, float] = {}
    for group in (*groups, *((j,) for j in guarded)):
        rows = gain[list(group)]
        if not group or not _independent(rows):
            continue  # these cannot be held at once, so each is paired on its own
        array = rows * np.linalg.solve(rows @ rows.T, rows)  # the relative gain array
        new = [(j, row) for j, row in zip(group, array, strict=True) if j not in relative_gains]
        costs = np.zeros((len(new), n_u))
        for cost, (j, row) in zip(costs, new, strict=True):
            cost += np.abs(row - 1) + _DEPENDENT * (row < 0)
            for i, chain in enumerate(chains):
                if abs(row[i]) < _TINY or given.get(j, i) != i:
                    cost[i] += _BARRED
                    continue
                cost[i] += _CLASH * together[j, [*chain, n_g + i]].sum()
                trial = _transform([*chains[:i], [*chain, j], *chains[i + 1 :]], gain)
                cost[i] += _DEPENDENT * (np.linalg.det(trial) < _INDEPENDENT)
        for k, i in zip(*linear_sum_assignment(costs), strict=True):
            if costs[k, i] < _BARRED:
                chains[i].append(new[k][0])
                relative_gains[new[k][0]] = float(new[k][1][i])
    for j in set(guarded) - set(relative_gains):
        which = repr(case.inputs[given[j]].name) if j in given else "any free input"
        raise DesignError(
            f"Constraint {case.constraints[j].name!r} does not respond to {which} at steady "
            "state, so no loop can hold it."
        )
    return chains, relative_gains


def _transform(chains: Sequence[Sequence[int]], gain: Array) -> Array:
    """Return T, its rows scaled to a unit diagonal so that v has the units of u."""
    T = np.eye(len(chains))
    for i, chain in enumerate(chains):
        if chain:
            T[i] = gain[chain[0]] / gain[chain[0], i]
    return T


def _independent(rows: Array) -> bool:
    sizes = np.abs(rows).max(axis=1, keepdims=True)
    return bool(sizes.all() and np.linalg.matrix_rank(rows / sizes, tol=_TINY) == len(rows))
