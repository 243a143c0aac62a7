"""Deciding what feeds each input: names, units, sizes, and which element goes where."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, suggest
from .matching import ALL, constant_of, fit, index_of, match, match_labels
from .member import Member, Slot
from .ports import Input, Output, State
from .scenario import unknown_component
from .units import unit_conversion

if TYPE_CHECKING:
    from .assembly import Assembly


@dataclass(eq=False)
class Wire:
    """`target[part] = source[index] * scale + offset`. `key` is where the scenario asks for it."""

    source: Slot
    target: Slot
    asker: Member
    key: str
    scale: float = 1.0
    offset: float = 0.0
    index: slice | NDArray[np.intp] = field(default_factory=lambda: ALL)
    part: slice = field(default_factory=lambda: ALL)
    matched: bool = False
    sent_ns: Callable[[], NDArray[np.int64]] | None = None

    def written_ns(self) -> int | NDArray[np.int64]:
        """When the values at the target's end were written."""
        return self.source.task.at if self.sent_ns is None else self.sent_ns()


def elements_of(members: list[Member], labels: list[list[str]]) -> list[str]:
    """Join the labels of several components, naming the component wherever there is more than one."""
    if len(members) == 1:
        return list(labels[0])
    return [f"{member.name}:{label}" for member, own in zip(members, labels, strict=True) for label in own]


def label_ports(member: Member) -> None:
    """Give labels to the ports whose size is known once their component is set up."""
    for slot in member.slots.values():
        size, targets = slot.port.size, member.controlled
        if slot.labels is not None:
            continue
        if isinstance(size, int):
            slot.labels = [member.name] if size == 1 else [str(number) for number in range(size)]
            slot.labels = member.labels if member.labels and len(member.labels) == size > 1 else slot.labels
        elif size == "any" and slot.name in member.entry.common.inputs:
            continue
        elif any(ports := [_counterpart(slot, target) for target in targets]):
            own = [(port and port.labels) or target.labels for port, target in zip(ports, targets, strict=True)]
            if all(labels is not None for labels in own):
                slot.labels = elements_of(targets, [labels or [] for labels in own])
        elif size is None:
            slot.labels = member.labels


def _counterpart(slot: Slot, target: Member) -> Slot | None:
    if isinstance(slot.port, Input):
        return target.signals.get(slot.name)
    return target.inputs.get(slot.name) if isinstance(slot.port, Output) else None


def _is_signal(value: object) -> bool:
    return isinstance(value, str) and not re.match(r"\s*[-+]?[\d.]", value)


