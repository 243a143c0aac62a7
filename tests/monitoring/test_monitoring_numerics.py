import math

import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cosim
from cosim.components.monitoring import correlations
from cosim.components.monitoring.banded import proximal_step, substitute, triangulate
from cosim.components.monitoring.fitting import gauss_newton, prox_linear, undetermined
from cosim.components.monitoring.measurement import state_error


def dense(band, first, size):
    matrix = np.zeros((len(band), size + band.shape[1]))
    for row, start in enumerate(first):
        matrix[row, start : start + band.shape[1]] = band[row]
    return matrix[:, :size]


def banded_problem(seed, size=20):
    rng = np.random.default_rng(seed)
    first, band = rng.permutation(np.repeat(np.arange(size), 3)), rng.standard_normal((3 * size, 5))
    weights = rng.uniform(0.1, 10, len(band)) * (rng.random(len(band)) > 0.1)
    return band, first, np.argsort(first), weights, rng.standard_cauchy(len(band))


@pytest.mark.parametrize("seed", range(3))
def test_banded_least_squares_matches_lapack(seed):
    band, first, order, weights, target = banded_problem(seed)
    stacked = np.vstack([weights[:, None] * dense(band, first, 20), math.sqrt(0.3) * np.eye(20)])
    expected = np.linalg.lstsq(stacked, np.r_[weights * target, np.zeros(20)])[0]
    assert substitute(*triangulate(band, first, order, weights, target, 0.3, 20)) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(("seed", "damping"), [(0, 1.0), (1, 1.0), (2, 300.0)])
def test_the_proximal_step_matches_cvxpy(seed, damping):
    band, first, order, weights, target = banded_problem(seed)
    d = cp.Variable(20)
    cost = weights @ cp.abs(target - dense(band, first, 20) @ d) + damping / 2 * cp.sum_squares(d)
    lowest = cp.Problem(cp.Minimize(cost)).solve(solver="CLARABEL")
    d.value = proximal_step(band, first, order, weights, target, damping, 20, 1e-7)
    assert cost.value == pytest.approx(lowest, rel=1e-7)


@pytest.fixture(scope="module")
def case14(metered):
    with cosim.Simulation(metered(meters={"angles": [3, 9], "injections": "all"})) as simulation:
        simulation.step()
        meters = simulation.components["scada"]
        z = np.concatenate([simulation[f"scada.{port}"] for port in meters.parts])
        return meters.model(), z, 1 / meters.deviations, meters.network.phasors()


def jacobian_by_differences(model, state):
    steps = 1e-6 * np.eye(len(state))[model.unknowns]
    read = [[model.readings(model.voltages(state + sign * step)) for step in steps] for sign in (1, -1)]
    return np.subtract(*read).T / 2e-6


def test_the_jacobian_matches_finite_differences(case14):
    model, z, _, v = case14
    band = model.linearise(model.state_of(v), z)[1]
    expected = jacobian_by_differences(model, model.state_of(v))
    assert dense(band, model.first, len(model.unknowns)) == pytest.approx(expected, rel=1e-6, abs=1e-2)


def test_least_squares_on_ieee_57_reaches_the_cramer_rao_bound(metered):
    """No unbiased estimator has a smaller error on these readings, so the published 3.2e-4 needs other readings."""
    with cosim.Simulation(metered("ieee57"), set={"loads.enabled": False}) as simulation:
        simulation.step()
        meters = simulation.components["scada"]
        model, weights, v = meters.model(), 1 / meters.deviations, meters.network.phasors()
    scaled = weights[:, None] * jacobian_by_differences(model, model.state_of(v))
    arms = np.r_[abs(v), np.ones(57)][model.unknowns]  # an angle moves the voltage by its magnitude
    bound = math.sqrt(arms**2 @ np.diag(np.linalg.inv(scaled.T @ scaled))) / 57
    scans = model.readings(v) + np.random.default_rng(0).standard_normal((300, len(weights))) / weights
    errors = [state_error(gauss_newton(model, z, weights, v), v) for z in scans]
    assert math.sqrt(np.mean(np.square(errors))) == pytest.approx(bound, rel=0.05)
    assert bound == pytest.approx(1.0e-3, rel=0.05)


def test_least_absolute_value_ends_where_no_direction_descends(case14):
    model, z, weights, _ = case14
    z = z + 40 / weights * (np.arange(len(z)) % 17 == 0)
    v = prox_linear(model, z, weights, model.flat)
    misfit, d = z - model.readings(v), cp.Variable(len(model.unknowns))
    scaled = weights[:, None] * jacobian_by_differences(model, model.state_of(v))
    lowest = cp.Problem(cp.Minimize(cp.norm1(weights * misfit - scaled @ d))).solve(solver="CLARABEL")
    assert weights @ abs(misfit) - lowest < 0.02


