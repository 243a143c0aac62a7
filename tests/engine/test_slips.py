"""Mistakes that newcomers make in their own classes and on the command line."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim import Component, Controller, Duration, Input, Output

TANK = """
import sys

import numpy as np
from cosim import *

class Tank(Component):
    p_set_kw = Input("kW", 0.0)
    level_kw = Output("kW")

    def apply(self, now):
        self.level_kw = self.p_set_kw

class Rule(Controller):
"""
PORT = " p_set_kw = Output('kW')\n"
STEP = " def step(self, now): self.p_set_kw = 1\n"
SCENARIO = """
start = 2024-06-21T12:00:00
duration = "3 s"
every = "1 s"
components.tank.type = "mine.py:Tank"
components.rule = { type = "mine.py:Rule", controls = "tank" }
"""


def write(body=PORT + STEP):
    Path("mine.py").write_text(TANK + body)
    Path("mine.toml").write_text(SCENARIO)
    return "mine.toml"


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        (PORT + " def step(self): pass", 2, "write `def step(self, now)`"),
        (PORT + " def step(self, now): yield 1", 2, "step() cannot yield"),
        (" p_set_kw: Output('kW')\n" + STEP, 2, "write `p_set_kw = Output(...)`"),
        (" p_set_kw = Output\n" + STEP, 2, "lacks its brackets"),
        (" p_set_kw = Output('kW'),\n" + STEP, 2, "a comma follows"),
        (STEP + " def __init__(self): self.p_set_kw = Output('kW')", 2, "move it to the class's body"),
        (PORT + STEP + " def initialize(self): self.total = State()", 2, "move it to the class's body"),
        (PORT + STEP + " name = Output()", 2, "rename that output"),
        (PORT + STEP + " grid = Output(size=(2, 3))", 2, "one dimension"),
        (PORT + STEP + " rows = Table({'kW/h': ''})", 2, "cannot name a column"),
        (PORT + STEP + " def setup(self): len(self.p_set_kw)", 2, "from initialize() on"),
        (PORT + " def step(self, now): self.p_set_kW = 1", 0, "(is 'p_set_kW' misspelt?)"),
        (PORT + " def step(self, now): return 1", 0, "no method writes its output 'p_set_kw'"),
        (PORT + " def step(self, now): sys.exit()", 1, "raise cosim.RunError"),
        (PORT + " def step(self, now): self.p_set_kw = max(np.ones(2), 0)", 1, "use np.where, np.maximum"),
        (PORT + STEP + " power = Input('kW')", 2, "'tank' has no such output; choose from level_kw"),
        (PORT + STEP + " def close(self): 1 / 0", 0, "failed to close: ZeroDivisionError"),
    ],
)
def test_a_slip_in_a_class_is_named(command, body, status, message):
    result = command("run", write(body))
    assert result.returncode == status
    assert message in result.stderr


@pytest.mark.parametrize(
    "step",
    [
        STEP,
        " def step(self, now): self._act()\n def _act(self): np.negative(1, out=self.p_set_kw)",
        " def step(self, now): getattr(self, 'p_set_kw')[:] = 1",
        " def step(self, now): act(self)\ndef act(rule): rule.p_set_kw = 1",
    ],
)
def test_a_sound_class_gets_no_notice(command, step):
    result = command("run", write(PORT + step))
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run mine.toml -o mine.toml --force", "name it like mine.h5"),
        ("run mine.toml -o out.csv", "`cosim export` then writes CSV"),
        ("run mine", "did you mean 'mine.toml'?"),
        ("list distrct-day", "did you mean 'district-day'?"),
        ("check mine.toml --set timezone=CEST", "use an IANA name"),
        ("check mine.toml --set timezone=Denver", "did you mean 'America/Denver'?"),
        ("check mine.toml --set rule.enabled=False", "should be true or false"),
        ("check mine.toml --set rule.type=Rule", "'FILE.py:Rule'"),
        ("check mine.toml --set rule.controls=tank,pump", 'write a list: ["tank", "pump"]'),
        ("check mine.toml --set events.at=1s", "[[events]]"),
        ("check mine.toml --set tank.inputs.p_set_kw=0,5", "write decimals with a point"),
        ("check mine.toml --set tank.inputs.p_set_kw=.", "should be a number"),
        ("export o.h5 tank -o out.xlsx", "export writes CSV"),
        ("export o.h5 tank -o out.csv --start 1h", "leave none of that"),
        ("export o.h5 tank -o out.csv --start 12:00", "write it like 2024-06-21T12:00:00"),
        ("info .", "is a folder"),
    ],
)
def test_a_slip_in_a_command_is_named(command, arguments, message):
    write()
    if "o.h5" in arguments:
        cosim.run("mine.toml", "o.h5")
    result = command(*arguments.split())
    assert result.returncode == 2
    assert message in result.stderr
    assert Path("mine.toml").read_text() == SCENARIO


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        (" seen = []\n def step(self, now): self.seen.append(now)", 2, "`seen = State(record=False)`"),
        (
            " def setup(self): self._rng = np.random.default_rng(1)\n def step(self, now): self._rng.random()",
            2,
            "draw from self.rng",
        ),
        (" def setup(self): self._rng = self.stream('a')\n def step(self, now): self._rng.random()", 0, "continuing"),
        (" def step(self, now): pass\n def restored(self): 1 / 0", 1, "'rule' failed to resume: ZeroDivisionError"),
    ],
)
def test_resume_never_goes_on_from_part_of_the_state(command, body, status, message):
    with cosim.Simulation(write(body), "o.h5") as simulation:
        simulation.step()
    result = command("resume", "o.h5", "--trust")
    assert result.returncode == status
    assert message in result.stderr


@pytest.mark.parametrize(
    ("memory", "advice"), [("", "cosim resume 'my run.h5' --trust"), ("; self.last = now", "it cannot be resumed")]
)
def test_the_advice_after_ctrl_c_is_true(command, memory, advice):
    step = f" def step(self, now): import signal; signal.raise_signal(signal.SIGINT){memory}"
    result = command("run", write(step), "-o", "my run.h5")
    assert result.returncode == 130
    assert advice in result.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="needs RLIMIT_FSIZE")
def test_a_disk_that_is_full_from_the_start_leaves_no_file(command):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    command = [sys.executable, "-B", "-c", f"from cosim.cli import main; {limit}; main()", "run", write(), "-o", "o.h5"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (result.returncode, Path("o.h5").exists()) == (1, False)
    assert "Nothing was recorded" in result.stderr


def test_the_default_of_a_duration_may_be_text(scenario):
    class Waits(Controller):
        delay: Duration = "2 min"
        longest: Duration | None = "1 h"

        def step(self, now):
            pass

    with cosim.Simulation(scenario(rule={"type": Waits})) as simulation:
        assert (simulation.components["rule"].delay, simulation.components["rule"].longest) == (120, 3600)


def test_an_entry_set_from_python_and_one_set_by_an_event_each_keep_their_time(scenario, tmp_path):
    class Weighs(Controller):
        weights: dict[str, float] = {}
        total = Output()

        def step(self, now):
            self.total = sum(self.weights.values())

    events = [{"at": "2 s", "set": {"rule.weights.late": 10}}]
    with cosim.Simulation(scenario(rule={"type": Weighs}, events=events), tmp_path / "o.h5") as simulation:
        simulation.step()
        simulation.set("rule.weights.early", 1)
        simulation.run()
    assert simulation.recording["rule.total"].to_numpy().ravel().tolist() == [0, 1, 11]
    assert cosim.replay(tmp_path / "o.h5", set={"rule.type": Weighs}).difference(simulation.recording) is None


def test_a_fleet_as_large_as_the_network_still_reads_its_own_nodes(scenario):
    class Network(Component):
        v_pu = Output("pu")

        def setup(self):
            self.labels = ["a", "b", "c"]

        def solve(self, now):
            self.v_pu = [1, 2, 3]

    class Fleet(Component):
        v_pu = Input("pu")

        def setup(self):
            self.labels, self.nodes = ["b", "c", "c#2"], ["b", "c", "c"]

        def observe(self, now):
            pass

    parts = scenario(network={"type": Network}, fleet={"type": Fleet, "inputs": {"v_pu": "network.v_pu"}})
    with cosim.Simulation(parts) as simulation:
        simulation.step()
        np.testing.assert_array_equal(simulation["fleet.v_pu"], [2, 3, 3])


def test_the_keys_of_a_nested_table_are_listed_once():
    from pydantic import BaseModel

    from cosim.description import describe

    class Source(BaseModel):
        file: str

    class Reads(Component):
        first: Source | None = None
        second: Source | None = None

    parameters = describe(Reads)["parameters"]
    assert list(parameters) == ["first", "first.file", "second"]
    assert "`first`" in parameters["second"]["doc"]


def test_a_store_spends_the_time_before_an_event_under_its_old_parameters(scenario, tmp_path):
    class Fills(Component):
        store = True
        rate: float = 1.0
        gain: float = 1.0
        level = Output()
        since = cosim.State(record=False)

        def advance(self, now):
            self.level += self.gain * self.rate * (now - self.since)
            self.since = now

    events = [{"at": "3 s", "set": {"tank.rate": 5, "tank.gain": 2}}, {"at": "4 s", "set": {"tank.rate": 0}}]
    with cosim.Simulation(scenario("20 s", "10 s", events, tank={"type": Fills}), tmp_path / "o.h5") as simulation:
        simulation.run()
        with pytest.raises(cosim.InputError, match="no next instant"):
            simulation.set("tank.rate", 1)
    assert simulation.recording["tank.level"].to_numpy().ravel().tolist() == [0, 3, 13, 13]
    assert len(simulation.recording.read("tank.level", start=np.datetime64("2024-06-21T00:00:04"))) == 2


def test_a_scenario_of_the_wrong_type_is_bad_input():
    with pytest.raises(cosim.InputError, match="a path, a bundled name or a dict, not NoneType"):
        cosim.run(None)


def test_a_slip_inside_one_form_of_a_parameter_does_not_bring_up_its_other_forms():
    with pytest.raises(cosim.InputError) as refused:
        cosim.Simulation("radio-mesh", set={"mesh.flows": [{"from": "1", "dest": "2"}]})
    assert [problem.split(": ")[1] for problem in refused.value.problems] == [
        "components.mesh.flows[1].to",
        "components.mesh.flows[1].dest",
    ]
