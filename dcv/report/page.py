"""The report: one HTML file that needs nothing beside it."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

from dcv.report.plot import Plot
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


@dataclass(frozen=True)
class Page:
    """A report. Its plots are by file name, and its `details` are folded away at the end."""

    title: str
    summary: str
    headlines: Sequence[tuple[str, str]]
    notes: list[str]
    tables: dict[str, dict[str, Any]]
    plots: dict[str, Plot]
    details: dict[str, dict[str, Any]] = field(default_factory=dict)

    def save(self, folder: Path) -> None:
        """Write `figures/`, and `report.html` with those inside it."""
        pictures = []
        for name, plot in self.plots.items():
            with replacing(path := folder / "figures" / f"{name}.png") as partial:
                plot.draw().savefig(partial, dpi=110)
            pictures.append(
                (plot.title, plot.caption, base64.b64encode(path.read_bytes()).decode())
            )
        templates = jinja2.Environment(loader=jinja2.PackageLoader("dcv.report"), autoescape=True)
        templates.filters |= {"shown": shown, "flattened": flattened}
        text = templates.get_template("report.html.jinja").render(vars(self), pictures=pictures)
        with replacing(folder / "report.html") as partial:
            partial.write_text(text, encoding="utf-8")
