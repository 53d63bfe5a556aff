"""The static methods, against the checked values of the published cases."""

from itertools import combinations

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import dcv
from dcv.errors import ConfigError, DesignError
from dcv.tables import write_table

SUBSET = ["F5", "F100", "F2", "F200"]
PUBLISHED = [
    [-10.2683, 2.5153, 4.2310, -49.0691, 0.0713],
    [-24.3848, 6.0142, 8.4050, -74.1862, -0.0241],
]
TOY, REACTOR, EVAPORATOR = (
    dcv.cases.toy_quadratic(),
    dcv.cases.exothermic_cstr(),
    dcv.cases.evaporator(),
)


@pytest.fixture(autouse=True)
def few_solves(monkeypatch):
    monkeypatch.setattr("dcv.cascade.installation._SCENARIOS", 64)


def predicted(controller):
    return controller.record.metrics["predicted_loss"]


@pytest.mark.parametrize(
    ("method", "options", "H", "loss"),
    [
        ("nullspace", {}, [0, 1, -1], 0.01831),
        ("extended_nullspace", {}, [0, 1, -1], 0.01831),
        ("exact_local", {}, [0, 1, -1], 0.01831),
        ("direct", {}, [0.0705, 1, -0.9231], 0.002778),
        ("nco_regression", {}, [0.09809, 1, -0.98087], 0.00377),
        ("nco_regression", {"degree": 2}, [0, 1, -1, 0.25, 0, 0], 0),
    ],
)
def test_the_toy_gives_the_checked_coefficients_and_losses(method, options, H, loss):
    controller = dcv.fit(TOY, method, **options)
    assert_allclose(controller.H, [H], atol=5e-4 if method == "direct" else 1e-5)
    metrics = dcv.evaluate(controller, TOY, scenarios=512, simulate=False).metrics
    assert metrics["loss_mean"] == pytest.approx(loss, rel=0.01, abs=1e-12)


def test_the_reactor_gives_the_checked_regressions():
    linear, quadratic = (dcv.fit(REACTOR, "nco_regression", degree=degree) for degree in (1, 2))
    assert_allclose(linear.H, [[-772.9, -184.2, 151.9, -7.35, 9.26]], rtol=1e-3)
    fits = [c.record.metrics["r_squared"]["Ti"] for c in (linear, quadratic)]
    assert_allclose(fits, [0.9464, 0.9997], atol=1e-4)


def test_the_constrained_toy_gives_the_checked_h_and_locally_holds_its_constraint():
    case = dcv.cases.toy_constrained()
    assert_allclose(dcv.fit(case, "lgsoc").H, [[0.385, -0.153, 1.115]], atol=2e-3)
    local = dcv.fit(case, "nullspace")
    assert_allclose(local.H[0, :2], 0, atol=1e-8)
    assert "y2 is active" in local.record.notes[0]
    assert "no constraint is active" in dcv.fit(case, "gsoc").record.notes[0]


def test_lgsoc_loses_no_more_than_the_published_h_on_the_evaporator():
    ours, retrofit, full, published = (
        dcv.fit(EVAPORATOR, method, measurements=SUBSET, **options)
        for method, options in (
            ("lgsoc", {}),
            ("lgsoc_retrofit", {}),
            ("lgsoc", {"objective": "full"}),
            ("fixed", {"H": PUBLISHED}),
        )
    )
    checked = [[-9.73, 2.20, 4.73, -51.07, 0.0718], [-23.28, 5.77, 9.59, -82.12, -0.0230]]
    assert_allclose(ours.H, checked, rtol=0.02)
    assert predicted(full) < predicted(retrofit) < predicted(ours)
    a, b = (
        dcv.evaluate(c, EVAPORATOR, scenarios=256, simulate=False).metrics
        for c in (ours, published)
    )
    assert a["loss_mean"] < b["loss_mean"]
    assert (
        a["without_cascade"]["lagrangian_loss_mean"] < b["without_cascade"]["lagrangian_loss_mean"]
    )


def test_direct_gains_on_its_start_within_the_cascade():
    case = dcv.cases.toy_constrained()
    start, direct = dcv.fit(case, "lgsoc", objective="full"), dcv.fit(case, "direct")
    before, after = (dcv.evaluate(c, case, scenarios=256, simulate=False) for c in (start, direct))
    assert after.metrics["loss_mean"] < 0.7 * before.metrics["loss_mean"]


