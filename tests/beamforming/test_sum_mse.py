from itertools import islice

import cvxpy as cp
import numpy as np
import pytest

from cosim.components.beamforming import sum_mse
from cosim.components.beamforming.errors import directions, estimate_of, lowest_form


def spectrum_of(gaussian, pairs=3, receive=2, transmit=2, primaries=1, error=0.05, scale=1.0):
    h = gaussian(pairs, pairs, receive, transmit) * np.where(np.eye(pairs), 1.0, 0.4)[:, :, None, None]
    g = gaussian(primaries, pairs, receive, transmit) * np.linspace(0.1, 0.5, pairs)[:, None, None] * scale
    radius, ones = np.sqrt(error) * np.linalg.norm(g, axis=(2, 3)), np.ones(pairs)
    return sum_mse.Spectrum(h * scale, g, radius, 0.05 * scale**2 * ones, ones, np.full(primaries, 0.1 * scale**2))


def rounds(spectrum, count, shared=False, step=None):
    return list(islice(sum_mse.improve(spectrum, sum_mse.silence(spectrum), shared, step), count + 1))


def test_the_worst_error_matches_the_s_lemma_and_no_draw_beats_it(gaussian):
    root, centre = gaussian(3, 3), gaussian(3)
    form = root + root.conj().T
    t, bound = cp.Variable(nonneg=True), cp.Variable()
    sides = np.vstack([np.eye(3), centre])
    matrix = sides @ form @ sides.conj().T + cp.diag(cp.hstack([t, t, t, -t * 0.25 - bound]))
    cp.Problem(cp.Maximize(bound), [matrix >> 0]).solve(solver=cp.CLARABEL)
    assert lowest_form(form, centre, 0.5) == pytest.approx(bound.value, abs=1e-6)
    drawn = centre + 0.5 * directions(np.random.default_rng(0), (5000, 3))
    assert np.einsum("di,ij,dj->d", drawn, form, drawn.conj()).real.min() >= lowest_form(form, centre, 0.5)


@pytest.mark.parametrize(
    ("values", "centre", "lowest"), [([-1, 2], [0, 0], -4), ([1, 2], [1, 0], 0), ([0, 0], [1, 1], 0), ([-1], [1], -9)]
)
def test_the_worst_error_in_degenerate_cases(values, centre, lowest):
    assert lowest_form(np.diag(values) + 0j, np.array(centre) + 0j, 2.0) == pytest.approx(lowest, abs=1e-9)


def test_errors_have_their_size_and_no_direction_relative_to_the_estimate(gaussian):
    true = gaussian(20_000, 4)
    estimate = estimate_of(true, 0.2, np.random.default_rng(0))
    power = (np.abs(estimate) ** 2).sum(axis=1)
    assert np.allclose((np.abs(true - estimate) ** 2).sum(axis=1), 0.2 * power)
    along = (estimate.conj() * (true - estimate)).sum(axis=1) / power
    assert abs(along.mean()) < 0.005
    assert (np.abs(along) ** 2).mean() == pytest.approx(0.2 / 4, rel=0.03)
    assert not estimate_of(np.zeros((1, 4), dtype=complex), 0.2, np.random.default_rng(0)).any()


def test_one_free_pair_fills_its_modes_as_the_closed_form_says():
    gains = np.array([4.0, 1.0])
    h, g = np.diag(np.sqrt(gains))[None, None] + 0j, np.full((1, 1, 2, 2), 1e-3 + 0j)
    spectrum = sum_mse.Spectrum(h, g, np.full((1, 1), 1e-4), np.ones(1), np.full(1, 2.0), np.ones(1))
    level = (2.0 + (1 / gains).sum()) / (gains**-0.5).sum()
    found = rounds(spectrum, 1)[-1]
    assert np.allclose(found.design.covariances[0], np.diag(level * gains**-0.5 - 1 / gains), atol=2e-3)
    assert found.error == pytest.approx((gains**-0.5).sum() / level, abs=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("error", "step"), [(0.05, None), (0.05, 0.1), (0.0, None)])
