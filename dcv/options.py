"""The options of `dcv.fit` and `dcv.evaluate`. Their defaults are in docs/configuration.md.

An option that is left out, None or "auto" takes the case's own default, or else the usual one.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar

from numpy.typing import ArrayLike

from dcv.errors import ConfigError
from dcv.process.case import Case
from dcv.settings import configured

T = TypeVar("T")


class DataOptions(TypedDict, total=False):
    """The `data` section: the scenarios to learn from, and how they are solved."""

    scenarios: int
    """To train on, infeasible ones included."""
    validation: int
    """Scenarios that pick the weights."""
    sampling: Literal["sobol", "random", "grid"]
    solver: Literal["auto", "ipopt", "sequential"]
    """The quick solvers first, or IPOPT alone."""
    tolerance: float
    """The largest error of the discretisation in one sample, over each state's range."""
    deadline: float
    """The seconds that one scenario may take."""
    workers: int | None
    """Solver processes; by default one for each core."""
    cluster: str | None
    """The address of a Dask scheduler."""


class EvaluationOptions(TypedDict, total=False):
    """The `evaluation` section: the test scenarios, and for a static case its cascade."""

    scenarios: int | Mapping[str, ArrayLike] | None
    """A number, or initial states and disturbances by name."""
    seed: int
    """Of the test scenarios and their noise."""
    sampling: Literal["sobol", "random", "grid"]
    noise: bool
    """Whether the closed loop has the case's noise."""
    trials: int | None
    """Random scenarios for the bound on the risk; 0 leaves it out."""
    cascade: bool
    """Whether constraints are guarded."""
    backoff: Mapping[str, float]
    """Of the cascade's set points, by constraint."""
    pairing: Mapping[str, str]
    """A constraint's input, in place of the choice by relative gains."""
    sample_time: float | None
    """Of the cascade's PI loops."""
    simulate: bool
    """Whether to run the PI loops in time as well."""
    duration: float | None
    """Of that run."""
    steps: Mapping[str, Mapping[str, Any]] | int
    """Its disturbances: {name: {"values": ..., "interval": ..., "lag": ...}}. On a simulator, the
    number of samples in a run."""
    tuning: Mapping[str, float | Sequence[float]]
    """By loop: a closed-loop time for SIMC, or [gain, integral time]."""


class MethodOptions(TypedDict, total=False):
    """The `method` section. Each method takes its own part of these; `dcv --cfg job` lists it."""

    measurements: Sequence[str] | None
    """A subset, by name."""

    # The neural methods; see docs/methods.md and docs/research.md.
    network: Any
    """A callable of (n_inputs, n_observation), or "mlp", "monotone" or "gru"."""
    loss: Any
    """A callable of (h, batch), or the name of a built-in loss."""
    optimizer: Any
    """A callable of the parameters, "lm" or "adam"."""
    pretrained: "str | os.PathLike[str] | None"
    """A checkpoint to fine-tune."""
    width: int
    """Of the network's hidden layers."""
    depth: int
    """The number of hidden layers."""
    activation: Literal["relu", "tanh", "softplus"]
    learning_rate: float
    """Of an optimiser other than Levenberg-Marquardt. It falls along a cosine."""
    batch_size: int
    """Rows in each of that optimiser's steps, negatives included."""
    attempts: int
    """Trainings from new weights, of which the best on validation data is kept."""
    memory: Any
    """What a network keeps of the past: "window", "kalman" or "recurrent". For a batch design, the
    most gigabytes that it may take."""
    window: int
    """Samples in the observation."""
    clock: bool
    """Whether the step number is observed."""
    examples: int
    """The most optimal samples to train on."""
    perturbed: int
    """States, pushed off the optimal runs, to solve again from."""
    rounds: int
    """Of DAgger: run the controller, solve from the states that it visits, and train again."""
    visits: int
    """States in each round."""
    backoff: Mapping[str, float] | Literal["auto"] | None
    """Tightens constraints, by name."""
    closed_loop: int
    """The most steps of closed-loop training, after imitation; 0 leaves it out."""
    risk: float
    """The share of scenarios in which a constraint may be broken."""
    horizon: int
    """Of `mpc`, in samples, where operation goes on."""
    form: Literal["implicit", "forecast", "none"]
    forecast_steps: int
    feedback_gain: float
    """Of the integral action of the form "none"."""
    root: Literal["cost_to_go", "previous", "first"]
    """Where the search for a root starts."""
    tau: float
    """The slope of c in u."""
    radius: float
    """Of the ball of negatives, in standard deviations of the optimal input."""
    negatives: int
    """For each example."""

    # The linear methods; see docs/linear.md.
    subset_size: int | None
    """Search for the best measurements of this number."""
    shortlist: int
    """Subsets of each size that are designed in full."""
    criterion: Literal["average", "worst"]
    """The local loss that subsets are chosen by."""
    fix: Mapping[str, float]
    """Entries of H, by name."""
    tie: Sequence[Sequence[str]]
    """Groups of entries of H that are equal."""
    objective: Literal["shortcut", "full"]
    references: int
    """Points whose gains the retrofit mixes."""
    structure: Literal[1, 2, 3]
    """Of a batch's H: with the full history, time-varying or constant."""
    cascade: bool
    """Whether the loop that `direct` or `dcv` simulates at steady state has the cascade."""
    draws: int
    """Of the noise, for each scenario that `direct` simulates."""
    H: Any
    """For `fixed`: a row for each CV, whose first entry multiplies 1."""
    degree: int
    """Of the polynomial of `nco_regression`."""
    noise: bool
    """Whether its samples get the sensors' noise."""
    levels: int
    """Of its grid, on each input and disturbance."""
    ranges: Mapping[str, Sequence[float]]
    """Of the inputs that it samples."""


def section_for(
    case: Case, kind: type[T], section: str, options: Mapping[str, Any] | T | None
) -> T:
    """Return a section's settings: the options, over the case's defaults, over the usual ones."""
    if not isinstance(case, Case):
        raise ConfigError(f"Expected a case, such as dcv.cases.cstr(), not {case!r}.")
    if isinstance(options, kind):
        return options
    return configured(kind, section, case.defaults.get(section), options)  # type: ignore[arg-type]
