"""What a method is given."""

from dataclasses import dataclass

from dcv.control.record import Record
from dcv.examples.datamodule import OptimalDataModule
from dcv.process.case import Case
from dcv.training.module import CVModule
from dcv.training.trainer import Stopping, Training


@dataclass
class Job:
    """One fit.

    Attributes:
        data: the case's optimal data. A method that makes another data module puts it here, for
            the report and the export.
        training: the run's Trainer settings, loggers and callbacks.
        record: takes the method's own `notes`, `tables`, `curves` and `metrics`, for the report.
    """

    case: Case
    data: OptimalDataModule
    training: Training
    seed: int
    record: Record

    def train(self, module: CVModule, stopping: Stopping | None = None) -> dict[str, list[float]]:
        """Train a module on `data`, up to its best validation weights. Return its curves."""
        return self.training.fit(module, self.data, stopping or Stopping())
