"""Imports point one way, and the heavy libraries stay where they belong."""

import ast
import graphlib
from pathlib import Path

import dcv

ROOT = Path(dcv.__file__).parent
LAYERS = [
    "arrays errors threads",
    "storage progress settings scales",
    "tables symbolic checkpoint networks losses",
    "process tracing logs",
    "cases design options plant",
    "optimal",
    "data",
    "estimation",
    "laws guard",
    "export",
    "control",
    "cascade simulation",
    "report",
    "evaluation",
    "examples comparison calibration",
    "training",
    "callbacks loading",
    "stages",
    "methods",
    "run tracking",
    "cli",
    "__main__ __init__",
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer.split()}
HOMES = {
    "hydra": {"cli"},
    "omegaconf": {"cli"},
    "wandb": {"tracking"},
    "lightning": {"examples", "training", "callbacks", "run"},
    "torch": {"checkpoint", "networks", "losses", "tracing", "calibration", "examples", "training"},
}


def imports():
    """Yield (module, what it imports), imports inside functions included."""
    for path in ROOT.rglob("*.py"):
        module = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                paths = {n: ROOT.parent / n.replace(".", "/") for n in inner}
                modules = [
                    n for n, p in paths.items() if p.is_dir() or p.with_suffix(".py").exists()
                ]
                yield from ((module, name) for name in modules or [node.module])


def test_no_layer_imports_one_above_it_or_beside_it():
    for module, target in imports():
        if target.startswith("dcv."):
            own, other = module.split(".")[1], target.split(".")[1]
            assert own == other or HEIGHT[other] < HEIGHT[own], (module, target)


def test_no_modules_import_each_other():
    graph = graphlib.TopologicalSorter()
    for module, target in imports():
        graph.add(module.removesuffix(".__init__"), target)
    assert "dcv.cli" in graph.static_order()  # raises on a cycle


def test_frameworks_stay_in_their_layers():
    for module, target in imports():
        homes = HOMES.get(target.split(".")[0])
        assert homes is None or module.split(".")[1] in homes, (module, target)


def test_every_public_name_can_be_imported():
    assert all(getattr(dcv, name) for name in dcv.__all__)
