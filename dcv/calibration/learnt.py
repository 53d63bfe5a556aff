"""A torch module as a part of a case's equations."""

from dataclasses import KW_ONLY, dataclass

import casadi as ca
import torch
from torch import Tensor, nn

from dcv.arrays import Array
from dcv.errors import CaseError
from dcv.process.learnt import Learnable
from dcv.tracing.capture import trace
from dcv.tracing.replica import float64, replica

_PROBES = 16  # random rows, on which the traced network is compared with the module


@dataclass(frozen=True)
class Learnt(Learnable):
    """A network that the equations call, as `v.name(v.a, v.b)`. List it among the `parameters`.

    The module maps rows (n, arguments) to (n, outputs). It is copied, and `dcv.calibrate` fits
    those weights of the copy that require a gradient.

    Args:
        standardise: lets the calibration scale its arguments and outputs to the log. Turn it off
            for a module that has been trained in the case's units.
    """

    name: str
    module: nn.Module
    _: KW_ONLY
    standardise: bool = True

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and isinstance(self.module, nn.Module)):
            raise CaseError("Learnt(...) takes a name and then a torch.nn.Module.")

    def traced(self, size: int) -> tuple[ca.Function, dict[str, Array]]:
        rows = torch.randn(_PROBES, size, generator=torch.Generator().manual_seed(0)).double()
        adapted = _Adapted(self.module)
        with float64():
            outputs = replica(adapted)(rows, rows)
        graph = trace(adapted, outputs, rows)
        weights = {n: graph.weights[n] for n, w in adapted.named_parameters() if w.requires_grad}
        arguments = ca.MX.sym("arguments", size)
        flat = ca.MX.sym("weights", sum(weight.size for weight in weights.values()))
        value = graph.with_free_weights(list(weights))(0, ca.vertcat(arguments, flat))
        function = ca.Function("learnt", [arguments, flat], [value]).expand()
        return function, {name.removeprefix("module."): w for name, w in weights.items()}


class _Adapted(nn.Module):
    """Has the two arguments of a CV, which is what can be traced."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, _: Tensor, arguments: Tensor) -> Tensor:
        return torch.as_tensor(self.module(arguments)).reshape(len(arguments), -1)
