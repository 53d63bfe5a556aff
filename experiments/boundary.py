"""What each method does at the boundary between two optima, under noise.

`detour` starts on the axis through the disc, and `boilers` with equal loads. Either way is then as
good as the other, and a mean of the two is far worse.
"""

import argparse
from typing import Any

import numpy as np

import dcv
from experiments.study import COLOURS, Study, panels

STUDY = Study("boundary")
RUNS = 200
METHODS = ("dcv", "explicit", "mpc")
NEAR = np.linspace(-0.02, 0.02, RUNS)  # of the boundary, which is within one deviation of a sensor
STARTS = {
    "detour": {"y": NEAR.tolist(), "vy": [0.0] * RUNS},
    "boilers": {"steam1": (0.5 + NEAR).tolist(), "steam2": [0.5] * RUNS},
}


def fitted(case: dcv.DynamicCase, method: str) -> dcv.Controller:
    if not (path := STUDY.folder / f"{case.name}-{method}.ckpt").exists():
        dcv.fit(case, method).save(path)
    return dcv.load(path)


def main(names: list[str]) -> None:
    rows, (figure, axes) = [], panels(len(names) * len(METHODS), columns=len(METHODS))
    for i, name in enumerate(names):
        case = getattr(dcv.cases, name)(noise=0.02)
        for j, method in enumerate(METHODS):
            options: dict[str, Any] = {"faults": False, "robustness": False, "duration": 1}
            found = dcv.evaluate(
                fitted(case, method), case, scenarios=STARTS[name], trials=0, **options
            )
            assert found.runs
            excess = 100 * found.scenarios["loss"] / found.scenarios["optimal_cost"]
            broken = int((found.runs.violations > 1e-7).any(axis=1).sum())
            rows.append([name, method, excess.mean(), excess.max(), broken])
            ax, states = axes[i * len(METHODS) + j], found.runs.states[::4]
            ax.plot(states[..., 0].T, states[..., 1].T, color=COLOURS[j], lw=0.6, alpha=0.5)
            ax.set(
                title=f"{name}, {method}", xlabel=case.states[0].name, ylabel=case.states[1].name
            )
            if name == "detour":
                angles = np.linspace(0, 2 * np.pi)
                ax.fill(np.cos(angles), np.sin(angles), color="0.8")
    columns = ["mean % above the optimum", "largest", f"runs of {RUNS} over a limit"]
    STUDY.table("boundary", ["case", "method", *columns], rows)
    STUDY.figure("boundary", figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=STARTS, default=list(STARTS))
    main(parser.parse_args().cases)
