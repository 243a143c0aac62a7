"""A component's parameters: its annotated class attributes, validated by pydantic."""

import copy
import inspect
import sys
import typing
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, TypeAlias
from weakref import WeakKeyDictionary

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, create_model

from .errors import InputError, suggest
from .ports import Port, Table
from .times import SECOND, parse_duration


def _seconds(value: object) -> float:
    try:
        return parse_duration(value) / SECOND
    except InputError as error:
        raise ValueError(str(error)) from None


Duration: TypeAlias = Annotated[float, BeforeValidator(_seconds), "duration"]
"""A parameter written as "1.5 s" or "15 min" and held in seconds. Its default in the class may be either."""

PerDevice: TypeAlias = float | list[float]
"""A parameter with one value for all devices or one for each. `Component.each` turns it into an array."""

# Plug-in files are loaded afresh for each run, and their classes must not pile up over a sweep.
_models_by_class: WeakKeyDictionary[type, type[BaseModel]] = WeakKeyDictionary()


def parameter_model(cls: type) -> type[BaseModel]:
    """Return the pydantic model of the public annotated attributes of `cls`, leaving out the engine's own."""
    if cls not in _models_by_class:
        _models_by_class[cls] = _build_model(cls)
    return _models_by_class[cls]


def _build_model(cls: type) -> type[BaseModel]:
    fields: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        if base.__module__ in ("cosim.component", "cosim.link"):
            continue
        for name, hint in inspect.get_annotations(base).items():
            default = inspect.getattr_static(cls, name, ...)
            if name.startswith("_") or isinstance(default, Port | Table):
                continue
            if isinstance(hint, str):
                hint = eval(hint, vars(sys.modules[base.__module__]), dict(vars(base)))
            if isinstance(hint, Port | Table):
                raise InputError(f"'{name}' is declared with a colon; write `{name} = {type(hint).__name__}(...)`")
            if isinstance(default, str) and _is_duration(hint):
                default = Field(default, validate_default=True)
            if ClassVar not in (hint, typing.get_origin(hint)):
                fields[name] = (hint, copy.copy(default))
    config = ConfigDict(extra="forbid", arbitrary_types_allowed=True, protected_namespaces=())
    return create_model(cls.__name__, __config__=config, **fields)


def _is_duration(hint: Any) -> bool:
    return hint == Duration or any(map(_is_duration, typing.get_args(hint)))


def keys_of(model: type[BaseModel]) -> dict[str, str]:
    """Map each scenario key of a model to its attribute; they differ where the key is a Python keyword."""
    return {field.alias or name: name for name, field in model.model_fields.items()}


def describe_errors(
    error: ValidationError, model: type[BaseModel], data: Mapping[str, Any], also: tuple[str, ...] = ()
) -> Iterator[tuple[str, str]]:
    """Yield a (dotted key, message) pair for each fault; `also` lists valid keys from outside the model."""
    found: dict[str, list[tuple[str, Any]]] = {}
    keys = set()
    for fault in error.errors(include_url=False):
        keys.add(key := _key(fault["loc"], data, missing=fault["type"] == "missing"))
        if fault["type"] == "extra_forbidden":
            nested = [name for inner in _models(model) for name in keys_of(inner)]
            valid = nested if "." in key else [*keys_of(model), *also]
            yield key, f"unknown key; {suggest(str(fault['loc'][-1]), valid)}"
        elif fault["type"] == "missing":
            yield key, "missing; this key has no default, so add it"
        else:
            found.setdefault(key, []).append((fault["msg"], fault["input"]))
    for key, faults in found.items():
        # A union reports once for each of its members; the member that got furthest into the value is the one meant.
        if any(other.startswith((f"{key}.", f"{key}[")) for other in keys):
            continue
        own = [message.removeprefix("Value error, ") for message, _ in faults if message.startswith("Value error")]
        wanted = dict.fromkeys(message.removeprefix("Input should be ").split(", unable")[0] for message, _ in faults)
        wanted = dict.fromkeys(_in_toml_words(text, key) for text in wanted)
        lead = "should be " if faults[0][0].startswith("Input should be ") else ""
        yield key, own[0] if own else f"{lead}{' or '.join(wanted)}, not {_brief(faults[0][1])}"


def _in_toml_words(wanted: str, key: str) -> str:
    if (key, wanted) == ("events", "a valid list"):
        return "a list of tables, each headed [[events]] in double brackets"
    if wanted.startswith("a valid dictionary"):
        return "a table"
    return "true or false" if wanted == "a valid boolean" else wanted


def _key(location: tuple[int | str, ...], data: Any, missing: bool) -> str:
    """Keep the parts of pydantic's location that are in the user's data, which drops the names of union members."""
    key = ""
    for position, part in enumerate(location, start=1):
        if isinstance(data, Mapping) and part in data:
            key, data = f"{key}.{part}", data[part]
        elif isinstance(data, list | tuple) and isinstance(part, int) and part < len(data):
            key, data = f"{key}[{part + 1}]", data[part]
        elif missing and position == len(location):
            key = f"{key}.{part}"
    return key.lstrip(".")


def _models(model: type[BaseModel]) -> list[type[BaseModel]]:
    hints, found = [field.annotation for field in model.model_fields.values()], []
    while hints:
        hint = hints.pop()
        if typing.get_origin(hint) is None and isinstance(hint, type) and issubclass(hint, BaseModel):
            if hint not in found:
                found.append(hint)
                hints.extend(field.annotation for field in hint.model_fields.values())
        else:
            hints.extend(typing.get_args(hint))
    return found


def _brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
