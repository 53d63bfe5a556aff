"""Columns that are given by position, in tables with and without a header."""

import numpy as np
import pandas as pd
import pytest

import dcv
from dcv.errors import CaseError, DataError

LOG = pd.DataFrame(np.c_[2.0 * np.arange(8), np.arange(8) / 4, 7.5 - np.arange(8)])
BARE = LOG.to_csv(header=False, index=False)
FORMS = {
    "commas": BARE,
    "decimal commas": LOG.to_csv(header=False, index=False, sep=";", decimal=","),
    "spaces": "".join(f"  {t:.7e}  {u:.7e}\t{y:.7e} \n" for t, u, y in LOG.to_numpy()),
    "spare delimiters": BARE.replace("\n", ",\r\n"),
    "dates": "".join(f"2025-03-14 08:00:{t:02.0f},{u},{y}\n" for t, u, y in LOG.to_numpy()),
}
HEADS = ["t,u,y", "Rig 2\nRate,4\n\nt,u,y\ns,V,m", "0,1,2", "# 8,3,1"]


def read(table, **options):
    return dcv.TableCase(table, **{"inputs": [1], "measurements": [2], "time": 0} | options)


def assert_whole(case):
    assert case.sample_time == 2
    np.testing.assert_array_equal(dcv.dataset(case)["column 1"], LOG[1])
    np.testing.assert_array_equal(dcv.dataset(case)["column 2"], LOG[2])


@pytest.mark.parametrize("form", FORMS)
def test_the_first_row_of_a_bare_log_is_data(tmp_path, form):
    (path := tmp_path / "log.dat").write_text(FORMS[form], newline="")
    assert_whole(case := read(path))
    assert not case.notes


@pytest.mark.parametrize("head", HEADS)
def test_a_header_is_passed_over_with_a_note(tmp_path, head):
    (path := tmp_path / "log.csv").write_text(f"{head}\n{BARE}")
    assert_whole(case := read(path))
    assert f"from row {len(head.splitlines()) + 1} on" in case.notes[0]


def test_frames_and_sheets(tmp_path):
    LOG.to_excel(tmp_path / "bare.xlsx", header=False, index=False)
    LOG.to_excel(tmp_path / "counted.xlsx", index=False)
    LOG.to_parquet(tmp_path / "log.parquet")
    for table in (LOG, *tmp_path.iterdir()):
        assert_whole(read(table))
    assert_whole(read(LOG.rename(columns={0: "t"}), time="t"))
    assert read(LOG, bounds={1: (0, 9)}).inputs[0].bounds == (0, 9)


@pytest.mark.parametrize(
    ("text", "options", "error", "message"),
    [
        (BARE, {"inputs": ["u"]}, DataError, "no column 'u'.*give the positions"),
        (BARE, {"inputs": [3]}, DataError, "no column 3.*counted from 0"),
        (BARE, {"inputs": [-1]}, CaseError, "positions from 0"),
        (f"-2,Bad,1\n{BARE}", {}, DataError, "row 1, column 1: 'Bad'"),
        (f"-2,Bad,Bad\n{BARE}", {}, DataError, "row 1, column 1: 'Bad'"),
    ],
)
def test_refusals(tmp_path, text, options, error, message):
    (path := tmp_path / "log.csv").write_text(text)
    with pytest.raises(error, match=message):
        read(path, **options)


def test_a_number_that_is_one_columns_name_and_anothers_position_is_refused():
    with pytest.raises(DataError, match="both match 2"):
        read(LOG[[2, 1, 0]], time=None)
