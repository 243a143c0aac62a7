"""The examples on the pages about devices run as written."""

import re
import shlex

import pytest

import cosim


def test_the_examples_of_devices(follow):
    follow("devices.md")
    east, west = cosim.load("roof.h5")["pv.p_kw"].between_time("09:00", "11:00").sum()
    assert east > 1.2 * west
    drawn = cosim.load("peak.h5")["feeder.p_kw"].iloc[:, 0]
    assert drawn.between_time("17:30", "17:30").item() > 2700  # a sudden rise passes for one step
    assert drawn.between_time("17:35", "18:25").to_numpy() == pytest.approx(2300, abs=5)


def test_the_commands_of_the_district_day_run_for_a_minute(checkout, command, here):
    page = (checkout / "docs" / "district-day.md").read_text(encoding="utf-8")
    _, with_control, without, compare = (shlex.split(line) for line in re.findall(r"^cosim (.*)", page, re.M))
    everything = shlex.split(re.search(r"`(--set record.*?)`", page)[1])
    for words in (with_control + everything, without):
        assert command(*words, "--set", "duration=1 min")[0] == 0
    assert "peak_kw" in command(*compare)[1]
    assert ["air.h" in cosim.load(name) for name in ("with.h5", "without.h5")] == [True, False]
