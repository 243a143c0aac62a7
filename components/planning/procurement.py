"""Day-ahead bids and the starts of deferrable runs, by stochastic ADMM; and rounding shares of starts to real ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from .flexible import Runs
from .problem import Plan, Problem

_GRID = 400


def _onto_starts(points: Floats, allowed: Mask) -> Floats:
    """Project each row onto the shares that sum to one over its allowed slots."""
    if not allowed.any():
        return np.zeros(points.shape)
    points = np.where(allowed, points, -1e9)
    ranked = -np.sort(-points, axis=1)
    level = ((np.cumsum(ranked, axis=1) - 1.0) / np.arange(1, points.shape[1] + 1)).max(axis=1, keepdims=True)
    shares: Floats = np.maximum(points - level, 0.0) * allowed
    return shares


def by_stochastic_admm(problem: Problem, rng: np.random.Generator, *, rounds: int) -> Plan:
    """Minimise the bids' cost plus the expected cost of imbalance, looking at one sample in each round.

    With z = the runs' power - the bids as the coupling constraint, each round takes a projected gradient step in the
    starts and a stochastic subgradient step in z, finds the bids in closed form, and moves the multipliers. The result
    is the average of the rounds, with the later ones weighing more.
    """
    supply, tariff, bids = problem.supply, problem.supply.tariff, problem.supply.bids
    assert tariff is not None
    assert bids is not None
    fleets = [fleet for fleet in problem.flexible if isinstance(fleet, Runs)]
    outcomes = supply.samples[:, 0] - problem.fixed[0]
    block = np.arange(len(problem.active)) // bids.length
    length = np.maximum(np.bincount(block, problem.active), 1.0)
    ahead = np.bincount(block, bids.tariff.buy[0]) / length
    # In its natural unit the cost of imbalance bends by the spread of prices over the spread of outcomes.
    spread = float(outcomes.std(axis=0).mean()) + 1e-2 * problem.power_scale
    penalty = (float((tariff.buy - tariff.sell).mean()) or problem.price_scale) / spread / 4.0
    steepness = sum(float(fleet.count.sum() * np.linalg.norm(fleet.shapes, 2) ** 2) for fleet in fleets)
    shares = [fleet.allowed / np.maximum(fleet.allowed.sum(axis=1, keepdims=True), 1) for fleet in fleets]
    running = sum(((fleet.count * fleet.running).sum(axis=0) for fleet in fleets), np.zeros(len(block)))
    counts = [fleet.count[:, 0] for fleet in fleets]

    def demand_of(shares: list[Floats]) -> Floats:
        return sum((n @ share @ fleet.shapes for fleet, n, share in zip(fleets, counts, shares, strict=True)), running)

    def plan_of(shares: list[Floats], bid: Floats, prices: Floats) -> Plan:
        scheduled = (demand_of(shares) + problem.fixed[0])[None]
        return problem.plan(shares, np.zeros((0, len(block))), scheduled, bid.copy(), prices[None].copy())

    demand, z, prices = demand_of(shares), outcomes.mean(axis=0), np.zeros(len(block))
    bid = np.maximum(demand - z, 0.0)
    means, trace = [*(share.copy() for share in shares), bid.copy(), prices.copy()], []
    for count, sample in enumerate(rng.integers(len(outcomes), size=rounds), 1):
        pull = prices + penalty * (demand - bid - z)
        shares = [
            _onto_starts(share - fleet.shapes @ pull / (penalty * steepness), fleet.allowed)
            for fleet, share in zip(fleets, shares, strict=True)
        ]
        demand = demand_of(shares)
        slope = np.where(z > outcomes[sample], tariff.buy[0], tariff.sell[0])
        z = z - (slope - prices - penalty * (demand - bid - z)) / (penalty * (1.0 + np.sqrt(count)))
        target = np.bincount(block, (prices + penalty * (demand - z)) * problem.active) / length
        bid = (
            np.clip((target - ahead) / (2.0 * bids.tariff.square + penalty), 0.0, bids.most_kw)[block] * problem.active
        )
        prices = prices + penalty * (demand - bid - z)
        for mean, now in zip(means, (*shares, bid, prices), strict=True):
            mean += 3.0 / (count + 2.0) * (now - mean)
        if count % max(rounds // 50, 1) == 0:
            trace.append((count, plan_of(means[:-2], *means[-2:]).objective, np.nan))
    return replace(plan_of(means[:-2], *means[-2:]), trace=trace, rounds=rounds)


def whole_starts(runs: Runs, shares: Floats) -> Floats:
    """Give each job one start, such that like jobs together keep the shares. Returns a decision for `runs.apart()`."""
    order = np.argsort(runs.row, kind="stable")
    draws = np.empty(len(order))
    draws[order] = (0.5 + np.arange(len(order)) * (5**0.5 - 1) / 2) % 1.0
    reached = np.cumsum(shares[runs.row], axis=1)
    starts: Floats = np.eye(len(runs.shapes))[(reached > draws[:, None] * reached[:, -1:]).argmax(axis=1)]
    return starts * runs.allowed[runs.row]


def improve_starts(problem: Problem, decisions: list[Floats], wanted: Floats, bid: Floats) -> None:
    """Move one run at a time to its best start, until none moves. The fleets have a row for each job.

    Best means the least mean cost of trading where a meter alone supplies them. Otherwise it means the closest to the
    flexible demand `wanted` (hubs x slots), which the supply was planned for.
    """
    supply, slots = problem.supply, np.arange(len(problem.active))
    demand = problem.demand(decisions)
    alone = problem.network is None and not len(problem.generators.node) and supply.measure == "mean"
    low, high = problem.demand_limits[0].min(), problem.demand_limits[1].max() + 1e-9
    table = None
    if alone and supply.tariff is not None:
        reach = 2.0 * max(fleet.shapes.max() for fleet in problem.flexible if isinstance(fleet, Runs))
        low, high = max(low, demand.min() - 2.0 * reach), min(high, demand.max() + 2.0 * reach)
        levels = np.linspace(low, high, _GRID)
        table = np.array([supply.trade(problem.fixed + level, bid, supply.samples).mean(axis=0) for level in levels])

    def costs(hub: int, options: Floats) -> Floats:
        if table is None:
            distance: Floats = ((options - wanted[hub]) ** 2).sum(axis=1)
            return distance
        place = (options - low) / (high - low) * (_GRID - 1)
        cell = np.clip(place.astype(np.intp), 0, _GRID - 2)
        below = table[cell, slots]
        cost: Floats = (below + (place - cell) * (table[cell + 1, slots] - below)).sum(axis=1)
        return cost

    for _ in range(20):
        moved = False
        for fleet, starts in zip(problem.flexible, decisions, strict=True):
            if not isinstance(fleet, Runs):
                continue
            for job, hub in enumerate(problem.hub_of(fleet)):
                if len(choices := np.flatnonzero(fleet.allowed[job])) > 1:
                    options = demand[hub] - starts[job] @ fleet.shapes + fleet.shapes[choices]
                    found, present = costs(hub, options), starts[job, choices].argmax()
                    if found.min() < found[present] - 1e-12 * np.abs(found).max():
                        starts[job], demand[hub], moved = (
                            slots == choices[found.argmin()],
                            options[found.argmin()],
                            True,
                        )
        if not moved:
            break
