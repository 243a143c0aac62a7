"""One planning problem as arrays, and a plan for it.

Minimise the generators' and appliances' costs plus a measure of the cost of trading, such that in every slot

    generation + scheduled = fixed demand + flexible demand

at every node, with flows between them on a DC network. `scheduled` is the power that the plan takes from the uncertain
supply (wind and sun, less any uncertain load). The meter buys what that supply then lacks, and sells the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Floats, Indices, Mask
from .dc_model import DcModel, Generators
from .flexible import Flexible, Jobs
from .uncertainty import WorstCase, trade_cost


class Tariff(NamedTuple):
    """Prices per kWh, as sites x slots, and a cost per hour on the square of the power."""

    buy: Floats
    sell: Floats
    square: float = 0.0

    def cost(self, power: Floats) -> Floats:
        """The cost per hour of importing `power`."""
        return trade_cost(power, self.buy, self.sell) + self.square * power**2


class Bids(NamedTuple):
    """Purchases made ahead, at most `most_kw` and constant over blocks of `length` slots."""

    tariff: Tariff
    length: int
    most_kw: float


@dataclass(frozen=True)
class Supply:
    """The uncertain supply at some sites, and how a plan treats it.

    Attributes:
        node: Each site's node.
        samples: Outcomes, as samples x sites x slots. For the worst case, any one member of the set.
        low: The least that may be scheduled, as sites x slots; `high` is the most.
        tariff: The prices of imbalance, or None where nothing can be traded.
        measure: What counts of the samples' trading costs: their mean, the mean of the dearest share `tail` (CVaR), or
            the worst case over a set. It enters the objective `weight` times.
    """

    node: Indices
    samples: Floats
    low: Floats
    high: Floats
    tariff: Tariff | None = None
    measure: Literal["mean", "cvar", "worst"] = "mean"
    tail: float = 1.0
    weight: float = 1.0
    worst: WorstCase | None = None
    bids: Bids | None = None

    def trade(self, scheduled: Floats, bid: Floats, outcomes: Floats) -> Floats:
        """The cost per hour of trading in each outcome, as outcomes x slots."""
        if self.tariff is None:
            return np.zeros((len(outcomes), outcomes.shape[2]))
        cost: Floats = self.tariff.cost(scheduled - bid - outcomes).sum(axis=1)
        return cost if self.bids is None else cost + self.bids.tariff.cost(bid[None])

    def assess(self, scheduled: Floats, bid: Floats) -> tuple[Floats, Floats]:
        """The measure of the trading cost, split by slot, and the supply that it counts on, as sites x slots."""
        if self.tariff is None:
            return np.zeros(len(bid)), scheduled
        outcomes = self.samples if self.worst is None else self.worst(scheduled[0] - bid).harvest[None, None]
        costs = self.trade(scheduled, bid, outcomes)
        size = self.tail * len(costs) if self.measure == "cvar" else len(costs)
        shares = np.empty(len(costs))
        shares[np.argsort(-costs.sum(axis=1))] = np.clip(size - np.arange(len(costs)), 0.0, 1.0) / size
        return shares @ costs, outcomes.mean(axis=0)


@dataclass
class Plan:
    """A solution, and how it was found.

    Attributes:
        decisions: One for each of `flexible`, which may be stricter than the problem's own.
        prices: The marginal cost of energy, as nodes x slots.
        device_cost: What generators and appliances cost in each slot; `trade_cost` is the measure of the rest.
        bound: No plan has a lower objective. NaN where the method cannot tell.
        trace: The round, the objective reached and the bound, as the method went.
    """

    flexible: list[Flexible]
    decisions: list[Floats]
    generation: Floats
    scheduled: Floats
    counted: Floats
    bid: Floats
    prices: Floats
    device_cost: Floats
    trade_cost: Floats
    objective: float
    bound: float = np.nan
    rounds: int = 0
    converged: bool = True
    trace: list[tuple[int, float, float]] = field(default_factory=list)


@dataclass(frozen=True)
class Problem:
    """Everything that a plan depends on.

    Attributes:
        hours: The length of a slot.
        active: The slots before the run's end. The others hold only zeros, so that every horizon has the same shape.
        fixed: Demand that is taken as known, as nodes x slots.
        reserve_kw: What the generators keep free.
        hub_max_kw: The most flexible demand at a node.
    """

    hours: float
    active: Mask
    fixed: Floats
    generators: Generators
    flexible: list[Flexible]
    supply: Supply
    network: DcModel | None = None
    reserve_kw: float = 0.0
    hub_max_kw: float = np.inf

    @cached_property
    def hubs(self) -> Indices:
        """The nodes with flexible demand. In a negotiation each has prices of its own."""
        return np.unique(np.concatenate([np.empty(0, np.intp), *(fleet.node for fleet in self.flexible)]))

    def hub_of(self, fleet: Flexible) -> Indices:
        """The position in `hubs` of each of a fleet's rows."""
        return np.searchsorted(self.hubs, fleet.node)

    def at_hubs(self, fleet: Flexible, power: Floats) -> Floats:
        """Add up the powers of one job per row to those of all jobs per hub."""
        total: Floats = (self.hub_of(fleet) == np.arange(len(self.hubs))[:, None]) @ (fleet.count * power)
        return total

    def demand(self, decisions: list[Floats]) -> Floats:
        """The flexible demand under these decisions, as hubs x slots."""
        parts = (self.at_hubs(fleet, fleet.power(each)) for fleet, each in zip(self.flexible, decisions, strict=True))
        return sum(parts, np.zeros((len(self.hubs), len(self.active))))

    @cached_property
    def demand_limits(self) -> tuple[Floats, Floats]:
        """The least and the most flexible demand."""
        low, high = np.zeros((2, len(self.hubs), len(self.active)))
        for fleet in self.flexible:
            least, most = fleet.limits()
            low, high = low + self.at_hubs(fleet, least), high + self.at_hubs(fleet, most)
        return low, high

    @cached_property
    def declared_limits(self) -> tuple[Floats, Floats]:
        """What the operator knows of the flexible demand: `hub_max_kw` if there is one, else each slot's range."""
        low, high = self.demand_limits
        if np.isinf(self.hub_max_kw):
            return low, high
        cap = np.outer(np.full(len(low), self.hub_max_kw), self.active)
        return -cap * (low < 0.0).any(axis=1, keepdims=True), cap

    @cached_property
    def power_scale(self) -> float:
        """The size of the system, in kW."""
        low, high = self.demand_limits
        demand = np.abs(self.fixed).sum(axis=0) + np.maximum(high, -low).sum(axis=0)
        return float((demand + np.abs(self.supply.samples).mean(axis=0).sum(axis=0)).max()) or 1.0

    @cached_property
    def price_scale(self) -> float:
        """The highest marginal cost of supply."""
        units, tariffs = self.generators, [self.supply.tariff, self.supply.bids and self.supply.bids.tariff]
        steepest = np.abs(units.slopes).max(axis=1) + 2.0 * units.square * np.minimum(units.high, self.power_scale)
        prices = [np.abs([t.buy, t.sell]).max() + 2.0 * t.square * self.power_scale for t in tariffs if t is not None]
        values = [np.abs(fleet.value).max() for fleet in self.flexible if isinstance(fleet, Jobs)]
        return float(max([*steepest, *prices], default=0.0) or max(values, default=0.0)) or 1.0

    def gap(self, objective: float, bound: float) -> float:
        """The distance between the two, as a share of the objective or, where that is near zero, of a typical cost."""
        typical = self.price_scale * self.power_scale * self.hours * float(self.active.sum())
        return (objective - bound) / max(abs(objective), 1e-3 * typical)

    def plan(self, decisions: list[Floats], generation: Floats, scheduled: Floats, bid: Floats, prices: Floats) -> Plan:
        """Work out what these choices cost."""
        devices = self.generators.cost(generation).sum(axis=0) * self.active
        for fleet, decision in zip(self.flexible, decisions, strict=True):
            devices += (fleet.count * fleet.cost(decision)).sum(axis=0)
        trade, counted = self.supply.assess(scheduled, bid)
        objective = float(devices.sum() + self.supply.weight * trade.sum()) * self.hours
        costs = devices * self.hours, trade * self.hours
        return Plan(self.flexible, decisions, generation, scheduled, counted, bid, prices, *costs, objective)
