"""Wind speeds with a Weibull distribution, correlated in space and time, and the power that turbines make of them."""

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from .noise import autoregress, correlate, correlation_root


def weibull_speed(normal: Floats, mean_m_per_s: ArrayLike, shape: ArrayLike) -> Floats:
    """Map standard normal values y to Weibull speeds c (-ln(1 - Phi(y)))^(1/k), with c set by the mean."""
    from scipy.special import gamma, log_ndtr

    exponent = 1.0 / np.asarray(shape, dtype=float)
    speed: Floats = np.asarray(mean_m_per_s) / gamma(1.0 + exponent) * (-log_ndtr(-normal)) ** exponent
    return speed


def sample_wind(
    rng: np.random.Generator,
    size: tuple[int, int, int],
    *,
    every: float,
    correlation_time: float,
    mean_m_per_s: ArrayLike,
    shape: ArrayLike = 2.0,
    correlation: ArrayLike = 0.0,
    last_m_per_s: ArrayLike | None = None,
) -> Floats:
    """Draw wind speeds in m/s, as `size` = (samples, slots, sites), for slots `every` seconds apart.

    Each site has a Gaussian first-order autoregression with coefficient exp(-every / correlation_time). The sites are
    mixed to the given `correlation` (one value or a matrix), and each value is mapped to its Weibull quantile. With
    `last_m_per_s`, the speeds one slot before the first, the samples are forecasts that start from there.
    """
    from scipy.special import gamma, ndtri_exp

    samples, slots, sites = size
    normal = correlate(rng.standard_normal((slots + 1, samples, sites)), correlation_root(correlation, sites))
    if last_m_per_s is not None:
        scaled = np.asarray(last_m_per_s) * gamma(1.0 + 1.0 / np.asarray(shape)) / np.asarray(mean_m_per_s)
        # A dead calm maps to minus infinity, from which no forecast would recover.
        normal[0] = -ndtri_exp(-np.maximum(scaled ** np.asarray(shape), 1e-4))
    rows = normal.reshape(slots + 1, samples * sites)
    autoregress(rows[1:], float(np.exp(-every / correlation_time)), rows[0])
    return weibull_speed(rows[1:].reshape(slots, samples, sites).transpose(1, 0, 2), mean_m_per_s, shape)


def parametric_curve(cut_in: float, rated: float, cut_out: float, exponent: float = 1.0) -> Floats:
    """Rows of (speed, share of rated power): the share rises with speed^exponent from cut-in to the rated speed."""
    speeds = np.linspace(cut_in, rated, 2 if exponent == 1.0 else 129)
    shares = (speeds**exponent - cut_in**exponent) / (rated**exponent - cut_in**exponent)
    return np.column_stack([np.append(speeds, cut_out), np.append(shares, 1.0)])


def turbine_power(speed_m_per_s: Floats, curve: Floats) -> Floats:
    """The share of rated power on a curve of (speed, share) rows: zero below the first and from the last speed on."""
    share: Floats = np.interp(speed_m_per_s, curve[:, 0], curve[:, 1], left=0.0) * (speed_m_per_s < curve[-1, 0])
    return share
