"""Choose what a controller of a case observes."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.control.signals import Signals
from dcv.errors import ConfigError, suggestion
from dcv.process.case import Case
from dcv.process.variables import limits, names

_RANGE_MARGIN = 0.05  # of the range seen, and on top of three deviations of the noise


def chosen_measurements(case: Case, wanted: Sequence[str] | None) -> list[int]:
    """Return the positions of the named measurements, or of all."""
    known = names(case.measurements)
    if wanted is None:
        return list(range(len(known)))
    for name in wanted:
        if name not in known:
            raise ConfigError(
                f"{case.name!r} has no measurement {name!r}. {suggestion(name, known)}"
            )
    if not wanted or len(set(wanted)) < len(wanted):
        raise ConfigError(f"method.measurements must name each one once, not {list(wanted)}.")
    return [known.index(name) for name in wanted]


def is_noisy(case: Case) -> bool:
    """Whether chance enters a run after its start, so that no window can tell all."""
    sensors = (*case.measurements, *case.inputs)
    return any(s.error.std for s in sensors) or any(d.hold for d in case.disturbances)


def is_hidden(case: Case, columns: list[int]) -> bool:
    """Whether one reading of these measurements leaves a state or a disturbance in doubt."""
    if case.kind != "dynamic":
        return False
    x, _, _, d, _ = point = case.measure.sx_in()
    varied = [d[i] for i, variable in enumerate(case.disturbances) if variable.distribution.std]
    unknown = ca.vertcat(x, *varied)
    rank = ca.sprank(ca.jacobian_sparsity(case.measure(*point)[columns], unknown))
    return is_noisy(case) or rank < unknown.numel()


def signals_for(
    case: Case, columns: Sequence[int], seen: Array, window: int = 1, clock: bool = False
) -> Signals:
    """Describe a controller that reads these measurements, having seen the samples (n, columns).

    One that must follow the time stops after the case's steps, as it has learnt nothing of later.
    """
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
        steps=case.steps if case.horizon == "fixed" or (clock and case.reads_time) else 0,
        sample_time=case.sample_time,
    )
