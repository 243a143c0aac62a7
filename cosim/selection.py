"""`[record]`: which signals are recorded and how often, and how large that makes the recording."""

from __future__ import annotations

from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

from .errors import suggest
from .member import Slot
from .scenario import RecordOptions, unknown_component

if TYPE_CHECKING:
    from .assembly import Assembly


@dataclass
class Selection:
    """The recorded signals of one component. With `every_ns`, only the first row of each such interval is kept."""

    slots: list[Slot]
    every_ns: int | None
    narrow: bool
    expected_rows: int


def select_signals(assembly: Assembly) -> dict[str, Selection]:
    """Apply `[record]` to each component, noting names that match nothing."""
    scenario, options = assembly.scenario, assembly.scenario.record
    members = assembly.members.values()
    signals = [str(slot) for member in members for slot in member.signals.values()]
    known = signals + [f"{member.name}.{port}" for member in members for port in member.omitted]
    unsure = scenario.disabled | set(scenario.entries) - {member.name for member in members if not member.broken}
    for key, patterns in (("include", options.include), ("exclude", options.exclude)):
        for pattern in patterns:
            owner = pattern.partition(".")[0]
            excused = (owner in assembly.members and "." not in pattern) or any(fnmatchcase(n, owner) for n in unsure)
            if pattern != "*" and not excused and not any(_matches(name, [pattern]) for name in known):
                scenario.problem(f"record.{key}", f"'{pattern}' matches no signal; {suggest(pattern, signals)}")
    for name in options.every if isinstance(options.every, dict) else ():
        if name not in scenario.entries and name not in scenario.disabled:
            scenario.problem(f"record.every.{name}", unknown_component(scenario, name))
    selection = {}
    for member in members:
        options = RecordOptions() if member.component.from_outside else scenario.record
        slots = [slot for slot in member.signals.values() if _matches(str(slot), options.include)]
        every = options.every.get(member.name) if isinstance(options.every, dict) else options.every
        # It also gets rows from those that wake it or write its outputs.
        others = [wire.source.writer for slot in member.inputs.values() if slot.wakes for wire in slot.wires]
        others += [slot.writer for slot in member.signals.values()] + [slot.owner for slot in member.attached]
        period = max(min(other.component.every_ns for other in (member, *others)), every or 0)
        kept = [slot for slot in slots if not _matches(str(slot), options.exclude)]
        selection[member.name] = Selection(
            kept, every, options.precision == "single", -(-assembly.clock.duration_ns // period)
        )
    return selection


def _matches(signal: str, patterns: list[str]) -> bool:
    return any(fnmatchcase(signal, pattern if "." in pattern else f"{pattern}.*") for pattern in patterns)


def expected_bytes(assembly: Assembly) -> int:
    """Estimate the size of the recording before compression. Rows at exact event times are not counted."""
    rows = sum(
        choice.expected_rows * (8 + sum(slot.array.nbytes for slot in choice.slots) // (2 if choice.narrow else 1))
        for choice in assembly.selection.values()
    )
    return rows + sum(path.stat().st_size for path in assembly.scenario.document.files.kept)


def format_bytes(count: float) -> str:
    """Write a size for people."""
    unit, scale = next(
        (u, s) for u, s in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)) if count >= s or s == 1e3
    )
    return f"{count / scale:,.{1 if count < 10 * scale else 0}f} {unit}"
