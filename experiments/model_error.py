"""Controllers of the worked example and of `four_tanks`, on plants that differ from their models.

Fits are kept in the folder of the study `service`.
"""

from typing import Any

import numpy as np
from casadi import exp, vertcat

import dcv
from examples.my_reactor import reactor
from experiments.calibration import unknown_reactor
from experiments.service import fitted
from experiments.study import Study, run_parts

STUDY = Study("model_error")
LONG = 400  # samples, which is ten of the reactor's runs
BARE: dict[str, Any] = {"faults": False, "robustness": False}
ALONE: dict[str, Any] = BARE | {"trials": 0, "duration": 1}
PLANTS = {
    "as designed": {},
    "reaction 15 % slower": {"activity": 0.85},
    "heat transfer 30 % lower": {"transfer": 0.7},
    "the jacket lags by 0.5 min": {"lag": 0.5},
    "B decays at 0.03/min": {"decay": 0.03},
}


def plant(
    steps: int,
    activity: float = 1.0,
    transfer: float = 1.0,
    lag: float = 0.0,
    decay: float = 0.0,
) -> dcv.DynamicCase:
    design = reactor()

    def dynamics(v: Any) -> dict[str, Any]:
        reaction = activity * 0.5 * exp(5000 * (1 / 330 - 1 / v.T)) * v.cA
        heating = transfer * 0.5 * ((v.T_wall if lag else v.T_jacket) - v.T)
        return {
            "cA": v.flow * (v.cA_feed - v.cA) - reaction,
            "cB": reaction - (v.flow + decay) * v.cB,
            "T": v.flow * (v.T_feed - v.T) + 15 * reaction + heating,
        } | ({"T_wall": (v.T_jacket - v.T_wall) / lag} if lag else {})

    return dcv.DynamicCase(
        "plant",
        states=[*design.states, *[dcv.State("T_wall", "K", initial=335)] * bool(lag)],
        inputs=design.inputs,
        disturbances=design.disturbances,
        measurements=design.measurements,
        dynamics=dynamics,
        stage_cost=lambda v: design.stage_cost(
            vertcat(v.cA, v.cB, v.T), [], vertcat(v.flow, v.T_jacket), [0, 0], v.t
        ),
        sample_time=design.sample_time,
        steps=steps,
        horizon="infinite",
    )


def undeclared(seeds: list[int]) -> None:
    """The loop has settled if no run's jacket moves more, late on, than with the exact model."""
    rows = []
    for method, seed in [*(("dcv", seed) for seed in seeds), ("mpc", 0)]:
        controller = fitted(reactor(), method, seed)
        for label, errors in PLANTS.items():
            loss = dcv.evaluate(controller, plant(40, **errors), scenarios=100, **ALONE).metrics[
                "loss_mean"
            ]
            runs = dcv.evaluate(controller, plant(LONG, **errors), scenarios=100, **ALONE).runs
            assert runs
            excess, late = np.maximum(runs.excess[..., 0], 0), slice(LONG // 2, None)
            figures = excess, excess[:, late].mean(axis=1), runs.inputs[:, late, 1].std(axis=1)
            rows.append([label, method, seed, loss, *map(np.nanmax, figures)])
    columns = ["largest excess, K", "largest mean excess late on, K", "jacket's scatter late on, K"]
    STUDY.table("undeclared", ["plant", "method", "seed", "mean loss", *columns], rows)


def price(seeds: list[int]) -> None:
    """What integral action costs on the exact model."""
    rows = []
    for method, seed in (("dcv", seeds[0]), ("mpc", 0)):
        pair = (
            fitted(reactor(), method, seed),
            dcv.fit(reactor(), method, seed=seed, integral_action=False),
        )
        found = [dcv.evaluate(c, reactor(), duration=1000, **BARE).metrics for c in pair]
        rows.append(
            [
                method,
                *(m["loss_mean"] for m in found),
                *(m["long_run"]["average_cost"] for m in found),
            ]
        )
    columns = ["loss with it", "without", "long-run cost with it", "without"]
    STUDY.table("price", ["method", *columns], rows)


def declared(seeds: list[int]) -> None:
    case, rows = unknown_reactor({"transfer": 0.3}), []
    for seed in seeds:
        found = dcv.evaluate(fitted(case, "dcv", seed), case, duration=1, **BARE).metrics
        rows.append([seed, found["loss_mean"], f"{found['risk_events']} of {found['risk_trials']}"])
    STUDY.table("declared", ["seed", "mean loss", "runs over the limit"], rows)


class Tanks:
    """`four_tanks` by Euler's rule, whose pumps give `gains` times their flow."""

    def __init__(self, gains: tuple[float, float]) -> None:
        self.case, self.gains = dcv.cases.four_tanks(), np.array(gains)

    def reset(self, seed: int) -> Any:
        self.rng = np.random.default_rng(seed)
        self.h, self.leak = np.array([12.6, 13.0, 4.8, 4.9]), self.rng.uniform(-0.5, 0.5)
        return self.h[:2] + self.rng.normal(0, 0.05, 2)

    def step(self, u: Any) -> Any:
        for _ in range(2):
            self.h = (
                self.h + 5 * self.case.rates(self.h, [], self.gains * u, self.leak, 0).full()[:, 0]
            )
        return self.h[:2] + self.rng.normal(0, 0.05, 2)


def pumps(seeds: list[int]) -> None:
    rows = []
    for method, seed in [*(("dcv", seed) for seed in seeds), ("mpc", 0)]:
        controller, offsets = fitted(dcv.cases.four_tanks(), method, seed), []
        for gains in ((1, 1), (0.8, 0.8), (1.2, 1.2), (0.8, 1.2), (1.2, 0.8)):
            runs = dcv.evaluate(controller, Tanks(gains), scenarios=8, steps=1500).runs
            assert runs
            offsets.append(np.abs(runs.measurements[:, 750:].mean(axis=1) - [12.6, 13]).max())
        rows.append([method, seed, *offsets])
    STUDY.table(
        "pumps",
        ["method", "seed", "exact", "both low", "both high", "low, high", "high, low"],
        rows,
    )


if __name__ == "__main__":
    run_parts(__doc__, undeclared, price, declared, pumps)
