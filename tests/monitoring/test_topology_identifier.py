import numpy as np
import pytest

import cosim
import cosim.report

IDENTIFIER = {"type": "topology_identifier", "meters": "scada", "window_scans": 30, "refresh_scans": 4}
PHASORS = {"angles": "all", "injections": "all", "noise_kw": 100}


def test_the_bundled_scenario_notices_the_open_line_and_nothing_else(tmp_path):
    recording = cosim.run("topology-tracking", set={"kernel.enabled": False})
    assert recording.summary["regression"]["auc_mean"] > 0.95
    assert recording.summary["regression"]["wrong_pairs_at_end"] == 0
    assert len(recording.facts["regression"]["lines"]) == 20
    assert len(recording.facts["concentration"]["lines"]) == 18
    assert recording["regression.changes"][["pair", "change"]].to_numpy().tolist() == [["3-4", "opened"]]
    opened, alarm, named = recording.log.itertuples()
    assert "above all at 3 and 4" in alarm.message
    assert [(row.time - opened.time).total_seconds() / 3600 for row in (alarm, named)] == [2, 59]
    cosim.report.write_report([recording], tmp_path / "report.html")
    assert "Lines that changed" in (tmp_path / "report.html").read_text()


def test_a_line_that_closes_is_noticed_too():
    changes = {"kernel.enabled": False, "duration": "23 d", "regression.window_scans": 120}
    scenario = changes | {"feeder.switches": {"9-10": "open"}, "events": []}
    with cosim.Simulation("topology-tracking", set=scenario) as simulation:
        simulation.run(until="8 d")
        line = simulation.labels("regression.connected").index("9-10")
        assert simulation["regression.connected"][line] == 0
        simulation.set("feeder.switches.9-10", "closed")
        simulation.run(until="11 d")
        assert simulation["regression.connected"][line] == 1


def test_the_kernel_method_beats_a_guess():
    changes = {"duration": "60 h", "kernel.window_scans": 60, "events": []}
    assert cosim.run("topology-tracking", set=changes).summary["kernel"]["auc_mean"] > 0.7


def test_scans_with_a_missing_reading_are_skipped_and_counted(metered):
    recording = cosim.run(metered(steps=60, meters=PHASORS | {"dropout_share": 0.01}, lines=IDENTIFIER))
    holes = recording["scada.angle_deg"].isna().any(axis=1) | recording["scada.p_kw"].isna().any(axis=1)
    assert recording.summary["lines"]["skipped_scans"] == holes.sum() > 0
    assert np.array_equal(recording["lines.auc"].notna().iloc[:, 0], (~holes).cumsum() >= 30)


def test_a_bus_whose_power_never_varies_is_pointed_out(metered):
    recording = cosim.run(metered(steps=30, meters=PHASORS, lines=IDENTIFIER))
    assert "the injection at bus 6 varies too little" in recording.log["message"].item()


def test_a_setting_of_another_method_is_pointed_out(metered):
    recording = cosim.run(metered(steps=1, meters=PHASORS, lines=IDENTIFIER | {"kernel_norm": 2}))
    assert "kernel_norm is not used by the method regression" in recording.log["message"].tolist()


def test_a_resumed_run_equals_an_unbroken_one(metered):
    events = [{"at": "40 min", "set": {"grid.switches.3-4": "open"}}]
    assert len(cosim.check_component(metered(steps=75, meters=PHASORS, events=events, lines=IDENTIFIER), "lines")) >= 3


@pytest.mark.parametrize(
    ("network", "changes", "message"),
    [
        ("case14", {"scada.angles": []}, "reads no angle at 0"),
        ("case14", {"scada.injections": [1, 2]}, "at 2 nodes only"),
        ("case14", {"lines.window_scans": 10}, "give it 28 scans or more"),
        ("case14", {"lines.kernel_norm": 0.5}, "greater than or equal to 1"),
        ("ieee13", {}, "need a balanced network"),
    ],
)
def test_bad_input_is_refused_before_the_run(metered, network, changes, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.Simulation(metered(network, meters=PHASORS, lines=IDENTIFIER), set=changes)
