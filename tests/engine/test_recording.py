"""The recording's format and options, and reading it back."""

import csv
import json
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import cosim
from cosim import Component, InputError, Output, Simulation
from cosim.storage import recording as reader
from cosim.storage.packing import pack, unpack


class Wide(Component):
    value = Output("kW", size=200)
    phasor = Output("pu", size=2, dtype=complex)

    def advance(self, now):
        self.value, self.phasor = now + np.arange(200) / 3, [1j * now, 1]


def test_plain_h5py_reads_the_documented_layout(day, tmp_path):
    cosim.run(day, tmp_path / "day.h5")
    with h5py.File(tmp_path / "day.h5") as file:
        assert {key: file.attrs[key] for key in ("format_version", "start", "timezone", "seed", "status")} == {
            "format_version": 1,
            "start": "2024-06-21T18:00:00+00:00",
            "timezone": "America/Denver",
            "seed": 4,
            "status": "complete",
        }
        control = file["components/control"]
        assert (control.attrs["type"], set(control)) == ("parts.py:Follower", {"time", "p_set_kw"})
        assert np.array_equal(control["time"], np.arange(120) * 5 * 10**9)
        assert (control["p_set_kw"].shape, control["p_set_kw"].dtype) == ((120, 3), np.float64)
        assert control["p_set_kw"].attrs["unit"] == "kW"
        assert "energy_kwh" in json.loads(file["summary"][()])["tank"]
    assert str(tmp_path).encode() not in (tmp_path / "day.h5").read_bytes()


def test_frames_tables_and_energy_balance(day):
    recording = cosim.run(day)
    power, energy = recording["tank.p_kw"], recording["tank.energy_kwh"]
    assert (str(power.index.tz), list(power.columns)) == ("America/Denver", ["t0", "t1", "t2"])
    hours = np.diff([*power.index, recording.end]).astype("timedelta64[ns]") / np.timedelta64(1, "h")
    stored = np.cumsum(power.to_numpy() * hours[:, None], axis=0)
    assert np.allclose(energy[1:], stored[:-1], atol=1e-12)
    assert recording.summary["tank"]["energy_kwh"] == pytest.approx(stored[-1].sum())
    gusts = recording["weather.gusts"]
    assert list(gusts.size_kw) == list(recording["weather.level_kw"].loc[gusts.time, "w0"])
    with pytest.raises(KeyError, match=r"did you mean 'tank.p_kw'"):
        recording["tank.pkw"]


def test_record_options(scenario):
    def record(**options):
        return cosim.run(scenario("10 min", a={"type": Wide}, b={"type": Wide}, record=options))

    full = record()
    assert full["a.phasor"].iloc[5, 0] == 5j
    assert record(exclude=["*.value", "b"]).signals == ["a.phasor"]
    assert record(include="b.*", exclude="b.phasor")["b.value"].equals(full["b.value"])
    assert record(every="1 min")["a.value"].equals(full["a.value"][::60])
    assert len(record(every={"a": "1 min"})["b.value"]) == 600
    assert record(precision="single")["a.value"].equals(full["a.value"].astype(np.float32))
    packed = record(compress=True)
    assert packed.difference(full) is None
    assert packed.path.stat().st_size < full.path.stat().st_size / 2


def test_memory_is_flat_in_duration_and_a_window_loads_alone(scenario):
    def peak(work):
        tracemalloc.start()
        result, size = work(), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result, size

    cosim.run(scenario(a={"type": Wide}))["a.value"]
    _, short = peak(lambda: cosim.run(scenario("1 h", a={"type": Wide})))
    recording, long = peak(lambda: cosim.run(scenario("6 h", a={"type": Wide})))
    assert long < 1.1 * short
    window, size = peak(lambda: recording.read("a.value", "2 h", "2024-06-21T02:01:00"))
    assert list(window["0"]) == list(range(7200, 7260))
    assert size < recording.path.stat().st_size / 50

    month, short = peak(lambda: cosim.run(scenario("30 d", "10 min", a={"type": Wide})))
    year, long = peak(lambda: cosim.run(scenario("365 d", "10 min", a={"type": Wide})))
    assert long < 1.1 * short
    hour, size = peak(lambda: year.read("a.value", "2025-03-01T12:00:00", "2025-03-01T13:00:00"))
    assert list(hour["0"]) == [(253 * 24 + 12) * 3600 + 600 * row for row in range(6)]
    assert size < month.path.stat().st_size / 10


