"""Shadow mode: replay a plant's log through a controller, which does not act."""

import copy
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dcv.arrays import Array, Indices
from dcv.control.controller import Controller
from dcv.errors import ConfigError, DataError
from dcv.estimation.status import MEANINGS, Status
from dcv.logs.series import LogSettings, Series, read_series
from dcv.report.logs import replay_figure
from dcv.report.page import Page
from dcv.report.plot import Plot
from dcv.tables import write_table

_DOUBTED = Status.UNEXPLAINED | Status.REJECTED
_LISTED = 20  # periods in the report


@dataclass(frozen=True)
class Replay:
    """What `dcv.monitor` saw, with an entry for each sample of the log. Signals are by name.

    Attributes:
        measurements, applied: as they were logged.
        proposed: the inputs that the controller would have set, after those that were applied.
        estimates: of its Kalman filter, if it has one.
        status: its flags.
    """

    source: str
    times: Array
    measurements: dict[str, Array]
    applied: dict[str, Array]
    proposed: dict[str, Array]
    estimates: dict[str, Array]
    status: Indices
    notes: list[str]

    @property
    def unexplained(self) -> list[tuple[float, float]]:
        """The first and last time of each period in which the model does not explain the log."""
        edges = np.flatnonzero(np.diff(self.status & Status.UNEXPLAINED, prepend=0, append=0))
        return [(float(self.times[a]), float(self.times[b - 1])) for a, b in edges.reshape(-1, 2)]

    def __repr__(self) -> str:
        return f"<replay of {self.source}: {len(self.times)} samples>"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `replay.csv`, `figures/` and `report.html`."""
        columns: dict[str, Any] = {"time of sample": self.times, **self.measurements}
        for role, group in (
            ("applied", self.applied),
            ("proposed", self.proposed),
            ("estimate of", self.estimates),
        ):
            columns |= {f"{role} {name}": values for name, values in group.items()}
        columns["status flags"] = [str(Status(flags).name) for flags in self.status.tolist()]
        write_table(Path(folder) / "replay.csv", columns)

        doubted = self.status & _DOUBTED > 0
        shading = " Shading marks a reading that was left out, or that the model does not explain."
        inputs = [(name, self.applied[name], own) for name, own in self.proposed.items()]
        seen = [
            (n, self.measurements.get(n), self.estimates.get(n))
            for n in self.measurements | self.estimates
        ]
        plots = {
            "inputs": Plot(
                "Inputs",
                f"What was done, and what the controller would have done next.{shading}",
                partial(replay_figure, self.times, inputs, doubted),
            ),
            "estimates": Plot(
                "Readings and estimates",
                shading.strip(),
                partial(replay_figure, self.times, seen, doubted),
            ),
        }
        gaps = [
            (name, np.ma.masked_invalid(own - self.applied[name]))
            for name, own in self.proposed.items()
        ]
        figures = [
            (
                f"RMS of proposed less applied {n}",
                f"{np.sqrt((g**2).filled(0).sum() / max(g.count(), 1)):.3g}",
            )
            for n, g in gaps
        ]
        figures.append(("Samples with no flag", f"{100 * np.mean(self.status == 0):.3g} %"))
        counts = [
            [f.name, int(np.sum(self.status & f > 0)), meaning] for f, meaning in MEANINGS.items()
        ]
        longest = sorted(sorted(self.unexplained, key=lambda ends: ends[0] - ends[1])[:_LISTED])
        tables: dict[str, dict[str, Any]] = {
            "Where the model does not explain the plant": {
                "columns": ["From", "To"],
                "rows": longest,
            },
            "Flags": {
                "columns": ["Flag", "Samples", "Meaning"],
                "rows": [row for row in counts if row[1]],
            },
        }
        tables = {title: table for title, table in tables.items() if table["rows"]}
        summary = (
            f"{len(self.times)} samples. The controller did not act, so this shows no closed loop."
        )
        Page(f"Replay of {self.source}", summary, figures, self.notes, tables, plots).save(
            Path(folder)
        )


def monitor(controller: Controller, log: Any, **options: Any) -> Replay:
    """Replay a log through a copy of the controller, telling it the inputs that the plant had.

    It starts anew in each run, and after each long gap.

    Args:
        log, options: are as for `dcv.calibrate`. The columns are the controller's measurements and
            inputs.

    Raises:
        DataError: if the log cannot be read beyond doubt, or has another sample time.
    """
    if not isinstance(controller, Controller):
        raise ConfigError(
            f"monitor() takes a controller first, and then a log; not {controller!r}."
        )
    signals, controller = controller.signals, copy.deepcopy(controller)
    unit = controller.record.time_unit
    logs, notes = read_series(
        log, LogSettings.of(options), signals.inputs, signals.measurements, (), unit
    )
    times, rows, end = [], [], 0.0
    for series in logs:
        _require_suits(controller, series)
        step = series.sample_time or signals.sample_time or 1
        times.append(max(series.start, end) + step * np.arange(len(series)))
        end, last = times[-1][-1] + step, None
        controller.reset()
        for y, applied in zip(
            series.matrix(signals.measurements), series.matrix(signals.inputs), strict=True
        ):
            u = controller.step(y, applied=last)
            rows.append((y, applied, u, *_beliefs(controller)))
            last = applied
    y, applied, u, estimates, status = zip(*rows, strict=True)
    if not estimates[0]:
        notes.append("With no Kalman filter, it cannot tell if the model explains the plant.")
    return Replay(
        ", ".join(dict.fromkeys(series.source for series in logs)),
        np.concatenate(times),
        dict(zip(signals.measurements, np.transpose(y), strict=True)),
        dict(zip(signals.inputs, np.transpose(applied), strict=True)),
        dict(zip(signals.inputs, np.transpose(u), strict=True)),
        {name: np.array([estimate[name] for estimate in estimates]) for name in estimates[0]},
        np.array(status, dtype=np.intp),
        notes,
    )


def _beliefs(controller: Controller) -> tuple[dict[str, float], int]:
    if not controller.signals.kalman:
        return {}, controller.status
    biases = {f"bias of {n}": b for n, b in controller.bias.items() if controller.signals.integral}
    return (
        controller.estimate | biases,
        controller.status | Status.UNEXPLAINED * controller.unexplained,
    )


def _require_suits(controller: Controller, series: Series) -> None:
    signals = controller.signals
    step = series.sample_time or signals.sample_time
    if signals.sample_time and not np.isclose(step, signals.sample_time, rtol=1e-2):
        raise DataError(
            f"{series.source} has a sample every {step:g}, and the controller acts every "
            f"{signals.sample_time:g}. Sample the log at that rate."
        )
    if 0 < signals.steps < len(series):
        raise DataError(
            f"{series.source} has a run of {len(series)} samples, and the controller's ends after "
            f"{signals.steps}. Give `scenario`, the column that tells the runs apart."
        )
