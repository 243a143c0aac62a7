"""What `cosim inspect` finds out about a file, and the scenario that would play it."""

import inspect
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import TypeAdapter, ValidationError

from ..errors import InputError, suggest
from ..times import SECOND, parse_duration
from .file import DataFile, Series
from .problems import OpenChoice, counted
from .zones import DAY, HOUR, MINUTE, read_zone, show_span, to_datetime, to_instant

_OPENING = {
    name: parameter.annotation
    for name, parameter in inspect.signature(DataFile).parameters.items()
    if name not in ("path", "name", "default_timezone")
}
_READING = {
    name: parameter.annotation
    for name, parameter in inspect.signature(DataFile.series).parameters.items()
    if name not in ("self", "columns", "during_ns")
} | {"column": str | int | list[str | int]}
_KINDS = {"year": "a typical year", "day": "a typical day", "elapsed": "from the start of the run"}
_IDENTIFIERS = {"id", "index", "nbr", "nr", "no", "number", "version", "code", "flag", "year", "month", "day", "hour"}
_MOST_COLUMNS = 80


@dataclass
class Survey:
    """How a file is read. `assumed` maps each key that the file leaves open to the reason."""

    name: str
    form: str
    rows: int
    columns: list[dict[str, Any]]
    unlisted: int
    title: str = ""
    facts: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    assumed: dict[str, str] = field(default_factory=dict)
    scenario: str = ""
    problem: str | None = None


def survey(path: Path, options: dict[str, Any]) -> Survey:
    """Read a file under a scenario's keys. What stops it after the table is found is the result's `problem`."""
    data = _open(path, options)
    if str(column := options.get("column")).isdecimal() and column not in data.columns:
        options = options | {"column": int(str(column))}
    unlisted = max(len(data.columns) - _MOST_COLUMNS, 0)
    found = Survey(data.name, data._table.form, len(data), _describe_columns(data), unlisted)
    try:
        for entry in entry_points(group="cosim.inspectors") if "column" not in options else ():
            if described := entry.load()(data, options):
                zone = read_zone(options.get("timezone", "UTC"))
                first, last = described["span"]
                span = {"span": f"{_when(first, zone)} to {_when(last, zone)}", "zone": _zone_fact(zone, options)}
                found.title, found.facts, found.notices = (
                    described["title"],
                    described["facts"] | span,
                    described["notices"],
                )
                _check_keys(options, described["table"])
                midnight = to_datetime(first, zone).replace(hour=0, minute=0, second=0, microsecond=0)
                head = _head(to_instant(midnight), DAY, 5 * MINUTE, zone)
                found.scenario = _toml(head, described["name"], described["table"], {})
                return found
        _check_keys(options, _OPENING | _READING)
        _survey_series(path, data, dict(options), found)
    except InputError as error:
        found.problem = str(error)
    except ValidationError as error:  # from an inspector's own model of its keys
        fault = error.errors()[0]
        found.problem = f"--set {'.'.join(map(str, fault['loc'][:2]))}: {fault['msg']}"
    return found


