"""Structured H: the constraints, the paper's dense formulas, and the descent."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import null_space, sqrtm
from scipy.optimize import approx_fprime, minimize

from dcv import design
from dcv.design.descent import batch_shortcut, restructured
from dcv.design.expansion import Expansion
from dcv.design.structure import Structure
from dcv.errors import ConfigError, DesignError

STEPS, INPUTS, SENSORS = 3, ["p", "q"], ["a", "b"]


def expansion(rng, n, k, p, m):
    optima, gains = rng.normal(size=(n, k, p)), rng.normal(size=(n, p, m))
    optima[..., 0], gains[:, 0] = 1, 0
    roots = rng.normal(size=(n, m + 3, m))
    return Expansion(optima, gains, roots.mT @ roots, np.append(0, rng.uniform(0.1, 1, p - 1)))


def written_out(number, rng):
    """Return a random member of a structure, block by block as section 3.2 prints it."""
    H, block = np.zeros((6, 13)), rng.normal(size=(2, 3))
    for k in range(STEPS):
        rows, now = slice(2 * k, 2 * k + 2), 1 + 4 * k
        block = block if number == 3 else rng.normal(size=(2, 3))
        H[rows, 1:now] = rng.normal(size=(2, 4 * k)) * (number == 1)
        H[rows, [0, now, now + 1]], H[rows, now + 2 : now + 4] = block, -np.eye(2)
    return H


@given(st.sampled_from([1, 2, 3]), st.integers(0, 10**6))
def test_the_batch_shortcut_is_the_dense_formula(number, seed):
    rng = np.random.default_rng(seed)
    data = expansion(rng, 20, 1, 13, 6)
    V = np.linalg.inv(sqrtm(data.hessians[0]))
    blocks = [np.kron(y, sqrtm(J) @ V) for y, J in zip(data.optima, data.hessians, strict=True)]
    Xi = np.vstack([*blocks, np.kron(np.diag(data.noise), sqrtm(V @ data.hessians.sum(0) @ V))])
    members = np.array([written_out(number, rng).ravel("F") for _ in range(60)])
    Q = null_space(members - members[0])
    solved = np.linalg.solve(Xi.T @ Xi, Q)
    expected = solved @ np.linalg.solve(Q.T @ solved, Q.T @ members[0])  # Eq. 45

    structure = Structure.batch(number, STEPS, INPUTS, SENSORS)
    H = batch_shortcut(structure, data, data.hessians[0], np.ones(6))
    assert_allclose(H.ravel("F"), expected, atol=1e-8)


def test_the_slope_of_the_loss_is_exact_and_mixing_cvs_costs_nothing():
    rng = np.random.default_rng(0)
    data, H = expansion(rng, 3, 2, 5, 2), rng.normal(size=(2, 5))
    differences = approx_fprime(H.ravel(), lambda h: data.loss(h.reshape(2, 5)), 1e-8)
    assert_allclose(data.loss_and_slope(H)[1].ravel(), differences, rtol=1e-4)
    assert_allclose(data.loss(rng.normal(size=(2, 2)) @ H), data.loss(H))


@pytest.mark.parametrize("seed", range(4))
def test_the_example_of_lemma_3_is_solved_as_well_as_by_brute_force(seed):
    rng = np.random.default_rng(seed)
    data = expansion(rng, 1, 12, 4, 2)
    free = Structure.static(INPUTS, ["y1", "y2", "y3"])
    structure = free.constrained({"p/y3": 0, "q/y1": 0}, [["y2"]])
    best = design.shortcut(data.samples[:, 1:], data.gains[0, 1:], data.hessians[0], data.noise[1:])
    H = restructured(structure, data, best)
    assert H[0, 3] == H[1, 1] == 0 and H[0, 2] == pytest.approx(H[1, 2])

    def loss(x):
        return data.loss(np.array([[x[0], x[1], 1, 0], [x[2], 0, 1, x[3]]]))

    assert data.loss(H) <= min(minimize(loss, rng.normal(size=4)).fun for _ in range(5)) * 1.0001


def test_names_reach_one_step_one_cv_or_all():
    free = Structure.batch(2, STEPS, INPUTS, SENSORS)
    family = free.constrained({"b": 0, "q@2/constant": 7}, [["p/a"]]).family()
    H = family.offset + family.step(np.arange(1.0, 1 + family.basis.shape[1]))
    assert not H[:, 2::4].any() and H[5, 0] == 7
    assert H[0, 1] == H[2, 5] == H[4, 9] and len({H[0, 1], H[1, 1], H[3, 5], H[5, 9]}) == 4


@pytest.mark.parametrize(
    ("fix", "tie", "message"),
    [
        (
            {"p/a": 1, "q/b": 2},
            [["p/a", "q/b"]],
            r"p@0/a@0 must be 1 by fix p/a=1, and 2 by fix q/b",
        ),
        ({"a@0": 1, "a@2": 0}, [], "1 by fix a@0=1, and 0 by fix a@2=0"),
        ({"p@1/p@1": 2}, [], "-1 by the structure"),
        ({"p@0/a@1": 2}, [], "0 by the structure"),
        ({"p/a": 1}, [["p/a", "q@0/q@0"]], r"1 by fix p/a=1, and -1 by tie"),
        ({"A": 0}, [], "no entry 'A'.*Did you mean 'a'"),
        ({"a@3": 0}, [], "@0 to @2"),
        ({}, [[]], "two entries"),
    ],
)
def test_contradictions_are_refused_by_name(fix, tie, message):
    with pytest.raises(ConfigError, match=message):
        Structure.batch(3, STEPS, INPUTS, SENSORS).constrained(fix, tie)


def test_an_entry_that_the_data_leave_undecided_is_named():
    data = expansion(np.random.default_rng(0), 20, 1, 13, 6)
    data.optima[..., 2], data.noise[2] = 4, 0
    with pytest.raises(DesignError, match=r"p@0/b@0 .* zero noise"):
        batch_shortcut(Structure.batch(2, STEPS, INPUTS, SENSORS), data, np.eye(6), np.ones(6))
