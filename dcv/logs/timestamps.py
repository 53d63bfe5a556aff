"""Seconds from a column of dates and times. This imports pandas, so import it only when needed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dcv.arrays import Array, Indices
from dcv.errors import CaseError, DataError
from dcv.logs.dates import DAY, midnights, seconds
from dcv.logs.zones import ZONE, offsets, time_zone, to_utc
from dcv.tables import Cells, Table, skipped

_TEXT = pd.ArrowDtype(pa.string())  # whose regular expressions run without a Python loop
_RESPELLINGS = {
    r"^(\d{8}|\d[^\s:]{4,9}\d[ T_]|\d{8}T)(\d\d?)[.-]?(\d\d)[.-]?(\d\d)": r"\1 \2:\3:\4",  # 081500
    r"^(\d{4}-\d\d-\d\d)-(\d\d)\.(\d\d)\.": r"\1 \2:\3:",  # 2025-03-04-08.15.00
    r"^(\d{8})[ T_](\d\d)(\d\d)$": r"\1 \2:\3",  # 20250304 0815
    r"([A-Za-z]/?\d{2,4}):(\d\d:\d\d:\d\d)": r"\1 \2",  # 04MAR2025:08:15:00
}
_CLOCK = (
    r"(?s)^(?P<before>.*?)(?:(?P<hour>\d{1,4}):(?P<minute>[0-5]?\d)"
    r"(?::(?P<second>[0-5]?\d)(?P<fraction>[.,]\d+|:\d{3})?)?(?P<after>\D.*)?)?$"
)
_HALF_DAY = re.compile(
    r"(?i)\b(?:(?P<am>a)|p)\.?\s?m\b\.?|(?P<morning>上午|午前|오전)|下午|午後|오후"
)
_DAYS = re.compile(r"(?:(\d+) days?,?)?")


@dataclass(frozen=True)
class _Reading:
    """The seconds on the clock (NaN in a bad cell), and how far it is ahead of UTC (or NaN)."""

    local: Array
    offset: Array | float = np.nan
    dated: bool = True  # False for a clock that starts again at midnight
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Stamps:
    """The column of time, or those of date and time, with the options of `TableCase` for them."""

    table: Table
    columns: dict[str, Cells]
    dayfirst: bool | None
    timezone: str | None
    time_format: str | None
    skip_bad: bool

    def seconds(self, runs: Indices) -> tuple[Array, list[str]]:
        """Return the seconds of each row on one steady clock, NaN if skipped, and notes.

        Raises:
            DataError: if a cell is no date or time, or could be more than one.
        """
        zone = None if self.timezone is None else time_zone(self.timezone)
        reading, (name, *_) = self._read(), self.columns
        times, bad = reading.local, np.isnan(reading.local)
        if bad.all() or (bad.any() and not self.skip_bad):
            raise DataError(
                f"{self._place(int(bad.argmax()))} is not a date or time in a known spelling. "
                "Correct it, give time_format (such as '%d.%m.%Y %H:%M'), or give skip_bad=True "
                "to skip such rows."
            )
        notes = [*reading.notes, *skipped(bad, self.columns[name], name, self.table.origin)]
        if not reading.dated:
            return _past_midnight(times, runs), notes
        zoneless = np.isnan(reading.offset) & ~bad
        if zone:
            utc = to_utc(np.where(zoneless, times, np.nan), zone, runs, self._place)
            return np.where(zoneless, utc, times - reading.offset), notes
        if zoneless.any() and (~zoneless & ~bad).any():
            raise DataError(
                f"{self._place(int(zoneless.argmax()))} has no known time zone, but other rows "
                "have one. Give its timezone, such as 'Europe/Berlin'."
            )
        return times - np.nan_to_num(reading.offset), notes

    def _read(self) -> _Reading:
        first, *others = self.columns.values()
        kind = "mixed" if others else pd.api.types.infer_dtype(first)
        if getattr(getattr(first, "dtype", None), "kind", "O") == "M" and not others:
            moments = pd.DatetimeIndex(first)
            return _Reading(seconds(moments), 0.0 if moments.tz else np.nan)
        if kind in ("timedelta", "timedelta64"):
            return _Reading(np.array(pd.TimedeltaIndex(first).total_seconds()), 0.0)
        texts = _texts(first)
        if others:  # a spreadsheet stores a date with its midnight, and a time with a dummy date
            days = texts.str.replace(r"[ T]0?0:00(:00)?(\.0+)?$| 12:00:00 AM$", "", regex=True)
            clocks = _texts(others[0]).str.replace(
                r"^((1899|1900|1970)-\S+|0 days) ", "", regex=True
            )
            texts = (days + " " + clocks).where(clocks.str.contains(r"\d"), "")
        if self.time_format is not None:
            return self._formatted(texts, self.time_format)
        self._refuse_half_converted(first, texts)
        return self._recognised(texts)

    def _formatted(self, texts: pd.Series, spelling: str) -> _Reading:
        zoned = "%z" in str(spelling).lower()
        try:
            if "%" not in str(spelling):
                raise ValueError("it has no code such as %Y")
            moments = pd.to_datetime(texts.array, format=spelling, errors="coerce", utc=zoned)
        except (ValueError, re.error) as error:
            raise CaseError(f"time_format={spelling!r} cannot be used: {error}.") from None
        dated = bool(re.search("%[djcx]", spelling))
        local = seconds(moments)
        return _Reading(local if dated else local % DAY, 0.0 if zoned else np.nan, dated)

    def _recognised(self, texts: pd.Series) -> _Reading:
        """Read the clock in every row, and what stands around it once for each spelling."""
        for pattern, plain in _RESPELLINGS.items():
            texts = texts.str.replace(pattern, plain, regex=True)
        parts = texts.str.extract(_CLOCK).fillna("")
        kinds, around = pd.factorize(parts.before + "\0" + parts.after)
        dates, halves, zones = zip(*map(_surroundings, around), strict=True)

        fraction = "0." + parts.fraction.str.slice(1)
        figures = (parts.hour, parts.minute, parts.second, fraction)
        hour, minute, second, rest = (
            ("0" + f).astype("double[pyarrow]").to_numpy() for f in figures
        )
        half = np.array(halves)[kinds]
        hour = np.where(np.isnan(half), hour, np.where(hour > 12, hour, hour % 12 + half))
        clock = 3600 * hour + 60 * minute + second + rest

        days, notes = midnights(
            dates, self.dayfirst, lambda kind: self._place(int((kinds == kind).argmax()))
        )
        if not np.isnan(days).all():
            local = np.where(clock <= DAY, days[kinds] + clock, np.nan)
            return _Reading(local, offsets(zones)[kinds], notes=notes)
        counts = [_DAYS.fullmatch(date) for date in dates]
        days = DAY * np.array([float(count[1] or 0) if count else np.nan for count in counts])
        timed = (parts.hour != "").to_numpy(bool)
        return _Reading(np.where(timed, days[kinds] + clock, np.nan), dated=False)

    def _refuse_half_converted(self, cells: Cells, texts: pd.Series) -> None:
        """Refuse what a spreadsheet of another country leaves: it converts only days up to 12."""
        left = texts.str.match(r"\d\d?[-/.]\d\d?[-/.]\d").to_numpy(bool)
        days = [cell.day for cell in cells if hasattr(cell, "day")] if left.any() else []
        if days and max(days) <= 12:
            raise DataError(
                f"{self._place(int(left.argmax()))} is text among date cells, in which a "
                "spreadsheet may have swapped day and month. Use the file that it imported."
            )

    def _place(self, row: int) -> str:
        text = " ".join(_text(cells[row]) for cells in self.columns.values())
        return f"{self.table.where(row, next(iter(self.columns)))}: {text!r:.80}"


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell)


def _texts(cells: Cells) -> pd.Series:
    encoded = [_text(cell).encode(errors="replace") for cell in cells]
    texts = pd.Series(pa.array(encoded, pa.string()), dtype=_TEXT)
    return texts.str.replace("\0", "").str.strip().str.lstrip("'")


def _surroundings(around: str) -> tuple[str, float, re.Match[str]]:
    """Return the date, the hour at which the half day starts (or NaN) and the zone of a stamp."""
    half = _HALF_DAY.search(around)
    before, _, after = _HALF_DAY.sub("", around).partition("\0")
    zone = ZONE.match(after)
    assert zone  # every part of it is optional
    start = np.nan if half is None else 0 if half["am"] or half["morning"] else 12
    return f"{before} {after[zone.end() :]}".strip(), start, zone


def _past_midnight(times: Array, runs: Indices) -> Array:
    """Return times of day with the days counted, on the shorter way from each row to the next."""
    if np.nanmax(times) >= DAY:  # durations
        return times
    rows = np.flatnonzero(~np.isnan(times))
    rows = rows[np.argsort(runs[rows], kind="stable")]
    counted = times.copy()
    counted[rows] = np.unwrap(times[rows], period=DAY)
    return counted
