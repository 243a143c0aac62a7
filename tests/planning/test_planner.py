"""The planner on systems of the user's own: every method, receding horizons, real prices and bad input."""

import copy

import cvxpy as cp
import numpy as np
import pytest

import cosim
from cosim.components.planning import model
from cosim.components.planning.portfolio import Portfolio

PRICES = [0.1, 0.12, 0.4, 0.5, 0.2, 0.15]


def site(hours=6, **planner):
    """A generator, a battery, cars and cooling beside a known load, trading at a tariff."""
    cars = {"energy_kwh": [6, 9], "p_max_kw": 4, "opens": ["00:00", "01:30"], "closes": "05:00"}
    tables = {
        "unit": {"type": "generator", "p_max_kw": 30, "cost_per_kwh": 0.1, "cost_per_kw2h": 0.01},
        "store": {"type": "battery", "rating_kva": 5, "capacity_kwh": 10},
        "cars": {"type": "appliances", "kind": "energy", **cars},
        "cooling": {"type": "appliances", "kind": "elastic", "p_max_kw": 5, "disutility_per_kw2h": 0.1},
        "homes": {"type": "load", "inputs": {"demand_kw": 12}},
        "known": {"type": "forecast", "of": "homes", "method": "perfect"},
        "price": {"type": "series", "values": PRICES, "step": "1 h", "repeat": True, "unit": "EUR/kWh"},
        "meter": {
            "type": "billing_meter",
            "devices": ["unit", "store", "cars", "cooling", "homes"],
            "inputs": {"day_ahead_buy": "price.value", "day_ahead_sell": 0.05},
        },
        "plan": {
            "type": "planner",
            "controls": ["unit", "store", "cars", "cooling"],
            "forecasts": "known",
            "meter": "meter",
        },
    }
    tables["plan"] |= {"horizon": "6 h", **planner}
    return {"start": "2024-05-01", "duration": f"{hours} h", "every": "30 min", "components": tables}


def island(**planner):
    scenario = site(**planner)
    del scenario["components"]["meter"], scenario["components"]["plan"]["meter"]
    return scenario


def arbitrage(buy, settled=None, **planner):
    meter = {"type": "billing_meter", "devices": "store", "inputs": {"day_ahead_buy": "buy.value"}}
    tables = {
        "store": {"type": "battery", "rating_kva": 1000, "capacity_kwh": 2000, "charge_efficiency": 0.9},
        "buy": {"type": "series", "unit": "USD/MWh", **buy},
        "meter": meter,
        "plan": {"type": "planner", "controls": "store", "meter": "meter", **planner},
    }
    if settled:
        tables["settled"] = {"type": "series", "unit": "USD/MWh", **settled}
        meter["inputs"]["real_time_buy"] = "settled.value"
    return {
        "start": "2025-05-02",
        "timezone": "America/New_York",
        "duration": "6 h",
        "every": "1 h",
        "components": tables,
    }


@pytest.mark.parametrize("system", [site, island])
def test_every_distributed_method_is_within_a_thousandth_of_the_central_plan(system):
    methods = ("bundle", "cutting_planes", "admm")
    variants = {name: {"method": name} for name in methods} | {
        "subgradient": {"method": "subgradient", "tolerance": 9e-4}
    }
    summary = cosim.run(system(compare=variants)).summary
    plan = summary["plan"]
    assert plan["realized_cost"] == pytest.approx(plan["planned_cost"], rel=1e-6)
    for name in variants:
        assert plan[f"{name}_planned_cost"] == pytest.approx(plan["planned_cost"], rel=1e-3)
        assert plan[f"{name}_lower_bound"] <= plan["planned_cost"] * (1 + 1e-6)
    assert summary["cars"]["consumed_kwh"] == pytest.approx(15)


def test_a_receding_horizon_keeps_the_optimum_and_reuses_its_problems(monkeypatch):
    built, build = [], model.Model.__init__
    monkeypatch.setattr(model.Model, "__init__", lambda *given: (built.append(1), build(*given))[1])
    once = cosim.run(site(hours=5)).summary["plan"]
    built.clear()
    receding = cosim.run(site(hours=5, replan="1 h")).summary["plan"]
    assert (receding["plans"], len(built)) == (5, 1)
    assert receding["realized_cost"] == pytest.approx(once["realized_cost"], rel=1e-5)


def test_a_run_that_ends_inside_a_slot_still_restores_the_battery():
    assert cosim.run(site(), set={"duration": "330 min"}).summary["store"]["soc_final"] > 0.5 - 1e-5


