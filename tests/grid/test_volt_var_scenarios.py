"""The bundled voltage scenarios show what they say. Run with -s to see the figures that the docs quote."""

import numpy as np
import pytest

import cosim

RULES = ("gradient", "scaled", "accelerated")


@pytest.mark.parametrize("name", ["ieee13-overvoltage", "ieee123-reconfiguration"])
def test_all_rules_end_at_the_same_voltages_and_momentum_is_first(name):
    voltages = {
        rule: cosim.run(name, set={"control.rule": rule, "duration": "30 min"})["pv.v_pu"].to_numpy() for rule in RULES
    }
    settled = voltages["accelerated"][-1]
    steps = {rule: int(np.flatnonzero(np.abs(v - settled).max(axis=1) > 1e-4)[-1]) + 2 for rule, v in voltages.items()}
    uncontrolled = cosim.run(name, set={"control.enabled": False, "duration": "1 min"})["pv.v_pu"].to_numpy()[-1]
    print(f"\n{name}: steps to 1e-4 pu {steps}")
    print(f"{uncontrolled.min():.3f} to {uncontrolled.max():.3f} pu becomes {settled.min():.3f} to {settled.max():.3f}")
    for v in voltages.values():
        assert v[-1] == pytest.approx(settled, abs=1e-5)
    assert 2 * steps["accelerated"] < min(steps["gradient"], steps["scaled"])
    assert np.linalg.norm(settled - 1) < 0.6 * np.linalg.norm(uncontrolled - 1)


@pytest.mark.parametrize("name", ["ieee13-overvoltage", "ieee123-reconfiguration"])
def test_the_linear_model_follows_the_ac_voltages(name):
    changes = {"duration": "20 s"}
    recording = cosim.run(name, set=changes)
    with cosim.Simulation(name, set=changes) as simulation:
        simulation.step()
        feeder, pv = simulation.components["feeder"], simulation.components["pv"]
        model = feeder.linear_model([pv], load_scale=float(feeder.load_scale[0]))
    p, q = recording["pv.p_kw"].to_numpy(), recording["pv.q_kvar"].to_numpy()
    linear = np.sqrt(model.v_squared_nodes + p @ model.r_nodes.T + q @ model.x_nodes.T)
    error = np.abs(linear - recording["feeder.v_pu"].to_numpy())[:, model.watched].max()
    print(f"\n{name}: the linear model is within {error:.5f} pu")
    assert error < 0.004


@pytest.mark.parametrize("rule", ["ieee1547", *RULES])
def test_under_clouds_the_steep_curve_oscillates_and_the_gradient_rules_do_not(rule):
    noon = {"start": "2022-03-19T11:00:00", "duration": "20 min", "control.rule": rule}
    recording = cosim.run("ieee123-clouds", set=noon)
    # A voltage that reverses at every step has a large second difference, and one that follows a cloud has not.
    zigzag = np.abs(np.diff(recording["pv.v_pu"].to_numpy(), 2, axis=0)).mean()
    assert zigzag > 0.02 if rule == "ieee1547" else zigzag < 0.001
    assert ("can oscillate" in " ".join(recording.log["message"])) == (rule == "ieee1547")
