"""The studies use the public API alone."""

import ast
from pathlib import Path

import pytest

import dcv

STUDIES = sorted((Path(__file__).parents[1] / "experiments").rglob("*.py"))
PUBLIC = {
    "dcv": {*dcv.__all__, "errors", "__version__"},
    "dcv.cases": set(dcv.cases.__all__),
    "dcv.losses": set(dcv.losses.__all__),
    "dcv.networks": set(dcv.networks.__all__),
    "dcv.options": {"DataOptions"},
    "dcv.design": set(dcv.design.__all__),
    "dcv.errors": {name for name in vars(dcv.errors) if name.endswith("Error")},
}
UNDOCUMENTED_MEMBERS = {"law", "signals", "plots"}


def private_uses(source):
    def is_private(module, name):
        return module.partition(".")[0] == "dcv" and name not in PUBLIC.get(module, ())

    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            modules = (alias.name for alias in node.names)
            yield from (m for m in modules if m.startswith("dcv.") and m not in PUBLIC)
        elif isinstance(node, ast.ImportFrom):
            names = (alias.name for alias in node.names)
            yield from (f"{node.module}.{n}" for n in names if is_private(node.module, n))
        elif isinstance(node, ast.Attribute):
            owner, name = ast.unparse(node.value), node.attr
            hidden = name.startswith("_") and not name.endswith("__") and owner != "self"
            if hidden or name in UNDOCUMENTED_MEMBERS or name not in PUBLIC.get(owner, [name]):
                yield f"{owner}.{name}"


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_a_study_uses_nothing_private(path):
    assert not list(private_uses(path.read_text(encoding="utf-8")))


@pytest.mark.parametrize(
    "source",
    ["import dcv.run", "from dcv.cases.cstr import K", "dcv.run.fit", "c._memory", "c.law"],
)
def test_the_check_sees_each_way_in(source):
    assert list(private_uses(source))
