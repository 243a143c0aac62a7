import numpy as np
import pandapower
import pytest
from pandapower.estimation import estimate

import cosim
from cosim.components.grid.pandapower_files import open_network

ESTIMATOR = {"type": "state_estimator", "meters": "scada"}
EXACT = {"noise_pu": 0, "noise_kw": 0, "noise_deg": 0}


def messages(recording):
    return "\n".join(recording.log["message"])


@pytest.mark.parametrize("network", ["case14", "ieee13"])
def test_exact_meters_read_what_the_feeder_solved(metered, network):
    recording = cosim.run(metered(network, 2, EXACT | {"angles": "all", "injections": "all"}))
    for port in ("v_pu", "angle_deg", "flow_kw", "flow_kvar"):
        assert recording.labels(f"scada.{port}") == recording.labels(f"grid.{port}")
        assert recording[f"scada.{port}"].to_numpy() == pytest.approx(recording[f"grid.{port}"].to_numpy(), abs=1e-3)
    losses = recording["grid.loss_kw"].to_numpy()[:, 0]
    assert recording["scada.p_kw"].sum(axis=1).to_numpy() == pytest.approx(losses, abs=1e-2)


def test_noise_gross_errors_and_dropouts_have_their_stated_sizes(metered):
    recording = cosim.run(metered("ieee13", 200, {"gross_share": 0.1, "dropout_share": 0.2, "flows": []}))
    errors = (recording["scada.v_pu"] - recording["grid.v_pu"]).to_numpy().ravel() / 0.002
    gross = abs(errors) > 10
    assert recording.summary["scada"] == {
        "readings": errors.size,
        "gross_errors": gross.sum(),
        "dropouts": np.isnan(errors).sum(),
    }
    assert (np.isnan(errors).mean(), gross.mean()) == pytest.approx((0.2, 0.08), abs=0.015)
    assert (np.nanstd(errors[~gross]), abs(errors[gross]).mean()) == pytest.approx((1, 30), rel=0.05)


@pytest.mark.filterwarnings("ignore")
def test_least_squares_agrees_with_pandapower(metered):
    recording = cosim.run(metered("ieee57", 2, {"injections": [4, 20, 40]}, estimator=ESTIMATOR))
    net, add = open_network("ieee57", [])[0], pandapower.create_measurement
    for bus, v_pu in recording["scada.v_pu"].iloc[-1].items():
        add(net, "v", "bus", v_pu, 0.01, int(bus))
    for kind, injected, flowing in (("p", "p_kw", "flow_kw"), ("q", "q_kvar", "flow_kvar")):
        for bus, kw in recording[f"scada.{injected}"].iloc[-1].items():
            add(net, kind, "bus", -kw / 1000, 2.0, int(bus))
        for branch, kw in recording[f"scada.{flowing}"].iloc[-1].items():
            table, index = branch.split(".")
            add(net, kind, table, kw / 1000, 2.0, int(index), side="from" if table == "line" else "hv")
    assert estimate(net, tolerance=1e-9, zero_injection=None)["success"]
    assert recording["estimator.v_pu"].iloc[-1].to_numpy() == pytest.approx(net.res_bus_est.vm_pu, abs=1e-6)
    assert recording["estimator.angle_deg"].iloc[-1].to_numpy() == pytest.approx(net.res_bus_est.va_degree, abs=1e-4)


def test_the_residual_is_that_of_noise_alone(metered):
    recording = cosim.run(metered(steps=150, estimator=ESTIMATOR))
    assert (recording["estimator.residual"] ** 2).to_numpy().mean() == pytest.approx((54 - 27) / 54, rel=0.07)


def test_least_absolute_value_holds_where_least_squares_fails(metered):
    robust = ESTIMATOR | {"method": "least_absolute"}
    scenario = metered("ieee57", 20, {"injections": "all"}, squares=ESTIMATOR, absolute=robust)
    clean, faulty = (cosim.run(scenario, set={"scada.gross_share": share}).summary for share in (0, 0.05))
    assert faulty["absolute"]["error_mean_pu"] < 2 * clean["squares"]["error_mean_pu"]
    assert faulty["squares"]["error_mean_pu"] > 4 * clean["squares"]["error_mean_pu"]


@pytest.mark.parametrize("method", ["least_squares", "least_absolute"])
@pytest.mark.parametrize("network", ["ieee13", "ieee123", "case33bw"])
def test_feeders_with_phases_and_stiff_switches_are_estimated(metered, network, method):
    recording = cosim.run(metered(network, 2, {"injections": "all"}, estimator=ESTIMATOR | {"method": method}))
    errors = (recording["estimator.v_pu"] - recording["grid.v_pu"]).to_numpy()
    assert np.sqrt(np.mean(errors**2)) < 0.002 / 2  # well below the noise of one meter


