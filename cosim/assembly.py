"""Building a run from a scenario: create, set up, wire, order and initialize its components."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING, Any

from .authoring import point_out_unwritten_outputs, refuse_stray_ports
from .clock import DECIDE, Timeline
from .component import Controller
from .errors import InputError, explain
from .events import Change, plan_events
from .link import Link
from .member import Member
from .ports import Table
from .scenario import Scenario, unknown_component
from .schedule import Schedule, order_tasks
from .selection import select_signals
from .times import Clock
from .wiring import Wiring, elements_of, label_ports

if TYPE_CHECKING:
    from .storage.recording import Recording

logger = logging.getLogger("cosim")


class _UpstreamFault(BaseException):
    """A component cannot be set up because one that it needs is at fault, which has been reported already."""


class Assembly:
    """The components of one run, ready for the first instant. Raises InputError with every fault found.

    Attributes:
        members: The components, sorted by name.
        ready: The same, in the order they were set up.
        changes: The changes to come, in order.
        planned: Those of them that are the scenario's own events.
        log: The event log's rows that are not in the recording yet.
        notices: Each (component, notice) given so far.
        selection: What `[record]` chose for each component.
    """

    def __init__(self, scenario: Scenario, replaying: Recording | None = None) -> None:
        self.scenario = scenario
        self.replaying = replaying
        self.clock = scenario.clock or Clock(datetime.fromtimestamp(0, UTC), 0, "UTC", 1)
        self.timeline = Timeline(self.clock)
        self.members: dict[str, Member] = {}
        self.changes: list[Change] = []
        self.planned: list[Change] = []
        self.log = Table({"time": "time", "component": "text", "kind": "text", "message": "text"})
        self.notices: set[tuple[str, str]] = set()
        self.wired = False
        self.finished = False
        self.ready: dict[str, Member] = {}
        self._waiting: list[str] = []
        self._resources = ExitStack()
        self._resources.callback(scenario.document.files.close)
        try:
            self._build()
        except BaseException:
            self.close()
            raise

    def _build(self) -> None:
        scenario = self.scenario
        for notice in scenario.document.notices:
            self.say("", "notice", notice)
        for name, entry in scenario.entries.items():
            try:
                if entry.kind is not None:
                    self.members[name] = Member(self, entry, entry.kind)
                    self.members[name].broken |= scenario.clock is None
            except Exception as error:
                scenario.problem(f"components.{name}.type", explain(error))
        if scenario.clock is not None:
            self.changes = plan_events(self)
            self.planned = [change for change in self.changes if not change.from_outside]
        for member in self.members.values():
            self._set_up(member)
        wires = Wiring(self).connect()
        self.wired = True
        for change in self.changes:
            try:
                if not change.member.broken:
                    change.bind()
            except InputError as error:
                scenario.problem(change.where, str(error))
        order = order_tasks(self, wires)
        self.selection = select_signals(self)
        scenario.raise_problems()
        self.schedule = Schedule(self, wires, order)
        self.schedule.refresh()
        for member in self.ready.values():
            if not self._attempt(member, partial(self._call_initialize, member)):
                break  # those after it may build on it
        scenario.raise_problems()
        point_out_unwritten_outputs(wires)
        self.schedule.refresh()
        self.timeline.events = [(change.time_ns, partial(self.fire, change)) for change in self.changes]

    def facts(self) -> dict[str, Mapping[str, Any]]:
        """Return each component's constants for the recording."""
        found: dict[str, Mapping[str, Any]] = {}

        def collect(member: Member) -> None:
            found[member.name] = dict(member.component.facts())

        for member in self.members.values():
            self._attempt(member, partial(collect, member))
        self.scenario.raise_problems()
        return found

    def set_up(self, name: str, key: str | None) -> Member:
        """Return a member that another one needs, setting it up first."""
        if name not in self.scenario.entries:
            raise InputError(unknown_component(self.scenario, name), key=key)
        if name in self._waiting:
            chain = " -> ".join([*self._waiting[self._waiting.index(name) :], name])
            raise InputError(f"these components each need the next: {chain}; remove one of the references", key=key)
        if name not in self.members or not self._set_up(self.members[name]):
            raise _UpstreamFault
        return self.members[name]

    def _set_up(self, member: Member) -> bool:
        if member.name not in self.ready and not member.broken:
            self._waiting.append(member.name)
            member.broken = not self._attempt(member, partial(self._call_setup, member))
            self.ready[self._waiting.pop()] = member
        return not member.broken

    def _call_setup(self, member: Member) -> None:
        component, common = member.component, member.entry.common
        if isinstance(component, Controller) and type(component).step is Controller.step:
            raise InputError("a controller needs a method step(self, now); add it to the class", key="type")
        if member.passive and not isinstance(component, Link) and member.inputs:
            raise InputError("the class needs one of the methods advance, step, apply, solve or observe", key="type")
        if common.on_error == "hold" and DECIDE not in member.tasks:
            member.problem("on_error", 'only a controller can "hold"; remove this key')
        for name in common.controls[1:]:
            self._attempt(member, partial(self.set_up, name, "controls"))  # so that each bad name is listed
        if common.via is not None:
            self._attempt(member, partial(self._find_link, member, common.via))
        member.controlled = targets = [self.set_up(name, "controls") for name in common.controls]
        component.controlled = [target.component for target in targets]
        if targets and all(target.labels is not None for target in targets):
            component.labels = elements_of(targets, [target.labels or [] for target in targets])
            if all(target.component.nodes for target in targets):
                component.nodes = [node for target in targets for node in target.component.nodes or ()]
        if common.via is not None and component.link is None:
            raise _UpstreamFault
        self._resources.callback(self._call_close, member)
        component.setup()
        refuse_stray_ports(member)
        if member.labels is not None:
            component.labels = member.unique(member.labels)
        label_ports(member)

    def _call_initialize(self, member: Member) -> None:
        member.component.initialize()
        refuse_stray_ports(member)

    def _call_close(self, member: Member) -> None:
        try:
            member.component.close()
        except Exception as error:  # the results stand, and an earlier error must not be hidden
            member.say("notice", f"failed to close: {explain(error)}")

    def _find_link(self, member: Member, name: str) -> None:
        member.component.link = member.find(name, Link, "via")
        member.link = self.members[name]

    def _attempt(self, member: Member, call: Callable[[], object]) -> bool:
        try:
            call()
        except _UpstreamFault:
            return False
        except InputError as error:
            for problem in error.problems:
                member.problem(error.key, problem)
            return False
        except (Exception, SystemExit) as error:
            logger.debug("%s failed before the run", member.name, exc_info=True)
            member.problem(None, explain(error))
            return False
        return True

    def fire(self, change: Change) -> None:
        """Make a change and log it. Those of kind "set" came from outside, and a replay reads them from the log."""
        change.apply()
        kind = "set" if change.from_outside else "event"
        self.say(change.member.name, kind, f"{change.key} = {json.dumps(change.written, default=str)}")

    def say(self, component: str, kind: str, message: str) -> None:
        """Add a line to the event log. A notice also goes to the user, the first time it is given."""
        if kind == "notice":
            if (component, message) in self.notices:
                return
            self.notices.add((component, message))
            logger.warning("%s", f"{component}: {message}" if component else message)
        self.log.append(time=self.clock.now_ns, component=component, kind=kind, message=message)

    def close(self) -> None:
        """Release what the components and the scenario hold."""
        self._resources.close()
