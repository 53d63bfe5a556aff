"""Solve a scenario by multiple shooting, from one guess and with one scheme.

Bock and Plitt (1984).
"""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from dcv.arrays import Array
from dcv.optimal.attempts import Attempt, trying
from dcv.optimal.ddp import DDP
from dcv.optimal.interior_point import FEW_STATES, InteriorPoint
from dcv.optimal.ipopt import Ipopt
from dcv.optimal.kinks import has_kinks
from dcv.optimal.paths import Path, nominal_inputs, scheduled, stages
from dcv.optimal.problem import Problem
from dcv.optimal.program import FINAL_BARRIER, ROUGH_BARRIER, Iterate, NotConverged, Program
from dcv.optimal.scaling import Scaling
from dcv.optimal.schemes import ADAPTIVE, COLLOCATION, Scheme, ladder
from dcv.optimal.sequential import Sequential
from dcv.optimal.simulated_stage import SimulatedStage
from dcv.optimal.stage import NO_EXCESS, Checks, Stage
from dcv.optimal.symbolic_stage import SymbolicStage
from dcv.plant.dynamic import Plant
from dcv.process.variables import limits

_FEASIBILITY, _COLD, _WARM = 1.0, 1e-2, 1e-4  # first weights of the barrier, by kind of start
_FIXED = 16  # the most stages that keep their length while the end time is estimated
_SLIVER = 0.03  # samples: a last stage this short may only exist because of the barrier
_SENSITIVITIES = 5e7  # the most numbers that condensing may hold; larger programs go to IPOPT
_METHODS = Attempt.DDP, Attempt.INTERIOR_POINT, Attempt.SEQUENTIAL, Attempt.IPOPT


@dataclass(frozen=True)
class Task:
    """A program to solve. With no `weight` on the cost, it only asks if the path can be kept.

    `corrections` (n, n_x) are added to the scheme's scaled next states, and `offsets` (n, checks)
    to its excesses. `sharpness` is that of `Program`.
    """

    scenario: Array
    scheme: Scheme
    weight: float = 1.0
    barrier: float = FINAL_BARRIER
    corrections: Array | None = None
    offsets: Array | None = None
    sharpness: float = 1.0

    def corrected(self, errors: Array, offsets: Array) -> "Task":
        before = self.padded(errors.shape, offsets.shape)
        return replace(self, corrections=before[0] + errors, offsets=before[1] + offsets)

    def padded(self, *shapes: tuple[int, ...]) -> list[Array]:
        """Return the corrections and offsets in these shapes, which a free end time can change."""
        arrays = [np.zeros(shape) for shape in shapes]
        for array, given in zip(arrays, (self.corrections, self.offsets), strict=True):
            if given is not None:
                kept = len(given) if len(given) == len(array) else min(len(given), len(array)) - 1
                array[:kept] = given[:kept]
        return arrays


@dataclass(frozen=True)
class Solution:
    """A local optimum of a task, as its scheme sees it."""

    path: Path
    excess: Array  # (n, checks), scaled and with the back-off
    cost: float
    rounding: float  # how much of the cost is due to the rounding of kinks


