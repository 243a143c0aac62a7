"""Dask: starting or reaching a cluster, and keeping its workers fed."""

import logging
import os
import queue
import sys
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from typing import Any, TypeVar

import dask
from distributed import Client, KilledWorker, LocalCluster

from ..errors import InputError, RunError
from ..processes import LOOPBACK
from .plan import engine_version
from .worker import Outcome, Shipment, run_one

T = TypeVar("T")
logger = logging.getLogger("cosim")
# The terminal sends Ctrl-C to the workers too. It is the client that stops them, and with no traceback.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_LOCAL = {
    # Dask always opens a port for HTTP. With no routes, it serves nothing there.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.allowed-failures": 1,
    "distributed.scheduler.worker-ttl": None,  # a long compiled solve holds the interpreter, and is no sign of death
    # By default a dead worker is given up for good if it is not there 15 s later, and the sweep would wait for ever.
    "distributed.deploy.lost-worker-timeout": "365d",
    "distributed.worker.profile.enabled": False,
    "distributed.worker.daemon": False,  # a component may start processes of its own
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
}


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script again. What they need of it comes to them pickled."""
    main = vars(sys.modules["__main__"])
    saved: dict[str, Any] = {key: main[key] for key in ("__file__", "__spec__") if key in main}
    main.update(dict.fromkeys(saved))
    try:
        yield
    finally:
        main.update(saved)


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask sets its workers' variables, such as OMP_NUM_THREADS, in this process, where they must not stay."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def connect(scheduler: str | None, workers: int) -> Iterator[Any]:
    """Yield a client of the scheduler at this address, or else of a new cluster of `workers` processes."""
    with ExitStack() as stack:
        # The client logs a traceback for a lost connection, which is reported here in a sentence.
        chatter = logging.getLogger("distributed.client")
        stack.callback(chatter.setLevel, chatter.level)
        chatter.setLevel(logging.CRITICAL)
        if scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL))
            stack.enter_context(_main_hidden())
            stack.enter_context(_environment_kept())
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                preload=[_IGNORE_CTRL_C],
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            yield stack.enter_context(Client(cluster, set_as_default=False))
            return
        try:
            client = Client(scheduler, set_as_default=False, timeout=10)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {scheduler}; check the address ({error})") from None
        stack.callback(client.close)
        _check_workers(client)
        yield client


def _check_workers(client: Any) -> None:
    for address, found in client.run(version, "cosim-engine", on_error="return").items():
        if found != engine_version() and not isinstance(found, OSError):
            has = f"cosim {found}" if isinstance(found, str) else "no cosim"
            raise InputError(f"the worker {address} has {has}; install cosim {engine_version()} on every worker")
    if any(threads > 1 for threads in client.nthreads().values()):
        logger.warning("a worker does one run at a time; start them with --nthreads 1 and --nworkers for the cores")


def _arrive(shipment: Shipment) -> Shipment:
    """As the result of a task, the shipment is rebuilt when its worker dies; scattered data would be lost."""
    return shipment


def execute(
    client: Any, shipment: Shipment, runs: Iterable[T], job: Callable[[T], bytes]
) -> Iterator[tuple[T, Outcome]]:
    """Yield each run with its outcome, as they finish. Only a few for each worker are submitted at a time."""
    token = uuid.uuid4().hex
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_arrive, shipment, key=f"files-{token}")
    waiting, suspects = deque(runs), deque[T]()
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    flying: dict[Any, T] = {}
    capacity, alone = _Capacity(client), False
    try:
        while waiting or suspects or flying:
            # Dask blames a worker's death on all that it held. So the accused run last and alone, to find the guilty.
            alone = alone or not (waiting or flying)
            source, room = (suspects, 1) if alone else (waiting, capacity.get())
            while source and len(flying) < room:
                run = source.popleft()
                future = client.submit(run_one, shared, token, job(run), key=f"run-{uuid.uuid4().hex}")
                flying[future] = run
                future.add_done_callback(finished.put)
            try:
                future = finished.get(timeout=1.0)
            except queue.Empty:
                continue
            run = flying.pop(future)
            try:
                outcome = future.result()
            except KilledWorker as error:
                if error.task == shared.key:
                    shared.retry()
                if not alone:
                    suspects.append(run)
                    continue
                outcome = Outcome(error="the run kills its worker: it crashes the interpreter, or runs out of memory")
            except Exception as error:
                if client.status != "running" or future.cancelled():
                    raise RunError(_LOST) from None
                outcome = Outcome(error=f"{type(error).__name__} on the worker: {error}")
            future.release()
            yield run, outcome
    finally:
        for future in (shared, *flying):
            future.release()


_LOST = "the Dask scheduler was lost; the finished runs are kept, so repeat the command when it is back"


class _Capacity:
    """How many runs to have in flight, as workers come and go."""

    def __init__(self, client: Any) -> None:
        self._client, self._threads, self._asked_at = client, 1, -float("inf")

    def get(self) -> int:
        if time.monotonic() - self._asked_at > 5.0:
            try:
                threads = sum(self._client.nthreads().values())
            except Exception:  # what a closed client raises depends on how far it has got
                raise RunError(_LOST) from None
            if self._threads and not threads and self._client.cluster is None:
                logger.warning("the scheduler has no workers; waiting for some (start them with `dask worker`)")
            self._threads, self._asked_at = threads, time.monotonic()
        return 3 * self._threads + 2
