import numpy as np
import pytest

import cosim

SQUARE = {"a": [0, 0], "b": [100, 0], "c": [0, 100], "d": [100, 100]}


@pytest.fixture
def chain(scenario):
    """a > b > c without fading or interference: 1 W gives each link 1000 bit/s, and everything for c is routed on."""

    def build(more=None, duration="10 s", every="1 s", events=(), up=1, route_bps=1000, **keys):
        air = {
            "type": "fading_channel",
            "positions_m": {"a": [0, 0], "b": [1, 0], "c": [2, 0]},
            "pairs": [["a", "b"], ["b", "c"]],
            "path_loss_db": 0,
            "k_factor": np.inf,
        }
        inputs = {"power_w": 1, "route_bps": [0, 0, route_bps] * 2, "up": up}
        link = {"type": "radio_network", "channel": "air", "bandwidth_hz": 1000, "noise_w": 1, "power_max_w": 1}
        link |= {"self_interference_db": -400, "flow_spread_share": 0, "inputs": inputs, **keys}
        return scenario({"air": air, "link": link, **(more or {})}, duration, every, events=list(events))

    return build


class Reporter(cosim.Controller):
    """Hears the plant and sends it nothing."""

    time_s = cosim.Input("s")
    seen_s = cosim.State("s")
    through = cosim.State()

    def step(self, now):
        self.seen_s = self.time_s
        self.through = self.link.exchange(self, self.controlled[0], 20).mean(axis=0)


@pytest.fixture
def reporting(talking):
    """Two devices at a report to c, in messages of 80 bits."""

    def build(**plant):
        more = talking(count=2, type=Reporter)
        del more["centre"]["rounds"]
        more["plant"] |= plant
        return {"more": more, "gateway": "c", "hosts": {"plant": "a"}, "message_bytes": 10}

    return build


@pytest.fixture
def square(scenario, talking):
    def build(control=None, air=None, duration="1 s", every="2 ms", events=(), talk=None, **keys):
        components = {
            "air": {"type": "fading_channel", "positions_m": SQUARE, **(air or {})},
            "link": {"type": "radio_network", "channel": "air", "range_m": 110, **keys},
            "control": {"type": "network_control", "controls": "link", **(control or {"method": "online"})},
        }
        return scenario(components | (talking(**talk) if talk else {}), duration, every, events=list(events))

    return build


def assert_bits_are_conserved(recording):
    offered, delivered, dropped, nodes, links = (
        recording[f"link.{signal}_bits"].to_numpy()
        for signal in ("offered", "delivered", "dropped", "backlog", "link_backlog")
    )
    assert min(nodes.min(), links.min()) >= 0
    assert ((offered - delivered - dropped)[:, 0] == nodes.sum(axis=1) + links.sum(axis=1)).all()


def test_rates_follow_the_sinr_with_interference_and_self_interference(square):
    power = np.random.default_rng(0).uniform(0, 0.1, 16)
    scenario = square(
        air={"tones": 2}, duration="4 ms", noise_w=[1e-12, 2e-12, 3e-12, 4e-12], self_interference_db=-105
    )
    scenario["components"]["link"]["inputs"] = {"power_w": power.tolist()}
    recording = cosim.run(scenario, set={"control.enabled": False})
    gain, rates = recording["air.gain"].iloc[-1], recording["link.rate_bps"].iloc[-1]
    sent = {(link, tone): power[2 * n + tone - 1] for n, link in enumerate(rates.index) for tone in (1, 2)}
    for link, rate in rates.items():
        expected = 0
        for tone in (1, 2):
            heard = {
                other: sent[other, tone] * gain.get(f"{other[0]}>{link[2]}/f{tone}", 10**-10.5) for other in rates.index
            }
            signal = heard.pop(link)
            expected += 1e5 * np.log2(1 + signal / (1e-12 * ("abcd".index(link[2]) + 1) + sum(heard.values())))
        assert rate == pytest.approx(expected)
    assert recording["link.node_power_w"].iloc[-1].tolist() == pytest.approx(power.reshape(4, 4).sum(axis=1))


def test_a_flow_crosses_one_hop_in_each_slot(chain):
    recording = cosim.run(chain(flows=[{"from": "a", "to": "c", "rate_bps": 600}], duration="5 s"))
    assert recording["link.throughput_bps"]["c"].tolist() == [0, 0, 600, 600, 600]
    assert recording["link.backlog_bits"]["b/c"].tolist() == [0, 600, 600, 600, 600]
    assert recording.summary["link"]["transit_mean_s"] == recording["link.transit_s"]["c"].iloc[-1] == 2


