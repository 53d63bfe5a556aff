"""The index and the gain of a CV, against Jacobians that are worked out by hand."""

import casadi as ca
import numpy as np
import pytest

import dcv
from tests.evaluation.laws import stepping, written
from tests.processes import B, linear_quadratic


def indices(case, c, **signals):
    controller = written(case, lambda y: ca.MX.zeros(len(case.inputs)), c, **signals)
    return dcv.evaluate(controller, case, scenarios=4, data={"workers": 1}).metrics["indices"]


@pytest.mark.parametrize(
    ("c", "index", "gain"),
    [
        (lambda u, y: 2 * u + y[0], 0, 2),
        (lambda u, y: y[0] + 4 * y[1], 1, 4 * 0.5),
        (lambda u, y: 3 * y[0], 2, 3 * 0.2 * 0.5),
        (lambda u, y: y[2], None, 0),
    ],
)
def test_the_index_counts_the_samples_until_a_move_reaches_c(c, index, gain):
    case = stepping(
        states=[dcv.State(name, initial=dcv.Uniform(-1, 1)) for name in ("x", "v", "w")],
        dynamics=lambda v: {"x": v.x + 0.2 * v.v + v.w, "v": v.v + 0.5 * v.u, "w": v.w / 2},
        steps=6,
    )
    found = indices(case, c)
    assert (found.get("index"), found["gain"]) == (index, pytest.approx(gain, rel=1e-6))


def test_a_move_reaches_c_through_the_window_too():
    # With a window of 2 the observation is x(k), x(k - 1), u(k - 1).
    assert indices(stepping(steps=5), lambda u, y: y[1], window=2)["index"] == 2
    assert indices(stepping(steps=5), lambda u, y: 5 * y[2], window=2)["gain"] == pytest.approx(5)
    assert indices(stepping(steps=5), lambda u, y: y[0] - y[2], window=2)["index"] == 2


def test_with_two_inputs_the_gain_is_that_of_the_stacked_jacobian():
    found = indices(linear_quadratic(), lambda u, y: ca.vertcat(u[0] + u[1], y[1]))
    stacked = [[1, 1], [0, 0], [0, 0], B[1]]
    assert found["index"] == 1
    assert found["gain"] == pytest.approx(np.linalg.svd(stacked, compute_uv=False)[-1], rel=1e-6)


def test_two_cvs_that_say_the_same_have_no_index():
    def c(u, y):
        return ca.vertcat(1, 1e3) * (u[0] + u[1] + y[0])

    assert "index" not in indices(linear_quadratic(), c)
