"""The engine's side of `via`, over a link whose delays are scripted."""

import pytest

import cosim
from cosim import Component, Controller, Input, Link, Output, Simulation


class Scripted(Link):
    """Delays each command by the seconds listed for its number; a negative entry loses it."""

    delays: list[float] = []
    measurement_delay: float = 0.0

    def send(self, route, number):
        delay = (self.delays[number:] or [0])[0] if route.command else self.measurement_delay
        if delay < 0:
            route.drop(number)
        else:
            route.deliver(number, self.clock.now_ns + round(delay * 1e9))


class Device(Component):
    command = Input("", -1.0)
    held = Output()
    age_s = Output("s")
    stamp = Output("s")

    def setup(self):
        self.labels = ["a", "b"]

    def apply(self, now):
        self.held, self.age_s, self.stamp = self.command, self.age("command"), now + 100


class Sender(Controller):
    stamp = Input("s")
    command = Output()
    seen = Output("s")

    def step(self, now):
        self.command, self.seen = now, self.stamp


def over(scenario, **link):
    control = {"type": Sender, "controls": "device", "via": "link"}
    return cosim.run(scenario("6 s", device={"type": Device}, link={"type": Scripted} | link, control=control))


def test_the_receiver_holds_the_last_value_and_a_late_one_never_overwrites_it(scenario):
    recording = over(scenario, delays=[1.5, 3.2, 0.5, -1, -1, 0])
    assert list(recording["device.held"]["a"]) == [-1, -1, 0, 2, 2, 5]
    assert list(recording["device.age_s"]["b"]) == [0, 1, 2, 1, 2, 0]


def test_measurements_leave_once_written_and_start_with_the_initial_values(scenario):
    assert list(over(scenario, measurement_delay=2.5)["control.seen"]["a"]) == [100, 100, 100, 100, 101, 102]


def test_a_perfect_link_equals_a_wire(day):
    direct = cosim.run(day)
    linked = cosim.run(day, set={"components.link.type": Scripted, "control.via": "link"})
    assert linked.difference(direct) is None
    assert len(direct["tank.p_kw"]) > 100  # the tank is woken by commands, not only by its own period


@pytest.mark.parametrize("until", ["1 ns", "61 s", "5 min"])
def test_messages_in_flight_survive_a_checkpoint(day, tmp_path, until):
    link = {"type": "link", "delay": "7 s", "jitter": "6 s", "loss": 0.3}
    settings = {"components.link": link, "control.via": "link"}
    with Simulation(day, tmp_path / "part.h5", set=settings) as simulation:
        simulation.run(until=until)
    assert cosim.resume(tmp_path / "part.h5", trust=True).difference(cosim.run(day, set=settings)) is None


class Revises(Component):
    """Offers 10 kW in advance, and takes the command off that in apply."""

    command = Input("", 0.0)
    room_kw = Output("kW", phase="advance")

    def advance(self, now):
        self.room_kw = 10

    def apply(self, now):
        self.room_kw = 10 - self.command


class Watches(Controller):
    unit: str = "kW"
    room_kw = Input("kW")
    command = Output()
    seen = Output()

    def setup(self):
        self.declare("room_kw", unit=self.unit)

    def step(self, now):
        self.command, self.seen = now + 1, self.room_kw / (1000 if self.unit == "W" else 1)


@pytest.mark.parametrize("path", [{}, {"unit": "W"}, {"via": "link"}])
def test_an_output_revised_in_another_phase_arrives_on_every_kind_of_wire(scenario, path):
    control = {"type": Watches, "controls": "device"} | path
    parts = scenario("5 s", device={"type": Revises, "every": "3 s"}, link={"type": Scripted}, control=control)
    assert cosim.run(parts)["control.seen"].to_numpy().ravel().tolist() == [10, 9, 8, 10, 6]


def test_a_revision_that_nobody_could_see_is_not_sent(scenario):
    control = {"type": Watches, "controls": "device", "via": "link"}
    with Simulation(scenario("5 s", device={"type": Revises}, link={"type": Scripted}, control=control)) as simulation:
        simulation.run()
    sent = {carrier.route.command: carrier._count for carrier in simulation._assembly.schedule.carriers}
    assert sent == {True: 5, False: 4}  # the first measurement is the receiver's initial value


class Ages(Watches):
    def step(self, now):
        self.command, self.seen = now + 1, self.age("room_kw")


@pytest.mark.parametrize("path", [{}, {"via": "link"}])
def test_a_revision_leaves_the_age_alone_on_a_link_as_on_a_wire(scenario, path):
    control = {"type": Ages, "controls": "device"} | path
    parts = scenario("5 s", device={"type": Revises, "every": "3 s"}, link={"type": Scripted}, control=control)
    assert cosim.run(parts)["control.seen"].to_numpy().ravel().tolist() == [0, 1, 2, 0, 1]
