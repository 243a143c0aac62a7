import tomllib
from importlib.resources import files

import numpy as np
import pytest

import cosim
from cosim.components.beamforming.panels import panels

SHORT = {"duration": "100 ms", "robust.max_first_rounds": 4, "baseline.max_first_rounds": 4}
ALONE = {"baseline.enabled": False, "baseline_radios.enabled": False}
SMALL = {
    "duration": "2 h",
    "every": "30 min",
    "air.count": 6,
    "stations.sinr_target_db": -3,
    "stations.draws": 200,
    "baseline.enabled": False,
    "baseline_stations.enabled": False,
    "plan.replan": "1 h",
    "plan.method": "central",
    "plan.compare_central": False,
}


def titles(recording):
    return {panel.title for panel in panels(recording)}


def test_robust_radios_stay_under_the_limit_and_the_baseline_does_not():
    one = {"pairs": [["t1", "r1"]], "interference_max_w": 2e-8}
    settings = {f"{name}.{key}": value for key, value in one.items() for name in ("radios", "baseline_radios")}
    recording = cosim.run("cognitive-radio", set={"duration": "6 s", "every": "100 ms", **settings})
    summary = recording.summary
    assert summary["radios"]["over_limit_share"] == 0
    assert 0.5 < summary["radios"]["interference_max_share"] <= 1
    assert summary["baseline_radios"]["over_limit_share"] > 0.3
    assert summary["robust"]["worsening_rounds"] == summary["robust"]["failed_solves"] == 0
    heard = recording["baseline_radios.interference_w"]["owner"]
    assert (heard > 2e-8).mean() == pytest.approx(summary["baseline_radios"]["over_limit_share"])
    assert {"Interference", "Error by round"} <= titles(recording)


def test_the_page_can_be_followed(follow):
    follow("beamforming.md")
    radios, stations = cosim.load("radios.h5").summary["radios"], cosim.load("stations.h5").summary["stations"]
    assert radios["over_limit_share"] == stations["sinr_missed_share"] == 0
    assert 0.5 < radios["interference_max_share"] < 1


@pytest.mark.parametrize(
    ("slower", "words"), [("robust", "runs less often than 'radios'"), ("radios", "'air' changes between the steps")]
)
def test_periods_that_void_the_guarantee_are_pointed_out(slower, words):
    settings = ALONE | {"duration": "20 ms", "robust.max_first_rounds": 1, f"{slower}.every": "40 ms"}
    assert words in cosim.run("cognitive-radio", set=settings).log["message"].item()


def test_recorded_interference_follows_from_the_channel_and_the_precoders():
    recording = cosim.run("cognitive-radio", set=SHORT | ALONE)
    h, precoders = recording["air.h"].iloc[-1], recording["robust.precoder"].iloc[-1].to_numpy().reshape(4, 2, 2)
    g = np.array([h.filter(like=f"t{k}>owner").to_numpy().reshape(2, 2) for k in range(1, 5)])
    assert (np.abs(g @ precoders) ** 2).sum() == pytest.approx(recording["radios.interference_w"].iloc[-1, 0], rel=1e-9)
    assert np.allclose(recording["robust.budget_w"].sum(axis=1), 4e-7, atol=0)


def test_a_command_above_the_power_limit_is_clipped_and_counted():
    loud = {"robust.enabled": False, "radios.inputs.precoder": 5}
    recording = cosim.run("cognitive-radio", set=SHORT | ALONE | loud)
    assert np.allclose(recording["radios.power_w"], 1)
    assert recording.summary["radios"]["clipped_share"] == pytest.approx(1)


def test_stale_estimates_over_a_link_break_the_guarantee_and_a_wider_ball_restores_it():
    def share(**keys):
        nodes = {"p": [0, 0], "t": [50, 0], "r": [80, 0]}
        radios = {"pairs": [["t", "r"]], "primary_receivers": ["p"], "interference_max_w": 1e-11, "noise_w": 1e-13}
        components = {
            "air": {"type": "fading_channel", "positions_m": nodes, "doppler_hz": 1, "k_factor": 3},
            "radios": {"type": "cognitive_radios", "channel": "air", "error_share": 0.001, **radios},
            "link": {"type": "link", "delay": "50 ms"},
            "beams": {"type": "cognitive_beamformer", "controls": "radios", "via": "link", **keys},
        }
        scenario = {"start": "2024-06-01T00:00:00", "duration": "1 s", "every": "50 ms", "components": components}
        return cosim.run(scenario).summary["radios"]["over_limit_share"]

    assert share() > 0.1
    assert share(error_share=4) == 0