def test_the_manual_s_examples_do_what_it_says(follow):
    printed = follow("planning.md")
    battery, island = (cosim.load(f"{name}.h5").summary for name in ("battery", "island"))
    assert battery["plan"]["plans"] == 8
    assert battery["plan"]["realized_cost"] == pytest.approx(battery["meter"]["cost"])
    assert battery["plan"]["realized_cost"] < battery["plan"]["planned_cost"] < 0
    assert island["plan"]["sampled_risk"] == pytest.approx(0.05, abs=0.02)
    assert island["plan"]["bold_sampled_risk"] > 0.5
    assert island["plan"]["bold_planned_cost"] < island["plan"]["planned_cost"]
    assert island["pumps"]["consumed_kwh"] == pytest.approx(120)
    assert "bold_sampled_risk" in printed


def test_cvar_is_that_of_its_definition(monkeypatch):
    scenario, drawn, draw = site(uncertainty="cvar", risk=0.15, samples=30, check_samples=0), [], Portfolio.draw
    tables = scenario["components"]
    tables["known"] |= {"method": "given", "error_kw": 4, "inputs": {"expected_kw": 12}}
    tables["plan"]["controls"], tables["meter"]["devices"] = ["unit"], ["unit", "homes"]
    monkeypatch.setattr(Portfolio, "draw", lambda *given: (drawn.append(draw(*given)), drawn[-1])[1])
    planned = cosim.run(scenario).summary["plan"]["planned_cost"]
    made, threshold, demand = cp.Variable(6, nonneg=True), cp.Variable(), -drawn[-1][1][:, 0]
    short = demand - cp.vstack([made] * 30)
    trade = 0.05 * cp.sum(short, axis=1) + cp.pos(short) @ (np.array(PRICES) - 0.05)
    cost = cp.sum(0.1 * made + 0.01 * made**2) + threshold + cp.sum(cp.pos(trade - threshold)) / (0.15 * 30)
    assert planned == pytest.approx(cp.Problem(cp.Minimize(cost), [made <= 30]).solve(solver="CLARABEL"), rel=1e-6)


GUSTY = {
    "wind": {"type": "wind_farm", "rating_kva": 200, "mean_speed_m_per_s": 10},
    "gusts": {"type": "forecast", "of": "wind", "method": "model"},
}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"risk": 0.01}, '`risk` has no effect; it is for uncertainty = "cvar" or'),
        ({"compare": {"quick": {"max_rounds": 5}}}, "`max_rounds` has no effect"),
        ({"uncertainty": "scenario", "samples": 100}, 'above 0.05: "scenario" needs 4,607 samples .* samples is 100'),
        ({"uncertainty": "quantile", "samples": 100}, 'above 0.05: "quantile" needs 119 samples'),
        ({}, "'wind' feeds in all the same; add it to `controls`"),
        ({"soc_final_min": 1, "horizon": "1 h"}, "'store' cannot always reach soc_final_min"),
    ],
)
def test_a_plan_that_is_not_what_was_asked_for_says_so(settings, message):
    scenario = island(forecasts=["known", "gusts"], check_samples=0, **settings)
    scenario["components"] |= GUSTY
    assert cosim.run(scenario).log["message"].str.contains(message).any()


def test_a_risk_that_needs_more_samples_than_fit_in_memory_is_refused():
    scenario = island(forecasts=["known", "gusts"], uncertainty="scenario", risk=1e-7)
    scenario["components"] |= GUSTY
    with pytest.raises(cosim.InputError, match=r"plan\.risk: [\d,]+ samples of 6 slots would not fit"):
        cosim.run(scenario)


def test_replanning_works_around_a_generator_that_trips():
    scenario = site(replan="1 h") | {"events": [{"at": "2 h", "set": {"unit.inputs.running": 0}}]}
    planned = cosim.run(scenario)["plan.planned_kw"]["unit"].to_numpy()
    assert planned[:4].max() > 0.5
    assert not planned[4:].any()


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    scenario = site(replan="2 h", method="subgradient", max_rounds=25, via="link", uncertainty="average", samples=10)
    tables = scenario["components"]
    tables["link"] = {"type": "link", "loss": 0.3}
    tables["homes"]["variation"], tables["known"]["method"] = 0.2, "model"
    tables["washer"] = {"type": "appliances", "kind": "deferrable", "profile_kw": [2, 1], "profile_step": "1 h"}
    tables["plan"]["controls"].append("washer")
    tables["meter"]["devices"].append("washer")
    unbroken = cosim.run(copy.deepcopy(scenario), output=tmp_path / "whole.h5")
    with cosim.Simulation(scenario, output=tmp_path / "parts.h5") as simulation:
        simulation.run(until="150 min")
    assert cosim.resume(tmp_path / "parts.h5").difference(unbroken) is None


