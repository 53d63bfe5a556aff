"""What a network of three layers of 256 costs a controller, beside bare torch forward passes."""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import dcv
from experiments.study import Study, latencies
from experiments.usage import isolated

WIDTH, DEPTH = 256, 3


def processor_seconds(work: Callable[[], object]) -> float:
    """Return the processor time of this process and of the compiler that it runs."""
    before = sum(os.times()[:4])
    work()
    return sum(os.times()[:4]) - before


def forward_time(features: int, outputs: int) -> float:
    """Return the median seconds of a plain float32 MLP of that size, on one row."""
    layers: list[torch.nn.Module] = []
    for size in [features, *[WIDTH] * (DEPTH - 1)]:
        layers += [torch.nn.Linear(size, WIDTH), torch.nn.ReLU()]
    network = torch.nn.Sequential(*layers, torch.nn.Linear(WIDTH, outputs))
    row = torch.randn(1, features)
    with torch.inference_mode():
        return float(np.median(latencies(lambda _: network(row), np.zeros(2000))))


def deployed(path: Path) -> dict[str, float]:
    torch.set_num_threads(1)
    load = processor_seconds(lambda: dcv.load(path))
    controller = dcv.load(path)
    measurements = np.random.default_rng(0).uniform([0.22, 0.6], [0.32, 0.7], (2000, 2))
    step = float(np.median(latencies(controller.step, measurements)))
    forward = forward_time(len(controller.measurements) + 1, 1)
    controller.export("controller.c")
    return {
        "load, with compiling [processor s]": load,
        "step, median [µs]": 1e6 * step,
        "torch forward pass, median [µs]": 1e6 * forward,
        "step, in forward passes": step / forward,
        "exported C [MB]": Path("controller.c").stat().st_size / 1e6,
    }


def main() -> None:
    start = time.process_time()
    controller = dcv.fit(
        dcv.cases.cstr(),
        "dcv",
        width=WIDTH,
        depth=DEPTH,
        optimizer="adam",
        data={"scenarios": 200},
        trainer={"max_epochs": 5},
    )
    figures = {"fit, without its solves [processor s]": time.process_time() - start}
    with tempfile.TemporaryDirectory() as folder:
        controller.save(path := Path(folder) / "model.ckpt")
        figures |= isolated(deployed, path)
    Study("benchmark_network").table("large", ["quantity", "value"], list(figures.items()))


if __name__ == "__main__":
    main()
