"""Solve the transcription of a scenario from one guess, with one scheme."""

import math
import time
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.optimal.ddp import DDP
from dcv.optimal.paths import Path, stages
from dcv.optimal.problem import Problem
from dcv.optimal.scaling import Scaling
from dcv.optimal.schemes import Scheme
from dcv.optimal.stage import Stage
from dcv.optimal.transcription import Transcription
from dcv.process.plant import Plant
from dcv.process.variables import limits

NO_SLACK = 1e-6  # a scaled violation that counts as none
_COMPILE_SECONDS = 1e-3  # about what compiling a stage takes, for each operation of its Hessian


class NotConverged(Exception):
    """Every solver gave up on a program."""


@dataclass(frozen=True)
class Task:
    """A program to solve. With no `weight` on the cost, it only asks if the path can be kept.

    `corrections` (n, n_x) are added to the scheme's scaled next states.
    """

    scenario: Array
    scheme: Scheme
    weight: float = 1.0
    corrections: Array | None = None
    relaxed: bool = False  # whether to sweep, which leaves the constraints out


class Shooting:
    """Compiles the `usual` scheme at once, and any other when it has cost enough time to pay."""

    def __init__(self, problem: Problem, plant: Plant, scaling: Scaling, usual: Scheme) -> None:
        self._problem, self._case, self._scaling = problem, plant.case, scaling
        self._stage = cache(lambda scheme: Stage(plant, scaling, scheme))
        self._compiled, self._program = cache(Stage.compiled), lru_cache(64)(Transcription)
        self._sweeps = cache(DDP)
        self._seconds = defaultdict(float, {usual: math.inf})

    def solve(self, task: Task, guess: Path) -> Path:
        """Return a local optimum of the softened program.

        Raises:
            NotConverged: if the sweeps, or else IPOPT, the last resort, find none.
        """
        if task.relaxed:
            return self._swept(task, guess)
        if self._case.horizon != "free":
            return self._solve(task, guess, np.ones(len(guess.inputs)), 0)
        if task.corrections is not None:
            return self._ending_freely(task, guess, 2)

        # Estimate the end time on a grid that stretches as a whole, then solve on whole samples.
        most = stages(self._case, task.scenario)
        guess = self._solve(task, replace(guess.stretched(most), warm=False), np.zeros(most), 1)
        count = math.ceil(guess.lengths.sum() - 1e-6)
        tried: dict[int, Path] = {}
        while (count := min(max(count, 1), most)) not in tried:
            guess = self._ending_freely(task, guess.stretched(count), 1 if count == most else 2)
            tried[count], last = guess, guess.lengths[-1]
            if last > 1 + 1e-6 or guess.slacks[:, -1].max() > NO_SLACK:
                count += 1
            elif last < 1e-4:
                count -= 1
        whole = [path for path in tried.values() if path.lengths[-1] < 1 + 1e-6]
        return min(whole, key=lambda path: (path.slacks[:, -1].max() > NO_SLACK, len(path.inputs)))

    def integrates(self, scheme: Scheme, scenario: Array, guess: Path, ends: Array) -> bool:
        """Whether an explicit scheme comes roughly to the plant's `ends` from a guess's stages."""
        stage, count = self._stage(scheme), len(guess.inputs)
        w = self._unknowns(stage, guess, 0)[:-1]
        p = self._parameters(Task(scenario, scheme), np.ones(count))
        after = -stage.value(ca.DM(w.T), ca.DM(p.T))[0].full().T[:, stage.states]
        return not (np.abs(after - self._scaling.states.scaled(ends)) > 0.2).any()

    def _swept(self, task: Task, guess: Path) -> Path:
        stage, whole = self._stage(task.scheme), np.ones(len(guess.inputs))
        unknowns, parameters = self._unknowns(stage, guess, 0), self._parameters(task, whole)
        if (w := self._sweeps(stage).solve(unknowns, self._start(task), parameters)) is None:
            raise NotConverged("the sweeps found no optimum")
        return self._path(stage, w, whole)

    def _ending_freely(self, task: Task, guess: Path, longest: float) -> Path:
        return self._solve(task, guess, np.append(np.ones(len(guess.inputs) - 1), 0), longest)

    def _solve(self, task: Task, guess: Path, whole: Array, most_stretch: float) -> Path:
        """Solve with the stages that are not `whole` sharing one free length."""
        stage = self._stage(task.scheme)
        if self._seconds[task.scheme] > _COMPILE_SECONDS * stage.hessian.n_instructions():
            stage = self._compiled(stage)
        start = time.process_time()
        unknowns = self._unknowns(stage, guess, most_stretch / 2)
        unknowns[0, stage.states] = self._start(task)
        for solver in dict.fromkeys([self._problem.solver, "ipopt"]):
            program = self._program(stage, len(whole), solver, guess.warm)
            w, complaint = program.solve(unknowns, self._parameters(task, whole), most_stretch)
            if not complaint:
                break
        else:
            raise NotConverged(f"IPOPT stopped with {complaint}")
        self._seconds[task.scheme] += time.process_time() - start
        return self._path(stage, w, whole)

    def _path(self, stage: Stage, w: Array, whole: Array) -> Path:
        scaling, n_z = self._scaling, len(self._case.algebraics)
        return Path(
            scaling.states.unscaled(w[:, stage.states]),
            scaling.algebraics.unscaled(w[:-1, stage.n_w - n_z :]),
            np.clip(scaling.inputs.unscaled(w[:-1, stage.inputs]), *limits(self._case.inputs)),
            whole + (1 - whole) * max(w[0, stage.stretch].sum(), 0),
            w[:-1, stage.slacks],
            warm=True,
        )

    def _start(self, task: Task) -> Array:
        return self._scaling.states.scaled(self._case.unpack(task.scenario)[0])

    def _unknowns(self, stage: Stage, guess: Path, stretch: float) -> Array:
        scaling = self._scaling
        x, z = scaling.states.scaled(guess.states), scaling.algebraics.scaled(guess.algebraics)
        return stage.unknowns(x, z, scaling.inputs.scaled(guess.inputs), stretch)

    def _parameters(self, task: Task, whole: Array) -> Array:
        count, corrections = len(whole), task.corrections
        if corrections is None:
            corrections = np.zeros((count, len(self._case.states)))
        last = (np.arange(count) == count - 1) & (task.weight > 0)
        constant = np.tile([task.weight, *self._problem.margins], (count, 1))
        schedule = self._case.schedule(task.scenario, count)
        return np.column_stack([*schedule, whole, 1 - whole, corrections, last, constant])
