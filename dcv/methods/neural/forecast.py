"""The nominal predictor of the explicit forecasting form."""

import casadi as ca

from dcv.control.signals import Signals
from dcv.errors import ConfigError
from dcv.optimal.scaling import probe
from dcv.optimal.schemes import discretise, ladder
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.plant import Plant
from dcv.process.variables import names


def require_predictable(case: Case, measured: list[str]) -> None:
    """Raise a ConfigError unless the model can be started from the measurements."""
    if not isinstance(case, DynamicCase) or case.algebraics:
        raise ConfigError("method.form=forecast needs a dynamic model with no algebraic variables.")
    if hidden := [name for name in names(case.states) if name not in measured]:
        raise ConfigError(
            f"method.form=forecast starts the model from the measurements, which lack "
            f"{', '.join(hidden)}. Use method.form=implicit."
        )


def forecast(case: Case, signals: Signals, steps: int, u: ca.SX, observation: ca.SX) -> ca.SX:
    """Return the nominal change of the states in each of `steps` samples, with u held."""
    assert isinstance(case, DynamicCase)
    scaling = probe(Plant(case))
    scheme = ladder(case, scaling, 1e-3)[0]
    if scheme.implicit:
        raise ConfigError(f"{case.name!r} is too stiff to forecast. Use method.form=implicit.")
    x = observation[[signals.measurements.index(name) for name in names(case.states)]]
    t = observation[-1] * case.sample_time if signals.clock else ca.SX(0)
    d, duration, changes = ca.SX(case.nominal_point.d), ca.SX(case.sample_time), []
    for _ in range(steps):
        after, _, t = discretise(case, scaling, scheme, x, u, d, t, duration).points[-1]
        changes.append(after - x)
        x = after
    return ca.vertcat(*changes)
