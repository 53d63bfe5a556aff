"""The law of an implicit DCV: solve c(u, observation) = 0 for u, on the right branch.

Zhou et al., "Dynamic Controlled Variables Based Dynamic Self-Optimizing Control".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.estimation.signals import Signals
from dcv.estimation.status import Status
from dcv.laws.law import Expression, Law, symbols
from dcv.laws.newton import batch_root_finder, root_finder
from dcv.symbolic.compiler import compiled, compiled_if_large
from dcv.symbolic.opaque import Opaque, original_errors
from dcv.symbolic.rowwise import Rowwise

Rule = Literal["cost_to_go", "previous", "first"]

# A bound further from the training inputs than _FAR times their range says nothing of their
# scale, so the search takes its step lengths from a point at _NEAR times that range.
_NEAR, _FAR = 2, 10
# The longest step of the search, as a share of the working range. The rule "first" climbs from
# the low end in short steps, so as not to pass a root.
_LONG_STEP, _SHORT_STEP = 1 / 2, 1 / 48


@dataclass(frozen=True)
class Branches:
    """A summary of the training data, of bounded size. Rows are (observation, u) over `span`.

    The root finder starts from the nearest of the `anchors`, which were chosen so that this leads
    to the root with the best cost-to-go. A root is supported by the data if it lies within `reach`
    of the `cover`.
    """

    span: Array
    anchors: Array
    cover: Array
    reach: float


@dataclass(frozen=True)
class RootLaw(Law):
    """Finds a root each step. `rule` says where the search starts, and so which root it finds."""

    kind = "root"
    formula: Expression
    lower: Array
    upper: Array
    branches: Branches
    rule: Rule = "cost_to_go"

    def cv(self, signals: Signals) -> ca.Function:
        return self.formula.function

    def move(self, signals: Signals) -> ca.Function:
        observation, last = self._start.mx_in()
        (start,) = self._start.call([observation, last], True)
        found = root_finder(self.formula.function, *self._limits(self._stride))(observation, start)
        return ca.Function("move", [observation, last], found)

    def batch_move(self, cv: Opaque) -> Callable[[Array, Array], Array]:
        """Return `move` for rows, with another CV searched from the starts of this one."""
        search = batch_root_finder(cv.linearised, *self._limits(self._stride))
        start = Rowwise(self._start)
        return lambda observations, last: search(observations, start(observations, last))[0]

    def weighted_move(self, cv: ca.Function) -> Callable[[Array, Array, Array], Array]:
        """Return a compiled `move` of rows and weights, for a CV of `Graph.with_free_weights`."""
        n, finder = self.formula.sizes[1], root_finder(cv, *self._limits(self._stride))
        observation, first = self._start.mx_in()
        weights = ca.MX.sym("weights", cv.numel_in(1) - n)
        root = finder(ca.vertcat(observation, weights), first)[0]
        search = compiled(ca.Function("search", [observation, first, weights], [root]))
        roots, start = Rowwise(search), Rowwise(self._start, compiled=True)
        return lambda seen, last, weights: roots(seen, start(seen, last), weights)

    @property
    def working_range(self) -> tuple[Array, Array]:
        """The bounds, but for any that is far from the data, in whose place is a point near it."""
        inputs = self.branches.cover[:, -len(self.lower) :] * self._span
        low, high = inputs.min(axis=0), inputs.max(axis=0)
        width = np.maximum(high - low, self._span)
        return (
            np.where(self.lower < low - _FAR * width, low - _NEAR * width, self.lower),
            np.where(self.upper > high + _FAR * width, high + _NEAR * width, self.upper),
        )

    def alternatives(self, signals: Signals, observation: Array) -> Array:
        branches, n = self.branches, len(observation)
        seen = observation / branches.span[:n]
        near = np.linalg.norm(branches.cover[:, :n] - seen, axis=1) <= branches.reach
        roots = self.roots_from(observation, branches.cover[near, n:] * branches.span[n:])
        points = np.column_stack([np.tile(seen, (len(roots), 1)), roots / branches.span[n:]])
        gaps = np.linalg.norm(points[:, None] - branches.cover[near], axis=2)
        return roots[(gaps <= branches.reach).any(axis=1)]

    def roots_from(self, observations: Array, starts: Array) -> Array:
        """Return the root that each start leads to, or NaN where the search does not settle."""
        roots, flags = self._search(observations, starts)
        return np.where(flags == Status.NOT_CONVERGED, np.nan, roots)

    def tangents(self, observations: Array, roots: Array) -> Array:
        """Return du/d(observation) along each root, or zero where it is on a bound or c is flat."""
        n_u = len(self.lower)
        with original_errors():
            slopes_there = self._slopes(roots, observations).reshape(len(roots), n_u, -1)
        slopes_there[~np.isfinite(slopes_there).all(axis=(1, 2))] = 0
        by_input, by_observation = np.split(slopes_there, [n_u], axis=2)
        inside = np.minimum(roots - self.lower, self.upper - roots).min(axis=1) > 0
        rows = inside & (np.linalg.det(by_input) > 1e-6)
        tangents = np.zeros_like(by_observation)
        tangents[rows] = -np.linalg.solve(by_input[rows], by_observation[rows])
        return tangents

    @property
    def _span(self) -> Array:
        return self.branches.span[-len(self.lower) :]

    @property
    def _stride(self) -> float:
        return _SHORT_STEP if self.rule == "first" else _LONG_STEP

    @cached_property
    def _start(self) -> ca.Function:
        """Where the search starts, as a function of (observation, last input)."""
        observation = ca.MX.sym("observation", self.formula.sizes[1])
        start = last = ca.MX.sym("last", len(self.lower))
        if self.rule == "first":
            start = ca.MX(ca.DM(self.working_range[0]))
        elif self.rule == "cost_to_go":
            start = self._nearest_anchor(observation)
        return ca.Function("start", [observation, last], [start])

    @cached_property
    def _search(self) -> Callable[[Array, Array], list[Array]]:
        """The root finder, for rows of observations and starts."""
        limits = self._limits(_LONG_STEP)
        if isinstance(self.formula, Opaque):
            return batch_root_finder(self.formula.linearised, *limits)
        return Rowwise(compiled_if_large(root_finder(self.formula.function, *limits))).outputs

    @cached_property
    def _slopes(self) -> Rowwise:
        """The Jacobian of c by u and the observation, row after row."""
        cv, modes = self.formula.function, {"allow_reverse": not isinstance(self.formula, Opaque)}
        arguments = symbols(cv)
        jacobian = ca.jacobian(cv(*arguments), ca.vertcat(*arguments), modes)
        return Rowwise(ca.Function("slopes", arguments, [ca.densify(jacobian).T]))

    def _limits(self, share: float) -> tuple[Array, Array, Array, float]:
        """Return a root finder's arguments, for steps up to this share of the working range."""
        low, high = self.working_range
        return self.lower, self.upper, self._span, share * float(((high - low) / self._span).max())

    def _nearest_anchor(self, observation: ca.MX) -> ca.MX:
        """Return the start of the search: the nearest anchor's root, moved along its tangent.

        The anchors are held in tables, so the code hardly grows with them.
        """
        span, n = self.branches.span, self.formula.sizes[1]
        places, roots = np.split(self.branches.anchors * span, [n], axis=1)
        tangents = self.tangents(places, roots)
        table = np.hstack([places, roots, tangents.mT.reshape(len(places), -1)])

        centre = places.mean(axis=0)
        offsets = (places - centre) / span[:n]
        # Each squared distance, less the observation's own square, which they all share.
        gaps = (offsets**2).sum(axis=1) + ca.DM(-2 * offsets / span[:n]) @ (observation - centre)
        row = _first_least(len(places))(gaps) * table.shape[1] + np.arange(table.shape[1])

        seen, place = ca.SX.sym("observation", n), ca.SX.sym("place", n)
        root, tangent = ca.SX.sym("root", len(self.lower)), ca.SX.sym("K", *tangents.shape[1:])
        start = root + tangent @ (seen - place)
        start = ca.if_else(start < self.lower, self.lower, start)
        start = ca.if_else(start > self.upper, self.upper, start)
        moved = ca.Function("anchor", [seen, ca.veccat(place, root, tangent)], [start])
        return moved(observation, ca.MX(ca.DM(table.ravel()))[row])


def _first_least(count: int) -> ca.Function:
    """Return the place of the least of so many values, or 0 if none is finite."""
    values = ca.SX.sym("values", count)
    least, place = ca.SX(np.inf), ca.SX(0)
    for number, value in enumerate(ca.vertsplit(values)):
        lower = value < least
        least, place = ca.if_else(lower, value, least), place + lower * (number - place)
    return ca.Function("first_least", [values], [place])
