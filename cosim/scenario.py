"""Checking a scenario's keys and values, before any component is built."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, StrictBool, ValidationError

from .authoring import class_faults
from .component import Component
from .discovery import load_type
from .document import Document
from .errors import InputError, explain, suggest
from .files import strings_in
from .parameters import describe_errors, keys_of, parameter_model
from .ports import Input
from .times import SECOND, Clock, find_zone, localize, parse_duration, unix_ns

MAX_DURATION_NS = 50 * 366 * 86400 * SECOND
MAX_STEPS = 10**11
MAX_DEVICES = 10**6

M = TypeVar("M", bound=BaseModel)


def _span(value: object) -> int:
    try:
        ns = parse_duration(value)
    except InputError as error:
        raise ValueError(str(error)) from None
    if not 0 < ns <= MAX_DURATION_NS:
        raise ValueError("should be longer than zero and at most 50 years")
    return ns


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _distinct(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        raise ValueError("names a component twice")
    return names


Span = Annotated[int, BeforeValidator(_span)]
Names = Annotated[list[str], BeforeValidator(_listed)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")


class RecordOptions(_Strict):
    """The `[record]` table."""

    include: Names = ["*"]
    exclude: Names = []
    every: Span | dict[str, Span] | None = None
    compress: StrictBool = False
    precision: Literal["double", "single"] = "double"


class EventTable(_Strict):
    """One `[[events]]` table."""

    at: Any
    set: dict[str, Any]


class _Top(_Strict):
    start: Any
    timezone: str = "UTC"
    duration: Span
    every: Span
    seed: int = Field(0, ge=0, lt=2**63, strict=True)
    components: dict[str, Any]
    events: list[EventTable] = []
    record: RecordOptions = RecordOptions()


class Common(_Strict):
    """The keys of a component's table that belong to the engine."""

    type: Any
    enabled: StrictBool = True
    every: Span | None = None
    inputs: dict[str, Any] = {}
    controls: Annotated[Names, AfterValidator(_distinct)] = []
    via: str | None = None
    on_error: Literal["stop", "hold"] = "stop"


@dataclass
class Entry:
    """One component's table. `kind` is None if its type is unusable, and `parameters` if they are."""

    name: str
    table: dict[str, Any]
    common: Common
    kind: type[Component] | None = None
    parameters: BaseModel | None = None

    @property
    def type_name(self) -> str:
        """The type as the recording names it."""
        spec = self.common.type
        return f"{spec.__module__}:{spec.__qualname__}" if isinstance(spec, type) else str(spec)


@dataclass
class Scenario:
    """A scenario whose tables have been checked. `problems` collects the faults found here and while building it."""

    document: Document
    clock: Clock | None = None
    every_ns: int = SECOND
    seed: int = 0
    record: RecordOptions = field(default_factory=RecordOptions)
    events: list[EventTable] = field(default_factory=list)
    entries: dict[str, Entry] = field(default_factory=dict)
    disabled: set[str] = field(default_factory=set)
    problems: dict[str, None] = field(default_factory=dict)

    def problem(self, key: str, message: str) -> None:
        """Note a fault at a dotted key."""
        self.problems[f"{self.document.origin}: {key}: {message}"] = None

    def raise_problems(self) -> None:
        """Raise every fault found so far, if there is any."""
        if self.problems:
            raise InputError(*self.problems)

    def locate(self, name: str, path: str | Path) -> Path:
        """Find a file for a component."""
        texts = set(strings_in(self.document.data["components"][name]))
        named = Path(path).as_posix() in texts | {text.rpartition(":")[0] for text in texts}
        return self.document.files.locate(name, path, named)

    def validate(self, model: type[M], data: Mapping[str, Any], prefix: str, also: tuple[str, ...] = ()) -> M | None:
        """Validate a table and note its faults. Unknown keys alone do not stop the rest from being checked."""
        try:
            return model.model_validate(data)
        except ValidationError as error:
            for key, message in describe_errors(error, model, data, also):
                self.problem(f"{prefix}.{key}".strip("."), message)
        try:
            return model.model_validate({key: value for key, value in data.items() if key in keys_of(model)})
        except ValidationError:
            return None


def check_scenario(document: Document) -> Scenario:
    """Validate the tables of a scenario and load its types, collecting every fault."""
    scenario, data = Scenario(document), document.data
    for key in _not_numbers(data, ""):
        scenario.problem(key, "is not a number (nan); give a value")
    top = scenario.validate(_Top, data, "")
    if top is None:
        # The faulty keys have been reported; those that are sound still let the components be checked.
        sound: dict[str, Any] = {"start": None, "duration": "1 s", "every": "1 s", "components": {}}
        sound |= {key: value for key, value in data.items() if _accepts(sound | {key: value})}
        top = _Top.model_validate(sound)
        usable = all(key in data and sound.get(key) is data[key] for key in ("start", "duration", "every"))
    else:
        usable = True
    scenario.every_ns, scenario.seed, scenario.record, scenario.events = top.every, top.seed, top.record, top.events
    key = "timezone"
    try:
        zone = find_zone(top.timezone)
        key = "start"
        start = localize(top.start, zone) if "start" in data else None
        if start and usable:
            scenario.clock = Clock(start, unix_ns(start), top.timezone, top.duration)
    except InputError as error:
        scenario.problem(key, str(error))
    for name in sorted(top.components):
        _check_component(scenario, name, top.components[name], top.duration)
    _leave_out_idle_controllers(scenario)
    if not scenario.entries and not scenario.problems:
        scenario.problem("components", "there is nothing to run; add or enable a [components.NAME] table")
    return scenario


