"""The feeder in a run: balance, islands, divergence, the summary, placing devices, resuming and bad input."""

import numpy as np
import pytest

import cosim
from cosim.components.grid.models import BUNDLED, load_model


def column(recording, signal):
    return recording[signal].sum(axis=1, skipna=False).to_numpy()


@pytest.mark.parametrize("network", ["ieee13", "ieee123", "case33bw"])
def test_power_balances_at_every_row(feeder_scenario, network):
    events = [(f"{k} min", "feeder.inputs.load_scale", scale) for k, scale in enumerate([0.3, 1.2, 0.7])]
    events += [("30 s", "pv.inputs.kw", 30.0), ("90 s", "pv.inputs.kvar", -20.0)]
    recording = cosim.run(feeder_scenario(network, "3 min", "5 s", events, pv={"count": 12}))
    load, made, lost = (column(recording, f"feeder.{name}_kw") for name in ("load", "generation", "loss"))
    assert column(recording, "feeder.p_kw") == pytest.approx(
        load - made - column(recording, "pv.p_kw") + lost, abs=1e-3
    )
    assert (lost > 0).all()


def test_phasors_and_admittance_give_the_injections_and_losses(feeder_scenario):
    with cosim.Simulation(
        feeder_scenario("ieee13", flows=True, pv={"at": "680.2", "inputs": {"kw": 80.0, "kvar": 30.0}})
    ) as simulation:
        simulation.step()
        feeder = simulation.components["feeder"]
        v = feeder.phasors()
        injected = v * np.conj(feeder.circuit().y @ v)
        assert injected[feeder.labels.index("680.2")] == pytest.approx(80 + 30j, abs=1e-4)
        assert injected.sum().real == pytest.approx(feeder.loss_kw[0], abs=1e-4)
        circuit = feeder.circuit()
        assert circuit is feeder.circuit()
        assert (v[circuit.senders] * np.conj(circuit.y_branch @ v)).real == pytest.approx(feeder.flow_kw, abs=1e-4)


def test_a_regulator_acts_again_once_its_island_is_supplied(feeder_scenario):
    switch, heavier = "feeder.switches.60-160", ("2 min", "feeder.inputs.load_scale", 1.0)
    events = [("1 min", switch, "open"), heavier, ("4 min", switch, "closed")]
    recording = cosim.run(feeder_scenario("ieee123", "8 min", "10 s", events, inputs={"load_scale": 0.3}))
    tap = recording["feeder.tap"]["reg4a"]
    assert tap.iloc[:24].nunique() == 1
    assert tap.iloc[-1] > tap.iloc[0]


def test_an_island_is_dead_counted_and_recovers(feeder_scenario):
    events = [("1 min", "feeder.switches.60-160", "open"), ("4 min", "feeder.switches.60-160", "closed")]
    pv = {"at": ["114.1", "1.1"], "inputs": {"kw": 50.0}}
    recording = cosim.run(feeder_scenario("ieee123", "8 min", "10 s", events, pv=pv))
    v_pu, energized, tap = (recording[f"feeder.{name}"] for name in ("v_pu", "energized", "tap"))
    out = (np.arange(48) >= 6) & (np.arange(48) < 24)
    assert ((v_pu["114.1"] == 0) == out).all()
    assert ((v_pu == 0) == (energized == 0)).all().all()
    assert recording["pv.p_kw"].to_numpy().tolist() == [[0.0 if dead else 50.0, 50.0] for dead in out]
    assert recording["pv.v_pu"]["114.1"].equals(v_pu["114.1"])
    assert tap["reg4a"].iloc[5:24].nunique() == 1  # it would run to its top tap if it believed the 0 V
    assert column(recording, "feeder.unserved_kw") == pytest.approx(1425.0 * out)
    assert recording.summary["feeder"]["unserved_kwh"] == pytest.approx(1425 * 3 / 60)
    assert recording.summary["feeder"]["v_min_pu"] > 0.9
    assert abs(v_pu.iloc[-1] - v_pu.iloc[0]).max() < 0.015


@pytest.mark.parametrize(
    "switches", [{"97-197": "open", "151-300": "closed"}, {"54-94": "closed", "300-151": "closed"}]
)
def test_reconfiguration_matches_opendss(feeder_scenario, opendss, switches):
    events = [("1 s", f"feeder.switches.{name}", state) for name, state in switches.items()]
    v_pu = cosim.run(feeder_scenario("ieee123", "2 s", events=events, regulators="fixed"))["feeder.v_pu"]
    reference = opendss(BUNDLED["ieee123"])
    for name, state in switches.items():
        reference(f"{state.removesuffix('d')} line.{name.replace('300-151', '151-300')} 2")
    assert abs(v_pu.iloc[1] - reference.solve(v_pu.columns, 1.0)).max() < 1e-6
    assert abs(v_pu.iloc[1] - v_pu.iloc[0]).max() > 0.01