def test_the_estimate_follows_a_section_that_is_cut_off_and_supplied_again(metered):
    events = [{"at": f"{at} min", "set": {"grid.switches.5-25": state}} for at, state in ((1, "open"), (3, "closed"))]
    recording = cosim.run(metered("case33bw", 5, events=events, estimator=ESTIMATOR))
    assert (recording["estimator.v_pu"]["30"] == 0).tolist() == [False, True, True, False, False]
    assert recording["estimator.v_pu"].to_numpy() == pytest.approx(recording["grid.v_pu"].to_numpy(), abs=0.002)


def test_too_few_readings_in_mid_run_give_a_message_and_no_estimate(metered):
    events = [{"at": f"{at} min", "set": {"scada.dropout_share": share}} for at, share in ((2, 0.8), (4, 0))]
    recording = cosim.run(metered(events=events, estimator=ESTIMATOR))
    assert recording["estimator.valid"].iloc[:, 0].tolist() == [1, 1, 0, 0, 1, 1]
    assert recording["estimator.v_pu"].iloc[2:4].isna().all(axis=None)
    assert "of 54 readings do not determine the voltage at" in messages(recording)
    assert recording.summary["estimator"]["steps_without_estimate"] == 2


def test_a_state_that_misses_most_readings_is_no_estimate(metered):
    recording = cosim.run(metered("case33bw", 2, {"injections": "all", "gross_share": 1}, estimator=ESTIMATOR))
    assert recording.summary["estimator"]["steps_without_estimate"] == 2
    assert "misses most readings" in messages(recording)


def test_forecasts_fill_in_missing_readings_but_not_most_of_them(metered):
    events = [{"at": f"{at} min", "set": {"scada.dropout_share": share}} for at, share in ((5, 0.3), (35, 0.9))]
    ahead = {"type": "state_forecaster", "source": "filled"}
    filled = ESTIMATOR | {"forecaster": "ahead"}
    recording = cosim.run(metered(steps=40, events=events, bare=ESTIMATOR, filled=filled, ahead=ahead))
    assert recording["bare.valid"].iloc[5:35].to_numpy().mean() < 0.7
    assert recording["filled.valid"].iloc[:, 0].tolist() == [1] * 35 + [0] * 5
    assert recording["filled.error_pu"].iloc[5:35].mean().item() < recording["bare.error_pu"].iloc[5:35].mean().item()
    assert recording.summary["filled"]["filled_readings"] == recording["filled.missing"].iloc[:35].to_numpy().sum()


def test_a_forecast_is_scored_against_the_next_step(metered):
    recording = cosim.run(metered(ahead={"type": "state_forecaster", "source": "grid"}))
    v = recording["grid.v_pu"].to_numpy() * np.exp(1j * np.radians(recording["grid.angle_deg"].to_numpy()))
    expected = np.linalg.norm(np.diff(v, axis=0), axis=1) / 14
    assert recording["ahead.error_pu"].to_numpy()[1:, 0] == pytest.approx(expected)


def test_a_forecast_outlasts_its_source_by_ten_steps(metered):
    events = [{"at": f"{at} min", "set": {"scada.dropout_share": share}} for at, share in ((1, 1), (13, 0))]
    ahead = {"type": "state_forecaster", "source": "estimator"}
    recording = cosim.run(metered(steps=14, events=events, estimator=ESTIMATOR, ahead=ahead))
    assert recording["ahead.next_v_pu"]["3"].notna().tolist() == [True] * 11 + [False, False, True]


def test_meters_report_over_a_link(metered):
    def over(**link):
        return cosim.run(metered(steps=8, meters={"via": "net"}, estimator=ESTIMATOR, net={"type": "link", **link}))

    wired = cosim.run(metered(steps=8, estimator=ESTIMATOR))["estimator.v_pu"].to_numpy()
    assert np.array_equal(over()["estimator.v_pu"].to_numpy(), wired)
    late = over(delay="1 s")["estimator.v_pu"].to_numpy()
    assert np.isnan(late[0]).all()
    assert late[1:] == pytest.approx(wired[:-1], abs=1e-9)
    assert 3 < over(loss=0.2)["estimator.missing"].to_numpy().mean() < 20
    silent = over(outages=[{"at": "2 min", "duration": "5 min"}])
    assert silent["estimator.valid"].iloc[:, 0].tolist() == [1, 1, 1, 1, 0, 0, 0, 1]


