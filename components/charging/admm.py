"""Network-constrained charging by the alternating direction method of multipliers."""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from ..arrays import Floats, Ints, Mask
from ..kernels import dot
from .dispatch import Dispatch, Limits
from .valley import Exchange

ADMM_ROUNDS = 5_000
_BATCH = 20  # rounds between two looks at the residuals and at the limits outside the working set
_RELAXATION = 1.6
_NEW_ROWS = 3  # neighbouring nodes pass their limits together, and holding the worst few holds the rest


class Coordinated(NamedTuple):
    """A solution of `coordinate`, and the start of the next. Arrays have a row per slot."""

    plan_kwh: Floats
    output: Floats
    """The generators' active, then reactive powers."""
    prices: Floats
    """The multiplier of each column of u."""
    rows: Ints
    """The limits in the working set."""
    row_prices: NDArray[np.complex128]
    penalty: float
    rounds: int = 0
    converged: bool = False


def coordinate(
    problem: Dispatch,
    start: Coordinated | None = None,
    *,
    tolerance: float = 1e-4,
    rounds: int | None = None,
    exchange: Exchange | None = None,
) -> Coordinated:
    """Solve a `Dispatch` by splitting it between the network and those who use it, after L. Zhang (2019).

    In each round the network finds the powers that best trade the cost of supply against what the others last
    offered, which is one linear solve. Then, each on its own: the cars at a place fill the valley that the network
    shows them and report only their sum, a generator minimises its cost within its bounds, and a voltage or a flow
    is clipped to its band or its circle. A car that `exchange` leaves out of a round keeps its plan.

    A limit joins the working set once a plan passes it. Stops when no limit is passed by more than `tolerance` per
    unit and both residuals are within `tolerance` of the powers and the prices.
    """
    cars, generation, places = problem.cars.attainable(), problem.generation, problem.places
    hours, supply = cars.slot_h, problem.supply
    low, high = problem.bounds()
    marginal, unmet = problem.marginal_cost(), problem.unmet_cost()
    typical_kw = max(float((high - low).max(initial=0.0)), 1e-6)
    if start is None:
        nothing = np.zeros((len(hours), 0), complex)
        idle = np.zeros_like(generation.low)
        start = Coordinated(cars.feasible_plan(), idle, 0 * low, np.zeros(0, np.int64), nothing, marginal / typical_kw)
    most_kw = np.ascontiguousarray((cars.capacity_kwh() / hours[:, None]).T)
    power_kw = np.minimum(np.ascontiguousarray((start.plan_kwh / hours[:, None]).T), most_kw)
    levels = np.zeros(len(power_kw))
    offers = problem.columns(power_kw.T * hours[:, None], np.clip(start.output, generation.low, generation.high))
    penalty, rows = start.penalty, start.rows
    debts, row_debts = start.prices / penalty, start.row_prices / penalty  # the multipliers, over the penalty
    candidates = np.flatnonzero(problem.limits.reachable(low, high) & problem.limits.gain.any(axis=1))
    watched = problem.limits.only(candidates)
    gain, offset, radius = _unit_rows(problem.limits.only(rows))
    clipped = _clip(offers @ gain.T + offset, radius)
    gradient = (problem.price + problem.slope * problem.base_kw)[:, None] * supply

    limit, used, converged, hold_until = rounds or ADMM_ROUNDS, 0, False, 0
    while used < limit and not converged:
        normal = np.eye(len(supply)) + (gain.conj().T @ gain).real + problem.slope / penalty * np.outer(supply, supply)
        inverse = np.linalg.inv(normal)
        drift, pull = gradient @ inverse / penalty, gain.conj() @ inverse
        linear, shrink = generation.linear / penalty, 1 / (1 + 2 * generation.quadratic / penalty)
        shape = (min(_BATCH, limit - used), len(levels))
        for heard in np.ones(shape, np.bool_) if exchange is None else np.ascontiguousarray(exchange(shape[0])):
            u = (offers - debts) @ inverse + ((clipped - row_debts - offset) @ pull).real - drift
            values = u @ gain.T + offset
            previous, previous_clipped = offers, clipped
            debts += offers + _RELAXATION * (u - offers)
            row_debts += clipped + _RELAXATION * (values - clipped)
            offers = offers.copy()
            _fill_places(
                debts, problem.place, most_kw, cars.need_kwh, hours, unmet / penalty, heard, levels, power_kw, offers
            )
            offers[:, places:] = np.clip((debts[:, places:] - linear) * shrink, generation.low, generation.high)
            clipped = _clip(row_debts, radius)
            debts -= offers
            row_debts -= clipped
        used += shape[0]

        primal = max(_largest(u - offers), _largest(values - clipped)) / typical_kw
        dual = penalty * _largest(offers - previous + ((clipped - previous_clipped) @ gain.conj()).real)
        dual /= max(marginal, penalty * _largest(debts))
        excess = watched.excess(offers).max(axis=0)
        in_pu = _largest((values - clipped) * np.linalg.norm(problem.limits.gain[rows], axis=1))
        converged = max(_largest(u - offers) / typical_kw, in_pu, dual, excess.max(initial=0.0)) <= tolerance
        excess[np.isin(candidates, rows)] = 0.0
        worst = np.argsort(-excess)[:_NEW_ROWS]
        if (fresh := candidates[worst[excess[worst] > tolerance / 2]]).size:
            rows = np.concatenate([rows, fresh])
            gain, offset, radius = _unit_rows(problem.limits.only(rows))
            clipped = np.hstack([clipped, _clip(offers @ gain.T + offset, radius)[:, -len(fresh) :]])
            row_debts = np.hstack([row_debts, np.zeros((len(hours), len(fresh)))])
        elif not converged and used >= hold_until and not 0.2 < (balance := (primal + 1e-12) / (dual + 1e-12)) < 5:
            hold_until = used + used // 2  # a penalty that keeps changing can set the iterates swinging for good
            wanted = penalty * np.clip(np.sqrt(balance), 0.2, 5.0)
            change = float(np.clip(wanted, 1e-4 * marginal / typical_kw, 1e4 * marginal / typical_kw)) / penalty
            penalty, debts, row_debts = penalty * change, debts / change, row_debts / change

    plan, binding = power_kw.T * hours[:, None], row_debts.any(axis=0)
    row_prices = penalty * row_debts[:, binding]
    return Coordinated(plan, offers[:, places:], penalty * debts, rows[binding], row_prices, penalty, used, converged)


