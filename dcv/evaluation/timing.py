"""The time that a controller's step takes, called from Python."""

import copy
import time

import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller

_STEPS, _SECONDS = 2000, 2.0  # after either of which no further run is started


def step_seconds(controller: Controller, runs: list[Array]) -> float:
    """Return the median time of `step` on these runs of measurements, with a copy of it."""
    controller, seconds = copy.deepcopy(controller), list[float]()
    controller.compile()
    for run in runs:
        controller.reset()
        for y in run[np.isfinite(run).any(axis=1)]:
            start = time.perf_counter()
            controller.step(y)
            seconds.append(time.perf_counter() - start)
        if len(seconds) >= _STEPS or sum(seconds) >= _SECONDS:
            break
    return float(np.median(seconds))
