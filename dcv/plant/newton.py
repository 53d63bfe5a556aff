"""Newton's method on many rows at once, whatever units the unknowns and equations are in.

Steps are damped by the natural monotonicity test of Deuflhard, "Newton Methods for Nonlinear
Problems", which no scaling of the equations changes.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.symbolic.rowwise import Rowwise

_ITERATIONS = 60  # a root beside a pole is approached by a factor of about two in each
_FULL_STEPS = 8  # enough from a start near the root, such as the root of a moment before
_TOLERANCE = 1e-9  # of an unknown's size, on a step that is then still taken
_DAMPING = (2,) * 6 + (8,) * 6  # by which a refused step is shortened, one try after another
_ZERO = 1e-6  # of its first guess, the least size of an unknown, so that one can converge to 0


class Newton:
    """Solves F(w, p) = 0 for w.

    Args:
        equations: is F.
        guess: is the case's own first guess at w.
        ranges: says how far each entry of p varies. By default that is as far as it is large.
        sides: are expressions of (w, p) whose signs no step may change.
    """

    def __init__(
        self,
        equations: ca.Function,
        guess: Array,
        ranges: Array | None = None,
        sides: ca.Function | None = None,
    ) -> None:
        self.equations, self.guess, self.ranges = equations, guess, ranges
        w, p = equations.sx_in()
        F, signs = equations(w, p), ca.sign(sides(w, p)) if sides else ca.SX(0, 1)
        slopes = ca.densify(ca.jacobian(F, ca.vertcat(w, p))).T
        self._values = Rowwise(ca.Function("values", [w, p], [ca.densify(F), ca.densify(signs)]))
        self._slopes = Rowwise(ca.Function("slopes", [w, p], [slopes]))

    def __call__(self, w: Array, p: Array) -> Array:
        """Return the roots (n, n_w) that these starts lead to, and NaN where they lead to none."""
        found, live = np.full(w.shape, np.nan), np.arange(len(w))
        residuals, signs = self._values.outputs(w, p)
        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS if w.size else 0):
                inverse, effect = self.inverse_and_effect(w, p[live])
                size = np.abs(w) + effect + _ZERO * np.abs(self.guess)
                size = np.where(size > 0, size, 1.0)
                step = np.einsum("nwe,ne->nw", inverse, residuals)
                length = np.abs(step / size).max(axis=1)
                done = length < _TOLERANCE
                found[live[done]] = (w - step)[done]
                pending, accepted = np.flatnonzero(length >= _TOLERANCE), np.zeros(len(w), bool)
                for damping in _DAMPING:
                    if not pending.size:
                        break
                    rows = live[pending]
                    residuals[pending], now = self._values.outputs((w - step)[pending], p[rows])
                    left = np.einsum("nwe,ne->nw", inverse[pending], residuals[pending])
                    shorter = np.abs(left / size[pending]).max(axis=1) < length[pending]
                    accepted[pending] = shorter & ~(now * signs[rows] < 0).any(axis=1)
                    pending = pending[~accepted[pending]]
                    step[pending] /= damping
                w, residuals, live = (w - step)[accepted], residuals[accepted], live[accepted]
                if not live.size:
                    break
        return found

    def undamped(self, w: Array, p: Array) -> Array:
        """Return the roots that a few full steps reach, and NaN elsewhere.

        These steps use the sparsity of the equations, so on a large model they take far less time.
        """
        with np.errstate(all="ignore"):
            for _ in range(_FULL_STEPS):
                w = w - (step := self._step(w, p))
                moving = np.abs(step) > _TOLERANCE * (np.abs(w) + _ZERO * np.abs(self.guess))
                if not moving.any():
                    break
        return np.where((moving | ~np.isfinite(w)).any(axis=1, keepdims=True), np.nan, w)

    @cached_property
    def _step(self) -> Rowwise:
        w, p = self.equations.sx_in()
        step = ca.solve(ca.jacobian(F := self.equations(w, p), w), F)
        return Rowwise(ca.Function("step", [w, p], [ca.densify(step)]))

    def slopes(self, w: Array, p: Array) -> list[Array]:
        """Return dF/dw (n, n_w, n_w) and dF/dp (n, n_w, n_p)."""
        n_w = w.shape[1]
        return np.split(self._slopes(w, p).reshape(len(w), n_w, n_w + p.shape[1]), [n_w], axis=2)

    def inverse_and_effect(self, w: Array, p: Array) -> tuple[Array, Array]:
        """Return the inverse of dF/dw, and how far (n, n_w) the range of p can move the root."""
        by_unknown, by_given = self.slopes(w, p)
        inverse, ranges = inverses(by_unknown), np.abs(p) if self.ranges is None else self.ranges
        by_given = np.where(np.isfinite(by_given), np.abs(by_given), 0)
        return inverse, (np.abs(inverse) @ (by_given @ ranges[..., None]))[..., 0]


def inverses(matrices: Array) -> Array:
    """Invert matrices (n, m, m), whatever the scale of their rows. A singular one gives NaN."""
    with np.errstate(all="ignore"):
        rows = np.abs(matrices).max(axis=2, keepdims=True, initial=0)
        scaled = matrices / rows
        singular = ~np.isfinite(np.linalg.slogdet(scaled).logabsdet)
        scaled[singular] = np.eye(matrices.shape[1])
        inverse = np.linalg.inv(scaled) / rows.mT
    inverse[singular] = np.nan
    return inverse
