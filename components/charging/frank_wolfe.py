"""The rounds of a charging negotiation: the cars' answer to a ranking of slots, and the centre's two ways to use it."""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..arrays import Floats, Ints, Mask
from ..kernels import dot
from .allocator import sort_by
from .requests import Requests

_BLOCK = 512  # cars at a time, so that their numbers stay in the first-level cache however large the fleet


@njit(cache=True)
def fill_greedily(cars: Requests, ranking: Ints, total_kwh: Floats, weight: float, plan_kwh: Floats) -> None:
    """Let each car take all it can in the best-ranked slots until its need is met.

    That is its cheapest feasible plan under any prices with this ranking. Writes the sum over cars to `total_kwh`
    and, unless `weight` is zero, adds `weight` times each car's answer to `plan_kwh`.
    """
    for slot in range(len(total_kwh)):
        total_kwh[slot] = 0.0
    left, taken, ones = np.empty(_BLOCK), np.empty(_BLOCK), np.ones(_BLOCK)
    for first in range(0, len(cars.need_kwh), _BLOCK):
        last = first + _BLOCK
        arrival, departure, power = cars.arrival_h[first:last], cars.departure_h[first:last], cars.max_kw[first:last]
        counted = ones[: len(power)]
        for car in range(len(power)):
            left[car] = cars.need_kwh[first + car]
        for slot in ranking:
            begin, end = cars.edges_h[slot], cars.edges_h[slot + 1]
            for car in range(len(power)):
                # Plain comparisons compile to vector instructions; min and max do not.
                until = departure[car] if departure[car] < end else end
                since = arrival[car] if arrival[car] > begin else begin
                room = power[car] * (until - since) if until > since else 0.0
                kwh = room if room < left[car] else left[car]
                taken[car] = kwh
                left[car] -= kwh
            total_kwh[slot] += dot(counted, taken)
            if weight != 0.0:
                _add(plan_kwh[slot, first:last], weight, taken)


class Answers(NamedTuple):
    """The summed answers that the centre keeps, with a QR factorisation of them. One row for each."""

    rankings: Ints
    """The ranking that was answered; -1 for the plans that the cars began with."""
    totals_kwh: Floats
    weights: Floats
    q: Floats
    r: Floats


