"""Every built-in network with every loss, on three cases with several optima.

Each cell is one training on the same examples, with no further attempt and no closed loop.
"""

import argparse
import os
from itertools import product
from typing import Any

import joblib
import numpy as np

import dcv
from experiments.study import SEEDS, Study

NETWORKS = ("mlp", "monotone", "gru")
LOSSES = ("contrastive", "contrastive_published", "gain_normalised", "infonce")
CASES = {"hyperbola": "loss_mean", "luus_cstr": "excess_percent", "pendulum": "excess_percent"}


def result(name: str, network: str, loss: str, seed: int) -> float:
    """Return the figure, which is infinite if the fit or any closed loop fails."""
    case, metric = getattr(dcv.cases, name)(), CASES[name]
    options: dict[str, Any] = {"attempts": 1, "rounds": 0, "examples": 1500, "seed": seed}
    options |= {"closed_loop": 0, "radius": 0.1 if name == "hyperbola" else None}
    try:
        controller = dcv.fit(
            case, network=network, loss=loss, trainer={"max_epochs": 60}, **options
        )
        metrics = dcv.evaluate(controller, case).metrics
    except dcv.DcvError as error:
        print(name, network, loss, seed, error, flush=True)
        return np.inf
    print(name, network, loss, seed, metrics[metric], metrics["failed_scenarios"], flush=True)
    return np.inf if metrics["failed_scenarios"] else metrics[metric]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=-1, help="fits at a time")
    os.environ["OMP_NUM_THREADS"] = "1"
    cells = list(product(NETWORKS, LOSSES, CASES, SEEDS))
    jobs = (
        joblib.delayed(result)(name, network, loss, seed) for network, loss, name, seed in cells
    )
    figures = np.reshape(
        joblib.Parallel(parser.parse_args().jobs)(jobs), (-1, len(CASES), len(SEEDS))
    )
    rows = [
        [*pair, *(", ".join(f"{value:.2g}" for value in seeds) for seeds in row)]
        for pair, row in zip(product(NETWORKS, LOSSES), figures, strict=True)
    ]
    columns = [
        "network",
        "loss",
        "hyperbola: mean error",
        "luus_cstr: % above",
        "pendulum: % above",
    ]
    Study("networks_by_losses").table("table", columns, rows)


if __name__ == "__main__":
    main()
