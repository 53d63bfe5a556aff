"""Networks, losses and optimisers as plain values, for checkpoints and for the configuration.

A description is `{"_target_": name, **options}`. Only the parts in the tables here are ever made
from one, so nothing that a file names is imported.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NoReturn

import torch

from dcv import losses, networks
from dcv.errors import ConfigError, suggestion
from dcv.training.levenberg_marquardt import LevenbergMarquardt

Role = Literal["network", "loss", "optimizer"]

Network = Callable[..., torch.nn.Module] | str | Mapping[str, Any]
"""A callable of (n_inputs, n_observation), a module that is already made, or a built-in's name."""
Loss = (
    Callable[[losses.CV, losses.Batch], torch.Tensor] | type[losses.Loss] | str | Mapping[str, Any]
)
"""A callable of (h, batch), or a built-in's name."""
Optimizer = Callable[..., torch.optim.Optimizer] | str | Mapping[str, Any]
"""A callable of the parameters, or a built-in's name."""

NAMED: dict[Role, dict[str, partial[Any]]] = {
    "network": {
        "mlp": partial(networks.MLP),
        "monotone": partial(networks.Monotone),
        "gru": partial(networks.GRU),
    },
    "loss": {
        "contrastive": partial(losses.Contrastive),
        "contrastive_published": partial(losses.Contrastive, squared=False, guard=False),
        "gain_normalised": partial(losses.GainNormalised),
        "infonce": partial(losses.InfoNCE),
        "regression": partial(losses.Regression),
    },
    "optimizer": {"lm": partial(LevenbergMarquardt), "adam": partial(torch.optim.Adam, lr=1e-2)},
}
_TARGETS: dict[str, Any] = {
    **{f"dcv.networks.{part.func.__name__}": part.func for part in NAMED["network"].values()},
    **{f"dcv.losses.{part.func.__name__}": part.func for part in NAMED["loss"].values()},
    **{f"torch.optim.{name}": getattr(torch.optim, name) for name in ("Adam", "AdamW", "SGD")},
    "dcv.LevenbergMarquardt": LevenbergMarquardt,
}


@dataclass(frozen=True)
class Missing:
    """Stands for a part of the user's own that a checkpoint names, until it is needed."""

    role: Role
    description: dict[str, Any]

    def __call__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ConfigError(
            f"The {self.role} {self.description.get('_target_')} is not built in, and a name is "
            f"never imported. Give the object itself, as in dcv.load(path, {self.role}=...)."
        )


def resolved(role: Role, part: Any, **options: Any) -> Any:
    """Return the part that a name or description stands for, with any further options.

    A loss comes as an object. A network or optimiser comes as a callable that makes one.

    Raises:
        ConfigError: if the name is unknown, or the part has no such option.
    """
    if isinstance(part, str):
        if part not in NAMED[role]:
            raise ConfigError(f"Unknown {role} {part!r}. {suggestion(part, NAMED[role])}")
        part = NAMED[role][part]
    elif isinstance(part, Mapping):
        if part.get("_target_") not in _TARGETS:
            return Missing(role, dict(part))
        given = {key: value for key, value in part.items() if key != "_target_"}
        part = partial(_TARGETS[part["_target_"]], **given)
    if not callable(part):
        raise ConfigError(f"The {role} must be a callable or a name, not {part!r}.")
    maker, given = _unwrapped(part)
    made = not (inspect.isclass(maker) or (role != "loss" and inspect.isroutine(maker)))
    if options and made:
        raise ConfigError(f"This {role} is already made, so it takes no {', '.join(options)}.")
    if made:
        return part
    part = partial(part, **options)
    if unknown := [name for name in given | options if not accepts(maker, name, by_name=False)]:
        hint = suggestion(unknown[0], inspect.signature(maker).parameters)
        raise ConfigError(f"The {role} {maker.__name__} has no option {unknown[0]!r}. {hint}")
    return part() if role == "loss" else part


def described(part: Any) -> dict[str, Any]:
    """Return the name and the options of a part. Options that are not plain values are left out."""
    if isinstance(part, Missing):
        return part.description
    if isinstance(part, partial):
        maker, options = _unwrapped(part)
        if maker.__module__.startswith("dcv."):  # so that a later default cannot change it
            arguments = inspect.signature(maker).parameters.values()
            options = {a.name: a.default for a in arguments if a.default is not a.empty} | options
    elif inspect.isclass(part) or inspect.isroutine(part):
        maker, options = part, {}
    else:
        maker, options = type(part), getattr(part, "__dict__", {})
    plain = {k: v for k, v in options.items() if _is_plain(v) and not k.startswith("_")}
    name = f"{getattr(maker, '__module__', '')}.{getattr(maker, '__qualname__', 'callable')}"
    if isinstance(part, torch.nn.Module):  # its attributes are not its arguments
        return {"_target_": name}
    if len(plain) == len(options):
        name = next((target for target, known in _TARGETS.items() if known is maker), name)
    return {"_target_": name, **plain}


def is_built_in(part: Any) -> bool:
    return described(part)["_target_"] in _TARGETS


def is_lm(optimizer: Any) -> bool:
    maker = _unwrapped(optimizer)[0]
    return isinstance(maker, type) and issubclass(maker, LevenbergMarquardt)


def accepts(function: Callable[..., Any], name: str, by_name: bool = True) -> bool:
    """Whether a callable has this argument; unless `by_name`, `**options` will do."""
    arguments = inspect.signature(function).parameters.values()
    return any(a.name == name or (not by_name and a.kind is a.VAR_KEYWORD) for a in arguments)


def _unwrapped(part: Any) -> tuple[Any, dict[str, Any]]:
    """Return what partials, which may be nested, call in the end, and their keywords."""
    if not isinstance(part, partial):
        return part, {}
    maker, options = _unwrapped(part.func)
    return maker, options | part.keywords


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)
