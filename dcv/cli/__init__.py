"""The `dcv` command."""

import os
import re
import sys
import textwrap
import time
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from dcv.cli.config import CONF
from dcv.cli.replay import replayed
from dcv.errors import DcvError, suggestion
from dcv.storage import writing

_sweep: dict[str, Any] = {}


class SweepWatcher(Callback):
    """Notes where a multirun goes, so that its jobs can be compared even if some of them fail."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        _sweep.update(folder=Path(config.hydra.sweep.dir).absolute(), since=time.time())
        _sweep["logger"] = OmegaConf.to_container(config.logger)


def main() -> None:
    """Run the command, and turn an expected error into a short message and a non-zero exit."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, and leave the reporting to us
    OmegaConf.register_new_resolver("dcv_pairs", _pairs, replace=True)
    # Any argument of the Trainer may be set, whether or not the configuration lists it.
    sys.argv[1:] = [re.sub(r"^\+?(?=trainer\.\w+=)", "++", word) for word in sys.argv[1:]]
    if hasattr(ArgumentParser, "_check_help"):  # Python 3.14's refuses a help text of Hydra 1.3
        ArgumentParser._check_help = lambda parser, action: None
    try:
        if sys.argv[1:2] == ["compare"]:
            from dcv.cli.compare import compare_folders  # slow to import

            compare_folders(sys.argv[2:])
            return
        if sys.argv[1:2] == ["calibrate"]:
            from dcv.cli.calibrate import calibrate_logs

            calibrate_logs(sys.argv[2:])
            return
        sys.argv[1:] = replayed(sys.argv[1:])
        try:
            with writing():  # Hydra makes the run's folder
                hydra.main(str(CONF), "config", version_base="1.3")(_job)()
        except Exception:
            _compare()
            raise
        _compare()
    except (DcvError, HydraException, OmegaConfBaseException) as error:
        sys.exit(_explained(error))
    except ValueError as error:
        if not str(error).startswith("Config group override"):
            raise
        sys.exit("ConfigError: A group such as case or method takes a name; see dcv --help.")
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from here.", file=sys.stderr)
        sys.exit(130)


def _job(composed: DictConfig) -> None:
    from dcv.cli.job import run  # slow to import, which a mistyped key need not wait for

    try:
        run(composed)
    except (DcvError, OmegaConfBaseException) as error:
        if (runtime := HydraConfig.get()).mode != RunMode.MULTIRUN:
            sys.exit(_explained(error))
        print(f"Job #{runtime.job.num} failed. {_explained(error)}", file=sys.stderr)
        raise  # the other jobs go on


def _compare() -> None:
    if _sweep:
        from dcv.cli.job import compare_jobs

        sweep = dict(_sweep)
        _sweep.clear()
        compare_jobs(**sweep)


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
