"""Logs whose time is a date: each is written from known moments, and must give them back."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from openpyxl import Workbook

import dcv
from dcv.errors import CaseError, DataError

BERLIN, NEW_YORK = ZoneInfo("Europe/Berlin"), ZoneInfo("America/New_York")
AUTUMN, SPRING = datetime(2025, 10, 25, 22, tzinfo=UTC), datetime(2025, 3, 29, 22, tzinfo=UTC)


def moments(start=datetime(2025, 3, 12, 11), count=60, zone=None, minutes=15):
    steady = [start + timedelta(minutes=minutes * k) for k in range(count)]
    return [moment.astimezone(zone) for moment in steady] if zone else steady


def spelled(spelling, *arguments, **options):
    return [moment.strftime(spelling) for moment in moments(*arguments, **options)]


@pytest.fixture
def read(tmp_path):
    def read(stamps, head="time;u;y", step=1, workbook=False, **options):
        rows = [[*(s if isinstance(s, tuple) else [s]), k, k] for k, s in enumerate(stamps)][::step]
        path = tmp_path / ("log.xlsx" if workbook else "log.csv")
        if workbook:
            book = Workbook()
            for row in [head.split(";"), *rows]:
                book.active.append(row)
            book.save(path)
        else:
            path.write_text("\n".join([head, *(";".join(map(str, r)) for r in rows)]), "utf-8")
        return dcv.TableCase(path, inputs=["u"], measurements=["y"], **{"time": "time"} | options)

    return read


def assert_unbroken(case, sample_time=900):
    assert (case.sample_time, case.notes) == (sample_time, [])
    rows = dcv.dataset(case)["y"].tolist()
    assert rows == list(range(len(rows)))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,000 +0530",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %I:%M%p",
        "%d.%m.%Y, %H:%M:%S:000",
        "%d.%m.%Y %H.%M.%S",
        "%d-%b-%y %H:%M:%S",
        "%d. März %Y %H:%M",
        "%A, %B %d, %Y %I:%M %p",
        "%a %b %d %H:%M:%S IST %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%d%b%Y:%H:%M:%S",
        "%H:%M %d/%m/%Y",
        "%Y年%m月%d日 %H:%M",
        "%Y-%m-%d_%H-%M-%S",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M",
        "%Y%m%d %H%M",
        "%Y-%m-%d-%H.%M.%S.%f",
        "%H:%M:%S",
        "%I:%M %p",
    ],
)
def test_spellings(read, spelling):
    assert_unbroken(read(spelled(spelling)))


def test_the_half_of_the_day_may_come_first(read):
    stamps = spelled("%Y/%m/%d %p %I:%M:%S")
    assert_unbroken(read([s.replace("AM", "上午").replace("PM", "下午") for s in stamps]))


def test_midnight_may_be_a_bare_date_or_the_24th_hour(read):
    stamps = spelled("%m/%d/%Y %H:%M")
    assert_unbroken(read([stamp.removesuffix(" 00:00") for stamp in stamps]))
    assert_unbroken(read([stamp.replace("13/2025 00:00", "12/2025 24:00") for stamp in stamps]))


@pytest.mark.parametrize("workbook", [False, True])
def test_dates_times_and_durations_as_python_stores_them(read, workbook):
    assert_unbroken(read(moments(), workbook=workbook, time_unit="min"), 15)
    assert_unbroken(read([timedelta(hours=k) for k in range(50)], workbook=workbook), 3600)
    pairs = [(moment.date(), moment.time()) for moment in moments()]
    assert_unbroken(read(pairs, "day;at;u;y", workbook=workbook, time=["day", "at"]))


def test_serial_dates_count_days_unless_a_unit_is_given(read):
    serials = [45728.5 + k / 96 for k in range(60)]
    case = read(serials)
    assert case.sample_time == pytest.approx(1 / 96)
    assert "in days" in case.notes[0]
    assert_unbroken(read(serials, time_unit="min"), 15)
    assert "in days" in read(range(45728, 45788)).notes[0]
    assert_unbroken(read(range(45728, 45788), time_unit="h"), 24)


@pytest.mark.parametrize("spelling", ["%Y-%m", "%m.%Y", "%Y%m", "%b %y"])
def test_a_monthly_log(read, spelling):
    stamps = [datetime(2020 + k // 12, 1 + k % 12, 1).strftime(spelling) for k in range(49)]
    case = read(stamps, step=-1, time_format=spelling, time_unit="d")
    assert case.sample_time == pytest.approx(365.25 / 12)
    assert dcv.dataset(case)["y"].tolist() == list(range(49))


def test_fractions_of_a_second(read):
    assert_unbroken(read([f"2025-03-04 08:00:{k / 10:04.1f}" for k in range(30)]), 0.1)


def test_a_row_of_units_may_describe_the_dates(read):
    case = read(moments(), "time;u;y\nyyyy-mm-dd hh:mm;kg/s;K")
    assert_unbroken(case)
    assert case.inputs[0].unit == "kg/s"
    assert_unbroken(read(moments(), "time;u;y\n;-;-"))


@pytest.mark.parametrize(("spelling", "dayfirst"), [("%d/%m/%Y", True), ("%m/%d/%Y", False)])
def test_day_and_month_are_never_guessed(read, spelling, dayfirst):
    stamps = spelled(f"{spelling} %H:%M", datetime(2025, 3, 4, 20))
    with pytest.raises(DataError, match=r"row 2, column 'time'.*04 March 2025 with dayfirst="):
        read(stamps)
    assert_unbroken(read(stamps, dayfirst=dayfirst))


def test_dots_put_the_day_first_unless_the_log_suggests_otherwise(read):
    case = read(spelled("%d.%m.%Y %H:%M", datetime(2025, 3, 4, 20)))
    assert (case.sample_time, len(case.notes)) == (900, 1)
    with pytest.raises(DataError, match="dayfirst"):
        read(spelled("%m.%d.%Y %H:%M", datetime(2025, 3, 4, 20)))


def test_a_short_year_in_front_needs_the_format(read):
    with pytest.raises(DataError, match="time_format"):
        read(spelled("%y/%m/%d %H:%M"))
    assert_unbroken(read(spelled("%y/%m/%d %H:%M"), time_format="%y/%m/%d %H:%M"))


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("start", [AUTUMN, SPRING])
def test_a_change_of_the_clocks_is_no_gap(read, start, step):
    for suffix in ("%z", " %Z"):
        assert_unbroken(read(spelled(f"%Y-%m-%d %H:%M{suffix}", start, zone=BERLIN), step=step))
    local = spelled("%d.%m.%Y %H:%M", start, zone=BERLIN)
    assert_unbroken(read(local, step=step, timezone="Europe/Berlin"))


def test_local_time_with_no_zone_shows_the_change(read):
    assert "2 stretches" in read(spelled("%F %T", SPRING, zone=BERLIN)).notes[0]
    with pytest.raises(DataError, match="give timezone"):
        read(spelled("%F %T", AUTUMN, zone=BERLIN))


def test_an_hourly_log_repeats_one_stamp(read):
    stamps = spelled("%F %T", datetime(2025, 11, 2, tzinfo=UTC), zone=NEW_YORK, minutes=60)
    assert_unbroken(read(stamps, timezone="America/New_York"), 3600)


@pytest.mark.parametrize("cell", ["Bad", "", "now", "2025-02-30 08:00", "2025-03-12 25:00", "9:00"])
def test_a_bad_stamp_is_named_or_skipped(read, cell):
    stamps = spelled("%F %T")
    stamps[9] = cell
    with pytest.raises(DataError, match=r"row 11, column 'time'.*skip_bad=True"):
        read(stamps)
    skipped, split = read(stamps, skip_bad=True).notes
    assert f"{cell!r} in row 11" in skipped
    assert "1800 s before" in split


@pytest.mark.parametrize(
    ("stamps", "options", "error", "message"),
    [
        (["13/03/2025", "03/14/2025"], {"skip_bad": True}, DataError, "row 3.*month first"),
        (["13/03/2025"], {"dayfirst": False}, DataError, "dayfirst=False was given"),
        (["2025-03-04 08:00Z", "2025-03-04 09:00"], {}, DataError, "row 3.*timezone"),
        (["2025-03-30 02:30"], {"timezone": "Europe/Berlin"}, DataError, "does not exist"),
        (
            sorted(spelled("%F %T", AUTUMN, zone=BERLIN)),
            {"timezone": "Europe/Berlin"},
            DataError,
            "had twice",
        ),
        ([datetime(2025, 12, 3), "13/03/2025"], {"workbook": True}, DataError, "swapped"),
        (["2025-03-04"], {"timezone": "Berlin"}, CaseError, "timezone='Berlin' is unknown"),
        (["2025-03-04"], {"time_format": "yyyy"}, CaseError, "time_format='yyyy'"),
        (["2025-03-04"], {"decimal": ";"}, CaseError, "decimal=';' is unknown"),
        ([0, 60], {"time_unit": "min"}, CaseError, "plain numbers"),
        (["2025-03-04"], {"time_unit": "mins"}, CaseError, "Did you mean 'min'"),
    ],
)
def test_refusals(read, stamps, options, error, message):
    with pytest.raises(error, match=message):
        read(stamps, **options)
