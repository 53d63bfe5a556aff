"""Find out whether a model's equations have several roots, and choose the one that is meant.

Roots lie on separate branches if a pole or a fold lies between them. A divisor changes its sign at
a pole, and the determinant of the algebraic equations at a fold. These signs tell branches apart,
and so does that of a state that its dynamics keep positive, such as a concentration.
"""

from collections.abc import Sequence
from enum import IntFlag
from itertools import pairwise

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.plant.newton import Newton, inverses
from dcv.plant.steppers import divisors
from dcv.symbolic.rowwise import Rowwise

_GUESSES = 24  # scattered starts, from which the roots at one point are sought
_LADDER = (1e-4, 1e3, 1e7, -1e3, -1e7)  # and multiples of the first guess, for roots decades away
_WORK = 2e7  # the most starts times unknowns cubed in a survey, which large models would pass
_SAME = 1e-6  # roots are one if closer than this share of how far they move
_ROUNDING = 1e-8  # or than this share of their size
_LARGEST_BLOCK = 5  # of coupled equations, beyond which a symbolic determinant is too long
_MARGINAL = 1e-6  # of the slowest time constant: a shorter one is rounding, and has no sign


class Flaw(IntFlag):
    """What speaks against a root. Each is graver than all those before it together."""

    STATE_OUT_OF_BOUNDS = 1
    UNSTABLE = 2
    OUT_OF_BOUNDS = 4  # an algebraic variable, whose bounds say which root is meant
    OTHER_BRANCH = 8
    MISSING = 16


