"""The code in the README and the manual runs, on fewer scenarios than it asks for."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir

import dcv
from dcv.cli.config import CONF
from tests.processes import FEW

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


pytestmark = pytest.mark.filterwarnings("ignore::dcv.RiskWarning")  # of fits that are cut short
RUN = [page for page in PAGES if blocks(page, "python") and page.stem != "stages"]  # see its test


def executed(page):
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    return names


@pytest.fixture
def reader(tmp_path, monkeypatch):
    """An empty folder, in which fits and evaluations are cut short."""
    fit, evaluate = dcv.fit, dcv.evaluate

    def short_fit(case, method="dcv", **options):
        neural = {"examples": 200} | (
            {} if "stages" in options else {"visits": 20, "closed_loop": 0}
        )
        neural = neural if method in ("dcv", "explicit") else {}
        if case.name == "cstr":  # so short a fit cannot keep its limits
            options["risk"] = None
        return fit(case, method, **options | neural | {"data": FEW, "trainer": {"max_epochs": 3}})

    monkeypatch.setattr(dcv, "fit", short_fit, raising=False)
    monkeypatch.setattr(
        dcv, "evaluate", lambda *a, **o: evaluate(*a, **o | {"scenarios": 8}), raising=False
    )
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", RUN, ids=lambda p: p.stem)
def test_the_code_on_a_page_runs(page, reader):
    names = executed(page)
    for program in blocks(page, "c"):
        Path("main.c").write_text(program)
        subprocess.run(["cc", "-std=c99", *map(str, Path().glob("*.c")), "-lm"], check=True)
        assert (
            subprocess.check_output(["./a.out"], text=True) == f"u = {float(names['u']):g} l/min\n"
        )


def test_the_manuals_own_stage_is_short_and_runs_between_two_built_in_ones(reader):
    page = ROOT / "docs" / "stages.md"
    plan = executed(page)["controller"].record.metrics["plan"]
    assert len(blocks(page, "python")[0].splitlines()) < 25
    assert [row["stage"] for row in plan] == ["Imitation", "Pruning", "PolicyOptimisation"]
    assert plan[1]["gain"] < 0 < plan[2]["gain"]


def test_the_way_from_a_log_to_c_is_short():
    assert len(blocks(ROOT / "docs" / "calibration.md", "python")[0].splitlines()) < 50


def test_the_worked_example_is_the_one_in_the_repository():
    page = (ROOT / "docs" / "cases.md").read_text()
    for name in ("my_reactor.py", "run_reactor.py", "my_conf/case/my_reactor.yaml"):
        assert (ROOT / "examples" / name).read_text() in page


def test_the_tutorial_runs_and_its_c_gives_the_input_of_its_controller(tmp_path, monkeypatch):
    monkeypatch.delenv("WANDB_SERVICE", raising=False)  # another test's, in another folder
    tutorial = ROOT / "examples" / "tutorial.py"
    printed = subprocess.check_output([sys.executable, tutorial], cwd=tmp_path, text=True)
    excess = [float(x) for x in re.findall(r"(?:optimum|Fine-tuned): (\S+) %", printed)]
    assert len(excess) == 2
    assert max(excess) < 1
    assert list(tmp_path.glob("wandb/offline-run-*/*.wandb"))
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "controller.h"\nint main(void) { static controller_state s;'
        'double y[] = {0.26, 0.65}, u; controller_step(&s, y, &u); printf("%g", u); }'
    )
    subprocess.run(["cc", "main.c", "controller.c", "-lm"], cwd=tmp_path, check=True)
    exported = float(subprocess.check_output(tmp_path / "a.out"))
    assert exported == pytest.approx(dcv.load(tmp_path / "model.ckpt").step([0.26, 0.65]), abs=0.02)


def test_the_notebook_is_the_tutorial_and_has_been_run():
    cells = json.loads((ROOT / "examples" / "tutorial.ipynb").read_text())["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert "error" not in {output["output_type"] for cell in code for output in cell["outputs"]}
    lines = {line for cell in code for line in "".join(cell["source"]).splitlines()}
    for name in ("my_parts.py", "tutorial.py"):
        for line in (ROOT / "examples" / name).read_text().splitlines():
            assert line in lines or line.startswith(("#", '"""', "from my_parts")), line


def test_every_command_names_real_settings_and_studies():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    commands = re.findall(r"^(?: {4})?dcv (?!calibrate)(.*=.*)$", text, re.M)
    assert len(commands) > 10
    own = f"hydra.searchpath=[file://{ROOT / 'examples' / 'my_conf'}]"
    with initialize_config_dir(str(CONF), version_base="1.3"):
        for command in commands:
            words = [word for word in shlex.split(command, comments=True) if "=" in word]
            first = [word.partition(",")[0] if "-m" in command.split() else word for word in words]
            compose("config", [own, *(re.sub(r"^trainer\.", "++trainer.", w) for w in first)])
    for study in re.findall(r"python -m experiments\.([a-z_0-9]+)", text):
        assert study in {path.stem for path in (ROOT / "experiments").iterdir()}


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target, heading in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if heading:
                titles = re.findall(r"^#+ (.*)$", path.read_text(encoding="utf-8"), re.M)
                assert heading in [
                    re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles
                ]


def test_a_case_of_the_main_script_reaches_the_workers(tmp_path):
    """No guard around the script, and no module for a worker to import."""
    source = (ROOT / "examples" / "my_reactor.py").read_text()
    (tmp_path / "script.py").write_text(
        f"{source}\nprint(len(dcv.dataset(reactor(), scenarios=2)))"
    )
    assert subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True) == "40\n"
