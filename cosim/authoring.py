"""Slips in a component's class that Python accepts, and that would otherwise show late or not at all."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator
from types import CodeType
from typing import TYPE_CHECKING

from .clock import METHODS
from .component import Component
from .errors import InputError, suggest
from .ports import Output, Port, Table

if TYPE_CHECKING:
    from .member import Member
    from .wiring import Wire

_ENGINE_NAMES = ("name", "labels", "nodes", "rng", "clock", "every_ns", "controlled", "link", "replaying", "store")
_HOOKS = dict.fromkeys(("setup", "initialize", "restored", "summary", "facts", "close"), ()) | dict.fromkeys(
    (*METHODS, "finish"), ("now",)
)


def class_faults(kind: type, parameters: Iterable[str], engine_keys: Iterable[str]) -> Iterator[str]:
    """Yield a message for each declaration or method of a class that the engine cannot use."""
    attributes = {name: value for base in reversed(kind.__mro__) for name, value in vars(base).items()}
    reserved = {*_ENGINE_NAMES, *(name for name in _HOOKS if any(callable(vars(b).get(name)) for b in kind.__mro__))}
    for name in sorted(set(parameters) & {*reserved, *engine_keys}):
        yield f"the engine uses the name '{name}'; rename that parameter"
    for name, value in attributes.items():
        if isinstance(value, Port | Table) and name in reserved:
            yield f"the engine uses the name '{name}'; rename that {type(value).__name__.lower()}"
        elif isinstance(value, type) and issubclass(value, Port):
            yield f"'{name}' lacks its brackets; write `{name} = {value.__name__}(UNIT)`"
        elif isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], Port | Table):
            yield f"a comma follows the declaration of '{name}'; remove it"
        elif name in _HOOKS and inspect.isfunction(value):
            wanted = ("self", *_HOOKS[name])
            if inspect.iscoroutinefunction(value) or inspect.isgeneratorfunction(value):
                yield f"{name}() cannot yield or be async; the engine calls it each time, so keep memory in a State"
            try:
                inspect.signature(value, follow_wrapped=False).bind(*wanted)
            except TypeError:
                yield f"the engine calls {name}() with other arguments; write `def {name}({', '.join(wanted)})`"


def refuse_stray_ports(member: Member) -> None:
    """Refuse a port that was assigned in a method, where it is an ordinary attribute that nothing wires or records."""
    for name, value in vars(member.component).items():
        if isinstance(value, Port) and not name.startswith("_"):
            raise InputError(
                f"self.{name} = {type(value).__name__}(...) in a method declares nothing; "
                "move it to the class's body, without `self.`",
                key="type",
            )


def point_out_unwritten_outputs(wires: Iterable[Wire]) -> None:
    """Give a notice where a plug-in's code never names an output that is wired: it is misspelt, or returned."""
    for slot in dict.fromkeys(wire.source for wire in wires):
        kind, port = slot.owner.entry.kind, slot.port
        if kind is None or not isinstance(port, Output) or port.initial is not None or slot.writer is not slot.owner:
            continue
        if any(base.__module__.startswith("cosim.") and slot.name in vars(base) for base in kind.__mro__):
            continue
        # Functions beside the class count too, as a method may hand `self` to them.
        module = getattr(inspect.getmodule(kind), "__dict__", {})
        beside = [value for value in module.values() if getattr(value, "__module__", None) == kind.__module__]
        methods = [value for base in kind.__mro__ if base is not Component for value in vars(base).values()]
        names = {name for value in (*methods, *beside) for name in _names_in(value)}
        if hasattr(kind, slot.name) and not names & {slot.name, "getattr", "setattr", "__dict__", "vars"}:
            near = suggest(slot.name, sorted(name for name in names if not hasattr(kind, name)))
            typo = f" (is {near.removeprefix('did you mean ')[:-1]} misspelt?)" if near.startswith("did") else ""
            slot.owner.say("notice", f"no method writes its output '{slot.name}'{typo}; assign to self.{slot.name}")


def _names_in(value: object) -> Iterator[str]:
    """Yield the attributes and globals that a method mentions."""
    if isinstance(value, CodeType):
        yield from value.co_names
        inner = list(value.co_consts)
    elif isinstance(value, property):
        inner = [value.fget, value.fset]
    elif inspect.isroutine(value):
        inner = [getattr(inspect.unwrap(value), "__code__", None)]
    else:
        inner = []
    for item in inner:
        yield from _names_in(item)
