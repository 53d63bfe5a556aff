"""A plan is a list of stages, each with the reason that it runs: its plain form, and running it."""

import logging
import time
from collections.abc import Mapping, Sequence
from typing import Any

from dcv import stages
from dcv.errors import ConfigError, suggestion
from dcv.settings import configured, recordable, spelt_out
from dcv.stages.base import Fit, Stage
from dcv.training import parts

log = logging.getLogger(__name__)

Plan = Sequence[tuple[Stage, str]]

BUILT_IN: dict[str, type[Stage]] = {
    name: getattr(stages, name) for name in stages.__all__ if name not in ("Fit", "Stage")
}
_COLUMNS = {
    "stage": "Stage",
    "reason": "Why it ran",
    "outcome": "Outcome",
    "seconds": "Seconds",
    "loss": "Validation loss",
    "gain": "Gain",
    "violating": "Runs over a limit",
    "failed": "Failed runs",
}


def resolved(stage: Any) -> Stage:
    """Return a stage, given one, its class, a built-in one's name or what `described` returns."""
    if isinstance(stage, str):
        stage = {"_target_": stage}
    if isinstance(stage, Mapping):
        options = dict(stage)
        name = str(options.pop("_target_", "")).removeprefix("dcv.stages.")
        if name not in BUILT_IN:
            raise ConfigError(
                f"The stage {name!r} is not built in, and a name is never imported; give a stage "
                f"of your own as an object. {suggestion(name, BUILT_IN)}"
            )
        return configured(BUILT_IN[name], name, options)
    if isinstance(stage, type) and issubclass(stage, Stage):
        return stage()
    if not isinstance(stage, Stage):
        raise ConfigError(f"Each of method.stages must be a dcv.stages.Stage, not {stage!r}.")
    return resolved(described(stage, recorded=False)) if _is_built_in(stage) else stage


def described(stage: Stage, recorded: bool = True) -> dict[str, Any]:
    """Return the name and every setting of a stage, as a configuration has them."""
    if not _is_built_in(stage):
        own = {name: value for name, value in vars(stage).items() if not name.startswith("_")}
        return {
            "_target_": f"{type(stage).__module__}.{type(stage).__qualname__}",
            **recordable(own),
        }
    settings = spelt_out(stage)
    if recorded and settings.get("loss", "auto") != "auto":
        settings["loss"] = parts.described(parts.resolved("loss", settings["loss"]))
    return {"_target_": f"dcv.stages.{type(stage).__name__}", **settings}


def run(plan: Plan, fit: Fit) -> None:
    """Run each stage, and add what it did to the record's table and metrics of the plan."""
    table = fit.record.tables.setdefault("Plan", {"columns": [*_COLUMNS.values()], "rows": []})
    before = None
    for stage, reason in plan:
        name, started = type(stage).__name__, time.perf_counter()
        log.info("%s runs, as %s.", name, reason)
        row: dict[str, Any] = {"stage": name, "reason": reason, "outcome": stage.run(fit) or "done"}
        figures = ""
        if fit.started:
            row |= fit.validation._asdict()
            row["gain"], before = None if before is None else before - row["loss"], row["loss"]
            figures = f"; validation loss {row['loss']:.3g}"
            figures += f", a gain of {row['gain']:.3g}" if row["gain"] else ""
        seconds = round(time.perf_counter() - started, 1)
        log.info("%s took %g s: %s%s.", name, seconds, row["outcome"], figures)
        table["rows"].append([(row | {"seconds": seconds}).get(key) for key in _COLUMNS])
        fit.record.metrics.setdefault("plan", []).append(row)  # times differ from run to run


def _is_built_in(stage: Stage) -> bool:
    return type(stage) in BUILT_IN.values()
