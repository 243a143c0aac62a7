"""The command line: output, messages and exit status."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cosim

FEEDER = """
start = 2024-06-21T12:00:00
duration = "3 s"
every = "1 s"

[components.feeder]
type = "feeder"
network = "ieee13"

[components.pv]
type = "solar"
feeder = "feeder"
at = "675.1"
rating_kva = 100
inputs.available_pu = 0.6
"""


def test_run_prints_a_summary_and_never_overwrites(day, command):
    assert "energy_kwh" in command("run", day).stdout
    result = json.loads(command("run", day, "--json", "--set", "duration=1 min", "--seed", "7").stdout)
    recording = cosim.load(result["recording"])
    assert result == {"recording": str(Path("recordings/day-2.h5")), "status": "complete", "summary": recording.summary}
    assert (recording.seed, recording.scenario["duration"]) == (7, "1 min")
    assert command("run", day, "-o", "recordings/day.h5").returncode == 2


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("pv.ratng_kva=1", "components.pv.ratng_kva: unknown key; did you mean 'rating_kva'?"),
        ("pv.inputs.q_set_kvar=feeder.p_kw", "cannot convert kW to kvar"),
        ("pv.at=6755.1", "components.pv.at: "),
        ("feeder.network=mine.dss", "components.feeder.network: "),
        ("duration", "write KEY=VALUE"),
    ],
)
def test_bad_input_gets_a_short_message_and_status_2(command, setting, message):
    Path("pv.toml").write_text(FEEDER)
    for verb in ("check", "run"):
        result = command(verb, "pv.toml", "--set", setting)
        assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
        assert message in result.stderr
    assert not Path("recordings").exists()


def test_an_unknown_scenario_suggests_a_bundled_one(command):
    assert "did you mean 'district-day'?" in command("run", "district_day").stderr


def test_an_exception_in_a_controller_shows_its_line_and_the_time(day, command):
    parts = day.parent / "parts.py"
    parts.write_text(parts.read_text() + "        np.zeros(2).reshape(2 + int(now >= 65))\n")
    result = command("run", day, "-o", "day.h5", "--json")
    assert (result.returncode, json.loads(result.stdout)["status"]) == (1, "failed")
    assert "'control' failed at 2024-06-21 12:01:05-06:00 (65 s into the run): ValueError" in result.stderr
    line = len(parts.read_text().splitlines())
    assert f"parts.py, line {line}, in step: np.zeros(2).reshape" in result.stderr
    assert len(cosim.load("day.h5")["control.p_set_kw"]) == 13


def test_paths_in_set_are_relative_to_the_working_folder(day, command):
    Path("parts.py").write_text((day.parent / "parts.py").read_text().replace("-5, 5", "0, 0"))
    result = command("run", day, "--set", "tank.type=parts.py:Tank", "-o", "day.h5", "--json")
    assert json.loads(result.stdout)["summary"]["tank"] == {"energy_kwh": 0}
    assert command("replay", "day.h5", "--verify", "--trust").returncode == 0


def test_check_estimates_the_recording(day, command):
    settings = {"duration": "1 h", "weather.count": 300, "tank.count": 300}
    text = command("check", day, *(f"--set={key}={value}" for key, value in settings.items())).stdout
    megabytes = float(re.search(r"about ([\d.]+) MB", text)[1])
    assert megabytes * 1e6 == pytest.approx(cosim.run(day, set=settings, output="day.h5").path.stat().st_size, rel=0.1)


def test_info(day, command):
    cosim.run(day, "day.h5")
    facts = json.loads(command("info", "day.h5", "--json").stdout)
    assert facts["signals"]["control.p_set_kw"] == {"unit": "kW", "rows": 120, "elements": 3}
    assert facts["end"] == "2024-06-21T12:10:00-06:00"
    assert "weather.gusts" in command("info", "day.h5").stdout


def test_list(day, command):
    everything = json.loads(command("list", "--json").stdout)
    assert set(everything) == {"scenarios", "components"}
    assert "district-day" in everything["scenarios"]
    assert "feeder" in everything["components"]
    tank = json.loads(command("list", f"{day.parent / 'parts.py'}:Tank", "--json").stdout)
    assert tank["parameters"]["count"] == {"type": "integer", "default": "3", "doc": ""}
    assert tank["inputs"]["p_set_kw"] == {"unit": "kW", "default": "0", "doc": ""}
    assert "rating_kva" in command("list", "solar").stdout
    assert command("list", "solr").returncode == 2


def test_help_imports_no_numerical_library():
    code = "import sys, cosim.cli; print({'numpy', 'pydantic', 'h5py', 'pandas'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_what_a_plug_in_prints_stays_out_of_the_json(day, command):
    parts = day.parent / "parts.py"
    parts.write_text(parts.read_text() + "        print('step')\n\nprint('loaded')\n")
    result = command("run", day, "--json")
    assert json.loads(result.stdout)["status"] == "complete"
    assert result.stderr.count("step") == 120
