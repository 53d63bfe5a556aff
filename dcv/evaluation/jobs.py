"""Find the jobs of a multirun in its folder, and name the variants that they belong to."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from dcv.report.page import flattened
from dcv.tables import read_table

_SIGNS_OF_A_JOB = ("metrics.json", "config.yaml", "model.ckpt")
_NO_VARIANT = ("seed", "export", "logger", "hydra")  # sections that cannot change a result


@dataclass(frozen=True, eq=False)
class Job:
    """A run that closed the loop."""

    settings: dict[str, str]  # under dotted keys
    metrics: dict[str, Any]
    losses: dict[float, float]  # by scenario
    optimal_costs: dict[float, float]  # likewise
    timing: dict[str, Any]


def read_jobs(folder: Path, since: float) -> tuple[list[Job], int]:
    """Return the jobs that ran after `since`, and the number that failed or ran no closed loop."""
    since -= 1  # some file systems keep whole seconds
    started = [
        job
        for job in _job_folders(folder)
        if any(path.stat().st_mtime >= since for path in (job, *job.rglob("*")) if path.exists())
    ]
    jobs = [job for path in started if (job := _read(path, since))]
    return [_on_best_optima(job, jobs) for job in jobs], len(started) - len(jobs)


def _on_best_optima(job: Job, jobs: list[Job]) -> Job:
    """Take a job's losses against any better optimum that another's closed loop led to."""
    others = [other for other in jobs if other.metrics["test_key"] == job.metrics["test_key"]]
    gains = {
        scenario: cost - min(other.optimal_costs.get(scenario, cost) for other in others)
        for scenario, cost in job.optimal_costs.items()
    }
    losses = {scenario: loss + gains[scenario] for scenario, loss in job.losses.items()}
    mean = job.metrics["loss_mean"] + sum(gains.values()) / len(gains)
    return replace(job, losses=losses, metrics=job.metrics | {"loss_mean": mean})


def variants(jobs: list[Job]) -> dict[Job, str]:
    """Name each job by its method and the fewest settings that tell it from others of that one."""
    alike = defaultdict(list)
    for job in jobs:
        alike[job.metrics["case"], job.metrics["method"]].append(job)
    return {
        job: " ".join([method, *words])
        for (_, method), group in alike.items()
        for job, words in _told_apart(group).items()
    }


def _job_folders(folder: Path) -> Iterator[Path]:
    """Yield the folders below this one that hold a job, or that one left without any result."""
    for child in _subfolders(folder):
        if any((child / name).exists() for name in _SIGNS_OF_A_JOB) or not _subfolders(child):
            yield child
        else:
            yield from _job_folders(child)


def _subfolders(folder: Path) -> list[Path]:
    children = sorted(path for path in folder.glob("*") if path.is_dir())
    return [path for path in children if not path.name.startswith(".") and path.name != "wandb"]


def _read(folder: Path, since: float) -> Job | None:
    results, config = folder / "metrics.json", folder / "config.yaml"
    if not results.exists() or results.stat().st_mtime < since:
        return None
    metrics = json.loads(results.read_text(encoding="utf-8"))
    if "loss_mean" not in metrics:
        return None
    given = yaml.safe_load(config.read_text(encoding="utf-8")) if config.exists() else {}
    settings = {
        key: f"[{','.join(map(str, value))}]" if isinstance(value, list) else str(value)
        for key, value in flattened(given).items()
        if key.partition(".")[0] not in _NO_VARIANT and str(folder.absolute()) not in str(value)
    }
    table = read_table(folder / "scenarios.csv", ["scenario", "loss", "optimal_cost"]).numbers
    columns = (zip(table["scenario"], table[key], strict=True) for key in ("loss", "optimal_cost"))
    losses, optimal_costs = map(dict, columns)
    times = folder / "timing.json"
    timing = json.loads(times.read_text(encoding="utf-8")) if times.exists() else {}
    return Job(settings, metrics, losses, optimal_costs, timing)


def _told_apart(jobs: list[Job]) -> dict[Job, list[str]]:
    """Split on the first setting that differs, and then each part on its own.

    A class comes before its arguments, so those that only follow from it are never named.
    """
    keys = list(dict.fromkeys(key for job in jobs for key in job.settings))
    for key in sorted(keys, key=lambda key: not key.endswith("_target_")):
        parts = defaultdict(list)
        for job in jobs:
            parts[job.settings.get(key, "None")].append(job)
        if len(parts) > 1:
            short = {value: value.rpartition(".")[2] for value in parts}
            if not key.endswith("_target_") or len(set(short.values())) < len(parts):
                short = {value: value for value in parts}
            return {
                job: [f"{_short_key(key, keys)}={short[value]}", *words]
                for value, part in parts.items()
                for job, words in _told_apart(part).items()
            }
    return {job: [] for job in jobs}


def _short_key(key: str, keys: list[str]) -> str:
    """Return the shortest ending of a dotted key that no other has. `seed` alone would mislead."""
    key = key.removesuffix("._target_")
    others = {f".{other.removesuffix('._target_')}" for other in (*keys, "seed")} - {f".{key}"}
    words = key.split(".")
    endings = (".".join(words[start:]) for start in reversed(range(len(words))))
    return next((e for e in endings if not any(o.endswith(f".{e}") for o in others)), key)
