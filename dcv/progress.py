"""Progress of long work: a bar in a terminal or a notebook, or else the time left in the log."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

log = logging.getLogger(__name__)

_FIRST_SECONDS, _LATER_SECONDS = 5, 60  # between lines in the log
_FEW = 3  # steps, from which their pace is judged


@contextmanager
def progress(label: str, total: int | None, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Show progress while the block runs, and yield the function that any thread advances it by."""
    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        yield _Forecast(label, total, done).advance
        return
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        speed_estimate_period=600,
    ) as bar:
        task = bar.add_task(label, total=total, completed=done)
        yield lambda count: bar.advance(task, count)


class _Forecast:
    """Logs the time that is left. The first step sets things up, so it is left out of the pace."""

    def __init__(self, label: str, total: int | None, done: int) -> None:
        self._label, self._total, self._done = label, total, done
        self._first: tuple[float, int] | None = None
        self._due, self._lock = time.monotonic() + _FIRST_SECONDS, threading.Lock()

    def advance(self, count: int) -> None:
        with self._lock:
            now, self._done = time.monotonic(), self._done + count
            since, before = self._first = self._first or (now, self._done)
            if self._total is None or now < self._due or self._done - before < _FEW:
                return
            left = (self._total - self._done) * (now - since) / (self._done - before)
            if left > _FIRST_SECONDS:
                self._due = now + _LATER_SECONDS
                expected = f"{left:.0f} s" if left < 120 else f"{left / 60:.0f} min"
                log.info(
                    "%s: %d of %d, about %s left", self._label, self._done, self._total, expected
                )
