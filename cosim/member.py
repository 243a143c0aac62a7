"""The engine's side of one component: its ports as built, and the services behind `Component`'s methods."""

from __future__ import annotations

import copy
import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .clock import ADVANCE, APPLY, DECIDE, METHODS, OBSERVE, PHASES, RECORD, SOLVE, Task
from .component import Component, Controller
from .errors import InputError, suggest
from .ports import Input, Port, State, Table

if TYPE_CHECKING:
    from .assembly import Assembly
    from .scenario import Entry
    from .wiring import Wire

C = TypeVar("C", bound=Component)
_NOTHING = np.empty(0)


@dataclass(eq=False)
class Slot:
    """One port of one component.

    Attributes:
        writer: The component that writes it: its owner, unless a network was attached.
        array: Its values. For an input this is the writable array behind the component's read-only view.
        wires: For an input, what feeds it.
        constant: For an input, the value that the scenario gives it.
        changes: For an input, the times and values that events give it.
    """

    owner: Member
    name: str
    port: Port
    unit: str
    writer: Member
    labels: list[str] | None = None
    array: NDArray[Any] = field(default_factory=lambda: _NOTHING)
    wires: list[Wire] = field(default_factory=list)
    constant: NDArray[Any] | None = None
    changes: list[tuple[int, NDArray[Any]]] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.owner.name}.{self.name}"

    @property
    def size(self) -> int:
        """Its number of elements."""
        return len(self.labels or ())

    @property
    def nodes(self) -> list[str] | None:
        """The network node of each element, if it has one element per device."""
        return self.owner.component.nodes if self.labels == self.owner.labels else None

    @property
    def task(self) -> Task:
        """The task that reads this input, or writes this output."""
        phase = PHASES.index(self.port.phase) if self.port.phase else self.writer.main_phase
        return self.writer.tasks.get(phase) or self.writer.tasks[self.writer.main_phase]

    @property
    def resting(self) -> Any:
        """What this input holds where no wire feeds it."""
        assert isinstance(self.port, Input)
        return next(value for value in (self.constant, self.port.default, 0.0) if value is not None)

    @property
    def wakes(self) -> bool:
        """Whether a change of this input wakes its component."""
        assert isinstance(self.port, Input)
        return self.task.phase in (ADVANCE, APPLY, SOLVE) if self.port.wake is None else self.port.wake


def declarations(kind: type) -> dict[str, Port | Table]:
    """Return the ports, states and tables of a class."""
    everything = {name: value for base in reversed(kind.__mro__) for name, value in vars(base).items()}
    return {name: value for name, value in everything.items() if isinstance(value, Port | Table)}


def _idle(now: float) -> None:
    """The task of a component with no phase, and of a row that is not recorded."""


