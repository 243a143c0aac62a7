import numpy as np
import pytest
from scipy import special, stats

import cosim
from cosim.components.radio import fading

SQUARE = {"a": [0, 0], "b": [100, 0], "c": [0, 10]}


@pytest.fixture
def channel(scenario):
    def build(duration="1 s", every="2 ms", top=None, **keys):
        return scenario({"air": {"type": "fading_channel", **keys}}, duration, every, **(top or {}))

    return build


def autocovariance(values, lags):
    centred = values - values.mean()
    return np.array([np.mean(centred[lag:] * centred[: len(values) - lag].conj()).real for lag in lags])


def check_rayleigh_with_doppler(gain, cycles_per_step):
    lags = np.arange(100)
    assert gain.mean() == pytest.approx(1, abs=0.02)
    assert stats.kstest(gain.ravel(), "expon").statistic < 0.008
    np.testing.assert_allclose(
        autocovariance(gain, lags), special.j0(2 * np.pi * cycles_per_step * lags) ** 2, atol=0.04
    )


def test_rayleigh_gains_are_exponential_with_squared_bessel_autocovariance(channel):
    check_rayleigh_with_doppler(cosim.run(channel("4 s", count=300, doppler_hz=25))["air.gain"].to_numpy(), 0.05)


def test_the_contract_scenario(contract, tmp_path):
    gain = cosim.run(contract / "fading.toml", output=tmp_path / "out.h5")["channel.gain"].to_numpy()
    assert gain.shape == (5000, 200)
    check_rayleigh_with_doppler(gain, 0.04)


@pytest.mark.parametrize("cycles", [0.011, 0.25, 0.7, 3.3])
def test_the_amplitude_follows_j0_at_any_step_and_has_no_seams(cycles):
    rng = np.random.default_rng(1)
    history, position = fading.start_history(rng, 400, 1), np.zeros(400)
    h = np.array([fading.evolve(rng, history, position, np.full(400, cycles))[:, 0] for _ in range(800)])
    lags = np.arange(min(200, int(16 / cycles)))
    np.testing.assert_allclose(autocovariance(h, lags), special.j0(2 * np.pi * cycles * lags), atol=0.02)
    # At every instant, the first included, the mean square change is the stationary one.
    change = np.mean(np.abs(np.diff(h, axis=0)) ** 2, axis=1) / (2 - 2 * special.j0(2 * np.pi * cycles))
    assert 0.75 < change.min() <= change.max() < 1.25


def test_one_channel_keeps_its_statistics_over_a_long_run():
    rng = np.random.default_rng(2)
    history, position, cycles = fading.start_history(rng, 1, 1), np.zeros(1), np.array([7.3])
    gain = np.abs([fading.evolve(rng, history, position, cycles)[0, 0] for _ in range(20_000)]) ** 2
    assert stats.kstest(gain[10_000:], "expon").statistic < 0.02


@pytest.mark.parametrize("k", [0, 1, 10])
@pytest.mark.parametrize("keys", [{}, {"doppler_hz": 130}, {"doppler_hz": 1e5}])
def test_rice_distribution_and_outage_probability(channel, k, keys):
    with cosim.Simulation(channel("0.4 s", count=300, k_factor=k, path_loss_db=10, **keys)) as simulation:
        air, gains = simulation.components["air"], []
        for _ in range(199):
            simulation.step()
            gains.append(10 * air.gain)
        rice = stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)))
        assert stats.kstest(np.sqrt(gains).ravel(), rice.cdf).statistic < 0.01
        assert (
            stats.kstest(np.sqrt(10 * air.sample_gains(np.random.default_rng(0), 200)).ravel(), rice.cdf).statistic
            < 0.01
        )
        assert air.outage_probability(0.03) == pytest.approx(rice.cdf(np.sqrt(0.3)))
        assert np.mean(np.array(gains) < 0.3) == pytest.approx(rice.cdf(np.sqrt(0.3)), abs=0.008)


def test_blocks_tones_and_channels_are_independent_and_a_zero_doppler_freezes(channel):
    gain = cosim.run(channel("4 s", count=2, tones=2))["air.gain"]
    assert list(gain) == ["1/f1", "1/f2", "2/f1", "2/f2"]
    both = np.hstack([gain.to_numpy()[1:], gain.to_numpy()[:-1]])
    np.testing.assert_allclose(np.corrcoef(both.T), np.eye(8), atol=0.08)
    gain = cosim.run(channel("0.1 s", count=2, doppler_hz=[0, 50]))["air.gain"]
    assert gain.nunique().tolist() == [1, 50]


def test_path_loss_follows_the_positions(channel):
    keys = {"k_factor": np.inf, "path_loss_db": 20, "reference_m": 10, "path_loss_exponent": 3.5}
    gain = cosim.run(channel("2 ms", positions_m=SQUARE, range_m=100, **keys))["air.gain"].iloc[0]
    assert gain.to_dict() == pytest.approx({"a>b": 10**-5.5, "a>c": 0.01, "b>a": 10**-5.5, "c>a": 0.01})
    gain = cosim.run(channel("2 ms", distance_m=[10, 100], **keys))["air.gain"].iloc[0]
    assert gain.tolist() == pytest.approx([0.01, 10**-5.5])


