"""The results file: each job's figures, each case's comparisons, and the solver's counts."""

import json
import os
import platform
import re
from pathlib import Path
from typing import Any

import dcv
from experiments.suite.jobs import CASES, DCV, Case, Job, jobs_of
from experiments.suite.running import ending, succeeded

FORMAT = 1
Results = dict[str, Any]
_METRICS = (
    "scenarios",
    "failed_scenarios",
    "optimal_cost_mean",
    "loss_mean",
    "loss_max",
    "loss_accuracy",
    "violation_max",
)
_WHERE_KNOWN = ("risk_events", "risk_trials", "fit_seconds", "step_seconds", "long_run")


def read(path: Path) -> Results:
    """Return a results file, or end the program if it is none that this code can read."""
    try:
        results = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot read the results in {path}: {error}") from error
    if not (isinstance(results, dict) and results.get("format") == FORMAT and "cases" in results):
        raise SystemExit(f"{path} is not a results file of format {FORMAT}.")
    return results


def write(path: Path, cases: dict[str, Any]) -> None:
    """Write the entries of cases, with what sums them up. The file is never left half written."""
    ended = [job for entry in cases.values() for job in entry["jobs"].values()]
    solver: dict[str, Any] = {}
    for job in ended:
        solver = _added(solver, job.get("solver", {}))
    results = {
        "format": FORMAT,
        "commit": ", ".join(sorted({job["commit"] for job in ended})),
        "machine": ", ".join(sorted({entry["machine"] for entry in cases.values()})),
        "processor_seconds": round(sum(job["processor_seconds"] for job in ended)),
        "failed": [n for e in cases.values() for n, job in e["jobs"].items() if "error" in job],
        "solver": solver,
        "cases": {name: cases[name] for name in CASES if name in cases},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(json.dumps(results, indent=1) + "\n", encoding="utf-8")
    partial.replace(path)


def entry_of(case: Case, folder: Path, commit: str = "unknown") -> dict[str, Any]:
    """Return what the runs in `folder` show of a case. `commit` is for logs that name none."""
    logs = (re.search(r"-(\d+)\.log$", log.name) for log in folder.glob(f"{case.name}-*.log"))
    seeds = sorted({int(found[1]) for found in logs if found})
    ended = [job for job in jobs_of([case], seeds) if ending(folder, job)]
    good = [job for job in ended if succeeded(folder, job)]
    rows = [
        row | {"few": few}
        for few in (False, True)
        for row in _compared([folder / job.name for job in good if job.few == few])
    ]
    jobs = {job.name: _figures(job, folder, commit) for job in ended}
    return {"machine": _machine(), "comparison": rows, "jobs": jobs}


def add(entries: dict[str, Any], job: Job, folder: Path) -> None:
    """Put a job that has ended among the entries. One of a user's method changes no other."""
    empty = {"machine": _machine(), "comparison": [], "jobs": {}}
    entry, planned = entries.setdefault(job.case.name, empty), (DCV, *job.case.baselines)
    if job.method not in planned:
        entry["jobs"][job.name] = _figures(job, folder, "unknown")
        return
    names = {method.name for method in planned}
    added = {name: own for name, own in entry["jobs"].items() if own["method"] not in names}
    entry |= entry_of(job.case, folder)
    entry["jobs"] |= added


def _compared(runs: list[Path]) -> list[dict[str, Any]]:
    """Return the rows of a comparison, with differences from the DCV if that has run."""
    rows = dcv.compare(*runs).rows if runs else []
    names = [row["variant"] for row in sorted(rows, key=lambda row: -row["seeds"])]
    reference = next((name for name in names if name.split()[0] == DCV.name), None)
    return dcv.compare(*runs, reference=reference).rows if reference else rows


def _figures(job: Job, folder: Path, commit: str) -> dict[str, Any]:
    lines, own = ending(folder, job), folder / job.name
    figures: dict[str, Any] = {
        "method": job.method.name,
        "seed": job.seed,
        "few": job.few,
        "commit": lines.get("commit", commit),
        "wall_seconds": round(_seconds(lines["real"]), 1),
        "processor_seconds": round(_seconds(lines["user"]) + _seconds(lines["sys"]), 1),
    }
    if "megabytes" in lines:
        figures["megabytes"] = int(lines["megabytes"])
    if not succeeded(folder, job):
        log = (folder / f"{job.name}.log").read_text(encoding="utf-8", errors="replace")
        last = log.rpartition("\nreal\t")[0].strip().rpartition("\n")[2]
        return figures | {"error": f"exit status {lines.get('status', 'unknown')}: {last}"}
    metrics = json.loads((own / "metrics.json").read_bytes())
    figures |= {key: metrics[key] for key in _METRICS}
    if (timing := own / "timing.json").exists():
        metrics |= json.loads(timing.read_bytes())
    figures |= {key: metrics[key] for key in _WHERE_KNOWN if key in metrics}
    if figures.get("fit_seconds"):  # less the share of the time in which other work had the core
        figures["fit_seconds"] *= min(figures["processor_seconds"] / figures["wall_seconds"], 1)
    if not job.again and (solver := (metrics.get("design", {}) | metrics).get("solver")):
        figures["solver"] = solver
    if not job.again and (plan := metrics.get("design", {}).get("plan")):
        figures["stages"] = [step["stage"] for step in plan]
    return figures


def _added(total: dict[str, Any], counts: dict[str, Any]) -> dict[str, Any]:
    """Add nested counts, name by name."""
    return total | {
        key: _added(total.get(key, {}), n) if isinstance(n, dict) else total.get(key, 0) + n
        for key, n in counts.items()
    }


def _seconds(written: str) -> float:
    minutes, seconds = written.removesuffix("s").split("m")
    return 60 * int(minutes) + float(seconds)


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text("utf-8")) if info.exists() else None
    processor = model[1] if model else platform.machine()
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"{os.cpu_count()} cores of {processor} ({system})"