def _accepts(data: dict[str, Any]) -> bool:
    try:
        _Top.model_validate(data)
    except ValidationError:
        return False
    return True


def _not_numbers(value: object, key: str) -> Iterator[str]:
    if isinstance(value, float) and math.isnan(value):
        yield key
    elif type(value) is dict:
        for name, item in value.items():
            yield from _not_numbers(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for item in value:
            yield from _not_numbers(item, key)


def _check_component(scenario: Scenario, name: str, table: object, duration_ns: int) -> None:
    prefix = f"components.{name}"
    if not re.fullmatch(r"[^\W\d][\w-]*", name) or name in ("record", "components", "events"):
        rule = "starts with a letter, holds only letters, digits, _ and -, and is not record, components or events"
        scenario.problem(prefix, f"rename it; a component's name {rule}")
    if not isinstance(table, dict):
        scenario.problem(prefix, f"should be a table: write [{prefix}] and put its type beneath")
        return
    engine_keys = {key: value for key, value in table.items() if key in Common.model_fields}
    common = scenario.validate(Common, engine_keys, prefix) or Common(type=table.get("type"))
    if not common.enabled:
        scenario.disabled.add(name)
        return
    own = {key: value for key, value in table.items() if key not in engine_keys}
    entry = scenario.entries[name] = Entry(name, own, common)
    if duration_ns // (common.every or scenario.every_ns) > MAX_STEPS:
        scenario.problem(
            f"{prefix}.every" if common.every else "every", f"makes over {MAX_STEPS:.0e} steps; lengthen it"
        )
    if "type" not in table:
        return
    try:
        kind = load_type(common.type, partial(scenario.locate, name), scenario.document.notices.append)
        model = parameter_model(kind)
    except Exception as error:
        scenario.problem(f"{prefix}.type", explain(error))
        return
    if faults := list(class_faults(kind, model.model_fields, Common.model_fields)):
        for fault in faults:
            scenario.problem(f"{prefix}.type", f"in {entry.type_name}, {fault}")
        return
    entry.kind = kind
    for key in [key for key in own if key not in keys_of(model) and key in dir(kind) and key not in dir(Component)]:
        if hint := _not_a_parameter(kind, key):
            scenario.problem(f"{prefix}.{key}", hint)
            del own[key]
    entry.parameters = scenario.validate(model, own, prefix, tuple(Common.model_fields))
    count = getattr(entry.parameters, "count", None)
    if isinstance(count, int) and count > MAX_DEVICES:
        scenario.problem(f"{prefix}.count", f"is over the limit of {MAX_DEVICES:,} devices in one component")
        entry.parameters = None
    if len(common.model_fields_set) < len(engine_keys):
        entry.parameters = None  # its wiring is unknown, so building it would only report consequences


def _not_a_parameter(kind: type, key: str) -> str | None:
    value = getattr(kind, key)
    if isinstance(value, Input):
        return f"is an input; write inputs.{key}"
    if isinstance(value, int | float | str):
        return f"is not a parameter until the class annotates it, as in `{key}: {type(value).__name__} = {value!r}`"
    return None


def _leave_out_idle_controllers(scenario: Scenario) -> None:
    """Take disabled components out of `controls` and `via`, and with them a controller that has nothing left."""
    notices = scenario.document.notices
    for entry in list(scenario.entries.values()):
        common = entry.common
        gone = [target for target in common.controls if target in scenario.disabled]
        common.controls = [target for target in common.controls if target not in gone]
        if gone and not common.controls:
            notices.append(f"{entry.name} is left out, as what it controls is disabled")
            scenario.disabled.add(entry.name)
            del scenario.entries[entry.name]
            return _leave_out_idle_controllers(scenario)
        if common.via in scenario.disabled:
            notices.append(f"{entry.name} is wired directly, as its link '{common.via}' is disabled")
            common.via = None


def unknown_component(scenario: Scenario, name: str) -> str:
    """Say why `name` is no component of the run."""
    if name in scenario.disabled:
        return f"'{name}' is disabled; enable it, or disable this too"
    if "," in name:
        names = ", ".join(f'"{part.strip()}"' for part in name.split(","))
        return f"there is no component '{name}'; where a key takes several, write a list: [{names}]"
    return f"there is no component '{name}'; {suggest(name, scenario.entries)}"
