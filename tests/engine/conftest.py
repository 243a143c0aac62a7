import textwrap

import pytest

PARTS = '''
import os
import time

import numpy as np

from cosim import Component, Controller, Input, Output, State, Table


class Weather(Component):
    """A random walk, which also acts at irregular exact times."""

    count: int = 3
    level_kw = Output("kW")
    gusts = Table({"time": "time", "size_kw": "kW", "name": "text"})
    next_ns = State(record=False, initial=0)

    def setup(self):
        self.labels = [f"w{number}" for number in range(self.count)]

    def advance(self, now):
        self.level_kw += self.rng.normal(size=self.count)
        if self.clock.now_ns >= self.next_ns:
            self.gusts.append(time=self.clock.now_ns, size_kw=self.level_kw[0], name="=gust")
            self.next_ns = self.clock.now_ns + int(self.rng.integers(1, 40 * self.every_ns))
            self.wake_at(self.next_ns)


class Tank(Component):
    count: int = 3
    store = True
    p_set_kw = Input("kW", 0.0)
    p_kw = Output("kW")
    energy_kwh = Output("kWh", phase="advance")
    since = State(record=False, initial=0.0)

    def setup(self):
        self.labels = [f"t{number}" for number in range(self.count)]

    def advance(self, now):
        self.energy_kwh += self.p_kw * (now - self.since) / 3600
        self.since = now

    def apply(self, now):
        self.p_kw = np.clip(self.p_set_kw, -5, 5)

    def finish(self, now):
        self.advance(now)

    def summary(self):
        return {"energy_kwh": self.energy_kwh.sum()}


class Follower(Controller):
    gain: float = 1.0
    pause_s: float = 0.0
    level_kw = Input("kW")
    energy_kwh = Input("kWh")
    p_set_kw = Output("kW")
    history = State(record=False, initial=[])

    def step(self, now):
        self.history = [*self.history[-3:], self.level_kw.copy()]
        self.p_set_kw = self.gain * np.mean(self.history, axis=0) - self.energy_kwh
        if self.pause_s and not os.environ.get("NO_PAUSE"):
            time.sleep(self.pause_s)
'''

SCENARIO = """
start = 2024-06-21T12:00:00
timezone = "America/Denver"
duration = "10 min"
every = "1 s"
seed = 4

[components.weather]
type = "parts.py:Weather"

[components.tank]
type = "parts.py:Tank"
every = "1 min"

[components.control]
type = "parts.py:Follower"
controls = "tank"
every = "5 s"
inputs.level_kw = "weather.level_kw"

[[events]]
at = "4 min"
set = { "control.gain" = 2.0 }
"""


@pytest.fixture
def day(tmp_path):
    """A scenario file with plug-ins of every kind of state, and no physics to compile."""
    folder = tmp_path / "my day"
    folder.mkdir()
    (folder / "parts.py").write_text(textwrap.dedent(PARTS))
    (folder / "day.toml").write_text(SCENARIO)
    return folder / "day.toml"


@pytest.fixture
def scenario():
    """Build a scenario dict from component tables."""

    def build(duration="3 s", every="1 s", events=(), record=None, **components):
        top = {"start": "2024-06-21T00:00:00", "duration": duration, "every": every, "events": list(events)}
        return top | {"components": components, "record": record}

    return build
