"""Beams and batteries that minimise the stations' worst-case bills, centrally or by prices (Y. Zhang, 2015).

In each slot station i needs idle + radiated power / efficiency + charging. Its bill is that of trading the difference
from the dearest harvest in its set. The sum of the bills is minimised under the SINR targets and the storage limits.
"""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..planning.bundle import Cuts, descend, minimize
from ..planning.storage import Storage, storage_constraints
from ..planning.uncertainty import WorstCase
from .cones import solver_settings
from .downlink import Relaxation


@dataclass(frozen=True)
class Outlook:
    """One planning problem. Arrays have a value per station.

    Attributes:
        radio: The downlink, which is taken to hold in every slot, or None if it has no users.
        kw_per_w: What a station draws for each watt that it radiates.
        most_kw: The most that it can draw.
        bills: Its worst-case bill for one hour of each slot, as a function of its need.
        last_share: The part of the last slot that comes before the run's end. The bills' prices are scaled by it.
    """

    hours: float
    radio: Relaxation | None
    idle_kw: Floats
    kw_per_w: Floats
    most_kw: Floats
    bills: list[WorstCase]
    storage: Storage | None = None
    stored_kwh: Floats | None = None
    discharge_max_share: float = 1.0
    last_share: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.bills), len(self.bills[0].buy)

    def cost(self, need_kw: Floats) -> float:
        """The sum of the worst-case bills."""
        return self.hours * sum(bill(need).cost for bill, need in zip(self.bills, need_kw, strict=True))


class Schedule(NamedTuple):
    """Powers and the marginal price of energy, as stations x slots; the cost; and each round's cost and lower bound."""

    station_kw: Floats
    battery_kw: Floats
    prices: Floats
    cost: float
    rounds: list[tuple[float, float]]
    settled: bool = True


def _batteries(outlook: Outlook) -> tuple[Any, list[Any]]:
    import cvxpy as cp

    if (storage := outlook.storage) is None:
        return cp.Constant(np.zeros(outlook.shape)), []
    charge, discharge = cp.Variable(outlook.shape), cp.Variable(outlook.shape)
    inside = np.ones(outlook.shape)
    inside[:, -1] = outlook.last_share
    means = cp.multiply(inside, charge), cp.multiply(inside, discharge)
    _, constraints = storage_constraints(
        storage, outlook.hours, *means, outlook.stored_kwh, discharge_max_share=outlook.discharge_max_share
    )
    if outlook.last_share < 1.0:  # the ratings bind the power itself, and not only its mean over a whole slot
        constraints += [charge[:, -1] <= storage.charge_max_kw, discharge[:, -1] <= storage.discharge_max_kw]
    return charge - discharge, constraints


def _solve(problem: Any) -> None:
    import cvxpy as cp

    for settings in solver_settings(sum(variable.size for variable in problem.variables())):
        with warnings.catch_warnings(), suppress(cp.SolverError):
            # It then still has four digits, and the schedule's cost is worked out exactly afterwards.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL, warm_start=False, **settings)
            if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return
    raise ArithmeticError("the solver failed")


def central(outlook: Outlook) -> Schedule:
    """Solve it as one semidefinite program. Each span of each bill must have its price patterns listed."""
    import cvxpy as cp

    battery, constraints = _batteries(outlook)
    drawn, radio = cp.Constant(outlook.idle_kw[:, None] + np.zeros(outlook.shape)), outlook.radio
    if radio is not None:
        slots = [cp.Variable(radio.program.size) for _ in range(outlook.shape[1])]
        constraints += [each for x in slots for each in radio.program.constraints(x)]
        drawn = drawn + cp.vstack([outlook.kw_per_w[:, None] * radio.power_w @ x for x in slots]).T
    need, cost = cp.Variable(outlook.shape), cp.Constant(0.0)
    scale = max(float(bill.buy.max()) for bill in outlook.bills) or 1.0
    for station, bill in enumerate(outlook.bills):
        for part, listed in zip(bill.parts, bill.listed, strict=True):
            assert listed is not None
            cost = cost + cp.max(listed[0] / scale @ need[station, part] - listed[2] / scale)
    balance = need >= drawn + battery
    _solve(cp.Problem(cp.Minimize(cost), [balance, *constraints]))
    station_kw, battery_kw = np.array(drawn.value), np.array(battery.value)
    return Schedule(station_kw, battery_kw, scale * balance.dual_value, outlook.cost(station_kw + battery_kw), [])


class _Frontier:
    """The stations' cheapest draws at given prices, within `allowance` of the least cost for an hour.

    The least cost is concave and homogeneous in the prices, so earlier answers bound it from both sides. Where they
    agree, no new semidefinite program is needed.
    """

    def __init__(self, outlook: Outlook, allowance: float) -> None:
        self.outlook, self.allowance = outlook, allowance
        self.asked, self.answers = np.zeros((2, 0, len(outlook.idle_kw)))

    def __call__(self, prices: Floats) -> tuple[Floats, float]:
        """Return the draws, and by how much their cost may exceed the least."""
        from scipy.optimize import linprog

        radio, kw_per_w, dearest = self.outlook.radio, self.outlook.kw_per_w, prices.max()
        if radio is None:
            return np.zeros(len(prices)), 0.0
        prices = prices / dearest if dearest > 0.0 else np.ones(len(prices))
        if len(self.asked):
            best = self.answers[np.argmin(self.answers @ prices)]
            known = (self.asked * self.answers).sum(axis=1) / (best @ prices)
            doubt = dearest * (best @ prices) * (1.0 + linprog(-known, A_ub=self.asked.T, b_ub=prices).fun)
            if doubt <= self.allowance:
                return best, max(doubt, 0.0)
        if (x := radio.cheapest(prices * kw_per_w)) is None:
            raise ArithmeticError("the solver found no beams")
        answer: Floats = kw_per_w * (radio.power_w @ x)
        self.asked, self.answers = np.vstack([self.asked, prices]), np.vstack([self.answers, answer])
        return answer, 0.0