def test_a_recording_can_be_read_while_it_is_written_but_not_replaced(day, tmp_path):
    path = tmp_path / "day.h5"
    with Simulation(day, path) as simulation:
        simulation.run(until="1 min")
        following = simulation.recording
        assert (following.status, len(following["control.p_set_kw"]), following.summary) == ("running", 12, {})
        before = path.read_bytes()
        with pytest.raises(InputError, match="in use"):
            cosim.run(day, path, force=True)
        assert path.read_bytes() == before
        simulation.run()
    assert (following.status, len(following["control.p_set_kw"])) == ("complete", 120)


def test_nothing_is_overwritten_unasked_or_by_a_bad_scenario(day, tmp_path):
    path = cosim.run(day, tmp_path / "day.h5").path
    before = path.read_bytes()
    with pytest.raises(InputError, match="--force"):
        cosim.run(day, path)
    with pytest.raises(InputError, match="unknown key"):
        cosim.run(day, path, set={"tank.cuont": 1}, force=True)
    with pytest.raises(InputError, match="is an input"):
        cosim.run(day, day.parent / "parts.py", force=True)
    assert path.read_bytes() == before
    assert cosim.run(day, path, seed=9, force=True).seed == 9


def test_a_recording_too_large_for_any_disk_is_refused(scenario, tmp_path):
    with pytest.raises(InputError, match=r"would take about \d+ TB"):
        cosim.run(scenario("300 d", "1 ms", a={"type": Wide}), tmp_path / "huge.h5")
    assert not (tmp_path / "huge.h5").exists()


def test_foreign_newer_and_damaged_files_get_a_clear_message(day, tmp_path):
    path = cosim.run(day, tmp_path / "day.h5").path
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:20_000])
    (tmp_path / "empty.h5").touch()
    h5py.File(tmp_path / "foreign.h5", "w").close()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    expected = {
        path: "has format 2, and this cosim reads up to format 1",
        tmp_path / "cut.h5": "damaged or cut short",
        tmp_path / "empty.h5": "holds no data",
        tmp_path / "foreign.h5": "not a cosim recording",
        tmp_path / "dya.h5": "no such file; did you mean 'day.h5'",
        day: "not an HDF5 file",
    }
    for file, message in expected.items():
        with pytest.raises(InputError, match=message):
            cosim.load(file)


def test_export_holds_values_on_one_time_axis(day, command, monkeypatch):
    monkeypatch.setattr(reader, "_BLOCK_BYTES", 700)  # so that pieces end at different times
    recording = cosim.run(day, "day.h5")
    assert (
        command("export", "day.h5", "control.*", "weather.level_kw", "-o", "out.csv", "--start", "61 s").returncode == 0
    )
    with open("out.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[:2] == ["time", "control.p_set_kw:t0"]
    weather = recording.read("weather.level_kw", "61 s")
    assert [row[0] for row in rows] == [time.isoformat() for time in weather.index]
    held = recording["control.p_set_kw"].reindex(weather.index, method="ffill")
    assert np.array_equal(np.array([row[1:] for row in rows], float), np.hstack([held, weather]))
    assert command("export", "day.h5", "weather.gusts", "-o", "out.csv").returncode == 2
    assert command("export", "day.h5", "weather.gusts", "-o", "day.h5", "--force").returncode == 2
    assert command("export", "day.h5", "weather.gusts", "-o", "out.csv", "--force").returncode == 0
    with open("out.csv", newline="") as file:
        assert {row["name"] for row in csv.DictReader(file)} == {"'=gust"}


_leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary() | st.complex_numbers()
_values = st.recursive(
    _leaves | arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(max_side=2)),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text() | st.integers(), inner),
    max_leaves=8,
)


@given(_values)
def test_packing_keeps_values_and_types(value):
    assert repr(unpack(pack(value))) == repr(value)


def test_packing_keeps_the_layout_of_arrays():
    grid = np.arange(12.0).reshape(3, 4)
    records = np.array([(1, 2j)], np.dtype([("node", "u4"), ("value", "c16")], align=True))
    for array in (grid, grid.T, grid[:, ::2], grid.T[::2], grid[:0], records):
        copy = unpack(pack(array))
        assert np.array_equal(copy, array)
        assert (copy.flags.fnc, copy.itemsize, copy.flags.writeable) == (array.flags.fnc, array.itemsize, True)
