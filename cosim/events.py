"""`[[events]]`: changing a parameter or an input at a set time."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from .clock import ADVANCE, TaskError
from .component import Component, Controller
from .document import split_key
from .errors import InputError, suggest
from .matching import constant_of, fit
from .member import Member
from .parameters import describe_errors, keys_of, parameter_model
from .scenario import unknown_component

if TYPE_CHECKING:
    from .assembly import Assembly

_OUTSIDE = "a change made from Python"


@dataclass
class Change:
    """One key of one event. It sets either an input `port` or a `parameter`; `value` is `written` once validated."""

    time_ns: int
    key: str
    written: Any
    member: Member
    port: str | None = None
    parameter: str | None = None
    value: Any = None
    where: str = _OUTSIDE

    @property
    def from_outside(self) -> bool:
        """Whether `Simulation.set` asked for it."""
        return self.where == _OUTSIDE

    def bind(self) -> None:
        """Check a change of an input against its port, once the scenario is wired."""
        if self.port is not None:
            slot = self.member.slot(self.port, self.member.inputs, "input")
            if slot.wires:
                raise InputError(f"'{slot}' would have two writers, '{slot.wires[0].source}' and this; remove one")
            self.value = fit(constant_of(self.written, slot), slot)
            if not self.from_outside:  # which no forecast could have known
                slot.changes.append((self.time_ns, self.value))

    def apply(self) -> None:
        """Make the change, and wake the component if it reacts to it."""
        member, component = self.member, self.member.component
        if self.port is not None:
            slot = member.inputs[self.port]
            slot.task.due = slot.task.due or (slot.wakes and bool((slot.array != self.value).any()))
            slot.array[:] = self.value
            return
        timeline = member.assembly.timeline
        if component.store and ADVANCE in member.tasks and timeline.last_ns >= 0:
            # The time that has passed was spent under the old value, so the store integrates over it first.
            member.tasks[ADVANCE].follow_once(self._retune)
        else:
            self._retune()
        if component.store or not isinstance(component, Controller):
            timeline.first[member.name].due = True

    def _retune(self) -> None:
        assert self.parameter is not None
        try:
            self.assign()
            self.member.component.retune(self.parameter)
        except Exception as error:
            raise TaskError(self.member.name) from error

    def assign(self) -> None:
        """Store a parameter's new value."""
        assert self.parameter is not None
        # One entry of a table joins the others as they are now, which a change from outside may have altered.
        _, value = _validate(self.member, split_key(self.key)[1:], self.written, self.member.table)
        setattr(self.member.component, self.parameter, value)
        self.member.retuned.add(self.parameter)


def plan_events(assembly: Assembly) -> list[Change]:
    """Check the scenario's events against the classes they change, and return them in the order they happen."""
    scenario, clock = assembly.scenario, assembly.clock
    found = []
    for number, event in enumerate(scenario.events, start=1):
        try:
            time_ns = clock.at(event.at)
            if time_ns < 0:
                raise InputError(f"is before the start, {clock.start.isoformat()}; move it, or set the value directly")
        except InputError as error:
            scenario.problem(f"events[{number}].at", str(error))
            time_ns = 0
        if time_ns >= clock.duration_ns:
            assembly.say("", "notice", f"events[{number}] is at or after the end of the run, so it does not happen")
        found += [(time_ns, key, f"events[{number}].set.{key}", value) for key, value in _flatten(event.set)]
    found.sort(key=lambda item: item[:2])
    found += [(time_ns, key, _OUTSIDE, value) for time_ns, key, value in scenario.document.interventions]
    changes: list[Change] = []
    tables: dict[str, dict[str, Any]] = {}
    for time_ns, key, where, value in sorted(found, key=lambda item: item[0]):
        try:
            if changes and (changes[-1].time_ns, changes[-1].key) == (time_ns, key) and where != _OUTSIDE:
                raise InputError(f"{changes[-1].where} sets the same key at the same time; remove one")
            if change := plan_change(assembly, time_ns, key, value, tables):
                change.where = where
                changes.append(change)
        except InputError as error:
            scenario.problem(where, str(error))
    return changes


def plan_change(
    assembly: Assembly, time_ns: int, key: str, value: Any, tables: dict[str, dict[str, Any]] | None = None
) -> Change | None:
    """Check one change; None means that its component is disabled or already at fault.

    `tables` gathers the parameters of each component as the changes checked so far will leave them.
    """
    name, *path = split_key(key)
    if name in assembly.scenario.disabled:
        assembly.say("", "notice", f"events on '{name}' do not happen, as it is disabled")
        return None
    if name not in assembly.scenario.entries:
        raise InputError(unknown_component(assembly.scenario, name))
    member = assembly.members.get(name)
    if member is None or member.entry.parameters is None:
        return None
    if not path or (path[0] == "inputs" and len(path) != 2):
        raise InputError(f'name what changes, as in "{name}.PARAMETER" or "{name}.inputs.PORT"')
    if path[0] == "inputs":
        return Change(time_ns, key, value, member, port=path[1])
    table = ({} if tables is None else tables).setdefault(name, dict(member.table))
    parameter, checked = _validate(member, path, value, table)
    return Change(time_ns, key, value, member, parameter=parameter, value=checked)


def _validate(member: Member, path: list[str], value: Any, current: dict[str, Any]) -> tuple[str, Any]:
    """Return the parameter that `path` names and its checked value, and enter the change in `current`."""
    assert member.entry.kind is not None
    kind = member.entry.kind
    model = parameter_model(kind)
    keys = keys_of(model)
    derives = kind.setup is not Component.setup or kind.initialize is not Component.initialize
    tunable = [key for key, name in keys.items() if name in kind.tunable or not derives]
    if path[0] not in tunable:
        options = [*tunable, *(f"inputs.{port}" for port in member.inputs)]
        if path[0] in member.inputs:
            raise InputError(f'is an input; write "{member.name}.inputs.{path[0]}"')
        if path[0] in keys or path[0] in ("enabled", "every", "type", "controls", "via"):
            can = f"events can set {', '.join(options)}" if options else "nothing on this component can"
            raise InputError(f"cannot change during a run, as its class does not list it in `tunable`; {can}")
        raise InputError(f"unknown key; {suggest(path[0], options)}")
    table = dict(current)
    if len(path) > 1:
        entries = table.get(
            path[0], copy.deepcopy(model.model_fields[keys[path[0]]].get_default(call_default_factory=True))
        )
        value = (entries if isinstance(entries, dict) else {}) | {".".join(path[1:]): value}
    table[path[0]] = value
    table = {key: item for key, item in table.items() if key in keys}
    try:
        checked = getattr(model.model_validate(table), keys[path[0]])
    except ValidationError as error:
        raise InputError("; ".join(message for _, message in describe_errors(error, model, table))) from None
    current[path[0]] = value
    return keys[path[0]], checked


def _flatten(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if type(value) is dict and value:
            yield from ((f"{key}.{inner}", item) for inner, item in _flatten(value))
        else:
            yield key, value