@pytest.mark.parametrize("fit", [gauss_newton, prox_linear])
def test_exact_readings_give_the_exact_state(case14, fit):
    model, _, weights, v = case14
    assert fit(model, model.readings(v), weights, model.flat, 1e-7) == pytest.approx(v, abs=1e-8)


def test_a_node_that_no_reading_sees_is_named(case14):
    model, _, weights, v = case14
    moved = v.copy()
    moved[7] *= np.exp(0.01j)
    sees_its_angle = abs(model.readings(moved) - model.readings(v)) > 1e-9
    assert undetermined(model, weights, model.flat).tolist() == []
    assert undetermined(model, weights * ~sees_its_angle, model.flat).tolist() == [7]


@pytest.mark.parametrize("p", [1, 1.5, 2, 4, math.inf])
def test_frank_wolfe_matches_cvxpy(p):
    rng = np.random.default_rng(1)
    others = rng.standard_normal((14, 3))
    x, kernels = np.sin(others[:, 0]) + others[:, 1] * others[:, 2], correlations.kernel_dictionary(others)
    theta = cp.Variable(len(kernels), nonneg=True)
    cost = cp.matrix_frac(x, np.eye(14) + sum(weight * kernel for weight, kernel in zip(theta, kernels, strict=True)))
    lowest = cp.Problem(cp.Minimize(cost), [cp.norm(theta, p) <= 3]).solve(solver="CLARABEL")
    found, residual = correlations.kernel_ridge(kernels, x, p, 1.0)
    kernel = np.tensordot(found, kernels, 1)
    assert x @ np.linalg.solve(np.eye(14) + kernel, x) == pytest.approx(lowest, rel=1e-4)
    assert found.min() >= 0
    assert np.linalg.norm(found, p) <= 3 + 1e-9
    assert residual == pytest.approx(x - kernel @ np.linalg.solve(np.eye(14) + kernel, x))


def test_linear_partial_correlation_is_that_of_the_residuals():
    rng = np.random.default_rng(2)
    x = rng.standard_normal((80, 5)) @ rng.standard_normal((5, 5))
    rest = np.column_stack([np.ones(80), x[:, 2:]])
    left = x[:, :2] - rest @ np.linalg.lstsq(rest, x[:, :2])[0]
    assert correlations.partial_correlation(x)[0, 1] == pytest.approx(abs(np.corrcoef(left.T)[0, 1]))
    ratios = (correlations.concentration(x) / -np.linalg.inv(np.cov(x.T)))[np.triu_indices(5, 1)]
    assert ratios == pytest.approx(abs(ratios[0]))


def test_kernels_see_through_a_nonlinear_common_cause():
    rng = np.random.default_rng(3)
    cause = rng.standard_normal(120)
    x = np.column_stack([cause**2 + 0.3 * rng.standard_normal(120), cause**2 + 0.3 * rng.standard_normal(120), cause])
    assert correlations.partial_correlation(x)[0, 1] > 0.9
    assert correlations.kernel_correlation(x, 1.5, 1.0)[0, 1] < 0.3


def test_the_kernel_fits_run_on_one_thread_and_leave_the_threads_as_they_were(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, fit = [], correlations.kernel_ridge
    monkeypatch.setattr(correlations, "kernel_ridge", lambda *given: seen.append(threads()) or fit(*given))
    with threadpool_limits(2, "blas"):
        before = threads()
        correlations.kernel_correlation(np.random.default_rng(0).standard_normal((10, 3)), 2, 1.0)
        assert threads() == before
    assert seen == [{1}] * 6


def test_the_regression_recovers_a_linear_network():
    rng = np.random.default_rng(4)
    b = np.triu(rng.uniform(1, 5, (7, 7)) * (rng.random((7, 7)) < 0.3) + np.eye(7, k=1), 1)
    b, angles = b + b.T, rng.standard_normal((40, 7))
    found, offset = correlations.fit_susceptances(angles, angles @ (np.diag(b.sum(axis=1)) - b) + 3)
    assert found == pytest.approx(b, abs=1e-6)
    assert offset == pytest.approx(3)


def test_the_area_under_the_curve_counts_ordered_pairs():
    scores, truth = np.array([0.9, 0.5, 0.5, 0.1, 0.7]), np.array([True, True, False, False, False])
    assert correlations.area_under_curve(scores, truth) == pytest.approx(4.5 / 6)
    assert math.isnan(correlations.area_under_curve(scores, np.ones(5, bool)))
