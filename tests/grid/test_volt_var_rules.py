"""The local rules on a feeder's linear model. Run with -s to see the iterations and errors that the docs quote."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.components.grid import voltage_rules as rules

RULES = ("gradient", "scaled", "accelerated")
ONE_PHASE = {
    "ieee13": "632 633 634 670 671 675 680 684 652",
    "ieee123": "1 9 11 19 20 28 33 35 37 42 45 47 49 51 52 55 60 63 65 68 71 76 79 82 88 94 98 109 111 114",
}


@cache
def linear_case(network, one_phase):
    """X, the voltage errors without control, and the ratings. Inverters on one phase make X symmetric."""
    where = {"at": [f"{bus}.1" for bus in ONE_PHASE[network].split()]} if one_phase else {"count": 40}
    components = {
        "feeder": {"type": "feeder", "network": network, "regulators": "fixed", "taps": 0},
        "pv": {"type": "solar", "feeder": "feeder", "rating_kva": 100, **where},
    }
    scenario = {"start": "2024-06-21T12:00:00", "duration": "1 s", "every": "1 s", "seed": 1, "components": components}
    with cosim.Simulation(scenario) as simulation:
        parts = simulation.components
        model = parts["feeder"].linear_model([parts["pv"]], load_scale=0.6)
    x = (model.x + model.x.T) / 4 if one_phase else model.x / 2
    assert np.abs(x - model.x / 2).max() < 1e-3 * x.max()
    return x, (model.v_squared - 1) / 2, np.full(len(x), 100.0)


def iterate(x, error, limit, rule, count, fraction=0.5, cost=0.0, quadratic=0.0):
    """The reactive powers after each iteration."""
    tuning = rules.tune(x, limit, rule == "scaled")
    step = fraction * tuning.bound
    restart = rules.restart_period(step * rules.spectrum(tuning.matrix)) if rule == "accelerated" else 1
    settings = np.array(np.broadcast_arrays(step * tuning.weights, 1.0, cost, quadratic))
    command, memory, history = np.zeros(len(x)), np.zeros((2, len(x))), np.empty((count, len(x)))
    for row in history:
        rules.gradient_step(
            np.sqrt(1 + 2 * (error + x @ command)), command.copy(), limit, settings, restart, memory, command
        )
        row[:] = command
    return history


def minimiser(x, error, limit, cost, quadratic):
    import cvxpy as cp

    q = cp.multiply(limit, cp.Variable(len(x)))  # a variable of order one, for the solver's sake
    smooth = cp.quad_form(q, cp.psd_wrap(x + quadratic * np.eye(len(x)))) / 2 + error @ q
    problem = cp.Problem(cp.Minimize(smooth + cost * cp.norm1(q)), [cp.abs(q) <= limit])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-10)
    assert problem.status == cp.OPTIMAL
    return q.value


def settled_after(distance, tolerance):
    return int(np.flatnonzero(distance > tolerance)[-1]) + 2


@pytest.mark.parametrize("network", ONE_PHASE)
@pytest.mark.parametrize(("cost", "quadratic"), [(0.0, 0.0), (0.00625, 0.0), (0.002, 1e-5)])
def test_each_rule_reaches_cvxpys_minimiser_and_momentum_gets_there_first(network, cost, quadratic):
    x, error, limit = linear_case(network, True)
    best = minimiser(x, error, limit, cost, quadratic)
    assert np.sum((np.abs(best) > 0.1) & (np.abs(best) < 99.9)) > 0, "the minimiser should not be a mere corner"
    iterations = {}
    for rule in RULES:
        distance = np.abs(iterate(x, error, limit, rule, 25_000, cost=cost, quadratic=quadratic) - best).max(axis=1)
        assert distance[-1] < 0.01
        iterations[rule] = settled_after(distance, 0.1)
    print(f"\n{network} {cost=} {quadratic=} condition={np.linalg.cond(x):.0f} iterations to 0.1 kvar: {iterations}")
    assert iterations["accelerated"] < min(iterations["gradient"], iterations["scaled"])


@pytest.mark.parametrize("network", ONE_PHASE)
def test_on_an_unbalanced_feeder_each_inverter_ends_at_its_own_optimum(network):
    x, error, limit = linear_case(network, False)
    assert np.abs(x - x.T).max() > 0.1 * x.max()
    iterations = {}
    for rule in RULES:
        history = iterate(x, error, limit, rule, 25_000, cost=0.002)
        q, left = history[-1], error + history @ x.T
        # Moving up or down, where the limits allow it, must not pay.
        up, down = left[-1] + 0.002 * np.where(q >= 0, 1, -1), -left[-1] + 0.002 * np.where(q <= 0, 1, -1)
        assert min(up[q < limit].min(), down[q > -limit].min()) > -1e-5
        iterations[rule] = settled_after(np.abs(left - left[-1]).max(axis=1), 1e-4)
    print(f"\n{network} unbalanced, iterations to 1e-4 pu: {iterations}")


@given(st.integers(0, 10_000), st.floats(0, 1))
def test_the_bound_is_where_the_iteration_stops_contracting(seed, skew):
    a, b = np.random.default_rng(seed).normal(size=(2, 6, 6))
    x = a @ a.T + np.eye(6) + skew * (b - b.T)
    bound = rules.contraction_bound(x)
    assert np.linalg.norm(np.eye(6) - 0.999 * bound * x, 2) < 1 < np.linalg.norm(np.eye(6) - 1.001 * bound * x, 2)


def test_momentum_on_a_symmetric_feeder_is_stable_to_two_thirds_of_the_bound():
    values = np.geomspace(1e-4, 1, 300).astype(complex)
    assert rules.momentum_bound(values, 2000, 2.0) == pytest.approx(4 / 3, abs=0.02)
    assert rules.restart_period(values[values.real > 0.01]) == 20


@pytest.mark.parametrize("rule", RULES)
def test_inverters_on_one_node_act_as_one(rule):
    x, error, limit = linear_case("ieee13", True)
    node, share = np.array([*range(9), 4, 4]), np.array([1, 1, 1, 1, 0.5, 1, 1, 1, 1, 0.3, 0.2])
    whole = iterate(x, error, limit, rule, 50)
    parts = iterate(x[np.ix_(node, node)], error[node], limit[node] * share, rule, 50)
    assert parts == pytest.approx(whole[:, node] * share)


def test_the_standards_curve_and_response_time():
    voltages = np.array([0.8, 0.95, 1.0, 1.02, 1.05, 1.2, 0.0, np.nan])
    command = np.zeros(8)
    for _ in range(50):
        rules.curve_step(
            voltages, np.full(8, 100.0), np.array(rules.VOLT_VAR_CURVE), rules.response_share(0.1, 5), 0.0, command
        )
    assert command == pytest.approx(0.9 * np.array([44, 22, 0, 0, -22, -44, 0, 0]))
