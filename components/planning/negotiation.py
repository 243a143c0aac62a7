"""Reaching a plan by prices alone: the operator never sees a device, and the devices see no cost of supply.

The balance between what the operator delivers to each hub and what its fleets take is priced. Every method ends with
decisions that are feasible for each device, around which the operator plans the supply exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from .bundle import Cuts, descend, minimize
from .flexible import Flexible
from .problem import Plan, Problem
from .solver import InfeasibleError, Solver

Exchange = Callable[[Flexible, int], Mask]
"""Given a fleet and a number of rounds, says which of its devices get through in each, as rounds x devices."""

_CHECK_EVERY = 25


def _bill(problem: Problem, fleet: Flexible, decision: Floats, prices: Floats) -> tuple[Floats, Floats]:
    """For each hub, what the fleet pays and suffers per hour under this decision, and its demand."""
    demand = problem.at_hubs(fleet, fleet.power(decision))
    return (problem.at_hubs(fleet, fleet.cost(decision)) + prices * demand).sum(axis=1), demand


def _check(problem: Problem, prices: Floats) -> None:
    """Where no plan is feasible the dual has no maximum, and prices grow without end."""
    if np.abs(prices).max() > 1e3 * problem.price_scale:
        raise InfeasibleError


def _try_serving(solver: Solver, problem: Problem, decisions: list[Floats]) -> Plan | None:
    with suppress(InfeasibleError):
        return solver.serve(problem, decisions)
    return None


def _ended(problem: Problem, plan: Plan | None, trace: list[tuple[int, float, float]], tolerance: float) -> Plan:
    if plan is None:
        raise InfeasibleError
    plan.trace, plan.rounds, plan.bound = trace, trace[-1][0], trace[-1][2]
    plan.converged = problem.gap(plan.objective, plan.bound) <= tolerance
    return plan


class _Trader:
    """The meter's answer to prices under a worst case: the minimum of G(r) - prices . r, by a bundle method of its own.

    The method sees G through the vertices that have been the worst so far. The full search then checks its answer, and
    adds a vertex if that is worse. Vertices and cuts do not depend on the prices, so they are kept from round to round.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.supply.worst is not None
        self._problem, self._worst, self._cuts = problem, problem.supply.worst, Cuts()
        self._last, self._vertices = problem.supply.samples[0, 0], problem.supply.samples[:, 0]

    def _known_cost(self, scheduled: Floats) -> tuple[float, Floats]:
        short = scheduled - self._vertices
        prices = np.where(short > 0.0, self._worst.buy, self._worst.sell) * self._problem.supply.weight
        cost, slope = 0.0, np.empty(len(scheduled))
        for part in self._worst.parts:
            costs = (prices * short)[:, part].sum(axis=1)
            cost, slope[part] = cost + costs.max(), prices[costs.argmax(), part]
        return cost, slope

    def __call__(self, prices: Floats) -> tuple[float, Floats]:
        problem, supply = self._problem, self._problem.supply
        tolerance = 1e-8 * problem.power_scale * problem.price_scale
        while True:
            lowest = minimize(
                self._known_cost,
                self._last,
                problem.power_scale,
                tolerance=tolerance,
                low=supply.low[0],
                high=supply.high[0],
                tilt=-prices[0],
                cuts=self._cuts,
            )
            used = np.flatnonzero(lowest.shares[:, 0] > 1e-7)
            self._cuts = Cuts([self._cuts.offsets[k] for k in used], [self._cuts.slopes[k] for k in used])
            self._last, worst = lowest.x, self._worst(lowest.x)
            if supply.weight * worst.cost <= self._known_cost(lowest.x)[0] + tolerance:
                return supply.weight * worst.cost - float(prices[0] @ lowest.x), -lowest.x[None]
            self._vertices = np.vstack([self._vertices, worst.harvest])


