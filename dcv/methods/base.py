"""What a method is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Self

from dcv.control.controller import Controller
from dcv.evaluation.risk import RISK
from dcv.process.case import Case
from dcv.training.job import Job


@dataclass(frozen=True)
class Method(ABC):
    """A way to design a controller. A subclass is a frozen dataclass, whose fields are its options.

    Its `name` labels the results, and is by default that of the class in lower case.
    """

    name: ClassVar[str]

    risk: float | None = field(default=RISK, kw_only=True)
    """The share of the feasible scenarios in which a limit may be broken. With None the limits are
    not enforced, as in the papers: there is no margin, no guard and no cascade."""
    integral_action: bool = field(default=True, kw_only=True)
    """Whether a controller of an infinite horizon removes the offset that a wrong model leaves.
    It changes nothing until the measurements show the model to be wrong."""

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
