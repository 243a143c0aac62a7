"""Cross-layer design by the dual subgradient method (Gatsis, Ribeiro and Giannakis, 2010).

The problem is to choose mean flow rates a, routes r, mean node powers P and powers p(h) for each fading state h:

    maximise  sum ln a  -  power_cost sum (P / budget)^2
    such that a + (r into the node) <= (r out of the node)     for each node and destination   [queue price]
              sum of r over destinations <= E[rate(p(h), h)]    for each link                   [link price]
              E[sum of p(h) over the node's links] <= P <= budget   for each node               [power price]

Given the prices, it separates into one small problem per layer; the physical layer's is that of `allocation`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

from ..arrays import Floats, Ints
from .allocation import greedy
from .approximations import affine_round, condensation_round, high_sinr, scale_round, successive
from .mesh import Mesh, coupling, transmit

Allocator = Callable[[Floats, Floats, Floats, Floats], Floats]
Sampler = Callable[[int], Floats]

KEPT_PRICES = 8192
_SMALL_FLOW_SHARE = 0.02  # of a typical link's rate; the prices of a smaller flow would take too long to climb
_HIGHEST_LEVEL = 40.0  # only a demand that cannot be met drives a price this high

ALLOCATORS: dict[str, Allocator] = {
    "greedy": greedy,
    "high_sinr": high_sinr,
    "scale": lambda *problem: successive(scale_round, *problem),
    "affine": lambda *problem: successive(affine_round, *problem),
    "condensation": lambda *problem: successive(condensation_round, *problem),
}


class Demand(NamedTuple):
    """What is asked of a mesh, and the scales that make one step size suit every mesh.

    Attributes:
        source: Each flow's first node.
        destination: Each flow's last node.
        low_bps: The least rate of each flow.
        high_bps: The greatest rate of each flow. Both are equal for a fixed rate, unless that is very small.
        link_limit_bps: A rate that each link cannot exceed on average.
        budget_w: The most that each node may spend on average.
        power_cost: The utility lost by a node that spends its whole budget.
        typical_bps: The rate of a typical link that has the air to itself.
        peak_w: The order of the most that each node spends in one state.
        utility: The order of a price times its typical amount. Price times rate is 1 for each elastic flow, so this
            is the number of flows.
    """

    source: Ints
    destination: Ints
    low_bps: Floats
    high_bps: Floats
    link_limit_bps: Floats
    budget_w: Floats
    power_cost: float
    typical_bps: float
    peak_w: Floats
    utility: float


class Prices(NamedTuple):
    """The multipliers, in utility per bit/s (queue: nodes x destinations; link) and per watt (power)."""

    queue: Floats
    link: Floats
    power: Floats


class Plan(NamedTuple):
    """Running averages of each flow's rate, the routes (links x destinations), link rates and node powers."""

    flow_bps: Floats
    route_bps: Floats
    rate_bps: Floats
    power_w: Floats


def pose(mesh: Mesh, flows: Ints, fixed_bps: Floats, budget_w: Floats, power_cost: float, gains: Floats) -> Demand:
    """State the problem for (source, destination) `flows`, elastic where `fixed_bps` is NaN, given sample gains."""
    snr_per_watt = gains[:, mesh.heard[mesh.sender, mesh.receiver]] / mesh.noise_w[mesh.receiver, None]
    # The margin covers the error of the sample mean.
    limit = 1.2 * mesh.bps_per_nat * np.log1p(snr_per_watt * mesh.cap_w[:, None]).sum(axis=2).mean(axis=0)
    typical = max(float(np.median(limit)), 1e-3 * float(limit.max()), 1e-9)
    elastic = np.isnan(fixed_bps)
    source, destination = np.ascontiguousarray(flows.T)
    outlet = np.bincount(mesh.sender, limit, budget_w.size)[source]
    peak_w = np.maximum(budget_w, gains.shape[2] * mesh.cap_w.max())
    return Demand(
        source,
        destination,
        np.where(elastic, 0.0, fixed_bps),
        np.where(elastic, outlet, np.maximum(fixed_bps, _SMALL_FLOW_SHARE * typical)),
        limit,
        budget_w,
        float(power_cost),
        typical,
        peak_w,
        float(max(len(flows), 1)),
    )


