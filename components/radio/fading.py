"""Small-scale fading: Clarke's Doppler process, line-of-sight terms and outage probabilities.

The scattered field is a unit complex Gaussian process with autocorrelation J0(2 pi f_d tau). It is generated on a grid
of four points per Doppler cycle by an autoregression fitted to J0 (Baddour and Beaulieu, 2005), and read between the
points by band-limited interpolation. The grid is measured in cycles, so one filter serves every Doppler frequency and
step, the frequency can change in mid-run, and the process neither repeats nor has seams.
"""

import functools
import math

import numpy as np
from numba import njit

from ..arrays import Complexes, Floats

POINTS_PER_CYCLE = 4
ORDER = 64
"""Grid points remembered. The autocorrelation is J0 up to this lag, and a longer step draws an independent value."""

COHERENCE_CYCLES = 0.423
"""The coherence time in Doppler cycles, by the usual rule of thumb."""

_TAPS = 16
_FRACTIONS = 512
_FLOOR = 1e-6  # white noise, without which a band-limited process has a singular covariance


def complex_normal(rng: np.random.Generator, count: int) -> Complexes:
    """Independent circular Gaussian values of unit power."""
    return rng.normal(scale=math.sqrt(0.5), size=2 * count).view(np.complex128)


@functools.cache
def _filters() -> tuple[Floats, Floats, float, Floats]:
    """A factor of the history's covariance, the autoregression, its innovation's deviation and the interpolator."""
    from scipy.special import j0

    points = np.arange(ORDER + 1)
    covariance = j0(2 * np.pi * np.abs(points[:, None] - points) / POINTS_PER_CYCLE)
    factor = np.linalg.cholesky((covariance + _FLOOR * np.eye(ORDER + 1)) / (1 + _FLOOR))
    regression = np.linalg.solve(factor[:-1, :-1].T, factor[-1, :-1])
    offset = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.linspace(0, 1, _FRACTIONS + 1)[:, None]
    window = np.i0(10 * np.sqrt(1 - (2 * offset / _TAPS) ** 2)) / np.i0(10)
    return factor[:-1, :-1], regression, float(factor[-1, -1]), np.sinc(offset) * window


def start_history(rng: np.random.Generator, channels: int, paths: int) -> Complexes:
    """The last ORDER grid points of each channel's paths, drawn from the steady state so that nothing warms up."""
    draws = complex_normal(rng, channels * paths * ORDER).reshape(-1, ORDER)
    return np.ascontiguousarray(draws @ _filters()[0].T, dtype=np.complex128).reshape(channels, paths, ORDER)


def evolve(rng: np.random.Generator, history: Complexes, position: Floats, cycles: Floats) -> Complexes:
    """Move each channel on by `cycles` Doppler cycles and return its paths' values there.

    `history` and `position` (how far each channel is past its last grid point) are updated in place.
    """
    _, regression, deviation, interpolator = _filters()
    draws = complex_normal(rng, _draws_needed(position, cycles) * history.shape[1])
    values: Complexes = _evolve(history, position, cycles, draws, regression, deviation, interpolator)
    return values


@njit(cache=True)
def _draws_needed(position: Floats, cycles: Floats) -> int:
    count = 0
    for channel in range(position.size):
        stride = cycles[channel] * POINTS_PER_CYCLE
        count += 1 if stride > ORDER else int(position[channel] + stride)
    return count


@njit(cache=True)
def _evolve(
    history: Complexes,
    position: Floats,
    cycles: Floats,
    draws: Complexes,
    regression: Floats,
    deviation: float,
    interpolator: Floats,
) -> Complexes:
    channels, paths, _ = history.shape
    values = np.empty((channels, paths), np.complex128)
    used = 0
    for channel in range(channels):
        stride = cycles[channel] * POINTS_PER_CYCLE
        if stride > ORDER:
            for path in range(paths):
                values[channel, path] = draws[used]
                used += 1
            continue
        points = int(position[channel] + stride)
        position[channel] = position[channel] + stride - points
        row = min(int(position[channel] * _FRACTIONS), _FRACTIONS - 1)
        blend = position[channel] * _FRACTIONS - row
        for path in range(paths):
            past = history[channel, path]
            for _ in range(points):
                latest = deviation * draws[used] + regression[0] * past[0]
                used += 1
                for lag in range(1, ORDER):
                    latest += regression[lag] * past[lag]
                    past[lag - 1] = past[lag]
                past[ORDER - 1] = latest
            value = 0j
            for tap in range(_TAPS):
                share = (1.0 - blend) * interpolator[row, tap] + blend * interpolator[row + 1, tap]
                value += share * past[ORDER - _TAPS + tap]
            values[channel, path] = value
    return values


def line_of_sight(rng: np.random.Generator, channels: int, receive: int, transmit: int) -> Complexes:
    """A rank-one matrix of unit entries per channel: a plane wave between half-wavelength arrays at random angles."""
    phase, arrival, departure = rng.uniform(0, 2 * np.pi, (3, channels, 1, 1))
    across = np.sin(arrival) * np.arange(receive)[:, None] + np.sin(departure) * np.arange(transmit)
    matrices: Complexes = np.exp(1j * (phase + np.pi * across))
    return matrices


def outage_probability(threshold: Floats, k_factor: Floats, branches: int = 1) -> Floats:
    """The chance that the mean of `branches` independent Rician power gains of mean 1 is below `threshold`."""
    from scipy.special import chndtr

    chance: Floats = chndtr(2 * branches * (1 + k_factor) * threshold, 2 * branches, 2 * branches * k_factor)
    return chance
