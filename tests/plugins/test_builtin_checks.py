"""Built-in types are held to the checks that users run on their own."""

import tomllib

import pytest

from cosim.discovery import bundled_scenarios, registered
from cosim.testing import _Check
from cosim.times import format_duration, parse_duration

# Short stretches of the bundled scenarios in which something happens.
STRETCHES = {
    "district-day": {"duration": "40 min", "every": "30 s", "radio.iterations": 200},
    "voltage-over-radio": {"duration": "30 s", "air.path_loss_db": 55},
    "ev-network": {"duration": "4 h"},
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


def twelve_steps(scenario):
    data = tomllib.loads(bundled_scenarios()[scenario].read_text(encoding="utf-8"))
    return {"duration": format_duration(min(12 * parse_duration(data["every"]), parse_duration(data["duration"])))}


@pytest.mark.parametrize(("scenario", "names"), list(cases()))
def test_built_in_types_are_deterministic_resume_and_take_other_sizes(scenario, names, tmp_path):
    # As `check_component` does, but with the first two checks, which cover the whole run, done once for all names.
    check = _Check(scenario, names[0], STRETCHES.get(scenario) or twelve_steps(scenario), tmp_path)
    assert "equal" in check.determinism()
    assert "equals" in check.checkpoints()
    for check.name in names:
        print(check.name, check.shape())
