"""The law of an implicit DCV: solve c(u, observation) = 0 for u, on the right branch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.control.formula import Formula
from dcv.control.law import Law
from dcv.control.newton import root_finder
from dcv.control.signals import Signals, Status
from dcv.problem.rowwise import Rowwise

Rule = Literal["cost_to_go", "previous", "first"]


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
    formula: Formula
    lower: Array
    upper: Array
    branches: Branches
    rule: Rule = "cost_to_go"

    def cv(self, signals: Signals) -> ca.Function:
        return self.formula.function

    def move(self, signals: Signals) -> ca.Function:
        observation = ca.MX.sym("observation", signals.observation_size)
        last = ca.MX.sym("last", len(self.lower))
        if self.rule == "first":  # climb from the lower bounds in small steps
            found = self._finder(1 / 48)(observation, self.lower)
        else:
            start = last if self.rule == "previous" else self._nearest_anchor()(observation)
            found = self._finder(1 / 2)(observation, start)
        return ca.Function("move", [observation, last], found)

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
        roots, flags = self._rowwise.outputs(observations, starts)
        return np.where(flags == Status.NOT_CONVERGED, np.nan, roots)

    @cached_property
    def _rowwise(self) -> Rowwise:
        return Rowwise(self._finder(1 / 2))

    def _finder(self, share: float) -> ca.Function:
        """Return a root finder whose steps are at most this share of the input range."""
        span = self.branches.span[-len(self.lower) :]
        reach = share * float(((self.upper - self.lower) / span).max())
        return root_finder(self.formula.function, self.lower, self.upper, span, reach)

    def _nearest_anchor(self) -> ca.Function:
        span, n = self.branches.span, self.formula.sizes[1]
        observation = ca.SX.sym("observation", n)
        seen = observation / span[:n]
        least, start = ca.SX(np.inf), ca.SX(self.branches.anchors[0, n:] * span[n:])
        for anchor in self.branches.anchors:
            distance = ca.sumsqr(seen - anchor[:n])
            nearer = distance < least
            least = ca.if_else(nearer, distance, least)
            start = ca.if_else(nearer, anchor[n:] * span[n:], start)
        return ca.Function("anchor", [observation], [start])
