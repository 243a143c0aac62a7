"""One HELICS federate that never waits without a limit, with the broker and the peer process that it started."""

import os
import random
import socket
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import RunError
from ..processes import LOOPBACK, end_process, start_process
from .extras import require

STANDARD_PORT = 23404
_QUIET = "--loglevel=no_print"
_GRACE_SECONDS = 2.0


def load_helics() -> Any:
    """Import HELICS, after pyarrow.

    Its Linux wheel holds a C++ runtime of its own. Loaded first, that makes pyarrow abort on a Parquet file's zones.
    """
    import pyarrow  # noqa: F401

    return require("helics", "helics")


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        if os.name == "posix":  # as HELICS does, so that the last run's closed connections do not count
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            return False
    return True


def free_port() -> int:
    """Find the first of a block of free ports: a broker takes two, and gives those just above to its federates."""
    for _ in range(100):
        # Below the range of outgoing connections, and at random, as runs in parallel all search at once.
        port = random.SystemRandom().randrange(24_000, 32_000, 32)
        if all(map(_is_free, range(port, port + 32))):
            return port
    raise RunError("found no free port for a HELICS broker; give one as `port`")


class Federate:
    """A value federate. Its calls raise RunError with the reason and the fix.

    Attributes:
        address: The broker's host and port.
    """

    def __init__(self, name: str, core_type: str, timeout_s: float) -> None:
        self._helics = load_helics()
        self._name, self._core_type, self._timeout_s = name, core_type, timeout_s
        self._reach_s = timeout_s
        self.address = ""
        self._resources = ExitStack()
        self._process: subprocess.Popen[bytes] | None = None
        self._publications: list[Any] = []
        self._subscriptions: list[Any] = []
        self._waiting = False

    def start_broker(self, port: int, federates: int) -> None:
        """Start a broker on loopback, which waits for this many federates."""
        if not (_is_free(port) and _is_free(port + 1)):
            raise RunError(
                f"port {port} or {port + 1} is in use; choose another `port`, or join its broker by `broker`"
            )
        # With its timer, it would drop a peer that a debugger holds for 30 s, whatever its `--timeout` or ours.
        options = f"--federates={federates} --local_interface=tcp://{LOOPBACK} --port={port} --disable_timer {_QUIET}"
        with self._explaining(f"cannot start a broker on port {port}"):
            broker = self._helics.helicsCreateBroker(self._core_type, f"cosim-{uuid.uuid4().hex}", options)
        self._resources.callback(self._stop_broker, broker)
        self.address = f"{LOOPBACK}:{port}"
        self._reach_s = max(self._timeout_s, 30.0)  # it is there, however slowly a busy machine lets it answer

    def start_peer(self, command: Sequence[str], folder: Path) -> None:
        """Start a process, and tell it the broker's address in the variables that HELICS reads."""
        variables = {"HELICS_BROKER_ADDRESS": f"tcp://{self.address}", "HELICS_CORE_TYPE": self._core_type}
        try:
            # Its output goes to standard error, since `--json` owns standard output.
            streams = {"stdin": subprocess.DEVNULL, "stdout": sys.__stderr__}
            self._process = start_process(command, cwd=folder, env=os.environ | variables, **streams)
        except OSError as error:
            raise RunError(f"cannot start {command[0]}: {error.strerror}; check `command`") from None

    def join(self, publications: Mapping[str, tuple[str, int]], subscriptions: Sequence[str]) -> list[str]:
        """Register (unit, size) by key, and keys to read; wait for the others; return the units that they publish."""
        h = self._helics
        info = h.helicsCreateFederateInfo()
        h.helicsFederateInfoSetCoreTypeFromString(info, self._core_type)
        # HELICS gives up on silent peers by its own timers, which must not run out before ours.
        options = f"--networktimeout={self._reach_s * 1e3:.0f}ms --timeout={2e3 * self._timeout_s + 3e4:.0f}ms"
        if self.address.partition(":")[0] in (LOOPBACK, "localhost"):
            options += f" --local_interface=tcp://{LOOPBACK}"  # on tcp it would otherwise listen on every interface
        h.helicsFederateInfoSetCoreInitString(info, f"--broker_address=tcp://{self.address} {options} {_QUIET}")
        h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
        with self._explaining(f"cannot join the broker at {self.address} (is it running, as {self._core_type}?)"):
            self._federate = federate = h.helicsCreateValueFederate(self._name, info)
        self._resources.callback(self._leave, h.helicsFederateGetCore(federate))
        with self._explaining("cannot enter the federation"):
            for key, (unit, size) in publications.items():
                kind = h.HELICS_DATA_TYPE_DOUBLE if size == 1 else h.HELICS_DATA_TYPE_VECTOR
                self._publications.append(h.helicsFederateRegisterGlobalPublication(federate, key, kind, unit))
            # With no unit, HELICS hands values over as they are. It would convert single numbers, but not vectors.
            self._subscriptions = [h.helicsFederateRegisterSubscription(federate, key, "") for key in subscriptions]
            h.helicsFederateEnterExecutingModeAsync(federate)
            self._wait(f"the other federates did not all join at {self.address}", "start them, check `peers`")
            h.helicsFederateEnterExecutingModeComplete(federate)
            return [h.helicsInputGetInjectionUnits(subscription) for subscription in self._subscriptions]

    def kinds(self) -> list[str]:
        """Return the HELICS type of what feeds each subscription, or "" where nothing does."""
        h = self._helics
        return [
            (h.helicsInputGetPublicationType(each) or "any")
            if h.helicsInputGetOption(each, h.HELICS_HANDLE_OPTION_CONNECTIONS)
            else ""
            for each in self._subscriptions
        ]

    def offered(self) -> list[str]:
        """Return the keys of all publications in the federation."""
        keys = self._query("root", "publications")
        return [str(key) for key in keys] if isinstance(keys, list) else []

    def exchange(self, at_s: float, until_s: float, values: Sequence[list[float]]) -> list[list[float] | None]:
        """Publish at one time, let the others run up to another, and return each subscription's news, if any."""
        h = self._helics
        with self._explaining("the federation failed"):
            if at_s > 0:
                self._request(at_s)
            for publication, value in zip(self._publications, values, strict=True):
                if len(value) == 1:
                    h.helicsPublicationPublishDouble(publication, value[0])
                else:
                    h.helicsPublicationPublishVector(publication, value)
            self._request(until_s)
            news = [h.helicsInputGetVector(s) if h.helicsInputIsUpdated(s) else None for s in self._subscriptions]
            self._check_process()
            if None in news:
                self._check_sources()
        return news

    def _request(self, time_s: float) -> None:
        self._helics.helicsFederateRequestTimeAsync(self._federate, time_s)
        self._wait("the peer has died or hangs: it did not answer", "look at its output")
        if self._helics.helicsFederateRequestTimeComplete(self._federate) >= self._helics.HELICS_TIME_MAXTIME:
            raise RunError("the federation ended before the run did; keep the broker running")

    def _wait(self, what: str, fix: str) -> None:
        """Poll, since a blocking call could be ended neither by a timeout nor by Ctrl-C."""
        self._waiting, began = True, time.monotonic()
        while not self._helics.helicsFederateIsAsyncOperationCompleted(self._federate):
            waited = time.monotonic() - began
            if waited > self._timeout_s:
                ended = self._process is not None and self._process.poll() is not None
                fix = "the peer process has ended, so look at its output" if ended else f"{fix}, or raise `timeout`"
                raise RunError(f"{what} within {self._timeout_s:g} s; {fix}")
            self._check_process()
            time.sleep(min(waited / 8, 0.02))
        self._waiting = False

    def _check_process(self) -> None:
        if self._process is not None and (status := self._process.poll()):
            how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
            raise RunError(f"the peer process {how}; look at its output")

    def _check_sources(self) -> None:
        """HELICS lets time run on after a federate has left, which would freeze its values in silence."""
        # The broker may hear of it after we do, so ask our own federate, which has just been granted its time on it.
        sources = self._query(self._name, "global_time_debugging").get("dependencies") or []
        ended = [source for source in sources if source["next"] >= self._helics.HELICS_TIME_MAXTIME]
        gone = {source["id"] for source in ended if source["state"] in ("granted", "error")}
        state = self._query("root", "current_state") if gone else None
        for entry in state.get("federates", []) if isinstance(state, dict) else ():
            if (federate := entry["attributes"])["id"] in gone:
                raise RunError(f"the peer '{federate['name']}' left before the end of the run; have it stay until then")

    def _query(self, target: str, question: str) -> Any:
        query = self._helics.helicsCreateQuery(target, question)
        # In order with other messages, so that the answer knows of everything that led to the last grant.
        self._helics.helicsQuerySetOrdering(query, self._helics.HELICS_SEQUENCING_MODE_ORDERED)
        try:
            return self._helics.helicsQueryExecute(query, self._federate)
        finally:
            self._helics.helicsQueryFree(query)  # unlike its other handles, this one is not freed with the object

    @contextmanager
    def _explaining(self, what: str) -> Iterator[None]:
        try:
            yield
        except self._helics.HelicsException as error:
            raise RunError(f"{what}; HELICS says: {error}") from None

    def _leave(self, core: Any) -> None:
        if self._waiting:  # the federate's own disconnect would wait for the call in progress
            with suppress(self._helics.HelicsException):
                self._helics.helicsCoreDisconnect(core)
        with suppress(self._helics.HelicsException):
            self._helics.helicsFederateDisconnect(self._federate)

    def _stop_broker(self, broker: Any) -> None:
        with suppress(self._helics.HelicsException):
            self._helics.helicsBrokerWaitForDisconnect(broker, 1 if self._waiting else int(_GRACE_SECONDS * 1e3))
            self._helics.helicsBrokerDisconnect(broker)

    def close(self) -> None:
        """Leave the federation, and end what was started here, giving the peer a moment to end by itself."""
        try:
            self._resources.close()
        finally:
            if self._process is not None:
                end_process(self._process, 0.2 if self._waiting else _GRACE_SECONDS)
