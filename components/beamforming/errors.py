"""Channel estimates whose error lies in a ball, and the worst that such an error can do."""

import numba
import numpy as np

from ..arrays import Complexes, Floats


def directions(rng: np.random.Generator, shape: tuple[int, ...]) -> Complexes:
    """Complex vectors of length 1 along the last axis, uniform on the sphere."""
    normal = rng.standard_normal((*shape, 2)).view(complex)[..., 0]
    unit: Complexes = normal / np.linalg.norm(normal, axis=-1, keepdims=True)
    return unit


def estimate_of(channels: Complexes, error_share: float, rng: np.random.Generator) -> Complexes:
    """Estimate each vector along the last axis, so that channel = estimate + error.

    |error|^2 is `error_share` |estimate|^2, and the error's direction is uniform as seen from the estimate, as that of
    a least-mean-square estimator is. Subtracting a random error from the channel would instead make estimates too
    strong on average. So this adds an error to a unit vector, and turns and scales both until their sum is the channel.
    """
    size = np.linalg.norm(channels, axis=-1, keepdims=True)
    unit, error = channels / np.where(size > 0.0, size, 1.0), np.sqrt(error_share) * directions(rng, channels.shape)
    along = (unit.conj() * error).sum(axis=-1, keepdims=True)
    turned = (1.0 + along.conj()) * unit - (error - along * unit)
    estimate: Complexes = size * turned / (1.0 + 2.0 * along.real + error_share)
    return estimate


@numba.njit(cache=True)
def _dual_bound(values: Floats, weights: Floats, radius: float) -> float:
    """Maximise sum(weights values t / (values + t)) - t radius^2 over t > max(0, -values), by bisection."""
    floor, reach = 0.0, 0.0
    for i in range(values.size):
        floor = max(floor, -values[i])
        reach += weights[i] * values[i] ** 2
    low, high = 0.0, reach**0.5 / radius + 1e-100
    for _ in range(60):
        middle, slope = (low + high) / 2.0, -(radius**2)
        for i in range(values.size):
            slope += weights[i] * (values[i] / (values[i] + floor + middle)) ** 2
        low, high = (middle, high) if slope > 0.0 else (low, middle)
    bound = -(floor + high) * radius**2
    for i in range(values.size):
        bound += weights[i] * values[i] * (floor + high) / (values[i] + floor + high)
    return float(bound)


def lowest_form(form: Complexes, centre: Complexes, radius: float) -> float:
    """The least tr((C + E) `form` (C + E)') over errors with |E| <= `radius`, for a Hermitian form and rows C.

    This trust-region problem has no duality gap, and its dual has one variable. Rounding errs on the low side.
    """
    values, vectors = np.linalg.eigh(form)
    weights = (np.abs(np.atleast_2d(centre) @ vectors) ** 2).sum(axis=0)
    return float(_dual_bound(values, weights, radius) if radius > 0.0 else weights @ values)
