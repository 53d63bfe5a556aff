"""MAT-files and dicts that hold one matrix for each run."""

import numpy as np
import pytest
from scipy.io import savemat

import dcv
from dcv.errors import DataError


def cell(items):
    return np.fromiter(items, object)


def runs(lengths, entries, seed=0):
    return [
        np.random.default_rng([seed, n, at]).random((entries, n)) for at, n in enumerate(lengths)
    ]


UNEVEN, EVEN = [3, 2, 5, 8, 4, 1], [7] * 6
LAYOUTS = {
    "cells": (UNEVEN, lambda U, X: {"U": cell(U), "X": cell(X)}),
    "time down the rows": (UNEVEN, lambda U, X: {"U": cell(U), "X": cell(x.T for x in X)}),
    "final state": (
        UNEVEN,
        lambda U, X: {"U": cell(U), "X": cell(np.c_[x, -x[:, :1]] for x in X)},
    ),
    "fields": (UNEVEN, lambda U, X: {"data": {"U": cell(U), "X": cell(X)}}),
    "cells of structs": (
        UNEVEN,
        lambda U, X: {"data": cell({"U": u, "X": x} for u, x in zip(U, X, strict=True))},
    ),
    "numbered": (
        UNEVEN,
        lambda U, X: {f"{n}{9 + i}": a[i] for i in range(6) for n, a in (("U", U), ("X", X))},
    ),
    "pages": (EVEN, lambda U, X: {"U": np.dstack(U), "X": np.dstack(X)}),
    "runs first": (EVEN, lambda U, X: {"U": np.vstack(U), "X": np.stack([x.T for x in X])}),
}


@pytest.fixture
def read(tmp_path):
    def read(variables, inputs=("U",), measurements=("X",), **options):
        savemat(path := tmp_path / "runs.mat", variables)
        return dcv.TableCase(path, inputs=inputs, measurements=measurements, **options)

    return read


def assert_holds(case, U, X):
    for run, u, x in zip(case.part().best, U, X, strict=True):
        np.testing.assert_array_equal(run.inputs, u.T)
        np.testing.assert_array_equal(run.measurements, x.T)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("measurements", [["X"], ["X[0]", "X[1]"]])
def test_every_layout_gives_the_same_runs(read, layout, measurements):
    lengths, arrange = LAYOUTS[layout]
    U, X = runs(lengths, 1), runs(lengths, 2, seed=1)
    case = read(arrange(U, X), measurements=measurements)
    assert_holds(case, U, X)
    assert [sensor.name for sensor in case.measurements] == ["X[0]", "X[1]"]
    assert (case.sample_time, len(case.notes)) == (
        1,
        {"final state": 1, "numbered": 2}.get(layout, 0),
    )


def test_a_dict_takes_a_list_of_runs():
    U, X = runs(UNEVEN, 2), runs(UNEVEN, 3, seed=1)
    bounds = {"U": (0, 1), "U[1]": (-1, 1)}
    case = dcv.TableCase({"U": U, "X": X}, inputs=["U"], measurements=["X"], bounds=bounds)
    assert_holds(case, U, X)
    assert [variable.bounds for variable in case.inputs] == [(0, 1), (-1, 1)]


def test_one_matrix_may_hold_the_time_and_all_variables(read):
    U, X = runs(UNEVEN, 1), runs(UNEVEN, 2, seed=1)
    data = cell(np.c_[np.arange(u.size) / 2, u.T, x.T] for u, x in zip(U, X, strict=True))
    case = read({"D": data}, ["D[1]"], ["D[2]", "D[3]"], time="D[0]")
    assert_holds(case, U, X)
    assert case.sample_time == 0.5


def test_runs_may_share_one_vector_of_times(read):
    variables = {"U": cell(runs(EVEN, 1)), "X": cell(runs(EVEN, 2)), "t": 3.0 * np.arange(7)}
    assert read(variables, time="t").sample_time == 3


def test_sizes_that_leave_the_axis_of_time_open(read):
    U, X = runs(EVEN, 2), runs(EVEN, 2, seed=1)
    assert "time along the columns" in read({"U": cell(U), "X": cell(X)}).notes[0]
    with pytest.raises(DataError, match="time_axis"):
        read({"U": U[0], "X": X[0]})
    U, X = runs(EVEN, 1), runs(EVEN, 7, seed=1)
    with pytest.raises(DataError, match="time_axis"):
        read({"U": cell(U), "X": cell(X)})
    assert_holds(read({"U": cell(U), "X": cell(X)}, time_axis=1), U, X)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (runs(EVEN[1:], 2), {}, "one cell or page for every run"),
        (runs([7, 7, 4, 7, 7, 7], 2), {}, r"run 3: 'U' has 7 rows, but 'X' has shape \(2, 4\)"),
        (runs([7, 0, 7, 7, 7, 7], 2), {}, "run 2 of 'X' has shape"),
        (runs(EVEN, 2), {"measurements": ["X[2]"]}, r"only the entries \[0\] to \[1\]"),
        ([x + np.nan for x in runs(EVEN, 2)], {}, r"row 1 of run 1, column 'X\[0\]'"),
    ],
)
def test_refusals(read, X, options, message):
    with pytest.raises(DataError, match=message):
        read({"U": cell(runs(EVEN, 1)), "X": cell(X)}, **options)
