"""Whatever is written in any mix of dialects reads back as it was, or is refused with the key that settles it."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cosim import DataFile, InputError
from cosim.components.charging.records import SessionFormat, read_sessions
from cosim.components.devices.playback import Playback, interval_means

DATES = {
    "%Y-%m-%d": "ymd",
    "%d/%m/%Y": "dmy",
    "%m/%d/%Y": "mdy",
    "%d.%m.%y": "dmy",
    "%m/%d/%y": "mdy",
    "%d %b %Y": "dmy",
}
dialects = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t|"),
        "marks": st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " ")]),
        "decimals": st.integers(0, 4),
        "date": st.sampled_from(list(DATES)),
        "clock": st.sampled_from(["%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S%z"]),
        "split": st.booleans(),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "titles": st.sampled_from([[], [["Übersicht"], []], [["Site", "North"], ["Meter", "17"]]]),
        "zone": st.sampled_from(["UTC", "Europe/Berlin", "America/Denver", "Australia/Sydney", "Asia/Kolkata"]),
    }
)
starts = st.sampled_from(
    ["2024-03-09", "2024-03-30", "2024-04-06", "2024-10-26", "2024-11-02", "2023-12-31", "2024-02-28"]
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "data.csv"


def number(value, dialect):
    decimal, thousands = dialect["marks"]
    return f"{value:,.{dialect['decimals']}f}".translate({44: thousands, 46: decimal})


def stamp(moment, dialect):
    local = moment.astimezone(ZoneInfo(dialect["zone"]))
    parts = [local.strftime(dialect["date"]), local.strftime(dialect["clock"])]
    return parts if dialect["split"] else [" ".join(parts)]


def save(path, rows, dialect):
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=dialect["separator"], lineterminator=dialect["newline"], quoting=dialect["quoting"]
    )
    writer.writerows(dialect["titles"] + rows)
    path.write_bytes(text.getvalue().encode(dialect["encoding"]))


def answering(read, dialect):
    """Read as a user would: with no options, adding only those that a message asks for."""
    answers, options = {"decimal": dialect["marks"][0], "date_order": DATES[dialect["date"]]}, {}
    while True:
        try:
            return read(options)
        except InputError as error:
            asked = [key for key in answers if f"`{key} = " in str(error) and key not in options]
            if not asked:
                raise
            options[asked[0]] = answers[asked[0]]


@settings(max_examples=150)
@given(
    dialects,
    starts,
    st.sampled_from([1, 15, 60, 1440]),
    st.integers(3, 120),
    st.sampled_from([1, 1e3, 1e7]),
    st.integers(0, 99),
)
def test_a_series_reads_back(path, dialect, start, minutes, count, size, seed):
    chance = random.Random(seed)
    first = datetime.fromisoformat(start).replace(hour=12, tzinfo=UTC)
    moments = [first + timedelta(minutes=minutes * n) for n in range(count)]
    values = [round(chance.uniform(-0.2, 1) * size, dialect["decimals"]) for _ in moments]
    rows = [[*stamp(moment, dialect), number(value, dialect)] for moment, value in zip(moments, values, strict=True)]
    header = ["Date", "Time", "Größe [kW]"] if dialect["split"] else ["Time", "Größe [kW]"]
    save(path, [header, *(rows[::-1] if seed % 3 == 0 else rows)], dialect)
    series = answering(lambda more: DataFile(path, default_timezone=dialect["zone"], **more).series("größe"), dialect)
    assert series.values[:, 0].tolist() == values
    assert series.starts_ns.tolist() == [int(moment.timestamp()) * 10**9 for moment in moments]


@settings(max_examples=100)
@given(dialects, st.integers(1, 40), st.integers(0, 999))
def test_charging_records_read_back(path, dialect, count, seed):
    chance = random.Random(seed)
    first = datetime(2024, 5, 1, tzinfo=UTC) + timedelta(days=seed % 100)
    arrivals = sorted(first + timedelta(seconds=n) for n in chance.sample(range(5 * 86400), count))
    stays = [timedelta(seconds=chance.randrange(600, 70_000)) for _ in arrivals]
    energies = [round(chance.uniform(1, 60), dialect["decimals"]) for _ in arrivals]
    rows = [
        [f"Süd {n % 3}", *stamp(arrival, dialect), *stamp(arrival + stay, dialect), number(energy, dialect)]
        for n, (arrival, stay, energy) in enumerate(zip(arrivals, stays, energies, strict=True))
    ]
    chance.shuffle(rows)
    times = ["Start Date", "Start Time", "End Date", "End Time"] if dialect["split"] else ["Plug-in", "Plug-out"]
    save(path, [["Station", *times, "Energy (kWh)"], *rows], dialect)
    sessions = answering(lambda more: read_sessions(path, SessionFormat(**more), dialect["zone"]), dialect)
    assert sessions.arrival_ns.tolist() == [int(arrival.timestamp()) * 10**9 for arrival in arrivals]
    assert (sessions.departure_ns - sessions.arrival_ns).tolist() == [stay.seconds * 10**9 for stay in stays]
    assert sessions.delivered_kwh.tolist() == energies
    assert sessions.station.tolist() == [f"Süd {n % 3}" for n in range(count)]


SPOILT = [
    "Report\nDate;Hour;Energy [kWh]\n27.10.2024;1;1,5\n27.10.2024;2;2\n27.10.2024;3;-\n27.10.2024;24;4\nTotal;;7,5\n",
    'station,start,end,kWh\n"A",6/21/24 5:00 PM,6/22/24 7:30 AM,22.5\nB,6/21/24 6:00 PM,6/21/24 7:00 PM,7\n',
    "Month,Day,Hour,Minute,p\n2,28,23,0,1\n2,28,23,30,2\n3,1,0,0,3\n",
    '{"items": [{"time": 1718928000, "p": 1}, {"time": 1718928060, "p": 2.5}]}',
    "time,p\n00:00-00:30,1\n00:30-01:00,2\n01:00-24:00,3\n",
    "t [s]\tp\n0\t1\n0.5\t2\n1\t3\n",
]


@settings(max_examples=300)
@given(
    st.sampled_from(SPOILT),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 6), st.text('0129-.,;:/"\n eT[é', max_size=4)), max_size=4),
)
def test_a_spoilt_file_is_read_or_refused_but_never_crashes(path, text, edits):
    for place, cut, insert in edits:
        text = text[: place % len(text)] + insert + text[place % len(text) + cut :]
    path.write_text(text, encoding="utf-8")
    try:
        data = DataFile(path, default_timezone="Europe/Berlin")
        if "start" in text:
            sessions = read_sessions(path)
            assert (sessions.departure_ns > sessions.arrival_ns).all()
        else:
            series = data.series(len(data.columns), during_ns=(17 * 10**17, 17 * 10**17 + 10**14))
            assert (series.ends_ns > series.starts_ns).all()
            assert (series.starts_ns[1:] >= series.ends_ns[:-1]).all()
    except InputError as error:
        refusal = str(error)
        assert refusal.startswith(str(path))


@settings(max_examples=100)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=30), st.integers(10, 40), st.booleans(), st.integers(0, 99))
def test_averages_equal_those_of_the_signal_written_out(lengths, every, repeat, seed):
    values = np.random.default_rng(seed).normal(size=(len(lengths), 2))
    edges = np.r_[0, np.cumsum(lengths)]
    written = np.tile(np.repeat(values, lengths, axis=0), (3 if repeat else 1, 1))
    ticks = np.arange(0, len(written), every)
    expected = [written[tick : tick + every].mean(axis=0) for tick in ticks]
    playback = Playback(edges, values, np.array(lengths), repeat=repeat)
    played = playback.at(ticks, every, len(written))
    np.testing.assert_allclose(played, expected, atol=1e-13)
    assert np.array_equal(playback.at(ticks[-1:], every, len(written)), played[-1:])
    np.testing.assert_allclose(interval_means(edges, values, edges[[0, -1]])[0], written.mean(axis=0), atol=1e-13)
