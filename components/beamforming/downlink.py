"""Beams from cooperating stations that give each user its SINR, whatever the error of its channel estimate.

User k hears h[k] . w[l] from the beam w[l] for user l. With X[l] = w[l] w[l]', its target holds if
(h + e) Y (h + e)' >= noise for all |e| <= radius, where Y = X[k] / target - the sum of the other X. The S-lemma turns
that into one matrix inequality, and dropping the rank of X leaves a semidefinite program (Y. Zhang, 2015).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Complexes, Floats, Ints
from .cones import Program, adjoint, coordinates, hermitian_basis, square_root
from .errors import directions, lowest_form

_HEADROOM = 1e-4  # of each station's power, kept for scaling the solver's answer up to the exact targets
_LEAST_WEIGHT = 1e-3  # free power would leave the beams undetermined, and of full rank
_RANDOM_TRIES = 20


@dataclass(frozen=True)
class Downlink:
    """Estimates `h` as users x all antennas, station by station; `power_max_w` per station, and the rest per user."""

    h: Complexes
    radius: Floats
    target: Floats
    noise_w: Floats
    power_max_w: Floats

    def only(self, users: Ints) -> Downlink:
        """The same stations with some of the users."""
        return replace(self, **{name: getattr(self, name)[users] for name in ("h", "radius", "target", "noise_w")})


def sinr(h: Complexes, beams: Complexes, noise_w: Floats) -> Floats:
    """Each user's SINR, for channels as (draws x) users x antennas and beams as users x antennas."""
    heard = np.abs(h @ beams.T) ** 2
    own = np.einsum("...kk->...k", heard)
    ratio: Floats = own / (heard.sum(axis=-1) - own + noise_w)
    return ratio


def station_power(beams: Complexes, stations: int) -> Floats:
    """What each station radiates."""
    power: Floats = (np.abs(beams) ** 2).sum(axis=0).reshape(stations, -1).sum(axis=1)
    return power


def margins(link: Downlink, beams: Complexes) -> Floats:
    """The noise that each user could bear at its target under the worst error, as a multiple of its real noise."""
    own = beams[:, :, None] * beams[:, None, :].conj()
    forms = own * (1.0 + 1.0 / link.target)[:, None, None] - own.sum(axis=0)
    lowest: Floats = np.array([lowest_form(*each) for each in zip(forms, link.h, link.radius, strict=True)])
    return lowest / link.noise_w


class Relaxation:
    """The semidefinite program of one downlink with at least one user.

    Args:
        along: Fixed beams of length 1. Only their powers are then free, and nothing is relaxed.
        elastic: Let each user ignore a share of its noise, so that there always is a solution.

    Attributes:
        power_w: The matrix that gives each station's power from the program's variables.
    """

    def __init__(self, link: Downlink, along: Complexes | None = None, elastic: bool = False) -> None:
        (users, antennas), stations = link.h.shape, len(link.power_max_w)
        self.program = program = Program()
        basis, norms = hermitian_basis(antennas), np.linalg.norm(link.h, axis=1)
        # Each X is measured in the power that its user would need alone. Their sum is a variable too, so that each
        # user's inequality touches two matrices and not all of them.
        alone = link.target * link.noise_w / norms**2
        unit, total = alone.sum(), program.variables(len(basis))
        shapes = [basis] * users if along is None else list(along[:, None, :, None] * along[:, None, None, :].conj())
        self._terms = [power * shape for power, shape in zip(alone, shapes, strict=True)]
        self._columns = [program.variables(len(shape)) for shape in shapes]
        self.ignored = program.variables(users if elastic else 0)
        # A reflection makes the sum's rows and columns dense. The solver then eliminates them last, user by user
        # first, and its factor does not fill in across users.
        mirror = np.eye(len(basis)) - 2.0 / len(basis)
        mixed = np.tensordot(mirror, basis, 1)
        summed = np.vstack([-np.eye(len(basis)), *(coordinates(terms) @ mirror / unit for terms in self._terms)])
        program.zero(np.concatenate([total, *self._columns]), summed)
        by_station = unit * np.einsum("bii->bi", mixed).real.reshape(len(basis), stations, -1).sum(axis=2)
        room = np.maximum(link.power_max_w, unit)
        program.nonnegative(total, -by_station / room, (1.0 - _HEADROOM) * link.power_max_w / room)
        if elastic:
            program.nonnegative(self.ignored, np.eye(users))
        for user, own in enumerate(self._columns):
            if along is None:
                program.semidefinite(own, basis)
            else:
                program.nonnegative(own, np.ones((1, 1)))
            form = np.concatenate([self._terms[user] * (1.0 + 1.0 / link.target[user]), -unit * mixed])
            form *= norms[user] ** 2 / link.noise_w[user]
            ignored = self.ignored[user : user + 1]
            self._require(np.r_[own, total], form, link.h[user] / norms[user], link.radius[user] / norms[user], ignored)
        self.power_w = np.zeros((stations, program.size))
        self.power_w[:, total] = by_station.T

    def _require(self, columns: Ints, form: Complexes, h: Complexes, radius: float, ignored: Ints) -> None:
        """Require (h + e) Y (h + e)' >= 1 - ignored for all |e| <= radius, where Y = form . x[columns]."""
        if radius == 0.0:
            terms = np.r_[(h @ form @ h.conj()).real, np.ones(len(ignored))]
            self.program.nonnegative(np.r_[columns, ignored], terms[:, None], -1.0)
            return
        multiplier, sides = self.program.variables(1), np.vstack([np.sqrt(radius) * np.eye(len(h)), h])
        ball, corner = np.diag(np.r_[np.ones(len(h)), -radius]), np.diag(np.r_[np.zeros(len(h)), 1.0 + 0j])
        matrices = np.concatenate([sides @ form @ adjoint(sides), [ball, *[corner] * len(ignored)]])
        self.program.semidefinite(np.r_[columns, multiplier, ignored], matrices, -corner)
        self.program.nonnegative(multiplier, np.ones((1, 1)))

    def cheapest(self, prices: Floats) -> Floats | None:
        """The variables that minimise `prices` . the stations' powers, or None if the targets are out of reach."""
        cost = _weights(prices) @ self.power_w
        solution = self.program.minimize(cost / np.abs(cost).max())
        return None if solution is None else solution.x

    def matrices(self, x: Floats) -> Complexes:
        """Each user's X."""
        return np.array([np.tensordot(x[own], terms, 1) for own, terms in zip(self._columns, self._terms, strict=True)])


