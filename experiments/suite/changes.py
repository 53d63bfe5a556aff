"""Name the figures that differ between two results by more than their spread over seeds."""

from collections import defaultdict
from statistics import fmean
from typing import Any, NamedTuple

from experiments.suite.results import Results

_ROUNDING = 1e-6  # of a figure: less is no move, even if every seed gave the same
_NAMES = {"loss_mean": "mean loss", "loss_max": "largest loss", "failed_scenarios": "failures"}


class Change(NamedTuple):
    worse: bool
    text: str


def changes(old: Results, new: Results) -> tuple[list[Change], str]:
    """Return the moves from `old` to `new`, the worse first, and a line on what was compared.

    A figure is averaged over the seeds that both have. Its spread is its range over the old seeds,
    so that one bad new seed cannot excuse itself. If there was a single old seed, it is the range
    of the new ones. A loss must also move by more than the accuracy of the optima.
    """
    before, after = _jobs(old), _jobs(new)
    found = [
        Change(True, f"{name} failed: {job['error']}")
        for name, job in after.items()
        if "error" in job and "error" not in before.get(name, {})
    ]
    olds, news, compared = _figures(before), _figures(after), 0
    for (row, figure), now in news.items():
        was = olds.get((row, figure), {})
        if figure == "accuracy" or not (seeds := sorted(was.keys() & now.keys())):
            continue
        compared += 1
        first, last = (fmean(values[seed] for seed in seeds) for values in (was, now))
        sample = list((was if len(was) > 1 else now).values())
        spread = max(sample) - min(sample)
        accuracy = max(olds[row, "accuracy"].values()) * figure.endswith("loss")
        if abs(last - first) > max(spread, accuracy, _ROUNDING * abs(first)):
            known = f"spread {spread:.2g}" if len(sample) > 1 else "one seed, so no known spread"
            found.append(
                Change(last > first, f"{row}: {figure} {first:.4g} -> {last:.4g} ({known})")
            )
    shared = before.keys() & after.keys()
    times = [sum(jobs[name]["processor_seconds"] for name in shared) for jobs in (before, after)]
    summary = (
        f"Moved: {len(found)} of {compared} figures. Jobs in both files: {len(shared)}, in "
        f"{times[0]:.0f} s of processor time and now {times[1]:.0f} s. Only in the old: "
        f"{len(before) - len(shared)}. Only in the new: {len(after) - len(shared)}."
    )
    return sorted(found, key=lambda change: not change.worse), summary


def _jobs(results: Results) -> dict[str, dict[str, Any]]:
    entries = results["cases"].items()
    return {n: job | {"case": case} for case, entry in entries for n, job in entry["jobs"].items()}


def _figures(jobs: dict[str, dict[str, Any]]) -> dict[tuple[str, str], dict[int, float]]:
    """Return each figure of each case and method, by seed. Less is better in all of them."""
    figures: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for job in (job for job in jobs.values() if "error" not in job):
        row = f"{job['case']} {job['method']}{' on the first scenarios' * job['few']}"
        own = {name: job[key] for key, name in _NAMES.items()} | {"accuracy": job["loss_accuracy"]}
        own |= {f"violation of {name}": size for name, size in job["violation_max"].items()}
        for figure, value in own.items():
            figures[row, figure][job["seed"]] = value
    return figures
