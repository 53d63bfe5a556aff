"""A module as a controller sees it: a copy in float64 and evaluation mode, on the CPU."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from dcv.arrays import Array
from dcv.errors import TraceError


def replica(module: nn.Module) -> nn.Module:
    """Return the copy. Tensors held as plain attributes are converted too."""
    with float64():
        attributes = {
            id(item): converted(item)
            for part in module.modules()
            for value in vars(part).values()
            for item in (value if isinstance(value, list | tuple) else [value])
            if isinstance(item, Tensor) and not isinstance(item, nn.Parameter)
        }
        return copy.deepcopy(module, attributes).cpu().double().eval().requires_grad_(False)


def converted(tensor: Tensor) -> Tensor:
    """Return a copy on the CPU, in float64 unless it holds integers or truth values."""
    tensor = tensor.detach().cpu().clone()
    return tensor.double() if tensor.is_floating_point() else tensor


def evaluated(module: nn.Module, u: Array, observation: Array) -> Array:
    """Return what a replica gives for these rows.

    Raises:
        TraceError: if that is not a tensor of the shape of `u`.
    """
    with float64(), torch.enable_grad():  # forward() may itself differentiate
        c = module(torch.tensor(u), torch.tensor(observation))
    if not isinstance(c, Tensor) or c.shape != u.shape:
        found = f"shape {tuple(c.shape)}" if isinstance(c, Tensor) else f"a {type(c).__name__}"
        raise TraceError(f"forward() must return a tensor of u's shape, {u.shape}, not {found}.")
    return c.detach().double().numpy()


@contextmanager
def float64() -> Iterator[None]:
    """Compute in float64, whatever the module asks for and whatever mode a Trainer has set."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(False), torch.autocast("cpu", enabled=False), _Widened():
            yield
    finally:
        torch.set_default_dtype(before)


class _Widened(TorchFunctionMode):
    """Reads `x.float()` and `dtype=torch.float32` as float64, to match a replica's weights."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        def widened(value: Any) -> Any:
            return torch.float64 if value is torch.float32 else value

        function = Tensor.double if function is Tensor.float else function
        return function(*map(widened, args), **{k: widened(v) for k, v in (kwargs or {}).items()})
