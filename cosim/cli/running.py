"""The commands that run a scenario: run, check, replay and resume."""

from __future__ import annotations

import itertools
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ..errors import InputError, RunError

if TYPE_CHECKING:
    from ..simulation import Simulation

Scenario = Annotated[str, typer.Argument(help="A TOML file, or the name of a bundled scenario.", show_default=False)]
RecordingFile = Annotated[Path, typer.Argument(metavar="FILE.h5", help="A recording.", show_default=False)]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key, such as pv.count=50.")
]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE.h5", help="Where to record; by default in the folder recordings."),
]
Force = Annotated[bool, typer.Option("--force", help="Overwrite the output if it exists.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
Speed = Annotated[float | None, typer.Option(metavar="X", help="Tie the clock to the wall; 1 is real time.")]
OnOverrun = Annotated[Literal["catch-up", "slip", "stop"], typer.Option(help="What to do when a paced step is slow.")]
Trust = Annotated[bool, typer.Option("--trust", help="Run the Python code that the recording names.")]
Live = Annotated[bool, typer.Option("--live", help="Follow and steer the run in a browser.")]


def settings_of(texts: list[str] | None) -> dict[str, Any]:
    """Read the `--set` arguments."""
    from ..document import parse_setting

    return dict(map(parse_setting, texts or ()))


def _free_path(name: str) -> Path:
    """Return the first unused name in the default folder."""
    suffixes = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    return next(path for suffix in suffixes if not (path := Path("recordings", f"{name}{suffix}.h5")).exists())


def _execute(
    simulation: Simulation,
    speed: float | None,
    on_overrun: Literal["catch-up", "slip", "stop"],
    live: bool,
    as_json: bool,
) -> BaseException | None:
    """Run with a progress bar, and return what cut the run short, if anything."""
    from contextlib import ExitStack

    from .console import plugin_output, progress

    try:
        with plugin_output(as_json), simulation, ExitStack() as stack:
            if live:
                from ..live import serve

                stack.enter_context(serve(simulation, simulation._pace(speed, on_overrun)))
            stack.enter_context(progress(simulation))
            simulation.run(speed=speed, on_overrun=on_overrun)
    except (RunError, KeyboardInterrupt) as error:
        return error
    return None


def _conclude(
    simulation: Simulation, path: Path | None, failure: BaseException | None, as_json: bool, **more: Any
) -> None:
    import json

    from ..replays import how_to_resume
    from .console import say, show, show_summary

    if as_json:
        timing = {"timing": simulation.timing} if len(simulation.timing) > 1 else {}
        result = {"recording": path and str(path), "status": simulation.status, "summary": simulation.summary}
        print(json.dumps(result | timing | more))
    elif not isinstance(failure, RunError):
        show_summary(simulation.summary, simulation.timing)
        if path is not None and failure is None:
            show(f"Recorded {path} in {simulation.timing['wall_s']:.1f} s.")
    if failure is not None:
        if path is not None and simulation.status == "interrupted":
            say("notice", f"{path} holds the run so far; {how_to_resume(path)}", "yellow")
        elif path is not None and simulation.status == "failed":
            say("notice", f"{path} holds the run up to the failure", "yellow")
        raise failure


def run(
    scenario: Scenario,
    output: Output = None,
    set_: Settings = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Override the seed.")] = None,
    speed: Speed = None,
    on_overrun: OnOverrun = "catch-up",
    live: Live = False,
    profile: Annotated[bool, typer.Option("--profile", help="Report wall time per component.")] = False,
    as_json: Json = False,
    force: Force = False,
) -> None:
    """Run a scenario and record it."""
    from ..pacing import check_speed
    from ..simulation import Simulation
    from .console import starting

    check_speed(speed)
    name = Path(scenario).stem
    path = output or (Path("recordings", f"{name}.h5") if force else _free_path(name))
    with starting(as_json):
        simulation = Simulation(scenario, path, set=settings_of(set_), seed=seed, force=force, profile=profile)
    _conclude(simulation, path, _execute(simulation, speed, on_overrun, live, as_json), as_json)


def check(scenario: Scenario, set_: Settings = None) -> None:
    """List a scenario's problems, and estimate its recording's size."""
    from ..selection import format_bytes
    from ..simulation import Simulation
    from ..storage.writer import check_room
    from ..times import format_duration
    from .console import show, table

    with Simulation(scenario, set=settings_of(set_)) as simulation:
        size, free = check_room(simulation._assembly, Path("recordings", "any.h5"))
        rows = table("component", "type", "elements", "every")
        for name, member in simulation._assembly.members.items():
            every = format_duration(member.component.every_ns)
            rows.add_row(name, member.entry.type_name, f"{len(member.labels or ()):,}", every)
    clock = simulation.clock
    show(rows)
    show(f"{scenario} is ready: {format_duration(clock.duration_ns)} from {clock.start.isoformat(sep=' ')}.")
    show(f"Its recording will take about {format_bytes(size)}; {format_bytes(free)} are free here.")


def replay(
    recording: RecordingFile,
    output: Output = None,
    verify: Annotated[bool, typer.Option("--verify", help="Compare with the recording; exit 1 if it differs.")] = False,
    tolerance: Annotated[
        float | None, typer.Option(metavar="X", help="Verify to X times max(1, |value|), for another machine.")
    ] = None,
    set_: Settings = None,
    speed: Speed = None,
    on_overrun: OnOverrun = "catch-up",
    live: Live = False,
    trust: Trust = False,
    as_json: Json = False,
    force: Force = False,
) -> None:
    """Run a recording again, as it was or with other settings."""
    from ..pacing import check_speed
    from ..replays import start_replay
    from ..storage.recording import Recording
    from .console import show, starting

    check_speed(speed)
    if tolerance is not None and not tolerance >= 0:
        raise InputError(f"--tolerance should be 0 or more, not {tolerance}")
    original, verify = Recording(recording), verify or tolerance is not None
    if verify and original.status == "running":
        raise InputError(f"{recording} is still being written; verify it when its run has ended")
    with tempfile.TemporaryDirectory(prefix="cosim-") as scratch:
        kept = output or (None if verify else _free_path(f"{recording.stem}-replay"))
        path = kept or Path(scratch, "replay.h5")
        with starting(as_json):
            simulation = start_replay(original, settings_of(set_), force, trust, path)
        failure = _execute(simulation, speed, on_overrun, live, as_json)
        if not verify or failure is not None:
            return _conclude(simulation, kept, failure, as_json)
        again = Recording(path)
        difference = original.difference(again, tolerance or 0.0)
        changed = {name: (then, again.versions.get(name)) for name, then in original.versions.items()}
    if as_json:
        _conclude(simulation, kept, None, True, difference=difference)
    if difference is not None:
        moved = [f"{name} {then} is now {now}" for name, (then, now) in changed.items() if then != now]
        hint = f" ({', '.join(moved)}; try --tolerance 1e-6)" if moved and not set_ else ""
        raise RunError(f"the replay differs from {recording}: {difference}{hint}")
    if not as_json:
        show(f"The replay equals {recording} " + (f"to within {tolerance:g}." if tolerance else "bit for bit."))


def resume(recording: RecordingFile, trust: Trust = False, as_json: Json = False) -> None:
    """Continue an interrupted or killed run from its checkpoint."""
    from ..replays import start_resume
    from .console import say, starting

    with starting(as_json):
        simulation = start_resume(recording, trust)
    say("notice", f"continuing from {simulation.clock.local(simulation.clock.now_ns).isoformat(sep=' ')}", "yellow")
    _conclude(simulation, recording, _execute(simulation, None, "catch-up", False, as_json), as_json)
