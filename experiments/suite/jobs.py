"""The cases of the suite with their baselines, and the jobs that they come to."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal

FEW_SCENARIOS = 20  # the first test scenarios, which are all that a very slow MPC is run on


@dataclass(frozen=True)
class Method:
    """A method's config, with the overrides that make it the strongest baseline of its kind."""

    name: str
    title: str
    overrides: tuple[str, ...] = ()
    seeded: bool = True  # whether it is run for every seed, or only for 0
    few: bool = False  # whether it meets only the first test scenarios
    function: str = ""  # the dotted name of what trains it, if it is no method of the command


DCV = Method("dcv", "DCV")
EXPLICIT = Method("explicit", "explicit policy")
BEST_OPTIMA = Method("explicit", "explicit policy on the best optima", ("case.optima=global",))
MPC = Method("mpc", "MPC", seeded=False)  # it learns nothing
SLOW_MPC = Method("mpc", "MPC", MPC.overrides, seeded=False, few=True)
PPO = Method("ppo", "PPO", function="experiments.suite.ppo.ppo")
DIRECT = Method("direct", "linear `direct`")
LOCAL = Method("exact_local", "linear `exact_local`", seeded=False)
HISTORY = Method("gdsoc", "linear `gdsoc` on the whole history", ("method.structure=1",))
QUADRATIC = Method(
    "nco_regression", "quadratic `nco_regression`", ("method.degree=2", "method.noise=true")
)


@dataclass(frozen=True)
class Case:
    """`seconds` is the rough processor time of a DCV's run. It only puts the jobs in order."""

    name: str
    trait: str
    measure: Literal["mean error", "loss", "% above the optimum"]
    seconds: int
    baselines: tuple[Method, ...]


_PERCENT: Literal["% above the optimum"] = "% above the optimum"
CASES = {
    case.name: case
    for case in (
        Case("hyperbola", "two branches", "mean error", 40, (EXPLICIT,)),
        Case("jump", "a discontinuity", "mean error", 20, (EXPLICIT,)),
        Case("cstr", "unstable", _PERCENT, 20, (EXPLICIT, MPC, PPO)),
        Case("luus_cstr", "two optima", _PERCENT, 100, (BEST_OPTIMA, MPC)),
        Case("pendulum", "many optima", _PERCENT, 300, (EXPLICIT, MPC)),
        Case("detour", "two ways round", _PERCENT, 300, (EXPLICIT, MPC, PPO)),
        Case("boilers", "two optima, noisy", _PERCENT, 100, (EXPLICIT, MPC, PPO)),
        Case("masses", "linear", _PERCENT, 400, (EXPLICIT, MPC)),
        Case("semi_batch", "least time", _PERCENT, 125, (EXPLICIT, MPC)),
        Case("polymer", "stiff", _PERCENT, 750, (EXPLICIT, SLOW_MPC)),
        Case("four_tanks", "hidden states", "loss", 45, (EXPLICIT, MPC, PPO)),
        Case("column", "32 states", "loss", 200, (EXPLICIT, MPC)),
        Case("my_reactor", "the worked example", "loss", 80, (EXPLICIT, MPC, PPO)),
        Case("fed_batch", "a noisy batch", "loss", 35, (EXPLICIT, MPC, HISTORY)),
        Case("evaporator", "static", "loss", 50, (DIRECT, LOCAL)),
        Case("evaporator_fixed_feed", "static", "loss", 30, (DIRECT, LOCAL)),
        Case("exothermic_cstr", "static", "loss", 30, (DIRECT, QUADRATIC)),
        Case("toy_constrained", "static", "loss", 30, (DIRECT,)),
        Case("toy_quadratic", "static", "loss", 50, (DIRECT, QUADRATIC)),
    )
}


@dataclass(frozen=True)
class Job:
    """One run of the command. With `again`, it evaluates a fitted DCV on the first scenarios."""

    case: Case
    method: Method
    seed: int
    again: bool = False

    @property
    def name(self) -> str:
        return f"{self.case.name}-{self.method.name}-{self.seed}{'-few' * self.again}"

    @property
    def few(self) -> bool:
        return self.again or self.method.few

    def overrides(self) -> list[str]:
        """Return the command's arguments, for the folder that holds every job's own."""
        words = [f"case={self.case.name}", f"method={self.method.name}", f"seed={self.seed}"]
        words += [*self.method.overrides, "data.workers=1", f"hydra.run.dir={self.name}"]
        if self.few:
            words.append(f"evaluation.scenarios={FEW_SCENARIOS}")
        if self.again:  # Hydra fills in the seed, so a comparison sees the same settings for all
            words.append(f"checkpoint={self.case.name}-dcv-${{seed}}/model.ckpt")
        return words


def jobs_of(cases: Iterable[Case], seeds: Iterable[int]) -> list[Job]:
    """Return the jobs in the order in which they start.

    The first seed is finished first, so that a run which is stopped has every case and method. Then
    come the DCVs of the other seeds, and last their baselines, which find the DCVs' optima in the
    cache. Within each part the longest go first, so that the cores end together.
    """
    longest = sorted(cases, key=lambda case: -case.seconds)
    fits = [[Job(case, DCV, seed) for case in longest] for seed in seeds]
    others = [[job for fit in part for job in _beside(fit)] for part in fits]
    return list(dict.fromkeys(chain(*fits[:1], *others[:1], *fits[1:], *others[1:])))


def _beside(fit: Job) -> list[Job]:
    """Return the jobs that a DCV's fit is compared by."""
    baselines = [Job(fit.case, method, fit.seed * method.seeded) for method in fit.case.baselines]
    return baselines + [replace(fit, again=True)] * any(job.few for job in baselines)
