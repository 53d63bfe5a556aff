"""A traced network as plain data, so that a checkpoint can hold it without holding code."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.errors import TraceError
from dcv.tracing.operations import OPERATIONS
from dcv.tracing.tensors import Dependence, Tensor, column, entries

_MOST_SCALAR_OPERATIONS = 2500  # beyond this, loops beat straight code and compile much sooner


@dataclass(frozen=True)
class Graph:
    """The function c(u, observation) of a torch module, as its tensor operations on one row.

    An operation is {"name": its ATen name, "arguments": all of them, in order}, and the last one
    gives c. An argument is a plain value, a list of arguments, or one of {"input": 0 or 1},
    {"result": the number of an earlier operation}, {"constant": its number} and
    {"weight": its name in the module's `state_dict`, "shape": its shape}.
    """

    sizes: list[int]  # of u, of the observation and of c
    operations: list[dict[str, Any]]
    constants: list[Array]
    weights: dict[str, Array]

    @cached_property
    def function(self) -> ca.Function:
        """The function of (u, observation), with all that depends on weights alone worked out.

        Raises:
            TraceError: if an operation is unknown or unsupported, or a weight does not fit.
        """
        function = self.with_free_weights([])
        small = _scalar_operations(function) <= _MOST_SCALAR_OPERATIONS
        return function.expand() if small else function

    def with_free_weights(self, names: Sequence[str]) -> ca.Function:
        """Return the function of u and the observation, which these weights follow, flattened."""
        edges = np.cumsum([self.sizes[1], *(self.weights[name].size for name in names)])
        u, observation = ca.MX.sym("u", self.sizes[0]), ca.MX.sym("observation", int(edges[-1]))
        seen, *values = np.split(entries(observation, Dependence.OBSERVATION), edges[:-1])
        inputs, free = [entries(u, Dependence.INPUT), seen], dict(zip(names, values, strict=True))
        results: list[Any] = []

        def resolved(argument: Any) -> Any:
            match argument:
                case list():
                    return [resolved(item) for item in argument]
                case {"input": number}:
                    return inputs[number][None]
                case {"result": number}:
                    return results[number]
                case {"constant": number}:
                    return np.asarray(self.constants[number]).astype(float)
                case {"weight": name, "shape": shape}:
                    return free[name].reshape(shape) if name in free else self._weight(name, shape)
            return argument

        for operation in self.operations:
            results.append(_applied(operation["name"], resolved(operation["arguments"])))
        if results[-1].size != self.sizes[2]:
            raise TraceError(f"One row gives c of shape {results[-1].shape}, not that of u.")
        c = ca.cse(ca.MX(column(results[-1])))  # a recurrent layer repeats its weights
        return ca.Function("graph", [u, observation], [c])

    def _weight(self, name: str, shape: list[int]) -> Tensor:
        if name not in self.weights:
            raise TraceError(f"The network needs the weight {name!r}, which is missing.")
        weight = np.asarray(self.weights[name]).astype(float)
        if weight.shape != tuple(shape):
            raise TraceError(
                f"The weight {name!r} has shape {weight.shape}, but was traced as {tuple(shape)}."
            )
        return weight


def _applied(name: str, arguments: list[Any]) -> Any:
    if name not in OPERATIONS:
        raise TraceError(f"The operation {name} is not one that this release of dcv can trace.")
    try:
        result = OPERATIONS[name](*arguments)
    except (LookupError, TypeError, ValueError) as error:
        raise TraceError(f"The operation {name} cannot be traced here: {error}.") from error
    return result if isinstance(result, list) else np.asarray(result)


def _scalar_operations(function: ca.Function) -> int:
    """Return about how many operations the function has when written out entry by entry."""
    count = 0
    for k in range(function.n_instructions()):
        node = function.instruction_MX(k)
        if node.is_op(ca.OP_MTIMES):
            count += 2 * node.numel() * node.dep(1).size2()
        elif node.is_unary() or node.is_binary():
            count += node.numel()
    return count
