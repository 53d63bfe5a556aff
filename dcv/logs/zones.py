"""Time zones, and the hours that a change of the clocks skips or repeats."""

import re
from collections.abc import Callable, Sequence
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from dcv.arrays import Array, Indices
from dcv.errors import CaseError, DataError
from dcv.logs.dates import DAY, seconds

ZONE = re.compile(
    r"\s*(?P<name>(Z|UTC|MES?Z|MSK|[A-Z]{2,4}T)\b)?"
    r"\s*((?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?\b( [A-Z]{3,5}$)?)?"
    r"\s*(\[.*\]|\(.*\))?"
)

# Some of these names serve several countries. That does no harm, as only differences matter.
_HOURS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "EET": 2, "EEST": 3},
    **{"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}


def offsets(zones: Sequence[re.Match[str]]) -> Array:
    """Return how many seconds each match of `ZONE` is ahead of UTC, or NaN if it does not say."""
    hours = [
        float(f"{zone['sign']}1") * (int(zone["hours"]) + int(zone["minutes"] or 0) / 60)
        if zone["sign"]
        else _HOURS.get(zone["name"], np.nan)
        for zone in zones
    ]
    return 3600 * np.array(hours, dtype=float)


def time_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise CaseError(
            f"timezone={name!r} is unknown. Give a name such as 'Europe/Berlin' or 'UTC'."
        ) from None


def to_utc(local: Array, zone: ZoneInfo, runs: Indices, place: Callable[[int], str]) -> Array:
    """Return the readings of a local clock, in seconds since 1970 or NaN, as UTC.

    The order of the rows of a run, oldest or newest first, tells the two passes of a repeated hour.

    Raises:
        DataError: if the clock never showed a reading, or the order does not tell the passes apart.
    """
    whole = pd.to_datetime(np.floor(local), unit="s")
    passes = [
        seconds(whole.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT"))
        for summer in (True, False)
    ]
    utc, late = np.minimum(*passes) + local % 1, np.maximum(*passes) + local % 1
    for row in np.flatnonzero(np.isnan(utc) & ~np.isnan(local)):
        raise DataError(
            f"{place(int(row))} does not exist in {zone}, where the clocks skipped that hour. "
            "If the log keeps standard time all year, give no timezone."
        )
    twice = np.flatnonzero(late > utc)
    nights = np.column_stack([runs[twice], (local[twice] + DAY / 2) // DAY])
    for run, night in np.unique(nights, axis=0):
        rows, others = twice[(nights == (run, night)).all(axis=1)], local[runs == run]
        steps = np.diff(others)
        if (steps < 0).sum() > (steps > 0).sum():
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
