"""A batch as one static problem: its steps stacked, and its H as a causal law."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.data.solving import Solved
from dcv.data.source import Source
from dcv.design.closed_form import optimal_sensitivity
from dcv.design.expansion import Expansion
from dcv.design.structure import CONSTANT
from dcv.errors import DesignError
from dcv.estimation.observing import signals_for
from dcv.laws.causal import CausalLaw
from dcv.laws.law import Combination
from dcv.methods.linear.base import errors, show
from dcv.optimal.sensitivity import Batches, Derivatives, Sensitivity
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits, names
from dcv.scales import working_range
from dcv.training.job import Job
from dcv.training.linear import LinearCV

_BLOCK = 2**21  # entries of dw/dq that are worked on at once
_ON_BOUND = 1e-4  # of the range of an input, or of a constrained quantity


class Stacked:
    """The terms of a batch are the constant 1, then (y, u) of each step: Zhou et al., Eq. 30."""

    def __init__(self, source: Source, columns: list[int]) -> None:
        assert isinstance(source.case, DynamicCase)
        self.case, self.columns = source.case, columns
        self.sensitivity = Sensitivity(self.case, source.settings.tolerance)
        self.m = self.case.steps * len(self.case.inputs)

    def expansion(self, solved: Solved) -> Expansion:
        """Return the terms, gain and Hessian of every optimum."""
        case, m = self.case, self.m
        y_bias, y_noise = errors([case.measurements[i] for i in self.columns])
        u_bias, u_noise = errors(case.inputs)
        runs, y = _batches(solved), np.array([optimum.measurements for optimum in solved.paths])
        pairs = np.concatenate([y[..., self.columns] + y_bias, runs.inputs - u_bias], axis=2)
        optima = np.insert(pairs.reshape(len(y), 1, -1), 0, 1, axis=2)
        gains, hessians = np.empty((len(y), optima.shape[2], m)), np.empty((len(y), m, m))
        for rows, derivatives in self.differentiated(runs, second=True):
            gains[rows] = self.slopes(derivatives)[..., :m]
            hessians[rows] = derivatives.hessian[:, :m, :m]
        noise = np.append(0, np.tile(np.append(y_noise, u_noise), case.steps))
        return Expansion(optima, gains, hessians, noise)

    def linearised(self, nominal: Solved) -> Expansion:
        """Return the one optimum, spread as it moves with what is uncertain, to first order."""
        data = self.expansion(nominal)
        data.require_minima()
        F = self.optimal_changes(nominal)
        mean, std = np.transpose(
            [(distribution.mean, distribution.std) for distribution in self.case.uncertainties]
        )
        centred = replace(data, optima=data.optima + F @ (mean - self.case.nominal))
        return centred.spread_by((F * std).T[std > 0])

    def optimal_changes(self, nominal: Solved) -> Array:
        """Return F (p, n_s), the derivative of the optimal terms by the scenario."""
        derivatives, m = self.sensitivity.along(_batches(nominal), second=True), self.m
        slopes, J = self.slopes(derivatives)[0], derivatives.hessian[0]
        return optimal_sensitivity(slopes[:, :m], slopes[:, m:], J[:m, :m], J[:m, m:])

    def differentiated(self, runs: Batches, second: bool) -> Iterator[tuple[slice, Derivatives]]:
        """Yield the derivatives of a few runs at a time."""
        case = self.case
        width = len(case.states) + len(case.inputs) + len(case.disturbances)
        size = max(1, _BLOCK // (case.steps * width * (self.m + len(case.nominal))))
        for start in range(0, len(runs.inputs), size):
            rows = slice(start, start + size)
            part = Batches(*(array[rows] for array in vars(runs).values()))
            yield rows, self.sensitivity.along(part, second)

    def slopes(self, derivatives: Derivatives) -> Array:
        """Return the derivatives (n, p, n_q) of the terms. Those by the inputs are Eq. 31."""
        y = derivatives.measurements[:, :, self.columns]
        u = np.broadcast_to(derivatives.inputs, (len(y), *derivatives.inputs.shape))
        pairs = np.concatenate([y, u], axis=2).reshape(len(y), -1, y.shape[3])
        return np.insert(pairs, 0, 0, axis=1)

    def active(self, solved: Solved) -> Counter[str]:
        """Count the optima in which each constraint or input touches a bound."""
        case, found = self.case, Counter[str]()
        g = np.array([optimum.constrained for optimum in solved.paths])
        size = np.maximum(np.ptp(g, axis=(0, 1)), 1e-2 * np.abs(g).max(axis=(0, 1)))
        touching = self.sensitivity.plant.excess(g) >= -_ON_BOUND * size
        for constraint, touches in zip(case.constraints, touching.T, strict=True):
            found[constraint.title] = int(touches[-constraint.terminal :].any(axis=0).sum())
        u, (low, high) = _batches(solved).inputs, limits(case.inputs)
        least, most = working_range(np.vstack(list(u)), low, high)
        touching = np.minimum(u - low, high - u) <= _ON_BOUND * (most - least)
        for variable, touches in zip(case.inputs, touching.T, strict=True):
            found[f"the bounds of {variable.name}"] = int(touches.any(axis=0).sum())
        return +found

    def checked(self, solved: Solved, local: bool, notes: list[str]) -> Expansion:
        """Return the expansion to design from, and note the constraints that it disregards.

        Raises:
            DesignError: if a Hessian is not positive definite.
        """
        note = ""
        if active := self.active(solved):
            counts = ", ".join(f"{name} in {count}" for name, count in active.items())
            note = (
                f"The batch theory assumes no active constraints, but the {len(solved.paths)} "
                f"optimal batches of this design have some: {counts}. The controller keeps its "
                "inputs within their bounds and no other constraint, and the predicted loss may "
                "be far off. Method dcv learns constraints from the data."
            )
            notes.append(note)
        try:
            data = self.linearised(solved) if local else self.expansion(solved)
            data.require_minima()
        except DesignError as error:
            raise DesignError(f"{error} {note}".strip()) from None
        return data


def compact(H: Array, structure: int, steps: int) -> Array:
    """Leave out of a stacked H the zeros of structure 2, and the repetitions of structure 3."""
    if structure == 1:
        return H
    n_u, every = len(H) // steps, np.arange(steps)
    blocks = H[:, 1:].reshape(steps, n_u, steps, -1)[every, :, every].reshape(len(H), -1)
    return np.column_stack([H[:, 0], blocks])[: n_u if structure == 3 else None]


def causal_fit(job: Job, columns: list[int], H: Array, seen: Array) -> Controller:
    """Return the controller of a compact H, having seen these measurements (n, columns)."""
    case, inputs = job.case, names(job.case.inputs)
    terms = [*(case.measurements[i].name for i in columns), *inputs]
    varying, history = len(H) > len(inputs), H.shape[1] > 1 + len(terms)

    def timed(labels: list[str]) -> list[str]:
        return [f"{label}@{k}" for k in range(case.steps) for label in labels]

    combination = Combination(H, [CONSTANT, *(timed(terms) if history else terms)])
    show(job.record, combination, timed(list(inputs)) if varying else inputs)
    signals = signals_for(case, columns, seen, case.steps if history else 1, varying)
    return LinearCV.designed(signals, CausalLaw(combination))


def _batches(solved: Solved) -> Batches:
    parts = [(o.states, o.algebraics, o.inputs) for o in solved.paths]
    return Batches(solved.scenarios[solved.usable], *map(np.array, zip(*parts, strict=True)))
