"""The `ev_scheduler` component."""

from collections.abc import Mapping

import numpy as np

from cosim import Component, Input, InputError, Output, State, Table

from ..arrays import Floats, Ints, Mask
from ..devices.generator import Generator
from ..times import HOUR, SECOND
from . import feeder_view
from .admm import Coordinated, coordinate
from .allocator import allocate
from .chargers import EvChargers
from .commands import BASELINES, follow_baseline, laxities, round_to_minimum
from .dispatch import Dispatch
from .hindsight import compare_with_hindsight
from .outlook import Outlook
from .port_model import MIN_KW
from .reference import solve_centrally
from .requests import Requests, carry_over
from .scheduler_settings import SchedulerSettings
from .valley import Exchange, StepRule, fill_valley, priced_base

_MOST_HINDSIGHT_CELLS = 30_000_000


class EvScheduler(SchedulerSettings):
    """Tells a fleet of `ev_chargers` what to give, anew each period and whenever a car comes, goes or fills."""

    visit = Input("", wake=True, doc="The number of each port's present visit.")
    remaining_kwh = Input("kWh", doc="What each car has yet to draw.")
    departure_s = Input("s", doc="Each car's stated departure.")
    p_max_kw = Input("kW", wake=True, doc="The most that each car takes now.")
    energized = Input("", 1.0, wake=True, doc="1 where a port has supply.")
    p_kw = Input("kW", 0.0, doc="Each port's power, which the network methods take out of the measured voltages.")
    base_load_kw = Input("kW", 0.0, size="any", doc="The load besides these cars; several values are added up.")
    base_forecast_kw = Input("kW", 0.0, size="any", forecast=True, doc="A series that forecasts the base load.")
    price = Input("currency/kWh", 0.0, size=1, doc="The price of energy.")
    price_forecast = Input("currency/kWh", 0.0, size=1, forecast=True, doc="A tariff, or prices known in advance.")
    feeder_v_pu = Input("pu", 1.0, size="any", doc="The feeder's `v_pu`, which the network methods need.")
    feeder_loading_pct = Input("%", 0.0, size="any", doc="The feeder's `loading_pct`, to correct the planned flows.")
    p_set_kw = Output("kW", doc="The power that each port is to give.")
    set_visit = Output("", doc="The visit that each command is meant for.")
    generator_p_kw = Output("kW", 0.0, doc="For the generators' `p_set_kw`.")
    generator_q_kvar = Output("kvar", 0.0, doc="For the generators' `q_set_kvar`.")
    rounds = Output("", size=1, doc="The rounds of the last negotiation.")
    gap = Output("", size=1, doc="Valley filling's last duality gap, over the cost that the cars add.")
    slots = Table(
        {"start": "time", "base_kw": "kW", "charging_kw": "kW", "hindsight_kw": "kW"},
        doc="With `hindsight`, each slot's mean base load, charging power, and best possible charging power.",
    )
    _seen = State(record=False, initial=None)
    _slot = State(record=False, initial=-1)
    _metered = State(record=False, initial=[])
    _last = State(record=False, initial=None)
    _model = State(record=False, initial=None)
    _tally = State(record=False, initial={"replans": 0, "negotiations": 0, "rounds": 0, "unconverged": 0})

    tunable = ("loss", "max_rounds", "voltage_margin_pu", "loading_max_pct")

    def setup(self) -> None:
        if len(self.controlled) != 1 or not isinstance(self.controlled[0], EvChargers):
            raise InputError(
                "should name one fleet of type ev_chargers; give each fleet its own scheduler", key="controls"
            )
        self._fleet = self.controlled[0]
        self._check_settings()
        self._generators: list[Generator] = []
        if self.generators is None:
            self.omit("generator_p_kw", "generator_q_kvar")
        else:
            self._generators.append(self.component(self.generators, Generator, key="generators"))
            for port in ("generator_p_kw", "generator_q_kvar"):
                self.declare(port, labels=self._generators[0].labels)
        if not self._networked:
            self.omit("p_kw")
        elif self._fleet.network is None:
            raise InputError(
                f"keeps a feeder's limits, but '{self._fleet.name}' is on none; set its `feeder`", key="method"
            )
        self._slot_ns = round(self.slot * SECOND)
        self._loosest_limit_kw = max([self._fleet.site_limit_kw, *self._fleet.planned("site_limit_kw")])
        self._kernels_loaded = False
        self._comparison: dict[str, float | None] = {}
        slots = self.clock.duration_ns / self._slot_ns
        if self.hindsight and slots * len(self._fleet._visits.port) > _MOST_HINDSIGHT_CELLS:
            self.problem(
                "hindsight", "needs too much memory for so many visits and slots; shorten the run or lengthen `slot`"
            )

    def initialize(self) -> None:
        self._looks_ahead = self._plans or self.hindsight
        if not self._looks_ahead:
            return
        self._grid_ns = np.append(np.arange(0, self.clock.duration_ns, self._slot_ns), self.clock.duration_ns)
        how = self.forecast, self.forecast_error_share, self._grid_ns
        self._base = Outlook(self, "base_load_kw", "base_forecast_kw", *how)
        self._price = Outlook(self, "price", "price_forecast", *how)
        self._seen = np.full((2, self._base.day), np.nan)
        if self.objective == "price" and not self.wired("price_forecast"):
            if not self.wired("price"):
                self.problem("objective", "needs a price: set inputs.price, or inputs.price_forecast for a tariff")
            elif self.forecast == "persistence" and self._plans:
                self.notice("prices are expected to repeat yesterday's; wire a tariff to inputs.price_forecast")
        if self._networked:
            self._check_network()

    def _check_network(self) -> None:
        feeder = self._fleet.network
        assert feeder is not None
        self._feeder = feeder
        try:
            self._model = feeder_view.linear_model(feeder, self._fleet, self._generators)
        except InputError as error:
            fix = 'change the network, or use "valley_fill" with a site_limit_kw on the chargers'
            raise InputError(f"plans on a radial model of '{feeder.name}', but {error}; {fix}", key="method") from None
        wires: list[tuple[Component, str, str]] = [
            (self, "base_load_kw", f"{feeder.name}.load_kw"),
            (self, "feeder_v_pu", f"{feeder.name}.v_pu"),
        ]
        for fleet in self._generators:
            wires += [(fleet, "p_set_kw", f"{self.name}.generator_p_kw")]
            if fleet.each("q_max_kvar").any():
                wires += [(fleet, "q_set_kvar", f"{self.name}.generator_q_kvar")]
        for owner, port, signal in wires:
            if not owner.wired(port):
                self.problem("method", f'needs inputs.{port} = "{signal}" in [components.{owner.name}]')
        for port, source in (("feeder_v_pu", "v_pu"), ("feeder_loading_pct", "loading_pct")):
            if self.wired(port) and self.labels_of(port) != feeder.labels_of(source):
                self.problem(f"inputs.{port}", f'should be "{feeder.name}.{source}", or a signal with the same labels')
        if 2 * self.voltage_margin_pu >= feeder.v_max_pu - feeder.v_min_pu:
            self.problem(
                "voltage_margin_pu", f"leaves nothing of the band from {feeder.v_min_pu} to {feeder.v_max_pu} pu"
            )

    def step(self, now: float) -> None:
        self._tally["replans"] += 1
        self.set_visit = self.visit
        wake_ns = self._keep_time(now) if self._looks_ahead else None
        if self._plans:
            if not self._kernels_loaded:
                self._load_kernels()
            wake_ns = self._plan(now)
        else:
            site = BASELINES.index(self.method), now, self._fleet._ratings, self._fleet.site_limit_kw
            cars = self.visit, self.departure_s, self.remaining_kwh, self.p_max_kw, self.energized
            follow_baseline(*site, *cars, self.p_set_kw)
        if wake_ns is not None:
            self.wake_at(wake_ns if wake_ns < self.clock.duration_ns else None)

    def _load_kernels(self) -> None:
        """Solve a toy problem at the first instant, so that a paced run does not stall when the first car comes."""
        self._kernels_loaded, one = True, np.ones(1)
        toy = Requests(np.arange(2.0), 0 * one, one, one, one / 2)
        allocate(one, one, one, 1.0, np.empty(1))
        if self.method == "valley_fill":
            fill_valley(toy, one, rule=StepRule(self.step_rule))
            if self.link is not None or self.loss or self.planned("loss"):
                fill_valley(toy, one, rule=StepRule("line_search"))
        else:
            (solve_centrally if self.method == "mpc" else coordinate)(Dispatch.at_site(toy, one, one, 1.0, np.inf))

    def _keep_time(self, now: float) -> int:
        """Note what is seen at the start of each slot. Returns the slot's end."""
        slot = self.clock.now_ns // self._slot_ns
        if slot != self._slot:
            self._slot = slot
            self._seen[:, slot % self._base.day] = self.base_load_kw.sum(), self.price[0]
            if self.hindsight:
                self._metered.append(
                    (self._fleet._drawn_kwh(now), float(self.base_load_kw.sum()), float(self.price[0]))
                )
        return int(self._grid_ns[slot + 1])

    def _plan(self, now: float) -> int:
        """Plan for the cars that are here, and command the first slot. Returns when that ends."""
        ports = np.flatnonzero(self.p_max_kw * self.energized > 0.0)
        laxity_h = laxities(now + self.finish_early, self._fleet._ratings, self.departure_s, self.remaining_kwh)[ports]
        cars, slots, end_ns = self._requests(ports, laxity_h)
        self.p_set_kw = self.rounds = self.gap = 0.0
        if not len(ports) and not (self._networked and self._generators):
            self._last = None
            return end_ns
        base_kw = self._base.at(slots, self._seen[0])
        priced = self.objective == "price"
        price, slope = (self._price.at(slots, self._seen[1]), self.price_slope) if priced else (0 * base_kw, 1.0)
        limit_kw, now_h = self._fleet.site_limit_kw, now / 3600
        if not np.isfinite(base_kw.sum() + price.sum() + self.feeder_v_pu.sum() + self.feeder_loading_pct.sum()):
            meanwhile = "do not charge" if self._networked else "charge at steady rates"
            self.notice(f"a measurement is not a number at times, and cars then {meanwhile}")
            plan = cars.attainable().feasible_plan() * (not self._networked)
        elif self.method == "valley_fill":
            plan = self._negotiate(cars, ports, priced_base(cars, base_kw, price, slope) if priced else base_kw, now_h)
        elif self._networked:
            plan = self._dispatch(self._network_problem(cars, ports, base_kw, price, slope), ports, now_h)
        else:
            plan, _ = solve_centrally(Dispatch.at_site(cars, base_kw, price, slope, limit_kw))

        wanted_kw = np.minimum(plan[0] / np.minimum(cars.departure_h, cars.edges_h[1]), cars.max_kw)
        wanted_kw[wanted_kw < 1e-9] = 0.0
        min_kw = self._fleet._ratings[MIN_KW, ports]
        if min_kw.any():
            wanted_kw = round_to_minimum(wanted_kw, np.minimum(min_kw, cars.max_kw), laxity_h, cars.edges_h[1])
        given_kw = np.empty(len(ports))
        allocate(wanted_kw, min_kw, laxity_h, limit_kw, given_kw)
        self.p_set_kw[ports] = given_kw
        return end_ns

    def _requests(self, ports: Ints, laxity_h: Floats) -> tuple[Requests, Ints, int]:
        """The cars' requests in hours from now, the run's slot that each planned slot lies in, and the first's end."""
        now_ns, need_kwh, most_kw = self.clock.now_ns, self.remaining_kwh[ports], self.p_max_kw[ports]
        # A taper ahead brings the deadline forward. A car that is still there after it takes all it can.
        least_h = need_kwh / most_kw
        due_h = np.where(laxity_h + least_h > 1e-9, laxity_h + least_h, least_h)
        reach_ns = now_ns + min(self.horizon * SECOND, due_h.max(initial=0.0) * HOUR)
        # The last moment of a slot is planned along with the next one: so short a slot would only slow the solvers.
        end_ns, final = int(self._grid_ns[self._slot + 1]), len(self._grid_ns) - 1
        first = min(self._slot + 1 + (end_ns - now_ns < self._slot_ns // 1000), final)
        last = min(max(int(self._grid_ns.searchsorted(round(reach_ns) - 1000)), first), final)
        edges_ns = self._grid_ns[first : last + 1]
        # Powers are constant within the slot that is commanded, so it must end where a car is due.
        due_ns = np.round(now_ns / SECOND + due_h * 3600, 3) * SECOND
        inner_ns = np.unique(np.round(due_ns[(due_ns > now_ns + SECOND) & (due_ns < edges_ns[0] - SECOND)], -6))
        edges_ns = np.concatenate([[now_ns], inner_ns.astype(np.int64), edges_ns])
        edges_h = (edges_ns - now_ns) / HOUR
        cars = Requests(edges_h, np.zeros(len(ports)), due_h, most_kw, need_kwh * np.minimum(edges_h[-1] / due_h, 1.0))
        return cars, (edges_ns[1:] - 1) // self._slot_ns, min(int(edges_ns[1]), end_ns)

    def _earlier_plan(self, cars: Requests, ports: Ints, now_h: float) -> Floats | None:
        """The last plan on today's slots; zero for the cars that have come since."""
        if self._last is None:
            return None
        power_kw = carry_over(self._last["power_kw"], self._last["edges_h"], now_h + cars.edges_h)
        column = np.where(self._last["visit"][ports] == self.visit[ports], self._last["column"][ports], -1)
        plan: Floats = power_kw[:, column] * (column >= 0) * cars.slot_h[:, None]
        return plan

    def _remember(self, cars: Requests, ports: Ints, now_h: float, plan: Floats, rounds: int, done: bool) -> None:
        column = np.full(len(self.visit), -1)
        column[ports] = np.arange(len(ports))
        power_kw = np.hstack([plan / cars.slot_h[:, None], np.zeros((len(plan), 1))])
        self._last = {
            "edges_h": now_h + cars.edges_h,
            "visit": self.visit.copy(),
            "column": column,
            "power_kw": power_kw,
        }
        self.rounds = rounds
        for key, amount in (("negotiations", 1), ("rounds", rounds), ("unconverged", int(not done))):
            self._tally[key] += amount

    def _exchange(self, ports: Ints) -> Exchange | None:
        def heard(rounds: int) -> Mask:
            through = np.ones((rounds, len(ports)), np.bool_)
            if self.link is not None:
                through &= self.link.exchange(self, self._fleet, rounds)[:, ports]
            if self.loss:
                through &= self.rng.random(through.shape) >= self.loss
            return through

        return heard if self.link is not None or self.loss else None

    def _negotiate(self, cars: Requests, ports: Ints, base_kw: Floats, now_h: float) -> Floats:
        result = fill_valley(
            cars,
            base_kw,
            self._fleet.site_limit_kw,
            start_kwh=self._earlier_plan(cars, ports, now_h),
            rule=StepRule(self.step_rule, self.step_scale, self.step_decay),
            tolerance=self.tolerance or 1e-7,
            rounds=self.max_rounds,
            exchange=self._exchange(ports),
        )
        self.gap = result.gap
        self._remember(cars, ports, now_h, result.plan_kwh, result.rounds, result.converged)
        return result.plan_kwh

    def _network_problem(self, cars: Requests, ports: Ints, base_kw: Floats, price: Floats, slope: float) -> Dispatch:
        feeder, margin = self._feeder, self.voltage_margin_pu
        if self._model["switches"] != feeder.switches:
            try:
                self._model, self._last = feeder_view.linear_model(feeder, self._fleet, self._generators), None
            except InputError as error:
                self.notice(f"plans keep the model from before the switching, because {error}")
                self._model["switches"] = dict(feeder.switches)
        model = self._model
        p_now_kw = np.concatenate([np.zeros(0), *(fleet.p_kw for fleet in self._generators)])
        u_now = np.concatenate(
            [np.bincount(model["place"], self.p_kw), p_now_kw, *(g.q_kvar for g in self._generators)]
        )
        loading = self.feeder_loading_pct / 100 if self.wired("feeder_loading_pct") else None
        band = feeder.v_min_pu + margin, feeder.v_max_pu - margin
        measured = self.feeder_v_pu, loading, u_now, float(self.base_load_kw.sum())
        limits = feeder_view.limits_ahead(model, band, self.loading_max_pct / 100, *measured, base_kw)
        generation = feeder_view.generation_ahead(self._generators, p_now_kw, cars.edges_h[1:])
        problem = Dispatch(cars, model["place"][ports], base_kw, price, slope, generation, limits)
        return problem.solvable().with_site_limit(self._fleet.site_limit_kw)

    def _dispatch(self, problem: Dispatch, ports: Ints, now_h: float) -> Floats:
        cars, start = problem.cars, None
        if self.method == "mpc":
            plan, output = solve_centrally(problem)
        else:
            earlier = self._earlier_plan(cars, ports, now_h)
            if earlier is not None and self._last["limits"] == len(problem.limits.gain):
                last = Coordinated(earlier, *self._last["admm"])
                output, prices, row_prices = (
                    carry_over(values, self._last["edges_h"], now_h + cars.edges_h)
                    for values in (last.output, last.prices, last.row_prices)
                )
                start = Coordinated(
                    cars.attainable().feasible_plan(earlier), output, prices, last.rows, row_prices, last.penalty
                )
            tolerance = self.tolerance or 1e-4
            result = coordinate(
                problem, start, tolerance=tolerance, rounds=self.max_rounds, exchange=self._exchange(ports)
            )
            self._remember(cars, ports, now_h, result.plan_kwh, result.rounds, result.converged)
            self._last |= {"admm": list(result[1:6]), "limits": len(problem.limits.gain)}
            plan, output = result.plan_kwh, result.output
        if self._generators:
            self.generator_p_kw, self.generator_q_kvar = np.split(output[0], 2)
        return plan

    def finish(self, now: float) -> None:
        edges_ns = self._grid_ns[: len(self._metered) + 1].clip(max=round(now * SECOND)) if self.hindsight else None
        if edges_ns is None or edges_ns[-1] < self.clock.duration_ns:
            return
        meter_kwh, base_kw, price = np.array(self._metered).T
        drawn_kwh = np.diff(np.append(meter_kwh, self._fleet._drawn_kwh(now)))
        base_kw, cars = self._base.truth(edges_ns, base_kw), self._fleet._history(edges_ns / HOUR)
        price, slope = (
            (self._price.truth(edges_ns, price), self.price_slope) if self.objective == "price" else (0 * price, 1.0)
        )
        if not np.isfinite(base_kw.sum() + price.sum()):
            self.notice("there is no comparison with hindsight, as the base load or the price was not always a number")
            return
        problem = Dispatch.at_site(cars, base_kw, price, slope, self._loosest_limit_kw)
        self._comparison, best_kw = compare_with_hindsight(problem, drawn_kwh)
        for start, base, actual, best in zip(edges_ns, base_kw, drawn_kwh / cars.slot_h, best_kw, strict=False):
            self.slots.append(start=start, base_kw=base, charging_kw=actual, hindsight_kw=best)

    def summary(self) -> Mapping[str, float | int | str | None]:
        tally = self._tally
        figures: dict[str, float | int | str | None] = {"replans": tally["replans"]}
        if self.method in ("valley_fill", "network_admm"):
            figures["rounds_mean"] = tally["rounds"] / tally["negotiations"] if tally["negotiations"] else None
            figures["unconverged_replans"] = tally["unconverged"]
        return figures | self._comparison
