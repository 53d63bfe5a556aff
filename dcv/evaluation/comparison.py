"""Compare the jobs of a multirun: over seeds, and pairwise on the scenarios that they share."""

import csv
import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from dcv.arrays import Array
from dcv.evaluation.jobs import Job, read_jobs, variants
from dcv.report import figures
from dcv.report.headlines import mean_loss, violated
from dcv.report.precision import duration, half_width, to_within
from dcv.storage import replacing
from dcv.tables import spreadsheet_text

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
_LATEX |= {"µ": r"$\mu$"}
_NEGLIGIBLE = 1e-4  # a violation, as a share of the spread of the constrained quantity
_ALIKE = 2.0  # violations within this factor of the least do not decide the order


@dataclass(frozen=True)
class Comparison:
    """A row for each variant: a case and method with the same settings, but for the seed."""

    rows: list[dict[str, Any]]
    notes: list[str]

    def readable(self) -> tuple[list[str], list[list[str]]]:
        """Return the columns and rows as text."""
        columns = ["case", "variant", "seeds", "failed", "largest violation", "mean loss"]
        columns += ["sd over seeds", "above the first", "95 % interval", "fit", "step"]
        return columns, [
            [
                *(str(row[key]) for key in ("case", "variant", "seeds", "failed_scenarios")),
                row["violations"],
                mean_loss(row),
                "-" if row["loss_seed_std"] is None else f"{row['loss_seed_std']:.2g}",
                *_difference(row),
                *(duration(row[key]) for key in ("fit_seconds", "step_seconds")),
            ]
            for row in self.rows
        ]


@dataclass(frozen=True)
class _Variant:
    """The jobs of one variant, a job for each seed."""

    name: str
    jobs: list[Job]

    def each(self, key: str) -> Array:
        return np.array([job.metrics.get(key, 0.0) for job in self.jobs])

    def seconds(self, key: str) -> float | None:
        """Return the median over the seeds of a time, if it was taken."""
        times = [job.timing[key] for job in self.jobs if job.timing.get(key) is not None]
        return float(np.median(times)) if times else None

    @property
    def scenarios(self) -> set[float]:
        """Those in which no seed failed."""
        return set.intersection(*(set(job.losses) for job in self.jobs))

    def losses(self, scenarios: set[float]) -> Array:
        """Return the loss of each scenario, averaged over seeds."""
        return np.mean([[job.losses[s] for s in sorted(scenarios)] for job in self.jobs], axis=0)

    @property
    def violation(self) -> float:
        """The largest of any seed, relative to the quantity's spread where the file gives that."""
        return max(
            m.get("violation_relative", max(m["violation_max"].values(), default=0.0))
            for m in (job.metrics for job in self.jobs)
        )

    def violations(self) -> str:
        """Name the constraints that are broken most often, with their largest violations."""
        broken = list(dict.fromkeys(name for job in self.jobs for name in violated(job.metrics)))
        named = [
            f"{name} {max(job.metrics['violation_max'][name] for job in self.jobs):.3g}"
            for name in broken[:2]
        ]
        return ", ".join(named + [f"and {len(broken) - 2} more"] * (len(broken) > 2)) or "none"


def compare(folder: Path, since: float = 0.0) -> Comparison | None:
    """Compare the jobs in `folder` that ran after `since`, and write `comparison.*`."""
    jobs, missing = read_jobs(folder, since)
    if not jobs:
        return None
    groups: dict[tuple[Any, ...], dict[str, list[Job]]] = defaultdict(lambda: defaultdict(list))
    for job, name in variants(jobs).items():
        tests = tuple(job.metrics[key] for key in ("case", "test_key", "evaluation_seed", "noise"))
        groups[tests][name].append(job)
    rows = []
    for (case, *_), named in groups.items():
        ranked = _ranked([_Variant(*item) for item in named.items()], some_failed=missing > 0)
        rows += [_row(case, variant, ranked[0]) for variant in ranked]
    notes = [
        "Rows are in order of failures, then of violations, and only then of loss.",
        "Losses are averaged over seeds, with 95 % intervals over the test scenarios. Differences "
        "are paired on the scenarios in which neither variant failed.",
        "Times are medians. That of a fit includes whatever solving the cache did not spare it.",
    ]
    if missing:
        notes.append(
            f"{missing} of {missing + len(jobs)} jobs failed or ran no closed loop. A variant that "
            "lacks seeds is ranked after those that have them all."
        )
    if any(job.metrics.get("scenarios_seen_in_training") for job in jobs):
        notes.append("Some test scenarios were trained on; each job's report says how many.")
    comparison = Comparison(rows, notes)
    _write(folder / "comparison", comparison)
    return comparison


def _ranked(entrants: list[_Variant], some_failed: bool) -> list[_Variant]:
    """Order variants that met the same test scenarios, so that no failure or violation pays."""

    def failures(variant: _Variant) -> tuple[int, float]:
        return -len(variant.jobs) * some_failed, variant.each("failed_scenarios").mean()

    ranked = []
    for _, equals in groupby(sorted(entrants, key=failures), failures):
        left = sorted(equals, key=lambda variant: variant.violation)
        while left:
            allowed = max(_ALIKE * left[0].violation, _NEGLIGIBLE)
            peers = [variant for variant in left if variant.violation <= allowed]
            left = left[len(peers) :]
            shared = set.intersection(*(variant.scenarios for variant in peers))
            ranked += sorted(peers, key=lambda variant: variant.losses(shared).sum())
    return ranked


