"""The last stage of a neural method: closed-loop training, and what the report says of it."""

import logging
from collections.abc import Callable

from dcv.control.controller import Controller
from dcv.estimation.observing import is_noisy
from dcv.methods.base import Job
from dcv.process.dynamic import DynamicCase
from dcv.training.closed_loop.stage import ClosedLoopTraining
from dcv.training.dcv import DCV

log = logging.getLogger(__name__)

_STEPS, _WIDTH, _ATTEMPTS = 60, 32, 3
_LONG_RUN = 100  # samples. Longer runs get fewer steps.
_BRIEF = 4  # epochs, after which a network has the shape of the policy but not yet high gains


def improved(
    job: Job,
    stage: ClosedLoopTraining,
    steps: int | None,
    risk: float | None,
    may_widen: bool,
    untrained: Callable[[int], DCV] | None,
) -> Controller:
    """Train in closed loop for at most `steps`, or if those are not given, as far as it pays.

    `untrained` makes a new module for each attempt, in case the given one is a poor start.
    """
    module = stage.module
    trainable = any(weight.requires_grad for weight in module.parameters())
    if not (trainable and (steps or stage.worthwhile)):
        job.record.config["method"]["closed_loop"] = 0
        return stage.controller
    restart = untrained if module.uses_lm and stage.violates_grossly else None
    # Without noise, what is lost is mostly what the network cannot hold.
    if widens := may_widen and job.case.kind == "dynamic" and not is_noisy(job.case):
        stage.widen(_WIDTH)
    steps = steps or _usual_steps(job, far_to_go=bool(risk or restart))
    job.record.config["method"]["closed_loop"] = steps
    for attempt in range(_ATTEMPTS):
        if restart:
            log.info("Limits are broken too far, so training starts from a brief imitation.")
            job.training.briefly(_BRIEF).fit(gentle := restart(attempt), job.data)
            if widens:
                gentle.widen(_WIDTH)
            stage.start_from(gentle)
        job.training.run(stage, steps, "Training in closed loop")
        if not (restart and stage.stalled):
            break

    taken, losses = len(stage.losses) - 1, stage.losses
    log.info(
        "Closed-loop training: %s after %d steps",
        "better" if stage.improved else "no better",
        taken,
    )
    job.record.metrics["closed_loop"] = {"steps": taken, "kept": stage.improved}
    job.record.curves["Closed-loop training"] = {
        "x": "step",
        "y": "mean cost, less that of the imitation",
        "log": False,
        "lines": {"validation": [list(range(len(losses))), [x - losses[0] for x in losses]]},
        "caption": "The cost may rise to make violations smaller. The best weights are kept.",
    }
    if stage.improved and stage.cv_gain is not None:
        job.record.metrics["cv_gain"] = stage.cv_gain.tolist()
        if stage.in_cascade:
            job.record.notes.append(
                "This CV was trained within its cascade, and may run far from the optimum without "
                "it. For a loop that has none, fit with method.cascade=false."
            )
    if risk:
        job.record.metrics["risk"] = risk
    if risk and not stage.risk_met:
        job.record.notes.append(
            f"Closed-loop training did not reach the risk of {risk:g} in {taken} steps. Allow more "
            "with method.closed_loop, or a wider network. No controller may be able to, if a "
            "constraint is at stake before the measurements can tell the scenarios apart."
        )
    return stage.controller


def _usual_steps(job: Job, far_to_go: bool) -> int:
    steps, epochs = _STEPS, job.training.settings["max_epochs"] or -1
    if isinstance(job.case, DynamicCase):
        share = max(_LONG_RUN / job.case.steps, 0.75 if far_to_go else 0.5)
        steps = round(min(share, 1) * steps)
    return min(steps, epochs) if epochs > 0 else steps
