"""Run work in a new process with an empty cache, and measure what it takes."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import dcv

T = TypeVar("T")


def isolated(work: Callable[..., T], *arguments: Any) -> T:
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as pool:
        return pool.submit(_inside, folder, work, *arguments).result()


@contextmanager
def measured() -> Iterator[dict[str, float]]:
    """Yield a dict that gets the block's seconds, mean cores, and the largest process in MB."""
    usage: dict[str, float] = {}
    start, busy = time.perf_counter(), sum(os.times()[:4])
    yield usage
    usage["seconds"] = time.perf_counter() - start
    dcv.stop_solvers()  # a child's usage is known once it has ended
    usage["cores"] = (sum(os.times()[:4]) - busy) / usage["seconds"]
    peaks = (
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    usage["megabytes"] = max(peaks) / (2**20 if sys.platform == "darwin" else 2**10)


def _inside(folder: str, work: Callable[..., T], *arguments: Any) -> T:
    os.environ["DCV_CACHE_DIR"] = folder
    os.chdir(folder)
    return work(*arguments)
