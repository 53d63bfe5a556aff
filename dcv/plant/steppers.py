"""Single steps of adaptive integrators, as CasADi functions that choose their own next length.

A model is a function flow(y, s, p): the rates of y by the time s, and after them the residuals of
any algebraic variables, which stand last in y. A stepper maps (y, s, length, steps left), p, the
absolute tolerances, the relative one and the time to stop at to the next first argument, and to
whether another step is due. A rejected step only shortens. The methods are those of Hairer and
Wanner, "Solving Ordinary Differential Equations".
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Indices

_UNROLLED = 300  # operations of a model, up to which a step holds a copy of it for every stage
SHORTEST = 1e-14  # a row that needs a shorter step has blown up
_LEAP = 100  # the error, over the allowed one, of a step across a pole
_REMOVABLE = 1e-8  # a pole that so short a step crosses is none, as in sin(x) / x

# Dormand and Prince's pair of orders 5 and 4: the weights of each stage, the last being the result.
DORMAND_PRINCE = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

# Hairer and Wanner's Rodas, of orders 4 and 3, whose last stage is the estimate of its error.
_GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_RODAS_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1),
)
_RODAS_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)

Step = Callable[[Any, Any, Any, Any], tuple[Any, Any]]


def mix(weights: tuple[float, ...], terms: list[Any]) -> Any:
    """Return the weighted sum of symbolic vectors."""
    return sum(weight * term for weight, term in zip(weights, terms, strict=True) if weight)


def explicit(flow: ca.Function) -> ca.Function:
    """Return the Dormand-Prince stepper of a model with no algebraic variables."""

    def step(y: Any, s: Any, p: Any, h: Any) -> tuple[Any, Any]:
        slopes = [flow(y, s, p)]
        for weights in DORMAND_PRINCE:
            after = y + h * mix(weights, slopes)
            slopes.append(flow(after, s + min(sum(weights), 1) * h, p))
        return after, h * mix(_ERROR, slopes)

    symbol = ca.SX if flow.n_instructions() < _UNROLLED else ca.MX
    return _controlled(step, flow, symbol, order=5)


def implicit(flow: ca.Function, n_algebraic: int, sides: ca.Function | None = None) -> ca.Function:
    """Return the Rosenbrock stepper of a stiff or algebraic model, which uses its sparsity.

    No step changes the sign of `sides`, a function like `flow` that tells algebraic roots apart.
    """

    def step(y: Any, s: Any, p: Any, h: Any) -> tuple[Any, Any]:
        def timed(point: ca.SX) -> ca.SX:  # with the time as a first state
            return ca.vertcat(1, flow(point[1:], point[0], p))

        start = ca.vertcat(s, y)
        mass = ca.sparsify(ca.diag(ca.DM([1] * (start.numel() - n_algebraic) + [0] * n_algebraic)))
        solve = factorised(mass / (_GAMMA * h) - ca.jacobian(timed(start), start), n_algebraic)
        stages: list[ca.SX] = []
        for a, c in zip(_RODAS_A, _RODAS_C, strict=True):
            point = start + mix(a, stages)
            stages.append(solve(timed(point) + (mass @ mix(c, stages) / h if c else 0)))
        return (point + stages[-1])[1:], stages[-1][1:]

    return _controlled(step, flow, ca.SX, order=4, sides=sides)


def _controlled(
    step: Step, flow: ca.Function, symbol: Any, order: int, sides: ca.Function | None = None
) -> ca.Function:
    n = flow.nnz_in(0)
    state, p = symbol.sym("state", n + 3), symbol.sym("p", flow.nnz_in(2))
    floor, tolerance, stop = symbol.sym("floor", n), symbol.sym("tolerance"), symbol.sym("stop")
    y, s, wanted = state[:n], state[n], state[n + 1]
    arrives = 1.05 * wanted >= stop - s
    h = ca.if_else(arrives, stop - s, wanted)
    after, error = step(y, s, p, h)
    allowed = floor + tolerance * ca.fmax(ca.fabs(y), ca.fabs(after))
    ratio = ca.sqrt(ca.sumsqr(error / allowed) / n)
    # Beyond a pole, as of S / (K + S), a model can look so smooth that the error shows nothing.
    divisor = divisors(flow)
    if divisor.nnz_out():
        leapt = ca.mmin(divisor(y, s, p) * divisor(after, s, p)) < 0
        ratio += _LEAP * leapt * (h > _REMOVABLE)
    if sides is not None and sides.nnz_out():
        ratio += _LEAP * (ca.mmin(sides(y, s, p) * sides(after, s + h, p)) < 0)
    accepted = ratio <= 1  # and so not NaN
    proposed = h * ca.fmin(ca.fmax(0.85 * ratio ** (-1 / order), 0.1), 5)
    moved = ca.vertcat(
        after,
        ca.if_else(arrives, stop, s + h),
        ca.if_else(arrives, ca.fmax(wanted, proposed), proposed),
    )
    result = ca.if_else(accepted, moved, ca.vertcat(y, s, ca.if_else(h > 0, proposed, wanted)))
    left = state[-1] - 1
    due = (result[n] < stop) * (result[n + 1] > SHORTEST) * (left > 0)
    outputs = [ca.densify(ca.vertcat(result, left)), ca.densify(due)]
    return ca.Function("step", [state, p, floor, tolerance, stop], outputs, {"cse": True})


def divisors(flow: ca.Function) -> ca.Function:
    """Return, as a function of the same arguments, each divisor that the first one enters."""
    point, found, seen = flow.sx_in(), [ca.SX(0, 1)], set()
    waiting = flow(*point).nonzeros()
    while waiting:
        if (node := waiting.pop()).element_hash() not in seen and not node.is_output():
            seen.add(node.element_hash())
            operands = [node.dep(i) for i in range(node.n_dep())]
            found += operands[-1:] if node.op() in (ca.OP_DIV, ca.OP_INV) else []
            waiting += operands
    every = ca.vertcat(*found)
    varying = np.flatnonzero(ca.which_depends(every, point[0], 1, True)).tolist()
    return ca.Function("divisors", point, [every[varying, :]], {"cse": True})


def banded_order(sparsity: ca.Sparsity, n_diagonal: int = 0) -> tuple[Indices, Indices]:
    """Match a row of a square matrix to each column, and order the columns for a narrow band.

    The first `n_diagonal` columns keep their own rows.
    """
    from scipy.sparse import csgraph, csr_array  # slow to import

    rows, columns = sparsity.get_triplet()
    pattern = csr_array((np.ones(len(rows)), (rows, columns)), shape=sparsity.shape)
    matched, rest = np.arange(sparsity.size1()), pattern[n_diagonal:, n_diagonal:]
    if not rest.diagonal().all():
        matched[n_diagonal:] = n_diagonal + csgraph.maximum_bipartite_matching(rest)
    return matched, csgraph.reverse_cuthill_mckee(pattern[matched])


def factorised(matrix: ca.SX, n_algebraic: int) -> Callable[[ca.SX], ca.SX]:
    """Return a solve by sparse elimination with fixed pivots. A poor pivot fails the error test."""
    n = matrix.size1()
    matched, order = (a.tolist() for a in banded_order(matrix.sparsity(), n - n_algebraic))
    rows: list[dict[int, ca.SX]] = [{} for _ in range(n)]  # by the unknown that each is solved for
    owner = np.argsort(matched)
    for i, j, entry in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        rows[owner[i]][j] = entry
    eliminations, inverses = [], {}
    for position, k in enumerate(order):
        inverses[k] = 1 / rows[k].pop(k)
        for i in (i for i in order[position + 1 :] if k in rows[i]):
            factor = rows[i].pop(k) * inverses[k]
            eliminations.append((i, k, factor))
            for j, entry in rows[k].items():
                rows[i][j] = rows[i].get(j, 0) - factor * entry

    def solve(right: ca.SX) -> ca.SX:
        b = [right[i] for i in matched]
        for i, k, factor in eliminations:
            b[i] = b[i] - factor * b[k]
        for k in reversed(order):
            b[k] = (b[k] - sum(entry * b[j] for j, entry in rows[k].items())) * inverses[k]
        return ca.vertcat(*b)

    return solve
