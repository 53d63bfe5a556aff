"""The best measurement subsets of a size, by exact branch and bound on batches of nodes.

Pruning upwards and downwards follows the bidirectional branch and bound of Cao and Kariwala.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Self, get_args

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from dcv.arrays import Array, Indices, Mask
from dcv.design.checks import as_hessian, as_matrix, is_positive_definite, require_full_rank
from dcv.design.subset_bounds import Criterion, Information
from dcv.errors import DesignError, suggestion

_TIE = 1e-10  # Losses this close, relatively, are equal: searching among them would never end.
_RANK_DEFICIENT = 1e-12  # The least singular value of a full-rank gain with unit columns.
_BATCH_NODES = 128
_BATCH_ENTRIES = 2**20  # Of one stack of matrices, so that many measurements make smaller batches.


@dataclass(frozen=True)
class Subset:
    """Measurements, by ascending index, and the loss of their best linear combination."""

    indices: tuple[int, ...]
    loss: float


def best_subsets(
    moment: Array,
    gain: Array,
    hessian: Array,
    size: int,
    *,
    count: int = 1,
    criterion: Literal["worst", "average"] = "average",
) -> list[Subset]:
    """Return the `count` subsets of `size` measurements that lose least, best first.

    `moment` (n_y, n_y) is the second moment Y of the measurement error: F Wd^2 F' + Wn^2 for the
    local losses, or the covariance of the optimal measurements plus Wn^2 for the shortcut loss.
    `gain` is Gy (n_y, n_u) and `hessian` is Juu (n_u, n_u). With G = Gy Juu^(-1/2) and
    M = G[S]' inv(Y[S, S]) G[S], a subset S has the worst-case loss 0.5 / lambda_min(M) and the
    average loss 0.5 trace(inv(M)).

    Subsets whose gain is rank-deficient are left out, so fewer than `count` may come back. Among
    subsets of equal loss the choice is arbitrary but repeatable.

    Raises:
        DesignError: if `size` is not between n_u and n_y, the measurements cannot tell the inputs
            apart, the Hessian or the moment is not positive definite, or an argument is malformed.
    """
    gain = as_matrix("gain", gain)
    moment, hessian = (
        as_matrix("moment", moment, len(gain), len(gain)),
        as_hessian(hessian, gain.shape[1]),
    )
    _check_request(gain, size, count, criterion)
    require_full_rank(gain)
    if not is_positive_definite("moment", moment):
        raise DesignError(
            "The moment of the measurement error is singular or indefinite: some combination of "
            "measurements has zero noise, to working precision. Give every measurement some noise."
        )

    moment = (moment + moment.T) / 2
    scales = np.sqrt(moment.diagonal())
    gain = gain / scales[:, None]
    shortlist = _Shortlist(count, _unit_columns(gain))
    scaled_gain = solve_triangular(cholesky(hessian, lower=True), gain.T, lower=True).T
    information = Information(moment / np.outer(scales, scales), scaled_gain, criterion)

    for finished in _search(information, size, shortlist):
        subsets = np.nonzero(finished[shortlist.has_full_rank(finished)])[1].reshape(-1, size)
        shortlist.offer(subsets, information.loss(subsets))
    return shortlist.best


class _Shortlist:
    """The best subsets so far, and what another must meet to join them."""

    def __init__(self, count: int, unit_gain: Array) -> None:
        self.best: list[Subset] = []
        self._count = count
        self._unit_gain = unit_gain

    @property
    def ceiling(self) -> float:
        return self.best[-1].loss * (1 - _TIE) if len(self.best) == self._count else np.inf

    def has_full_rank(self, sets: Mask) -> Mask:
        gains = self._unit_gain * sets[..., None]
        return np.linalg.svd(gains, compute_uv=False)[:, -1] > _RANK_DEFICIENT

    def offer(self, subsets: Indices, losses: Array) -> None:
        better = losses < self.ceiling
        self.best += map(Subset, map(tuple, subsets[better].tolist()), losses[better].tolist())
        self.best.sort(key=lambda subset: (subset.loss, subset.indices))
        del self.best[self._count :]


@dataclass(frozen=True)
class _Nodes:
    """Families of subsets, one a row: all that is `fixed`, and `places` of those still `free`."""

    fixed: Mask
    free: Mask
    places: Indices

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: Mask | slice) -> Self:
        return type(self)(self.fixed[rows], self.free[rows], self.places[rows])

    def __add__(self, other: Self) -> Self:
        return type(self)(
            np.concatenate([self.fixed, other.fixed]),
            np.concatenate([self.free, other.free]),
            np.concatenate([self.places, other.places]),
        )

    @property
    def surplus(self) -> Indices:
        """How many of the free measurements have to go."""
        return self.free.sum(axis=1) - self.places


def _search(information: Information, size: int, shortlist: _Shortlist) -> Iterator[Mask]:
    """Yield, in stacks and once each, all subsets that the shortlist's ceiling does not rule out.

    Depth first, which bounds the memory. Batches start small, while the ceiling is still falling.
    """
    n_y = len(information.gain)
    everything = np.ones((1, n_y), dtype=bool)
    stack = _Nodes(~everything, everything, np.array([size]))
    batch, largest_batch = 0, np.clip(_BATCH_ENTRIES // n_y**2, 1, _BATCH_NODES)
    while stack:
        batch = min(batch + 4, largest_batch)
        stack, nodes = stack[:-batch], stack[-batch:]
        if np.isinf(shortlist.ceiling):
            nodes = nodes[shortlist.has_full_rank(nodes.fixed | nodes.free)]
        else:
            nodes = _drop_useless(information, nodes, shortlist.ceiling)

        settled = (nodes.places == 1) | (nodes.surplus <= 0)
        greedy, children = _branch(information, nodes[~settled], shortlist.ceiling)
        stack += children
        yield np.concatenate([_completions(nodes[settled]), greedy])


def _drop_useless(information: Information, nodes: _Nodes, ceiling: float) -> _Nodes:
    """Prune upwards: drop free measurements that cannot complete the fixed ones."""
    nearly_full = nodes.places <= information.gain.shape[1]
    if not nearly_full.any():
        return nodes
    few, free = nodes[nearly_full], nodes.free.copy()
    free[nearly_full] = information.worth_adding(few.fixed, few.free, few.places, ceiling)
    return _Nodes(nodes.fixed, free, nodes.places)


def _completions(nodes: _Nodes) -> Mask:
    """Return all subsets of nodes that have one place left, or no measurement to spare."""
    single = nodes.places == 1
    node, last = np.nonzero(nodes.free & single[:, None])
    subsets = nodes.fixed[node]
    subsets[np.arange(len(node)), last] = True
    return np.concatenate([subsets, (nodes.fixed | nodes.free)[~single & (nodes.surplus == 0)]])


def _branch(information: Information, nodes: _Nodes, ceiling: float) -> tuple[Mask, _Nodes]:
    """Prune downwards, then split each surviving node into its greedy subset and children.

    The greedy subset takes the free measurements that cost most to remove. Any other subset lacks
    one of those: child j keeps the first j and drops the next. The most promising child comes last.
    """
    if not nodes:
        return nodes.fixed, nodes
    loss, alone, additive = information.removal_prices(nodes.fixed | nodes.free, ceiling)

    # The surplus costs at least its lowest prices; any other measurement would replace the dearest.
    ascending = np.sort(np.where(nodes.free, additive, np.inf), axis=1)
    last = nodes.surplus[:, None] - 1
    least_total = np.take_along_axis(ascending.cumsum(axis=1), last, axis=1)
    dearest = np.take_along_axis(ascending, last, axis=1)
    needed = nodes.free & ((alone >= 1) | (least_total - dearest + additive >= 1))
    nodes = _Nodes(nodes.fixed | needed, nodes.free & ~needed, nodes.places - needed.sum(axis=1))
    alive = (loss < ceiling) & (least_total[:, 0] < 1) & (nodes.places >= 0)
    nodes, loss, alone = nodes[alive], loss[alive], alone[alive]

    rank = np.where(nodes.free, -alone, np.inf).argsort(axis=1).argsort(axis=1)
    chosen = rank < nodes.places[:, None]
    parent, dropped = np.nonzero(chosen)
    promise = (1 - alone[parent, dropped]) * (1 / loss[parent] - 1 / ceiling)
    order = promise.argsort()
    parent, j = parent[order], rank[parent, dropped][order]
    children = _Nodes(
        nodes.fixed[parent] | (rank[parent] < j[:, None]),
        nodes.free[parent] & (rank[parent] > j[:, None]),
        nodes.places[parent] - j,
    )
    return nodes.fixed | chosen, children


def _unit_columns(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(lengths > 0, lengths, 1.0)


def _check_request(gain: Array, size: int, count: int, criterion: str) -> None:
    n_y, n_u = gain.shape
    criteria = get_args(Criterion)
    if criterion not in criteria:
        raise DesignError(f"Unknown criterion {criterion!r}. {suggestion(criterion, criteria)}")
    for name, value in {"size": size, "count": count}.items():
        if not isinstance(value, int | np.integer) or value < 1:
            raise DesignError(f"The {name} of subsets must be a positive integer, not {value!r}.")
    if size < n_u:
        raise DesignError(f"Too few measurements: {n_u} inputs need at least {n_u}, not {size}.")
    if size > n_y:
        raise DesignError(f"Cannot choose {size} measurements: there are only {n_y}.")
