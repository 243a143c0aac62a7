"""Charging records from any operator's export: who came when, left when, and took how much."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from cosim import DataFile, InputError, unit_conversion

from ..devices.file_cache import read_once
from .record_columns import Found, recognise

_HOUR = 3600 * 10**9
_NO_TIME = np.iinfo(np.int64).min
_LONGEST_STAY = 7 * 24 * _HOUR
_MOST_KW = 400.0
_MOST_KWH = 300.0
_FIRST_CARS = int(np.datetime64("2005-01-01", "ns").astype(np.int64))
_NO_NAME = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None", "-")
_SPAN_HOURS = {"ms": 1 / 3.6e6, "s": 1 / 3600, "min": 1 / 60, "h": 1.0, "day": 24.0}

Column = str | int
Cell = str | int | float | bool


class SessionColumns(BaseModel):
    """The columns of charging records, by name or number, where their names are not recognised."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    station: Column | None = None
    """The station or charge point."""
    port: Column | None = None
    """The connector within the station."""
    arrival: Column | list[Column] | None = None
    """When the car plugged in: one column, or a date and a time."""
    departure: Column | list[Column] | None = None
    """When it left."""
    duration: Column | None = None
    """How long it stayed, for records with no departure."""
    stated_departure: Column | list[Column] | None = None
    """When the driver said it would leave."""
    energy: Column | None = None
    """The energy delivered."""
    requested_energy: Column | None = None
    """The energy that the driver asked for."""


class SessionFormat(BaseModel):
    """How to read charging records. Most files need none of this."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    columns: SessionColumns = SessionColumns()
    """Columns whose names are not recognised, such as `{ arrival = "Plugged", energy = "Amount" }`."""
    energy_unit: Literal["Wh", "kWh", "MWh"] | None = None
    """The unit of the energies; by default that in the header, else kWh."""
    duration_unit: Literal["s", "min", "h"] | None = None
    """The unit of a column of durations, where its header has none."""
    timezone: str | None = None
    """The zone of times that state none, by name or like "UTC-07:00"; by default the header's, else the scenario's."""
    where: dict[str, Cell | list[Cell]] = {}
    """Keep only the rows with these values, such as `{ site = "North" }`."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year, where the dates do not show it."""
    time_format: str | None = None
    """A `strptime` pattern, for times in a form that is not recognised."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the numbers do not show it."""
    missing: list[str | float] = []
    """Further texts or numbers that stand for a missing value."""
    sheet: str | None = None
    """The sheet of a workbook; by default the first that holds a table."""
    header_row: int | None = Field(default=None, ge=0)
    """The row of the column names, from 1, or 0 for none; by default it is found."""
    separator: str | None = None
    """The character between cells; by default it is found."""
    encoding: str | None = None
    """The encoding of text, such as "cp1250"; by default it is found."""


@dataclass
class Sessions:
    """The usable records, in order of arrival. Times are Unix nanoseconds.

    Attributes:
        station: Each record's station; "" where the file gives none.
        port: Its connector within the station; "" where the file gives none.
        stated_departure_ns: The departure that the driver stated; the real one where none was.
        requested_kwh: The energy that the driver asked for; the delivered energy where none was.
        line: Its line in the file, for messages.
        rows: How many rows the file has, usable or not.
        unusable: How many rows were left out, by reason.
        columns: The file's columns that were read, by role.
        notices: What the user should be told, each with the file's name.
    """

    station: NDArray[np.str_]
    port: NDArray[np.str_]
    arrival_ns: NDArray[np.int64]
    departure_ns: NDArray[np.int64]
    stated_departure_ns: NDArray[np.int64]
    delivered_kwh: NDArray[np.float64]
    requested_kwh: NDArray[np.float64]
    line: NDArray[np.int64]
    rows: int
    unusable: dict[str, int]
    columns: dict[str, list[str]]
    notices: list[str]

    def __len__(self) -> int:
        return len(self.arrival_ns)


