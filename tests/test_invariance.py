"""No result depends on the offset or scale of the cost, or on the units or origin of a variable."""

import numpy as np
import pytest

import dcv
from dcv.stages import HardExampleMining, Imitation, Perturbation, PolicyOptimisation
from tests.invariance import CASES, Change

DATA = {"scenarios": 16, "validation": 8, "workers": 1}
FIT = {"data": DATA, "trainer": {"max_epochs": 6}, "examples": 100, "width": 6}
FIT["activation"] = "tanh"  # a ReLU that rounding switches on or off would act like another seed
STAGES = [
    Perturbation(states=10),
    Imitation(),
    HardExampleMining(rounds=1, visits=10, trials=32, tolerance=0),
    PolicyOptimisation(steps=2, tolerance=0),
]


def results(make, change):
    case = make(change)
    controller = dcv.fit(case, stages=STAGES, **FIT)
    return controller, dcv.evaluate(controller, case, scenarios=8, trials=0, data=DATA)


@pytest.mark.parametrize(
    ("seed", "make"), list(enumerate(CASES)), ids=lambda x: getattr(x, "__name__", x)
)
def test_a_fit_and_its_evaluation_are_the_same_in_other_terms(seed, make):
    change = Change.drawn(seed)
    (first, plain), (second, restated) = (results(make, c) for c in (Change(), change))
    outcomes = ([row["outcome"] for row in c.record.metrics["plan"]] for c in (first, second))
    assert next(outcomes) == next(outcomes)
    inputs = change.undone("u", restated.runs.inputs)
    np.testing.assert_allclose(inputs, plain.runs.inputs, atol=1e-5)
    for key in ("loss_mean", "loss_accuracy"):
        assert restated.metrics[key] / change.scale == pytest.approx(plain.metrics[key], rel=1e-3)
    for key in ("loss_percent_of_spread", "violation_relative", "spectral_radius"):
        assert restated.metrics.get(key, 0) == pytest.approx(plain.metrics.get(key, 0), rel=1e-3)
