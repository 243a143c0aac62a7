from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from cosim.components.beamforming import downlink, energy
from cosim.components.beamforming.errors import directions
from cosim.components.beamforming.harvest import enclosing_ellipsoid
from cosim.components.planning.storage import Storage
from cosim.components.planning.uncertainty import Ellipsoid, Polytope, WorstCase

PRICES = np.array([1.0, 0.4])


def link_of(h, error=0.1, target=0.5, most=100.0):
    ones = np.ones(len(h))
    return downlink.Downlink(h, error * np.linalg.norm(h, axis=1), target * ones, ones, np.full(2, most))


def serve(link):
    return downlink.serve(link, PRICES, np.random.default_rng(0))


def cost(beams):
    return PRICES @ downlink.station_power(beams, 2)


def test_robust_beams_match_the_relaxation_in_cvxpy_and_survive_every_draw(gaussian):
    link = link_of(gaussian(3, 4))
    x, t = [cp.Variable((4, 4), hermitian=True) for _ in range(3)], cp.Variable(3, nonneg=True)
    constraints = [each >> 0 for each in x]
    for k in range(3):
        sides, form = np.vstack([np.eye(4), link.h[k]]), x[k] / 0.5 - (sum(x) - x[k])
        ball = cp.diag(cp.hstack([t[k]] * 4 + [-1 - t[k] * link.radius[k] ** 2]))
        constraints.append(sides @ form @ sides.conj().T + ball >> 0)
    least = cp.Problem(cp.Minimize(np.repeat(PRICES, 2) @ cp.real(cp.diag(sum(x)))), constraints).solve(cp.CLARABEL)
    service = serve(link)
    assert service.rank_one
    assert cost(service.beams) == pytest.approx(least, rel=1e-5)
    drawn = link.h + link.radius[:, None] * directions(np.random.default_rng(0), (20_000, 3, 4))
    assert 0.5 <= downlink.sinr(drawn, service.beams, link.noise_w).min() < 0.51


def test_beams_for_exact_estimates_match_the_second_order_cone_program(gaussian):
    link, w = link_of(gaussian(3, 4), error=0.0), cp.Variable((3, 4), complex=True)
    constraints = [
        cp.norm(cp.hstack([w @ h, np.ones(1)])) <= np.sqrt(3) * cp.real(w[k] @ h) for k, h in enumerate(link.h)
    ]
    root = cp.Problem(cp.Minimize(cp.norm(w @ np.diag(np.repeat(PRICES, 2) ** 0.5), "fro")), constraints).solve()
    assert cost(serve(link).beams) == pytest.approx(root**2, rel=1e-5)
    tiny = replace(link, h=link.h * 1e-7, noise_w=link.noise_w * 1e-14)
    assert cost(serve(tiny).beams) == pytest.approx(root**2, rel=1e-5)


@pytest.mark.parametrize(
    ("target", "error", "spread_db"), [(30, 0.01, 0), (100, 0.01, 0), (10, 0.03, 20), (1, 0.1, 40)]
)
def test_high_targets_and_unequal_users_are_not_mistaken_for_infeasible(gaussian, target, error, spread_db):
    for _ in range(4):
        h = gaussian(3, 4) * 10 ** (-np.linspace(0, spread_db, 3)[:, None] / 20)
        service = serve(link := link_of(h, error, target, most=1e8))
        assert len(service.users) == 3
        assert downlink.margins(link, service.beams).min() == pytest.approx(1)
        relaxed = downlink.Relaxation(link)
        assert cost(service.beams) == pytest.approx(PRICES @ relaxed.power_w @ relaxed.cheapest(PRICES), rel=1e-4)


@pytest.mark.parametrize(("stations", "antennas"), [(1, 1), (1, 2), (2, 1), (1, 3), (3, 1)])
@pytest.mark.parametrize("error", [0.0, 0.1])
def test_a_lone_user_gets_the_power_of_the_closed_form_on_any_number_of_antennas(gaussian, stations, antennas, error):
    h = gaussian(1, stations * antennas)
    link = replace(link_of(h, error), power_max_w=np.full(stations, 1e4))
    beams = downlink.serve(link, np.ones(stations), np.random.default_rng(0)).beams
    assert (np.abs(beams) ** 2).sum() == pytest.approx(0.5 / ((1 - error) * np.linalg.norm(h)) ** 2, rel=1e-5)


