"""Closed-loop runs of a dynamic case, and the adjoint recursion that differentiates them."""

from dataclasses import dataclass
from functools import cached_property, partial

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.control.controller import Controller
from dcv.data.scenarios import noise
from dcv.estimation.augmented import Augmented
from dcv.estimation.filters import on_circle
from dcv.estimation.kalman import KalmanFilter
from dcv.plant.dynamic import POINTS, Plant, Segments
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits, names
from dcv.simulation.closed_loop import run_policy
from dcv.simulation.episodes import Runs
from dcv.symbolic.rowwise import Rowwise
from dcv.training.closed_loop.clipping import Clipping
from dcv.training.closed_loop.intervals import Intervals, shaped
from dcv.training.closed_loop.penalty import Penalty
from dcv.training.closed_loop.policy import Policy
from dcv.training.closed_loop.trial import Moves, Trial
from dcv.training.dcv import DCV

_SAMPLES = 16_000  # in the runs of one batch together

_LATE = 10  # times the cost of a run, for falling short of a free end by its whole range
_TOLERANCE = 1e-8  # of the plant's integration


@dataclass
class _Step:
    """One sample of the runs that are still `live`."""

    live: Indices
    memory: Array  # before it, unless that is a Kalman filter's
    y: Array
    observation: Array
    last: Array
    wanted: Array
    u: Array
    path: Segments | None = None


