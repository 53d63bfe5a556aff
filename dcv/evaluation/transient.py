"""A static case in time, under PI control: the regulatory loops and the cascade."""

import contextlib
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.control.cascade import Cascade
from dcv.control.pi import PI, Chain, Loop
from dcv.control.tuning import LinearModel, simc
from dcv.data.scenarios import noise
from dcv.errors import ConfigError, DesignError, SolveError, suggestion
from dcv.evaluation.steady_loop import SteadyLoop
from dcv.evaluation.steps import Programme, Steps
from dcv.problem.rowwise import Rowwise
from dcv.problem.steady import SteadyState
from dcv.problem.variables import limits, names

# Closed-loop times, as shares of the plant's slowest time constant.
_HELD, _CONSTRAINT = 0.05, 0.25
_SEPARATION = 3  # how much slower a loop is than the one inside it
_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Transient:
    """One run. Everything is true and free of noise, apart from the set points' reaction to it."""

    times: Array
    disturbances: Array
    inputs: Array  # all of them, as applied
    constrained: Array
    cost: Array  # the rate
    total_cost: float  # its integral over time
    controlled: dict[str, Array]  # by loop
    setpoints: dict[str, Array]


class ControlledPlant:
    """A case with a chain of PI loops on each input, tuned where it rests at nominal values.

    Regulatory loops keep what the case declares `Held`, and read it exactly. The CVs are named
    CV1, CV2 and so on. `tuning` gives loops, by name, a closed-loop time for SIMC or else their
    [gain, integral time].

    Raises:
        ConfigError: if `tuning` names no loop.
        DesignError, SolveError: if the loops cannot be tuned, or are unstable together.
    """

    def __init__(
        self,
        loop: SteadyLoop,
        cascade: Cascade,
        start: Array,
        tuning: Mapping[str, float | list[float]],
    ) -> None:
        self.case, self._loop, self._cascade, self._start = loop.plant.case, loop, cascade, start
        self._model = self._open_loop()
        nominal = self._rest(self.case.nominal)
        linear = self._linearised(nominal)
        self.chains, self.response_time = self._tuned(linear, tuning)

        # Typical sizes of the states, the algebraic variables and the signals.
        n_x, (low, high) = len(self.case.states), limits(self.case.all_inputs)
        self._size = loop.plant.sizes(nominal)[0][0, : n_x + len(self.case.algebraics)]
        self._signal_size = np.abs(linear.C) @ self._size[:n_x] + np.abs(linear.D) @ (high - low)

    def simulate(self, programme: Programme, rng: np.random.Generator | None) -> Transient:
        """Start at rest and follow the programme, with noise from `rng` held over each sample.

        Steps that are named after the outermost loop of a chain move its set point.

        Raises:
            SolveError: if the integration fails.
        """
        case, times = self.case, programme.times
        constants = dict(zip(case.uncertain, case.nominal, strict=True))
        constants |= {chain.loops[0].name: chain.setpoint for chain in self.chains}
        steps = [
            programme.steps.get(name, Steps([value], times[-1], times[-1]))
            for name, value in constants.items()
        ]
        targets = np.column_stack([step.targets(times) for step in steps])
        sensors = (*case.measurements, *case.all_inputs)
        errors = noise(sensors, (len(targets),), rng) if rng else np.zeros((1, len(sensors)))
        held = np.hstack([targets, np.broadcast_to(errors, (len(targets), len(sensors)))])

        dae, shown = self._closed_loop(np.array([step.lag for step in steps]))
        (x, x_size), (z, z_size) = self._initial(targets[0], np.abs(targets).max(axis=0))
        options = {
            "reltol": _TOLERANCE,
            "abstol": _TOLERANCE,
            "max_num_steps": 20_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        scaled = dict(dae)
        for key in ("ode", "alg", "quad"):
            for symbol, size in ((dae["x"], x_size), (dae["z"], z_size)):
                scaled[key] = ca.substitute(scaled[key], symbol, symbol * ca.DM(size))
        scaled["ode"] /= x_size
        integrator = ca.integrator(
            "run", "idas" if z.size else "cvodes", scaled, 0, times[1:], options
        )
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                path = integrator(x0=x / x_size, z0=z / z_size, u=held.T)
        except RuntimeError:
            raise SolveError(
                f"The dynamic simulation of {case.name!r} failed: the loops are unstable away from "
                "nominal values, or leave the model's domain. Slow them with evaluation.tuning."
            ) from None
        states = np.vstack([x, path["xf"].full().T * x_size])
        algebraics = np.vstack([z, path["zf"].full().reshape(len(z), len(held)).T * z_size])
        d, u, constrained, cost, *loops = shown.outputs(
            states, algebraics, np.vstack([held[0], held])
        )
        titles = [loop.name for chain in self.chains for loop in chain.loops]
        controlled, setpoints = (dict(zip(titles, part.T, strict=True)) for part in loops)
        total = float(path["qf"][-1])
        return Transient(times, d, u, constrained, cost[:, 0], total, controlled, setpoints)

    def _open_loop(self) -> ca.Function:
        """Return a function of (x, z, the commanded inputs, d, the errors of sensors and inputs).

        Its `signals` are what loops can control: all that is readable, then the held, then the CVs.
        """
        case, n_y = self.case, len(self.case.measurements)
        x, z, command, d, _ = case.rates.sx_in()
        errors = ca.SX.sym("errors", n_y + command.numel())
        low, high = limits(case.all_inputs)
        u = ca.fmin(ca.fmax(command + errors[n_y:], low), high)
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

    def _rest(self, d: Array) -> SteadyState:
        rest = self._loop.rest(self._start, d[None], cascade=self._cascade)
        if rest.failed[0]:
            raise SolveError(f"The closed loop has no steady state to start from at d = {d}.")
        return rest.state

    def _point(self, state: SteadyState) -> dict[str, Array]:
        """Return a steady state as the arguments of the open loop."""
        case, n_x = self.case, len(self.case.states)
        values = np.append(state.unknowns, state.inputs)
        known = (*case.unknowns, *names(case.inputs))
        return {
            "x": values[:n_x],
            "z": values[n_x : n_x + len(case.algebraics)],
            "u": values[[known.index(name) for name in names(case.all_inputs)]],
            "d": state.disturbances[0],
        }

    def _linearised(self, state: SteadyState) -> LinearModel:
        point, (low, high) = self._point(state), limits(self.case.all_inputs)
        point["u"] = np.clip(point["u"], low + 1e-9 * (high - low), high - 1e-9 * (high - low))
        x, z, u, *_ = arguments = self._model.sx_in()
        rates, residuals, signals, *_ = self._model(*arguments)
        slopes = [ca.jacobian(v, ca.vertcat(z, x, u)) for v in (residuals, rates, signals)]
        n_x, n_z = x.numel(), z.numel()
        fixing, *others = (
            s.full() for s in ca.Function("f", arguments, slopes)(*point.values(), 0)
        )
        follow = -np.linalg.solve(fixing[:, :n_z], fixing[:, n_z:])
        (A, B), (C, D) = (np.hsplit(s[:, n_z:] + s[:, :n_z] @ follow, [n_x]) for s in others)
        return LinearModel(A, B, C, D)

    def _tuned(
        self, model: LinearModel, tuning: Mapping[str, float | list[float]]
    ) -> tuple[list[Chain], float]:
        """Close the regulatory loops, then the constraints' from the inside out, then the CVs'."""
        case, cascade, order, pace = (
            self.case,
            self._cascade,
            names(self.case.all_inputs),
            model.pace,
        )
        free, first = [order.index(name) for name in names(case.inputs)], len(case.readable)
        # Each loop: its name, its signal, its input, and the limits of its set point.
        plan: list[tuple[str, int, int, float, float]] = [
            (hold.name, first + k, order.index(hold.input), hold.value, hold.value)
            for k, hold in enumerate(case.held)
            if hold.by
        ]
        for i, chain in zip(free, cascade.chains, strict=True):
            for j in reversed(chain):
                name = case.constraints[j].name
                plan.append(
                    (name, case.readable.index(name), i, cascade.lower[j], cascade.upper[j])
                )
        plan += [(f"CV{k + 1}", first + len(case.held) + k, i, 0, 0) for k, i in enumerate(free)]
        for name in set(tuning) - set(known := [entry[0] for entry in plan]):
            raise ConfigError(
                f"evaluation.tuning names no loop: {name!r}. {suggestion(name, known)}"
            )

        chains: dict[int, Chain] = {}
        ranges = dict(enumerate((u.lower, u.upper) for u in case.all_inputs))
        inner: dict[int, float] = {}  # the closed-loop time of each chain so far
        for name, signal, i, lower, upper in plan:
            time = pace * (_CONSTRAINT if i in free else _HELD)
            if i in inner or signal >= first + len(case.held):
                time = _SEPARATION * max(time, inner.get(i, 0))
            given = tuning.get(name, time)
            if isinstance(given, list):
                pi, inner[i] = PI(given[0], given[0] / given[1], 1e-3 * pace, "given"), time
            else:
                pi, inner[i] = simc(model, signal, i, given, name)
            inside = chains[i].loops if i in chains else ()
            chains[i] = Chain(i, lower, [Loop(name, signal, *ranges[i], pi), *inside])
            ranges[i], model = (lower, upper), model.closed(signal, i, pi)
        if (model.poles > 0).any():
            raise DesignError(
                f"The loops of {case.name!r} are unstable together at nominal values. Check the "
                "signs and sizes in evaluation.tuning."
            )
        return list(chains.values()), max(inner.values())

    def _closed_loop(self, lags: Array) -> tuple[dict[str, ca.SX], Rowwise]:
        """Return the DAE and a function for what is shown, both of (states, z, what is held).

        The states are x, the filtered steps and the loops' memories.
        """
        case, n_d = self.case, len(self.case.disturbances)
        x, z, _, _, errors = self._model.sx_in()
        filtered, targets = (ca.SX.sym(name, len(lags)) for name in ("filtered", "targets"))
        memories = [ca.SX.sym("memory", 2, len(chain.loops)) for chain in self.chains]
        sensed = ca.SX.sym("signals", self._model.numel_out("signals"))
        u, setpoints, rates = ca.SX.zeros(len(case.all_inputs)), [], []
        for hold in case.held:
            if not hold.by:
                u[names(case.all_inputs).index(hold.name)] = hold.value
        for k, (chain, memory) in enumerate(zip(self.chains, memories, strict=True)):
            outputs, rate = chain.act(filtered[n_d + k], sensed, memory)
            u[chain.input] = outputs[-1]
            setpoints.append(outputs[:-1])
            rates.append(ca.vec(rate))
        d = ca.vertsplit(filtered, [0, n_d, len(lags)])[0]
        plant = self._model(x=x, z=z, u=u, d=d, errors=errors)
        exact = ca.vertcat(np.zeros(len(case.measurements)), errors[len(case.measurements) :])
        true = self._model(x=x, z=z, u=u, d=d, errors=exact)["signals"]
        dae = {
            "x": ca.vertcat(x, filtered, *map(ca.vec, memories)),
            "z": z,
            "u": ca.vertcat(targets, errors),
            "ode": ca.vertcat(
                plant["rates"],
                (targets - filtered) / lags,
                ca.substitute(ca.vertcat(*rates), sensed, plant["signals"]),
            ),
            "quad": plant["cost"],
            "alg": plant["residuals"],
        }
        controlled = true[[loop.signal for chain in self.chains for loop in chain.loops]]
        shown = [d, *(plant[key] for key in ("applied", "constrained", "cost"))]
        shown += [controlled, ca.vertcat(*setpoints)]
        arguments = [dae[key] for key in "xzu"]
        return dae, Rowwise(ca.Function("shown", arguments, [ca.densify(v) for v in shown]))

    def _initial(self, first: Array, largest: Array) -> Sequence[tuple[Array, Array]]:
        """Return the states and then z, each with its size, at rest under the first steps."""
        point = self._point(self._rest(first[: len(self.case.disturbances)]))
        signals = self._model(**point)["signals"].full().ravel()
        n_x = len(point["x"])
        values, sizes = [*point["x"], *first], [*self._size[:n_x], *np.where(largest, largest, 1)]
        for chain in self.chains:
            rows, valve = [loop.signal for loop in chain.loops], self.case.all_inputs[chain.input]
            # At rest a filter holds its signal, and an integral holds the signal inside it.
            held = np.append(signals[rows], point["u"][chain.input])
            size = np.append(self._signal_size[rows], valve.upper - valve.lower)
            values += [v for pair in pairwise(held) for v in pair]
            sizes += [v for pair in pairwise(size) for v in pair]
        return (np.array(values), np.array(sizes)), (point["z"], self._size[n_x:])
