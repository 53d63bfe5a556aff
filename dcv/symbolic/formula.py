"""A CasADi expression as plain data, so that a checkpoint can hold it without holding code."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.errors import CaseError

# Stored formulas refer to these operations by position, so a new one goes at the end.
_OPERATIONS = """
    const input output neg exp log sqrt sq twice sin cos tan asin acos atan not floor ceil fabs sign
    erf inv sinh cosh tanh asinh acosh atanh erfinv log1p expm1 add sub mul div pow constpow lt le
    eq ne and or fmod copysign if_else_zero fmin fmax atan2 hypot remainder
""".split()  # noqa: SIM905
_CODES = [getattr(ca, f"OP_{name.upper()}") for name in _OPERATIONS]


def is_elementary(function: ca.Function) -> bool:
    """Whether a function of scalar operations can be recorded as a formula."""
    return all(function.instruction_id(k) in _CODES for k in range(function.n_instructions()))


@dataclass(frozen=True)
class Formula:
    """A function of vectors with one vector as its value, as a list of arithmetic operations.

    Each row of `program` is (operation, place of its result, first operand, second operand or -1).
    """

    sizes: list[int]  # of each argument, and last of the value
    program: Array
    constants: Array

    @classmethod
    def of(cls, arguments: list[ca.SX], value: ca.SX) -> "Formula":
        """Record an expression.

        Raises:
            CaseError: if it uses anything but elementary operations, such as a lookup table.
        """
        function = ca.Function("formula", arguments, [ca.densify(value)])
        if not is_elementary(function):
            raise CaseError("Only a model of elementary operations can go into a checkpoint.")
        program = []
        constants: list[float] = []
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_CONST:
                sources = [len(constants)]
                constants.append(function.instruction_constant(k))
            second = sources[1] if len(sources) > 1 else -1
            program.append([_CODES.index(code), targets[-1], sources[0], second])
        sizes = [symbol.numel() for symbol in (*arguments, value)]
        return cls(sizes, np.array(program, dtype=np.int32), np.array(constants, dtype=float))

    @cached_property
    def function(self) -> ca.Function:
        arguments = [ca.SX.sym(f"a{i}", size) for i, size in enumerate(self.sizes[:-1])]
        value = ca.SX.zeros(self.sizes[-1])
        work: dict[int, ca.SX] = {}
        for operation, target, first, second in self.program.tolist():
            name = _OPERATIONS[operation]
            if name == "const":
                work[target] = ca.SX(float(self.constants[first]))
            elif name == "input":
                work[target] = arguments[first][second]
            elif name == "output":
                value[target] = work[first]
            elif second >= 0:
                work[target] = ca.SX.binary(_CODES[operation], work[first], work[second])
            else:
                work[target] = ca.SX.unary(_CODES[operation], work[first])
        return ca.Function("formula", arguments, [value])