@pytest.mark.parametrize("method", ["exact_local", "lgsoc"])
def test_the_search_finds_what_trying_every_subset_finds(method):
    candidates = ["F5", "F100", "P2", "F2", "F200"]
    found = dcv.fit(EVAPORATOR, method, measurements=candidates, subset_size=3)
    every = [dcv.fit(EVAPORATOR, method, measurements=s) for s in combinations(candidates, 3)]
    assert found.measurements == min(every, key=predicted).measurements
    sizes, losses = found.record.curves["Loss against subset size"]["lines"]["least screening loss"]
    assert sizes == [2, 3, 4, 5] and losses == sorted(losses, reverse=True)


@pytest.mark.parametrize("method", ["exact_local", "gsoc"])
def test_fixing_an_entry_at_zero_is_leaving_the_measurement_out(method):
    fixed = dcv.fit(REACTOR, method, fix={"T": 0, "CA": 1})
    fewer = dcv.fit(REACTOR, method, measurements=["CA", "CB", "Ti"]).H
    assert_allclose(fixed.H, np.insert(fewer / fewer[0, 1], 3, 0, axis=1), rtol=1e-3)


def test_stepping_on_a_steady_plant_settles_at_zero_and_the_layer_holds_h(tmp_path):
    dcv.fit(TOY, "gsoc").save(tmp_path / "model.ckpt")
    controller, y = dcv.load(tmp_path / "model.ckpt"), np.array([0, 0.5])
    layer = controller.module
    assert_allclose(layer.H.detach() @ torch.tensor([1, *y]), controller.cv(y))
    for _ in range(30):
        (u,) = controller.step(y)
        y = np.array([u, u**2 / 4 + 0.5])
    assert controller.H @ [1, *y] == pytest.approx(0, abs=1e-9)


def test_tables_give_the_cv_of_the_linear_plant_that_made_them(tmp_path):
    """The plant has y = (u, u + d) and the cost (u - 2 d)^2 / 2, whose gradient is 3 y1 - 2 y2."""
    u, d = np.random.default_rng(0).uniform(-1, 1, (2, 200))
    write_table(tmp_path / "optima.csv", {"u": 2 * d, "y1": 2 * d, "y2": 3 * d})
    write_table(tmp_path / "slopes.csv", {"u": u, "y1": u, "y2": u + d, "g": u - 2 * d})
    roles = {"inputs": ["u"], "measurements": ["y1", "y2"]}
    optima = dcv.TableCase(tmp_path / "optima.csv", **roles, gain=[1, 1], hessian=1)
    slopes = dcv.TableCase(tmp_path / "slopes.csv", **roles, gradients=["g"])
    for case, method in ((optima, "gsoc"), (slopes, "nco_regression")):
        controller = dcv.fit(case, method)
        assert_allclose(controller.H, [[0, 3, -2]], atol=1e-9)
        assert "No closed loop" in dcv.evaluate(controller, case).notes[0]
    with pytest.raises(ConfigError, match="needs the `gain` and the `hessian`"):
        dcv.fit(dcv.TableCase(tmp_path / "optima.csv", **roles), "gsoc")


@pytest.mark.parametrize(
    ("method", "options", "error", "message"),
    [
        ("lgsoc", {"measurements": ["F5"]}, ConfigError, "Too few measurements"),
        ("lgsoc", {"subset_size": 11}, ConfigError, "there are 10"),
        ("lgsoc", {"subset_size": 3, "fix": {"F5": 0}}, ConfigError, "in place of"),
        ("lgsoc", {"fix": {"F5": 0, "F1/F5": 1}}, ConfigError, "Contradictory.*F1/F5"),
        ("lgsoc", {"measurements": ["P2", "T2", "T3"]}, DesignError, "rank-deficient"),
        ("lgsoc", {"measurements": ["P2", "F1"], "fix": {"F1": 0}}, DesignError, "singular"),
        ("nullspace", {"measurements": SUBSET}, DesignError, "Too few measurements"),
        ("nco_regression", {"noise": False}, DesignError, "zero noise"),
        ("nco_regression", {"ranges": {"F20": [1, 2]}}, ConfigError, "Did you mean 'F200'"),
        ("fixed", {}, ConfigError, "method.H must be given"),
        ("fixed", {"H": PUBLISHED}, ConfigError, r"shape \(2, 11\)"),
        ("fixed", {"H": np.ones((2, 11))}, DesignError, "singular"),
    ],
)
def test_what_decides_no_design_is_refused_with_the_cause(method, options, error, message):
    with pytest.raises(error, match=message):
        dcv.fit(EVAPORATOR, method, **options)