def test_traffic_beyond_the_routing_and_link_rates_waits_in_their_queues(chain):
    recording = cosim.run(chain(flows=[{"from": "a", "to": "c", "rate_bps": 1500}], route_bps=1200))
    assert recording["link.backlog_bits"]["a/c"].iloc[-1] == 9 * 300
    assert recording["link.link_backlog_bits"]["a>b"].iloc[-1] == pytest.approx(9 * 200, abs=0.1)
    assert_bits_are_conserved(recording)


def test_messages_are_stored_and_forwarded_in_turn(chain, reporting):
    summary = cosim.run(chain(**reporting())).summary["link"]
    # Four queues of 80 ms each for the first, and the second is one behind.
    assert (summary["delay_mean_s"], summary["delay_max_s"]) == pytest.approx((0.36, 0.40))
    assert (summary["sent"], summary["lost"]) == (20, 0)


def test_a_messages_delay_does_not_depend_on_how_many_slots_it_spans(chain, reporting):
    recording = cosim.run(chain(every="30 ms", duration="3 s", **reporting(every="900 ms")))
    assert recording.summary["link"]["delay_max_s"] == pytest.approx(0.40)
    assert_bits_are_conserved(recording)


def test_the_recorded_delay_covers_all_messages_of_an_instant(chain, reporting):
    events = [{"at": "3 s", "set": {"link.inputs.power_w": 1}}]
    recording = cosim.run(chain(events=events, **reporting()), set={"link.inputs.power_w": 0})
    # The messages of 0, 1 and 2 s are released together, ahead of the fresh ones, whose delay is under a second.
    assert recording["link.delay_s"].iloc[3, 0] > 2


def test_messages_sent_within_a_slot_do_not_wait_for_the_next(chain, reporting):
    scenario = chain(**reporting())
    scenario["components"]["link"]["every"] = "5 s"
    assert cosim.run(scenario)["centre.seen_s"]["d2"].tolist() == [0, *range(9)]


def test_messages_wait_behind_other_traffic_and_expire(chain, reporting):
    flows = [{"from": "a", "to": "c", "rate_bps": 1200}]
    recording = cosim.run(chain(flows=flows, message_lifetime="2 s", duration="30 s", **reporting()))
    delays = recording["link.delay_s"].iloc[:, 0]
    assert delays.iloc[0] < 0.5 < 1.5 < delays.max() <= 2
    assert recording["centre.seen_s"].iloc[-1].max() < 7
    summary = recording.summary["link"]
    assert summary["dropped_bits"] == 80 * summary["lost"] > 80 * 40
    assert recording["centre.through"].iloc[[1, -1]].to_numpy().tolist() == [[1, 1], [0, 0]]
    assert_bits_are_conserved(recording)


def test_a_failed_relay_stops_messages_and_negotiations_until_it_is_back(chain, reporting):
    events = [{"at": "3 s", "set": {"link.inputs.up": [1, 0, 1]}}, {"at": "7 s", "set": {"link.inputs.up": 1}}]
    recording = cosim.run(chain(events=events, message_lifetime="1.5 s", **reporting()))
    assert recording["centre.seen_s"]["d1"].tolist() == [0, 0, 1, 2, 2, 2, 2, 2, 7, 8]
    assert recording["centre.through"]["d1"].tolist()[4:] == [0, 0, 0, 0, 0, 0]
    assert_bits_are_conserved(recording)


def test_commands_beyond_the_limits_are_clipped_and_counted(chain):
    recording = cosim.run(chain(), set={"link.inputs.power_w": [5, -1]})
    assert recording["link.node_power_w"].iloc[-1].tolist() == [1, 0, 0]
    assert recording.summary["link"]["clipped_commands"] == 20


@pytest.mark.parametrize("control", [{"iterations": 2000}, {"method": "online"}, {"method": "backpressure"}])
def test_bits_are_conserved_and_a_resumed_run_equals_an_unbroken_one(square, control, tmp_path):
    events = [
        {"at": "0.2 s", "set": {"link.inputs.up": [1, 0, 1, 1]}},
        {"at": "0.4 s", "set": {"link.inputs.up": 1}},
    ]
    talk = {"count": 6, "rounds": 3, "every": "50 ms"}
    keys = {"flows": "all", "message_lifetime": "0.1 s", "message_bytes": 8, "flow_spread_share": 1}
    scenario = square(control, {"doppler_hz": 300, "tones": 2}, "0.6 s", events=events, talk=talk, **keys)
    scenario["components"]["plant"]["every"] = "25 ms"
    unbroken = cosim.run(scenario)
    assert_bits_are_conserved(unbroken)
    assert 0 < unbroken.summary["link"]["lost"] < unbroken.summary["link"]["sent"]
    with cosim.Simulation(scenario, output=tmp_path / "run.h5") as simulation:
        simulation.run(until="0.301 s")
    cosim.resume(tmp_path / "run.h5", trust=True)
    assert cosim.load(tmp_path / "run.h5").difference(unbroken) is None