@njit(cache=True)
def _add(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@njit(cache=True)
def _factor(kept: Answers, row: int, root: Floats, origin: Floats, border: float) -> bool:
    """Extend the factorisation by one answer. False if it is an affine combination of the earlier ones."""
    new = kept.q[row]
    for slot in range(len(root)):
        new[slot] = root[slot] * (kept.totals_kwh[row, slot] - origin[slot])
    new[-1] = border
    before = dot(new, new)
    for i in range(row):
        kept.r[row, i] = 0.0
    for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
        for i in range(row):
            along = dot(kept.q[i], new)
            kept.r[row, i] += along
            _add(new, -along, kept.q[i])
    after = dot(new, new)
    if after <= 1e-24 * before:
        return False
    kept.r[row, row] = np.sqrt(after)
    for i in range(len(new)):
        new[i] /= kept.r[row, row]
    return True


@njit(cache=True)
def _forget(kept: Answers, row: int, size: int) -> None:
    """Remove one answer, and restore the triangular factor by Givens rotations."""
    for i in range(row, size - 1):
        kept.weights[i] = kept.weights[i + 1]
        for slot in range(kept.rankings.shape[1]):
            kept.rankings[i, slot] = kept.rankings[i + 1, slot]
            kept.totals_kwh[i, slot] = kept.totals_kwh[i + 1, slot]
        for j in range(i + 2):
            kept.r[i, j] = kept.r[i + 1, j]
    for i in range(row, size - 1):
        length = np.hypot(kept.r[i, i], kept.r[i, i + 1])
        cos, sin = kept.r[i, i] / length, kept.r[i, i + 1] / length
        for j in range(i, size - 1):
            a, b = kept.r[j, i], kept.r[j, i + 1]
            kept.r[j, i], kept.r[j, i + 1] = cos * a + sin * b, cos * b - sin * a
        upper, lower = kept.q[i], kept.q[i + 1]
        for j in range(len(upper)):
            upper[j], lower[j] = cos * upper[j] + sin * lower[j], cos * lower[j] - sin * upper[j]


@njit(cache=True)
def _reweight(kept: Answers, size: int, offset: Floats, border: float) -> int:
    """Move to the cheapest convex combination of the kept answers, forget those of no weight, return how many stay."""
    best = np.empty(size)
    while True:
        along, norm = border, 0.0
        for i in range(size):
            best[i] = -dot(offset, kept.q[i])
            along -= best[i] * kept.q[i, -1]
            norm += kept.q[i, -1] ** 2
        for i in range(size):
            best[i] += kept.q[i, -1] * along / norm
        for i in range(size - 1, -1, -1):
            best[i] /= kept.r[i, i]
            _add(best[:i], -best[i], kept.r[i])
        step, blocking = 1.0, size
        for i in range(size):
            if best[i] < 0.0 and kept.weights[i] <= step * (kept.weights[i] - best[i]):
                step, blocking = kept.weights[i] / (kept.weights[i] - best[i]), i
        total = 0.0
        for i in range(size):
            kept.weights[i] = max(kept.weights[i] + step * (best[i] - kept.weights[i]), 0.0)
            total += kept.weights[i]
        for i in range(size):
            kept.weights[i] /= total
        if blocking == size:
            return size
        _forget(kept, blocking, size)
        size -= 1


@njit(cache=True)
def corrective_rounds(
    cars: Requests,
    curvature: Floats,
    slope: Floats,
    start_kwh: Floats,
    origin: Floats,
    kept: Answers,
    size: int,
    refactor: bool,
    rounds: int,
    enough: float,
    total_kwh: Floats,
) -> tuple[int, int, float, bool]:
    """Minimise sum(curvature x^2 / 2 + slope x) over the cars' summed plans x, by Wolfe's (1976) method.

    After each round the centre solves a non-negative least-squares problem for the best mix of the `size` answers it
    has kept, measured from `origin`. Updating one factorisation makes that cost slots^2 a round, not slots^3.
    `refactor` says that the cost has changed. Writes x to `total_kwh`, and returns the new size, the rounds used, the
    duality gap, and whether the gap is below `enough` or cannot fall further.
    """
    slots = len(slope)
    root, offset, gradient, ranking = np.empty(slots), np.empty(slots), np.empty(slots), np.empty(slots, np.int64)
    border = 1e-30
    for slot in range(slots):
        root[slot] = np.sqrt(curvature[slot])
        offset[slot] = root[slot] * origin[slot] + slope[slot] / root[slot]
        border += curvature[slot] * origin[slot] ** 2
        ranking[slot] = slot
    border = np.sqrt(border)
    if refactor:
        for row in range(size):
            if not _factor(kept, row, root, origin, border):
                size = row
                break
        size = _reweight(kept, size, offset, border)
    gap, used, stalled = np.inf, 0, False
    while True:
        for slot in range(slots):
            total_kwh[slot] = 0.0
        for i in range(size):
            _add(total_kwh, kept.weights[i], kept.totals_kwh[i])
        if used == rounds or stalled:
            return size, used, gap, stalled
        for slot in range(slots):
            gradient[slot] = curvature[slot] * total_kwh[slot] + slope[slot]
        sort_by(gradient, ranking)
        fill_greedily(cars, ranking, kept.totals_kwh[size], np.float64(0.0), start_kwh)
        used += 1
        gap = 0.0
        for slot in range(slots):
            gap += gradient[slot] * (total_kwh[slot] - kept.totals_kwh[size, slot])
            kept.rankings[size, slot] = ranking[slot]
        if gap <= enough or size > slots or not _factor(kept, size, root, origin, border):
            return size, used, gap, True
        kept.weights[size] = 0.0
        size = _reweight(kept, size + 1, offset, border)
        # In exact arithmetic the newest answer always stays; if it went, rounding has the last word.
        for slot in range(slots):
            stalled = stalled or kept.rankings[size - 1, slot] != ranking[slot]


@njit(cache=True)
def stepped_rounds(
    cars: Requests,
    base_kw: Floats,
    limit_kw: Floats,
    stiffness: float,
    heard: Mask,
    steps: Floats,
    enough: float,
    settled: Mask,
    plan_kwh: Floats,
) -> tuple[int, float]:
    """Randomised block Frank-Wolfe: in round k the cars in `heard[k]` move `steps[k]` of the way to their answer.

    The marginal cost of a slot with charging power p is `base_kw + p + stiffness * max(p - limit_kw, 0)`. A negative
    step asks for a line search. Stops once every car has been heard (`settled`) in an unbroken run of rounds whose
    gap was below `enough`. Returns the rounds used and the last gap, scaled up from the cars heard to all.
    """
    slots, count = plan_kwh.shape
    power, gradient, move, ranking = np.empty(slots), np.empty(slots), np.empty(slots), np.empty(slots, np.int64)
    mask, need, unused = np.empty(count), np.empty(count), np.empty(slots)
    answering = Requests(cars.edges_h, cars.arrival_h, cars.departure_h, cars.max_kw, need)
    hours = np.empty(slots)
    for car in range(count):
        mask[car] = 1.0
    for slot in range(slots):
        hours[slot] = cars.edges_h[slot + 1] - cars.edges_h[slot]
        power[slot] = dot(mask, plan_kwh[slot]) / hours[slot]
        ranking[slot] = slot
    gap = np.inf
    for k in range(len(steps)):
        present = 0
        for car in range(count):
            mask[car] = 1.0 if heard[k, car] else 0.0
            need[car] = mask[car] * cars.need_kwh[car]
            present += heard[k, car]
        if present == 0:
            continue
        for slot in range(slots):
            gradient[slot] = base_kw[slot] + power[slot] + stiffness * max(power[slot] - limit_kw[slot], 0.0)
        sort_by(gradient, ranking)
        fill_greedily(answering, ranking, move, np.float64(0.0), plan_kwh)
        for slot in range(slots):
            move[slot] -= dot(mask, plan_kwh[slot])
        gap = -dot(gradient, move) * count / present
        done = True
        for car in range(count):
            settled[car] = gap <= enough and (settled[car] or heard[k, car])
            done = done and settled[car]
        if done:
            return k + 1, gap
        step = steps[k]
        if step < 0.0:
            step = _search(base_kw, limit_kw, stiffness, power, move, hours)
        if step > 0.0:
            for slot in range(slots):
                power[slot] += step * move[slot] / hours[slot]
                row = plan_kwh[slot]
                for car in range(count):
                    row[car] *= 1.0 - step * mask[car]
            fill_greedily(answering, ranking, unused, step, plan_kwh)
    return len(steps), gap


@njit(cache=True)
def _search(base_kw: Floats, limit_kw: Floats, stiffness: float, power: Floats, move: Floats, hours: Floats) -> float:
    """The step in [0, 1] along `move` of least cost, by Newton's method inside a bracket."""
    step, low, high = 0.0, 0.0, 1.0
    for _ in range(30):
        first, second = 0.0, 1e-300
        for slot in range(len(move)):
            p = power[slot] + step * move[slot] / hours[slot]
            first += move[slot] * (base_kw[slot] + p + stiffness * max(p - limit_kw[slot], 0.0))
            second += move[slot] ** 2 / hours[slot] * (1.0 + stiffness * (p > limit_kw[slot]))
        low, high = (step, high) if first < 0.0 else (low, step)
        following = min(max(step - first / second, 0.0), 1.0)
        if abs(following - step) <= 1e-9 * step:
            break
        step = following if low < following <= high else (low + high) / 2
    return step
