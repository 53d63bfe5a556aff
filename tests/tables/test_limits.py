"""Files that are too large, damaged or not there."""

import struct
from zipfile import ZipFile

import numpy as np
import pytest

from dcv.errors import DataError
from dcv.tables import limits, read_table, write_table

SUFFIXES = ["csv", "xlsx", "npz", "mat", "parquet"]


def test_a_large_file_is_refused_unread(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(DataError, match="limit of 512 MB"):
        read_table(tmp_path / "a.csv", ["T"])


@pytest.mark.parametrize(
    ("suffix", "rows"), [("csv.gz", 9000), ("xlsx", 1000), ("npz", 9000), ("mat", 9000)]
)
def test_the_limit_counts_unpacked_bytes(tmp_path, monkeypatch, suffix, rows):
    path = tmp_path / f"a.{suffix}"
    write_table(path, {"T": np.zeros(rows)})
    monkeypatch.setattr(limits, "MAX_BYTES", 2 * path.stat().st_size)
    with pytest.raises(DataError, match="counted unpacked"):
        read_table(path, ["T"])


def test_an_archive_that_understates_its_size_is_refused(tmp_path):
    path = tmp_path / "a.npz"
    np.savez_compressed(path, T=np.zeros(9000))
    with ZipFile(path) as archive:
        size = archive.infolist()[0].file_size
    path.write_bytes(path.read_bytes().replace(struct.pack("<I", size), struct.pack("<I", 200)))
    with pytest.raises(DataError, match=r"'T\.npy' is damaged"):
        read_table(path, ["T"])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_too_many_rows(tmp_path, monkeypatch, suffix):
    write_table(tmp_path / f"a.{suffix}", {"T": range(11)})
    monkeypatch.setattr(limits, "MAX_ROWS", 10)
    with pytest.raises(DataError, match="limit of 10 rows"):
        read_table(tmp_path / f"a.{suffix}", ["T"])


@pytest.mark.parametrize(("name", "message"), [("a.csv", "no file"), ("a.xls", "Save it as")])
def test_a_wrong_path(tmp_path, name, message):
    with pytest.raises(DataError, match=message):
        read_table(tmp_path / name, ["T"])
