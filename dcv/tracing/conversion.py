"""Write an exported program down as a `Graph` of plain values."""

import operator
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import ExportedProgram
from torch.export.graph_signature import OutputKind

from dcv.arrays import Array
from dcv.errors import TraceError
from dcv.tracing.graph import Graph
from dcv.tracing.operations import OPERATIONS

# Traced tensors have no types, so these operations are renamed by the type of their result.
_CASTS = {"_to_copy", "to.dtype", "to.dtype_layout", "to.device", "to.other", "type_as"}
_ON_TRUTH_VALUES = {
    "bitwise_not": "logical_not",
    "bitwise_and.Tensor": "logical_and",
    "__and__.Tensor": "logical_and",
    "bitwise_or.Tensor": "logical_or",
    "__or__.Tensor": "logical_or",
    "bitwise_xor.Tensor": "logical_xor",
}


def aten_name(target: Any) -> str:
    """Return the name under which an operation is stored, such as "add.Tensor" or "relu"."""
    if target is operator.getitem:
        return "getitem"
    return str(target).removeprefix("aten.").removesuffix(".default")


def unknown_operations(program: ExportedProgram) -> list[str]:
    """Return the operations that c needs, or that write in place, and that our table lacks."""
    needed = _needed(program)
    nodes = [node for node in program.graph.nodes if node in needed or _writes(node)]
    names = {_name(node) for node in nodes if node.op == "call_function"}
    return sorted(names - OPERATIONS.keys())


def graph_of(program: ExportedProgram, module: nn.Module, sizes: list[int]) -> Graph:
    """Return the graph of a module's program. A weight with several names goes by its first.

    Raises:
        TraceError: if the program has an unknown operation, or changes the module.
    """
    if unknown := unknown_operations(program):
        raise TraceError(f"dcv cannot trace the operation {', '.join(unknown)}.")
    signature = program.graph_signature
    if changed := [
        s.target for s in signature.output_specs if s.kind == OutputKind.BUFFER_MUTATION
    ]:
        raise TraceError(f"forward() writes to the buffer {changed[0]!r} in evaluation mode.")
    state = {k: v for k, v in module.state_dict(keep_vars=True).items() if isinstance(v, Tensor)}
    first_names = {id(tensor): name for name, tensor in reversed(state.items())}
    weights = {name: tensor.double().numpy().copy() for name, tensor in state.items()}
    targets = {spec.arg.name: spec.target for spec in signature.input_specs}
    references: dict[fx.Node, dict[str, Any]] = {}
    constants: list[Array] = []
    operations: list[dict[str, Any]] = []

    def plain(value: Any) -> Any:
        if isinstance(value, fx.Node):
            return references[value]
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return value if isinstance(value, bool | int | float | str) else None  # a dtype or device

    needed = _needed(program)
    for node in filter(needed.__contains__, program.graph.nodes):
        if node.op == "call_function":
            references[node] = {"result": len(operations)}
            operations.append({"name": _name(node), "arguments": plain(_arguments(node))})
            if _kind(node) == "bool" and _name(node) == "add.Tensor":  # True + True is True
                operations.append({"name": "cast", "arguments": [references[node], "bool"]})
                references[node] = {"result": len(operations) - 1}
        elif (target := targets.get(node.name)) is None:
            references[node] = {"input": signature.user_inputs.index(node.name)}
        elif target in weights:
            name = first_names[id(state[target])]
            references[node] = {"weight": name, "shape": list(weights[name].shape)}
        else:
            references[node] = {"constant": len(constants)}
            constants.append(torch.as_tensor(program.constants[target]).detach().double().numpy())
    operations.append({"name": "alias", "arguments": [references[_output(program)]]})
    return Graph(sizes, operations, constants, weights)


def _output(program: ExportedProgram) -> fx.Node:
    return program.graph.output_node().args[0][-1]


def _needed(program: ExportedProgram) -> set[fx.Node]:
    needed = {_output(program)}
    for node in reversed(program.graph.nodes):
        if node in needed:
            needed.update(node.all_input_nodes)
    return needed


def _schema(node: fx.Node) -> Any:
    return getattr(node.target, "_schema", None)


def _writes(node: fx.Node) -> bool:
    """Tell whether a node may change a tensor: it says so, or it runs a graph of its own."""
    if any(source.op == "get_attr" for source in node.all_input_nodes):
        return True
    return _schema(node) is not None and _schema(node).is_mutable


def _kind(node: fx.Node | None) -> str:
    dtype = getattr(node and node.meta.get("val"), "dtype", torch.float64)
    return "bool" if dtype == torch.bool else "float" if dtype.is_floating_point else "int"


def _name(node: fx.Node) -> str:
    name = aten_name(node.target)
    if name in _CASTS:
        return "cast"
    return _ON_TRUTH_VALUES.get(name, name) if _kind(node) == "bool" else name


def _arguments(node: fx.Node) -> list[Any]:
    """Return all the arguments of a call, in order, with their defaults filled in."""
    if _name(node) == "cast":
        return [node.args[0], _kind(node)]
    rest = _schema(node).arguments[len(node.args) :] if _schema(node) else []
    arguments: list[Any] = [
        *node.args,
        *(node.kwargs.get(each.name, each.default_value) for each in rest),
    ]
    if _name(node) == "scaled_dot_product_attention":  # its mask may select or be added
        arguments.append(_kind(arguments[3]) == "bool")
    if _name(node) in ("index.Tensor", "index_put"):
        arguments.append([_kind(index) == "bool" for index in arguments[1]])
    return arguments