def first_prices(mesh: Mesh, demand: Demand, hops: Floats) -> Prices:
    """A start of the right order, with queue prices that already fall along the shortest paths."""
    per_hop = 0.5 * demand.utility / demand.typical_bps
    wanted = np.isin(np.arange(len(hops)), demand.destination)
    queue = per_hop * np.where(np.isfinite(hops), hops, 0.0) * wanted
    return Prices(queue, np.full(mesh.sender.size, 0.9 * per_hop), 0.1 * demand.utility / (len(hops) * demand.peak_w))


def empty_plan(mesh: Mesh, demand: Demand) -> Plan:
    """A plan of zeros."""
    links, nodes = mesh.sender.size, mesh.noise_w.size
    return Plan(np.zeros(demand.source.size), np.zeros((links, nodes)), np.zeros(links), np.zeros(nodes))


def allocate(
    allocator: Allocator, mesh: Mesh, gains: Floats, link_price: Floats, power_price: Floats, power_w: Floats
) -> None:
    """Write the powers (links x tones) for one fading state; the tones do not interact."""
    weight, price = link_price * mesh.bps_per_nat, power_price[mesh.sender]
    for tone in range(power_w.shape[1]):
        power_w[:, tone] = allocator(coupling(mesh, gains, tone), weight, price, mesh.cap_w)


@register_jitable
def flow_rate(demand: Demand, flow: int, price: float) -> float:
    """The rate within the flow's limits that maximises ln(rate) - price rate."""
    high = demand.high_bps[flow]
    return float(high if price * high <= 1.0 else max(1.0 / price, demand.low_bps[flow]))


@register_jitable
def _moved(price: float, usual: float, change: float) -> float:
    """Move a price by `change` times its usual size, or above that size by the factor exp(change); keep it positive.

    The factor lets the price of a very weak link climb in reasonable time. The price stays a function of the summed
    changes, so a bounded price still means that its constraint holds on average.
    """
    level = price / usual
    level = (level if level <= 1.0 else 1.0 + math.log(level)) + change
    return usual * (max(level, 0.0) if level <= 1.0 else math.exp(min(level, _HIGHEST_LEVEL) - 1.0))


@register_jitable
def learn_power_prices(demand: Demand, spent_w: Floats, price: Floats, step: float) -> None:
    """Raise each node's power price by what it spent beyond what is worth spending at that price."""
    for node in range(price.size):
        worth_w = demand.budget_w[node]
        if price[node] * worth_w < 2.0 * demand.power_cost:
            worth_w *= price[node] * worth_w / (2.0 * demand.power_cost)
        usual = demand.utility / (price.size * demand.budget_w[node])
        price[node] = _moved(price[node], usual, step * (spent_w[node] - worth_w) / demand.peak_w[node])