def _weights(prices: Floats) -> Floats:
    return np.maximum(prices / prices.max(), _LEAST_WEIGHT) if prices.max() > 0.0 else np.ones(len(prices))


def _certified(link: Downlink, beams: Complexes) -> Complexes | None:
    """The least multiple of these beams that meets every target exactly, if the stations have the power."""
    least = margins(link, beams).min()
    if least <= 0.0 or (station_power(beams, len(link.power_max_w)) > least * link.power_max_w).any():
        return None
    scaled: Complexes = beams / np.sqrt(least)
    return scaled


def _candidates(link: Downlink, matrices: Complexes, rng: np.random.Generator) -> Iterator[Complexes]:
    yield np.linalg.eigh(matrices)[1][:, :, -1]
    yield np.einsum("kij,kj->ki", matrices, link.h.conj())  # loses nothing where the estimate is exact
    roots = square_root(matrices)
    for _ in range(_RANDOM_TRIES):
        yield np.einsum("kij,kj->ki", roots, directions(rng, link.h.shape))


def recover(
    link: Downlink, matrices: Complexes, prices: Floats, rng: np.random.Generator
) -> tuple[Complexes | None, bool]:
    """Turn relaxed matrices into beams that meet the targets, or None. Also returns whether their rank was one.

    At a higher rank, directions are drawn with the matrices as covariances, their powers are optimised anew, and the
    cheapest set is kept.
    """
    values, vectors = np.linalg.eigh(matrices)
    principal = vectors[:, :, -1] * np.sqrt(np.maximum(values[:, -1:], 0.0))
    if (values[:, -1] >= 0.999 * values.sum(axis=1)).all() and (beams := _certified(link, principal)) is not None:
        return beams, True
    found = []
    for candidate in _candidates(link, matrices, rng):
        along = candidate / np.linalg.norm(candidate, axis=1, keepdims=True)
        fixed = Relaxation(link, along)
        if (x := fixed.cheapest(prices)) is not None:
            powers = np.maximum(np.einsum("kii->k", fixed.matrices(x)).real, 0.0)
            if (beams := _certified(link, along * np.sqrt(powers)[:, None])) is not None:
                found.append(beams)
    return min(found, key=lambda each: _weights(prices) @ station_power(each, len(prices)), default=None), False


def _hardest(link: Downlink) -> int:
    """The user that must ignore most of its noise, when all together ignore as little as they can."""
    elastic = Relaxation(link, elastic=True)
    cost = np.zeros(elastic.program.size)
    cost[elastic.ignored] = 1.0
    solution = elastic.program.minimize(cost)
    ignored = np.zeros(len(link.h)) if solution is None else solution.x[elastic.ignored]
    need = link.target * link.noise_w / np.linalg.norm(link.h, axis=1) ** 2
    return int(np.argmax(np.where(ignored >= ignored.max() - 1e-4, need, 0.0)))


@dataclass(frozen=True)
class Service:
    """The users whose targets are met, beams for all users (zero for the others), and whether the rank was one."""

    users: Ints
    beams: Complexes
    rank_one: bool = True


def serve(link: Downlink, prices: Floats, rng: np.random.Generator) -> Service:
    """Find the cheapest beams. While there are none, leave out the hardest user; then take back those that fit."""

    def attempt(users: Ints) -> Service | None:
        beams = np.zeros_like(link.h)
        if not users.size:
            return Service(users, beams)
        relaxation = Relaxation(part := link.only(users))
        if (x := relaxation.cheapest(prices)) is None:
            return None
        found, rank_one = recover(part, relaxation.matrices(x), prices, rng)
        if found is None:
            return None
        beams[users] = found
        return Service(users, beams, rank_one)

    # A user that all the power could not reach even alone would only spoil the program's scaling.
    reach = np.maximum(np.linalg.norm(link.h, axis=1) - link.radius, 0.0) ** 2 * link.power_max_w.sum()
    users, left_out = np.flatnonzero(reach > link.target * link.noise_w), []
    while (service := attempt(users)) is None:
        hardest = _hardest(link.only(users))
        left_out.append(users[hardest])
        users = np.delete(users, hardest)
    for user in reversed(left_out[:-1]):
        service = attempt(np.union1d(service.users, [user])) or service
    return service
