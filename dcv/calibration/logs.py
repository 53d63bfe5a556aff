"""The logs of a case, and the predictor that suits it."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from dcv.calibration.dynamic import DynamicPredictor
from dcv.calibration.predictor import Predictor
from dcv.calibration.static import StaticPredictor
from dcv.errors import DataError
from dcv.logs.series import LogSettings, Series, read_series
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.static import StaticCase
from dcv.process.variables import Parameter, names

log = logging.getLogger(__name__)


def logs_of(case: Case, logs: Any, settings: LogSettings) -> tuple[list[Series], list[str]]:
    """Return the series, and notes on them."""
    dynamic = isinstance(case, DynamicCase)
    declared = (
        case.disturbance_schedule.declared if isinstance(case, DynamicCase) else case.disturbances
    )
    given = names(case.inputs + case.disturbances)
    sensors = [name for name in names(case.measurements) if name not in given]
    loads = [d.name for d in declared if not isinstance(d, Parameter)]
    settings = settings if dynamic else replace(settings, time=None)
    unit = getattr(case, "time_unit", "")
    found, notes = read_series(logs, settings, names(case.inputs), sensors, loads, unit)
    for i, series in enumerate(found):
        known = np.isfinite(series.matrix(names(case.inputs)))
        if dynamic:
            found[i] = replace(series, sample_time=series.sample_time or case.sample_time)
        else:  # a steady state with an input missing says nothing
            found[i] = series.part(np.asarray(known.all(axis=1)))
    usable = [
        s
        for s in found
        if np.isfinite(s.matrix(sensors)).any()
        and np.isfinite(s.matrix(names(case.inputs))).any(axis=0).all()
    ]
    if not usable:
        raise DataError(f"{found[0].source} has no stretch with both the inputs and a reading.")
    more = [
        f"{len(found) - len(usable)} stretch(es) lack an input or all readings, and are left out."
    ] * (len(usable) < len(found))
    step = usable[0].sample_time
    if dynamic and step and not np.isclose(step, case.sample_time, rtol=1e-2):
        more.append(
            f"{usable[0].source} has a sample every {step:g}, and {case.name!r} every "
            f"{case.sample_time:g}. Both are taken to be in the same unit of time."
        )
    for note in more:
        log.warning(note)
    return usable, notes + more


def predictor_of(case: Case, logs: list[Series]) -> Predictor:
    if isinstance(case, StaticCase):
        return StaticPredictor(case, logs)
    assert isinstance(case, DynamicCase)
    return DynamicPredictor(case, logs)
