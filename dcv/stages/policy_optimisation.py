"""Closed-loop training as a stage, and what the report says of it."""

from dataclasses import dataclass

from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.settings import Auto, require_positive
from dcv.stages.base import Fit, Stage
from dcv.training.closed_loop.module import ClosedLoopTraining, closed_loop_objection
from dcv.training.closed_loop.settings import ClosedLoopSettings
from dcv.training.trainer import Stopping


@dataclass(frozen=True, kw_only=True)
class PolicyOptimisation(ClosedLoopSettings, Stage):
    """Lowers the simulated cost of the closed loop itself, with a penalty on violations."""

    steps: int | Auto = None
    """The most steps. By default 60, down to 30 for runs of over 100 samples (45 with a risk or a
    restart), and at most `trainer.max_epochs`."""
    width: int | None = None
    """If given, the built-in MLP first gets this many units in each layer."""
    restarts: int = 0
    """The most times to start from a new, briefly trained network. That is done if the given one
    breaks limits grossly, and again whenever training stalls with large violations."""
    restart_epochs: int = 4
    """The epochs of that brief imitation, after which a network has the shape of the policy but
    not yet its high gains."""
    gross_violation: float = 0.1
    """The typical violation above which limits are broken grossly, as a share of the constrained
    quantity's range."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "PolicyOptimisation", "steps", "width", "restart_epochs")
        require_positive(self, "PolicyOptimisation", "restarts", "gross_violation", zero=True)

    def objection(self, case: Case) -> str:
        return closed_loop_objection(case)

    def run(self, fit: Fit) -> str:
        module = fit.module
        if not any(weight.requires_grad for weight in module.parameters()):
            return "the network has no weights to train"
        training = ClosedLoopTraining(
            module, fit.data, fit.risk, fit.cascade, settings=self, controller=fit.controller
        )
        if reason := training.needless:
            return f"no step was taken, as {reason}"
        restart = bool(self.restarts) and module.uses_lm
        restart = restart and training.first_violation > self.gross_violation
        if self.width:
            training.widen(self.width)
        steps = self.steps or _usual_steps(fit, far_to_go=bool(fit.risk or restart))
        for attempt in range(self.restarts if restart else 1):
            if restart:
                brief = fit.new_module(attempt)
                fit.training.unwatched().fit(brief, fit.data, Stopping(epochs=self.restart_epochs))
                if self.width:
                    brief.widen(self.width)
                training.start_from(brief)
            fit.training.run(training, steps, "Training in closed loop")
            if not training.stalled:
                break
        _record(fit, training)
        fit.keep(training.controller)
        starts = f" from {attempt + 1} brief imitations" if restart else ""
        kept = "" if training.improved else ", which gave no better weights"
        return f"{len(training.losses) - 1} steps{starts}{kept}"


def _usual_steps(fit: Fit, far_to_go: bool) -> int:
    steps, epochs = 60, fit.training.settings["max_epochs"] or -1
    if isinstance(fit.case, DynamicCase):
        share = max(100 / fit.case.steps, 0.75 if far_to_go else 0.5)
        steps = round(min(share, 1) * steps)
    return min(steps, epochs) if epochs > 0 else steps


def _record(fit: Fit, training: ClosedLoopTraining) -> None:
    record, losses = fit.record, training.losses
    record.metrics["closed_loop"] = {"steps": len(losses) - 1, "kept": training.improved}
    record.curves["Closed-loop training"] = {
        "x": "step",
        "y": "mean cost, less that of the imitation",
        "log": False,
        "lines": {"validation": [list(range(len(losses))), [x - losses[0] for x in losses]]},
        "caption": "The cost may rise to make violations smaller. The best weights are kept.",
    }
    if training.improved and training.cv_gain is not None:
        for holder in (record, training.controller.record):
            holder.metrics["cv_gain"] = training.cv_gain.tolist()
        if training.in_cascade:
            record.notes.append(
                "This CV was trained within its cascade, and may run far from the optimum without "
                "it. For a loop that has none, fit with method.cascade=false."
            )
    if fit.risk:
        record.metrics["risk"] = fit.risk
    if fit.risk and not training.risk_met:
        record.notes.append(
            f"Closed-loop training did not reach the risk of {fit.risk:g} in {len(losses) - 1} "
            "steps. Allow more with method.closed_loop, or a wider network. No controller may be "
            "able to, if a constraint is at stake before the measurements can tell the scenarios "
            "apart."
        )
