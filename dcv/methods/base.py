"""What a method is, and what it is given."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

from dcv.control.controller import Controller
from dcv.control.record import Record
from dcv.examples.datamodule import OptimalDataModule
from dcv.process.case import Case
from dcv.training.module import CVModule
from dcv.training.trainer import Training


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

    def train(self, module: CVModule) -> dict[str, list[float]]:
        """Train a module on `data`, up to its best validation weights. Return its curves."""
        return self.training.fit(module, self.data)


@dataclass(frozen=True)
class Method(ABC):
    """A way to design a controller. A subclass is a frozen dataclass, whose fields are its options.

    Its `name` labels the results, and is by default that of the class in lower case.
    """

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = cls.__name__.lower()

    @classmethod
    def objection(cls, case: Case) -> str:
        """Say why this method makes no sense for a case, or return nothing if it suits."""
        return ""

    def adapted(self, case: Case) -> Self:
        """Settle what was left to the case, and refuse bad options before anything is solved."""
        return self

    @abstractmethod
    def fit(self, job: Job) -> Controller:
        """Return the controller, most simply as a trained module's `to_controller()`."""
