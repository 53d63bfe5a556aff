"""The report: one HTML file that needs nothing beside it."""

import base64
from pathlib import Path
from typing import Any

import jinja2

from dcv.control.record import Record
from dcv.report.headlines import headlines
from dcv.storage import replacing


def flattened(values: dict[str, Any], separator: str = ".") -> dict[str, Any]:
    """Return nested values under joined keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= {f"{key}{separator}{k}": v for k, v in flattened(value, separator).items()}
        else:
            flat[key] = value
    return flat


def shown(value: Any) -> str:
    """Write a value for reading."""
    if isinstance(value, list):
        return f"[{', '.join(map(shown, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else "-" if value is None else str(value)


def write_report(
    path: Path,
    metrics: dict[str, Any],
    notes: list[str],
    tables: dict[str, dict[str, Any]],
    pictures: list[tuple[str, str, Path]],
    record: Record,
) -> None:
    """Write the report, with the PNG files of `pictures` (title, caption, file) inside it."""
    templates = jinja2.Environment(loader=jinja2.PackageLoader("dcv.report"), autoescape=True)
    templates.filters["shown"] = shown
    text = templates.get_template("report.html.jinja").render(
        metrics=metrics,
        headlines=headlines(metrics),
        notes=notes,
        tables=tables,
        pictures=[
            (*text, base64.b64encode(file.read_bytes()).decode()) for *text, file in pictures
        ],
        details={
            "All metrics": flattened(metrics),
            "Settings of the fit": flattened(record.config),
        },
    )
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
