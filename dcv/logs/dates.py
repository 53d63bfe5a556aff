"""Days of the calendar, as historians and spreadsheets spell them."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from dcv.arrays import Array
from dcv.errors import DataError

DAY = 86_400.0

# How each month begins in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = {
    "jan": "jan|ene|gen",
    "feb": "fe[bv]",
    "mar": "mar|mrz|maa|mrt",
    "apr": "a[pvb]r",
    "may": "ma[yig]|mei",
    "jun": "jun|juin|giu",
    "jul": "jul|juil|lug",
    "aug": "aug|aou|ago",
    "sep": "se[pt]",
    "oct": "o[cktu]t",
    "nov": "nov",
    "dec": "de[cz]|dic",
}
_FILLERS = re.compile(r"(mon|tue|wed|thu|fri|sat|sun).*|t|st|nd|rd|th|of|at|de|uhr|[年月日년월일]")
_CLEAR = ("%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y")
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
_YEAR_FIRST = ("%y %m %d", "%y %b %d")


def midnights(
    dates: Sequence[str], dayfirst: bool | None, place: Callable[[int], str]
) -> tuple[Array, list[str]]:
    """Return the start of each date in seconds since 1970, or NaN, and what was assumed.

    `place` names the first cell that holds one of the `dates`.

    Raises:
        DataError: if the order of day, month and year is open, or is not the same throughout.
    """
    fields = [_fields(date) for date in dates]
    clear, by_day, by_month = (_read(fields, f) for f in (_CLEAR, _DAY_FIRST, _MONTH_FIRST))
    only_day = np.flatnonzero(np.isnan(by_month) & ~np.isnan(by_day))
    only_month = np.flatnonzero(np.isnan(by_day) & ~np.isnan(by_month))
    differing = np.flatnonzero(np.abs(by_day - by_month) > 0)
    given, notes = dayfirst is not None, []
    if dayfirst is None and differing.size and not only_day.size and not only_month.size:
        first = int(differing[0])
        # No country writes the month first with dots, but a program might.
        if not re.search(r"\d\. ?\d+\.", dates[first]) or _span(by_month) < _span(by_day):
            raise DataError(
                f"{place(first)} is {_spelled(by_day[first])} with dayfirst=True and "
                f"{_spelled(by_month[first])} with dayfirst=False. Nothing in the column tells "
                "day from month: give one."
            )
        notes.append(f"{place(first)} is read with the day first. If not so, give dayfirst=False.")
    if dayfirst is None:
        dayfirst = only_day.size >= only_month.size
    for contrary in only_month if dayfirst else only_day:
        reason = f"dayfirst={dayfirst} was given" if given else "other rows have not"
        raise DataError(
            f"{place(int(contrary))} has the {'month' if dayfirst else 'day'} first, but {reason}."
        )

    days = np.where(np.isnan(clear), by_day if dayfirst else by_month, clear)
    by_year = _read(fields, _YEAR_FIRST)
    if (
        not given
        and (np.isnan(by_year) == np.isnan(days)).all()
        and 10 * _span(by_year) < _span(days)
    ):
        raise DataError(
            f"{place(int(np.isnan(days).argmin()))} may have the year first or last. Give "
            "time_format, such as '%y/%m/%d %H:%M:%S', or dayfirst if the year is last."
        )
    return days, notes


def seconds(moments: pd.Index) -> Array:
    """Return the seconds since 1970, by the clock of the moments or in UTC if they have a zone."""
    return np.array((moments - pd.Timestamp(0, tz=moments.tz).as_unit("s")).total_seconds())


def _fields(date: str) -> str:
    """Return 'Tue, 4th März 2025' as '4 mar 2025', and '20250304' as '2025 03 04'."""
    plain = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", date.lower()))
    plain = re.sub(r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1 \2 \3", unicodedata.normalize("NFC", plain))
    words = [word for word in re.findall(r"\d+|[^\W\d_]+", plain) if not _FILLERS.fullmatch(word)]
    return " ".join(
        next((month for month, start in _MONTHS.items() if re.match(start, word)), word)
        for word in words
    )


def _read(fields: Sequence[str], formats: Sequence[str]) -> Array:
    """Return each date in the first of the formats that it fits."""
    days = np.full(len(fields), np.nan)
    dated = [text if " " in text else "" for text in fields]  # pandas would read "now"
    for spelling in formats:
        read = seconds(pd.to_datetime(dated, format=spelling, errors="coerce"))
        days = np.where(np.isnan(days), read, days)
    return days


def _span(days: Array) -> float:
    known = days[~np.isnan(days)]
    return float(np.ptp(known)) if known.size else 0.0


def _spelled(day: float) -> str:
    date = pd.Timestamp(day, unit="s")
    return f"{date.day} {date:%B %Y}"
