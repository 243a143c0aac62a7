"""The `series` component, through whole runs."""

import subprocess
import sys
from datetime import date, datetime, timedelta

import numpy as np
import pytest

import cosim
from cosim import Component, InputError, Output, Simulation

HOUR = 3600 * 10**9


def rows(first, minutes, values, header="time,p [kW]"):
    start = datetime.fromisoformat(first)
    lines = [f"{start + timedelta(minutes=minutes * n)},{value}" for n, value in enumerate(values) if value is not None]
    return "\n".join([header, *lines])


def scenario(start="2024-06-21T00:00:00", duration="4 h", every="1 h", zone="UTC", **table):
    table = {key.rstrip("_"): value for key, value in table.items()}
    top = {"start": datetime.fromisoformat(start), "timezone": zone, "duration": duration, "every": every}
    return top | {"components": {"s": {"type": "series", **table}}}


@pytest.fixture
def play(write, caplog):
    """The values of a series at each instant of a run. `play.notices` has what it said."""

    def play(content=None, **keys):
        if content is not None:
            keys["file"] = str(write(content))
        caplog.clear()
        recording = cosim.run(scenario(**keys))
        play.notices = "\n".join(recording.log["message"])
        play.recording = recording
        values = np.concatenate([block for _, block in recording.blocks("s.value")])
        return values[:, 0].tolist() if values.shape[1] == 1 else values.tolist()

    return play


def test_a_run_that_starts_later_reads_the_rows_of_its_time(play):
    assert play(rows("2024-06-20", 60, range(48)), start="2024-06-21T05:00:00", duration="2 h") == [29, 30]
    assert play.recording.unit("s.value") == "kW"


def test_hold_and_linear(play):
    content = rows("2024-06-21", 60, [0, 4, 2])
    assert play(content, duration="3 h", every="30 min") == [0, 0, 4, 4, 2, 2]
    assert play(content, duration="3 h", every="30 min", interpolate="linear", scale=2) == [0, 4, 8, 6, 4, 4]


def test_means_of_intervals_are_interpolated_between_their_middles(play):
    content = rows("2024-06-21T01:00", 60, [0, 4, 2], "hour ending,p")
    assert play(content, duration="3 h", every="30 min", interpolate="linear") == [0, 0, 2, 4, 3, 2]
    unmarked = rows("2024-06-21", 60, [0, 4, 2])
    assert play(unmarked, duration="3 h", every="30 min", interpolate="centered") == [0, 0, 2, 4, 3, 2]


@pytest.mark.parametrize("every", ["7 min", "10 min", "1 h", "90 s"])
@pytest.mark.parametrize("interpolate", ["hold", "linear"])
def test_averaging_onto_a_coarser_step_conserves_energy(play, every, interpolate):
    energy = np.random.default_rng(1).uniform(0, 1, 240).round(4)
    power = play(rows("2024-06-21", 1, energy, "time,use [kWh]"), every=every, interpolate=interpolate)
    times = np.concatenate([time for time, _ in play.recording.blocks("s.value")])
    assert np.dot(power, np.diff(times, append=4 * HOUR) / HOUR) == pytest.approx(energy.sum(), rel=1e-12)


@pytest.mark.parametrize(
    ("day", "hours"), [("2024-03-10", [0, 1, *range(3, 24)]), ("2024-11-03", [0, 1, 1, *range(2, 24)])]
)
def test_a_run_across_a_clock_change_plays_each_local_row_once(play, day, hours):
    content = "time,p [kW]\n" + "".join(f"{day} {hour:02}:00,{row}\n" for row, hour in enumerate(hours))
    played = play(content, start=f"{day}T00:00:00", zone="America/Denver", duration=f"{len(hours)} h")
    assert played == list(range(len(hours)))
    assert list(play.recording["s.value"].index.hour) == hours


def test_a_file_that_ends_early_is_refused_with_its_range(play):
    content = rows("2024-06-21", 60, [1, 2, 3])
    with pytest.raises(InputError, match=r"covers 2024-06-21 00:00 to 2024-06-21 03:00, but the run needs .* 04:00"):
        play(content)
    assert play(content, fill=0) == [1, 2, 3, 0]
    assert "filled with 0" in play.notices
    assert play(content, fill="hold", start="2024-06-20T23:00:00", duration="5 h") == [1, 1, 2, 3, 3]
    assert play(content, repeat=True, start="2024-06-20T23:00:00", duration="6 h") == [3, 1, 2, 3, 1, 2]
    assert play(content, repeat=True, every="2 h", duration="6 h") == [1.5, 2, 2.5]


