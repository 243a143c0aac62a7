"""Appliances, the meter and forecasts, each by itself."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import cosim
from cosim.components.planning.sampling import analogues, joint_quantile


def run(duration="24 h", every="1 h", start="2024-05-01", timezone="UTC", **tables):
    return cosim.run({"start": start, "timezone": timezone, "duration": duration, "every": every, "components": tables})


CAR = {"type": "appliances", "kind": "energy", "energy_kwh": 10, "p_max_kw": 4, "opens": "02:00", "closes": "08:00"}
WASHER = {"type": "appliances", "kind": "deferrable", "profile_kw": [2, 1, 3], "profile_step": "30 min"}


def test_appliances_start_at_once_when_left_alone_and_as_late_as_they_can_when_held_off():
    washer, off = WASHER | {"opens": "02:00", "closes": "08:00"}, {"inputs": {"p_set_kw": 0}}
    recording = run(car=CAR, late_car=CAR | off, washer=washer, late_washer=washer | off, every="30 min")
    expected = {
        "car": (4, [4] * 5),
        "late_car": (11, [4] * 5),
        "washer": (4, [2, 1, 3]),
        "late_washer": (13, [2, 1, 3]),
    }
    for name, (first, powers) in expected.items():
        assert recording[f"{name}.p_kw"].to_numpy()[:, 0] == pytest.approx(np.r_[[0] * first, powers, [0] * 48][:48])
        assert recording.summary[name]["unserved_kwh"] == 0


@pytest.mark.parametrize("every", ["7 min", "1 h", "5 h"])
def test_each_day_gets_its_energy_at_any_step_and_across_a_clock_change(every):
    drawn = {"count": 5, "opens": {"between": ["22:00", "01:30"]}, "closes": "07:10", "inputs": {"p_set_kw": 0}}
    tables = {"car": CAR | drawn, "washer": WASHER | drawn}
    summary = run("3 d", every, "2024-03-29T12:00:00", "Europe/Berlin", **tables).summary
    assert (summary["car"]["consumed_kwh"], summary["washer"]["consumed_kwh"]) == pytest.approx((150, 45))


def test_a_window_that_is_open_at_the_start_has_had_its_share():
    assert run("5 h", start="2024-05-01T05:00:00", car=CAR).summary["car"]["consumed_kwh"] == pytest.approx(5)


def test_elastic_appliances_count_their_discomfort_and_clipped_commands():
    cooling = {"type": "appliances", "kind": "elastic", "p_max_kw": [2, 2], "p_min_kw": 0.5, "disutility_per_kw2h": 3}
    summary = run(cooling=cooling | {"closes": "04:00", "inputs": {"p_set_kw": [1, 0.1], "value_per_kwh": 1}}).summary
    assert summary["cooling"]["cost"] == pytest.approx(4 * (3 * 1**2 - 1 + 3 * 1.5**2 - 0.5))
    assert summary["cooling"]["clipped_commands"] == 1


def test_a_meter_settles_the_commitment_ahead_and_the_rest_in_real_time():
    prices = {"day_ahead_buy": 3, "day_ahead_sell": 2, "real_time_buy": 10, "real_time_sell": -1}
    recording = run(
        "3 h",
        demand={"type": "series", "values": [9, 4, 0], "unit": "kW"},
        bought={"type": "series", "values": [5, 5, -1], "unit": "kW"},
        home={"type": "load", "inputs": {"demand_kw": "demand.value"}},
        unit={"type": "generator", "p_max_kw": 2, "inputs": {"p_set_kw": 2}},
        meter={
            "type": "billing_meter",
            "devices": ["home", "unit"],
            "cost_per_kw2h": 0.1,
            "inputs": prices | {"committed_kw": "bought.value"},
        },
    )
    ahead, later = 3 * 10 - 2 + 0.1 * 51, 10 * 2 + 3 + 1
    expected = {
        "day_ahead_cost": ahead,
        "real_time_cost": later,
        "imported_kwh": 9,
        "exported_kwh": 2,
        "imbalance_kwh": 6,
    }
    assert recording.summary["meter"] == pytest.approx(expected | {"cost": ahead + later})


def windy(wind, forecast, **tables):
    return {
        "wind": {"type": "wind_farm", "rating_kva": 100, **wind},
        "outlook": {"type": "forecast", "of": "wind", **forecast},
        "store": {"type": "battery", "rating_kva": 5, "capacity_kwh": 10},
        "meter": {"type": "billing_meter", "devices": ["wind", "store"], "inputs": {"day_ahead_buy": 0.1}},
        "plan": {"type": "planner", "controls": "store", "forecasts": "outlook", "meter": "meter", "horizon": "6 h"},
        **tables,
    }


@pytest.mark.parametrize("row", ["1h", "4h"])
def test_a_forecast_from_history_never_depends_on_rows_that_have_not_ended(tmp_path, row):
    times = pd.date_range("2024-04-01", "2024-05-03", freq=row)
    shares = pd.Series(np.random.default_rng(0).random(len(times)), times, name="share").rename_axis("time")

    def forecasts(values):
        values.to_csv(tmp_path / "wind.csv")
        history = {"method": "history", "history": "data", "cycle": "1 h"}
        data = {"type": "series", "file": str(tmp_path / "wind.csv")}
        tables = windy({"inputs": {"available_pu": "data.value"}}, history, data=data)
        return run("18 h", **tables)["plan.forecast_kw"].to_numpy()

    same, changed = forecasts(shares), forecasts(shares.where(times + pd.Timedelta(row) <= "2024-05-01 06:00", 0.0))
    assert (same[:12] == changed[:12]).all()
    assert (same[12:] != changed[12:]).any()


DAILY = 6 + 4 * np.sin(np.arange(24) * np.pi / 12)


def recalled(tmp_path, unit, fleet, **planner):
    """A run whose forecast comes from ten days that are all the same."""
    times = pd.date_range("2024-04-21", periods=24 * 11, freq="1h")
    pd.DataFrame({"time": times, "value": np.tile(DAILY, 11)}).to_csv(tmp_path / "past.csv", index=False)
    tables = windy({}, {"method": "history", "history": "past"}) | {"wind": fleet}
    tables["plan"] |= planner
    return run("6 h", past={"type": "series", "file": str(tmp_path / "past.csv"), "unit": unit}, **tables)


@pytest.mark.parametrize(
    ("unit", "fleet"),
    [
        ("MW", {"type": "load", "inputs": {"demand_kw": "past.value", "scale": 2}}),
        ("pu", {"type": "load", "inputs": {"demand_kw": 3, "scale": "past.value"}}),
        (
            "m/s",
            {"type": "wind_farm", "rating_kva": 9, "measured_height_m": 10, "inputs": {"speed_m_per_s": "past.value"}},
        ),
    ],
)
def test_days_that_repeat_are_forecast_exactly_through_the_fleet_s_own_conversion(tmp_path, unit, fleet):
    recording = recalled(tmp_path, unit, fleet)
    assert recording["plan.forecast_kw"]["mean"].to_numpy() == pytest.approx(recording["plan.supply_kw"].iloc[:, 0])
    assert recording.log.empty


def test_a_history_that_is_short_or_of_something_else_is_pointed_out(tmp_path):
    load = {"type": "load", "inputs": {"demand_kw": 3}}
    messages = " ".join(recalled(tmp_path, "kW", load, uncertainty="quantile").log["message"])
    assert "'past' does not drive 'wind'" in messages
    assert "needs 119 samples for it, and the history of 'outlook' has 9 stretches" in messages
    with pytest.raises(cosim.InputError, match="is in m/s; name a series of power"):
        recalled(tmp_path, "m/s", load)


def test_the_wind_model_forecasts_its_own_wind_with_the_stated_coverage():
    tables = windy({"mean_speed_m_per_s": 8, "count": 3, "correlation_time": "2 h"}, {"method": "model"})
    tables["plan"] |= {"samples": 400, "check_samples": 0}
    recording = run("15 d", **tables)
    (mean, low, high), real = recording["plan.forecast_kw"].to_numpy().T, recording["plan.supply_kw"].to_numpy()[:, 0]
    ahead = np.arange(len(real)) % 6 > 0
    assert mean[~ahead] == pytest.approx(real[~ahead])
    assert ((real >= low) & (real <= high + 1e-9))[ahead].mean() == pytest.approx(0.92, abs=0.05)


def test_analogues_learn_how_fast_the_present_is_forgotten():
    rng, past = np.random.default_rng(0), np.zeros(20_000)
    for slot in range(1, len(past)):
        past[slot] = 0.8 * past[slot - 1] + rng.standard_normal()
    past[-1] = 5.0
    outcomes = analogues(past[:, None], 3, 1)[:, 0]
    assert outcomes.mean(axis=0) == pytest.approx(5 * 0.8 ** np.arange(1, 4), abs=0.1)
    assert outcomes[:, 0].std() == pytest.approx(1, abs=0.02)


def test_the_joint_quantile_of_independent_sites_has_its_closed_form():
    limit = joint_quantile(np.random.default_rng(0).random((50_000, 2, 2)), 0.2)
    assert limit == pytest.approx(np.full((2, 2), 1 - 0.8**0.25), abs=0.004)


def test_history_keeps_the_prescribed_risk_where_errors_do_not_depend_on_the_level():
    shocks = np.random.default_rng(0).standard_normal((4000, 3))
    past = lfilter([1.0], [1.0, -0.9], shocks, axis=0)
    limits = [joint_quantile(analogues(past[hour - 300 : hour], 1, 1), 0.1)[:, 0] for hour in range(300, 4000, 2)]
    assert (past[300::2] < limits).any(axis=1).mean() == pytest.approx(0.1, abs=0.02)


def test_the_joint_quantile_of_few_samples_keeps_the_risk_of_fresh_ones():
    rng = np.random.default_rng(0)
    risks = [1 - np.prod(1 - joint_quantile(rng.random((100, 2, 2)), 0.1)) for _ in range(300)]
    assert 0.07 < np.mean(risks) <= 0.1


@pytest.mark.parametrize("traded", [True, False])
def test_a_worst_case_takes_its_set_from_a_model_span_by_span(traded):
    tables = windy({"mean_speed_m_per_s": 8, "count": 2}, {"method": "model"})
    tables["plan"] |= {"uncertainty": "worst_case", "span": "3 h", "compare": {"mean": {"uncertainty": "expected"}}}
    tables["unit"] = {"type": "generator", "p_max_kw": 300, "cost_per_kwh": 0.05, "cost_per_kw2h": 0.001}
    tables["town"] = {"type": "load", "variation": 0.1, "inputs": {"demand_kw": 200}}
    tables["demand"] = {"type": "forecast", "of": "town", "method": "model"}
    tables["plan"] |= {"controls": ["store", "unit"], "forecasts": ["outlook", "demand"]}
    tables["meter"]["devices"] += ["unit", "town"]
    tables["meter"]["inputs"]["day_ahead_sell"] = 0.02
    if not traded:
        del tables["meter"], tables["plan"]["meter"]
    plan = run("10 h", **tables).summary["plan"]
    assert plan["planned_cost"] > plan["mean_planned_cost"]
    if traded:
        assert plan["sampled_cost_max"] <= plan["planned_cost"]
    else:
        assert plan["sampled_risk"] < plan["mean_sampled_risk"]


def test_a_saved_case_with_piecewise_costs_is_dispatched_in_merit_order(tmp_path):
    import pandapower as pp

    net = pp.create_empty_network()
    north, south = pp.create_buses(net, 2, 110.0, index=[5, 9])
    pp.create_line(net, north, south, 10.0, "149-AL1/24-ST1A 110.0")
    pp.create_load(net, south, 30.0)
    pp.create_pwl_cost(
        net, pp.create_ext_grid(net, north, min_p_mw=0, max_p_mw=50), "ext_grid", [[0, 20, 10], [20, 50, 40]]
    )
    pp.create_pwl_cost(
        net, pp.create_gen(net, south, 0, min_p_mw=0, max_p_mw=6, controllable=True), "gen", [[0, 6, 25]]
    )
    pp.to_json(net, str(tmp_path / "case.json"))
    grid = {"type": "dc_network", "network": str(tmp_path / "case.json")}
    recording = run("1 h", grid=grid, plan={"type": "planner", "controls": "grid"})
    assert recording.summary["grid"]["cost"] == pytest.approx(20 * 10 + 6 * 25 + 4 * 40)
    assert recording["plan.price"].iloc[0].to_dict() == pytest.approx({"5": 0.04, "9": 0.04})


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"lines": [{"buses": ["a", "a"], "reactance_pu": 0.1}]}, "both its ends at bus a"),
        ({"lines": [{"buses": [1, 2], "reactance_pu": 0.1}], "inputs": {"load_scale": 2}}, "no effect on `lines`"),
        ({"network": "example_simple"}, "gen table has controllable rows but no min_p_mw, max_p_mw"),
        ({"network": "simple_four_bus_system"}, "have no costs; add them"),
    ],
)
def test_a_network_that_cannot_be_dispatched_is_refused(grid, message):
    with pytest.raises(cosim.InputError, match=message):
        run(grid={"type": "dc_network", **grid})
