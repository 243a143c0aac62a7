"""The uncertainty sets, the bundle method and the storage constraints, against independent answers."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

from cosim.components.devices.storage import energy_after, inflow_kw, leak_per_hour
from cosim.components.planning.bundle import descend, minimize
from cosim.components.planning.storage import Storage, storage_constraints
from cosim.components.planning.uncertainty import Ellipsoid, Polytope, WorstCase, trade_cost


def vertices(low, high, least, most):
    """Corners of the box inside the totals, and the points where its edges cross a total."""
    found = []
    for corner in map(np.array, product(*zip(low, high, strict=True))):
        found += [corner] if least <= corner.sum() <= most else []
        for slot, total in product(range(len(low)), (least, most)):
            point = corner.copy()
            point[slot] += total - corner.sum()
            found += [point] if low[slot] <= point[slot] <= high[slot] else []
    return np.array(found)


@pytest.mark.parametrize("seed", range(8))
def test_worst_case_equals_the_worst_of_all_vertices(seed):
    rng = np.random.default_rng(seed)
    low = rng.uniform(0, 3, (2, 4))
    high = low + rng.uniform(1, 9, low.shape)
    least, most = (low.sum(1) + share * (high - low).sum(1) for share in (0.3, 0.6))
    buy = rng.uniform(-1 if seed % 2 else 0.5, 2, 4)
    sell, need = buy - rng.uniform(0, 1, 4), rng.uniform(2, 16, 4)
    first, second = (vertices(*each) for each in zip(low, high, least, most, strict=True))
    dearest = trade_cost(need - (first[:, None] + second).reshape(-1, 4), buy, sell).sum(1).max()
    box = Polytope(low, high, least, most)
    worst = WorstCase([box], buy, sell)
    assert worst(need).cost == pytest.approx(dearest)
    assert trade_cost(need - worst.sample(rng, 2000), buy, sell).sum(1).max() <= dearest
    worst.listed = [None]  # the mixed-integer program of long horizons
    assert worst(need).cost == pytest.approx(dearest)


def test_worst_case_of_an_ellipsoid_is_on_its_edge_and_beats_a_fine_search():
    shape, center = np.array([[4.0, 1.0], [1.0, 2.0]]), np.array([5.0, 4.0])
    buy, sell, need = np.array([1.0, 2.0]), np.array([0.2, 0.5]), np.array([4.5, 3.2])
    angles = np.linspace(0, 2 * np.pi, 100_000)
    edge = center + np.c_[np.cos(angles), np.sin(angles)] @ np.linalg.cholesky(shape).T
    worst = WorstCase([Ellipsoid(center, shape)], buy, sell)
    assert worst(need).cost == pytest.approx(trade_cost(need - edge, buy, sell).sum(1).max(), abs=1e-6)
    inside = worst.sample(np.random.default_rng(0), 500) - center
    assert ((inside @ np.linalg.inv(shape)) * inside).sum(1).max() <= 1


def test_an_empty_set_and_crossed_prices_are_refused():
    with pytest.raises(ValueError, match="no harvest"):
        Polytope(np.zeros((1, 2)), np.ones((1, 2)), total_low=3.0)
    with pytest.raises(ValueError, match="slot 2"):
        WorstCase([Polytope(np.zeros((1, 2)), np.ones((1, 2)))], np.ones(2), np.array([1.0, 2.0]))


def test_bundle_and_cutting_planes_reach_the_minimum():
    rng = np.random.default_rng(1)
    slopes, offsets = rng.normal(size=(3, 20, 6)), rng.normal(size=(3, 20))

    def oracle(x):
        values = slopes @ x + offsets
        return values.max(1), slopes[np.arange(3), values.argmax(1)]

    x = cp.Variable(6)
    least = cp.Problem(cp.Minimize(sum(cp.max(a @ x + b) for a, b in zip(slopes, offsets, strict=True)))).solve()
    assert minimize(oracle, np.ones(6), 1.0, tolerance=1e-8).value == pytest.approx(least, abs=1e-6)
    search = descend(oracle, np.ones(6), 1.0, low=-5.0, high=5.0, proximal=False)
    assert next(state for state in search if state.predicted < 1e-7).value == pytest.approx(least, abs=1e-6)


def test_planned_energy_is_what_the_battery_model_gives():
    storage = Storage(*np.array([[3.0], [4.0], [1.0], [10.0], [0.9], [0.8], [0.2]]))
    charge, discharge = cp.Variable((1, 6)), cp.Variable((1, 6))
    energy, constraints = storage_constraints(storage, 2.0, charge, discharge, np.array([5.0]))
    cp.Problem(cp.Minimize(cp.sum((charge - discharge) @ np.array([1, 5, 1, 1, 9, 3.0]))), constraints).solve()
    level = 5.0
    for power, planned in zip((charge - discharge).value[0], energy.value[0], strict=True):
        level = energy_after(level, inflow_kw(power, 0.9, 0.8), float(leak_per_hour(np.array(0.2))), 2.0)
        assert planned == pytest.approx(level, abs=1e-5)
    assert (energy.value.min(), energy.value.max()) == pytest.approx((1.0, 10.0), abs=1e-5)
