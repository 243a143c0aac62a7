import os
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from importlib.util import find_spec

import numpy as np
import pytest

import cosim
from cosim import Controller, Input, InputError, Output, RunError
from cosim.bridges import federate
from cosim.processes import end_process, start_process

if not find_spec("helics"):
    pytest.skip("the extra helics is not installed", allow_module_level=True)
helics = federate.load_helics()

# Answers each value x on "far/x" with x + 1 on "far/y", and misbehaves at 3 s as its first argument says.
PEER = """
import os, sys, time
import helics as h

mode, unit = (sys.argv[1:] + ["kW"])[:2]
info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreTypeFromString(info, os.environ.get("HELICS_CORE_TYPE", "zmq"))
h.helicsFederateInfoSetCoreInitString(info, "--local_interface=tcp://127.0.0.1 --networktimeout=60s")
h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE, mode == "periodic")
h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_OUTPUT_DELAY, 0.5 * (mode == "late"))
federate = h.helicsCreateValueFederate("peer", info)
x = h.helicsFederateRegisterSubscription(federate, "far/x", "")
y = h.helicsFederateRegisterGlobalPublication(federate, "far/y", h.HELICS_DATA_TYPE_VECTOR, unit)
h.helicsFederateEnterExecutingMode(federate)
for step in range(6):
    if step or mode != "periodic":
        h.helicsFederateRequestTime(federate, step if mode == "periodic" else h.HELICS_TIME_MAXTIME)
    answer = [value + 1 for value in h.helicsInputGetVector(x)]
    if step == 3:
        if mode == "die":
            os._exit(3)
        if mode == "leave":
            break
        time.sleep(600 * (mode == "hang"))
        answer = {"nan": [float("nan")], "long": [1.0] * 5}.get(mode, answer)
    if mode != "sparse" or step % 3 == 1:
        h.helicsPublicationPublishVector(y, answer)
else:
    h.helicsFederateRequestTime(federate, 6)
h.helicsFederateDisconnect(federate)
"""
THIRDS = np.arange(6) / 3


class Source(cosim.Component):
    x = Output("kW", size=2)

    def advance(self, now):
        self.x = [now / 3, -now]


@pytest.fixture
def scenario(here):
    (here / "peer.py").write_text(PEER)

    def make(*arguments, **keys):
        far = {"type": "helics", "publish": {"x": "kW"}, "subscribe": {"y": "kW"}, "inputs": {"x": "source.x"}}
        far |= {"command": ["python", "peer.py", *arguments] if arguments else None, **keys}
        components = {"source": {"type": Source}, "far": far}
        return {"start": "2024-06-21T12:00:00", "duration": "6 s", "every": "1 s", "components": components}

    return make


@contextmanager
def peer(port, mode):
    address = {"HELICS_BROKER_ADDRESS": f"tcp://127.0.0.1:{port}"}
    process = subprocess.Popen([sys.executable, "peer.py", mode], env=os.environ | address)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@pytest.fixture
def alone(monkeypatch):
    """From the call on, any attempt to reach outside fails the test."""

    def cut_off():
        monkeypatch.setitem(sys.modules, "helics", None)
        monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("it started a process"))
        monkeypatch.setattr(federate.Federate, "__init__", lambda *_: pytest.fail("it joined a federation"))

    return cut_off


def replay(recording, **settings):
    return cosim.replay(recording, set={"source.type": Source, **settings})


class InProcess(Controller):
    q_set_kvar, q_max_kvar, v_pu = Output("kvar"), Input("kvar"), Input("pu")

    def step(self, now):
        self.q_set_kvar = (8 * (1 - self.v_pu)).clip(-1, 1) * self.q_max_kvar


def test_the_example_peer_gives_the_voltages_of_the_rule_in_process(checkout):
    path, short = checkout / "examples/helics/scenario.toml", {"duration": "1 min"}
    assert "cosim" not in [line.split()[1] for line in path.with_name("droop_peer.py").open() if "import " in line]
    inside = cosim.run(path, set={**short, "control": {"type": InProcess, "controls": "pv"}})
    assert cosim.run(path, set=short).difference(inside) is None


def test_the_contracts_droop_rule(checkout, contract):
    table = {"type": "helics", "controls": "pv", "command": ["python", checkout / "examples/helics/droop_peer.py"]}
    table |= {"publish": {"v_pu": "pu", "q_max_kvar": "kvar"}, "subscribe": {"q_set_kvar": "kvar"}}
    outside = cosim.run(contract / "plugin.toml", set={"control": table})
    assert outside.difference(cosim.run(contract / "plugin.toml")) is None


