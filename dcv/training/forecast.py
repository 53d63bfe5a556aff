"""The nominal predictor of the explicit forecasting form."""

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import torch
from torch import Tensor, nn

from dcv.errors import ConfigError
from dcv.estimation.signals import Signals
from dcv.examples.scaling import Standardiser
from dcv.optimal.scaling import probe
from dcv.optimal.schemes import discretise, ladder
from dcv.plant.dynamic import Plant
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import names
from dcv.symbolic.formula import Formula

_SAME_NAME = """
    neg exp log sqrt sin cos tan asin acos atan floor ceil sign erf erfinv sinh cosh tanh asinh
    acosh atanh log1p expm1 add sub mul div pow lt le eq ne fmod copysign fmin fmax atan2 hypot
"""
_TORCH: dict[int, Callable[..., Tensor]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(torch, name) for name in _SAME_NAME.split()},
    ca.OP_SQ: torch.square,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_FABS: torch.abs,
    ca.OP_INV: torch.reciprocal,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_NOT: lambda a: a == 0,
    ca.OP_AND: lambda a, b: a * b != 0,
    ca.OP_OR: lambda a, b: a.abs() + b.abs() != 0,
    ca.OP_IF_ELSE_ZERO: lambda a, b: torch.where(a != 0, b, 0),
    ca.OP_REMAINDER: lambda a, b: a - b * torch.round(a / b),
}


class Forecast(nn.Module):
    """The standardised changes of the states that a formula predicts from (u, observation)."""

    def __init__(self, formula: Formula) -> None:
        super().__init__()
        self.formula, self.standardised = formula, Standardiser(formula.sizes[-1])
        f = formula.function
        self._program = [
            (code, f.instruction_output(k)[-1], _operands(f, k))
            for k in range(f.n_instructions())
            for code in [f.instruction_id(k)]
        ]

    def changes(self, *arguments: Tensor) -> Tensor:
        """Run the formula on rows in the case's units."""
        like = arguments[0][:, 0]
        work: dict[int, Tensor] = {}
        columns: dict[int, Tensor] = {}
        for code, target, operands in self._program:
            if code == ca.OP_CONST:
                work[target] = torch.full_like(like, operands)
            elif code == ca.OP_INPUT:
                work[target] = arguments[operands[0]][:, operands[1]]
            elif code == ca.OP_OUTPUT:
                columns[target] = work[operands[0]]
            else:
                value = _TORCH[code](*(work[place] for place in operands))
                work[target] = value if value.is_floating_point() else value.to(like.dtype)
        return torch.stack([columns[i] for i in range(len(columns))], dim=1)

    def forward(self, u: Tensor, observation: Tensor) -> Tensor:
        return self.standardised(self.changes(u, observation))


def require_predictable(case: Case, measured: list[str]) -> None:
    """Raise a ConfigError unless the model can be started from the measurements."""
    if not isinstance(case, DynamicCase) or case.algebraics:
        raise ConfigError("method.form=forecast needs a dynamic model with no algebraic variables.")
    if case.past.depth or any(sensor.delay for sensor in case.measurements):
        raise ConfigError("method.form=forecast cannot have dead times, rate limits or move costs.")
    if hidden := [name for name in names(case.states) if name not in measured]:
        raise ConfigError(
            f"method.form=forecast starts the model from the measurements, which lack "
            f"{', '.join(hidden)}. Use method.form=implicit."
        )


def predictor(case: Case, signals: Signals, steps: int) -> Formula:
    """Return the nominal change of the states in each of `steps` samples, with u held."""
    require_predictable(case, signals.measurements)
    assert isinstance(case, DynamicCase)
    scaling = probe(Plant(case))
    scheme = ladder(case, scaling, 1e-3)[0]
    if scheme.implicit:
        raise ConfigError(f"{case.name!r} is too stiff to forecast. Use method.form=implicit.")
    u = ca.SX.sym("u", len(signals.inputs))
    observation = ca.SX.sym("observation", signals.observation_size)
    x = signals.latest(observation)[[signals.measurements.index(n) for n in names(case.states)]]
    t = observation[-1] * case.sample_time if signals.clock else ca.SX(0)
    d, duration, changes = ca.SX(case.nominal_point.d), ca.SX(case.sample_time), []
    for _ in range(steps):
        after, _, t = discretise(case, scaling, scheme, x, u, d, t, duration).points[-1]
        changes.append(after - x)
        x = after
    return Formula.of([u, observation], ca.cse(ca.vertcat(*changes)))


def _operands(function: ca.Function, k: int) -> Any:
    constant = function.instruction_id(k) == ca.OP_CONST
    return function.instruction_constant(k) if constant else function.instruction_input(k)
