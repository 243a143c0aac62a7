"""Describing a component type from its class: for `cosim list TYPE` and the component reference."""

import ast
import inspect
import json
import textwrap
import types
import typing
from contextlib import suppress
from datetime import date, datetime
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel

from .component import Component
from .member import declarations
from .parameters import keys_of, parameter_model
from .ports import Input, Output, State, Table
from .times import SECOND, format_duration

_WORDS = {float: "number", int: "integer", str: "text", bool: "true or false", Path: "path", date: "date"}


def describe(kind: type[Component]) -> dict[str, Any]:
    """Return a type's documentation, parameters, inputs, outputs and tables, as plain data."""
    ports = declarations(kind)
    inputs = {
        n: {"unit": p.unit, "default": _value(p.default, "required"), "doc": p.doc}
        for n, p in ports.items()
        if isinstance(p, Input)
    }
    signals = {n: p for n, p in ports.items() if isinstance(p, Output) or (isinstance(p, State) and p.record)}
    return {
        "doc": inspect.cleandoc(kind.__doc__ or ""),
        "parameters": _parameters(parameter_model(kind), kind, "", {}),
        "inputs": inputs,
        "outputs": {name: {"unit": port.unit, "doc": port.doc} for name, port in signals.items()},
        "tables": {
            n: {"columns": ", ".join(t.columns), "doc": t.doc} for n, t in ports.items() if isinstance(t, Table)
        },
    }


def _parameters(
    model: type[BaseModel], source: type, prefix: str, listed: dict[type, str]
) -> dict[str, dict[str, str]]:
    """Describe a model's keys. `listed` has the key under which each nested model was first spelt out."""
    docs, found = _attribute_docs(source), {}
    for key, name in keys_of(model).items():
        field = model.model_fields[name]
        nested: list[type[BaseModel]] = []
        kind = "duration" if "duration" in field.metadata else _type(field.annotation, nested)
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        if kind.startswith("duration") and isinstance(default, int | float) and abs(default) < 1e12:
            default = format_duration(round(default * SECOND))
        doc = field.description or docs.get(name, "")
        tunable = " Events can change it." if name in getattr(source, "tunable", ()) else ""
        shown = "required" if field.is_required() else _value(None if isinstance(default, BaseModel) else default, "")
        found[prefix + key] = {"type": kind, "default": shown, "doc": (doc + tunable).strip()}
        for inner in dict.fromkeys(nested):
            if inner in listed:
                entry = found[prefix + key]
                entry["doc"] = f"{entry['doc']} A table takes the keys of `{listed[inner]}`.".strip()
            else:
                listed[inner] = prefix + key
                found |= _parameters(inner, inner, f"{prefix}{key}.", listed)
    return found


def _value(value: object, absent: str) -> str:
    if value is None or value in ([], {}, ()):
        return absent
    return f"{value:g}" if isinstance(value, float) else json.dumps(value, default=str)


def _type(hint: Any, nested: list[type[BaseModel]]) -> str:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is Annotated:
        return "duration" if "duration" in arguments[1:] else _type(arguments[0], nested)
    if origin is Literal:
        return " or ".join(map(json.dumps, arguments))
    if origin in (typing.Union, types.UnionType):
        return " or ".join(dict.fromkeys(_type(item, nested) for item in arguments if item is not type(None)))
    if origin in (list, tuple, dict):
        for item in arguments:
            _type(item, nested)
        return "table" if origin is dict else "list"
    if isinstance(hint, type) and issubclass(hint, BaseModel):
        nested.append(hint)
        return "table"
    return (
        "date and time"
        if hint is datetime
        else _WORDS.get(hint, "any" if hint in (Any, object) else str(getattr(hint, "__name__", hint)))
    )


def _attribute_docs(kind: type) -> dict[str, str]:
    """Collect the string that follows each annotated attribute in a class and its bases."""
    docs = {}
    for base in reversed(kind.__mro__):
        with suppress(OSError, TypeError, SyntaxError):
            (node,) = ast.parse(textwrap.dedent(inspect.getsource(base))).body
            for first, second in pairwise(getattr(node, "body", ())):
                if isinstance(first, ast.AnnAssign) and isinstance(first.target, ast.Name):
                    if isinstance(second, ast.Expr) and isinstance(second.value, ast.Constant):
                        docs[first.target.id] = " ".join(str(second.value.value).split())
    return docs
