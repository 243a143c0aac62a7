"""The `station_planner` component."""

from collections.abc import Mapping
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from cosim import Component, Controller, Duration, Input, InputError, Output, RunError, State, Table

from ..arrays import Floats
from ..devices.battery import Battery
from ..planning.forecast import Forecast
from ..planning.meter import BillingMeter
from ..planning.slots import hour, inside_run
from ..planning.storage import Storage
from ..planning.uncertainty import LISTED_SLOTS, WorstCase
from ..times import HOUR, SECOND, Times
from .antennas import allowed_error, period_rng
from .downlink import Downlink, Relaxation, Service, serve
from .energy import Outlook, Schedule, by_prices, central
from .harvest import Uncertainty, harvest_sets
from .stations import BaseStations

_Time = Annotated[Duration, Field(gt=0)]
_BUNDLE_KEYS = ("tolerance", "max_rounds", "compare_central")
_PLAN_KEYS = ("forecasts", "uncertainty", "method", "slot", "horizon", "replan", "span", "discharge_max_share")


class StationPlanner(Controller):
    """Steers base stations' beams to meet every SINR target, and plans their batteries for the least worst-case bill.

    It controls one `base_stations`, and perhaps one `battery` with a device for each station. Without a `meter` it
    makes no plan, and the beams minimise the power drawn.
    """

    robust: bool = True
    """Meet the targets for every error of the estimates. Otherwise the estimates are taken as true."""
    error_share: Annotated[float, Field(ge=0, lt=1)] | None = None
    """The error to allow for; by default that of the stations. Raise it where estimates are stale when used."""
    meter: str | None = None
    """The `billing_meter` whose day-ahead prices each station trades at. With several stations it needs `per_node`."""
    forecasts: str | list[str] = []
    """The `forecast` of each wind or solar fleet behind the meter. Each fleet has a device at each station."""
    uncertainty: Uncertainty = "worst_case"
    """Plan for the dearest harvest within the forecast's bounds and totals, for the dearest in an ellipsoid that
    holds its `coverage_share` of the samples, or for its mean."""
    method: Literal["central", "bundle"] = "central"
    """Solve one program, or let beams, batteries and trades answer prices, which the "bundle" method moves."""
    slot: _Time = 3600.0
    """The length of a plan's slots: a whole number of this component's periods."""
    horizon: _Time = 8 * 3600.0
    """How far a plan reaches."""
    replan: _Time | None = None
    """The time between plans; by default one slot."""
    span: _Time | None = None
    """Each stretch of this length has an uncertainty set of its own; by default the horizon. At most 12 slots."""
    discharge_max_share: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The share of its stored energy that a battery may use in one slot."""
    tolerance: Annotated[float, Field(ge=1e-5, lt=1)] = 0.002
    """With "bundle", stop once the objective is within this share of its lower bound."""
    max_rounds: Annotated[int, Field(ge=1)] = 200
    """With "bundle", the most rounds for one plan."""
    compare_central: bool = False
    """With "bundle", also solve each plan centrally, and record the difference."""

    h_estimate = Input(dtype=complex, doc="The estimated channels.")
    energized = Input(default=1.0, doc="1 for each station and battery that has a supply.")
    energy_kwh = Input("kWh", doc="What each battery holds.")
    beams = Output(dtype=complex, doc="Each user's weights on all antennas.")
    p_set_kw = Output("kW", doc="Each battery's charging power.")
    served = Output(doc="1 for each user whose target is met, and 0 for one that is left out.")
    price = Output("currency/kWh", doc="What one more kWh at each station adds to the planned worst-case bill.")
    planned_kw = Output("kW", doc="What the plan expects each station to draw.")
    plans = Table(
        {
            "time": "time",
            "objective": "currency",
            "lower_bound": "currency",
            "rounds": "",
            "central_objective": "currency",
        },
        doc="One row for each plan. Its objective is the worst-case bill over the whole horizon.",
    )
    convergence = Table(
        {"time": "time", "round": "", "objective": "currency", "lower_bound": "currency"},
        doc='With "bundle", the objective and the bound after each round of each plan.',
    )
    unserved = Table({"time": "time", "user": "text"}, doc="Each user that is left out, at each step.")
    plan = State(initial=None, record=False, doc="The plan's start, and its draws, charging and prices.")
    figures = State(initial={"unserved_user_steps": 0, "higher_rank_steps": 0}, record=False, doc="The summary so far.")
    sums = State(
        initial={"plans": 0, "rounds": 0, "apart": 0.0, "central": 0.0},
        record=False,
        doc="The plans, their rounds, their distances from the central objectives, and the sizes of those.",
    )

    def setup(self) -> None:
        stations = [each for each in self.controlled if isinstance(each, BaseStations)]
        batteries = [each for each in self.controlled if isinstance(each, Battery)]
        if len(stations) != 1 or len(batteries) > 1 or len(self.controlled) != 1 + len(batteries):
            raise InputError("should name one base_stations, and at most one battery", key="controls")
        self._stations = own = stations[0]
        self.labels, self.nodes = own.labels, own.nodes
        self._error_share = allowed_error(self, own, own.error_share, self.robust, self.error_share)
        self._key = int(self.rng.integers(2**63))
        for port in ("h_estimate", "beams"):
            self.declare(port, labels=own.labels_of("h_estimate"))
        self.declare("served", labels=own.labels_of("sinr_db"))
        # `energized` has the elements of both fleets, in the order of `controls`.
        self._supplied = slice(None, len(own.labels)) if self.controlled[0] is own else slice(-len(own.labels), None)
        self._storage = Storage.of(batteries[0]) if batteries else None
        if batteries:
            self._check_sites(batteries[0], "controls")
            self.declare("energy_kwh", labels=batteries[0].labels)
            self.declare("p_set_kw", labels=batteries[0].labels)
        else:
            self.omit("energy_kwh", "p_set_kw")
        if self.meter is not None:
            self._set_up_plans(self.meter)
        elif batteries:
            self.problem("meter", "missing; batteries are planned against the prices of a meter")
        else:
            self._refuse(_PLAN_KEYS + _BUNDLE_KEYS, "without a `meter`")
            self.omit("price", "planned_kw")

    def _refuse(self, keys: tuple[str, ...], reason: str) -> None:
        for key in keys:
            if getattr(self, key) != getattr(StationPlanner, key):
                self.problem(key, f"has no effect {reason}; remove it")

    def _check_sites(self, other: Component, key: str, fix: str = "give it one for each") -> None:
        if len(other.labels) != len(self.labels):
            sizes = f"{len(other.labels)} elements for {len(self.labels)} stations"
            self.problem(key, f"'{other.name}' has {sizes}; {fix}")
        elif other.nodes and self.nodes and list(other.nodes) != list(self.nodes):
            self.problem(key, f"'{other.name}' is at {other.nodes} and the stations at {self.nodes}; make them agree")

    def _set_up_plans(self, name: str) -> None:
        self._meter = meter = self.component(name, BillingMeter, key="meter")
        self._check_sites(meter, "meter", "set its per_node = true, and give each station an `at` of its own")
        if not meter.wired("day_ahead_buy") or meter.cost_per_kw2h:
            self.problem("meter", f"'{name}' needs inputs.day_ahead_buy, and no cost_per_kw2h")
        names = [self.forecasts] if isinstance(self.forecasts, str) else self.forecasts
        self._forecasts = [self.component(each, Forecast, key="forecasts") for each in names]
        if not names:
            self._refuse(("uncertainty", "span"), "without `forecasts`")
        for forecast in self._forecasts:
            self._check_forecast(forecast)
        self._check_metered(meter)
        if self._storage is None:
            self._refuse(("discharge_max_share",), "without a battery")
        if self.method != "bundle":
            self._refuse(_BUNDLE_KEYS, 'with method = "central"')
        self._slot_ns = round(self.slot * SECOND)
        if self._slot_ns % self.every_ns or not self._slot_ns:
            raise InputError(f"should be a whole number of periods of {self.every_ns / SECOND:g} s", key="slot")
        self._horizon, self._replan = self._slots("horizon", self.horizon), self._slots("replan", self.replan)
        if self._replan > self._horizon:
            self.problem("replan", "is longer than the horizon; shorten it")
        # A known harvest does not tie the slots together.
        self._uncertainty = "expected" if all(each.certain for each in self._forecasts) else self.uncertainty
        self._span = 1 if self._uncertainty == "expected" else self._slots("span", self.span or self.horizon)
        if min(self._span, self._horizon) > LISTED_SLOTS:
            self.problem("span", f"an uncertainty set can cover {LISTED_SLOTS} slots, not {self._span}; shorten `span`")

    def _check_forecast(self, forecast: Forecast) -> None:
        self._check_sites(forecast, "forecasts")
        if not forecast.fleet.generates:
            self.problem("forecasts", f"'{forecast.name}' is of a load; name the forecast of a wind_farm or a solar")
        for key in ("total_min_kwh", "total_max_kwh"):
            if isinstance(getattr(forecast, key), float) and len(self.labels) > 1:
                self.problem("forecasts", f"each station has its own bill, so give {forecast.name}.{key} for each")

    def _check_metered(self, meter: BillingMeter) -> None:
        """The planned bill is the meter's only if both cover the same fleets."""
        planned = [each.name for each in self.controlled] + [each.of for each in self._forecasts]
        metered = [each.name for each in meter.fleets]
        if len(set(planned)) < len(planned):
            self.problem("forecasts", "has two forecasts of the same fleet; keep one")
        for name in metered:
            if name not in planned:
                fix = "add it to `controls` or its forecast to `forecasts`, or give it a meter of its own"
                self.problem("meter", f"'{meter.name}' also bills '{name}', which the plan does not know; {fix}")
        for name in planned if metered else ():
            if name not in metered:
                self.problem("meter", f"'{name}' is planned, but not among the devices of '{meter.name}'; add it there")

    def _slots(self, key: str, seconds: float | None) -> int:
        slots, rest = divmod(round((seconds or self.slot) * SECOND), self._slot_ns)
        if rest or not slots:
            raise InputError(f"should be a whole number of slots of {self.slot:g} s", key=key)
        return slots

    def initialize(self) -> None:
        if self.meter is None:
            return
        for first in range(0, self.clock.duration_ns, 1000 * self._slot_ns):
            edges = inside_run(self, first + np.arange(1001) * self._slot_ns)
            tariff = self._meter.tariff(edges, real_time=False)
            # At a negative price it would pay to waste power, and the relaxation would no longer give beams.
            if (bad := ~((tariff.sell >= 0.0) & (tariff.sell <= tariff.buy)).all(axis=0)).any():
                when = hour(self, edges[bad.argmax()])
                raise InputError(f"needs 0 <= selling price <= buying price, which fails at {when}", key="meter")
        try:  # a dry run, so that a forecast that cannot be made is found before the run
            self._bills(self._edges(0))
        except InputError as error:
            raise InputError(*error.problems, key="forecasts") from None

    def _edges(self, start_ns: int) -> Times:
        return inside_run(self, start_ns + np.arange(self._horizon + 1) * self._slot_ns)

    def _inside(self, edges: Times) -> Floats:
        """The share of each slot that lies before the run's end, and so is billed."""
        return np.diff(edges) / self._slot_ns

    def _bills(self, edges: Times) -> list[WorstCase]:
        tariff, inside = self._meter.tariff(edges, real_time=False), self._inside(edges)
        sets = harvest_sets(self._forecasts, len(self.labels), edges, self._span, self._uncertainty)
        return [WorstCase(*each) for each in zip(sets, tariff.buy * inside, tariff.sell * inside, strict=True)]

    def step(self, now: float) -> None:
        link = self._stations.downlink(self.h_estimate, self.energized[self._supplied], self._error_share)
        rng, (_, weights, _) = period_rng(self, self._key), self._stations.consumption()
        if self.meter is not None:
            slot = self.clock.now_ns // self._slot_ns
            if self.plan is None or slot >= self.plan[0] + self._replan:
                self._make_plan(slot, link.only(serve(link, weights, rng).users))
            self.planned_kw, charging, self.price = (values[:, slot - self.plan[0]] for values in self.plan[1:])
            if self._storage is not None:
                self.p_set_kw = charging
            weights = weights * self.price if self.price.any() else weights
        self._command(serve(link, weights, rng))

    def _command(self, service: Service) -> None:
        self.beams = service.beams.ravel()
        self.served = np.isin(np.arange(self.served.size), service.users)
        self.figures["higher_rank_steps"] += not service.rank_one
        left_out = [user for user, served in zip(self.labels_of("served"), self.served, strict=True) if not served]
        if left_out and not self.figures["unserved_user_steps"]:
            self.notice(
                f"no beams meet all SINR targets at {hour(self, self.clock.now_ns)}, so these users get no beam: "
                f"{', '.join(left_out)}. The table '{self.name}.unserved' lists every such case. "
                "Lower sinr_target_db, or add power or antennas"
            )
        self.figures["unserved_user_steps"] += len(left_out)
        for user in left_out:
            self.unserved.append(time=self.clock.now_ns, user=user)

    def _make_plan(self, slot: int, link: Downlink) -> None:
        start_ns = slot * self._slot_ns
        edges = self._edges(start_ns)
        # Self-discharge can take a battery below its floor, and no plan could start from there.
        stored = None if self._storage is None else np.maximum(self.energy_kwh, self._storage.empty_kwh)
        outlook = Outlook(
            self._slot_ns / HOUR,
            Relaxation(link) if len(link.h) else None,
            *self._stations.consumption(),
            self._bills(edges),
            self._storage,
            stored,
            self.discharge_max_share,
            float(self._inside(edges)[-1]),
        )
        try:
            exact = central(outlook) if self.method == "central" or self.compare_central else None
            schedule = (
                exact if exact and self.method == "central" else by_prices(outlook, self.tolerance, self.max_rounds)
            )
        except ArithmeticError as error:
            raise RunError(f"no plan from {hour(self, start_ns)}: {error}; try the other `method`") from None
        self._record(start_ns, schedule, exact)
        self.plan = slot, schedule.station_kw, schedule.battery_kw, schedule.prices / self._inside(edges)

    def _record(self, start_ns: int, schedule: Schedule, exact: Schedule | None) -> None:
        sums, rounds = self.sums, schedule.rounds
        self.plans.append(
            time=start_ns,
            objective=schedule.cost,
            lower_bound=rounds[-1][1] if rounds else schedule.cost,
            rounds=len(rounds),
            central_objective=np.nan if exact is None else exact.cost,
        )
        for number, (objective, bound) in enumerate(rounds, start=1):
            self.convergence.append(time=start_ns, round=number, objective=objective, lower_bound=bound)
        if not schedule.settled:
            self.notice(f"a plan was not within its tolerance after {self.max_rounds} rounds and is used as it is")
        self.figures.setdefault("first_plan_cost", schedule.cost)
        sums["plans"] += 1
        sums["rounds"] += len(rounds)
        if exact is not None:
            sums["apart"] += abs(schedule.cost - exact.cost)
            sums["central"] += abs(exact.cost)

    def summary(self) -> Mapping[str, float | int]:
        figures, sums = dict(self.figures), self.sums
        if sums["plans"]:
            figures["plans"] = sums["plans"]
            if self.method == "bundle":
                figures["rounds_mean"] = sums["rounds"] / sums["plans"]
            if self.compare_central:
                # Over all plans together, since purchases and sales can bring one plan's cost close to 0.
                figures["central_gap_share"] = sums["apart"] / max(sums["central"], 1e-9)
        return figures
