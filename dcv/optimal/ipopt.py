"""A program in the general sparse form that IPOPT takes: the slow, robust way to solve it."""

import casadi as ca
import numpy as np

from dcv.optimal.program import FINAL_BARRIER, Iterate, NotConverged, Program
from dcv.optimal.symbolic_stage import SymbolicStage

_KINK_BARRIER = 1e-7  # IPOPT rounds kinks as much as this barrier would, from start to end


class Ipopt:
    """Chains `count` copies of a stage, with a slack for each check.

    The derivatives are assembled from the stage's own, so building a program is quick.
    """

    def __init__(self, stage: SymbolicStage, count: int, warm: bool) -> None:
        n_checks, n_stages = stage.n_rows - stage.n_equal, count * stage.n_w
        n_more = stage.n_x + count * n_checks  # the last state, and the slacks
        w, p = ca.MX.sym("w", n_stages + n_more), ca.MX.sym("p", count * stage.n_p)
        factor, multipliers = ca.MX.sym("factor"), ca.MX.sym("multipliers", count * stage.n_rows)
        stages = (ca.reshape(w[:n_stages], -1, count), ca.reshape(p, -1, count))

        # Subtract the next stage's first state from each end state, and a slack from each check.
        k = np.arange(count)[:, None]
        rows = k * stage.n_rows + np.r_[: stage.n_x, stage.n_equal : stage.n_rows]
        slacks = n_stages + stage.n_x + k * n_checks + np.arange(n_checks)
        columns = np.hstack([(k + 1) * stage.n_w + np.arange(stage.n_x), slacks])
        places = rows.ravel().tolist(), columns.ravel().tolist()
        linking = ca.DM(ca.Sparsity.triplet(count * stage.n_rows, w.numel(), *places), -1.0)
        prices = ca.DM(np.append(np.zeros(stage.n_x), np.tile(stage.checks.penalty, count)))

        def derivative(output: int, weights: tuple[ca.MX, ca.MX]) -> ca.MX:
            whole = stage.slopes.function
            symbols = whole.sx_in()
            alone = ca.Function("alone", symbols[:-1], [whole(*symbols[:-1], 0)[output]])
            return alone.map(count)(*stages, *weights)

        def blocks(output: int, weights: tuple[ca.MX, ca.MX], end: ca.Sparsity) -> ca.MX:
            values = derivative(output, weights)
            block = stage.slopes.function.sparsity_out(output)
            return ca.sparsity_cast(values, ca.diagcat(*[block] * count, end))

        values, costs = stage.values.function.map(count)(*stages)
        f, g = ca.sum2(costs) + ca.dot(prices, w[n_stages:]), ca.vec(values) + linking @ w
        gradient = ca.vertcat(ca.vec(derivative(0, (1, 0))), prices)
        jacobian = blocks(1, (1, 0), ca.Sparsity(0, n_more)) + linking
        weights = factor, ca.reshape(multipliers, -1, count)
        hessian = blocks(2, weights, ca.Sparsity(n_more, n_more))
        settings = {"print_level": 0, "sb": "yes", "tol": 1e-8, "max_iter": 500}
        options = {
            "ipopt": settings | {"mu_init": 1e-4 if warm else 1e-1},
            "grad_f": ca.Function("grad_f", [w, p], [f, gradient]),
            "jac_g": ca.Function("jac_g", [w, p], [g, jacobian]),
            "hess_lag": ca.Function("hess_lag", [w, p, factor, multipliers], [ca.triu(hessian)]),
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        self._solver = ca.nlpsol("optimal", "ipopt", {"x": w, "p": p, "f": f, "g": g}, options)

    def solve(self, program: Program, guess: Iterate) -> Iterate:
        """Return a stationary point. The first state stays.

        Raises:
            NotConverged: with IPOPT's reason, if it finds none.
        """
        stage, w, slacks = program.stage, guess.w, np.zeros(program.offsets.size)
        size, bounded = w.size - stage.n_w + stage.n_x, slice(stage.states.stop, stage.inputs.stop)
        lower, upper = np.full(w.shape, -np.inf), np.full(w.shape, np.inf)
        lower[:-1, bounded], upper[:-1, bounded] = program.bounds
        lower[0, stage.states] = upper[0, stage.states] = w[0, stage.states]
        equal = np.zeros((len(w) - 1, stage.n_equal))
        result = self._solver(
            x0=np.append(w.ravel()[:size], slacks),
            p=program.parameters_at(_KINK_BARRIER).ravel(),
            lbx=np.append(lower.ravel()[:size], slacks),
            ubx=np.append(upper.ravel()[:size], slacks + np.inf),
            lbg=np.hstack([equal, program.offsets - np.inf]).ravel(),
            ubg=np.hstack([equal, -program.offsets]).ravel(),
        )
        if not (stats := self._solver.stats())["success"]:
            raise NotConverged(f"IPOPT stopped with {stats['return_status']}")
        solution = np.zeros(w.size)
        solution[:size] = result["x"].nonzeros()[:size]
        return Iterate(solution.reshape(w.shape), FINAL_BARRIER)
