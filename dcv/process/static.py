"""A process that is operated at steady state."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Self

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.errors import CaseError, suggestion
from dcv.process.case import Case
from dcv.process.learnt import Learnable, LearntParts
from dcv.process.totals import conserved_totals
from dcv.process.tracing import Equations, Expression
from dcv.process.variables import (
    Algebraic,
    Constraint,
    Disturbance,
    Held,
    Input,
    Measurement,
    Parameter,
    State,
    names,
)


class StaticCase(Case):
    """A process judged by its cost at steady state.

    It may be explicit (`outputs` alone), implicit (`algebraics` and `residuals`) or the steady
    state of a dynamic model (`states` and `dynamics`). Other arguments are as in `DynamicCase`.
    A weighted sum of states that the dynamics conserve keeps the value of the initial states.

    Args:
        cost: is minimised.
        held: lists always-active constraints. Each takes one input out of `inputs`, which keeps
            the degrees of freedom only; that input's bounds become a constraint.

    Raises:
        CaseError: if anything is missing, misspelt or not finite at the nominal values.
    """

    kind = "static"

    def __init__(
        self,
        name: str,
        *,
        inputs: Sequence[Input],
        measurements: Sequence[Measurement],
        cost: Expression,
        disturbances: Sequence[Disturbance] = (),
        parameters: Sequence[Parameter | Learnable] = (),
        constraints: Sequence[Constraint] = (),
        held: Sequence[Held] = (),
        outputs: Equations | None = None,
        states: Sequence[State] = (),
        dynamics: Equations | None = None,
        algebraics: Sequence[Algebraic] = (),
        residuals: Equations | None = None,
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
        self.time_unit = time_unit
        self.held = self._listed("held", held, Held)
        by_name = dict(zip(names(self.inputs), self.inputs, strict=True))
        taken = [hold.input for hold in self.held]
        self._distinct("held variable on the input", taken)
        for hold in self.held:
            self._require_holdable(hold, by_name)
        constraints = self._listed("constraints", constraints, Constraint)
        if any(c.terminal for c in constraints):
            raise CaseError(f"Case {name!r} is static, so `terminal` does not apply.")
        valves = [by_name[hold.by] for hold in self.held if hold.by]
        tracer = self._trace(
            outputs,
            [*constraints, *(Constraint(v.name, bounds=v.bounds) for v in valves)],
            parameters,
        )
        self.rates = tracer.function(
            tracer.system("dynamics", dynamics, names(self.states), "state")
        )
        self.residuals = tracer.function(
            tracer.system("residuals", residuals, names(self.algebraics), "algebraic variable")
        )
        self.cost = tracer.function(tracer.scalar("cost", cost) + self._penalty(tracer))
        self.holding = tracer.function(tracer.lookup("Held", [hold.name for hold in self.held]))
        self._keep_learnt(tracer)
        self._require_finite("dynamics()", self.rates, names(self.states))
        self._require_finite("cost()", self.cost, ["the cost"])
        self._require_well_posed()
        self.inputs = tuple(u for u in self.all_inputs if u.name not in taken)
        if not self.inputs:
            raise CaseError(f"Case {name!r} holds every input, which leaves nothing to optimise.")

        self._totals = self._conserved_totals()
        self.differential = [i for i in range(len(self.states)) if i not in self._totals]
        self.steady = self.steady_model()
        self.unknowns = (*names(self.states), *names(self.algebraics), *taken)
        self.guess = np.concatenate(
            [*self.nominal_point[:2], [by_name[name].nominal_value for name in taken]]
        )
        if ca.sprank(self.steady.jac_sparsity(0, 0)) < len(self.unknowns):
            raise CaseError(
                f"The steady-state equations of {name!r} do not fix all of "
                f"{', '.join(self.unknowns)}. A level or other integrator must be Held by an input."
            )

    def steady_model(self, learnt: LearntParts | None = None) -> ca.Function:
        """Given u and d, the equations fix w = (x, z, the held inputs).

        With `learnt` parts, their numbers follow the disturbances in d.
        """
        x, z, u, d, _ = self.rates.sx_in()
        numbers = ca.SX.sym("learnt", len(learnt.numbers) if learnt else 0)

        def value(name: str) -> ca.SX:
            if learnt and name in learnt.equations:
                return learnt.equations[name](x, z, u, d, 0, numbers)
            return getattr(self, name)(x, z, u, d, 0)

        offsets = value("holding") - np.array([float(hold.value) for hold in self.held])
        balances, inputs = ca.SX(value("rates")), names(self.all_inputs)
        for state, weights in self._totals.items():  # its rate follows from the others
            balances[state] = ca.dot(ca.sparsify(ca.DM(weights)), x - self.nominal_point.x)
        held, free = (
            u[list(map(inputs.index, group)), :]
            for group in ([hold.input for hold in self.held], names(self.inputs))
        )
        equations = ca.vertcat(balances, value("residuals"), offsets)
        return ca.Function(
            "steady",
            [ca.vertcat(x, z, held), free, ca.vertcat(d, numbers)],
            [equations, *map(value, ("cost", "measure", "constrained"))],
            ["w", "u", "d"],
            ["equations", "cost", "measurements", "constrained"],
        )

    def redeclared(
        self, variables: Sequence[Disturbance | Measurement], learnt: LearntParts | None = None
    ) -> Self:
        case = super().redeclared(variables, learnt)
        case.steady = case.steady_model()
        return case

    def _conserved_totals(self) -> dict[int, Array]:
        """Return the totals that no variable changes, fixed inputs being at their values.

        Raises:
            CaseError: if a total is conserved whose weights depend on the disturbances.
        """
        x, z, u, d, _ = self.rates.sx_in()
        applied = ca.SX(u)
        for hold in self.held:
            if not hold.by:
                applied[names(self.all_inputs).index(hold.name)] = hold.value
        centre, found = np.concatenate(self.nominal_point[:4]), []
        for given in (d, self.nominal):
            values = ca.vertcat(*(f(x, z, applied, given, 0) for f in (self.rates, self.residuals)))
            equations = ca.Function("f", [ca.vertcat(x, z, u, d)], [ca.densify(values)])
            found.append(
                conserved_totals(equations, centre, len(self.states)) if self.states else {}
            )
        for state in found[1].keys() - found[0].keys():
            weights = found[1][state] / found[1][state][state]
            terms = [f"{w:+.4g} {s.name}" for w, s in zip(weights, self.states, strict=True) if w]
            if len(found[1]) > len(found[0]):
                raise CaseError(
                    f"At its nominal disturbances {self.name!r} conserves {' '.join(terms)}, so "
                    f"its steady state is not unique. As the weights vary with the disturbances, "
                    f"make {self.states[state].name!r} an algebraic variable that fixes the total."
                )
        return found[0]

    def _require_holdable(self, hold: Held, inputs: Mapping[str, Input]) -> None:
        what = f"{hold} of {self.name!r}"
        if hold.input not in inputs:
            raise CaseError(f"{what} needs by=<an input>. {suggestion(hold.input, inputs)}")
        if not (isinstance(hold.value, Real) and math.isfinite(hold.value)):
            raise CaseError(f"{what} needs a finite number as its value.")
        valve = inputs[hold.input]
        if not hold.by and not valve.lower <= hold.value <= valve.upper:
            raise CaseError(f"{what} fixes an input outside its bounds {valve.bounds}.")

    @property
    def readable(self) -> tuple[str, ...]:
        """All that a loop can be wired to. A name that has a sensor means that sensor."""
        groups = (names(self.measurements), self.unknowns, self.uncertain, names(self.constraints))
        return tuple(name for group in groups for name in group)
