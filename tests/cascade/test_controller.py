"""The cascade as a controller: stepped, saved, exported and taken over."""

import re
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dcv
from dcv.errors import ConfigError, ControlError, DesignError
from tests.exported import CompiledController

DATA = {"scenarios": 48, "workers": 1}
SENSORS = ["F5", "F100", "F2", "F200"]
CASE = dcv.cases.evaporator()


@pytest.fixture(scope="module", autouse=True)
def few_solves():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dcv.cascade.installation._SCENARIOS", 64)
        patch.setattr("dcv.evaluation.static._OPTIMAL_POINTS", 8)
        yield


@pytest.fixture(scope="module")
def cv():
    return dcv.fit(CASE, "lgsoc", measurements=SENSORS, data=DATA, risk=None)


@pytest.fixture(scope="module")
def made(cv):
    return dcv.with_cascade(cv, CASE, sample_time=1, backoff={"P2": 0.5}, data=DATA)


@pytest.fixture
def cascade(made):
    made.reset()
    return made


def evaporator(x, u, X1, T200):
    """Newell and Lee's equations, apart from the package. Returns the rates and all signals."""
    (L2, X2, P2), (F200, F1, F2, F3, P100) = x, u
    T2 = 0.5616 * P2 + 0.3126 * X2 + 48.43
    Q100 = 0.16 * (F1 + F3) * (0.1538 * P100 + 90 - T2)
    F4 = (Q100 - 0.07 * F1 * (T2 - 40)) / 38.5
    F5 = 0.9576 * F200 * (0.507 * P2 + 55 - T200) / (0.14 * F200 + 6.84) / 38.5
    signals = {"F5": F5, "F100": Q100 / 36.6, "F2": F2, "F200": F200, "L2": L2, "X2": X2, "P2": P2}
    return [(F1 - F4 - F2) / 20, (F1 * X1 - F2 * X2) / 20, (F4 - F5) / 4], signals


def drive(step, names, x, u, loads):
    """Return the states and inputs under a load (X1, T200) for each minute."""
    states, inputs = [x], []
    for before, load in pairwise([loads[0], *loads]):
        signals = evaporator(x, u, *before)[1]
        u = step([signals[name] for name in names], u)
        rates = lambda _, x, u=u, load=load: evaporator(x, u, *load)[0]  # noqa: E731
        x = solve_ivp(rates, (0, 1), x, rtol=1e-9, atol=1e-9).y[:, -1]
        states.append(x)
        inputs.append(u)
    return np.array(states), np.array(inputs)


def test_the_exported_c_keeps_the_pressure_through_both_changes_of_constraint(cascade, tmp_path):
    values = {"X1": [5, 4.75, 5], "T200": [25, 20, 25]}
    steps = {name: {"values": v, "interval": 1200, "lag": 1e-3} for name, v in values.items()}
    evaluation = dcv.evaluate(cascade, CASE, scenarios=8, noise=False, steps=steps, data=DATA)
    report = evaluation.transient
    exported = CompiledController(cascade, tmp_path)

    def step(y, _):
        u = exported.step(y)
        assert_allclose(u, cascade.step(y), rtol=0, atol=1e-9)
        return u

    start = [report.controlled[name][0] for name in ("L2", "X2", "P2")]
    loads = np.repeat(np.array(list(values.values())).T, 1200, axis=0)
    pressure = drive(step, cascade.measurements, start, report.inputs[0], loads)[0][:, 2]
    assert_allclose(pressure, report.controlled["P2"], atol=2e-3)
    assert pressure[2400] == pytest.approx(40.5, abs=1e-3)
    assert min(pressure[1200], pressure[-1]) > 45
    worst = evaluation.metrics["simulation"]["violation_max"]["P2"]
    assert max(40 - pressure.min(), 0) == pytest.approx(worst, abs=2e-3)


def test_taking_over_is_bumpless_and_manual_mode_winds_nothing_up(cascade):
    manual, load = np.array([150, 9, 1.27, 23, 400]), (5, 25)
    signals = evaporator([1.05, 35, 55], manual, *load)[1]
    y = [signals[name] for name in cascade.measurements]
    assert_allclose(cascade.step(y, applied=manual), manual)
    moves = np.array([cascade.step(y, applied=manual) - manual for _ in range(3000)])
    assert (np.abs(moves) < 0.03 * manual).all()
    assert_allclose(moves[-1], moves[1500], atol=1e-6)
    unaware = [cascade.step(y) for _ in range(300)]
    assert (np.abs(unaware[-1] - manual) > 0.2 * manual).any()


