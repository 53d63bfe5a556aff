"""A static case as a plant in time, with a tuned chain of PI loops on each input."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.cascade.pi import PI, Chain, Loop
from dcv.cascade.steady_loop import SteadyLoop
from dcv.cascade.structure import Cascade
from dcv.cascade.tuning import LinearModel, simc
from dcv.errors import ConfigError, DesignError, SolveError, suggestion
from dcv.process.steady import SteadyState
from dcv.process.variables import limits, names

Tuning = Mapping[str, float | list[float]]

# Closed-loop times, as shares of the plant's slowest time constant.
_HELD, _CONSTRAINT, _CV = 0.05, 0.25, 0.75
_SEPARATION = 3  # how much slower a loop is than the one inside it
_GIVEN_LAG = 1e-3  # the filter of a loop with given gains, which only breaks algebraic loops


@dataclass(frozen=True)
class _Wanted:
    """A loop before it is tuned: what it controls and moves, its set point's limits, its pace."""

    name: str
    signal: int
    input: int
    limits: tuple[float, float]
    share: float


class ControlledPlant:
    """Regulatory loops for what the case declares `Held`, and the cascade on the free inputs.

    The CVs are named CV1, CV2 and so on. `tuning` gives loops, by name, a closed-loop time for SIMC
    or else their [gain, integral time]. Loops are tuned where the plant rests at nominal values.

    `spans` are the widths of the working ranges of all the inputs, held ones included.

    Attributes:
        model: the open loop, a function of (x, z, the commanded inputs u, d, the errors of sensors
            and inputs). Its `signals` are all that is readable, then what is held, then the CVs.
        response_time: the longest closed-loop time constant.
        sizes: the typical size of "x", "z", "u" and "signals".

    Raises:
        ConfigError: if `tuning` names no loop.
        DesignError, SolveError: if the loops cannot be tuned, or are unstable together.
    """

    def __init__(
        self, loop: SteadyLoop, cascade: Cascade, start: Array, spans: Array, tuning: Tuning
    ) -> None:
        self.case, self._loop, self._cascade, self._start = loop.plant.case, loop, cascade, start
        self.model = self._open_loop()
        nominal = self._rest(self.case.nominal)
        linear = self._linearised(nominal, spans)
        self.chains, self.response_time = self._tuned(linear, tuning)
        x, z, _ = self._split(loop.plant.sizes(nominal)[0][0])
        signals = np.abs(linear.C) @ x + np.abs(linear.D) @ spans
        self.sizes = {"x": x, "z": z, "u": spans, "signals": signals}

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

    def _arguments(self, state: SteadyState) -> dict[str, Array]:
        case, (x, z, held) = self.case, self._split(state.unknowns[0])
        known = (*(hold.input for hold in case.held), *names(case.inputs))
        u = np.append(held, state.inputs)[[known.index(name) for name in names(case.all_inputs)]]
        return {"x": x, "z": z, "u": u, "d": state.disturbances[0]}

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
        free, first = [order.index(name) for name in names(case.inputs)], len(case.readable)
        plan = [
            _Wanted(hold.name, first + k, order.index(hold.by), (hold.value, hold.value), _HELD)
            for k, hold in enumerate(case.held)
            if hold.by
        ]
        for i, chain in zip(free, cascade.chains, strict=True):
            for j in reversed(chain):
                name, bounds = case.constraints[j].name, (cascade.lower[j], cascade.upper[j])
                plan.append(_Wanted(name, case.readable.index(name), i, bounds, _CONSTRAINT))
        first += len(case.held)
        for k in sorted(range(len(free)), key=lambda k: len(cascade.chains[k])):  # quickest first
            plan.append(_Wanted(f"CV{k + 1}", first + k, free[k], (0, 0), _CV))
        return plan

    def _tuned(self, model: LinearModel, tuning: Tuning) -> tuple[list[Chain], float]:
        """Close one loop after another, each on the model that those before it leave."""
        plan, pace = self._plan(), model.pace
        for name in set(tuning) - set(known := [wanted.name for wanted in plan]):
            raise ConfigError(f"evaluation.tuning has no loop {name!r}. {suggestion(name, known)}")
        chains: dict[int, Chain] = {}
        times: dict[int, float] = {}  # the closed-loop time of each chain so far
        ranges = [(u.lower, u.upper) for u in self.case.all_inputs]  # of each chain's next output
        for wanted in plan:
            i = wanted.input
            time = max(wanted.share * pace, _SEPARATION * times.get(i, 0))
            given = tuning.get(wanted.name, time)
            if isinstance(given, list):
                pi, times[i] = PI(given[0], given[0] / given[1], _GIVEN_LAG * pace, "given"), time
            else:
                pi, times[i] = simc(model, wanted.signal, i, given, wanted.name)
            inside = chains[i].loops if i in chains else ()
            loop = Loop(wanted.name, wanted.signal, *ranges[i], pi)
            chains[i], ranges[i] = Chain(i, wanted.limits[0], [loop, *inside]), wanted.limits
            model = model.closed(wanted.signal, i, pi)
        if (model.poles > 0).any():
            raise DesignError(
                f"The loops of {self.case.name!r} are unstable together at nominal values. Check "
                "the signs and sizes in evaluation.tuning."
            )
        return list(chains.values()), max(times.values())