def test_a_pairs_update_matches_the_published_program_in_cvxpy(gaussian, error, step):
    spectrum = spectrum_of(gaussian, transmit=3, error=error)
    now, h, k = rounds(spectrum, 1)[-1].design.covariances, spectrum.h, 1
    heard = [sum(h[j, i] @ now[i] @ h[j, i].conj().T for i in range(3)) + 0.05 * np.eye(2) for j in range(3)]
    own = [h[j, j] @ now[j] @ h[j, j].conj().T for j in range(3)]
    filters = [np.linalg.inv(heard[j]) @ h[j, k] for j in range(3)]
    harm = sum(filters[j].conj().T @ own[j] @ filters[j] for j in (0, 2))
    rest, g = heard[k] - own[k], spectrum.g[0, k]
    root = np.linalg.cholesky(rest)
    q, t, theta = cp.Variable((3, 3), hermitian=True), cp.Variable((2, 2), hermitian=True), cp.Variable(nonneg=True)
    room = cp.Variable()
    budget = room + cp.real(cp.trace(g @ q @ g.conj().T)) + theta * spectrum.radius[0, k] ** 2 <= 0.1 * 0.2
    side = -cp.reshape(q @ g.conj().T, (6, 1), order="F")
    ball = cp.bmat([[theta * np.eye(6) - cp.kron(np.eye(2), q), side], [side.H, cp.reshape(room, (1, 1), order="F")]])
    schur = cp.bmat([[h[k, k] @ q @ h[k, k].conj().T + rest, root], [root.conj().T, t]])
    cost = cp.real(cp.trace(t) + cp.trace(harm @ q))
    if step:
        cost += (cp.sum_squares(cp.real(q - now[k])) + cp.sum_squares(cp.imag(q - now[k]))) / (2 * step)
    constraints = [q >> 0, cp.real(cp.trace(q)) <= 1, schur >> 0, budget, ball >> 0 if error else room >= 0]
    cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
    covariance, prices = sum_mse.best_response(spectrum, now, k, np.array([0.2]), step)
    assert np.abs(covariance - q.value).max() < 2e-3 * np.abs(q.value).max()
    assert prices[0] == pytest.approx(0.1 * budget.dual_value, rel=5e-3, abs=1e-5)


@pytest.mark.parametrize(
    ("shared", "step", "sizes"),
    [(False, None, {}), (False, 0.1, {"transmit": 3}), (True, None, {"primaries": 2, "scale": 1e-7})],
)
def test_every_round_keeps_the_limits_and_none_raises_the_error(gaussian, shared, step, sizes):
    spectrum = spectrum_of(gaussian, **sizes)
    history = rounds(spectrum, 10, shared, step)
    assert np.diff([each.error for each in history]).max() < 1e-6
    assert history[-1].error < history[1].error
    for design, _, failures in history:
        worst = sum(sum_mse.worst_interference(spectrum, k, q) for k, q in enumerate(design.covariances))
        assert not failures
        assert (worst <= spectrum.limit_w * (1 + 1e-12)).all()
        assert np.einsum("kii->k", design.covariances).real.max() <= 1 + 1e-12
    used = np.array([sum_mse.worst_interference(spectrum, k, q) for k, q in enumerate(design.covariances)]).T
    assert (used / design.shares / spectrum.limit_w[:, None]).max() == pytest.approx(1, abs=1e-4)


def test_sharing_the_limit_beats_an_equal_split_and_levels_the_multipliers(gaussian):
    spectrum = spectrum_of(gaussian)
    equal, shared = rounds(spectrum, 15)[-1], rounds(spectrum, 30, shared=True)[-1]
    assert shared.error < equal.error - 1e-3
    assert np.ptp(shared.design.prices) < 0.1 * np.ptp(equal.design.prices)


def test_the_projection_onto_the_simplex():
    found = sum_mse.onto_simplex(np.array([[0.9, 0.7, -1.0], [0.0, 0.0, 0.0]]), 0.1)
    assert np.allclose(found, [[0.55, 0.35, 0.1], [1 / 3] * 3])
