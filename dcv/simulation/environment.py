"""A dynamic case as a Gymnasium environment, on the plant that `dcv.evaluate` uses."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from dcv.arrays import Array, Indices, Mask
from dcv.data.scenarios import draw, listed, noise
from dcv.errors import CaseError, ControlError
from dcv.laws.policy import needs_clock
from dcv.optimal.scaling import probed
from dcv.optimal.terminal_cost import continued
from dcv.plant.dynamic import Plant
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits
from dcv.simulation.episodes import Episodes

Step = tuple[Array, Array, Mask, Mask, dict[str, Any]]


class VectorEnvironment(VectorEnv[Array, Array, Any]):
    """So many copies of `Environment`, which are integrated together.

    One whose run has ended starts anew at the next step, and ignores that step's action. With
    `same_step` it starts anew at once, and `info["final_obs"]` has the observations before that.
    """

    def __init__(
        self, case: Case, num_envs: int = 1, noise: bool = True, same_step: bool = False
    ) -> None:
        if not isinstance(case, DynamicCase):
            raise CaseError(f"An environment needs a dynamic case, not {case!r}.")
        self.case, self.num_envs, self._noisy = continued(case), num_envs, noise
        mode = AutoresetMode.SAME_STEP if same_step else AutoresetMode.NEXT_STEP
        self.metadata, self._same_step = {"autoreset_mode": mode}, same_step
        size, bounds, useful = (
            len(case.measurements) + needs_clock(case),
            np.array(limits(case.inputs)),
            probed(case).inputs,
        )
        bounds = np.where(np.isfinite(bounds), bounds, useful.unscaled(np.array([[-1], [1]])))
        self.single_observation_space = Box(-np.inf, np.inf, (size,), np.float64)
        self.single_action_space = Box(*bounds, dtype=np.float64)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._episodes, self._every = (
            Episodes(Plant(self.case), num_envs),
            [y.every for y in case.measurements],
        )
        self._seen, self._last = np.zeros((num_envs, size)), np.zeros((num_envs, len(case.inputs)))
        self._ended, self._worst = np.ones(num_envs, dtype=bool), np.zeros(num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """`options={"scenario": {name: value}}` gives the scenario, with the rest nominal."""
        super().reset(seed=seed)
        given = {name: [value] for name, value in (options or {}).get("scenario", {}).items()}
        self._start(np.arange(self.num_envs), listed(self.case, given) if given else None)
        return self._seen.copy(), {}

    def step(self, actions: ArrayLike) -> Step:
        case, runs, n = self.case, self._episodes.runs, self.num_envs
        wanted, rows, waiting = (
            np.asarray(actions, float),
            np.flatnonzero(~self._ended),
            np.flatnonzero(self._ended),
        )
        if wanted.shape != self._last.shape or not np.isfinite(wanted).all():
            raise ControlError(
                f"An action must be {self._last.shape[1]} finite numbers, not {actions!r}."
            )
        costs, violations, failed = (
            np.zeros(n),
            np.zeros((n, len(case.constraints))),
            np.zeros(n, dtype=bool),
        )
        ended = np.zeros(n, dtype=bool)
        if rows.size:
            rates, before = np.array([u.rate or np.inf for u in case.inputs]), runs.cost[rows]
            u = np.clip(wanted[rows], self._last[rows] - rates, self._last[rows] + rates)
            self._last[rows] = u = np.clip(u, *limits(case.inputs))
            applied = np.clip(
                u + self._noisy * noise(case.inputs, (len(rows),), self.np_random),
                *limits(case.inputs),
            )
            ended[rows] = ~self._episodes.advance(rows, u, applied)[1]
            costs[rows], failed[rows] = runs.cost[rows] - before, np.isnan(runs.cost[rows])
            self._worst = np.fmax(self._worst, np.abs(costs))
            costs[failed] = case.steps * self._worst[failed]
            violations[rows] = np.fmax(runs.excess[rows, runs.lengths[rows] - 1], 0)
            self._observe(np.flatnonzero(~self._ended & ~failed))
        self._start(waiting)
        self._ended, stops = ended.copy(), failed | (case.horizon != "infinite")
        titles = (constraint.title for constraint in case.constraints)
        info = {"violations": dict(zip(titles, violations.T, strict=True)), "failed": failed}
        if self._same_step:
            info |= {"final_obs": self._seen.copy(), "_final_obs": ended}
            self._start(np.flatnonzero(ended))
        return self._seen.copy(), -costs, ended & stops, ended & ~stops, info

    def _start(self, rows: Indices, scenario: Array | None = None) -> None:
        if not rows.size:
            return
        case, rng = self.case, self.np_random
        scenarios = draw(case, len(rows), "random", rng) if scenario is None else scenario
        self._episodes.start(
            rows, scenarios, self._noisy * noise(case.measurements, (len(rows), case.steps), rng)
        )
        self._ended[rows], self._last[rows] = False, case.nominal_point.u
        self._observe(rows)

    def _observe(self, rows: Indices) -> None:
        if not rows.size:
            return
        k, y = self._episodes.runs.lengths[rows, None], self._episodes.measured(rows)
        y = np.where(k % self._every, self._seen[rows, : y.shape[1]], y)
        clock = k % self.case.cycle if self.case.cycle else k
        self._seen[rows] = np.hstack([y, clock])[:, : self._seen.shape[1]]


class Environment(gymnasium.Env[Array, Array]):
    """A run of a case is an episode, and the reward is minus the cost of a sample.

    The observation is the measurements, and then the number of the step if the case ends or reads
    the time. A slow sensor keeps its last reading. The action is the inputs, in their own units.
    The last reward of a run includes its terminal cost. `info` has the `violations` of the sample,
    by constraint, and whether the run has `failed`. That step then costs `steps` times the dearest
    one so far.
    """

    def __init__(self, case: Case, noise: bool = True) -> None:
        self._vector, self._going = VectorEnvironment(case, 1, noise), False
        self.observation_space = self._vector.single_observation_space
        self.action_space = self._vector.single_action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """`options={"scenario": {name: value}}` gives the scenario, with the rest nominal."""
        super().reset(seed=seed)
        self._vector.np_random, self._going = self.np_random, True
        return self._vector.reset(options=options)[0][0], {}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._going:
            raise ControlError("No run is going on. Call reset() to start one.")
        seen, reward, terminated, truncated, info = self._vector.step(np.asarray(action)[None])
        self._going = not (terminated[0] or truncated[0])
        violations = {name: float(values[0]) for name, values in info["violations"].items()}
        info = {"violations": violations, "failed": bool(info["failed"][0])}
        return seen[0], float(reward[0]), bool(terminated[0]), bool(truncated[0]), info
