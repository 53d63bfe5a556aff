"""Derivatives of a batch, against differences of the adaptively integrated plant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcv
from dcv.optimal.sensitivity import Batches, Sensitivity
from dcv.plant.dynamic import Plant


def tank(algebraic):
    """Two inputs, a changing disturbance, and a sensor that an input reaches directly."""
    implicit = {
        "algebraics": [dcv.Algebraic("flow", guess=1)],
        "residuals": lambda v: {"flow": v.flow**3 + v.flow - v.x * v.b - v.d},
    }
    return dcv.DynamicCase(
        "tank",
        states=[dcv.State("x", initial=dcv.Uniform(1, 2)), dcv.State("w", initial=0.5)],
        inputs=[dcv.Input("a", bounds=(0, 2)), dcv.Input("b", bounds=(0, 2))],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(1, 2), hold=2)],
        measurements=[dcv.Measurement("w"), dcv.Measurement("flow")],
        **(implicit if algebraic else {"outputs": lambda v: {"flow": v.x * v.b * v.d}}),
        dynamics=lambda v: {"x": v.a - v.flow, "w": v.x * v.flow - v.w**2 + v.t},
        stage_cost=lambda v: v.a**2 * v.w,
        terminal_cost=lambda v: v.w * v.flow,
        sample_time=0.3,
        steps=3,
    )


def run(case, q):
    """Simulate rows of (inputs, scenario), and return the runs, measurements and costs."""
    plant, n = Plant(case), len(q)
    inputs, (x, d) = q[:, :6].reshape(n, 3, 2), case.unpack(q[:, 6:])
    z, u = (np.tile(value, (n, 1)) for value in case.nominal_point[1:3])
    states, algebraics, ys, cost = [x], [], [], 0
    for k in range(3):
        t = np.full(n, 0.3 * k)
        ys.append(plant.measure(x, z, u, d[:, k], t))
        path = plant.advance(x, z, u := inputs[:, k], d[:, k], t)
        x, z, cost = path.states[:, -1], path.algebraics[:, -1], cost + path.cost[:, -1]
        states.append(x)
        algebraics.append(z)
    runs = Batches(q[:, 6:], np.stack(states, 1), np.stack(algebraics, 1), inputs)
    return runs, np.stack(ys, -2), cost + plant.terminal_cost(x, z, u, d[:, -1], t + 0.3)


@pytest.mark.parametrize("algebraic", [False, True])
def test_derivatives_agree_with_differences(algebraic):
    case, rng, h = tank(algebraic), np.random.default_rng(0), 5e-3
    q = np.append(rng.uniform(0.5, 1.5, 6), case.nominal)
    found = Sensitivity(case, 1e-6).along(run(case, q[None])[0], second=True)
    for v in rng.uniform(-1, 1, (4, len(q))):
        _, y, cost = run(case, q + np.outer([-h, 0, h], v))
        assert_allclose(found.measurements[0] @ v, (y[2] - y[0]) / (2 * h), atol=1e-3)
        assert_allclose(found.gradient[0] @ v, (cost[2] - cost[0]) / (2 * h), atol=1e-3)
        assert_allclose(v @ found.hessian[0] @ v, np.diff(cost, 2) / h**2, atol=1e-2)