@pytest.mark.parametrize("hole", [None, "n/a"])
def test_short_gaps_are_bridged_and_long_ones_refused(play, hole):
    short = rows("2024-06-21", 60, [1, hole, 3, 4, 5, 6])
    assert play(short) == [1, 1, 3, 4]
    assert "a gap from 2024-06-21 01:00 to 2024-06-21 02:00, bridged" in play.notices
    assert play(short, interpolate="linear") == [1, 2, 3, 4]
    long = rows("2024-06-21", 60, [1, hole, hole, 4, 5, 6, 7])
    with pytest.raises(InputError, match=r'no values from 2024-06-21 01:00 to 2024-06-21 03:00.*`gap_max = "2 h"`'):
        play(long)
    assert play(long, gap_max="2 h", interpolate="linear") == [1, 2, 3, 4]
    assert play(long, fill=0, interpolate="linear", every="30 min") == [1, 1, 0, 0, 0, 0, 4, 4.5]
    assert play(long, start="2024-06-21T03:00:00") == [4, 5, 6, 7]
    assert "gap" not in play.notices


def test_each_column_has_its_own_gaps(play):
    content = rows("2024-06-21", 60, ["1,10", ",20", "3,", "4,40"], "time,a,b")
    assert play(content, column=["b", "a"]) == [[10, 1], [20, 1], [20, 3], [40, 4]]
    assert play.recording.labels("s.value") == ["b", "a"]


def test_from_plays_another_date_at_the_same_time_of_day(play):
    content = rows("2019-01-10", 60, range(48))
    keys = {"start": "2024-06-21T06:00:00", "zone": "Europe/Berlin", "duration": "2 h"}
    assert play(content, from_=date(2019, 1, 11), **keys) == [30, 31]
    assert play(content, from_="2019-01-11", **keys) == [30, 31]
    assert play(content, from_=datetime(2019, 1, 11), **keys) == [24, 25]
    assert play(content, from_="2019-01-10T12:00", **keys) == [12, 13]
    with pytest.raises(InputError, match="`from = 2019-01-10`"):
        play(content, **keys)


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", [0, 1, 3, 4]), ("2024-10-27", [0, 1, 2, 2])])
def test_a_typical_day_follows_the_clock(play, day, hours):
    keys = {"start": f"{day}T00:00:00", "zone": "Europe/Berlin"}
    assert play("hour,p\n" + "".join(f"{hour},{hour}\n" for hour in range(24)), **keys) == hours


def typical_year(spliced):
    """Hourly rows whose values spell their month, day and hour."""
    lines = []
    for hour in range(8760):
        t = datetime(2001, 1, 1) + timedelta(hours=hour)
        stamp = f"{t:%m/%d}/{1980 + t.month * 5 % 17},{t.hour + 1:02}:00" if spliced else f"{t:%m,%d,%H}"
        lines.append(f"{stamp},{t:%m%d%H}")
    return "\n".join(["Date,Time,p" if spliced else "Month,Day,Hour,p", *lines])


@pytest.mark.parametrize("spliced", [False, True])
def test_a_typical_year_stays_aligned_under_a_leap_year(play, spliced):
    content = typical_year(spliced)
    played = play(content, start="2024-02-28T00:00:00", duration="72 h")
    assert played == [day * 100 + hour for day in (228, 228, 301) for hour in range(24)]
    assert "29 February repeats the 28th" in play.notices
    assert play(content, start="2024-12-31T22:00:00") == [123122, 123123, 10100, 10101]
    assert play(content, start="2024-07-01T13:00:00", zone="America/Denver", duration="1 h") == [70112]


def test_a_leap_day_in_a_typical_year_is_left_out_of_other_years(play):
    content = "date,p\n28 Feb,1\n29 Feb,2\n1 Mar,3\n"
    assert play(content, start="2023-02-28T00:00:00", duration="2 d", every="1 d") == [1, 3]
    assert play(content, start="2024-02-28T00:00:00", duration="3 d", every="1 d") == [1, 2, 3]


def test_rows_without_times_begin_with_the_run(play):
    assert play("1\n2\n3\n4\n", step="1 s", every="2 s", duration="4 s") == [1.5, 3.5]
    with pytest.raises(InputError, match="has none"):
        play("1\n2\n", step="2 h", from_=date(2020, 1, 1))


def test_values_in_the_scenario(play):
    assert play(values=[1, 2, 3, 4]) == [1, 2, 3, 4]
    assert play(values=[[1, 5], [2, 6]], step="2 h", column=["a", "b"], unit="kW") == [[1, 5], [1, 5], [2, 6], [2, 6]]
    assert play(values={"0 s": 1, "90 min": 2}) == [1, 1, 2, 2, 2]
    assert play.recording["s.value"].index[2].minute == 30
    assert play(values={"02:00": 3, "22:00": 1}, duration="26 h") == [1, 1, *[3] * 20, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "either a `file` or"),
        ({"values": []}, "at least one row"),
        ({"values": [[1], [1, 2]]}, "same number"),
        ({"values": [1, 2]}, "covers"),
        ({"values": [float("nan")]}, "finite"),
        ({"values": {"noon": 1}}, "not a duration"),
        ({"values": [1] * 4, "decimal": ","}, "is for data files"),
        ({"values": [1] * 4, "from": 2019}, "should be a date"),
        ({"content": rows("2024-06-21", 60, range(4)), "unit": "kWw"}, "is not known"),
        ({"content": rows("2024-06-21", 60, range(4)), "timezone": "Berlin"}, "is not known"),
        ({"content": rows("2024-06-21", 60, range(4)), "energy": "meter"}, "needs a unit of energy"),
        ({"content": rows("2024-06-21", 60, ["1,2"] * 4, "time,a,b")}, 'set `column` to one of "a", "b"'),
    ],
)
def test_bad_parameters(play, keys, message):
    with pytest.raises(InputError, match=message):
        play(**keys)


