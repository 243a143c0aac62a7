import numpy as np
import pytest
from scipy import stats

import cosim


@pytest.fixture
def linked(scenario, talking):
    def build(link, duration="200 s", count=3, rounds=0, air=None, **top):
        components = talking(count, rounds) | {"link": {"type": "link", **link}}
        if air is not None:
            components["air"] = {"type": "fading_channel", **air}
        return scenario(components, duration, **top)

    return build


def lost_commands(recording):
    heard = recording["plant.heard_s"].to_numpy()
    return heard != recording["plant.time_s"].to_numpy()


def test_a_delay_holds_back_commands_and_measurements(linked):
    recording = cosim.run(linked({"delay": "1.5 s"}, "6 s"))
    assert recording["plant.heard_s"]["d1"].tolist() == [-1, -1, 0, 1, 2, 3]
    assert recording["centre.seen_s"]["d1"].tolist() == [0, 0, 0, 1, 2, 3]
    assert recording.summary["link"]["delay_mean_s"] == recording.summary["link"]["delay_max_s"] == 1.5


def test_jitter_is_uniform_and_a_late_message_never_overwrites_a_newer_one(linked):
    recording = cosim.run(linked({"delay": "1 s", "jitter": "6 s"}, count=50))
    assert (np.diff(recording["plant.heard_s"], axis=0) >= 0).all()
    assert len(recording["plant.heard_s"]) == 200
    assert recording.summary["link"]["delay_mean_s"] == pytest.approx(4, abs=0.05)
    assert 6.99 < recording.summary["link"]["delay_max_s"] <= 7


def test_independent_losses_have_each_devices_rate_and_are_counted(linked):
    recording = cosim.run(linked({"loss": [0, 0.3, 0.3, 1]}, "3000 s", count=4))
    lost = lost_commands(recording)
    np.testing.assert_allclose(lost.mean(axis=0), [0, 0.3, 0.3, 1], atol=0.025)
    np.testing.assert_allclose(np.corrcoef([lost[1:, 1], lost[:-1, 1], lost[1:, 2]]), np.eye(3), atol=0.06)
    summary = recording.summary["link"]
    assert summary["sent"] == recording["link.sent"].iloc[-1, 0] == pytest.approx(2 * 4 * 3000, abs=8)
    assert summary["lost"] == recording["link.lost"].iloc[-1, 0] == pytest.approx(0.4 * summary["sent"], rel=0.02)


def test_bursts_follow_gilberts_chain(linked):
    lost = lost_commands(cosim.run(linked({"loss": 0.25, "burst": "8 s"}, "1000 s", count=200)))
    assert lost.mean() == pytest.approx(0.25, abs=0.01)
    for lag in (1, 4, 12):
        assert lost[lag:][lost[:-lag]].mean() == pytest.approx(0.25 + 0.75 * np.exp(-lag / 6), abs=0.015)


def test_bursts_far_shorter_than_the_step_are_independent_losses(linked):
    scenario = linked({"loss": 0.5, "burst": "1 ns"}, "400 d", count=10, every="1 d")
    assert lost_commands(cosim.run(scenario)).mean() == pytest.approx(0.5, abs=0.03)


def test_losses_do_not_depend_on_how_often_the_controller_sends(linked):
    scenario = linked({"loss": 0.4, "burst": "3 s"})
    every_step = lost_commands(cosim.run(scenario))
    assert (lost_commands(cosim.run(scenario, set={"centre.every": "5 s"}))[::5] == every_step[::5]).all()


def test_outages_lose_what_is_sent_or_in_flight_during_them(linked):
    outages = [{"at": "3 s", "duration": "2 s"}, {"at": "2024-06-21T12:00:08", "duration": "1 h", "devices": ["d2"]}]
    heard = cosim.run(linked({"outages": outages, "delay": "1 s"}, "10 s"))["plant.heard_s"]
    assert heard["d1"].tolist() == [-1, 0, 1, 1, 1, 1, 5, 6, 7, 8]
    assert heard["d2"].tolist() == [-1, 0, 1, 1, 1, 1, 5, 6, 6, 6]


def test_an_event_changes_the_loss(linked):
    lost = lost_commands(cosim.run(linked({}, "6 s", events=[{"at": "4 s", "set": {"link.loss": 1}}])))
    assert lost.sum(axis=1).tolist() == [0, 0, 0, 0, 3, 3]


