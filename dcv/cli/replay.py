"""What a run's folder keeps so that the run can be repeated, and repeating it."""

import sys
import sysconfig
from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from dcv.cli.config import CONF, REPLAY, targets
from dcv.errors import ConfigError
from dcv.storage import replacing

FORMAT = 1
SOURCE = "source"  # the folder that holds the copies of the user's Python files


def replayed(arguments: list[str]) -> list[str]:
    """Return Hydra's arguments. If they name a run's saved configuration, that is the only one."""
    parser = ArgumentParser("dcv", add_help=False, allow_abbrev=False)
    parser.add_argument("--config-path", "-cp", type=lambda path: Path(path).absolute())
    parser.add_argument("--config-dir", "-cd", type=lambda path: Path(path).absolute())
    parser.add_argument("--config-name", "-cn", default="config")
    flags, others = parser.parse_known_args(arguments)
    folder = flags.config_path or flags.config_dir or CONF
    path = folder / f"{flags.config_name.removesuffix('.yaml')}.yaml"
    saved = OmegaConf.load(path) if path.is_file() else None
    if isinstance(saved, DictConfig) and "defaults" not in saved and "method" in saved:
        if saved.pop("format", None) != FORMAT:
            raise ConfigError(
                f"{path} is not a run's configuration of format {FORMAT}, so it cannot be "
                "replayed. Repeat the command that made it."
            )
        saved.defaults = ["_self_", {"override hydra/job_logging": "none"}]
        own = OmegaConf.masked_copy(OmegaConf.load(CONF / "config.yaml"), "hydra")  # type: ignore[arg-type]
        ConfigStore.instance().store(REPLAY, OmegaConf.merge(saved, own))
        source = folder / SOURCE
        flags.config_dir = source if source.is_dir() else flags.config_path and flags.config_dir
        flags.config_name, flags.config_path = REPLAY, None
    given = (f"--{name.replace('_', '-')}={value}" for name, value in vars(flags).items() if value)
    return [*given, *others]


def save_config(folder: Path, composed: dict[str, Any], settled: dict[str, Any]) -> dict[str, Any]:
    """Write and return the configuration, with what the run `settled` in place of its sections.

    The record of a fit keeps only the names of the user's own objects, so those stay as composed.
    """
    config = {"format": FORMAT} | composed
    for name, section in settled.items():
        own = {k: v for k, v in composed[name].items() if k == "_target_" or targets(v)}
        config[name] = {**own, **section} | own
    with replacing(folder / "config.yaml") as partial:
        OmegaConf.save(config, partial)
    return config


def copy_sources(folder: Path, composed: dict[str, Any], places: Sequence[Path]) -> None:
    """Copy the user's modules that are imported: those in `places`, and those of a `_target_`."""
    named = {target.partition(".")[0] for target in targets(composed)}
    installed = [sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")]
    for name, module in list(sys.modules.items()):
        path, package = Path(vars(module).get("__file__") or ""), name.partition(".")[0]
        if path.suffix != ".py" or not path.is_file() or package in ("dcv", "__main__"):
            continue
        ours = package in named or any(path.is_relative_to(place) for place in places)
        library = "site-packages" in path.parts or any(map(path.is_relative_to, installed))
        if ours and not library:
            depth = name.count(".") + 1 + (path.stem == "__init__")
            with replacing(folder.joinpath(SOURCE, *path.parts[-depth:])) as partial:
                partial.write_bytes(path.read_bytes())
