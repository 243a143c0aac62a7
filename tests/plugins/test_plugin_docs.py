"""The pages on plug-ins, followed literally: their files are saved, and their commands and code are run."""

import re
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import cosim


def test_the_page_on_controllers_from_cosim_new_to_an_installed_package(follow, here):
    printed = follow("writing-a-controller.md")
    assert "4 passed" in printed
    assert float(re.search(r"\{'used_kwh': ([\d.]+)\}", printed)[1]) == pytest.approx(1.0)
    assert "Rest near 1 pu" in printed  # from `cosim list dead_band`
    assert Path(sys.modules["dead_band"].__file__).parent == here / "site"
    assert cosim.load("packaged.h5").components["control"] == "dead_band"
    assert cosim.load("packaged.h5").difference(cosim.load("own.h5")) is None
    assert cosim.replay("packaged.h5").difference(cosim.load("packaged.h5")) is None


def test_the_page_on_learning(follow):
    pytest.importorskip("gymnasium")
    highest, seeds = follow("learning-agents.md").splitlines()
    assert 1.0 < float(highest) < 1.2
    assert seeds == "seeds 3 4"


def test_the_page_on_helics(follow, checkout, here):
    pytest.importorskip("helics")
    shutil.copytree(checkout / "examples", here / "examples")
    assert "bit for bit" in follow("helics.md")
    assert list(pd.read_csv("tank.csv").iloc[:, -1]) == pytest.approx(range(20, 30))
    table = re.search(r"```toml\n(.*?)```", (checkout / "docs/helics.md").read_text(encoding="utf-8"), re.S)[1]
    assert table in (here / "examples/helics/scenario.toml").read_text()


def test_the_page_on_sweeps(follow, here):
    assert "8 of 8 runs are complete" in follow("sweeps.md")
    # The Python call names the same runs as the command, so it had nothing left to do.
    assert len((here / "study/runs.jsonl").read_text().splitlines()) == 8
