"""Self-optimizing control. The names here are the whole public API; each is imported on use."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dcv import callbacks, cases, design, losses, methods, networks, options, stages
    from dcv.calibration.calibrate import calibrate
    from dcv.calibration.learnt import Learnt
    from dcv.calibration.result import Calibration
    from dcv.calibration.stored import calibrated
    from dcv.cascade.transient import Transient
    from dcv.comparison.ranking import compare
    from dcv.comparison.table import Comparison
    from dcv.control.controller import Controller
    from dcv.data.dataset import Dataset
    from dcv.data.source import dataset
    from dcv.data.table import TableCase
    from dcv.errors import DcvError, RiskWarning
    from dcv.estimation.status import Status
    from dcv.evaluation.result import Evaluation
    from dcv.evaluation.shadow import Replay, monitor
    from dcv.evaluation.solutions import Solution, solve
    from dcv.examples.datamodule import OptimalDataModule
    from dcv.loading import load
    from dcv.methods.base import Method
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
        Parameter,
        State,
    )
    from dcv.run import evaluate, fit, with_cascade
    from dcv.simulation.environment import Environment, VectorEnvironment
    from dcv.tracking import log_to_wandb
    from dcv.training.closed_loop.module import ClosedLoopTraining
    from dcv.training.dcv import DCV, ExplicitPolicy
    from dcv.training.job import Job
    from dcv.training.levenberg_marquardt import LevenbergMarquardt
    from dcv.training.linear import LinearCV
    from dcv.training.rollout import Rollout

__all__ = [
    "DCV",
    "Algebraic",
    "Calibration",
    "ClosedLoopTraining",
    "Comparison",
    "Constraint",
    "Controller",
    "Dataset",
    "DcvError",
    "Disturbance",
    "DynamicCase",
    "Environment",
    "Evaluation",
    "ExplicitPolicy",
    "Held",
    "Input",
    "Job",
    "Learnt",
    "LevenbergMarquardt",
    "LinearCV",
    "Measurement",
    "Method",
    "Normal",
    "OptimalDataModule",
    "Parameter",
    "RelationCase",
    "Replay",
    "RiskWarning",
    "Rollout",
    "Solution",
    "State",
    "StaticCase",
    "Status",
    "TableCase",
    "Transient",
    "Uniform",
    "VectorEnvironment",
    "calibrate",
    "calibrated",
    "callbacks",
    "cases",
    "compare",
    "dataset",
    "design",
    "evaluate",
    "fit",
    "load",
    "log_to_wandb",
    "losses",
    "methods",
    "monitor",
    "networks",
    "options",
    "solve",
    "stages",
    "stop_solvers",
    "with_cascade",
]

_HOMES = {
    "calibration.calibrate": "calibrate",
    "calibration.learnt": "Learnt",
    "calibration.result": "Calibration",
    "calibration.stored": "calibrated",
    "evaluation.shadow": "Replay monitor",
    "cascade.transient": "Transient",
    "comparison.ranking": "compare",
    "comparison.table": "Comparison",
    "control.controller": "Controller",
    "loading": "load",
    "methods.base": "Method",
    "training.job": "Job",
    "training.closed_loop.module": "ClosedLoopTraining",
    "examples.datamodule": "OptimalDataModule",
    "training.dcv": "DCV ExplicitPolicy",
    "training.levenberg_marquardt": "LevenbergMarquardt",
    "training.linear": "LinearCV",
    "simulation.environment": "Environment VectorEnvironment",
    "training.rollout": "Rollout",
    "tracking": "log_to_wandb",
    "estimation.status": "Status",
    "data.dataset": "Dataset",
    "data.source": "dataset",
    "data.table": "TableCase",
    "errors": "DcvError RiskWarning",
    "evaluation.result": "Evaluation",
    "evaluation.solutions": "Solution solve",
    "optimal.supervisor": "stop_solvers",
    "process.distributions": "Normal Uniform",
    "process.dynamic": "DynamicCase",
    "process.relation": "RelationCase",
    "process.static": "StaticCase",
    "process.variables": "Algebraic Constraint Disturbance Held Input Measurement Parameter State",
    "run": "evaluate fit with_cascade",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("dcv")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"dcv.{module}"), name)
    if name in (*__all__, "errors"):
        return importlib.import_module(f"dcv.{name}")
    raise AttributeError(f"module 'dcv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
