"""Calibration on a real plant's record, and how often its intervals hold the truth.

The record is the Cascaded Tanks benchmark's `dataBenchmark.csv`, which --tanks names.
"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd
from casadi import exp
from scipy.signal import lfilter

import dcv
from dcv import Parameter, Uniform
from examples.my_reactor import reactor
from examples.tanks import tanks
from experiments.study import SEEDS, Array, Study

STUDY = Study("calibration")
TRUTH = {"k0": 0.5, "activation": 5000.0, "heat": 15.0, "transfer": 0.5}
LOGS, SAMPLES, WARM_UP = 100, 200, 50


def real_tanks(path: str) -> None:
    measured, rows = pd.read_csv(path)["yVal"].to_numpy(), []
    for model, seed in [("plain", 0), *((m, s) for m in ("overflow", "learnt") for s in SEEDS)]:
        started, first = time.process_time(), {"pump": "uEst", "level": "yEst"}
        calibration = dcv.calibrate(tanks(model, seed), path, columns=first, seed=seed)
        seconds = time.process_time() - started
        level = calibration.predict(path, columns={"pump": "uVal", "level": "yVal"})["level"]
        rows.append([model, seed, np.sqrt(np.mean((level - measured)[WARM_UP:] ** 2)), seconds])
    STUDY.table("tanks", ["model", "seed", "RMS error of the second record, V", "seconds"], rows)


def rates(v: Any) -> dict[str, Any]:
    reaction = v.k0 * exp(v.activation * (1 / 330 - 1 / v.T)) * v.cA
    heating = v.heat * reaction + v.transfer * (v.T_jacket - v.T)
    return {
        "cA": v.flow * (v.cA_feed - v.cA) - reaction,
        "cB": reaction - v.flow * v.cB,
        "T": v.flow * (v.T_feed - v.T) + heating,
    }


def unknown_reactor(spreads: dict[str, float]) -> dcv.DynamicCase:
    """The worked example, each of whose constants is uncertain by the share in `spreads`."""
    known = reactor()
    constants = [
        Parameter(name, distribution=Uniform.around(value, spreads.get(name, 0)))
        for name, value in TRUTH.items()
    ]
    return dcv.DynamicCase(
        "unknown_reactor",
        states=known.states,
        inputs=known.inputs,
        disturbances=known.disturbances,
        parameters=constants,
        measurements=known.measurements,
        dynamics=rates,
        stage_cost=lambda v: (
            100 * (v.cB - 0.65) ** 2 + 2 * (v.flow - 0.45) ** 2 + 1e-4 * (v.T_jacket - 330) ** 2
        ),
        sample_time=0.5,
        steps=40,
        horizon="infinite",
    )


def logged(truth: Array, rng: np.random.Generator, memory: float) -> dict[str, Array]:
    """A log in closed loop, by the midpoint rule. `memory` correlates the sensors' noise."""
    (k0, activation, heat, transfer), h = truth, 0.5 / 40
    x, feed = rng.uniform([[0.4, 0.3, 320], [0.9, 0, 300]], [[0.6, 0.7, 335], [1.3, 0, 320]])
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(SAMPLES, 2)), axis=0)
    rows, plans = [], rng.uniform([0.2, 322], [0.7, 338], (SAMPLES // 10, 2)).repeat(10, axis=0)
    for (flow, wanted), errors in zip(plans, noise * [0.003, 0.12], strict=True):
        y = x[1:] + errors
        jacket = np.clip(335 + 2 * (wanted - y[1]), 300, 370)
        rows.append([*y, flow, jacket])
        for _ in range(40):
            point = x
            for share in (0.5, 1):
                made = k0 * np.exp(activation * (1 / 330 - 1 / point[2])) * point[0]
                heating = heat * made + transfer * (jacket - point[2])
                point = x + share * h * (flow * (feed - point) + [-made, made, heating])
            x = point
    return dict(zip(("cB", "T", "flow", "T_jacket"), np.transpose(rows), strict=True))


def coverage() -> None:
    """Each log has its own true parameters, within 30 % of the middle of priors that reach 50 %."""
    case, rows = unknown_reactor(dict.fromkeys(TRUTH, 0.5)), []
    for label, memory in (("white", 0.0), ("correlated by 0.8", 0.8)):
        rng, held = np.random.default_rng(0), np.zeros(len(TRUTH), dtype=int)
        for _ in range(LOGS):
            truth = rng.uniform(0.7, 1.3, len(TRUTH)) * [*TRUTH.values()]
            found = dcv.calibrate(case, logged(truth, rng, memory)).parameters.values()
            low, high = np.transpose([estimate.interval for estimate in found])
            held += (low < truth) & (truth < high)
        rows.append([label, *held])
    STUDY.table("coverage", ["noise", *TRUTH], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tanks", help="the benchmark's file; without it, the intervals are tried")
    path = parser.parse_args().tanks
    real_tanks(path) if path else coverage()
