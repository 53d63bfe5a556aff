"""Solve in child processes, so that a solve that hangs or dies costs one scenario at most."""

import atexit
import contextlib
import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from dcv.errors import DcvError
from dcv.optimal.chunk import Chunk
from dcv.optimal.outcome import Outcome
from dcv.optimal.problem import Problem

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# Or glibc hands a batch's arrays back to the system, and each new one pays for its page faults.
_KEPT_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
_WATCH_SECONDS = 0.2


class _Process:
    """A solver process. It starts afresh, so it needs nothing of the user's but the pickle."""

    def __init__(self) -> None:
        self.settings, self.folder = _settings(), Path.cwd()
        self.libraries: dict[str, str] = {}  # the hash of each that it may have loaded
        path = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        self.child = subprocess.Popen(
            [sys.executable, "-P", "-m", "dcv.optimal.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ONE_THREAD | _KEPT_MEMORY | path,
            start_new_session=True,  # Ctrl-C is for the parent to handle
        )
        _running.add(self)
        self._due = math.inf
        threading.Thread(target=self._watch, daemon=True).start()

    def solve(
        self,
        problem: bytes,
        chunk: Chunk | None,
        outcomes: list[Outcome],
        count: int,
        deadline: float,
    ) -> Iterator[None]:
        """Add to `outcomes` until there are `count`, yielding after each. No chunk means "prepare".

        Raises:
            TimeoutError, ChildProcessError: if the next scenario hung or killed this process.
        """
        assert self.child.stdin
        with contextlib.suppress(OSError, ValueError):  # a dead process shows in the reply
            pickle.dump((problem, chunk, outcomes, count, deadline), self.child.stdin)
            self.child.stdin.flush()
        while len(outcomes) < count:
            if isinstance(reply := self._reply(deadline), DcvError):
                self.close()
                raise reply
            outcomes.append(reply)
            yield
        _idle.append(self)

    def _reply(self, deadline: float) -> Outcome | DcvError:
        assert self.child.stdout
        self._due = time.monotonic() + deadline
        try:
            return pickle.load(self.child.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            late = time.monotonic() >= self._due
            self.close()
            if not late:
                raise ChildProcessError("the solver process died") from None
            raise TimeoutError(f"the solver passed its deadline of {deadline:g} s") from None
        finally:
            self._due = math.inf

    def _watch(self) -> None:
        """Kill the process once a reply is overdue."""
        while self.child.poll() is None:
            time.sleep(_WATCH_SECONDS)
            if time.monotonic() >= self._due:
                self.child.kill()

    def close(self) -> None:
        _running.discard(self)
        self.child.kill()
        with contextlib.suppress(OSError), self.child:
            pass  # leaving the block closes its pipes and waits for it


_running: set[_Process] = set()
_idle: list[_Process] = []


def solve_chunk(
    problem: Problem,
    chunk: Chunk,
    known: Sequence[Outcome],
    deadline: float,
    advance: Callable[[int], None] = lambda count: None,
) -> list[Outcome]:
    """Solve a chunk's scenarios in order, after the `known` first ones, calling `advance` for each.

    An outcome depends on the chunk up to it and on nothing else: not on the number of workers, nor
    on how far the chunk goes on.
    """
    pickled, libraries = pickle.dumps(problem), problem.case.libraries()
    outcomes, strikes, size = list(known), Counter[int](), len(chunk.scenarios)
    while len(outcomes) < size:
        try:
            for _ in _process(libraries).solve(pickled, chunk, outcomes, size, deadline):
                advance(1)
        except (ChildProcessError, TimeoutError) as error:
            # A busy machine can cause a hang, and another program a death. So a scenario is only
            # given up after two hangs or four deaths.
            strikes[len(outcomes)] += 2 if isinstance(error, TimeoutError) else 1
            if strikes[len(outcomes)] >= 4 and chunk.batched:  # any of the batch may be the cause
                chunk, strikes = replace(chunk, batched=False), Counter()
            elif strikes[len(outcomes)] >= 4:
                outcomes.append(Outcome("lost", str(error)))
                advance(1)
    return outcomes


def prepare_solver(problem: Problem, deadline: float) -> None:
    """Have a process compile a problem's solver. A fault is left for a solve to meet and report."""
    with contextlib.suppress(ChildProcessError, TimeoutError):
        list(_process(problem.case.libraries()).solve(pickle.dumps(problem), None, [], 1, deadline))


def start_solvers(count: int) -> None:
    """Have so many solver processes ready, or getting ready while the caller does other work."""
    _idle.extend([_process({}) for _ in range(count)][::-1])


def _process(libraries: dict[str, str]) -> _Process:
    """Take an idle process, or start one.

    It was started under the present settings, and finds and holds no other build of `libraries`.
    """
    while True:
        try:
            process = _idle.pop()
        except IndexError:
            process = _Process()
        known = process.libraries
        current = libraries | known == known | libraries
        if (
            current
            and process.settings == _settings()
            and (not libraries or process.folder == Path.cwd())
        ):
            known |= libraries
            return process
        process.close()


def _settings() -> list[str | None]:
    return [os.environ.get(name) for name in ("DCV_CACHE_DIR", "CC", "PATH")]


@atexit.register
def stop_solvers() -> None:
    """End every solver process. They otherwise stay, ready for the next scenarios."""
    _idle.clear()
    for process in list(_running):
        process.child.kill()
        process.child.wait()
        _running.discard(process)
