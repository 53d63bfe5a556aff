"""Calibrate how far constraints must be tightened for the closed loop to keep them."""

import logging
from collections.abc import Callable

import numpy as np

from dcv.control.controller import Controller
from dcv.data.scenarios import stream
from dcv.plant.dynamic import Plant
from dcv.process.dynamic import DynamicCase
from dcv.simulation.closed_loop import simulate
from dcv.training.job import Job

log = logging.getLogger(__name__)

_FITS = 4
_AIM, _ENOUGH = 1.35, 1.1  # a back-off over the overshoot that it has to cover


def calibrated(job: Job, fit_with: Callable[[dict[str, float]], Controller]) -> Controller:
    """Fit again with more back-off until it covers every overshoot on the validation scenarios."""
    case, validation = job.case, job.data.validation
    assert isinstance(case, DynamicCase)
    plant, scenarios = Plant(case), validation.scenarios[validation.usable]
    titles = [constraint.title for constraint in case.constraints]
    terminal = np.array([constraint.terminal for constraint in case.constraints])
    margins = np.zeros(len(titles))
    for _ in range(_FITS):
        controller = fit_with({t: float(m) for t, m in zip(titles, margins, strict=True) if m > 0})
        runs = simulate(controller, plant, scenarios, stream("calibration", job.seed))
        # A run may start on a bound, so how much room is left is judged at the samples.
        room = np.where(terminal, runs.excess, plant.excess(runs.constrained))
        room = np.fmax.reduce(room, axis=(0, 1), initial=-np.inf)
        worst = runs.violations.max(axis=0)
        overshoot = margins + np.where(worst > 0, worst, room)
        short = (_ENOUGH * overshoot > margins) & [not c.equality for c in case.constraints]
        if not short.any():
            return controller
        log.info(
            "Back-off: too little on %s, so fitting again.", ", ".join(np.array(titles)[short])
        )
        margins = np.where(short, _AIM * overshoot, margins)
    job.record.notes.append(
        f"After {_FITS} fits the back-off still leaves too little room on the validation "
        f"scenarios, for {', '.join(np.array(titles)[short])}."
    )
    return controller
