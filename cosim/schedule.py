"""Turning members and wires into arrays and one ordered list of tasks, so that a step looks nothing up."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .clock import ADVANCE, DECIDE, PHASES, Task
from .component import Controller
from .errors import RunError, explain
from .link import Link, Route
from .member import Member, Slot
from .ports import Input, Output, State
from .traffic import Carrier
from .wiring import Wire

if TYPE_CHECKING:
    from .assembly import Assembly


class Watch:
    """Wakes the readers of an array when its value differs from the last time it was written."""

    __slots__ = ("array", "last", "readers")

    def __init__(self, array: NDArray[Any], readers: list[Task]) -> None:
        self.array = array
        self.readers = readers
        self.last = b""

    def check(self) -> None:
        """Compare, after the array's writer has run."""
        last, self.last = self.last, self.array.tobytes()
        if last != self.last:
            for reader in self.readers:
                # Bytes also differ between 0.0 and -0.0, which is no change.
                reader.due = reader.due or bool(np.count_nonzero(np.frombuffer(last, self.array.dtype) != self.array))


class Resend:
    """Sends a route's message again if a task outside the ports' own phase has changed one of them."""

    def __init__(self, carrier: Carrier, task: Task) -> None:
        self.carrier = carrier
        self.arrays: list[NDArray[Any]] = []
        self.before: list[bytes] = []
        task.before.append(self._note)
        task.after.append(self._check)

    def _note(self) -> None:
        self.before = [array.tobytes() for array in self.arrays]

    def _check(self) -> None:
        if self.before != [array.tobytes() for array in self.arrays]:
            self.carrier.revise()


def _rewriters(wire: Wire) -> list[Task]:
    """Return the source's other phases in which a change to it could be seen before its own phase writes it again.

    A wire that shares memory shows such a change at once, so copies and links have to pass it on as well.
    """
    source, reader = wire.source, wire.target.task
    if source.writer is not source.owner:
        return []
    others = [task for task in source.owner.tasks.values() if task is not source.task]
    writer, target = source.owner.component, wire.target.owner
    in_step = target.component.every_ns % writer.every_ns == 0 and not any(s.wakes for s in target.inputs.values())
    caught_up = writer.store and source.task.phase == ADVANCE and not wire.target.wakes
    if (in_step or caught_up) and source.task.phase <= reader.phase:
        # The source is written afresh before each reading, so only what comes between the two can matter.
        return [task for task in others if source.task.phase < task.phase <= reader.phase]
    return others


def order_tasks(assembly: Assembly, wires: list[Wire]) -> list[Task]:
    """Sort the tasks by phase, then upstream first, then by name. A loop within one phase is noted as a fault."""
    members = assembly.members.values()
    edges = [(wire.source.task, wire.target.task, f"{wire.source} -> {wire.target}") for wire in wires]
    for member in members:
        edges += [(slot.task, member.tasks[member.main_phase], f"{slot} -> {member.name}") for slot in member.attached]
        for other in member.needs:
            shared = other.tasks.keys() & member.tasks.keys()
            edges += [(other.tasks[phase], member.tasks[phase], f"{other.name} -> {member.name}") for phase in shared]
    upstream: dict[Task, dict[Task, str]] = {task: {} for member in members for task in member.tasks.values()}
    downstream: dict[Task, list[Task]] = defaultdict(list)
    for writer, reader, text in edges:
        if writer.phase == reader.phase and writer not in upstream[reader]:
            upstream[reader][writer] = text
            downstream[writer].append(reader)
    ready = sorted((task.phase, task.owner, task) for task, writers in upstream.items() if not writers)
    order = []
    while ready:
        order.append(heapq.heappop(ready)[2])
        for reader in downstream[order[-1]]:
            del upstream[reader][order[-1]]
            if not upstream[reader]:
                heapq.heappush(ready, (reader.phase, reader.owner, reader))
    if stuck := [task for task, writers in upstream.items() if writers]:
        path = [stuck[0]]
        while path[-1] not in path[:-1]:
            path.append(next(iter(upstream[path[-1]])))
        loop = [upstream[reader][writer] for reader, writer in pairwise(path[path.index(path[-1]) :])]
        assembly.members[path[-1].owner].problem(
            "inputs",
            f"these wires form a loop within the {PHASES[path[-1].phase]} phase: {', '.join(reversed(loop))}; "
            "remove one, or have a component of another phase stand in the loop",
        )
    return order