def test_a_slot_of_many_coherence_times_gives_the_ergodic_rate(chain):
    from scipy.special import exp1

    settings = {"air.k_factor": 0, "air.doppler_hz": 20}
    rates = cosim.run(chain(duration="2 h", every="5 s"), set=settings)["link.rate_bps"].to_numpy()[300:]
    assert rates.mean() == pytest.approx(1000 * np.e * exp1(1) / np.log(2), rel=0.04)
    assert rates.std() < 0.05 * rates.mean()


@pytest.mark.parametrize("method", ["offline", "online"])
def test_control_traffic_crosses_a_mesh_whose_slots_are_much_longer_than_its_fading(square, method):
    control = {"method": method} | ({"iterations": 4000} if method == "offline" else {})
    scenario = square(
        control, {"doppler_hz": 10}, "1 h", "5 s", talk={"count": 12, "rounds": 5}, message_lifetime="60 s"
    )
    recording = cosim.run(scenario)
    summary = recording.summary["link"]
    assert summary["lost"] < 0.02 * summary["sent"]
    assert summary["delay_mean_s"] < 1
    assert recording["centre.through"].iloc[50:].to_numpy().mean() > 0.99


def test_negotiations_lose_about_as_much_as_messages_do(square):
    scenario = square({"iterations": 4000}, {"doppler_hz": 2}, "1 h", "5 s", talk={"count": 6, "rounds": 10})
    summary = cosim.run(scenario, set={"link.message_lifetime": "1 s"}).summary["link"]
    messages = summary["lost"] / summary["sent"]
    assert 0.1 < messages < 0.9
    assert summary["negotiation_lost"] / summary["negotiation_sent"] == pytest.approx(messages, abs=0.08)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, None),
        ({"air.doppler_hz": 0, "air.k_factor": np.inf}, None),
        ({"air.doppler_hz": 0}, "passes through few"),
        ({"air.every": "100 ms"}, "holds its gains"),
        ({"link.message_lifetime": "10 ms"}, "turns of 0.002 s"),
    ],
)
def test_time_scales_that_starve_links_are_pointed_out(square, settings, words):
    scenario = square({"iterations": 1000, "step_size": 0.1}, {"doppler_hz": 100}, "0.1 s", talk={"count": 3})
    log = cosim.run(scenario, set=settings).log
    notices = [text for text in log.message[log.kind == "notice"] if "short of carrying" not in text]
    assert [words in text for text in notices] == ([True] if words else [])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"link.flows": [{"from": "a", "to": "e"}]}, r"flows\[1\].to.*unknown node 'e'"),
        ({"link.flows": [{"from": "a", "to": "a"}]}, "starts and ends"),
        ({"link.flows": [{"from": "a", "to": "b"}] * 2}, "second flow"),
        ({"link.flows": "all", "air.pairs": [["a", "b"]]}, "no chain of links leads from 'a' to 'c'"),
        ({"link.range_m": 10}, "leaves no links"),
        ({"link.gateway": "z"}, "gateway.*unknown node 'z'"),
        ({"link.hosts": {"plnt": "b"}}, "did you mean 'plant'"),
        ({"link.hosts": {"plant": ["a", "b", "c", "d"]}}, "4 nodes for 3 devices"),
        ({"link.noise_w": [1, 2]}, "noise_w.*2 values for 4"),
        ({"link.message_lifetime": "0 s"}, "message_lifetime"),
        ({"air.receive_antennas": 2, "air.transmit_antennas": 2}, "several antennas"),
        ({"control.every": "4 ms"}, "every.*differs"),
        ({"control.controls": "air"}, "controls"),
        ({"control.via": "link"}, "cannot carry the commands"),
        ({"control.iterations": 1000}, 'only with method = "offline"'),
    ],
)
def test_bad_input_is_refused_before_the_run(square, settings, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.Simulation(square(talk={"count": 3}), set=settings)
