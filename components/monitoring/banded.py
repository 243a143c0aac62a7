"""Least squares and least absolute value on a banded matrix J, whose row m is `band[m]` from column `first[m]` on.

Both use Givens rotations. The normal equations would square a condition number that switches and exact meters already
push to 1e9.
"""

import math

import numpy as np

from ..arrays import Floats, Indices
from ..kernels import compiled


@compiled
def triangulate(
    band: Floats, first: Indices, order: Indices, weights: Floats, target: Floats, damping: float, size: int
) -> tuple[Floats, Floats]:
    """Reduce min |weights (target - J d)|^2 + damping |d|^2 to R d = c. Row j of R is kept from its diagonal on.

    Taking the rows in `order` of rising `first` keeps all fill inside the band.
    """
    width = band.shape[1]
    r, c, row = np.zeros((size, width)), np.zeros(size), np.zeros(width)
    for j in range(size):
        r[j, 0] = math.sqrt(damping)
    reach = 0  # no row so far has an entry in this column or beyond
    for m in order:
        if weights[m] == 0.0:
            continue
        for k in range(width):
            row[k] = weights[m] * band[m, k]
            if row[k] != 0.0:
                reach = max(reach, first[m] + k + 1)
        value, span = weights[m] * target[m], min(reach, size) - first[m]
        for k in range(span):
            if row[k] == 0.0:
                continue
            j = first[m] + k
            length = math.sqrt(r[j, 0] ** 2 + row[k] ** 2)
            cosine, sine = r[j, 0] / length, row[k] / length
            upper, lower = r[j], row[k:span]
            for i in range(len(lower)):
                upper[i], lower[i] = cosine * upper[i] + sine * lower[i], cosine * lower[i] - sine * upper[i]
            c[j], value = cosine * c[j] + sine * value, cosine * value - sine * c[j]
    return r, c


@compiled
def substitute(r: Floats, c: Floats) -> Floats:
    """Solve R d = c."""
    d = np.zeros(len(c))
    for j in range(len(c) - 1, -1, -1):
        rest = c[j]
        for i in range(1, min(r.shape[1], len(c) - j)):
            rest -= r[j, i] * d[j + i]
        d[j] = rest / r[j, 0]
    return d


@compiled
def multiply(band: Floats, first: Indices, d: Floats) -> Floats:
    """J d."""
    product = np.zeros(len(band))
    for m in range(len(band)):
        for k in range(min(band.shape[1], len(d) - first[m])):
            product[m] += band[m, k] * d[first[m] + k]
    return product


@compiled
def proximal_step(
    band: Floats, first: Indices, order: Indices, weights: Floats, target: Floats, damping: float, size: int, gap: float
) -> Floats:
    """Solve min |weights (target - J d)|_1 + damping / 2 |d|^2 to within `gap`, by a primal-dual interior-point method.

    The weighted misfit is split as p - n with p, n > 0, and its multiplier u stays inside (-1, 1). Each Newton step
    towards p (1 - u) = n (1 + u) = t is one weighted least-squares problem.
    """
    count = len(target)
    d, u, p, n = np.zeros(size), np.zeros(count), np.zeros(count), np.zeros(count)
    du, dp, dn = np.zeros(count), np.zeros(count), np.zeros(count)
    scale, aim, slope = np.zeros(count), np.zeros(count), np.zeros(count)
    margin = 1.0
    for m in range(count):
        margin += abs(weights[m] * target[m]) / count
    for m in range(count):
        p[m], n[m] = max(weights[m] * target[m], 0.0) + margin, max(-weights[m] * target[m], 0.0) + margin
    length = 0.7
    for _ in range(100):
        products = 0.0
        for m in range(count):
            products += p[m] * (1 - u[m]) + n[m] * (1 + u[m])
        if products < gap:
            break
        t = max((1 - length) ** 2, 0.03) * products / (2 * count)  # after a short step, stay nearer the centre
        for m in range(count):
            slope[m] = p[m] / (1 - u[m]) + n[m] / (1 + u[m])
            shift = slope[m] * u[m] - t / (1 - u[m]) + t / (1 + u[m])
            scale[m] = weights[m] / math.sqrt(slope[m])
            aim[m] = target[m] + shift / weights[m] if weights[m] > 0.0 else 0.0
        r, c = triangulate(band, first, order, scale, aim, damping, size)
        whole = substitute(r, c)
        fitted, length = multiply(band, first, whole), 1.0
        for m in range(count):
            du[m] = weights[m] * (aim[m] - fitted[m]) / slope[m] - u[m]
            dp[m] = (t + p[m] * du[m]) / (1 - u[m]) - p[m]
            dn[m] = (t - n[m] * du[m]) / (1 + u[m]) - n[m]
            nearest = max(max(-dp[m] / p[m], -dn[m] / n[m]), max(du[m] / (1 - u[m]), -du[m] / (1 + u[m])))
            if nearest * length > 0.99:
                length = 0.99 / nearest
        for m in range(count):
            u[m], p[m], n[m] = u[m] + length * du[m], p[m] + length * dp[m], n[m] + length * dn[m]
        for j in range(size):
            d[j] += length * (whole[j] - d[j])
    return d