class Shooting:
    """Solves with the methods that the problem's plan allows.

    Attributes:
        schemes: are those to try in turn.
        cheap: is whether the model is small and not stiff.
        uses_ddp: is whether differential dynamic programming applies.
    """

    def __init__(self, problem: Problem, plant: Plant, scaling: Scaling) -> None:
        self._plan, self._case, self._scaling = problem.plan, plant.case, scaling
        self._rest = plant.case.nominal_point.z, nominal_inputs(plant.case, scaling)
        self._cost_scale = scaling.cost_scale(plant.case)
        self.checks = checks = Checks.of(plant, scaling, problem)
        case, few = plant.case, len(plant.case.states) < FEW_STATES
        # An explicit scheme makes a sparse model dense, so a large one gets collocation.
        self.schemes = ladder(case, scaling, problem.tolerance) if few or case.discrete else []
        if problem.sequential:
            self.schemes = [ADAPTIVE]
        elif not self.schemes or self.schemes[0].implicit:
            self.schemes = list(COLLOCATION)
        self._method = Attempt.SEQUENTIAL if problem.sequential else Attempt.INTERIOR_POINT
        self.cheap = few and not self.schemes[0].implicit and self._method in self._plan
        # DDP heeds no constraint, so it is of no use where one is sure to be active.
        active = any(c.terminal or c.equality for c in case.constraints)
        self.uses_ddp = self.cheap and Attempt.DDP in self._plan and not (active or has_kinks(case))
        self.stage = cache(partial(_stage, plant, scaling, checks))
        self._ddp = cache(DDP)
        self._interior_point = cache(Sequential if problem.sequential else InteriorPoint)
        self._ipopt = lru_cache(16)(Ipopt)
        self._limits, self._constrained = limits(self._case.inputs), plant.constrained

    def compile(self) -> None:
        """Compile what nearly every scenario calls."""
        stage = self.stage(self.schemes[0])
        if self.uses_ddp:
            self._ddp(stage, False).compile()
        elif isinstance(stage, SymbolicStage) and self._method in self._plan:
            stage.slopes.compile()

    def nominal_path(self, scenario: Array, count: int) -> Path:
        """Guess that nothing moves for so many samples."""
        x, z, u = (
            a[None].repeat(count + 1, 0) for a in (self._case.initial(scenario), *self._rest)
        )
        return Path(x, z[1:], u[1:], np.ones(count))

    def cost_scale(self, scenario: Array, path: Path, cost: Array | float = 0.0) -> Any:
        """Return how much of a path's cost is at stake, or of each in a batch."""
        d, t = scheduled(self._case, scenario, path.lengths.shape[-1])
        return self._cost_scale(path.states, path.algebraics, path.inputs, d, t, cost)

    def started(self, scenario: Array, guess: Path) -> Path:
        """Return a guess with the scenario's own first state."""
        return replace(guess, states=np.vstack([self._case.initial(scenario), guess.states[1:]]))

    def unconstrained(self, task: Task, guess: Path, iterations: int) -> tuple[Path, float, bool]:
        """Descend with an explicit scheme, heeding only the input bounds.

        Returns the path, its cost, and whether it is a local minimum.
        """
        whole = np.ones(len(guess.inputs))
        program = self._program(task, whole, 0)
        ddp = self._ddp(self.stage(task.scheme), not task.weight)
        start = self._iterate(task, guess, 0).w
        with trying(Attempt.DDP):
            w, cost, found = ddp.solve(program, start, iterations)
        path = self._path(program.stage, Iterate(w, _WARM), whole)
        return path.by(*_apart_from_method(guess), Attempt.DDP), cost * self._scaling.cost, found

    def together(self, task: Task, guess: Path) -> tuple[Path, Array]:
        """Do as `unconstrained` for a batch. A cost is finite only at a local minimum."""
        whole, stage = np.ones(guess.lengths.shape[-1]), self.stage(task.scheme)
        programs = Program(stage, self._parameters(task, whole, task.corrections), np.empty(0))
        ddp = self._ddp(self.stage(task.scheme), not task.weight)
        start = self._iterate(task, guess, 0).w
        with trying(Attempt.DDP):
            w, costs = ddp.solve_together(programs, start)
        path = self._path(stage, Iterate(w, _WARM), whole)
        return path.by(*guess.via, Attempt.DDP), costs * self._scaling.cost

    def solve(self, task: Task, guess: Path, sure: bool = True) -> Solution:
        """Return a local optimum of the softened program. IPOPT stands behind if `sure`.

        Raises:
            NotConverged: if there is none to be found.
        """
        if self._case.horizon != "free":
            return self._solve(task, guess, np.ones(len(guess.inputs)), 0, sure)
        most = stages(self._case, task.scenario)
        if guess.iterate is None:
            guess = self._timed(replace(task, barrier=ROUGH_BARRIER), guess, most, sure)
        return self._ending_freely(task, guess, most, sure)

    def follows(
        self, scheme: Scheme, scenario: Array, guess: Path, ends: Array, within: float = 0.2
    ) -> bool:
        """Whether an explicit scheme comes roughly to the plant's `ends` from a guess's stages."""
        after = self._stepped(Task(scenario, scheme), guess)[0][:, self.stage(scheme).states]
        return not (np.abs(after[: len(ends)] - self._scaling.states.scaled(ends)) > within).any()

    def cost_with_gaps(self, task: Task, guess: Path) -> float:
        """Return the cost of a guess whose stages each start from its own states."""
        return float(self._stepped(task, guess)[1].sum()) * self._scaling.cost

    def _stepped(self, task: Task, guess: Path) -> list[Array]:
        program = self._program(task, np.ones(len(guess.inputs)), 0)
        w = self._iterate(task, guess, 0).w
        return program.stage.value(w[:-1], program.parameters_at(FINAL_BARRIER))

    def _timed(self, task: Task, guess: Path, most: int, sure: bool) -> Path:
        """Estimate the end time, on a grid that stretches.

        The first stages stay whole, as longer ones would step over a violation at the start.
        """
        length = min(guess.lengths.sum(), most)
        count = max(math.ceil(length), min(most, 4))
        fixed = min(int(length) // 3, _FIXED)
        whole = (np.arange(count) < fixed).astype(float)
        guess = guess.regridded(whole + (1 - whole) * (length - fixed) / (count - fixed))
        return self._solve(task, guess, whole, (most - fixed) / (count - fixed), sure).path

    def _ending_freely(self, task: Task, guess: Path, most: int, sure: bool) -> Solution:
        """Solve on whole samples and a last part of one, for the number of them that is best."""
        tried: dict[int, Solution] = {}
        correcting = guess.iterate is not None and guess.iterate.barrier == task.barrier
        count, too_few, too_many = len(guess.lengths), 0, most + 1
        if task.corrections is None:  # the barrier has made the estimate a little long
            count = math.ceil(0.998 * guess.lengths.sum())
        while too_many - too_few > 1:
            count = min(max(count, too_few + 1), too_many - 1)
            whole = np.append(np.ones(count - 1), 0)
            last = np.clip(guess.lengths.sum() - (count - 1), 0.02, 0.98)
            if len(guess.lengths) != count or (guess.lengths[:-1] != 1).any():
                guess = guess.regridded(whole + (1 - whole) * last)
            tried[count] = solution = self._solve(task, guess, whole, 1 + (count < most), sure)
            guess, last, short = (
                solution.path,
                solution.path.lengths[-1],
                self._falls_short(solution),
            )
            stride = 2 ** max(len(tried) - 2, 0)
            if task.barrier == ROUGH_BARRIER and last < 1.5 and not short:
                return solution
            if last > 1 or short:
                too_few, count = count, count + (stride if last > 1.9 else 1)
            elif last < min(_SLIVER / min(task.weight, 1), 0.5) and not correcting:
                too_many, count = count, count - stride
            else:
                break
            if stride > 1 and 0 < too_few < too_many <= most:
                count = (too_few + too_many) // 2
        valid = [solution for solution in tried.values() if solution.path.lengths[-1] <= 1]
        return min(valid, key=lambda solution: self._merit(task, solution))

    def _merit(self, task: Task, solution: Solution) -> float:
        penalties = np.maximum(solution.excess - NO_EXCESS, 0) @ self.checks.penalty
        # A solution with a very short last stage loses a tie against one with a stage less.
        sliver = solution.path.lengths[-1] < _SLIVER
        return task.weight * (solution.cost / self._scaling.cost + 1e-2 * sliver) + penalties.sum()

    def _falls_short(self, solution: Solution) -> bool:
        return bool((solution.excess[-1, self.checks.terminal] > NO_EXCESS).any())

    def _solve(self, task: Task, guess: Path, whole: Array, longest: float, sure: bool) -> Solution:
        """Solve with the stages that are not `whole` sharing one free length."""
        program = self._program(task, whole, longest)
        stage, count, point = program.stage, len(whole), None
        start = self._iterate(task, guess, guess.lengths[-1])
        held = count**2 * stage.n_w * len(stage.lower) / 2 if stage.n_x > FEW_STATES else 0
        if self._method in self._plan and held < _SENSITIVITIES:
            with contextlib.suppress(*[NotConverged] * sure), trying(self._method):
                point = self._interior_point(stage).solve(program, start, task.barrier)
        method = self._method if point else Attempt.IPOPT
        if point is None:
            with trying(method):
                point = self._ipopt(stage, count, guess.warm).solve(program, start)
        if stage.keep_branch(point.w[:-1], program.parameters_at(point.barrier)):
            raise NotConverged("the solver's point has another root of the algebraic equations")
        rows, costs = stage.value(point.w[:-1], program.parameters_at(point.barrier))
        sharp, unit = costs, self._scaling.cost / (task.weight or 1)
        if stage.kinked:
            _, sharp = stage.value(point.w[:-1], program.parameters_at(0.0))
        return Solution(
            self._path(stage, point, whole, longest).by(*_apart_from_method(guess), method),
            rows[:, stage.n_equal :] + program.offsets,
            costs.sum() * unit,
            abs((costs - sharp).sum()) * unit,
        )

    def _path(self, stage: Stage, point: Iterate, whole: Array, longest: float = 0) -> Path:
        scaling, w, n_z = self._scaling, point.w, len(self._case.algebraics)
        return Path(
            scaling.states.unscaled(w[..., stage.states]),
            scaling.algebraics.unscaled(w[..., :-1, stage.n_w - n_z :]),
            scaling.inputs.unscaled(w[..., :-1, stage.inputs]).clip(*self._limits),
            whole + (1 - whole) * w[..., :1, stage.stretch].sum(axis=-1).clip(0, longest),
            warm=True,
            iterate=point,
        )

    def _iterate(self, task: Task, guess: Path, stretch: float) -> Iterate:
        scaling, stage, known = self._scaling, self.stage(task.scheme), guess.iterate
        x, z = scaling.states.scaled(guess.states), scaling.algebraics.scaled(guess.algebraics)
        x[..., 0, :] = scaling.states.scaled(self._case.initial(task.scenario))
        w = stage.unknowns(x, z, scaling.inputs.scaled(guess.inputs), stretch)
        if known is None or known.multipliers is None or known.w.shape != w.shape:
            # A small barrier is quick, but lets constraints other than input bounds block steps.
            warm = _WARM if len(self.checks.margin) else ROUGH_BARRIER
            return Iterate(w, warm if guess.warm else _COLD if task.weight else _FEASIBILITY)
        stage.bend(w, known.w)
        multipliers = known.multipliers.copy()
        multipliers[:-1, stage.n_equal + np.flatnonzero(self.checks.terminal)] = 0
        return Iterate(w, max(known.barrier, task.barrier), multipliers)

    def _program(self, task: Task, whole: Array, longest: float) -> Program:
        count = len(whole)
        corrections, offsets = task.padded(
            (count, len(self._case.states)), (count, len(self.checks.margin))
        )
        offsets += self.checks.margin
        offsets[:-1, self.checks.terminal] = 0
        if self.checks.waived.any():
            (d, t), x = (
                scheduled(self._case, task.scenario, count),
                self._case.initial(task.scenario),
            )
            _, z, u, _, _ = self._case.nominal_point
            start = self._constrained(x, z, u, d[0], self._case.time_within(t[0], 0))
            offsets[0] -= self.checks.allowance(start)
        parameters = self._parameters(task, whole, corrections)
        return Program(self.stage(task.scheme), parameters, offsets, longest, task.sharpness)

    def _parameters(self, task: Task, whole: Array, corrections: Array | None) -> Array:
        """Return those of each stage, as `Stage` lays them out, but for the width of kinks."""
        d, t = scheduled(self._case, task.scenario, len(whole))
        p, n = np.zeros((*t.shape, d.shape[-1] + len(self._case.states) + 5)), d.shape[-1]
        p[..., :n], p[..., n], p[..., n + 1], p[..., n + 2] = d, t, whole, 1 - whole
        p[..., n + 3 : -2] = 0 if corrections is None else corrections
        p[..., -1, -2], p[..., -1] = task.weight > 0, task.weight
        return p


def _apart_from_method(path: Path) -> list[Attempt]:
    """Return the attempts that led to a path, but its method: only the last one gets the credit."""
    return [attempt for attempt in path.via if attempt not in _METHODS]


def _stage(plant: Plant, scaling: Scaling, checks: Checks, scheme: Scheme) -> Stage:
    if scheme == ADAPTIVE:
        return SimulatedStage(plant, scaling, checks)
    return SymbolicStage(plant, scaling, checks, scheme)
