"""A calibration finds the constants of a plant, and knows how well."""

import pickle
import subprocess
import sys

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import dcv
from dcv import Algebraic, Disturbance, Input, Measurement, Normal, Parameter, State, Uniform
from dcv.data.scenarios import draw
from dcv.errors import CaseError, ConfigError, DataError, SolveError
from tests.calibration.plants import lag_log, lagging, runaway, runaway_log, steps
from tests.processes import FEW, tank


def scores(calibration, **truth):
    """Return by how many of its standard deviations each estimate is off."""
    found = calibration.parameters
    return np.array([(found[name].mean - true) / found[name].std for name, true in truth.items()])


@pytest.fixture(scope="module")
def calibration():
    return dcv.calibrate(lagging(), lag_log(), time="t")


def test_it_agrees_with_least_squares_on_the_exact_solution(calibration):
    def errors(p):
        return lag_log(rate=p[0], gain=p[1], start=p[2])["true"] - lag_log()["x"]

    fit = least_squares(errors, [1, 1, 0])
    covariance = np.linalg.inv(fit.jac.T @ fit.jac) * np.mean(fit.fun**2)
    deviations, found = np.sqrt(covariance.diagonal())[:2], calibration.parameters.values()
    assert_allclose([p.mean for p in found], fit.x[:2], atol=0.1 * deviations.min())
    assert_allclose([p.std for p in found], deviations, rtol=0.06)
    assert calibration.correlations[0, 1] == pytest.approx(
        covariance[0, 1] / deviations.prod(), abs=0.04
    )
    assert calibration.first_states == [{"x": pytest.approx(fit.x[2], abs=1e-3)}]
    assert calibration.noise["x"] == pytest.approx(np.std(fit.fun), rel=0.02)
    assert (calibration.unidentifiable, calibration.notes) == ([], [])


def test_a_prediction_uses_only_the_first_readings(calibration):
    other = lag_log(1, start=-2)
    other["x"][50:] += 5
    assert_allclose(calibration.predict(other)["x"], other["true"], atol=0.04)


def test_correlated_noise_widens_the_intervals():
    fits = [dcv.calibrate(lagging(), lag_log(i, memory=0.85), starts=1) for i in range(12)]
    off = np.array([scores(fit, rate=0.4, gain=1.3) for fit in fits])
    assert 0.5 < np.sqrt(np.mean(off**2)) < 1.4  # 2.7 if the errors were taken as independent
    assert np.mean([fit.noise["x"] for fit in fits]) == pytest.approx(
        0.02 * np.sqrt(1 - 0.85**2), rel=0.1
    )


def test_an_unstable_plant_in_closed_loop_gives_no_bias():
    logs = [runaway_log(seed) for seed in range(8)]
    found = dcv.calibrate(runaway(), logs, starts=2)
    assert np.abs(scores(found, a=1.4, b=0.5)).max() < 2.5
    assert found.parameters["a"].std < 0.02
    assert found.noise["x"] == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize(
    ("kind", "gain"),
    [
        ("product", lambda v: v.a * v.b),
        ("ratio", lambda v: v.a / v.b),
        ("sum", lambda v: v.a + v.b),
    ],
)
def test_a_pair_that_the_log_cannot_tell_apart_is_named_and_drawn_together(kind, gain):
    case = lagging(
        parameters=[
            Parameter(name, distribution=Uniform(0.1, 2)) for name in ("a", "b", "rate", "idle")
        ],
        dynamics=lambda v: {"x": gain(v) * v.u - v.rate * v.x + 0 * v.idle},
    )
    found = dcv.calibrate(case, lag_log(), starts=2)
    assert found.unidentifiable == [("a", "b"), ("idle",)]
    assert f"The log cannot tell a and b apart. It fixes only their {kind}." in found.notes
    drawn = pd.DataFrame(
        draw(found.case, 500, "sobol", np.random.default_rng(0)), columns=case.uncertain
    )
    assert drawn.a.std() > 0.2
    assert_allclose(gain(drawn), 1.3, atol=0.08)


def test_a_truth_outside_the_prior_is_warned_of():
    found = dcv.calibrate(lagging(), lag_log(gain=2.3), starts=1)
    assert found.notes[0].startswith("Warning: gain is pressed against an end")


