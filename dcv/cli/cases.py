"""Make a case from the `case` section of the configuration."""

import importlib
import inspect
from typing import Any

from dcv.calibration.stored import calibrated
from dcv.errors import CaseError, ConfigError, suggestion
from dcv.process.case import Case


def configured_case(config: dict[str, Any]) -> Case:
    """Make the case that `_target_` names: a case, or a function that returns one."""
    options = {
        key: value
        for key, value in config.items()
        if key not in ("_target_", "optima", "local_share", "calibration")
    }
    home, _, name = str(config.get("_target_", "")).rpartition(".")
    if not home:
        raise ConfigError("A case's YAML file needs `_target_: module.function`.")
    try:
        module = importlib.import_module(home)
    except ModuleNotFoundError as error:
        raise ConfigError(
            f"Cannot import {home!r} for the case ({error}). Put its file in the working folder "
            "or in the one given to --config-dir."
        ) from error
    if not hasattr(module, name):
        public = [known for known in dir(module) if not known.startswith("_")]
        raise ConfigError(f"{home} has no {name!r}. {suggestion(name, public)}")
    case = getattr(module, name)
    if callable(case):
        _require_arguments(case, options)
        case = case(**options)
    elif options:
        raise ConfigError(f"{home}.{name} is no function, so it takes no {', '.join(options)}.")
    if not isinstance(case, Case):
        raise CaseError(f"{home}.{name} must give a case, not {type(case).__name__}.")
    if config.get("calibration"):
        case = calibrated(case, config["calibration"])
    chosen = {key: value for key, value in config.items() if value != "auto"}
    optima = chosen.get("optima", case.optima)
    return case.with_optima(optima, chosen.get("local_share", case.local_share))


def _require_arguments(function: Any, options: dict[str, Any]) -> None:
    signature = inspect.signature(function)
    try:
        signature.bind(**options)
    except TypeError as error:
        raise ConfigError(f"The case settings do not fit {function.__name__}: {error}.") from error
    for name in options.keys() & signature.parameters.keys():
        default, value = signature.parameters[name].default, options[name]
        if isinstance(default, int | float) and not isinstance(value, int | float):
            raise ConfigError(f"case.{name} must be a number, not {value!r}.")
        if isinstance(default, tuple) and not (
            isinstance(value, list) and len(value) == len(default)
        ):
            raise ConfigError(f"case.{name} must be a list like {list(default)}, not {value!r}.")
