"""Correlated Gaussian noise, as samples and as a fixed function of time."""

import numba
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats

KNOTS_PER_CORRELATION_TIME = 32
# After 40 correlation times the past weighs 4e-18, so a block depends on the one before it and on no earlier one.
KNOTS_PER_BLOCK = 40 * KNOTS_PER_CORRELATION_TIME


def correlation_root(correlation: ArrayLike, count: int) -> Floats:
    """What `correlate` needs to give `count` sites the stated correlation: one value for all pairs, or a matrix."""
    try:
        matrix = np.asarray(correlation, dtype=float)
    except ValueError:  # rows of unequal length
        matrix = np.empty(0)
    if matrix.ndim == 0:
        if not 0.0 <= matrix <= 1.0:
            raise ValueError(f"one correlation for all pairs must lie between 0 and 1, not {matrix:g}")
        return matrix
    if matrix.shape != (count, count):
        raise ValueError(f"needs {count} rows of {count} values, one for each pair of sites, or a single value")
    if not np.allclose(matrix, matrix.T) or not np.allclose(np.diag(matrix), 1.0):
        raise ValueError("a correlation matrix must be symmetric, with ones on its diagonal")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-9:
        raise ValueError(f"no sites can have these correlations: the matrix has the eigenvalue {values[0]:.3g}")
    root: Floats = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return root


def correlate(independent: Floats, root: Floats) -> Floats:
    """Multiply the last axis by the square root of the correlation matrix."""
    if root.ndim:
        return independent @ root
    # Equal correlations have a root in closed form, which spares large fleets a dense matrix.
    own = np.sqrt(1.0 - root)
    common = np.sqrt(1.0 + (independent.shape[-1] - 1) * root) - own
    mixed: Floats = own * independent + common * independent.mean(axis=-1, keepdims=True)
    return mixed


@numba.njit(cache=True)
def autoregress(shocks: Floats, memory: float, state: Floats) -> None:
    """Replace rows e[t] by x[t] = memory x[t-1] + sqrt(1 - memory^2) e[t], and leave the last in `state`."""
    fresh = np.sqrt(1.0 - memory * memory)
    for row in range(shocks.shape[0]):
        for site in range(shocks.shape[1]):
            state[site] = memory * state[site] + fresh * shocks[row, site]
            shocks[row, site] = state[site]


class NoisePath:
    """One draw of a standard normal process whose autocorrelation is exp(-lag / correlation_time).

    The path is a function of time alone. It is the same at any step, can be read ahead for a forecast, and has no
    state to checkpoint. Knots are made block by block from a key and the block's number, and joined by lines that
    are rescaled to keep the variance at one.
    """

    def __init__(self, key: int, count: int, correlation_time: float, correlation: ArrayLike = 0.0) -> None:
        self._key = key
        self._count = count
        self._spacing = correlation_time / KNOTS_PER_CORRELATION_TIME
        self._memory = float(np.exp(-1.0 / KNOTS_PER_CORRELATION_TIME))
        self._root = correlation_root(correlation, count)
        self._cached: tuple[int, Floats] | None = None

    def at(self, times: Floats) -> Floats:
        """The values at `times` (seconds, not negative), as times x sites."""
        knots, weights = np.divmod(times / self._spacing, 1.0)
        blocks, rows = np.divmod(knots.astype(np.int64), KNOTS_PER_BLOCK)
        values = np.empty((len(times), self._count))
        for block in np.unique(blocks):
            inside = blocks == block
            table, row, weight = self._block(int(block)), rows[inside], weights[inside, None]
            deviation = np.sqrt(1.0 - 2.0 * weight * (1.0 - weight) * (1.0 - self._memory))
            values[inside] = ((1.0 - weight) * table[row] + weight * table[row + 1]) / deviation
        return values

    def _block(self, number: int) -> Floats:
        if self._cached is None or self._cached[0] != number:
            state = np.zeros(self._count)
            self._filtered(number, state)
            knots = np.vstack([state.copy(), self._filtered(number + 1, state)])
            self._cached = number, correlate(knots, self._root)
        return self._cached[1]

    def _filtered(self, number: int, state: Floats) -> Floats:
        shocks = np.random.default_rng([self._key, number]).standard_normal((KNOTS_PER_BLOCK, self._count))
        autoregress(shocks, self._memory, state)
        return shocks
