"""The plain functions behind the devices, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from cosim.components.devices import storage
from cosim.components.devices.inverter import share_rating
from cosim.components.devices.noise import KNOTS_PER_BLOCK, KNOTS_PER_CORRELATION_TIME, NoisePath
from cosim.components.devices.peak_shaving import split
from cosim.components.devices.solar_model import under_clouds
from cosim.components.devices.storage import storage_coefficients
from cosim.components.devices.wind_model import parametric_curve, sample_wind, turbine_power

CORRELATION = np.array([[1.0, 0.7, -0.2], [0.7, 1.0, 0.1], [-0.2, 0.1, 1.0]])


@pytest.mark.parametrize("p_kw", [40.0, -15.0, 0.0])
@pytest.mark.parametrize("per_day", [0.0, 0.3])
def test_storage_solves_its_differential_equation(p_kw, per_day):
    leak = storage.leak_per_hour(per_day)
    inflow = 0.9 * max(p_kw, 0) - max(-p_kw, 0) / 0.8
    solved = integrate.solve_ivp(lambda _, energy: inflow - leak * energy, (0, 3), [100.0], rtol=1e-11, atol=1e-11)
    expected = solved.y[0, -1]
    assert storage.energy_after(100.0, storage.inflow_kw(p_kw, 0.9, 0.8), leak, 3.0) == pytest.approx(expected)
    kept, gained, spent = storage_coefficients(3.0, 0.9, 0.8, per_day)
    assert kept * 100 + gained * max(p_kw, 0) - spent * max(-p_kw, 0) == pytest.approx(expected)
    if expected != 100.0:
        assert storage.hours_until(expected, 100.0, inflow, leak) == pytest.approx(3.0)


def test_a_store_that_leaks_faster_than_it_charges_never_fills():
    assert storage.hours_until(100.0, 50.0, 0.9, 0.01) == np.inf


@given(st.floats(0, 1), st.floats(-1, 1), st.floats(-3, 3))
def test_an_inverter_stays_inside_its_circle(reserve, p, q):
    given_p, given_q, room = share_rating(1.0, reserve, p, q)
    assert np.hypot(given_p, given_q) <= 1 + 1e-12
    assert given_q == np.clip(q, -room, room)
    assert room >= reserve
    if np.hypot(p, min(abs(q), reserve)) < 1 - 1e-9:
        assert given_p == p


@given(st.floats(0, 500), st.lists(st.tuples(st.integers(0, 99), st.floats(0.1, 80)), min_size=1, max_size=8))
def test_a_split_meets_the_total_in_proportion(total, devices):
    weights, limits = np.array(devices, dtype=float).T.copy()
    shares = np.empty_like(weights)
    split(total, weights, limits, shares)
    assert shares.sum() == pytest.approx(min(total, limits[weights > 0].sum()))
    assert (shares <= limits).all()
    free = (weights > 0) & (shares < limits * (1 - 1e-9))
    assert not free.any() or np.ptp(shares[free] / weights[free]) < 1e-9


def test_noise_has_the_stated_correlations():
    values = NoisePath(1, 3, 10.0, CORRELATION).at(np.arange(200_000) * 1.0)
    assert np.cov(values.T) == pytest.approx(CORRELATION, abs=0.03)
    for lag in (2, 10, 30):
        assert np.mean(values[lag:] * values[:-lag]) == pytest.approx(np.exp(-lag / 10), abs=0.02)


def test_one_correlation_equals_its_matrix():
    times = np.arange(50.0)
    matrix = np.full((4, 4), 0.6) + 0.4 * np.eye(4)
    assert NoisePath(1, 4, 5.0, 0.6).at(times) == pytest.approx(NoisePath(1, 4, 5.0, matrix).at(times))


def test_noise_has_no_seam_between_blocks_and_no_memory_of_what_was_read():
    seam = KNOTS_PER_BLOCK / KNOTS_PER_CORRELATION_TIME
    path = NoisePath(3, 50, 1.0)
    before, after = path.at(np.array([seam - 1e-9, seam + 1e-9]))
    assert before == pytest.approx(after, abs=1e-6)
    assert (NoisePath(3, 50, 1.0).at(np.array([seam + 1e-9]))[0] == after).all()


@pytest.mark.parametrize("every", [600.0, 3600.0])
def test_sampled_wind_is_weibull_and_its_correlation_time_is_the_same_at_any_step(every):
    slots = int(7200 / every) + 1
    options = {"correlation_time": 7200.0, "mean_m_per_s": 8.0, "shape": 2.2, "correlation": CORRELATION}
    speeds = sample_wind(np.random.default_rng(1), (20_000, slots, 3), every=every, **options)
    weibull = stats.weibull_min(2.2, scale=8.0 / special.gamma(1 + 1 / 2.2))
    assert stats.kstest(speeds[:, -1, 0], weibull.cdf).pvalue > 0.01
    normal = stats.norm.ppf(weibull.cdf(speeds))
    assert np.corrcoef(normal[:, 0].T) == pytest.approx(CORRELATION, abs=0.02)
    assert np.mean(normal[:, 0] * normal[:, -1]) == pytest.approx(np.exp(-1), abs=0.02)


def test_a_wind_forecast_starts_from_the_last_speed_and_forgets_it():
    options = {"every": 60.0, "correlation_time": 3600.0, "mean_m_per_s": 8.0, "last_m_per_s": [15.0, 0.0]}
    mean = sample_wind(np.random.default_rng(1), (1000, 600, 2), **options).mean(axis=0)
    assert mean[0] == pytest.approx([15.0, 0.0], abs=0.3)
    assert mean[-1] == pytest.approx([8.0, 8.0], abs=0.4)


@pytest.mark.parametrize("exponent", [1.0, 3.0])
def test_the_parametric_power_curve(exponent):
    speeds = np.array([0.0, 2.9, 3.0, 7.3, 12.0, 24.9, 25.0, 40.0])
    rising = (7.3**exponent - 3**exponent) / (12**exponent - 3**exponent)
    shares = turbine_power(speeds, parametric_curve(3.0, 12.0, 25.0, exponent))
    assert shares == pytest.approx([0, 0, 0, rising, 1, 1, 0, 0], abs=3e-5)


@given(st.floats(0, 1), st.floats(0, 1), st.floats(0.05, 1))
def test_clouds_keep_the_mean_and_stay_under_the_clear_sky(mean, cover, depth):
    power = under_clouds(mean, 1.0, (np.arange(100_000) + 0.5) / 100_000, cover, depth)
    assert power.mean() == pytest.approx(mean, abs=1e-4)
    assert 0 <= power.min() <= power.max() <= 1 + 1e-9
