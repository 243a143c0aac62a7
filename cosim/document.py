"""A scenario as plain data: reading it from a file or a dict, overriding keys, and writing it back as TOML."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from .discovery import bundled_scenarios
from .errors import InputError, suggest
from .files import Files, strings_in
from .times import format_duration, parse_duration

MAX_BYTES = 50 * 2**20
TOP_LEVEL = ("start", "timezone", "duration", "every", "seed", "components", "events", "record")
OBJECT = "python object"

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any]


@dataclass
class Document:
    """A scenario that has not been checked yet.

    Attributes:
        origin: What messages call it.
        name: What its recording calls it.
        interventions: In a replay, the time, key and value of each change that `Simulation.set` made.
    """

    origin: str
    data: dict[str, Any]
    files: Files
    name: str = "scenario"
    notices: list[str] = field(default_factory=list)
    interventions: list[tuple[int, str, Any]] = field(default_factory=list)

    def override(self, settings: Mapping[str, Any]) -> None:
        """Apply `--set`: each key is a top-level key, or a dotted path from a component's name or `record`."""
        problems = []
        for key, value in settings.items():
            try:
                self._set(split_key(key), plain(value))
            except InputError as error:
                problems.append(f"--set {key}: {error}")
        if problems:
            raise InputError(*problems)

    def _set(self, path: list[str], value: Any) -> None:
        components = self.data.get("components")
        components = components if isinstance(components, dict) else {}
        if path[0] in components and (len(path) > 1 or path[0] not in TOP_LEVEL):
            path = ["components", *path]
        elif path[0] not in TOP_LEVEL:
            raise InputError(
                f"'{path[0]}' is no component or top-level key; {suggest(path[0], [*components, *TOP_LEVEL])}"
            )
        table = self.data
        for part in path[:-1]:
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise InputError(f"'{part}' is not a table, so it has no '{path[-1]}'; set '{part}' as a whole")
        if value is None:
            table.pop(path[-1], None)
        else:
            table[path[-1]] = value
        if path[0] == "components" and len(path) > 1:
            for text in strings_in(value):
                self.files.overridden |= {(path[1], text), (path[1], text.rpartition(":")[0])}

    def toml(self) -> str:
        """Write the scenario as TOML. A class becomes its import path, and any other object a marker."""
        return tomli_w.dumps(_writable(self.data))


def read_document(source: ScenarioSource) -> Document:
    """Read a scenario from a path, a bundled name or a dict."""
    if isinstance(source, Mapping):
        return Document("scenario", plain(source), Files(Path.cwd()))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a scenario is a path, a bundled name or a dict, not {type(source).__name__}")
    path = Path(source)
    if not os.path.isfile(path):
        bundled = bundled_scenarios()
        if str(source) not in bundled:
            nearby = [str(path.parent / other.name) for other in sorted(path.parent.glob("*.toml"))]
            raise InputError(f"{source}: no such file or bundled scenario; {suggest(str(source), [*nearby, *bundled])}")
        path = bundled[str(source)]
    document = Document(str(source), {}, Files(path.parent), path.stem)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{source}: larger than {MAX_BYTES >> 20} MB; put long data in a file of its own")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{source}: {error.strerror}") from None
    document.data = parse_toml(_decode(content, document), document.origin)
    return document


def _decode(content: bytes, document: Document) -> str:
    if b"\x89HDF" in (content[:4], content[512:516]):
        raise InputError(f"{document.origin}: this is a recording, not a scenario; run it again with `cosim replay`")
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        document.notices.append(f"{document.origin} is not UTF-8, and was read as Windows-1252; save it as UTF-8")
        return content.decode("cp1252", errors="replace")


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    """Parse TOML, pointing at the line and the likely slip where it is malformed."""
    text = re.sub(r"\r\n?", "\n", text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{origin}: tables or lists are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:120] if number else ""
        slips = {
            "[\u201c\u201d\u2018\u2019]": 'use straight quotes (")',
            "\u00a0": "replace the no-break spaces with plain ones",
            r'"[^"]*\\': "separate folders with /, or put the text in single quotes",
            r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
            r"=\s*-?\d+,\d": "write decimals with a point",
            r"=\s*\d{4}-\d\d-\d\d[T ]\d\d:\d\d\s*$": "add the seconds, as in 2024-06-21T12:00:00",
            r"=\s*([A-Za-z]|[\d.]+\s*[A-Za-z])": 'put text and durations in quotes, as in every = "1 s"',
        }
        hint = next((f"; {fix}" for pattern, fix in slips.items() if re.search(pattern, line)), "")
        raise InputError(f"{origin}: not valid TOML: {error}{hint}" + (f"\n  {line}" if line else "")) from None


def parse_setting(text: str) -> tuple[str, Any]:
    """Split a KEY=VALUE argument; the value is read as TOML, or else as text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, as in --set duration='1 h'")
    return key.strip(), parse_value(value)


def parse_value(text: str) -> Any:
    """Read a command-line value as TOML, or else as text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def split_key(key: str) -> list[str]:
    """Split a dotted key; quotes protect a part that holds dots."""
    return [part.strip("\"'") for part in re.findall(r"\"[^\"]*\"|'[^']*'|[^.]+", key)] or [key]


def plain(value: Any) -> Any:
    """Copy Python data into the types that TOML has, so that a dict and its recorded form mean the same."""
    if isinstance(value, dict) and type(value).__module__.partition(".")[0] not in ("builtins", "collections"):
        return value  # a model that happens to derive from dict
    if isinstance(value, dict) or (
        isinstance(value, Mapping) and type(value).__module__ in ("builtins", "collections")
    ):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, timedelta) and value >= timedelta(0):
        return format_duration(parse_duration(value))
    return value


def _writable(value: Any) -> Any:
    if type(value) is dict:
        return {key: _writable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_writable(item) for item in value]
    if isinstance(value, type):
        return f"{value.__module__}:{value.__qualname__}"
    if isinstance(value, str | int | float | date | time):
        return value
    return {OBJECT: type(value).__name__}