class Wiring:
    """Connects the members of an assembly, noting every fault."""

    def __init__(self, assembly: Assembly) -> None:
        self.assembly = assembly
        self.members = list(assembly.members.values())
        self.wires: list[Wire] = []
        self.outgoing: dict[Member, list[Wire]] = {member: [] for member in self.members}
        self.doubtful: set[Slot] = set()

    def connect(self) -> list[Wire]:
        """Return the wires of the scenario, and give every port its labels."""
        for member in self.members:
            for port, value in member.entry.common.inputs.items():
                try:
                    self._read_input(member, port, value)
                except InputError as error:
                    member.problem(f"inputs.{port}", str(error))
        for member in self.members:
            if member.controlled and not member.broken:
                self._control(member)
        self._size_the_rest()
        for member in self.members:
            for slot in member.inputs.values():
                if not member.broken and slot not in self.doubtful:
                    self._settle(slot)
            for slot in member.slots.values() if not member.broken else ():
                _check_starting_value(slot)
        return self.wires

    def _read_input(self, member: Member, port: str, value: object) -> None:
        if member.broken and port not in member.inputs and not suggest(port, member.inputs).startswith("did"):
            return  # its setup might have declared the port
        slot = member.slot(port, member.inputs, "input")
        self.doubtful.add(slot)
        names = value if isinstance(value, list) else [value]
        if not names or not all(map(_is_signal, names)):
            slot.constant = constant_of(value, slot)
            names = []
        for name in names:
            owner, dot, signal = str(name).strip().partition(".")
            assert isinstance(slot.port, Input)
            if owner in self.assembly.scenario.disabled and (slot.port.default is not None or len(names) > 1):
                member.say("notice", f"inputs.{port} goes without '{name}', as '{owner}' is disabled")
                continue
            if owner not in self.assembly.scenario.entries:
                raise InputError(unknown_component(self.assembly.scenario, owner))
            source = self.assembly.members.get(owner)
            if source is None or (source.broken and signal not in source.signals):
                return
            if not dot:
                raise InputError(f'name a signal too, as in "{owner}.{next(iter(source.signals), "value")}"')
            wire = Wire(source.slot(signal, source.signals, "output"), slot, member, f"inputs.{port}")
            if source.broken and not wire.source.unit:
                return
            self._add(wire)
            if source.broken:
                return
        self.doubtful.remove(slot)

    def _add(self, wire: Wire) -> None:
        source, target = wire.source, wire.target
        try:
            wire.scale, wire.offset = unit_conversion(source.unit, target.unit)
        except InputError as error:
            fix = f"wire a signal in {target.unit or 'pu'}" + (", or give the source a unit" if not source.unit else "")
            raise InputError(f"'{source}' does not fit '{target}': {error}; {fix}") from None
        if source.port.dtype is complex and target.port.dtype is not complex:
            raise InputError(f"'{source}' is complex and '{target}' is not; declare it with dtype=complex")
        target.wires.append(wire)
        self.wires.append(wire)
        self.outgoing[source.owner].append(wire)

    def _control(self, member: Member) -> None:
        targets, commands = member.controlled, 0
        for slot in member.slots.values():
            begin = 0
            ports = [_counterpart(slot, target) for target in targets]
            sizes = [
                len((port and port.labels) or target.labels or ()) for port, target in zip(ports, targets, strict=True)
            ]
            for port, size in zip(ports, sizes, strict=True):
                part, begin = slice(begin, begin + size), begin + size
                joined = len(targets) > 1 and slot.size == sum(sizes)
                if port is None or slot.name in member.entry.common.inputs:
                    continue
                try:
                    if isinstance(slot.port, Input):
                        self._add(Wire(port, slot, member, "controls", part=part if joined else ALL, matched=joined))
                    else:
                        commands += 1
                        self._command(
                            Wire(slot, port, member, "controls", index=part if joined else ALL, matched=joined)
                        )
                except InputError as error:
                    self.doubtful.add(slot)
                    member.problem("controls", str(error))
        self._point_out_unused_outputs(member, commands)

    def _command(self, wire: Wire) -> None:
        target = wire.target
        if [other.source for other in target.wires] == [wire.source]:
            return
        if target.wires or target.constant is not None:
            other = target.wires[0].source if target.wires else f"components.{target.owner.name}.inputs.{target.name}"
            raise InputError(f"'{target}' has two writers, '{wire.source}' and '{other}'; remove or disable one")
        self._add(wire)

    def _point_out_unused_outputs(self, member: Member, commands: int) -> None:
        accepted = [name for target in member.controlled for name in target.inputs]
        read = {wire.source for wire in self.wires}
        unused = [name for name, slot in member.signals.items() if isinstance(slot.port, Output) and slot not in read]
        names = " or ".join(f"'{target.name}'" for target in member.controlled)
        if unused and not commands and not read & set(member.signals.values()):
            hint = suggest(unused[0], accepted)
            if hint.startswith("did") and len(set(accepted)) > 1:  # the nearest name may be another quantity
                hint += f" The inputs are {', '.join(dict.fromkeys(accepted))}"
            member.problem("controls", f"{names} has no input '{unused[0]}' to command; {hint}")
        elif not member.entry.type_name.isidentifier():
            free = [name for name in accepted if name not in member.signals]
            for name in unused:
                if (hint := suggest(name, free)).startswith("did"):
                    member.say("notice", f"its output '{name}' commands nothing on {names}; {hint}")

    def _size_the_rest(self) -> None:
        """Size the components that set no labels: by what they feed, or else by their widest input."""
        seen: set[Member] = set()

        def size(member: Member) -> None:
            # Sources come first, unless a fleet that it feeds settles its size; that also breaks loops of wires.
            seen.add(member)
            feeds = [wire.target for wire in self.outgoing[member]]
            fleets = [slot for slot in feeds if slot.size > 1 or slot.nodes]
            if member.labels is None and fleets:
                self._adopt(member, fleets)
            for slot in member.inputs.values():
                for wire in slot.wires:
                    if wire.source.labels is None and wire.source.owner not in seen:
                        size(wire.source.owner)
                if slot.port.size == "any" and slot.labels is None and slot.wires:
                    slot.labels = _joined(slot) or None
            if member.labels is None:
                self._adopt(member, [])

        for member in self.members:
            if member not in seen:
                size(member)
        for member in self.members:
            for slot in member.slots.values():
                if slot.labels is None:
                    count = 1 if slot.constant is None else len(slot.constant)
                    slot.labels = [member.name] if count == 1 else [str(number) for number in range(count)]

    def _adopt(self, member: Member, fleets: list[Slot]) -> None:
        sources = [wire.source for slot in member.inputs.values() if slot.port.size is None for wire in slot.wires]
        model = max(fleets or sources, key=lambda slot: slot.size, default=None)
        labels, nodes = (model.labels, model.nodes) if model and model.labels else ([member.name], None)
        for slot in member.inputs.values():
            width = len(_joined(slot)) if len(slot.wires) > 1 else 0 if slot.constant is None else len(slot.constant)
            if slot.port.size is None and not fleets and width > len(labels):
                labels, nodes = _joined(slot) or [str(number) for number in range(width)], None
        member.component.labels, member.component.nodes = list(labels), nodes
        # Nothing was promised about its ports, so one that does not match its elements keeps the other end's size.
        for slot in member.inputs.values():
            if slot.port.size is None and slot.labels is None and len(slot.wires) == 1:
                source = slot.wires[0].source
                if source.size > 1 and match(source, labels, nodes) is None:
                    slot.labels = source.labels
        for wire in self.outgoing[member]:
            if wire.source.labels is None and wire.source.port.size is None and len(wire.target.wires) == 1:
                if wire.target.labels and match_labels(labels, nodes, wire.target.labels, wire.target.nodes) is None:
                    wire.source.labels = wire.target.labels
        label_ports(member)

    def _settle(self, slot: Slot) -> None:
        member, port, key = slot.owner, slot.port, f"inputs.{slot.name}"
        assert isinstance(port, Input)
        try:
            if slot.constant is not None:
                slot.constant = fit(slot.constant, slot)
            elif len(slot.wires) > 1 and not slot.wires[0].matched:
                _concatenate(slot)
            elif slot.wires and not slot.wires[0].matched:
                member, key = slot.wires[0].asker, slot.wires[0].key
                slot.wires[0].index = index_of(slot.wires[0].source, slot)
            covered = sum(len(range(slot.size)[wire.part]) for wire in slot.wires)
            if slot.constant is None and port.default is None and (covered < slot.size or not slot.wires):
                lacking = [target for target in member.controlled if slot.name not in target.signals]
                offered = [name for target in lacking for name in target.signals]
                there = f" ('{lacking[0].name}' has no such output; {suggest(slot.name, offered)})" if offered else ""
                raise InputError(f'is not wired and has no default{there}; set it to a number or "component.signal"')
        except InputError as error:
            member.problem(key, str(error))


def _joined(slot: Slot) -> list[str]:
    sources = [wire.source for wire in slot.wires]
    if len({source.owner for source in sources}) < len(sources):
        return [f"{source}:{label}" for source in sources for label in source.labels or ()]
    return elements_of([source.owner for source in sources], [source.labels or [] for source in sources])


def _concatenate(slot: Slot) -> None:
    begin = 0
    for wire in slot.wires:
        wire.part, begin = slice(begin, begin + wire.source.size), begin + wire.source.size
    if begin != slot.size:
        raise InputError(f"these signals have {begin} values together, and '{slot}' takes {slot.size}")


def _check_starting_value(slot: Slot) -> None:
    word = "default" if isinstance(slot.port, Input) else "initial"
    value = getattr(slot.port, word)
    try:
        np.empty(slot.size, slot.port.dtype)[:] = value
    except (ValueError, TypeError):
        fix = ", or use State(record=False)" if isinstance(slot.port, State) else ""
        slot.owner.problem("type", f"the {word} value of '{slot.name}' should be one number or {slot.size}{fix}")
