"""What a planner looks after, and the problem that it makes at a given time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cosim import Component, InputError

from ..arrays import Floats, Indices, Mask
from ..devices.battery import Battery
from ..devices.generator import Generator
from ..devices.load import Load
from ..devices.renewable import Renewable
from ..grid import GridDevice
from ..times import HOUR, SECOND, Times
from .appliances import Appliances
from .dc_model import Generators
from .dc_network import DcNetwork
from .flexible import Batteries, Flexible
from .forecast import Forecast
from .meter import BillingMeter
from .problem import Bids, Problem, Supply, Tariff
from .sampling import joint_quantile, sample_bound
from .sets import supply_sets
from .settings import Variant
from .slots import ahead, inside_run
from .storage import Storage
from .uncertainty import WorstCase

if TYPE_CHECKING:
    from .planner import Planner

PLANNING, CHECKING = 0, 1


class Outlook(NamedTuple):
    """A problem, with each forecast's mean (devices x slots) and the sites' samples."""

    problem: Problem
    means: list[Floats]
    samples: Floats


class Portfolio:
    """A planner's fleets by kind.

    Without a network there is one node, and one site at which all forecasts add up. On a network the sites are the
    nodes with wind or sun, and loads count at their means.
    """

    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        controlled = list(planner.controlled)
        for other in controlled:
            if not isinstance(other, Generator | Battery | Appliances | Renewable | Load | BillingMeter | DcNetwork):
                kinds = "generator, battery, appliances, wind_farm, solar, load, billing_meter and dc_network"
                raise InputError(f"a planner cannot command '{other.name}'; it takes {kinds}", key="controls")
        networks = [other for other in controlled if isinstance(other, DcNetwork)]
        if len(networks) > 1:
            raise InputError("names two networks; give each a planner of its own", key="controls")
        self.network = networks[0] if networks else None
        self.generators: list[Generator | DcNetwork] = [other for other in controlled if isinstance(other, Generator)]
        self.generators += [network for network in networks if network.model.generator_labels]
        self.flexible = [other for other in controlled if isinstance(other, Battery | Appliances)]
        appliances = [other for other in controlled if isinstance(other, Appliances)]
        self.discrete = any(fleet.interruptible or fleet.kind == "deferrable" for fleet in appliances)
        self.committed = [other for other in controlled if isinstance(other, BillingMeter)]
        self.curtailed = [other for other in controlled if isinstance(other, Renewable | Load)]
        self.meter = None if planner.meter is None else planner.component(planner.meter, BillingMeter, key="meter")
        names = [planner.forecasts] if isinstance(planner.forecasts, str) else planner.forecasts
        self.forecasts = [planner.component(name, Forecast, key="forecasts") for name in names]
        self.fleets: list[Component] = [*self.generators, *self.flexible, *(each.fleet for each in self.forecasts)]
        self.nodes = 1 if self.network is None else len(self.network.model.load_kw)
        self._check_coverage()
        self.uncertain = [each for each in self.forecasts if self.network is None or each.fleet.generates]
        at = [self.nodes_of(each.fleet) for each in self.uncertain]
        self.sites = np.zeros(1, np.intp) if self.network is None else np.unique(np.concatenate([[], *at])).astype(int)

    def _check_coverage(self) -> None:
        """Everything that is metered, connected or curtailed must be in the plan, and the other way round."""
        planned = [fleet.name for fleet in self.fleets]
        if len(set(planned)) < len(planned):
            raise InputError("has two forecasts of the same fleet; keep one", key="forecasts")
        if not self.generators and not self.flexible:
            raise InputError("should name a generator, a battery, appliances or a network's case", key="controls")
        holders: list[BillingMeter | DcNetwork] = [each for each in (self.network, self.meter, *self.committed) if each]
        groups: dict[str, Sequence[Component]] = {each.name: each.fleets for each in holders}
        for name, fleets in {"": self.curtailed, **groups}.items():
            for fleet in fleets:
                if fleet.name not in planned:
                    key = "forecasts" if isinstance(fleet, Renewable | Load) else "controls"
                    where = "among `controls`" if not name else f"among the devices of '{name}'"
                    fix = "a forecast of it" if key == "forecasts" else "it"
                    raise InputError(f"'{fleet.name}' is {where}, so the plan needs it; add {fix} here", key=key)
        holder = self.network or self.meter
        for other in self.fleets if holder is not None and holder.fleets else ():
            if holder is not None and other is not holder and other not in holder.fleets:
                raise InputError(
                    f"plans '{other.name}', which is not among the devices of '{holder.name}'; add it there"
                )
        if self.meter is not None and self.network is not None:
            wind = {each.fleet.name for each in self.forecasts if each.fleet.generates}
            if not self.meter.per_node or {fleet.name for fleet in self.meter.fleets} != wind:
                fix = "give it per_node = true, and the wind and sun as its devices"
                raise InputError(
                    f"on a network, it settles the imbalance of each node's wind and sun; {fix}", key="meter"
                )
        elif self.meter is not None and self.meter.per_node:
            raise InputError("settles each node by itself, which needs a dc_network among `controls`", key="meter")

    def nodes_of(self, fleet: GridDevice) -> Indices:
        """The node of each of a fleet's devices."""
        return np.zeros(len(fleet.labels), np.intp) if self.network is None else self.network.nodes_of(fleet)

    def gather(self, forecast: Forecast) -> Floats:
        """The matrix that adds a forecast's devices up to the supply at the sites."""
        if forecast not in self.uncertain:
            return np.zeros((len(self.sites), len(forecast.labels)))
        at_site = self.nodes_of(forecast.fleet) == self.sites[:, None]
        return np.where(at_site, 1.0 if forecast.fleet.generates else -1.0, 0.0)

    def tariff(self, edges: Times, real_time: bool) -> Tariff:
        """The meter's prices at the sites."""
        assert self.meter is not None
        tariff = self.meter.tariff(edges, real_time)
        if self.network is None:
            return tariff
        place = {self.network.model.buses[bus]: row for row, bus in enumerate(self.meter.labels)}
        rows = [place[site] for site in self.sites.tolist()]
        return Tariff(tariff.buy[rows], tariff.sell[rows], tariff.square)

    def draw(self, edges: Times, count: int, purpose: int) -> tuple[list[Floats], Floats]:
        """Each forecast's mean, and samples of the supply at the sites."""
        drawn = [each.draw(edges, count, self.gather(each), purpose) for each in self.forecasts]
        none = np.zeros((1, len(self.sites), len(edges) - 1))
        return [each.mean for each in drawn], sum((each.samples for each in drawn), none)

    def actual(self, edges: Times) -> Floats:
        """The supply that the sites really had."""
        none = np.zeros((len(self.sites), len(edges) - 1))
        return sum((self.gather(each) @ each.actual(edges) for each in self.uncertain), none)

    def sample_count(self, edges: Times, variant: Variant) -> int:
        """How many samples a plan for the slots between `edges` draws."""
        if variant.samples is not None:
            return variant.samples
        if variant.uncertainty != "scenario":
            return 200 if variant.uncertainty in ("average", "cvar") else 2000
        devices = sum(
            len(fleet.model.generator_labels if isinstance(fleet, DcNetwork) else fleet.labels)
            for fleet in (*self.generators, *self.flexible)
        )
        slots = len(inside_run(self.planner, edges)) - 1
        return sample_bound(slots * devices, variant.risk or 1.0, self.planner.doubt)

    def outlook(self, edges: Times, variant: Variant) -> Outlook:
        """The problem of the slots between `edges`, from what the planner's inputs say now."""
        planner, active = self.planner, edges[:-1] < self.planner.clock.duration_ns
        generators = Generators.joined([self._generators(fleet) for fleet in self.generators])
        flexible = list(self._flexible(edges, active))
        means, samples = self.draw(edges, self.sample_count(edges, variant), PLANNING)
        fixed = np.zeros((self.nodes, len(active)))
        if self.network is not None:
            model = self.network.model
            fixed += model.load_kw[:, None] * ahead(self.network, "load_scale", edges) + np.outer(
                model.other_kw, active
            )
        for forecast, mean in zip(self.forecasts, means, strict=True):
            if forecast not in self.uncertain:
                np.add.at(fixed, self.nodes_of(forecast.fleet), mean)
        none = np.zeros(samples.shape[1:])
        network = self.network.model if self.network else None
        hours, supply = (edges[1] - edges[0]) / HOUR, Supply(self.sites, samples, none, none)
        problem = Problem(
            hours, active, fixed, generators, flexible, supply, network, planner.reserve_kw, planner.aggregator_max_kw
        )
        return Outlook(replace(problem, supply=self._supply(problem, edges, variant, means)), means, samples)

    def _generators(self, fleet: Generator | DcNetwork) -> Generators:
        if isinstance(fleet, DcNetwork):
            return fleet.model.generators
        working = (fleet.running > 0.0) & (fleet.energized > 0.0)
        previous = self.planner.reading("p_kw", fleet)
        if self.planner.clock.now_ns == 0:
            previous = np.full(len(previous), np.nan) if fleet.p_initial_kw is None else fleet.each("p_initial_kw")
        return Generators(
            self.nodes_of(fleet),
            fleet.each("p_min_kw") * working,
            fleet.each("p_max_kw") * working,
            fleet.each("cost_per_kw2h"),
            fleet.each("cost_per_kwh")[:, None],
            np.zeros((len(working), 1)),
            60.0 * fleet.each("ramp_max_kw_per_min"),
            previous,
        )

    def _flexible(self, edges: Times, active: Mask) -> Iterator[Flexible]:
        planner = self.planner
        for fleet in self.flexible:
            if isinstance(fleet, Appliances):
                reported = planner.written_ns("remaining_kwh")[planner.part("remaining_kwh", fleet)]
                jobs = fleet.jobs(edges, self.nodes_of(fleet), planner.reading("remaining_kwh", fleet), reported)
                yield from [] if jobs is None else [jobs]
            else:
                yield self._batteries(fleet, edges, active)

    def _batteries(self, fleet: Battery, edges: Times, active: Mask) -> Batteries:
        planner, storage, wanted = self.planner, Storage.of(fleet), self.planner.soc_final_min
        final = fleet.initial_kwh() if wanted is None else wanted * fleet.each("capacity_kwh")
        # Where the run ends inside a slot, the energy at its end lies between those at the slot's edges.
        last_whole = max(int((edges[1:] <= planner.clock.duration_ns).sum()) - 1, 0)
        ending = active & (np.arange(len(active)) >= last_whole)
        floor = np.where(ending, np.minimum(final, storage.full_kwh)[:, None], 0.0)
        batteries = Batteries.of(
            fleet.name,
            self.nodes_of(fleet),
            storage,
            np.minimum(planner.reading("energy_kwh", fleet), storage.full_kwh),
            floor,
            np.outer(fleet.energized > 0.0, active),
            (edges[1] - edges[0]) / HOUR,
            planner.discharge_max_share,
        )
        if wanted is not None and (batteries.floor_kwh[:, active.sum() - 1] < final * (1.0 - 1e-4)).any():
            planner.notice(f"'{fleet.name}' cannot always reach soc_final_min, and then charges as far as it can")
        return batteries.merged()

    def _supply(self, problem: Problem, edges: Times, variant: Variant, means: list[Floats]) -> Supply:
        planner, samples, way = self.planner, problem.supply.samples, variant.uncertainty
        none = np.zeros(samples.shape[1:])
        parts = [
            (self.gather(each) @ mean, each.fleet.generates) for each, mean in zip(self.forecasts, means, strict=True)
        ]
        expected, loads = sum((part for part, _ in parts), none), sum((part for part, made in parts if not made), none)
        tariff = None if self.meter is None else self.tariff(edges, planner.forecast == "perfect")
        counted, worst = {"ignore": loads, "scenario": samples.min(axis=0)}.get(str(way), expected), None
        if way == "quantile":
            counted = joint_quantile(samples, variant.risk or 0.0)
        elif way == "worst_case":
            span_slots = round((planner.span or planner.horizon) * SECOND) // variant.slot_ns
            sets = supply_sets(self.uncertain, edges, span_slots, len(samples))
            worst = WorstCase(sets, *((none[0], none[0]) if tariff is None else (tariff.buy[0], tariff.sell[0])))
            counted = np.concatenate([each.poorest(np.ones((1, each.low.shape[1]))) for each in sets], axis=1)
            if tariff is None:  # an island has to cover the lowest supply of each slot by itself
                counted = np.concatenate([np.diag(each.poorest(np.eye(each.low.shape[1]))) for each in sets])[None]
        if tariff is None:
            return Supply(self.sites, counted[None], np.minimum(counted, loads), counted)
        if self.network is not None:
            ratings = sum((self.gather(each) @ each.most_kw for each in self.uncertain), none[:, 0])
            low = none
            high = np.outer(ratings, problem.active) if way in ("average", "cvar") else counted
        else:
            # Limits beyond anything that the devices could take, so that they bind only where they are the user's.
            least, most = (limit.sum(axis=0) for limit in problem.demand_limits)
            low = least - problem.generators.high.sum() - 0.1 * problem.power_scale
            low = np.maximum(low, counted - planner.export_max_kw) * problem.active
            high = np.minimum(most + 0.1 * problem.power_scale, counted + planner.import_max_kw) * problem.active
            low = np.minimum(low, counted + planner.import_max_kw)
            high = np.maximum(high, low)
        bids = None
        if planner.bid_slot is not None:
            length = round(planner.bid_slot * SECOND) // variant.slot_ns
            bids = Bids(self.tariff(edges, False), length, float(max((high - samples.min(axis=0)).max(), 0.0)))
        return Supply(
            self.sites,
            samples if way in ("average", "cvar") else counted[None],
            low,
            high,
            tariff,
            "worst" if way == "worst_case" else "cvar" if way == "cvar" else "mean",
            (variant.risk or 1.0) if way == "cvar" else 1.0,
            (variant.risk_weight or 1.0) if way in ("cvar", "worst_case") else 1.0,
            worst,
            bids,
        )
