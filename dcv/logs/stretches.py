"""The rows of a log in order of time, split at its gaps into evenly sampled stretches."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.errors import DataError

_JITTER = 0.25  # of the sample time, by which a step may differ from it
_SLIGHT = 0.05  # jitter that is not worth a note, and the most by which the rate may wander
_WINDOW = 20  # steps over which a change of rate shows
_PIECES = 20  # scenarios that one long log is cut into, so that some can be held out
_LISTED = 20  # gaps that a note names


@dataclass(frozen=True)
class Timeline:
    """The time of each row, with the words in which messages speak of it."""

    times: Array
    where: Callable[[int], str]
    unit: str = ""
    advice: str = ""  # what to do about a sample that comes too soon

    def spelled(self, duration: float) -> str:
        return f"{duration:g} {self.unit}".strip()


@dataclass(frozen=True)
class Stretches:
    """Stretch `i` is `rows[starts[i] : starts[i + 1]]`, and belongs to `scenarios[i]`."""

    rows: Indices
    starts: Indices
    scenarios: Indices
    sample_time: float = 0.0
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_runs(cls, rows: Indices, runs: Indices) -> "Stretches":
        """Return one stretch for each run that has some of `rows`, in their given order."""
        rows = rows[np.argsort(runs[rows], kind="stable")]
        starts = np.flatnonzero(np.diff(runs[rows], prepend=-1))
        return cls(rows, starts, np.arange(len(starts)))

    @property
    def lengths(self) -> Indices:
        return np.diff(self.starts, append=len(self.rows))

    def in_pieces(self) -> "Stretches":
        """Return one long log cut into scenarios of about equal length."""
        starts = []
        for start, length in zip(self.starts, self.lengths, strict=True):
            count = np.clip(round(_PIECES * length / len(self.rows)), 1, length)
            starts += [piece[0] for piece in np.array_split(start + np.arange(length), count)]
        return replace(self, starts=np.array(starts), scenarios=np.arange(len(starts)))

    def from_start(self, timeline: Timeline, runs: Indices) -> "Stretches":
        """Return the stretches that begin their run, as only these count steps from its start."""
        began = np.full(runs.max() + 1, np.inf)
        np.fmin.at(began, runs, timeline.times)
        first = self.rows[self.starts]
        keep = timeline.times[first] == began[runs[first]]
        if keep.all():
            return self
        note = (
            f"With horizon='fixed', steps count from the start of a run, so the "
            f"{self.lengths[~keep].sum()} row(s) after a gap or a skipped row are left out."
        )
        kept = self.of_runs(self.rows[np.repeat(keep, self.lengths)], runs)
        return replace(kept, sample_time=self.sample_time, notes=[*self.notes, note])


def split_at_gaps(
    timeline: Timeline, rows: Indices, runs: Indices, sample_time: float | None = None
) -> Stretches:
    """Return the unbroken stretches of each run. The sample time, unless given, is the usual step.

    Raises:
        DataError: if a sample comes too soon, or the rate of sampling changes.
    """
    whole = Stretches.of_runs(rows[np.argsort(timeline.times[rows], kind="stable")], runs)
    later = np.delete(np.arange(len(rows)), whole.starts)  # all but each run's first row
    if not later.size:
        return whole
    steps = np.diff(timeline.times[whole.rows])[later - 1]
    usual = sample_time or _usual(steps)

    def where(at: int) -> str:
        return timeline.where(int(whole.rows[later[at]]))

    def odd(at: int) -> str:
        return (
            f"{where(at)}: this sample is {timeline.spelled(steps[at])} after the last, where the "
            f"usual gap is {timeline.spelled(usual)}"
        )

    for at in np.flatnonzero((steps == 0) | (steps < (1 - _JITTER) * usual)).tolist():
        raise DataError(
            f"{odd(at)}. Sample evenly, and give each run its own label in the column that "
            f"`scenario` names.{timeline.advice}"
        )
    excess = steps / usual - 1
    gap, notes = excess > _JITTER, []
    if sample_time is None:
        sample_time = float(np.median(steps[~gap]))
        jitters = np.abs(steps[~gap] - sample_time).max() > _SLIGHT * sample_time
        for at in _rate_changes(excess, gap) if jitters or gap.any() else ():
            raise DataError(f"{odd(at)}, and the rate stays changed. Use one sample time.")
        if timeline.unit:  # stamps are decimal, so further digits are only rounding error
            sample_time = float(f"{sample_time:.9g}")
        if jitters:
            sample_time = usual
            notes.append(
                f"The stamps jitter: steps differ by up to {np.abs(excess[~gap]).max():.0%} from "
                f"{timeline.spelled(usual)}, which is taken as the sample time."
            )

    starts = np.union1d(whole.starts, later[gap])
    if gap.any():
        first = np.flatnonzero(gap)[:_LISTED].tolist()
        listed = [f"{timeline.spelled(steps[at])} before {where(at)}" for at in first]
        notes.append(
            f"The log is split into {len(starts)} stretches by {gap.sum()} gap(s) in samples that "
            f"are {timeline.spelled(sample_time)} apart: {'; '.join(listed)}"
            f"{'; and others' if gap.sum() > _LISTED else ''}."
        )
    scenarios = np.searchsorted(whole.starts, starts, side="right") - 1
    return Stretches(whole.rows, starts, scenarios, sample_time, notes)


def _usual(steps: Array) -> float:
    """Return the mean of the steps near the median: jitter cancels, and gaps play no part."""
    if not steps.any():
        return 0.0
    middle = np.quantile(steps[steps > 0], 0.5, method="lower")
    near = steps[np.abs(steps - middle) < 0.5 * middle]
    return float(near.mean())


def _rate_changes(excess: Array, gap: Mask) -> list[int]:
    """Return steps amid a window of gaps only, or of errors that add up as jitter would not."""
    window = np.ones(_WINDOW)
    if len(gap) < _WINDOW:
        return []
    drift = np.abs(np.convolve(np.where(gap, 0, excess), window, "same"))
    only_gaps = np.convolve(gap, window, "same") == _WINDOW
    return np.flatnonzero(only_gaps | (drift > _SLIGHT * _WINDOW + _JITTER)).tolist()
