"""The Jacobian of residuals by a network's weights, for many rows at once.

The shortcut for linear layers is that of Goodfellow (2015), "Efficient per-example gradient
computations".
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

Residuals = Callable[[Sequence[Tensor], Any], Tensor]  # (weights, rows) -> (n, m)

_ROWS = 8192  # rows in one forward pass, which bounds its memory
_PROBED = 4  # rows on which the shortcut for linear layers is compared with `vmap`


def with_weights(module: nn.Module, weights: Sequence[Tensor]) -> Callable[..., Tensor]:
    """Return the module's `forward`, with these values for its trainable parameters, in order."""
    trained = [id(parameter) for parameter in module.parameters() if parameter.requires_grad]
    values = dict(zip(trained, weights, strict=True))
    # Each attribute that holds a parameter is named once. Left to tie weights itself,
    # `functional_call` sets those of a layer with two names twice, and does not restore them.
    named = {
        name: values[id(parameter)]
        for prefix, part in module.named_modules()
        for name, parameter in part.named_parameters(prefix, recurse=False, remove_duplicate=False)
        if parameter.requires_grad
    }
    return lambda *inputs: torch.func.functional_call(module, named, inputs, tie_weights=False)


def length(rows: Any) -> int:
    """Return the number of rows in a tuple or dict of tensors."""
    return len(tree_leaves(rows)[0])


def picked(rows: Any, index: Tensor | slice | None) -> Any:
    return tree_map(lambda tensor: tensor[index], rows)


def blocks(rows: Any) -> Iterator[Any]:
    """Yield the rows, a bounded number at a time."""
    for start in range(0, length(rows), _ROWS):
        yield picked(rows, slice(start, start + _ROWS))


class Jacobian:
    """Differentiates each row's residuals by every weight.

    In general that takes `vmap`. For a plain linear layer, a row's slope is the outer product of
    the layer's input and the slope by its output, which is several times quicker. A weight gets
    that shortcut if it gives the same values on a few `probes`.
    """

    def __init__(self, residuals: Residuals, weights: list[Tensor], probes: Any) -> None:
        self._residuals, self._weights, self._copies = residuals, weights, False
        probes = picked(probes, slice(_PROBED))
        every = list(range(len(weights)))
        try:
            general = self._by_vmap(probes, every)
        except RuntimeError:
            self._copies = True  # recurrent layers add in place, which needs weights for each row
            general = self._by_vmap(probes, every)
        self._general: list[int] = []
        try:
            quick = self(probes).split([weight.numel() for weight in weights], dim=1)
        except RuntimeError:  # such as a loss that takes derivatives of its own
            self._general = every
            return
        close = torch.finfo(weights[0].dtype).eps ** 0.6
        self._general = [
            i
            for i, (a, b) in enumerate(zip(quick, general, strict=True))
            if not (a - b).abs().max() <= close * b.abs().max()
        ]

    def __call__(self, rows: Any) -> Tensor:
        """Return (m n, weights): the first residual of every row, then the second, and so on."""
        general = self._by_vmap(rows, self._general) if self._general else []
        if len(general) == len(self._weights):
            return torch.cat(general, dim=1)
        with torch.enable_grad(), _LinearCalls(self._weights) as calls:
            errors = self._residuals(self._weights, rows)
        sizes = [weight.numel() for weight in self._weights]
        transposed = errors.new_empty(sum(sizes), *errors.T.shape)  # so that writes are in order
        for j in range(errors.shape[1]):
            calls.fill(errors, j, transposed[:, j].split(sizes))
        jacobian = transposed.flatten(1).T
        for i, part in zip(self._general, general, strict=True):
            jacobian.split(sizes, dim=1)[i].copy_(part)
        return jacobian

    def _by_vmap(self, rows: Any, chosen: list[int]) -> list[Tensor]:
        def of_one(varied: list[Tensor], weights: list[Tensor], row: Any) -> Tensor:
            values = dict(enumerate(weights)) | dict(zip(chosen, varied, strict=True))
            return self._residuals(list(values.values()), picked(row, None))[0]

        weights, axis = self._weights, 0 if self._copies else None
        if self._copies:
            weights = [weight.expand(length(rows), *weight.shape) for weight in weights]
        slopes = torch.func.vmap(torch.func.jacrev(of_one), (axis, axis, 0))
        parts = slopes([weights[i] for i in chosen], weights, rows)
        return [part.transpose(0, 1).reshape(len(part) * part.shape[1], -1) for part in parts]


class _LinearCalls(TorchFunctionMode):
    """Notes the input and the output of each linear layer that has one of these weights."""

    def __init__(self, weights: list[Tensor]) -> None:
        super().__init__()
        self._places = {id(weight): i for i, weight in enumerate(weights)}
        self._calls: list[tuple[Tensor, Tensor, int | None, int | None]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if func is torch.nn.functional.linear and len(args) == 3 and result.ndim == 2:
            matrix, bias = (self._places.get(id(weight)) for weight in args[1:])
            result = result if result.requires_grad else result.requires_grad_()
            self._calls.append((args[0].detach(), result, matrix, bias))
            return result.clone()  # which an activation may change in place
        return result

    def fill(self, errors: Tensor, j: int, columns: Sequence[Tensor]) -> None:
        """Write the slopes of residual `j` by each weight; those of other weights are zero."""
        outputs = [output for _, output, _, _ in self._calls]
        seed = torch.zeros_like(errors)
        seed[:, j] = 1
        slopes = torch.autograd.grad(errors, outputs, seed, True, materialize_grads=True)
        written: set[int] = set()
        for (given, _, matrix, bias), slope in zip(self._calls, slopes, strict=True):
            if len(given) != len(errors):
                continue
            for place, factor in ((matrix, given), (bias, given.new_ones(len(given), 1))):
                if place is None:
                    continue
                pair = slope.T.contiguous()[:, None], factor.T.contiguous()
                target = columns[place].unflatten(0, (-1, factor.shape[1]))
                if place in written:
                    target.addcmul_(*pair)
                else:
                    torch.mul(*pair, out=target)
                written.add(place)
        for place in set(range(len(columns))) - written:
            columns[place].zero_()