def test_disabled_lines_and_capacitors_that_are_off_can_be_switched(small_feeder, feeder_scenario, opendss):
    path = small_feeder(
        "new line.tie bus1=a bus2=c linecode=wire length=1 units=km enabled=no",
        "new capacitor.k bus1=c kv=12.47 kvar=600 states=[0]",
        "new transformer.t buses=[c d] kvs=[12.47 0.48] kvas=[500 500]",
        "new line.de bus1=d bus2=e length=0.01",
        "new load.e bus1=e kv=0.48 kw=100",
        "open line.de 1",
    )
    events = [("1 s", f"feeder.switches.{name}", "closed") for name in ("tie", "capacitor.k", "line.de")]
    v_pu = cosim.run(feeder_scenario(path, "2 s", events=events))["feeder.v_pu"]
    reference = opendss(path)
    assert abs(v_pu.iloc[0] - reference.v_pu(v_pu.columns)).max() < 1e-6
    reference("enable line.tie", "capacitor.k.states=[1]", "close line.de 1", "calcvoltagebases")
    assert abs(v_pu.iloc[1] - reference.solve(v_pu.columns, 1.0)).max() < 1e-6


COLLAPSE = [("2 s", "pv.inputs.kw", -90_000.0), ("4 s", "pv.inputs.kw", 0.0)]


@pytest.mark.parametrize(
    ("network", "at", "solver"),
    [("ieee13", "675", "auto"), ("ieee13", "675", "opendss"), ("case33bw", 17, "pandapower")],
)
def test_divergence_stops_with_the_time_the_iterations_and_the_worst_node(feeder_scenario, network, at, solver):
    with pytest.raises(cosim.RunError, match=r"did not converge in \d+ iterations: (node|bus) \d+") as caught:
        cosim.run(feeder_scenario(network, "6 s", events=COLLAPSE, pv={"at": at}, solver=solver))
    assert "00:00:02" in str(caught.value)


@pytest.mark.parametrize(
    ("network", "at", "solver"),
    [("ieee13", "675", "auto"), ("ieee13", "675", "opendss"), ("case33bw", 17, "pandapower")],
)
def test_divergence_can_be_recorded_as_nan(feeder_scenario, network, at, solver):
    scenario = feeder_scenario(network, "5 s", events=COLLAPSE, pv={"at": at}, on_divergence="continue", solver=solver)
    recording = cosim.run(scenario)
    assert column(recording, "feeder.converged").tolist() == [1, 1, 0, 0, 1]
    for signal in ("feeder.v_pu", "feeder.p_kw", "pv.v_pu"):
        assert recording[signal].iloc[2:4].isna().all().all()
        assert recording[signal].iloc[4].to_numpy() == pytest.approx(recording[signal].iloc[0].to_numpy(), rel=1e-6)
    assert recording.summary["feeder"]["diverged_minutes"] == pytest.approx(2 / 60)
    assert np.isfinite(recording.summary["feeder"]["loss_kwh"])


def test_the_summary_follows_from_the_rows(feeder_scenario):
    events = [("90 s", "feeder.inputs.load_scale", 1.4), ("200 s", "feeder.inputs.load_scale", 0.2)]
    recording = cosim.run(feeder_scenario("ieee13", "5 min", "1 min", events, v_min_pu=0.97))
    v_pu, loading, summary = recording["feeder.v_pu"], recording["feeder.loading_pct"], recording.summary["feeder"]
    minutes = np.diff([*(v_pu.index - v_pu.index[0]).total_seconds(), 300]) / 60
    assert summary["outside_band_node_minutes"] == pytest.approx(((v_pu < 0.97) | (v_pu > 1.05)).sum(axis=1) @ minutes)
    assert summary["overload_branch_minutes"] == pytest.approx((loading > 100).sum(axis=1) @ minutes)
    assert summary["v_rms_error_pu"] ** 2 == pytest.approx(((v_pu - 1) ** 2).mean(axis=1) @ minutes / 5)
    assert summary["loss_kwh"] == pytest.approx(column(recording, "feeder.loss_kw") @ minutes / 60)
    assert (summary["v_min_pu"], summary["v_min_node"]) == (v_pu.min().min(), v_pu.min().idxmin())
    assert (summary["v_max_pu"], summary["v_max_node"]) == (v_pu.max().max(), v_pu.max().idxmax())
    assert (summary["peak_kw"], summary["loading_max_pct"]) == (
        column(recording, "feeder.p_kw").max(),
        loading.max().max(),
    )
    assert min(summary["outside_band_node_minutes"], summary["overload_branch_minutes"]) > 0


