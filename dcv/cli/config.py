"""From the composed configuration to the arguments of `dcv.fit` and `dcv.evaluate`."""

from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from omegaconf import DictConfig, OmegaConf

from dcv.errors import ConfigError

_PACKAGE = Path(__file__).parents[1]
# The wheel carries the folder inside the package; a clone has it at the top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf/config.yaml").exists() else _PACKAGE.parent / "conf"

_PARTS = ("network", "loss", "optimizer")


def changed(composed: DictConfig) -> dict[str, dict[str, Any]]:
    """Return the settings of `method`, `data` and `evaluation` that the user chose.

    The shipped files show the usual defaults, and those must not hide a case's own.
    """
    runtime = HydraConfig.get()
    choices, named = runtime.runtime.choices, _named(runtime)
    shipped = (CONF / "method" / f"{choices['method']}.yaml").exists()
    usual = hydra.compose("config", [f"method={choices['method'] if shipped else 'dcv'}"])

    def differing(node: DictConfig, base: Any, path: str) -> dict[str, Any]:
        written, values, before = (plain(node, False), plain(node), plain(base, False))
        return {
            key: value
            for key, value in values.items()
            if f"{path}.{key}" in named or key not in before or written[key] != before[key]
        }

    chosen = {name: differing(composed[name], usual[name], name) for name in ("data", "evaluation")}
    method = chosen["method"] = plain(composed.method)
    if shipped or method.get("_target_", "dcv.").startswith("dcv."):
        same = shipped or method.get("_target_") == usual.method._target_
        method = chosen["method"] = differing(
            composed.method, usual.method if same else {}, "method"
        )
    for role in _PARTS:
        node, base = composed.method.get(role), usual.method.get(role)
        retargeted = isinstance(node, DictConfig) and base and node._target_ != base._target_
        if retargeted and f"method.{role}._target_" in named:  # the old options are not its own
            method[role] = differing(node, base, f"method.{role}")
    return chosen


def method_of(section: dict[str, Any], chosen: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the method and its options, with the network, loss and optimiser as objects."""
    options = {key: value for key, value in chosen.items() if key not in ("_target_", "name")}
    target = section.get("_target_", "")
    by_name = not target or ("name" in chosen and "_target_" not in chosen)
    method = section.get("name") if by_name else made({"_target_": target}, partial=True).func
    for role in _PARTS:
        if isinstance(node := options.get(role), dict):
            options[role] = made(node, partial=True)
    return method, {key: made(value) for key, value in options.items()}


def made(node: Any, partial: bool = False, **more: Any) -> Any:
    """Return a node with whatever names a `_target_` in it instantiated."""
    if isinstance(node, list):
        return [made(item) for item in node]
    if not (isinstance(node, dict) and "_target_" in node):
        return node
    try:
        return hydra.utils.instantiate(node, _partial_=partial, _convert_="all", **more)
    except InstantiationException as error:
        cause = error.__cause__
        if isinstance(cause, ImportError):
            raise ConfigError(
                f"Cannot import {node['_target_']} ({cause.__cause__ or cause}). Put its file in "
                "the working folder, or in the one given to --config-dir."
            ) from error
        raise ConfigError(f"Cannot make {node['_target_']}: {cause or error}") from error


def plain(node: Any, resolve: bool = True) -> Any:
    if not OmegaConf.is_config(node):
        return node
    return OmegaConf.to_container(node, resolve=resolve, throw_on_missing=resolve)


def _named(runtime: Any) -> set[str]:
    """Return the keys that the command line or an experiment sets, if only to their usual value."""
    keys = {word.lstrip("+").partition("=")[0] for word in runtime.overrides.task}
    for source in runtime.runtime.config_sources:
        for group in ("experiment", "method"):
            path = Path(source.path, group, f"{runtime.runtime.choices.get(group)}.yaml")
            if source.schema == "file" and path.is_file() and path.parent != CONF / "method":
                written = plain(OmegaConf.load(path), False)
                keys |= _dotted(written, "method." if group == "method" else "")
    return keys


def _dotted(node: dict[str, Any], prefix: str) -> set[str]:
    inner = (_dotted(v, f"{prefix}{k}.") for k, v in node.items() if isinstance(v, dict))
    return {f"{prefix}{key}" for key in node}.union(*inner)
