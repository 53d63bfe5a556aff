"""The stages that a neural fit runs unless it is given its own."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

from dcv.errors import ConfigError
from dcv.estimation.observing import chosen_measurements, is_noisy, usual_window
from dcv.examples.datamodule import OptimalDataModule
from dcv.laws.roots import Rule
from dcv.process.case import Case
from dcv.settings import Auto, given, require_positive
from dcv.stages import (
    DAgger,
    HardExampleMining,
    Imitation,
    Perturbation,
    PerturbedRefit,
    PolicyOptimisation,
    Stage,
)


@dataclass(frozen=True, kw_only=True)
class PlanSettings:
    """Short ways to change the default plan, in place of listing its stages."""

    perturbed: int | Auto = None
    """The states of a `Perturbation`; 0 leaves it out. By default 500, if constraints are often
    active or the closed loop strays."""
    rounds: int | Auto = None
    """The rounds of `DAgger`; 0 leaves it out. Setting it leaves out `HardExampleMining`. By
    default 2 where the plan calls for it."""
    visits: int | Auto = None
    """The states to solve from in each round of either stage. By default the stage's own."""
    closed_loop: int | Auto = None
    """The most steps of `PolicyOptimisation`; 0 leaves it out. By default the stage's own."""

    def require_suits(self, case: Case, listed: bool) -> None:
        """Raise a ConfigError if a setting is out of range, or is given beside `listed` stages."""
        require_positive(self, "method", "visits")
        require_positive(self, "method", "perturbed", "rounds", "closed_loop", zero=True)
        if case.kind != "dynamic" and (self.perturbed or self.rounds):
            raise ConfigError("method.perturbed, rounds and backoff need a dynamic model to run.")
        for field in fields(PlanSettings) if listed else ():
            if getattr(self, field.name) is not None:
                raise ConfigError(
                    f"method.{field.name} changes the default plan, so it does not go with "
                    "method.stages. Give the setting to its stage."
                )


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What the default plan has to know of a method.

    Attributes:
        closed_loop: whether closed-loop training suits it. That would use up a back-off, and lose
            the roots that the controller never takes.
        widens: whether its network may be widened.
        restarts: whether its network may be replaced by a new one.
        roots: the rules for choosing a root that may be tried beside its own.
        first_loss: a loss to imitate with before its own.
    """

    closed_loop: bool
    widens: bool
    restarts: bool
    roots: list[Rule]
    first_loss: str | None


def default_plan(
    data: OptimalDataModule, asked: PlanSettings, needs: Needs
) -> Iterator[tuple[Stage, str]]:
    """Yield each stage, and the reason for it."""
    case, visits = data.case, given(visits=asked.visits)
    dynamic = case.kind == "dynamic"
    trains_on = needs.closed_loop if asked.closed_loop is None else asked.closed_loop > 0
    on_limits = "optimal runs often lie on a constraint, and then show no feedback"

    if perturbed := data.usual_perturbed if asked.perturbed is None else asked.perturbed:
        yield Perturbation(states=perturbed), "it was asked for" if asked.perturbed else on_limits
    if needs.first_loss:
        yield Imitation(loss=needs.first_loss), "the method's own loss would average the optima"
    yield Imitation(), "the network has to learn the optimal inputs"

    restarts = needs.restarts and dynamic
    if asked.rounds is not None:
        if asked.rounds:
            yield DAgger(rounds=asked.rounds, **visits), "it was asked for"
    elif dynamic and _reads_a_window_of_hidden_states(data):
        yield DAgger(**visits), "something is hidden, and no Kalman filter estimates it"
    elif case.optima == "global" and data.several_optima:
        width, restarts = 24 if needs.widens else None, False
        stage = HardExampleMining(roots=needs.roots, width=width, **visits)
        yield stage, "the case has several optima, so the best input jumps"
    elif data.rides_constraints and not trains_on:
        yield DAgger(**visits), on_limits
    elif trains_on and restarts and asked.perturbed is None and not (perturbed or data.leaks):
        yield PerturbedRefit(), "optimal runs alone may show too little feedback"

    if trains_on:
        # Without noise, what is lost is mostly what the network is too small to hold.
        width = 32 if needs.widens and dynamic and not is_noisy(case) else None
        last = PolicyOptimisation(steps=asked.closed_loop, width=width, brief_epochs=4 * restarts)
        yield last, "imitation does not weigh an error by what it costs"


def _reads_a_window_of_hidden_states(data: OptimalDataModule) -> bool:
    columns = chosen_measurements(data.case, data.settings.measurements)
    return data.settings.memory != "kalman" and usual_window(data.case, columns) > 1
