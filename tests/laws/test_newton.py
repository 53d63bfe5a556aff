import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcv.errors import CaseError
from dcv.estimation.status import Status
from dcv.laws.newton import root_finder
from dcv.symbolic.formula import Formula

POINTS = st.floats(-3, 3)


def finder(cv, n=1, parameters=1):
    u, p = ca.SX.sym("u", n), ca.SX.sym("p", parameters)
    return root_finder(
        ca.Function("c", [u, p], [cv(u, p)]), np.full(n, -3.0), np.full(n, 3.0), np.ones(n), 3
    )


STEEP = finder(lambda u, p: ca.atan(40 * (u - p)))  # on which plain Newton diverges
CUBIC = finder(lambda u, p: u**3 - u)
MATRIX = np.array([[2.0, 1.2], [0.6, 1.0]])
COUPLED = finder(lambda u, p: MATRIX @ (u - p) + 0.3 * (u - p) ** 3, 2, 2)


@given(st.floats(-2.9, 2.9), POINTS)
def test_it_converges_from_anywhere(root, start):
    found, status = STEEP(root, start)
    assert (float(found), int(status)) == (pytest.approx(root, abs=1e-9), Status.OK)


@given(POINTS)
def test_it_never_settles_on_a_falling_root(start):
    assert abs(float(CUBIC(0, start)[0])) == pytest.approx(1)


@pytest.mark.parametrize(("root", "bound"), [(5, 3), (-4, -3)])
def test_without_a_root_it_saturates_on_the_side_of_the_root(root, bound):
    found, status = STEEP(root, 0)
    assert (float(found), int(status)) == (bound, Status.SATURATED)


@given(st.tuples(st.floats(-5, 5), st.floats(-5, 5)), st.tuples(POINTS, POINTS))
def test_with_two_inputs_each_is_at_a_root_or_pushed_against_its_bound(root, start):
    found, status = COUPLED(root, start)
    u = found.full().ravel()
    c = MATRIX @ (u - root) + 0.3 * (u - root) ** 3
    assert not int(status) & Status.NOT_CONVERGED
    np.testing.assert_allclose(np.clip(u - c, -3, 3), u, atol=1e-7)


def test_a_jump_through_zero_is_reported():
    found, status = finder(lambda u, p: ca.sign(u - 0.123) + 0 * p)(0, 2)
    assert (float(found), int(status)) == (pytest.approx(0.123, abs=1e-3), Status.NOT_CONVERGED)


@given(st.floats(0.1, 3), POINTS)
def test_a_formula_is_the_expression_that_it_was_made_of(a, b):
    x, y = ca.SX.sym("x", 2), ca.SX.sym("y")
    value = ca.vertcat(
        x[0] ** y * ca.if_else(y > 1, ca.tanh(x[1]), 2 / x[0]), ca.fmin(y, 0.5), 7, 0
    )
    expected = [a**b * (np.tanh(b) if b > 1 else 2 / a), min(b, 0.5), 7, 0]
    found = Formula.of([x, y], value).function([a, b], b).full().ravel()
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_a_formula_refuses_what_is_not_arithmetic():
    x = ca.SX.sym("x")
    with pytest.raises(CaseError, match="elementary operations"):
        Formula.of([x], ca.interpolant("table", "linear", [[0, 1]], [2, 3])(x))
