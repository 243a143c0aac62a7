"""The bundled scenarios show what they claim, and agree with independent solutions."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import cosim
from cosim.components.planning.panels import panels
from cosim.components.planning.sampling import bounded_analogues, joint_quantile, sample_bound


def published_microgrid(tables, scale):
    """The robust microgrid as its author states it, for a set whose worst case is the lowest wind."""
    units, cooling, cars = tables["units"], tables["cooling"], tables["cars"]

    def column(values):
        return np.outer(values, np.ones(8))

    made, cooled, charged, stored = (cp.Variable((count, 8)) for count in (3, 6, 4, 3))
    level = 5 + cp.cumsum(stored, axis=1)
    plugged = np.array([(np.arange(8) >= a) & (np.arange(8) < b) for a, b in [(2, 8), (3, 7), (2, 8), (2, 8)]])
    buy = scale * np.array(tables["buy"]["values"])
    short = cp.sum(cooled, 0) + cp.sum(charged, 0) + cp.sum(stored, 0) - cp.sum(made, 0)
    short += np.array(tables["demand"]["values"]) - np.sum(tables["wind_low"]["values"], axis=1)
    cost = cp.sum(np.array(units["cost_per_kw2h"]) @ made**2 + np.array(units["cost_per_kwh"]) @ made)
    cost += cp.sum(np.array(cooling["disutility_per_kw2h"]) @ cooled**2)
    cost -= cp.sum(np.array(cooling["inputs"]["value_per_kwh"]) @ cooled) + cp.sum(charged @ np.arange(4, 0, -0.5))
    cost += 0.9 * buy @ short + 0.1 * buy @ cp.pos(short)
    constraints = [
        *(made >= column(units["p_min_kw"]), made <= column(units["p_max_kw"]), cp.sum(made, 0) <= 165 - 10),
        cp.abs(cp.diff(made, axis=1)) <= column([30, 25, 40])[:, 1:],
        *(cooled >= column(cooling["p_min_kw"]), cooled <= column(cooling["p_max_kw"])),
        *(charged >= 0, charged <= column(cars["p_max_kw"]) * plugged, cp.sum(charged, 1) == cars["energy_kwh"]),
        *(cp.abs(stored) <= 10, level >= 0, level <= 30, level[:, -1] >= 5, stored >= -0.95 * (level - stored)),
    ]
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL", canon_backend="SCIPY")


@pytest.mark.parametrize(("scale", "reference"), [(0.01, -84.168), (0.2, 57.788)])
def test_robust_microgrid_has_the_reference_costs(bundled, scale, reference):
    recording = cosim.run("microgrid-robust", set={"buy.scale": scale, "sell.scale": 0.9 * scale})
    plan = recording.summary["plan"]
    expected = published_microgrid(bundled("microgrid-robust")["components"], scale)
    assert (plan["planned_cost"], plan["central_planned_cost"]) == pytest.approx((expected, expected), rel=2e-5)
    assert plan["planned_cost"] == pytest.approx(reference, rel=1e-4)
    assert plan["realized_cost"] == pytest.approx(plan["central_realized_cost"], abs=0.05)
    assert max(plan["realized_cost"], plan["sampled_cost_max"]) <= plan["planned_cost"]
    assert plan["fallbacks"] == 0
    assert {"Supply: plan and outcome", "Prices", "Convergence"} <= {panel.title for panel in panels(recording)}


def test_binding_totals_lower_the_worst_case_and_totals_per_farm_lower_it_more():
    def plan(total):
        return cosim.run("microgrid-robust", set={"wind_forecast.total_min_kwh": total}).summary["plan"]

    joint, apart = plan(150), plan([110, 40])
    for each in (joint, apart):
        assert each["planned_cost"] == pytest.approx(each["central_planned_cost"], abs=1e-3 * abs(each["planned_cost"]))
        assert each["sampled_cost_max"] <= each["planned_cost"]
    assert apart["planned_cost"] < joint["planned_cost"] < 57.0


def test_a_robust_day_of_24_slots_covers_every_sample():
    day = {"duration": "24 h", "plan.horizon": "24 h", "plan.method": "central", "plan.compare": {}}
    totals = {"wind_forecast.total_min_kwh": 450, "wind_forecast.total_max_kwh": 1080}
    plan = cosim.run("microgrid-robust", set=day | totals).summary["plan"]
    assert plan["sampled_cost_mean"] < plan["sampled_cost_max"] <= plan["planned_cost"]


def test_the_robust_microgrid_runs_on_a_feeder_beside_volt_var(bundled):
    scenario = bundled("microgrid-robust") | {"every": "5 min"}
    tables = scenario["components"]
    for name in tables["meter"]["devices"]:
        tables[name] |= {"feeder": "feeder", "at": "675"}
    tables["feeder"] = {"type": "feeder", "network": "ieee13"}
    tables["vars"] = {"type": "volt_var", "controls": ["wind", "batteries"]}
    tables["plan"] |= {"method": "central", "compare": {}}
    recording = cosim.run(scenario)
    assert recording.summary["plan"]["planned_cost"] == pytest.approx(57.79, abs=0.01)
    assert recording.summary["wind"]["reactive_kvarh"] > 10
    assert recording.summary["cars"]["consumed_kwh"] == pytest.approx(22.5)
    assert recording["units.v_pu"].std().min() > 0


def test_sample_bounds_are_the_published_ones():
    assert (sample_bound(24 * 6, 0.05, 0.05), sample_bound(8 * 9, 0.1, 0.1)) == (21_656, 4_504)


def test_an_island_loses_load_no_more_often_than_prescribed():
    recording = cosim.run("islanded-dispatch")
    plan = recording.summary["plan"]
    assert plan["samples"] == 4504
    risks = {"risk_1_": 0.01, "risk_5_": 0.05, "": 0.1, "risk_15_": 0.15}
    assert all(0 < plan[f"{prefix}sampled_risk"] <= risk for prefix, risk in risks.items())
    assert plan["quantile_sampled_risk"] == pytest.approx(0.1, abs=0.01)
    assert plan["quantile_planned_cost"] < plan["planned_cost"] < plan["risk_1_planned_cost"]
    made, used = (
        sum(recording[f"{name}.p_kw"].sum(axis=1) for name in pair)
        for pair in [("units", "wind"), ("homes", "cooling")]
    )
    assert made.to_numpy() == pytest.approx(used.to_numpy(), abs=1e-4)


def test_an_island_sheds_what_the_wind_fails_to_give(bundled):
    scenario = bundled("islanded-dispatch")
    scenario["components"]["plan"] |= {"uncertainty": "expected", "compare": {}, "check_samples": 100}
    recording = cosim.run(scenario)
    lacking = recording["plan.planned_kw"]["wind"] - recording["wind.available_kw"].sum(axis=1)
    assert lacking.max() > 1
    assert recording.summary["homes"]["unserved_kwh"] == pytest.approx(lacking.clip(lower=0).sum())
    assert recording.summary["plan"]["realized_risk"] == 1


@pytest.mark.parametrize(("case", "load", "buses"), [("case30", 1.3, [0, 4, 14, 29]), ("case14", 1.0, [3, 9])])
def test_certain_wind_gives_pandapowers_dc_optimal_power_flow(case, load, buses):
    wind = {"type": "wind_farm", "at": buses, "rating_kva": 4000, "inputs": {"available_pu": 0.5}}
    tables = {
        "wind": wind,
        "known": {"type": "forecast", "of": "wind", "method": "perfect"},
        "grid": {"type": "dc_network", "network": case, "devices": "wind", "inputs": {"load_scale": load}},
        "plan": {"type": "planner", "controls": ["grid", "wind"], "forecasts": "known", "horizon": "1 h"},
    }
    recording = cosim.run({"start": "2024-01-01", "duration": "1 h", "every": "1 h", "components": tables})
    net = getattr(pandapower.networks, case)()
    net.load.p_mw *= load
    pp.create_sgens(net, buses, p_mw=2.0, controllable=False)
    pp.rundcopp(net)
    assert recording.summary["grid"]["cost"] == pytest.approx(net.res_cost, rel=1e-6)
    assert 1e3 * recording["plan.price"].iloc[0].to_numpy() == pytest.approx(net.res_bus.lam_p.to_numpy(), rel=1e-4)
    flows = np.r_[net.res_line.p_from_mw, net.res_trafo.p_hv_mw]
    assert recording["grid.flow_kw"].iloc[0].to_numpy() / 1e3 == pytest.approx(flows, abs=2e-3)
    assert (np.ptp(net.res_bus.lam_p) > 0.01) == (case == "case30")


def test_dispatch_gets_cheaper_as_the_risk_rises():
    plan = cosim.run("risk-limited-opf", set={"duration": "12 h"}).summary["plan"]
    costs = [plan[f"{prefix}planned_cost"] for prefix in ("risk_1_", "risk_3_", "", "risk_10_")]
    assert costs == sorted(set(costs), reverse=True)
    assert plan["sampled_risk"] == pytest.approx(0.05, abs=0.01)
    assert 0 <= plan["realized_risk"] <= 0.34


def test_dispatch_runs_on_the_gefcom_farms(public_data):
    data = {"farms.file": str(public_data / "series" / "gefcom2012_train.csv"), "start": "2010-05-01T00:00:00"}
    recording = cosim.run("risk-limited-opf", set=data | {"plan.compare": {}, "duration": "2 d"})
    assert recording.summary["wind"]["produced_kwh"] > 1e4
    assert recording.summary["plan"]["realized_risk"] == pytest.approx(
        (recording["grid.imbalance_kw"] > 0.3).mean().item()
    )


def test_history_keeps_the_gefcom_farms_near_the_prescribed_risk_over_sixteen_months(public_data):
    shares = np.loadtxt(public_data / "series" / "gefcom2012_train.csv", delimiter=",", skiprows=1, max_rows=13_000)[
        :, 1:
    ]
    hours = range(1440, len(shares), 16)
    limits = [joint_quantile(bounded_analogues(shares[hour - 1440 : hour], 1, 1), 0.05)[:, 0] for hour in hours]
    assert (shares[hours] < np.array(limits) - 1e-6).any(axis=1).mean() == pytest.approx(0.05, abs=0.025)


def test_the_bundle_method_clears_the_market_in_fewer_rounds_than_cutting_planes():
    summary = cosim.run("market-clearing").summary
    market = summary["market"]
    for prefix in ("", "cutting_planes_"):
        assert market[f"{prefix}realized_cost"] == pytest.approx(market["central_planned_cost"], rel=1e-5)
    assert market["rounds_mean"] < market["cutting_planes_rounds_mean"]
    assert summary["cars_a"]["unserved_kwh"] == summary["cars_a"]["clipped_commands"] == market["fallbacks"] == 0


def test_cvar_clearing_by_admm_is_optimal_and_its_payments_balance():
    summary = cosim.run("market-cvar", set={"market.samples": 40}).summary
    market = summary["market"]
    assert market["planned_cost"] == pytest.approx(market["central_planned_cost"], rel=1e-5)
    assert market["rounds_mean"] <= 20
    for key in ("sampled_cost_mean", "realized_cost"):
        assert market[key] < market[f"expected_wind_{key}"] < market[f"no_wind_{key}"]
    assert market["realized_cost"] == pytest.approx(market["central_realized_cost"], rel=1e-4)
    payments = [summary[f"{party}_meter"]["day_ahead_cost"] for party in ("wind", "units", "demand")]
    assert sum(payments) == pytest.approx(0, abs=1e-6 * payments[2])  # no line is congested


def test_homes_reach_the_optimum_although_messages_are_lost():
    summary = cosim.run("demand-response").summary
    utility, link = summary["utility"], summary["link"]
    assert link["negotiation_lost"] / link["negotiation_sent"] == pytest.approx(0.3, abs=0.01)
    assert utility["planned_cost"] == pytest.approx(utility["central_planned_cost"], rel=1e-4)
    assert utility["realized_cost"] < utility["flat_price_realized_cost"]
    assert utility["load_factor"] > utility["flat_price_load_factor"]
    assert summary["cars"]["unserved_kwh"] == utility["fallbacks"] == 0


def test_interruptible_loads_have_the_reference_objective():
    recording = cosim.run("interruptible-loads")
    home = recording.summary["home"]
    assert (home["realized_cost"] / 5, home["lower_bound"] / 5) == pytest.approx((0.693451, 0.693451), abs=1e-6)
    assert (recording["pump.p_kw"].to_numpy()[:, 0] == 0).tolist() == [False] * 2 + [True] * 2 + [False] * 6


def test_the_duality_gap_shrinks_with_the_slots_and_brackets_the_enumerated_optimum():
    home = cosim.run("interruptible-loads", set={"pump.p_min_kw": 0.7, "pump.energy_kwh": 2.3}).summary["home"]
    pump, cooling, on = cp.Variable(5), cp.Variable(5), cp.Parameter((2, 5))
    total = pump + cooling + np.array([0.2, 0.2, 0, 0, 0])
    cost = cp.sum(0.01 * total**2 + 0.8 * total) + cp.sum_squares(1 - cooling[1:4])
    limits = [pump >= 0.7 * on[0], pump <= on[0], cooling >= 0.1 * on[1], cooling <= on[1], cp.sum(pump) == 2.3]
    problem, values = cp.Problem(cp.Minimize(cost), limits), []
    for first, second in product(product((0, 1), repeat=5), product((0, 1), repeat=3)):
        if sum(first) == 3:  # two hours give too little, and four too much
            on.value = np.array([first, (0, *second, 0)])
            values.append(problem.solve(solver="CLARABEL"))
    assert home["slots_60_min_lower_bound"] < min(values) == pytest.approx(home["slots_60_min_planned_cost"])
    assert home["slots_5_min_gap"] < home["slots_60_min_gap"] / 4


def test_stochastic_admm_comes_within_a_percent_of_the_sample_average_optimum():
    recording = cosim.run("day-ahead-procurement", set={"duration": "24 h", "utility.samples": 100})
    utility = recording.summary["utility"]
    assert utility["central_lower_bound"] <= utility["planned_cost"] <= 1.01 * utility["central_lower_bound"]
    assert utility["sampled_cost_mean"] < utility["certainty_equivalent_sampled_cost_mean"]
    for powers in recording["washers.p_kw"].to_numpy().T:
        assert powers[powers.argmax() :][:4] == pytest.approx([2, 0.3, 0.3, 0.6])
    for fleet in ("washers", "dryers", "dishwashers", "cars"):
        planned = recording["utility.planned_kw"][fleet].to_numpy()
        assert recording[f"{fleet}.p_kw"].sum(axis=1).to_numpy() == pytest.approx(planned)
    bids = recording["meter.position_kw"].to_numpy().reshape(24, 4)
    assert (bids == bids[:, :1]).all()
