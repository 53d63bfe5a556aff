"""Multiple shooting over a number of stages, as a nonlinear program for Fatrop or IPOPT."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.optimal.stage import Stage

_TOLERANCE = 1e-8


class Transcription:
    """Chains `count` copies of a stage.

    The program's derivatives are assembled from the stage's own, so one compiled stage serves
    every horizon and both solvers, and building a program takes milliseconds.
    """

    def __init__(self, stage: Stage, count: int, solver: str, warm: bool) -> None:
        self._stage = stage
        self._patience = 2 + 1e-4 * count * stage.n_w**2 if solver == "fatrop" else 0
        n = count * stage.n_w + stage.n_x
        w, p = ca.MX.sym("w", n), ca.MX.sym("p", count * stage.n_p)
        factor, multipliers = ca.MX.sym("factor"), ca.MX.sym("multipliers", count * stage.n_rows)
        stages = (ca.reshape(w[: -stage.n_x], -1, count), ca.reshape(p, -1, count))
        no_end = ca.DM.zeros(stage.n_x)

        # Each stage's first rows are completed by the state that the next one starts from.
        k, i = np.divmod(np.arange(count * stage.n_x), stage.n_x)
        places = (k * stage.n_rows + i).tolist(), ((k + 1) * stage.n_w + i).tolist()
        linking = ca.DM(ca.Sparsity.triplet(count * stage.n_rows, n, *places), 1.0)

        def blocks(values: ca.MX, block: ca.Sparsity, end: ca.Sparsity) -> ca.MX:
            return ca.sparsity_cast(ca.vec(values), ca.diagcat(*[block] * count, end))

        rows, costs = stage.value.map(count)(*stages)
        f, g = ca.sum2(costs), ca.vec(rows) + linking @ w
        gradient = ca.vertcat(ca.vec(stage.gradient.map(count)(*stages)), no_end)
        rows, values = stage.jacobian.map(count)(*stages)
        jacobian = blocks(values, stage.jacobian_sparsity, ca.Sparsity(0, stage.n_x)) + linking
        first = [ca.vec(rows) + linking @ w, jacobian]
        slopes, values = stage.hessian.map(count)(
            *stages, factor, ca.reshape(multipliers, -1, count)
        )
        hessian = blocks(values, stage.hessian_sparsity, ca.Sparsity(stage.n_x, stage.n_x))
        slope = ca.vertcat(ca.vec(slopes), no_end) + linking.T @ multipliers

        equal = np.tile(np.arange(stage.n_rows) < stage.n_equal, count)
        options: dict[str, Any]
        if solver == "fatrop":
            derivatives = [gradient], [slope, hessian]
            options = {
                "structure_detection": "manual",
                "N": count,
                "nx": [stage.n_x] * (count + 1),
                "nu": [stage.n_w - stage.n_x] * count + [0],
                "ng": [stage.n_rows - stage.n_x] * count + [0],
                "fatrop": {"print_level": 0, "tol": _TOLERANCE, "max_iter": 200},
            }
        else:
            derivatives = [f, gradient], [ca.triu(hessian)]
            quiet = {"print_level": 0, "sb": "yes"}
            options = {"ipopt": quiet | {"tol": _TOLERANCE, "max_iter": 500}}
        options[solver]["mu_init"] = 1e-4 if warm else 1e-1
        dual = [w, p, factor, multipliers]
        options["cache"] = {
            "nlp_grad_f": ca.Function("nlp_grad_f", [w, p], derivatives[0]),
            "nlp_jac_g": ca.Function("nlp_jac_g", [w, p], first),
            "nlp_hess_l": ca.Function("nlp_hess_l", dual, derivatives[1]),
            "nlp_grad": ca.Function("nlp_grad", dual, [f, g, slope, ca.MX.zeros(p.shape)]),
        }
        options |= {"equality": equal.tolist(), "print_time": False, "show_eval_warnings": False}
        options["calc_lam_p"] = False
        self._solver = ca.nlpsol("optimal", solver, {"x": w, "p": p, "f": f, "g": g}, options)
        self._row_bounds = np.where(equal, 0, -np.inf), np.zeros(len(equal))
        self._buffer, self._evaluate = self._solver.buffer()

    def solve(self, guess: Array, parameters: Array, most_stretch: float) -> tuple[Array, str]:
        """Solve from a guess as `Stage.unknowns` lays it out, whose first state is the given one.

        Returns the solution in the same layout, and the solver's complaint if it has one.
        """
        stage = self._stage
        lower, upper = (np.tile(bound, (len(guess), 1)) for bound in (stage.lower, stage.upper))
        lower[0, stage.states] = upper[0, stage.states] = guess[0, stage.states]
        lower[0, stage.stretch], upper[0, stage.stretch] = 0, most_stretch
        solution, size = np.zeros_like(guess), guess.size - stage.n_w + stage.n_x
        start, lower, upper, w = (a.reshape(-1)[:size] for a in (guess, lower, upper, solution))
        arguments = (start, parameters.flatten(), lower, upper, *self._row_bounds)
        for i, argument in enumerate(arguments):
            self._buffer.set_arg(i, argument.data)
        self._buffer.set_res(0, w.data)
        with _fuse(self._patience):
            self._evaluate()
        stats = self._buffer.stats()
        return solution, "" if stats["success"] else str(stats["return_status"])


@contextmanager
def _fuse(seconds: float) -> Iterator[None]:
    """Have the system end this process if the block takes so much processor time; 0 is no limit.

    Fatrop loops for ever once its Riccati recursion overflows. The supervisor sees the signal and
    solves the scenario with IPOPT. Where there are no such timers, its own deadline does the same.
    """
    if not (seconds and hasattr(signal, "setitimer")):
        yield
        return
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
