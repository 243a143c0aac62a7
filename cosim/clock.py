"""The clock: which instants exist, and what runs in each.

An instant has five phases, always in this order:

1. advance: events fire, sources take their value, stores integrate up to now;
2. decide: controllers read their inputs and write commands;
3. apply: devices turn commands into power;
4. solve: networks are solved;
5. observe: meters read the solved state. Then the instant is recorded.

Each phase of each component is a `Task`, and all tasks stand in one list in that order. An instant is one pass over
the list, running the tasks that are due. So a task that is woken behind the pass runs at the next instant.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import simpy
from simpy.events import ProcessGenerator

from .times import SECOND, Clock

PHASES = ("advance", "decide", "apply", "solve", "observe")
METHODS = ("advance", "step", "apply", "solve", "observe")
ADVANCE, DECIDE, APPLY, SOLVE, OBSERVE, RECORD = range(6)


class Task:
    """One phase of one component.

    Attributes:
        before: What it needs first: stores advanced and messages delivered.
        after: What follows from it: checks, copies along wires, messages sent and readers woken.
        next: The component's following phase, or its row in the recording, which this one makes due.
        at: When it last ran, or -1.
        recover: Takes over when the task raises, if the run is to go on.
    """

    __slots__ = ("after", "at", "before", "call", "due", "next", "once", "owner", "phase", "recover")

    def __init__(self, owner: str, phase: int, call: Callable[[float], object]) -> None:
        self.owner = owner
        self.phase = phase
        self.call = call
        self.before: list[Callable[[], object]] = []
        self.after: list[Callable[[], object]] = []
        self.next = self
        self.due = False
        self.at = -1
        self.recover: Callable[[BaseException], None] | None = None
        self.once: list[Callable[[], object]] = []

    def follow_once(self, action: Callable[[], object]) -> None:
        """Have the next call followed by `action`, ahead of `after`. Later calls pay nothing for it."""
        usual = self.after

        def run_once() -> None:
            actions, self.once, self.after = self.once, [], usual
            for waiting in actions:
                waiting()

        if not self.once:
            self.after = [run_once, *usual]
        self.once.append(action)


class TaskError(Exception):
    """Carries a component's exception, as its cause, to where the run reports it."""

    def __init__(self, owner: str) -> None:
        self.owner = owner