def by_cuts(solver: Solver, problem: Problem, *, proximal: bool, tolerance: float, rounds: int) -> Plan:
    """Maximise the dual by the bundle method or by cutting planes, with a cut from each aggregator in each round.

    An aggregator is a fleet's part at one hub. The multipliers of the cuts mix its answers into its decision.
    """
    shape = len(problem.hubs), len(problem.active)
    operator, trader = problem, None
    if problem.supply.worst is not None and np.isinf(problem.hub_max_kw):
        none = np.zeros_like(problem.supply.low)
        firm = replace(problem.supply, tariff=None, worst=None, measure="mean", low=none, high=none)
        operator, trader = replace(problem, supply=firm), _Trader(problem)
        limits = problem.demand_limits[0] - problem.supply.high, problem.demand_limits[1] - problem.supply.low
        vars(operator).update(declared_limits=limits, power_scale=problem.power_scale, price_scale=problem.price_scale)
    answers: list[list[Floats]] = []
    own_hubs = [np.unique(problem.hub_of(fleet)) for fleet in problem.flexible]

    def negated_dual(flat: Floats) -> tuple[Floats, Floats]:
        prices = flat.reshape(shape)
        answers.append([solver.respond(problem, fleet, prices) for fleet in problem.flexible])
        terms = []
        for fleet, decision, hubs in zip(problem.flexible, answers[-1], own_hubs, strict=True):
            bills, demand = _bill(problem, fleet, decision, prices)
            terms += [(bills[hub], demand * (np.arange(shape[0]) == hub)[:, None]) for hub in hubs]
        delivered, cost = solver.offer(operator, prices)
        # Where a hub has no choice the operator delivers exactly that, and rounding errors would only fill the cuts.
        delivered = np.clip(delivered, *operator.declared_limits)
        terms.append((cost - float((prices * delivered).sum()), -delivered))
        terms += [] if trader is None else [trader(prices)]
        return -np.array([value for value, _ in terms]), -np.array([slope.ravel() for _, slope in terms])

    def mixed(shares: Floats) -> list[Floats]:
        decisions, first = [], 0
        for number, (fleet, hubs) in enumerate(zip(problem.flexible, own_hubs, strict=True)):
            weights = shares[:, first + np.searchsorted(hubs, problem.hub_of(fleet))]
            decisions.append(np.einsum("kr,krs->rs", weights, np.array([each[number] for each in answers])))
            first += len(hubs)
        return decisions

    high = np.full(shape[0] * shape[1], np.inf if proximal else problem.price_scale)
    low, trace, plan = -high, [], None
    search = descend(negated_dual, np.zeros(len(high)), problem.price_scale / 4, low=low, high=high, proximal=proximal)
    for count, state in enumerate(search, 1):
        _check(problem, state.x)
        bound = -state.value * problem.hours
        settled = problem.gap(bound + state.predicted * problem.hours, bound) <= tolerance
        plan = (
            _try_serving(solver, problem, mixed(state.shares)) if settled or count % 5 == 1 or count >= rounds else None
        )
        trace.append((count, np.nan if plan is None else plan.objective, bound))
        if count >= rounds or (settled and plan is not None and problem.gap(plan.objective, bound) <= tolerance):
            break
        if settled and not proximal and (np.abs(state.x) >= 0.999 * high).any():
            high *= 2.0  # the best prices lie outside the box
            low *= 2.0
    return _ended(problem, plan, trace, tolerance)


def _dual_value(solver: Solver, problem: Problem, prices: Floats) -> float:
    """The lower bound that these prices give."""
    delivered, cost = solver.offer(problem, prices)
    bills = (_bill(problem, fleet, solver.respond(problem, fleet, prices), prices)[0] for fleet in problem.flexible)
    return (cost - float((prices * delivered).sum()) + float(sum(bill.sum() for bill in bills))) * problem.hours


