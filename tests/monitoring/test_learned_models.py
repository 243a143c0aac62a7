import json
import sys
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.components.monitoring import train as command
from cosim.components.monitoring.examples import read_examples
from cosim.components.monitoring.learning import fit_var, on_rows
from cosim.components.monitoring.networks import autoregression
from cosim.components.monitoring.training import _histories
from cosim.report import write_report

WEIGHTS = Path(__file__).parents[2] / "scenarios" / "data" / "case57-weights.npz"
LEARNED = {f"faulty_{name}.enabled": False for name in ("meters", "least_squares", "least_absolute")}


@pytest.mark.parametrize("network", ["case57", "case118"])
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
    cosim.run(metered("ieee13", 600, {"dropout_share": 0.001}), path)
    return path


def test_training_gives_weights_that_a_run_reproduces(metered, recorded, capsys):
    pytest.importorskip("optax")
    command.train(recorded, epochs=3, width=8, lags=2, as_json=True)
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert "missing readings are replaced" in printed.err
    assert "rnn: epoch 3 of 3" in printed.err
    errors = result["error_pu"]
    assert errors["rnn"]["validation"] <= errors["persistence"]["validation"]
    assert result["forecast"] == min(("persistence", "var", "rnn"), key=lambda name: errors[name]["validation"])

    net = {"type": "state_estimator", "meters": "scada", "weights": result["weights"]}
    ahead = {"type": "state_forecaster", "source": "net", "weights": result["weights"], "method": "rnn"}
    again = cosim.run(metered("ieee13", 600, net=net, ahead=ahead))
    assert again["net.error_pu"].iloc[510:].mean().item() == pytest.approx(errors["net"]["test"], rel=0.03)
    assert again["ahead.error_pu"].iloc[512:].mean().item() == pytest.approx(errors["rnn"]["test"], rel=0.03)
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


def test_a_missing_extra_names_its_install_command(recorded, monkeypatch):
    monkeypatch.setitem(sys.modules, "optax", None)
    with pytest.raises(cosim.InputError, match=r"-m pip install jax optax.*\.\[learn\]"):
        command.train(recorded)