class Timeline:
    """Finds each instant with SimPy, and runs it.

    Attributes:
        tasks: Every task in running order, the rows of the recording last.
        periods: The tasks that each period makes due.
        first: Each component's first task.
        alarms: The exact time for which each component has asked.
        events: What `[[events]]` do, in order of time; `fired` counts those done.
        interventions: Changes from outside, to be made at the next instant, after its events.
        last_ns: The last instant that ran, or -1.
        priming: True until the first decision, while links still act as wires.
    """

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.tasks: list[Task] = []
        self.periods: dict[int, list[Task]] = {}
        self.first: dict[str, Task] = {}
        self.alarms: dict[str, int] = {}
        self.events: list[tuple[int, Callable[[], None]]] = []
        self.fired = 0
        self.interventions: list[Callable[[], None]] = []
        self.last_ns = -1
        self.priming = True
        self._environment: simpy.Environment | None = None
        self._armed: dict[str, int] = {}
        self._upcoming: int | None = None

    def run_instant(self, now_ns: int) -> None:
        """Run the instant that `next_instant` found."""
        self._run(self.begin_instant(now_ns), now_ns)
        self.last_ns = now_ns

    def begin_instant(self, now_ns: int) -> list[Task]:
        """Move the clock and fire what is due from outside the components. Returns the tasks left to pass over."""
        self.clock.now_ns = now_ns
        self._upcoming = None
        while self.fired < len(self.events) and self.events[self.fired][0] <= now_ns:
            self.fired += 1
            self.events[self.fired - 1][1]()
        while self.interventions:
            self.interventions.pop(0)()
        return self._prime() if self.priming else self.tasks

    def _prime(self) -> list[Task]:
        """Advance, then apply and solve once with no commands, so that the first decision has measurements."""
        self._run([task for task in self.tasks if task.phase in (ADVANCE, APPLY, SOLVE)], 0)
        self.priming = False
        rest = [task for task in self.tasks if task.phase > ADVANCE]
        for task in rest:
            task.due = task.due or task.phase < RECORD
        return rest

    def _run(self, tasks: Sequence[Task], now_ns: int) -> None:
        now = now_ns / SECOND
        for task in tasks:
            if task.due:
                task.next.due = True
                task.due = False
                if task.at == now_ns and task.phase == ADVANCE:
                    continue  # a store that was advanced early, for a reader
                previous = task.at
                try:
                    for action in task.before:
                        action()
                    task.at = now_ns
                    task.call(now)
                    for action in task.after:
                        action()
                except TaskError:
                    raise
                except (Exception, SystemExit) as error:
                    if task.recover is None:
                        raise TaskError(task.owner) from error
                    task.at = previous
                    task.recover(error)

    def catch_up(self, store: Task, row: Task) -> None:
        """Advance a store to the present if it has not been, without running its later phases."""
        if store.at != self.clock.now_ns:
            due, following = store.due, store.next.due
            store.due = True
            self._run((store,), self.clock.now_ns)
            store.due, store.next.due, row.due = due, following, True

    def next_instant(self, before_ns: int) -> int | None:
        """Return the time of the next instant and make its tasks due, or None if there is none before that time."""
        environment = self._environment or self._start()
        while self._upcoming is None and environment.peek() < before_ns:
            time = environment.peek()
            while environment.peek() == time:
                environment.step()
        return self._upcoming if self._upcoming is not None and self._upcoming < before_ns else None

    def wake_at(self, name: str, time_ns: int | None) -> None:
        """Set or cancel a component's alarm."""
        now_ns = self.clock.now_ns
        if time_ns is None or time_ns >= self.clock.duration_ns:
            self.alarms.pop(name, None)
        elif time_ns < now_ns:
            raise ValueError(f"wake_at({time_ns}) is in the past; it takes nanoseconds since the start")
        else:
            self.alarms[name] = max(int(time_ns), now_ns + 1) if self._environment else int(time_ns)
            self._arm(name)

    def _start(self) -> simpy.Environment:
        begin = self.last_ns + 1
        environment = self._environment = simpy.Environment(begin)
        for period, tasks in self.periods.items():
            environment.process(self._tick(environment, -begin % period, period, tasks))
        environment.process(self._visit(environment, sorted({time for time, _ in self.events[self.fired :]})))
        for name in self.alarms:
            self._arm(name)
        return environment

    def _tick(self, environment: simpy.Environment, wait: int, period: int, tasks: list[Task]) -> ProcessGenerator:
        timeout = environment.timeout
        time = self.last_ns + 1 + wait
        yield timeout(wait)
        while True:
            self._upcoming = time
            for task in tasks:
                task.due = True
            time += period
            yield timeout(period)

    def _visit(self, environment: simpy.Environment, times: list[int]) -> ProcessGenerator:
        for time in times:
            yield environment.timeout(time - environment.now)
            self._upcoming = time

    def _arm(self, name: str) -> None:
        # An alarm that only moves later reuses its timeout, so a store that resets it each step queues nothing.
        time, environment = self.alarms[name], self._environment
        if environment is not None and environment.now <= time < self._armed.get(name, self.clock.duration_ns):
            self._armed[name] = time
            environment.timeout(time - environment.now).callbacks.append(partial(self._ring, name, time))

    def _ring(self, name: str, time: int, _: simpy.Event) -> None:
        if self._armed.get(name) == time:
            del self._armed[name]
            if self.alarms.get(name) == time:
                self._upcoming = time
                self.first[name].due = True
            elif name in self.alarms:
                self._arm(name)
