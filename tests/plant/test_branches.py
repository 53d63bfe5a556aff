"""Models with several roots, several steady states or a conserved total, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import dcv
from dcv import Algebraic, Disturbance, Input, Measurement, State, Uniform
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.problem import Problem, Search
from dcv.optimal.static import StaticSolver
from dcv.plant.steady import SteadyPlant

ALONE = {"workers": 1}
SMALL = {"scenarios": 16, "validation": 8} | ALONE


@pytest.fixture(autouse=True)
def few_solves(monkeypatch):
    monkeypatch.setattr("dcv.cascade.installation._SCENARIOS", 16)


def best(case, *d, starts=1):
    outcome = StaticSolver(Problem(case)).solve(np.array(d, dtype=float), None, Search(starts))
    assert outcome.optima, outcome.reason
    return outcome.optima[0]


def growth(S, inhibition):
    return 0.5 * S / (0.5 + S + inhibition * S**2)


def chemostat(inhibition=0.0, X=4.0, most=1.0):
    """With inhibition, washout is stable at the best dilution rate too."""
    return dcv.StaticCase(
        "chemostat",
        states=[State("X", initial=X), State("S", initial=1)],
        inputs=[Input("D", bounds=(0.01, most))],
        disturbances=[Disturbance("feed", distribution=Uniform(8, 12))],
        measurements=[Measurement(name, noise=dcv.Normal(0, 0.01)) for name in "XS"],
        dynamics=lambda v: {
            "X": (growth(v.S, inhibition) - v.D) * v.X,
            "S": v.D * (v.feed - v.S) - 2 * growth(v.S, inhibition) * v.X,
        },
        cost=lambda v: -v.D * v.X,
    )


def least_cost(feed, inhibition):
    return minimize_scalar(lambda S: growth(S, inhibition) * (S - feed) / 2, bounds=(0, 8)).fun


@pytest.mark.parametrize(
    ("inhibition", "X", "most"), [(0, 4, 1), (0, 0, 1), (0.1, 4, 1), (0.1, 0.01, 3), (0, 4, 100)]
)
def test_the_optimum_of_a_chemostat_is_not_washout(inhibition, X, most):
    solver = StaticSolver(Problem(chemostat(inhibition, X, most)))
    for feed in (8.0, 12.0):
        (optimum,) = solver.solve(np.array([feed]), None).optima
        assert optimum.cost == pytest.approx(least_cost(feed, inhibition))


def test_a_chemostat_washes_out_only_where_nothing_else_is_stable():
    D = np.array([[0.2], [0.45], [0.49], [0.9]])
    state = SteadyPlant(chemostat()).settle(D, np.full((4, 1), 10.0), np.array([0.0, 10]))
    np.testing.assert_allclose(state.unknowns[:, 1], [1 / 3, 4.5, 10, 10])


def test_the_closed_loop_of_a_bistable_chemostat_stays_productive(caplog):
    case = chemostat(0.1)
    controller = dcv.fit(case, "lgsoc", data=SMALL)
    assert "several steady states: up to 3" in caplog.text
    result = dcv.evaluate(controller, case, scenarios=8, simulate=False, data=ALONE)
    feeds = result.steady_states.disturbances[:, 0]
    wanted = [least_cost(feed, 0.1) for feed in feeds]
    assert result.steady_states.cost == pytest.approx(wanted, rel=1e-3)
    assert any("2 of them stable" in note for note in result.notes)


def test_a_fermenter_has_no_optimum_with_a_negative_concentration():
    """Beyond both poles of its kinetics, at S < -21, the equations have stable roots again."""

    def rate(S, P):
        return 0.48 * (1 - P / 50) * S / (1.2 + S + S**2 / 22)

    case = dcv.StaticCase(
        "fermenter",
        states=[State("X", initial=1), State("S", initial=10), State("P", initial=1)],
        inputs=[Input("D", bounds=(0.01, 1)), Input("feed", bounds=(5, 60))],
        dynamics=lambda v: {
            "X": (rate(v.S, v.P) - v.D) * v.X,
            "S": v.D * (v.feed - v.S) - rate(v.S, v.P) * v.X / 0.4,
            "P": (2.2 * rate(v.S, v.P) + 0.2) * v.X - v.D * v.P,
        },
        measurements=[Measurement("X")],
        cost=lambda v: -v.D * v.P,
    )
    assert best(case).cost == pytest.approx(-25 * rate(np.sqrt(1.2 * 22), 25))


def test_a_harvest_that_collapses_under_the_nominal_effort_still_finds_its_optimum():
    case = dcv.StaticCase(
        "harvest",
        states=[State("x", initial=0.1)],
        inputs=[Input("E", bounds=(0, 1))],
        disturbances=[Disturbance("r", distribution=Uniform(0.5, 1.5))],
        dynamics=lambda v: {"x": v.r * v.x * (1 - v.x) * (v.x - 0.2) - v.E * v.x},
        measurements=[Measurement("x")],
        cost=lambda v: -v.E * v.x,
    )
    assert best(case, 0.5).unknowns == pytest.approx([np.roots([3, -2.4, 0.2]).max()])


def switch(cost):
    """Its steady states u = x^3 - 3 x are unstable between x = -1 and 1."""
    return dcv.StaticCase(
        "switch",
        states=[State("x", initial=0.1)],
        inputs=[Input("u", bounds=(-5, 5))],
        dynamics=lambda v: {"x": v.u + 3 * v.x - v.x**3},
        measurements=[Measurement("x")],
        cost=lambda v: cost(v.x),
    )


def test_a_stable_optimum_is_preferred_to_a_cheaper_unstable_one():
    case = switch(lambda x: -2 * ca.exp(-8 * x**2) - ca.exp(-8 * (x - 1.8) ** 2))
    assert best(case, starts=4).unknowns == pytest.approx([1.8], abs=1e-6)


def test_an_optimum_that_can_only_be_unstable_is_called_so(caplog):
    (solution,) = dcv.solve(switch(lambda x: (x - 0.3) ** 2), data=ALONE)
    assert solution.best.unknowns == pytest.approx([0.3])
    assert "are unstable steady states" in caplog.text


def rooted(residual, target, **algebraic):
    """The cost is least at a `target` that lies on another branch."""
    return dcv.StaticCase(
        "rooted",
        inputs=[Input("u", bounds=(1, 4))],
        algebraics=[Algebraic("z", **algebraic)],
        residuals=lambda v: {"z": residual(v.z, v.u)},
        measurements=[Measurement("z")],
        cost=lambda v: (v.z - target) ** 2,
    )


@pytest.mark.parametrize(
    ("residual", "target", "algebraic", "z"),
    [
        (lambda z, u: z**2 - u, -1.5, {"guess": 1}, 1),
        (lambda z, u: z**2 - u, 1.5, {"guess": -9}, -1),
        (lambda z, u: z**2 - u, -1.5, {"guess": -1, "bounds": (0, None)}, 1),
        (lambda z, u: z**3 - 3 * z - u + 3, 3, {"guess": -2, "bounds": (1, None)}, 1.8793852),
        (lambda z, u: z - 1e-6 / z + u, -2, {"guess": 1e-2}, (np.sqrt(16 + 4e-6) - 4) / 2),
    ],
)
def test_a_static_optimum_keeps_to_the_bounds_and_the_branch(residual, target, algebraic, z):
    assert best(rooted(residual, target, **algebraic), starts=3).unknowns == pytest.approx([z])


@pytest.mark.parametrize("residual", [lambda z, u: z**2 - u, lambda z, u: z**3 - 3 * z - u + 2.5])
def test_a_root_that_passes_its_bound_breaks_a_constraint_and_does_not_jump(residual):
    plant = SteadyPlant(rooted(residual, 0, guess=1.7, bounds=(None, 1.8)))
    state = plant.settle(np.array([[4.0]]), np.empty((1, 0)))
    assert state.unknowns[0] == pytest.approx([brentq(residual, 1.8, 3, args=4)])


def test_a_guess_between_two_roots_is_called_unclear(caplog):
    dcv.solve(rooted(lambda z, u: z**2 - u, 1.5, guess=0), data=ALONE)
    assert "unclear which is meant" in caplog.text


def test_a_divisor_may_change_sign_where_it_makes_no_pole():
    def mean(z):
        return (z - 2) / ca.log(z / 2)

    plant = SteadyPlant(rooted(lambda z, u: mean(z) - u, 0, guess=3))
    state = plant.settle(np.array([[1.2]]), np.empty((1, 0)))
    assert state.unknowns[0] == pytest.approx([brentq(lambda z: mean(z) - 1.2, 0.1, 1.9)])


def in_time(residual, cost, start, most, **algebraic):
    return dcv.DynamicCase(
        "in_time",
        states=[State("x", initial=start)],
        algebraics=[Algebraic("z", **algebraic)],
        inputs=[Input("u", bounds=(0, most))],
        dynamics=lambda v: {"x": most / 2 - v.u - v.x + start.mean},
        residuals=lambda v: {"z": residual(v.z, v.x)},
        stage_cost=cost,
        measurements=[Measurement("x"), Measurement("z")],
        sample_time=0.5,
        steps=4,
    )


@pytest.mark.parametrize(
    "balance", [lambda z, x: z - 1e-14 / z - x, lambda z, x: z**2 - 1e-14 - x * z]
)
def test_a_charge_balance_keeps_its_positive_root_over_time(balance):
    case = in_time(
        balance,
        lambda v: (1e4 * v.z - 1) ** 2 + 1e4 * (v.u - 2e-3) ** 2,
        Uniform(-1e-3, 1e-3),
        4e-3,
        guess=1e-7,
    )
    solver = DynamicSolver(Problem(case))
    for start in (-8e-4, 1e-4, 8e-4):
        (optimum,) = solver.solve(np.array([0, start]), None).optima
        x, z = optimum.measurements.T
        np.testing.assert_allclose(z, (x + np.sqrt(x**2 + 4e-14)) / 2, rtol=1e-6)


@pytest.mark.parametrize("algebraic", [{"guess": 1}, {"guess": -1, "bounds": (0, None)}])
def test_the_optimiser_does_not_take_a_cheaper_root(algebraic):
    case = in_time(lambda z, x: z**2 - x, lambda v: v.z, Uniform(3, 5), 2, **algebraic)
    (solution,) = dcv.solve(case, data=ALONE)
    times = np.linspace(0, 2, 2001)
    assert solution.best.cost == pytest.approx(np.trapezoid(np.sqrt(3 + np.exp(-times)), times))


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_conserved_totals_keep_their_initial_values(unit):
    """A turns into B by halves, and an enzyme E is bound as C, in a closed vessel."""

    def dynamics(v):
        forward, bound = v.u * v.A - v.B / unit, 2 * v.E - v.u * v.C
        return {"A": -2 * forward, "B": forward * unit, "E": -bound, "C": bound}

    case = dcv.StaticCase(
        "closed",
        states=[State(n, initial=x) for n, x in zip("ABEC", (4, unit, 3, 0), strict=True)],
        inputs=[Input("u", bounds=(0.1, 5))],
        dynamics=dynamics,
        measurements=[Measurement("A")],
        cost=lambda v: (v.A - 2) ** 2,
    )
    optimum = best(case)
    assert optimum.inputs[0] == pytest.approx([1])
    assert optimum.unknowns == pytest.approx([2, 2 * unit, 1, 2])


def test_a_total_that_depends_on_a_disturbance_is_named():
    with pytest.raises(dcv.errors.CaseError, match=r"conserves \+(1 a \+0.5|2 a \+1) b"):
        dcv.StaticCase(
            "vessels",
            states=[State("a", initial=1), State("b", initial=2)],
            inputs=[Input("u", bounds=(0.1, 2))],
            disturbances=[Disturbance("V", distribution=Uniform(1, 3))],
            dynamics=lambda v: {"a": (v.b - v.u * v.a) / v.V, "b": v.u * v.a - v.b},
            measurements=[Measurement("a")],
            cost=lambda v: v.b**2,
        )
