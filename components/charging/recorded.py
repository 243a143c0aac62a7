"""From charging records to visits at ports."""

import re
from collections import Counter
from datetime import date, datetime
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from cosim import InputError

from ..arrays import Ints
from ..devices.origin import origin_ns
from ..grid import GridDevice
from .records import SessionFormat, Sessions, read_sessions
from .visits import Visits, cut_overlaps, share_ports


class Site(NamedTuple):
    visits: Visits
    labels: list[str] | None
    """The ports' names, where the records give them."""
    station: Ints | None
    """For each port, the position of its station, which per-port parameters follow."""
    counts: dict[str, int]
    """Figures for the summary."""


def _date_from_text(moment: object) -> object:
    """Left as text, a date would be read as its midnight."""
    return (
        date.fromisoformat(moment) if isinstance(moment, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", moment) else moment
    )


class RecordedSite(GridDevice):
    """The parameters and the rules of a site that replays records."""

    sessions: str | None = None
    """A file of charging records."""
    from_: Annotated[datetime | date | None, BeforeValidator(_date_from_text), Field(alias="from")] = None
    """The date, or date and time, in the records that is played at the start. A date keeps the time of day."""
    request: Literal["delivered", "requested"] = "delivered"
    """What a recorded car asks for: the energy that it took, or the energy that its driver entered."""
    stated_departures: bool = True
    """Whether controllers see the departure that the driver stated; otherwise they see the real one."""
    stations: list[str | int] | None = None
    """The stations of the site, in the order that per-port lists follow; by default the records', sorted."""
    overlaps: Literal["add_port", "cut", "drop"] = "add_port"
    """A car whose station is taken gets a further port there, cuts the earlier visit short, or is left out."""
    when_full: Literal["queue", "turn_away"] = "turn_away"
    """What a car does that may use any of `count` ports, and finds none free."""

    def _refuse_record_keys(self) -> None:
        defaults = {name: field.default for name, field in SessionFormat.model_fields.items()}
        for name, default in (defaults | {"from_": None, "stations": None}).items():
            if getattr(self, name) != default:
                self.problem(name.rstrip("_"), "belongs to records (`sessions`), not to sampled arrivals; leave it out")

    def _replay(self, ports: int | None) -> Site:
        """Read the records and place them: at their stations, or if `count` is set or they name none, on `ports`."""
        assert self.sessions is not None
        options = SessionFormat(**{name: getattr(self, name) for name in SessionFormat.model_fields})
        path = self.locate(self.sessions, "sessions")
        records = read_sessions(path, options, self.clock.timezone, self.sessions)
        for notice in records.notices:
            self.notice(notice)
        counts = {f"records_{reason.replace(' ', '_')}": count for reason, count in records.unusable.items()}
        zero_ns = self.clock.start_ns if self.from_ is None else origin_ns(self, self.from_)
        visits = Visits.unplaced(
            records.arrival_ns - zero_ns,
            records.departure_ns - zero_ns,
            records.stated_departure_ns - zero_ns,
            records.delivered_kwh if self.request == "delivered" else records.requested_kwh,
        )
        self._check_dates(visits, zero_ns)
        rows = np.flatnonzero((visits.departure_ns > 0) & (visits.arrival_ns < self.clock.duration_ns))
        names = np.char.add(np.char.add(records.station, np.where(records.port == "", "", "/")), records.port)
        if self.stations is not None and not any(records.station):
            raise InputError(
                f"{self.sessions} names no stations; set `columns.station`, or use `count`", key="stations"
            )
        if self.stations is None and (self.count is not None or not any(records.station)):
            if any(records.station):
                self.notice(f"count is set, so the cars share {self.count} ports whatever their recorded stations")
            return Site(share_ports(visits.only(rows), ports, self.when_full == "queue"), None, None, counts)

        labels = sorted(set(names[records.station != ""].tolist()))
        if self.stations is not None:
            labels = [str(name) for name in self.stations]
            if repeated := [name for name, times in Counter(labels).items() if times > 1]:
                raise InputError(f"names '{repeated[0]}' twice", key="stations")
            names = np.where(np.isin(names, labels), names, records.station)
            if not np.isin(names, labels).any():
                example = ", ".join(sorted(set(names.tolist()))[:5])
                raise InputError(f"none of them is in {self.sessions}, which has {example}", key="stations")
        position = {name: k for k, name in enumerate(labels)}
        station = np.array([position.get(name, -1) for name in names[rows].tolist()], np.int64)
        self._count(counts, "unknown_station", records, rows[station < 0], "at an unknown station, left out")
        rows = rows[station >= 0]
        return self._settle(visits.only(rows)._replace(port=station[station >= 0]), labels, counts, records, rows)

    def _settle(self, visits: Visits, labels: list[str], counts: dict[str, int], records: Sessions, rows: Ints) -> Site:
        stations, port = list(range(len(labels))), visits.port.copy()
        overlapping = np.zeros(len(port), bool)
        for station in np.unique(visits.port).tolist():
            here = visits.port == station
            socket = share_ports(visits.only(here), None if self.overlaps == "add_port" else 1, queue=False).port
            overlapping[here] = socket != 0
            if self.overlaps == "add_port":
                port[here] = np.where(socket == 0, station, len(stations) + socket - 1)
                stations += [station] * int(socket.max())
        if self.overlaps == "cut":
            cut = cut_overlaps(visits)
            visits, overlapping = cut, cut.departure_ns < visits.departure_ns
        elif self.overlaps == "drop":
            visits = visits.only(~overlapping)
        else:
            visits = visits._replace(port=port)
        fate = {"add_port": "given a further port", "cut": "cut short", "drop": "left out"}[self.overlaps]
        what = f"overlapping another at the same station, {fate} (see `overlaps`)"
        self._count(counts, "overlapping", records, rows[overlapping], what)
        return Site(visits, [labels[station] for station in stations], np.array(stations), counts)

    def _count(self, counts: dict[str, int], reason: str, records: Sessions, rows: Ints, what: str) -> None:
        if len(rows):
            counts[f"records_{reason}"] = len(rows)
            amount = "1 record" if len(rows) == 1 else f"{len(rows):,} records"
            self.notice(f"{self.sessions}: {amount} (from line {records.line[rows].min()}) {what}")

    def _check_dates(self, visits: Visits, zero_ns: int) -> None:
        first, last = int(visits.arrival_ns.min()), int(visits.departure_ns.max())
        if ((visits.departure_ns > 0) & (visits.arrival_ns < self.clock.duration_ns)).any():
            if first < 24 * 3600e9 and self.clock.duration_ns - last < 24 * 3600e9:
                return
            what = "covers only a part of the run"
        else:
            what = "has no visit during the run"
        since, until = (self.clock.local(ns + zero_ns - self.clock.start_ns) for ns in (first, last))
        message = f"{self.sessions} {what}: its records go from {since:%Y-%m-%d %H:%M} to {until:%Y-%m-%d %H:%M}"
        if first >= self.clock.duration_ns or last <= 0:
            raise InputError(
                f"{message}; move `start`, or play another date with from = {since.date()}", key="sessions"
            )
        self.notice(message)


# The reader's options are parameters of the site, under the same names and with the same descriptions.
for _name, _field in SessionFormat.model_fields.items():
    RecordedSite.__annotations__[_name] = _field.annotation
    setattr(RecordedSite, _name, _field)