def _allocate(member: Member, wires: Iterable[Wire]) -> None:
    """Put all signals of a component in one block, so that recording a row is a single copy."""
    widths = [slot.size * (2 if slot.port.dtype is complex else 1) for slot in member.signals.values()]
    member.block = np.zeros(sum(widths))
    for slot, begin, width in zip(member.signals.values(), np.cumsum([0, *widths]), widths, strict=False):
        assert isinstance(slot.port, Output | State)
        slot.array = vars(member.component)[slot.name] = member.block[begin : begin + width].view(slot.port.dtype)
        if slot.port.initial is not None:
            slot.array[:] = slot.port.initial
    for wire in wires:
        source, target = wire.source.port, wire.target.port
        if isinstance(source, Output) and source.initial is None and wire.source.task.phase == DECIDE:
            if isinstance(target, Input) and target.default is not None:
                wire.source.array[wire.index] = (np.ravel(target.default)[0] - wire.offset) / wire.scale


def _reader(wire: Wire, source: NDArray[Any]) -> Callable[[], NDArray[Any]]:
    index, scale, offset = wire.index, wire.scale, wire.offset
    if (scale, offset) == (1.0, 0.0):
        return partial(source.__getitem__, index)
    return lambda: source[index] * scale + offset


def _copier(wire: Wire, source: NDArray[Any]) -> Callable[[], None] | None:
    """Feed an input from `source`: by sharing its memory if possible, and otherwise by the function returned."""
    slot = wire.target
    if isinstance(wire.index, slice) and (wire.scale, wire.offset) == (1.0, 0.0):
        view = source[wire.index]
        if (
            len(slot.wires) == 1
            and wire.part == slice(None)
            and (view.shape, view.dtype) == (slot.array.shape, slot.array.dtype)
        ):
            slot.array = view
            return None
        return partial(slot.array.__setitem__, wire.part, view)
    target, part, read = slot.array, wire.part, _reader(wire, source)
    return lambda: target.__setitem__(part, read())


