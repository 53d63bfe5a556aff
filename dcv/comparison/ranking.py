"""Rank the variants that met the same test scenarios, with intervals over seeds and scenarios."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcv.arrays import Array
from dcv.comparison.runs import Run, read_run, run_folders, split, variants
from dcv.comparison.table import NEGLIGIBLE, Comparison
from dcv.errors import DataError, suggestion
from dcv.report.headlines import violated
from dcv.report.precision import mean_interval

_ALIKE = 2.0  # violations within this factor of the least do not decide the order
_SAME_TEST = ("case", "test_key", "evaluation_seed", "noise")


def compare(
    *folders: str | os.PathLike[str], reference: str | None = None, since: float = 0.0
) -> Comparison:
    """Compare finished runs. Each folder is a run's own, or has runs somewhere below it.

    Args:
        reference: the variant that the others' losses are set against; by default the best.
        since: leave out the runs from before this time, as `time.time()` gives it.

    Raises:
        DataError: if a folder is missing or damaged, or no run has finished a closed loop.
    """
    for folder in (folder for folder in folders if not Path(folder).is_dir()):
        raise DataError(f"There is no folder {folder} to compare.")
    since -= 1  # some file systems keep whole seconds
    begun = {
        path: read_run(path, since)
        for folder in folders
        for path in run_folders(Path(folder).resolve())
        if any(file.stat().st_mtime >= since for file in (path, *path.rglob("*")) if file.exists())
    }
    if not (runs := [run for run in begun.values() if run]):
        raise DataError(f"No run in {[*map(str, folders)]} has finished a closed loop.")
    names, rows = variants(runs), []
    if reference and reference not in (known := set(names.values())):
        raise DataError(f"No variant is called {reference!r}. {suggestion(reference, known)}")
    for tested in split(runs, lambda run: tuple(run.metrics[key] for key in _SAME_TEST)).values():
        # One closed loop may have led to a better optimum, which then counts for all.
        optimal = pd.concat([run.scenarios["optimal_cost"] for run in tested], axis=1).min(axis=1)
        entrants = [_Variant(*item, optimal) for item in split(tested, names.get).items()]
        tiers = dict(_ranked(entrants, some_failed=len(runs) < len(begun)))
        first = min(tiers, key=lambda variant: variant.name != reference)
        rows += [variant.row(first) | {"tier": tier} for variant, tier in tiers.items()]
    notes = [
        "Variants with the same test scenarios are ranked by failures, violations and then loss.",
        "The 95 % intervals cover the choice of test scenarios and, given several seeds, of seed.",
        f"Differences are from {reference or 'the first row'}, where neither variant failed.",
        "Times are medians. That of a fit includes whatever solving the cache did not spare it.",
    ]
    if failed := [str(path) for path, run in begun.items() if not run]:
        notes.append(
            f"{len(failed)} of {len(begun)} jobs failed or ran no closed loop: {', '.join(failed)}."
            " A variant that lacks seeds is ranked after those that have them all."
        )
    if any(run.metrics.get("scenarios_seen_in_training") for run in runs):
        notes.append("Some test scenarios were trained on; each job's report says how many.")
    return Comparison(rows, notes)


class _Variant:
    """Runs that differ only in their seed."""

    def __init__(self, name: str, runs: list[Run], optimal: pd.Series) -> None:
        self.name, self.runs = name, runs
        self.failures = self.each("failed_scenarios")
        losses = [run.scenarios["loss"] + (run.scenarios["optimal_cost"] - optimal) for run in runs]
        self.losses = pd.concat(losses, axis=1, ignore_index=True)  # (scenarios, seeds), or NaN
        self.largest = pd.DataFrame([run.metrics["violation_max"] for run in runs], dtype=float)
        absolute = self.largest.max(axis=1).fillna(0)  # all that the oldest files have
        self.violation = self.each("violation_relative").fillna(absolute).max()

    def each(self, key: str) -> pd.Series:
        return pd.Series([run.metrics.get(key) for run in self.runs], dtype=float)

    def row(self, first: "_Variant") -> dict[str, Any]:
        means, ends = self.losses.mean(), _interval(self.losses)
        own, other = _shared([self, first])
        gap = (np.nan, np.nan) if self is first else _interval(own, -other)
        broken = list(dict.fromkeys(name for run in self.runs for name in violated(run.metrics)))
        named = [f"{name} {self.largest[name].max():.3g}" for name in broken[:2]]
        named += [f"and {len(broken) - 2} more"] * (len(broken) > 2)
        figures = {
            "loss_mean": means.mean(),
            "loss_ci95": max(ends[1] - means.mean(), means.mean() - ends[0]),
            "loss_ci95_low": ends[0],
            "loss_ci95_high": ends[1],
            "loss_seed_std": means.std(),
            "loss_accuracy": self.each("loss_accuracy").fillna(0).max(),
            "difference": own.mean(axis=None) - other.mean(axis=None),
            "low": gap[0],
            "high": gap[1],
            "violation_relative": self.violation,
            "fit_seconds": self.each("fit_seconds").dropna().median(),
            "step_seconds": self.each("step_seconds").dropna().median(),
        }
        return {
            "case": self.runs[0].metrics["case"],
            "variant": self.name,
            "reference": first.name,
            "seeds": len(self.runs),
            "failed_scenarios": int(self.failures.sum()),
            "shared_scenarios": len(own),
            "violations": ", ".join(named) or "none",
        } | {key: None if np.isnan(value) else float(value) for key, value in figures.items()}


def _shared(entrants: list[_Variant]) -> list[pd.DataFrame]:
    """Return each variant's losses in the scenarios in which no run of any of them failed."""
    kept = pd.concat([variant.losses for variant in entrants], axis=1).dropna().index
    return [variant.losses.loc[kept] for variant in entrants]


def _interval(*terms: pd.DataFrame) -> Array:
    """Return the ends of the 95 % interval of a sum of mean losses, paired by scenario.

    Scenarios and seeds are drawn independently, so the margins that they give add in quadrature.
    """
    if len(by_scenario := pd.concat([t.mean(axis=1) for t in terms], axis=1).sum(axis=1)) < 2:
        return np.full(2, np.nan)
    samples = [by_scenario, *(term.mean() for term in terms if term.shape[1] > 1)]
    margins = [np.subtract(mean_interval(s.to_numpy()), s.mean()) for s in samples]
    return by_scenario.mean() + np.linalg.norm(margins, axis=0) * [-1, 1]


def _ranked(entrants: list[_Variant], some_failed: bool) -> Iterator[tuple[_Variant, int]]:
    """Order variants so that no failure or violation pays. Those alike in both share a tier."""
    failures = {v: (-len(v.runs) * some_failed, v.failures.mean()) for v in entrants}
    left, tier = sorted(entrants, key=lambda variant: (failures[variant], variant.violation)), 0
    while left:
        allowed = max(_ALIKE * left[0].violation, NEGLIGIBLE)
        peers = [v for v in left if failures[v] == failures[left[0]] and v.violation <= allowed]
        left, tier = left[len(peers) :], tier + 1
        means = dict(zip(peers, (t.mean(axis=None) for t in _shared(peers)), strict=True))
        yield from ((variant, tier) for variant in sorted(peers, key=means.__getitem__))
