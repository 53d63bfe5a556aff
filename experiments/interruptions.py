"""Stop the command at random moments, resume it, and compare its metrics with an undisturbed run.

The run is a small one of the worked example, so it has every stage: compiling, solving, training,
a round of DAgger, closed-loop training, the evaluation and the report. Each trial has an empty
cache of its own.
"""

import argparse
import json
import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from experiments.study import Study

CONFIG = Path(__file__).parents[1] / "examples" / "my_conf"
RUN = """case=my_reactor data.scenarios=40 data.validation=8 data.workers=1 evaluation.scenarios=8
method.width=6 method.examples=300 method.rounds=1 method.visits=40 method.closed_loop=2
evaluation.trials=16 trainer.max_epochs=12 trainer.checkpoint_seconds=0.05 hydra.run.dir=out"""
SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
DEADLINE = 300

# Each run is forked from a process that has made the slow imports, which no stop could harm.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["lightning", "torch._dynamo", "matplotlib.figure", "scipy.stats"])


def command(folder: str) -> None:
    os.chdir(folder)
    os.environ["DCV_CACHE_DIR"] = str(Path(folder, "cache"))
    log = os.open("log.txt", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(log, stream)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
    sys.argv = ["dcv", "--config-dir", str(CONFIG), *RUN.split()]
    runpy.run_module("dcv", run_name="__main__")


def run(folder: str, stop: signal.Signals = signal.SIGKILL, after: float = DEADLINE) -> int | None:
    """Return the exit status, having sent the signal if the run took longer than `after`."""
    process = CONTEXT.Process(target=command, args=(folder,))
    process.start()
    process.join(after)
    if process.is_alive() and process.pid:
        os.kill(process.pid, stop)
        process.join(DEADLINE)
        process.kill()
    return process.exitcode


def metrics(folder: str) -> Any:
    path = Path(folder, "out", "metrics.json")
    return json.loads(path.read_text()) if path.with_name("report.html").exists() else None


def trial(number: int, seed: int, seconds: float, expected: Any) -> tuple[str, str]:
    """Return the signal, and what came of resuming. A stop that comes too late is drawn again."""
    rng, stop = np.random.default_rng([seed, number]), SIGNALS[number % len(SIGNALS)]
    while True:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            status = run(folder, stop, after := rng.uniform(0, seconds))
            if status == 0 and metrics(folder) == expected:
                continue
            if not status:
                outcome = "hung" if status is None else "status 0 without the results"
            elif run(folder) != 0:
                outcome = "did not resume"
            else:
                outcome = "same metrics" if metrics(folder) == expected else "other metrics"
            print(f"{number}: {stop.name} after {after:.2f} s: {outcome}", flush=True)
            if outcome != "same metrics":
                print(Path(folder, "log.txt").read_text()[-2000:], flush=True)
            return stop.name, outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stops", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="trials at a time")
    arguments = parser.parse_args()
    for _ in range(2):  # the first run also starts the server that the others are forked from
        with tempfile.TemporaryDirectory() as folder:
            start, status = time.monotonic(), run(folder)
            seconds, expected = time.monotonic() - start, metrics(folder)
            assert status == 0, Path(folder, "log.txt").read_text()
    print(f"An undisturbed run takes {seconds:.1f} s.", flush=True)
    with ThreadPoolExecutor(arguments.jobs) as pool:
        numbers = range(arguments.stops)
        tally = Counter(pool.map(lambda n: trial(n, arguments.seed, seconds, expected), numbers))
    rows = [[*key, count] for key, count in sorted(tally.items())]
    Study("interruptions").table("outcomes", ["signal", "the resumed run", "stops"], rows)
    sys.exit(any(outcome != "same metrics" for _, outcome in tally))


if __name__ == "__main__":
    main()
