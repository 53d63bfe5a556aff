import numpy as np
import pytest

import dcv
from dcv.errors import CaseError, ConfigError, DataError
from dcv.tables import write_table
from tests.processes import QUICK, tank

COLUMNS = {"inputs": ["u"], "measurements": ["x"], "scenario": "scenario", "time": "time"}
NETWORK = {key: value for key, value in QUICK.items() if key != "data"}


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "tsv", "xlsx", "parquet", "npz", "mat"])
def test_a_dataset_comes_back_with_its_names_and_units(suffix, tmp_path):
    generated = dcv.dataset(tank(), scenarios=8)
    generated.save(path := tmp_path / f"optimal.{suffix}")
    loaded = dcv.dataset(dcv.TableCase(path, cost="cost", **COLUMNS))
    assert loaded.units == {"x": "m", "u": "m/s"}
    for name, column in generated.columns.items():
        np.testing.assert_array_equal(loaded[name], column)


@pytest.mark.parametrize("method", ["dcv", "explicit"])
def test_a_fit_from_the_exported_table_is_as_good_in_closed_loop(method, tmp_path):
    original = dcv.fit(tank(), method, export=tmp_path / "optimal.csv", **QUICK)
    logged = dcv.TableCase(tmp_path / "optimal.csv", bounds={"u": (-0.5, 0.5)}, **COLUMNS)
    again = dcv.fit(logged, method, **NETWORK)
    for controller in (original, again):
        assert dcv.evaluate(controller, tank(), scenarios=16).metrics["excess_percent"] < 0.01
    held_out = dcv.evaluate(again, logged)
    assert "No closed loop was run" in held_out.notes[0]
    assert "loss_mean" not in held_out.metrics
    assert held_out.metrics["input_rmse"]["u"] < 0.005
    assert held_out.metrics["indices"]["gain"] == pytest.approx(1, abs=0.05)


def test_steady_states_need_no_scenario_or_time(tmp_path):
    y = np.linspace(0, 1, 200)
    write_table(path := tmp_path / "steady.csv", {"y": y, "u": 3 * y - 1})
    controller = dcv.fit(dcv.TableCase(path, inputs=["u"], measurements=["y"]), **NETWORK)
    assert controller.step([0.4]) == pytest.approx([0.2], abs=1e-3)
    with pytest.raises(ConfigError, match="among the measurements"):
        dcv.fit(dcv.TableCase(path, inputs=["u"], measurements=["y", "u"]))


def test_the_report_says_where_a_log_was_split():
    time = np.delete(np.arange(60), 17)
    log = {"time": time, "x": np.sin(time), "u": -np.sin(time)}
    case = dcv.TableCase(log, inputs=["u"], measurements=["x"], time="time")
    controller = dcv.fit(case, "explicit", trainer={"max_epochs": 1})
    assert any("before dict, row 18" in note for note in dcv.evaluate(controller, case).notes)


def test_runs_are_never_split_and_their_rows_are_put_in_order(tmp_path):
    rows = np.random.default_rng(0).permutation(60)
    run, time = np.divmod(rows, 6)
    write_table(path := tmp_path / "log.csv", {"scenario": run, "time": time, "x": run, "u": time})
    case = dcv.TableCase(path, **COLUMNS)
    parts = [case.part(purpose).best for purpose in ("training", "validation", "test")]
    assert sorted(o.measurements[0, 0] for part in parts for o in part) == list(range(10))
    assert all(o.inputs[:, 0].tolist() == list(range(6)) for part in parts for o in part)


@pytest.mark.parametrize(
    ("time", "options", "error", "message"),
    [
        ([0, 1, 2, 3, 3.5, 4.5], {}, DataError, r"log.csv, row 6, column 'time'.*usual gap is 1"),
        ([0, 1, 2, 2, 3, 4], {}, DataError, "row 5, column 'time'"),
        (range(6), {"bounds": {"u": (0, 4)}}, DataError, "row 7, column 'u': 5 lies outside"),
        (range(6), {"bounds": {"U": (0, 9)}}, CaseError, "Did you mean 'u'"),
        (range(6), {"gain": [[1, 2]]}, CaseError, "gain must be 1 rows of 1"),
        (range(6), {"scenario": "run"}, DataError, "holds 1 scenarios"),
    ],
)
def test_a_doubtful_table_is_refused(time, options, error, message, tmp_path):
    lines = [f"{t},{i},{i},a" for i, t in enumerate(time)]
    (path := tmp_path / "log.csv").write_text("\n".join(["time,x,u,run", *lines]))
    with pytest.raises(error, match=message):
        dcv.TableCase(path, inputs=["u"], measurements=["x"], time="time", **options)
