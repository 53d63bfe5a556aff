"""What a calibration changes in its case, as a file."""

import json
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from dcv.errors import DataError
from dcv.process.case import Case
from dcv.process.distributions import Normal, Samples
from dcv.process.variables import Disturbance, Measurement, names
from dcv.storage import replacing

AnyCase = TypeVar("AnyCase", bound=Case)
FORMAT, _FILE = 1, "calibration.json"


@dataclass(frozen=True)
class Findings:
    """Joint samples and the best value by parameter, noise by sensor, and the learnt numbers."""

    samples: dict[str, list[float]]
    best: dict[str, float]
    noise: dict[str, float]
    numbers: list[float]

    def applied(self, case: AnyCase) -> AnyCase:
        variables: list[Disturbance | Measurement] = [
            replace(
                p,
                distribution=Samples(p.name, tuple(self.samples[p.name])),
                nominal=self.best[p.name],
            )
            for p in case.parameters
        ]
        variables += [
            replace(y, noise=Normal(y.error.mean, self.noise[y.name]))
            for y in case.measurements
            if y.name in self.noise
        ]
        return case.redeclared(
            variables, case.learnt and case.learnt.with_numbers(np.array(self.numbers))
        )

    def save(self, folder: Path) -> None:
        with replacing(folder / _FILE) as partial:
            partial.write_text(json.dumps({"format": FORMAT, **asdict(self)}) + "\n")


def calibrated(case: AnyCase, folder: str | os.PathLike[str]) -> AnyCase:
    """Return the `case` of the calibration that was saved in a folder, given the one it came from.

    Raises:
        DataError: if there is no calibration, or it is that of another case.
    """
    file = Path(folder).expanduser() / _FILE
    try:
        content = json.loads(file.read_text())
        if (version := content.pop("format")) != FORMAT:
            raise ValueError(f"it has the format {version}, which needs a later release")
        findings = Findings(**content)
    except (OSError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{file} is no calibration that can be read: {error}.") from error
    own = list(names(case.parameters)), len(case.learnt.numbers) if case.learnt else 0
    if own != (list(findings.samples), len(findings.numbers)):
        raise DataError(
            f"{file} has the parameters {list(findings.samples)} and {len(findings.numbers)} "
            f"learnt numbers, but {case.name!r} has {own[0]} and {own[1]}."
        )
    return findings.applied(case)
