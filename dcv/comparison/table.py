"""A comparison's table, as text, CSV, LaTeX and a figure."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from dcv.report import figures
from dcv.report.headlines import mean_loss
from dcv.report.precision import duration, to_within
from dcv.storage import replacing
from dcv.tables import spreadsheet_text

NEGLIGIBLE = 1e-4  # a violation, as a share of the spread of the constrained quantity
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
_LATEX |= {"µ": r"$\mu$"}


@dataclass(frozen=True)
class Comparison:
    """`rows` has a dict for each variant: a case and method with the same settings but the seed."""

    rows: list[dict[str, Any]]
    notes: list[str]

    def readable(self) -> tuple[list[str], list[list[str]]]:
        """Return the columns and rows as text."""
        columns = ["case", "variant", "seeds", "failed", "largest violation", "mean loss"]
        columns += ["sd over seeds", "difference", "95 % interval", "fit", "step"]
        plain = ("case", "variant", "seeds", "failed_scenarios", "violations")
        return columns, [
            [
                *(str(row[key]) for key in plain),
                mean_loss(row | {"loss_ci95": row["loss_ci95"] or 0.0}),
                "-" if row["loss_seed_std"] is None else f"{row['loss_seed_std']:.2g}",
                *_difference(row),
                *(duration(row[key]) for key in ("fit_seconds", "step_seconds")),
            ]
            for row in self.rows
        ]

    def __str__(self) -> str:
        columns, rows = self.readable()
        return "\n".join([pd.DataFrame(rows, columns=columns).to_string(index=False), *self.notes])

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `comparison.md`, `.csv`, `.tex` and `.png`."""
        columns, rows = self.readable()
        cells = pd.DataFrame(self.rows).map(lambda v: spreadsheet_text(v) if type(v) is str else v)
        csv = cells.to_csv(index=False, lineterminator="\n")
        page = _markdown([columns, ["---"] * len(columns), *rows, *([n] for n in self.notes)])
        for suffix, text in (("csv", csv), ("md", page), ("tex", _latex(columns, rows))):
            with replacing(Path(folder, f"comparison.{suffix}")) as path:
                path.write_text(text, encoding="utf-8")
        with replacing(Path(folder, "comparison.png")) as path:
            _figure(self.rows).savefig(path, dpi=130)


def _difference(row: dict[str, Any]) -> list[str]:
    if row["low"] is None:
        return [f"{row['difference']:.3g}" if row["difference"] else "-", "-"]
    if max(-row["low"], row["high"]) < row["loss_accuracy"]:
        return [f"below {row['loss_accuracy']:.1g}", "-"]
    half = max((row["high"] - row["low"]) / 2, row["loss_accuracy"])
    difference, low, high = (to_within(row[key], half) for key in ("difference", "low", "high"))
    return [difference, f"{low} to {high}"]


def _markdown(rows: list[list[str]]) -> str:
    """Write a table, in which a row of one cell is a paragraph below it."""
    lines = ([re.sub(r"([\\|<>*`\[\]])", r"\\\1", cell) for cell in row] for row in rows)
    return "".join(f"| {' | '.join(line)} |\n" if line[1:] else f"\n{line[0]}\n" for line in lines)


def _latex(columns: list[str], rows: list[list[str]]) -> str:
    def escaped(cell: str) -> str:
        return re.sub(r"[\\~^<>|±µ&%$#_{}]", lambda m: _LATEX.get(m[0], f"\\{m[0]}"), cell)

    head, *body = (" & ".join(map(escaped, cells)) + r" \\" for cells in (columns, *rows))
    opening, rule = rf"\begin{{tabular}}{{ll{'r' * (len(columns) - 2)}}}", r"\hline"
    return "\n".join([opening, rule, head, rule, *body, rule, r"\end{tabular}", ""])


def _figure(rows: list[dict[str, Any]]) -> figures.Figure:
    cases = pd.DataFrame(rows[::-1]).fillna(0).groupby("case")
    figure, axes = figures.panels(2 * len(cases), height=1.2 + 0.4 * len(rows) / len(cases))
    for (case, own), means, gaps in zip(cases, axes[::2], axes[1::2], strict=True):
        for ax, middle, end in ((means, "loss_mean", "loss_ci95_"), (gaps, "difference", "")):
            ax.plot(own[middle], places := range(len(own)), "o")
            ax.hlines(places, own[f"{end}low"], own[f"{end}high"])
            ax.set_ylim(-0.6, len(own) - 0.4)
            ax.locator_params(axis="x", nbins=5)
        gaps.axvline(0, color="black", linewidth=1)
        means.set_yticks(places, [figures.text(_flagged(row)) for _, row in own.iterrows()])
        means.set(title=figures.text(case), xlabel="mean loss, with its 95 % interval")
        gaps.set(xlabel="paired difference, with its 95 % interval", yticks=[])
    return figure


def _flagged(row: pd.Series) -> str:
    """Return a variant's name, with what its loss alone would hide."""
    flags = [f"{row['failed_scenarios']} failed"] * (row["failed_scenarios"] > 0)
    flags += ["breaks limits"] * (row["violation_relative"] > NEGLIGIBLE)
    return f"{row['variant']}\n({', '.join(flags)})" if flags else row["variant"]
