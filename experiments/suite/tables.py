"""Write the tables of the README and the manual from the results, between marker comments."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import fmean, median
from typing import Any

from experiments.suite.jobs import CASES, DCV, FEW_SCENARIOS, Case, jobs_of
from experiments.suite.leaderboard import standings
from experiments.suite.results import Results
from experiments.suite.running import ROOT

PAGES = (ROOT / "README.md", *(ROOT / "docs/results" / f"{n}.md" for n in ("suite", "leaderboard")))
SEEDS = (0, 1, 2)
Row = dict[str, Any]  # of a comparison
# From the worst for the DCV to the best.
_VERDICTS = ("baseline", "perhaps baseline", "neither", "tie", "perhaps DCV", "DCV")
_CLOSE = 0.1  # of the larger loss: a difference within it that may be chance is a tie


def filled(page: Path, results: Results) -> str:
    """Return a page with each table anew between `<!-- suite: NAME -->` and `<!-- end -->`."""
    return re.sub(
        r"(<!-- suite: (\w+) -->\n).*?(<!-- end -->)",
        lambda found: f"{found[1]}\n{_TABLES[found[2]](results)}\n\n{found[3]}",
        page.read_text(encoding="utf-8"),
        flags=re.S,
    )


def verdict(ours: Row, baseline: Row) -> str:
    """Say which is better in loss, or in keeping limits and not failing, and worse in neither."""
    gap, low, high = (baseline[key] for key in ("difference", "low", "high"))
    shown = low is not None and not low <= 0 <= high
    close = _CLOSE * max(abs(ours["loss_mean"]), abs(baseline["loss_mean"]))
    winners = set()
    if gap is not None and abs(gap) > max(baseline["loss_accuracy"], 0 if shown else close):
        winners.add("DCV" if gap > 0 else "baseline")
    if ours["tier"] != baseline["tier"]:
        winners.add("DCV" if ours["tier"] < baseline["tier"] else "baseline")
        shown = True
    if len(winners) != 1:
        return "neither" if winners else "tie"
    return "perhaps " * (not shown) + winners.pop()


def _pairs(entry: dict[str, Any]) -> list[tuple[Row, Row]]:
    """Return each baseline's row, after that of the DCV on the same scenarios."""
    rows = entry["comparison"]
    return [
        (ours, row)
        for row in rows
        for ours in rows
        if (ours["variant"], ours["few"]) == (row["reference"], row["few"])
        and _method(ours) == DCV.name != _method(row)
    ]


def _headlines(results: Results) -> str:
    lines = []
    for case, entry in _entries(results):
        alone = [row for row in entry["comparison"] if _method(row) == DCV.name]
        if pairs := _pairs(entry):
            ours, other = min(
                pairs, key=lambda p: (_VERDICTS.index(verdict(*p)), p[1]["difference"] or 0)
            )
            rival = f"{_title(case, other)}: {_result(case, entry, other)}"
            better = verdict(ours, other).replace("baseline", "**baseline**")
            cells = [_result(case, entry, ours), rival, better]
        else:
            ours = alone[0] if alone else {"few": False}
            cells = [_result(case, entry, ours) if alone else "no result", "no result", ""]
        measure = case.measure + f", first {FEW_SCENARIOS} scenarios" * ours["few"]
        lines.append([f"`{case.name}`, {case.trait}", measure, *cells])
    columns = ["Case", "Measure", "DCV", "Strongest baseline", "Better"]
    return f"{_markdown(columns, lines)}\n\n{_completeness(results)}".strip()


def _losses(results: Results) -> str:
    lines = []
    for case, entry in _entries(results):
        verdicts = {id(row): verdict(ours, row) for ours, row in _pairs(entry)}
        for row in _in_order(entry):
            jobs, scale = _jobs(entry, row), _scale(case, entry, row)
            mean = _estimate(row, scale, "loss_mean", "loss_ci95_low", "loss_ci95_high")
            paired = id(row) in verdicts
            lines.append(
                [
                    f"`{case.name}`{', %' * (scale != 1)}",
                    _title(case, row),
                    f"{row['seeds']}, {max(job['scenarios'] for job in jobs)}",
                    mean,
                    _number(scale * max(job["loss_max"] for job in jobs)),
                    _flaws(row) or "none",
                    _estimate(row, scale, "difference", "low", "high") if paired else "",
                    verdicts.get(id(row), ""),
                ]
            )
    columns = ["Case", "Method", "Seeds, scenarios", "Mean loss", "Largest loss"]
    return _markdown([*columns, "Violations and failures", "Less the DCV's", "Better"], lines)


def _times(results: Results) -> str:
    lines = []
    for case, entry in _entries(results):
        for row in _in_order(entry):
            if not (row["few"] and _method(row) == DCV.name):
                jobs, step = _jobs(entry, row), row["step_seconds"]
                keys = ("processor_seconds", "wall_seconds")
                times = [f"{median(job[key] for job in jobs):.0f}" for key in keys]
                times.append(str(max(job.get("megabytes", 0) for job in jobs) or ""))
                plans = dict.fromkeys(", ".join(job.get("stages", ())) for job in jobs)
                cells = [*times, _number(1e6 * step, 2) if step else "", "; or ".join(plans)]
                lines.append([f"`{case.name}`", _title(case, row), *cells])
    columns = ["Case", "Method", "Processor time, s", "Wall time, s", "Largest process, MB"]
    return _markdown([*columns, "Step, µs", "Stages"], lines)