class Branches:
    """Surveys the roots of F(w, p) = 0 at sampled `points` (n, n_p), the nominal one first.

    Args:
        bounds: are those that the case declares for w.
        algebraic: are the positions of the algebraic variables and of their equations.
        differential: are those of the equations that give the rate of their unknown.

    Attributes:
        several: whether any point has more than one root. If not, Newton's method is all it takes.
        sides: a function of (w, p) whose values are all positive on the branch of the first guess.
        unclear: roots (k, n_w) of one point between which neither bounds nor guess decide, if any.
    """

    def __init__(
        self,
        newton: Newton,
        points: Array,
        bounds: tuple[Array, Array],
        algebraic: range,
        differential: Sequence[int] = (),
    ) -> None:
        self._bounds, self._algebraic, self._differential = bounds, algebraic, list(differential)
        equations, guess, (w, p) = newton.equations, newton.guess, newton.equations.sx_in()
        self.newton, self.several, self.unclear = newton, False, np.empty((0, len(guess)))
        self.sides = ca.Function("sides", [w, p], [ca.SX(0, 1)])
        self._sides, self._guesses = Rowwise(self.sides), _scattered(newton, points[:1], bounds)
        if not len(guess) or ca.is_linear(equations(w, p), w):
            return
        floor = _SAME * np.where(guess, guess, 1)  # a state that is 0 but for rounding is positive
        positive = (w + floor)[_positive(newton, points, self._differential), :]
        signed = ca.vertcat(separating := _separating(equations, algebraic), positive)
        candidates = ca.Function("sides", [w, p], [signed])
        self.newton = Newton(equations, guess, newton.ranges, candidates)
        points = points[: max(int(_WORK / _GUESSES / len(guess) ** 3), 1)]
        roots = self.every(points)
        found = np.isfinite(roots[..., 0])
        self.newton, self.several = newton, bool((found.sum(axis=1) > 1).any())
        if not self.several:
            return

        # A divisor or determinant counts only if its sign differs between the roots of one point.
        # Others may change freely, as the divisor of a logarithmic mean does.
        values = Rowwise(candidates)(roots, points[:, None])
        values[~found] = np.nan
        differs = ((values > 0).any(axis=1) & (values < 0).any(axis=1)).any(axis=0)
        telling = np.flatnonzero(differs | (np.arange(signed.numel()) >= separating.numel()))
        signs, guessed = np.sign(values[..., telling]), Rowwise(candidates)(guess, points[0])
        strays = (signs != np.sign(guessed[telling])).sum(axis=2)
        outside = self._outside(roots)[..., algebraic].any(axis=2)
        first = np.lexsort((strays.ravel(), outside.ravel(), ~found.ravel()))[0]
        meant = signs.reshape(found.size, -1)[first] * np.nanmax(
            np.abs(values[..., telling]), axis=(0, 1)
        )
        scaled = candidates(w, p)[telling.tolist(), :] / ca.DM(np.where(meant, meant, 1))
        self.sides = ca.Function("sides", [w, p], [ca.densify(scaled)])
        self._sides = Rowwise(self.sides)
        self.newton = Newton(equations, guess, newton.ranges, self.sides)

        admissible = found & ~outside
        rivals = admissible & (strays == np.where(admissible, strays, np.inf).min(axis=1)[:, None])
        if (counts := rivals.sum(axis=1)).max() > 1:
            self.unclear = roots[counts.argmax(), rivals[counts.argmax()]]
        known = roots[self.flaws(roots, points[:, None]) < Flaw.OUT_OF_BOUNDS]
        self._guesses = np.vstack([self._guesses, known[:: len(known) // _GUESSES + 1]])

    def solve(self, w: Array, p: Array, least: Flaw = Flaw.UNSTABLE) -> Array:
        """Return the roots that the starts w (n, n_w) lead to, or NaN where there is none.

        One with the `least` flaw or a graver one gives way to the nearest of those with fewest.
        But a root that was followed across a bound has only broken a constraint, and stays.
        """
        roots = self.newton(w, p)
        if not self.several:
            return roots
        flaws = self.flaws(roots, p)
        if (rows := np.flatnonzero((flaws >= least) & np.isfinite(p.sum(axis=1)))).size:
            others = self.every(p[rows])
            theirs = self.flaws(others, p[rows, None])
            gaps, own = _distance(others, w[rows, None]), _distance(roots[rows], w[rows])
            best = np.arange(len(rows)), np.lexsort((gaps, theirs))[:, 0]
            followed = (own < gaps[best]) & (w[rows] != self.newton.guess).any(axis=1)
            better = (
                theirs[best] // least < (flaws[rows] & ~(followed * Flaw.OUT_OF_BOUNDS)) // least
            )
            roots[rows[better]] = others[best][better]
        return roots

    def every(self, p: Array) -> Array:
        """Return the distinct roots (n, k, n_w) that scattered starts lead to, padded with NaN."""
        n, (k, n_w) = len(p), self._guesses.shape
        given = np.repeat(p, k, axis=0)
        roots = self.newton(np.tile(self._guesses, (n, 1)), given)
        rounding = _ROUNDING * (np.abs(roots) + _SAME * np.abs(self.newton.guess))
        effect = self.newton.inverse_and_effect(roots, given)[1]
        sizes = rounding + _SAME * np.minimum(effect, np.abs(roots))
        roots, sizes = roots.reshape(n, k, n_w), sizes.reshape(n, k, n_w)
        for i in range(k - 1):
            same = (np.abs(roots[:, i + 1 :] - roots[:, [i]]) <= sizes[:, [i]]).all(axis=2)
            roots[:, i + 1 :][same] = np.nan
        return roots

    def flaws(self, w: Array, p: Array) -> Indices:
        """Return the sum of the flaws of each root (..., n_w)."""
        found, outside = np.isfinite(w).all(axis=-1), self._outside(w)
        flaws = np.where(outside.any(axis=-1), Flaw.STATE_OUT_OF_BOUNDS, 0)
        flaws += Flaw.OTHER_BRANCH * (self._sides(w, p) < 0).any(axis=-1)
        flaws += Flaw.OUT_OF_BOUNDS * outside[..., self._algebraic].any(axis=-1)
        if self._differential:
            given = np.broadcast_to(p, (*found.shape, p.shape[-1]))
            flaws[found] += Flaw.UNSTABLE * self._unstable(w[found], given[found])
        return np.where(found, flaws, Flaw.MISSING)

    def _outside(self, w: Array) -> Mask:
        return (w < self._bounds[0]) | (w > self._bounds[1])

    def _unstable(self, w: Array, p: Array) -> Mask:
        """Whether a mode grows while the other equations hold.

        The eigenvalues of this block of the inverse Jacobian are the reciprocals of the poles.
        """
        block = inverses(self.newton.slopes(w, p)[0])[:, self._differential][
            ..., self._differential
        ]
        times = np.linalg.eigvals(np.where(np.isfinite(block), block, 0))
        return times.real.max(axis=1) > _MARGINAL * np.abs(times).max(axis=1)


def _distance(one: Array, other: Array) -> Array:
    """Sum the differences between roots (..., n_w), each as a share of the two values."""
    sizes = np.abs(one) + np.abs(other)
    return (np.abs(one - other) / np.where(sizes > 0, sizes, 1)).sum(axis=-1)


def _separating(equations: ca.Function, algebraic: range) -> ca.SX:
    """Return the divisors, and the determinant of each block of coupled algebraic equations."""
    w, p = equations.sx_in()
    sides, part = [divisors(equations)(w, p)], list(algebraic)
    if part:
        slopes = ca.jacobian(equations(w, p)[part], w[part])
        _, rows, columns, edges, *_ = slopes.sparsity().btf()
        for start, end in pairwise(edges):
            if end - start <= _LARGEST_BLOCK:
                sides.append(ca.det(slopes[rows[start:end], columns[start:end]]))
    return ca.densify(ca.vertcat(*sides))


def _positive(newton: Newton, points: Array, states: list[int]) -> list[int]:
    """Return states that start at 0 or above, and whose rates are never negative at 0."""
    rng, guess, rates = np.random.default_rng(0), newton.guess, Rowwise(newton.equations)
    w = np.where(guess, guess, 1) * rng.lognormal(size=(_GUESSES, len(points), len(guess)))
    signs, kept = rng.choice([-1, 1], w.shape), [i for i in states if guess[i] >= 0]
    while True:
        free = np.isin(range(len(guess)), states) & ~np.isin(range(len(guess)), kept)
        others, own = np.where(free, signs * w, w), np.eye(len(guess), dtype=bool)
        inward = [i for i in kept if not (rates(others * ~own[i], points)[..., i] < 0).any()]
        if inward == kept:
            return kept
        kept = inward


def _scattered(newton: Newton, point: Array, bounds: tuple[Array, Array]) -> Array:
    """Return the first guess, and others ever further from it: in size and sign, and by shifts."""
    rng, guess, (low, high) = np.random.default_rng(0), newton.guess, bounds
    draws = rng.normal(size=(_GUESSES, len(guess))) * np.geomspace(0.1, 6, _GUESSES)[:, None]
    guesses = np.where(guess, guess, 1) * np.exp(draws)
    guesses[1::4] *= np.where(rng.uniform(size=guesses[1::4].shape) < 0.7, -1, 1)
    effect = newton.inverse_and_effect(guess[None], point)[1]
    guesses[3::4] = np.where(effect > 0, guess + effect * draws[3::4], -guesses[3::4])
    with np.errstate(invalid="ignore"):
        within = low + (high - low) * rng.uniform(size=guesses.shape)
    mirrored = np.abs(guesses - np.clip(guesses, low, high))
    mirrored = np.clip(guesses, low, high) + np.where(guesses < low, mirrored, -mirrored)
    guesses[::2] = np.where(np.isfinite(within), within, mirrored)[::2]
    return np.vstack([guess, guesses[1:], np.outer(_LADDER, np.where(guess, guess, 1))])
