"""The options of `dcv.fit` and `dcv.evaluate`, explained in docs/settings.md.

`make settings` writes this file from the settings' dataclasses. Edit those.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike


class DataOptions(TypedDict, total=False):
    """The `data` section."""

    scenarios: int
    validation: int
    sampling: Literal["sobol", "random", "grid"]
    solver: Literal["auto", "ipopt", "sequential"]
    tolerance: float
    deadline: float
    workers: int | Literal["auto"]
    cluster: str | None


class EvaluationOptions(TypedDict, total=False):
    """The `evaluation` section."""

    cascade: bool
    backoff: Mapping[str, float]
    pairing: Mapping[str, str]
    sample_time: float | Literal["auto"]
    simulate: bool
    duration: float | Literal["auto"]
    steps: Mapping[str, Mapping[str, Any]] | int | None
    tuning: Mapping[str, float | ArrayLike]
    scenarios: int | Mapping[str, ArrayLike]
    seed: int
    sampling: Literal["sobol", "random", "grid"]
    noise: bool
    trials: int | Literal["auto"]
    faults: bool
    robustness: bool
    constraints: Sequence[Any]


class MethodOptions(TypedDict, total=False):
    """The `method` section."""

    risk: float | None
    integral_action: bool
    measurements: Sequence[str] | Literal["auto"]
    memory: float | Literal["window", "kalman", "recurrent", "auto"]
    window: int | Literal["auto"]
    clock: bool | Literal["auto"]
    examples: int
    radius: float | Literal["auto"]
    negatives: int | Literal["auto"]
    perturbed: int | Literal["auto"]
    rounds: int | Literal["auto"]
    visits: int | Literal["auto"]
    closed_loop: int | Literal["auto"]
    stages: Sequence[Any] | Literal["auto"]
    network: Any
    loss: Any
    optimizer: Any
    pretrained: str | None
    width: int | Literal["auto"]
    depth: int | Literal["auto"]
    activation: Literal["relu", "tanh", "softplus", "auto"]
    learning_rate: float | Literal["auto"]
    batch_size: int
    attempts: int | Literal["auto"]
    backoff: Mapping[str, float] | Literal["auto"] | None
    cascade: bool
    form: Literal["implicit", "forecast", "none"]
    forecast_steps: int
    feedback_gain: float
    root: Literal["cost_to_go", "previous", "first", "auto"]
    tau: float
    fix: Mapping[str, float]
    tie: Sequence[Sequence[str]]
    structure: Literal[1, 2, 3]
    subset_size: int | None
    draws: int
    shortlist: int
    criterion: Literal["worst", "average"]
    H: ArrayLike | None
    objective: Literal["shortcut", "full"]
    references: int
    horizon: int | Literal["auto"]
    real_time: bool | Literal["auto"]
    degree: int
    noise: bool
    levels: int
    ranges: Mapping[str, ArrayLike]
