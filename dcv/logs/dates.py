"""Days of the calendar: which of pandas' readings of a column of dates is the right one."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from dcv.arrays import Array
from dcv.errors import DataError

# How each month begins in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = "jan|ene|gen feb|fev mar|mrz|maa|mrt apr|avr|abr may|mai|mag|mei jun|juin|giu"
_MONTHS += " jul|juil|lug aug|aou|ago sep|set oct|okt|ott|out nov dec|dez|dic"
_RESPELLINGS = {  # 'tue, 4th marz 2025' becomes '4 mar 2025', and '20250304' becomes '2025 03 04'
    r"^(\d{4})(\d\d)(\d\d)(?!\d)": r"\1 \2 \3",
    r"[\W_年月日년월일]|(?<=\d)(?=\D)|(?<=\D)(?=\d)": " ",
    r"\b((mon|tue|wed|thu|fri|sat|sun)\w*|t|st|nd|rd|th|of|at|de|uhr)\b": "",
    **{rf"\b({starts})\w*": starts[:3] for starts in _MONTHS.split()},
}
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
    fields = pd.Series(dates, dtype=object).str.lower().str.normalize("NFKD")
    fields = fields.str.replace("[\u0300-\u036f]", "", regex=True).str.normalize("NFC")
    fields = fields.str.replace(_RESPELLINGS, regex=True).str.split().str.join(" ")
    fields = fields.where(fields.str.contains(" "))  # pandas would read "now"
    orders = (_CLEAR, _DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST)
    clear, by_day, by_month, by_year = (_read(fields, formats) for formats in orders)
    only_day = np.flatnonzero(np.isnan(by_month) & ~np.isnan(by_day))
    only_month = np.flatnonzero(np.isnan(by_day) & ~np.isnan(by_month))
    differing = np.flatnonzero(np.abs(by_day - by_month) > 0)
    given, notes = dayfirst is not None, []
    if not given and differing.size and not only_day.size and not only_month.size:
        first = int(differing[0])
        # No country writes the month first with dots, but a program might.
        if not re.search(r"\d\. ?\d+\.", dates[first]) or _span(by_month) < _span(by_day):
            one, other = pd.to_datetime([by_day[first], by_month[first]], unit="s")
            raise DataError(
                f"{place(first)} is {one:%d %B %Y} with dayfirst=True and {other:%d %B %Y} with "
                "dayfirst=False. Nothing in the column tells day from month: give one."
            )
        notes.append(f"{place(first)} is read with the day first. If not so, give dayfirst=False.")
    dayfirst = dayfirst if given else only_day.size >= only_month.size
    for contrary in (only_month if dayfirst else only_day).tolist():
        reason = f"dayfirst={dayfirst} was given" if given else "other rows have not"
        order = "month" if dayfirst else "day"
        raise DataError(f"{place(contrary)} has the {order} first, but {reason}.")

    days = np.where(np.isnan(clear), by_day if dayfirst else by_month, clear)
    # Days that are misread as years make the log many times longer.
    if (
        not given
        and _span(days) > 10 * _span(by_year)
        and (np.isnan(by_year) == np.isnan(days)).all()
    ):
        raise DataError(
            f"{place(int(np.isnan(days).argmin()))} may have the year first or last. Give "
            "time_format, such as '%y/%m/%d %H:%M:%S', or dayfirst if the year is last."
        )
    return days, notes


def seconds(moments: pd.Series) -> Array:
    """Return the seconds since 1970, by the clock of the moments or in UTC if they have a zone."""
    index = pd.DatetimeIndex(moments)
    return np.array((index - pd.Timestamp(0, tz=index.tz).as_unit("s")).total_seconds())


def _read(fields: pd.Series, formats: Sequence[str]) -> Array:
    """Return each date in the one of the formats that it fits, or NaN."""
    readings = [seconds(pd.to_datetime(fields, format=f, errors="coerce")) for f in formats]
    return np.fmax.reduce(readings)


def _span(days: Array) -> float:
    return float(np.fmax.reduce(days) - np.fmin.reduce(days))
