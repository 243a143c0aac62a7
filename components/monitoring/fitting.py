"""Fitting a network's state to its readings z. `weights` are 1 / standard deviation, and 0 for a missing reading."""

from functools import lru_cache

import numpy as np

from ..arrays import Complexes, Floats, Indices
from .banded import multiply, proximal_step, substitute, triangulate
from .measurement import MeasurementModel

# Keeps R regular: a direction that no reading sees gets a standard deviation of 1,000 pu.
_DAMPING = 1e-6
UNDETERMINED_PU = 0.5
_MOST_ITERATIONS = 50


@lru_cache(maxsize=4)
def _probes(size: int) -> Floats:
    return np.random.default_rng(0).standard_normal((8, size))


def undetermined(model: MeasurementModel, weights: Floats, v: Complexes) -> Indices:
    """The nodes whose voltage these readings leave uncertain by more than `UNDETERMINED_PU`, near the voltages `v`.

    With R'R = J'W'WJ, solving R x = noise gives draws x of the estimate's error, so a few show its size.
    """
    state, size = model.state_of(v), len(model.unknowns)
    nothing, band = model.linearise(state, np.full(len(weights), np.nan))
    r, _ = triangulate(band, model.first, model.order, weights, nothing, _DAMPING, size)
    variance = np.zeros(len(state))
    variance[model.unknowns] = np.mean([substitute(r, probe) ** 2 for probe in _probes(size)], axis=0)
    by_angle, by_size = variance.reshape(2, -1)
    return np.flatnonzero(by_angle * state[len(v) :] ** 2 + by_size > UNDETERMINED_PU**2)


def gauss_newton(
    model: MeasurementModel, z: Floats, weights: Floats, start: Complexes, tolerance: float = 1e-6
) -> Complexes | None:
    """Minimise |weights (z - h(x))|^2, until no step exceeds `tolerance`. None if that does not happen."""
    state, size = model.state_of(start), len(model.unknowns)
    for _ in range(_MOST_ITERATIONS):
        misfit, band = model.linearise(state, z)
        step = substitute(*triangulate(band, model.first, model.order, weights, misfit, _DAMPING, size))
        longest = abs(step).max()
        if not np.isfinite(longest):
            break
        state[model.unknowns] += step / max(longest, 1.0)
        if longest < tolerance:
            return model.voltages(state)
    return None


def prox_linear(
    model: MeasurementModel, z: Floats, weights: Floats, start: Complexes, tolerance: float = 1e-2
) -> Complexes | None:
    """Minimise |weights (z - h(x))|_1 by the prox-linear method (Wang, Giannakis and Chen, 2019).

    Each step d minimises |weights (z - h(x) - J d)|_1 + damping / 2 |d|^2. A step that gains less than a tenth of
    what that model promised is refused, and the damping is raised. It ends when the promise is below `tolerance`,
    which is in standard deviations of one reading. None if that does not happen.
    """
    state, size, damping = model.state_of(start), len(model.unknowns), 1.0
    misfit, band = model.linearise(state, z)
    for _ in range(2 * _MOST_ITERATIONS):
        cost = weights @ abs(misfit)
        gap = max(tolerance / 2, 1e-4 * cost if cost > 10 * len(z) else 0.0)  # far off, a rough step will do
        step = proximal_step(band, model.first, model.order, weights, misfit, damping, size, gap)
        promised = cost - weights @ abs(misfit - multiply(band, model.first, step))
        if not np.isfinite(promised):
            break
        if promised < 2 * gap:
            return model.voltages(state)
        trial = state.copy()
        trial[model.unknowns] += step
        found = model.linearise(trial, z)
        gained = cost - weights @ abs(found[0])
        if gained > promised / 10:
            state, (misfit, band) = trial, found
        if gained < promised / 2:  # take the curvature that would have explained the shortfall
            damping = max(2 * damping, 2 * (promised - gained) / (step @ step))
        else:
            damping = max(damping / 4, 1.0)
    return None
