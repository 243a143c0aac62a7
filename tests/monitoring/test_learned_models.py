import json
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.components.monitoring import train as command
from cosim.components.monitoring.examples import read_examples
from cosim.components.monitoring.learning import fit_var, on_rows
from cosim.components.monitoring.networks import autoregression
from cosim.components.monitoring.training import _histories
from cosim.components.monitoring.weights import Weights
from cosim.report import write_report

WEIGHTS = Path(__file__).parents[2] / "scenarios" / "data" / "ieee57-weights.npz"
FORMAT_1 = Path(__file__).with_name("format-1-weights.npz")
MODELS = ("net", "linear", "rnn", "var", "persistence")
LEARNED = {f"faulty_{name}.enabled": False for name in ("meters", "least_squares", "least_absolute")}


@pytest.mark.parametrize("network", ["ieee57", "case118"])
def test_the_bundled_weights_beat_the_simple_methods(network):
    summary = cosim.run("state-estimation", set=LEARNED | {"duration": "4 d", "feeder.network": network}).summary
    error = {name: figures.get("error_mean_pu") for name, figures in summary.items()}
    assert error["net"] < error["least_squares"]
    assert error["rnn"] < error["var"] < error["persistence"]


def test_the_bundled_scenario_runs_and_reports_without_jax(tmp_path, monkeypatch):
    for package in ("jax", "optax"):
        monkeypatch.setitem(sys.modules, package, None)
    write_report([cosim.run("state-estimation", set={"duration": "3 h"})], tmp_path / "report.html")
    assert "Forecast error" in (tmp_path / "report.html").read_text()