def test_a_controller_can_use_the_estimate_in_place_of_the_truth(metered):
    pv = {"type": "solar", "feeder": "grid", "at": [17, 32], "rating_kva": 800, "inputs": {"available_pu": 0.2}}
    control = {"type": "volt_var", "controls": "pv"}
    scenario = metered("case33bw", 30, {"noise_pu": 0.001}, pv=pv, control=control, estimator=ESTIMATOR)
    truth = cosim.run(scenario)["pv.q_kvar"].to_numpy()
    estimated = cosim.run(scenario, set={"control.inputs.v_pu": "estimator.v_pu"})["pv.q_kvar"].to_numpy()
    assert truth[-1].min() > 100
    assert not np.array_equal(estimated, truth)
    assert estimated[-1] == pytest.approx(truth[-1], rel=0.05)


def test_the_voltage_across_devices_is_estimated_however_they_are_connected(metered):
    pv = {"type": "solar", "feeder": "grid", "at": ["675", "646.2.3", "611.3", "671.1.2.3", "675"], "rating_kva": 50}
    events = [{"at": "2 min", "set": {"scada.dropout_share": 1}}]
    estimator = ESTIMATOR | {"devices": ["pv", "loads"]}
    pv["inputs"] = {"available_pu": 0.5}
    recording = cosim.run(metered("ieee13", 3, EXACT, events, pv=pv, estimator=estimator))
    found, truth = recording["estimator.device_v_pu"], np.hstack([recording["pv.v_pu"], recording["loads.v_pu"]])
    assert found.columns[:2].tolist() == ["pv:675", "pv:646.2.3"]
    assert found.to_numpy()[:2] == pytest.approx(truth[:2], abs=1e-6)
    assert found.iloc[2].isna().all()


@pytest.mark.parametrize(
    ("link", "words", "cure"),
    [
        ({"delay": "150 s"}, "54 are older than the `timeout` of 120 s", {"estimator.timeout": "3 min"}),
        ({"delay": "1 s", "loss": 0.7}, "taken more than `skew_max` (0 s) before", {"estimator.skew_max": "2 min"}),
    ],
)
def test_the_log_names_the_rule_that_set_readings_aside(metered, link, words, cure):
    scenario = metered(steps=12, meters={"via": "net"}, estimator=ESTIMATOR, net={"type": "link", **link})
    before, after = cosim.run(scenario), cosim.run(scenario, set=cure)
    assert "54 have not arrived yet" in messages(before)
    assert words in messages(before)
    assert words not in messages(after)


def test_ieee_57_has_its_published_solution(metered):
    recording = cosim.run(metered("ieee57", 1), set={"loads.enabled": False})
    assert recording["grid.v_pu"].iloc[0].agg(["min", "idxmin"]).tolist() == [pytest.approx(0.936, abs=5e-4), "30"]
    assert recording["grid.angle_deg"]["30"].item() == pytest.approx(-19.34, abs=0.05)


def test_a_resumed_run_equals_an_unbroken_one(metered):
    scenario = metered(
        steps=10,
        meters={"via": "net", "gross_share": 0.03, "dropout_share": 0.05},
        events=[{"at": "4 min", "set": {"grid.switches.3-4": "open"}}],
        net={"type": "link", "loss": 0.1},
        estimator=ESTIMATOR | {"forecaster": "ahead", "method": "least_absolute"},
        ahead={"type": "state_forecaster", "source": "estimator"},
    )
    assert len(cosim.check_component(scenario, "estimator")) >= 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scada.flows": []}, "14 readings for 27 unknowns do not determine the voltage at 1, 2"),
        ({"scada.flows": ["lne.3"]}, "has no branch 'lne.3'; did you mean 'line.3'"),
        ({"scada.voltages": [3, 99]}, "has no node '99'"),
        ({"scada.voltages": [3, 3]}, "metered twice"),
        ({"scada.voltages": [], "scada.flows": []}, "nothing is metered"),
        ({"scada.noise_pu": 0, "scada.noise_kw": 0, "scada.gross_share": 0.1}, "multiples of the noise"),
        ({"estimator.meters": "grid"}, "name one of scada"),
        ({"estimator.devices": "scada"}, "devices.*name one of loads"),
        ({"estimator.devices": ["loads", "loads"]}, "names a fleet twice"),
        ({"estimator.method": "net"}, "needs a file from `cosim train`"),
        ({"estimator.forecaster": "ahed"}, "did you mean 'ahead'"),
        ({"ahead.method": "rnn"}, "needs a file from `cosim train`"),
        ({"ahead.source": "scada"}, "neither a state_estimator nor a feeder"),
        ({"estimator.forecaster": "ahead", "ahead.every": "2 min"}, "give both the same `every`"),
    ],
)
def test_bad_input_is_refused_before_the_run(metered, changes, message):
    scenario = metered(estimator=ESTIMATOR, ahead={"type": "state_forecaster", "source": "estimator"})
    with pytest.raises(cosim.InputError, match=message):
        cosim.Simulation(scenario, set=changes)
