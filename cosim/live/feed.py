"""The run's side of the live page.

The server is a process of its own, since a thread would take the interpreter's lock from a paced step. Between steps
the run sends it a frame and reads its commands, and never waits for either. They talk over loopback, because a socket,
unlike a pipe, can be used without waiting on every system.
"""

from __future__ import annotations

import json
import logging
import pickle
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from ..errors import RunError
from ..processes import LOOPBACK, end_process, start_process

if TYPE_CHECKING:
    from ..pacing import Pacer
    from ..simulation import Simulation

START_SECONDS = 120.0
FAREWELL_SECONDS = 5.0
_FIGURES_SECONDS = 1.0
_BUFFER_BYTES = 2**18
logger = logging.getLogger("cosim")


class Feed:
    """Starts the server, and keeps it informed.

    Attributes:
        address: The page's address, with its token.
    """

    def __init__(self, simulation: Simulation, pacer: Pacer) -> None:
        self._simulation, self._pacer = simulation, pacer
        self._watched: list[str] = []
        self._unsent, self._unread = b"", b""
        self._sampled_ns, self._figures_at, self._lost = -1, 0.0, False
        self._socket = socket.socket()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        self._socket.bind((LOOPBACK, 0))
        # The server outlives Ctrl-C for long enough to tell the page how the run ended.
        command = [sys.executable, "-P", "-m", "cosim.live.server", str(self._socket.getsockname()[1])]
        self.server = start_process(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)
        try:
            self.address = self._introduce()
        except BaseException:
            self._end_server(0.0)
            raise

    def _introduce(self) -> str:
        """Describe the run, and wait until the server has loaded everything, which must precede the clock's start."""
        simulation, server = self._simulation, self.server
        assert server.stdout is not None
        slots = [slot for member in simulation._assembly.members.values() for slot in member.signals.values()]
        run = {
            "name": simulation._assembly.scenario.document.name,
            "clock": simulation.clock,
            "recording": simulation._writer and str(simulation._writer.path),
            "signals": {str(slot): (slot.unit, list(slot.labels or ())) for slot in slots if slot.size},
        }
        patience = threading.Timer(START_SECONDS, server.kill)
        patience.start()
        try:
            with server.stdout:
                self._socket.connect((LOOPBACK, int(server.stdout.readline())))
            self._socket.sendall(pickle.dumps(run))
            with self._socket.makefile("rb", buffering=0) as lines:
                answer = json.loads(lines.readline())
        except (OSError, ValueError):
            raise RunError("the live page's server did not start; run without --live") from None
        finally:
            patience.cancel()
        self._socket.setblocking(False)
        self._watched = answer["watch"]
        return str(answer["address"])

    def exchange(self) -> None:
        """Obey the commands that have come, and send a frame unless the server has yet to take the last one."""
        if self._lost:
            return
        try:
            self._obey()
            self._send()
            if not self._unsent:
                self._unsent = pickle.dumps(self._frame(self._simulation.status))
                self._send()
        except (OSError, EOFError):
            self._lost = True
            if self._pacer.paused:
                self._pacer.resume()
            logger.warning("the live page's server has stopped; the run goes on without it")

    def _obey(self) -> None:
        with suppress(BlockingIOError):
            if not (received := self._socket.recv(2**16)):
                raise EOFError
            *lines, self._unread = (self._unread + received).split(b"\n")
            for command in map(json.loads, lines):
                if "paused" in command and command["paused"] != self._pacer.paused:
                    self._pacer.pause() if command["paused"] else self._pacer.resume()
                if "speed" in command:
                    self._pacer.set_speed(command["speed"])
                if "watch" in command:
                    self._watched, self._sampled_ns = command["watch"], -1

    def _send(self) -> None:
        with suppress(BlockingIOError):
            while self._unsent:
                self._unsent = self._unsent[self._socket.send(self._unsent) :]

    def _frame(self, status: str) -> dict[str, Any]:
        simulation, pacer, wall = self._simulation, self._pacer, time.perf_counter()
        last_ns, running = simulation._timeline.last_ns, status == "running"
        frame: dict[str, Any] = {
            "status": "paused" if running and pacer.paused else status,
            "speed": pacer.speed,
            "wall_s": wall,
            "now_ns": simulation.clock.now_ns,
            "until_ns": simulation._next_ns() if running else simulation.clock.now_ns,
            "worst_ns": pacer.take_worst_ns(),
        }
        if last_ns > self._sampled_ns:
            self._sampled_ns = last_ns
            frame["sample"] = last_ns, {signal: simulation[signal] for signal in self._watched}
        if wall >= self._figures_at or not running:
            self._figures_at, frame["figures"] = wall + _FIGURES_SECONDS, pacer.figures()
        return frame

    def close(self) -> None:
        """Tell the page how the run ended, and end the server."""
        status, deadline = self._simulation.status, time.monotonic() + FAREWELL_SECONDS
        try:
            with suppress(OSError):
                self._unsent += pickle.dumps(self._frame("ended" if status == "running" else status))
                self._send()
                while self._unsent and time.monotonic() < deadline:
                    time.sleep(0.01)
                    self._send()
        finally:
            self._end_server(max(deadline - time.monotonic(), 0.0))

    def _end_server(self, grace_s: float) -> None:
        with self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)
            end_process(self.server, grace_s)


@contextmanager
def serve(simulation: Simulation, pacer: Pacer) -> Iterator[Feed]:
    """Serve the live page on loopback for as long as the block lasts, and print its address on standard error."""
    feed = Feed(simulation, pacer)
    simulation._observers.append(feed.exchange)
    try:
        print(f"live: {feed.address}", file=sys.stderr, flush=True)
        feed.exchange()
        yield feed
    finally:
        simulation._observers.remove(feed.exchange)
        feed.close()
