import argparse
import csv
import inspect
import json
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from hydra import compose, initialize_config_dir
from hydra.core.hydra_config import HydraConfig
from scipy import stats

import dcv
from dcv import cli
from dcv.cli import job
from dcv.cli.cases import configured_case
from dcv.cli.config import CONF, made
from dcv.methods import BUILT_IN
from dcv.training import parts
from docs import settings

ROOT = Path(__file__).parents[1]
QUICK = "data.scenarios=32 data.validation=16 evaluation.scenarios=8 trainer.max_epochs=5"
IMITATION = "method.examples=200 method.closed_loop=0 method.risk=null"
MINE = f"--config-dir my_conf case=mine method.width=4 {IMITATION} {QUICK}"
NAME = "<script>alert(1)</script> $x^$"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A user's working folder, with their own case in it."""
    (tmp_path / "my_conf" / "case").mkdir(parents=True)
    (tmp_path / "my_conf" / "case" / "mine.yaml").write_text("_target_: my_tank.make\ndrain: 0.2\n")
    (tmp_path / "my_conf" / "my_tank.py").write_text(
        f"import sys\nsys.path.append({str(ROOT)!r})\nimport math, dcv\n"
        "from tests.processes import tank\n"
        "def make(drain):\n"
        "    rate = (lambda v: v.u - drain * v.x) if drain else (lambda v: math.exp(v.x))\n"
        f"    return tank(name={NAME!r}, dynamics=lambda v: {{'x': rate(v)}},\n"
        f"        outputs=lambda v: {{{NAME!r}: v.x}}, measurements=[dcv.Measurement({NAME!r})])\n"
    )
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    for name in [name for name in sys.modules if name.startswith("my_")]:
        del sys.modules[name]


@pytest.fixture
def command(folder, monkeypatch):
    """Run the command in this process, which spares importing Lightning each time."""

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["dcv", *arguments.split()])
        monkeypatch.setattr(sys, "path", list(sys.path))
        monkeypatch.setattr(job, "speak", lambda: None)
        monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
        cli.main()

    return run


