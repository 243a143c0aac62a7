"""`volt_var` in closed loop with the AC power flow."""

import numpy as np
import pytest

import cosim

RULES = ("gradient", "scaled", "accelerated")


def scenario(network="ieee13", duration="5 min", **control):
    on = {"feeder": "feeder", "rating_kva": 400}
    components = {
        "feeder": {
            "type": "feeder",
            "network": network,
            "regulators": "fixed",
            "taps": 0,
            "inputs": {"load_scale": 0.5},
        },
        "pv": {"type": "solar", **on, "at": ["675.1", "611.3"], "inputs": {"available_pu": 0.6}},
        "battery": {"type": "battery", **on, "at": "645.2", "capacity_kwh": 100},
        "wind": {"type": "wind_farm", **on, "at": "675.1", "inputs": {"available_pu": 0.3}},
        "control": {"type": "volt_var", "controls": ["pv", "battery", "wind"], **control},
    }
    return {"start": "2024-06-21T12:00:00", "duration": duration, "every": "1 s", "seed": 1, "components": components}


def over(link, **control):
    linked = scenario(via="modem", **control)
    linked["components"]["modem"] = {"type": "link", **link}
    return linked


def joined(recording, signal):
    return np.hstack([recording[f"{fleet}.{signal}"] for fleet in ("pv", "battery", "wind")])


def notices(recording):
    return " ".join(recording.log["message"])


@pytest.mark.parametrize("rule", RULES)
def test_solar_batteries_and_wind_reach_the_reference_with_no_tuning(rule):
    recording = cosim.run(scenario(rule=rule, v_ref_pu=1.005))
    assert joined(recording, "v_pu")[-1] == pytest.approx(1.005, abs=1e-6)
    assert "stable bound" not in notices(recording)


def test_an_event_moves_the_reference_and_a_bad_one_is_refused_before_the_run(tmp_path):
    moved = {**scenario(), "events": [{"at": "1 min", "set": {"control.v_ref_pu": 1.01}}]}
    with cosim.Simulation(moved, output=tmp_path / "a.h5") as simulation:
        simulation.run(until="2 min")
    cosim.resume(tmp_path / "a.h5")
    assert joined(cosim.load(tmp_path / "a.h5"), "v_pu")[-1] == pytest.approx(1.01, abs=1e-6)
    with pytest.raises(cosim.InputError, match=r"v_ref_pu.*not 230"):
        cosim.Simulation({**moved, "events": [{"at": "1 min", "set": {"control.v_ref_pu": 230}}]})


def test_the_cost_is_a_dead_band():
    recording = cosim.run(scenario(cost_pu=0.005))
    error, q = (joined(recording, "v_pu")[-1] ** 2 - 1) / 2, joined(recording, "q_kvar")[-1]
    assert q.any()
    assert error[q != 0] == pytest.approx(-0.005 * np.sign(q[q != 0]), abs=1e-6)
    assert (np.abs(error[q == 0]) < 0.005).all()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("link", [{"delay": "4 s"}, {"delay": "1 s", "jitter": "1 s", "loss": 0.4}])
def test_the_default_step_settles_over_a_slow_or_lossy_link(rule, link):
    recording = cosim.run(over(link, rule=rule, duration="15 min"))
    assert np.abs(joined(recording, "v_pu")[-60:] - 1).max() < 1e-5


@pytest.mark.parametrize("rule", [*RULES, "ieee1547"])
def test_a_perfect_link_changes_nothing(rule):
    wired, linked = scenario(rule=rule, duration="1 min"), over({}, rule=rule, duration="1 min")
    assert cosim.run(wired)["feeder.v_pu"].equals(cosim.run(linked)["feeder.v_pu"])


@pytest.mark.parametrize(("rule", "fraction"), [("gradient", 1.3), ("scaled", 1.3), ("accelerated", 0.95)])
def test_a_step_past_the_bound_gets_a_notice_and_oscillates(rule, fraction):
    recording = cosim.run(scenario(rule=rule, step_share=fraction))
    assert "stable bound" in notices(recording)
    assert np.ptp(joined(recording, "q_kvar")[-30:], axis=0).max() > 100


@pytest.mark.parametrize("rule", [*RULES, "ieee1547"])
def test_control_stays_finite_on_an_island_and_recovers(rule):
    switch = "feeder.switches.671-692"
    events = [{"at": "1 min", "set": {switch: "open"}}, {"at": "2 min", "set": {switch: "closed"}}]
    cut, whole = cosim.run({**scenario(rule=rule), "events": events}), cosim.run(scenario(rule=rule))
    assert cut["control.q_set_kvar"].iloc[90, 0] == 0
    assert joined(cut, "q_kvar")[-1] == pytest.approx(joined(whole, "q_kvar")[-1], abs=0.01)


def test_the_standards_curves_hold_in_the_steady_state():
    high = {"feeder.inputs.source_pu": 1.09, "pv.inputs.available_pu": 1.0, "pv.q_reserve_pu": 0.44}
    recording = cosim.run(scenario(rule="ieee1547", volt_watt=True, controls="pv"), set=high)
    v, p, q = (recording[f"pv.{name}"].iloc[-1].to_numpy() for name in ("v_pu", "p_kw", "q_kvar"))
    assert q == pytest.approx(np.interp(v, [1.02, 1.08], [0, -0.44 * 400]), abs=1e-3)
    limit = np.interp(v, [1.06, 1.1], [400, 0])
    assert limit.min() < 350
    assert p == pytest.approx(np.minimum(limit, np.sqrt(400**2 - q**2)), abs=1e-3)


def test_inverters_on_two_feeders_share_a_controller():
    both = scenario()
    both["components"]["other"] = both["components"]["feeder"]
    both["components"]["battery"]["feeder"] = "other"
    assert joined(cosim.run(both), "v_pu")[-1] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"control.rule": "acelerated"}, "rule.*accelerated"),
        ({"control.controls": "feeder"}, "'feeder' has no inverters"),
        ({"control.step_share": 0.1, "control.step_kvar_per_pu": 5}, "remove one"),
        ({"control.cost_pu": [0.1, 0.1]}, "2 values for 4"),
        ({"control.rule": "ieee1547", "control.curve": [[1.0, 0.4], [0.9, 0]]}, "curve.*rising voltages"),
        ({"control.rule": "ieee1547", "control.curve": [[0.9, 44], [1.1, -44]]}, "curve.*shares of the rating"),
        ({"control.rule": "ieee1547", "control.curve": [[0.9, -0.4], [1.1, 0.4]]}, "curve.*rises with the voltage"),
    ],
)
def test_bad_parameters_are_named(changes, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(scenario(), set=changes)


def test_inverters_on_no_feeder_need_a_step():
    alone = scenario(controls="pv", v_ref_pu=1.01, rule="gradient")
    alone["components"] = {"pv": {"type": "solar", "rating_kva": 50}, "control": alone["components"]["control"]}
    with pytest.raises(cosim.InputError, match=r"step_kvar_per_pu.*no feeder"):
        cosim.run(alone)
    recording = cosim.run(alone, set={"control.step_kvar_per_pu": 100, "pv.inputs.available_pu": 0})
    assert recording["pv.q_kvar"].iloc[:2, 0].tolist() == pytest.approx([1.005, 2.01])
