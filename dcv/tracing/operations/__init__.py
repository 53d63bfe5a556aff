"""PyTorch's operations on tensors of CasADi symbols, by their ATen names.

Each takes all the arguments of its ATen schema, in order. Tensors here have no types, so
"cast", indexing and attention take one more argument, which tells of a type. Stored graphs refer
to these names, so none may be removed, even where PyTorch could decompose it into others.
"""

from collections.abc import Callable
from typing import Any

from dcv.tracing.operations.convolution import CONVOLUTION
from dcv.tracing.operations.layers import LAYERS
from dcv.tracing.operations.pointwise import POINTWISE
from dcv.tracing.operations.recurrent import RECURRENT
from dcv.tracing.operations.reductions import REDUCTIONS
from dcv.tracing.operations.shapes import SHAPES

OPERATIONS: dict[str, Callable[..., Any]] = {
    name: operation
    for family in (CONVOLUTION, LAYERS, POINTWISE, RECURRENT, REDUCTIONS, SHAPES)
    for names, operation in family.items()
    for name in names.split()
}
