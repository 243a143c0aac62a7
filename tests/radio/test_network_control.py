import numpy as np
import pytest

import cosim

RING = {"a": [0, 0], "b": [1, 0], "c": [1.5, 1], "d": [0, 1.2]}
LEAN = {"record.exclude": ["air.*", "mesh.gain", "mesh.*backlog_bits", "control.route_bps", "control.power_w"]}


def backlog(recording):
    entered, left, dropped = (recording[f"mesh.{kind}_bits"].iloc[:, 0] for kind in ("offered", "delivered", "dropped"))
    return (entered - left - dropped).to_numpy()


def quarters(values):
    return values.reshape(4, -1).mean(axis=1)


@pytest.fixture
def ring(scenario):
    """Each node hears only the one before it, and nothing fades."""

    def build(flows="all", duration="1 ms", **control):
        air = {"positions_m": RING, "pairs": list(zip("abcd", "bcda", strict=True)), "path_loss_db": 0}
        mesh = {"bandwidth_hz": 1000, "noise_w": 0.1, "power_max_w": 3, "power_budget_w": [2, 0.5, 2, 2]}
        components = {
            "air": {"type": "fading_channel", "k_factor": np.inf, **air},
            "mesh": {"type": "radio_network", "channel": "air", "flows": flows, "self_interference_db": -400, **mesh},
            "control": {"type": "network_control", "controls": "mesh", **control},
        }
        return scenario(components, duration, "1 ms")

    return build


@pytest.mark.parametrize("power_cost", [0, 1.5])
def test_with_fixed_links_and_no_interference_the_design_matches_cvxpy(ring, power_cost):
    import cvxpy as cp

    places, budget = np.array(list(RING.values()), float), np.array([2, 0.5, 2, 2])
    snr = np.linalg.norm(places - np.roll(places, -1, axis=0), axis=1) ** -3 / 0.1
    flows = [(one, other) for one in range(4) for other in range(4) if one != other]
    crosses = np.array([[(link - one) % 4 < (other - one) % 4 for one, other in flows] for link in range(4)])
    rate, power = cp.Variable(12), cp.Variable(4, nonneg=True)
    utility = cp.sum(cp.log(rate)) - power_cost * cp.sum_squares(power / budget)
    limits = [crosses @ rate <= cp.log1p(cp.multiply(snr, power)) / np.log(2), power <= budget]
    cp.Problem(cp.Maximize(utility), limits).solve(cp.CLARABEL)

    recording = cosim.run(ring(power_cost=power_cost, load_share=1))
    np.testing.assert_allclose(recording["control.admit_bps"].iloc[0], 1000 * rate.value, rtol=0.01)
    binding = limits[0].dual_value > 1e-6
    np.testing.assert_allclose(recording["control.planned_power_w"].iloc[0][binding], power.value[binding], rtol=0.01)


def test_a_fixed_rate_is_planned_with_headroom_and_an_impossible_one_is_pointed_out(ring):
    recording = cosim.run(ring([{"from": "a", "to": "c", "rate_bps": 900}], "1 s", power_cost=1, iterations=8000))
    assert recording.summary["control"]["planned_bps"] == pytest.approx(1000)
    assert recording.summary["mesh"]["throughput_bps"] == pytest.approx(900, rel=0.02)
    assert "short of carrying" not in recording.log.to_string()
    recording = cosim.run(ring([{"from": "a", "to": "c", "rate_bps": 9000}], iterations=2000))
    assert "lower the flows' rate_bps" in recording.log.to_string()


def test_a_tiny_fixed_rate_is_carried_beside_a_flow_that_takes_all_it_can(ring):
    flows = [{"from": "a", "to": "c"}, {"from": "b", "to": "d", "rate_bps": 0.5}]
    recording = cosim.run(ring(flows, "200 s", iterations=8000), set={"every": "1 s"})
    assert recording["mesh.throughput_bps"]["d"].mean() == pytest.approx(0.5, rel=0.05)
    assert "short of carrying" not in recording.log.to_string()


def test_radio_mesh_is_stable_at_90_percent_and_meets_its_design():
    recording = cosim.run("radio-mesh", set=LEAN)
    _, second, _, fourth = quarters(backlog(recording))
    assert fourth < 1.3 * second
    summary = recording.summary
    assert summary["mesh"]["throughput_bps"] == pytest.approx(0.9 * summary["control"]["planned_bps"], rel=0.02)
    # Both sides are sample means, of 20,000 slots and of 30,000 states, so they may differ by a few standard errors.
    for real, planned in (("node_power_w", "planned_power_w"), ("rate_bps", "planned_rate_bps")):
        values = recording[f"mesh.{real}"]
        error = values.std() * np.sqrt(1 / 20_000 + 1 / 30_000)
        assert ((values.mean() - recording[f"control.{planned}"].iloc[0]).abs() < 4 * error).all()
    assert values.shape == (20_000, 30)


def test_radio_mesh_queues_grow_at_130_percent():
    recording = cosim.run(
        "radio-mesh", set={"control.load_share": 1.3, "control.iterations": 8000, "duration": "2 s", **LEAN}
    )
    growth_bps = np.diff(quarters(backlog(recording))) / 0.5
    np.testing.assert_allclose(growth_bps, 0.3 * recording.summary["control"]["planned_bps"], rtol=0.25)


def test_the_high_sinr_design_keeps_only_a_small_share_of_the_link_rates():
    settings = {"duration": "1 ms", "control.iterations": 4000}
    best, high = (
        cosim.run("radio-mesh", set=settings | {"control.allocator": name}).summary["control"]["planned_rate_mean_bps"]
        for name in ("greedy", "high_sinr")
    )
    assert 0 < high < 0.25 * best


@pytest.mark.parametrize("method", ["online", "backpressure"])
def test_traffic_finds_the_other_way_when_a_relay_fails(scenario, method):
    places = {"a": [0, 0], "near": [60, 0], "far": [60, 60], "b": [120, 0]}
    components = {
        "air": {"type": "fading_channel", "positions_m": places, "range_m": 100, "path_loss_db": 60},
        "mesh": {"type": "radio_network", "channel": "air", "flows": [{"from": "a", "to": "b"}]},
        "control": {"type": "network_control", "controls": "mesh", "method": method},
    }
    events = [{"at": "2 s", "set": {"mesh.inputs.up": [1, 0, 1, 1]}}]
    recording = cosim.run(scenario(components, "4 s", "1 ms", events=events))
    survivors = {name: place for name, place in places.items() if name != "near"}
    settings = {"air.positions_m": survivors, "control.method": "offline", "control.iterations": 8000}
    best = cosim.run(scenario(components, "1 ms", "1 ms"), set=settings).summary["control"]["planned_bps"]

    _, before, _, after = quarters(recording["mesh.throughput_bps"]["b"].to_numpy())
    assert before > 1.2 * after
    assert after == pytest.approx(best * (0.9 if method == "online" else 1), rel=0.08)
    assert recording["mesh.node_power_w"]["near"].iloc[2000:].max() == 0
    assert recording["mesh.node_power_w"].iloc[3000:].mean().max() < 0.1 * 1.03
