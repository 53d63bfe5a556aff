"""The `dcv` command."""

import logging
import os
import sys
import textwrap
import time
import warnings
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dcv.errors import DcvError, suggestion
from dcv.storage import replacing

_sweep: dict[str, Any] = {}


class SweepWatcher(Callback):
    """Notes where a multirun goes, so that its jobs can be compared even if some of them fail."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        _sweep.update(folder=Path(config.hydra.sweep.dir).absolute(), since=time.time())
        _sweep["logger"] = OmegaConf.to_container(config.logger, resolve=True)


def main() -> None:
    """Run the command, and turn an expected error into a short message and a non-zero exit."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, and leave the reporting to us
    OmegaConf.register_new_resolver("dcv_pairs", _pairs, replace=True)
    try:
        try:
            hydra.main("pkg://dcv.conf", "config", version_base="1.3")(_job)()
        except Exception:
            _compare()
            raise
        _compare()
    except (DcvError, HydraException, OmegaConfBaseException) as error:
        sys.exit(_explained(error))
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from here.", file=sys.stderr)
        sys.exit(130)


def _job(composed: DictConfig) -> None:
    try:
        _run(composed)
    except (DcvError, OmegaConfBaseException) as error:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            raise  # the other jobs go on, and Hydra says which one this was
        sys.exit(_explained(error))


def _run(composed: DictConfig) -> None:
    from dcv.process.loading import configured_case
    from dcv.run import run  # these take a second to import, which a mistyped key need not wait for
    from dcv.tracking import tracked

    _speak()
    runtime = HydraConfig.get()
    folder = Path(runtime.runtime.output_dir)
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    sources = [Path(s.path) for s in runtime.runtime.config_sources if s.schema == "file"]
    homes = [home for source in sources for home in (source, source / "case", source.parent)]
    sys.path += [str(home) for home in (Path(runtime.runtime.cwd), *homes)]
    sweep = (
        Path(runtime.runtime.cwd, runtime.sweep.dir) if runtime.mode == RunMode.MULTIRUN else None
    )
    with tracked(config, folder, sweep) as tracker:
        case = configured_case(config["case"])
        evaluation, settings = run(case, config, folder, tracker.loggers)
        config |= settings | {"case": config["case"] | {"optima": case.optima}}
        with replacing(folder / "config.yaml") as partial:
            OmegaConf.save(config, partial)
        tracker.log(config, evaluation)

    from dcv.evaluation.report import headlines

    title = f"{evaluation.metrics['method']} on {case.name}"
    _print([title, ""], headlines(evaluation.metrics), [*evaluation.notes, f"Output: {folder}"])


def _compare() -> None:
    """End a multirun with one table across its jobs."""
    if not _sweep:
        return
    from dcv.evaluation.comparison import compare
    from dcv.tracking import log_comparison

    folder = _sweep["folder"]
    if comparison := compare(folder, _sweep["since"]):
        log_comparison(_sweep["logger"], folder, comparison)
        _print(*comparison.readable(), [*comparison.notes, f"Comparison: {folder}"])
    _sweep.clear()


def _print(columns: list[str], rows: list[Any], lines: list[str]) -> None:
    from dcv.evaluation.report import shown

    console, table = Console(highlight=False), Table(box=None)
    if not console.is_terminal:
        console.width = 200
    for column in columns:
        table.add_column(Text(column), overflow="fold")
    for row in rows:
        table.add_row(*(Text(shown(cell)) for cell in row))
    console.print(table)
    for line in lines:
        console.print(Text(line), soft_wrap=True)


def _speak() -> None:
    """Show this package's own messages, and no one else's."""
    log = logging.getLogger("dcv")
    log.handlers, log.propagate = [logging.StreamHandler()], False
    log.setLevel(logging.INFO)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="casadi")
    warnings.filterwarnings("ignore", "Glyph")


def _explained(error: Exception) -> str:
    cause = error.__cause__ if isinstance(error, HydraException) else error
    if isinstance(cause, MissingMandatoryValue):
        return f"ConfigError: {cause.full_key} must be given."
    if isinstance(cause, OmegaConfBaseException) and "is not in struct" in str(cause):
        known = cause.parent_node if isinstance(cause.parent_node, DictConfig) else []
        hint = suggestion(str(cause.key), [str(key) for key in known if key != "_target_"])
        return f"ConfigError: Unknown setting {cause.full_key}. {hint}"
    if options := getattr(error, "options", None):
        group, _, name = str(getattr(error, "missing_cfg_file", "")).rpartition("/")
        return f"ConfigError: There is no {group} {name!r}. {suggestion(name, options)}"
    kind = type(error).__name__ if isinstance(error, DcvError) else "ConfigError"
    return f"{kind}: {str(error).partition('Config search path')[0].strip()}"


def _pairs() -> str:
    from dcv import cases
    from dcv.methods import suiting

    pairs = {name: ", ".join(suiting(getattr(cases, name)())) for name in cases.__all__}
    pairs["table"] = "dcv, dcv_local, explicit; gsoc given a gain; nco_regression given gradients"
    return "\n".join(
        textwrap.fill(methods, 96, initial_indent=f"  {name:<23}", subsequent_indent=" " * 25)
        for name, methods in pairs.items()
    )