def _row(case: str, variant: _Variant, first: _Variant) -> dict[str, Any]:
    means, own = variant.each("loss_mean"), variant.losses(variant.scenarios)
    shared = variant.scenarios & first.scenarios
    difference = variant.losses(shared) - first.losses(shared)
    half = half_width(difference) if variant is not first and len(shared) > 1 else None
    return {
        "case": case,
        "variant": variant.name,
        "seeds": len(means),
        "failed_scenarios": int(variant.each("failed_scenarios").sum()),
        "loss_mean": float(means.mean()),
        "loss_seed_std": float(means.std(ddof=1)) if len(means) > 1 else None,
        "shared_scenarios": len(shared),
        "difference": float(difference.mean()) if shared else None,
        "low": None if half is None else float(difference.mean() - half),
        "high": None if half is None else float(difference.mean() + half),
        "loss_ci95": half_width(own) if len(own) > 1 else 0.0,
        "loss_accuracy": float(variant.each("loss_accuracy").max()),
        "violations": variant.violations(),
        "violation_relative": variant.violation,
        "fit_seconds": variant.seconds("fit_seconds"),
        "step_seconds": variant.seconds("step_seconds"),
    }


def _difference(row: dict[str, Any]) -> list[str]:
    if row["low"] is None:
        return [f"{row['difference']:.3g}" if row["difference"] else "-", "-"]
    if max(-row["low"], row["high"]) < row["loss_accuracy"]:
        return [f"below {row['loss_accuracy']:.1g}", "-"]
    half = max((row["high"] - row["low"]) / 2, row["loss_accuracy"])
    difference, low, high = (to_within(row[key], half) for key in ("difference", "low", "high"))
    return [difference, f"{low} to {high}"]


def _write(stem: Path, comparison: Comparison) -> None:
    with (
        replacing(stem.with_suffix(".csv")) as path,
        path.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(comparison.rows[0])
        for row in comparison.rows:
            writer.writerow(spreadsheet_text(v) if isinstance(v, str) else v for v in row.values())
    columns, rows = comparison.readable()
    texts = {
        ".md": "\n".join([_markdown(columns, rows), *comparison.notes, ""]),
        ".tex": _latex(columns, rows),
    }
    for suffix, text in texts.items():
        with replacing(stem.with_suffix(suffix)) as path:
            path.write_text(text, encoding="utf-8")
    with replacing(stem.with_suffix(".png")) as path:
        _figure(comparison.rows).savefig(path, dpi=130)


def _markdown(columns: list[str], rows: list[list[str]]) -> str:
    lines = [
        [re.sub(r"([\\|<>*`\[\]])", r"\\\1", cell) for cell in row] for row in (columns, *rows)
    ]
    lines.insert(1, ["---"] * len(columns))
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _latex(columns: list[str], rows: list[list[str]]) -> str:
    def line(cells: list[str]) -> str:
        escaped = (
            re.sub(r"[\\~^<>|±µ&%$#_{}]", lambda m: _LATEX.get(m[0], f"\\{m[0]}"), c) for c in cells
        )
        return " & ".join(escaped) + r" \\"

    opening = rf"\begin{{tabular}}{{ll{'r' * (len(columns) - 2)}}}"
    rule = r"\hline"
    return "\n".join(
        [opening, rule, line(columns), rule, *map(line, rows), rule, r"\end{tabular}", ""]
    )


def _figure(rows: list[dict[str, Any]]) -> figures.Figure:
    cases = list(dict.fromkeys(row["case"] for row in rows))
    figure, axes = figures.panels(2 * len(cases), height=1.2 + 0.4 * len(rows) / len(cases))
    for case, means, gaps in zip(cases, axes[::2], axes[1::2], strict=True):
        own = [row for row in reversed(rows) if row["case"] == case]
        places = range(len(own))
        spread = [row["loss_seed_std"] or 0 for row in own]
        means.errorbar([row["loss_mean"] for row in own], places, xerr=spread, fmt="o", capsize=3)
        halves = [(row["high"] - row["low"]) / 2 if row["low"] is not None else 0 for row in own]
        gaps.errorbar(
            [row["difference"] or 0 for row in own], places, xerr=halves, fmt="o", capsize=3
        )
        gaps.axvline(0, color="black", linewidth=1)
        means.set_yticks(places, [figures.text(_flagged(row)) for row in own])
        gaps.set_yticks(places, [""] * len(own))
        means.set(title=figures.text(case), xlabel="mean loss, and its sd over seeds")
        gaps.set(xlabel="loss above the first, with its\npaired 95 % interval")
        for ax in (means, gaps):
            ax.set_ylim(-0.6, len(own) - 0.4)
            ax.locator_params(axis="x", nbins=5)
    return figure


def _flagged(row: dict[str, Any]) -> str:
    """Return a variant's name, with what its loss alone would hide."""
    flags = [f"{row['failed_scenarios']} failed"] * (row["failed_scenarios"] > 0)
    flags += ["breaks limits"] * (row["violation_relative"] > _NEGLIGIBLE)
    return f"{row['variant']}\n({', '.join(flags)})" if flags else row["variant"]
