"""Default DCVs beside MPC on the same Kalman filter, where states are hidden and sensors noisy."""

import argparse

import dcv
from examples.my_reactor import reactor
from experiments.intervals import estimate, ratio
from experiments.study import SEEDS, Study

CASES = {"four_tanks": dcv.cases.four_tanks(), "column": dcv.cases.column(), "reactor": reactor()}
FITS = [("mpc", 0), *(("dcv", seed) for seed in SEEDS), ("explicit", 0), ("nominal", 0)]


def compared(case: dcv.DynamicCase) -> list[list[object]]:
    rows: list[list[object]] = []
    results = []
    for method, seed in FITS:
        results.append(result := dcv.evaluate(dcv.fit(case, method, seed=seed), case))
        loss, metrics, step = (
            result.scenarios["loss"],
            result.metrics,
            result.timing["step_seconds"],
        )
        slow = results[0].timing["step_seconds"]
        assert step and slow
        worst = [max(metrics[f"violation_{k}"].values(), default=0.0) for k in ("max", "mean")]
        quality = [estimate(loss), ratio(loss, results[0].scenarios["loss"]), *worst]
        evidence = [metrics["failed_scenarios"], metrics.get("spectral_radius", "-")]
        times = [f"{1e6 * step:.3g}", f"{slow / step:.0f}", f"{result.timing['fit_seconds']:.0f}"]
        rows.append([method, seed, *quality, *evidence, *times])
        print(rows[-1], flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, help="run this one alone")
    chosen, study = parser.parse_args().case, Study("against_mpc")
    columns = ["method", "seed", "loss", "over MPC's", "largest violation", "mean violation"]
    columns += ["failed", "spectral radius", "step [us]", "times quicker", "fit [s]"]
    for name in [chosen] if chosen else CASES:
        study.table(name, columns, compared(CASES[name]))


if __name__ == "__main__":
    main()
