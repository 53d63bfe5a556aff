"""Hard example mining in closed loop, for a case with several optima.

There the best input jumps from branch to branch. A small error in where it jumps can cost a whole
detour, or leave the plant dithering between two ways, and the loss of the fit shows neither.
"""

from dataclasses import dataclass, field

from dcv.control.controller import Controller
from dcv.laws.roots import Rule
from dcv.settings import require_positive
from dcv.stages.base import Fit, OnPlant
from dcv.stages.judge import PENALTY, TRIALS, Judge
from dcv.training.trainer import Stopping


@dataclass(frozen=True, kw_only=True)
class HardExampleMining(Stopping, OnPlant):
    """Solves from early states of the runs that lose most, and trains again.

    Of all the networks that it trains, it keeps the one whose closed loop costs least.
    """

    rounds: int = 5
    """The most times that this is done."""
    visits: int = 300
    """The most states to solve from in each round."""
    tolerance: float = 0.005
    """The mean loss on the training and validation scenarios at which it ends, in standard
    deviations of their optimal costs."""
    trials: int = TRIALS
    """The number of new scenarios that the networks are compared on."""
    penalty: float = PENALTY
    """The price of a failed run, or of a violation by one standard deviation of its quantity, in
    standard deviations of the optimal costs."""
    roots: list[Rule] = field(default_factory=list)
    """Further rules for choosing a root that each network is tried with, beside its own."""
    width: int | None = None
    """If given, the first round starts from a new network of this width."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "HardExampleMining", "rounds", "visits", "trials", "width")
        require_positive(self, "HardExampleMining", "tolerance", "penalty", zero=True)

    def run(self, fit: Fit) -> str:
        judge, own = Judge(fit, self.trials, self.penalty), fit.module.root
        if judge.loss(fit.controller) <= self.tolerance:
            return "the loop loses little at its jumps, so nothing was changed"
        costs: dict[Controller, float] = {}
        for turn in range(1 + self.rounds):
            if turn:
                fit.data.relabel_losses(fit.controller, self.visits)
                if turn == 1 and self.width:
                    fit.module = fit.new_module(0)
                    fit.module.widen(self.width)
                fit.imitate(stopping=self)
            # The network's own rule comes last, so that the next round mends what that does wrong.
            for fit.module.root in (*self.roots, own):
                costs[fit.controller] = judge.cost(fit.controller)
            best = min(costs, key=lambda controller: costs[controller])
            if judge.loss(best) <= self.tolerance:
                break
        fit.keep(best)
        fit.record.metrics["closed_loop_rounds"] = turn
        return f"{turn} rounds, and the root is chosen by {fit.module.root}"