def by_admm(solver: Solver, problem: Problem, *, tolerance: float, rounds: int) -> Plan:
    """Alternate between operator and aggregators on the augmented Lagrangian, until both residuals are small.

    The penalty starts at the highest price over the largest hub's flexible power, and keeps the two residuals, each
    relative to its own scale, within a factor of ten of each other.
    """
    low, high = problem.demand_limits
    size = float((high - low).max()) or 1.0
    penalty = problem.price_scale / size
    prices, demand, trace = np.zeros(low.shape), np.zeros(low.shape), []
    for count in range(1, rounds + 1):
        delivered, cost = solver.offer(problem, prices + penalty * demand, penalty)
        decisions = solver.answer(problem, prices - penalty * delivered, penalty)
        before, demand = demand, problem.demand(decisions)
        prices = prices + penalty * (demand - delivered)
        _check(problem, prices)
        primal = float(np.abs(demand - delivered).max()) / size
        dual = penalty * float(np.abs(demand - before).max()) / problem.price_scale
        own = sum(float((f.count * f.cost(each)).sum()) for f, each in zip(problem.flexible, decisions, strict=True))
        trace.append((count, (cost + own) * problem.hours, np.nan))
        if max(primal, dual) <= np.sqrt(tolerance) or count == rounds:
            plan, bound = _try_serving(solver, problem, decisions), _dual_value(solver, problem, prices)
            trace[-1] = (count, np.nan if plan is None else plan.objective, bound)
            if plan is not None and problem.gap(plan.objective, bound) <= tolerance:
                break
        if count <= 50:  # a penalty that keeps changing need not converge
            penalty *= 2.0 if primal > 10.0 * dual else 0.5 if dual > 10.0 * primal else 1.0
    return _ended(problem, plan, trace, tolerance)


def by_subgradient(
    solver: Solver, problem: Problem, *, tolerance: float, rounds: int, exchange: Exchange | None = None
) -> Plan:
    """Move the prices along the excess demand with harmonic steps, and average each device's answers.

    A device that is not heard in a round counts with its last answer. Until it is first heard, that is what it would
    do under a flat price. Later rounds weigh more in the averages, which forgets the start. The gap that ends the
    rounds is measured by the simulation, outside the messages.
    """
    apart = replace(problem, flexible=[fleet.apart() for fleet in problem.flexible])
    heard = [fleet.even(0.0) for fleet in apart.flexible]
    means = [each.copy() for each in heard]
    prices = np.zeros((len(problem.hubs), len(problem.active)))
    mean_prices, trace, bound = prices.copy(), [], -np.inf
    step = problem.price_scale / problem.power_scale
    # An operator held to the fleets' range shows a small excess however wrong a price is, so the price would crawl.
    operator, (low, high) = replace(problem), problem.declared_limits
    room = problem.power_scale * problem.active * np.isinf(problem.hub_max_kw)
    vars(operator).update(declared_limits=(low - room, high + room))
    for count in range(1, rounds + 1):
        turn = (count - 1) % _CHECK_EVERY
        if exchange is not None and turn == 0:
            through = [exchange(fleet, min(_CHECK_EVERY, rounds - count + 1)) for fleet in problem.flexible]
        share = 3.0 / (count + 2.0)
        for number, fleet in enumerate(problem.flexible):
            answers = solver.respond(problem, fleet, prices)[fleet.row]
            fresh = slice(None) if exchange is None else through[number][turn, fleet.device]
            heard[number][fresh] = answers[fresh]
            means[number] += share * (heard[number] - means[number])
        mean_prices += share * (prices - mean_prices)
        prices = prices + step * 5.0 / (count + 4.0) * (apart.demand(heard) - solver.offer(operator, prices)[0])
        if count % (5 if count < 2 * _CHECK_EVERY else _CHECK_EVERY) == 0 or count == rounds:
            plan, bound = _try_serving(solver, apart, means), max(bound, _dual_value(solver, problem, mean_prices))
            trace.append((count, np.nan if plan is None else plan.objective, bound))
            if plan is not None and problem.gap(plan.objective, bound) <= tolerance:
                break
    return _ended(problem, plan, trace, tolerance)


def by_flat_price(solver: Solver, problem: Problem) -> Plan:
    """The baseline: the best single price. Energy is spread evenly, runs start at once, and batteries rest."""
    from scipy.optimize import minimize_scalar

    def plan_at(price: float) -> Plan | None:
        return _try_serving(solver, problem, [fleet.even(price * problem.price_scale) for fleet in problem.flexible])

    def objective(price: float) -> float:
        plan = plan_at(price)
        return 1e30 / (1.0 + price) if plan is None else plan.objective

    plan = plan_at(minimize_scalar(objective, bounds=(0.0, 2.0), method="bounded", options={"xatol": 1e-4}).x)
    if plan is None:
        raise InfeasibleError
    return plan
