import numpy as np
import pytest
from scipy.optimize import minimize

from cosim.components.radio import approximations
from cosim.components.radio.allocation import greedy, objective
from cosim.components.radio.dual import ALLOCATORS

ROUNDS = [approximations.scale_round, approximations.affine_round, approximations.condensation_round]


def problem(rng, links, cross=0.2, snr=10.0):
    coupling = snr * rng.exponential(size=(links, links)) * np.where(np.eye(links), 1.0, cross)
    return coupling, rng.uniform(0.5, 2, links), rng.uniform(0.05, 0.5, links), np.full(links, 5.0)


def value(coupling, weight, price, power):
    """The objective for each row of powers, written apart from the kernels."""
    signal = power * coupling.diagonal()
    return np.log1p(signal / (1 + power @ coupling.T - signal)) @ weight - power @ price


def exhaustive(coupling, weight, price, cap):
    levels = np.r_[0, np.geomspace(0.002, 1, {2: 120, 3: 30, 4: 13}[len(cap)])]
    grid = np.stack(np.meshgrid(*[levels] * len(cap)), axis=-1).reshape(-1, len(cap)) * cap
    start = grid[value(coupling, weight, price, grid).argmax()]
    return -minimize(lambda p: -value(coupling, weight, price, p), start, bounds=[(0, c) for c in cap]).fun


@pytest.mark.parametrize("links", [2, 3, 4])
@pytest.mark.parametrize(("cross", "snr"), [(0.02, 100.0), (0.2, 10.0), (1.0, 1.0)])
def test_the_default_allocator_averages_within_one_percent_of_exhaustive_search(links, cross, snr):
    rng = np.random.default_rng(links)
    problems = [problem(rng, links, cross, snr) for _ in range(40)]
    ours = np.mean([value(*each[:3], greedy(*each)) for each in problems])
    assert ours >= 0.99 * np.mean([exhaustive(*each) for each in problems])


@pytest.mark.parametrize("one_round", ROUNDS)
@pytest.mark.parametrize("steps", [1, 50])
def test_successive_approximations_never_lower_the_objective(one_round, steps):
    rng = np.random.default_rng(1)
    for cross in np.geomspace(0.01, 100, 20):
        coupling, weight, price, cap = problem(rng, 6, cross)
        power = cap * rng.uniform(1e-3, 1, 6)
        values = [value(coupling, weight, price, power)]
        for _ in range(25):
            one_round(coupling, weight, price, cap, power, steps)
            values.append(value(coupling, weight, price, power))
            assert ((power >= 0) & (power <= cap)).all()
        assert np.diff(values).min() > -1e-10
        assert values[-1] > values[0]


@pytest.mark.parametrize("method", ["high_sinr", "scale", "affine", "condensation"])
def test_each_round_maximises_its_own_bound(method):
    import cvxpy as cp

    coupling, weight, price, cap = problem(np.random.default_rng(2), 4)
    start, own = cap / 3, coupling.diagonal()
    cross = coupling - np.diag(own)
    noise, total = 1 + cross @ start, 1 + coupling @ start
    if method == "affine":
        p = cp.Variable(4, nonneg=True)
        bound = weight @ (cp.log(1 + coupling @ p) - cross @ p / noise) - price @ p
        cp.Problem(cp.Maximize(bound), [p <= cap]).solve(cp.CLARABEL)
        expected = p.value
    else:
        y, others = cp.Variable(4), ~np.eye(4, dtype=bool)
        log_noise = cp.hstack(
            [cp.log_sum_exp(cp.hstack([0, y[row] + np.log(cross[n, row])])) for n, row in enumerate(others)]
        )
        if method == "condensation":
            bound = weight @ ((coupling * start / total[:, None]) @ y - log_noise)
        else:
            bound = (weight * (1 if method == "high_sinr" else own * start / total)) @ (y - log_noise)
        cp.Problem(cp.Maximize(bound - price @ cp.exp(y)), [y <= np.log(cap)]).solve(cp.CLARABEL)
        expected = np.exp(y.value)
    if method == "high_sinr":
        start = approximations.high_sinr(coupling, weight, price, cap)
    else:
        getattr(approximations, f"{method}_round")(coupling, weight, price, cap, start, 5000)
    np.testing.assert_allclose(start, expected, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["greedy", "scale", "affine", "condensation"])
def test_a_lone_link_water_fills(name):
    for price, expected in ((0.5, 2 / 0.5 - 1 / 4), (0.01, 5.0), (0.0, 5.0), (9.0, 0.0)):
        power = ALLOCATORS[name](np.array([[4.0]]), np.array([2.0]), np.array([price]), np.array([5.0]))
        assert power == pytest.approx([expected], abs=1e-4)


@pytest.mark.parametrize("name", ALLOCATORS)
def test_dead_links_and_zero_prices_give_finite_powers_within_the_caps(name):
    coupling, weight, price, cap = problem(np.random.default_rng(3), 5)
    coupling[0], weight[1], price[:3] = 0.0, 0.0, 0.0
    power = ALLOCATORS[name](coupling, weight, price, cap)
    assert ((power >= 0) & (power <= cap)).all()
    assert power[1] < 1e-6
    assert objective(coupling, weight, price, power) == pytest.approx(value(coupling, weight, price, power))
