import numpy as np
import pytest
from scipy.optimize import lsq_linear

import cosim
from cosim.components.grid.central_voltage import minimise_in_box

LOCAL = {"central.enabled": False, "local.enabled": True}


def voltage_error(settings):
    return cosim.run("voltage-over-radio", set={"duration": "8 min", **settings}).summary["feeder"]["v_rms_error_pu"]


@pytest.fixture
def inverters(scenario):
    def build(control="central_voltage", events=(), **more):
        pv = {"at": ["675", "646.2.3", "611.3"], "rating_kva": 300, "cloud_cover": 0.5, "cloud_time": "10 s"}
        components = {
            "feeder": {"type": "feeder", "network": "ieee13"},
            "pv": {"type": "solar", "feeder": "feeder", "timeout": "5 s", "inputs": {"available_pu": 0.5}, **pv},
            "link": {"type": "link"},
            "control": {"type": control, "controls": "pv"},
        }
        return scenario(components | more, "40 s", events=list(events))

    return build


def test_central_control_beats_local_rules_on_a_clean_link_and_degrades_as_fading_worsens():
    local = min(voltage_error(LOCAL | {"local.rule": rule}) for rule in ("accelerated", "scaled", "ieee1547"))
    clean = voltage_error({"air.k_factor": np.inf})
    faded = [voltage_error({"air.path_loss_db": loss}) for loss in (42, 50, 56)]
    assert clean < 0.9 * local
    assert clean < faded[0] < faded[1] < faded[2]
    assert faded[2] > 1.5 * local


def test_the_box_minimum_matches_scipy_from_any_start():
    rng = np.random.default_rng(0)
    for size in (1, 5, 40):
        effects = np.vstack([rng.random((60, size)).cumsum(axis=1), 0.01 * np.eye(size)])
        errors, limit = rng.normal(0, 3, len(effects)), rng.uniform(0.1, 2, size)
        q = rng.normal(0, 3, size)
        minimise_in_box(effects.T @ effects, effects.T @ errors, limit, q)
        np.testing.assert_allclose(q, lsq_linear(effects, -errors, (-limit, limit), "bvls").x, atol=1e-6)


@pytest.mark.parametrize("control", ["central_voltage", "volt_var"])
def test_a_perfect_link_gives_the_same_plant_as_no_link(inverters, control):
    wired, linked = (cosim.run(inverters(control), set=settings) for settings in ({}, {"control.via": "link"}))
    assert linked.summary["link"]["sent"] > 0
    assert wired["pv.q_kvar"].diff().abs().max().max() > 10
    for signal in ("pv.p_kw", "pv.q_kvar", "pv.v_pu", "feeder.v_pu", "feeder.p_kw", "control.q_set_kvar"):
        assert wired[signal].equals(linked[signal])


def test_a_perfect_link_gives_the_same_charging_as_no_link(scenario):
    components = {
        "ev": {"type": "ev_chargers", "count": 8, "arrivals": "residential"},
        "link": {"type": "link"},
        "scheduler": {"type": "ev_scheduler", "controls": "ev", "method": "valley_fill"},
    }
    day = scenario(components, "12 h", "30 min")
    wired, linked = cosim.run(day), cosim.run(day, set={"scheduler.via": "link"})
    assert linked.summary["link"]["negotiation_sent"] > linked.summary["link"]["negotiation_lost"] == 0
    assert wired["ev.p_kw"].equals(linked["ev.p_kw"])


def test_a_charging_battery_is_told_to_make_up_for_its_own_sag(inverters):
    at = {"feeder": "feeder", "at": "675"}
    battery = {"type": "battery", "rating_kva": 900, "capacity_kwh": 900, "inputs": {"p_set_kw": 300}, **at}
    settings = {"control.controls": "battery", "pv.enabled": False, "feeder.regulators": "fixed", "feeder.taps": 8}
    runs = [
        cosim.run(inverters(battery=battery), set=settings | {"battery.inputs.p_set_kw": power}) for power in (0, 300)
    ]
    idle, charging = (run["battery.q_kvar"].iloc[-1, 0] for run in runs)
    assert charging > idle + 30


def test_central_control_rides_through_a_dead_lateral_and_resumes_exactly(inverters, tmp_path):
    events = [
        {"at": at, "set": {"feeder.switches.671-692": state}} for at, state in (("10 s", "open"), ("20 s", "closed"))
    ]
    scenario = inverters(events=events, link={"type": "link", "loss": 0.2, "jitter": "2 s"})
    scenario["components"]["control"]["via"] = "link"
    unbroken = cosim.run(scenario)
    assert unbroken["pv.v_pu"]["675"].iloc[15] == 0
    assert np.isfinite(unbroken["control.q_set_kvar"].to_numpy()).all()
    assert 0.95 < unbroken["pv.v_pu"].iloc[-1].min() < unbroken["pv.v_pu"].iloc[-1].max() < 1.06
    with cosim.Simulation(scenario, output=tmp_path / "run.h5") as simulation:
        simulation.run(until="15 s")
    cosim.resume(tmp_path / "run.h5")
    assert cosim.load(tmp_path / "run.h5").difference(unbroken) is None


def test_a_signal_that_is_not_per_device_travels_as_one_message(inverters):
    class Watcher(cosim.Controller):
        p_kw = cosim.Input("kW")

        def step(self, now):
            pass

    watcher = {"type": Watcher, "via": "link", "inputs": {"p_kw": "feeder.p_kw"}}
    summary = cosim.run(inverters(watcher=watcher), set={"link.loss": [1]}).summary["link"]
    assert summary["sent"] == summary["lost"] == 40


def test_the_remote_contract_scenario(contract, tmp_path):
    recording = cosim.run(contract / "remote.toml", output=tmp_path / "out.h5")
    power = recording["pv.p_kw"].to_numpy()
    np.testing.assert_allclose(power, np.repeat([[90.0] * 3, [15.0] * 3], 300, axis=0))
    with pytest.raises((KeyError, cosim.InputError)):
        recording["feeder.loss_kw"]
    # A command sent at 5 n seconds arrives 1.5 s later and is taken at the next whole second.
    given, sent = recording["pv.q_kvar"].to_numpy(), recording["control.q_set_kvar"].to_numpy()
    moved = np.flatnonzero(np.diff(given, axis=0).any(axis=1)) + 1
    assert set(moved % 5) == {2}
    assert ((given[2::5] == sent) | (given[2::5] == given[1::5])).all()
    assert (given[2::5] != sent).any()


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"control.controls": "feeder"}, "'feeder' has no inverters"), ({"control.gain": 2}, "gain")],
)
def test_bad_input_is_refused_before_the_run(inverters, settings, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.Simulation(inverters(), set=settings)