def test_it_is_saved_with_its_loops_and_evaluated_as_it_is(cv, cascade, tmp_path):
    options = {"scenarios": 8, "duration": 300, "data": DATA}
    first = dcv.evaluate(cv, CASE, sample_time=1, backoff={"P2": 0.5}, **options)
    first.plots.clear()
    first.save(tmp_path)
    loaded = dcv.load(tmp_path / "cascade")
    assert (loaded.measurements, loaded.inputs) == (cascade.measurements, cascade.inputs)
    second = dcv.evaluate(loaded, CASE, **options)
    assert second.metrics["loss_mean"] == pytest.approx(first.metrics["loss_mean"], rel=1e-10)
    assert_allclose(second.transient.inputs, first.transient.inputs, rtol=1e-10)
    assert dcv.evaluate(loaded, CASE, sample_time=2, **options).cascade.signals.sample_time == 2


def test_by_default_a_fit_gives_the_cascade_with_the_back_off_that_its_sensor_needs(cv):
    default = dcv.fit(CASE, "lgsoc", measurements=SENSORS, data=DATA)
    assert_allclose([default.H, default.module.to_controller().H], [cv.H] * 2)
    assert default.inputs == [u.name for u in CASE.all_inputs]
    options = {"scenarios": 200, "simulate": False, "data": DATA}
    kept, bare = (dcv.evaluate(c, CASE, **options).metrics for c in (default, cv))
    assert kept["violation_share"]["P2"] <= 0.01 < bare["violation_share"]["P2"]
    assert kept["loss_mean"] < 1.15 * bare["loss_mean"]


def test_a_cascade_leaves_out_a_wild_reading_of_any_of_its_sensors(cascade):
    y = np.mean(list(cascade.signals.usual.values()), axis=1)
    for i in range(len(y)):
        cascade.reset()
        u = cascade.step(y)
        assert_allclose(cascade.step(np.where(np.arange(len(y)) == i, -9999, y)), u, rtol=0.05)
        assert dcv.Status.REJECTED in cascade.status


def test_the_sheet_is_enough_to_rebuild_the_loops(cascade, tmp_path):
    cascade.export(tmp_path / "sheet.html")
    tables = [
        [re.findall(r"<td>(.*?)</td>", row, re.S) for row in table.split("<tr>")[2:]]
        for table in (tmp_path / "sheet.html").read_text().split("<table>")[1:]
    ]
    loops, inputs, terms = ([[c.split(" [")[0] for c in row] for row in rows] for rows in tables)
    present, filtered, integral = {name: float(value) for name, value, _ in inputs}, {}, {}

    def typed_in(y):
        pv = dict(zip(cascade.measurements, y, strict=True)) | {"constant": 1}
        pv |= {f"CV{j}": sum(float(row[j]) * pv[row[0]] for row in terms) for j in (1, 2)}
        errors, excess = {}, {}
        for name, sp, output, low, high, gain, _, _, lag, _ in loops:
            before = filtered.get(name, pv[name])
            filtered[name] = before + (1 - np.exp(-1 / float(lag))) * (pv[name] - before)
            errors[name] = present.get(f"SP of {name}") if "from" in sp else float(sp)
            errors[name] -= filtered[name]
            start = pv[output[6:]] if output.startswith("SP of") else present[output]
            action = float(gain) * errors[name]
            demand = action + integral.setdefault(name, start - action)
            present[output] = np.clip(demand, float(low), float(high))
            excess[name] = demand - present[output]
        inner = 0
        for name, _, output, *_, rate, _, _, tracking in reversed(loops):
            total = excess[name] + inner * output.startswith("SP of")
            integral[name] += float(rate) * errors[name] - total / float(tracking)
            inner = total / (float(rate) * float(tracking))
        return np.array([present[name] for name in cascade.inputs])

    start, loads = np.array(list(present.values())), [(4.75, 20)] * 500 + [(5, 25)] * 200
    typed, own = (
        drive(lambda y, _, f=f: f(y), cascade.measurements, [1, 35.5, 50], start, loads)
        for f in (typed_in, cascade.step)
    )
    assert typed[0][:, 2].min() < 41
    assert_allclose(typed[1], own[1], rtol=1e-3)


def test_what_cannot_work_is_refused(cv, tmp_path):
    with pytest.raises(DesignError, match="unstable at a sample time of 50"):
        dcv.with_cascade(cv, CASE, 50, tuning={"L2": [-100, 10]}, data=DATA)
    with pytest.raises(ControlError, match="Only a cascade has a sheet"):
        cv.export(tmp_path / "sheet.html")
    with pytest.raises(ConfigError, match="static case"):
        dcv.with_cascade(cv, dcv.cases.cstr())
