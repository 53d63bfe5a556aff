"""The suite's logic, on run folders with chosen losses and a command that only copies them."""

import json
import sys

import numpy as np
import pytest

import dcv
from dcv.methods import suiting
from examples.my_reactor import reactor
from experiments.suite import results, running, tables
from experiments.suite.__main__ import RESULTS, main
from experiments.suite.jobs import CASES, jobs_of
from tests.run_folders import write_run

LOSSES = np.linspace(1, 3, 30)
COPY = """
import pathlib, shutil, sys
name = next(word for word in sys.argv if word.startswith("hydra.run.dir=")).partition("=")[2]
with open("../started", "a") as file:
    print(name, file=file)
if not pathlib.Path("../made", name).exists():
    sys.exit("SolveError: no such luck")
shutil.copytree(pathlib.Path("../made", name), name)
"""


def made(folder, name, losses, violation=0.0, **metrics):
    case, method, seed, *_ = name.split("-")
    metrics |= {"case": case, "scenarios": len(losses), "optimal_cost_mean": 1.0}
    metrics |= {"violation_max": {"T": violation}, "loss_accuracy": 1e-5}
    write_run(folder / name, losses, label=method, seed=int(seed), **metrics)
    (folder / f"{name}.log").write_text("\nreal\t1m2.5s\nuser\t0m50.0s\nsys\t0m2.0s\n")


def collected(folder):
    path = folder / "results.json"
    assert main(["--collect", str(folder), "--results", str(path)]) == 0
    return path


def headline(path, case):
    (page := path.with_suffix(".md")).write_text("<!-- suite: headlines -->\nold\n<!-- end -->")
    lines = tables.filled(page, results.read(path)).splitlines()
    return next(line for line in lines if f"`{case}`" in line).strip("| ").split(" | ")[1:]


@pytest.mark.parametrize("page", tables.PAGES, ids=lambda page: page.stem)
def test_the_tables_are_those_of_the_results_file(page):
    text = page.read_text(encoding="utf-8")
    assert "<!-- suite: " in text
    assert text == tables.filled(page, results.read(RESULTS)), (
        "python -m experiments.suite --tables"
    )


def test_every_case_is_there_with_baselines_that_suit_it():
    assert set(CASES) == {*dcv.cases.__all__, "my_reactor"}
    for name, case in CASES.items():
        suited = suiting(getattr(dcv.cases, name, reactor)())
        assert {method.name for method in case.baselines if not method.function} <= set(suited)


def test_jobs_go_longest_first_and_what_no_seed_affects_runs_once():
    names = [job.name for job in jobs_of([CASES["jump"], CASES["polymer"]], [0, 1])]
    assert names == [
        *(
            "polymer-dcv-0",
            "jump-dcv-0",
            "polymer-explicit-0",
            "polymer-mpc-0",
            "polymer-dcv-0-few",
        ),
        *("jump-explicit-0", "polymer-dcv-1", "jump-dcv-1", "polymer-explicit-1"),
        *("polymer-dcv-1-few", "jump-explicit-1"),
    ]


def test_a_run_reports_a_failure_resumes_and_starts_again_for_other_code(tmp_path, monkeypatch):
    def started(*more):
        (tmp_path / "started").write_text("")
        places = ["--runs", str(tmp_path / "runs"), "--results", str(tmp_path / "results.json")]
        status = main(["--cases", "jump", "--seeds", "0", "--cores", "2", *places, *more])
        return status, (tmp_path / "started").read_text().split()

    version = {"commit": "abc", "code": "1"}
    monkeypatch.setattr(running, "COMMAND", [sys.executable, "-S", "-c", COPY])
    monkeypatch.setattr(running, "code_version", lambda: dict(version))
    counts = {"solver": {"IPOPT": {"tried": 3, "solved": 2}}}
    made(
        tmp_path / "made", "jump-dcv-0", LOSSES, design=counts | {"plan": [{"stage": "Imitation"}]}
    )
    assert started() == (1, ["jump-dcv-0", "jump-explicit-0"])
    written = results.read(tmp_path / "results.json")
    jobs = written["cases"]["jump"]["jobs"]
    assert (written["commit"], written["failed"]) == ("abc", ["jump-explicit-0"])
    assert jobs["jump-explicit-0"]["error"] == "exit status 1: SolveError: no such luck"
    assert jobs["jump-dcv-0"]["stages"] == ["Imitation"]

    made(tmp_path / "made", "jump-explicit-0", LOSSES, design=counts)
    assert started() == (0, ["jump-explicit-0"])
    assert results.read(tmp_path / "results.json")["solver"] == {"IPOPT": {"tried": 6, "solved": 4}}
    (stale := tmp_path / "runs" / "cache" / "optima").touch()
    assert started() == (0, [])
    assert stale.exists()
    version["code"] = "2"
    assert started("--methods", "dcv") == (0, ["jump-dcv-0"])
    assert not stale.exists()
    assert started("--keep") == (0, [])


