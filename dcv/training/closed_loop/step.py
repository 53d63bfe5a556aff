"""A damped Gauss-Newton step of the weights, on a quadratic model of each move's cost-to-go."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcv.arrays import Array
from dcv.data.examples import Examples
from dcv.training.closed_loop.settings import ClosedLoopSettings
from dcv.training.closed_loop.trial import Moves
from dcv.training.dcv import DCV
from dcv.training.jacobian import with_weights
from dcv.training.levenberg_marquardt import normal_equations
from dcv.training.tracer import Physical

_RESIDUALS = 10_000  # residuals that are sampled to estimate the Gauss-Newton matrix
# The next three are in standard deviations of the input.
_EDGE = 0.02  # how far beyond its bound an input still counts as partly free
# That distance for an input whose cost would fall if it left the bound. With much less, the steps
# of other moves can drag its root further out than its own draw it back.
_PULL = 2.0
_OFFSET = 0.15  # how far from its root a move is fitted, to keep the slope dc/du
_ASIDE = 0.3  # the share of the moves that are fitted beside their root
_FLOOR = 0.02  # the least curvature of a move over the median, so that c stays put where it is free
_HELD = 3e-3  # the weight of the examples together, over that of the moves
_FLAT = 0.8  # the share of tau below which the slope dc/du counts as lost


class Step:
    """Fits the network to the Newton step of every move, weighted by the curvature there.

    That is a step of policy iteration. The fit is by L-BFGS, which the Gauss-Newton matrix of the
    weights preconditions if the network suits Levenberg-Marquardt.

    The roots alone do not fix dc/du, as u is a function of the observation there. With
    `hold_slope`, some moves are fitted a little beside their root, which draws dc/du to tau.

    Nor do they fix c where the runs never go, but an upset may. So it is weakly `held` at examples.
    """

    def __init__(
        self,
        module: DCV,
        moves: Moves,
        rng: np.random.Generator,
        hold_slope: bool,
        settings: ClosedLoopSettings,
        held: Examples | None = None,
    ) -> None:
        self._iterations = settings.iterations
        finite = np.isfinite(np.hstack([a.reshape(len(a), -1) for a in moves]).sum(axis=1))
        moves, basis = Moves(*(a[finite] for a in moves)), module.scaling.basis.numpy()
        self._cv = Physical(module)
        self._start = [w.detach().clone() for w in module.parameters() if w.requires_grad]

        slopes, metric = _standardised(moves, basis, settings.reach)
        inputs, observations = moves.u, moves.observation
        if held:
            each = _HELD * metric.sum(axis=0) / len(held)
            metric = np.concatenate([metric, np.tile(each, (len(held), 1, 1))])
            slopes = [np.vstack([slope, 0 * held.inputs]) for slope in slopes]
            inputs = np.vstack([inputs, held.inputs])
            observations = np.vstack([observations, held.observations])
        lower = np.linalg.cholesky(metric)
        self._wanted, self._leaving = (
            torch.tensor(-np.linalg.solve(lower, slope[:, :, None])[:, :, 0]) for slope in slopes
        )
        u, observation, factors = map(torch.tensor, (inputs, observations, lower.mT))
        with torch.no_grad():
            self._roots = u, observation, factors, (c := module.cv(u, observation))
        self._rows, self._restoring = self._roots, torch.zeros_like(self._wanted)
        if hold_slope:
            aside = rng.uniform(size=(len(u), 1)) < _ASIDE
            offsets = torch.tensor(aside * _OFFSET * rng.normal(size=u.shape) @ basis.T)
            with torch.no_grad():
                beside = module.cv(u := u + offsets, observation)
            self._rows = u, observation, factors, beside
            self._restoring = (factors * (c + module.tau * offsets - beside)[:, None]).sum(dim=2)

        self._normal, self._size = None, sum(weight.numel() for weight in self._start)
        if module.uses_lm:  # rows are picked by their curvature, and weighted to make up for it
            sizes = np.einsum("nij,ji->n", metric, basis @ basis.T)
            chances = np.minimum((1 + sizes / sizes.mean()) * _RESIDUALS / 2 / inputs.size, 1)
            factors = factors / torch.tensor(chances).sqrt()[:, None, None]
            picked = rng.uniform(size=len(chances)) < chances
            rows = [part[picked] for part in (u, observation, factors, self._rows[-1] - 1)]
            with torch.no_grad():
                self._normal = normal_equations(self._residuals, self._start, rows)[0]
            self._usual = float(self._normal.diagonal().mean())
        else:
            signs = torch.tensor(rng.choice([-1.0, 1.0], inputs.shape))
            self._usual = float(self._pulled(signs).square().mean())

    def weights(self, damping: float, length: float) -> list[Tensor]:
        """Return the weights for a share `length` of the Newton steps.

        `damping` holds each weight back, in units of the mean curvature by one.
        """
        damping, factor = damping * self._usual, None
        wanted = length * self._wanted + min(length, 1) * self._restoring
        if self._normal is not None:
            identity = torch.eye(self._size).to(self._normal)
            factor = torch.linalg.cholesky_ex(self._normal + damping * identity).L

        def solved(values: Tensor, transposed: bool) -> Tensor:
            if factor is None:
                return values / (self._size * self._usual) ** 0.5
            matrix = factor.T if transposed else factor
            return torch.linalg.solve_triangular(matrix, values[:, None], upper=transposed)[:, 0]

        # In these units the first step of L-BFGS, along the slope, is that of Gauss-Newton.
        unit = float(solved(self._pulled(wanted), False).norm(p=1))
        if not unit > 0:
            return self._start
        scaled = torch.zeros(self._size, dtype=torch.float64, requires_grad=True)
        optimizer = torch.optim.LBFGS(
            [scaled],
            max_iter=self._iterations * (1 + (factor is None)),
            line_search_fn="strong_wolfe",
        )

        def misfit() -> Tensor:
            optimizer.zero_grad()
            change = solved(unit * scaled, True)
            made = self._residuals(self._moved(change), self._rows)
            value = (made * (made - 2 * wanted)).sum() + damping * change.square().sum()
            (value := value / (2 * unit**2)).backward()
            return value

        optimizer.step(misfit)
        return self._moved(solved(unit * scaled.detach(), True))

    def promised(self, weights: Sequence[Tensor]) -> tuple[float, float]:
        """Return by how much the runs' total cost would fall, were it linear in the moves.

        The second figure is the part of that from inputs that are to leave a bound.
        """
        with torch.no_grad():
            changes = self._residuals(weights, self._roots)
        return float((changes * self._wanted).sum()), float((changes * self._leaving).sum())

    def _moved(self, change: Tensor) -> list[Tensor]:
        parts = change.split([weight.numel() for weight in self._start])
        return [w + part.view_as(w) for w, part in zip(self._start, parts, strict=True)]

    def _residuals(self, weights: Sequence[Tensor], rows: Any) -> Tensor:
        """Return the change of c, weighted by a factor of its curvature."""
        u, observation, factors, before = rows
        c = with_weights(self._cv, weights)(u, observation)
        return (factors * (c - before)[:, None]).sum(dim=2)

    def _pulled(self, values: Tensor) -> Tensor:
        """Return the transposed Jacobian of the residuals, times these values."""
        with torch.enable_grad():
            change = torch.zeros(self._size, dtype=torch.float64, requires_grad=True)
            residuals = self._residuals(self._moved(change), self._rows)
            return torch.autograd.grad(residuals, change, values)[0]


def is_flat(module: DCV, moves: Moves) -> bool:
    """Whether c has lost much of its slope in an input at most of the roots."""
    gains = -module.tau * moves.by_cv.diagonal(axis1=1, axis2=2)
    flat = (gains > 1 / _FLAT) | (gains == 0)
    return module.finds_roots and bool((flat.mean(axis=0) > 0.5).any())


def _standardised(moves: Moves, basis: Array, reach: float) -> tuple[list[Array], Array]:
    """Return the slope of each row's cost by c with its part from inputs that are to leave a bound,
    and a curvature by c that is positive definite.

    A saturated input keeps part of its slope if leaving the bound would pay, so that steps lead it
    there. If not, a barrier keeps them from taking it off.
    """
    inverse, identity = np.linalg.inv(basis), np.eye(len(basis))
    sizes, leaving = np.linalg.norm(basis, axis=1), moves.slope * moves.saturation > 0
    depth = np.abs(moves.saturation) / sizes / np.where(leaving, _PULL, _EDGE)
    share = 1 / (1 + depth)
    slope = moves.slope * np.where(leaving, share**2, np.exp(-depth))
    barrier = ((depth > 0) & ~leaving) * np.abs(moves.slope) * share / (_EDGE * sizes)
    curvature = share[:, :, None] * (moves.curvature + moves.curvature.mT) / 2 * share[:, None]
    values, directions = np.linalg.eigh(basis.T @ curvature @ basis)
    values = np.abs(values) + np.abs(np.einsum("ni,nij->nj", slope @ basis, directions)) / reach
    floor = _FLOOR * np.median(values.mean(axis=1)) + 1e-12 * values.max() + 1e-300
    along = directions.mT @ inverse
    metric = along.mT @ (values[:, :, None] * along) + barrier[:, :, None] * identity
    metric = moves.by_cv.mT @ metric @ moves.by_cv + floor * inverse.T @ inverse
    return [np.einsum("ni,nij->nj", s, moves.by_cv) for s in (slope, slope * leaving)], metric
