"""From the composed configuration to the arguments of `dcv.fit` and `dcv.evaluate`."""

from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException

from dcv.errors import ConfigError

if TYPE_CHECKING:
    from dcv.process.case import Case

_PACKAGE = Path(__file__).parents[1]
# The wheel carries the folder inside the package; a clone has it at the top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf/config.yaml").exists() else _PACKAGE.parent / "conf"

REPLAY = "replay"  # the name under which a run's saved configuration is given to Hydra
_PARTS = ("network", "loss", "optimizer")


def options_for(case: "Case", kind: Any, section: str, composed: dict[str, Any]) -> dict[str, Any]:
    """Return a section's options, less the shipped values that would hide a case's own."""
    own = case.defaults.get(kind.name if section == "method" else section, {})
    usual = {field.name: field.default for field in fields(kind)}
    return {
        key: value
        for key, value in composed[section].items()
        if key != "_target_"
        and not (key in own and value == usual.get(key) and not is_set(f"{section}.{key}"))
    }


def method_of(case: "Case", composed: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the method's class and its options, with whatever names a `_target_` as an object."""
    if not (target := composed["method"].get("_target_")):
        raise ConfigError("A method's YAML file needs a `_target_`, such as dcv.methods.Dcv.")
    if not is_dataclass(kind := made({"_target_": target}, partial=True).func):
        raise ConfigError(f"method._target_ must name a dcv.Method, and {target} is none.")
    options = options_for(case, kind, "method", composed)
    return kind, {key: _option(key, value) for key, value in options.items()}


def _option(key: str, value: Any) -> Any:
    """Built-in stages stay plain, so that their settings are checked like any others."""
    if key == "stages" and isinstance(value, list):
        return [made(stage) if targets(stage) else stage for stage in value]
    if key in _PARTS and isinstance(value, dict):
        node = {name: setting for name, setting in value.items() if setting != "auto"}
        return made(node, partial=True) if node else "auto"
    return made(value)


def targets(node: Any) -> list[str]:
    """Return what a node names as a `_target_` at any depth, but for the parts of this package."""
    if isinstance(node, dict):
        own = str(node.get("_target_", ""))
        found = [own] if "." in own and not own.startswith("dcv.") else []
        return found + targets(list(node.values()))
    return [found for item in node for found in targets(item)] if isinstance(node, list) else []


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


def is_set(key: str) -> bool:
    """Whether the user has set a key, if only to its usual value."""
    runtime = HydraConfig.get()
    keys = {word.lstrip("+").partition("=")[0] for word in runtime.overrides.task}
    for source in runtime.runtime.config_sources:
        for group in ("experiment", "method"):
            path = Path(source.path, group, f"{runtime.runtime.choices.get(group)}.yaml")
            if source.schema == "file" and path.is_file() and path.parent != CONF / "method":
                written = yaml.safe_load(path.read_bytes()) or {}
                keys |= _dotted(written, "method." if group == "method" else "")
    return key in keys or runtime.job.config_name == REPLAY


def _dotted(node: dict[str, Any], prefix: str) -> set[str]:
    inner = (_dotted(v, f"{prefix}{k}.") for k, v in node.items() if isinstance(v, dict))
    return {f"{prefix}{key}" for key in node}.union(*inner)
