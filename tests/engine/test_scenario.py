"""Reading and checking scenarios."""

from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim import Component, InputError, Output, Simulation
from cosim.times import format_duration, parse_duration


def problems(scenario, **options):
    with pytest.raises(InputError) as refusal:
        Simulation(scenario, **options)
    return refusal.value.problems


def test_every_problem_is_listed_at_once_with_file_key_and_fix(day):
    text = day.read_text().replace("seed", "sead").replace("weather.level_kw", "weather.level")
    text = text.replace('every = "1 min"', 'cuont = 2\nevery = "1 min"').replace('"control.gain"', '"control.gian"')
    day.write_text(f'{text}\n[components.sun]\ntype = "solr"\n[record]\nexclude = ["tank.p_kW"]\n')
    assert sorted(problem.removeprefix(f"{day}: ") for problem in problems(day)) == [
        "components.control.inputs.level_kw: 'weather' has no output 'level'; did you mean 'level_kw'?",
        "components.sun.type: unknown type 'solr'; did you mean 'solar'?",
        "components.tank.cuont: unknown key; did you mean 'count'?",
        "events[1].set.control.gian: unknown key; did you mean 'gain'?",
        "record.exclude: 'tank.p_kW' matches no signal; did you mean 'tank.p_kw'?",
        "sead: unknown key; did you mean 'seed'?",
    ]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("duration", 60, 'duration: 60 has no unit; write it as text, such as "60 s"'),
        ("every", "0 s", "every: should be longer than zero"),
        ("every", "5 m", "every: '5 m' is not a duration"),
        ("every", "1 ns", "every: makes over 1e+11 steps"),
        ("start", None, "start: missing"),
        ("start", "noon", "start: 'noon' is not a date and time"),
        ("start", "2024-03-10T02:30:00", "does not exist in America/Denver"),
        ("start", "2024-11-03T01:30:00", "write 2024-11-03T01:30:00-06:00 or 2024-11-03T01:30:00-07:00"),
        ("timezone", "America/Denvr", "did you mean 'America/Denver'?"),
        ("seed", -1, "seed: should be greater than or equal to 0"),
        ("tank.count", "many", "tank.count: should be a valid integer, not 'many'"),
        ("tank.count", 10**9, "tank.count: is over the limit"),
        ("tank.p_set_kw", 1, "tank.p_set_kw: is an input; write inputs.p_set_kw"),
        ("tank.type", None, "tank.type: missing"),
        ("tank.type", "part.py:Tank", "did you mean 'parts.py'?"),
        ("tank.type", "json:JSONDecoder", "is not a component"),
        ("control.gain", float("nan"), "control.gain: is not a number"),
        ("control.controls", "tnak", "control.controls: there is no component 'tnak'; did you mean 'tank'?"),
        ("control.controls", 3, "control.controls: should be a valid list"),
        ("control.via", "tank", "control.via: 'tank' is a parts.py:Tank, not a Link"),
        ("control.inputs.level_kw", None, "control.inputs.level_kw: is not wired and has no default"),
        ("control.inputs.level_kw", [1, 2], "has 2 values for 3 elements"),
        ("control.inputs.level_kw", "2 kWh", "cannot convert kWh to kW"),
        ("contrl.gain", 1, "--set contrl.gain: 'contrl' is no component or top-level key; did you mean 'control'?"),
        ("events", [{"at": "2020-01-01", "set": {"control.gain": 1}}], "events[1].at: is before the start"),
        ("events", [{"at": "1 s", "set": {"control.gain": "x"}}], "set.control.gain: should be a valid number"),
    ],
)
def test_one_fault_gives_one_message(day, monkeypatch, key, value, message):
    monkeypatch.chdir(day.parent)
    (problem,) = problems(day, set={key: value})
    assert message in problem


def test_a_plug_in_that_does_not_load_shows_its_line(day):
    (day.parent / "parts.py").write_text("import numpy\n\nx = (\n")
    assert all("parts.py, line 3" in problem for problem in problems(day))


def test_malformed_toml_shows_the_line_and_the_slip(day):
    day.write_text(day.read_text().replace('"10 min"', "10 min"))
    assert "line 4" in problems(day)[0]
    assert "in quotes" in problems(day)[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_scenarios_as_editors_save_them(day, encoding):
    expected = cosim.run(day).summary
    day.write_bytes(f"# Zo\u00eb's day\n{day.read_text()}".replace("\n", "\r\n").encode(encoding))
    assert cosim.run(day).summary == expected


@pytest.mark.parametrize(("start", "hours"), [("2024-03-10", 23), ("2024-11-03", 25)])
def test_a_local_day_across_a_clock_change(scenario, start, hours):
    class Hour(Component):
        hour = Output()

        def advance(self, now):
            self.hour = self.clock.local(self.clock.now_ns).hour

    settings = {"start": start, "timezone": "America/Denver"}
    frame = cosim.run(scenario("30 h", "1 h", clock={"type": Hour}), set=settings)["clock.hour"]
    assert len(frame.loc[start]) == hours
    assert list(frame.iloc[:, 0]) == list(frame.index.hour)
    assert set(frame.index[1:] - frame.index[:-1]) == {timedelta(hours=1)}


def test_random_numbers_depend_on_seed_and_name_alone(day):
    alone = cosim.run(day)["weather.level_kw"]
    crowd = cosim.run(day, set={"components.a": {"type": f"{day.parent / 'parts.py'}:Weather"}, "control.gain": 9})
    assert crowd["weather.level_kw"].equals(alone)
    assert not crowd["a.level_kw"].equals(alone)
    assert not cosim.run(day, seed=5)["weather.level_kw"].equals(alone)


def test_the_order_of_tables_changes_nothing(day):
    expected = cosim.run(day)
    top, *tables = day.read_text().split("\n\n")
    day.write_text("\n\n".join([top, *reversed(tables)]))
    assert cosim.run(day).difference(expected) is None


@given(st.integers(0, 10**18))
def test_durations_are_written_and_read_exactly(ns):
    assert parse_duration(format_duration(ns)) == ns


def test_compound_durations():
    assert parse_duration("1 h 30min") == parse_duration("1.5 hours") == parse_duration(timedelta(minutes=90))
