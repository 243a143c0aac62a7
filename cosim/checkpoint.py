"""Taking and restoring the whole state of a run between two instants."""

import hashlib
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from .assembly import Assembly
from .clock import TaskError
from .component import Component
from .member import Member
from .storage.packing import pack, unpack

_ENGINE_SET = {"_member", "no_checkpoint"}


def _fingerprints(member: Member) -> dict[str, tuple[object, bytes | None]]:
    """Identify each attribute that is no port or state, so that memory kept outside them is noticed."""
    kind = type(member.component)
    # A class that defines `restored`, like the built-in ones, answers for its own private caches.
    careful = kind.restored is not Component.restored or kind.__module__.startswith("cosim.")
    declared = {*member.inputs, *member.signals, *member.unrecorded, *member.tables, *_ENGINE_SET}
    found = {}
    # A list in the class's body is a common place to keep a history.
    bases = [] if careful else [base for base in reversed(kind.__mro__) if not base.__module__.startswith("cosim.")]
    shared: dict[str, Any] = {
        name: value
        for base in bases
        for name, value in vars(base).items()
        if isinstance(value, list | dict | set | deque | np.ndarray) and not name.startswith("__")
    }
    for name, value in (shared | vars(member.component)).items():
        if name not in declared and not (careful and name.startswith("_")):
            digest = None
            if not careful and getattr(value, "base", None) is None:
                with suppress(TypeError, RecursionError):
                    own = isinstance(value, np.random.Generator) and value not in member.streams.values()
                    digest = hashlib.sha256(pack(value.bit_generator.state if own else value)).digest()
            found[name] = (value, digest)
    return found


def note_attributes(assembly: Assembly) -> None:
    """Remember what each component holds before the first instant."""
    for member in assembly.members.values():
        member.settled = _fingerprints(member)


def _obstacle(member: Member) -> str | None:
    if member.component.no_checkpoint:
        return member.component.no_checkpoint
    for name, (value, digest) in _fingerprints(member).items():
        before, digest_before = member.settled.get(name, (member, None))
        same = value is before or (
            type(value) in (int, float, str, bool) and type(before) is type(value) and value == before
        )
        if name not in member.retuned and (digest != digest_before or not (same or digest)):
            if isinstance(value, np.random.Generator):
                return f"its attribute '{name}' is a generator of its own; draw from self.rng or self.stream(NAME)"
            return f"its attribute '{name}' changes during the run; declare it as `{name} = State(record=False)`"
    return None


def take(assembly: Assembly, rows: dict[str, int]) -> bytes:
    """Return the state of the run, or the reason why there can be no checkpoint."""
    members, timeline = {}, assembly.timeline
    for name, member in assembly.members.items():
        reason, states = _obstacle(member), {}
        for field in member.unrecorded:
            try:
                states[field] = pack(vars(member.component)[field])
            except TypeError as error:
                reason = reason or f"its state '{field}' holds {error}; keep only numbers, text and arrays in it"
        if reason:
            return pack({"refused": f"'{name}' cannot be checkpointed: {reason}"})
        streams = {key: stream.bit_generator.state for key, stream in member.streams.items()}
        inputs = {key: slot.array for key, slot in member.inputs.items() if slot.array.base is None}  # not views
        members[name] = [member.block, inputs, states, streams, member.errors_held]
    return pack(
        {
            "rows": rows,
            "members": members,
            "timeline": [timeline.last_ns, timeline.alarms, timeline.priming],
            "tasks": [[task.due, task.at] for task in timeline.tasks],
            "watches": [watch.last for watch in assembly.schedule.watches],
            "carriers": [carrier.state() for carrier in assembly.schedule.carriers],
            "notices": sorted(assembly.notices),
        }
    )


def restore(assembly: Assembly, state: dict[str, Any]) -> None:
    """Put a newly built run into a state that `take` returned."""
    timeline = assembly.timeline
    timeline.last_ns, timeline.alarms, timeline.priming = state["timeline"]
    timeline.fired = sum(time_ns <= timeline.last_ns for time_ns, _ in timeline.events)
    assembly.clock.now_ns = max(timeline.last_ns, 0)
    for change in assembly.changes[: timeline.fired]:
        if change.parameter is not None:
            change.assign()
    for name, member in assembly.members.items():
        member.block[:], inputs, states, streams, member.errors_held = state["members"][name]
        for key, values in inputs.items():
            member.inputs[key].array[:] = values
        vars(member.component).update({field: unpack(packed) for field, packed in states.items()})
        for key, stream_state in streams.items():
            member.stream(key).bit_generator.state = stream_state
    for task, (due, at) in zip(timeline.tasks, state["tasks"], strict=True):
        task.due, task.at = due, at
    for watch, last in zip(assembly.schedule.watches, state["watches"], strict=True):
        watch.last = last
    for carrier, held in zip(assembly.schedule.carriers, state["carriers"], strict=True):
        carrier.restore(held)
    assembly.notices = set(state["notices"])
    for member in assembly.ready.values():
        try:
            member.component.restored()
        except Exception as error:
            raise TaskError(member.name) from error
