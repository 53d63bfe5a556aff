import casadi as ca
import numpy as np
import pytest

from dcv.data.examples import Examples
from dcv.laws.branches import root_law
from dcv.symbolic.formula import Formula


def test_a_false_root_beside_cheaper_examples_gets_no_anchor():
    """The data has u = x alone, but c also rises through u = x - 0.4."""
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    formula = Formula.of([u, x], ca.fmax(u - x, ca.fmin(u - x + 0.4, x - u - 0.2)))
    xs = np.linspace(0, 1, 41)[:, None]
    examples = Examples(xs, xs, xs[:, 0] ** 2, np.arange(len(xs)))
    law = root_law(formula, np.array([-1.0]), np.array([2.0]), examples, "cost_to_go")
    assert law.roots_from(xs[-1], np.array([0.5])).item() == pytest.approx(0.6)
    places, roots = law.branches.anchors.T
    np.testing.assert_allclose(roots, places, atol=1e-6)
