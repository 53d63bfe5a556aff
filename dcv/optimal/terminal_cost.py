"""The terminal cost that lets a finite horizon stand for operation without an end.

Its slope is the price of each state in the best steady or periodic operation: the linear end
penalty of Faulwasser and Zanon (2018). Its curvature is that of the stabilising Riccati solution
there, as in Amrit, Rawlings and Angeli (2011).
"""

import copy
import logging
from functools import lru_cache
from typing import TypeVar

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.optimal.orbit import Orbit, Orbits, nominal_orbit
from dcv.optimal.scaling import probed
from dcv.plant.linearisation import total_jacobian
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.schedule import looked_up

log = logging.getLogger(__name__)

AnyCase = TypeVar("AnyCase", bound=Case)

_NEGLIGIBLE = 1e-6  # of the cost's scale: a price below this for a state's whole range is none
_UNSEEN = 1e-2  # the share of the curvature that half a run may miss with no terminal cost
_FLOOR = 1e-9  # of the largest curvature of a sample's cost, added so that it sees every mode
_POINTS = 4  # in a sample, at which that curvature is taken
_MOST_STATES = 300  # for the Riccati equation, which is dense


def continued(case: AnyCase) -> AnyCase:
    """Return an endless case with the terminal cost of going on, unless it has one of its own."""
    if not (isinstance(case, DynamicCase) and case.endless):
        return case
    own = case.terminal_cost(*case.terminal_cost.sx_in())
    return _continued(case) if own.is_zero() else case  # type: ignore[return-value]


@lru_cache(8)
def _continued(case: DynamicCase) -> DynamicCase:
    scaling, point = probed(case), case.rates.sx_in()
    nominal = case.schedule(case.nominal, case.cycle or 1)[0]
    if not (orbit := nominal_orbit(case)):
        log.warning("%r has no steady operation within its limits, and so no terminal cost.", case)
        return case
    x, _, _, d, t = point
    if case.cycle:
        step = ca.fmod(ca.floor(t / case.sample_time + 0.5), case.cycle)
        prices = ca.vertcat(*(looked_up(column, step) for column in orbit.costates.T))
        gap = x - ca.vertcat(*(looked_up(column, step) for column in orbit.states.T))
        largest, curvature = np.abs(orbit.costates).max(axis=0), None
    else:
        shifts = case.disturbance_schedule.shifts()
        (rest, by_rest), (price, by_price) = _following(case, orbit, nominal, shifts)
        moves = ca.DM(np.linalg.pinv(shifts).T) @ (d - nominal[0]) if len(shifts) else ca.SX(0, 1)
        gap, prices = x - rest - by_rest @ moves, price + by_price @ moves
        largest = np.abs(price) + np.abs(by_price).sum(axis=1)
        curvature = _curvature(case, orbit, nominal[0])

    priced = largest * scaling.states.span > _NEGLIGIBLE * scaling.cost
    periods = np.array([state.period or 0.0 for state in case.states])
    across = ca.SX.zeros(gap.numel())  # a gap with a period is a chord of its circle
    for i in np.flatnonzero(periods).tolist():
        radius = periods[i] / (2 * np.pi)
        gap[i], across[i] = radius * ca.sin(gap[i] / radius), radius * (1 - ca.cos(gap[i] / radius))
    cost = ca.dot(prices * priced, gap)
    if curvature is not None:
        cost += (ca.bilin(curvature, gap, gap) + ca.sum1(curvature.diagonal() * across**2)) / 2
    if not cost.is_zero():
        case = copy.copy(case)
        case.terminal_cost = ca.Function("terminal_cost", point, [cost])
    return case


def _following(
    case: DynamicCase, orbit: Orbit, nominal: Array, shifts: Array
) -> list[tuple[Array, Array]]:
    """Return the states and then their prices at rest, each with its change (n_x, n) by a shift."""
    orbits = Orbits(case)
    sides = [
        [orbits.best(nominal + s * shift, orbit) or orbit for s in (1, -1)] for shift in shifts
    ]
    shape = len(shifts), len(case.states)
    states = [case.wrapped(up.states - down.states) / 2 for up, down in sides]
    prices = [(up.costates - down.costates) / 2 for up, down in sides]
    return [
        (orbit.states[0], np.reshape(states, shape).T),
        (orbit.costates[0], np.reshape(prices, shape).T),
    ]


def _curvature(case: DynamicCase, orbit: Orbit, d: Array) -> Array | None:
    """Return the Hessian of the cost still to come, or None if a run is long enough without it."""
    from scipy.linalg import solve_discrete_are  # slow to import

    n = len(case.states)
    if n > _MOST_STATES:
        return None
    F, H = sampled(case, orbit, d)
    if not (np.isfinite(F).all() and np.isfinite(H).all() and H.any()):
        return None
    values, directions = np.linalg.eigh(H)
    size = np.abs(values).max()
    H = directions * (np.maximum(values, 0) / size + _FLOOR) @ directions.T
    H = (H + H.T) / 2
    try:
        endless = solve_discrete_are(F[:, :n], F[:, n:], H[:n, :n], H[n:, n:], s=H[:n, n:])
    except (np.linalg.LinAlgError, ValueError):  # some mode neither dies out nor can be moved
        return None
    H, finite = H - _FLOOR * np.diag(np.arange(len(H)) < n), np.zeros((n, n))
    for _ in range(case.steps // 2):
        Q = H + F.T @ finite @ F
        finite = Q[:n, :n] - Q[:n, n:] @ np.linalg.solve(Q[n:, n:], Q[n:, :n])
    if np.linalg.norm(endless - finite, 2) < _UNSEEN * (np.linalg.norm(endless, 2) + _UNSEEN):
        return None
    span = probed(case).states.span
    return np.asarray(size * endless / np.outer(span, span))


def sampled(case: DynamicCase, orbit: Orbit, d: Array) -> tuple[Array, Array]:
    """Return the slopes of the next states, and the Hessian of a sample's Hamiltonian.

    Both are by the states and the inputs at its start, and all are in units of their scales.
    """
    from scipy.linalg import expm

    x, z, u, *_ = point = case.rates.sx_in()
    v, n, scaling = ca.vertcat(x, u), x.numel(), probed(case)

    def slopes(values: ca.SX) -> ca.SX:
        return total_jacobian(values, v, case.residuals(*point), z)

    hamiltonian = case.stage_cost(*point) + ca.dot(orbit.costates[0], case.rates(*point))
    results = slopes(case.rates(*point)), slopes(slopes(hamiltonian).T), slopes(case.shifted(x, u))
    at = orbit.states[0], orbit.algebraics[0], orbit.inputs[0], d, 0
    A, H, shift = (a.full() for a in ca.Function("linear", point, results)(*at))
    if case.discrete:
        flow = np.vstack([A, np.eye(len(H))[n:]])
    else:
        A = case.sample_time * np.pad(np.nan_to_num(A), ((0, len(H) - n), (0, 0)))
        within = [expm(A * (j + 0.5) / _POINTS) for j in range(_POINTS)]
        flow, H = expm(A), case.sample_time * np.mean([M.T @ H @ M for M in within], axis=0)
    span = np.append(scaling.states.span, scaling.inputs.span)
    return shift @ flow * span / span[:n, None], H * np.outer(span, span)
