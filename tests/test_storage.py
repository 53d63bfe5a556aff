"""A full disk, a folder that cannot be written and a damaged archive get a clear error."""

import gc
import resource
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

import dcv
from dcv.checkpoint import read_checkpoint, write_checkpoint
from dcv.cli import main
from dcv.errors import CheckpointError, DataError
from dcv.tables import read_table, write_table

STORED = Path(__file__).parent / "stored" / "3" / "nominal.ckpt"
COLUMNS = {"y": (y := np.random.default_rng(0).random(400)), "u": 2 * y}


@contextmanager
def full_disk():
    """Make the system refuse to write a file beyond 1000 bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def damaged(path):
    """Spoil the file in one place after another."""
    whole = path.read_bytes()
    for at in np.linspace(0, len(whole) - 1, 25).astype(int):
        for content in (whole[:at], whole[:at] + bytes([whole[at] ^ 8]) + whole[at + 1 :]):
            path.write_bytes(content)
            yield


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # from openpyxl
@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "xlsx", "parquet", "npz", "mat", "ckpt"])
def test_a_full_disk_leaves_the_old_file(tmp_path, suffix):
    (path := tmp_path / f"a.{suffix}").write_text("old")
    write = write_checkpoint if suffix == "ckpt" else write_table
    write(tmp_path / "first" / path.name, COLUMNS)  # so that all is imported while there is room
    with pytest.raises(DataError, match=f"Cannot write .*a.{suffix}: .*too large"), full_disk():
        write(path, COLUMNS)
    if suffix == "xlsx":
        gc.collect()
    assert path.read_text() == "old"
    assert {file.name for file in tmp_path.iterdir()} == {path.name, "first"}


@pytest.mark.parametrize("suffix", ["csv.gz", "xlsx", "parquet", "npz", "mat"])
def test_a_damaged_table_is_refused_or_unharmed(tmp_path, suffix):
    write_table(path := tmp_path / f"a.{suffix}", COLUMNS)
    for _ in damaged(path):
        with suppress(DataError):
            np.testing.assert_equal(read_table(path, ["y", "u"]).numbers, COLUMNS)


def test_a_damaged_checkpoint_is_refused_or_unharmed(tmp_path):
    (path := tmp_path / "a.ckpt").write_bytes(STORED.read_bytes())
    whole = repr(read_checkpoint(path))
    for _ in damaged(path):
        with suppress(CheckpointError):
            assert repr(read_checkpoint(path)) == whole


def test_folders_that_cannot_be_written(tmp_path, monkeypatch):
    (blocked := tmp_path / "file").touch()
    case = dcv.TableCase(COLUMNS, inputs=["u"], measurements=["y"])
    with pytest.raises(DataError, match=r"Cannot write .*a\.csv"):  # before the method is looked up
        dcv.fit(case, "no such method", export=blocked / "new" / "a.csv")
    monkeypatch.setenv("DCV_CACHE_DIR", str(blocked))
    with pytest.raises(DataError, match=r"Cannot write .*DCV_CACHE_DIR"):
        dcv.fit(case, "explicit", trainer={"checkpoint_seconds": 0})
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(sys, "argv", ["dcv", f"hydra.run.dir={blocked}/run"])
    with pytest.raises(SystemExit, match=r"DataError: Cannot write .*file/run"):
        main()
