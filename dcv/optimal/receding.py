"""The optimiser of an MPC: solves again at each sample, from its last plan moved on by one."""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from dcv.arrays import Array
from dcv.optimal.attempts import Attempt
from dcv.optimal.cross_entropy import scaling_for
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.outcome import DynamicOptimum, Outcome, of_kind
from dcv.optimal.paths import Path, following, stages
from dcv.optimal.problem import Problem, Search
from dcv.optimal.program import ROUGH_BARRIER, Iterate, NotConverged
from dcv.optimal.shooting import Shooting, Task
from dcv.plant.dynamic import Plant
from dcv.process.dynamic import DynamicCase

_BARRIER = 1e-8
_AT_END = 0.02  # samples: a plan so short says nothing of the input


class Planner:
    """Plans over the steps of a problem's case, with the `scheme` of that number.

    The first plan of a run is searched for from so many `starts`. A plan is kept between samples
    as a vector of `size` numbers, which are all zero while there is none.
    """

    def __init__(self, problem: Problem, scheme: int = 0, starts: int = 1) -> None:
        assert isinstance(problem.case, DynamicCase)
        self._problem, self._case, self._starts = problem, problem.case, starts
        plant = Plant(self._case)
        self.shooting = Shooting(problem, plant, scaling_for(plant, problem.solver))
        self._scheme = self.shooting.schemes[min(scheme, len(self.shooting.schemes) - 1)]
        stage, case = self.shooting.stage(self._scheme), self._case
        multipliers = stage.n_rows + 2 * (stage.inputs.stop - stage.states.stop)
        widths = [len(case.states), stage.n_w, 1, len(case.algebraics), len(case.inputs)]
        self._edges, self._shape = np.cumsum(widths), (case.steps + 1, sum(widths) + multipliers)
        self.size = self._shape[0] * self._shape[1]

    def move(self, scenario: Array, kept: Array) -> tuple[Array | None, bool, Array]:
        """Return the first input, whether it is that of an optimum, and the plan to keep.

        If every solver fails, the input is that of the last plan, or None if there is none.
        """
        scenario, last = self._near(scenario, self._unpacked(kept))
        plan = None
        if last is not None:
            last = self._shifted(last, stages(self._case, scenario))
            plan = self._quick(scenario, last) or self._quick(scenario, replace(last, iterate=None))
        if plan is None and (optimum := self._searched(scenario)):
            found = following(self._case, scenario, optimum)
            plan = self._quick(scenario, found) or found
        chosen = plan or last
        if last is not None and plan is not None and plan.lengths.sum() < _AT_END:
            chosen = last  # the estimate has arrived, and the plant has not
        if chosen is None:
            return None, False, np.zeros(self.size)
        return chosen.inputs[0], plan is not None, self._packed(chosen)

    def solved(self, scenario: Array, guess: Path) -> Path | None:
        """Return the local optimum that a guess leads to, if any."""
        with contextlib.suppress(NotConverged):
            task = Task(scenario, self._scheme, barrier=_BARRIER)
            return self.shooting.solve(task, guess, sure=False).path
        return None

    def _quick(self, scenario: Array, guess: Path) -> Path | None:
        """One solve is enough, unless the cost has a penalty that needed more of them."""
        heavy = {Attempt.RESCALED_COST, Attempt.SHARPER_KINKS} & {*self._nominal.solved_by}
        return None if heavy else self.solved(scenario, guess)

    def _searched(self, scenario: Array) -> DynamicOptimum | None:
        nominal = next(iter(self._nominal.optima), None)
        optima = self._solver.solve(scenario, nominal, Search(self._starts)).optima
        return of_kind(optima, DynamicOptimum)[0] if optima else None

    @cached_property
    def _solver(self) -> DynamicSolver:
        return DynamicSolver(self._problem)

    @cached_property
    def _nominal(self) -> Outcome:
        return self._solver.solve(self._case.nominal, None)

    def _near(self, scenario: Array, last: Path | None) -> tuple[Array, Path | None]:
        """Move each state with a period by whole ones, to where the last plan has it."""
        if last is not None:
            gap = self._case.wrapped(self._case.initial(scenario) - last.states[1])
            scenario = self._case.resumed(scenario, int(scenario[0]), last.states[1] + gap)
        return scenario, last

    def _shifted(self, plan: Path, most: int) -> Path:
        """Drop the first stage. A receding horizon gains one where the states move least."""
        rows = np.arange(min(1, len(plan.inputs) - 1), len(plan.inputs))[:most]
        if self._case.horizon == "infinite" and len(rows) < most:
            moves = np.abs(np.diff(plan.states, axis=0)) / (np.ptp(plan.states, axis=0) + 1e-300)
            later = rows[len(rows) // 2 :]
            rows = np.sort(np.append(rows, later[moves[later].max(axis=1).argmin()]))
        ends, point = np.append(rows, rows[-1] + 1), plan.iterate
        if point is not None and point.multipliers is not None:
            point = Iterate(point.w[ends], ROUGH_BARRIER, point.multipliers[rows])
        parts = plan.algebraics[rows], plan.inputs[rows], plan.lengths[rows]
        return Path(plan.states[ends], *parts, warm=True, iterate=point)

    def _packed(self, plan: Path) -> Array:
        table, count = np.zeros(self._shape), len(plan.inputs)
        x, w, lengths, z, u, multipliers = np.split(table[: count + 1], self._edges, axis=1)
        x[:], z[:-1], u[:-1] = plan.states, plan.algebraics, plan.inputs
        lengths[:-1, 0] = np.maximum(plan.lengths, 1e-3)
        if plan.iterate is not None and plan.iterate.multipliers is not None:
            w[:], multipliers[:-1] = plan.iterate.w, plan.iterate.multipliers
        return table.ravel()

    def _unpacked(self, kept: Array) -> Path | None:
        table = kept.reshape(self._shape)
        if not (count := np.count_nonzero(table[:, self._edges[1]])):
            return None
        x, w, lengths, z, u, multipliers = np.split(table[: count + 1], self._edges, axis=1)
        point = Iterate(w, ROUGH_BARRIER, multipliers[:-1]) if multipliers.any() else None
        return Path(x, z[:-1], u[:-1], lengths[:-1, 0], warm=True, iterate=point)
