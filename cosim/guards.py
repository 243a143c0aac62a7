"""Keeping the interpreter from disturbing a run: Ctrl-C in mid-instant, and garbage collection in a paced step."""

import gc
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def deferred_interrupt(request_stop: Callable[[], bool]) -> Iterator[None]:
    """Turn Ctrl-C, or a polite kill, into a request to stop between instants. `request_stop` says if one is pending.

    A second Ctrl-C interrupts at once, for a component that hangs.
    """

    def handle(number: int, frame: object) -> None:
        if request_stop():
            raise KeyboardInterrupt

    defaults: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    main = threading.current_thread() is threading.main_thread()
    # A program that has its own handler keeps it.
    taken = [number for number, default in defaults.items() if main and signal.getsignal(number) == default]
    for number in taken:
        signal.signal(number, handle)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, defaults[number])


@contextmanager
def manual_collection() -> Iterator[None]:
    """Stop automatic garbage collection, so that the run can collect between its steps."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.unfreeze()
        if enabled:
            gc.enable()