def test_shadowing_is_log_normal_and_fixed(channel):
    gain = cosim.run(channel("4 ms", count=4000, shadowing_db=8, k_factor=np.inf))["air.gain"].to_numpy()
    assert (gain[0] == gain[1]).all()
    assert stats.kstest(10 * np.log10(gain[0]), stats.norm(0, 8).cdf).pvalue > 0.01


@pytest.mark.parametrize("reciprocal", [True, False])
def test_reciprocal_matrices_are_transposes(channel, reciprocal):
    keys = {"receive_antennas": 2, "transmit_antennas": 2, "tones": 3, "k_factor": 1, "shadowing_db": 4}
    with cosim.Simulation(channel(positions_m=SQUARE, reciprocal=reciprocal, doppler_hz=5, **keys)) as simulation:
        simulation.run(until="20 ms")
        air = simulation.components["air"]
        there, back = air.matrices()[[air.labels.index("a>c"), air.labels.index("c>a")]]
        assert (there == back.transpose(0, 2, 1)).all() == reciprocal
        np.testing.assert_allclose(air.gain, np.mean(np.abs(air.matrices()) ** 2, axis=(2, 3)).ravel())


def test_antenna_paths_are_circular_and_independent_and_the_line_of_sight_has_rank_one(channel):
    h = cosim.run(channel("6 s", receive_antennas=2, transmit_antennas=3))["air.h"]
    assert h.columns[1] == "1/r1/t2"
    h = h.to_numpy()
    np.testing.assert_allclose(h.conj().T @ h / len(h), np.eye(6), atol=0.07)
    np.testing.assert_allclose(h.T @ h / len(h), 0, atol=0.07)
    h = cosim.run(channel("2 ms", receive_antennas=2, transmit_antennas=3, k_factor=np.inf))["air.h"].to_numpy()
    np.testing.assert_allclose(np.linalg.svd(h.reshape(2, 3), compute_uv=False), [np.sqrt(6), 0], atol=1e-12)


def test_an_event_between_periods_scales_the_gain_and_leaves_the_fading_alone(channel):
    events = {"events": [{"at": "11 ms", "set": {"air.path_loss_db": 10}}]}
    plain = cosim.run(channel("20 ms", doppler_hz=30))["air.gain"]
    changed = cosim.run(channel("20 ms", doppler_hz=30, top=events))["air.gain"].loc[plain.index]
    assert (changed / plain)["1"].tolist() == pytest.approx([1] * 6 + [0.1] * 4)


def test_a_trace_in_decibels_is_played_from_a_file(scenario, tmp_path):
    (tmp_path / "trace.csv").write_text(
        "time,up [dB],down [dB]\n2024-06-21 12:00:00,-10,-30\n2024-06-21 12:00:01,-20,0\n"
    )
    components = {
        "measured": {"type": "series", "file": str(tmp_path / "trace.csv"), "column": ["up", "down"]},
        "air": {"type": "fading_channel", "count": 2, "inputs": {"trace_db": "measured.value"}},
    }
    np.testing.assert_allclose(cosim.run(scenario(components, "2 s"))["air.gain"], [[0.1, 0.001], [0.01, 1]])


def test_a_recorded_channel_drives_a_network_and_its_design(scenario, tmp_path):
    components = {
        "air": {"type": "fading_channel", "positions_m": SQUARE},
        "mesh": {"type": "radio_network", "channel": "air", "flows": "all"},
        "control": {"type": "network_control", "controls": "mesh", "iterations": 4000},
    }
    first = cosim.run(scenario(components, "1 s", "1 ms"), output=tmp_path / "first.h5")
    components["measured"] = {"type": "series", "file": str(tmp_path / "first.h5"), "column": "air.gain"}
    components["air"]["inputs"] = {"trace": "measured.value"}
    second = cosim.run(scenario(components, "1 s", "1 ms"))
    assert second["air.gain"].equals(first["air.gain"])
    assert second.summary["control"]["planned_bps"] == pytest.approx(first.summary["control"]["planned_bps"], rel=0.05)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"count": 3, "positions_m": SQUARE}, "count.*does not apply"),
        ({"range_m": 5}, "range_m.*needs `positions_m`"),
        ({"path_loss_exponent": 3}, "path_loss_exponent.*needs"),
        ({"positions_m": [[0, 0], [0, 0]]}, "same place"),
        ({"positions_m": [[0, 0], [1]]}, r"node '2' is at"),
        ({"positions_m": SQUARE, "range_m": 1}, "nearest are 10 m apart"),
        ({"positions_m": SQUARE, "pairs": [["a", "x"]]}, r"pairs\[1\].*unknown node 'x'"),
        ({"positions_m": SQUARE, "receive_antennas": 2}, "reciprocal = false"),
        ({"positions_m": [[0, 0], [1, 0]], "k_factor": [0, 1]}, "differs between 2>1 and its reverse"),
        ({"count": 3, "doppler_hz": [1, 2]}, "2 values for 3"),
        ({"k_factor": -1}, "k_factor.*at least 0"),
        ({"count": 10**6, "tones": 10**6}, "limit of 1,000,000"),
        ({"inputs": {"trace": 1.0}, "doppler_hz": 3}, "doppler_hz.*does not apply to a trace"),
        ({"inputs": {"trace": -70.0}}, "wire decibels to `trace_db`"),
        ({"top": {"events": [{"at": "0.5 s", "set": {"air.k_factor": -2}}]}}, "k_factor.*at least 0"),
    ],
)
def test_bad_input_is_refused_before_the_run(channel, keys, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.Simulation(channel(**keys))
