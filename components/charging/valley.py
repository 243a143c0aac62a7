"""Valley filling by negotiation: the centre ranks the slots, and hears only the sum of the cars' answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Floats, Mask
from .frank_wolfe import Answers, corrective_rounds, fill_greedily, stepped_rounds
from .requests import Requests

Exchange = Callable[[int], Mask]
"""Given a number of rounds, says which cars get through in each: an array of rounds by cars."""

StepName = Literal["corrective", "line_search", "diminishing", "recursive"]

CORRECTIVE_ROUNDS = 10_000
STEPPED_ROUNDS = 200
_PATIENCE = 20  # the rounds of silence after which the centre stops waiting for a car
_STIFFNESS = 1e3  # how much faster the marginal cost rises above the site limit than below it
_SOFT_STIFFNESS = 10.0  # stepped rounds converge more slowly the stiffer the cost


@dataclass(frozen=True)
class StepRule:
    """How far the cars move towards their answers in round k, when a share `a` of them gets through.

    `diminishing` is 2 / (scale a k^decay + 2); `recursive` starts at g = 1 and goes on with
    (sqrt(a^2 g^4 + 4 g^2) - a g^2) / 2. `corrective` needs every answer, so it repeats a ranking for the cars that
    missed it, and gives way to `line_search` if one stays silent.
    """

    name: StepName = "corrective"
    scale: float = 1.0
    decay: float = 1.0

    def sizes(self, first: int, count: int, share: float, previous: float) -> Floats:
        """The steps of `count` rounds from round `first`, after a step of `previous`; -1 stands for a line search."""
        if self.name == "diminishing":
            return 2 / (self.scale * share * np.arange(first, first + count, dtype=np.float64) ** self.decay + 2)
        steps = np.full(count, -1.0)
        if self.name == "recursive":
            for k in range(count):
                square = previous**2
                previous = ((share**2 * square**2 + 4 * square) ** 0.5 - share * square) / 2 if first + k else 1.0
                steps[k] = previous
        return steps


class Negotiated(NamedTuple):
    plan_kwh: Floats
    """Slots by cars, feasible for every car. It passes the site limit where the requests leave no other way."""
    rounds: int
    gap: float
    """The last duality gap, as a share of the cost that the cars add; NaN if no car was heard."""
    converged: bool


def fill_valley(
    cars: Requests,
    base_kw: Floats,
    limit_kw: float = np.inf,
    *,
    start_kwh: Floats | None = None,
    rule: StepRule = StepRule(),
    tolerance: float = 1e-7,
    rounds: int | None = None,
    exchange: Exchange | None = None,
) -> Negotiated:
    """Minimise sum(hours * (base_kw + p)^2) / 2 over feasible plans, where p is the cars' total power in a slot.

    p stays within `limit_kw` if the requests allow; if not, the energy above the limit is the least possible, so that
    `cut_to_limit` gives the cheapest of the plans that deliver most. Requests beyond a car's own reach are cut first.
    Stops at a duality gap of `tolerance` times the cost that the cars add, or after `rounds`.
    """
    cars = cars.attainable()
    plan = cars.feasible_plan(start_kwh)
    if not cars.need_kwh.any():
        return Negotiated(plan, 0, 0.0, True)
    base_kw = base_kw - base_kw.min()  # total energy is fixed, so a constant changes nothing but the rounding
    draws = _Draws(exchange, len(cars.need_kwh))
    used, gap, done = 0, np.inf, False
    if rule.name == "corrective":
        plan, used, gap, done = _correct(cars, base_kw, limit_kw, plan, tolerance, rounds or CORRECTIVE_ROUNDS, draws)
    left = STEPPED_ROUNDS if rounds is None else rounds - used
    if not done and left > 0:
        more, gap, done = _step(cars, base_kw, limit_kw, plan, tolerance, left, draws, rule)
        used += more
    gap = max(gap, 0.0) / _added_cost(cars, base_kw, plan.sum(axis=1)) if np.isfinite(gap) else np.nan
    return Negotiated(plan, used, gap, done)


def cut_to_limit(plan_kwh: Floats, slot_h: Floats, limit_kw: float) -> Floats:
    """The plan, with every slot that passes the limit scaled down to it."""
    scale = np.minimum(limit_kw * slot_h / np.maximum(plan_kwh.sum(axis=1), 1e-12), 1.0)
    cut: Floats = plan_kwh * scale[:, None]
    return cut


def priced_base(cars: Requests, base_kw: Floats, price: Floats, price_slope: float) -> Floats:
    """The base load whose valley filling minimises sum(hours * (price * p + price_slope * (base_kw + p)^2 / 2)).

    With no slope only the order of the prices matters, so each price level becomes a terrace higher than any load on
    the one below, and slots of equal price are still filled evenly.
    """
    if price_slope > 0.0:
        return base_kw + price / price_slope
    terrace_kw = np.ptp(base_kw) + 1.5 * cars.max_kw.sum()
    terraced: Floats = base_kw + terrace_kw * np.unique(price.round(12), return_inverse=True)[1]
    return terraced


class _Draws:
    """Who is heard in the coming rounds. Drawn in growing batches, so that a link counts few rounds never held."""

    def __init__(self, exchange: Exchange | None, count: int) -> None:
        self._exchange, self._batch = exchange, 2
        self._heard = np.empty((0, count), np.bool_)

    def peek(self, at_most: int) -> Mask:
        if not len(self._heard):
            self._batch = min(2 * self._batch, 64)
            shape = (min(self._batch, at_most), self._heard.shape[1])
            heard = np.ones(shape, np.bool_) if self._exchange is None else self._exchange(shape[0])
            self._heard = np.ascontiguousarray(heard)
        return self._heard[:at_most]

    def spend(self, rounds: int) -> None:
        self._heard = self._heard[rounds:]

    def hear_everyone(self, at_most: int) -> tuple[int, bool]:
        """Spend rounds until each car has been heard once. Returns how many, and whether `at_most` were enough."""
        spent, heard = 0, np.zeros(self._heard.shape[1], np.bool_)
        while spent < at_most and not heard.all():
            heard |= self.peek(at_most - spent)[0]
            self.spend(1)
            spent += 1
        return spent, bool(heard.all())


def _added_cost(cars: Requests, base_kw: Floats, total_kwh: Floats) -> float:
    return float(total_kwh @ (base_kw + total_kwh / cars.slot_h / 2))


def _correct(
    cars: Requests, base_kw: Floats, limit_kw: float, start: Floats, tolerance: float, rounds: int, draws: _Draws
) -> tuple[Floats, int, float, bool]:
    """Fully corrective rounds, while every car answers. Returns plans, rounds, gap and whether the work is done.

    Slots found above the limit get a stiff penalty, and the method of multipliers then moves it until they sit on
    the limit. Pushing load out of one slot can only raise the others, so a slot never has to be released.
    """
    hours, slots = cars.slot_h, len(base_kw)
    origin = start.sum(axis=1)
    rows = slots + 2
    kept = Answers(
        np.empty((rows, slots), np.int64),
        np.empty((rows, slots)),
        np.empty(rows),
        np.empty((rows, slots + 1)),
        np.empty((rows, rows)),
    )
    kept.rankings[0], kept.totals_kwh[0], kept.weights[0] = -1, origin, 1.0
    total, stiffness, target_kw = origin.copy(), np.zeros(slots), np.zeros(slots)
    size, used, gap, refactor, done, corrections = 1, 0, np.inf, True, False, 0
    while used < rounds and not done:
        complete = np.atleast_1d(draws.peek(rounds - used).all(axis=1))
        batch = len(complete) if complete.all() else int(complete.argmin())
        if batch == 0:
            # Half of the last rounds are kept back, so that one silent car cannot stop all the others from planning.
            spent, everyone = draws.hear_everyone(min(_PATIENCE, (rounds - used) // 2))
            used += spent
            if not everyone:
                break
        enough = tolerance * _added_cost(cars, base_kw, total)
        curvature, slope = (1 + stiffness) / hours, base_kw - stiffness * target_kw
        size, more, gap, solved = corrective_rounds(
            cars, curvature, slope, start, origin, kept, size, refactor, max(batch, 1), enough, total
        )
        if batch:
            used += more
            draws.spend(more)
        refactor = False
        if not solved or tolerance * _added_cost(cars, base_kw, total) < gap <= enough:
            continue
        excess_kw = total / hours - limit_kw
        over = excess_kw > 1e-9 * limit_kw
        fresh = over & (stiffness == 0.0)
        if fresh.any():
            stiffness[fresh], target_kw[fresh] = _STIFFNESS * (1 + base_kw.max() / max(limit_kw, 1e-3)), limit_kw
        elif over.any() and corrections < 2:
            target_kw -= np.where(stiffness > 0.0, excess_kw, 0.0)
            corrections += 1
        else:
            done = True
        refactor = True
    plan, began = start, int(kept.rankings[0, 0] < 0)
    for part, block in cars.blocks():
        mix = start[:, part] * (kept.weights[0] * began)
        for row in range(began, size):
            fill_greedily(block, kept.rankings[row], total, kept.weights[row], mix)
        plan[:, part] = mix
    return plan, used, gap, done


def _step(
    cars: Requests,
    base_kw: Floats,
    limit_kw: float,
    plan: Floats,
    tolerance: float,
    rounds: int,
    draws: _Draws,
    rule: StepRule,
) -> tuple[int, float, bool]:
    """Stepped rounds, which change `plan` in place. Returns rounds, the last gap and whether the work is done."""
    settled = np.zeros(plan.shape[1], np.bool_)
    stiffness = _SOFT_STIFFNESS * (1 + base_kw.max() / max(limit_kw, 1e-3))
    target_kw = np.full(len(base_kw), float(limit_kw))
    used, gap, previous, answers = 0, np.inf, 1.0, 0
    total = plan.sum(axis=1)
    while used < rounds and not settled.all():
        heard = draws.peek(rounds - used)
        answers += int(np.count_nonzero(heard))
        steps = rule.sizes(used, len(heard), answers / (len(settled) * (used + len(heard))), previous)
        enough = tolerance * _added_cost(cars, base_kw, total)
        more, last_gap = stepped_rounds(cars, base_kw, target_kw, stiffness, heard, steps, enough, settled, plan)
        draws.spend(more)
        used, previous, gap = used + more, steps[-1], last_gap if np.isfinite(last_gap) else gap
        total = plan.sum(axis=1)
        if len(heard) >= _PATIENCE and settled[heard.any(axis=0)].all():
            break  # the cars that answer have nothing to gain, and the others stay silent
        if np.isfinite(limit_kw) and len(heard) > 16:  # after a short batch the plans say little about the multipliers
            target_kw = np.minimum(target_kw - (total / cars.slot_h - limit_kw), limit_kw)
    return used, gap, bool(settled.all())