def test_a_log_as_a_historian_saves_it(tmp_path, calibration):
    clean = lag_log()
    stamps = pd.Timestamp("2025-03-13 23:30") + pd.to_timedelta(clean["t"], "min")
    frame = pd.DataFrame(
        {"Time": stamps.strftime("%d.%m.%Y %H:%M:%S"), "FV-1": clean["u"], "X [m]": clean["x"]}
    ).astype(object)
    frame.iloc[[20, 21], 1], frame.iloc[[30, 50, 51], 2] = "Bad", [-9999, "", 7.0]
    frame = frame.drop([*range(70, 74), *range(120, 150)]).map(
        lambda cell: str(cell).replace(".", ",") if isinstance(cell, float) else cell
    )
    (tmp_path / "log.csv").write_text("Unit 7\n\n" + frame.to_csv(sep=";", index=False))
    found = dcv.calibrate(
        lagging(time_unit="min"), tmp_path / "log.csv", time="time", columns={"u": "FV-1"}
    )
    assert np.abs(scores(found, rate=0.4, gain=1.3)).max() < 2.5
    assert found.parameters["rate"].std < 1.5 * calibration.parameters["rate"].std
    assert len(found.first_states) == 2
    assert found.notes[0].startswith("1 reading(s) are over 5 deviations off")
    with pytest.raises(DataError, match="has dates, so give time_unit"):
        dcv.calibrate(lagging(), tmp_path / "log.csv", time="time", columns={"u": "FV-1"})


def test_delays_algebraics_hidden_states_and_loads():
    rng, count = np.random.default_rng(0), 240
    u, load, x, rows = steps(count, rng) + 1, steps(count, rng), [1.0, 0.5], []
    for k in range(count):
        rows.append(x[1] ** 3)
        arrived = u[max(k - 2, 0)]
        x = solve_ivp(
            lambda _, x, a=arrived, b=load[k]: [a - 0.8 * x[0] + 0.1, 0.6 * x[0] - x[1] + b],
            (0, 0.5),
            x,
            rtol=1e-9,
        ).y[:, -1]
    y = np.append(rows[0], rows[:-1]) + rng.normal(0, 0.01, count)
    y[1::2] = np.nan
    case = tank(
        states=[State("a", initial=Uniform(0.5, 1.5)), State("x", initial=Uniform(0.3, 1))],
        algebraics=[Algebraic("z", guess=0.5)],
        inputs=[Input("u", bounds=(0, 2), delay=2)],
        disturbances=[
            Disturbance(name, distribution=Uniform(-0.5, 0.5)) for name in ("load", "leak")
        ],
        parameters=[
            Parameter("k", distribution=Normal(1, 0.3)),
            Parameter("g", distribution=Uniform(0.2, 2)),
        ],
        measurements=[Measurement("z", delay=1, every=2)],
        residuals=lambda v: {"z": v.z - v.x**3},
        dynamics=lambda v: {"a": v.u - v.k * v.a + v.leak, "x": v.g * v.a - v.x + v.load},
    )
    found = dcv.calibrate(case, {"u": u, "load": load, "z": y}, starts=1)
    assert np.abs(scores(found, k=0.8, g=0.6)).max() < 3
    assert found.parameters["k"].std < 0.02
    assert found.first_states[0]["leak"] == pytest.approx(0.1, abs=0.02)


def test_a_declared_drift_is_not_taken_for_noise():
    log, a = lag_log(count=600), np.exp(-0.2)
    walk = np.random.default_rng(5).normal(0, 0.02, 600).cumsum()
    log["x"] += np.convolve(walk, np.append(0, (1 - a) / 0.4 * a ** np.arange(600)))[:600]
    case = lagging(
        disturbances=[Disturbance("d", drift=Normal(0, 0.02))],
        dynamics=lambda v: {"x": v.gain * v.u - v.rate * v.x + v.d},
    )
    found = dcv.calibrate(case, log, starts=1)
    assert np.abs(scores(found, rate=0.4, gain=1.3)).max() < 3
    assert found.noise["x"] == pytest.approx(0.02, rel=0.12)


def test_steady_states_with_a_disturbance_that_is_not_logged(tmp_path):
    rng = np.random.default_rng(0)
    u, feed = rng.uniform(0.5, 3, 150), rng.uniform(0.8, 1.2, 150)
    left = (np.sqrt(u**2 + 4 * 0.7 * u * feed) - u) / (2 * 0.7)  # of u (feed - a) = 0.7 a^2
    log = {
        "u": u,
        "a": left + rng.normal(0, 0.004, 150),
        "b": feed - left + rng.normal(0, 0.004, 150),
    }
    log["u"][3] = log["b"][7] = np.nan
    case = dcv.StaticCase(
        "second_order",
        states=[State("a", initial=0.6)],
        inputs=[Input("u", bounds=(0.5, 3))],
        disturbances=[Disturbance("feed", distribution=Uniform(0.8, 1.2))],
        parameters=[Parameter("k", distribution=Uniform(0.1, 3))],
        measurements=[Measurement("a"), Measurement("b")],
        dynamics=lambda v: {"a": v.u * (v.feed - v.a) - v.k * v.a**2},
        outputs=lambda v: {"b": v.feed - v.a},
        cost=lambda v: 0.1 * v.u - v.u * v.b,
    )
    found = dcv.calibrate(case, log, starts=2)
    assert abs(scores(found, k=0.7)[0]) < 3
    assert found.parameters["k"].std < 0.003
    assert found.predict({"u": [1.0], "a": [9.0]})["a"] == pytest.approx(
        (3.8**0.5 - 1) / 1.4, rel=0.01
    )
    found.save(tmp_path)
    assert (
        dcv.evaluate(dcv.fit(found.case, "exact_local"), found.case, scenarios=8).metrics[
            "loss_mean"
        ]
        < 0.01
    )


