"""Running a scenario: to its end, to a given time, or one instant at a time."""

from __future__ import annotations

import gc
import json
import logging
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

from numpy.typing import NDArray

from . import checkpoint
from .assembly import Assembly
from .clock import TaskError
from .component import Component
from .document import Document, ScenarioSource, plain, read_document
from .errors import InputError, RunError, explain
from .events import plan_change
from .guards import close_at_exit, deferred_interrupt, manual_collection
from .member import Slot
from .pacing import Overrun, Pacer, Stopwatch, check_speed
from .ports import Table
from .scenario import check_scenario, unknown_component
from .storage.recording import Recording
from .storage.writer import Writer, to_json
from .times import SECOND, Clock, format_duration

# A flush costs time for each component, so with very many of them it comes less often.
_SHORTEST_FLUSH_SECONDS, _LONGEST_FLUSH_SECONDS, _FLUSH_SHARE = 2.0, 5.0, 0.01
_TICK_SECONDS = 0.1
logger = logging.getLogger("cosim")

PathLike = str | os.PathLike[str]


class Simulation:
    """A run that can be stepped. Closed before its end, it leaves a recording that can be resumed.

    It holds its file until it reaches its end, `close` is called, its `with` block is left, or the program ends.

    Args:
        scenario: A path, the name of a bundled scenario, or a dict.
        output: The file to record to. Without one nothing is recorded.
        set: Overrides, with the keys of `--set`.
        seed: Overrides the scenario's seed.
        force: Overwrite `output` if it exists.
        profile: Measure the wall time of each component.

    Attributes:
        clock: The run's start, time zone and duration, and the instant that ran last.
        components: The components by name.
        status: "running", then "complete", "interrupted", "failed" or, if the disk failed, "incomplete".
        summary: Each component's figures, once it is closed.
        timing: Wall-clock figures, once it is closed.
    """

    clock: Clock
    components: Mapping[str, Component]

    def __init__(
        self,
        scenario: ScenarioSource,
        output: PathLike | None = None,
        *,
        set: Mapping[str, Any] | None = None,
        seed: int | None = None,
        force: bool = False,
        profile: bool = False,
    ) -> None:
        document = read_document(scenario)
        document.override({**(set or {}), **({} if seed is None else {"seed": seed})})
        self._open(document, output, "replace" if force else "create", profile, None)

    @classmethod
    def _of(cls, document: Document, output: PathLike | None, mode: str, replaying: Recording | None = None) -> Self:
        """Make one from a document that has been read already. The modes are those of `Writer`."""
        simulation = cls.__new__(cls)
        simulation._open(document, output, mode, False, replaying)
        return simulation

    def _open(
        self, document: Document, output: PathLike | None, mode: str, profile: bool, replaying: Recording | None
    ) -> None:
        self._assembly = assembly = Assembly(check_scenario(document), replaying)
        self._timeline = assembly.timeline
        self.clock = assembly.clock
        self.components = {name: member.component for name, member in assembly.members.items()}
        self.status = "running"
        self.summary: dict[str, dict[str, Any]] = {}
        self.timing: dict[str, Any] = {}
        self._end_ns = self.clock.duration_ns
        self._writer: Writer | None = None
        self._pacer: Pacer | None = None
        self._observers: list[Callable[[], None]] = []
        self._stop_requested = self._advancing = False
        self._wall_s = 0.0
        self._tick_at = self._flush_at = 0.0
        try:
            if output is not None:
                self._writer = Writer(assembly, Path(output), mode)
                checkpoint.note_attributes(assembly)
        except BaseException:
            assembly.close()
            raise
        self._stopwatch = Stopwatch(self._timeline.tasks) if profile else None
        if mode != "append":
            with self._failing_cleanly():
                self._flush()
        if self._writer is not None:
            close_at_exit(self, self._close_left_open)

    def _close_left_open(self) -> None:
        try:
            if self._advancing:  # in another thread, so the state is that of half an instant
                self._release()
            else:
                self.close()
        except RunError as error:
            logger.warning("%s", error)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def now(self) -> float:
        """The seconds from the start to the instant that ran last."""
        return self.clock.now_ns / SECOND

    @property
    def recording(self) -> Recording:
        """The recording, up to date."""
        if self._writer is None:
            raise InputError("this simulation records nothing; give it an output file")
        if self.status == "running":
            with self._failing_cleanly():
                self._flush()
        return Recording(self._writer.path)

    def __getitem__(self, signal: str) -> NDArray[Any]:
        """Return a copy of the present value of `component.port`."""
        return self._slot(signal).array.copy()

    def labels(self, signal: str) -> list[str]:
        """Return the labels of the elements of `component.port`."""
        return list(self._slot(signal).labels or ())

    def _slot(self, signal: str) -> Slot:
        name, _, port = signal.partition(".")
        if name not in self._assembly.members:
            raise InputError(unknown_component(self._assembly.scenario, name))
        return self._assembly.members[name].slot(port.removeprefix("inputs."))

    def set(self, key: str, value: Any) -> None:
        """Change an input or a parameter at the next instant, as an event would. The log keeps it for replays."""
        try:
            if self.status != "running":
                raise InputError(f"the simulation is {self.status}, so there is no next instant")
            if change := plan_change(self._assembly, self.clock.now_ns, key, plain(value)):
                change.bind()
                if change.port in change.member.told_unwired:
                    raise InputError(
                        "its component was built to do without this input; give it a value in the scenario"
                    )
                self._timeline.interventions.append(partial(self._assembly.fire, change))
        except InputError as error:
            raise InputError(f"cannot set {key}: {error}") from None

    def step(self) -> bool:
        """Run the next instant. Returns False, having closed the simulation, once there is none left."""
        time_ns = self._next_ns()
        if self.status != "running" or time_ns >= self._end_ns:
            self.close()
            return False
        self._advance(time_ns + 1)
        return True

    def run(self, until: object = None, *, speed: float | None = None, on_overrun: Overrun = "catch-up") -> None:
        """Run every instant before `until`, or to the end, where the simulation closes.

        Args:
            until: A duration since the start, such as "6 h", or a local date and time.
            speed: Ties the clock to the wall: 1 is real time.
            on_overrun: When a paced step is too slow: "catch-up", let the clock "slip", or "stop" with a RunError.
        """
        limit_ns = self._end_ns if until is None else self.clock.at(until)
        if speed is not None:
            self._pace(speed, on_overrun)
        if self.status == "running":
            with deferred_interrupt(self._request_stop), manual_collection() if self._pacer else nullcontext():
                self._advance(limit_ns, self._pacer)
                if limit_ns >= self._end_ns:
                    began = time.perf_counter()
                    if self._pacer is not None:
                        self._wait(self._pacer, self._end_ns)  # the last values hold until the end on the wall too
                    self._wall_s += time.perf_counter() - began
                    self.close()

    def _pace(self, speed: float | None, on_overrun: Overrun) -> Pacer:
        check_speed(speed)
        self._stopwatch = self._stopwatch or Stopwatch(self._timeline.tasks)
        steps = self._writer.steps if self._writer else Table({})
        self._pacer = self._pacer or Pacer(speed, on_overrun, self._stopwatch, steps)
        self._pacer.speed = speed
        self._pacer.restart()
        return self._pacer

    def _request_stop(self) -> bool:
        already, self._stop_requested = self._stop_requested, True
        self._tick_at = 0.0
        return already

    def _next_ns(self) -> int:
        """The time of the next instant, or the end."""
        time_ns = self._timeline.next_instant(self._end_ns)
        return self._end_ns if time_ns is None else time_ns

    def _advance(self, limit_ns: int, pacer: Pacer | None = None) -> None:
        limit_ns, timeline, wall = min(limit_ns, self._end_ns), self._timeline, time.perf_counter
        began, self._advancing = wall(), True
        with self._failing_cleanly():
            try:
                while (now_ns := timeline.next_instant(limit_ns)) is not None:
                    if pacer is not None and not self._wait(pacer, now_ns):
                        break
                    timeline.run_instant(now_ns)
                    if pacer is not None:
                        self._after_paced(pacer, now_ns)
                    elif wall() >= self._tick_at and not self._tick():
                        break
            finally:
                self._wall_s += wall() - began
                self._advancing = False
        if self._stop_requested and self._next_ns() < self._end_ns:
            self.close()
            raise KeyboardInterrupt

    def _wait(self, pacer: Pacer, now_ns: int) -> bool:
        while not (self._stop_requested or pacer.wait(now_ns, _TICK_SECONDS)):
            self._tick()
        pacer.begin()
        return not self._stop_requested

    def _after_paced(self, pacer: Pacer, now_ns: int) -> None:
        if not pacer.started:
            self._tick()  # the first flush and the first drawing are the slowest, so they precede the clock's start
            gc.freeze()  # what exists by now, compiled code included, is left out of the collections between steps
        pacer.end(now_ns)
        next_ns = self._next_ns()
        if next_ns < self._end_ns and (notice := pacer.check_overrun(next_ns)):
            self._assembly.say("", "notice", notice)
        # Chores go in the slack after a step. Without any, they are put off, but not for long.
        overdue = time.perf_counter() - self._tick_at
        if overdue > 1.0 or (overdue > 0 and (pacer.speed is None or pacer.slack_ns(next_ns) > 2e6)):
            self._tick()
            gc.collect()

    def _tick(self) -> bool:
        """Do the chores that go by wall time, and return whether to go on."""
        now = time.perf_counter()
        self._tick_at = now + _TICK_SECONDS
        if now >= self._flush_at or (self._writer and self._writer.file.failure):
            self._flush()
        for observer in self._observers:
            observer()
        return not self._stop_requested

    def _flush(self) -> None:
        began = time.perf_counter()
        if self._writer is None:
            tables = [table for member in self._assembly.members.values() for table in member.tables.values()]
            for table in [self._assembly.log, *tables, *([self._pacer._steps] if self._pacer else [])]:
                table._rows.clear()
        else:
            state = checkpoint.take(self._assembly, self._writer.spill())
            self._writer.commit("incomplete", self._next_ns() if self._timeline.last_ns >= 0 else 0, state)
        now = time.perf_counter()
        self._flush_at = now + min(max(_SHORTEST_FLUSH_SECONDS, (now - began) / _FLUSH_SHARE), _LONGEST_FLUSH_SECONDS)

    @contextmanager
    def _failing_cleanly(self) -> Iterator[None]:
        """Close the recording properly whatever stops the run, and report it as a RunError."""
        try:
            yield
        except TaskError as failure:
            cause = failure.__cause__
            assert cause is not None
            raise self._fail(f"'{failure.owner}' failed", explain(cause), failure.owner) from cause
        except RunError as error:
            raise self._fail("the run stopped", str(error), "") from None
        except OSError as error:
            raise self._disk_failure(error) from None
        except BaseException:
            self._shut("interrupted", whole=False)
            raise

    def _fail(self, who: str, what: str, component: str) -> RunError:
        now_ns = self.clock.now_ns
        when = f"{self.clock.local(now_ns).isoformat(sep=' ')} ({format_duration(now_ns)} into the run)"
        self._assembly.say(component, "error", what)
        with suppress(RunError):
            self._shut("failed", whole=not component)
        return RunError(f"{who} at {when}: {what}")

    def _disk_failure(self, error: OSError) -> RunError:
        self.status = "incomplete"
        self._release()
        if self._writer is None or self._writer.file.failure is not error:
            return RunError(str(error))
        return RunError(self._writer.abandon(error))

    def close(self) -> None:
        """End the run where it stands, and write the summary. Before the end, that leaves it "interrupted"."""
        if self.status == "running":
            self._shut("complete" if self._next_ns() >= self.clock.duration_ns else "interrupted", whole=True)

    def _shut(self, status: str, whole: bool) -> None:
        """Summarise and close. `whole` says that no instant is half done, so that the state is worth a checkpoint."""
        assembly, writer, state = self._assembly, self._writer, None
        end_ns = self._next_ns() if whole else self.clock.now_ns
        self.status = status
        try:
            if writer is not None and whole:
                state = b"" if status == "complete" else checkpoint.take(assembly, writer.spill())
            failures = self._summarize(end_ns) if self._timeline.last_ns >= 0 else []
            if failures and status == "complete":
                self.status, state = "failed", None
            self.timing = {"wall_s": self._wall_s} | (self._pacer.figures() if self._pacer else {})
            if self._stopwatch:
                self.timing["components_s"] = {name: ns / 1e9 for name, ns in self._stopwatch.total_ns.most_common()}
            if writer is not None:
                writer.commit(self.status, end_ns, state, summary=self.summary, timing=self.timing)
        except OSError as error:
            raise self._disk_failure(error) from None
        finally:
            self._release()
        for observer in self._observers:
            observer()
        if failures and status == "complete":
            raise RunError(failures[0])

    def _summarize(self, end_ns: int) -> list[str]:
        assembly, failures = self._assembly, []
        self.clock.now_ns, assembly.finished = end_ns, True
        members = [assembly.members[name] for name in dict.fromkeys(task.owner for task in self._timeline.tasks)]
        for finishing in (True, False):
            for member in members:
                try:
                    if finishing:
                        member.component.finish(end_ns / SECOND)
                    else:
                        figures = dict(member.component.summary())
                        held = {"errors_held": member.errors_held} if member.entry.common.on_error == "hold" else {}
                        self.summary[member.name] = json.loads(to_json(figures | held))
                except Exception as error:
                    logger.debug("%s failed at the end of the run", member.name, exc_info=True)
                    failures.append(f"'{member.name}' failed at the end of the run: {explain(error)}")
                    member.say("error", failures[-1])
        self.summary = dict(sorted(self.summary.items()))
        return failures

    def _release(self) -> None:
        close_at_exit(self, None)
        if self._writer is not None:
            self._writer.close()
        self._assembly.close()
