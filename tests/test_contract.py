"""The contract's scenarios run unchanged, replay, and show what its README says of the plug-ins."""

import numpy as np
import pytest

import cosim


@pytest.mark.parametrize("name", ["charging", "fading", "feeder", "plugin", "remote"])
def test_each_runs_and_replays(contract, name):
    recording = cosim.run(contract / f"{name}.toml")
    assert recording.status == "complete"
    assert cosim.replay(recording, trust=True).difference(recording) is None


def test_a_plug_in_acts_on_the_previous_voltages(contract):
    recording = cosim.run(contract / "plugin.toml")
    v_pu, q_kvar, q_max_kvar = (recording[f"pv.{name}"].to_numpy() for name in ("v_pu", "q_kvar", "q_max_kvar"))
    assert np.allclose(q_max_kvar, [160, 80, 80])
    assert np.allclose(q_kvar[1:], q_max_kvar[1:] * np.clip(8 * (1 - v_pu[:-1]), -1, 1), atol=1e-9)
    assert np.allclose(v_pu, recording["feeder.v_pu"][["675.1", "611.3", "652.1"]], atol=1e-12)


def test_a_remote_controller_and_a_cloud(contract):
    recording = cosim.run(contract / "remote.toml")
    p_kw, q_kvar = recording["pv.p_kw"], recording["pv.q_kvar"]
    assert np.allclose(p_kw[:300], 90)
    assert np.allclose(p_kw[300:], 15)
    moved = q_kvar.diff().fillna(0).ne(0).any(axis=1)
    assert set(q_kvar.index[moved].second % 5) == {2}  # sent every 5 s, 1.5 s on the way
    assert "feeder.loss_kw" not in recording