def network():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))


def test_a_network_is_the_whole_model_and_leads_to_a_controller(tmp_path):
    """The plant is x' = 2 (u - 50) - (x - 300)^3 / 50, in units that no network starts near."""

    def log(seed):
        rng = np.random.default_rng(seed)
        u, x = 50 + 4 * steps(300, rng), [300.0]
        for held in u[:-1]:
            x.append(
                solve_ivp(
                    lambda _, x, u=held: 2 * (u - 50) - (x - 300) ** 3 / 50,
                    (0, 0.5),
                    x[-1:],
                    rtol=1e-8,
                ).y[0, -1]
            )
        return {"u": u, "x": x + rng.normal(0, 0.05, 300), "true": x}

    module = network()
    case = tank(
        states=[State("x", initial=Uniform(298, 302))],
        inputs=[Input("u", bounds=(48, 52))],
        parameters=[dcv.Learnt("rate", module)],
        dynamics=lambda v: {"x": v.rate(v.x, v.u)},
        stage_cost=lambda v: (v.x - 304) ** 2 + 0.1 * (v.u - 50.64) ** 2,
    )
    found = dcv.calibrate(case, log(0), starts=2)
    assert np.sqrt(np.mean((found.predict(log(1))["x"] - log(1)["true"]) ** 2)) < 0.05
    assert torch.equal(module[0].weight, network()[0].weight)
    found.save(tmp_path, log(1))
    again = pickle.loads(pickle.dumps(dcv.calibrated(case, tmp_path)))
    assert again.fingerprint() == found.case.fingerprint() != case.fingerprint()
    assert dcv.solve(again)[0].best.inputs[-4] == pytest.approx(50.64, abs=0.05)


def test_a_trained_network_gives_its_own_values_in_a_case():
    module = network().double().requires_grad_(False)
    case = tank(
        parameters=[dcv.Learnt("f", module)], dynamics=lambda v: {"x": v.f(ca.vertcat(v.x, v.u))}
    )
    assert float(case.rates(0.3, [], -0.2, [], 0)) == pytest.approx(
        module(torch.tensor([0.3, -0.2]).double()).item()
    )


def test_the_command_calibrates_and_a_run_takes_that_case(tmp_path, calibration):
    pd.DataFrame(lag_log()).to_csv(tmp_path / "log.csv", index=False)
    target = "tests.calibration.plants.lagging"
    words = ["calibrate", target, str(tmp_path / "log.csv"), "time=t", "--output", str(tmp_path)]
    done = subprocess.run(
        [sys.executable, "-m", "dcv", *words],
        capture_output=True,
        text=True,
        check=True,
        timeout=200,
    )
    assert f"{calibration.parameters['rate'].mean:.6g}" in done.stdout
    assert "RMS error of x, not fitted" in (tmp_path / "report.html").read_text()
    from dcv.cli.cases import configured_case

    case = configured_case({"_target_": target, "calibration": str(tmp_path)})
    controller = dcv.fit(case, "mpc", data=FEW)
    assert controller.estimate["gain"] == pytest.approx(1.3, abs=0.03)
    with pytest.raises(DataError, match=r"has the parameters \['rate', 'gain'\]"):
        dcv.calibrated(runaway(), tmp_path)


@pytest.mark.parametrize(
    ("error", "message", "attempt"),
    [
        (DataError, "no column 'u'", lambda: dcv.calibrate(lagging(), {"x": [1.0, 2]})),
        (DataError, "no column 'x'", lambda: dcv.calibrate(lagging(), {"u": [1.0, 2]})),
        (
            DataError,
            "no stretch with",
            lambda: dcv.calibrate(lagging(), {"u": [1.0, 2], "x": [np.nan] * 2}),
        ),
        (DataError, "counts in samples", lambda: dcv.calibrate(runaway(), lag_log(), time="t")),
        (ConfigError, "Did you mean 'time'", lambda: dcv.calibrate(lagging(), lag_log(), tim="t")),
        (
            ConfigError,
            "columns names 'y'",
            lambda: dcv.calibrate(lagging(), lag_log(), columns={"y": "x"}),
        ),
        (CaseError, "No equation calls", lambda: tank(parameters=[dcv.Learnt("f", network())])),
        (CaseError, "What changes in time", lambda: Parameter("k", distribution=1, hold=3)),
        (
            SolveError,
            "gives NaN or blows up",
            lambda: dcv.calibrate(
                lagging(dynamics=lambda v: {"x": v.gain * ca.sqrt(v.u + 0.1)}), lag_log(), starts=1
            ),
        ),
    ],
)
def test_mistakes_are_named(error, message, attempt):
    with pytest.raises(error, match=message):
        attempt()
