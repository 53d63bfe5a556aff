"""Read finished runs from their folders, and name the variants that they belong to."""

import json
import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from dcv.errors import DataError
from dcv.report.page import flattened

_SIGNS_OF_A_RUN = {"metrics.json", "model.ckpt", ".hydra", "curves"}
_NO_VARIANT = ("seed.", "export.", "logger.", "hydra.", "data.workers.", "data.cluster.")
_OTHER_METHOD = ("method._target_=", "method.name=")  # overrides that replace the chosen method


@dataclass(eq=False)
class Run:
    """A run that closed the loop."""

    folder: Path
    label: str  # the name of its method's config
    settings: dict[str, str]  # as they were given, under dotted keys
    metrics: dict[str, Any]  # with the times of timing.json
    scenarios: pd.DataFrame  # `loss` and `optimal_cost`, by the scenario's number


def run_folders(folder: Path) -> list[Path]:
    """Return the folders at or below this one where a run began. A crash may leave one empty."""
    children = sorted(folder.iterdir())
    if not children or _SIGNS_OF_A_RUN & {child.name for child in children}:
        return [folder]
    inner = [c for c in children if c.is_dir() and c.name[0] != "." and c.name != "wandb"]
    return [found for child in inner for found in run_folders(child)]


def read_run(folder: Path, since: float) -> Run | None:
    """Return the run in a folder, if it finished a closed loop after the time `since`."""
    if not (results := folder / "metrics.json").exists() or results.stat().st_mtime < since:
        return None
    if "loss_mean" not in (metrics := _loaded(results) | _loaded(folder / "timing.json")):
        return None
    # config.yaml has what the fit chose for itself, which may differ from seed to seed.
    given = _loaded(folder / ".hydra" / "config.yaml") or _loaded(folder / "config.yaml")
    hydra = flattened(_loaded(folder / ".hydra" / "hydra.yaml"))
    replaced = any(w.startswith(_OTHER_METHOD) for w in hydra.get("hydra.overrides.task", ()))
    chosen = not (replaced or given.get("checkpoint")) and hydra.get("hydra.runtime.choices.method")
    settings = {
        key: f"[{','.join(map(str, value))}]" if isinstance(value, list) else str(value)
        for key, value in flattened(given).items()
        if not f"{key}.".startswith(_NO_VARIANT) and key != "trainer.default_root_dir"
    }
    label = chosen or metrics["method"]
    return Run(folder, label, settings, metrics, _loaded(folder / "scenarios.csv"))


def _loaded(path: Path) -> Any:
    """Return what a file holds. A JSON or YAML file that is absent holds nothing."""
    try:
        if path.suffix == ".csv":
            return pd.read_csv(path, index_col="scenario")
        parse: Any = json.loads if path.suffix == ".json" else yaml.safe_load
        return parse(path.read_bytes()) if path.exists() else {}
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise DataError(f"Cannot read {path}: {error}") from error


def variants(runs: list[Run]) -> dict[Run, str]:
    """Name each run by its label and the fewest settings that tell it from others of that label."""
    return {
        run: " ".join([label, *words])
        for (_, label), alike in split(runs, lambda run: (run.metrics["case"], run.label)).items()
        for run, words in _told_apart(alike).items()
    }


def split(runs: list[Run], key: Callable[[Run], Any]) -> dict[Any, list[Run]]:
    parts = defaultdict(list)
    for run in runs:
        parts[key(run)].append(run)
    return parts


def _told_apart(runs: list[Run]) -> dict[Run, list[str]]:
    """Split on the first setting that differs, and then each part on its own.

    A class comes before its arguments, so those that only follow from it are never named. Runs that
    agree in every setting and in the seed are no repeats over seeds, so their folders part them.
    """
    keys = list(dict.fromkeys(key for run in runs for key in run.settings))
    if differing := [key for key in keys if len({r.settings.get(key, "None") for r in runs}) > 1]:
        key = min(differing, key=lambda key: not key.endswith("_target_"))
        parts = split(runs, lambda run: run.settings.get(key, "None"))
        classes = {value.rpartition(".")[2]: part for value, part in parts.items()}
        parts = classes if key.endswith("_target_") and len(classes) == len(parts) else parts
        name = _short_key(key, keys)
    elif len({run.metrics["seed"] for run in runs}) < len(runs):
        depth = len(Path(os.path.commonpath([run.folder for run in runs])).parts)
        name, parts = "folder", split(runs, lambda run: (*run.folder.parts, ".")[depth])
    else:
        return {run: [] for run in runs}
    return {
        run: [f"{name}={value}", *words]
        for value, part in parts.items()
        for run, words in _told_apart(part).items()
    }


def _short_key(key: str, keys: list[str]) -> str:
    """Return the shortest ending of a dotted key that no other has. `seed` alone would mislead."""
    key = key.removesuffix("._target_")
    others = {f".{other.removesuffix('._target_')}" for other in (*keys, "seed")} - {f".{key}"}
    words = key.split(".")
    endings = (".".join(words[start:]) for start in reversed(range(len(words))))
    return next((e for e in endings if not any(o.endswith(f".{e}") for o in others)), key)
