"""A given H, such as a published one, as a controller."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.design.checks import as_matrix, rank
from dcv.errors import ConfigError
from dcv.methods.linear.base import Linear, is_batch
from dcv.methods.linear.stacked import causal_fit
from dcv.methods.linear.steady import global_data, linear_fit, table_objection
from dcv.process.case import Case
from dcv.process.variables import names
from dcv.training.job import Job


@dataclass(frozen=True)
class Fixed(Linear):
    """`H` is laid out as `controller.H` is. Optimal data gives only the gain and the ranges."""

    name = "fixed"

    H: list[list[float]] | list[float] | None = None
    """The combination matrix, which must be given. It has a row for each CV, whose first entry
    multiplies 1."""

    @classmethod
    def objection(cls, case: Case) -> str:
        if case.kind == "table":
            return table_objection(case)
        return "" if case.kind == "static" or is_batch(case) else "it needs a static or batch case"

    def adapted(self, case: Case) -> Self:
        self._matrix(case)
        return self

    def fit(self, job: Job) -> Controller:
        H, columns = self._matrix(job.case), self.columns(job.case)
        if not is_batch(job.case):
            return linear_fit(job, global_data(job).reading(columns), H)
        seen = np.concatenate([optimum.measurements for optimum in job.data.training.best])
        return causal_fit(job, columns, H, seen[:, columns])

    def _matrix(self, case: Case) -> Array:
        inputs, sensors, L = names(case.inputs), self.sensors(case), case.steps
        n_u, n_y = len(inputs), len(sensors)
        shapes, layout = [(n_u, 1 + n_y)], f"the constant, then {', '.join(sensors)}"
        if is_batch(case):
            shapes = [
                (n_u, 1 + n_y + n_u),
                (L * n_u, 1 + n_y + n_u),
                (L * n_u, 1 + L * (n_y + n_u)),
            ]
            layout += f", then {', '.join(inputs)}"
        wanted = f"the shape {' or '.join(map(str, shapes))}; its columns are {layout}"
        if not self.H:
            raise ConfigError(f"method.H must be given, with {wanted}.")
        H = as_matrix("setting method.H", self.H, None if isinstance(self.H[0], list) else 1)
        given = H.shape
        if is_batch(case) and H.shape[1] == 1 + n_y and len(H) in (n_u, L * n_u):
            H = np.hstack([H, np.tile(-np.eye(n_u), (len(H) // n_u, 1))])  # as in Eq. 39
        if H.shape not in shapes:
            raise ConfigError(f"method.H has the shape {given}. It must have {wanted}.")
        if is_batch(case):
            _require_causal(H, n_y, n_u)
        return H


def _require_causal(H: Array, n_y: int, n_u: int) -> None:
    history = H.shape[1] > 1 + n_y + n_u
    for k, rows in enumerate(np.split(H, len(H) // n_u)):
        end = 1 + (k + 1 if history else 1) * (n_y + n_u)
        if rows[:, end:].any():
            raise ConfigError(f"method.H is not causal: the CVs of step {k} read a later step.")
        if rank(rows[:, end - n_u : end]) < n_u:
            raise ConfigError(
                f"method.H does not decide the inputs of step {k}: its block on them is singular."
            )
