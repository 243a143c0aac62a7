"""Transmit covariances that minimise the sum of mean squared errors, under a worst-case limit on interference.

Pair k sends with covariance Q[k] over channels H[j, k] to receiver j, and G[p, k] to primary receiver p. With
V = H[k, k] Q[k] H[k, k]' and B all that receiver k hears, its best linear filter leaves the error M - tr(V inv(B)).
In Q[k], that is convex and the other pairs' errors are concave. Replacing those by their tangents gives an upper bound
that touches, so minimising it pair by pair never raises the sum (Y. Zhang, 2015).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Ints
from .cones import Program, adjoint, coordinates, hermitian_basis, square_root
from .errors import lowest_form

# A pair with no share at all would have no price, and so could never win one back.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Spectrum:
    """What the radios know at one time.

    Attributes:
        h: Receivers x transmitters x receive antennas x transmit antennas.
        g: The estimates, as primary receivers x transmitters x their antennas x transmit antennas.
        radius: The bound on each estimate's error, in the Frobenius norm.
    """

    h: Complexes
    g: Complexes
    radius: Floats
    noise_w: Floats
    power_max_w: Floats
    limit_w: Floats


class Design(NamedTuple):
    """Each pair's covariance, its share of each limit (primary receivers x pairs), and the shares' multipliers."""

    covariances: Complexes
    shares: Floats
    prices: Floats


def _heard(h: Complexes, covariances: Complexes, noise_w: Floats) -> tuple[Complexes, Complexes]:
    """The covariance of each receiver's own signal, and of all that it hears."""
    parts, own = h @ covariances @ adjoint(h), np.arange(len(h))
    return parts[own, own], parts.sum(axis=1) + noise_w[:, None, None] * np.eye(h.shape[2])


def mean_squared_errors(h: Complexes, covariances: Complexes, noise_w: Floats) -> Floats:
    """Each pair's error after its best linear receiver, summed over one stream for each transmit antenna."""
    signal, total = _heard(h, covariances, noise_w)
    errors: Floats = h.shape[3] - np.einsum("kii->k", np.linalg.solve(total, signal)).real
    return errors


def worst_interference(spectrum: Spectrum, pair: int, covariance: Complexes) -> Floats:
    """The most that one pair can cause at each primary receiver."""
    known = zip(spectrum.g[:, pair], spectrum.radius[:, pair], strict=True)
    return np.array([-lowest_form(-covariance, estimate, radius) for estimate, radius in known])


def _inside(spectrum: Spectrum, pair: int, covariance: Complexes, shares: Floats) -> Complexes:
    """Scale a covariance down to its limits, so that they hold exactly and not just to the solver's tolerance."""
    used = worst_interference(spectrum, pair, covariance) / (shares * spectrum.limit_w)
    return covariance / float(max(1.0, used.max(), np.trace(covariance).real / spectrum.power_max_w[pair]))


def _limit_interference(program: Program, q: Ints, g: Complexes, radius: float, share: float) -> slice:
    """Require tr((g + E) Q (g + E)') <= share for all |E| <= radius.

    By the S-lemma that is tr(S) + t radius^2 <= share with [[t I - Q, Q g'], [g Q, S - g Q g']] semidefinite.
    """
    rows, antennas = g.shape
    basis = hermitian_basis(antennas)
    if radius == 0.0:
        return program.nonnegative(q, -coordinates(adjoint(g) @ g)[:, None], share)
    norm = np.linalg.norm(g)
    extra, sides = program.variables(1 + rows**2), np.vstack([np.eye(antennas), -g / norm])
    terms = np.zeros((len(q) + len(extra), antennas + rows, antennas + rows), dtype=complex)
    terms[: len(q)] = -sides @ basis @ adjoint(sides)
    terms[len(q), :antennas, :antennas] = np.eye(antennas)
    terms[len(q) + 1 :, antennas:, antennas:] = hermitian_basis(rows)
    program.semidefinite(np.concatenate([q, extra]), terms)
    weights = np.concatenate([[radius**2], norm**2 * np.eye(rows).ravel()])
    return program.nonnegative(extra, -weights[:, None], share)