@pytest.mark.parametrize(
    ("arguments", "keys", "expected"),
    [
        (["periodic"], {}, THIRDS + 1),
        (["prompt", "MW"], {}, (THIRDS + 1) * 1000),
        (["late"], {}, [0, *(THIRDS[:5] + 1)]),
        (["sparse"], {"subscribe": {"y": {"unit": "kW", "initial": 9}}}, [9, *(THIRDS[[1, 1, 1, 4, 4]] + 1)]),
    ],
)
def test_timing_and_units(scenario, arguments, keys, expected):
    np.testing.assert_array_equal(cosim.run(scenario(*arguments, **keys))["far.y"].iloc[:, 0], expected)


def test_a_plant_closes_a_loop_with_a_controller(scenario, alone):
    class Doubler(Controller):
        y = Input("kW")
        x = Output("kW")

        def step(self, now):
            self.x = 2 * self.y

    plant = scenario("prompt", role="plant", inputs={}, subscribe={"y": {"unit": "kW", "initial": 1, "size": 1}})
    plant["components"]["control"] = {"type": Doubler, "controls": "far"}
    recording = cosim.run(plant)
    np.testing.assert_array_equal(recording["far.y"].iloc[:, 0], [3, 7, 15, 31, 63, 127])
    alone()
    assert replay(recording, **{"control.type": Doubler}).difference(recording) is None


def listening():
    return {each.laddr for each in pytest.importorskip("psutil").Process().net_connections() if each.status == "LISTEN"}


def test_its_own_broker_is_on_loopback_and_takes_a_peer_that_it_did_not_start(scenario):
    port, before = federate.free_port(), listening()
    with peer(port, "prompt"), cosim.Simulation(scenario(port=port)) as simulation:
        assert listening() <= before  # nothing starts before the first step
        simulation.run("2 s")
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}
        assert list(simulation["far.y"]) == [1 / 3 + 1, 0]
        with pytest.raises(RunError, match="is in use"):
            cosim.run(scenario(port=port))


def untouched_port():
    """Unlike zmq, HELICS's tcp cannot listen where a connection has been closed within the last minute."""
    for port in iter(federate.free_port, None):
        with suppress(OSError):
            for each in range(port, port + 32):
                with socket.socket() as probe:
                    probe.bind(("127.0.0.1", each))
            return port


@pytest.mark.parametrize("core_type", ["zmq", "tcp"])
def test_it_joins_a_running_broker(scenario, core_type):
    port, before = untouched_port(), listening()
    broker = helics.helicsCreateBroker(
        core_type, f"test{port}", f"-f 2 --local_interface=tcp://127.0.0.1 --port={port}"
    )
    try:
        with cosim.Simulation(scenario("prompt", broker=f"127.0.0.1:{port}", core_type=core_type), "run.h5") as run:
            run.run("1 s")
            assert {address.ip for address in listening() - before} == {"127.0.0.1"}
            run.run()
    finally:
        helics.helicsBrokerDisconnect(broker)
    np.testing.assert_array_equal(run.recording["far.y"].iloc[:, 0], THIRDS + 1)


@pytest.mark.parametrize(
    ("mode", "message"),
    [
        ("die", "exited with status 3"),
        ("hang", "did not answer within 1 s"),
        ("leave", "the peer 'peer' left before the end"),
        ("nan", "'far/y' came with NaN"),
        ("long", "came with 5 values, and 'y' has 2"),
    ],
)
def test_a_failing_peer_leaves_a_clear_error_and_a_recording_that_replays(scenario, mode, message, alone):
    simulation = cosim.Simulation(scenario(mode), "run.h5")
    simulation.run("3 s")
    bridge = simulation.components["far"]._federate
    bridge._timeout_s = 1.0 if mode == "hang" else 30.0  # only now, as a busy machine is slow to start the peer
    with pytest.raises(RunError, match=f"'far' failed at 2024-06-21 12:00:03.*{message}"):
        simulation.run()
    assert bridge._process.poll() is not None
    recording = cosim.load("run.h5")
    assert recording.status == "failed"
    np.testing.assert_array_equal(recording["far.y"].iloc[:, 0], THIRDS[:3] + 1)
    alone()
    assert cosim.replay(recording, trust=False, set={"source.type": Source, "duration": "3 s"})["far.y"].equals(
        recording["far.y"]
    )
    with pytest.raises(RunError, match=message):
        replay(recording)


def test_a_killed_peer_that_it_did_not_start_times_out(scenario):
    port = federate.free_port()
    with peer(port, "prompt") as process, cosim.Simulation(scenario(port=port)) as simulation:
        simulation.run("2 s")
        process.kill()
        process.wait()
        simulation.components["far"]._federate._timeout_s = 0.5
        with pytest.raises(RunError, match="has died or hangs"):
            simulation.run()


@pytest.mark.skipif(os.name != "posix", reason="needs sh")
def test_a_peer_is_ended_with_the_processes_that_it_started():
    wrapper = start_process(["sh", "-c", "trap '' TERM; sleep 600 & echo started; wait"], stdout=subprocess.PIPE)
    wrapper.stdout.readline()
    end_process(wrapper, 0.05)
    assert wrapper.communicate(timeout=60)[0] == b""  # the pipe closes only once the child has gone too