def composed(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", list(overrides))


def options(group):
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def test_the_generated_files_are_those_of_the_settings():
    for path, text in settings.files().items():
        assert (ROOT / path).read_text(encoding="utf-8") == text, f"{path}: run `make settings`"


def test_the_configuration_has_exactly_the_parts_and_cases_that_the_code_has():
    assert options("method") == sorted(BUILT_IN)
    for role, named in parts.NAMED.items():
        assert set(options(f"method/{role}")) - {"auto"} == set(named)
        for name, part in named.items():
            node = composed(f"method/{role}={name}").method[role]
            node = {key: value for key, value in node.items() if value != "auto"}
            assert parts.described(made(node, partial=True)) == parts.described(part)
    assert options("case") == sorted([*dcv.cases.__all__, "table"])
    for name in dcv.cases.__all__:
        written = yaml.safe_load((CONF / "case" / f"{name}.yaml").read_text())
        assert configured_case(written).fingerprint() == getattr(dcv.cases, name)().fingerprint()
    assert set(composed("case=table").case) == {
        "_target_",
        "optima",
        "local_share",
        "calibration",
        *inspect.signature(dcv.TableCase).parameters,
    }


def used(folder, key):
    return yaml.safe_load((folder / "config.yaml").read_text())[key]


def test_a_cases_own_default_gives_way_only_to_what_the_user_sets(folder, command, monkeypatch):
    source = folder / "my_conf" / "wide.py"
    source.write_text(
        "from tests.processes import tank\ncase = tank(defaults={'dcv': {'examples': 50}})"
    )
    (folder / "my_conf" / "case" / "wide.yaml").write_text("_target_: wide.case")
    (folder / "my_conf" / "experiment").mkdir()
    (folder / "my_conf/experiment/usual.yaml").write_text(
        "# @package _global_\nmethod: {examples: 4000}"
    )
    monkeypatch.setattr(job, "fit", lambda case, kind, **options: sys.exit(options.get("examples")))
    for choice, given in (("", None), ("method.examples=4000", 4000), ("experiment=usual", 4000)):
        with pytest.raises(SystemExit) as stop:
            command(f"--config-dir my_conf case=wide {choice}")
        assert stop.value.code == given


def weights(folder):
    return {k: v.tolist() for k, v in torch.load(folder / "model.ckpt")["state_dict"].items()}


@pytest.mark.parametrize("flag", ["--config-path", "--config-dir"])
def test_a_run_replays_from_its_folder_after_the_users_files_have_changed(flag, folder, command):
    (folder / "my_net.py").write_text("from my_layers import Mine")
    (folder / "my_layers.py").write_text("from tests.training.test_modules import Mine")
    mine = f"--config-dir my_conf case=mine {QUICK} seed=3 method.network._target_=my_net.Mine"
    command(f"{mine} method.examples=200 method.rounds=1 method.visits=20 hydra.run.dir=first")
    copies = {path.name for path in (folder / "first/source").iterdir()}
    assert copies == {"my_tank.py", "my_net.py", "my_layers.py"}
    for path in ("my_net.py", "my_layers.py", "my_conf/my_tank.py"):
        (folder / path).write_text("raise SystemExit('the edited file was imported')")
        del sys.modules[Path(path).stem]

    command(f"{flag} first --config-name config hydra.run.dir=again")
    assert weights(folder / "again") == weights(folder / "first")
    assert (folder / "again/config.yaml").read_text() == (folder / "first/config.yaml").read_text()
    first, again = (
        json.loads((folder / n / "metrics.json").read_text()) for n in ("first", "again")
    )
    assert again["loss_mean"] == first["loss_mean"]


def test_a_configuration_that_cannot_be_replayed_is_refused(folder, command):
    (folder / "config.yaml").write_text("seed: 0\nmethod: {name: dcv}")
    with pytest.raises(SystemExit, match="cannot be replayed"):
        command("--config-dir . --config-name config")


def test_ones_own_parts_and_any_trainer_argument_work_from_the_command_line(folder, command):
    (folder / "my_conf" / "method").mkdir()
    (folder / "my_conf/method/affine.yaml").write_text("_target_: my_ideas.Affine\nbias: false")
    (folder / "my_ideas.py").write_text("from tests.training.test_modules import Affine, Mine")
    mine = f"--config-dir my_conf case=mine {QUICK} hydra.run.dir=out"
    command(f"{mine} method=affine")
    assert used(folder / "out", "method") == {
        "_target_": "my_ideas.Affine",
        "risk": 0.01,
        "integral_action": True,
        "bias": False,
    }

    own = "method.network._target_=my_ideas.Mine +method.network.hidden=3 method.optimizer=adam"
    flags = "trainer.gradient_clip_val=1 +trainer.precision=32-true"
    command(f"{mine} {own} {flags} callbacks=[model_checkpoint,closed_loop,zero_set]")
    method, weights = used(folder / "out", "method"), torch.load("out/model.ckpt")["state_dict"]
    assert method["optimizer"] == {"_target_": "torch.optim.Adam", "lr": 0.01}
    assert weights["network.bent.0.weight"].shape == (3, 1)
    assert weights["network.bent.0.weight"].dtype == torch.float32
    assert "loss/closed_loop" in (folder / "out/curves/metrics.csv").read_text()
    assert (folder / "out/curves/zero_set/0000.png").exists()
    assert dcv.load(folder / "out/checkpoints").inputs == ["u"]


def test_the_tutorials_parts_run_in_a_multirun_against_the_built_in_ones(folder, command):
    parts = "method/network=mlp,gated method/loss=contrastive,bracketing"
    command(
        f"-m --config-dir {ROOT}/examples/my_conf {QUICK} {IMITATION} {parts} hydra.sweep.dir=sweep"
    )
    with (folder / "sweep" / "comparison.csv").open() as file:
        variants = [row["variant"].lower() for row in csv.DictReader(file)]
    assert len(set(variants)) == 4
    assert [sum(word in v for v in variants) for word in ("gated", "bracketing")] == [2, 2]


@pytest.mark.parametrize("name", options("experiment"))
def test_every_experiment_composes(name):
    written = yaml.safe_load((CONF / "experiment" / f"{name}.yaml").read_text())
    assert composed(f"experiment={name}").method._target_ == "dcv.methods.Dcv"
    swept = written.get("hydra", {}).get("sweeper", {}).get("params", {})
    assert all(set(values.split(",")) <= set(options(group)) for group, values in swept.items())


def test_the_wandb_sweep_file_gives_overrides_that_compose():
    sweep = yaml.safe_load((ROOT / "examples" / "wandb_sweep.yaml").read_text())
    drawn = [f"{key}={choice['values'][0]}" for key, choice in sweep["parameters"].items()]
    config = composed(*(part for part in sweep["command"] if "=" in part), *drawn)
    assert (config.logger.project, config.method.width) == (sweep["project"], 8)


def test_a_run_is_quiet_and_leaves_everything_in_its_folder(folder, command):
    run_of = f"{MINE} evaluation.duration=20 evaluation.robustness=false"
    arguments = [sys.executable, "-m", "dcv", *run_of.split(), "hydra.run.dir=out"]
    run = subprocess.run(arguments, capture_output=True, text=True, check=True)
    said = [line.split()[0] for line in run.stderr.splitlines() if " s left" not in line]
    assert said == ["Training", "Imitation", "Validation", "Imitation", "Test"]
    assert "Mean loss" in run.stdout
    assert run.stdout.endswith(f"Output: {folder / 'out'}\n")

    metrics = json.loads((folder / "out" / "metrics.json").read_text())
    assert metrics["loss_mean"] == pytest.approx(
        metrics["cost_mean"] - metrics["optimal_cost_mean"]
    )
    assert (metrics["scenarios"], metrics["failed_scenarios"], metrics["format"]) == (8, 0, 1)
    assert metrics["version"] == dcv.__version__
    assert metrics["dataset_key"]
    config = yaml.safe_load((folder / "out" / "config.yaml").read_text())
    assert (config["method"]["width"], config["method"]["activation"]) == (4, "relu")
    report = (folder / "out" / "report.html").read_text()
    assert "<td>Imitation</td>" in report
    assert "<script" not in report
    assert "&lt;script&gt;alert(1)" in report
    pictures = list((folder / "out" / "figures").glob("*.png"))
    assert report.count('src="data:image/png') == report.count("src=") == len(pictures) == 6

    command(f"{run_of} checkpoint=out/model.ckpt hydra.run.dir=again")
    assert json.loads((folder / "again" / "metrics.json").read_text()) == metrics


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("method.widht=3", "Unknown setting method.widht. Did you mean 'width'"),
        ("case=cstrr", "no case 'cstrr'. Did you mean 'cstr'"),
        ("case.x1_bounds=[1,0]", "lower one first"),
        ("case.steps=1.5", "whole number"),
        ("case=fed_batch case.spread=wide", "case.spread must be a number"),
        ("+case.colour=red", "unexpected keyword argument 'colour'"),
        ("method.width=null", "method.width must be a whole number or 'auto'"),
        ("method.stages=[Imitate]", "Did you mean 'Imitation'"),
        ("case=3", "takes a name"),
        ("method.network._target_=nowhere.Net", "Cannot import nowhere.Net"),
        ("trainer.max_epoch=3", "Did you mean 'max_epochs'"),
        (f"logger=wandb logger.tags=[{'x' * 65}]", "1 to 64 characters"),
        ("logger=wandb logger.project=team/project", "goes in logger.entity"),
        ("case=table", "case.path must be given"),
        ("case=evaporator method=gdsoc", "does not suit 'evaporator'.*These do:.* lgsoc"),
        ("checkpoint=my_conf/my_tank.py", "not a checkpoint"),
        (f"{MINE} case.drain=0", "math.exp"),
        ("evaluation.scenarios={x3:[1]}", "cannot set 'x3'"),
    ],
)
def test_bad_input_ends_in_a_short_message(command, arguments, message):
    with pytest.raises(SystemExit, match=message) as stop:
        command(arguments)
    assert len(stop.value.code) < 500


