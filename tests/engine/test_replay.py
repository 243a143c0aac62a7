"""Replaying and resuming from the recording alone."""

import json
import shutil

import h5py
import pytest

import cosim
from cosim import Controller, InputError, Output, Simulation, State
from cosim.replays import start_resume


def test_a_replay_needs_no_original_file(day, command):
    (day.parent / "tuning.py").write_text("GAIN = 1.5\n")
    parts = day.parent / "parts.py"
    parts.write_text("from tuning import GAIN\n" + parts.read_text().replace("gain: float = 1.0", "gain: float = GAIN"))
    cosim.run(day, "day.h5")
    shutil.rmtree(day.parent)
    result = command("replay", "day.h5", "--verify", "--trust")
    assert (result.returncode, "bit for bit" in result.stdout) == (0, True)


def test_a_replay_gives_the_same_weather_to_another_controller(day, command):
    original = cosim.run(day, "day.h5")
    assert command("replay", "day.h5", "--set", "control.gain=0.5", "-o", "other.h5", "--trust").returncode == 0
    other = cosim.load("other.h5")
    assert other["weather.level_kw"].equals(original["weather.level_kw"])
    assert not other["tank.p_kw"].equals(original["tank.p_kw"])
    assert cosim.replay(other, trust=True).difference(other) is None
    assert command("replay", "day.h5", "-o", "day.h5", "--force", "--trust").returncode == 2


def test_verify_names_the_first_time_and_signal_that_differ(day, command):
    cosim.run(day, "day.h5")
    with h5py.File("day.h5", "r+") as file:
        file["components/control/p_set_kw"][12, 1] += 1e-10
        file["components/tank/energy_kwh"][100] += 1e-10
    result = command("replay", "day.h5", "--verify", "--trust")
    assert result.returncode == 1
    assert "at 2024-06-21T12:01:00-06:00, control.p_set_kw[t1] is" in result.stderr
    assert command("replay", "day.h5", "--verify", "--tolerance", "1e-9", "--trust").returncode == 0


def test_code_in_a_recording_runs_only_with_trust(day, tmp_path, command):
    witness = tmp_path / "ran"
    with (day.parent / "parts.py").open("a") as file:
        file.write(f"\nopen({str(witness)!r}, 'w').close()\n")
    with Simulation(day, "day.h5") as simulation:
        simulation.step()
    witness.unlink()
    assert command("info", "day.h5").returncode == 0
    for verb in ("replay", "resume"):
        result = command(verb, "day.h5")
        assert (result.returncode, "--trust" in result.stderr) == (2, True)
    assert not witness.exists()


@pytest.mark.parametrize("name", ["../../escaped.py", "{folder}/escaped.py"])
def test_stored_files_stay_in_the_scratch_folder(day, tmp_path, name):
    path = cosim.run(day, tmp_path / "day.h5").path
    with h5py.File(path, "r+") as file:
        file["files/0"].attrs["path"] = name.format(folder=tmp_path)
    with pytest.raises(InputError, match="outside its own folder"):
        cosim.replay(path, trust=True)
    assert not (tmp_path / "escaped.py").exists()


def test_a_replay_reads_no_file_from_outside_the_recording(day, tmp_path):
    path = cosim.run(day, tmp_path / "day.h5", set={"tank.type": f"{day.parent / 'parts.py'}:Tank"}).path
    with h5py.File(path, "r+") as file:
        file["manifest"][()] = json.dumps({})
    with pytest.raises(InputError, match="is not stored in the recording"):
        cosim.replay(path, trust=True)


@pytest.mark.parametrize("record", [{}, {"every": "7 s", "compress": True}])
def test_resuming_again_and_again_equals_an_unbroken_run(day, tmp_path, record):
    path = tmp_path / "part.h5"
    Simulation(day, path, set={"record": record}).close()
    for until in ("1 ns", "100 s", "4 min", "241 s"):
        with start_resume(path, trust=True) as simulation:
            simulation.run(until=until)
        assert cosim.load(path).status == "interrupted"
    assert cosim.replay(path, trust=True).difference(cosim.load(path)) is None
    resumed, unbroken = cosim.resume(path, trust=True), cosim.run(day, set={"record": record})
    assert (resumed.status, resumed.difference(unbroken)) == ("complete", None)
    assert resumed.log.equals(unbroken.log)
    with pytest.raises(InputError, match="nothing to resume"):
        cosim.resume(path, trust=True)


def test_changes_made_from_python_are_replayed_and_resumed(day, tmp_path):
    def drive(path, until):
        with Simulation(day, path, set={"control.inputs.level_kw": 0}) as simulation:
            for number in range(20):
                simulation.set("control.inputs.level_kw", [number, 0.1, 0])
                simulation.set("control.gain", number / 3)
                simulation.step()
            simulation.run(until=until)
        return simulation.recording

    whole = drive(tmp_path / "whole.h5", None)
    assert whole["control.p_set_kw"].to_numpy().any()
    assert cosim.replay(whole, trust=True).difference(whole) is None
    assert cosim.resume(drive(tmp_path / "part.h5", "1 min").path, trust=True).difference(whole) is None


class Forgetful(Controller):
    out = Output()

    def initialize(self):
        self.seen = []

    def step(self, now):
        self.seen.append(now)


class Opaque(Controller):
    solver = State(record=False)

    def step(self, now):
        self.solver = object()


class Connected(Opaque):
    no_checkpoint = "its peer keeps state of its own"


@pytest.mark.parametrize(
    ("kind", "reason"),
    [(Forgetful, "attribute 'seen' changes"), (Opaque, "state 'solver' holds"), (Connected, "its peer keeps state")],
)
def test_resume_refuses_with_the_reason(scenario, tmp_path, kind, reason):
    with Simulation(scenario(c={"type": kind}), tmp_path / "part.h5") as simulation:
        simulation.step()
    with pytest.raises(InputError, match=rf"'c' cannot be checkpointed: .*{reason}"):
        cosim.resume(tmp_path / "part.h5", trust=True)