@njit(cache=True)
def learn(
    mesh: Mesh, demand: Demand, gains: Floats, power_w: Floats, prices: Prices, plan: Plan, step: float, share: float
) -> None:
    """One subgradient step, given the powers chosen for one fading state; it makes up `share` of the new plan."""
    links, nodes = plan.route_bps.shape
    rate_bps, spent_w = np.empty(links), np.empty(nodes)
    transmit(mesh, gains, power_w, rate_bps, spent_w)
    surplus = np.zeros((nodes, nodes))
    usual, per_bps = demand.utility / demand.typical_bps, step / demand.typical_bps
    for flow in range(demand.source.size):
        source, destination = demand.source[flow], demand.destination[flow]
        rate = flow_rate(demand, flow, prices.queue[source, destination])
        surplus[source, destination] += rate
        plan.flow_bps[flow] += share * (rate - plan.flow_bps[flow])
    for link in range(links):
        sender, receiver = mesh.sender[link], mesh.receiver[link]
        best, steepest = -1, prices.link[link]
        for destination in range(nodes):
            plan.route_bps[link, destination] *= 1.0 - share
            if plan.route_bps[link, destination] < 1e-100:  # subnormal numbers are very slow
                plan.route_bps[link, destination] = 0.0
            fall = prices.queue[sender, destination] - prices.queue[receiver, destination]
            if fall > steepest:
                best, steepest = destination, fall
        routed = 0.0
        if best >= 0:
            routed = demand.link_limit_bps[link]
            surplus[sender, best] -= routed
            surplus[receiver, best] += routed
            plan.route_bps[link, best] += share * routed
        prices.link[link] = _moved(prices.link[link], usual, per_bps * (routed - rate_bps[link]))
        plan.rate_bps[link] += share * (rate_bps[link] - plan.rate_bps[link])
    for node in range(nodes):
        plan.power_w[node] += share * (spent_w[node] - plan.power_w[node])
        for destination in range(nodes):
            if destination != node:
                change = per_bps * surplus[node, destination]
                prices.queue[node, destination] = _moved(prices.queue[node, destination], usual, change)
    learn_power_prices(demand, spent_w, prices.power, step)


def design(
    allocator: Allocator, mesh: Mesh, demand: Demand, prices: Prices, sample: Sampler, iterations: int, step: float
) -> tuple[Plan, Floats]:
    """Iterate from `prices`, one fresh fading state at a time; return the averaged plan and the prices behind it.

    The step falls from 30 times `step` during the first quarter, which the averages leave out: their constraint
    violation is the prices' drift divided by the sum of the steps, so dropping the first climb removes most of it.

    The prices come as up to KEPT_PRICES rows (link prices, then power prices), evenly spaced over the averaged
    iterations. Their mean alone would not reproduce the plan: where two allocations tie, as the two directions of a
    reciprocal link do, the plan shares the time between them, and one set of prices would always pick the same.
    """
    plan, climb = empty_plan(mesh, demand), iterations // 4
    spacing, kept = -(-(iterations - climb) // KEPT_PRICES), []
    for first in range(0, iterations, 256):
        states = sample(min(256, iterations - first))
        states.flags.writeable = False  # like an input port, so that the run needs no second compilation
        power_w = np.zeros((mesh.sender.size, states.shape[2]))
        for averaged, gains in enumerate(states, start=first - climb):
            allocate(allocator, mesh, gains, prices.link, prices.power, power_w)
            if averaged < 0:
                learn(mesh, demand, gains, power_w, prices, plan, step * 30 ** (-averaged / climb), 1.0)
                continue
            if averaged % spacing == 0:
                kept.append(np.concatenate([prices.link, prices.power]))
            learn(mesh, demand, gains, power_w, prices, plan, step, 1 / (averaged + 1))
    return plan, np.array(kept)


def shortfall(mesh: Mesh, demand: Demand, plan: Plan) -> float:
    """How far a plan is from feasible: the greatest share by which it overloads any link or any node's queue."""
    surplus = np.zeros(mesh.heard.shape)
    np.add.at(surplus, (demand.source, demand.destination), plan.flow_bps)
    np.add.at(surplus, mesh.receiver, plan.route_bps)
    inflow = surplus.copy()
    np.subtract.at(surplus, mesh.sender, plan.route_bps)
    np.fill_diagonal(surplus, 0.0)
    load = plan.route_bps.sum(axis=1)
    # A queue that the plan all but avoids is measured against the smallest flow.
    least = plan.flow_bps[plan.flow_bps > 1e-9 * demand.typical_bps].min(initial=demand.typical_bps)
    at_nodes = (surplus / np.maximum(inflow, least)).max()
    return float(max(at_nodes, ((load - plan.rate_bps) / np.maximum(load, least)).max()))