class Member:
    """One component of a run."""

    def __init__(self, assembly: Assembly, entry: Entry, kind: type[Component]) -> None:
        self.assembly = assembly
        self.entry = entry
        self.name = entry.name
        self.table = dict(entry.table)  # its parameters as written, with the changes made so far
        self.component = component = kind()
        self.broken = entry.parameters is None
        self.streams: dict[str, np.random.Generator] = {}
        self.inputs: dict[str, Slot] = {}
        self.signals: dict[str, Slot] = {}
        self.unrecorded: list[str] = []
        self.tables: dict[str, Table] = {}
        self.omitted: set[str] = set()
        self.controlled: list[Member] = []
        self.link: Member | None = None
        self.attached: list[Slot] = []
        self.needs: list[Member] = []
        self.block: NDArray[np.float64] = _NOTHING
        self.settled: dict[str, Any] = {}
        self.retuned: set[str] = set()
        self.told_unwired: set[str] = set()
        self.errors_held = 0
        defined = {phase: getattr(component, name, None) for phase, name in enumerate(METHODS)}
        self.tasks = {phase: Task(self.name, phase, call) for phase, call in defined.items() if callable(call)}
        self.passive = not self.tasks
        self.tasks = self.tasks or {OBSERVE: Task(self.name, OBSERVE, _idle)}
        self.main_phase = next(phase for phase in (DECIDE, APPLY, SOLVE, OBSERVE, ADVANCE) if phase in self.tasks)
        self.row = Task(self.name, RECORD, _idle)
        component._member, component.name, component.rng = self, self.name, self.stream("")
        component.every_ns = entry.common.every or assembly.scenario.every_ns
        component.clock, component.replaying = assembly.clock, assembly.replaying
        for name, value in entry.parameters or ():
            setattr(component, name, value)
        for name, declared in declarations(kind).items():
            self._add(name, declared)

    def _add(self, name: str, declared: Port | Table) -> None:
        if name == "time" or not name.isidentifier():
            self.problem("type", f"'{name}' cannot name a port; choose a Python name other than 'time'")
        if isinstance(declared, Table):
            self.tables[name] = vars(self.component)[name] = Table(declared.columns, doc=declared.doc)
        elif isinstance(declared, State) and not declared.record:
            self.unrecorded.append(name)
            vars(self.component)[name] = copy.deepcopy(declared.initial)
        else:
            slots = self.inputs if isinstance(declared, Input) else self.signals
            slots[name] = Slot(self, name, declared, declared.unit, self)

    @property
    def labels(self) -> list[str] | None:
        """The labels of its elements, once known."""
        return getattr(self.component, "labels", None)

    @property
    def slots(self) -> dict[str, Slot]:
        """Its inputs, outputs and recorded states."""
        return self.inputs | self.signals

    def slot(self, name: str, among: dict[str, Slot] | None = None, what: str = "port") -> Slot:
        """Return a port by name."""
        among = self.slots if among is None else among
        if name in among:
            return among[name]
        if name in self.omitted:
            raise InputError(f"'{self.name}' has no {what} '{name}' with these parameters; see `cosim list TYPE`")
        if name in self.slots:
            raise InputError(
                f"'{self.name}.{name}' is an {'input' if name in self.inputs else 'output'}, not an {what}"
            )
        raise InputError(f"'{self.name}' has no {what} '{name}'; {suggest(name, among)}")

    def problem(self, key: str | None, message: str) -> None:
        """Note a fault in this component's table."""
        self.assembly.scenario.problem(f"components.{self.name}" + (f".{key}" if key else ""), message)

    def locate(self, path: str | Path, key: str | None) -> Path:
        """See `Component.locate`."""
        try:
            return self.assembly.scenario.locate(self.name, path)
        except InputError as error:
            raise InputError(*error.problems, key=key) from None

    def embed(self, parameter: str, filename: str, content: bytes) -> None:
        """See `Component.embed`."""
        document = self.assembly.scenario.document
        path = document.files.scratch / "embedded" / self.name / Path(filename).name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        document.data["components"][self.name][parameter] = path.name
        document.files.named[f"{self.name}:{path.name}"] = path
        document.files.kept[path] = None

    def find(self, name: str, kind: type[C], key: str | None) -> C:
        """See `Component.component`."""
        other = self.assembly.set_up(name, key)
        if not isinstance(other.component, kind):
            members = self.assembly.members.values()
            fitting = [member.name for member in members if isinstance(member.component, kind)]
            fix = f"name one of {', '.join(fitting)}" if fitting else "add one to the scenario"
            raise InputError(f"'{name}' is a {other.entry.type_name}, not a {kind.__name__}; {fix}", key=key)
        self.needs.append(other)
        return other.component

    def declare(self, name: str, port: Port | None, labels: Sequence[str] | None, unit: str | None) -> None:
        """See `Component.declare`."""
        if port is not None:
            kind = type(self.component)
            if hasattr(kind, name) and name not in self.slots:
                raise InputError(f"'{name}' cannot name a port, as the component already uses it; choose another name")
            # Ports are descriptors, which live on classes, so this one component gets a class of its own.
            namespace = {name: copy.copy(port), "__module__": kind.__module__, "__doc__": kind.__doc__}
            self.component.__class__ = type(kind.__name__, (kind,), namespace)
            self.inputs.pop(name, None)
            self.signals.pop(name, None)
            self._add(name, port)
        if labels is not None:
            self.slot(name).labels = self.unique(labels)
        if unit is not None:
            self.slot(name).unit = unit

    def unique(self, labels: Sequence[object]) -> list[str]:
        """Return labels as text, refusing repeats."""
        texts = [str(label) for label in labels]
        if len(set(texts)) < len(texts):
            raise InputError(f"two elements have the label '{Counter(texts).most_common(1)[0][0]}'; make them differ")
        return texts

    def omit(self, ports: Sequence[str]) -> None:
        """See `Component.omit`."""
        for name in set(ports) - self.omitted:
            self.slot(name)
            self.omitted.add(name)
            (self.inputs if name in self.inputs else self.signals).pop(name)

    def attach(self, other: Member, reads: Sequence[str], writes: Sequence[str]) -> None:
        """See `Component.attach`."""
        self.attached += [other.slot(name, other.signals, "output") for name in reads]
        for name in writes:
            other.slot(name, other.signals, "output").writer = self

    def planned(self, parameter: str) -> list[Any]:
        """See `Component.planned`."""
        changes = self.assembly.planned
        return [change.value for change in changes if (change.member, change.parameter) == (self, parameter)]

    def wired(self, port: str) -> bool:
        """See `Component.wired`."""
        slot, given = self.inputs.get(port), self.entry.common.inputs.get(port)
        if slot is not None and self.assembly.wired:
            found = bool(slot.wires) or slot.constant is not None
        else:
            from_disabled = isinstance(given, str) and given.partition(".")[0] in self.assembly.scenario.disabled
            found = given is not None and not from_disabled
        if found or any((change.member, change.port) == (self, port) for change in self.assembly.planned):
            return True
        self.told_unwired.add(port)
        return False

    def stream(self, name: str) -> np.random.Generator:
        """See `Component.stream`."""
        if name not in self.streams:
            digest = hashlib.sha256(f"{self.name}\0{name}".encode()).digest()
            seeds = np.random.SeedSequence([self.assembly.scenario.seed, int.from_bytes(digest[:16], "little")])
            self.streams[name] = np.random.Generator(np.random.PCG64(seeds))
        return self.streams[name]

    def labels_of(self, port: str) -> list[str]:
        """See `Component.labels_of`."""
        labels = self.slot(port).labels
        if labels is None:
            raise InputError(f"the size of '{self.name}.{port}' is not known before the scenario is wired")
        return labels

    def wake_at(self, time_ns: int | None) -> None:
        """See `Component.wake_at`."""
        self.assembly.timeline.wake_at(self.name, time_ns)

    def written_ns(self, port: str) -> NDArray[np.int64]:
        """See `Component.written_ns`."""
        slot = self.slot(port, self.inputs, "input")
        times = np.empty(len(slot.array), np.int64)
        times[:] = self.assembly.clock.now_ns
        for wire in slot.wires:
            times[wire.part] = wire.written_ns()
        return times

    def future(self, port: str, edges_ns: NDArray[np.int64]) -> NDArray[np.float64]:
        """See `Component.future`."""
        slot, edges = self.slot(port, self.inputs, "input"), np.asarray(edges_ns, np.int64)
        assert isinstance(slot.port, Input)
        allowed = slot.port.forecast or getattr(self.component, "forecast", None) in ("perfect", "noisy")
        if isinstance(self.component, Controller) and not (allowed or self.assembly.finished):
            raise InputError(f"a controller sees the future of '{port}' only with forecast = \"perfect\"")
        level = np.broadcast_to(slot.resting, slot.size)
        means = np.tile(level.astype(float), (len(edges) - 1, 1))
        for time_ns, value in slot.changes:
            means += np.outer(np.clip((edges[1:] - time_ns) / np.diff(edges), 0.0, 1.0), value - level)
            level = value
        for wire in slot.wires:
            try:
                values = wire.source.owner.component.preview(wire.source.name, edges)
            except InputError as error:
                raise InputError(*error.problems, key=f"inputs.{port}") from None
            values = np.broadcast_to(np.reshape(values, (len(means), -1)), (len(means), wire.source.size))
            means[:, wire.part] = values[:, wire.index] * wire.scale + wire.offset
        return means

    def say(self, kind: str, message: str) -> None:
        """Log an event or a notice."""
        self.assembly.say(self.name, kind, message)
