"""The main job, at a coarser step or over a few hours."""

from pathlib import Path

import numpy as np
import pytest

import cosim

CONTROLLERS = ("voltage", "shaving", "scheduler")
RADIO = ("air", "mesh", "radio")
FLEETS = {"homes": 1, "garage": 1, "cars": 1, "batteries": 1, "pv": -1, "wind": -1}
SIGNALS = ["*.p_kw", "feeder.l*_kw", "*.available_kw", "cars.total_kw"]
QUICK = {"record.precision": "double", "record.include": SIGNALS, "record.exclude": []}


def without(*names):
    return {f"{name}.enabled": False for name in names}


@pytest.fixture(scope="module")
def controlled():
    return cosim.run("district-day", set=QUICK | {"every": "1 min"})


@pytest.fixture(scope="module")
def uncontrolled():
    return cosim.run("district-day", set=QUICK | {"every": "1 min"} | without(*CONTROLLERS, *RADIO))


def test_control_removes_the_evening_peak(controlled, uncontrolled):
    assert 18 <= uncontrolled["feeder.p_kw"].iloc[:, 0].idxmax().hour <= 20
    assert controlled.summary["feeder"]["peak_kw"] < 0.7 * uncontrolled.summary["feeder"]["peak_kw"]


def test_control_removes_most_voltage_violations():
    # Clouds pass within a minute, so this needs the scenario's own step. The cars are away until the afternoon.
    morning = QUICK | {"duration": "7 h"} | without("scheduler", *RADIO)
    before = cosim.run("district-day", set=morning | without(*CONTROLLERS)).summary["feeder"]
    after = cosim.run("district-day", set=morning).summary["feeder"]
    assert before["outside_band_node_minutes"] > 100
    assert after["outside_band_node_minutes"] < 0.5 * before["outside_band_node_minutes"]
    assert after["tap_operations"] < 0.5 * before["tap_operations"]


def test_the_cars_are_charged_at_night_by_negotiation_over_the_radio(controlled):
    cars, mesh = controlled.summary["cars"], controlled.summary["mesh"]
    assert cars["sessions"] + controlled.summary["garage"]["sessions"] >= 100
    assert cars["delivered_kwh"] > 0.99 * cars["requested_kwh"]
    assert 1 <= controlled["cars.total_kw"].iloc[:, 0].idxmax().hour <= 5
    assert 0 < mesh["negotiation_lost"] < 0.2 * mesh["negotiation_sent"]


def test_power_balances_at_every_row(controlled):
    source = controlled["feeder.p_kw"].iloc[:, 0]
    drawn = controlled["feeder.load_kw"].iloc[:, 0] + controlled["feeder.loss_kw"].iloc[:, 0]
    for fleet, sign in FLEETS.items():
        drawn += sign * controlled[f"{fleet}.p_kw"].sum(axis=1).reindex(source.index, method="ffill")
    assert np.abs(source - drawn).to_numpy().max() < 0.02  # the solver's tolerance, on 4 MW


def test_the_controllers_do_not_change_the_weather(controlled, uncontrolled):
    for signal in ("pv.available_kw", "wind.available_kw", "homes.p_kw"):
        steps = uncontrolled[signal].resample("1min").first()
        assert controlled[signal].loc[steps.index].equals(steps)


def test_the_bundled_data_is_small_and_credited():
    folder = Path(__file__).parents[2] / "scenarios" / "data"
    files = [path for path in folder.iterdir() if path.is_file()]
    assert sum(path.stat().st_size for path in files) < 1e6
    data = [path.name for path in files if path.suffix not in (".md", ".py", ".toml")]
    assert [name for name in data if name not in (folder / "SOURCES.md").read_text(encoding="utf-8")] == []
