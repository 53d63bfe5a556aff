"""A static case as a plant in time, with a tuned chain of PI loops on each input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.cascade.settings import CascadeSettings
from dcv.cascade.steady_loop import SteadyLoop
from dcv.cascade.structure import Cascade
from dcv.cascade.tuning import LinearModel, simc
from dcv.errors import ConfigError, DesignError, SolveError, suggestion
from dcv.laws.pi import PI, Chain, Loop
from dcv.plant.steady import SteadyState
from dcv.process.variables import limits, names

# Closed-loop times, as shares of the plant's slowest time constant.
_HELD, _CONSTRAINT, _CV = 0.05, 0.25, 0.75
_SEPARATION = 3  # how much slower a loop is than the one inside it
_GIVEN_LAG = 1e-3  # of the slowest time constant: the filter of a loop whose gains the user gives
_SAMPLES = 10  # in the shortest closed-loop time, unless the sample time is given
_MARGIN = 3  # a chosen sample time leaves the loops stable even if it were this many times as long


@dataclass(frozen=True)
class _Wanted:
    """A loop before it is tuned: what it controls and moves, its limits and its speed."""

    name: str
    signal: int
    input: int
    limits: tuple[float, float]
    share: float


@dataclass(frozen=True)
class Loops:
    chains: list[Chain]
    sample_time: float
    response_time: float  # the longest closed-loop time constant


class ControlledPlant:
    """Regulatory loops for what the case declares `Held`, and the cascade on the free inputs.

    The CVs are named CV1, CV2 and so on. Loops are tuned where the plant rests at nominal values.

    `spans` are the widths of the working ranges of all the inputs, held ones included.

    Attributes:
        model: the open loop, a function of (x, z, the commanded inputs u, d, the errors of sensors
            and inputs). Its `signals` are those of `readable`, and then the CVs.
        gain: is that of the CV's own integral action.
        readable: the names of all that a loop can be wired to. The first of a name counts.
        sizes: the typical size of "x" and "z".

    Raises:
        SolveError: if the closed loop has no steady state at nominal values.
    """

    def __init__(
        self,
        loop: SteadyLoop,
        cascade: Cascade,
        start: Array,
        spans: Array,
        settings: CascadeSettings,
    ) -> None:
        self.case, self._loop, self._cascade, self._start = loop.plant.case, loop, cascade, start
        self.gain, self._spans = loop.gain, spans
        self.readable = (*self.case.readable, *(hold.name for hold in self.case.held))
        self.model = self._open_loop()
        nominal = self._rest(self.case.nominal)
        self._linear, self._settings = self._linearised(nominal, spans), settings
        x, z, _ = self._split(loop.plant.sizes(nominal)[0][0])
        self.sizes = {"x": x, "z": z}

    @property
    def fastest_rate(self) -> float:
        """The size of the open loop's largest pole."""
        return float(np.abs(np.linalg.eigvals(self._linear.A)).max(initial=0))

    def tuned(self) -> Loops:
        """Return the loops, which read the signals of `model`.

        Raises:
            ConfigError: if the tuning names no loop.
            DesignError: if the loops cannot be tuned, or are unstable together.
        """
        sample_time = self._settings.sample_time
        chains, times = self._closed(sample_time or 0)
        if not sample_time:
            for sample_time in _round_times(min(times) / _SAMPLES):
                longer = _MARGIN * sample_time
                if self._linear.is_stable_under(self._closed(longer)[0], longer):
                    break
            chains = self._closed(sample_time or 0)[0]
        assert sample_time
        if not self._linear.is_stable_under(chains, sample_time):
            raise DesignError(
                f"The loops of {self.case.name!r} are unstable at a sample time of "
                f"{sample_time:g}. Shorten it, or slow the loops with evaluation.tuning."
            )
        return Loops(chains, sample_time, max(times))

    def usual_ranges(self, loops: Loops, readings: Sequence[str]) -> dict[str, list[float]]:
        """Return the range around its nominal value that each reading may be expected in.

        It holds what the inputs and the disturbances can do to it at rest, with its noise. For a
        loop's signal, it is at least the error that drives that loop across its output's range.
        """
        case, linear, n_y = self.case, self._linear, len(self.case.measurements)
        gains = linear.D - linear.C @ np.linalg.lstsq(linear.A, linear.B, rcond=None)[0]
        widths = np.abs(gains) @ self._spans
        for chain in loops.chains:
            band = self._spans[chain.input]
            for loop in reversed(chain.loops):
                band /= abs(loop.pi.gain) + abs(loop.pi.integral_gain) * loops.response_time
                widths[loop.signal] = max(widths[loop.signal], band)
        widths[:n_y] += [6 * sensor.error.std for sensor in case.measurements]
        upsets = case.nominal + np.diag([d.std for d in case.uncertainties])
        rest = self._loop.equilibrium(
            self._start, np.vstack([case.nominal, upsets]), cascade=self._cascade
        )
        points = (self._arguments(rest.state, row).values() for row in range(len(upsets) + 1))
        centre, *moved = (self.model(*point, 0)[2].full().ravel() for point in points)
        widths += 4 * np.nansum(np.abs(np.reshape(moved, (-1, len(centre))) - centre), axis=0)
        ranges = np.column_stack([centre - widths / 2, centre + widths / 2])
        return dict(zip(readings, ranges[self.rows(readings)].tolist(), strict=True))

    def rows(self, readings: Sequence[str], cvs: bool = False) -> list[int]:
        """Return where named readings stand among the signals, and then where the CVs do."""
        rows = [self.readable.index(name) for name in readings]
        return rows + [len(self.readable) + k for k in range(len(self.case.inputs) * cvs)]

    def at_rest(self, d: Array) -> dict[str, Array]:
        """Return the arguments of `model` where the loops rest without noise."""
        return self._arguments(self._rest(d))

    def _rest(self, d: Array) -> SteadyState:
        equilibrium = self._loop.equilibrium(self._start, d[None], cascade=self._cascade)
        if equilibrium.failed[0]:
            raise SolveError(f"The closed loop has no steady state to start from at d = {d}.")
        return equilibrium.state

    def _split(self, unknowns: Array) -> list[Array]:
        """Return the states, the algebraic variables and the held inputs."""
        return np.split(unknowns, np.cumsum([len(self.case.states), len(self.case.algebraics)]))

    def _arguments(self, state: SteadyState, row: int = 0) -> dict[str, Array]:
        case, (x, z, held) = self.case, self._split(state.unknowns[row])
        known = (*(hold.input for hold in case.held), *names(case.inputs))
        u = np.append(held, state.inputs[row])[
            [known.index(name) for name in names(case.all_inputs)]
        ]
        return {"x": x, "z": z, "u": u, "d": state.disturbances[row]}

    def _open_loop(self) -> ca.Function:
        case, n_y = self.case, len(self.case.measurements)
        x, z, command, d, _ = case.rates.sx_in()
        errors = ca.SX.sym("errors", n_y + command.numel())
        low, high = limits(case.all_inputs)
        u = command + ca.fmin(ca.fmax(errors[n_y:], low - command), high - command)
        point, order = (x, z, u, d, 0), names(case.all_inputs)
        valves = [command[order.index(hold.input)] for hold in case.held]
        constrained = case.constrained(*point)
        readable = ca.vertcat(case.measure(*point) + errors[:n_y], x, z, *valves, d, constrained)
        free = command[[order.index(name) for name in names(case.inputs)]]
        cvs = ca.DM(self._cascade.weights) @ self._loop.cv(free, readable[self._loop.columns])
        values = {
            "rates": case.rates(*point),
            "residuals": case.residuals(*point),
            "signals": ca.vertcat(readable, case.holding(*point), cvs),
            "applied": u,
            "constrained": constrained,
            "cost": case.cost(*point),
        }
        arguments = {"x": x, "z": z, "u": command, "d": d, "errors": errors}
        values = {name: ca.densify(value) for name, value in values.items()}
        return ca.Function("plant", {**arguments, **values}, list(arguments), list(values))

    def _linearised(self, state: SteadyState, spans: Array) -> LinearModel:
        point, (low, high) = self._arguments(state), limits(self.case.all_inputs)
        inside = 1e-9 * spans  # on its bound, a valve has no slope
        point["u"] = np.clip(point["u"], low + inside, high - inside)
        x, z, u, *_ = arguments = self.model.sx_in()
        rates, residuals, signals, *_ = self.model(*arguments)
        slopes = [ca.jacobian(v, ca.vertcat(z, x, u)) for v in (residuals, rates, signals)]
        values = ca.Function("slopes", arguments, slopes)(*point.values(), 0)
        (fixing, *others), n_z = (value.full() for value in values), z.numel()
        follow = -np.linalg.solve(fixing[:, :n_z], fixing[:, n_z:])  # dz/d(x, u)
        (A, B), (C, D) = (np.hsplit(s[:, n_z:] + s[:, :n_z] @ follow, [x.numel()]) for s in others)
        return LinearModel(A, B, C, D)

    def _plan(self) -> list[_Wanted]:
        """List the regulatory loops, then the constraints' from the inside out, then the CVs'."""
        case, cascade, order = self.case, self._cascade, names(self.case.all_inputs)
        free, row = [order.index(name) for name in names(case.inputs)], self.readable.index
        plan = [
            _Wanted(
                hold.name, row(hold.name), order.index(hold.by), (hold.value, hold.value), _HELD
            )
            for hold in case.held
            if hold.by
        ]
        for i, chain in zip(free, cascade.chains, strict=True):
            for j in reversed(chain):
                name, bounds = case.constraints[j].name, (cascade.lower[j], cascade.upper[j])
                plan.append(_Wanted(name, row(name), i, bounds, _CONSTRAINT))
        first = len(self.readable)
        for k in sorted(range(len(free)), key=lambda k: len(cascade.chains[k])):  # quickest first
            plan.append(_Wanted(f"CV{k + 1}", first + k, free[k], (0, 0), _CV))
        return plan

    def _closed(self, sample_time: float) -> tuple[list[Chain], list[float]]:
        """Close one loop after another, each on the model that those before it leave.

        Returns the chains, and the closed-loop time of each loop.
        """
        plan, model, tuning = self._plan(), self._linear, self._settings.tuning
        # A sample time counts as dead time only if given. A chosen one is too short to matter.
        time_constant, delay = model.time_constant, self._settings.sample_time or 0
        for name in set(tuning) - set(known := [wanted.name for wanted in plan]):
            raise ConfigError(f"evaluation.tuning has no loop {name!r}. {suggestion(name, known)}")
        chains: dict[int, Chain] = {}
        times: dict[int, float] = {}  # the closed-loop time of each chain so far
        achieved: list[float] = []
        ranges = [(u.lower, u.upper) for u in self.case.all_inputs]  # of each chain's next output
        for k, bound in self._cascade.fixed.items():
            ranges[self.case.all_inputs.index(self.case.inputs[k])] = (bound, bound)
        for wanted in plan:
            i = wanted.input
            time = max(wanted.share * time_constant, _SEPARATION * times.get(i, 0))
            given = tuning.get(wanted.name, time)
            if isinstance(given, list):
                # A signal that follows its output at once would ring from sample to sample.
                ringing = abs(given[0] * model.D[wanted.signal, i]) * sample_time
                lag = max(_GIVEN_LAG * time_constant, ringing)
                pi, times[i] = PI(given[0], given[0] / given[1], lag, "given"), time
            else:
                pi, times[i] = simc(model, wanted.signal, i, given, wanted.name, delay)
            achieved.append(times[i])
            inside = chains[i].loops if i in chains else ()
            loop = Loop(wanted.name, wanted.signal, *ranges[i], pi)
            chains[i], ranges[i] = Chain(i, wanted.limits[0], [loop, *inside]), wanted.limits
            model = model.closed(wanted.signal, i, pi)
        if (model.poles > 0).any():
            raise DesignError(
                f"The loops of {self.case.name!r} are unstable together at nominal values. Check "
                "the signs and sizes in evaluation.tuning."
            )
        return list(chains.values()), achieved


def _round_times(longest: float) -> list[float]:
    """Return times of 1, 2 or 5 in some decade, from `longest` down over two decades."""
    decade = math.floor(math.log10(longest))
    times = [float(f"{digit}e{decade - k}") for k in range(3) for digit in (5, 2, 1)]
    return [time for time in times if time <= longest][:7]
