import numpy as np
import pytest

import dcv
from dcv.data.scenarios import draw, listed, stream
from dcv.errors import ConfigError
from tests.processes import linear_quadratic, tank


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_more_scenarios_keep_the_first_ones_and_follow_their_distribution(sampling):
    case = tank(disturbances=[dcv.Disturbance("d", distribution=dcv.Normal(3, 0.5))])
    few, many = (draw(case, n, sampling, stream("training", 0)) for n in (10, 4000))
    np.testing.assert_array_equal(few, many[:10])
    np.testing.assert_allclose(many.mean(axis=0), [0, 0, 3], atol=0.03)
    np.testing.assert_allclose(many.std(axis=0), [0, 3**-0.5, 0.5], atol=0.03)


def test_purposes_and_seeds_share_no_scenario():
    keys = [(purpose, seed) for purpose in ("training", "validation", "test") for seed in (0, 1)]
    values = np.concatenate([draw(tank(), 50, "random", stream(*key))[:, 1] for key in keys])
    assert len(np.unique(values)) == len(values)


def test_a_grid_spans_the_box():
    grid = draw(linear_quadratic(), 10, "grid", stream("training", 0))
    assert {tuple(row[1:]) for row in grid} == {(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)}
    with pytest.raises(ConfigError, match="at least 4 scenarios"):
        draw(linear_quadratic(), 3, "grid", stream("training", 0))


def test_listed_scenarios_name_what_is_uncertain():
    with pytest.raises(ConfigError, match="cannot set 'X'. Did you mean 'x'"):  # noqa: RUF043
        listed(tank(), {"X": [0.0]})
