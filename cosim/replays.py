"""Running a recording's scenario again from the recording alone: from the start, or from its checkpoint."""

import json
import shlex
import shutil
from collections.abc import Mapping
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import h5py

from . import checkpoint
from .clock import TaskError
from .discovery import registered
from .document import OBJECT, Document
from .errors import InputError, RunError, explain
from .files import Files
from .pacing import Overrun, check_speed
from .runner import run_to_end
from .selection import format_bytes
from .simulation import PathLike, Simulation
from .storage.packing import unpack
from .storage.recording import Recording
from .storage.snapshot import dataset, read, text

_PIECE = 2**22


def replay(
    recording: PathLike | Recording,
    output: PathLike | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    force: bool = False,
    trust: bool = False,
    speed: float | None = None,
    on_overrun: Overrun = "catch-up",
) -> Recording:
    """Run a recording again, on the data stored in it, as far as it got. Returns the new recording.

    Check it with `new.difference(old)`. A scenario that names Python files or modules runs only with `trust`.
    """
    check_speed(speed)
    original = recording if isinstance(recording, Recording) else Recording(recording)
    return run_to_end(partial(start_replay, original, set or {}, force, trust), output, speed, on_overrun)


def resume(recording: PathLike | Recording, *, trust: bool = False) -> Recording:
    """Continue an unfinished recording from its checkpoint, in place, to the result of an unbroken run."""
    path = recording.path if isinstance(recording, Recording) else recording
    return run_to_end(partial(start_resume, trust=trust), path, None, "catch-up")


def start_replay(
    original: Recording, settings: Mapping[str, Any], force: bool, trust: bool, output: PathLike | None
) -> Simulation:
    """Build the simulation that repeats a recording."""
    if output is not None and Path(output).exists() and Path(output).samefile(original.path):
        raise InputError(f"{output} is the recording being replayed; choose another file")
    status, end_ns = original.status, original._end_ns
    simulation = _rebuild(original, settings, trust, output, "replace" if force else "create")
    if status != "complete" and not settings:
        simulation._end_ns = end_ns
        simulation._assembly.say("", "notice", f"the recording is {status}, so the replay ends where it does")
    return simulation


def start_resume(path: PathLike, trust: bool) -> Simulation:
    """Build the simulation that continues a recording."""
    original = Recording(path)
    if (status := original.status) in ("complete", "running"):
        why = "is complete, so there is nothing to resume" if status == "complete" else "is in use by a run"
        raise InputError(f"{path} {why}")
    state = _checkpoint_of(original)
    if "refused" in state:
        raise InputError(f"{path} cannot be resumed. {state['refused']}")
    simulation = _rebuild(original, {}, trust, path, "append")
    assert simulation._writer is not None
    try:
        simulation._writer.rewind(state["rows"])
        checkpoint.restore(simulation._assembly, state)
    except TaskError as failure:
        simulation._release()
        kind = InputError if isinstance(failure.__cause__, InputError) else RunError
        raise kind(f"{path}: '{failure.owner}' failed to resume: {explain(failure.__cause__ or failure)}") from None
    except (KeyError, ValueError, TypeError) as error:
        simulation._release()
        made = original.versions.get("cosim-engine")
        raise InputError(
            f"{path}: its checkpoint does not fit the installed components ({error!r}); it was made by cosim {made}. "
            "Resume it with the versions that `cosim info` lists, or run it again with `cosim replay`"
        ) from None
    return simulation


def how_to_resume(path: Path) -> str:
    """Say how an unfinished recording can be continued, or why it cannot."""
    recording = Recording(path)
    if refusal := _checkpoint_of(recording).get("refused"):
        return f"it cannot be resumed, as {refusal}"
    trust = " --trust" if any(":" in kind for kind in recording.components.values()) else ""
    return f"continue it with: cosim resume {shlex.quote(str(path))}{trust}"


def _checkpoint_of(recording: Recording) -> dict[str, Any]:
    return read(recording.path, lambda h5: dict(unpack(dataset(h5, "checkpoint")[:].tobytes())))


def _rebuild(
    original: Recording, settings: Mapping[str, Any], trust: bool, output: PathLike | None, mode: str
) -> Simulation:
    document = Document(str(original.path), original.scenario, Files(Path.cwd()))
    document.override(settings)
    _vet(document, original, trust)
    try:
        read(original.path, partial(_unpack_files, document.files, original.path))
    except BaseException:
        document.files.close()
        raise
    document.name = original.name
    log = original._columns("log")
    rows = zip(log["time"][1], log["kind"][1], log["message"][1], strict=True)
    document.interventions = [(int(time_ns), *_setting(message)) for time_ns, kind, message in rows if kind == "set"]
    return Simulation._of(document, output, mode, original if mode != "append" else None)


def _setting(message: str) -> tuple[str, Any]:
    key, _, value = message.partition(" = ")
    try:
        return key, json.loads(value)
    except ValueError:
        raise InputError(f"the recording's log is damaged at '{message[:80]}'") from None


def _vet(document: Document, original: Recording, trust: bool) -> None:
    """Refuse, before anything is imported, a scenario that would run code or that cannot be rebuilt."""
    components = document.data.get("components")
    problems = []
    for name, table in components.items() if isinstance(components, dict) else ():
        if not isinstance(table, dict) or table.get("enabled") is False:
            continue
        kind = table.get("type")
        given = not isinstance(kind, str) or (name, Path(kind).as_posix()) in document.files.overridden
        if not (trust or given or kind in registered() or ":" not in str(kind)):
            problems.append(
                f"{original.path}: '{name}' has the type '{kind}', which is Python code; "
                "if you trust the recording's author, add --trust"
            )
        problems += [
            f"{original.path}: {name}.{key} was a Python object, which a recording cannot hold; give it again with set"
            for key, value in table.items()
            if isinstance(value, dict) and OBJECT in value
        ]
    if problems:
        raise InputError(*problems)


def _unpack_files(files: Files, origin: Path, h5: h5py.File) -> None:
    def inside(name: str) -> Path:
        path = (files.scratch / "files" / name).resolve()
        if PurePosixPath(name).is_absolute() or not path.is_relative_to(files.scratch / "files"):
            raise InputError(f"{origin} names a file outside its own folder, '{name}'; it was not written by cosim")
        return path

    stored = [dataset(h5["files"], number) for number in h5["files"]]
    size, free = sum(content.nbytes for content in stored), shutil.disk_usage(files.scratch).free
    if size > free:
        raise InputError(f"{origin}: its files unpack to {format_bytes(size)}, and only {format_bytes(free)} are free")
    files.stored = {written: inside(name) for written, name in json.loads(text(h5, "manifest")).items()}
    for content in stored:
        path = inside(str(content.attrs["path"]))
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            for begin in range(0, len(content), _PIECE):
                file.write(content[begin : begin + _PIECE].tobytes())
