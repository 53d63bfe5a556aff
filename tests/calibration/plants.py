"""Plants that are simulated here, apart from the package, and cases that do not know them."""

import numpy as np
from scipy.signal import lfilter

import dcv
from dcv import Measurement, Parameter, State, Uniform
from tests.processes import tank


def lagging(**changes):
    """x' = gain u - rate x."""
    parts = {
        "parameters": [Parameter(name, distribution=Uniform(0.1, 2)) for name in ("rate", "gain")],
        "dynamics": lambda v: {"x": v.gain * v.u - v.rate * v.x},
    }
    return tank(**parts | changes)


def steps(count, rng):
    return rng.uniform(-0.5, 0.5, count // 5 + 1).repeat(5)[:count]


def lag_log(seed=0, count=200, rate=0.4, gain=1.3, noise=0.02, memory=0.0, start=0.7):
    """The exact solution, sampled every 0.5."""
    rng, a = np.random.default_rng(seed), np.exp(-0.5 * rate)
    u = steps(count, rng)
    true = lfilter([0, (1 - a) * gain / rate], [1, -a], u) + start * a ** np.arange(count)
    errors = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(0, noise, count))
    return {"t": 0.5 * np.arange(count), "u": u, "x": true + errors, "true": true}


def runaway():
    return tank(
        states=[State("x", initial=Uniform(-1, 1))],
        inputs=[dcv.Input("u", bounds=(-9, 9))],
        parameters=[
            Parameter("a", distribution=Uniform(0.5, 2)),
            Parameter("b", distribution=Uniform(0.1, 2)),
        ],
        measurements=[Measurement("x")],
        dynamics=lambda v: {"x": v.a * v.x + v.b * v.u},
        discrete=True,
        sample_time=1,
    )


def runaway_log(seed, count=400):
    """x <- 1.4 x + 0.5 u, held by feedback on a sensor whose noise is as large as the signal."""
    rng, x, rows = np.random.default_rng(seed), 0.0, []
    for wanted in steps(count, rng):
        y = x + rng.normal(0, 0.1)
        rows.append([u := 0.6 * wanted - 1.8 * y, y])
        x = 1.4 * x + 0.5 * u
    return dict(zip("ux", np.transpose(rows), strict=True))
