"""A set of right answers with no process behind it."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca

from dcv.process.case import Case
from dcv.process.tracing import Equations
from dcv.process.variables import Disturbance, Input, Measurement, names


class RelationCase(Case):
    """A relation from measurements to inputs, which may have several branches or jumps.

    Each of `branches` gives one right value of every input. The cost of an input is its distance
    to the nearest branch. Measurements depend on the disturbances alone.
    """

    kind = "relation"

    def __init__(
        self,
        name: str,
        *,
        inputs: Sequence[Input],
        disturbances: Sequence[Disturbance],
        measurements: Sequence[Measurement],
        branches: Sequence[Equations],
        outputs: Equations | None = None,
        defaults: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        super().__init__(
            name,
            inputs=inputs,
            disturbances=disturbances,
            measurements=measurements,
            optima="both",
            defaults=defaults,
        )
        tracer = self._trace(outputs)
        answers = [tracer.system("branches", b, names(self.inputs), "input") for b in branches]
        self.branches = tracer.function(ca.horzcat(*answers))
