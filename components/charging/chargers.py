"""The `ev_chargers` component."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from cosim import Duration, Input, InputError, Output, PerDevice, State, Table

from ..arrays import Floats, Ints
from ..times import HOUR, SECOND
from . import port_model as model
from .arrivals import Poisson, Residential
from .recorded import RecordedSite, Site
from .requests import Requests
from .visits import share_ports

_MET_KWH = 1e-6
_LEAVES, _PLUGS_IN, _JOINS, _MOVES_ON = range(4)  # the order within an instant; the last two concern the queue
_FALLBACKS = {"steady": model.STEADY, "full": model.FULL, "off": model.OFF}


def _as_table(arrivals: object) -> object:
    table = {"model": arrivals} if isinstance(arrivals, str) else arrivals
    if isinstance(table, dict) and table.get("model") not in ("residential", "poisson"):
        example = '{ model = "poisson", per_day = 40, profile = "workplace" }'
        raise ValueError(f'its model should be "residential" or "poisson", as in {example}')
    return table


class EvChargers(RecordedSite):
    """Charging ports, and the cars that visit them: from records, or sampled."""

    arrivals: Annotated[
        Annotated[Residential | Poisson, Field(discriminator="model")] | None, BeforeValidator(_as_table)
    ] = None
    """Sampled visits, in place of records: "residential", or a table whose `model` is "residential" or "poisson"."""
    max_kw: PerDevice = 7.2
    """The most that a port gives."""
    min_kw: PerDevice = 0.0
    """The least that a port can be told to give, such as 1.38 for 6 A at 230 V. A lower command pauses the car."""
    taper_kwh: PerDevice = 0.0
    """The last part of a request, taken ever more slowly: a quarter each at 80, 60, 40 and 20% of `max_kw`."""
    efficiency: PerDevice = 1.0
    """The share of the energy drawn that reaches the battery. Requests and deliveries are counted in the battery."""
    site_limit_kw: Annotated[float, Field(ge=0)] = np.inf
    """The most that all ports give together. They share it equally if they are asked for more."""
    timeout: Annotated[Duration, Field(gt=0)] | None = None
    """How long a command stays valid after it was sent; by default until the car leaves."""
    fallback: Literal["steady", "full", "off"] = "steady"
    """With `timeout`, what a port does without a valid command. "steady" just meets the stated departure."""

    p_set_kw = Input("kW", np.inf, doc="The power to charge at. It ends with the visit in which it was sent.")
    set_visit = Input("", -1.0, doc="The `visit` that the command is meant for, or -1 for whichever is there.")
    price = Input("currency/kWh", 0.0, size=1, doc="The price of the energy drawn.")
    visit = Output("", phase="advance", doc="The number of the present visit, from 1; 0 at an empty port.")
    remaining_kwh = Output("kWh", phase="advance", doc="What the car has yet to draw, losses included.")
    departure_s = Output("s", phase="advance", doc="The stated departure, in seconds since the start.")
    p_max_kw = Output("kW", phase="advance", doc="The most that the car takes now; 0 if it is full or there is none.")
    queued = Output("", size=1, phase="advance", doc="The cars that wait for a port.")
    total_kw = Output("kW", size=1, doc="The power of all ports together.")
    visits = Table(
        {
            "visit": "",
            "port": "text",
            "arrival": "time",
            "stated_departure": "time",
            "departure": "time",
            "wait_s": "s",
            "requested_kwh": "kWh",
            "delivered_kwh": "kWh",
            "cost": "currency",
            "outcome": "text",
        },
        doc='A row for each visit, whose outcome is "met", "unmet", "turned away", or "open" at the end of the run.',
    )
    _books = State(record=False, initial=None)
    _totals = State(record=False, initial=None)
    _sums = State(record=False, initial=None)
    _next_event = State(record=False, initial=0)

    store = True
    tunable = ("site_limit_kw", "fallback")

    def setup(self) -> None:
        site = self._site()
        self._shared = site.station is None and not isinstance(self.arrivals, Residential)
        if self.when_full == "queue" and not self._shared:
            self.notice("when_full has no effect, as each car has a port of its own")
        if site.station is not None:
            self._copy_to_added_ports(site.station, site.labels or [])
        self.place(self._listed() or (None if self.count else int(site.visits.port.max(initial=0)) + 1), site.labels)
        self._efficiency = self.each("efficiency", 0.01, 1.0)
        most, least = self.each("max_kw", 1e-3, 1e5), self.each("min_kw", 0.0, 1e5)
        if (least > most).any():
            self.problem("min_kw", "should not be above max_kw")
        self._ratings = np.array([most, least, self.each("taper_kwh", 0.0, 1e4) / self._efficiency])
        if self.fallback != "steady" and self.timeout is None:
            self.problem("fallback", 'has no effect without a timeout; add one, such as timeout = "30 min"')
        self._counts = site.counts
        self._visits = visits = site.visits.during(self.clock.duration_ns)
        if not self.stated_departures:
            self._visits = visits = visits._replace(stated_ns=visits.departure_ns)

        served, everyone = visits.port >= 0, np.arange(len(visits.port))
        waits = np.where(served, visits.plug_ns > np.maximum(visits.arrival_ns, 0), self.when_full == "queue")
        gone_ns = np.where(served | waits, visits.departure_ns, visits.arrival_ns)
        kinds = [
            (gone_ns, everyone),
            (visits.plug_ns, everyone[served]),
            (np.maximum(visits.arrival_ns, 0), everyone[waits]),
            (np.where(served, visits.plug_ns, gone_ns), everyone[waits]),
        ]
        events = np.vstack([np.column_stack([ns[who], 0 * who + kind, who]) for kind, (ns, who) in enumerate(kinds)])
        self._events = events[np.lexsort(events.T[::-1])]
        self._timeout = np.inf if self.timeout is None else self.timeout

    def _listed(self) -> int | None:
        """The number of ports that lists imply, where nothing else gives it."""
        lists = [self.at, self.max_kw, self.min_kw, self.taper_kwh, self.efficiency]
        return None if self.count else next((len(each) for each in lists if isinstance(each, list)), None)

    def _site(self) -> Site:
        if (self.sessions is None) == (self.arrivals is None):
            raise InputError(
                'give either sessions = "FILE" for recorded visits or `arrivals` for sampled ones', key="sessions"
            )
        ports = self.count or self._listed()
        if self.arrivals is None:
            return self._replay(ports)
        self._refuse_record_keys()
        if ports is None:
            raise InputError(
                "missing; sampled arrivals need the number of ports, or a list of their nodes in `at`", key="count"
            )
        if isinstance(self.arrivals, Residential):
            return Site(self.arrivals.sample(self, ports), None, None, {})
        return Site(share_ports(self.arrivals.sample(self), ports, self.when_full == "queue"), None, None, {})

    def _copy_to_added_ports(self, station_of: Ints, labels: list[str]) -> None:
        """Lists have an entry for each station, and a port that an overlap adds is like its station's first."""
        stations = int(station_of.max()) + 1
        for key in ("at", "max_kw", "min_kw", "taper_kwh", "efficiency"):
            values = getattr(self, key)
            if isinstance(values, list) and len(values) == stations:
                setattr(self, key, [values[station] for station in station_of])
            elif isinstance(values, list):
                names = ", ".join(labels[: min(stations, 5)]) + ", ..." * (stations > 5)
                raise InputError(
                    f"has {len(values)} values for {stations} stations ({names}); give one, or one each", key=key
                )
        if self.count == stations:
            self.count = len(station_of)

    def initialize(self) -> None:
        model.hours_to_full(1.0, 1.0, float(model.stairs_left(1.0, 1.0)))  # loads both kernels before the clock starts
        self._books = np.zeros((5, len(self.labels)))
        self._totals = np.zeros(7)
        names = "sessions unmet_sessions infeasible_sessions turned_away_sessions requested_kwh delivered_kwh unmet_kwh"
        self._sums = dict.fromkeys([*names.split(), "open_kwh", "turned_away_kwh", "cost", "wait_s"], 0)

    def advance(self, now: float) -> None:
        model.integrate(now, self._ratings, self.p_kw, self.remaining_kwh, self.p_max_kw, self._books, self._totals)
        while self._next_event < len(self._events) and self._events[self._next_event, 0] <= self.clock.now_ns:
            _, kind, visit = self._events[self._next_event].tolist()
            self._next_event += 1
            if kind == _LEAVES:
                self._leave(visit)
            elif kind == _PLUGS_IN:
                self._plug_in(visit, now)
            else:
                self.queued[0] += 1 if kind == _JOINS else -1

    def apply(self, now: float) -> None:
        command = self.p_set_kw, self.set_visit, self.written_ns("p_set_kw"), self.energized
        cars = self.visit, self.departure_s, self.remaining_kwh, self.p_max_kw
        rules = self._ratings, self.site_limit_kw, self._timeout, _FALLBACKS[self.fallback]
        wake = model.obey(now, *rules, *command, *cars, self.price, self.p_kw, self.total_kw, self._books, self._totals)
        wake_ns = self.clock.duration_ns
        if self._next_event < len(self._events):
            wake_ns = int(self._events[self._next_event, 0])
        if wake * SECOND < wake_ns:
            wake_ns = min(round(wake * 1e6) * 1000, wake_ns)
        self.wake_at(max(wake_ns, self.clock.now_ns + 1) if wake_ns < self.clock.duration_ns else None)

    def _plug_in(self, visit: int, now: float) -> None:
        visits = self._visits
        port = visits.port[visit]
        most_kw, _, taper_kwh = self._ratings[:, port]
        need_kwh = visits.energy_kwh[visit] / self._efficiency[port]
        self.visit[port], self.remaining_kwh[port] = visit + 1, need_kwh
        self.departure_s[port] = visits.stated_ns[visit] / SECOND
        self.p_max_kw[port] = most_kw * (model.stairs_left(need_kwh, taper_kwh) / (model.STAIRS + 1))
        self._books[:, port] = 0.0
        self._books[model.PLUG_S, port] = self.clock.now_ns / 1e9
        stay_h = (visits.departure_ns[visit] - visits.plug_ns[visit]) / HOUR
        self._sums["infeasible_sessions"] += int(model.hours_to_full(need_kwh, most_kw, taper_kwh) > stay_h + 1e-9)

    def _leave(self, visit: int) -> None:
        self._account(visit, ended=True)
        if (port := self._visits.port[visit]) >= 0:
            self.visit[port] = self.remaining_kwh[port] = self.departure_s[port] = self.p_max_kw[port] = 0.0

    def _account(self, visit: int, ended: bool) -> None:
        visits, sums = self._visits, self._sums
        port, requested = int(visits.port[visit]), float(visits.energy_kwh[visit])
        if port < 0:
            sums["turned_away_sessions"] += 1
            sums["turned_away_kwh"] += requested
            self._record(visit, "", self.clock.now_ns, 0.0, 0.0, "turned away")
            return
        short = min(float(self.remaining_kwh[port] * self._efficiency[port]), requested)
        cost, plug_ns = float(self._books[model.COST, port]), int(visits.plug_ns[visit])
        outcome = "met" if short <= _MET_KWH else "unmet" if ended else "open"
        sums["sessions"] += 1
        sums["unmet_sessions"] += outcome == "unmet"
        sums["requested_kwh"] += requested
        sums["delivered_kwh"] += requested - short
        sums["unmet_kwh" if ended else "open_kwh"] += short
        sums["cost"] += cost
        sums["wait_s"] += (plug_ns - max(int(visits.arrival_ns[visit]), 0)) / SECOND
        self._record(visit, self.labels[port], plug_ns, requested - short, cost, outcome)

    def _record(
        self, visit: int, port: str, waited_to_ns: int, delivered_kwh: float, cost: float, outcome: str
    ) -> None:
        visits = self._visits
        self.visits.append(
            visit=visit + 1,
            port=port,
            arrival=visits.arrival_ns[visit],
            stated_departure=visits.stated_ns[visit],
            departure=waited_to_ns if outcome == "turned away" else visits.departure_ns[visit],
            wait_s=(waited_to_ns - max(visits.arrival_ns[visit], 0)) / SECOND,
            requested_kwh=visits.energy_kwh[visit],
            delivered_kwh=delivered_kwh,
            cost=cost,
            outcome=outcome,
        )

    def finish(self, now: float) -> None:
        model.integrate(now, self._ratings, self.p_kw, self.remaining_kwh, self.p_max_kw, self._books, self._totals)
        for visit in np.sort(self.visit[self.visit > 0]).astype(int) - 1:
            self._account(int(visit), ended=bool(self._visits.departure_ns[visit] / SECOND <= now))
        past, coming = np.split(self._events, [self._next_event])
        for visit in np.intersect1d(past[past[:, 1] == _JOINS, 2], coming[coming[:, 1] == _MOVES_ON, 2]).tolist():
            self._record(visit, "", round(now * SECOND), 0.0, 0.0, "open")

    def summary(self) -> Mapping[str, float | int | str | None]:
        sums, totals = self._sums, self._totals.tolist()
        owed_kwh = sums["delivered_kwh"] + sums["unmet_kwh"]
        hours, peak_kw = totals[model.TIME_S] / 3600, totals[model.PEAK_KW]
        figures: dict[str, float | int | str | None] = {
            "sessions": sums["sessions"],
            "unmet_sessions": sums["unmet_sessions"],
            "infeasible_sessions": sums["infeasible_sessions"],
            **{key: float(sums[key]) for key in ("requested_kwh", "delivered_kwh", "unmet_kwh", "open_kwh")},
            "energy_met_pct": 100 * sums["delivered_kwh"] / owed_kwh if owed_kwh else None,
            "drawn_kwh": totals[model.DRAWN_KWH],
            "peak_kw": peak_kw,
            "load_factor": totals[model.DRAWN_KWH] / hours / peak_kw if peak_kw else None,
            "cost": float(sums["cost"]),
            "clipped_commands": int(totals[model.CLIPPED]),
        }
        if self._shared:
            figures["turned_away_sessions"] = sums["turned_away_sessions"]
            figures["turned_away_kwh"] = float(sums["turned_away_kwh"])
            figures["wait_mean_s"] = sums["wait_s"] / sums["sessions"] if sums["sessions"] else None
        if self.timeout is not None:
            figures["fallback_minutes"] = totals[model.FALLBACK_S] / 60
        return figures | self._counts

    def facts(self) -> Mapping[str, Any]:
        limit_kw = None if np.isinf(self.site_limit_kw) else self.site_limit_kw
        return {"max_kw": self._ratings[model.MAX_KW].tolist(), "site_limit_kw": limit_kw}

    # For a scheduler's comparison with hindsight; no decision reads these.

    def _drawn_kwh(self, now: float) -> float:
        """The site's meter."""
        totals = self._totals
        return float(totals[model.DRAWN_KWH] + self.total_kw[0] * (now - totals[model.TIME_S]) / 3600)

    def _history(self, edges_h: Floats) -> Requests:
        """The true visits up to the last edge, once the run is there. One still open asks for what it has had."""
        served = np.flatnonzero((self._visits.port >= 0) & (self._visits.plug_ns / HOUR < edges_h[-1]))
        visits = self._visits.only(served)
        need_kwh = visits.energy_kwh / self._efficiency[visits.port]
        still_open = (visits.departure_ns / HOUR > edges_h[-1]) & (self.visit[visits.port] == served + 1)
        left_kwh = self.remaining_kwh - self.p_kw * (edges_h[-1] - self._totals[model.TIME_S] / 3600)
        need_kwh = need_kwh - np.where(still_open, left_kwh[visits.port], 0.0)
        most_kw = self._ratings[model.MAX_KW, visits.port]
        return Requests(edges_h, visits.plug_ns / HOUR, visits.departure_ns / HOUR, most_kw, need_kwh)
