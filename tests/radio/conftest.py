import numpy as np
import pytest

from cosim import Component, Controller, Input, Output, State


class Plant(Component):
    """Reports the time, and shows the last command that it has."""

    count: int = 3
    time_s = Output("s")
    order_s = Input("s", -1.0)
    heard_s = Output("s")

    def setup(self):
        self.labels = [f"d{number + 1}" for number in range(self.count)]

    def apply(self, now):
        self.time_s, self.heard_s = now, self.order_s


class Centre(Controller):
    """Commands the time, and negotiates for `rounds` in each step."""

    rounds: int = 0
    time_s = Input("s")
    order_s = Output("s")
    seen_s = State("s")
    through = State()
    repeats = State(doc="The share of rounds whose fate was that of the round before.")

    def step(self, now):
        self.order_s, self.seen_s = now, self.time_s
        if self.rounds:
            through = self.link.exchange(self, self.controlled[0], self.rounds)
            self.through, self.repeats = through.mean(axis=0), np.mean(through[1:] == through[:-1], axis=0)


@pytest.fixture
def scenario():
    def build(components, duration="10 s", every="1 s", **top):
        return {"start": "2024-06-21T12:00:00", "duration": duration, "every": every, "components": components, **top}

    return build


@pytest.fixture
def talking():
    """A controller and a fleet that tell each other the time over the link named "link"."""

    def build(count=3, rounds=0, **centre):
        return {
            "plant": {"type": Plant, "count": count},
            "centre": {"type": Centre, "controls": "plant", "via": "link", "rounds": rounds, **centre},
        }

    return build
