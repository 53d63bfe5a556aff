"""No result of a static case depends on the offset or scale of its cost or of any variable."""

import casadi as ca
import numpy as np
import pytest

import dcv
from dcv.plant.dynamic import Plant

DATA = {"scenarios": 16, "validation": 8, "workers": 1}
NAMES = ("a", "b", "x", "z", "d", "e", "g", "cost")


class Units:
    """Each quantity is written as scale * (value + origin), drawn from a seed, or else plainly."""

    def __init__(self, seed=None):
        rng, drawn = np.random.default_rng(seed), seed is not None
        self.scale = {name: 10 ** (drawn * rng.uniform(-6, 6)) for name in NAMES}
        self.origin = {n: drawn * rng.choice([-1, 1]) * 10 ** rng.uniform(0, 6) for n in NAMES}
        if drawn:
            self.scale["cost"], self.origin["cost"] = (1e-6, 1e6)[seed % 2], (1e6, -1e6)[seed % 2]

    def __call__(self, name, *values):
        written = [self.scale[name] * (value + self.origin[name]) for value in values]
        return written[0] if len(written) == 1 else tuple(written)

    def plain(self, name, written):
        return written / self.scale[name] - self.origin[name]


def reactor(units):
    """The limit on g is active in about half of the scenarios, and b has a second, poorer well."""

    def equations(v):
        a, b, x, z, d, e = (units.plain(name, v[name]) for name in "abxzde")
        return {
            "x": units.scale["x"] * (a + 0.5 * b + d - x - 0.1 * x**3),
            "z": units.scale["g"] * (z + 0.2 * z**3 - b - e),
            "g": units("g", x + 0.2 * z),
            "cost": units("cost", (x - 1 - d) ** 2 + (a - e) ** 2 + (b**2 - 1) ** 2 - b + 0.3 * z),
        }

    return dcv.StaticCase(
        "reactor",
        states=[dcv.State("x", initial=units("x", 1))],
        algebraics=[dcv.Algebraic("z", guess=units("z", 0.5))],
        inputs=[dcv.Input(name, bounds=units(name, -2.5, 2)) for name in "ab"],
        disturbances=[
            dcv.Disturbance(name, distribution=dcv.Uniform(*units(name, 0, 1))) for name in "de"
        ],
        dynamics=lambda v: {"x": equations(v)["x"]},
        residuals=lambda v: {"z": equations(v)["z"]},
        outputs=lambda v: {"g": equations(v)["g"]},
        constraints=[dcv.Constraint("g", bounds=(None, units("g", 1.5)))],
        measurements=[
            dcv.Measurement(name, noise=dcv.Normal(0, 0.02 * units.scale[name])) for name in "abxzg"
        ],
        cost=lambda v: equations(v)["cost"],
    )


def results(units, method, options):
    case = reactor(units)
    controller = dcv.fit(case, method, data=DATA, **options)
    result = dcv.evaluate(controller, case, scenarios=8, data=DATA, simulate=method == "gsoc")
    rest, metrics = result.steady_states, result.metrics
    return {
        "optima": units.plain("cost", result.scenarios["optimal_cost"]),
        "inputs": [units.plain(name, u) for name, u in zip("ab", rest.inputs.T, strict=True)],
        "losses": result.scenarios["loss"] / units.scale["cost"],
        "predicted": metrics["design"]["predicted_loss"] / units.scale["cost"],
        "violations": metrics["violation_share"]["g"],
        "in time": units.plain("g", result.transient.constrained[::50]) if result.transient else 0,
    }


@pytest.mark.parametrize(
    ("seed", "method", "options"),
    [(0, "gsoc", {}), (1, "exact_local", {"subset_size": 4}), (2, "lgsoc", {"objective": "full"})],
)
def test_data_designs_and_evaluation_ignore_units_and_origins(seed, method, options, monkeypatch):
    monkeypatch.setattr("dcv.cascade.installation._SCENARIOS", 16)
    monkeypatch.setattr("dcv.evaluation.static._OPTIMAL_POINTS", 2)
    wanted, found = (results(units, method, options) for units in (Units(), Units(seed)))
    for key, values in wanted.items():
        np.testing.assert_allclose(found[key], values, atol=1e-4, err_msg=key)


@pytest.mark.parametrize("seed", range(4))
def test_the_integrator_is_as_exact_in_any_units_and_from_any_origin(seed):
    units = Units(seed)
    units.origin["x"] = 1e6
    case = dcv.DynamicCase(
        "decay",
        states=[dcv.State("x", initial=units("x", 1))],
        inputs=[dcv.Input("u", bounds=(0, 5))],
        dynamics=lambda v: {"x": -units.scale["x"] * v.u * units.plain("x", v.x)},
        stage_cost=lambda v: units("cost", units.plain("x", v.x) ** 2 + ca.cos(20 * v.t)),
        sample_time=1,
        steps=2,
    )
    none, x = np.empty((1, 0)), np.array([[units("x", 1)]])
    path = Plant(case, 1e-7).advance(x, none, np.array([[3.0]]), none, np.zeros(1), parts=1)
    assert units.plain("x", path.states[0, -1]) == pytest.approx([np.exp(-3)], abs=1e-4)
    cost = (1 - np.exp(-6)) / 6 + np.sin(20) / 20
    assert units.plain("cost", path.cost[0, -1]) == pytest.approx(cost, abs=1e-4)
