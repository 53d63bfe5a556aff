"""Small dynamic cases, each of which can be stated in other units and with another cost.

`batch(change)` is the same process as `batch()`, so every result must be the same once `change`
is undone. The optimal costs of each case spread over about 1.
"""

from dataclasses import dataclass, field
from types import SimpleNamespace

import casadi as ca
import numpy as np

import dcv

NAMES = ("x", "y", "u", "d")


@dataclass(frozen=True)
class Change:
    """A run's cost becomes scale * (cost + offset), and a variable unit * (value + origin)."""

    offset: float = 0.0
    scale: float = 1.0
    units: dict = field(default_factory=dict)
    origins: dict = field(default_factory=dict)

    @classmethod
    def drawn(cls, seed):
        """Offsets up to 1e6, scales and units from 1e-6 to 1e6, and origins up to 1e4."""
        rng = np.random.default_rng(seed)

        def size(least, most, signed=False):
            return float(10 ** rng.uniform(least, most) * (rng.choice([-1, 1]) if signed else 1))

        return cls(
            size(3, 6, signed=True),
            size(-6, 6),
            {name: size(-6, 6) for name in NAMES},
            {name: size(0, 4, signed=True) for name in NAMES},
        )

    def applied(self, name, value):
        return self.units.get(name, 1.0) * (value + self.origins.get(name, 0.0))

    def undone(self, name, value):
        return value / self.units.get(name, 1.0) - self.origins.get(name, 0.0)

    def original_cost(self, cost):
        """Of a whole run. A loss, which is a difference of costs, is only divided by `scale`."""
        return cost / self.scale - self.offset


NONE = Change()
EXTREMES = (Change(1e6, 1e-6), Change(-1e6, 1e6))


def batch(change=NONE):
    """A fed batch that is paid for its product y at the end, with a limit on its reactant x."""
    return _stated(
        change,
        "batch",
        starts={"x": (0.1, 0.5), "y": (0.0, 0.1)},
        bounds={"x": (None, 0.7), "u": (0.0, 2.0)},
        load=(0.8, 1.2),
        dynamics=lambda v: {"x": v.u - v.d * v.x - v.x**2, "y": v.d * v.x},
        stage_cost=lambda v: 0.5 * v.u**2,
        terminal_cost=lambda v: -4 * v.y,
        sample_time=0.25,
        steps=8,
    )


def infinite(change=NONE):
    """A lag with a nonlinear drain, which an input that saturates brings to a set point."""
    return _stated(
        change,
        "infinite",
        starts={"x": (-1.0, 1.0)},
        bounds={"u": (-0.6, 0.6)},
        load=(-0.1, 0.1),
        dynamics=lambda v: {"x": v.u + v.d - 0.3 * ca.sin(v.x)},
        stage_cost=lambda v: 2 * v.x**2 + 0.5 * v.u**2,
        sample_time=0.5,
        steps=12,
        horizon="infinite",
    )


def two_optima(change=NONE):
    """Two wells. The left one is the deeper, but from far right it is not worth the way."""
    return _stated(
        change,
        "two_optima",
        starts={"x": (-0.5, 1.5)},
        bounds={"u": (-0.5, 0.5)},
        load=(0.1, 0.2),
        dynamics=lambda v: {"x": v.x + v.u},
        stage_cost=lambda v: (v.x**2 - 1) ** 2 + v.d * v.x + v.u**2,
        sample_time=1,
        steps=12,
        discrete=True,
    )


CASES = (batch, infinite, two_optima)


def _stated(
    change, name, *, starts, bounds, load, dynamics, stage_cost, terminal_cost=None, **rest
):
    """Half of the offset goes into the terminal cost, if there is one. Everything is measured."""

    def pair(name, ends):
        return tuple(None if end is None else change.applied(name, end) for end in ends)

    def original(v):
        return SimpleNamespace(**{n: change.undone(n, v[n]) for n in (*starts, "u", "d")})

    def rates(v):
        given = dynamics(original(v))
        if rest.get("discrete"):
            return {n: change.applied(n, after) for n, after in given.items()}
        return {n: change.units.get(n, 1.0) * rate for n, rate in given.items()}

    at_end = change.offset / 2 if terminal_cost else 0.0
    rate = (change.offset - at_end) / (rest["steps"] * rest["sample_time"])
    return dcv.DynamicCase(
        name,
        states=[
            dcv.State(
                n, initial=dcv.Uniform(*pair(n, ends)), bounds=pair(n, bounds.get(n, (None, None)))
            )
            for n, ends in starts.items()
        ],
        inputs=[dcv.Input("u", bounds=pair("u", bounds["u"]))],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(*pair("d", load)))],
        measurements=[dcv.Measurement(n) for n in (*starts, "d")],
        dynamics=rates,
        stage_cost=lambda v: change.scale * (stage_cost(original(v)) + rate),
        terminal_cost=terminal_cost
        and (lambda v: change.scale * (terminal_cost(original(v)) + at_end)),
        **rest,
    )
