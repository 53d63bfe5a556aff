"""Self-optimizing control. The names here are the whole public API; each is imported on use."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dcv import cases, design
    from dcv.cascade.transient import Transient
    from dcv.control.controller import Controller, load
    from dcv.control.signals import Status
    from dcv.data.dataset import Dataset
    from dcv.data.table import TableCase
    from dcv.errors import DcvError
    from dcv.evaluation.result import Evaluation
    from dcv.evaluation.solutions import Solution, solve
    from dcv.optimal.supervisor import stop_solvers
    from dcv.process.distributions import Normal, Uniform
    from dcv.process.dynamic import DynamicCase
    from dcv.process.relation import RelationCase
    from dcv.process.static import StaticCase
    from dcv.process.variables import (
        Algebraic,
        Constraint,
        Disturbance,
        Held,
        Input,
        Measurement,
        State,
    )
    from dcv.run import dataset, evaluate, fit

__all__ = [
    "Algebraic",
    "Constraint",
    "Controller",
    "Dataset",
    "DcvError",
    "Disturbance",
    "DynamicCase",
    "Evaluation",
    "Held",
    "Input",
    "Measurement",
    "Normal",
    "RelationCase",
    "Solution",
    "State",
    "StaticCase",
    "Status",
    "TableCase",
    "Transient",
    "Uniform",
    "cases",
    "dataset",
    "design",
    "evaluate",
    "fit",
    "load",
    "solve",
    "stop_solvers",
]

_HOMES = {
    "cascade.transient": "Transient",
    "control.controller": "Controller load",
    "control.signals": "Status",
    "data.dataset": "Dataset",
    "data.table": "TableCase",
    "errors": "DcvError",
    "evaluation.result": "Evaluation",
    "evaluation.solutions": "Solution solve",
    "optimal.supervisor": "stop_solvers",
    "process.distributions": "Normal Uniform",
    "process.dynamic": "DynamicCase",
    "process.relation": "RelationCase",
    "process.static": "StaticCase",
    "process.variables": "Algebraic Constraint Disturbance Held Input Measurement State",
    "run": "dataset evaluate fit",
}


def __getattr__(name: str) -> Any:
    if name in ("cases", "design", "errors"):
        return importlib.import_module(f"dcv.{name}")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("dcv")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"dcv.{module}"), name)
    raise AttributeError(f"module 'dcv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