def test_help_says_which_methods_suit_which_case(command, capsys):
    with pytest.raises(SystemExit):
        command("--help")
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()[::-1] if line}
    assert "gdsoc" in lines["fed_batch"]
    assert "gdsoc" not in lines["cstr"]


def records(run):
    """Read an offline run: wandb keeps it as protocol buffers in LevelDB's log format."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, place, whole = next(run.glob("wandb/offline-run-*/*.wandb")).read_bytes(), 7, b""
    while place + 7 <= len(content):
        if (room := -place % 32768) and room < 7:
            place += room
            continue
        _, size, kind = struct.unpack_from("<IHB", content, place)
        whole += content[place + 7 : (place := place + 7 + size)]
        if kind in (1, 4):
            yield Record.FromString(whole)
            whole = b""


def of_kind(run, kind):
    return [getattr(record, kind) for record in records(run) if record.HasField(kind)]


def items(messages):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in messages}


def test_a_multirun_is_compared_and_logged_to_wandb_a_run_for_each_job(folder, command, capsys):
    sweep = "logger=wandb method=dcv,explicit seed=0,1,-1 hydra.sweep.dir=sweep"
    with pytest.raises(SystemExit, match="seed must be"):
        command(f"-m {MINE} {sweep}")
    jobs = [folder / "sweep" / str(i) for i in range(6)]
    printed = capsys.readouterr()
    assert "2 of 6 jobs failed" in printed.out
    assert printed.err.count("failed. ConfigError: seed must be") == 2

    with (folder / "sweep" / "comparison.csv").open() as file:
        best, other = csv.DictReader(file)
    losses = {
        method: np.array(
            [np.loadtxt(job / "scenarios.csv", delimiter=",", skiprows=1)[:, 3] for job in own]
        )
        for method, own in (("dcv", jobs[:2]), ("explicit", jobs[3:5]))
    }
    paired = stats.ttest_rel(*(losses[r["variant"]].mean(axis=0) for r in (other, best)))
    low, high = paired.confidence_interval()  # over the scenarios alone
    assert float(other["difference"]) == pytest.approx((low + high) / 2)
    assert float(other["low"]) < low < high < float(other["high"])
    assert float(best["loss_seed_std"]) == pytest.approx(
        losses[best["variant"]].mean(axis=1).std(ddof=1)
    )
    assert r"\$x\textasciicircum{}\$" in (folder / "sweep" / "comparison.tex").read_text()
    assert r"\<script\>" in (folder / "sweep" / "comparison.md").read_text()

    runs = [of_kind(place, "run")[0] for place in (*jobs, folder / "sweep")]
    assert len({run.run_id for run in runs}) == 7
    assert len({run.run_group for run in runs}) == 1
    assert [of_kind(job, "exit")[0].exit_code for job in jobs] == [0, 0, 1] * 2
    config = items(item for update in of_kind(jobs[0], "config") for item in update.update)
    assert config["method"]["activation"] == "relu"
    history = [items(row.item) for row in of_kind(jobs[0], "history")]
    assert sum("loss/validation" in row for row in history) == 5
    assert any({"loss/closed_loop", "loss/validation"} <= set(row) for row in history)
    assert any(key.startswith("zero_set") for row in history for key in row)
    assert history[-1]["loss_mean"] == pytest.approx(losses["dcv"][0].mean())
    assert history[-1]["figures/trajectories/_type"] == "image-file"
    assert history[-1]["tables/scenarios/nrows"] == 8
    assert history[-1]["tables/plan/nrows"] == 1
    (model,) = (artifact for artifact in of_kind(jobs[0], "artifact") if artifact.type == "model")
    assert [entry.path for entry in model.manifest.contents] == ["model.ckpt"]
    (folder / "downloaded").mkdir()
    shutil.copy(model.manifest.contents[0].local_path, folder / "downloaded" / "model.ckpt")
    steps = [dcv.load(place).step([0.3]) for place in (folder / "downloaded", jobs[0])]
    assert steps[0] == steps[1]
    assert items(of_kind(folder / "sweep", "history")[0].item)["comparison/nrows"] == 2


def test_a_sweep_runs_through_submitit(folder):
    launcher = "hydra/launcher=submitit_local seed=3 hydra.sweep.dir=sweep"
    subprocess.run([sys.executable, "-m", "dcv", *f"-m {MINE} {launcher}".split()], check=True)
    assert json.loads((folder / "sweep" / "0" / "metrics.json").read_text())["seed"] == 3
    assert "dcv" in (folder / "sweep" / "comparison.md").read_text()


def test_runs_that_start_together_get_folders_of_their_own(folder, command, monkeypatch):
    seen = []
    monkeypatch.setattr(job, "run", lambda _: seen.append(HydraConfig.get().runtime.output_dir))
    for _ in range(6):
        command("")
    assert len(set(seen)) == 6


def test_hydras_own_settings_lose_neither_the_comparison_nor_a_checkpoint(folder, command):
    shutil.copy(ROOT / "tests" / "stored" / "1" / "dcv_static.ckpt", folder)
    own = "hydra.output_subdir=null hydra.job.chdir=true hydra.sweep.dir=sweep"
    quick = "evaluation.scenarios=4 evaluation.simulate=false evaluation.cascade=true,false"
    command(f"-m case=toy_constrained checkpoint=dcv_static.ckpt {quick} {own}")
    assert len((folder / "sweep" / "comparison.csv").read_text().splitlines()) == 3


@pytest.mark.parametrize(
    ("more", "trained_in_cascade"), [("", False), ("method.cascade=true", True)]
)
def test_a_dcv_is_trained_for_the_loop_that_is_evaluated(
    more, trained_in_cascade, command, monkeypatch
):
    def fit(case, method, **options):
        raise SystemExit(options["cascade"])

    monkeypatch.setattr("dcv.cli.job.fit", fit)
    with pytest.raises(SystemExit) as stop:
        command(f"case=toy_constrained method=dcv evaluation.cascade=false {more}")
    assert stop.value.code is trained_in_cascade


def test_the_command_starts_where_argparse_checks_each_help_text(command, monkeypatch):
    """Python 3.14 does, as soon as an argument is added."""
    add = argparse.ArgumentParser.add_argument

    def checked(parser, *names, **options):
        parser._check_help(action := add(parser, *names, **options))
        return action

    def check(parser, action):
        return action.help and "%" in action.help

    monkeypatch.setattr(argparse.ArgumentParser, "_check_help", check, raising=False)
    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checked)
    with pytest.raises(SystemExit, match="Did you mean 'cstr'"):
        command("case=cstrr")
