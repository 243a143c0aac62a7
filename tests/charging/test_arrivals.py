"""Sampled visits against their distributions and against queueing theory."""

import math
from datetime import datetime
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from scipy import stats

from cosim.components.charging.arrivals import Poisson, Residential
from cosim.components.charging.visits import share_ports
from cosim.components.times import HOUR
from cosim.times import Clock, unix_ns


def owner(days, start=datetime(2024, 6, 3), zone="UTC"):
    start = start.replace(tzinfo=ZoneInfo(zone))
    return SimpleNamespace(rng=np.random.default_rng(4), clock=Clock(start, unix_ns(start), zone, days * 24 * HOUR))


def test_the_travel_model_has_the_published_distributions():
    count = 5000
    visits = (
        Residential(model="residential", energy_max_kwh=1e4)
        .sample(owner(1), count)
        .only(np.arange(2 * count, 3 * count))
    )
    assert stats.kstest(visits.arrival_ns / HOUR, stats.norm(17.47, 3.41).cdf).pvalue > 0.01
    assert stats.kstest(visits.stated_ns / HOUR, stats.norm(24 + 8.92, 3.24).cdf).pvalue > 0.01
    miles = visits.energy_kwh / 0.15 / 1.609344
    assert stats.kstest(np.log(miles), stats.norm(2.98, 1.14).cdf).pvalue > 0.01


def test_a_car_is_never_at_home_twice_at_once_and_requests_are_capped():
    visits = Residential(model="residential", departure_error="1 h").sample(owner(30), 100).during(30 * 24 * HOUR)
    assert visits.energy_kwh.max() == 18
    assert np.median(np.abs(visits.stated_ns - visits.departure_ns)) / HOUR == pytest.approx(0.674, abs=0.06)
    for port in range(100):
        own = visits.only(visits.port == port)
        assert (own.plug_ns[1:] >= own.departure_ns[:-1]).all()


def test_arrivals_follow_the_wall_clock_across_its_change():
    run = owner(3, datetime(2024, 3, 30), "Europe/Berlin")
    visits = Residential(model="residential", arrival_hour=18, arrival_spread_h=0).sample(run, 1)
    assert {run.clock.local(ns).strftime("%H:%M") for ns in visits.arrival_ns} == {"18:00"}
    assert 23 * HOUR in np.diff(visits.arrival_ns)


def test_poisson_arrivals_follow_the_rate_of_the_hour_and_the_weekday():
    model = Poisson(model="poisson", per_day=400, profile=[0, 1, 3, 0], weekend=0.25, stay="2 h", energy_kwh=9)
    visits = model.sample(owner(70))
    visits = visits.only((visits.arrival_ns >= 0) & (visits.arrival_ns < 70 * 24 * HOUR))
    counts = np.bincount(visits.arrival_ns // (6 * HOUR), minlength=280).reshape(10, 7, 4)
    assert counts[:, :5].mean(axis=(0, 1)) == pytest.approx([0, 100, 300, 0], rel=0.04)
    assert counts[:, 5:].mean(axis=(0, 1)) == pytest.approx([0, 25, 75, 0], rel=0.12)
    assert counts[:, :5, 2].var() == pytest.approx(300, rel=0.5)
    assert (visits.departure_ns - visits.arrival_ns).mean() / HOUR == pytest.approx(2, rel=0.02)
    assert visits.energy_kwh.mean() == pytest.approx(9, rel=0.02)


def test_the_share_turned_away_is_erlangs():
    visits = Poisson(model="poisson", per_day=96, profile=[1], stay="2 h").sample(owner(400))
    terms = [8.0**k / math.factorial(k) for k in range(9)]
    assert (share_ports(visits, 8, queue=False).port < 0).mean() == pytest.approx(terms[-1] / sum(terms), abs=0.01)


def test_a_queue_is_served_in_order_of_arrival():
    visits = share_ports(Poisson(model="poisson", per_day=96, stay="2 h").sample(owner(20)), 6, queue=True)
    served = visits.during(20 * 24 * HOUR)
    served = served.only(served.port >= 0)
    assert (served.plug_ns > served.arrival_ns + HOUR).any()
    assert (np.diff(served.plug_ns) >= 0).all()
    for port in range(6):
        own = served.only(served.port == port)
        assert (own.plug_ns[1:] >= own.departure_ns[:-1]).all()


@pytest.mark.parametrize(
    "sample",
    [lambda run: Residential(model="residential").sample(run, 20), Poisson(model="poisson", per_day=30).sample],
)
def test_a_longer_run_begins_with_the_same_visits(sample):
    short, long = (sample(owner(days)).during(48 * HOUR) for days in (2, 5))
    np.testing.assert_array_equal(short.arrival_ns, long.arrival_ns)
    np.testing.assert_array_equal(short.energy_kwh, long.energy_kwh)
