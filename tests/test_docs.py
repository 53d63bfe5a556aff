"""The code in the README and the manual runs, on fewer scenarios than it asks for."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module

import dcv
from dcv import methods
from tests.processes import FEW, tank

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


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
        neural = {"examples": 200, "visits": 20} if method == "dcv" else {}
        return fit(case, method, **options | neural | {"data": FEW, "trainer": {"max_epochs": 3}})

    monkeypatch.setattr(dcv, "fit", short_fit, raising=False)
    monkeypatch.setattr(
        dcv, "evaluate", lambda *a, **o: evaluate(*a, **o | {"scenarios": 8}), raising=False
    )
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_the_code_on_a_page_runs(page, reader, monkeypatch):
    names = executed(page)
    for program in blocks(page, "c"):
        Path("main.c").write_text(program)
        subprocess.run(["cc", "-std=c99", *map(str, Path().glob("*.c")), "-lm"], check=True)
        assert (
            subprocess.check_output(["./a.out"], text=True) == f"u = {float(names['u']):g} l/min\n"
        )
    if ridge := names.get("Ridge"):
        monkeypatch.setitem(methods.registry(), "ridge", ridge)
        dcv.fit(tank(), "ridge").save("ridge.ckpt")
        assert dcv.load("ridge.ckpt").step([0.2]) < 0


def test_the_worked_example_is_the_one_in_the_repository():
    page = (ROOT / "docs" / "cases.md").read_text()
    for name in ("my_reactor.py", "run_reactor.py", "my_conf/case/my_reactor.yaml"):
        assert (ROOT / "examples" / name).read_text() in page


def test_every_command_names_real_settings_and_studies():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    commands = re.findall(r"^(?: {4})?dcv (.*=.*)$", text, re.M)
    assert len(commands) > 10
    own = f"hydra.searchpath=[file://{ROOT / 'examples' / 'my_conf'}]"
    with initialize_config_module("dcv.conf", version_base="1.3"):
        for command in commands:
            words = [word for word in shlex.split(command, comments=True) if "=" in word]
            first = [word.partition(",")[0] if "-m" in command.split() else word for word in words]
            compose("config", [own, *first])
    for study in re.findall(r"python -m experiments\.([a-z_]+)", text):
        assert (ROOT / "experiments" / f"{study}.py").exists(), study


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
