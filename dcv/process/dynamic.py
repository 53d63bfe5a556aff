"""A process that is operated over time."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress, product
from typing import Any, Self

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.errors import CaseError, suggestion
from dcv.process.case import Case
from dcv.process.distributions import Uniform
from dcv.process.functions import is_integrator, right_hand_side
from dcv.process.learnt import Learnable, LearntParts
from dcv.process.past_inputs import PastInputs
from dcv.process.schedule import Schedule
from dcv.process.tracing import Equations, Expression, Tracer
from dcv.process.variables import (
    Algebraic,
    Constraint,
    Disturbance,
    Input,
    Measurement,
    Parameter,
    State,
    names,
)
from dcv.symbolic.rowwise import Rowwise

HORIZONS = ("fixed", "infinite")
EQUATIONS = ("rates", "residuals", "stage_cost", "terminal_cost", "constrained", "measure")
_SETTINGS = ("name", "sample_time", "steps", "horizon", "discrete", "reads_time", "cycle", "starts")
_MOST_STEPS = 100_000
_MOST_VALUES = 10_000_000  # steps times variables, which is 80 MB for one run
_EDGE = 1e-9  # of a sample: how far inside an interval its two ends are taken to lie


class DynamicCase(Case):
    """A process whose inputs are set every `sample_time` and held in between.

    Args:
        dynamics: gives each state's rate, or its next value if `discrete`. Like the other
            functions it takes `v`, which holds the variables by name, or is a `casadi.Function`.
        residuals: gives, for each algebraic variable, an expression that is zero.
        outputs: gives derived quantities by name, which every other function can use.
        stage_cost: is integrated over time, or summed over samples if `discrete`.
        terminal_cost: is added at the end.
        parameters: are the unknown constants, and any `dcv.Learnt` parts that the functions call.
        measurements: default to the states, without noise. They are read just before each move.
        steps: is the number of samples in a run, or the most that it may take if `until` is given.
        horizon: is "fixed" if the run really ends there, as a batch does, or "infinite" if
            `steps` only stands for operation that goes on. Profiles then repeat.
        until: ends the run as soon as it is met, which makes the end time free.
        starts: is the least number of starting guesses for each scenario. A case that is found to
            have several optima gets more without asking.
        optima: picks those that are trained on: "global", "both" or "local".
        defaults: are settings that suit this case, by section: "data", "evaluation" or a method.

    Raises:
        CaseError: if anything is missing, misspelt or not finite at the nominal values.
    """

    kind = "dynamic"

    def __init__(
        self,
        name: str,
        *,
        states: Sequence[State],
        inputs: Sequence[Input],
        dynamics: Equations,
        sample_time: float,
        steps: int,
        stage_cost: Expression | None = None,
        terminal_cost: Expression | None = None,
        disturbances: Sequence[Disturbance] = (),
        parameters: Sequence[Parameter | Learnable] = (),
        measurements: Sequence[Measurement] | None = None,
        constraints: Sequence[Constraint] = (),
        outputs: Equations | None = None,
        algebraics: Sequence[Algebraic] = (),
        residuals: Equations | None = None,
        horizon: str = "fixed",
        until: Constraint | None = None,
        discrete: bool = False,
        time_unit: str = "",
        starts: int = 1,
        optima: str = "global",
        defaults: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        super().__init__(
            name,
            inputs=inputs,
            states=states,
            algebraics=algebraics,
            disturbances=disturbances,
            parameters=parameters,
            measurements=measurements,
            starts=starts,
            optima=optima,
            defaults=defaults,
        )
        if not (isinstance(sample_time, int | float) and 0 < sample_time < math.inf):
            raise CaseError(f"sample_time of {name!r} must be positive, not {sample_time!r}.")
        if horizon not in HORIZONS:
            raise CaseError(f"Unknown horizon {horizon!r}. {suggestion(horizon, HORIZONS)}")
        if not self.states:
            raise CaseError(f"Case {name!r} has no states; make it a StaticCase.")
        if stage_cost is None and terminal_cost is None:
            raise CaseError(f"Case {name!r} needs a stage_cost or a terminal_cost.")
        if discrete and (self.algebraics or until):
            raise CaseError(f"Case {name!r} is discrete, so it cannot have algebraics or `until`.")
        self.sample_time = float(sample_time)
        self.steps = self._counted("steps", steps, _MOST_STEPS)
        self.horizon = "free" if until else horizon
        self.discrete = bool(discrete)
        self.time_unit = time_unit

        n_x = len(self.states) + sum(u.memory for u in self.inputs)
        self._require_room("states, with the past inputs that delays need", n_x)
        width = n_x + len(self.algebraics) + len(self.inputs) + len(self.disturbances)
        self._require_room(
            "values in a run (steps times variables)", self.steps * width, _MOST_VALUES
        )
        self.past = PastInputs(self.inputs, len(self.states))
        self._schedule = Schedule.of(
            self.disturbances, self.steps, self.measurements, self.horizon == "infinite"
        )
        self._require_room("previewed values", len(self._schedule.previews))
        self.states += tuple(self.past.states)
        self.disturbances = self._schedule.disturbances
        self._sources = self.past.sources
        ending = self._listed("until", [until] if until else [], Constraint)
        if until and until.penalty:
            raise CaseError(f"`until` of {name!r} ends the run, so it cannot have a penalty.")
        tracer = self._trace(
            outputs,
            [
                *self._listed("constraints", constraints, Constraint),
                *self.past.constraints,
                *(replace(c, terminal=True) for c in ending),  # the last one ends a free horizon
            ],
            parameters,
        )
        if until and len(tracer.found("until", until.name)) > 1:
            raise CaseError(f"`until` of {name!r} must name one quantity, not a vector.")
        if until and until.equality:
            raise CaseError(
                f"`until` of {name!r} cannot be an equality, as a run would step over it. Give "
                "the bound on one side only."
            )
        self.rates = tracer.function(self._traced_rates(tracer, dynamics))
        self.residuals = tracer.function(
            tracer.system("residuals", residuals, names(self.algebraics), "algebraic variable")
        )
        moves = self.past.cost(tracer.symbols) / (1 if discrete else self.sample_time)
        running, final = (self._penalty(tracer, terminal) for terminal in (False, True))
        self.stage_cost = tracer.function(tracer.scalar("stage_cost", stage_cost) + moves + running)
        self.terminal_cost = tracer.function(tracer.scalar("terminal_cost", terminal_cost) + final)
        self._keep_learnt(tracer)
        self._require_finite("dynamics()", self.rates, names(self.states))
        self._require_finite("stage_cost()", self.stage_cost, ["the cost"])
        self._require_well_posed()
        self._require_periodic()
        point, t = tracer.arguments, tracer.arguments[-1]
        equations = (self.rates, self.residuals, self.stage_cost, self.constrained, self.measure)
        haste = ca.jacobian(self.terminal_cost(*point), t)  # a constant one only adds to the cost
        timed = not haste.is_constant() or any(ca.depends_on(f(*point), t) for f in equations)
        self.reads_time = timed or self._schedule.period > 1
        if self.reads_time and self._schedule.repeats:
            cycle = self.steps if timed else self._schedule.period
            repeats = cycle % self._schedule.period == 0 and self._repeats(equations, cycle)
            self.cycle = cycle if repeats and haste.is_constant() else 0
        self._lay_out_scenarios()

    def settings(self) -> dict[str, Any]:
        """Return, as plain values, what `restored` needs beside the variables and equations."""
        previews = [list(preview) for preview in self._schedule.previews]
        return {name: getattr(self, name) for name in _SETTINGS} | {
            "previews": previews,
            "repeats": self._schedule.repeats,
        }

    @classmethod
    def restored(cls, parts: Mapping[str, Any]) -> Self:
        """Return the case that has these settings, variables and traced equations."""
        case, previews = cls.__new__(cls), tuple((i, lead) for i, lead in parts["previews"])
        vars(case).update(
            {name: part for name, part in parts.items() if name not in ("previews", "repeats")}
        )
        case.all_inputs, case.optima, case.defaults = case.inputs, "global", {}
        case.past = PastInputs(case.inputs, len(case.states) - sum(u.memory for u in case.inputs))
        declared = case.disturbances[: len(case.disturbances) - len(previews)]
        case._schedule = Schedule(declared, case.steps, previews, parts.get("repeats", False))
        case._sources = case.past.sources
        case._lay_out_scenarios()
        return case

    @property
    def disturbance_schedule(self) -> Schedule:
        return self._schedule

    def redeclared(
        self, variables: Sequence[Disturbance | Measurement], learnt: LearntParts | None = None
    ) -> Self:
        case = super().redeclared(variables, learnt)
        declared = case.disturbances[: len(self._schedule.declared)]
        case._schedule = replace(self._schedule, declared=declared)
        case.disturbances = case._schedule.disturbances
        case._lay_out_scenarios()
        return case

    def lengthened(self, steps: int) -> Self:
        """Return this case with longer runs of the same scenarios, whose last disturbances stay."""
        case = copy.copy(self)
        case.steps = steps
        return case

    def extended(self, steps: int) -> Self:
        """Return this case with longer runs, through all of which the disturbances go on."""
        case = self.lengthened(steps)
        case._schedule = replace(self._schedule, steps=steps)
        case._lay_out_scenarios()
        return case

    def initial(self, scenarios: Array) -> Array:
        """Return the states (..., n_x) that scenarios start from."""
        return scenarios[..., 1 : 1 + len(self.states)]

    def unpack(self, scenarios: Array) -> tuple[Array, Array]:
        """Split scenarios into initial states (..., n_x) and disturbances (..., steps, n_d)."""
        drawn = scenarios[..., 1 + len(self.states) :]
        return self.initial(scenarios), self._schedule.values(drawn, np.arange(self.steps))

    def shifted(self, x: Any, u: Any) -> Any:
        """Return the states at the end of an interval with its input among the past ones.

        Both are symbols, or else rows of numbers.
        """
        if len(self.states) == self.past.first:
            return x
        return (
            ca.vertcat(x, u)[self._sources]
            if isinstance(x, ca.SX)
            else np.hstack([x, u])[:, self._sources]
        )

    def resumed(self, scenario: Array, step: int, state: Array) -> Array:
        """Return the scenario that starts from `state` at `step` of the given one."""
        return np.concatenate([[step], state, scenario[1 + len(self.states) :]])

    def expected(self, step: int, values: Array) -> Array:
        """Return the scenario that starts at a step from these states and then disturbances.

        The disturbances go on as their distributions lead one to expect.
        """
        x, d = np.split(values, [len(self.states)])
        return np.concatenate([[step], x, self._schedule.expecting(step, d)])

    def schedule(self, scenario: Array, count: int) -> tuple[Array, Array]:
        """Return the disturbances (..., count, n_d) and times (count,) from the first step of a
        scenario, or of several that start together.
        """
        steps = int(scenario.flat[0]) + np.arange(count)
        times = np.multiply(steps, self.sample_time, dtype=np.float64)
        drawn = scenario[..., 1 + len(self.states) :]
        return self._schedule.values(drawn, steps), self.rounded(times)

    def wrapped(self, differences: Array) -> Array:
        """Take whole periods out of differences (..., n_x) between states."""
        if not any(state.period for state in self.states):
            return differences
        periods = np.array([state.period or 0.0 for state in self.states])
        return differences - periods * np.round(differences / np.where(periods, periods, 1))

    def rounded(self, times: Array) -> Array:
        """Drop the rounding error of times, so that three samples of 0.7 are not before 2.1."""
        return np.asarray(times).round(10 - math.floor(math.log10(self.sample_time)))

    def time_within(self, start: Any, elapsed: Any) -> Any:
        """Return the time that the equations see within a sample interval, as number or symbol.

        It stays clear of the interval's ends. An equation that jumps at a sample instant thus
        takes its new value in the interval that starts there, and in no part of the one before.
        """
        if self.discrete:
            return start + elapsed
        return start + _EDGE * self.sample_time + (1 - 2 * _EDGE) * elapsed

    def _lay_out_scenarios(self) -> None:
        """A scenario is the first step, the initial state, then all that the disturbances draw."""
        starting = [(state.name, state.start, state.start.mean) for state in self.states]
        drawn = [("", Uniform(0, 0), 0.0), *starting, *self._schedule.drawn]
        self.uncertain = tuple(name for name, _, _ in drawn)
        self.uncertainties = [distribution for _, distribution, _ in drawn]
        self.nominal = np.array([value for _, _, value in drawn])

    def _derived(self, symbols: dict[str, ca.SX]) -> dict[str, ca.SX]:
        return self.past.symbols(symbols)

    def _traced_rates(self, tracer: Tracer, dynamics: Equations) -> ca.SX:
        past, states = tracer.arguments[0][self.past.first :, :], names(self.states)
        if is_integrator(dynamics) and not self.discrete:
            x, _, u, d, _ = self.nominal_point
            nominal = [a[: len(group)] for a, group in zip((x, u, d), self._declared, strict=True)]
            with tracer.explaining("dynamics"):
                dynamics = right_hand_side(dynamics, self.sample_time, nominal)
        rates = tracer.system("dynamics", dynamics, states[: self.past.first], "state")
        return ca.vertcat(rates, past if self.discrete else ca.SX.zeros(past.shape))

    def _repeats(self, equations: Sequence[ca.Function], cycle: int) -> bool:
        """Whether the equations give the same values a cycle later, near the nominal point."""
        rng, point = np.random.default_rng(0), self.nominal_point[:4]
        rows = [a + (np.abs(a) + 1e-3) * rng.uniform(0, 0.01, (cycle, len(a))) for a in point]
        t = (
            np.arange(2 * cycle).reshape(2, cycle, 1) + 0.4 * (not self.discrete)
        ) * self.sample_time
        values = (Rowwise(function)(*rows, t) for function in equations)
        return all(np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True) for a, b in values)

    def _require_periodic(self) -> None:
        """Shift each state that has a period by it, at points around the nominal one."""
        rng, (x, z, u, d, _) = np.random.default_rng(0), self.nominal_point
        periods = np.array([state.period or 0.0 for state in self.states])
        if not periods.any():
            return
        x, z, u, d = (
            a + (np.abs(a) + 1) * rng.uniform(-0.3, 0.3, (32, len(a))) for a in (x, z, u, d)
        )
        x, t = x + periods * rng.uniform(-1, 1, x.shape), rng.integers(self.steps, size=(32, 1))
        functions = [
            ("dynamics()", self.rates, names(self.states)),
            ("residuals()", self.residuals, names(self.algebraics)),
            ("stage_cost()", self.stage_cost, ("the cost",)),
            ("terminal_cost()", self.terminal_cost, ("the cost",)),
            ("A constraint", self.constrained, names(self.constraints)),
            ("A measurement", self.measure, names(self.measurements)),
        ]
        for i, (role, function, entries) in product(np.flatnonzero(periods), functions):
            state, shift = self.states[i], periods * (np.arange(len(periods)) == i)
            values = Rowwise(function)(np.stack([x, x + shift]), z, u, d, t * self.sample_time)
            change = values[1] - values[0]
            if function is self.rates and self.discrete:
                change = self.wrapped(change)
            differs = (np.abs(change) > 1e-5 * np.fmax.reduce(np.abs(values[0]), initial=1e-9)).any(
                0
            )
            for entry in compress(entries, differs):
                if function is not self.measure or entry != state.name:
                    raise CaseError(
                        f"{role} of {self.name!r} gives another value for {entry!r} when state "
                        f"{state.name!r} moves by its period of {state.period:g}. Write it with "
                        "sin and cos of that state, or leave out `period`."
                    )