def test_facts_and_preview(feeder_scenario):
    with cosim.Simulation(
        feeder_scenario("ieee13", "2 h", events=[("90 min", "feeder.inputs.load_scale", 0.5)])
    ) as simulation:
        feeder = simulation.components["feeder"]
        facts = feeder.facts()
        assert facts["band_pu"] == [0.95, 1.05]
        assert facts["distance_km"][feeder.labels.index("680.1")] == pytest.approx(5000 * 0.3048e-3)

    class Planner(cosim.Component):
        forecast: str = "perfect"
        base_kw = cosim.Input("kW", size=1)

        def initialize(self):
            seen.extend(self.future("base_kw", np.array([0, 3600, 7200]) * 10**9)[:, 0])

        def step(self, now):
            pass

    seen, scenario = [], feeder_scenario("ieee13", "2 h", events=[("90 min", "feeder.inputs.load_scale", 0.5)])
    scenario["components"]["planner"] = {"type": Planner, "inputs": {"base_kw": "feeder.load_kw"}}
    with cosim.Simulation(scenario):
        assert seen == pytest.approx([3466, 3466 * 0.75])


def test_devices_copy_their_hosts_and_keep_unique_labels(feeder_scenario):
    scenario = feeder_scenario("ieee13", pv={"count": 20})
    labels = list(cosim.run(scenario)["pv.p_kw"].columns)
    assert {"646.2.3", "671.1.2.3", "692.3.1", "611.3"} < set(labels[:15])
    assert len(set(labels)) == 20
    assert all(label.endswith("#2") for label in labels[15:])
    assert (
        labels
        == list(cosim.run(scenario)["pv.p_kw"].columns)
        != list(cosim.run(scenario | {"seed": 7})["pv.p_kw"].columns)
    )


def test_a_device_sees_the_voltage_across_it(small_feeder, feeder_scenario):
    path = small_feeder(
        "new transformer.t phases=1 windings=3 buses=[c.1 s.1.0 s.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]"
    )
    recording = cosim.run(feeder_scenario(path, pv={"at": ["c.1", "c.2.3", "c", "s.1.2"]}))
    assert recording["pv.v_pu"].iloc[0].to_numpy() == pytest.approx(recording["feeder.v_pu"]["c.1"].iloc[0], abs=2e-3)


def test_a_resumed_run_equals_an_unbroken_one(feeder_scenario, tmp_path):
    events = [("5 s", "feeder.inputs.source_pu", 0.96), ("8 s", "feeder.switches.97-197", "open")]
    events += [("9 s", "feeder.taps.reg2a", 4), ("30 s", "feeder.switches.151-300", "closed")]
    scenario = feeder_scenario("ieee123", "1 min", events=events)
    unbroken = cosim.run(scenario, output=tmp_path / "whole.h5")
    with cosim.Simulation(scenario, output=tmp_path / "broken.h5") as simulation:
        simulation.run(until="21 s")  # between two taps, with part of the feeder cut off
    cosim.resume(tmp_path / "broken.h5")
    assert cosim.load(tmp_path / "broken.h5").difference(unbroken) is None
    assert unbroken.summary["feeder"]["tap_operations"] > 6


def test_a_model_is_read_once_until_a_file_changes(small_feeder, tmp_path):
    (tmp_path / "more.dss").write_text("load.c.kw=100")
    path, located = tmp_path / small_feeder("redirect more.dss"), []

    def load():
        return load_model(path, lambda file: located.append(file.name) or file)

    assert load() is load()
    assert located == ["more.dss"] * 2
    (tmp_path / "more.dss").write_text("load.c.kw=300")
    assert load().network.loads["p"].sum() == 300


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pv": {"at": "1145"}}, "no bus '1145'; did you mean '114'"),
        ({"pv": {"at": "114.2"}}, "bus 114 has 114.1"),
        ({"pv": {"at": "610.1"}}, "no ground to return the current.*610.1.2.3"),
        ({"pv": {"at": "610"}}, "no ground"),
        ({"pv": {"at": ["1.1", "7.1"], "count": 3}}, "2 nodes for 3 devices"),
        ({"pv": {}}, "name the devices' nodes"),
        ({"taps": [1, 2]}, "2 values for 7 tap changers"),
        ({"taps": {"reg1": 17}}, "taps -16 to 16, not 17"),
        ({"taps": {"reg4": 1}}, "no tap changer is called 'reg4'"),
        ({"events": [("0 s", "feeder.switches.97-1977", "open")]}, "did you mean 'line.97-197'"),
        ({"switches": {"97-197": "open", "197-97": "closed"}}, "the same switch"),
        ({"solver": "pandapower"}, "cannot read this network"),
        ({"solver": "newton"}, "needs a balanced grid"),
        ({"load_shapes": "daily"}, "has a daily shape"),
        ({"v_min_pu": 1.1}, "below v_max_pu"),
    ],
)
def test_bad_settings_are_refused_before_the_run(feeder_scenario, settings, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.Simulation(feeder_scenario("ieee123", **settings))


@pytest.mark.parametrize(("unit", "port"), [(None, "load_scale"), (None, "source_pu"), ("%", "load_scale")])
def test_percentages_need_their_unit(feeder_scenario, unit, port):
    scenario = feeder_scenario("ieee13", inputs={port: "profile.value"}, on_divergence="continue")
    scenario["components"]["profile"] = {"type": "series", "values": [60], "unit": unit}
    said = "\n".join(cosim.run(scenario).log.message)
    assert (f"{port} is above" in said) == (unit is None)