@pytest.mark.parametrize(
    ("scenario", "settings", "stop"),
    [
        ("cognitive-radio", SHORT | ALONE, "50 ms"),
        ("green-base-stations", SMALL | {"plan.method": "bundle", "plan.compare_central": True}, "45 min"),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(scenario, settings, stop, tmp_path):
    with cosim.Simulation(scenario, set=settings, output=tmp_path / "run.h5") as simulation:
        simulation.run(until=stop)
    cosim.resume(tmp_path / "run.h5")
    resumed, unbroken = cosim.load(tmp_path / "run.h5"), cosim.run(scenario, set=settings)
    assert resumed.difference(unbroken) is None
    assert resumed.summary == unbroken.summary


def test_the_bundled_stations_meet_every_target_and_prices_match_the_central_plan():
    recording = cosim.run("green-base-stations", set={"duration": "3 h", "every": "1 h"})
    summary = recording.summary
    assert summary["stations"]["sinr_missed_share"] == summary["stations"]["sinr_missed_draws_share"] == 0
    assert summary["baseline_stations"]["sinr_missed_draws_share"] > 0.2
    assert summary["plan"]["central_gap_share"] < 0.01
    assert summary["batteries"]["discharged_kwh"] > 1
    assert np.allclose(recording["stations.p_kw"], 0.3 + recording["stations.power_w"] / 100)
    assert {"SINR above the target", "Worst-case bill by round"} <= titles(recording)


def test_the_worst_case_bill_comes_true_under_the_worst_wind_and_bounds_a_better_one():
    settings = SMALL | {"air.doppler_hz": 0, "stations.error_share": 0, "plan.replan": "2 h"}
    real = cosim.run("green-base-stations", set=settings).summary
    assert real["meter"]["cost"] < real["plan"]["first_plan_cost"]
    calm = {"breeze.values": [[0.247 / 4, 0.257 / 4], [0.227 / 4, 0.188 / 4]]}
    worst = cosim.run("green-base-stations", set=settings | calm).summary
    assert worst["meter"]["cost"] == pytest.approx(worst["plan"]["first_plan_cost"], rel=1e-3)
    others = [
        cosim.run("green-base-stations", set=settings | calm | {"plan.uncertainty": way}).summary
        for way in ("ellipsoid", "expected")
    ]
    assert others[1]["plan"]["first_plan_cost"] < others[0]["plan"]["first_plan_cost"]
    assert min(other["meter"]["cost"] for other in others) >= worst["meter"]["cost"] - 1e-4


@pytest.mark.parametrize("method", ["central", "bundle"])
def test_a_slot_that_the_end_cuts_short_is_billed_for_its_part(method):
    calm = {"breeze.values": [[0.247 / 4, 0.257 / 4], [0.227 / 4, 0.188 / 4]], "plan.method": method}
    fixed = {"air.doppler_hz": 0, "stations.error_share": 0, "plan.replan": "2 h", "duration": "90 min"}
    cut = cosim.run("green-base-stations", set=SMALL | calm | fixed | {"plan.discharge_max_share": 1}).summary
    assert cut["meter"]["cost"] == pytest.approx(cut["plan"]["first_plan_cost"], abs=1e-3)
    assert cut["batteries"]["discharged_kwh"] == pytest.approx(1.0, abs=1e-3)  # all that they hold


@pytest.mark.parametrize("uncertainty", ["worst_case", "ellipsoid", "expected"])
def test_a_known_sun_beside_the_wind_lowers_the_bill_as_a_smaller_draw_does(uncertainty):
    scenario = tomllib.loads((files("cosim.scenarios") / "green-base-stations.toml").read_text())
    settings = SMALL | {"every": "2 h", "plan.slot": "2 h", "plan.replan": "2 h", "plan.uncertainty": uncertainty}
    frugal = cosim.run(scenario, set=settings | {"stations.idle_kw": [0.2, 0.1]}).summary["plan"]
    scenario["components"] |= {
        "sun": {"type": "solar", "at": ["north", "south"], "rating_kva": [1, 2], "inputs": {"available_pu": 0.1}},
        "sky": {"type": "forecast", "of": "sun", "method": "perfect"},
    }
    both = {"plan.forecasts": ["wind_forecast", "sky"], "meter.devices": ["stations", "batteries", "wind", "sun"]}
    sunny = cosim.run(scenario, set=settings | both).summary["plan"]
    assert sunny["first_plan_cost"] == pytest.approx(frugal["first_plan_cost"], abs=1e-5)


def test_prices_settle_where_the_bill_is_small_beside_the_cost_of_the_beams():
    settings = SMALL | {"plan.method": "bundle", "plan.compare_central": True, "stations.idle_kw": 0.1, "every": "1 h"}
    recording = cosim.run("green-base-stations", set=settings | {"stations.noise_w": 2e-10, "plan.max_rounds": 40})
    plans, last = recording["plan.plans"], recording["plan.convergence"].groupby("time").last()
    assert plans["rounds"].max() < 40
    assert recording.summary["plan"]["rounds_mean"] == plans["rounds"].mean()
    assert np.allclose(plans["objective"], plans["central_objective"], atol=1e-3)
    assert np.array_equal(last[["round", "objective", "lower_bound"]], plans[["rounds", "objective", "lower_bound"]])


def test_an_infeasible_target_is_reported_with_its_user():
    recording = cosim.run("green-base-stations", set=SMALL | {"stations.sinr_target_db": [-3, 25, -3]})
    assert recording["plan.unserved"]["user"].tolist() == ["user2"] * 4
    assert any("get no beam: user2." in line for line in recording.log["message"])
    assert recording.summary["stations"]["sinr_missed_share"] == pytest.approx(1 / 3)
    assert "Users left out" in titles(recording)


def test_stations_load_a_feeder_and_cover_for_one_that_loses_its_supply():
    nodes = {"a": [0, 0], "b": [200, 0], "near_a": [60, 40], "near_b": [150, -30]}
    components = {
        "feeder": {"type": "feeder", "network": "ieee13"},
        "air": {"type": "fading_channel", "positions_m": nodes, "transmit_antennas": 2, "reciprocal": False},
        "stations": {"type": "base_stations", "channel": "air", "sites": ["a", "b"], "feeder": "feeder"},
        "beams": {"type": "station_planner", "controls": "stations"},
    }
    components["stations"] |= {"at": ["632.1", "675.1"], "sinr_target_db": -6, "noise_w": 1e-11, "idle_kw": 20}
    events = [{"at": "2 s", "set": {"feeder.switches.671-692": "open"}}]
    scenario = {"start": "2024-06-01T00:00:00", "duration": "4 s", "every": "1 s", "components": components}
    recording = cosim.run(scenario | {"events": events})
    without = cosim.run(scenario, set={"stations.idle_kw": 0})
    assert recording["feeder.p_kw"].iloc[0, 0] - without["feeder.p_kw"].iloc[0, 0] == pytest.approx(40, rel=0.15)
    assert (recording["stations.p_kw"]["b"] > 0).tolist() == [True, True, False, False]
    assert recording.summary["stations"]["sinr_missed_share"] == 0


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"radios.pairs": [["t1", "rr1"]]}, "pairs.*no node 'rr1'.*r1"),
        ({"radios.primary_receivers": ["r2"]}, "primary_receivers.*already has a role"),
        ({"radios.noise_w": 0}, "noise_w.*above 0"),
        ({"radios.interference_max_w": [1, 2]}, "2 values for 1 primary receivers"),
        ({"air.range_m": 40}, "no channel from a transmitter to 'owner'"),
        ({"air.tones": 2}, "set tones = 1"),
        ({"robust.controls": "air"}, "one component of type cognitive_radios"),
        ({"baseline.error_share": 0.1}, "no effect with robust = false"),
    ],
)
def test_bad_radios_are_refused(settings, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.Simulation("cognitive-radio", set=settings)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"air.count": 21}, "stations x users"),
        ({"air.receive_antennas": 2}, "receive_antennas = 1"),
        ({"stations.sites": ["a"]}, "sites.*needs positions_m"),
        ({"stations.sinr_target_db": [1, 2]}, "2 values for 10 users"),
        ({"batteries.at": ["south", "north"]}, "make them agree"),
        ({"meter.per_node": False}, "per_node = true"),
        ({"sell.scale": 1.5}, "selling price <= buying price.*16:00"),
        ({"sell.scale": -1}, "0 <= selling price"),
        ({"plan.slot": "20 min"}, "slot.*whole number of periods"),
        ({"plan.horizon": "24 h"}, "12 slots, not 24"),
        ({"plan.replan": "9 h"}, "longer than the horizon"),
        ({"plan.method": "central"}, "compare_central.*no effect"),
        ({"baseline.horizon": "2 h"}, "no effect without a `meter`"),
        ({"plan.forecasts": []}, "also bills 'wind', which the plan does not know"),
        ({"plan.forecasts": ["wind_forecast"] * 2}, "two forecasts of the same fleet"),
        ({"meter.devices": ["stations", "wind"]}, "'batteries' is planned, but not among the devices"),
        ({"wind_forecast.total_max_kwh": 30}, "total_max_kwh for each"),
        ({"wind_forecast.total_max_kwh": [1, 1]}, "forecasts.*no power from .* meets both"),
    ],
)
def test_bad_stations_are_refused(settings, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.Simulation("green-base-stations", set=settings)
