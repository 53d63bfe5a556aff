"""Seconds on one steady clock from a log's stamps, across midnight and changes of the clocks."""

import re
from collections.abc import Callable
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from dcv.arrays import Array, Indices
from dcv.errors import CaseError, DataError
from dcv.logs.dates import midnights, seconds
from dcv.tables.cells import SKIP_ADVICE, as_text, skipped
from dcv.tables.table import Table

Place = Callable[[int], str]  # names the stamp in a row, for a message

_HOUR, _DAY = 3600.0, 86_400.0
_RESPELLINGS = {
    "[\t\xa0\u202f ]{2,}|[\t\xa0\u202f]": " ",
    r"(?:AM|上午|午前|오전) ?(\d+:[\d:.]+)": r"\1 AM",
    r"(?:PM|下午|午後|오후) ?(\d+:[\d:.]+)": r"\1 PM",
    r"^(\d{8}|\d[^\s:]{4,9}\d[ T_-]|\d{8}T)(\d\d?)[.-]?(\d\d)[.-]?(\d\d)": r"\1 \2:\3:\4",  # 081500
    r"^(\d{8})[ T_]?(\d\d)(\d\d)$": r"\1 \2:\3",  # 20250304 0815
    r"([A-Za-z]/?\d{2,4}):(\d\d:\d\d:\d\d)": r"\1 \2",  # 04MAR2025:08:15:00
}
_STAMP = (  # the clock and its zone; all that stands around them is the date
    r"(?s)^(?P<before>.*?)(?:(?P<hour>\d{1,4}):(?P<minute>[0-5]?\d)"
    r"(?::(?P<second>[0-5]?\d)(?:[.,:](?P<fraction>\d+))?)?"
    r"(?: ?(?P<half>[AaPp])\.? ?[Mm]\b\.?)?"
    r" ?(?:(?P<zone>Z|UTC|MES?Z|MSK|[A-Z]{2,4}T)\b)?"
    r" ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?: [A-Z]{3,5}$)?)?"
    r"(?: ?[(\[].*[)\]])?(?P<after>\D.*)?)?$"
)
# Hours ahead of UTC. Some names serve several countries, which is harmless: only steps matter.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "EET": 2, "EEST": 3},
    **{"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}


def read_stamps(table: Table, runs: Indices) -> tuple[Array, list[str]]:
    """Return the seconds of each row, which are NaN if it is skipped, and notes.

    Raises:
        DataError: if a cell is no date or time, or could be more than one.
    """
    request, (name, first), *_ = table.request, *table.stamps.items()

    def place(row: int) -> str:
        text = " ".join(as_text(cells.iloc[[row]]).item() for cells in table.stamps.values())
        return f"{table.origin.where(row, name)}: {text!r:.80}"

    notes: list[str] = []
    offset: Array | float  # by how many seconds the clock is ahead of UTC, or NaN if unknown
    if len(table.stamps) == 1 and first.dtype.kind == "m":
        local, offset, dated = np.array(pd.TimedeltaIndex(first).total_seconds()), 0.0, True
    elif len(table.stamps) == 1 and first.dtype.kind == "M":
        local, offset, dated = seconds(first), 0.0 if pd.DatetimeIndex(first).tz else np.nan, True
    elif request.time_format is not None:
        local, offset, dated = _formatted(_texts(table, place), request.time_format)
    else:
        local, offset, dated = _recognised(_texts(table, place), request.dayfirst, place, notes)
    if (bad := np.isnan(local)).any():
        if bad.all() or not request.skip_bad:
            raise DataError(
                f"{place(int(bad.argmax()))} is not a date or time in a known spelling. Correct "
                f"it, give time_format (such as '%d.%m.%Y %H:%M'), or {SKIP_ADVICE}"
            )
        notes.append(skipped(bad, first, name, table.origin))
    if not dated:
        return _past_midnight(local, runs), notes
    zoneless = np.isnan(offset) & ~bad
    if request.timezone is not None:
        utc = _to_utc(np.where(zoneless, local, np.nan), request.timezone, runs, place)
        return np.where(zoneless, utc, local - offset), notes
    if zoneless.any() and (~zoneless & ~bad).any():
        raise DataError(
            f"{place(int(zoneless.argmax()))} has no known time zone, but other rows have one. "
            "Give its timezone, such as 'Europe/Berlin'."
        )
    return local - np.nan_to_num(offset), notes


def _texts(table: Table, place: Place) -> pd.Series:
    """Return the stamps as text, with a column of dates and one of times joined."""
    cells, *others = table.stamps.values()
    texts = as_text(cells).str.replace(r"^'|^(\d+)\.0$", r"\1", regex=True)
    # A spreadsheet of another country converts only the days up to 12, and takes them for months.
    days = [cell.day for cell in cells if hasattr(cell, "day")] if cells.dtype == object else []
    if days and max(days) <= 12:
        for row in np.flatnonzero(texts.str.match(r"\d\d?[-/.]\d\d?[-/.]\d")).tolist():
            raise DataError(
                f"{place(row)} is text among date cells, in which a spreadsheet may have swapped "
                "day and month. Use the file that it imported."
            )
    if others:  # a spreadsheet stores a date with its midnight, and a time with a dummy date
        dates = texts.str.replace(r"[ T]0?0:00(:00)?(\.0+)?$| 12:00:00 AM$", "", regex=True)
        clocks = as_text(others[0]).str.replace(r"^((1899|1900|1970)-\S+|0 days) ", "", regex=True)
        texts = (dates + " " + clocks).where(clocks.str.contains(r"\d"), "")
    return texts


def _formatted(texts: pd.Series, spelling: str) -> tuple[Array, float, bool]:
    """Return the seconds on the clock, how far that is ahead of UTC, and whether it has dates."""
    zoned, dated = (bool(re.search(codes, str(spelling))) for codes in ("%[zZ]", "%[YymbBdjcxG]"))
    try:
        if "%" not in str(spelling):
            raise ValueError("it has no code such as %Y")
        texts = texts.where(texts.str.contains(r"\d"))  # pandas would read "now"
        local = seconds(pd.to_datetime(texts, format=spelling, errors="coerce", utc=zoned))
    except (ValueError, re.error) as error:
        raise CaseError(f"time_format={spelling!r} cannot be used: {error}.") from None
    return local if dated else local % _DAY, 0.0 if zoned else np.nan, dated


def _recognised(
    texts: pd.Series, dayfirst: bool | None, place: Place, notes: list[str]
) -> tuple[Array, Array, bool]:
    """Return what `_formatted` does for stamps of any usual spelling, and add to `notes`."""
    texts = texts.astype("utf8[pyarrow]")  # whose regular expressions run without a Python loop
    parts = texts.str.replace(_RESPELLINGS, regex=True).str.extract(_STAMP).fillna("")

    def number(digits: pd.Series) -> Array:
        return ("0" + digits).astype("double[pyarrow]").to_numpy(float)

    hour, half = number(parts.hour), parts.half.str.lower().to_numpy(object)
    hour = np.where((half == "") | (hour > 12), hour, hour % 12 + 12 * (half == "p"))
    clock = _HOUR * hour + 60 * number(parts.minute) + number(parts.second + "." + parts.fraction)
    kinds, dates = pd.factorize((parts.before + parts.after).str.strip())
    days, assumed = midnights(list(dates), dayfirst, lambda at: place(int((kinds == at).argmax())))
    notes += assumed
    if np.isnan(days).all():  # times of day, or durations such as "2 days 08:15:00"
        counts = pd.Series(dates).str.extract(r"^(?:(?P<days>\d+) days?,?)?$").days
        days = _DAY * ("0" + counts).astype("double[pyarrow]").to_numpy(float, na_value=np.nan)
        return np.where(parts.hour != "", days[kinds] + clock, np.nan), clock * np.nan, False
    stated = np.where(parts.sign == "-", -1, 1) * (number(parts.hours) + number(parts.minutes) / 60)
    ahead = np.where(parts.sign == "", parts.zone.astype("str").map(_ZONES).astype(float), stated)
    return np.where(clock <= _DAY, days[kinds] + clock, np.nan), _HOUR * ahead, True


def _past_midnight(times: Array, runs: Indices) -> Array:
    """Return times of day with the days counted, on the shorter way from each row to the next."""
    if np.nanmax(times) < _DAY:  # longer times are durations
        rows = np.flatnonzero(~np.isnan(times))
        rows = rows[np.argsort(runs[rows], kind="stable")]
        times[rows] = np.unwrap(times[rows], period=_DAY)
    return times


def _to_utc(local: Array, name: str, runs: Indices, place: Place) -> Array:
    """Return the readings of a local clock as UTC. Both are in seconds since 1970, or NaN.

    The order of a run's rows, oldest or newest first, tells the two passes of a repeated hour.
    pandas' `ambiguous="infer"` cannot, where a run begins or ends within that hour.
    """
    try:
        zone = ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        raise CaseError(
            f"timezone={name!r} is unknown. Give one such as 'Europe/Berlin'."
        ) from None
    whole = pd.to_datetime(np.floor(local), unit="s")
    passes = [
        seconds(whole.tz_localize(zone, np.full(len(local), summer), nonexistent="NaT")) + local % 1
        for summer in (True, False)
    ]
    utc, late = np.minimum(*passes), np.maximum(*passes)
    for row in np.flatnonzero(np.isnan(utc) & ~np.isnan(local)).tolist():
        raise DataError(
            f"{place(row)} does not exist in {zone}, where the clocks skipped that hour. If the "
            "log keeps standard time all year, give no timezone."
        )
    twice = np.flatnonzero(late > utc)
    for (run, _), night in pd.Series(twice).groupby([runs[twice], local[twice] // _DAY]):
        rows, others = night.to_numpy(), local[runs == run]
        if np.nansum(np.sign(np.diff(others))) < 0:
            rows = rows[::-1]
        back = np.flatnonzero(np.diff(local[rows]) <= 0) + 1
        if len(back) > 1:
            raise DataError(
                f"{place(int(rows[0]))} is in an hour that {zone} had twice, and the rows are not "
                "in the order of time. Export them unsorted, in UTC or with their offsets."
            )
        # A run that begins in that hour and never steps back began in its second pass.
        begins = local[rows[0]] == np.nanmin(others)
        second = rows[back[0] :] if len(back) else rows if begins else rows[:0]
        utc[second] = late[second]
    return utc
