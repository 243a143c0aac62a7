"""Valley filling against a plain cvxpy model, with limits, prices and lost updates."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.components.charging.admm import coordinate
from cosim.components.charging.dispatch import Dispatch
from cosim.components.charging.frank_wolfe import fill_greedily
from cosim.components.charging.reference import solve_centrally
from cosim.components.charging.requests import Requests
from cosim.components.charging.valley import StepRule, cut_to_limit, fill_valley, priced_base

HOUR = 12 + np.arange(96) / 4
SHAPE = 0.65 + 0.3 * np.cos((HOUR - 18) * np.pi / 12) + 0.05 * np.cos((HOUR - 8) * np.pi / 6)
TARIFF = np.select([(HOUR >= 16) & (HOUR < 21), (HOUR >= 24) & (HOUR < 27)], [0.4, -0.02], 0.2)
seeds = st.integers(0, 10**6)


def commuters(count, seed=0):
    rng = np.random.default_rng(seed)
    need = np.minimum(0.24 * rng.lognormal(2.98, 1.14, count), 18)
    cars = Requests(
        np.arange(97) / 4, rng.normal(5.5, 3.4, count), rng.normal(21, 3.2, count), np.full(count, 3.45), need
    )
    return cars.attainable()


def awkward(seed):
    """Few cars with any windows and needs, on uneven slots."""
    rng = np.random.default_rng(seed)
    count, slots = rng.integers(1, 12), rng.integers(1, 20)
    edges = np.cumsum(np.append(0.0, rng.choice([1e-4, 0.1, 0.25, 1.0], slots)))
    arrival = rng.uniform(-0.3, 1, count) * edges[-1]
    departure = arrival + rng.uniform(0, 1, count) * edges[-1]
    need = rng.uniform(0, 6, count) * edges[-1] * (rng.random(count) > 0.1)
    base = rng.uniform(-20, 60, slots).round(rng.choice([-1, 3]))
    return Requests(edges, arrival, departure, rng.uniform(1, 22, count), need), base, rng


def optimum(cars, base_kw, limit_kw=np.inf, price=0.0, slope=1.0):
    """The most energy that can be delivered, and the least cost of delivering it."""
    hours, capacity = cars.slot_h, cars.capacity_kwh()
    plan = cp.Variable(capacity.shape, nonneg=True)
    power = cp.sum(plan, axis=1) / hours
    rules = [plan <= capacity, cp.sum(plan, axis=0) <= cars.need_kwh] + [power <= limit_kw] * bool(
        np.isfinite(limit_kw)
    )
    most = cp.Problem(cp.Maximize(cp.sum(plan)), rules).solve(solver=cp.HIGHS)
    supply = (base_kw + power) / 100
    cost = hours @ (cp.multiply(price, supply) * 100 + slope * 1e4 / 2 * cp.square(supply))
    return most, cp.Problem(cp.Minimize(cost), [*rules, cp.sum(plan) >= most - 1e-8]).solve(solver=cp.CLARABEL)


def cost_of(plan, cars, base_kw, price=0.0, slope=1.0):
    supply = base_kw + plan.sum(axis=1) / cars.slot_h
    return cars.slot_h @ (price * supply + slope * supply**2 / 2)


def assert_feasible(plan, cars):
    assert plan.min() >= -1e-12
    assert (plan <= cars.capacity_kwh() + 1e-9).all()
    np.testing.assert_allclose(plan.sum(axis=0), cars.attainable().need_kwh, atol=1e-8)


def test_a_car_fills_the_best_slots_and_puts_the_rest_in_the_next():
    cars = Requests(np.arange(5.0), np.array([0.5]), np.array([4.0]), np.array([2.0]), np.array([3.5]))
    total, plan = np.empty(4), np.zeros((4, 1))
    fill_greedily(cars, np.array([2, 0, 3, 1]), total, 1.0, plan)
    assert total.tolist() == plan[:, 0].tolist() == [1.0, 0.0, 2.0, 0.5]


def test_a_fleet_of_several_blocks_is_summed_whole():
    cars = commuters(1300)
    assert_feasible(fill_valley(cars, 5000 * SHAPE).plan_kwh, cars)


@pytest.mark.parametrize(
    ("limit_kw", "price", "slope"),
    [(np.inf, 0, 1), (25, 0, 1), (10, 0, 1), (np.inf, TARIFF, 0), (25, TARIFF, 0), (10, TARIFF, 0), (40, TARIFF, 1e-3)],
)
def test_with_all_cars_known_every_solver_finds_the_optimum(limit_kw, price, slope):
    cars, base, price = commuters(59), 150 * SHAPE, price + 0 * SHAPE
    most, least = optimum(cars, base, limit_kw, price, slope)
    assert (most < cars.need_kwh.sum() - 1) == (limit_kw == 10)
    negotiated = fill_valley(cars, priced_base(cars, base, price, slope), limit_kw)
    assert negotiated.converged
    assert_feasible(negotiated.plan_kwh, cars)
    problem = Dispatch.at_site(cars, base, price, slope, limit_kw)
    for plan, within in (
        (cut_to_limit(negotiated.plan_kwh, cars.slot_h, limit_kw), 1e-6),
        (solve_centrally(problem)[0], 1e-6),
        (coordinate(problem).plan_kwh, 1e-3),
    ):
        assert plan.sum() == pytest.approx(most, rel=within)
        assert cost_of(plan, cars, base, price, slope) == pytest.approx(least, rel=within)
        assert (plan.sum(axis=1) / cars.slot_h).max() <= limit_kw * (1 + within)


@given(seeds)
def test_awkward_cases_deliver_most_at_least_cost(seed):
    cars, base, rng = awkward(seed)
    limit_kw = rng.choice([np.inf, 0.0, *rng.uniform(1, 30, 3)])
    plan = fill_valley(cars, base, limit_kw).plan_kwh
    assert_feasible(plan, cars)
    plan, (most, least) = cut_to_limit(plan, cars.slot_h, limit_kw), optimum(cars, base, limit_kw)
    assert plan.sum() == pytest.approx(most, abs=1e-4)
    assert cost_of(plan, cars, base) == pytest.approx(least, rel=1e-5, abs=1e-3)


@given(
    seeds, st.sampled_from(["corrective", "line_search", "diminishing", "recursive"]), st.sampled_from([0.1, 0.9, 1.0])
)
def test_plans_are_feasible_whatever_is_lost(seed, name, loss):
    cars, base, rng = awkward(seed)
    result = fill_valley(
        cars,
        base,
        rng.choice([np.inf, 5.0]),
        start_kwh=rng.normal(0, 3, (len(base), len(cars.need_kwh))),
        rule=StepRule(name),
        rounds=int(rng.integers(1, 50)),
        exchange=lambda rounds: rng.random((rounds, len(cars.need_kwh))) >= loss,
    )
    assert_feasible(result.plan_kwh, cars)


@pytest.mark.parametrize(
    "rule", [StepRule(), StepRule("diminishing"), StepRule("recursive"), StepRule("diminishing", 0.5, 0.8)], ids=str
)
def test_lost_updates_still_converge(rule):
    cars, base, rng = commuters(63), 1000 * SHAPE, np.random.default_rng(1)
    least = cost_of(fill_valley(cars, base).plan_kwh, cars, base)

    def error(rounds):
        plan = fill_valley(
            cars, base, rule=rule, rounds=rounds, exchange=lambda n: rng.random((n, 63)) < 10 / 63
        ).plan_kwh
        return cost_of(plan, cars, base) / least - 1

    assert 0 < error(2000) < 1e-5 < error(20)


def test_repeating_a_ranking_for_the_cars_that_missed_it_reaches_the_same_plans():
    cars, base = commuters(63), 1000 * SHAPE
    turns = itertools.cycle(np.arange(63) % 3 == third for third in range(3))
    clean = fill_valley(cars, base)
    lossy = fill_valley(cars, base, exchange=lambda rounds: np.array(list(itertools.islice(turns, rounds))))
    assert lossy.converged
    assert lossy.rounds == pytest.approx(3 * clean.rounds, abs=9)
    np.testing.assert_allclose(lossy.plan_kwh.sum(axis=1), clean.plan_kwh.sum(axis=1), atol=0.05)


def test_a_negotiation_that_nobody_hears_is_given_up_early():
    result = fill_valley(commuters(10), 50 * SHAPE, exchange=lambda rounds: np.zeros((rounds, 10), bool))
    assert not result.converged
    assert result.rounds < 100


@pytest.mark.parametrize("rounds", [None, 10])
def test_a_car_that_is_never_heard_keeps_its_plan(rounds):
    cars, heard = commuters(10), np.arange(10) != 3
    plan = fill_valley(cars, 50 * SHAPE, rounds=rounds, exchange=lambda count: np.tile(heard, (count, 1))).plan_kwh
    np.testing.assert_array_equal(plan[:, 3], cars.feasible_plan()[:, 3])
    assert cost_of(plan, cars, 50 * SHAPE) < cost_of(cars.feasible_plan(), cars, 50 * SHAPE)


def test_step_sizes_follow_their_formulas_and_bounds():
    k = np.arange(100)
    np.testing.assert_allclose(StepRule("diminishing").sizes(0, 100, 1.0, 1.0), 2 / (k + 2))
    steps = StepRule("recursive").sizes(0, 100, 0.3, 1.0)
    assert ((1 / (0.3 * k + 1) <= steps) & (steps <= 2 / (0.3 * k + 2))).all()
    np.testing.assert_array_equal(StepRule("recursive").sizes(40, 60, 0.3, steps[39]), steps[40:])


def test_correction_and_a_warm_start_save_rounds():
    cars, base = commuters(120), 400 * SHAPE
    corrective = fill_valley(cars, base, tolerance=1e-4)
    published = fill_valley(cars, base, rule=StepRule("diminishing"), tolerance=1e-4, rounds=50_000)
    assert published.converged
    assert published.rounds > 10 * corrective.rounds
    assert fill_valley(cars, base, tolerance=1e-4, start_kwh=corrective.plan_kwh).rounds == 1
