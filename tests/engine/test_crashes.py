"""Ctrl-C, kill -9 and a full disk lose no flushed row, and invent none."""

import errno
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import pytest

import cosim
from cosim import InputError, RunError, Simulation
from cosim import simulation as running
from cosim.storage.journal import JournaledFile

KILLS = int(os.environ.get("COSIM_TEST_KILLS", "3"))
# It flushes all the time, so that a kill is likely to land inside a commit.
WRITER = """
import sys
from cosim import cli, simulation
simulation._LONGEST_FLUSH_SECONDS = simulation._TICK_SECONDS = 0.001
cli.main()
"""


def assert_prefix(recording, whole):
    for signal_name in whole.signals:
        frame = recording[signal_name]
        assert frame.equals(whole[signal_name][: len(frame)])
        assert len(frame) == len(whole.read(signal_name, None, f"{recording._end_ns} ns"))


def start_writer(day, path):
    """Start a slow run in another process, and return it once it has flushed some rows."""
    arguments = ["run", day, "-o", path, "--set", "control.pause_s=0.002", "--set", "duration=2 h"]
    process = subprocess.Popen([sys.executable, "-c", WRITER, *map(str, arguments)], stderr=subprocess.PIPE, text=True)
    while process.poll() is None:
        try:
            if len(cosim.load(path)["control.p_set_kw"]):
                return process
        except InputError:
            pass  # not there yet
        time.sleep(0.02)
    raise AssertionError(process.stderr.read())


def test_a_recording_that_another_process_writes_is_refused(day, tmp_path, command):
    path = tmp_path / "busy.h5"
    with start_writer(day, path) as process:
        try:
            process.send_signal(signal.SIGSTOP)
            os.waitpid(process.pid, os.WUNTRACED)
            before = path.read_bytes()
            second = command("run", day, "-o", path, "--force")
        finally:
            process.kill()
    assert (second.returncode, "in use" in second.stderr) == (2, True)
    assert path.read_bytes() == before


@pytest.mark.parametrize("trial", range(KILLS))
def test_kill_at_a_random_moment(day, tmp_path, monkeypatch, trial):
    path, whole = tmp_path / "killed.h5", cosim.run(day, set={"duration": "2 h"})
    with start_writer(day, path) as process:
        seen = len(cosim.load(path)["weather.level_kw"])
        time.sleep(random.Random(trial).uniform(0, 0.3))
        process.kill()
    killed = cosim.load(path)
    assert killed.status == "incomplete"
    assert len(killed["weather.level_kw"]) >= seen > 0
    assert_prefix(killed, whole)
    monkeypatch.setenv("NO_PAUSE", "1")
    assert cosim.resume(path, trust=True).difference(whole) is None


def test_the_file_is_whole_after_every_single_write(day, tmp_path, monkeypatch):
    """A kill can only fall between two writes or inside one, so try each such moment of one commit."""
    path, whole, copies = tmp_path / "day.h5", cosim.run(day), []
    put = JournaledFile._put

    def copy_around(self, offset, data):
        if offset:  # the header is one sector, which is written whole
            put(self, offset, data[: len(data) // 2])
        copies.append(shutil.copy(path, tmp_path / f"{len(copies)}.h5"))
        put(self, offset, data)

    with Simulation(day, path) as simulation:
        simulation.run(until="1 min")
        simulation._flush()
        with monkeypatch.context() as patch:
            patch.setattr(JournaledFile, "_put", copy_around)
            simulation.run(until="5 min")
            simulation._flush()
    rows = [len(cosim.load(copy)["control.p_set_kw"]) for copy in copies]
    assert rows == sorted(rows)
    assert {12, 60} <= set(rows)
    for copy in copies[::4]:
        assert_prefix(cosim.load(copy), whole)
    assert cosim.resume(copies[rows.index(60) + 2], trust=True).difference(whole) is None


@pytest.mark.parametrize("room", [0, 3000, 9000])
def test_a_full_disk(day, tmp_path, monkeypatch, room):
    path, put, left = tmp_path / "day.h5", JournaledFile._put, [room]

    def fill_up(self, offset, data):
        put(self, offset, data[: max(left[0], 0)] if offset else data)
        left[0] -= len(data) if offset else 0
        if left[0] < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    simulation = Simulation(day, path)
    simulation.run(until="1 min")
    simulation._flush()
    with monkeypatch.context() as patch:
        patch.setattr(JournaledFile, "_put", fill_up)
        patch.setattr(running, "_LONGEST_FLUSH_SECONDS", 0)
        with pytest.raises(RunError, match=r"cannot write .*No space left.*cosim resume"):
            simulation.run()
    recording, whole = cosim.load(path), cosim.run(day)
    assert (recording.status, len(recording["control.p_set_kw"]) >= 12) == ("incomplete", True)
    assert_prefix(recording, whole)
    assert cosim.resume(path, trust=True).difference(whole) is None


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_leaves_a_valid_recording(day, tmp_path, monkeypatch):
    path = tmp_path / "stopped.h5"
    with start_writer(day, path) as process:
        process.send_signal(signal.SIGINT)
        errors = process.stderr.read()
    assert (process.returncode, "cosim resume" in errors, "Traceback" in errors) == (130, True, False)
    stopped = cosim.load(path)
    assert (stopped.status, "energy_kwh" in stopped.summary["tank"]) == ("interrupted", True)
    monkeypatch.setenv("NO_PAUSE", "1")
    assert cosim.resume(path, trust=True).difference(cosim.run(day, set={"duration": "2 h"})) is None


def test_a_simulation_left_open_is_closed_at_exit(day, tmp_path):
    program = """
import sys, threading, time, cosim
kept = cosim.Simulation(sys.argv[1], "kept.h5")
kept.run(until="1 min")
cosim.Simulation(sys.argv[1], "dropped.h5").run(until="1 min")
threading.Thread(target=lambda held=kept: time.sleep(1000), daemon=True).start()
"""
    ended = subprocess.run([sys.executable, "-c", program, day], cwd=tmp_path, capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")
    for name in ("kept.h5", "dropped.h5"):
        recording = cosim.load(tmp_path / name)
        assert (recording.status, len(recording["control.p_set_kw"])) == ("interrupted", 12)
        assert cosim.resume(recording, trust=True).difference(cosim.run(day)) is None
