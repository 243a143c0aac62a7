"""Loads, generators and batteries, run on the clock."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim


def run(components, duration="2 h", every="15 min", **more):
    top = {"start": "2024-06-21T00:00:00", "duration": duration, "every": every, "seed": 1}
    return cosim.run({**top, "components": components, **more})


def hours_of(frame, total):
    """How long each row holds."""
    return np.diff((frame.index - frame.index[0]).total_seconds() / 3600, append=total)


class Erratic(cosim.Controller):
    """Commands at random, often more than a battery can give."""

    p_set_kw = cosim.Output("kW")
    q_set_kvar = cosim.Output("kvar")

    def step(self, now):
        self.p_set_kw, self.q_set_kvar = self.rng.uniform(-90, 90, (2, len(self.labels)))


BATTERY = {"type": "battery", "rating_kva": 50, "capacity_kwh": 100}


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([0.0, 0.4]), st.sampled_from(["7 min", "1 h"]))
def test_every_battery_balances_its_energy_at_every_row(seed, per_day, every):
    capacity, charging, discharging = np.array([10, 40, 90]), np.array([0.9, 1.0, 0.8]), np.array([0.85, 1.0, 0.95])
    battery = {
        "type": "battery",
        "rating_kva": 60,
        "capacity_kwh": capacity.tolist(),
        "charge_max_kw": 40,
        "charge_efficiency": charging.tolist(),
        "discharge_efficiency": discharging.tolist(),
        "self_discharge_per_day": per_day,
        "soc_min": 0.1,
        "soc_max": 0.9,
    }
    control = {"type": Erratic, "controls": "battery", "every": "23 min"}
    recording = run({"battery": battery, "control": control}, "12 h", every, seed=seed)
    p, q, energy = (recording[f"battery.{name}"].to_numpy() for name in ("p_kw", "q_kvar", "energy_kwh"))
    hours = hours_of(recording["battery.p_kw"], 12)[:, None]
    inflow = np.where(p > 0, p * charging, p / discharging)
    kept = (1 - per_day) ** (hours / 24)
    following = kept * energy + inflow * ((kept - 1) * 24 / np.log(1 - per_day) if per_day else hours)
    assert energy[1:] == pytest.approx(following[:-1], abs=1e-6)
    assert (energy <= 0.9 * capacity).all()
    assert (energy[p < 0] > 0.1 * np.broadcast_to(capacity, p.shape)[p < 0]).all()
    assert p.max() <= 40
    assert np.hypot(p, q).max() <= 60 + 1e-9
    summary = recording.summary["battery"]
    assert summary["charged_kwh"] == pytest.approx((p.clip(0) * hours).sum())
    assert summary["loss_kwh"] == pytest.approx((p * hours).sum() - (following[-1] - energy[0]).sum())
    assert summary["cycles"] == pytest.approx(((-inflow).clip(0) * hours).sum() / capacity.sum())
    assert summary["soc_final"] == pytest.approx(following[-1].sum() / capacity.sum())
    assert summary["clipped_commands"] > 0


def test_a_battery_stops_at_the_moment_it_is_full():
    recording = run({"b": {**BATTERY, "charge_efficiency": 0.8, "inputs": {"p_set_kw": 45}}}, "3 h", "1 h")
    power = recording["b.p_kw"].iloc[:, 0]
    assert (power.index - power.index[0]).total_seconds().tolist() == pytest.approx([0, 3600, 5000, 7200])
    assert power.tolist() == [45, 45, 0, 0]
    assert recording.summary["b"]["clipped_commands"] == 1


def test_a_full_battery_that_leaks_trickles_and_does_not_chatter():
    battery = {**BATTERY, "soc_initial": 1, "self_discharge_per_day": 0.1, "inputs": {"p_set_kw": 45}}
    recording = run({"b": battery})
    assert recording["b.p_kw"].iloc[:, 0].tolist() == pytest.approx([-np.log(0.9) / 24 * 100 / 0.95] * 8)
    assert recording.summary["b"]["soc_final"] == pytest.approx(1)


def test_a_limit_on_feed_in_holds_back_a_battery():
    recording = run({"b": {**BATTERY, "inputs": {"p_set_kw": -20, "p_limit_kw": 5}}})
    assert (recording["b.p_kw"] == -5).all().all()


def test_a_load_follows_its_profile_and_is_shed_to_its_limit():
    load = {"type": "load", "power_factor": [0.8, -0.6], "inputs": {"demand_kw": [10, 20], "p_limit_kw": 30}}
    recording = run({"load": load}, events=[{"at": "1 h", "set": {"load.inputs.scale": 2}}])
    assert recording["load.p_kw"].iloc[[0, -1]].to_numpy().tolist() == [[10, 20], [20, 30]]
    assert recording["load.q_kvar"].iloc[-1].tolist() == pytest.approx([15, -40])
    assert recording.summary["load"] == pytest.approx({"consumed_kwh": 80, "unserved_kwh": 10, "clipped_commands": 0})


def test_loads_vary_about_their_mean_and_apart_from_each_other():
    load = {"type": "load", "count": 100, "variation": 0.5, "inputs": {"demand_kw": 2}}
    power = run({"load": load}, "100 h")["load.p_kw"].to_numpy()
    assert (power.mean(), power.std()) == pytest.approx((2, 1), rel=0.03)
    assert power.mean(axis=1).std() == pytest.approx(0.1, rel=0.2)


def test_a_constant_impedance_load_draws_with_the_square_of_its_voltage():
    load = {"type": "load", "feeder": "feeder", "at": "611.3", "voltage_exponent": 2, "inputs": {"demand_kw": 100}}
    recording = run({"feeder": {"type": "feeder", "network": "ieee13", "regulators": "fixed"}, "load": load})
    voltage = recording["load.v_pu"].iloc[-1, 0]
    assert voltage < 0.97
    assert recording["load.p_kw"].iloc[-1, 0] == pytest.approx(100 * voltage**2, rel=1e-5)


GENERATOR = {"type": "generator", "p_max_kw": 100, "p_min_kw": 10, "ramp_max_kw_per_min": 2}


def test_a_generator_ramps_clips_and_pays():
    unit = {**GENERATOR, "cost_per_kwh": 0.2, "cost_per_kw2h": 0.001, "q_max_kvar": 5, "inputs": {"q_set_kvar": 9}}
    events = [
        {"at": "15 min", "set": {"g.inputs.p_set_kw": 500}},
        {"at": "75 min", "set": {"g.inputs.running": 0}},
        {"at": "90 min", "set": {"g.inputs.running": 1}},
    ]
    recording = run({"g": unit}, events=events)
    power = recording["g.p_kw"].iloc[:, 0].to_numpy()
    assert power.tolist() == [10, 40, 70, 100, 100, 0, 30, 60]
    assert recording["g.q_kvar"].iloc[0, 0] == 5
    expected = {"produced_kwh": 102.5, "cost": (0.2 * power + 0.001 * power**2).sum() / 4}
    assert recording.summary["g"] == pytest.approx({**expected, "ramp_limited_minutes": 60, "clipped_commands": 2})


@pytest.mark.parametrize(("initial", "first"), [({}, 80), ({"p_initial_kw": 20}, 20)])
def test_a_generator_starts_at_its_set_point_unless_told_where_it_was(initial, first):
    assert run({"g": {**GENERATOR, **initial, "inputs": {"p_set_kw": 80}}})["g.p_kw"].iloc[0, 0] == first


def test_commands_between_steps_do_not_speed_up_a_ramp():
    unit = {**GENERATOR, "ramp_max_kw_per_min": 0.5, "q_max_kvar": 90}
    power = run({"g": unit, "control": {"type": Erratic, "controls": "g", "every": "4 min"}})["g.p_kw"]
    assert np.abs(np.diff(power.iloc[:, 0]) / (60 * hours_of(power, 2)[:-1])).max() == pytest.approx(0.5)


def shaved(**shaver):
    components = {
        "feeder": {"type": "feeder", "network": "ieee13", "regulators": "fixed", "inputs": {"load_scale": 0.5}},
        "big": {"type": "battery", "feeder": "feeder", "at": "671", "rating_kva": 600, "capacity_kwh": 2000},
        "small": {"type": "battery", "feeder": "feeder", "at": "675", "rating_kva": 400, "capacity_kwh": 500},
        "modem": {"type": "link", "delay": "25 s"},
        "lossy": {"type": "link", "delay": "10 s", "loss": 0.3},
        "shaver": {
            "type": "peak_shaving",
            "controls": ["big", "small"],
            "grid_max_kw": 3000,
            "charge_below_kw": 2000,
            "inputs": {"grid_kw": "feeder.p_kw"},
            **shaver,
        },
    }
    return run(components, "80 min", "10 s", events=[{"at": "40 min", "set": {"feeder.inputs.load_scale": 1}}])


@pytest.mark.parametrize("link", [{}, {"via": "modem"}, {"via": "lossy"}])
def test_peak_shaving_holds_a_feeder_between_its_two_levels(link):
    recording = shaved(**link)
    power = recording["feeder.p_kw"].iloc[:, 0].to_numpy()
    assert power[200:240] == pytest.approx(2000, abs=2)
    assert power[-40:] == pytest.approx(3000, abs=2)
    assert recording["big.soc"].iloc[-1, 0] == pytest.approx(recording["small.soc"].iloc[-1, 0], abs=0.01)


def test_peak_shaving_of_a_load_gives_up_when_the_battery_is_empty():
    components = {
        "load": {"type": "load", "count": 2, "inputs": {"demand_kw": 50}},
        "b": {**BATTERY, "discharge_efficiency": 0.8},
        "shaver": {"type": "peak_shaving", "controls": "b", "grid_max_kw": 60, "inputs": {"load_kw": "load.p_kw"}},
    }
    recording = run(components)
    assert recording.summary["b"]["discharged_kwh"] == pytest.approx(40)
    assert recording["b.p_kw"].iloc[-1, 0] == 0
    assert recording.summary["shaver"]["unshaved_peak_kw"] == 100


def test_devices_on_an_island_deliver_nothing_and_recover():
    on = {"feeder": "feeder", "at": "675"}
    components = {
        "feeder": {"type": "feeder", "network": "ieee13"},
        "b": {**BATTERY, **on, "inputs": {"p_set_kw": -10, "q_set_kvar": 5}},
        "g": {**GENERATOR, **on},
        "pv": {"type": "solar", "rating_kva": 10, **on},
        "load": {"type": "load", "inputs": {"demand_kw": 8}, **on},
    }
    switch = "feeder.switches.671-692"
    events = [{"at": "30 min", "set": {switch: "open"}}, {"at": "1 h", "set": {switch: "closed"}}]
    recording = run(components, events=events)
    for name, power in (("b", -10), ("g", 10), ("pv", 10), ("load", 8)):
        assert recording[f"{name}.p_kw"].iloc[:, 0].tolist() == [power] * 2 + [0] * 2 + [power] * 4
    assert recording.summary["load"]["unserved_kwh"] == pytest.approx(4)
    assert recording.summary["pv"]["curtailed_kwh"] == pytest.approx(5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({**BATTERY, "capacity_kwh": 0}, "capacity_kwh.*above 0"),
        ({**BATTERY, "count": 3, "capacity_kwh": [1, 2]}, "capacity_kwh.*2 values for 3"),
        ({**BATTERY, "charge_efficiency": 95}, "charge_efficiency.*at most 1"),
        ({**BATTERY, "soc_min": 0.5, "soc_max": 0.4}, "soc_min.*below soc_max"),
        ({**BATTERY, "soc_min": 0.5, "soc_initial": 0.4}, "soc_initial.*between"),
        ({**BATTERY, "charge_max_kw": 51}, "charge_max_kw.*above rating_kva"),
        ({**BATTERY, "timeout": "0 s"}, "timeout.*longer than 0"),
        ({**GENERATOR, "p_min_kw": 200}, "p_min_kw.*above p_max_kw"),
        ({**GENERATOR, "p_initial_kw": 5}, "p_initial_kw.*between"),
        ({"type": "load", "power_factor": 0, "inputs": {"demand_kw": 1}}, "power_factor.*cannot be 0"),
        ({"type": "load"}, "demand_kw"),
        ({"type": "peak_shaving", "grid_max_kw": 5}, "controls.*should name a battery"),
    ],
)
def test_bad_parameters_are_named(table, message):
    with pytest.raises(cosim.InputError, match=message):
        run({"x": table})


def test_any_list_of_numbers_gives_the_fleet_its_size():
    assert run({"b": {**BATTERY, "soc_initial": [0, 0.8], "soc_min": 0}})["b.soc"].iloc[0].tolist() == [0, 0.8]


def test_a_forgotten_feeder_is_pointed_out():
    assert "on no feeder" in run({"b": {**BATTERY, "at": "675.1"}}).log.message.iloc[0]


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    on = {"feeder": "feeder", "count": 3}
    place = {"latitude_deg": 40, "longitude_deg": 0, "cloud_cover": 0.4}
    scenario = {
        "start": "2024-06-21T10:00:00",
        "duration": "40 min",
        "every": "10 s",
        "components": {
            "feeder": {"type": "feeder", "network": "ieee13"},
            "b": {**BATTERY, **on, "capacity_kwh": [5, 9, 60], "self_discharge_per_day": 0.1, "timeout": "15 s"},
            "g": {**GENERATOR, **on, "p_initial_kw": 10, "inputs": {"p_set_kw": 90}},
            "pv": {"type": "solar", "rating_kva": 200, **on, **place, "timeout": "15 s"},
            "wind": {"type": "wind_farm", "rating_kva": 99, "mean_speed_m_per_s": 8, "turbulence": 0.1, **on},
            "load": {"type": "load", "variation": 0.3, "voltage_exponent": 1, "inputs": {"demand_kw": 8}, **on},
            "modem": {"type": "link", "loss": 0.3},
            "vars": {"type": "volt_var", "controls": ["pv", "wind"], "via": "modem"},
            "curves": {"type": "volt_var", "controls": "b", "rule": "ieee1547", "volt_watt": True},
            "shaver": {
                "type": "peak_shaving",
                "controls": "b",
                "via": "modem",
                "grid_max_kw": 3000,
                "inputs": {"grid_kw": "feeder.p_kw"},
            },
        },
    }
    unbroken = cosim.run(scenario, output=tmp_path / "whole.h5")
    with cosim.Simulation(scenario, output=tmp_path / "parts.h5") as simulation:
        simulation.run(until="13 min")
    cosim.resume(tmp_path / "parts.h5")
    resumed = cosim.load(tmp_path / "parts.h5")
    assert resumed.difference(unbroken) is None
    assert resumed.summary == unbroken.summary
