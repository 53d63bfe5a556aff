"""A historian's markers are bad cells, and honest values that are far out are not."""

import numpy as np
import pytest

import dcv
from dcv.errors import CaseError, DataError

ROWS = np.arange(200)
WAVE, NOISE = np.sin(ROWS / 5), np.random.default_rng(0).normal(size=200)
HONEST = {
    "heavy tails": np.random.default_rng(1).standard_cauchy(200) ** 3,
    "counts whose tail ends on a marker": (999 / (1 + ROWS) ** 1.5).round(),
    "step": np.where(ROWS < 197, 0.01 * NOISE, 5000),
    "set point": np.where(ROWS < 100, 500, 999),
    "valve": np.where(ROWS % 70 == 9, 100, 0),
    "noisy valve": np.where(ROWS % 70 == 9, 99.9, 1e-9 * NOISE),
    "heater": np.where(ROWS % 70 == 9, 1e6, 1e-9 * NOISE),
    "ramp that ends on a marker": 9800 + ROWS,
    "saturated converter": np.clip(40_000 * WAVE, -32_768, 32_767).round(),
    "molecules": 10 ** (20 + 2 * NOISE),
}


def logged(level, column="level", **options):
    log = {"time": ROWS, "level": WAVE, "flow": 1 - WAVE, column: level}
    return dcv.TableCase(log, inputs=["flow"], measurements=["level"], time="time", **options)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, str])
@pytest.mark.parametrize("column", ["level", "flow", "time"])
def test_a_marker_is_named(column, dtype):
    for marker in (-9999, 9999, -999, -999.25, 9999.9, -32768, 32767, 65535, 1e30, -3.4e38, 1e20):
        values = np.where(np.isin(ROWS, [50, 51, 120]), marker, ROWS).astype(dtype)
        with pytest.raises(DataError, match=f"row 51, column '{column}'.*marker"):
            logged(values, column)


@pytest.mark.parametrize("level", [WAVE, 1e5 + 500 * WAVE, np.exp(4 * WAVE + 6), 0 * WAVE + 50])
def test_markers_are_skipped_even_if_they_fill_most_rows(level):
    case = logged(np.select([ROWS < 120, ROWS == 199], [-9999, 1e30], level), skip_bad=True)
    assert "121 bad cell(s) of column 'level'" in case.notes[0]
    np.testing.assert_array_equal(dcv.dataset(case)["level"], level[120:199])


@pytest.mark.parametrize("kind", HONEST)
def test_honest_values_are_kept(kind):
    case = logged(HONEST[kind])
    assert not case.notes
    np.testing.assert_array_equal(dcv.dataset(case)["level"], HONEST[kind])


def test_the_option_replaces_the_customary_markers():
    level = np.select([ROWS == 7, ROWS == 9], [9999, -200], WAVE)
    assert dcv.dataset(logged(level, markers=[]))["level"][7] == 9999
    with pytest.raises(DataError, match="row 10, column 'level'"):
        logged(level, markers=[-200])
    with pytest.raises(CaseError, match="list of numbers"):
        logged(level, markers="Bad")
