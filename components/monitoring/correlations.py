"""Scores for which pairs of buses a line joins, from a window of readings (rows are times, columns are buses).

Each score is a symmetric matrix, with entries of at most 1.
"""

import math
from itertools import combinations

import numpy as np

from ..arrays import Floats, Mask

RADIUS = 3.0
_VARIANCES = np.linspace(0.5, 5.0, 10)
_ORDERS = 10


def area_under_curve(scores: Floats, truth: Mask) -> float:
    """The chance that a true pair scores above a false one, with ties as half; NaN without both kinds."""
    false, true = np.sort(scores[~truth]), scores[truth]
    if not len(false) or not len(true):
        return math.nan
    return float((np.searchsorted(false, true, "left") + np.searchsorted(false, true, "right")).mean()) / 2 / len(false)


def _standardised(x: Floats) -> Floats:
    standard: Floats = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-12)
    return standard


def _inverse_covariance(x: Floats) -> Floats:
    standard = _standardised(x)
    return np.asarray(np.linalg.inv(standard.T @ standard / len(x) + 1e-12 * np.eye(x.shape[1])), float)


def concentration(angles: Floats) -> Floats:
    """The negated inverse covariance matrix (Deka and others), over its largest entry off the diagonal."""
    spread = np.maximum(angles.std(axis=0), 1e-12)
    score: Floats = -_inverse_covariance(angles) / np.outer(spread, spread)
    np.fill_diagonal(score, 0.0)
    return score / max(float(abs(score).max()), 1e-300)


def partial_correlation(angles: Floats) -> Floats:
    """The size of the correlation between two buses, after a linear regression of each on all the others."""
    inverse = _inverse_covariance(angles)
    score: Floats = abs(inverse) / np.sqrt(np.outer(np.diag(inverse), np.diag(inverse)))
    return score


def kernel_dictionary(x: Floats) -> Floats:
    """Ten polynomial kernels of orders 1 to 10 and ten Gaussian ones among the rows, each with a mean diagonal of 1."""
    inner = x @ x.T / x.shape[1]
    distances = np.diag(inner)[:, None] + np.diag(inner) - 2 * inner
    kernels = np.empty((_ORDERS + len(_VARIANCES), *inner.shape))
    for order in range(_ORDERS):
        np.multiply(kernels[order - 1] if order else 1.0, 1 + inner, out=kernels[order])
        kernels[order] /= np.diag(kernels[order]).mean()
    np.exp(distances / (-2 * _VARIANCES[:, None, None]), out=kernels[_ORDERS:])
    return kernels


def _steepest(gains: Floats, p: float, radius: float) -> Floats:
    """The s >= 0 with |s|_p <= radius that maximises s . gains, by Hoelder's inequality."""
    if p == 1:
        return np.where(np.arange(len(gains)) == gains.argmax(), radius, 0.0)
    s: Floats = (np.maximum(gains, 0.0) / gains.max()) ** (1 / (p - 1))
    return s * (radius / float(np.linalg.norm(s, p)))


def kernel_ridge(
    kernels: Floats, x: Floats, p: float, ridge: float, radius: float = RADIUS, tolerance: float = 1e-4
) -> tuple[Floats, Floats]:
    """Minimise F = x' inv(ridge I + sum theta_m K_m) x over theta >= 0 with |theta|_p <= radius, by Frank-Wolfe.

    Each step is Newton's along the Frank-Wolfe direction, halved until F falls. It ends when the duality gap is below
    `tolerance` times F, or after 1,000 steps. Returns theta and the regression's residual, which is `ridge * alpha`
    with `alpha = inv(...) x`.
    """
    from scipy.linalg import cho_factor, cho_solve

    count, size = kernels.shape[:2]

    def solve(theta: Floats) -> tuple[tuple[Floats, bool], Floats]:
        matrix = (theta @ kernels.reshape(count, -1)).reshape(size, size)
        matrix.flat[:: size + 1] += ridge
        factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        return factor, cho_solve(factor, x, check_finite=False)

    theta: Floats = np.full(count, radius / count ** (1 / p))
    if p == 1:  # few kernels will remain, so start from one
        theta = _steepest(kernels @ (alpha := solve(theta)[1]) @ alpha, p, radius)
    factor, alpha = solve(theta)
    for _ in range(1000):
        images = (kernels.reshape(-1, size) @ alpha).reshape(count, size)
        gains, cost = images @ alpha, x @ alpha
        if not gains.max() > 0:
            break
        direction = _steepest(gains, p, radius) - theta
        if (gap := direction @ gains) <= tolerance * cost:
            break
        if p == 1:  # on a simplex plain steps zigzag, so take the weight from the least useful kernel alone
            worst = np.where(theta > 0, gains, np.inf).argmin()
            direction = theta[worst] * (np.eye(count)[gains.argmax()] - np.eye(count)[worst])
            gap = direction @ gains
        bend = direction @ images
        step = min(1.0, gap / (2 * bend @ cho_solve(factor, bend, check_finite=False)))
        while x @ (trial := solve(theta + step * direction))[1] > cost and step > 1e-9:
            step /= 2
        theta, (factor, alpha) = theta + step * direction, trial
    return theta, ridge * alpha