def _largest(values: NDArray[np.float64] | NDArray[np.complex128]) -> float:
    return float(np.abs(values).max(initial=0.0))


def _unit_rows(limits: Limits) -> Limits:
    """The same limits in kW of the devices that move them, so that one penalty suits all."""
    norms = np.maximum(np.linalg.norm(limits.gain, axis=1), 1e-12)
    return Limits(limits.gain / norms[:, None], limits.offset / norms, limits.radius / norms)


def _clip(values: NDArray[np.complex128], radius: Floats) -> NDArray[np.complex128]:
    clipped: NDArray[np.complex128] = values * np.minimum(radius / (np.abs(values) + 1e-300), 1.0)
    return clipped


@njit(cache=True)
def _fill_places(
    target_kw: Floats,
    place: Ints,
    most_kw: Floats,
    need_kwh: Floats,
    hours: Floats,
    top: float,
    heard: Mask,
    levels: Floats,
    power_kw: Floats,
    sums_kw: Floats,
) -> None:
    """Let each car in turn fill the valley between its place's target and the other cars there.

    A car takes clip(level - others + target, 0, most), at the level that meets its need, or at `top` if that is
    lower: there a further kWh costs what going without it does. `power_kw` is cars by slots, `sums_kw` slots by places.
    """
    slots = len(hours)
    ground, taken, free = np.empty(slots), np.empty(slots), np.empty(slots)
    for car in range(len(place)):
        if not heard[car]:
            continue
        column, most, power = place[car], most_kw[car], power_kw[car]
        low, high = top, top
        for slot in range(slots):
            ground[slot] = sums_kw[slot, column] - power[slot] - target_kw[slot, column]
            low = min(low, ground[slot])
        level, bracketed = min(max(levels[car], low), high), False
        for _ in range(100):
            for slot in range(slots):
                depth = level - ground[slot]
                taken[slot] = min(max(depth, 0.0), most[slot])
                free[slot] = (depth > 0.0) & (depth < most[slot])
            short, width = need_kwh[car] - dot(hours, taken), dot(hours, free)
            if abs(short) <= 1e-10 or (short > 0.0 and level >= top) or high - low <= 1e-14 * abs(level):
                break
            if short > 0.0:
                low = level
            else:
                high, bracketed = level, True
            newton = level + short / width if width > 0.0 else high
            level = newton if low < newton < high else (low + high) / 2 if bracketed else top
        levels[car] = level
        for slot in range(slots):
            new = min(max(level - ground[slot], 0.0), most[slot])
            sums_kw[slot, column] += new - power[slot]
            power[slot] = new
