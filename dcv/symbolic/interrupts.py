"""Keep CasADi from turning Ctrl-C into a failed integration."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise, on leaving the block, what the handler of SIGINT or SIGTERM raised inside it.

    CasADi runs Python's signal handlers while it integrates and discards their exceptions. It then
    either carries on, or raises the RuntimeError that it raises for a model that blows up.
    """
    if threading.current_thread() is not threading.main_thread():  # no handler runs elsewhere
        yield
        return
    installed = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    handlers = {int(number): own for number, own in installed.items() if callable(own)}
    raised: list[BaseException] = []

    def recording(number: int, frame: FrameType | None) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as interrupt:
            raised.append(interrupt)
            raise

    for number in handlers:
        signal.signal(number, recording)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if raised:
            raise raised[0] from None