def test_many_interruptible_appliances_are_rounded_to_a_feasible_schedule():
    scenario = site()
    changes = {"count": 20, "interruptible": True, "p_min_kw": 3, "energy_kwh": 7, "opens": "00:00"}
    scenario["components"]["cars"] |= changes
    recording = cosim.run(scenario)
    power, plan = recording["cars.p_kw"].to_numpy(), recording.summary["plan"]
    assert ((power == 0) | (power > 3 - 1e-6)).all()
    assert power.sum(axis=0) / 2 == pytest.approx(np.full(20, 7))
    assert plan["realized_cost"] == pytest.approx(plan["planned_cost"], rel=1e-6)
    assert plan["gap"] < 0.05


def test_a_battery_is_planned_on_day_ahead_prices_and_settled_on_real_time_ones(public_data):
    def prices(market):
        file = str(public_data / "series" / f"pjm_{market}_hrl_lmps_2025-05.csv")
        return {"file": file, "column": f"total_lmp_{market}", "where": {"pnode_name": "N ILLINOIS HUB"}}

    scenario = arbitrage(prices("da"), prices("rt")) | {"duration": "5 d"}
    recording = cosim.run(scenario)
    ahead, later = (recording[name].to_numpy()[:, 0] for name in ("buy.value", "settled.value"))
    power = recording["store.p_kw"].loc[recording["buy.value"].index].to_numpy()[:, 0]
    charge, discharge = cp.Variable(24, nonneg=True), cp.Variable(24, nonneg=True)
    level = 1000 + cp.cumsum(0.9 * charge - discharge / 0.95)
    limits = [charge <= 1000, discharge <= 1000, level >= 0, level <= 2000, level[-1] >= 1000]
    best = cp.Problem(cp.Minimize(ahead[:24] @ (charge - discharge)), limits).solve(solver="HIGHS")
    assert power[:24] @ ahead[:24] == pytest.approx(best, rel=1e-5)
    plan = recording.summary["plan"]
    assert plan["planned_cost"] == pytest.approx(power @ ahead / 1e3, rel=1e-4)
    assert plan["realized_cost"] == pytest.approx(power @ later / 1e3)
    assert abs(plan["realized_cost"] - plan["planned_cost"]) > 1
    scenario["components"]["plan"]["controls"] = ["store", "meter"]
    assert cosim.run(scenario).summary["meter"]["cost"] == pytest.approx(plan["planned_cost"], rel=1e-4)


def test_negative_prices_fill_a_battery_but_never_make_it_charge_and_discharge_at_once():
    recording = cosim.run(arbitrage({"values": [-50, -60, -55, -40, 30, 20], "step": "1 h"}))
    summary, messages = recording.summary, " ".join(recording.log["message"])
    assert summary["plan"]["realized_cost"] == pytest.approx(summary["plan"]["planned_cost"], rel=1e-5)
    assert recording["store.soc"].max().item() == pytest.approx(1)
    assert "negative, first at 2025-05-02 00:00" in messages
    assert "held to one way" in messages


def test_a_selling_price_above_the_buying_price_is_refused_with_its_hour():
    with pytest.raises(
        cosim.InputError, match=r"at 2024-05-01 00:00 'meter' sells at 0.11, above .* 0.1 .*day_ahead_sell"
    ):
        cosim.run(site(), set={"meter.inputs.day_ahead_sell": 0.11})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, r"at 2024-05-01 03:00 supply is [\d.]+ kW short of demand"),
        ({"plan.method": "bundle"}, "at 2024-05-01 03:00 supply is"),
        ({"plan.method": "admm"}, "at 2024-05-01 03:00 supply is"),
        ({"spike.values": [12, 12, 12, 30, 12, 12], "plan.reserve_kw": 8}, "03:00 the spinning reserve is 3 kW short"),
        ({"spike.values": [22, 22, 0, 22, 22, 22], "unit.p_min_kw": 19}, "02:00 the least generation is"),
    ],
)
def test_an_infeasible_plan_names_the_hour_and_the_constraint(changes, message):
    scenario = island()
    scenario["components"]["spike"] = {
        "type": "series",
        "values": [12, 12, 12, 50, 12, 12],
        "step": "1 h",
        "unit": "kW",
    }
    scenario["components"]["homes"]["inputs"]["demand_kw"] = "spike.value"
    with pytest.raises(cosim.RunError, match=message):
        cosim.run(scenario, set=changes)
    recording = cosim.run(scenario, set=changes | {"plan.on_infeasible": "nearest"})
    assert recording.summary["plan"]["fallbacks"] == 1
    assert recording.log["message"].str.contains(message).any()
    assert recording.summary["unit"]["produced_kwh"] > 60


