"""Valley filling for 10,000 cars by 96 slots beside cvxpy with Clarabel, and its growth up to 100,000 cars."""

import time

import cvxpy as cp
import numpy as np
from harness import race, report
from scipy.sparse import csr_array

from cosim.components.charging.requests import Requests
from cosim.components.charging.valley import fill_valley

GAP = 1e-5
HOUR = 12 + np.arange(96) / 4
SHAPE = 0.65 + 0.3 * np.cos((HOUR - 18) * np.pi / 12) + 0.05 * np.cos((HOUR - 8) * np.pi / 6)


def commuters(count, seed=0):
    """The residential travel model, from noon to noon."""
    rng = np.random.default_rng(seed)
    need_kwh = np.minimum(0.2414 * rng.lognormal(2.98, 1.14, count), 18)
    arrival_h, departure_h = rng.normal(5.47, 3.41, count), rng.normal(20.92, 3.24, count)
    return Requests(np.arange(97) / 4, arrival_h, departure_h, np.full(count, 3.45), need_kwh).attainable()


def cost(plan_kwh, base_kw):
    return ((base_kw + 4 * plan_kwh.sum(axis=1)) ** 2).sum() / 8


def with_cvxpy(cars, base_kw):
    """A variable only where a car is present, sparse matrices, loads scaled to 1, and the same gap as ours."""
    capacity = cars.capacity_kwh()
    slot, car = np.nonzero(capacity)
    entry, ones = np.arange(len(slot)), np.ones(len(slot))
    energy = cp.Variable(len(slot), nonneg=True)
    by_slot, by_car = (
        csr_array((ones, (slot, entry)), (96, len(slot))),
        csr_array((ones, (car, entry)), (capacity.shape[1], len(slot))),
    )
    load = (base_kw + 4 * (by_slot @ energy)) / base_kw.max()
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(load)), [energy <= capacity[slot, car], by_car @ energy == cars.need_kwh]
    )
    problem.solve(solver=cp.CLARABEL, tol_gap_rel=GAP)
    plan = np.zeros_like(capacity)
    plan[slot, car] = energy.value
    return plan


def main():
    fleets = {count: (commuters(count), 4.0 * count * SHAPE) for count in (1_000, 10_000, 100_000)}
    cars, base_kw = fleets[10_000]
    ours = fill_valley(cars, base_kw, tolerance=GAP)
    before = race({"ours": lambda: fill_valley(cars, base_kw, tolerance=GAP)})["ours"]
    began = time.perf_counter()
    reference = with_cvxpy(cars, base_kw)
    theirs = time.perf_counter() - began
    after = race({"ours": lambda: fill_valley(cars, base_kw, tolerance=GAP)})["ours"]
    difference = cost(ours.plan_kwh, base_kw) / cost(reference, base_kw) - 1
    assert ours.gap <= GAP
    assert abs(difference) <= GAP
    assert (ours.plan_kwh >= 0).all()
    assert (ours.plan_kwh <= cars.capacity_kwh() + 1e-9).all()
    np.testing.assert_allclose(ours.plan_kwh.sum(axis=0), cars.need_kwh, atol=1e-8)
    report("10,000 cars by 96 slots, with each car's plan", (before + after) / 2, "cvxpy with Clarabel", theirs, 100)
    print(f"  {ours.rounds} rounds, gap {ours.gap:.1e}, cost {difference:+.1e} from cvxpy's")

    times = race({count: lambda case=case: fill_valley(*case, tolerance=GAP) for count, case in fleets.items()}, 3)
    for count, seconds in times.items():
        rounds = fill_valley(*fleets[count], tolerance=GAP).rounds
        print(f"{count:>7,} cars: {seconds * 1e3:7.1f} ms, {seconds / count * 1e6:.2f} us a car, {rounds} rounds")
    print(f"ten times the cars (10,000 to 100,000) takes {times[100_000] / times[10_000]:.1f} times as long")


if __name__ == "__main__":
    main()
