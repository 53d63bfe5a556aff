"""Bounds that never act, and many states, change nothing that an evaluation says or shows."""

import casadi as ca
import numpy as np
import pytest

import dcv
from tests.evaluation.laws import stepping, written

ONE = {"workers": 1}


def test_wide_bounds_change_no_index_and_no_axis():
    def evaluated(bound):
        case = stepping(
            inputs=[dcv.Input("u", bounds=(-0.3, bound), nominal=0)],
            dynamics=lambda v: {"x": v.x + v.u + v.u**3},
        )
        controller = written(case, lambda y: -y / 2, lambda u, y: y[0] + y[0] ** 3)
        return dcv.evaluate(controller, case, scenarios=6, data=ONE)

    near, wide = evaluated(3), evaluated(1e6)
    assert wide.metrics["indices"] == pytest.approx(near.metrics["indices"], rel=1e-3)
    assert wide.metrics["indices"]["index"] == 1
    axes = [e.plots["zero_set"].draw().axes[0].get_ylim() for e in (near, wide)]
    assert axes[1] == pytest.approx(axes[0], rel=1e-3)


def crossed(bound):
    """g follows b five times as much as a, so b is to hold it."""
    return dcv.StaticCase(
        "crossed",
        inputs=[dcv.Input("a", bounds=(-bound, bound)), dcv.Input("b", bounds=(-40, 40))],
        disturbances=[dcv.Disturbance(name, distribution=dcv.Uniform(0, 2)) for name in "pq"],
        outputs=lambda v: {"g": 0.2 * v.a + v.b},
        measurements=[dcv.Measurement(name) for name in "gabpq"],
        constraints=[dcv.Constraint("g", bounds=(None, 1.5))],
        cost=lambda v: (v.a - v.p) ** 2 + (v.b - v.q) ** 2,
    )


def test_wide_bounds_change_nothing_in_the_cascade(monkeypatch):
    monkeypatch.setattr("dcv.cascade.installation._SCENARIOS", 32)
    monkeypatch.setattr("dcv.evaluation.static._OPTIMAL_POINTS", 2)
    H = [[0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 0, -1]]  # c = (a - p, b - q)
    fit = {"method": "fixed", "H": H, "data": {"scenarios": 8, **ONE}}
    near, wide = (
        dcv.evaluate(dcv.fit(case, **fit), case, scenarios=8, data=ONE)
        for case in (crossed(40), crossed(1e6))
    )
    assert wide.metrics["cascade"] == {"a": [], "b": ["g"]}
    d, normal = wide.steady_states.disturbances, np.array([0.2, 1])
    projected = d - np.outer(np.maximum(d @ normal - 1.5, 0), normal) / (normal @ normal)
    np.testing.assert_allclose(wide.steady_states.inputs, projected, atol=1e-7)
    np.testing.assert_allclose(wide.transient.inputs, near.transient.inputs, atol=1e-4)


def test_a_cv_that_is_a_callback_holds_a_static_plant(monkeypatch):
    class Cube(ca.Callback):
        def eval(self, arguments):
            return [arguments[0] + arguments[0] ** 3]

    monkeypatch.setattr("dcv.cascade.installation._SCENARIOS", 32)
    (cube := Cube()).construct("cube", {"enable_fd": True})
    case = dcv.cases.toy_quadratic()
    controller = written(case, lambda y: y[0], lambda u, y: cube(y[0] - y[1] + y[0] ** 2 / 4))
    evaluation = dcv.evaluate(controller, case, scenarios={"d": [-0.5, 0.7]}, simulate=False)
    assert evaluation.steady_states.inputs[:, 0] == pytest.approx([-0.5, 0.7])


def test_a_case_with_many_states_has_a_figure_of_a_few():
    chain = [f"x{i}" for i in range(14)]
    case = stepping(
        states=[dcv.State(x, initial=1, bounds=(None, 1.5 if x == "x7" else 9)) for x in chain],
        dynamics=lambda v: {x: v[x] + v.u for x in chain},
        stage_cost=lambda v: v.x0**2 + v.u**2,
    )
    evaluation = dcv.evaluate(written(case, lambda y: y[0] / 2), case, scenarios=1, data=ONE)
    labels = [ax.get_ylabel() for ax in evaluation.plots["trajectories"].draw().axes]
    assert len(labels) <= 12
    assert {"u", "x0", "x7", "x13"} <= set(labels)


def test_the_zero_set_moves_the_present_measurement_alone():
    # With a window of 2 the observation is x(k), x(k - 1), u(k - 1).
    case = stepping()
    controller = written(case, lambda y: y[0] ** 3 / 4 + y[1] - 0.9, window=2)
    evaluation = dcv.evaluate(controller, case, scenarios={"x": [0.9]}, data=ONE)
    x, u = evaluation.plots["zero_set"].draw().axes[0].collections[1].get_paths()[0].vertices.T
    assert np.ptp(x) > 1
    assert np.ptp(u - x**3 / 4) < 1e-3


def test_the_zero_set_of_a_periodic_measurement_is_drawn_over_its_angle():
    case = stepping(
        states=[dcv.State("x", initial=dcv.Uniform(-1, 1), period=2 * np.pi)],
        stage_cost=lambda v: 2 - 2 * ca.cos(v.x) + v.u**2,
    )
    one_turn = {"seen_lower": np.array([-np.pi]), "seen_upper": np.array([np.pi])}
    controller = written(case, lambda y: -y[1] / 4, periods={"x": 2 * np.pi}, **one_turn)
    evaluation = dcv.evaluate(controller, case, scenarios={"x": [-1, 1]})
    x, u = evaluation.plots["zero_set"].draw().axes[0].collections[1].get_paths()[0].vertices.T
    assert np.ptp(x) == pytest.approx(2 * np.pi)
    assert u == pytest.approx(-np.sin(x) / 4, abs=1e-3)
