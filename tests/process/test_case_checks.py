import math
import pickle

import casadi as ca
import pytest

import dcv
from dcv.errors import CaseError
from tests.processes import tank


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": lambda v: {"X": v.u}}, "no equation for state 'x'.*'X' -> 'x'"),
        ({"dynamics": lambda v: {"x": v.u, "y": 0}}, "equation for 'y', which is no state"),
        ({"dynamics": lambda v: {"x": v.U}}, "line .*no variable 'U'. Did you mean 'u'"),
        ({"dynamics": lambda v: [v.u]}, "must return a dict"),
        ({"dynamics": lambda v: {"x": math.exp(v.x)}}, "math.exp.*casadi.exp"),
        ({"dynamics": lambda v: {"x": v.u if v.x > 0 else 0}}, "branches on a symbol.*if_else"),
        ({"dynamics": lambda v: {"x": ca.sqrt(v.x - 5)}}, "yields NaN for 'x'"),
        ({"dynamics": lambda v: {"x": ca.vertcat(v.x, v.u)}}, "must be one number"),
        ({"stage_cost": lambda v: None}, "must be one number"),
        ({"stage_cost": None}, "needs a stage_cost or a terminal_cost"),
        ({"measurements": [dcv.Measurement("xx")]}, "Measurement 'xx'.*Did you mean 'x'"),
        ({"constraints": [dcv.Constraint("y", bounds=(0, 1))]}, "Constraint 'y'"),
        ({"outputs": lambda v: {"u": v.x}}, "more than one variable or output named 'u'"),
        ({"inputs": ["u"]}, r"list of dcv.Input"),
        ({"sample_time": 0}, "sample_time"),
        ({"steps": 2.5}, "whole number"),
        ({"steps": 10**7}, "from 1 to 100,000"),
        ({"starts": 10**6}, "from 1 to 1,000"),
        ({"inputs": [dcv.Input("u", size=100, delay=1000)]}, "100,001 states.*limit is 5,000"),
        ({"inputs": [dcv.Input("u", delay=500)], "steps": 10**5}, "limit is 10,000,000"),
        ({"horizon": "endless"}, "Unknown horizon"),
        ({"optima": "best"}, "Unknown optima"),
        (
            {"algebraics": [dcv.Algebraic("z", guess=1)], "residuals": lambda v: {"z": v.x}},
            "do not fix all of z",
        ),
    ],
)
def test_a_wrong_case_is_refused_with_its_cause(changes, message):
    with pytest.raises(CaseError, match=message):
        tank(**changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dcv.Input("u", bounds=(1, 0)), "bounds of input 'u' are reversed"),
        (lambda: dcv.Input("u", bounds=(0, 1), nominal=2), "nominal value"),
        (lambda: dcv.Input("u", bounds=3), "must be a pair"),
        (lambda: dcv.Input("u", (0, 1)), "by keyword"),
        (lambda: dcv.Measurement("y", noise=0.1), "needs its distribution"),
        (lambda: dcv.Constraint("y"), "lower or an upper bound"),
        (lambda: dcv.Disturbance("d", distribution=1, hold=0), "number of samples"),
        (lambda: dcv.State("x", size=10**5, initial=0), "size of state 'x'.* to 5,000"),
        (lambda: dcv.Measurement("y", delay=10**5), "delay.* to 1,000"),
        (lambda: dcv.Measurement("d", preview=10**5), "preview.* to 1,000"),
        (lambda: dcv.Uniform(2, 1), "lower one first"),
        (lambda: dcv.Normal(0, -1), "standard deviation"),
    ],
)
def test_a_wrong_variable_is_refused_with_its_cause(make, message):
    with pytest.raises(CaseError, match=message):
        make()


def test_a_range_of_noise_has_the_deviation_of_a_uniform_distribution():
    assert dcv.Uniform(-0.3, 0.3).std == pytest.approx(0.3 / math.sqrt(3))


def test_a_case_of_lambdas_pickles():
    assert pickle.loads(pickle.dumps(tank())).fingerprint() == tank().fingerprint()


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": lambda v: {"x": -0.2000000001 * v.x + v.u}},
        {"stage_cost": lambda v: v.x**2 + 0.5 * v.u**4},
        {"inputs": [dcv.Input("u", "m/s", bounds=(-0.5, 0.6))]},
        {"constraints": [dcv.Constraint("x", bounds=(None, 2))]},
        {"steps": 17},
        {"discrete": True},
    ],
)
def test_any_edit_of_the_model_changes_its_fingerprint(changes):
    assert tank(**changes).fingerprint() != tank().fingerprint()
