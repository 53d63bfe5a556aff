"""What can be said about the loss of many measurement subsets without visiting them.

A set S of measurements holds the information M(S) = G[S]' inv(Y[S, S]) G[S] about the inputs. M
grows with S, and both losses fall as M grows. Sets come in stacks, as masks of shape (n, n_y), and
each is factorised afresh, so rounding does not build up along a branch. What rounding there is gets
added to M: it may cost a few nodes, but does not prune a good one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dcv.arrays import Array, Indices, Mask

Criterion = Literal["worst", "average"]

_ROUNDING = 16 * float(np.finfo(np.float64).eps)
_NO_INFORMATION = 1e-100  # Stands in for a zero eigenvalue; its inverse square is still finite.


class RemovalPrices(NamedTuple):
    """The loss (n,) of some sets, and what it costs (n, n_y) to take a measurement out of one.

    Prices are shares of the room left under a ceiling on the loss: at 1 the ceiling is reached.
    """

    loss: Array
    alone: Array
    """The exact price of removing this measurement only."""
    additive: Array
    """Lower prices, whose sum over any group bounds the price of removing the whole group."""


@dataclass(frozen=True)
class Information:
    """A selection problem, scaled so that Y has a unit diagonal and the Hessian is the identity."""

    moment: Array
    gain: Array
    criterion: Criterion

    def loss(self, subsets: Indices) -> Array:
        """Return the loss of each row of `subsets` (n, size), whose gains must have full rank."""
        factor = np.linalg.cholesky(self.moment[subsets[:, :, None], subsets[:, None, :]])
        whitened = np.linalg.solve(factor, self.gain[subsets])
        return self._loss_of(np.linalg.svd(whitened, compute_uv=False) ** 2 + _NO_INFORMATION)

    def removal_prices(self, sets: Mask, ceiling: float) -> RemovalPrices:
        """Price the removal of measurements from each set.

        With P = inv(Y[S, S]) and z_i the rows of P G[S], removing i takes z_i z_i' / P_ii from M.
        For a diagonal D <= Y we have P <= inv(D), so removing a group takes at least the sum of
        D_i z_i z_i'. The reciprocal of either loss is concave in M, and a plane above it turns that
        sum of matrices into a sum of prices.
        """
        members, present = _members(sets)
        gain = self.gain[members] * present[..., None]
        identity = np.tile(np.eye(members.shape[1]), (len(sets), 1, 1))
        z, precision = self._solve(members, present, gain, identity)
        p = precision.diagonal(axis1=1, axis2=2) + _ROUNDING * np.vecdot(precision, precision)
        values, vectors = _spectrum(gain, z)
        loss = self._loss_of(values)
        squares = (z @ vectors) ** 2

        if self.criterion == "worst":
            gap = np.maximum(values - 0.5 / ceiling, _ROUNDING * values)
            alone = _weigh(squares, 1 / gap) / p
            slope = _weigh(squares, gap**-2) / (1 / gap).sum(axis=1, keepdims=True)
        else:
            room = np.maximum(1 - loss / ceiling, _ROUNDING)[:, None]
            pull = _weigh(squares, 0.5 * values**-2) / loss[:, None]
            rest = np.maximum(p - _weigh(squares, 1 / values), _ROUNDING * p)
            slope = pull / room
            alone = slope / (rest + pull)

        prices = np.zeros((2, *sets.shape))
        prices[:, np.arange(len(sets))[:, None], members] = alone, slope
        return RemovalPrices(loss, prices[0], prices[1] * self._own_variance)

    def worth_adding(self, sets: Mask, candidates: Mask, places: Indices, ceiling: float) -> Mask:
        """Return the candidates that could fill one of a set's open `places` under the ceiling.

        Each addition changes M by rank one, so by interlacing it mends one small eigenvalue at
        most. That says something once no more than n_u places are open.
        """
        members, present = _members(sets)
        gain = self.gain[members] * present[..., None]
        cross = self.moment[members] * present[..., None]
        z, regression = self._solve(members, present, gain, cross)
        values, vectors = _spectrum(gain, z)
        unexplained = np.maximum(1 - np.einsum("nsy,nsy->ny", cross, regression), _ROUNDING)
        news = (self.gain - cross.mT @ z) @ vectors / np.sqrt(unexplained)[..., None]

        gap = values - 0.5 / ceiling
        gap = np.where(gap == 0, _ROUNDING * values, gap)
        mends_one = _weigh(news**2, 1 / gap) < -1
        still_small = (gap < 0).sum(axis=1, keepdims=True) - mends_one
        worth = candidates & (still_small < places[:, None])

        if self.criterion == "average":  # The eigenvalues that cannot be mended must also add up.
            node, added = np.nonzero(worth)
            n_u = self.gain.shape[1]
            g = news[node, added, :, None]
            grown = np.linalg.eigvalsh(values[node, :, None] * np.eye(n_u) + g * g.mT)
            grown = np.maximum(grown, values[node]) + _ROUNDING * grown[:, -1:]
            grown[np.arange(n_u) < places[node, None] - 1] = np.inf
            worth[node, added] = self._loss_of(grown) < ceiling
        return worth

    def _loss_of(self, eigenvalues: Array) -> Array:
        terms = 0.5 / eigenvalues
        return terms.max(axis=1) if self.criterion == "worst" else terms.sum(axis=1)

    def _solve(self, members: Indices, present: Mask, gain: Array, other: Array) -> list[Array]:
        """Return inv(Y[S, S]) times `gain` and times `other`, padding Y[S, S] with an identity."""
        n_y, n_u = self.gain.shape
        rows = np.where(present, members, members + n_y)
        moments = self._padded_moment.take(rows[:, :, None] * 2 * n_y + rows[:, None, :])
        return np.split(np.linalg.solve(moments, np.concatenate([gain, other], axis=2)), [n_u], 2)

    @cached_property
    def _padded_moment(self) -> Array:
        return block_diag(self.moment, np.eye(len(self.moment)))

    @cached_property
    def _own_variance(self) -> Array:
        """A large diagonal D <= Y: the part of each variance that is shared with no other.

        The least diagonal above inv(Y) is the dual of the max-cut relaxation, which a power
        iteration on unit rows approaches. The last step makes it a bound, converged or not.
        """
        precision = np.linalg.inv(self.moment)
        scale = np.sqrt(precision.diagonal())
        correlation = precision / np.outer(scale, scale)
        rows = np.eye(len(scale))
        for _ in range(30):
            rows = correlation @ rows
            lengths = np.linalg.norm(rows, axis=1)
            rows /= lengths[:, None]
        excess = np.linalg.eigvalsh(correlation / np.sqrt(np.outer(lengths, lengths)))[-1]
        excess *= 1 + _ROUNDING * np.linalg.norm(self.moment) * np.linalg.norm(precision)
        return 1 / (excess * lengths * scale**2)


def _members(sets: Mask) -> tuple[Indices, Mask]:
    """Return each set's indices, padded to the longest with others, and which are not padding."""
    counts = sets.sum(axis=1)
    width = counts.max(initial=0)
    return np.argsort(~sets, axis=1, kind="stable")[:, :width], np.arange(width) < counts[:, None]


def _spectrum(gain: Array, z: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, rounded up, and the eigenvectors of M = G' z."""
    values, vectors = np.linalg.eigh(gain.mT @ z)
    error = _ROUNDING * (np.einsum("nsu,nsu->n", z, z) + values[:, -1]) + _NO_INFORMATION
    return np.maximum(values, 0) + error[:, None], vectors


def _weigh(squares: Array, weights: Array) -> Array:
    """Sum `squares` (n, m, n_u) over the eigenvectors with `weights` (n, n_u)."""
    return (squares @ weights[..., None])[..., 0]
