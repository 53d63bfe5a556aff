"""Small processes whose optimal operation is known in closed form."""

import numpy as np
from scipy.linalg import solve_discrete_are

import dcv

A = np.array([[1.05, 0.3], [-0.1, 0.8]])
B = np.array([[0.5, 0.1], [0.2, 0.7]])
R = np.diag([0.3, 0.6])
P = solve_discrete_are(A, B, np.eye(2), R)
RICCATI_GAIN = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

FEW = {"scenarios": 32, "validation": 16}
SMALL = {"data": FEW, "trainer": {"max_epochs": 15}, "width": 6, "examples": 400}
QUICK = SMALL | {"closed_loop": 0}


def planned(controller):
    return [row["stage"] for row in controller.record.metrics["plan"]]


def linear_quadratic():
    def dynamics(v):
        return {
            name: A[i, 0] * v.x1 + A[i, 1] * v.x2 + B[i, 0] * v.u1 + B[i, 1] * v.u2
            for i, name in enumerate(("x1", "x2"))
        }

    return dcv.DynamicCase(
        "linear_quadratic",
        states=[dcv.State(name, initial=dcv.Uniform(-1, 1)) for name in ("x1", "x2")],
        inputs=[dcv.Input(name, bounds=(-5, 5)) for name in ("u1", "u2")],
        dynamics=dynamics,
        stage_cost=lambda v: v.x1**2 + v.x2**2 + R[0, 0] * v.u1**2 + R[1, 1] * v.u2**2,
        sample_time=1,
        steps=20,
        horizon="infinite",
        discrete=True,
    )


def tank(**changes):
    """A first-order lag that is brought to zero, by an input that saturates."""
    parts = {
        "name": "tank",
        "states": [dcv.State("x", "m", initial=dcv.Uniform(-1, 1))],
        "inputs": [dcv.Input("u", "m/s", bounds=(-0.5, 0.5))],
        "dynamics": lambda v: {"x": -0.2 * v.x + v.u},
        "stage_cost": lambda v: v.x**2 + 0.5 * v.u**2,
        "sample_time": 0.5,
        "steps": 16,
        "horizon": "infinite",
    }
    return dcv.DynamicCase(**parts | changes)


def leaking(**changes):
    """The tank, with an inflow that is not measured and a noisy level sensor."""
    parts = {
        "disturbances": [dcv.Disturbance("inflow", distribution=dcv.Uniform(-0.2, 0.2))],
        "measurements": [dcv.Measurement("x", noise=dcv.Normal(0, 0.02))],
        "dynamics": lambda v: {"x": -0.2 * v.x + v.u + v.inflow},
    }
    return tank(**parts | changes)


def pushed_to_a_limit(**changes):
    """More level pays, up to a limit, and the inflow is not measured."""
    parts = {
        "states": [dcv.State("x", initial=dcv.Uniform(0.7, 0.9), bounds=(None, 1))],
        "disturbances": [dcv.Disturbance("inflow", distribution=dcv.Uniform(0, 0.2))],
        "dynamics": lambda v: {"x": -0.2 * v.x + v.u + v.inflow},
        "stage_cost": lambda v: -v.x + 0.01 * v.u**2,
        "steps": 8,
    }
    return tank(**parts | changes)
