"""Decide offline which root is best where, and condense that into a few anchors.

With several roots, the data that lies around each says what it will cost. Asking all the data at
every step would grow with the dataset, so only as many examples are kept as it takes for a search
from the nearest one to end on the best root. That is the condensed nearest neighbour rule of Hart
(1968). The examples that cover the data are picked by farthest-point sampling (Gonzalez, 1985).
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from dcv.arrays import Array, Indices, Mask
from dcv.data.examples import Examples
from dcv.laws.law import Expression
from dcv.laws.roots import Branches, RootLaw, Rule
from dcv.scales import column_scales

_FEWEST_ANCHORS, _MOST_ANCHORS = 16, 192  # every step measures its distance to each anchor
_COVER = 512  # examples that a checkpoint keeps, to tell whether the data supports a root
_NEIGHBOURS = 12  # examples that a root's cost-to-go is fitted to
# A root may win on cost up to the first distance from the data, and ties go to roots within the
# second. Both are in units of the spacing of the examples there.
_SUPPORTED, _WELL_SUPPORTED = 2.0, 0.2
_SAME = 0.02  # roots this close, in standard deviations, are one
_NEAR = 0.05  # where roots compete, the standard deviations that a search may have to travel


def root_law(
    formula: Expression, lower: Array, upper: Array, examples: Examples, rule: Rule
) -> RootLaw:
    """Return the law that holds this CV at zero on the branches that the examples favour."""
    span = column_scales(examples.points)
    points = examples.points / span
    cover, radius = _farthest(points, _COVER)
    branches = Branches(span, points[:1], points[cover], 2 * radius + 0.05)
    law = RootLaw(formula, lower, upper, branches, rule)
    roots, wanted = _candidate_roots(law, examples, points)
    return replace(
        law, branches=replace(branches, anchors=_condensed_anchors(law, examples, roots, wanted))
    )


def _candidate_roots(law: RootLaw, examples: Examples, points: Array) -> tuple[Array, Mask]:
    """Find the roots (n, starts, n_u) at every observation, and mark those worth taking."""
    n_u, span = examples.inputs.shape[1], law.branches.span
    low, high = examples.inputs.min(axis=0), examples.inputs.max(axis=0)
    spread_out = low + (high - low) * qmc.Halton(n_u, rng=0).random(4 * n_u)
    starts = np.concatenate(
        [examples.inputs[:, None], np.broadcast_to(spread_out, (len(examples), 4 * n_u, n_u))], 1
    )
    roots = law.roots_from(examples.observations[:, None], starts)
    wanted = np.isfinite(roots.sum(axis=2))
    apart = (np.abs(roots - roots[:, :1]) > _SAME * span[-n_u:]).any(axis=2) | ~wanted[:, :1]
    rows, columns = np.nonzero(wanted & (apart & wanted).any(axis=1, keepdims=True))
    if not rows.size:
        return roots, wanted

    queries = np.hstack([examples.observations[rows], roots[rows, columns]]) / span
    remote, cost, error = np.full((3, *wanted.shape), np.inf)
    remote[rows, columns], cost[rows, columns], error[rows, columns], continued = _local_fits(
        points, examples.cost_to_go, queries, points.shape[1] - n_u
    )
    # A false root between two branches has neighbours too, but their branch leads to another root.
    misses = np.linalg.norm(roots[rows] / span[-n_u:] - continued[:, None], axis=2)
    stray = misses[np.arange(len(rows)), columns] > np.nanmin(misses, axis=1) + _SAME
    remote[rows, columns] += _SUPPORTED * (stray & (remote[rows, columns] > _WELL_SUPPORTED))
    for row in np.unique(rows):
        supported = remote[row] <= max(_SUPPORTED, remote[row].min())
        best = (cost[row, supported] + error[row, supported]).min()
        fit = supported.copy()
        fit[supported] = cost[row, supported] - error[row, supported] <= best
        wanted[row] = fit & (remote[row] <= max(_WELL_SUPPORTED, 1.001 * remote[row, fit].min()))
    return roots, wanted


def _local_fits(points: Array, costs: Array, queries: Array, n: int) -> tuple[Array, ...]:
    """Return each query's remoteness, its cost-to-go, the error of that, and the data's input.

    Remoteness is the distance to the nearest example, over the spacing of the examples there. Cost
    and input come from planes through the neighbours, over the `n` entries of the observation.
    """
    tree, count = KDTree(points), min(_NEIGHBOURS, len(points))
    gaps, near = tree.query(queries, list(range(1, count + 1)))
    spacing = tree.query(points[near[:, 0]], [count])[0][:, 0]
    offsets = points[near, :n] - queries[:, None, :n]
    values = np.column_stack([costs, points[:, n:]])[near]
    centre, mean = offsets.mean(axis=1, keepdims=True), values.mean(axis=1, keepdims=True)
    offsets, rises = offsets - centre, values - mean
    moment = offsets.mT @ offsets
    ridge = (0.01 * np.trace(moment, axis1=1, axis2=2) + 1e-12)[:, None, None] * np.eye(n)
    slope = np.linalg.solve(moment + ridge, offsets.mT @ rises)
    error = 2 * (offsets @ slope - rises)[..., 0].std(axis=1) + 1e-9 * np.abs(mean[:, 0, 0])
    there = (mean - centre @ slope)[:, 0]
    return gaps[:, 0] / (spacing + 1e-12), there[:, 0], error, there[:, 1:]


def _condensed_anchors(law: RootLaw, examples: Examples, roots: Array, wanted: Mask) -> Array:
    """Add anchors until the search from the nearest one ends on a wanted root everywhere."""
    n_u, span = examples.inputs.shape[1], law.branches.span
    rows = np.flatnonzero(wanted.any(axis=1))
    if not rows.size:
        return law.branches.anchors
    observations, roots, wanted = examples.observations[rows], roots[rows], wanted[rows]
    targets = roots[np.arange(len(rows)), wanted.argmax(axis=1)]
    seen = observations / span[:-n_u]
    contested = (np.abs(roots - targets[:, None]) > _SAME * span[-n_u:]).any(axis=(1, 2))
    nearest, faults = np.full(len(rows), np.inf), np.zeros(len(rows))
    anchors: list[int] = []
    waiting = list(_farthest(seen, _FEWEST_ANCHORS)[0])
    while len(anchors) < _MOST_ANCHORS and (waiting or faults.any()):
        anchor = waiting.pop() if waiting else np.lexsort((nearest, faults))[-1]
        anchors.append(anchor)
        distance = ((seen - seen[anchor]) ** 2).sum(axis=1)
        taken = distance < nearest
        nearest[taken] = distance[taken]
        (tangent,) = law.tangents(observations[[anchor]], targets[[anchor]])
        moved = (observations[taken] - observations[anchor]) @ tangent.T
        starts = np.clip(targets[anchor] + moved, law.lower, law.upper)
        found = law.roots_from(observations[taken], starts)
        matches = (np.abs(found[:, None] - roots[taken]) <= _SAME * span[-n_u:]).all(axis=2)
        wrong = ~(matches & wanted[taken]).any(axis=1)
        # A long way to the right root may lead to a rival one just beside the data.
        risky = contested[taken] & (np.abs(found - starts) > _NEAR * span[-n_u:]).any(1)
        faults[taken] = (2 * wrong + risky) * (distance[taken] > 0)
    return np.hstack([observations, targets])[anchors] / span


def _farthest(points: Array, count: int) -> tuple[Indices, float]:
    """Pick points that are far apart. Return them, and how far any point is from the nearest."""
    chosen = [int(((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin())]
    gaps = np.full(len(points), np.inf)
    while True:
        gaps = np.minimum(gaps, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        if len(chosen) == count or not gaps.any():
            return np.array(chosen), float(np.sqrt(gaps.max()))
        chosen.append(int(gaps.argmax()))
