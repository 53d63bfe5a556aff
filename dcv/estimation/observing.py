"""Choose what a controller of a case observes."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.errors import ConfigError, suggestion
from dcv.estimation.signals import Signals
from dcv.process.case import Case
from dcv.process.dynamic import EQUATIONS, DynamicCase
from dcv.process.naming import members
from dcv.process.variables import limits, names
from dcv.symbolic.formula import is_elementary

# A measurement is out of range once it leaves its range in training by this share of that range,
# plus three standard deviations of its noise.
_RANGE_MARGIN = 0.05


def chosen_measurements(case: Case, wanted: Sequence[str] | None) -> list[int]:
    """Return the positions of the named measurements, or of all."""
    known = names(case.measurements)
    if wanted is None:
        return list(range(len(known)))
    chosen = []
    for name in wanted:
        if not (entries := members(name, known)):
            raise ConfigError(
                f"{case.name!r} has no measurement {name!r}. {suggestion(name, known)}"
            )
        chosen += entries
    if not chosen or len(set(chosen)) < len(chosen):
        raise ConfigError(f"method.measurements must name each one once, not {list(wanted)}.")
    return [known.index(name) for name in chosen]


def is_noisy(case: Case) -> bool:
    """Whether chance enters a run after its start, so that no window can tell all."""
    return _has_errors(case) or any(d.hold or d.drift for d in case.disturbances)


def has_hidden(case: Case, columns: list[int]) -> bool:
    """Whether one reading of these measurements leaves a state or a disturbance in doubt."""
    if not isinstance(case, DynamicCase):
        return False
    x, _, _, d, _ = point = case.measure.sx_in()
    varied = [d[i] for i, v in enumerate(case.disturbances) if v.distribution.std or v.drift]
    unknown = ca.vertcat(x[: case.past.first], *varied)
    rank = ca.sprank(ca.jacobian_sparsity(case.measure(*point)[columns], unknown))
    slow = any(case.measurements[i].every > 1 for i in columns)
    return _has_errors(case) or slow or rank < unknown.numel()


def usual_window(case: Case, columns: list[int]) -> int:
    """Return the samples that a controller needs to see, which is 1 if one reading tells all.

    Past inputs that still act, and those that a late sensor has yet to show, come on top of what
    a hidden state or disturbance takes.
    """
    if not isinstance(case, DynamicCase):
        return 1
    lag = case.past.depth + max(int(case.measurements[i].delay) for i in columns)
    return lag + (1 if not has_hidden(case, columns) else 4 if is_noisy(case) else 2)


def filter_objection(case: Case) -> str:
    """Say why a case can have no Kalman filter, or return nothing if it can."""
    if not isinstance(case, DynamicCase):
        return "a Kalman filter needs a dynamic model"
    if not all(is_elementary(getattr(case, name)) for name in EQUATIONS):
        return "a Kalman filter needs a model of elementary operations, with no lookup table"
    return ""


def _has_errors(case: Case) -> bool:
    return any(sensor.error.std for sensor in (*case.measurements, *case.inputs))


def signals_for(
    case: Case, columns: Sequence[int], seen: Array, window: int = 1, clock: bool = False
) -> Signals:
    """Describe a controller that reads these measurements, having seen the samples (n, columns).

    One that must follow a time that never repeats stops after the case's steps, as it has learnt
    nothing of later.
    """
    timed = case.reads_time and not case.cycle
    sensors = [case.measurements[i] for i in columns]
    low, high = seen.min(axis=0), seen.max(axis=0)
    margin = _RANGE_MARGIN * (high - low) + 1e-9 * np.abs(seen).max(axis=0)
    margin += 3 * np.array([sensor.error.std for sensor in sensors])
    return Signals(
        list(names(sensors)),
        [sensor.unit for sensor in sensors],
        list(names(case.inputs)),
        [variable.unit for variable in case.inputs],
        limits(case.inputs)[0],
        limits(case.inputs)[1],
        start=np.array([variable.nominal_value for variable in case.inputs]),
        seen_lower=low - margin,
        seen_upper=high + margin,
        window=window,
        clock=clock,
        steps=case.steps if case.horizon == "fixed" or (clock and timed) else 0,
        cycle=case.cycle if clock else 0,
        sample_time=case.sample_time,
        rates={variable.name: float(variable.rate) for variable in case.inputs if variable.rate},
        safe={u.name: float(u.safe) for u in case.inputs if u.safe is not None},
        every={y.name: int(y.every) for y in sensors if y.every > 1},
        valid={y.name: [y.lower, y.upper] for y in sensors if y.limited},
    )
