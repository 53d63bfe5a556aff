"""DataFrames, Parquet files that pandas wrote, and dicts of arrays."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import dcv
from dcv.errors import DataError
from dcv.tables import read_table

ROLES = {"inputs": ["FC200.OP"], "measurements": ["T"]}


@pytest.fixture(params=["frame", "parquet", "dict"])
def given(request, tmp_path):
    def given(frame):
        if request.param == "parquet":
            frame.to_parquet(tmp_path / "log.parquet")
            return tmp_path / "log.parquet"
        return frame if request.param == "frame" else dict(frame.reset_index().items())

    return given


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2025-10-26", periods=24, freq="15min", tz="Europe/Berlin"),
        pd.date_range("2025-03-04", periods=24, freq="15min", unit="ns"),
        pd.timedelta_range("20h", periods=24, freq="15min"),
        pd.RangeIndex(0, 24 * 900, 900, name="when"),
    ],
)
def test_the_index_can_be_the_time(given, index):
    frame = pd.DataFrame({"T [K]": np.arange(24.0), "FC200.OP": range(24), "x": [[1]] * 24}, index)
    case = dcv.TableCase(given(frame[::-1]), time=index.name or "index", **ROLES)
    assert (case.sample_time, case.notes, case.measurements[0].unit) == (900, [], "K")
    assert dcv.dataset(case)["T"].tolist() == list(range(24))


@pytest.mark.parametrize("dtype", ["float32", "Int64", "double[pyarrow]", "string"])
def test_a_missing_value_is_a_bad_cell(given, dtype):
    table = given(pd.DataFrame({"T": pd.Series([1, None, 3], dtype=dtype)}))
    with pytest.raises(DataError, match=r"row 2, column 'T'"):
        read_table(table, ["T"])
    numbers = read_table(table, ["T"], skip_bad=True).numbers["T"]
    np.testing.assert_array_equal(numbers, [1, np.nan, 3])


def test_a_dataset_goes_to_pandas_and_back_with_its_units():
    columns = {"run": np.arange(12) // 2, "T [K]": np.arange(12.0), "FC200.OP": [0, 1] * 6}
    first = dcv.dataset(dcv.TableCase(columns, scenario="run", sample_time=5, **ROLES))
    frame = first.to_pandas()
    assert frame["time"].tolist() == [0, 5] * 6
    again = dcv.dataset(dcv.TableCase(frame, scenario="scenario", time="time", **ROLES))
    assert again.units == {"T": "K", "FC200.OP": ""}
    pd.testing.assert_frame_equal(again.to_pandas(), frame)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame([[1, 2]], columns=["T", "T"]), "both match 'T'"),
        (pd.DataFrame({"T": []}), "no rows"),
        (pd.DataFrame({"T": pd.date_range("2025", periods=2)}), "not a finite number"),
        ({"Temp": [1]}, "no column 'T'"),
        (np.eye(2), "a path, a DataFrame or a dict"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(DataError, match=message):
        read_table(table, ["T"])


def test_pandas_is_imported_only_for_a_table():
    script = """
import sys
import dcv.data.source, dcv.data.workers, dcv.loading, dcv.tables
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