def test_nobody_joins(scenario):
    with pytest.raises(RunError, match=r"did not all join at 127\.0\.0\.1:\d+ within 1 s"):
        cosim.run(scenario(port=federate.free_port(), timeout="1 s"))


def test_no_broker_answers(scenario):
    with pytest.raises(RunError, match="cannot join the broker"):
        cosim.run(scenario(broker=f"127.0.0.1:{federate.free_port()}", timeout="0.3 s"))


def test_hold_outlasts_the_peer_and_replays(scenario, alone):
    recording = cosim.run(scenario("die", on_error="hold"))
    np.testing.assert_array_equal(recording["far.y"].iloc[:, 0], THIRDS[[0, 1, 2, 2, 2, 2]] + 1)
    alone()
    assert replay(recording).difference(recording) is None


@pytest.mark.parametrize(
    ("unit", "key", "message"),
    [("kvar", "far/y", "cannot convert kvar to kW"), ("kW", "far/yy", "no federate publishes 'far/yy'.*mean 'far/y'")],
)
def test_a_peer_that_does_not_fit(scenario, unit, key, message):
    with pytest.raises(RunError, match=message):
        cosim.run(scenario("prompt", unit, subscribe={"y": {"unit": "kW", "key": key}}))


def test_replay_needs_no_peer_whatever_is_recorded(scenario, alone, caplog):
    narrow = {"every": "4 s", "precision": "single", "exclude": ["far.y"]}
    recording = cosim.run(scenario("prompt"), "run.h5", set={"record": narrow})
    alone()
    again = replay(recording)
    np.testing.assert_array_equal(again["far.y"].iloc[:, 0], THIRDS + 1)
    assert again.difference(recording) is None
    replay(recording, seed=4)
    assert "does not react to the changed settings" in caplog.text
    with pytest.raises(InputError, match="covers only 6 s"):
        replay(recording, duration="7 s")
    with pytest.raises(InputError, match=r"has no 'far\.z'"):
        replay(recording, **{"far.subscribe.z": "kW"})


def test_a_run_with_a_bridge_is_not_resumed_even_if_its_recording_has_a_checkpoint(scenario, alone, monkeypatch):
    plain = scenario("prompt", inputs={"x": 1})
    del plain["components"]["source"]
    cosim.Simulation(plain, "honest.h5").close()
    with monkeypatch.context() as patch:
        patch.setattr("cosim.bridges.helics.HelicsBridge.no_checkpoint", None)
        cosim.Simulation(plain, "forged.h5").close()
    monkeypatch.setattr(federate.Federate, "__init__", lambda *_: pytest.fail("it joined a federation"))
    for path in ("honest.h5", "forged.h5"):
        with pytest.raises(InputError, match="state of its HELICS peers"):
            cosim.resume(path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"command": ["python", "per.py"]}, "command: file 'per.py' not found.*peer.py"),
        ({"command": ["python peer"]}, "no program that can be run"),
        ({"broker": "127.0.0.1:1 --force"}, "far.broker"),
        ({"broker": "127.0.0.1:1", "peers": 2}, "peers: applies to the bridge's own broker"),
        ({"core_type": "tcp"}, "stays on loopback"),
        ({"subscribe": {"x": "kW"}}, "published too"),
        ({"subscribe": {"y": {"key": "far/x"}}}, "another port has too"),
        ({"subscribe": {"y": {"units": "kW"}}}, "did you mean 'unit'"),
        ({"subscribe": {"timeout": "s"}}, "cannot name a port"),
        ({"publish": {}, "subscribe": {}, "inputs": {}}, "name ports and units"),
        ({"publish": {"x": "kvar"}}, "cannot convert kW to kvar"),
    ],
)
def test_bad_tables_are_refused_before_the_run(scenario, keys, message):
    with pytest.raises(InputError, match=message):
        cosim.Simulation(scenario(**keys))


def test_zoned_parquet_times_are_read_whichever_of_helics_and_pyarrow_comes_first(here):
    import pandas as pd

    times = pd.date_range("2024-01-01", periods=3, freq="h", tz="Europe/Berlin")
    pd.DataFrame({"time": times, "load [kW]": [1.0, 2.0, 3.0]}).to_parquet("load.parquet")
    users = "import helics; from cosim.cli import main; main()"
    assert b"load [kW]" in subprocess.check_output([sys.executable, "-c", users, "inspect", "load.parquet"])
    ours = (
        "from cosim.bridges.federate import load_helics; load_helics(); import pyarrow as pa;"
        "print(pa.array([0], pa.timestamp('s', 'UTC')).cast(pa.string())[0])"
    )
    assert subprocess.check_output([sys.executable, "-c", ours], text=True) == "1970-01-01 00:00:00Z\n"
