"""What every kind of case has in common."""

import copy
import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.errors import CaseError, suggestion
from dcv.process.distributions import Distribution
from dcv.process.learnt import Learnable, LearntParts
from dcv.process.libraries import library_hashes
from dcv.process.schedule import previewed
from dcv.process.tracing import Equations, Tracer, stack
from dcv.process.variables import (
    MOST_ENTRIES,
    Algebraic,
    Constraint,
    Disturbance,
    Input,
    Measurement,
    Parameter,
    State,
    Variable,
    names,
)

OPTIMA = ("global", "both", "local")
_MOST_STARTS = 1000
_KINK = 1e-4  # of a soft limit's distance from the nominal value, over which its kink is rounded
_IN_TIME = ("delay", "rate", "move_cost", "hold", "drift", "profile", "preview")
T = TypeVar("T")
V = TypeVar("V", bound=Variable)


class Point(NamedTuple):
    """The arguments of a case's equations."""

    x: Array
    z: Array
    u: Array
    d: Array
    t: float


class Case:
    """Named variables, and equations as CasADi functions of (x, z, u, d, t).

    These are the states, algebraic variables, inputs, disturbances and time. A case keeps none of
    the user's Python functions, so it can be pickled for any worker.

    A scenario is one draw of everything uncertain, as a flat vector whose entries have the names
    `uncertain` and the distributions `uncertainties`.
    """

    kind: ClassVar[str]
    residuals: ca.Function
    sample_time = 0.0  # a case with no time has one step, and goes on for ever
    steps = 1
    horizon = "infinite"
    reads_time = False
    cycle = 0  # the steps after which all that depends on the time repeats, if operation goes on
    local_share = 1.0
    learnt: LearntParts | None = None

    def __init__(
        self,
        name: str,
        *,
        inputs: Sequence[Input],
        states: Sequence[State] = (),
        algebraics: Sequence[Algebraic] = (),
        disturbances: Sequence[Disturbance] = (),
        parameters: Sequence[Parameter | Learnable] = (),
        measurements: Sequence[Measurement] | None = None,
        starts: int = 1,
        optima: str = "global",
        defaults: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        self.name = str(name)
        self.inputs = self._scalars("inputs", inputs, Input)
        self.all_inputs = self.inputs  # the u of the equations; `inputs` leaves out held ones
        self.states = self._scalars("states", states, State)
        self.algebraics = self._scalars("algebraics", algebraics, Algebraic)
        constants: Any = parameters
        if isinstance(parameters, list | tuple):
            constants = [part for part in parameters if not isinstance(part, Learnable)]
        self.disturbances: tuple[Disturbance, ...] = (
            *self._scalars("disturbances", disturbances, Disturbance),
            *self._scalars("parameters", constants, Parameter),
        )
        if measurements is None:
            measurements = [Measurement(state.name) for state in self.states]
        self.measurements = self._listed("measurements", measurements, Measurement)
        for role in ("inputs", "measurements"):
            if not getattr(self, role):
                raise CaseError(f"Case {name!r} has no {role}; it needs at least one.")
        if self.kind != "dynamic":
            self._require_timeless()
        self._declared = [names(group) for group in (self.states, self.inputs, self.disturbances)]
        self.starts = self._counted("starts", starts, _MOST_STARTS)
        self.optima = self._known_optima(optima)
        self.defaults = {section: dict(values) for section, values in (defaults or {}).items()}
        self.uncertain: tuple[str, ...]
        self.uncertainties: list[Distribution]
        self.nominal: Array
        Case._lay_out_scenarios(self)

    def __repr__(self) -> str:
        return f"<{self.kind} case {self.name!r}>"

    @property
    def endless(self) -> bool:
        """Whether operation goes on for ever, under conditions that stay or that repeat."""
        return self.horizon == "infinite" and bool(self.cycle or not self.reads_time)

    @property
    def parameters(self) -> list[Parameter]:
        """The unknown constants. To all but a calibration they are disturbances that stay."""
        return [d for d in self.disturbances if isinstance(d, Parameter)]

    def redeclared(
        self, variables: Sequence[Disturbance | Measurement], learnt: LearntParts | None = None
    ) -> Self:
        """Return this case with other settings of some variables, and other learnt weights."""
        case, given = copy.copy(self), {(isinstance(v, Disturbance), v.name): v for v in variables}
        for role in ("disturbances", "measurements"):
            own = getattr(self, role)
            setattr(case, role, tuple(given.get((role == "disturbances", v.name), v) for v in own))
        if learnt:
            vars(case).update(learnt.fixed(), learnt=learnt)
        case._lay_out_scenarios()
        return case

    def delayed(self, measurements: Array) -> Array:
        """Return true values (..., steps, n_y) as the sensors report them, late or not."""
        delays = np.array([sensor.delay for sensor in self.measurements])
        if not delays.any():
            return measurements
        steps = np.maximum(np.arange(measurements.shape[-2])[:, None] - delays, 0)
        return measurements[..., steps, np.arange(len(delays))]

    def with_optima(self, optima: str, local_share: float = 1.0) -> Self:
        """Return this case with another choice of the optima that are trained on.

        With "local", `local_share` of the scenarios that have a second optimum get it in place of
        their best one.
        """
        if not (isinstance(local_share, int | float) and 0 <= local_share <= 1):
            raise CaseError(f"local_share must be from 0 to 1, not {local_share!r}.")
        if local_share != 1 and optima != "local":
            raise CaseError(f"local_share is for optima='local', not {optima!r}.")
        case = copy.copy(self)
        case.optima, case.local_share = self._known_optima(optima), float(local_share)
        return case

    def fingerprint(self) -> str:
        """Hash all that decides the optimum of a given scenario: equations, bounds and guesses."""
        digest = hashlib.sha256()
        for key, value in sorted(vars(self).items()):
            if key not in ("name", "optima", "local_share", "defaults", "uncertainties", "learnt"):
                text = value.serialize() if isinstance(value, ca.Function) else _exact(value)
                digest.update(f"{key}={text};".encode())
        for library in self.libraries().items():
            digest.update(repr(library).encode())
        return digest.hexdigest()

    def libraries(self) -> dict[str, str]:
        """Hash each compiled library that the equations call through `casadi.external`."""
        return library_hashes(f for f in vars(self).values() if isinstance(f, ca.Function))

    def _lay_out_scenarios(self) -> None:
        self.uncertain = names(self.disturbances)
        self.uncertainties = [disturbance.distribution for disturbance in self.disturbances]
        self.nominal = np.array([disturbance.nominal_value for disturbance in self.disturbances])

    def _trace(
        self,
        outputs: Equations | None,
        constraints: Sequence[Constraint] = (),
        parameters: Sequence[Parameter | Learnable] = (),
    ) -> Tracer:
        """Make the symbols, and the functions `measure` and `constrained` that read them."""
        groups = (self.states, self.algebraics, self.inputs, self.disturbances)
        variables: list[Variable] = [variable for group in groups for variable in group]
        learnable = [part for part in parameters if isinstance(part, Learnable)]
        self._distinct("variable", [*_with_vectors(names(variables)), *(p.name for p in learnable)])
        symbols = {v.name: ca.SX.sym(f"v{i}") for i, v in enumerate(variables)}
        time = ca.SX.sym("t")
        arguments = [stack([symbols[v.name] for v in group]) for group in groups]
        tracer = Tracer(
            self.name,
            symbols | self._derived(symbols),
            [*arguments, time],
            self._declared,
            learnable,
        )
        if self.kind == "dynamic":
            tracer.symbols.setdefault("t", time)
        derived = tracer.named("outputs", outputs)
        self._distinct("variable or output", _with_vectors([*names(variables), *derived]))
        tracer.symbols.update(derived)

        units = {variable.name: variable.unit for variable in variables}

        def referring(given: Sequence[V]) -> tuple[V, ...]:
            """Return a measurement or constraint for each scalar that they name, in its unit."""
            scalars: list[tuple[V, str]] = []
            for v in given:
                found = tracer.found(type(v).__name__, v.name)
                if v.size not in (None, len(found)):
                    raise CaseError(
                        f"{type(v).__name__} {v.name!r} of {self.name!r} has size {v.size}, but "
                        f"what it names has {len(found)} entries."
                    )
                scalars += zip(cycle(v.entries()), found)
            return tuple(replace(v, name=n, unit=v.unit or units.get(n, "")) for v, n in scalars)

        sensors = referring(self.measurements)
        late = sum(sensor.delay for sensor in sensors)
        self._require_room("samples of delay, summed over its sensors", late)
        self.measurements = tuple(
            replace(m, name=previewed(m.name, lead), preview=0) if lead else m
            for m in sensors
            for lead in range(m.preview + 1)
        )
        self._distinct("measurement", names(self.measurements))
        self.measure = tracer.function(tracer.lookup("Measurement", names(self.measurements)))

        bounded = [v for v in (*self.states, *self.algebraics) if v.limited]
        every = referring([*(Constraint(v.name, bounds=v.bounds) for v in bounded), *constraints])
        self.constraints = tuple(c for c in every if not c.penalty)
        self.soft_constraints = tuple(c for c in every if c.penalty)
        self._distinct("constraint", [c.title for c in self.constraints])
        self.constrained = tracer.function(tracer.lookup("Constraint", names(self.constraints)))
        return tracer

    def _penalty(self, tracer: Tracer, terminal: bool = False) -> ca.SX:
        """Return the cost of passing the soft constraints along the path, or those at the end.

        The solvers of a dynamic case round kinks themselves, and for a static one it is done here.
        """
        total = ca.SX(0)
        for c in (c for c in self.soft_constraints if c.terminal == terminal):
            value = tracer.lookup("Constraint", [c.name])
            for excess, bound in ((c.lower - value, c.lower), (value - c.upper, c.upper)):
                if not np.isfinite(bound):
                    continue
                size = abs(float(tracer.function(excess)(*self.nominal_point))) or abs(bound) or 1
                rounded = (excess + ca.sqrt(excess**2 + (_KINK * size) ** 2)) / 2
                total += c.penalty * (rounded if self.kind == "static" else ca.fmax(excess, 0))
        return total

    def _keep_learnt(self, tracer: Tracer) -> None:
        if (learnt := tracer.learnt(vars(self))).places:
            self.learnt = learnt

    def _derived(self, symbols: dict[str, ca.SX]) -> dict[str, ca.SX]:
        """Return what the equations see beside these symbols, or in their place."""
        return {}

    @property
    def nominal_point(self) -> Point:
        """The nominal values at the start."""
        return Point(
            np.array([state.start.mean for state in self.states]),
            np.array([float(algebraic.guess) for algebraic in self.algebraics]),
            np.array([variable.nominal_value for variable in self.all_inputs]),
            np.array([d.nominal_value + sum(d.profile[:1]) for d in self.disturbances]),
            0.0,
        )

    @property
    def periods(self) -> list[float]:
        """The period of each measurement, which is 0 unless it reads a state that has one."""
        known = {state.name: state.period for state in self.states}
        return [float(known.get(sensor.name) or 0) for sensor in self.measurements]

    def _require_timeless(self) -> None:
        sensors = (entry for sensor in self.measurements for entry in sensor.entries())
        for variable in (*self.inputs, *self.disturbances, *sensors):
            for setting, usual in [*((name, None) for name in _IN_TIME), ("every", 1)]:
                if getattr(variable, setting, usual) not in (usual, None, 0, ()):
                    raise CaseError(
                        f"Case {self.name!r} is {self.kind}, so `{setting}` of "
                        f"{variable.name!r} does not apply."
                    )

    def _require_well_posed(self) -> None:
        self._require_finite("residuals()", self.residuals, names(self.algebraics))
        self._require_finite("outputs()", self.measure, names(self.measurements))
        self._require_finite("outputs()", self.constrained, names(self.constraints))
        if ca.sprank(self.residuals.jac_sparsity(0, 1)) < len(self.algebraics):
            raise CaseError(
                f"residuals() of {self.name!r} do not fix all of "
                f"{', '.join(names(self.algebraics))}: each needs an equation that holds it."
            )

    def _require_finite(self, role: str, function: ca.Function, entries: Sequence[str]) -> None:
        values = function(*self.nominal_point).full().ravel()
        for entry, value in zip(entries, values, strict=True):
            if not np.isfinite(value):
                raise CaseError(
                    f"{role} of {self.name!r} yields {'NaN' if np.isnan(value) else value} for "
                    f"{entry!r} at the nominal values. Look for a division by zero, or a root or "
                    "logarithm of a negative number."
                )

    def _listed(self, role: str, items: Sequence[T], kind: type[T]) -> tuple[T, ...]:
        if not isinstance(items, list | tuple) or not all(isinstance(i, kind) for i in items):
            raise CaseError(f"{role} of {self.name!r} must be a list of dcv.{kind.__name__}(...).")
        return tuple(items)

    def _scalars(self, role: str, items: Sequence[V], kind: type[V]) -> tuple[V, ...]:
        items = self._listed(role, items, kind)
        self._require_room(role, sum(item.size or 1 for item in items))
        return tuple(entry for item in items for entry in item.entries())

    def _distinct(self, role: str, listed: Sequence[str]) -> None:
        for name, count in Counter(listed).items():
            if count > 1:
                raise CaseError(f"Case {self.name!r} has more than one {role} named {name!r}.")

    def _require_room(self, what: str, count: int, most: int = MOST_ENTRIES) -> None:
        if count > most:
            raise CaseError(f"Case {self.name!r} has {count:,} {what}, and the limit is {most:,}.")

    def _counted(self, role: str, count: int, most: int) -> int:
        if not (isinstance(count, int | np.integer) and 1 <= count <= most):
            raise CaseError(
                f"{role} of {self.name!r} must be a whole number from 1 to {most:,}: {count!r}."
            )
        return int(count)

    def _known_optima(self, optima: str) -> str:
        if optima not in OPTIMA:
            raise CaseError(f"Unknown optima {optima!r}. {suggestion(optima, OPTIMA)}")
        return optima


def _with_vectors(scalars: Sequence[str]) -> list[str]:
    return [*scalars, *(name.removesuffix("[0]") for name in scalars if name.endswith("[0]"))]


def _exact(value: object) -> str:
    return repr(value.tolist() if isinstance(value, np.ndarray) else value)
