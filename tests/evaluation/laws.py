"""Controllers that are written down, so that what an evaluation should find is known."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

import dcv
from dcv.control.record import Record
from dcv.estimation.signals import Signals
from dcv.laws.law import Law


@dataclass(frozen=True)
class Written(Law):
    """`c` of (u, observation), and the `policy` of the observation that the loop runs on."""

    kind = "written"
    c: Callable
    policy: Callable

    def cv(self, signals):
        u, observation = symbols(signals)
        return ca.Function("cv", [u, observation], [self.c(u, observation)])

    def move(self, signals):
        last, observation = symbols(signals)
        u = ca.fmin(ca.fmax(self.policy(observation), signals.lower), signals.upper)
        return ca.Function("move", [observation, last], [u, 0])


def symbols(signals):
    return ca.MX.sym("u", len(signals.inputs)), ca.MX.sym("o", signals.observation_size)


def written(case, policy, c=None, method="written", **signals):
    """Return the controller u = policy(observation), whose CV is `c` or else u - policy."""
    sensors, inputs = [m.name for m in case.measurements], [u.name for u in case.inputs]
    described = {
        "measurements": sensors,
        "measurement_units": [""] * len(sensors),
        "inputs": inputs,
        "input_units": [""] * len(inputs),
        "lower": np.array([u.lower for u in case.inputs]),
        "upper": np.array([u.upper for u in case.inputs]),
        "start": np.array([u.nominal_value for u in case.inputs]),
        "seen_lower": -np.ones(len(sensors)),
        "seen_upper": np.ones(len(sensors)),
        "sample_time": case.sample_time,
    }
    law = Written(c or (lambda u, observation: u - policy(observation)), policy)
    return dcv.Controller(Signals(**described | signals), law, Record(method))


def stepping(**changes):
    """x <- x + u for three steps, at the cost of x^2 + u^2."""
    parts = {
        "name": "stepping",
        "states": [dcv.State("x", initial=dcv.Uniform(-1, 1))],
        "inputs": [dcv.Input("u", bounds=(-3, 3))],
        "dynamics": lambda v: {"x": v.x + v.u},
        "stage_cost": lambda v: v.x**2 + v.u**2,
        "sample_time": 1,
        "steps": 3,
        "discrete": True,
    }
    return dcv.DynamicCase(**parts | changes)
