"""The derivative that `direct` descends, against differences, where bounds and a cascade act."""

import numpy as np
import pytest

import dcv
from dcv.methods.linear import direct


def batch():
    return dcv.DynamicCase(
        "saturating",
        states=[dcv.State("x", initial=dcv.Uniform(0, 2))],
        inputs=[dcv.Input("u", bounds=(-0.6, 0.6), noise=dcv.Normal(0, 0.1))],
        measurements=[dcv.Measurement("x", noise=dcv.Normal(0, 0.1))],
        dynamics=lambda v: {"x": v.x + v.u + 0.1 * v.x**2},
        stage_cost=lambda v: v.x**2 + v.u**2,
        sample_time=1,
        steps=3,
        discrete=True,
    )


@pytest.mark.parametrize(
    ("case", "options"),
    [
        (batch(), {"structure": 1}),
        (dcv.cases.evaporator(), {"measurements": ["F100", "F2", "F200"]}),
        (dcv.cases.evaporator(), {"measurements": ["F100", "F2", "F200"], "cascade": False}),
    ],
)
def test_the_slope_of_the_simulated_loss_is_exact(case, options, monkeypatch):
    slopes = []

    def probe(family, data, start, objective, tolerance):
        direction = family.step(np.random.default_rng(0).normal(size=family.basis.shape[1]))
        step = 1e-6 * direction * np.abs(start)
        difference = (objective(start + step)[0] - objective(start - step)[0]) / 2
        slopes.extend([np.sum(objective(start)[1] * step), difference])
        return start

    monkeypatch.setattr(direct, "descend", probe)
    dcv.fit(case, "direct", draws=2, data={"scenarios": 32, "validation": 4}, **options)
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-3)