def read_sessions(
    path: str | Path, options: SessionFormat | None = None, timezone: str = "UTC", name: str | None = None
) -> Sessions:
    """Read charging records. `timezone` is the scenario's, and `name` is what messages call the file.

    A row is unusable if it has no arrival, no departure, no positive length or no positive energy. Overlapping and
    repeated rows are kept.
    """
    options = options or SessionFormat()
    reading = options.model_dump(exclude={"columns", "energy_unit", "duration_unit"})
    return read_once(
        path,
        (options, timezone, name or str(path)),
        lambda: _read(DataFile(path, default_timezone=timezone, name=name, **reading), options),
        lambda sessions: sessions.station.nbytes + sessions.port.nbytes + 6 * sessions.line.nbytes,
    )


def _read(data: DataFile, options: SessionFormat) -> Sessions:
    notices: list[str] = []
    columns = _choose(data, recognise(data), options.columns, notices)
    events = [role for role in ("arrival", "departure", "stated_departure") if role in columns]
    times = dict(zip(events, (each.view(np.int64) for each in data.times(*(columns[e] for e in events))), strict=True))
    arrival = times["arrival"]
    if "departure" in times:
        departure = times["departure"]
    else:
        hours = _hours(data, columns["duration"][0], options.duration_unit)
        known = (np.abs(hours) < 1e5) & (arrival != _NO_TIME)
        departure = np.where(
            known, arrival + np.rint(np.where(known, hours, 0) * 3600).astype(np.int64) * 10**9, _NO_TIME
        )
    energies = {
        role: _kwh(data, columns[role], options.energy_unit, notices)
        for role in ("energy", "requested_energy")
        if role in columns
    }
    delivered = energies.get("energy", energies.get("requested_energy"))
    assert delivered is not None

    usable, unusable = np.ones(len(data), bool), {}
    for reason, fails in (
        ("no arrival", arrival == _NO_TIME),
        ("no departure", departure == _NO_TIME),
        ("no positive length", departure <= arrival),
        ("no positive energy", ~(delivered > 0)),
    ):
        if (fails := fails & usable).any():
            unusable[reason] = int(fails.sum())
            notices.append(f"left out {_rows(data.lines[fails])} with {reason}")
            usable &= ~fails
    if not usable.any():
        raise InputError(f"{data.name}: none of its rows is usable: {'; '.join(notices)}. Check `columns`.")
    rows = np.flatnonzero(usable)[np.argsort(arrival[usable], kind="stable")]

    stated, requested = times.get("stated_departure", departure), energies.get("requested_energy", delivered)
    early = usable & (stated != _NO_TIME) & (stated <= arrival)
    if early.any():
        notices.append(f"{_rows(data.lines[early])} stated a departure before the arrival; the real one stands in")
    station, port = (_names(data, columns.get(role)) for role in ("station", "port"))
    sessions = Sessions(
        station=station[rows],
        port=port[rows],
        arrival_ns=arrival[rows],
        departure_ns=departure[rows],
        stated_departure_ns=np.where(stated > arrival, stated, departure)[rows],
        delivered_kwh=delivered[rows],
        requested_kwh=np.where(requested > 0, requested, delivered)[rows],
        line=data.lines[rows],
        rows=len(data),
        unusable=unusable,
        columns=columns,
        notices=data.notices,
    )
    sessions.notices += [f"{data.name}: {notice}" for notice in notices + _implausible(sessions)]
    return sessions