def test_an_overloaded_line_is_named():
    tables = {
        "unit": {"type": "generator", "at": "north", "p_max_kw": 100},
        "town": {"type": "load", "at": "south", "inputs": {"demand_kw": 60}},
        "known": {"type": "forecast", "of": "town", "method": "perfect"},
        "grid": {"type": "dc_network", "devices": ["unit", "town"]},
        "plan": {"type": "planner", "controls": ["grid", "unit"], "forecasts": "known"},
    }
    tables["grid"]["lines"] = [{"buses": ["north", "south"], "reactance_pu": 0.1, "p_max_kw": 50}]
    with pytest.raises(cosim.RunError, match="at 2024-05-01 00:00 line north-south is 10 kW over its limit"):
        cosim.run(site() | {"components": tables})


def test_a_failing_solver_is_replaced_and_logged_and_two_stop_the_run(monkeypatch):
    expected = cosim.run(site()).summary["plan"]["planned_cost"]
    monkeypatch.setitem(model.SOLVERS, "CLARABEL", {"max_iter": 1})
    recording = cosim.run(site())
    assert recording.summary["plan"]["planned_cost"] == pytest.approx(expected, rel=1e-5)
    assert recording.log["message"].str.contains("2024-05-01 00:00: CLARABEL ended with .* HIGHS solved").any()
    monkeypatch.setitem(model.SOLVERS, "HIGHS", {"time_limit": 0.0})
    with pytest.raises(cosim.RunError, match="no solver could make the plan from 2024-05-01 00:00"):
        cosim.run(site())


def test_rounds_that_run_out_still_give_a_feasible_plan_and_say_so():
    recording = cosim.run(site(method="bundle", max_rounds=2))
    assert recording.log["message"].str.contains("stopped after 2 rounds, with a gap").any()
    assert recording.summary["plan"]["realized_cost"] == pytest.approx(
        recording.summary["plan"]["planned_cost"], rel=0.05
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plan.forecasts": []}, "'homes' is among the devices of 'meter', so the plan needs it; add a forecast"),
        ({"meter.devices": ["unit", "homes"]}, "plans 'store', which is not among the devices"),
        ({"plan.slot": "50 min"}, "should divide the horizon"),
        ({"plan.replan": "7 h"}, "longer than the horizon"),
        ({"plan.method": "lagrangian"}, "energy and elastic appliances alone"),
        ({"plan.compare": {"other": {"method": "stochastic_admm"}}}, r"compare\.other\.method"),
        ({"plan.bid_slot": "1 h"}, "both markets' prices"),
        ({"plan.controls": ["unit", "price"]}, "cannot command 'price'"),
        ({"meter.inputs": {"real_time_buy": 0.1}}, "no prices that a plan may know"),
        ({"known.of": "unit"}, "follows commands"),
        ({"known.method": "history", "known.history": "price"}, "no dated rows before the run"),
        ({"known.error_kw": 2}, 'is for method = "given"'),
        ({"known.total_min_kwh": 9, "known.total_max_kwh": 8}, "is above total_max_kwh"),
        (
            {"known.method": "given", "known.inputs": {"expected_kw": 30, "p_min_kw": 8, "p_max_kw": 14}},
            "expected_kw: is not between p_min_kw and p_max_kw at 2024-05-01 00:00",
        ),
        ({"cars.energy_kwh": 30}, "more than p_max_kw gives in the window, for appliance 1 and 1 more"),
        ({"cars.opens": "25:00"}, "not a time of day"),
        ({"cars.p_max_kw": {"choose": [3, 4], "weights": [1]}}, "one weight for each"),
        ({"cooling.energy_kwh": 3}, 'no effect where kind = "elastic"'),
    ],
)
def test_bad_settings_are_refused_before_the_run(changes, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(site(), set=changes)
