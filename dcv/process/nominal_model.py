"""A dynamic case as plain data, so that a checkpoint can hold its nominal model."""

from dataclasses import astuple, dataclass, fields
from functools import cached_property
from typing import Any, get_args

from dcv.process.distributions import Distribution
from dcv.process.dynamic import EQUATIONS, DynamicCase
from dcv.process.variables import Algebraic, Constraint, Disturbance, Input, Measurement, State
from dcv.symbolic.formula import Formula

_VARIABLES: dict[str, Any] = {
    "states": State,
    "algebraics": Algebraic,
    "inputs": Input,
    "disturbances": Disturbance,
    "measurements": Measurement,
    "constraints": Constraint,
}
_DISTRIBUTIONS = {kind.__name__: kind for kind in get_args(Distribution)}


@dataclass(frozen=True)
class Model:
    """The variables by role, the equations as formulas, and the settings of a case."""

    variables: dict[str, list[dict[str, Any]]]
    equations: dict[str, dict[str, Any]]
    settings: dict[str, Any]

    @classmethod
    def of(cls, case: DynamicCase) -> "Model":
        """Record a case.

        Raises:
            CaseError: if it uses anything but elementary operations, such as a lookup table.
        """
        variables = {
            role: [{f.name: _plain(getattr(v, f.name)) for f in fields(v)} for v in group]
            for role, group in ((role, getattr(case, role)) for role in _VARIABLES)
        }
        point = case.rates.sx_in()
        equations = {
            name: vars(Formula.of(point, getattr(case, name)(*point))) for name in EQUATIONS
        }
        return cls(variables, equations, case.settings())

    @cached_property
    def case(self) -> DynamicCase:
        variables = {
            role: tuple(kind(**_restored(v)) for v in self.variables[role])
            for role, kind in _VARIABLES.items()
        }
        equations = {name: Formula(**self.equations[name]).function for name in EQUATIONS}
        return DynamicCase.restored(variables | equations | self.settings)


def _plain(value: Any) -> Any:
    return {type(value).__name__: astuple(value)} if isinstance(value, Distribution) else value


def _restored(settings: dict[str, Any]) -> dict[str, Any]:
    return settings | {
        key: _DISTRIBUTIONS[name](*values)
        for key, given in settings.items()
        if isinstance(given, dict)
        for name, values in given.items()
    }
