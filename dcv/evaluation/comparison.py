"""Compare the jobs of a multirun: over seeds, and pairwise on the scenarios that they share."""

import csv
import json
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy import stats

from dcv.arrays import Array
from dcv.evaluation import figures
from dcv.storage import replacing
from dcv.tables import read_table, spreadsheet_text

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}


@dataclass(frozen=True)
class _Job:
    overrides: set[str]
    metrics: dict[str, Any]
    losses: dict[float, float]  # by scenario


@dataclass(frozen=True)
class Comparison:
    """A row for each variant: a case and method with the same settings, but for the seed."""

    rows: list[dict[str, Any]]
    notes: list[str]

    def readable(self) -> tuple[list[str], list[list[str]]]:
        """Return the columns and rows as text."""
        columns = ["case", "variant", "seeds", "failed", "mean loss", "sd over seeds"]
        columns += ["above the best", "95 % interval"]
        return columns, [
            [
                *(str(row[key]) for key in ("case", "variant", "seeds", "failed_scenarios")),
                *(_number(row[key]) for key in ("loss_mean", "loss_seed_std", "difference")),
                f"{_number(row['low'])} to {_number(row['high'])}"
                if row["low"] is not None
                else "-",
            ]
            for row in self.rows
        ]


def interval(values: Array) -> tuple[float, float]:
    """Return Student's 95 % confidence interval of the mean."""
    half = stats.t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean() - half), float(values.mean() + half)


def compare(folder: Path, since: float = 0.0) -> Comparison | None:
    """Compare the jobs in `folder` that started after `since`, and write `comparison.*`."""
    started = [
        p for p in sorted(folder.glob("**/.hydra/overrides.yaml")) if p.stat().st_mtime >= since - 1
    ]
    finished = [job for path in started if (job := _read(path))]
    jobs = [job for job in finished if job.losses]
    if not jobs:
        return None
    shared = set.intersection(*(job.overrides for job in jobs))
    groups: dict[tuple[str, str], dict[str, list[_Job]]] = defaultdict(lambda: defaultdict(list))
    for job in jobs:
        own = [o for o in sorted(job.overrides - shared) if not re.match(r"(seed|case|method)=", o)]
        tests = f"{job.metrics['test_key']} {job.metrics['evaluation_seed']} {job.metrics['noise']}"
        groups[job.metrics["case"], tests][" ".join([job.metrics["method"], *own])].append(job)
    rows = [row for (case, _), variants in groups.items() for row in _ranked(case, variants)]
    notes = ["Intervals are paired over the shared test scenarios, of losses averaged over seeds."]
    if missing := len(started) - len(jobs):
        notes.append(
            f"{missing} of {len(started)} jobs failed or ran no closed loop, and are left out."
        )
    comparison = Comparison(rows, notes)
    _write(folder / "comparison", comparison)
    return comparison


def _read(overrides: Path) -> _Job | None:
    folder = overrides.parent.parent
    metrics = folder / "metrics.json"
    if not metrics.exists() or metrics.stat().st_mtime < overrides.stat().st_mtime:
        return None
    values, losses = json.loads(metrics.read_text()), {}
    if "loss_mean" in values:
        table = read_table(folder / "scenarios.csv", ["scenario", "loss"])
        losses = dict(zip(table.numbers["scenario"], table.numbers["loss"], strict=True))
    return _Job(set(yaml.safe_load(overrides.read_text(encoding="utf-8"))), values, losses)


def _ranked(case: str, variants: dict[str, list[_Job]]) -> list[dict[str, Any]]:
    """Rank variants that met the same test scenarios, and set each against the best."""
    common = sorted(set.intersection(*(set(j.losses) for jobs in variants.values() for j in jobs)))
    means = {
        name: np.array([j.metrics["loss_mean"] for j in jobs]) for name, jobs in variants.items()
    }
    order = sorted(variants, key=lambda name: means[name].mean())
    paired = {
        n: np.mean([[j.losses[s] for s in common] for j in variants[n]], axis=0) for n in order
    }
    rows = []
    for name in order:
        difference = paired[name] - paired[order[0]]
        low, high = interval(difference) if name != order[0] and len(common) > 1 else (None, None)
        rows.append(
            {
                "case": case,
                "variant": name,
                "seeds": len(means[name]),
                "failed_scenarios": sum(job.metrics["failed_scenarios"] for job in variants[name]),
                "loss_mean": float(means[name].mean()),
                "loss_seed_std": float(means[name].std(ddof=1)) if len(means[name]) > 1 else None,
                "shared_scenarios": len(common),
                "difference": float(difference.mean()) if common else None,
                "low": low,
                "high": high,
            }
        )
    return rows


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
        ".md": "\n".join([markdown(columns, rows), *comparison.notes, ""]),
        ".tex": _latex(columns, rows),
    }
    for suffix, text in texts.items():
        with replacing(stem.with_suffix(suffix)) as path:
            path.write_text(text, encoding="utf-8")
    with replacing(stem.with_suffix(".png")) as path:
        _figure(comparison.rows).savefig(path, dpi=130)


def markdown(columns: list[str], rows: list[list[str]]) -> str:
    lines = [
        [re.sub(r"([\\|<>*`\[\]])", r"\\\1", cell) for cell in row] for row in (columns, *rows)
    ]
    lines.insert(1, ["---"] * len(columns))
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _latex(columns: list[str], rows: list[list[str]]) -> str:
    def line(cells: list[str]) -> str:
        escaped = (
            re.sub(r"[\\~^<>|&%$#_{}]", lambda m: _LATEX.get(m[0], f"\\{m[0]}"), c) for c in cells
        )
        return " & ".join(escaped) + r" \\"

    opening = rf"\begin{{tabular}}{{ll{'r' * (len(columns) - 2)}}}"
    rule = r"\hline"
    return "\n".join(
        [opening, rule, line(columns), rule, *map(line, rows), rule, r"\end{tabular}", ""]
    )


def _figure(rows: list[dict[str, Any]]) -> figures.Figure:
    cases = list(dict.fromkeys(row["case"] for row in rows))
    figure, axes = figures.panels(2 * len(cases), height=1.2 + 0.3 * len(rows) / len(cases))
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
        means.set_yticks(places, [figures.text(row["variant"]) for row in own])
        gaps.set_yticks(places, [""] * len(own))
        means.set(title=figures.text(case), xlabel="mean loss, and its sd over seeds")
        gaps.set(xlabel="loss above the best, with its paired 95 % interval")
        for ax in (means, gaps):
            ax.set_ylim(-0.6, len(own) - 0.4)
            ax.locator_params(axis="x", nbins=5)
    return figure


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.3g}"
