from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import sqrtm

from dcv.design.subsets import Subset, best_subsets
from dcv.errors import DesignError

CRITERIA = ["worst", "average"]
quick = settings(max_examples=100, deadline=None, derandomize=True, database=None)


def gaussian_problem(rng, n_y, n_u, n_d, noise=0.3):
    sensitivity = rng.normal(size=(n_y, n_d))
    moment = sensitivity @ sensitivity.T + np.diag((noise * rng.uniform(0.3, 3, n_y)) ** 2)
    root = rng.normal(size=(n_u, n_u))
    return moment, rng.normal(size=(n_y, n_u)), root @ root.T + np.eye(n_u)


@st.composite
def searches(draw):
    """A generator for the matrices, their dimensions (n_y, n_u, n_d), and what to search for."""
    n_u = draw(st.integers(1, 4))
    n_y = draw(st.sampled_from(range(11, n_u - 1, -1)))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    request = {
        "size": int(rng.integers(n_u, n_y + 1)),
        "count": draw(st.sampled_from([1, 2, 7])),
        "criterion": draw(st.sampled_from(CRITERIA)),
    }
    return rng, (n_y, n_u, draw(st.integers(0, 5))), request


def brute_force(moment, gain, hessian, size, criterion):
    """The loss of every full-rank subset, from the input error that its optimal H leaves."""
    subsets = np.array(list(combinations(range(len(gain)), size)))
    subsets = subsets[np.linalg.matrix_rank(gain[subsets], tol=1e-10) == len(hessian)]
    factor = np.linalg.cholesky(moment[subsets[:, :, None], subsets[:, None, :]])
    error = sqrtm(hessian) @ np.linalg.pinv(np.linalg.solve(factor, gain[subsets]))
    losses = 0.5 * np.linalg.matrix_norm(error, ord=2 if criterion == "worst" else "fro") ** 2
    return dict(zip(map(tuple, subsets.tolist()), losses, strict=True))


def assert_best(found, problem, size, count, criterion, rel=1e-7):
    losses = brute_force(*problem, size, criterion)
    reported = [subset.loss for subset in found]
    assert reported == sorted(reported)
    assert reported == pytest.approx(sorted(losses.values())[:count], rel=rel, abs=0)
    assert reported == pytest.approx([losses[subset.indices] for subset in found], rel=rel, abs=0)
    assert len({subset.indices for subset in found}) == len(found)


@quick
@given(searches())
def test_agrees_with_brute_force(search):
    rng, shape, request = search
    problem = gaussian_problem(rng, *shape)
    assert_best(best_subsets(*problem, **request), problem, **request)


@quick
@given(searches())
def test_units_do_not_matter(search):
    rng, shape, request = search
    moment, gain, hessian = problem = gaussian_problem(rng, *shape)
    y, u = (10 ** rng.uniform(-12, 12, n) for n in gain.shape)
    rescaled = moment * np.outer(y, y), gain * np.outer(y, u), hessian * np.outer(u, u)
    assert_best(best_subsets(*rescaled, **request), problem, **request)


@quick
@given(searches())
def test_nearly_noiseless_measurements(search):
    rng, shape, request = search
    problem = gaussian_problem(rng, *shape, noise=10 ** rng.uniform(-5, -3))
    assert_best(best_subsets(*problem, **request), problem, **request, rel=1e-4)


@quick
@given(searches())
def test_sensors_of_very_different_quality(search):
    rng, shape, request = search
    moment, gain, hessian = gaussian_problem(rng, *shape)
    problem = moment, gain * 10 ** rng.uniform(-3, 3, (len(gain), 1)), hessian
    assert_best(best_subsets(*problem, **request), problem, **request, rel=1e-6)


@quick
@given(searches())
def test_ties_among_duplicate_collinear_and_blind_sensors(search):
    rng, (n_y, n_u, n_d), request = search
    originals = rng.normal(size=(n_u + 1, n_u + n_d))
    copies = originals[rng.integers(n_u + 1, size=n_y - n_u)]
    copies *= rng.choice([1, 1, -3, 0], size=(n_y - n_u, 1))
    gain, sensitivity = np.hsplit(rng.permutation(np.vstack([originals[:n_u], copies])), [n_u])
    problem = sensitivity @ sensitivity.T + 0.1 * np.eye(n_y), gain, np.eye(n_u)
    assert_best(best_subsets(*problem, **request), problem, **request)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("size", [4, 7, 12])
def test_a_search_of_many_batches(criterion, size):
    problem = gaussian_problem(np.random.default_rng(size), n_y=17, n_u=4, n_d=8)
    request = {"size": size, "count": 40, "criterion": criterion}
    assert_best(best_subsets(*problem, **request), problem, **request)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_independent_sensors_of_one_input_are_taken_by_signal_to_noise(criterion):
    rng = np.random.default_rng(0)
    gain, noise = rng.normal(size=60), rng.uniform(0.5, 2, 60)
    information = (gain / noise) ** 2
    best = np.sort(np.argsort(information)[-20:])
    found = best_subsets(np.diag(noise**2), gain[:, None], [[3.0]], 20, criterion=criterion)
    assert found == [Subset(tuple(best), pytest.approx(1.5 / information[best].sum()))]


@pytest.mark.parametrize("criterion", CRITERIA)
def test_does_not_enumerate_a_vast_tie(criterion):
    (found,) = best_subsets(np.eye(40), np.ones((40, 1)), np.eye(1), 15, criterion=criterion)
    assert found.loss == pytest.approx(0.5 / 15)


def test_returns_only_the_subsets_of_full_rank():
    gain = np.vstack([np.eye(6), np.zeros((34, 6))])
    found = best_subsets(np.eye(40), gain, np.eye(6), 6, count=3)
    assert found == [Subset((0, 1, 2, 3, 4, 5), pytest.approx(3.0))]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"size": 1}, "Too few measurements"),
        ({"size": 4}, "only 3"),
        ({"size": 2.5}, "size .* positive integer"),
        ({"count": 0}, "count .* positive integer"),
        ({"criterion": "wrost"}, "Did you mean 'worst'"),
        ({"gain": np.outer([0.1, 0.2, 0.7], [1, 3])}, "gain is rank-deficient"),
        ({"gain": np.outer([1, 2, 3], [1, 0])}, "gain is rank-deficient"),
        ({"gain": np.full((3, 2), np.nan)}, "gain .* not finite"),
        ({"gain": np.ones((4, 2))}, r"moment must have the shape \(4, 4\)"),
        ({"hessian": np.eye(3)}, r"Hessian must have the shape \(2, 2\)"),
        ({"hessian": [[1, 2], [2, 1]]}, "Hessian is not positive definite"),
        ({"hessian": np.ones((2, 2))}, "Hessian is not positive definite"),
        ({"hessian": [[1, 0.5], [0, 1]]}, "Hessian is not symmetric"),
        ({"moment": np.diag([1, 0, 1])}, "zero noise"),
        ({"moment": np.outer([1e-6, 0.3, 7e5], [1e-6, 0.3, 7e5])}, "zero noise"),
    ],
)
def test_errors_name_their_cause(change, cause):
    valid = {"moment": np.eye(3), "gain": np.eye(3, 2), "hessian": np.eye(2), "size": 2}
    with pytest.raises(DesignError, match=cause):
        best_subsets(**valid | change)