@pytest.mark.parametrize(
    ("ours", "theirs", "better"),
    [
        ((0.0, 0.0), (0.5, 0.0), "DCV"),
        ((0.5, 0.0), (0.0, 0.0), "**baseline**"),
        ((0.0, 0.0), (1e-6, 0.0), "tie"),
        ((0.0, 0.7), (0.5, 0.0), "neither"),
        ((0.0, 0.7), (0.0, 0.1), "**baseline**"),
    ],
)
def test_the_table_says_who_wins_and_shows_violations(ours, theirs, better, tmp_path):
    made(tmp_path, "column-dcv-0", LOSSES + ours[0], ours[1])
    made(tmp_path, "column-mpc-0", LOSSES + theirs[0], theirs[1])
    made(tmp_path, "column-explicit-0", LOSSES + 5, 9.0)
    _, own, rival, verdict = headline(collected(tmp_path), "column")
    assert (verdict, rival.partition(":")[0]) == (better, "MPC")
    assert ("T 0.7" in own) == bool(ours[1])


@pytest.mark.parametrize(("bad_seed", "better"), [(0.3, "tie"), (6.0, "perhaps **baseline**")])
def test_a_bad_seed_does_not_hide_behind_a_wide_interval(bad_seed, better, tmp_path):
    for seed, shift in enumerate((0, 0, bad_seed)):
        made(tmp_path, f"column-dcv-{seed}", LOSSES + shift)
    made(tmp_path, "column-mpc-0", LOSSES)
    assert headline(collected(tmp_path), "column")[-1] == better


def test_a_slow_mpc_stands_beside_the_dcv_on_its_own_scenarios(tmp_path):
    made(tmp_path, "polymer-dcv-0", np.full(30, 0.01))
    made(tmp_path, "polymer-explicit-0", np.full(30, 0.02))
    made(tmp_path, "polymer-dcv-0-few", np.full(20, 0.04))
    made(tmp_path, "polymer-mpc-0", np.full(20, 0.03))
    assert headline(collected(tmp_path), "polymer") == [
        "% above the optimum, first 20 scenarios",
        *("4", "MPC: 3", "**baseline**"),
    ]


def test_only_figures_that_moved_by_more_than_their_spread_are_named(tmp_path, capsys):
    shifts = {
        "old": {"cstr": (0, 0.1, 0.2), "jump": (0, 0.1, 0.2), "column": (0, 0.1, 0.2)},
        "new": {"cstr": (0.1, 0.2, 0.3), "jump": (0, 0.1, 3.2), "column": (-0.5,)},
    }
    for name, cases in shifts.items():
        for case, by_seed in cases.items():
            for seed, shift in enumerate(by_seed):
                made(tmp_path / name, f"{case}-dcv-{seed}", LOSSES + shift)
    old, new = collected(tmp_path / "old"), collected(tmp_path / "new")
    assert json.loads(old.read_text())["processor_seconds"] == 9 * 52
    capsys.readouterr()
    assert main(["--no-run", "--results", str(new), "--against", str(old)]) == 1
    assert capsys.readouterr().out.splitlines()[1:-1] == [
        "worse  jump dcv: mean loss 2.1 -> 3.1 (spread 0.2)",
        "worse  jump dcv: largest loss 3.1 -> 4.1 (spread 0.2)",
        "better column dcv: mean loss 2 -> 1.5 (spread 0.2)",
        "better column dcv: largest loss 3 -> 2.5 (spread 0.2)",
    ]
    assert main(["--no-run", "--results", str(old), "--against", str(old)]) == 0
    old.write_text('{"format": 99}')
    with pytest.raises(SystemExit, match="not a results file of format 1"):
        main(["--no-run", "--results", str(new), "--against", str(old)])


def held_still(case, seed):
    return lambda y: [0.5, 0.5]


def test_one_command_adds_a_method_to_the_leaderboard_and_keeps_the_others(tmp_path):
    made(tmp_path / "old", "boilers-dcv-0", LOSSES / 1000)
    path = collected(tmp_path / "old")
    words = ["--add", "tests.test_suite.held_still", "--cases", "boilers", "--seeds", "0"]
    assert main([*words, "--runs", str(tmp_path / "runs"), "--results", str(path)]) == 0
    (page := tmp_path / "page.md").write_text("<!-- suite: leaderboard -->\n<!-- end -->")
    best, own = (
        line.split(" | ") for line in tables.filled(page, results.read(path)).splitlines()[4:6]
    )
    assert (best[1], best[3], own[1]) == ("**`dcv`**", "0.2", "`held_still`")
    assert float(own[3]) > 10
