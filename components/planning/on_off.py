"""Appliances that are either off or between a least and a most power."""

from __future__ import annotations

from dataclasses import replace

import numba
import numpy as np

from ..arrays import Floats, Mask
from .bundle import descend
from .flexible import Flexible, Jobs
from .problem import Plan, Problem
from .solver import InfeasibleError, Solver

MOST_SWITCHES = 10
_SEARCHED_PATTERNS = 200


def switches(fleet: Flexible) -> bool:
    """Whether a fleet's appliances switch on and off."""
    return isinstance(fleet, Jobs) and fleet.least is not None


def held_to(jobs: Jobs, on: Mask) -> Jobs:
    """The convex jobs that remain once it is settled when each is on, after mending a pattern that cannot work.

    A job that cannot reach its energy is switched on in more slots, and one that would pass it is switched off in
    some. Where whole slots cannot give the energy exactly, the plan has more, and the appliance stops by itself.
    """
    assert jobs.least is not None
    on, need = on & (jobs.high > 0.0), jobs.need
    if need is not None:
        for row in np.flatnonzero(((jobs.high * on).sum(axis=1) < need) | ((jobs.least * on).sum(axis=1) > need)):
            for slot in np.flatnonzero(~on[row] & (jobs.high[row] > 0.0)):
                on[row, slot] = jobs.high[row] @ on[row] < need[row] * (1.0 - 1e-9)
            for slot in np.flatnonzero(on[row])[::-1]:
                spare = jobs.high[row] @ on[row] - jobs.high[row, slot] >= need[row] * (1.0 - 1e-9)
                on[row, slot] = not (spare and jobs.least[row] @ on[row] > need[row] * (1.0 + 1e-9))
        need = np.clip(need, (jobs.least * on).sum(axis=1), (jobs.high * on).sum(axis=1))
    return replace(jobs, low=jobs.least * on, high=jobs.high * on, need=need, least=None)


def _carried(shares: Floats, offset: Floats | float) -> Mask:
    """Round shares along each row, carrying the remainder on, so that the row's sum changes by less than one."""
    on: Mask = np.diff(np.floor(np.cumsum(shares, axis=1) + offset), axis=1, prepend=0.0) > 0.0
    return on


def rounded(jobs: Jobs, power: Floats) -> Jobs:
    """Settle when each job is on, from powers that ignored the least power. Like jobs take turns."""
    power, jobs = power[jobs.row], jobs.apart()
    assert jobs.least is not None
    shares = np.clip(power / np.maximum(jobs.least, 1e-300), 0.0, 1.0).round(5)
    turns = (0.5 + np.arange(len(power))[:, None] * (5**0.5 - 1) / 2) % 1.0
    return held_to(jobs, _carried(shares, turns) if jobs.need is not None else shares > 0.5).merged()


@numba.njit(cache=True)
def cheapest_slots(table: Floats, tariff: Floats, square: float, power: Floats, on: Mask) -> float:
    """Minimise each slot's cost over all on-off patterns, and return the sum.

    `table` holds, as jobs x slots: the least power when off (0, or a limit for a job that cannot switch), the least
    when on, the most, and w, c of the job's cost w p^2 + c p. `tariff` holds, per slot, the other demand and the buying
    and selling prices. For one pattern the problem is convex, and bisection finds its marginal price.
    """
    jobs, slots = power.shape
    total, trial, above = 0.0, np.zeros(jobs), np.zeros(jobs)
    for t in range(slots):
        other, buy, sell = tariff[0, t], tariff[1, t], tariff[2, t]
        choices = np.flatnonzero(table[1, :, t] > table[0, :, t])
        best = np.inf
        for pattern in range(2**choices.size):
            low, high = table[1, :, t].copy(), table[2, :, t].copy()
            for bit in range(choices.size):
                if not pattern >> bit & 1:
                    low[choices[bit]] = high[choices[bit]] = 0.0
            cheap, dear = sell + 2.0 * square * (other + low.sum()), buy + 2.0 * square * (other + high.sum())
            width = 1e-9 * (abs(cheap) + abs(dear)) + 1e-300
            cheap, dear = cheap - width, dear + width
            trial[:], above[:] = high, low
            for _ in range(56):
                price, answer = (cheap + dear) / 2.0, np.empty(jobs)
                for j in range(jobs):
                    margin, weight = price + table[4, j, t], table[3, j, t]
                    wish = -margin / (2.0 * weight) if weight > 0.0 else (np.inf if margin < 0.0 else -np.inf)
                    answer[j] = min(max(wish, low[j]), high[j])
                net = other + answer.sum()
                if (buy if net > 0.0 else sell) + 2.0 * square * net > price:
                    cheap, trial = price, answer
                else:
                    dear, above = price, answer
            # A job with a linear cost jumps at the marginal price, and takes just what the supply offers there.
            jump, wanted = trial.sum() - above.sum(), 0.0
            if square > 0.0:
                wanted = (max(dear - buy, 0.0) + min(dear - sell, 0.0)) / (2.0 * square)
            if jump > 0.0:
                above += (trial - above) * min(max((wanted - other - above.sum()) / jump, 0.0), 1.0)
            net = other + above.sum()
            cost = ((buy if net > 0.0 else sell) + square * net) * net
            for j in range(jobs):
                cost += (table[3, j, t] * above[j] + table[4, j, t]) * above[j]
            if cost < best:
                best = cost
                for j in range(jobs):
                    power[j, t], on[j, t] = above[j], high[j] > 0.0
        total += best
    return total


