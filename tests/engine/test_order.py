"""The exact order of execution."""

import h5py
import numpy as np
import pytest

import cosim
from cosim import Component, Controller, Input, InputError, Output, Simulation, State
from cosim.clock import METHODS


@pytest.fixture
def calls():
    return []


@pytest.fixture
def traced(calls):
    """Make a class that logs the given phases, then does what `actions` says."""

    def make(*phases, base=Component, **namespace):
        def hook(phase, action):
            def method(self, now):
                calls.append(f"{now:g} {self.name}.{phase}")
                if action:
                    action(self, now)

            return method

        hooks = {phase: hook(phase, namespace.pop(phase, None)) for phase in phases}
        return type("Traced", (base,), namespace | hooks)

    return make


def run(scenario):
    Simulation(scenario).run()


def test_five_phases_and_one_solve_before_the_first_decision(scenario, traced, calls):
    tables = {name: {"type": traced(phase)} for name, phase in zip("edcba", METHODS, strict=True)}
    run(scenario("2 s", **tables))
    assert calls == [
        *("0 e.advance", "0 c.apply", "0 b.solve"),
        *("0 d.step", "0 c.apply", "0 b.solve", "0 a.observe"),
        *("1 e.advance", "1 d.step", "1 c.apply", "1 b.solve", "1 a.observe"),
    ]


def test_mixed_periods_alarms_and_events(scenario, traced, calls):
    def arrive(self, now):
        self.wake_at({0: 1_250_000_000, 1.25: 4_000_000_000}.get(now))

    run(
        scenario(
            "6 s",
            events=[{"at": "3.5 s", "set": {"device.inputs.x": 1}}, {"at": "4.5 s", "set": {"device.inputs.x": 1}}],
            slow={"type": traced("step", base=Controller), "every": "3 s"},
            fast={"type": traced("step", base=Controller), "every": "2 s"},
            cars={"type": traced("advance", advance=arrive), "every": "1 h"},
            device={"type": traced("apply", x=Input("", 0.0)), "every": "1 h"},
        )
    )
    assert calls == [
        *("0 cars.advance", "0 device.apply", "0 fast.step", "0 slow.step", "0 device.apply"),
        *("1.25 cars.advance", "2 fast.step", "3 slow.step", "3.5 device.apply", "4 cars.advance", "4 fast.step"),
    ]


def test_upstream_first_then_by_name_whatever_the_order_of_tables(scenario, traced, calls):
    kind = traced("step", base=Controller, x=Input("", 0.0), y=Output())
    tables = {"a": {"type": kind, "inputs": {"x": "z.y"}}, "m": {"type": kind}, "z": {"type": kind}}
    for names in ("amz", "zam"):
        calls.clear()
        run(scenario("1 s", **{name: tables[name] for name in names}))
        assert calls == ["0 m.step", "0 z.step", "0 a.step"]


def test_only_a_different_command_wakes_a_device(scenario, traced, calls):
    def command(self, now):
        self.p = [0.0, -0.0, 5.0, 5.0, 0.0][int(now)]

    run(
        scenario(
            "5 s",
            control={"type": traced("step", base=Controller, p=Output(), step=command), "controls": "device"},
            device={"type": traced("apply", p=Input("", 0.0)), "every": "1 h"},
        )
    )
    assert [call for call in calls if "device" in call] == [f"{time} device.apply" for time in (0, 0, 2, 4)]


def test_a_late_change_wakes_at_the_next_instant_and_creates_none(scenario, traced, calls):
    def measure(self, now):
        self.v = now >= 2

    run(
        scenario(
            "8 s",
            grid={"type": traced("solve", v=Output(), solve=measure), "every": "2 s"},
            control={"type": traced("step", v=Input(wake=True)), "every": "1 h", "inputs": {"v": "grid.v"}},
        )
    )
    assert calls[-4:] == ["2 grid.solve", "4 control.step", "4 grid.solve", "6 grid.solve"]


def test_a_store_is_advanced_once_before_it_is_read_or_commanded(scenario, traced, calls):
    def command(self, now):
        self.p = now == 2

    run(
        scenario(
            "4 s",
            tank={"type": traced("advance", "apply", store=True, p=Input("", 0.0), e=Output()), "every": "3 s"},
            read={"type": traced("step", e=Input()), "inputs": {"e": "tank.e"}},
            write={"type": traced("step", base=Controller, p=Output(), step=command), "controls": "tank"},
        )
    )
    assert [call for call in calls if call[0] != "0" and "write" not in call] == [
        *("1 tank.advance", "1 read.step"),
        *("2 tank.advance", "2 read.step", "2 tank.apply"),
        *("3 tank.advance", "3 read.step", "3 tank.apply"),
    ]


def test_a_network_solves_when_an_injection_changes_and_gives_the_device_a_row(scenario):
    class Grid(Component):
        solves = State()

        def solve(self, now):
            self.solves += 1
            self._device.v = self._device.p + (now >= 4)

    class Device(Component):
        p = Output()
        v = Output(phase="solve")

        def setup(self):
            grid = self.component("grid")
            grid.attach(self, reads=["p"], writes=["v"])
            grid._device = self

        def advance(self, now):
            self.p = now >= 3  # a change made in an earlier phase than the port's own still counts

        def apply(self, now):
            pass

    recording = cosim.run(scenario("7 s", grid={"type": Grid, "every": "2 s"}, device={"type": Device, "every": "3 s"}))
    assert list(recording["grid.solves"].index.second) == [0, 2, 3, 4, 6]
    assert list(recording["device.v"].index.second) == [0, 3, 4, 6]
    assert list(recording["device.v"].iloc[:, 0]) == [0, 1, 2, 2]


def test_a_loop_within_a_phase_is_printed(scenario, traced):
    kind = traced("step", x=Input(), y=Output())
    tables = {name: {"type": kind, "inputs": {"x": f"{source}.y"}} for name, source in ("ab", "bc", "ca", "da")}
    with pytest.raises(InputError, match=r"loop within the decide phase: a.y -> c.x, c.y -> b.x, b.y -> a.x"):
        Simulation(scenario(**tables))


def test_a_million_tenths_of_a_second_land_on_exact_times(scenario):
    class Idle(Component):
        def advance(self, now):
            pass

    recording = cosim.run(scenario("100000 s", "0.1 s", idle={"type": Idle}))
    with h5py.File(recording.path) as file:
        assert np.array_equal(file["components/idle/time"], np.arange(10**6) * 10**8)


def test_an_alarm_that_keeps_moving_later_queues_nothing(scenario):
    class Filling(Component):
        def advance(self, now):
            self.wake_at(self.clock.now_ns + 3600 * 10**9)

    simulation = Simulation(scenario("2 h", filling={"type": Filling}))
    simulation.run(until="1 h")
    assert len(simulation._timeline._environment._queue) < 5


def test_stepping(day):
    with Simulation(day) as simulation:
        assert simulation.step()
        assert simulation.now == 0
        simulation.run(until="2024-06-21T12:01:00")
        assert 59 <= simulation.now < 60
        assert simulation.labels("tank.p_kw") == ["t0", "t1", "t2"]
        while simulation.step():
            pass
    assert simulation.status == "complete"
    assert simulation.summary == cosim.run(day).summary
