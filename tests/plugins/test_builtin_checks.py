"""Built-in types are held to the checks that users run on their own."""

import tomllib

import pytest

from cosim.discovery import bundled_scenarios, registered
from cosim.testing import _Check
from cosim.times import format_duration, parse_duration

# Short stretches of the bundled scenarios in which something happens.
STRETCHES = {
    "district-day": {"duration": "20 min", "every": "30 s", "radio.iterations": 200},
    "voltage-over-radio": {"duration": "30 s", "air.path_loss_db": 55},
    "ev-network": {"duration": "2 h"},
}
# These are driven from outside, and the tests of their replays stand in for these checks.
OUTSIDE = {"agent", "helics"}


def cases():
    """Give each built-in type to the first bundled scenario that uses it."""
    left = {name for name, points in registered().items() if points[0].value.startswith("cosim.")} - OUTSIDE
    scenarios = bundled_scenarios()
    for scenario in dict.fromkeys([*STRETCHES, *scenarios]):
        tables = tomllib.loads(scenarios[scenario].read_text(encoding="utf-8"))["components"]
        used = {table["type"]: name for name, table in tables.items() if table.get("enabled", True)}
        if new := sorted(left & used.keys()):
            left -= set(new)
            yield pytest.param(scenario, [used[kind] for kind in new], id=f"{scenario}: {' '.join(new)}")
    for kind in sorted(left):
        yield pytest.param(None, [], id=kind, marks=pytest.mark.skip(reason=f"no bundled scenario uses {kind}"))


def steps(scenario, count):
    data = tomllib.loads(bundled_scenarios()[scenario].read_text(encoding="utf-8"))
    return format_duration(min(count * parse_duration(data["every"]), parse_duration(data["duration"])))


@pytest.mark.parametrize(("scenario", "names"), list(cases()))
def test_built_in_types_are_deterministic_resume_and_take_other_sizes(scenario, names, tmp_path):
    # The checks of `check_component` in fewer runs. A resumed run that equals the first shows determinism too, and
    # does so for all components at once.
    check = _Check(scenario, names[0], STRETCHES.get(scenario) or {"duration": steps(scenario, 3)}, tmp_path)
    assert "equals" in check.checkpoints(cuts=[0.4])
    # The check of a controller resizes its fleet, which then needs none of its own.
    members = check.first._assembly.members
    fleets = {members[name].controlled[0].name for name in names if members[name].controlled}
    check.settings = {**check.settings, "duration": steps(scenario, 1)}
    for check.name in sorted(set(names) - fleets):
        assert not [line for line in check.shape(fewer=False) if " failed at " in line or "Error: " in line]
