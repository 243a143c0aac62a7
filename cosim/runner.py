"""Running a scenario to its end in one call."""

import tempfile
import weakref
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .document import ScenarioSource
from .pacing import Overrun, check_speed
from .simulation import PathLike, Simulation
from .storage.recording import Recording


def run(
    scenario: ScenarioSource,
    output: PathLike | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    seed: int | None = None,
    force: bool = False,
    profile: bool = False,
    speed: float | None = None,
    on_overrun: Overrun = "catch-up",
) -> Recording:
    """Run a scenario to its end and return the recording. The arguments are those of `Simulation` and its `run`.

    Without `output`, the recording is a temporary file that lasts as long as the object returned.
    """
    check_speed(speed)

    def start(path: PathLike) -> Simulation:
        return Simulation(scenario, path, set=set, seed=seed, force=force, profile=profile)

    return run_to_end(start, output, speed, on_overrun)


def run_to_end(
    start: Callable[[PathLike], Simulation], output: PathLike | None, speed: float | None, on_overrun: Overrun
) -> Recording:
    """Run the simulation that `start` makes for an output file, which is temporary unless one is given."""
    scratch = tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) if output is None else None
    try:
        with start(Path(scratch.name) / "recording.h5" if scratch else output or "") as simulation:
            simulation.run(speed=speed, on_overrun=on_overrun)
    except BaseException:
        if scratch:
            scratch.cleanup()
        raise
    recording = simulation.recording
    if scratch:
        weakref.finalize(recording, scratch.cleanup)
    return recording
