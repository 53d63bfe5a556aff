"""`dcv calibrate CASE LOG...`: fit a case's unknown parts to plant logs."""

import sys
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from dcv.calibration.calibrate import calibrate
from dcv.cli.cases import configured_case
from dcv.cli.terminal import print_table, speak


def calibrate_logs(words: list[str]) -> None:
    parser = ArgumentParser("dcv calibrate", description="Fit a case's unknown parts to logs.")
    parser.add_argument("case", help="module.function, as in the _target_ of a case's YAML file")
    parser.add_argument("logs", nargs="+", help="files, and then any options as time=NAME")
    parser.add_argument("--validation", help="a log that is simulated, and not fitted")
    parser.add_argument("--output", default="calibration", help="the folder of the results")
    arguments = parser.parse_intermixed_args(words)
    logs = [word for word in arguments.logs if "=" not in word or Path(word).exists()]
    options = OmegaConf.from_dotlist([word for word in arguments.logs if word not in logs])
    given: Any = OmegaConf.to_container(options)
    speak()
    sys.path.append(str(Path.cwd()))
    case = configured_case({"_target_": arguments.case, **given.pop("case", {})})
    calibration = calibrate(case, logs, **given)
    calibration.save(arguments.output, arguments.validation)
    for table in calibration.tables().values():
        print_table(table["columns"], table["rows"], [""])
    print_table([], [], [*calibration.notes, f"Output: {Path(arguments.output).absolute()}"])
