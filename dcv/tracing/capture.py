"""Capture a module's operations with `torch.export`, and check them against the module."""

import logging
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.export import ExportedProgram
from torch.fx.experimental.symbolic_shapes import GuardOnDataDependentSymNode

from dcv.errors import TraceError
from dcv.symbolic.rowwise import Rowwise
from dcv.tracing.conversion import aten_name, graph_of, unknown_operations
from dcv.tracing.graph import Graph
from dcv.tracing.operations import OPERATIONS
from dcv.tracing.replica import converted, evaluated, float64, replica

_TOLERANCE = 1e-9  # relative to the largest value of each CV
_ROUNDING = 1e-12  # a further tolerance relative to u, as c is near zero if every row is a root
_MOST_ROWS = 256  # rows on which a graph is compared with its module


def trace(module: nn.Module, u: Tensor, observation: Tensor) -> Graph:
    """Return the graph of `module(u, observation)`, checked on these rows (n, n_u) and (n, n_obs).

    It is traced from a copy, in float64 and evaluation mode.

    Raises:
        TraceError: if the module cannot be traced. The message names the operation.
    """
    with float64(), torch.random.fork_rng(devices=[]):
        copy = replica(module)
        row = converted(u[:1]).double(), converted(observation[:1]).double()
        graph = graph_of(_exported(copy, row), copy, [u.shape[1], observation.shape[1], u.shape[1]])
    check(graph, module, u, observation)
    return graph


def check(graph: Graph, module: nn.Module, u: Tensor, observation: Tensor) -> None:
    """Check that the graph gives the module's values on these rows, or on 256 spread among them.

    Raises:
        TraceError: if it does not.
    """
    stride = -(-len(u) // _MOST_ROWS)
    rows = [converted(part[::stride]).double().numpy() for part in (u, observation)]
    with torch.random.fork_rng(devices=[]):
        expected = evaluated(replica(module), *rows)
    found = Rowwise(graph.function)(*rows)
    size = np.abs(expected).max(axis=0, where=np.isfinite(expected), initial=0)
    allowed = _TOLERANCE * size + _ROUNDING * (1 + np.abs(rows[0]).max(axis=0))
    agree = np.isclose(found, expected, rtol=0, atol=allowed, equal_nan=True)
    if not agree.all():
        row, cv = np.argwhere(~agree)[0]
        raise TraceError(
            f"The traced network gives {found[row, cv]:.12g} where the module gives "
            f"{expected[row, cv]:.12g}. Its forward() may mix the rows of a batch, keep state "
            "from call to call or draw random numbers."
        )


def _exported(module: nn.Module, row: tuple[Tensor, Tensor]) -> ExportedProgram:
    """Export the module, and decompose those of its operations that are not in our table."""
    try:
        with _quiet():
            program = torch.export.export(module, row, strict=False)
            if not unknown_operations(program):
                return program  # decomposing takes longer than all the rest
            table = torch.export.default_decompositions().materialize()
            return program.run_decompositions(
                {op: rule for op, rule in table.items() if aten_name(op) not in OPERATIONS}
            )
    except Exception as error:
        problem = str(error).strip().partition("\n")[0] or type(error).__name__
        if isinstance(error, GuardOnDataDependentSymNode):
            problem = "what it does depends on a tensor's value. Use torch.where in place of `if`."
        raise TraceError(f"torch.export cannot follow {_culprit(error)}: {problem}") from error


def _culprit(error: Exception) -> str:
    """Return the innermost line outside the libraries that led to an error."""
    files = (torch.__file__, np.__file__, __file__)
    libraries = [Path(file).parent for file in files]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if not any(map(path.is_relative_to, libraries)):
            return f"`{frame.line or frame.name}` ({path.name}, line {frame.lineno})"
    return "the module"


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back the warnings, logs and partial graphs that torch.export prints."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(StringIO()):
            yield
    finally:
        logging.disable(before)