def best_response(
    spectrum: Spectrum, covariances: Complexes, pair: int, shares: Floats, proximal_step: float | None = None
) -> tuple[Complexes, Floats] | None:
    """Minimise one pair's error plus the tangent of the others'. Returns its covariance and its shares' multipliers.

    A proximal step t adds |Q - the present Q|^2 / (2 t), with Q in units of the pair's greatest power.
    Returns None if the solver fails.
    """
    h, (rows, antennas), most = spectrum.h[:, pair], spectrum.h.shape[2:], spectrum.power_max_w[pair]
    signal, total = _heard(spectrum.h, covariances, spectrum.noise_w)
    filtered = np.asarray(np.linalg.solve(total, h), dtype=complex)
    harm = np.delete(adjoint(filtered) @ signal @ filtered, pair, axis=0).sum(axis=0)
    # The variable is Q / unit, which is near 1 whichever limit binds.
    gains = (np.abs(spectrum.g[:, pair]) ** 2).sum(axis=(1, 2)) / spectrum.limit_w
    unit = most / max(1.0, (most * gains / shares).max())
    whitened = np.sqrt(unit) * np.linalg.solve(np.linalg.cholesky(total[pair] - signal[pair]), h[pair])

    program, basis = Program(), hermitian_basis(antennas)
    q, error = program.variables(antennas**2), program.variables(rows**2)
    program.semidefinite(q, basis)
    program.nonnegative(q, -np.eye(antennas).reshape(-1, 1) * unit / most, 1.0)
    # The Schur complement makes `error` at least inv(I + whitened Q whitened').
    terms = np.zeros((program.size, 2 * rows, 2 * rows), dtype=complex)
    terms[q, :rows, :rows], terms[error, rows:, rows:] = whitened @ basis @ adjoint(whitened), hermitian_basis(rows)
    constant = np.zeros_like(terms[0])
    constant[:rows, :rows] = constant[:rows, rows:] = constant[rows:, :rows] = np.eye(rows)
    program.semidefinite(np.arange(program.size), terms, constant)
    limits = [
        _limit_interference(program, q, g * scale, radius * scale, 1.0)
        for g, radius, scale in zip(
            spectrum.g[:, pair], spectrum.radius[:, pair], np.sqrt(unit / (shares * spectrum.limit_w)), strict=True
        )
    ]
    cost, curvature = np.zeros((2, program.size))
    cost[q], cost[error] = unit * coordinates(harm), np.eye(rows).ravel()
    if proximal_step is not None:
        curvature[q] = (unit / most) ** 2 / proximal_step
        cost[q] -= curvature[q] * coordinates(covariances[pair]) / unit
    if (solution := program.minimize(cost, curvature)) is None:
        return None
    root = square_root(unit * np.tensordot(solution.x[q], basis, 1))
    prices = np.concatenate([solution.multipliers[place] for place in limits]) / shares
    return _inside(spectrum, pair, root @ root, shares), prices


def silence(spectrum: Spectrum) -> Design:
    """The design to start from: no power, and equal shares."""
    primaries, pairs, _, antennas = spectrum.g.shape
    shares = np.full((primaries, pairs), 1.0 / pairs)
    return Design(np.zeros((pairs, antennas, antennas), dtype=complex), shares, np.zeros_like(shares))


def onto_simplex(values: Floats, least: float) -> Floats:
    """For each row, the nearest point whose entries are at least `least` and add up to 1."""
    count = values.shape[1]
    sums = np.cumsum(-np.sort(least - values, axis=1), axis=1) - (1.0 - least * count)
    nearest: Floats = np.maximum(values - (sums / np.arange(1, count + 1)).max(axis=1, keepdims=True), least)
    return nearest


class Round(NamedTuple):
    """A design that keeps all limits, its sum of errors, and the solves that failed on the way to it."""

    design: Design
    error: float
    failures: int


def _fitted(spectrum: Spectrum, design: Design, shares: Floats) -> Design:
    fitted = [_inside(spectrum, pair, each, shares[:, pair]) for pair, each in enumerate(design.covariances)]
    return Design(np.array(fitted), shares, design.prices.copy())


def _sweep(spectrum: Spectrum, start: Design, shares: Floats, proximal_step: float | None) -> Round:
    design, failures = _fitted(spectrum, start, shares), 0
    for pair in range(shares.shape[1]):
        if (found := best_response(spectrum, design.covariances, pair, shares[:, pair], proximal_step)) is None:
            failures += 1
        else:
            design.covariances[pair], design.prices[:, pair] = found
    return Round(design, float(mean_squared_errors(spectrum.h, design.covariances, spectrum.noise_w).sum()), failures)


def improve(spectrum: Spectrum, start: Design, shared: bool, proximal_step: float | None = None) -> Iterator[Round]:
    """Yield `start`, scaled into the limits, and then the outcome of each round over all pairs, without end.

    With `shared`, each round first moves the shares along their multipliers (primal decomposition). A move that
    raises the error is undone, and the next is half as long.
    """
    design = _fitted(spectrum, start, start.shares)
    last = Round(design, float(mean_squared_errors(spectrum.h, design.covariances, spectrum.noise_w).sum()), 0)
    pairs = design.shares.shape[1]
    stride = 0.5 / pairs
    while True:
        yield last
        _, shares, prices = last.design
        if shared and prices.any():
            # The floor keeps a limit that does not bind, whose multipliers are rounding noise, from moving anything.
            slope = prices / np.maximum(prices.max(axis=1, keepdims=True), 1e-4)
            moved = onto_simplex(shares + stride * slope, _LEAST_SHARE / pairs)
            if (trial := _sweep(spectrum, last.design, moved, proximal_step)).error <= last.error:
                last = trial
                continue
            stride /= 2.0
        last = _sweep(spectrum, last.design, shares, proximal_step)