def by_lagrangian(solver: Solver, problem: Problem, *, tolerance: float, rounds: int) -> Plan:
    """Price each energy requirement, so that every slot is a small problem of its own; then make the result feasible.

    The bundle method maximises the dual, which bounds the optimum. Its last answers give on-off patterns, each of
    which is mended and completed by a convex program. While a gap remains, single switches are tried too.
    """
    fleets = [fleet.apart() for fleet in problem.flexible if isinstance(fleet, Jobs)]
    supply, tariff = problem.supply, problem.supply.tariff
    assert tariff is not None
    low, high, weight, wanted, value = (
        np.vstack([getattr(fleet, key) for fleet in fleets]) for key in ("low", "high", "weight", "wanted", "value")
    )
    least = np.vstack([fleet.low if fleet.least is None else fleet.least for fleet in fleets])
    need = np.concatenate([np.full(len(fleet.node), np.nan) if fleet.need is None else fleet.need for fleet in fleets])
    priced = ~np.isnan(need)
    other = np.array([problem.fixed[0] - supply.samples[0, 0], tariff.buy[0], tariff.sell[0]])
    patterns: list[Mask] = []

    def negated_dual(multipliers: Floats) -> tuple[float, Floats]:
        linear = -value - 2.0 * weight * wanted
        linear[priced] -= multipliers[:, None]
        power, on = np.zeros(low.shape), np.zeros(low.shape, bool)
        cost = cheapest_slots(np.array([low, least, high, weight, linear]), other, tariff.square, power, on)
        patterns.append(on)
        return -cost - (weight * wanted**2).sum() - multipliers @ need[priced], power[priced].sum(axis=1) - need[priced]

    trace = []
    if priced.any():
        for count, state in enumerate(descend(negated_dual, np.zeros(priced.sum()), problem.price_scale), 1):
            trace.append((count, np.nan, -state.value * problem.hours))
            if count >= rounds or problem.gap(state.value, state.value - state.predicted) <= 1e-3 * tolerance:
                break
        shares = state.shares[:, 0]
    else:
        trace, shares = [(1, np.nan, -negated_dual(np.zeros(0))[0] * problem.hours)], np.ones(1)
    bound, ends = trace[-1][2], np.cumsum([len(fleet.node) for fleet in fleets])[:-1]
    tried: dict[bytes, Plan | None] = {}

    def complete(on: Mask) -> Plan | None:
        if on.tobytes() not in tried:
            parts = zip(fleets, np.split(on, ends), strict=True)
            held: list[Flexible] = [held_to(fleet, part) if switches(fleet) else fleet for fleet, part in parts]
            try:
                tried[on.tobytes()] = solver.central(replace(problem, flexible=held))
            except InfeasibleError:
                tried[on.tobytes()] = None
        return tried[on.tobytes()]

    def objective(on: Mask) -> float:
        plan = complete(on)
        return np.inf if plan is None else plan.objective

    mix = np.einsum("k,kjs->js", shares, np.array(patterns, dtype=float)).round(6)
    likely = [patterns[k] for k in np.argsort(-shares)[: 1 + priced.sum()]]
    best = min([*(_carried(mix, offset) for offset in (0.0, 0.5, 0.999)), *likely], key=objective)
    # The slots that the dual left undecided come first.
    flips = sorted(map(tuple, np.argwhere(least > low)), key=lambda at: abs(mix[at] - 0.5))
    for at in flips + flips:
        if problem.gap(objective(best), bound) <= tolerance or len(tried) >= _SEARCHED_PATTERNS:
            break
        other_way = best.copy()
        other_way[at] = not best[at]
        best = min(best, other_way, key=objective)
    if (plan := complete(best)) is None:
        raise InfeasibleError
    trace[-1] = (trace[-1][0], plan.objective, bound)
    plan.trace, plan.rounds, plan.bound = trace, len(trace), bound
    return plan