class Schedule:
    """Builds the arrays, copies, messages and wake-ups of an assembly that has no faults.

    Attributes:
        copies: The copy along each wire that cannot share memory.
    """

    def __init__(self, assembly: Assembly, wires: list[Wire], order: list[Task]) -> None:
        self.timeline = assembly.timeline
        self.copies: list[Callable[[], None]] = []
        self.watches: list[Watch] = []
        self._carriers: dict[tuple[object, ...], Carrier] = {}
        self._readers: dict[Slot, list[Task]] = defaultdict(list)
        self._resends: dict[tuple[Carrier, Task], Resend] = {}
        self._rewritten: dict[Slot, list[Task]] = defaultdict(list)
        members = list(assembly.members.values())
        outgoing: dict[Member, list[Wire]] = defaultdict(list)
        for wire in wires:
            outgoing[wire.source.owner].append(wire)
        for member in members:
            _allocate(member, outgoing[member])
            self._prepare(member, outgoing[member])
        for wire in sorted(wires, key=lambda wire: (str(wire.target), str(wire.source))):
            self._lay(wire)
        for member in members:
            for slot in member.inputs.values():
                view = vars(member.component)[slot.name] = slot.array.view()
                view.flags.writeable = False
        for slot, readers in self._readers.items():
            self.watches.append(Watch(slot.array, list(dict.fromkeys(readers))))
            for task in dict.fromkeys([slot.task, *self._rewritten[slot]]):
                task.after.append(self.watches[-1].check)
        self.timeline.tasks = [*order, *(member.row for member in members)]

    @property
    def carriers(self) -> list[Carrier]:
        """The carriers of all routes, in an order that depends on names alone."""
        return list(self._carriers.values())

    def refresh(self) -> None:
        """Bring every input up to date with the initial values, and take those as unchanged."""
        for copy in self.copies:
            copy()
        for carrier in self.carriers:
            carrier.fill()
        for watch in self.watches:
            watch.last = watch.array.tobytes()

    def _prepare(self, member: Member, outgoing: list[Wire]) -> None:
        tasks, component = list(member.tasks.values()), member.component
        for task, following in pairwise([*tasks, member.row]):
            task.next = following
        self.timeline.first[member.name] = tasks[0]
        self.timeline.periods.setdefault(component.every_ns, []).extend([*tasks, member.row])
        for task in tasks[1:]:
            self._catch_up(member, task)
        for slot in member.inputs.values():
            assert isinstance(slot.port, Input)
            slot.array = np.zeros(slot.size, slot.port.dtype)
            slot.array[:] = slot.resting
        for slot in member.attached:
            self._readers[slot].append(member.tasks[member.main_phase])
        for slot in member.signals.values():
            if slot.writer is not member:
                wakes = isinstance(slot.port, Output) and slot.port.wake
                self._readers[slot].append(member.tasks[member.main_phase] if wakes else member.row)
        if isinstance(component, Link):
            component.routes = []
        if isinstance(component, Controller):
            for slot in dict.fromkeys(wire.source for wire in outgoing):
                slot.task.after.append(partial(_refuse_nan, slot.array, slot))
        if member.entry.common.on_error == "hold":
            _hold_on_error(member)

    def _catch_up(self, store: Member, reader: Task) -> None:
        if store.component.store and ADVANCE in store.tasks and reader is not store.tasks[ADVANCE]:
            action = (store.tasks[ADVANCE], store.row)
            if not any(isinstance(other, partial) and other.args == action for other in reader.before):
                reader.before.insert(0, partial(self.timeline.catch_up, *action))

    def _lay(self, wire: Wire) -> None:
        source, target = wire.source, wire.target
        assert isinstance(target.port, Input)
        self._catch_up(source.owner, target.task)
        if (source.owner.link or target.owner.link) and not target.port.forecast and source.owner is not target.owner:
            if source.owner.link is not target.owner and target.owner.link is not source.owner:
                return self._carry(wire)
        if copy := _copier(wire, source.array):
            self.copies.append(copy)
            for task in (source.task, *_rewriters(wire)):
                task.after.append(copy)
        if target.wakes:
            self._readers[source].append(target.task)
            self._rewritten[source] += _rewriters(wire)

    def _carry(self, wire: Wire) -> None:
        source, target = wire.source, wire.target
        command = source.owner.link is not None
        near, far = (source, target) if command else (target, source)
        labels = (far.labels or [])[wire.part] if command else far.labels or []
        # A status that a network keeps on a device, such as being energized, is the device's to report: at its own
        # period and when it changes, not at each of the network's steps.
        status = source.writer is not source.owner and isinstance(source.port, Output) and source.port.wake
        key = (source.owner, source.task, target.task, command, tuple(labels), status and source.name)
        if key not in self._carriers:
            member = near.owner.link
            assert member is not None
            assert isinstance(member.component, Link)
            link = member.component
            link.routes.append(Route(len(link.routes), near.owner.component, far.owner.component, labels, [], command))
            carrier = self._carriers[key] = Carrier(link.routes[-1], link, member.row, target.task, self.timeline)
            if status:
                self.watches.append(Watch(source.array, [source.owner.row]))
                source.task.after += [self.watches[-1].check, partial(_send_if_due, source.owner.row, carrier)]
            else:
                source.task.after.append(carrier.send)
            target.task.before.append(carrier.receive)
        carrier = self._carriers[key]
        for task in _rewriters(wire):
            if (carrier, task) not in self._resends:
                self._resends[carrier, task] = Resend(carrier, task)
            self._resends[carrier, task].arrays.append(source.array)
        carrier.route.ports.append(far.name)
        carrier.wakes.append(target.wakes)
        if command:
            held, read = target.array[wire.part], _reader(wire, source.array)
            carrier.takes.append(lambda: np.full_like(held, read()))
            wire.sent_ns = lambda: carrier.sent_ns
        else:
            held = source.array.copy()
            carrier.takes.append(source.array.copy)
            wire.sent_ns = lambda: carrier.sent_ns[wire.index]
            if copy := _copier(wire, held):
                carrier.forward.append(copy)
                self.copies.append(copy)
        carrier.held.append(held)


def _send_if_due(row: Task, carrier: Carrier) -> None:
    if row.due:
        carrier.send()


def _refuse_nan(array: NDArray[Any], slot: Slot) -> None:
    square = array.dot(array)  # the quickest test there is: a sum of squares is NaN only if a term is
    if square != square and np.isnan(array).any():
        label = (slot.labels or [])[int(np.argmax(np.isnan(array)))]
        raise RunError(f"its output '{slot.name}' is NaN for '{label}'; a command must be a number")


def _hold_on_error(member: Member) -> None:
    saved, task = member.block.copy(), member.tasks[DECIDE]

    def recover(error: BaseException) -> None:
        member.block[:] = saved
        member.errors_held += 1
        member.say("error", explain(error))
        if member.errors_held == 1:
            member.say("notice", f"failed, so its last command holds; the log lists each failure. {explain(error)}")

    task.before.append(partial(np.copyto, saved, member.block))
    task.recover = recover