class DynamicLoop:
    """Runs a module's present weights in the place of its controller's.

    Each constraint is tightened by its margin, and its excess is divided by its spread. `solver`
    is the one that found the optima.
    """

    def __init__(
        self,
        controller: Controller,
        module: DCV,
        case: DynamicCase,
        spreads: Array,
        margins: Array,
        solver: str,
    ) -> None:
        self._case, self._plant, self._spreads = case, Plant(case, _TOLERANCE), spreads
        self._signals, self._module, self._margins = controller.signals, module, margins
        self._solver = solver
        self.follow(controller)
        self._read = [names(case.measurements).index(name) for name in controller.measurements]
        observer = self._signals.observer
        self._observe = Rowwise(observer, compiled=bool(self._signals.filter))
        k, u = ca.SX.sym("k"), ca.SX.sym("u", len(case.inputs))
        observation = ca.SX.sym("observation", self._signals.observation_size)
        buffer = self._signals.remember(k, observation, u)
        self._remember = Rowwise(ca.Function("remember", [k, observation, u], [buffer]))
        self._filtered = isinstance(self._signals.filter, KalmanFilter)
        self._lateness = 0.0  # is set once, so that all trials can be compared
        self.batch = int(np.clip(_SAMPLES // case.steps, 192, 1024))
        self.most_batches = int(np.clip(4 * _SAMPLES // (self.batch * case.steps), 1, 4))

    def follow(self, controller: Controller) -> None:
        """From now on, start the search for a root where this controller does."""
        self._policy = Policy(controller, self._module)

    def run(self, scenarios: Array, rng: np.random.Generator) -> Trial:
        case, n, act = self._case, len(scenarios), self._policy.present()
        memory, steps = np.zeros((n, self._signals.memory_size)), list[_Step]()
        points = 2 if case.discrete else POINTS + 1
        excess = np.full((n, case.steps, points, len(case.constraints)), -np.inf)

        spent, held = np.zeros(n), np.zeros((n, len(self._read)))
        every = np.array([case.measurements[i].every for i in self._read])

        def policy(k: int, live: Indices, y: Array) -> tuple[Array, Array]:
            held[live] = np.where(k % every, held[live], y[:, self._read])
            y, before = np.where((k % every > 0) & self._filtered, np.nan, held[live]), memory[live]
            observation, last, carried, _ = self._observe.outputs(y, before)
            wanted, u = act(observation, last)
            kept = before[:, :0].copy() if self._filtered else before
            steps.append(_Step(live, kept, y, observation, last, wanted, u))
            memory[live] = np.hstack([self._remember(k, observation, u), carried])
            return u, np.zeros(len(live))

        def watch(k: int, path: Segments) -> None:
            steps[k].path = path
            spent[steps[k].live] += path.cost[:, -1]
            beyond = self._plant.excess(path.constrained) + self._margins
            excess[steps[k].live, k] = beyond / self._spreads

        errors = noise((*case.measurements, *case.inputs), (n, case.steps), rng)
        runs = run_policy(policy, self._plant, scenarios, errors, watch)
        self._uncheck(excess, runs)
        cost, late = runs.cost.copy(), np.isnan(runs.cost) & _sound(runs)
        prices = np.zeros(n)  # of the quantity that ends a run, where it fell short
        if late.any():
            end = runs.states[late, -1], runs.algebraics[late, -1], runs.applied[late, -1]
            d, until = case.unpack(scenarios)[1][late, -1], case.constraints[-1]
            cost[late] = spent[late] + self._plant.terminal_cost(*end, d, runs.times[late, -1])
            reached = runs.constrained[late, -1, -1]
            gaps = reached - np.clip(reached, until.lower, until.upper)
            self._lateness = self._lateness or _LATE * np.abs(spent[late]).mean()
            prices[late] = self._lateness * np.sign(gaps) / self._spreads[-1]
            cost[late] += prices[late] * gaps
        equalities = [j for j, constraint in enumerate(case.constraints) if constraint.equality]
        moves = partial(self._moves, scenarios, runs, steps, excess, prices)
        return Trial(cost, excess[:, : len(steps)], 1 / (points - 1), moves, late, equalities)

    def _uncheck(self, excess: Array, runs: Runs) -> None:
        """Leave out the points that evaluation does not check, or that no weight can change."""
        case, rows, ends = self._case, np.arange(len(excess)), runs.lengths - 1
        for j, constraint in enumerate(case.constraints):
            final = excess[rows, ends, -1, j]
            if constraint.terminal or constraint.name in names(case.past.constraints):
                excess[..., j] = -np.inf
            if constraint.terminal and (case.horizon != "free" or j < len(case.constraints) - 1):
                excess[rows, ends, -1, j] = final
            if j not in self._plant.feedthrough:
                excess[:, :, 0, j] = -np.inf
        excess[~_sound(runs)] = -np.inf

    def _moves(
        self,
        scenarios: Array,
        runs: Runs,
        steps: list[_Step],
        excess: Array,
        prices: Array,
        penalty: Penalty,
        growth: float,
    ) -> Moves:
        """Carry the slope and curvature of the cost-to-go back through the loop.

        Its state is s = (x, the last input, late readings, the controller's memory). Where
        operation goes on, the second half of a run only prices the first, unless limits are at
        stake: a violation there can only be mended by the moves there.
        """
        case, n_x, n_u = self._case, len(self._case.states), len(self._case.inputs)
        disturbances, n_v = case.unpack(scenarios)[1], n_x + n_u
        size = self._sizes[0] + steps[0].memory.shape[1]
        V_s, V_ss = np.zeros((len(scenarios), size)), np.zeros((len(scenarios), size, size))
        middle = np.nan_to_num(np.mean(limits(case.constraints), axis=0))
        moves, sound, usual = [], _sound(runs), penalty.usual_slope(excess)
        learnt = case.steps / 2 if case.endless and not usual.any() else case.steps
        points = np.concatenate([runs.states[:, :-1], runs.applied], axis=2)
        clipping = Clipping(np.where(sound[:, None, None], points, np.nan), growth)
        for k, step in reversed(list(enumerate(steps))):
            assert step.path
            path, live, d = step.path, step.live, disturbances[step.live, k]
            t, applied = runs.times[live, k : k + 2], runs.applied[live, k]
            slopes, curvatures = penalty.derivatives(excess[live, k], usual)
            sides = np.where(path.constrained > middle, 1, -1) / self._spreads
            slopes = slopes * sides / (slopes.shape[1] - 1)
            curvatures = curvatures * sides**2 / (slopes.shape[1] - 1)
            if (ending := runs.lengths[live] == k + 1).any():
                point = path.states[:, -1], path.algebraics[:, -1], applied, d, t[:, 1:]
                at_end = (a[ending] for a in (*point, prices[live, None], slopes[:, -1]))
                slope, curvature = self._intervals.end.outputs(*at_end)
                V_s[live[ending], :n_v] = slope
                V_ss[live[ending], :n_v, :n_v] = shaped(curvature, n_v)
                clipping.add(live[ending], slope, shaped(curvature, n_v))

            flat = (
                a.reshape(len(live), -1) for a in (path.states, path.algebraics, slopes, curvatures)
            )
            states, algebraics, slopes, curvatures = flat
            given = np.column_stack([applied, d, t[:, 0], t[:, 1] - t[:, 0]])
            flow, slope, curvature = self._intervals.stage.outputs(
                states, algebraics, given, V_s[live, :n_x], slopes, curvatures
            )
            F, seen = self._linearised(k, step, shaped(flow, n_v), runs, d)
            v = np.r_[:n_x, size : size + n_u]
            Q_z, Q_zz = (V_s[live, None] @ F)[:, 0], F.mT @ (V_ss[live] @ F)
            Q_z[:, v] += slope
            Q_zz[:, v[:, None], v] += shaped(curvature, n_v)

            at, by_cv, saturation, by_observation, by_last = self._policy.derivatives(
                step.observation, step.last, step.wanted, step.u
            )
            K = by_observation @ seen
            K[:, :, n_x:n_v] += by_last
            V_s[live] = Q_z[:, :size] + (Q_z[:, None, size:] @ K)[:, 0]
            closed = Q_zz[:, :, :size] + Q_zz[:, :, size:] @ K
            V_ss[live] = closed[:, :size] + K.mT @ closed[:, size:]
            clipping.add(live, slope, shaped(curvature, n_v))
            clipping.limit(live, V_s, V_ss)
            if k < learnt:
                rows = at, step.observation, by_cv, saturation, Q_z[:, size:], Q_zz[:, size:, size:]
                moves.append([a[sound[live]] for a in rows])
        return Moves(*map(np.concatenate, zip(*moves, strict=True)))

    def _linearised(
        self, k: int, step: _Step, flow: Array, runs: Runs, d: Array
    ) -> tuple[Array, Array]:
        """Return the slopes of the next s by (s, u), and of the observation by s.

        A Kalman filter knows the inputs, so its estimate is taken to move as the state does.
        """
        assert step.path
        (n_w, n_y), n_x, n_m = self._sizes, len(self._case.states), step.memory.shape[1]
        count, n_v = flow.shape[:2]
        before = runs.applied[step.live, k - 1] if k else step.last
        point = step.path.states[:, 0], step.path.algebraics[:, 0], before, d, k
        sensors, lines, shift = self._plant_slopes.outputs(*point)
        sensors = shaped(sensors, n_y)

        F = np.zeros((count, n_w + n_m, n_w + n_m + n_v - n_x))
        moved = shaped(shift[:1], n_v)[0] @ flow
        F[:, :n_v, :n_x], F[:, :n_v, n_w + n_m :] = moved[..., :n_x], moved[..., n_x:]
        if n_w > n_v:
            F[:, n_v:n_w, :n_w] = shaped(lines, n_w - n_v)
        if isinstance(kalman := self._signals.filter, KalmanFilter):
            estimate = kalman.values(step.observation)[:, :n_x]
            return F, shaped(self._memory_slopes(estimate), step.observation.shape[1])
        slopes = self._memory_slopes(step.memory, np.hstack([step.y, step.u]))
        by_memory, by_y, by_u = np.split(
            shaped(slopes, n_m + step.observation.shape[1]), [n_m, n_m + n_y], axis=2
        )
        both = np.concatenate([by_y @ sensors, by_memory, by_u], axis=2)
        F[:, n_w:] = both[:, :n_m]
        return F, both[:, n_m:, : n_w + n_m]

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals(self._plant, self._solver)

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        """The entries of s that belong to the plant, and the number of measurements."""
        case = self._case
        late = 0 if self._filtered else sum(case.measurements[i].delay for i in self._read)
        return len(case.states) + len(case.inputs) + late, len(self._read)

    @cached_property
    def _plant_slopes(self) -> Rowwise:
        """Slopes by the plant's part of s: of y, of the late readings, and of v moving on."""
        model, n_w = Augmented(self._case, self._read), self._sizes[0]
        n_x, n_v = model.x.numel(), model.x.numel() + model.u.numel()
        kept = [*range(n_x), *range(n_x + model.d.numel(), n_w + model.d.numel())]
        slopes = [
            model.slopes(model.measured())[:, kept],
            model.slopes(model.started(model.u)[kept[n_v:], :])[:, kept],
            model.slopes(model.ended()[0][kept[:n_v]])[:, kept[:n_v]],
        ]
        point = [model.x, model.z, model.u, model.d, model.k]
        return Rowwise(ca.Function("slopes", point, [ca.densify(a).T for a in slopes]))

    @cached_property
    def _memory_slopes(self) -> Rowwise:
        """Slopes of the next memory and the observation, or of a Kalman filter's reading by s."""
        signals = self._signals
        if isinstance(signals.filter, KalmanFilter):
            s = ca.SX.sym("s", self._sizes[0])
            x, periods = s[: len(self._case.states)], signals.filter.periods
            reading = on_circle(ca.vertcat(x, np.zeros(len(periods) - x.numel())), periods)
            rest = np.zeros(signals.observation_size - reading.numel())
            slopes = ca.jacobian(ca.vertcat(reading, rest), s)
            return Rowwise(ca.Function("slopes", [x], [ca.densify(slopes).T]))
        arguments = signals.recursion.mx_in()
        slopes = ca.jacobian(ca.vertcat(*signals.recursion(*arguments)), ca.vertcat(*arguments))
        return Rowwise(ca.Function("slopes", arguments, [ca.densify(slopes).T]), compiled=True)


def _sound(runs: Runs) -> Mask:
    """Return which runs have slopes. One that misses a free end fails, but shows how not to."""
    rows = np.arange(len(runs.cost))
    ends = np.hstack([runs.states[rows, runs.lengths], runs.inputs[rows, runs.lengths - 1]])
    return np.isfinite(ends.sum(axis=1))