def kernel_correlation(angles: Floats, p: float, ridge: float) -> Floats:
    """Like `partial_correlation`, with multi-kernel ridge regressions (L. Zhang, 2019)."""
    import scipy.linalg  # noqa: F401  (only a library that is loaded can be limited)
    from threadpoolctl import threadpool_limits

    x, score = _standardised(angles), np.eye(angles.shape[1])
    # NumPy and SciPy each bring a pool of threads that spin while they wait. Taking turns on matrices this small, the
    # two pools starve each other, and a fit can take fifty times as long.
    with threadpool_limits(1, "blas"):
        for pair in combinations(range(len(score)), 2):
            kernels = kernel_dictionary(np.delete(x, pair, axis=1))
            left = _standardised(np.column_stack([kernel_ridge(kernels, x[:, bus], p, ridge)[1] for bus in pair]))
            score[pair] = score[pair[::-1]] = abs(left[:, 0] @ left[:, 1]) / len(x)
    return score


def fit_susceptances(angles: Floats, injections: Floats) -> tuple[Floats, Floats]:
    """The b_ij = b_ji >= 0 and c_i of least squares in p_i = sum_j b_ij (angle_i - angle_j) + c_i.

    Noise in the angles would spread a line's b over its neighbours, so they are first replaced by the part of them that
    the injections explain (two-stage least squares). A fit for each bus then picks the candidate pairs, and a joint one
    settles them, with each bus weighted by its own misfit.
    """
    from scipy.optimize import nnls

    x, y, count = angles - angles.mean(axis=0), injections - injections.mean(axis=0), angles.shape[1]
    basis = np.linalg.qr(y)[0]
    explained, aim = basis.T @ x, basis.T @ y
    b = np.array([nnls(explained[:, [bus]] - explained, aim[:, bus], maxiter=100 * count)[0] for bus in range(count)])
    weights = 1 / np.maximum((y - line_powers(b, x)).std(axis=0), 1e-6 * y.std() + 1e-12)
    first, second = np.nonzero(np.triu(b + b.T, 1))
    if len(first):
        design, pairs = np.zeros((count, len(aim), len(first))), np.arange(len(first))
        across = (explained[:, first] - explained[:, second]).T
        design[first, :, pairs], design[second, :, pairs] = (
            across * weights[first, None],
            -across * weights[second, None],
        )
        found = nnls(design.reshape(-1, len(first)), (aim * weights).T.ravel(), maxiter=100 * len(first))[0]
        b[first, second] = b[second, first] = found
    return b, (injections - line_powers(b, angles)).mean(axis=0)


def line_powers(b: Floats, angles: Floats) -> Floats:
    """sum_j b_ij (angle_i - angle_j) at each bus."""
    powers: Floats = angles * b.sum(axis=1) - angles @ b.T
    return powers


def susceptance_shares(b: Floats) -> Floats:
    """The geometric mean of a pair's share in the susceptance at each of its ends."""
    shares = b / np.maximum(b.sum(axis=1, keepdims=True), 1e-300)
    score: Floats = np.sqrt(shares * shares.T)
    return score
