"""The reduced gradient of the cost as the CV: Cao, "Constrained Self-Optimizing Control"."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from dcv.control.controller import Controller
from dcv.design.checks import is_positive_definite
from dcv.errors import DesignError
from dcv.estimation.observing import signals_for
from dcv.laws.law import FeedbackLaw
from dcv.methods.base import Method
from dcv.optimal.active_limits import always_active, optimality_conditions
from dcv.plant.steady import plant_of
from dcv.process.case import Case
from dcv.process.static import StaticCase
from dcv.process.variables import names
from dcv.symbolic.formula import Formula
from dcv.training.job import Job


@dataclass(frozen=True)
class Gradient(Method):
    """Holds dJ/du at zero, written in whichever variables of the model it needs.

    Those with a sensor are read from it. Any other is listed after the controller's measurements,
    and makes it a benchmark that no plant could run. Limits that are active at every optimum are
    held, with the gradient along them.
    """

    name = "gradient"

    @classmethod
    def objection(cls, case: Case) -> str:
        return "" if isinstance(case, StaticCase) else "it differentiates a steady-state model"

    def fit(self, job: Job) -> Controller:
        case = job.case
        assert isinstance(case, StaticCase)
        optima = job.data.training.steady_states
        held = always_active(case, optima)
        hessian = np.mean([o.hessian if held else o.cost_hessian for o in optima], axis=0)
        if not is_positive_definite("Hessian", hessian):
            raise DesignError(
                f"The Hessian of the cost of {case.name!r} is not positive definite at its optima, "
                "so a zero gradient marks no minimum. Use lgsoc, which allows for the constraints."
            )

        w, u, d = case.steady.sx_in()
        conditions = optimality_conditions(held, hessian, len(case.constraints))
        gradient, sensors = _reduced_gradient(case, conditions)(w, u, d), case.steady(w, u, d)[2]
        sensed: dict[int, ca.SX] = {}  # by the position of the measurement
        unmeasured: dict[int, ca.SX] = {}  # by position in (w, d)
        for k, symbol in enumerate(ca.vertsplit(ca.vertcat(w, d, u))):
            if ca.depends_on(gradient, symbol):
                found = [i for i in range(sensors.numel()) if ca.is_equal(sensors[i], symbol)]
                if found:
                    sensed[found[0]] = symbol
                elif k < w.numel() + d.numel():  # a controller knows its own inputs
                    unmeasured[k] = symbol
        columns = sorted(sensed) or [0]
        y = ca.SX.sym("y", len(columns) + len(unmeasured))
        for i, column in enumerate(columns):
            if column in sensed:
                gradient = ca.substitute(gradient, sensed[column], y[i])
        for i, symbol in enumerate(unmeasured.values(), len(columns)):
            gradient = ca.substitute(gradient, symbol, y[i])

        signals = signals_for(
            case, columns, np.vstack([o.measurements for o in optima])[:, columns]
        )
        needed = [(*case.unknowns, *case.uncertain)[k] for k in unmeasured]
        declared = (*case.states, *case.algebraics, *case.all_inputs, *case.disturbances)
        units = {variable.name: variable.unit for variable in declared}
        signals = replace(
            signals,
            measurements=signals.measurements + needed,
            measurement_units=signals.measurement_units + [units[name] for name in needed],
            seen_lower=np.append(signals.seen_lower, np.full(len(needed), -np.inf)),
            seen_upper=np.append(signals.seen_upper, np.full(len(needed), np.inf)),
        )
        job.record.metrics["unmeasured"] = needed
        job.record.notes.append(
            f"The gradient by {', '.join(names(case.inputs))} reads "
            f"{', '.join(signals.measurements)}. Not measured: {', '.join(needed) or 'none'}."
        )
        law = FeedbackLaw(Formula.of([u, y], gradient), np.linalg.inv(hessian))
        return Controller(signals, law)


def _reduced_gradient(case: StaticCase, conditions: ca.Function) -> ca.Function:
    """Return the `conditions` as a function of (w, u, d), with what never varies as a number.

    The slope of the cost is J_u - F_u' F_w^-T J_w (Cao, Eq. 7), and those of constraints likewise.
    """
    w, u, d = case.steady.sx_in()
    equations, cost, _, constrained = case.steady(w, u, d)
    values = ca.vertcat(cost, constrained)
    slopes = ca.jacobian(values, u).T
    if w.numel():
        plant = plant_of(case)
        w_size, equation_size = (ca.DM(size[0]) for size in plant.sizes(plant.anchor))
        F_w, F_u = (ca.jacobian(equations / equation_size, v) for v in (w, u))
        F_w, values_w = (slope @ ca.diag(w_size) for slope in (F_w, ca.jacobian(values, w)))
        slopes -= F_u.T @ ca.solve(F_w.T, values_w.T)
    gradient = conditions(slopes[:, 0], constrained, ca.vec(slopes[:, 1:]), u)
    constants = {hold.name: hold.value for hold in case.held}
    constants |= {v.name: v.nominal_value for v in case.disturbances if not v.distribution.std}
    for name, symbol in zip(
        (*case.unknowns, *case.uncertain), ca.vertsplit(ca.vertcat(w, d)), strict=True
    ):
        if name in constants:
            gradient = ca.substitute(gradient, symbol, ca.SX(float(constants[name])))
    return ca.Function("gradient", [w, u, d], [gradient])
