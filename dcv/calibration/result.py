"""A calibration: what the logs say of a case, and the case that knows it."""

import os
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dcv.arrays import Array
from dcv.calibration.logs import logs_of
from dcv.calibration.posterior import Posterior
from dcv.calibration.predictor import OUTLIER
from dcv.calibration.search import Search, Solution
from dcv.calibration.stored import Findings
from dcv.errors import ConfigError, DataError
from dcv.logs.series import LogSettings, Series
from dcv.process.variables import names
from dcv.report.logs import simulation_figure
from dcv.report.page import Page
from dcv.report.plot import Plot

WARM_UP = 50  # samples of a log that set its first state
_CARRIED = 1000  # samples of the parameters, which the case draws from
_PRESSED = 0.1  # of its prior's range: an estimate that piles up so near an end is held by that
_DRAWN = 3  # series in the report


@dataclass(frozen=True)
class Estimate:
    """Of one parameter. `best` is the most likely value, and `interval` holds it with 95 %."""

    mean: float
    std: float
    interval: tuple[float, float]
    best: float


class Calibration:
    """What `dcv.calibrate` found.

    Attributes:
        parameters: an `Estimate` by name.
        correlations: (parameters, parameters), in that order.
        unidentifiable: the groups of parameters that the logs cannot tell apart, or say little of.
        noise: by sensor, the standard deviation of the part of its errors that is white.
        first_states: by name, for each unbroken stretch of the logs.
        case: draws the parameters jointly, and has the fitted noise and learnt parts.
        notes: what the figures alone would not tell.
    """

    def __init__(
        self,
        search: Search,
        solution: Solution,
        posterior: Posterior,
        settings: LogSettings,
        notes: list[str],
    ) -> None:
        self._search, self._solution, self._settings = search, solution, settings
        case, predictor, samples = search.case, search.predictor, posterior.samples
        values = [search.values(solution, i).tolist() for i in range(len(search.logs))]
        self.parameters = {
            name: Estimate(
                float(c.mean()),
                float(c.std()),
                tuple(np.quantile(c, [0.025, 0.975]).tolist()),
                best,
            )
            for name, c, best in zip(names(case.parameters), samples.T, values[0], strict=False)
        }
        standard = (samples - samples.mean(axis=0)) / np.maximum(samples.std(axis=0), 1e-300)
        self.correlations: Array = standard.T @ standard / len(samples)
        self.unidentifiable = list(posterior.unidentifiable)
        white = np.sqrt(solution.noise * solution.white).tolist()
        self.noise = dict(zip(predictor.sensors, white, strict=True))
        n, shared = len(self.parameters), len(self.parameters) + len(solution.numbers)
        self.first_states = [
            dict(zip(predictor.first_names, own[shared:], strict=True)) for own in values
        ]
        self.notes = [*self._doubts(), *posterior.unidentifiable.values(), *notes]
        self._findings = Findings(
            dict(zip(self.parameters, samples[:_CARRIED].T.tolist(), strict=True)),
            {name: estimate.best for name, estimate in self.parameters.items()},
            self.noise,
            values[0][n:shared],
        )
        self.case = self._findings.applied(case)

    def __repr__(self) -> str:
        found = ", ".join(f"{n} = {e.mean:.4g} ± {e.std:.2g}" for n, e in self.parameters.items())
        return f"<calibration of {self.case.name!r}: {found or 'no parameters'}>"

    def predict(self, log: Any, *, warm_up: int = WARM_UP, **options: Any) -> dict[str, Array]:
        """Return the simulated measurements by name, for each sample of a log.

        Only the first `warm_up` samples' readings are used, to set the first state. Stretches
        follow each other, and a short gap keeps its samples. A static case uses no reading. The
        `options` are those of `calibrate`. Those that were given there hold here too.
        """
        simulated = np.vstack(
            [self._simulated(series, warm_up) for series in self._read(log, options)]
        )
        return dict(zip(self._search.predictor.sensors, simulated.T, strict=True))

    def save(self, folder: str | os.PathLike[str], validation: Any = None, **options: Any) -> None:
        """Write `calibration.json`, which `dcv.calibrated` reads, and the report.

        That draws the simulation against the `validation` log, which is read as by `predict`. With
        none, it fits the first three quarters of each log again, and simulates the rest.
        """
        self._findings.save(Path(folder))
        if validation is None:
            logs, simulated = self._last_quarters()
            caption = "The last quarter of the log, from a fit to the rest of it."
        else:
            logs = self._read(validation, options)
            simulated = [self._simulated(series, WARM_UP) for series in logs]
            caption = "A log that was not fitted."
        sensors, skipped = self._search.predictor.sensors, WARM_UP * (self.case.kind == "dynamic")
        gaps = [
            (s.matrix(sensors) - y)[min(skipped, len(s) // 2) :]
            for s, y in zip(logs, simulated, strict=True)
        ]
        read = [
            np.isfinite(s.matrix(sensors))[len(s) - len(g) :]
            for s, g in zip(logs, gaps, strict=True)
        ]
        squares = np.sum(np.vstack(gaps) ** 2, axis=0, where=np.vstack(read))
        errors = np.sqrt(squares / np.maximum(np.vstack(read).sum(axis=0), 1))
        caption += " The shaded samples set the first state." * bool(skipped)
        plots = {
            f"simulation_{i + 1}": Plot(
                f"Simulation against {series.source}",
                caption
                + " An unstable plant's simulation runs away from any log."
                * (not np.isfinite(y).all()),
                partial(
                    simulation_figure,
                    self.case,
                    series,
                    dict(zip(sensors, y.T, strict=True)),
                    min(skipped, len(series) // 2),
                ),
            )
            for i, (series, y) in enumerate(zip(logs[:_DRAWN], simulated, strict=False))
        }
        figures = [
            (f"RMS error of {name}, not fitted", f"{e:.3g}")
            for name, e in zip(sensors, errors, strict=True)
        ]
        summary = f"From {sum(map(len, self._search.logs))} samples."
        Page(
            f"Calibration of {self.case.name}", summary, figures, self.notes, self.tables(), plots
        ).save(Path(folder))

    def tables(self) -> dict[str, dict[str, Any]]:
        """Return the estimates, their correlations and the noise, as the report has them."""
        labels, solution = list(self.parameters), self._solution
        noise = zip(
            self.noise.items(),
            np.sqrt(solution.noise).tolist(),
            solution.redundancy.tolist(),
            strict=True,
        )
        tables: dict[str, dict[str, Any]] = {
            "Parameters": {
                "columns": [
                    "Parameter",
                    "Mean",
                    "Standard deviation",
                    "95 % from",
                    "to",
                    "Most likely",
                ],
                "rows": [
                    [n, e.mean, e.std, *e.interval, e.best] for n, e in self.parameters.items()
                ],
            },
            "Correlations": {
                "columns": ["", *labels],
                "rows": [
                    [n, *row]
                    for n, row in zip(labels, self.correlations.round(2).tolist(), strict=True)
                ],
            },
            "Sensors": {
                "columns": ["Sensor", "Noise", "RMS error of the fit", "Samples that count as one"],
                "rows": [[*own, error, round(count, 1)] for own, error, count in noise],
            },
        }
        return {title: table for title, table in tables.items() if table["rows"]}

    def _read(self, log: Any, options: dict[str, Any]) -> list[Series]:
        settings = LogSettings.of(asdict(self._settings) | options)
        logs, step = logs_of(self._search.case, log, settings)[0], self._search.logs[0].sample_time
        for series in logs:
            own, fitted = (s or self.case.sample_time for s in (series.sample_time, step))
            if not np.isclose(own, fitted, rtol=1e-2):
                raise DataError(
                    f"{series.source} is sampled every {own:g}, the fitted log every {fitted:g}."
                )
        return logs

    def _simulated(self, series: Series, warm_up: int, fitted: Solution | None = None) -> Array:
        if not (isinstance(warm_up, int) and warm_up > 0):
            raise ConfigError(f"warm_up must be a whole number, 1 or more, not {warm_up!r}.")
        predictor, fitted, shared = (
            self._search.predictor,
            fitted or self._solution,
            self._search.shared,
        )
        early = np.arange(len(series)) < warm_up * bool(predictor.first_names)
        blind = {
            n: np.where(early, series.values[n], np.nan)
            for n in predictor.sensors
            if n in series.values
        }
        series = replace(series, values=series.values | blind)
        search = Search(
            self._search.case, predictor, [series.part(slice(warm_up))], self._usual(series)
        )
        solution = replace(
            fitted, unknowns=np.append(fitted.unknowns[:shared], np.zeros(search.size - shared))
        )
        for correction in predictor.corrections if predictor.first_names else ():
            solution = search.descended(solution, correction, held=shared)
        return predictor.run(
            series, search.values(solution, 0), fitted.noise, predictor.corrections[-1]
        ).predicted

    def _usual(self, series: Series) -> tuple[Array, Array]:
        """A state that no sensor reads is expected where the fit has had it."""
        mean, deviation = self._search.predictor.first(series)
        states = names(self.case.states)[: len(mean)]
        fitted = np.vstack([run.points[:, : len(states)] for run in self._solution.passes])
        hidden = [
            i for i, n in enumerate(states) if n not in series.values and np.ptp(fitted[:, i])
        ]
        mean[hidden], deviation[hidden] = fitted.mean(axis=0)[hidden], fitted.std(axis=0)[hidden]
        return mean, deviation

    def _last_quarters(self) -> tuple[list[Series], list[Array]]:
        logs, predictor = self._search.logs, self._search.predictor
        search = Search(
            self._search.case, predictor, [s.part(slice(-(-3 * len(s) // 4))) for s in logs]
        )
        fitted = search.descended(self._solution, predictor.corrections[-1])
        rest = [series.part(slice(3 * len(series) // 4, None)) for series in logs]
        return rest, [self._simulated(s, max(min(WARM_UP, len(s) // 2), 1), fitted) for s in rest]

    def _doubts(self) -> list[str]:
        search, solution, notes = self._search, self._solution, []
        if not solution.settled:
            notes.append("Warning: the fit was still improving when its iterations ended.")
        ends = [search.priors.values(np.full(len(self.parameters), s)) for s in (-np.inf, np.inf)]
        for (name, estimate), *both in zip(self.parameters.items(), *ends, strict=True):
            room = min(abs(estimate.mean - end) for end in both)
            if room < min(1.5 * estimate.std, _PRESSED * (both[1] - both[0])):
                notes.append(
                    f"Warning: {name} is pressed against an end of its prior, so its interval may "
                    "miss the truth. Widen its distribution."
                )
        sizes = np.vstack([np.abs(run.errors) / np.sqrt(run.variances) for run in solution.passes])
        if count := int(np.sum(sizes > 0.999 * OUTLIER)):
            notes.append(
                f"{count} reading(s) are over {OUTLIER:g} deviations off, and count for less."
            )
        return notes
