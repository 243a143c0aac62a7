"""One run of a sweep, as a worker does it."""

import os
import pickle
import tempfile
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..document import Document
from ..errors import InputError, RunError, explain
from ..simulation import Simulation
from .plan import engine_version, quiet
from .shipping import Cargo, ShippedFiles

# Loading plug-ins and reading OpenDSS models are not safe in threads, so a worker with several takes turns.
_one_at_a_time = threading.Lock()


@dataclass(eq=False)
class Shipment:
    """What all runs of a sweep share. It goes to each worker once.

    Attributes:
        scenario: The pickled scenario before anything is varied.
        engine: The client's version of cosim.
    """

    origin: str
    name: str
    scenario: bytes = field(repr=False)
    cargo: Cargo
    recordings: bool
    engine: str


@dataclass
class Outcome:
    """What comes back from a run. `figures` is keyed by `component.figure`."""

    status: str = "failed"
    error: str = ""
    wall_s: float = 0.0
    figures: dict[str, Any] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    recording: bytes | None = field(default=None, repr=False)


_unpacked: dict[str, tempfile.TemporaryDirectory[str]] = {}


def _root(token: str, cargo: Cargo) -> Path:
    """Unpack a sweep's files once, so that what has been read from them stays cached from run to run."""
    if token not in _unpacked:
        from distributed import get_worker

        while _unpacked:
            _unpacked.popitem()[1].cleanup()
        # Dask clears this folder, even after a worker that was killed.
        folder = tempfile.TemporaryDirectory("", "cosim-", get_worker().local_directory, ignore_cleanup_errors=True)
        cargo.unpack(Path(folder.name))
        _unpacked[token] = folder
    return Path(_unpacked[token].name).resolve()


def run_one(shipment: Shipment, token: str, job: bytes) -> Outcome:
    """Run the pickled (settings, answers about files) of `job`. Whatever goes wrong is part of the outcome."""
    outcome = Outcome()
    if engine_version() != shipment.engine:
        outcome.error = f"the worker has cosim {engine_version()}, not {shipment.engine}; install the same on all"
        return outcome
    with _one_at_a_time, quiet():
        began, root = time.perf_counter(), _root(token, shipment.cargo)
        path = root / f"{token}.h5" if shipment.recordings else None
        simulation = None
        try:
            settings, answers = pickle.loads(job)
            files = ShippedFiles(root, shipment.cargo.folder, answers)
            document = Document(shipment.origin, pickle.loads(shipment.scenario), files, shipment.name)
            document.override(settings)
            with Simulation._of(document, path, "replace") as simulation:
                simulation.run()
            outcome.status = simulation.status
            summary = simulation.summary.items()
            outcome.figures = {f"{name}.{key}": value for name, own in summary for key, value in own.items()}
        except (InputError, RunError) as error:
            outcome.error = str(error)
        except (Exception, SystemExit) as error:
            outcome.error = explain(error)
        outcome.error = outcome.error.replace(f"{root / shipment.cargo.folder}{os.sep}", "")
        notices = sorted(simulation._assembly.notices) if simulation else []
        outcome.notices = [f"{name}: {message}" if name else message for name, message in notices]
        if path is not None and path.exists():
            outcome.recording = path.read_bytes()
            path.unlink()
        outcome.wall_s = time.perf_counter() - began
    return outcome