def test_the_headers_unit_is_converted_on_the_wire(write):
    table = scenario(file=str(write(rows("2024-06-21", 15, [0.5] * 16, "time,use [MWh]"))))
    table["components"]["load"] = {"type": "load", "inputs": {"demand_kw": "s.value"}}
    assert cosim.run(table).summary["load"]["consumed_kwh"] == pytest.approx(8000)


def test_preview_is_the_mean_of_what_will_be_played(write):
    values = np.random.default_rng(2).uniform(size=49).round(3)
    table = scenario(file=str(write(rows("2024-06-21", 5, values))), every="1 min", interpolate="linear")
    played = cosim.run(table)["s.value"].to_numpy()
    with Simulation(table) as simulation:
        seen = simulation.components["s"].preview("value", np.arange(17) * HOUR // 4)
    np.testing.assert_allclose(seen, played.reshape(16, 15, 1).mean(axis=1), rtol=1e-13)


class Bursts(Component):
    """Random values, at its steps and at odd times between them."""

    p_kw = Output("kW")

    def setup(self):
        self.labels = ["675.1", "611.3"]

    def advance(self, now):
        self.p_kw = self.rng.normal(size=2)
        self.wake_at(self.clock.now_ns + 1234 * 10**9 if now % 7200 == 0 else None)


@pytest.fixture
def recorded(tmp_path):
    table = scenario() | {"components": {"pv": {"type": Bursts}}}
    return cosim.run(table, output=tmp_path / "day.h5")


def test_a_recorded_signal_is_played_exactly(recorded):
    again = cosim.run(scenario(file=str(recorded.path), column="pv.p_kw"))
    assert len(recorded["pv.p_kw"]) == 6
    assert again["s.value"].equals(recorded["pv.p_kw"])
    assert again.unit("s.value") == "kW"


def test_a_recorded_signal_by_element_on_another_date_and_step(recorded, play):
    original = recorded["pv.p_kw"]["611.3"]
    keys = {"file": str(recorded.path), "column": "pv.p_kw[611.3]"}
    assert play(start="2025-01-01T03:00:00", duration="1 h", from_=date(2024, 6, 21), **keys) == [original.iloc[-1]]
    lengths = [1234, 2366, 3600] * 2
    assert play(every="4 h", **keys) == pytest.approx([np.average(original, weights=lengths)])
    with pytest.raises(InputError, match="covers 2024-06-21 00:00 to 2024-06-21 04:00"):
        play(duration="5 h", **keys)
    with pytest.raises(InputError, match=r"did you mean 'pv.p_kw'"):
        play(**keys | {"column": "pv.pkw"})


def test_resume_and_replay_equal_an_unbroken_run(write, recorded, tmp_path):
    path = write(rows("2024-06-21", 7, np.random.default_rng(3).uniform(size=40).round(3)))
    table = scenario(file=str(path), interpolate="linear", every="5 s")
    table["components"]["again"] = {"type": "series", "file": str(recorded.path), "column": "pv.p_kw"}
    unbroken = cosim.run(table, output=tmp_path / "whole.h5")
    with Simulation(table, output=tmp_path / "broken.h5") as simulation:
        simulation.run(until="130 min")
    path.unlink()
    cosim.resume(tmp_path / "broken.h5")
    assert cosim.load(tmp_path / "broken.h5").difference(unbroken) is None


def test_a_file_that_was_read_before_is_read_again_when_it_changes(play):
    for values in ([1, "", 3, 4], [1, "", 3, 4], [5, "", 7, 8]):
        assert play(rows("2024-06-21", 60, values, "time,e [kWh]"), scale=2)[2:] == [2 * value for value in values[2:]]
        assert "per interval" in play.notices
        assert "a gap" in play.notices


def test_a_small_file_is_read_without_heavy_imports(write):
    path = write(rows("2024-06-21", 60, range(4)))
    code = f"import sys, cosim; cosim.DataFile({str(path)!r}).series(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "cosim.data.file" in loaded
    assert not {"pandas", "pyarrow", "pint", "openpyxl"} & set(loaded)
