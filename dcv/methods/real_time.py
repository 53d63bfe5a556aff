"""Find the cheapest real-time iteration that gives the moves of the verified optima."""

from dataclasses import replace

import numpy as np

from dcv.arrays import Array
from dcv.data.solving import Solved
from dcv.laws.real_time_mpc import RealTimeMpc
from dcv.optimal.outcome import DynamicOptimum
from dcv.optimal.real_time import Scales
from dcv.optimal.scaling import probed
from dcv.process.dynamic import DynamicCase
from dcv.process.nominal_model import Model
from dcv.process.variables import limits
from dcv.scales import variation
from dcv.symbolic.rowwise import Rowwise

SAME_MOVE = 2e-3  # of an input's range in optimal operation
_TRIED = 12  # optima, on which the choices are made; the others check that it converges
_PARTS = (1, 2, 4, 8)
_MOST_OPERATIONS = 30_000  # of a stage, beyond which compiling takes minutes
_CONVERGED = 1e-3  # in spans
_CLOSE = 10  # times `SAME_MOVE`, by which its coarser limits and integration may change a move


def real_time_mpc(
    case: DynamicCase, model: Model, solved: Solved, horizons: list[int]
) -> tuple[RealTimeMpc | None, str]:
    """Return the law with the first of these horizons that will do, or else why there is none."""
    if objection := _objection(case, solved):
        return None, objection
    scaling, paths = probed(case), solved.paths
    scales = Scales(
        scaling.states.span, scaling.inputs.span, scaling.constrained.span, scaling.cost
    )
    runs = list(zip(solved.scenarios[solved.usable], paths, strict=True))
    allowed = SAME_MOVE * variation(np.concatenate([o.inputs for o in paths]), *limits(case.inputs))
    mean = np.mean([_plan(optimum, horizons[-1]) for optimum in paths], axis=0)
    law = RealTimeMpc(model, horizons[-1], 1, scales, np.zeros(len(case.constraints)), mean)
    few, miss = runs[:_TRIED], np.inf
    for parts in _PARTS[: 1 if case.discrete else None]:
        if (finer := replace(law, parts=parts)).iteration.operations > _MOST_OPERATIONS:
            break
        if not (found := _miss(finer, case, few, allowed)) < miss / 2 and miss < _CLOSE:
            break
        if (miss := found) < np.inf:
            law = finer
        if miss < 1:
            break
    if miss < _CLOSE:
        shorter = (replace(law, horizon=n, guess=mean[:, :n]) for n in horizons[:-1])
        law = next((s for s in shorter if _miss(s, case, few, allowed) < 1 + miss), law)
        if _miss(law, case, runs[_TRIED:], allowed) < np.inf:
            return law, ""
    return None, "a compiled step of Gauss-Newton and Runge-Kutta does not find its optimal moves"


def _objection(case: DynamicCase, solved: Solved) -> str:
    reasons = {
        "it has algebraic variables": case.algebraics,
        "its end is free": case.horizon == "free",
        "it has an equality": any(c.equality for c in case.constraints),
        "it has a limit at the end of a horizon that recedes": case.horizon == "infinite"
        and any(c.terminal for c in case.constraints),
        "its terminal cost reads an input": case.terminal_cost.jac_sparsity(0, 2).nnz(),
        "it has several optima": any(len(o.optima) > 1 for o in solved.outcomes)
        or any(s.period for s in case.states),
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def _plan(optimum: DynamicOptimum, horizon: int) -> Array:
    return np.hstack([optimum.inputs, optimum.states[1:]]).take(range(horizon), 0, mode="clip").T


def _miss(
    law: RealTimeMpc, case: DynamicCase, runs: list[tuple[Array, DynamicOptimum]], allowed: Array
) -> float:
    """Return how far its first moves are from the optimal ones, over what is allowed.

    That is infinite unless it converges.
    """
    solve = Rowwise(law.iteration.solved(_CONVERGED), compiled=len(runs) > _TRIED)
    largest = 0.0
    for scenario, optimum in runs:
        given = case.initial(scenario), case.schedule(scenario, law.horizon + 1)[0].ravel(), 0.0
        plan, _, done = solve.outputs(*given, law.guess.T.ravel(), 0.0)
        if not (done.all() and np.isfinite(plan).all()):
            return np.inf
        moves = plan.reshape(law.horizon, -1)[:2, : len(allowed)]
        largest = max(largest, (np.abs(moves - optimum.inputs[: len(moves)]) / allowed).max())
    return largest
