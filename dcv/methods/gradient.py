"""The reduced gradient of the cost as the CV: Cao, "Constrained Self-Optimizing Control"."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from dcv.control.controller import Controller
from dcv.errors import DesignError
from dcv.estimation.observing import signals_for
from dcv.laws.law import FeedbackLaw
from dcv.methods.base import Job, Method
from dcv.plant.steady import SteadyPlant
from dcv.process.case import Case
from dcv.process.static import StaticCase
from dcv.process.variables import limits, names
from dcv.scales import variation
from dcv.symbolic.formula import Formula


@dataclass(frozen=True)
class Gradient(Method):
    """Holds dJ/du at zero, written in whichever variables of the model it needs.

    Those with a sensor are read from it. Any other is listed after the controller's measurements,
    and makes it a benchmark that no plant could run.
    """

    name = "gradient"

    @classmethod
    def objection(cls, case: Case) -> str:
        return "" if isinstance(case, StaticCase) else "it differentiates a steady-state model"

    def fit(self, job: Job) -> Controller:
        case = job.case
        assert isinstance(case, StaticCase)
        optima = job.data.training.steady_states
        hessian = np.mean([optimum.cost_hessian for optimum in optima], axis=0)
        span = variation(np.vstack([optimum.inputs for optimum in optima]), *limits(case.inputs))
        curvatures = np.linalg.eigvalsh(hessian * np.outer(span, span))
        if not curvatures[0] > 1e-10 * np.abs(curvatures).max():
            raise DesignError(
                f"The Hessian of the cost of {case.name!r} is not positive definite at its optima, "
                "so a zero gradient marks no minimum. Use lgsoc, which allows for the constraints."
            )

        w, u, d = case.steady.sx_in()
        gradient, sensors = reduced_gradient(case, w, u, d), case.steady(w, u, d)[2]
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


def reduced_gradient(case: StaticCase, w: ca.SX, u: ca.SX, d: ca.SX) -> ca.SX:
    """Return G = J_u - F_u' F_w^-T J_w (Cao, Eq. 7), with what never varies put in as a number."""
    equations, cost, *_ = case.steady(w, u, d)
    gradient = ca.gradient(cost, u)
    if w.numel():
        plant = SteadyPlant(case)
        w_size, equation_size = (ca.DM(size[0]) for size in plant.sizes(plant.anchor))
        F_w, F_u = (ca.jacobian(equations / equation_size, v) for v in (w, u))
        gradient -= F_u.T @ ca.solve((F_w @ ca.diag(w_size)).T, w_size * ca.gradient(cost, w))
    constants = {hold.name: hold.value for hold in case.held}
    constants |= {v.name: v.nominal_value for v in case.disturbances if not v.distribution.std}
    for name, symbol in zip(
        (*case.unknowns, *case.uncertain), ca.vertsplit(ca.vertcat(w, d)), strict=True
    ):
        if name in constants:
            gradient = ca.substitute(gradient, symbol, ca.SX(float(constants[name])))
    return gradient
