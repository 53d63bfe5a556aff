"""Environments, roll-outs and evaluations of any policy are one and the same closed loop."""

import casadi as ca
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose

import dcv
from dcv import Algebraic, Constraint, Input, Measurement, Normal, State, Uniform
from dcv.errors import ControlError
from tests.processes import RICCATI_GAIN, leaking, linear_quadratic, tank

CASES = [
    case for name in dcv.cases.__all__ if (case := getattr(dcv.cases, name)()).kind == "dynamic"
]
ALONE = {"trials": 0, "faults": False, "robustness": False}


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized|not having a spec)")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_gymnasium_accepts_every_dynamic_case(case):
    environment = dcv.Environment(case)
    check_env(environment)
    assert environment.action_space.shape == (len(case.inputs),)


def awkward(**changes):
    parts = {
        "states": [State("x", initial=Uniform(0.5, 1))],
        "inputs": [Input("u", bounds=(-0.5, 0.5), rate=0.4, delay=1)],
        "algebraics": [Algebraic("z", guess=0.5)],
        "measurements": [Measurement("x", every=2), Measurement("z", delay=1)],
        "residuals": lambda v: {"z": v.z + v.z**3 - v.x},
        "dynamics": lambda v: {"x": v.u - ca.sin(v.z) + v.inflow},
        "constraints": [Constraint("x", bounds=(0.2, None))],
        "terminal_cost": lambda v: 3 * v.x**2,
        "horizon": "fixed",
        "steps": 6,
    }
    return leaking(**parts | changes)


def feedback(seen):
    return (0.05 * seen[..., 2] - 0.4 * seen[..., 0] - 0.2 * seen[..., 1])[..., None]


def test_an_episode_is_the_run_that_evaluate_makes():
    environment, total, worst, done = dcv.Environment(awkward()), 0, 0, False
    seen, _ = environment.reset(options={"scenario": {"x": 0.9, "inflow": 0.1}})
    while not done:
        seen, reward, done, truncated, info = environment.step(feedback(seen))
        total, worst = total - reward, max(worst, info["violations"]["x"])
    found = dcv.evaluate(
        feedback, awkward(), scenarios={"x": [0.9], "inflow": [0.1]}, **ALONE
    ).metrics
    assert (total, worst) == pytest.approx((found["cost_mean"], found["violation_max"]["x"]))
    assert worst > 0.1
    assert not truncated
    with pytest.raises(ControlError, match="Call reset"):
        environment.step([0])


def test_the_vector_form_starts_each_run_anew_as_it_ends():
    case = tank(
        dynamics=lambda v: {"x": v.u},
        stage_cost=lambda v: 1,
        until=Constraint("x", bounds=(1.2, None)),
    )
    vector = dcv.VectorEnvironment(case, 8)
    first = vector.reset(seed=0)[0][:, 0]
    steps = [vector.step(np.full((8, 1), 0.5)) for _ in range(12)]
    seen, rewards, ended = (np.array([step[i] for step in steps]) for i in range(3))
    for i, k in enumerate(ended.argmax(axis=0)):
        assert -rewards[: k + 1, i].sum() == pytest.approx((1.2 - first[i]) / 0.5)
        assert (seen[k + 1, i, 1], rewards[k + 1, i], seen[k + 2, i, 1]) == (0, 0, 1)

    at_once = dcv.VectorEnvironment(case, 8, same_step=True)
    at_once.reset(seed=0)
    for k in range(ended.argmax(axis=0).min() + 1):
        after, _, done, _, info = at_once.step(np.full((8, 1), 0.5))
        assert info["final_obs"] == pytest.approx(seen[k])
    assert done.any()
    assert ((after[:, 1] == 0) == done).all()


class Counting:
    def reset(self):
        self.steps = 0

    def step(self, y):
        self.steps += 1
        return -RICCATI_GAIN @ y * (self.steps <= 20)


class Trained:
    def predict(self, y, deterministic):
        return -RICCATI_GAIN @ y * deterministic, None


def test_every_kind_of_policy_is_judged_alike():
    module = torch.nn.Linear(2, 2, bias=False)
    module.weight.data = torch.tensor(-RICCATI_GAIN).float()
    for policy in (lambda y: -RICCATI_GAIN @ y, Counting(), module, Trained()):
        result = dcv.evaluate(policy, linear_quadratic(), scenarios=4)
        assert abs(result.metrics["loss_max"]) < 1e-5
    with pytest.raises(ControlError, match=r"must give a number for each of \['u1', 'u2'\]"):
        dcv.evaluate(lambda y: 0, linear_quadratic(), scenarios=4)


@pytest.mark.parametrize(
    "case",
    [
        awkward(),
        awkward(algebraics=[], residuals=None, outputs=lambda v: {"z": v.x**2}, discrete=True),
        awkward(
            algebraics=[],
            residuals=None,
            outputs=lambda v: {"z": v.x**2},
            inputs=[Input("u", noise=Normal(0, 0.1))],
        ),
    ],
)
def test_the_gradient_of_a_rollout_is_that_of_finite_differences(case):
    rollout = dcv.Rollout(case)

    def loss(gains):
        runs = rollout(lambda seen: seen @ gains, scenarios=3)
        return runs.costs.sum() + runs.excess[..., 0].square().sum()

    gains = torch.tensor([[-0.3], [-0.1], [0.04]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, gains, atol=1e-5, rtol=1e-4)


def test_a_rollout_is_the_run_that_evaluate_makes():
    case = awkward(disturbances=[dcv.Disturbance("inflow", distribution=0.1)])
    runs = dcv.Rollout(case)(feedback, scenarios=3)
    result = dcv.evaluate(feedback, case, scenarios={"x": runs.states[:, 0, 0].tolist()}, **ALONE)
    assert_allclose(runs.states, result.runs.states, atol=1e-6)
    assert_allclose(runs.costs.sum(dim=1), result.runs.cost, atol=1e-6)