def _choose(data: DataFile, found: Found, given: SessionColumns, notices: list[str]) -> dict[str, list[str]]:
    """The columns of each role: the user's, or else the best recognised."""
    chosen = {
        role: [data.find(column) for column in (named if isinstance(named, list) else [named])]
        for role, named in given.model_dump().items()
        if named not in (None, [])
    }
    taken = {name for names in chosen.values() for name in names}
    for role in SessionColumns.model_fields:
        if role in chosen or ({role, *chosen} >= {"departure", "duration"} and role in ("departure", "duration")):
            continue
        candidates = [[each] if isinstance(each, str) else each for each in getattr(found, role)]
        candidates = [names for names in candidates if names[-1] not in taken]
        if candidates:
            chosen[role] = candidates[0]
            taken.add(candidates[0][-1])
            other = next((names[0] for names in candidates if names[0] != candidates[0][0]), None)
            if other and role not in ("station", "port"):
                notices.append(f'the {role} is read from "{chosen[role][0]}", and not from "{other}" (set `columns`)')
    if "energy" not in chosen and found.meter:
        chosen["energy"] = found.meter
    needs = {"arrival": {"arrival"}, "departure": {"departure", "duration"}, "energy": {"energy", "requested_energy"}}
    if lacking := [role for role, either in needs.items() if not either & chosen.keys()]:
        example = ", ".join(f'{role} = "..."' for role in lacking)
        names = ", ".join(f'"{name}"' for name in data.columns[:40])
        raise InputError(
            f"{data.name}: no column was recognised for the {' or the '.join(lacking)}. "
            f"Name it with `columns = {{ {example} }}`. The columns are {names}."
        )
    if "duration" in chosen and "departure" not in chosen:
        notices.append(f'it has no departures, so each car stays for its "{chosen["duration"][0]}"')
    return chosen


def _names(data: DataFile, columns: list[str] | None) -> NDArray[np.str_]:
    """Names that differ only in their kind of spaces, or in how accents are stored, are the same."""
    written = data.text(columns[0]) if columns else [""] * len(data)
    tidy = {name: " ".join(unicodedata.normalize("NFKC", name).split()) for name in set(written)}
    return np.array(["" if tidy[name] in _NO_NAME else tidy[name] for name in written])


def _kwh(data: DataFile, columns: list[str], given: str | None, notices: list[str]) -> NDArray[np.float64]:
    """One column's energies, or the difference of a meter's readings at both ends."""
    values = data.numbers(columns[-1], strict=False)
    if len(columns) == 2:
        values = values - data.numbers(columns[0], strict=False)
    unit = given or data.unit(columns[-1])
    typical = float(np.median(values[values > 0])) if (values > 0).any() else 0.0
    if unit is None and typical > _MOST_KWH:
        raise InputError(
            f'{data.name}: "{columns[-1]}" has no unit, and its usual value of {typical:g} is too much for kWh. '
            'Set `energy_unit = "Wh"`, or "kWh" if it is so.'
        )
    if unit is None:
        notices.append(f'"{columns[-1]}" has no unit, and is read as kWh (set `energy_unit`)')
    elif not unit.endswith("Wh") or "/" in unit:
        raise InputError(
            f'{data.name}: "{columns[-1]}" is in {unit}, which is not an energy. Set `energy_unit` or `columns`.'
        )
    return values / 1000 if unit == "Wh" else values * unit_conversion(unit or "kWh", "kWh")[0]


def _hours(data: DataFile, column: str, given: str | None) -> NDArray[np.float64]:
    """Durations written as numbers, as [days] h:mm[:ss], or like '1h 20m'."""
    if data.kind(column) != "number":
        return np.array([_written_hours(text.lower()) for text in data.text(column)])
    spelt = {"s": "s sec secs seconds", "min": "min mins minutes", "h": "h hr hrs hours", "day": "days"}
    named = [unit for unit, words in spelt.items() if set(words.split()) & set(data.words(column))]
    unit = given or data.unit(column) or (named[0] if len(named) == 1 else None)
    if unit not in _SPAN_HOURS:
        raise InputError(
            f'{data.name}: the durations in "{column}" have no unit. Set `duration_unit` to "s", "min" or "h".'
        )
    return data.numbers(column, strict=False) * _SPAN_HOURS[unit]


def _written_hours(text: str) -> float:
    number = r"(\d+(?:\.\d+)?)"
    match = re.fullmatch(
        rf"(?:(\d+)(?: ?d[a-z]*,? ?|[.:](?=\d+:\d+:)))?(\d+):(\d\d)(?::{number})?", text
    ) or re.fullmatch(
        rf"p?(?:{number} ?d[a-z]*,? ?)?t?(?:{number} ?h[a-z]*,? ?)?(?:{number} ?m[a-z]*,? ?)?(?:{number} ?s[a-z]*)?",
        text,
    )
    if match is None or not any(match.groups()):
        return np.nan
    return sum(float(part or 0) * size for part, size in zip(match.groups(), (24, 1, 1 / 60, 1 / 3600), strict=True))