class _Trader:
    """One station's need that minimises its bill less what the prices pay for it, by the proximal bundle method."""

    def __init__(self, bill: WorstCase, low: float, high: float, tolerance: float) -> None:
        self.bill, self.low, self.high, self.tolerance = bill, low, high, tolerance
        self.cuts, self.need = Cuts(), np.full(len(bill.buy), (low + high) / 2.0)

    def _oracle(self, need: Floats) -> tuple[float, Floats]:
        worst = self.bill(need)
        return worst.cost, worst.prices

    def __call__(self, prices: Floats) -> tuple[Floats, float]:
        # The bill has few pieces, and a cut that is found again would only slow the master problem.
        kept = {np.round(slope, 12).tobytes(): k for k, slope in enumerate(self.cuts.slopes)}.values()
        self.cuts = cuts = Cuts([self.cuts.offsets[k] for k in kept], [self.cuts.slopes[k] for k in kept])
        # A first step far beyond the box makes the proximal term weak, so that a small predicted gain means the end.
        low, high, reach = self.low, self.high, 100.0 * (self.high - self.low)
        found = minimize(
            self._oracle, self.need, reach, tolerance=self.tolerance, low=low, high=high, tilt=-prices, cuts=cuts
        )
        self.need = found.x
        return found.x, found.value


def by_prices(outlook: Outlook, tolerance: float, rounds: int) -> Schedule:
    """Solve it by dual decomposition: each slot's beams, each battery and each station's trade answer prices alone.

    The bundle method moves the prices, and its multipliers mix the answers into a schedule that keeps every limit.
    It stops when that schedule's cost is within the share `tolerance` of the dual bound.
    """
    import cvxpy as cp

    (stations, slots), storage = outlook.shape, outlook.storage
    buy, sell = (np.array([getattr(bill, side) for bill in outlook.bills]) for side in ("buy", "sell"))
    dearest = float(buy.max()) or 1.0
    # Purchases and sales can cancel, and a share of nothing is out of reach.
    least_cost = 0.01 * dearest * slots * float(outlook.most_kw.sum())
    low = outlook.idle_kw - (0.0 if storage is None else storage.discharge_max_kw)
    high = outlook.most_kw + (0.0 if storage is None else storage.charge_max_kw)
    frontier = _Frontier(outlook, tolerance * least_cost / (4.0 * slots))
    traders = [_Trader(*each, 0.02 * tolerance * least_cost) for each in zip(outlook.bills, low, high, strict=True)]
    (battery, constraints), offered = _batteries(outlook), cp.Parameter(outlook.shape)
    charging = cp.Problem(cp.Minimize(cp.sum(cp.multiply(offered, battery))), constraints)
    answers: list[tuple[Floats, Floats]] = []
    bounds: list[float] = []

    def negated_dual(flat: Floats) -> tuple[Floats, Floats]:
        """Its terms are the slots' beams, then the batteries, then the trades."""
        prices = flat.reshape(outlook.shape)
        radiating, doubts = zip(*map(frontier, prices.T), strict=True)
        drawn = outlook.idle_kw[:, None] + np.array(radiating).T
        if storage is not None:
            offered.value = prices / dearest
            _solve(charging)
        charged = np.array(battery.value)
        needs, trades = zip(*(trader(own) for trader, own in zip(traders, prices, strict=True)), strict=True)
        answers.append((drawn, charged))
        by_slot, by_station = np.eye(slots)[:, None, :], np.eye(stations)[:, :, None]
        slopes = np.concatenate([by_slot * drawn, by_station * charged, -by_station * np.array(needs)])
        values = np.r_[(prices * drawn).sum(axis=0), (prices * charged).sum(axis=1), trades]
        bounds.append(outlook.hours * float(values.sum() - sum(doubts)))
        return -values, -slopes.reshape(len(values), -1)

    history: list[tuple[float, float]] = []
    best: Schedule | None = None
    # A station's marginal price lies between its selling and its buying price.
    for state in descend(negated_dual, (buy + sell).ravel() / 2.0, dearest, low=sell.ravel(), high=buy.ravel()):
        drawn, charged = (np.array(part) for part in zip(*answers, strict=True))
        station_kw = np.einsum("rt,rit->it", state.shares[:, :slots], drawn)
        battery_kw = np.einsum("ri,rit->it", state.shares[:, slots : slots + stations], charged)
        cost, prices = outlook.cost(station_kw + battery_kw), state.x.reshape(outlook.shape)
        if best is None or cost < best.cost:
            best = Schedule(station_kw, battery_kw, prices, cost, history)
        history.append((best.cost, max(bounds)))
        allowed = tolerance * max(abs(best.cost), outlook.hours * least_cost)
        frontier.allowance = allowed / (4.0 * slots * outlook.hours)
        settled = best.cost - max(bounds) <= allowed
        if settled or len(history) >= rounds:
            return best._replace(prices=prices, settled=bool(settled))
    raise AssertionError("the bundle method has no end of its own")
