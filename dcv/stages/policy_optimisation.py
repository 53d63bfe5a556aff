"""Closed-loop training as a stage, and what the report says of it."""

from dataclasses import dataclass

from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.settings import Auto, require_positive
from dcv.stages.base import Fit, Stage
from dcv.stages.judge import Judge
from dcv.training.closed_loop.module import ClosedLoopTraining, closed_loop_objection
from dcv.training.closed_loop.settings import ClosedLoopSettings
from dcv.training.trainer import Stopping


@dataclass(frozen=True, kw_only=True)
class PolicyOptimisation(ClosedLoopSettings, Stage):
    """Lowers the simulated cost of the closed loop itself, within the risk of violations."""

    steps: int | Auto = None
    """The most steps. By default 60, down to 30 for runs of over 100 samples unless limits are
    at stake, and at most `trainer.max_epochs`."""
    width: int | None = None
    """If given, the built-in MLP first gets this many units in each layer."""
    brief_epochs: int = 0
    """If not 0, and the network breaks limits grossly, training starts from a new one that has
    imitated for so many epochs. That has the shape of the policy, but not yet its high gains."""
    gross_violation: float = 0.1
    """The typical violation above which limits are broken grossly, as a share of the constrained
    quantity's range."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "PolicyOptimisation", "steps", "width")
        require_positive(self, "PolicyOptimisation", "brief_epochs", "gross_violation", zero=True)

    def objection(self, case: Case) -> str:
        return closed_loop_objection(case)

    def run(self, fit: Fit) -> str:
        module = fit.module
        if not any(weight.requires_grad for weight in module.parameters()):
            return "the network has no weights to train"
        first = fit.controller
        training = ClosedLoopTraining(
            module, fit.data, fit.risk, fit.cascade, settings=self, controller=first
        )
        if reason := training.needless:
            fit.record.metrics["closed_loop"] = {
                "steps": 0,
                "kept": False,
                "risk_met": training.risk_met,
            }
            return f"no step was taken, as {reason}"
        anew = bool(self.brief_epochs) and module.uses_lm
        anew = anew and training.first_violation > self.gross_violation
        if self.width:
            training.widen(self.width)
        steps = self.steps or _usual_steps(fit, far_to_go=anew or training.binds)
        if anew:
            brief = fit.new_module(0)
            fit.training.unwatched().fit(brief, fit.data, Stopping(epochs=self.brief_epochs))
            if self.width:
                brief.widen(self.width)
            training.start_from(brief)
        fit.training.run(training, steps, "Training in closed loop")
        # No slope sees a step move a jump, and the few validation runs that do may be lucky.
        if training.improved and fit.data.several_optima and not training.binds:
            judge = Judge(fit, appeal=True)
            if judge.cost(training.controller) >= judge.cost(first):
                training.controller, training.improved = first, False
        _record(fit, training)
        fit.keep(training.controller)
        kept = "" if training.improved else ", which gave no better weights"
        return f"{len(training.losses) - 1} steps{' from a brief imitation' * anew}{kept}"


def _usual_steps(fit: Fit, far_to_go: bool) -> int:
    steps, epochs = 60, fit.training.settings["max_epochs"] or -1
    if isinstance(fit.case, DynamicCase) and not far_to_go:
        steps = round(min(max(100 / fit.case.steps, 0.5), 1) * steps)
    return min(steps, epochs) if epochs > 0 else steps


def _record(fit: Fit, training: ClosedLoopTraining) -> None:
    record, losses = fit.record, training.losses
    record.metrics["closed_loop"] = {
        "steps": len(losses) - 1,
        "kept": training.improved,
        "risk_met": training.risk_met,
    }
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