def test_the_net_works_on_through_dropouts_and_yields_to_least_squares_on_another_topology():
    events = [{"at": "1 d", "set": {"feeder.switches.0-14": "open"}}]
    recording = cosim.run("state-estimation", set=LEARNED | {"duration": "2 d", "events": events})
    net, squares = (recording[f"{name}.v_pu"].to_numpy() for name in ("net", "least_squares"))
    assert net[24:] == pytest.approx(squares[24:], abs=1e-5)
    assert "least squares stands in for the net after a switch" in " ".join(recording.log["message"])
    summary = cosim.run("state-estimation", set=LEARNED | {"duration": "2 d", "meters.dropout_share": 0.05}).summary
    assert summary["net"]["steps_without_estimate"] == 0
    assert summary["net"]["filled_readings"] > 0.9 * summary["meters"]["dropouts"]
    assert summary["net"]["error_mean_pu"] < summary["least_squares"]["error_mean_pu"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"feeder.network": "case14"}, "trained on a grid of 57 nodes, and this one has 14"),
        ({"feeder.switches": {"0-14": "open"}}, "other branches, switches or taps at node '0'"),
        ({"meters.injections": [3]}, r"other meters \(only one set has p_kw\[3\]\)"),
        ({"every": "30 min"}, "trained on steps of 3600 s, and these are 1800 s"),
    ],
)
def test_weights_are_refused_where_they_do_not_fit(changes, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.Simulation("state-estimation", set=LEARNED | changes)


def test_the_net_says_when_its_grid_runs_unlike_in_training():
    usual, other = (
        cosim.run("state-estimation", set=LEARNED | {"duration": "2 h"} | more).log["message"]
        for more in ({}, {"feeder.inputs.source_pu": 1.0})
    )
    assert usual.empty
    assert "unlike those of its training" in other.item()


def test_the_training_scenario_has_the_grid_and_the_meters_of_the_bundled_weights():
    examples = read_examples(cosim.run(WEIGHTS.with_name("weights-training.toml"), set={"duration": "2 h"}), None)
    weights = Weights.load(WEIGHTS)
    assert weights.other_grid(examples.nodes, examples.signature) is None
    assert (weights.readings, weights.every_ns) == (examples.readings, examples.every_ns)


def test_weights_of_format_1_give_what_they_gave_when_the_format_was_new(metered):
    """Users keep such files. Never remake this one: a change of the format needs a reader for the old one."""
    learned = {"type": "state_forecaster", "source": "net", "weights": str(FORMAT_1)}
    scenario = metered(
        "ieee13",
        3,
        {"flows": [], "injections": "all", "noise_pu": 0, "noise_kw": 0},
        net={"type": "state_estimator", "meters": "scada", "weights": str(FORMAT_1)},
        rnn=learned | {"method": "rnn"},
        var=learned | {"method": "var"},
    )
    recording = cosim.run(scenario, set={"loads.variation": 0, "loads.inputs.demand_kw": 14})
    found = [recording[signal]["675.1"].iloc[-1] for signal in ("net.v_pu", "rnn.next_v_pu", "var.next_v_pu")]
    assert found == pytest.approx([0.975182, 0.995434, 0.975560], abs=1e-5)


def test_weights_of_a_later_format_are_refused(tmp_path):
    np.savez(tmp_path / "later.npz", format_version=2)
    with pytest.raises(cosim.InputError, match="has format 2, and this cosim reads up to 1; upgrade it"):
        Weights.load(tmp_path / "later.npz")


@pytest.mark.parametrize("damage", ["text", "cut", "pickle", "shape", "lacking", "nan"])
def test_damaged_weights_are_refused(tmp_path, damage):
    path, arrays = tmp_path / "bad.npz", dict(np.load(WEIGHTS, allow_pickle=False))
    if damage == "lacking":
        del arrays["net.W"]
    else:
        arrays["net.W"] = {"pickle": np.array([{}]), "nan": arrays["net.W"] * np.nan}.get(damage, np.zeros((5, 2, 2)))
    np.savez(path, **arrays)
    if damage in ("text", "cut"):
        path.write_bytes(b"weights" if damage == "text" else WEIGHTS.read_bytes()[:5000])
    with pytest.raises(cosim.InputError, match=r"bad\.npz holds no usable weights"):
        cosim.Simulation("state-estimation", set=LEARNED | {"net.weights": str(path)})


def test_the_split_keeps_time_order_and_no_history_crosses_it():
    steps = np.arange(200.0)[:, None] * [1, 1]
    parts = _histories(steps, steps, 3)
    assert [(x.min(), y.max()) for x, y in parts] == [(0, 139), (140, 169), (170, 199)]
    for histories, states in parts:
        assert np.array_equal(histories[:, :, 0], states[:, :1] - [3, 2, 1])


def test_var_recovers_a_known_process():
    rng = np.random.default_rng(0)
    matrix, states = np.array([[0.8, 0.3], [-0.2, 0.5]]), np.zeros((6000, 2))
    for t in range(1, len(states)):
        states[t] = states[t - 1] @ matrix + 1 + rng.standard_normal(2)
    train, check, (histories, _) = _histories(states, states, 1)
    forecasts = on_rows(autoregression)(fit_var(train, check), histories)
    assert np.std(forecasts - (histories[:, 0] @ matrix + 1)) < 0.06


@pytest.fixture(scope="module")
def recorded(metered, tmp_path_factory):
    path = tmp_path_factory.mktemp("training") / "run.h5"
    cosim.run(metered("ieee13", 200, {"dropout_share": 0.001}), path)
    return path


def test_the_page_can_be_followed_and_a_run_reproduces_the_errors_of_training(follow):
    pytest.importorskip("optax")
    printed = follow("monitoring.md")
    for name in ("estimate", "faulty", "learned"):
        recording = cosim.load(f"{name}.h5")
        assert abs(recording["estimator.device_v_pu"] - recording["pv.v_pu"]).to_numpy().mean() < 0.001
    assert recording.facts["estimator"]["estimation"] == "net"

    rows = re.findall(r"^(?:estimate|forecast): .*? +\S+e-\d+ +(\S+) +(\S+)$", printed, re.M)
    validation, test = (dict(zip(MODELS, map(float, column), strict=True)) for column in zip(*rows, strict=True))
    assert validation["rnn"] <= validation["persistence"]
    assert validation[Weights.load(Path("weights.npz")).best] == min(validation[name] for name in MODELS[2:])
    scenario = tomllib.loads(Path("estimate.toml").read_text())
    scenario["components"] |= {
        "net": {"type": "state_estimator", "meters": "scada", "weights": "weights.npz"},
        "rnn": {"type": "state_forecaster", "source": "net", "weights": "weights.npz", "method": "rnn"},
    }
    again = cosim.run(scenario, set={"duration": "10 h"})
    assert again["net.error_pu"].iloc[510:].mean().item() == pytest.approx(test["net"], rel=0.01)
    assert again["rnn.error_pu"].iloc[512:].mean().item() == pytest.approx(test["rnn"], rel=0.01)


def test_the_command_tells_of_gaps_and_progress_and_keeps_an_existing_file(recorded, monkeypatch, capsys):
    def without_descent(predict, start, train, check, unit, schedule):  # which spares JAX's compilation
        for _ in range(schedule.epochs):
            schedule.tick()
        return start

    pytest.importorskip("optax")
    monkeypatch.setattr("cosim.components.monitoring.learning._descend", without_descent)
    command.train(recorded, epochs=3, width=8, lags=2, as_json=True)
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert "missing readings are replaced" in printed.err
    assert "rnn: epoch 3 of 3" in printed.err
    assert result["error_pu"]["rnn"] == result["error_pu"]["persistence"]  # as it starts
    assert result["forecast"] == Weights.load(Path(result["weights"])).best != "rnn"
    with pytest.raises(cosim.InputError, match="--force"):
        command.train(recorded)


def test_a_feeder_alone_gives_examples_for_the_forecasts(recorded):
    from_feeder, from_meters = (read_examples(cosim.load(recorded), source) for source in ("grid", None))
    assert from_feeder.states == pytest.approx(from_meters.states)
    assert (from_feeder.readings, from_feeder.every_ns) == ([], 60 * 10**9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "20 steps leave 4 training examples"),
        ({"record.exclude": ["scada.flow_kw"]}, "lacks scada.flow_kw"),
        ({"scada.enabled": False, "grid.angles": False}, "has no meters, nor a feeder with angles"),
    ],
)
def test_unfit_recordings_are_refused(metered, tmp_path, changes, message):
    pytest.importorskip("optax")
    cosim.run(metered("ieee13", 20), tmp_path / "run.h5", set=changes)
    with pytest.raises(cosim.InputError, match=message):
        command.train(tmp_path / "run.h5")
    assert not (tmp_path / "run.npz").exists()


@pytest.mark.parametrize(("present", "install"), [({"jax", "pip"}, "-m pip install"), ({"jax"}, "`uv pip install .*")])
def test_a_missing_extra_names_its_install_command(recorded, monkeypatch, present, install):
    monkeypatch.setattr(command, "find_spec", lambda name: name in present)
    with pytest.raises(cosim.InputError, match=f"extra 'learn'.*{install} jax optax`"):
        command.train(recorded)
