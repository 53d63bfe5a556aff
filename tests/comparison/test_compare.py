import sys
import time

import numpy as np
import pandas as pd
import pytest

import dcv
from dcv import cli
from dcv.comparison.ranking import _interval
from dcv.errors import DataError
from tests.run_folders import write_run

LOSSES = np.array([1.0, 2.0, 3.0, 6.0])


def seeds(comparison):
    return {row["variant"]: row["seeds"] for row in comparison.rows}


def test_a_row_has_its_configs_name_and_its_seeds_whatever_each_fit_chose(tmp_path):
    for label in ("dcv", "ours"):
        for seed in range(3):
            given = {"data": {"workers": seed + 1}}
            write_run(tmp_path / label / str(seed), LOSSES, label=label, seed=seed, given=given)
    assert seeds(dcv.compare(tmp_path)) == {"dcv": 3, "ours": 3}
    some = dcv.compare(tmp_path / "ours", str(tmp_path / "dcv" / "1"), tmp_path / "ours" / "0")
    assert seeds(some) == {"ours": 3, "dcv": 1}


def test_a_stored_controller_is_labelled_by_its_own_method(tmp_path):
    write_run(tmp_path / "0", LOSSES, given={"checkpoint": "model.ckpt"}, method="lgsoc")
    assert seeds(dcv.compare(tmp_path)) == {"lgsoc": 1}


def test_variants_are_told_apart_by_their_settings_in_few_words(tmp_path):
    networks = [
        {"width": 8, "_target_": "dcv.networks.MLP"},
        {"width": 16, "_target_": "dcv.networks.MLP"},
        {"hidden": 4, "_target_": "my_nets.Mine"},
    ]
    for number in range(6):
        given = {"method": {"network": networks[number // 2]}}
        write_run(tmp_path / str(number), LOSSES, seed=number % 2, given=given)
    (tmp_path / "6").mkdir()  # all that a job which crashed may leave
    comparison = dcv.compare(tmp_path)
    assert seeds(comparison) == {
        "dcv network=MLP width=8": 2,
        "dcv network=MLP width=16": 2,
        "dcv network=Mine": 2,
    }
    assert f"1 of 7 jobs failed or ran no closed loop: {tmp_path / '6'}." in str(comparison)
    with pytest.raises(DataError, match="No run in"):
        dcv.compare(tmp_path, since=time.time() + 100)


def test_a_repeated_seed_is_not_counted_as_another(tmp_path):
    for day in ("monday", "tuesday"):
        for seed in range(2):
            write_run(tmp_path / day / str(seed), LOSSES, seed=seed)
    assert seeds(dcv.compare(tmp_path)) == {"dcv folder=monday": 2, "dcv folder=tuesday": 2}


def test_differences_are_paired_and_taken_against_the_best_optimum_found(tmp_path):
    write_run(tmp_path / "a", LOSSES, label="a", optimal=1.0)
    write_run(tmp_path / "b", [1.0, 2.0, 3.0, np.nan], label="b", optimal=0.5)
    a, b = dcv.compare(tmp_path).rows
    assert (a["variant"], a["tier"], b["tier"], b["shared_scenarios"]) == ("a", 1, 2, 3)
    assert a["loss_mean"] == pytest.approx((1.5 + 2.5 + 3.5 + 6) / 4)
    assert (b["low"], b["difference"], b["high"]) == pytest.approx((-0.5, -0.5, -0.5))
    assert dcv.compare(tmp_path, reference="b").rows[0]["difference"] == pytest.approx(0.5)


@pytest.mark.parametrize(("of_seed", "of_scenario"), [(1.0, 0.1), (0.01, 1.0), (0.2, 1.0)])
def test_an_interval_covers_seeds_and_scenarios(of_seed, of_scenario):
    """Two methods are equally good, so the true difference is zero."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        a, b = rng.normal(0, of_seed, (2, 1, 3)) + rng.normal(0, of_scenario, (2, 30, 1))
        low, high = _interval(pd.DataFrame(a), -pd.DataFrame(b))
        covered.append(low < 0 < high)
    assert np.mean(covered) >= 0.92


def test_the_command_prints_and_saves_and_names_what_is_wrong(tmp_path, monkeypatch, capsys):
    def command(*words):
        monkeypatch.setattr(sys, "argv", ["dcv", "compare", *map(str, words)])
        monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
        cli.main()

    write_run(tmp_path / "runs" / "0", LOSSES, label="=ours")
    write_run(tmp_path / "runs" / "1", [2.0], label="alone")
    command(tmp_path / "runs", "--output", tmp_path / "tables")
    assert "=ours" in capsys.readouterr().out
    saved = pd.read_csv(tmp_path / "tables" / "comparison.csv")
    assert list(saved["loss_mean"]) == [3.0, 2.0]
    assert not saved["variant"][0].startswith("=")
    with pytest.raises(SystemExit, match=r"no folder .*nowhere"):
        command(tmp_path / "nowhere")
    with pytest.raises(SystemExit, match="Did you mean 'alone'"):
        command(tmp_path / "runs", "--reference", "alon")
    (tmp_path / "runs" / "0" / "metrics.json").write_text("{")
    with pytest.raises(SystemExit, match=r"Cannot read .*metrics\.json"):
        command(tmp_path / "runs")
