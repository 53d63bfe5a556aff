"""Round the kinks of `fabs`, `fmin` and `fmax`, around which Newton's method would cycle.

|a| becomes sqrt(a**2 + width**2): the smoothing of Chen and Harker (1993).
"""

import copy
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from dcv.optimal.scaling import Scaling
from dcv.process.dynamic import DynamicCase
from dcv.symbolic.rowwise import Rowwise

_EQUATIONS = ("rates", "residuals", "stage_cost", "terminal_cost", "constrained")
_KINKS = (ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN)


def has_kinks(case: DynamicCase) -> bool:
    functions = [getattr(case, name) for name in _EQUATIONS]
    return any(f.instruction_id(k) in _KINKS for f in functions for k in range(f.n_instructions()))


def rounded(case: DynamicCase, scaling: Scaling, width: ca.SX) -> DynamicCase:
    """Return the case with each kink rounded over a `width`, relative to its usual argument."""
    smooth = copy.copy(case)
    for name in _EQUATIONS:
        setattr(smooth, name, _rounded(getattr(case, name), scaling, width))
    return smooth


def _rounded(function: ca.Function, scaling: Scaling, width: ca.SX) -> ca.Function:
    point, (x, u, d, t, _) = function.sx_in(), scaling.probes
    decisions = ca.vertcat(*point[:3])

    def absolute(argument: ca.SX) -> ca.SX:
        if not ca.depends_on(argument, decisions):
            return ca.fabs(argument)
        sharp = ca.Function("sharp", point, [ca.substitute(argument, width, ca.SX(0))])
        values = np.abs(Rowwise(sharp)(x, scaling.probed_algebraics, u, d, t))
        values = values[np.isfinite(values) & (values > 0)]
        size = float(np.median(values)) if values.size else 1.0
        return ca.sqrt(argument**2 + (size * width) ** 2)

    result = _replayed(function, point, absolute)
    return ca.Function("rounded", point, [result], {"allow_free": True})


def _replayed(
    function: ca.Function, point: list[ca.SX], absolute: Callable[[ca.SX], ca.SX]
) -> ca.SX:
    """Evaluate a function one operation at a time, with `absolute` in every kink."""
    work: dict[int, Any] = {}
    result = ca.SX.zeros(function.sparsity_out(0))
    for k in range(function.n_instructions()):
        code, ins = function.instruction_id(k), function.instruction_input(k)
        target = function.instruction_output(k)
        if code == ca.OP_OUTPUT:
            result.nz[target[1]] = work[ins[0]]
        elif code == ca.OP_INPUT:
            work[target[0]] = point[ins[0]][ins[1]]
        elif code == ca.OP_CONST:
            work[target[0]] = ca.SX(function.instruction_constant(k))
        elif code == ca.OP_CALL:  # a lookup table or the like, which cannot be replayed
            return function(*point)
        elif code == ca.OP_FABS:
            work[target[0]] = absolute(work[ins[0]])
        elif code in _KINKS:
            a, b = (work[i] for i in ins)
            work[target[0]] = (a + b + (1 if code == ca.OP_FMAX else -1) * absolute(a - b)) / 2
        else:
            operation = ca.SX.unary if len(ins) == 1 else ca.SX.binary
            work[target[0]] = operation(code, *(work[i] for i in ins))
    return result
