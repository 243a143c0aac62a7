"""Network-constrained charging: against cvxpy on the linear model, and in the loop against the AC feeder."""

from datetime import datetime

import cvxpy as cp
import numpy as np
import pytest

import cosim
from cosim import InputError
from cosim.components.charging import feeder_view
from cosim.components.charging.admm import coordinate
from cosim.components.charging.dispatch import Dispatch
from cosim.components.charging.reference import solve_centrally
from cosim.components.charging.requests import Requests

SHAPE = np.array([0.8, 0.9, 0.95, 0.9, 0.8, 0.65, 0.5, 0.4, 0.35, 0.35, 0.45, 0.6])
PRICE = np.array([0.3, 0.3, 0.1, 0.1, 0.1, 0.12, 0.12, 0.15, 0.15, 0.15, 0.2, 0.2])
FLEETS = {
    "ieee13": (["611.3", "652.1", "646.2.3"], ["675"]),
    "ieee123": (["114.1", "85.3", "96.2", "15.3"], ["65", "108"]),
}
BANDS = {"ieee13": (0.965, 1.1), "ieee123": (0.985, 1.098)}
WIRES = {"base_load_kw": "feeder.load_kw", "feeder_v_pu": "feeder.v_pu", "feeder_loading_pct": "feeder.loading_pct"}


def plant(network, load_scale=0.5, **chargers):
    places, generators = FLEETS[network]
    costs = {"p_max_kw": 100, "q_max_kvar": 30, "cost_per_kwh": 0.11, "cost_per_kw2h": 5e-4}
    components = {
        "feeder": {"type": "feeder", "network": network, "regulators": "fixed", "inputs": {"load_scale": load_scale}},
        "ev": {"type": "ev_chargers", "feeder": "feeder", "at": places * 4, "arrivals": "residential", **chargers},
        "units": {"type": "generator", "feeder": "feeder", "at": generators, **costs},
    }
    return {"start": datetime(2024, 6, 21), "duration": "1 h", "every": "1 h", "components": components}


@pytest.fixture(scope="module", params=FLEETS)
def day_ahead(request):
    """Twelve hours of a few large vehicles, for which voltage limits and line ratings both bind."""
    with cosim.Simulation(plant(request.param)) as simulation:
        feeder, chargers, units = (simulation.components[name] for name in ("feeder", "ev", "units"))
        model = feeder_view.linear_model(feeder, chargers, [units])
        v_pu = np.sqrt(feeder.linear_model(load_scale=0.5).v_squared_nodes)
        peak_kw = feeder.radial_model().load_kva.real.sum()
        generation = feeder_view.generation_ahead([units], np.zeros(len(units.labels)), np.arange(1.0, 13))
    rng, count = np.random.default_rng(0), len(model["place"])
    stay = rng.uniform(0, 3, count), rng.uniform(8, 12, count)
    cars = Requests(np.arange(13.0), *stay, np.full(count, 200.0), rng.uniform(250, 450, count))
    idle = np.zeros(model["v_gain"].shape[1])
    limits = feeder_view.limits_ahead(model, BANDS[request.param], 1.1, v_pu, None, idle, peak_kw / 2, peak_kw * SHAPE)
    return Dispatch(cars, model["place"], peak_kw * SHAPE, PRICE, 1e-5, generation, limits), len(model["nodes"])


