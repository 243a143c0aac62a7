"""Keeping the interpreter from disturbing a run: Ctrl-C in mid-instant, collections in a paced step, and exit."""

import atexit
import gc
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_closers: dict[object, tuple[int, Callable[[], None]]] = {}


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


def close_at_exit(owner: object, close: Callable[[], None] | None) -> None:
    """Keep `owner` alive, and call `close` when this process ends. None takes that back.

    HDF5 closes what is left open only after Python has gone, and crashes if that file is a Python object. Nor can
    closing be left to the garbage collector, which may run in the middle of a write to another file.
    """
    if close is None:
        _closers.pop(owner, None)
    else:
        _closers[owner] = os.getpid(), close
        _register()


@cache
def _register() -> None:
    """Exit handlers run last first, so this one waits to be added until h5py has added its own."""

    @atexit.register
    def close_all() -> None:
        for process, close in list(_closers.values()):
            if process == os.getpid():  # a forked child leaves its parent's files alone
                close()
