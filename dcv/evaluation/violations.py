"""How far a closed loop breaks its constraints: Table 4 of Zhou et al. on dynamic CVs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcv.arrays import Array, Mask
from dcv.process.variables import Constraint, limits
from dcv.report.headlines import violated
from dcv.report.precision import significant
from dcv.simulation.episodes import Runs

ROUNDING = 1e-7  # of a constrained quantity's spread: anything less is no violation


@dataclass(frozen=True)
class Violations:
    """The worst moment of each constraint in each scenario.

    Attributes:
        excess: (n, n_g), by how much the quantity passes its limit; NaN where that is not known.
        values: (n, n_g), the quantity at about that moment, which tells the limit in question.
        spreads: (n_g,), how far each quantity varies in optimal operation.
    """

    constraints: Sequence[Constraint]
    excess: Array
    values: Array
    spreads: Array

    @classmethod
    def of(cls, constraints: Sequence[Constraint], runs: Runs, spreads: Array) -> "Violations":
        """Return those of runs in time."""
        worst = np.where(np.isnan(runs.excess), -np.inf, runs.excess).argmax(axis=1, keepdims=True)
        values = np.take_along_axis(runs.constrained, worst, axis=1)[:, 0]
        return cls(constraints, runs.violations, values, spreads)

    @property
    def kept(self) -> Mask:
        """The scenarios in which no constraint was broken by more than rounding."""
        return np.asarray((self.excess <= ROUNDING * self.spreads).all(axis=1))

    @property
    def safe(self) -> Mask:
        """Those that count as good towards a risk, as no noisy loop meets an equality exactly."""
        equal = np.array([constraint.equality for constraint in self.constraints], dtype=bool)
        return np.asarray(((self.excess <= ROUNDING * self.spreads) | equal).all(axis=1))

    def metrics(self) -> dict[str, Any]:
        known = ~np.isnan(self.excess).any(axis=1)
        amounts, values = np.maximum(self.excess[known], 0), self.values[known]
        lower, upper = limits(self.constraints)
        with np.errstate(all="ignore"):
            nearest = np.where(np.isinf(lower) | (upper - values < values - lower), upper, lower)
            shares = np.where((amounts > 0) | (nearest == 0), amounts / np.abs(nearest), 0)

        def by_name(figures: Array) -> dict[str, float]:
            return dict(zip((c.title for c in self.constraints), figures.tolist(), strict=True))

        percent = by_name(100 * shares.mean(axis=0))
        return {
            "violation_max": by_name(amounts.max(axis=0)),
            "violation_mean": by_name(amounts.mean(axis=0)),
            "violation_mean_percent": {name: p for name, p in percent.items() if np.isfinite(p)},
            "violation_share": by_name((amounts > ROUNDING * self.spreads).mean(axis=0)),
            "violation_relative": float((amounts / self.spreads).max(initial=0.0)),
        }


def violations_table(constraints: Sequence[Constraint], metrics: dict[str, Any]) -> dict[str, Any]:
    """Return a row for each constraint that was broken."""
    units = {constraint.title: constraint.unit for constraint in constraints}
    keys = ("violation_max", "violation_mean", "violation_mean_percent")
    return {
        "columns": [
            "Constraint",
            "Unit",
            "Largest",
            "Mean of each scenario's largest",
            "That mean, % of the limit",
            "% of scenarios",
        ],
        "rows": [
            [
                name,
                units[name] or None,
                *(significant(metrics[key].get(name)) for key in keys),
                significant(100 * metrics["violation_share"][name]),
            ]
            for name in violated(metrics)
        ],
    }
