"""How a controller came to be, as plain values that travel in its checkpoint."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Record:
    """What a report needs to describe a fit, long after it.

    Attributes:
        config: the resolved `method`, `data` and `trainer` settings.
        dataset: the key of the training data, or of the problem if one point of it was enough.
        metrics: figures of the design itself, such as its predicted loss.
        notes: sentences that the user should read.
        tables: by title, {"columns": [name], "rows": [[value]]}.
        curves: by title, {"x": label, "y": label, "log": bool, "lines": {name: [xs, ys]}} and
            perhaps a "caption".
        seconds: that `dcv.fit` took, with any solving that the cache did not spare it.
        time_unit: that of the case.
    """

    method: str = "unnamed"
    case: str = ""
    seed: int = 0
    version: str = ""
    config: dict[str, Any] = field(default_factory=dict)
    dataset: str = ""
    metrics: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)
    curves: dict[str, dict[str, Any]] = field(default_factory=dict)
    seconds: float | None = None
    time_unit: str = ""

    def statement(self) -> list[str]:
        """Return sentences on how the controller was fitted and checked."""
        lines = [
            f"Fitted by {self.method} to {self.case}, with seed {self.seed} and dcv {self.version}."
        ]
        if table := self.tables.get("Training scenarios"):
            counts = "; ".join(f"{count} {outcome}" for outcome, count in table["rows"])
            lines.append(f"Training scenarios: {counts}.")
        if risk := self.metrics.get("risk"):
            lines.append(
                f"It is to keep its limits in all but {100 * risk:g} % of feasible scenarios."
            )
        return lines + [note for note in self.notes if note.startswith("Warning")]