def plain_optimum(problem):
    """The problem written out directly, with every request a hard constraint.

    Clarabel loses accuracy on the hundreds of limits out of reach; the test checks the plans against all of them.
    """
    cars, generation = problem.cars, problem.generation
    gain, offset, radius = problem.limits.only(problem.limits.reachable(*problem.bounds()))
    plan, output = 100 * cp.Variable(cars.capacity_kwh().shape, nonneg=True), 100 * cp.Variable(generation.low.shape)
    u = cp.hstack([plan @ np.eye(problem.places)[problem.place], output])
    parts = [cp.vec(u @ part(gain).T + part(offset), order="C") for part in (np.real, np.imag)]
    supply = problem.base_kw + cp.sum(plan, axis=1) - cp.sum(output[:, : output.shape[1] // 2], axis=1)
    cost = problem.price @ supply + problem.slope / 2 * 1e6 * cp.sum_squares(supply / 1e3)
    cost += cp.sum(output @ generation.linear + cp.square(output) @ generation.quadratic)
    rules = [
        plan <= cars.capacity_kwh(),
        cp.sum(plan, axis=0) == cars.need_kwh,
        cp.SOC(radius.ravel(), cp.vstack(parts)),
    ]
    rules += [generation.low <= output, output <= generation.high]
    return cp.Problem(cp.Minimize(cost), rules).solve(solver=cp.CLARABEL)


def excess(problem, plan, output):
    return problem.limits.excess(problem.columns(plan, output)).max(axis=0)


def test_admm_and_mpc_match_cvxpy_within_the_limits(day_ahead):
    problem, voltages = day_ahead
    free = coordinate(problem._replace(limits=problem.limits.only(np.zeros(0, int))))
    passed = excess(problem, free.plan_kwh, free.output)
    assert min(passed[:voltages].max(), passed[voltages:].max()) > 0.01
    least, result = plain_optimum(problem), coordinate(problem)
    assert result.converged
    # The base load's cost is left out, since it would hide any error.
    idle = problem.cost(0 * result.plan_kwh, 0 * result.output)
    for (plan, output), within in (((result.plan_kwh, result.output), 1e-3), (solve_centrally(problem), 1e-5)):
        assert problem.cost(plan, output) - idle == pytest.approx(least - idle, rel=within)
        assert excess(problem, plan, output).max() <= within / 10
        np.testing.assert_allclose(plan.sum(axis=0), problem.cars.need_kwh, rtol=1e-7)
    assert coordinate(problem, result).rounds == 20 < result.rounds


def test_requests_beyond_the_network_are_served_as_far_as_possible(day_ahead):
    problem = day_ahead[0]
    problem = problem._replace(cars=problem.cars._replace(need_kwh=4 * problem.cars.need_kwh)).with_site_limit(1200)
    result, (plan, _) = coordinate(problem), solve_centrally(problem)
    assert plan.sum() < 0.95 * problem.cars.attainable().need_kwh.sum()
    assert result.plan_kwh.sum() == pytest.approx(plan.sum(), rel=1e-3)
    assert excess(problem, result.plan_kwh, result.output).max() <= 1e-3


def test_admm_converges_with_lost_updates(day_ahead):
    problem, rng = day_ahead[0], np.random.default_rng(0)
    clean = coordinate(problem)
    lossy = coordinate(problem, exchange=lambda rounds: rng.random((rounds, len(problem.place))) > 0.3)
    assert problem.cost(lossy.plan_kwh, lossy.output) == pytest.approx(
        problem.cost(clean.plan_kwh, clean.output), rel=1e-4
    )
    assert excess(problem, lossy.plan_kwh, lossy.output).max() <= 1e-3


@pytest.mark.parametrize("network", FLEETS)
def test_the_limits_predict_the_ac_feeder(network):
    """From a measurement with idle ports, to more load, charging cars and running generators."""
    scenario = plant(network, max_kw=20, inputs={"p_set_kw": 0})
    always = {"arrival_hour": 18, "departure_hour": 12, "arrival_spread_h": 0, "departure_spread_h": 0}
    scenario["components"]["ev"]["arrivals"] = {
        "model": "residential",
        "distance_km": 1e5,
        "energy_max_kwh": 900,
        **always,
    }
    change = {
        "feeder.inputs.load_scale": 0.7,
        "ev.inputs.p_set_kw": 20,
        "units.inputs.p_set_kw": 90,
        "units.inputs.q_set_kvar": 30,
    }
    scenario |= {"duration": "2 h", "events": [{"at": "1 h", "set": change}]}
    with cosim.Simulation(scenario) as simulation:
        feeder, chargers, units = (simulation.components[name] for name in ("feeder", "ev", "units"))
        simulation.step()
        model = feeder_view.linear_model(feeder, chargers, [units])
        before = feeder.v_pu.copy(), feeder.loading_pct / 100, np.zeros(model["v_gain"].shape[1]), feeder.load_kw[0]
        simulation.step()
        u = np.concatenate([np.bincount(model["place"], chargers.p_kw), units.p_kw, units.q_kvar])
        limits = feeder_view.limits_ahead(model, (0.95, 1.05), 1.0, *before, feeder.load_kw)
        nodes = len(model["nodes"])
        v_pu = np.sqrt(2 * limits.values(u)[0, :nodes].real + (0.95**2 + 1.05**2) / 2)
        assert np.abs(feeder.v_pu - before[0]).max() > 0.02
        np.testing.assert_allclose(v_pu, feeder.v_pu[model["nodes"]], atol=0.004)
        assert 1 + limits.excess(u)[0, nodes:].max() == pytest.approx(feeder.loading_pct.max() / 100, abs=0.04)


def evening(site, load_scale=0.7, **scheduler):
    """Two buses at the end of a lateral want 1,000 kWh in the cheap first hour."""
    others = {
        "feeder": {
            "type": "feeder",
            "network": "ieee13",
            "regulators": "fixed",
            "taps": 4,
            "inputs": {"load_scale": load_scale},
        },
        "tariff": {"type": "series", "values": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6], "step": "1 h", "unit": "currency/kWh"},
    }
    settings = {
        "method": "network_admm",
        "objective": "price",
        "inputs": WIRES | {"price_forecast": "tariff.value"},
        "slot": "30 min",
    }
    visits = [("A", 0, 6, 280), ("B", 0.2, 6, 280)]
    return site(
        visits, settings | scheduler, "6 h", "30 min", others, feeder="feeder", at=["611.3", "684.3"], max_kw=300
    )


def test_admm_and_mpc_keep_the_ac_feeder_in_its_band_alike(site):
    blind, admm, mpc = (
        cosim.run(evening(site, **scheduler))
        for scheduler in ({"method": "valley_fill"}, {}, {"method": "mpc", "network": True})
    )
    assert blind.summary["feeder"]["v_min_pu"] < 0.94
    for recording in (admm, mpc):
        assert 0.95 < recording.summary["feeder"]["v_min_pu"] < 0.96
        assert recording.summary["ev"]["unmet_sessions"] == 0
    assert admm.summary["feeder"]["source_kwh"] == pytest.approx(mpc.summary["feeder"]["source_kwh"], rel=1e-3)


def test_a_limit_that_is_passed_anyway_is_not_made_worse(site):
    scenario = evening(site, load_scale=1.0)
    idle, planned = cosim.run(scenario, set={"ev.site_limit_kw": 0}).summary, cosim.run(scenario).summary
    assert idle["feeder"]["v_min_pu"] < 0.95
    assert planned["feeder"]["v_min_pu"] > idle["feeder"]["v_min_pu"] - 5e-4
    assert planned["ev"]["unmet_sessions"] == 2


def test_a_network_run_survives_switching_and_resumes_exactly(site, tmp_path):
    scenario = evening(site, loss=0.2)
    scenario["events"] = [
        {"at": f"{hour} h", "set": {"feeder.switches.671-684": state}}
        for hour, state in ((0.5, "open"), (1.5, "closed"))
    ]
    unbroken = cosim.run(scenario)
    assert unbroken["ev.total_kw"]["2024-06-21 00:30":"2024-06-21 01:29"].to_numpy().max() == 0
    assert unbroken.summary["ev"]["unmet_sessions"] == 0
    with cosim.Simulation(scenario, output=tmp_path / "broken.h5") as simulation:
        simulation.run(until="100 min")
    cosim.resume(tmp_path / "broken.h5")
    assert cosim.load(tmp_path / "broken.h5").difference(unbroken) is None


def test_a_feeder_that_is_not_a_tree_is_refused_with_a_way_out(site, tmp_path):
    lines = "".join(f"New Line.{ends} bus1={ends[0]} bus2={ends[1]}\n" for ends in ("ab", "bc", "ca"))
    (tmp_path / "ring.dss").write_text(
        f"New Circuit.ring bus1=a basekv=12.47\n{lines}New Load.l bus1=c kv=12.47 kw=100\n"
        "Set VoltageBases=[12.47]\nCalcVoltageBases\n"
    )
    feeder = {"type": "feeder", "network": str(tmp_path / "ring.dss")}
    scenario = site([("A", 0, 6, 9)], {"method": "network_admm"}, others={"feeder": feeder}, feeder="feeder", at="c")
    with pytest.raises(InputError, match=r'scheduler.method: .*bc closes a loop.*use "valley_fill"'):
        cosim.Simulation(scenario)


def test_missing_wires_are_spelt_out(site):
    with pytest.raises(InputError, match=r'inputs.feeder_v_pu = "feeder.v_pu" in \[components.scheduler\]'):
        cosim.Simulation(evening(site, inputs={"price": 0.1}))
