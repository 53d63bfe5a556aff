"""Solve in child processes, so that a solve that hangs or dies costs one scenario at most."""

import atexit
import contextlib
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcv.arrays import Array
from dcv.errors import DcvError
from dcv.optimal.outcome import Optimum, Outcome
from dcv.optimal.problem import Problem

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class _Process:
    """A solver process. It starts afresh, so it needs nothing of the user's but the pickle."""

    def __init__(self) -> None:
        self.settings = _settings()
        self.child = subprocess.Popen(
            [sys.executable, "-P", "-m", "dcv.optimal.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # Ctrl-C is for the parent to handle
        )
        _running.add(self)

    def ask(self, request: tuple[bytes, Array, Optimum | None], deadline: float) -> Outcome:
        """Return the reply, or raise TimeoutError or ChildProcessError and end the process."""
        assert self.child.stdin and self.child.stdout
        timer = threading.Timer(deadline, self.child.kill)
        timer.daemon = True
        timer.start()
        try:
            pickle.dump((*request, deadline), self.child.stdin)
            self.child.stdin.flush()
            reply = pickle.load(self.child.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            timer.join(0.1)
            self.close()
            if self.child.returncode == -getattr(signal, "SIGVTALRM", 1000):
                raise TimeoutError("Fatrop froze") from None
            if timer.is_alive():
                raise ChildProcessError("the solver process died") from None
            raise TimeoutError(f"the solver passed its deadline of {deadline:g} s") from None
        finally:
            timer.cancel()
        _idle.append(self)
        if isinstance(reply, DcvError):
            raise reply
        return reply

    def close(self) -> None:
        _running.discard(self)
        self.child.kill()
        with contextlib.suppress(OSError), self.child:
            pass  # leaving the block closes its pipes and waits for it


_running: set[_Process] = set()
_idle: list[_Process] = []


def solve_chunk(
    problem: Problem, scenarios: Array, known: Sequence[Outcome], deadline: float
) -> list[Outcome]:
    """Solve scenarios in order, after the `known` first ones, each from the nearest solved before.

    An outcome thus depends on the chunk up to it and on nothing else: not on the number of workers,
    nor on how far the chunk goes on.
    """
    attempts = [pickle.dumps(problem), pickle.dumps(replace(problem, solver="ipopt"))]
    outcomes = list(known)
    while (count := len(outcomes)) < len(scenarios):
        spread = scenarios[: count + 1].std(axis=0)
        gaps = (scenarios[:count] - scenarios[count]) / np.where(spread > 0, spread, 1)
        nearest = (outcomes[i] for i in np.argsort((gaps**2).sum(axis=1), kind="stable"))
        neighbour = next((outcome.optima[0] for outcome in nearest if outcome.optima), None)
        outcomes.append(_solve(attempts, scenarios[count], neighbour, deadline))
    return outcomes


def _solve(
    attempts: list[bytes], scenario: Array, neighbour: Optimum | None, deadline: float
) -> Outcome:
    for problem in attempts:
        for _ in range(2):  # a death may have come from outside, so it earns a second try
            try:
                return _process().ask((problem, scenario, neighbour), deadline)
            except ChildProcessError as error:
                reason = str(error)
            except TimeoutError as error:
                reason = str(error)
                break
    return Outcome("lost", reason)


def _process() -> _Process:
    """Take an idle process that was started under the present settings, or start one."""
    with contextlib.suppress(IndexError):
        while (process := _idle.pop()).settings != _settings():
            process.close()
        return process
    return _Process()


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
