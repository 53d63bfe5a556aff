"""How time and memory grow with the number of `cstr` scenarios, and with the rows of a fit."""

from typing import Any

import dcv
from experiments.study import Study
from experiments.usage import isolated, measured


def pipeline(scenarios: int) -> dict[str, float]:
    with measured() as usage:
        dcv.fit(dcv.cases.cstr(), data={"scenarios": scenarios})
    return usage


def one_step(rows: int) -> float:
    """Return the megabytes that one Levenberg-Marquardt step adds to those of its rows."""
    import torch

    network = dcv.networks.MLP(1, 2).double()
    names = [name for name, _ in network.named_parameters()]

    def residuals(weights: Any, rows: Any) -> torch.Tensor:
        u, observation, target = rows
        named = dict(zip(names, weights, strict=True))
        return torch.func.functional_call(network, named, (u, observation)) - target

    optimizer = dcv.LevenbergMarquardt(network.parameters())
    with measured() as before:
        columns = [torch.randn(rows, n, dtype=torch.float64) for n in (1, 2, 1)]
    with measured() as after:
        optimizer.step(lambda: (residuals, columns))
    return after["megabytes"] - before["megabytes"]


def main() -> None:
    study = Study("benchmark_scaling")
    rows = [[count, *isolated(pipeline, count).values()] for count in (1600, 16000)]
    study.table("scenarios", ["scenarios", "seconds", "mean cores", "largest process [MB]"], rows)
    rows = [[count, isolated(one_step, count)] for count in (10**4, 10**5, 10**6)]
    study.table("rows", ["rows", "added by a step [MB]"], rows)


if __name__ == "__main__":
    main()
