"""The pages on radio and links run as written, and show what they say."""

import re
import tomllib

import numpy as np
import pytest

import cosim


def test_the_first_network_survives_its_relay_and_its_gains_play_back(follow):
    follow("radio.md")
    recording = cosim.load("mesh.h5")
    throughput = recording["mesh.throughput_bps"]
    assert throughput["hub"].mean() == pytest.approx(50e3, rel=0.1)
    assert throughput["far"].iloc[-500:].mean() > 100e3
    assert recording["mesh.node_power_w"]["north"].iloc[1250:].max() == 0
    np.testing.assert_allclose(cosim.load("trace.h5")["air.gain"], recording["air.gain"].iloc[:250], rtol=1e-9)


def test_each_link_on_the_page_carries_the_same_controller(follow, checkout):
    follow("links.md")
    plain = cosim.load("remote.h5").summary["modem"]
    assert (plain["lost"] / plain["sent"], plain["delay_max_s"]) == pytest.approx((0.2, 1.5), abs=0.05)

    whole, *fragments = re.findall(r"```toml\n(.*?)```", (checkout / "docs/links.md").read_text("utf-8"), re.S)
    lost = []
    for fragment in fragments:
        scenario = tomllib.loads(whole)
        scenario["components"] |= tomllib.loads(fragment)["components"]
        recording = cosim.run(scenario)
        assert recording["pv.q_kvar"].abs().max(axis=None) > 1
        figures = recording.summary.get(scenario["components"]["control"]["via"], {})
        lost.append(figures["lost"] / figures["sent"] if figures else None)
    bursty, fading, mesh, own = lost
    assert min(bursty, fading) > 0
    assert mesh < 0.05
    assert own is None
