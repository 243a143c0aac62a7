"""What a newcomer meets: `cosim new`, `cosim list`, classes as types, broken packages and failing controllers."""

import json
import sys

import numpy as np
import pytest

import cosim
from cosim import Controller, Input, InputError, Output, RunError

TIMES = {"start": "2024-06-21T12:00:00", "duration": "6 s", "every": "1 s"}


def scenario(kind, **keys):
    pv = {"type": "solar", "count": 2, "rating_kva": 100, "inputs": {"available_pu": 0.6}}
    return {**TIMES, "components": {"pv": pv, "control": {"type": kind, "controls": "pv", **keys}}}


class Ramp(Controller):
    v_pu = Input("pu")
    q_set_kvar = Output("kvar")

    def step(self, now):
        self.q_set_kvar = now
        if now in (2, 3):
            raise ValueError("no luck")


def test_new_overwrites_nothing(here, command):
    (here / "my project").mkdir()
    (here / "my project/scenario.toml").write_text("mine")
    status, _, err = command("new", "my project")
    assert (status, "would overwrite" in err) == (2, True)
    assert [path.read_text() for path in (here / "my project").iterdir()] == ["mine"]
    status, _, err = command("new", "my project/scenario.toml")
    assert (status, "cannot write" in err) == (2, True)


def test_list_describes_a_class_of_ones_own(here, command):
    command("new", ".")
    status, out, _ = command("list", "controller.py:MyController")
    assert status == 0
    assert all(word in out for word in ("target_pu", "gain", "q_set_kvar", "kvar", "share"))


def test_a_failing_controller_stops_the_run_by_default():
    with pytest.raises(RunError, match=r"(?s)'control' failed at 2024-06-21 12:00:02.*no luck.*test_own_controller"):
        cosim.run(scenario(Ramp))


def test_hold_keeps_the_last_command_and_logs_each_failure():
    recording = cosim.run(scenario(Ramp, on_error="hold"))
    np.testing.assert_array_equal(recording["pv.q_kvar"].iloc[:, 0], [0, 1, 1, 1, 4, 5])
    assert recording.summary["control"]["errors_held"] == 2
    assert list(recording.log.query("kind == 'error'")["time"].dt.second) == [2, 3]


def test_a_class_with_no_file_runs_and_replays():
    cell = {"__name__": "__main__"}
    source = "import cosim\nclass Fixed(cosim.Controller):\n level: float\n q_set_kvar = cosim.Output('kvar')\n"
    exec(source + " def step(self, now): self.q_set_kvar = self.level", cell)
    recording = cosim.run(scenario(cell["Fixed"], level=7))
    assert (recording["pv.q_kvar"] == 7).all(axis=None)
    assert cosim.replay(recording, set={"control.type": cell["Fixed"]}).difference(recording) is None


def test_a_broken_package_stops_only_the_runs_that_name_it(here, command, monkeypatch):
    (here / "broken-1.0.dist-info").mkdir()
    (here / "broken-1.0.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1.0\n")
    (here / "broken-1.0.dist-info/entry_points.txt").write_text("[cosim.components]\nbroken = broken_plugin:Thing\n")
    (here / "broken_plugin.py").write_text("import a_package_that_is_not_there\n")
    monkeypatch.syspath_prepend(here)
    assert cosim.run(scenario(Ramp), set={"duration": "2 s"}).status == "complete"
    assert {"broken", "solar"} <= set(json.loads(command("list", "--json")[1])["components"])
    assert command("list")[0] == 0
    with pytest.raises(InputError, match=r"cannot load 'broken'.*a_package_that_is_not_there"):
        cosim.run(scenario("broken"))


@pytest.mark.parametrize(("package", "extra"), [("gymnasium", "gym"), ("helics", "helics")])
@pytest.mark.parametrize("has_pip", [True, False])
def test_a_missing_extra_names_the_command_that_installs_it(package, extra, has_pip, monkeypatch):
    monkeypatch.setattr("cosim.bridges.extras.find_spec", lambda name: has_pip)
    install = "-m pip install" if has_pip else "`uv pip install --python .*"
    monkeypatch.setitem(sys.modules, package, None)
    uses = {
        "gym": lambda: cosim.make_env(scenario(Ramp), observe=["pv.v_pu"], control={}, reward="pv.p_kw"),
        "helics": lambda: cosim.run(scenario("helics", subscribe={"q_set_kvar": "kvar"})),
    }
    with pytest.raises(InputError, match=f"extra '{extra}'.*{install} {package}`"):
        uses[extra]()
