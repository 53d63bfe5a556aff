"""Seeded random models, against the Riccati recursion, a linear program and brute force."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog

import dcv
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.problem import Problem


def model(n_x, n_u, bound, dynamics, cost, **more):
    """Make a case from functions of the vectors x and u, and of the time."""

    def of(function):
        return lambda v: function(
            *(ca.vertcat(*(v[f"{k}{i}"] for i in range(n))) for k, n in (("x", n_x), ("u", n_u))),
            v.t,
        )

    return dcv.DynamicCase(
        "random",
        states=[dcv.State(f"x{i}", initial=dcv.Uniform(-1, 1)) for i in range(n_x)],
        inputs=[dcv.Input(f"u{i}", bounds=(-bound, bound)) for i in range(n_u)],
        dynamics=lambda v: {f"x{i}": e for i, e in enumerate(ca.vertsplit(of(dynamics)(v)))},
        stage_cost=of(cost),
        **more,
    )


def least_cost(case, x):
    outcome = DynamicSolver(Problem(case)).solve(np.append(0, x), None)
    assert outcome.optima, outcome.reason
    return outcome.optima[0].cost


@pytest.mark.parametrize("seed", range(10))
def test_a_time_varying_linear_quadratic_model_costs_what_riccati_says(seed):
    """Every third is stiff, the last is large, and the gain steps at a sample."""
    rng = np.random.default_rng(seed)
    n_x, n_u, steps, h = 20 if seed == 9 else rng.integers(1, 4), rng.integers(1, 3), 8, 0.3
    A = np.triu(np.tril(rng.normal(size=(n_x, n_x)), 1), -1)
    A[0, 0] -= 500 * (seed % 3 == 2)
    B, r, switch = rng.normal(size=(n_x, n_u)), rng.uniform(0.1, 2), rng.integers(1, steps)
    case = model(
        n_x,
        n_u,
        10.0 ** rng.integers(2, 7),
        lambda x, u, t: (
            ca.sparsify(ca.DM(A)) @ x + ca.if_else(t < switch * h, 1, -2) * (ca.DM(B) @ u)
        ),
        lambda x, u, t: ca.sumsqr(x) + r * ca.sumsqr(u),
        sample_time=h,
        steps=steps,
    )
    P, weights = np.zeros((n_x, n_x)), np.diag([1.0] * n_x + [r] * n_u)
    for k in reversed(range(steps)):  # Van Loan's formula on a short step, doubled up to a sample
        M = np.block([[A, B * (1 if k < switch else -2)], [np.zeros((n_u, n_x + n_u))]])
        E = expm(np.block([[-M.T, weights], [0 * M, M]]) * h / 256)
        F = E[len(M) :, len(M) :]
        Q = F.T @ E[: len(M), len(M) :]
        for _ in range(8):
            Q, F = Q + F.T @ Q @ F, F @ F
        Q += F[:n_x].T @ P @ F[:n_x]
        P = Q[:n_x, :n_x] - Q[:n_x, n_x:] @ np.linalg.solve(Q[n_x:, n_x:], Q[n_x:, :n_x])
    x = rng.uniform(-1, 1, n_x)
    assert least_cost(case, x) == pytest.approx(x @ P @ x, rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_cost_of_absolute_values_has_the_optimum_of_its_linear_program(seed):
    rng, steps = np.random.default_rng(seed), 6
    a, b, price, x = rng.uniform([0.6, 0.3, 0.1, -1], [1.2, 1, 1.5, 1])
    case = model(
        1,
        1,
        0.5,
        lambda x, u, t: a * x + b * u,
        lambda x, u, t: ca.fabs(x - ca.sin(t)) + price * ca.fabs(u),
        sample_time=1,
        steps=steps,
        discrete=True,
    )
    k, unit = np.arange(steps), np.eye(steps)
    terms = np.vstack([np.tril(b * a ** (k[:, None] - k - 1.0), -1), price * unit])
    free, sizes = np.append(x * a**k - np.sin(k), 0 * k), -np.eye(2 * steps)
    wanted = linprog(
        np.append(0 * k, np.ones(2 * steps)),
        np.block([[terms, sizes], [-terms, sizes]]),
        np.append(-free, free),
        bounds=[(-0.5, 0.5)] * steps + [(0, None)] * 2 * steps,
    )
    assert least_cost(case, [x]) == pytest.approx(wanted.fun, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_kinks_in_the_dynamics_cost_no_more_than_brute_force(seed):
    rng = np.random.default_rng(seed)
    a, c, knee, goal, x0 = rng.uniform([-1, -1, -0.5, -1, -1], [1, 1, 0.5, 1, 1])

    def dynamics(x, u, t, on=ca):
        return a * on.fabs(x) + on.fmax(u, knee) + c * on.fmin(u, 0)

    def cost(x, u, t):
        return (x - goal * t) ** 2 + 0.1 * u**2

    x, total = x0, 0
    for t, u in enumerate([*np.meshgrid(*[np.linspace(-1, 1, 801)] * 2, sparse=True), 0]):
        x, total = dynamics(x, u, t, np), total + cost(x, u, t)
    case = model(1, 1, 1, dynamics, cost, sample_time=1, steps=3, discrete=True)
    assert total.min() - 3e-3 < dcv.solve(case, {"x0": [x0]})[0].best.cost < total.min() + 1e-4