def test_a_station_at_its_limit_leaves_the_rest_to_the_other(gaussian):
    link = link_of(gaussian(3, 4))
    free = downlink.station_power(serve(link).beams, 2)
    service = serve(replace(link, power_max_w=free * [100, 0.5]))
    power = downlink.station_power(service.beams, 2)
    assert len(service.users) == 3
    assert 0.499 * free[1] < power[1] <= 0.5 * free[1]
    assert power[0] > free[0]


def test_beams_are_recovered_from_matrices_of_higher_rank(gaussian):
    link = link_of(gaussian(2, 4))
    best = serve(link).beams
    blurred = best[:, :, None] * best[:, None, :].conj() + 0.01 * np.eye(4)
    beams, rank_one = downlink.recover(link, blurred, PRICES, np.random.default_rng(0))
    assert not rank_one
    assert downlink.margins(link, beams).min() == pytest.approx(1.0)
    assert cost(beams) == pytest.approx(cost(best), rel=1e-4)


def test_only_the_users_that_cannot_be_served_are_left_out(gaussian):
    h = gaussian(4, 4)
    h[1], h[3] = 0.5 * h[0], 0.0  # the same direction cannot carry two SINRs above 1
    service = serve(link := link_of(h, error=0.05, target=2.0))
    assert service.users.tolist() == [0, 2]
    assert not service.beams[[1, 3]].any()
    assert downlink.margins(link, service.beams)[[0, 2]].min() >= 1 - 1e-9
    assert not serve(link_of(h, most=1e-6)).users.size


def outlook_of(link, sets, storage=True):
    buy, two = np.array([0.4, 0.5, 1.3, 0.8]), np.ones(2)
    batteries = Storage(two, two, 0 * two, 3 * two, 0.95 * two, 0.9 * two, 0.1 * two) if storage else None
    bills = [WorstCase(own, buy, 0.3 * buy) for own in sets]
    radio = link and downlink.Relaxation(link)
    return energy.Outlook(0.5, radio, 0.3 * two, 0.5 * two, 3 * two, bills, batteries, 0.5 * two, 0.95)


@pytest.mark.parametrize("kind", ["worst_case", "ellipsoid", "no battery"])
def test_prices_reach_the_central_cost_from_both_sides(gaussian, kind):
    low = np.array([[0.2, 0.1, 0.2, 0.3], [0.9, 0.8, 0.3, 0.6]])
    sets = [[Polytope(row[None], 4 * row[None], 2 * row.sum())] for row in low]
    if kind == "ellipsoid":
        sets = [[Ellipsoid(half, np.diag(half / 2) ** 2) for half in row.reshape(2, 2)] for row in low]
    outlook = outlook_of(link_of(gaussian(3, 4), most=5.4), sets, storage=kind != "no battery")
    exact, dual = energy.central(outlook), energy.by_prices(outlook, 0.002, 200)
    costs, bounds = np.array(dual.rounds).T
    assert dual.settled
    assert bounds.max() - 1e-5 <= exact.cost <= costs.min() + 1e-5
    assert dual.cost == pytest.approx(exact.cost, rel=0.002)
    # The central multipliers alone lead back to the beams that were planned.
    x = outlook.radio.cheapest(exact.prices[:, 2])
    assert np.allclose(0.3 + 0.5 * outlook.radio.power_w @ x, exact.station_kw[:, 2], rtol=0.01)
    rng, needs = np.random.default_rng(0), exact.station_kw + exact.battery_kw
    short = [need - bill.sample(rng, 500) for need, bill in zip(needs, outlook.bills, strict=True)]
    bills = sum((np.where(each > 0, 1, 0.3) * outlook.bills[0].buy * each).sum(axis=1) for each in short)
    assert 0.5 * bills.max() <= exact.cost + 1e-9
    assert not energy.by_prices(outlook, 0.002, 1).settled


def test_without_users_or_batteries_the_bill_is_that_of_idling():
    outlook = outlook_of(None, [[Polytope(np.zeros((1, 4)), np.ones((1, 4)))]] * 2, storage=False)
    for schedule in energy.central(outlook), energy.by_prices(outlook, 0.002, 50):
        assert schedule.cost == pytest.approx(0.5 * 2 * 0.3 * 3.0)


def test_an_ellipsoid_holds_its_share_of_fresh_samples():
    samples = np.random.default_rng(0).normal(size=(8000, 3)) @ [[1, 1, 0], [0, 2, 1], [0, 0, 0.5]]
    ellipsoid = enclosing_ellipsoid(samples[:4000], 0.9)
    errors = samples[4000:] - ellipsoid.center
    assert ((errors @ np.linalg.inv(ellipsoid.shape) * errors).sum(axis=1) <= 1).mean() == pytest.approx(0.9, abs=0.02)
