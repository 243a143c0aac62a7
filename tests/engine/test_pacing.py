"""Pacing, against a simulated wall clock, so that no test depends on the machine's speed."""

import pytest

import cosim
from cosim import Controller, InputError, Output, RunError, pacing


class Wall:
    """Stands in for the `time` module: every reading takes a microsecond, and sleeps end a little late."""

    def __init__(self):
        self.ns = 0

    def perf_counter_ns(self):
        self.ns += 1000
        return self.ns

    def sleep(self, seconds):
        self.ns += round(seconds * 1e9) + 150_000


@pytest.fixture
def paced(scenario, monkeypatch):
    wall, began = Wall(), []
    monkeypatch.setattr(pacing, "time", wall)

    def run(stalls=None, **options):
        class Slow(Controller):
            out = Output()

            def step(self, now):
                began.append(wall.ns)
                wall.ns += (stalls or {}).get(round(now * 100), 1) * 10**6

        recording = cosim.run(scenario("1 s", "10 ms", slow={"type": Slow}), **options)
        return recording, [(time - began[1]) / 1e6 for time in began[1:]]

    return run


def test_steps_land_on_their_deadlines_without_drift(paced):
    recording, began_ms = paced({0: 500}, speed=2)  # a slow first step is warm-up, not lateness
    assert began_ms == pytest.approx([5 * step for step in range(99)], abs=0.02)
    assert (recording.timing["overruns"], len(recording.steps)) == (0, 99)
    assert recording.timing["lateness_p99_ms"] < 0.002


def test_stalls_are_recorded_and_caught_up_with_one_notice(paced):
    recording, began_ms = paced({20: 35, 60: 35}, speed=1)
    assert began_ms[-1] == pytest.approx(980, abs=0.02)
    assert recording.steps.lateness_ms.count() == len(began_ms)
    assert list(recording.steps.lateness_ms[19:24]) == pytest.approx([0, 25, 16, 7, 0], abs=0.1)
    assert recording.timing["lateness_max_ms"] == pytest.approx(25, abs=0.1)
    assert recording.timing["lateness_p99_ms"] == pytest.approx(25, rel=0.01)
    assert (recording.timing["overruns"], recording.timing["busiest"]) == (6, "slow")
    assert list(recording.log.kind) == ["notice"]


def test_slip_gives_up_the_lost_time(paced):
    recording, began_ms = paced({20: 35}, speed=1, on_overrun="slip")
    assert began_ms[-1] == pytest.approx(1005, abs=0.1)
    assert recording.timing["overruns"] == 1


def test_stop_names_the_component(paced):
    with pytest.raises(RunError, match=r"overran by 25 ms \('slow' took 35 ms\)"):
        paced({20: 35}, speed=1, on_overrun="stop")


def test_paced_and_profiled_runs_give_the_same_results(day):
    plain, profiled = cosim.run(day), cosim.run(day, profile=True)
    assert cosim.run(day, speed=3000).difference(plain) is None
    assert profiled.difference(plain) is None
    assert set(profiled.timing["components_s"]) == {"weather", "tank", "control", "(recording)"}
    with pytest.raises(InputError, match="above 0"):
        cosim.run(day, speed=0)


def test_a_pause_keeps_the_part_of_a_wait_that_has_passed(monkeypatch):
    wall = Wall()
    monkeypatch.setattr(pacing, "time", wall)
    pacer = pacing.Pacer(1.0, "catch-up", pacing.Stopwatch([]), cosim.Table({}))
    pacer.end(0)
    wall.sleep(8)
    pacer.pause()
    assert not pacer.wait(10**10, 0)
    wall.sleep(100)
    pacer.resume()
    pacer.set_speed(2)
    assert not pacer.wait(10**10, 0)
    assert pacer.slack_ns(10**10) == pytest.approx(1e9, rel=1e-3)


def test_a_machine_that_stalls_after_waking_is_kept_awake(monkeypatch):
    class Drowsy(Wall):
        """It wakes on time, and then loses its core for 5 ms."""

        stall = 0

        def perf_counter_ns(self):
            self.stall -= 1
            self.ns += 20_000 + (5_000_000 if self.stall == 0 else 0)
            return self.ns

        def sleep(self, seconds):
            self.ns, self.stall = self.ns + round(seconds * 1e9), 5

    monkeypatch.setattr(pacing, "time", Drowsy())
    pacer = pacing.Pacer(1.0, "catch-up", pacing.Stopwatch([]), cosim.Table({}))
    for step in range(300):
        assert pacer.wait(step * 10**7, 1)
        pacer.end(step * 10**7)
    assert pacer.figures()["lateness_max_ms"] > 1
    assert pacer.figures()["lateness_p99_ms"] < 0.1
