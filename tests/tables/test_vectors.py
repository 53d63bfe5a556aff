"""npz and .mat files, written by NumPy and SciPy or byte by byte."""

import struct

import numpy as np
import pytest
from scipy.io import savemat

from dcv.errors import DataError
from dcv.tables import read_table


@pytest.fixture(params=["npz", "mat", "struct"])
def save(request, tmp_path):
    def save(**arrays):
        if request.param == "npz":
            np.savez(tmp_path / "plant.npz", **arrays)
            return tmp_path / "plant.npz"
        savemat(tmp_path / "plant.mat", arrays if request.param == "mat" else {"log": arrays})
        return tmp_path / "plant.mat"

    return save


def test_vectors_of_any_real_type(save):
    path = save(
        T=np.float32([[1.5], [2]]),
        Flow_rate=np.uint8([3, 4]),
        run=[1.0, 2.5],
        mode=["on", "standby"],
        other=np.eye(3) * 1j,
    )
    table = read_table(path, ["T", "flow rate"], ["run", "mode"])
    assert table.numbers["T"].tolist() == [1.5, 2]
    assert table.numbers["flow rate"].tolist() == [3, 4]
    assert table.numbers["flow rate"].dtype == np.float64
    assert table.labels == {"run": ["1", "2.5"], "mode": ["on", "standby"]}
    assert table.origin.where(1, "T").endswith("row 2, column 'T'")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2j], "'.1.0j.' is not a finite number"),
        ([1, np.nan], "row 2, column 'F'"),
        ([1, 2, 3], "'T' has 2 rows, but 'F' has 3"),
        (np.eye(2), r"shape \(2, 2\)"),
        ([], "shape"),
    ],
)
def test_refusals(save, values, message):
    with pytest.raises(DataError, match=message):
        read_table(save(T=[1, 2], F=values), ["T", "F"])


def test_npz_is_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.savez(tmp_path / "a.npz", T=[1.0], F=np.array([Trap()]))
    assert read_table(tmp_path / "a.npz", ["T"]).numbers["T"].tolist() == [1]
    with pytest.raises(DataError, match="Object arrays cannot be loaded"):
        read_table(tmp_path / "a.npz", ["F"])
    assert not (tmp_path / "sprung").exists()


def test_several_structs_need_the_option(tmp_path):
    savemat(tmp_path / "a.mat", {"old": {"T": [1, 2]}, "new": {"T": [3, 4]}})
    with pytest.raises(DataError, match="sheet='old' or sheet='new'"):
        read_table(tmp_path / "a.mat", ["T"])
    assert read_table(tmp_path / "a.mat", ["T"], sheet="new").numbers["T"].tolist() == [3, 4]


def test_a_struct_array_has_an_element_for_each_row(tmp_path):
    log = np.array([(1.5, "a"), (2.5, "b")], dtype=[("T", object), ("run", object)])
    savemat(tmp_path / "a.mat", {"log": log})
    table = read_table(tmp_path / "a.mat", ["T"], ["run"])
    assert (table.numbers["T"].tolist(), table.labels["run"]) == ([1.5, 2.5], ["a", "b"])


def test_version_4_is_read_and_7_3_is_explained(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"T": [1.0, 2.0]}, format="4")
    assert read_table(path, ["T"]).numbers["T"].tolist() == [1, 2]
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM".ljust(400))
    with pytest.raises(DataError, match="'-v7'"):
        read_table(path, ["T"])


def test_a_matlab_table_is_explained(tmp_path):
    def element(kind, data):
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    path = tmp_path / "a.mat"
    savemat(path, {"x": 1})
    saved = path.read_bytes()
    flags = element(6, struct.pack("=II", 17, 0))
    names = b"".join(element(1, name) for name in (b"log", b"MCOS", b"table"))
    path.write_bytes(saved[:128] + element(14, flags + names + saved[128:]))
    with pytest.raises(DataError, match="writetable"):
        read_table(path, ["T"])
