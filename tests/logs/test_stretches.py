"""Gaps, skipped rows and jitter. The measurement is the time, so a run shows what it spans."""

import numpy as np
import pytest

import dcv
from dcv.errors import DataError


def logged(times, y=None, run=0, **options):
    y = times if y is None else y
    columns = {"t": times, "u": np.arange(len(times)), "y": y, "run": run}
    return dcv.TableCase(columns, inputs=["u"], measurements=["y"], **{"time": "t"} | options)


def spans(case, purpose=None):
    return [run.measurements[:, 0].tolist() for run in case.part(purpose).best]


def test_no_run_spans_a_gap(caplog):
    times = np.delete(60 * np.arange(100), [17, 18])
    case = logged(times)
    assert np.concatenate(spans(case)).tolist() == times.tolist()
    assert {step for span in spans(case) for step in np.diff(span)} == {60}
    (note,) = case.notes
    assert "2 stretches" in note
    assert "180 before dict, row 18, column 't'" in note
    assert caplog.messages == [note]


def test_the_stretches_of_a_scenario_are_held_out_together():
    run, times = np.repeat(np.arange(20), 5), np.tile([0, 1, 2, 5, 6], 20)
    case = logged(times, run, run, scenario="run")
    for purpose in ("training", "validation", "test"):
        firsts = [span[0] for span in spans(case, purpose)]
        assert firsts[::2] == firsts[1::2]


@pytest.mark.parametrize("timing", [{}, {"time": None, "sample_time": 1}])
def test_a_skipped_row_splits_its_run(timing):
    run, times = np.divmod(np.arange(25), 5)
    y = ["Bad" if row == 2 else time for row, time in enumerate(times)]
    with pytest.raises(DataError, match="row 3, column 'y': 'Bad'"):
        logged(times, y, run, scenario="run", **timing)
    case = logged(times, y, run, scenario="run", skip_bad=True, **timing)
    assert spans(case)[:3] == [[0, 1], [3, 4], [0, 1, 2, 3, 4]]
    assert "Skipped 1 bad cell(s) of column 'y'" in case.notes[0]


def test_an_event_between_two_samples_is_skipped_without_a_split():
    case = logged([0, 1, 1.1, 2, 3, 4], [0, 1, "I/O Timeout", 2, 3, 4], skip_bad=True)
    assert (case.sample_time, len(case.notes)) == (1, 1)


def test_a_batch_keeps_only_rows_whose_step_is_known():
    run, times = np.divmod(np.arange(35), 5)
    y = np.where(np.isin(np.arange(35), [2, 5]), np.nan, times)
    case = logged(times, y, run, scenario="run", skip_bad=True, horizon="fixed")
    assert spans(case) == [[0, 1], *[[0, 1, 2, 3, 4]] * 5]
    assert "6 row(s)" in case.notes[-1]


@pytest.mark.parametrize(("jitter", "notes"), [(0.2, 0), (1, 1)])
def test_jitter_is_accepted(jitter, notes):
    case = logged(10 * np.arange(500) + np.random.default_rng(0).uniform(-jitter, jitter, 500))
    assert case.sample_time == pytest.approx(10, rel=2e-3)
    assert (len(spans(case)), len(case.notes)) == (20, notes)


@pytest.mark.parametrize("slower", [72, 120])
def test_a_change_of_rate_is_neither_jitter_nor_gaps(slower):
    with pytest.raises(DataError, match="rate stays changed"):
        logged(np.cumsum([60] * 60 + [slower] * 40))