def _check_keys(options: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    for key in options.keys() - known.keys():
        raise InputError(f"--set {key}: unknown key; {suggest(key, [*_OPENING, *_READING, 'columns', 'energy_unit'])}")


def _checked(options: Mapping[str, Any], types: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that have a type, validated against it."""
    checked = {}
    for key in options.keys() & types.keys():
        try:
            value = parse_duration(options[key]) / SECOND if key == "step" else options[key]
            checked[key] = TypeAdapter(types[key]).validate_python(value)
        except ValidationError as error:
            raise InputError(f"--set {key}={options[key]}: {error.errors()[0]['msg']}") from None
    return checked


def _open(path: Path, options: Mapping[str, Any]) -> DataFile:
    return DataFile(path, **_checked(options, _OPENING))


def _describe_columns(data: DataFile) -> list[dict[str, Any]]:
    described = []
    said = len(data._table.notices)
    for number, name in enumerate(data.columns[:_MOST_COLUMNS], 1):
        column: dict[str, Any] = {"name": name, "holds": data.kind(number)}
        try:
            if column["holds"] == "number":
                values = data.numbers(number, strict=False)
                known = values[~np.isnan(values)]
                column |= {"unit": data.unit(number), "missing": len(values) - len(known)}
                if len(known):
                    column |= {"min": float(known.min()), "mean": float(known.mean()), "max": float(known.max())}
        except InputError:
            column["holds"] = "unclear numbers"
        column["first"] = (data._table.sample(number - 1, 1) or [""])[0]
        described.append(column)
    del data._table.notices[said:]  # only the columns that are played deserve a notice
    return described


def _survey_series(path: Path, data: DataFile, options: dict[str, Any], found: Survey) -> None:
    chosen = "column" in options
    while True:
        try:
            if not chosen:
                options["column"] = _likeliest_column(data, options, found.columns)
            if options["column"] is None:
                del options["column"]
            reading = _checked(options, _READING)
            series = data.series(reading.pop("column", None), **reading)
            break
        except OpenChoice as choice:
            key, value = next(iter(choice.example.items()))
            if key in options and (key != "where" or value.keys() & options[key].keys()):
                raise
            options[key] = options.get(key, {}) | value if key == "where" else value
            found.assumed[key] = str(choice)
            data = _open(path, options)
    origin, zone = series._origin, series._origin.zone
    known = ~np.isnan(series.values).any(axis=1)
    starts, ends = (times[known] if known.any() else times for times in (series.starts_ns, series.ends_ns))
    gaps = np.flatnonzero(starts[1:] > ends[:-1])
    marks = "the end of its interval" if origin.ending else "the start of its interval"
    form = f" ({origin.form})" * bool(origin.form)
    found.title, found.notices = "a series", data.notices
    found.facts = {
        "column": ", ".join(series.labels),
        "unit": series.unit or "none; set `unit` if it has one",
        "time": f"{' + '.join(origin.columns)}{form}, {marks}" if origin.columns else "none",
        "span": f"{_when(starts[0], zone)} to {_when(ends[-1], zone)}"
        if origin.kind == "dated"
        else f"{_KINDS[origin.kind]}, {show_span(int(ends[-1] - starts[0]))}",
        "step": show_span(series.step_ns),
        "zone": _zone_fact(zone, options, origin.zone_stated) if not series.elapsed else "none",
        "gaps": "none",
    }
    if len(gaps):
        longest = gaps[np.argmax(starts[gaps + 1] - ends[gaps])]
        length = show_span(int(starts[longest + 1] - ends[longest]))
        found.facts["gaps"] = f"{counted(len(gaps), 'gap')}; the longest is {length} from {_when(ends[longest], zone)}"
    table = {"type": "series", "file": data.name, "column": None} | options
    table = {key: value for key, value in table.items() if value is not None}
    found.scenario = _toml(
        _series_head(series, starts, ends, gaps), _identifier(series.labels[0]), table, found.assumed
    )


def _likeliest_column(data: DataFile, options: Mapping[str, Any], columns: list[dict[str, Any]]) -> str | int | None:
    """The first column of numbers that vary and are neither times nor identifiers; one with a unit, if there is any."""
    reading = _checked(options, _READING)
    if "time" not in reading and data._days_unrolled():
        return None
    chosen = data._places(reading["time"]) if "time" in reading else None
    with data._reading():
        timing = data._timing(chosen, [], round(reading["step"] * SECOND) if "step" in reading else None)
    merits = {
        number: (
            not _IDENTIFIERS & set(data.words(number)),
            column.get("min") != column.get("max"),
            column.get("unit") is not None,
            -number,
        )
        for number, column in enumerate(columns, 1)
        if "number" in column["holds"] and number - 1 not in timing.columns + timing.end_columns
    }
    if not merits:
        raise InputError(f"{data.name}: it has no column of numbers.")
    number = max(merits, key=merits.__getitem__)
    name = data.columns[number - 1]
    return name if data.columns.count(name) == 1 and name != str(number) else number


def _series_head(series: Series, starts: np.ndarray, ends: np.ndarray, gaps: np.ndarray) -> dict[str, str]:
    """A run of up to a day, or of ten rows if they are long, within the first of the longest stretches with no gap."""
    heads, tails = np.r_[0, gaps + 1], np.r_[gaps, len(ends) - 1]
    lengths = np.minimum(ends[tails] - starts[heads], max(DAY, 10 * series.step_ns))
    best, zone = 0 if series.elapsed else int(lengths.argmax()), series._origin.zone
    start = int(starts[heads[best]])
    if series._origin.kind != "dated":
        wall = to_datetime(start).replace(tzinfo=zone)
        start = to_instant(wall.replace(year=2024 if (wall.month, wall.day) == (2, 29) else 2025))
    return _head(start, int(lengths[best]), min(series.step_ns, HOUR), zone)


def _head(start: int, duration: int, every: int, zone: tzinfo) -> dict[str, str]:
    offset = to_datetime(start, zone).utcoffset()
    hours = offset.total_seconds() / 3600 if offset else 0
    name = zone.key if isinstance(zone, ZoneInfo) else f"Etc/GMT{-hours:+.0f}" if hours and hours % 1 == 0 else "UTC"
    moment = to_datetime(start, ZoneInfo(name))
    ambiguous = moment.replace(fold=0).utcoffset() != moment.replace(fold=1).utcoffset()
    return {
        "start": (moment if ambiguous else moment.replace(tzinfo=None)).isoformat(),
        "timezone": f'"{name}"',
        "duration": '"24 h"' if duration == DAY else f'"{show_span(duration)}"',
        "every": f'"{show_span(every)}"',
    }


def _zone_fact(zone: tzinfo, options: Mapping[str, Any], stated: bool = False) -> str:
    if stated or "timezone" in options:
        return str(zone)
    return "the scenario's, for times that state none; shown here as UTC"


def _when(instant: int, zone: tzinfo) -> str:
    return to_datetime(instant, zone).replace(tzinfo=None).isoformat(" ").removesuffix(":00")


def _identifier(label: str) -> str:
    name = re.sub(r"[^a-z0-9]+", "_", label.lower()).strip("_")[:30].strip("_")
    return (
        name
        if re.match(r"[a-z]", name) and name not in ("start", "timezone", "duration", "every", "seed", "record")
        else "data"
    )


def _toml(head: dict[str, str], name: str, table: Mapping[str, Any], assumed: Mapping[str, str]) -> str:
    def value(item: Any) -> str:
        if isinstance(item, Mapping):
            return "{ " + ", ".join(f"{value(key)} = {value(each)}" for key, each in item.items()) + " }"
        return json.dumps(item, ensure_ascii=False)

    lines = [f"{key} = {text}" for key, text in head.items()] + ["", f"[components.{name}]"]
    note = "  # an example: the file does not say, so put your own"
    return "\n".join(lines + [f"{key} = {value(item)}{note * (key in assumed)}" for key, item in table.items()])
