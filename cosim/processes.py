"""Starting and ending a process that serves a run, on POSIX and on Windows."""

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

LOOPBACK = "127.0.0.1"


def start_process(command: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
    """Start a process out of reach of the terminal's Ctrl-C, which would end it before the run has stopped cleanly."""
    if sys.platform == "win32":
        return subprocess.Popen(command, creationflags=subprocess.CREATE_NEW_PROCESS_GROUP, **options)
    return subprocess.Popen(command, start_new_session=True, **options)


def end_process(process: subprocess.Popen[bytes], grace_s: float) -> None:
    """Give such a process a while to end by itself. Failing that, end it with whatever it has started."""
    try:
        with suppress(subprocess.TimeoutExpired):
            process.wait(grace_s)
    finally:
        if process.poll() is None:
            _end_group(process, grace_s)
            process.wait()


def _end_group(process: subprocess.Popen[bytes], grace_s: float) -> None:
    if sys.platform == "win32":
        with suppress(OSError):
            subprocess.run(["taskkill", "/f", "/t", "/pid", str(process.pid)], capture_output=True)
        process.kill()
        return
    for number in (signal.SIGTERM, signal.SIGKILL):
        with suppress(ProcessLookupError, PermissionError):  # macOS raises the latter for a group that has ended
            os.killpg(process.pid, number)
        with suppress(subprocess.TimeoutExpired):
            process.wait(grace_s)