def test_a_device_loses_exactly_the_messages_sent_while_its_channel_is_in_outage(linked):
    air = {"count": 3, "path_loss_db": [0, 5, 10], "doppler_hz": 0.2}
    recording = cosim.run(linked({"channel": "air", "gain_min_db": -10}, "2000 s", air=air, rounds=20))
    lost = lost_commands(recording)
    assert (lost == (recording["air.gain"].to_numpy() < 0.1)).all()
    theory = 1 - np.exp(-0.1 * 10 ** np.array([0, 0.5, 1]))
    np.testing.assert_allclose(lost.mean(axis=0), theory, atol=0.035)
    np.testing.assert_allclose(1 - recording["centre.through"].mean(), theory, atol=0.01)


def test_tones_give_diversity(linked):
    recording = cosim.run(
        linked({"channel": "air", "gain_min_db": -3}, count=50, air={"count": 50, "tones": 4}, rounds=2)
    )
    theory = stats.gamma(4, scale=0.25).cdf(10**-0.3)
    assert lost_commands(recording).mean() == pytest.approx(theory, abs=0.01)
    assert 1 - recording["centre.through"].to_numpy().mean() == pytest.approx(theory, abs=0.01)


def test_negotiating_changes_neither_the_fading_nor_the_other_messages(linked):
    link, air = {"channel": "air", "gain_min_db": -10, "loss": 0.2}, {"count": 3}
    quiet, busy = (cosim.run(linked(link, "50 s", air=air, rounds=rounds)) for rounds in (0, 30))
    for signal in ("air.gain", "plant.heard_s", "centre.seen_s"):
        assert quiet[signal].equals(busy[signal])
    assert busy.summary["link"]["negotiation_sent"] == 50 * 30 * 3
    assert busy.summary["link"]["negotiation_lost"] == round(30 * (1 - busy["centre.through"].to_numpy()).sum())


def test_rounds_of_a_negotiation_are_a_round_trip_apart_in_a_burst(linked):
    recording = cosim.run(linked({"loss": 0.5, "burst": "2 s", "delay": "0.25 s"}, count=20, rounds=50))
    assert recording["centre.through"].to_numpy().mean() == pytest.approx(0.5, abs=0.01)
    assert recording["centre.repeats"].to_numpy().mean() == pytest.approx(0.5 + 0.5 * np.exp(-0.5), abs=0.01)


def test_a_resumed_run_equals_an_unbroken_one(linked, tmp_path):
    link = {"loss": 0.2, "burst": "3 s", "jitter": "4 s", "channel": "air", "gain_min_db": -8}
    events = [{"at": "5 s", "set": {"link.loss": 0.4, "air.doppler_hz": 0.3}}]
    scenario = linked(link, "40 s", air={"count": 3, "doppler_hz": 0.07}, rounds=5, events=events)
    with cosim.Simulation(scenario, output=tmp_path / "run.h5") as simulation:
        simulation.run(until="17 s")
    cosim.resume(tmp_path / "run.h5", trust=True)
    assert cosim.load(tmp_path / "run.h5").difference(cosim.run(scenario)) is None


@pytest.mark.parametrize(
    ("link", "air", "words"),
    [
        ({"loss": 20}, None, "loss.*from 0 to 1"),
        ({"loss": [0.1, 0.2]}, None, "loss.*2 values for 3 devices"),
        ({"delay": 2}, None, "delay.*no unit"),
        ({"gain_min_db": -3}, None, "only with `channel`"),
        ({"channel": "air"}, {}, "gain_min_db.*missing"),
        ({"channel": "air", "gain_min_db": -3}, {"count": 2}, "set its count = 3"),
        ({"channel": "air", "gain_min_db": -3}, {"positions_m": [[0, 0], [0, 9]]}, "list 3 in its `pairs`"),
        ({"outages": [{"at": "1 s", "duration": "0 s"}]}, None, r"outages\[1\].duration"),
        ({"channel": "plant", "gain_min_db": -3}, None, "channel.*plant"),
        ({"outages": [{"at": "noon", "duration": "1 s"}]}, None, r"outages\[1\].at"),
        ({"outages": [{"at": "1 s", "duration": "1 s", "devices": ["d9"]}]}, None, "no device or fleet 'd9'"),
    ],
)
def test_bad_input_is_refused_before_the_run(linked, link, air, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.Simulation(linked(link, air=air))