def _leaderboard(results: Results) -> str:
    lines = []
    for name, ranked in standings(results).items():
        for one in ranked:
            first = one is ranked[0]
            figures = one.losses, [100 * risk for risk in one.risks]
            times = one.times("fit_seconds"), one.times("step_seconds", 1e-6)
            lines.append(
                [
                    f"`{name}`, {one.case.measure}" * first,
                    f"**`{one.method}`**" if first else f"`{one.method}`",
                    str(len(one.jobs)),
                    *map(_over_seeds, (*figures, *times), (3, 2, 2, 2)),
                ]
            )
    columns = ["Case", "Method", "Seeds", "Mean loss", "Runs over a limit, %", "Fit, s", "Step, µs"]
    return _markdown(columns, lines)


def _over_seeds(values: list[float], digits: int) -> str:
    if not values:
        return ""
    mean, low, high = (_number(of(values), digits) for of in (fmean, min, max))
    return mean if low == high else f"{mean} ({low} to {high})"


def _solver(results: Results) -> str:
    if not (counts := results["solver"]):
        return "These runs did not record the solver's counts."
    keys = list(dict.fromkeys(key for attempt in counts.values() for key in attempt))
    lines = [[name, *(f"{own.get(key, 0):.0f}" for key in keys)] for name, own in counts.items()]
    return _markdown(["Attempt", *(key.capitalize() for key in keys)], lines)


def _origin(results: Results) -> str:
    minutes = results["processor_seconds"] / 60
    lines = [
        f"These figures are from commit {results['commit']}, on {results['machine']}. "
        f"They took {minutes:.0f} minutes of processor time. {_completeness(results)}".strip()
    ]
    for entry in results["cases"].values():
        failed = ((name, job["error"]) for name, job in entry["jobs"].items() if "error" in job)
        lines += [f"- `{name}` failed with {_escaped(error)}" for name, error in failed]
    return "\n\n".join(lines)


def _completeness(results: Results) -> str:
    planned = {job.name for job in jobs_of(CASES.values(), SEEDS)}
    missing = planned.difference(*(entry["jobs"] for entry in results["cases"].values()))
    sentences = [f"{len(missing)} of the {len(planned)} jobs have not been run."] * bool(missing)
    sentences += [f"The job `{name}` failed." for name in results["failed"]]
    return " ".join(sentences)


def _entries(results: Results) -> list[tuple[Case, dict[str, Any]]]:
    nothing: dict[str, Any] = {"comparison": [], "jobs": {}}
    return [(case, results["cases"].get(name, nothing)) for name, case in CASES.items()]


def _in_order(entry: dict[str, Any]) -> list[Row]:
    return sorted(entry["comparison"], key=lambda row: (row["few"], _method(row) != DCV.name))


def _method(row: Row) -> str:
    return row["variant"].split()[0]


def _title(case: Case, row: Row) -> str:
    name, *settings = row["variant"].split()
    titles = {method.name: method.title for method in (DCV, *case.baselines)}
    return _escaped(" ".join([titles.get(name, name), *settings]))


def _jobs(entry: dict[str, Any], row: Row) -> list[dict[str, Any]]:
    good = (job for job in entry["jobs"].values() if "error" not in job)
    return [job for job in good if (job["method"], job["few"]) == (_method(row), row["few"])]


def _scale(case: Case, entry: dict[str, Any], row: Row) -> float:
    """Return the factor that turns a loss into the case's measure."""
    optimal = fmean(job["optimal_cost_mean"] for job in _jobs(entry, row))
    return 100 / abs(optimal) if case.measure.startswith("%") else 1.0


def _result(case: Case, entry: dict[str, Any], row: Row) -> str:
    """Write the mean over the seeds and its standard deviation, with what a loss would hide."""
    scale, deviation = _scale(case, entry, row), row["loss_seed_std"]
    if abs(row["loss_mean"]) < row["loss_accuracy"]:
        text = f"under {_number(scale * row['loss_accuracy'], 1)}"
    else:
        text = _number(scale * row["loss_mean"])
        shown = deviation and deviation > 1e-3 * abs(row["loss_mean"])  # it reaches the last digit
        text += f" ± {_number(scale * deviation, 1)}" if shown else ""
    return "; ".join(filter(None, [text, _flaws(row, "limits passed: ")]))


def _flaws(row: Row, opening: str = "") -> str:
    flaws = [opening + _escaped(row["violations"])] * (row["violations"] != "none")
    flaws += [f"{row['failed_scenarios']} scenarios failed"] * (row["failed_scenarios"] > 0)
    return "; ".join(flaws)


def _estimate(row: Row, scale: float, *keys: str) -> str:
    if row[keys[1]] is None:
        return _number(scale * row[keys[0]])
    if max(abs(row[key]) for key in keys) < row["loss_accuracy"]:
        return f"under {_number(scale * row['loss_accuracy'], 1)}"
    return "{} ({} to {})".format(*(_number(scale * row[key]) for key in keys))


def _number(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):g}".replace("e-0", "e-")


def _escaped(text: str) -> str:
    return re.sub(r"([\\|<>*\[\]])", r"\\\1", text)


def _markdown(columns: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    rows = (columns, ["---"] * len(columns), *lines)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in rows)


_TABLES: dict[str, Callable[[Results], str]] = {
    "headlines": _headlines,
    "origin": _origin,
    "leaderboard": _leaderboard,
    "losses": _losses,
    "times": _times,
    "solver": _solver,
}