def _rows(lines: NDArray[np.int64]) -> str:
    first = ", ".join(str(line) for line in np.sort(lines)[:3])
    return (
        f"1 row (line {first})"
        if len(lines) == 1
        else f"{len(lines):,} rows (lines {first}{', ...' * (len(lines) > 3)})"
    )


def _implausible(sessions: Sessions) -> list[str]:
    """Rows that are kept, but that the user should look at."""
    stay = sessions.departure_ns - sessions.arrival_ns
    records = list(zip(sessions.station, sessions.port, sessions.arrival_ns, stay, sessions.delivered_kwh, strict=True))
    first = {record: place for place, record in reversed(list(enumerate(records)))}
    doubts = {
        "with a stay of over a week": stay > _LONGEST_STAY,
        f"with a mean power above {_MOST_KW:g} kW": sessions.delivered_kwh / (stay / _HOUR) > _MOST_KW,
        f"with more than {_MOST_KWH:g} kWh": sessions.delivered_kwh > _MOST_KWH,
        "dated before 2005": sessions.arrival_ns < _FIRST_CARS,
        "repeating an earlier one": np.array([first[record] != place for place, record in enumerate(records)]),
    }
    return [
        f"implausible, but kept: {_rows(sessions.line[rows])} {what}" for what, rows in doubts.items() if rows.any()
    ]


def inspect_records(data: DataFile, options: dict[str, Any]) -> dict[str, Any] | None:
    """Describe charging records for `cosim inspect`, or return None if the file does not look like any.

    `options` are the keys given on the command line. The result has a `title`, `facts` to show, `notices`, the `span`
    of the data in Unix nanoseconds, and the component's `name` and `table` for a scenario.
    """
    found = recognise(data)
    ends = found.departure or found.duration
    if "columns" not in options and not (
        found.arrival and ends and (found.energy or found.requested_energy or found.meter)
    ):
        return None
    if "columns" not in options and not _are_visits(data, found):
        return None
    known = {key: value for key, value in options.items() if key in SessionFormat.model_fields}
    sessions = _read(data, SessionFormat(**known))
    stay_h = (sessions.departure_ns - sessions.arrival_ns) / _HOUR
    stations = Counter(sessions.station.tolist())
    facts: dict[str, Any] = {role.replace("_", " "): " + ".join(names) for role, names in sessions.columns.items()}
    facts["usable"] = f"{len(sessions):,} of {sessions.rows:,} rows, {sessions.delivered_kwh.sum():,.3f} kWh"
    facts["unusable"] = ", ".join(f"{count:,} with {reason}" for reason, count in sessions.unusable.items()) or "none"
    facts["stations"] = f"{len(stations):,}" if "station" in sessions.columns else "not given"
    facts["median visit"] = f"{np.median(stay_h):.2f} h, {np.median(sessions.delivered_kwh):.2f} kWh"
    power = np.percentile(sessions.delivered_kwh / stay_h, 99, method="higher")
    max_kw = next((size for size in (7.2, 11.0, 22.0, 50.0, 150.0) if power <= 1.05 * size), 350.0)
    return {
        "name": "ev",
        "title": "charging records",
        "facts": facts,
        "notices": sessions.notices,
        "span": (int(sessions.arrival_ns[0]), int(sessions.departure_ns.max())),
        "table": {"type": "ev_chargers", "sessions": data.name, "max_kw": max_kw, **known},
    }


def _are_visits(data: DataFile, found: Found) -> bool:
    """A meter's export has starts, ends and energies too, but no stations, and its intervals are all alike."""
    if found.station or not found.departure:
        return True
    start, end = data.times(found.arrival[0], found.departure[0])
    lengths = Counter((end - start).view(np.int64).tolist())
    return 2 * lengths.most_common(1)[0][1] <= max(len(data), 2)
