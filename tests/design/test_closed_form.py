"""The closed forms, against textbook formulas, simulation and the invariances they must have."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

from dcv import design
from dcv.errors import DesignError

seeds = st.integers(0, 10**6)


def problem(seed, n_y=6, n_u=2, n_d=2):
    """Return F, Gy, Juu, Wd and Wn."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n_u + 2, n_u))
    sizes = rng.uniform(0.5, 2, n_d), rng.uniform(0.05, 0.5, n_y)
    return rng.normal(size=(n_y, n_d)), rng.normal(size=(n_y, n_u)), root.T @ root, *sizes


def test_the_null_space_of_the_toy_is_y1_minus_y2():
    F = design.optimal_sensitivity([1, 0], [0, 1], 1, -1)
    assert_allclose(design.nullspace(F, [1, 0]), [[1, -1]])
    assert_allclose(design.exact_local(F, [1, 0], 1, 0), [[1, -1]])  # though there is no noise


@given(seeds)
def test_the_extended_null_space_is_alstads_formula(seed):
    rng, (Gd, G, Juu, _, Wn) = np.random.default_rng(seed), problem(seed)
    Jud = rng.normal(size=(2, 2))
    F = design.optimal_sensitivity(G, Gd, Juu, Jud)
    wanted = np.hstack([np.eye(2), np.linalg.solve(Juu, Jud)])
    expected = wanted @ np.linalg.pinv(np.hstack([G, Gd]) / Wn[:, None]) / Wn
    assert_allclose(design.extended_nullspace(F, G, Wn), expected, atol=1e-8)
    assert_allclose(design.nullspace(F[:4], G[:4]) @ F[:4], 0, atol=1e-7)


@given(seeds)
def test_exact_local_is_the_textbook_formula_and_nothing_loses_less(seed):
    F, G, Juu, Wd, Wn = problem(seed)
    H = design.exact_local(F, G, np.diag(Wd), Wn)
    textbook = np.linalg.solve(F * Wd**2 @ F.T + np.diag(Wn**2), G).T
    assert_allclose(H, design.decouple(textbook, G), atol=1e-9)
    other = H + 0.1 * np.random.default_rng(seed).normal(size=H.shape)
    best, same, worse = (design.local_loss(h, F, G, Juu, Wd, Wn) for h in (H, textbook, other))
    assert_allclose(best, same)
    assert best.worst < worse.worst and best.average < worse.average


def test_local_losses_are_those_of_the_simulated_linear_plant():
    F, G, Juu, Wd, Wn = problem(0, n_y=3, n_d=1)
    H, causes = (
        np.array([[1, 0.5, 0], [0, 1, -1]]),
        np.random.default_rng(0).normal(size=(4, 10**5)),
    )
    wrong = np.linalg.solve(H @ G, -H @ (F * Wd @ causes[:1] + Wn[:, None] * causes[1:]))
    losses = np.sum(wrong * (Juu @ wrong), axis=0) / 2
    expected = np.max(losses / np.sum(causes**2, axis=0)), losses.mean()
    assert_allclose(design.local_loss(H, F, G, Juu, Wd, Wn), expected, rtol=0.02)


@given(seeds)
def test_the_shortcut_is_equation_26_in_any_units(seed):
    rng, (_, G, Juu, _, Wn) = np.random.default_rng(seed), problem(seed)
    samples = 5 + rng.normal(size=(30, 6))
    Y = np.vstack([np.insert(samples, 0, 1, axis=1) / np.sqrt(30), np.diag([0, *Wn])])
    f = np.insert(G, 0, 0, axis=0)
    solved = np.linalg.solve(Y.T @ Y, f)
    expected = (solved @ np.linalg.inv(f.T @ solved) @ sqrtm(Juu)).T
    units = 10.0 ** rng.integers(-6, 7, 6)
    H = design.shortcut(samples * units, G * units[:, None], Juu, Wn * units)
    assert_allclose(H * [1, *units], expected, atol=1e-8)
    inputs = np.array([1e5, 1e-5])
    H = design.shortcut(samples, G / inputs, Juu / np.outer(inputs, inputs), Wn)
    assert_allclose(design.decouple(H, G), design.decouple(expected, G), atol=1e-8)


F, G, JUU, WD, WN = problem(1)


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("rank-deficient", lambda: design.exact_local(F, G[:, [0, 0]], WD, WN)),
        ("not positive definite", lambda: design.shortcut(F.T, G, np.diag([1, -1]), WN)),
        ("Too few measurements", lambda: design.exact_local(F[:1], G[:1], WD, 0.1)),
        ("Too few measurements", lambda: design.nullspace(F[:3], G[:3])),
        ("Rank deficiency", lambda: design.extended_nullspace(G, G, WN)),
        ("takes 4 measurements", lambda: design.nullspace(F, G)),
        ("zero noise", lambda: design.exact_local(F, G, WD, 0)),
        ("zero noise", lambda: design.extended_nullspace(F, G, 0)),
        ("singular", lambda: design.decouple(np.ones((2, 6)), G)),
        ("must have the shape", lambda: design.exact_local(F[:5], G, WD, WN)),
        ("not finite", lambda: design.exact_local(F * np.nan, G, WD, WN)),
        ("0 or more", lambda: design.exact_local(F, G, WD, -WN)),
    ],
)
def test_bad_matrices_are_refused_with_the_cause(cause, call):
    with pytest.raises(DesignError, match=cause):
        call()
