"""A wrong model leaves no offset, and a right one is left alone."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dcv
from dcv import Input, Measurement, Normal, State, Status, Uniform
from dcv.errors import DataError
from tests.processes import FEW, QUICK, tank

A = np.exp(-0.1)


def heater(**changes):
    parts = {
        "inputs": [Input("u", bounds=(0, 1))],
        "states": [State("x", initial=Uniform(1.5, 2.5))],
        "measurements": [Measurement("x", noise=Normal(0, 0.01))],
        "stage_cost": lambda v: (v.x - 2) ** 2 + 0.5 * (v.u - 0.4) ** 2,
    }
    return tank(**parts | changes)


def run(controller, count=400, gain=1.0, load=0.0, most=1.0, x=2.0, noise=0.01, seed=0):
    """Return x, y and u, of a plant whose valve opens no further than `most`."""
    rows, applied = [], None
    for error in np.random.default_rng(seed).normal(0, noise, count):
        applied = np.minimum(controller.step([x + error], applied), most)
        rows.append([x, x + error, applied[0]])
        x = A * x + (1 - A) * (gain * applied[0] + load) / 0.2
    return np.transpose(rows)


@pytest.fixture(scope="module")
def mpc():
    return dcv.fit(heater(), "mpc", data=FEW)


@pytest.fixture(scope="module")
def without():
    return dcv.fit(heater(), "mpc", data=FEW, integral_action=False)


@pytest.mark.parametrize("error", [{"gain": 0.7}, {"gain": 1.4}, {"load": -0.1}])
def test_no_offset_is_left(mpc, without, error):
    own, plain = (run(copy.deepcopy(c), **error)[0, 200:].mean() for c in (mpc, without))
    assert abs(own - 2) < 0.005
    assert abs(plain - 2) > 0.05


def test_nothing_changes_while_the_model_holds(mpc, without):
    controller = copy.deepcopy(mpc)
    assert_allclose(run(controller, 3000), run(copy.deepcopy(without), 3000), atol=1e-12)
    assert controller.bias == {"x": 0}


def test_a_network_with_no_filter_gets_it_too_and_stores_it(tmp_path):
    controller = dcv.fit(heater(measurements=None), **QUICK)
    controller.save(tmp_path / "model.ckpt")
    rest = run(copy.deepcopy(controller), noise=0)[0, -1]
    found = run(controller, load=-0.1, noise=0)
    assert found[0, -1] == pytest.approx(rest, abs=1e-3)
    assert controller.bias["x"] == pytest.approx(-0.1 * (1 - A) / 0.2, rel=1e-2)
    assert_array_equal(run(dcv.load(tmp_path), load=-0.1, noise=0), found)
    assert_allclose(
        run(dcv.load(tmp_path).module.to_controller(), load=-0.1, noise=0), found, atol=1e-9
    )


def test_nothing_winds_up_while_the_valve_cannot_follow(mpc):
    controller = copy.deepcopy(mpc)
    stuck = run(controller, 2000, gain=0.8, most=0.2)[0]
    assert controller.bias["x"] == pytest.approx(-0.2 * 0.2 * (1 - A) / 0.2, rel=0.1)
    assert run(controller, gain=0.8, x=stuck[-1])[0].max() - 2 < 0.05 * (2 - stuck[-1])


def test_a_limit_is_kept_at_rest():
    case = heater(
        states=[State("x", initial=Uniform(1.5, 1.9), bounds=(None, 2))],
        stage_cost=lambda v: 0.1 * v.u**2 - v.x,
    )
    x = run(dcv.fit(case, "mpc", data=FEW), gain=1.3, x=1.8)[0, 200:]
    assert 1.95 < x.mean() < x.max() < 2.01


def test_a_replay_shows_what_would_have_been_done_and_where_the_model_fails(mpc, tmp_path):
    controller = copy.deepcopy(mpc)
    sound = run(controller, 100)
    _, y, u = np.hstack([sound, run(controller, 100, load=0.3, x=sound[0, -1], seed=1)])
    log = pd.DataFrame({"time": 10 + 0.5 * np.arange(200), "x": y, "u": u})
    replay = dcv.monitor(mpc, log, time="time")
    assert_allclose(replay.proposed["u"][:100], u[:100], atol=1e-9)
    assert 60 < replay.unexplained[0][0] < 63
    assert replay.estimates["bias of x"][-1] == pytest.approx(0.3 * (1 - A) / 0.2, rel=0.1)
    assert mpc.bias == {"x": 0}

    by_hand = dcv.monitor(mpc, log.assign(u=0.0).drop(range(5, 8)), time="time")
    assert (by_hand.status[5:8] & Status.BAD_MEASUREMENT).all()
    assert by_hand.unexplained[0][0] < 13
    replay.save(tmp_path)
    assert_allclose(pd.read_csv(tmp_path / "replay.csv")["proposed u"], replay.proposed["u"])
    assert "Where the model does not explain" in (tmp_path / "report.html").read_text()
    with pytest.raises(DataError, match="has a sample every 1, and the controller acts every 0"):
        dcv.monitor(mpc, log[::2], time="time")
