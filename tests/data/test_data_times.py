"""Times as operators write them, and the clock changes."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from cosim import InputError

HOUR = 3600 * 10**9
NOON = ["2024-06-21 11:30", "2024-06-21 12:00", "2024-06-21 12:30", "2024-06-21 13:00"]
MOMENTS = [datetime.fromisoformat(text).replace(tzinfo=UTC) for text in NOON]
HALF = timedelta(minutes=30)


def table(header, stamps):
    return f"{header};p\n" + "".join(f"{stamp};{row}\n" for row, stamp in enumerate(stamps))


def east(moment, hours):
    return moment + timedelta(hours=hours)


FORMS = [
    ("time", lambda t: f"{t:%Y-%m-%dT%H:%M:%S.000Z}"),
    ("time", lambda t: f"{t:%Y/%m/%d %H:%M:%S}+00"),
    ("time", lambda t: f"{east(t, 5.5):%Y-%m-%d %H:%M:%S} +0530"),
    ("time", lambda t: f"{east(t, -7):%Y-%m-%d %H:%M}-07:00"),
    ("time", lambda t: f"{east(t, 2):%Y-%m-%dT%H:%M}+02:00[Europe/Berlin]"),
    ("time", lambda t: f"{east(t, -7):%m/%d/%Y %H:%M} PDT"),
    ("time", lambda t: f"{t:%Y%m%dT%H%M%SZ}"),
    ("time", lambda t: f"{t:%Y%m%d:%H%M}"),
    ("time", lambda t: f"{t:%Y%m%d %H:%M}"),
    ("time", lambda t: f"{t:%Y-%m-%d_%H-%M-%S}"),
    ("time", lambda t: f"{t:%d/%m/%Y %H:%M}"),
    ("time", lambda t: f"{t:%d-%m-%Y, %Hh%M}"),
    ("time", lambda t: f"{t:%d.%m.%y %H.%M}"),
    ("time", lambda t: f"Fr, {t:%d.%m.%Y %H:%M} Uhr"),
    ("time", lambda t: f"6/21/24 {t.hour % 12 or 12}:{t:%M %p}"),
    ("time", lambda t: f"{t:%m/%d/%Y %I:%M:%S} {'p.m.' if t.hour > 11 else 'a.m.'}"),
    ("time", lambda t: f"{t:%d-%b-%Y %H:%M:%S}"),
    ("time", lambda t: f"{t:%d%b%Y:%H:%M:%S}".upper()),
    ("time", lambda t: f"{t:%B %dst, %Y at %I:%M%p}"),
    ("time", lambda t: f"{t:%a, %d %b %Y %H:%M:%S} GMT"),
    ("time", lambda t: f"{t:%a %b %d %H:%M:%S UTC %Y}"),
    ("time", lambda t: f"{east(t, 2):%a %b %d %Y %H:%M:%S} GMT+0200 (Central European Summer Time)"),
    ("time", lambda t: f"21 juin 2024 {t:%H:%M}"),
    ("time", lambda t: f"2024年6月21日 {t:%H:%M}"),
    ("timestamp", lambda t: f"{t.timestamp():.0f}"),
    ("epoch", lambda t: f"{t.timestamp():.2f}"),
    ("time [ms]", lambda t: f"{t.timestamp() * 1e3:.0f}"),
    ("_time", lambda t: f"{t.timestamp() * 1e9:.0f}"),
    ("measured", lambda t: f"{t.timestamp():.0f}"),
    ("MESS_DATUM", lambda t: f"{t:%Y%m%d%H%M}"),
    ("time", lambda t: f"{t.timestamp() / 86400 + 25569:.5f}"),
    ("Zeit", lambda t: f"{t.timestamp() / 86400 + 25569:.9f}".replace(".", ",")),
    ("MTU", lambda t: f"{t:%d.%m.%Y %H:%M} - {t + HALF:%d.%m.%Y %H:%M}"),
    ("time", lambda t: f"{t:%Y-%m-%dT%H:%MZ}/{t + HALF:%Y-%m-%dT%H:%MZ}"),
    ("time", lambda t: f"{t:%Y-%m-%d %H:%M}-{t + HALF:%H:%M}"),
    ("time", lambda t: f"{t:%Y-%m-%d %H:%M} - {t + HALF:%H:%M}"),
    ("Date;Time", lambda t: f"{t:%d/%m/%Y;%H:%M:%S}"),
    ("Time;Date", lambda t: f"{t:%I:%M %p;%Y-%m-%d}"),
    ("Date;Time", lambda t: f"{t:%Y-%m-%d 00:00:00;%H:%M}"),
    ("Date;Time", lambda t: f"{t:%Y-%m-%d;1899-12-30 %H:%M:%S}"),
    ("Date;Time", lambda t: f"{t:%Y%m%d;%H%M}"),
    ("Date;Time", lambda t: f"{t:%d.%m.%Y;%H.%M}"),
    ("Date;Time", lambda t: f"45464;{(t.hour + t.minute / 60) / 24:.6f}"),
    ("Date;Hour", lambda t: f"{t:%Y-%m-%d};{t.hour + t.minute / 60}"),
    ("Date;Interval", lambda t: f"{t:%Y-%m-%d;%H:%M}-{t + HALF:%H:%M}"),
    ("Date;Start time;End time", lambda t: f"{t:%Y-%m-%d;%H:%M};{t + HALF - timedelta(minutes=1):%H:%M}"),
    ("End;Start", lambda t: f"{t + HALF:%Y-%m-%d %H:%M};{t:%Y-%m-%d %H:%M}"),
    ("Year;Month;Day;Hour;Minute", lambda t: f"{t:%Y;%m;%d;%H;%M}"),
    ("Tag;Monat;Jahr;Uhrzeit", lambda t: f"{t:%d;Juni;%Y;%H:%M}"),
    ("YYYY;MM;DD;hh;mm", lambda t: f"{t:%Y;%m;%d;%H;%M}"),
    ("Year;DOY;MST", lambda t: f"{east(t, -7):%Y;%j;%H%M}"),
    ("Interval Ending", lambda t: f"{t + HALF:%Y-%m-%d %H:%M}"),
    ("Time (UTC+01:00)", lambda t: f"{east(t, 1):%Y-%m-%d %H:%M}"),
    ("Time (CET/CEST)", lambda t: f"{east(t, 2):%Y-%m-%d %H:%M}"),
    ("Time Stamp;Time Zone", lambda t: f"{east(t, -4):%m/%d/%Y %H:%M};EDT"),
    ("time;timezone", lambda t: f"{east(t, 9):%Y-%m-%d %H:%M};Asia/Tokyo"),
    ("local;time_utc", lambda t: f"{east(t, 3):%Y-%m-%d %H:%M};{t:%Y-%m-%d %H:%M}"),
    ("time;local_time", lambda t: f"{t:%Y-%m-%d %H:%M};{east(t, 3):%Y-%m-%d %H:%M}"),
    ("MTU", lambda t: f"{east(t, 2):%d.%m.%Y %H:%M} - {east(t, 2.5):%d.%m.%Y %H:%M} (CET)"),
    ("MTU", lambda t: f"{east(t, -7):%d.%m.%Y %H:%M} - {east(t, -6.5):%d.%m.%Y %H:%M} PDT"),
    ("INTERVALENDTIME_GMT;INTERVALSTARTTIME_GMT", lambda t: f"{t + HALF:%Y-%m-%dT%H:%M};{t:%Y-%m-%dT%H:%M}"),
    ("_start;_stop;_time", lambda t: f"2024-06-01T00:00Z;2024-07-01T00:00Z;{t:%Y-%m-%dT%H:%MZ}"),
    ("Date;Revision date;Start time", lambda t: f"{t:%Y-%m-%d};2024-06-22 07:12;{t:%H:%M}"),
    ("exported;time", lambda t: f"2024-07-01 09:00;{t:%Y-%m-%d %H:%M}"),
]


@pytest.mark.parametrize(("header", "write_stamp"), FORMS, ids=[f"{name} {how(MOMENTS[1])}" for name, how in FORMS])
def test_forms_of_time(read, header, write_stamp):
    series = read(table(header, map(write_stamp, MOMENTS)), "p")
    assert (series.times, series.first) == (NOON, [0, 1, 2, 3])
    assert (series.ends_ns - series.starts_ns == HOUR // 2).all()


def test_a_form_of_the_users_own(read):
    content = table("when", [f"day {t:%j of %Y, %H%M}" for t in MOMENTS])
    assert read(content, "p", time_format="day %j of %Y, %H%M").times == NOON
    with pytest.raises(InputError, match="`time_format`"):
        read(content, "p")


def test_time_columns_named_by_hand(read):
    content = table("a;b;c;d;e", [f"{t:%Y;%m;%d;%H;%M}" for t in MOMENTS])
    assert read(content, "p", time=list("abcde")).times == NOON


def test_midnight_may_be_written_without_its_time(read):
    assert (
        read(table("time", ["2024-06-20 23:00", "2024-06-21", "2024-06-21 01:00"]), "p").times[1] == "2024-06-21 00:00"
    )


def hours(first, count, pattern):
    return [f"{datetime.fromisoformat(first) + timedelta(hours=n):{pattern}}" for n in range(count)]


@pytest.mark.parametrize("pattern", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d/%m/%y %H:%M", "%y/%m/%d %H:%M"])
def test_the_only_unbroken_reading_is_taken_with_a_notice(read, pattern):
    series = read(table("time", hours("2024-04-03", 48, pattern)), "p")
    assert series.times[0] == "2024-04-03 00:00"
    assert "unbroken series (set `date_order`)" in series.notices


@pytest.mark.parametrize(
    "stamps",
    [
        hours("2024-04-03", 24, "%d/%m/%Y %H:%M"),
        [f"01/{month:02}/2024" for month in range(1, 13)],  # the months of a year, or twelve days of January
        hours("2024-04-03", 3, "%d/%m/%Y %H:%M") + hours("2024-04-05", 3, "%d/%m/%Y %H:%M"),
    ],
)
def test_dates_that_are_truly_open_name_the_key(read, stamps):
    with pytest.raises(InputError, match=r'`date_order = "dmy"` for 2024-.* or `date_order = "mdy"`'):
        read(table("time", stamps), "p")
    settled = read(table("time", stamps), "p", date_order="dmy")
    assert settled.times[-1][:10] == "-".join(stamps[-1][:10].split("/")[::-1])
    assert read(table("Date (DD/MM/YYYY)", stamps), "p").times == settled.times


def test_dates_written_two_ways_are_refused(read):
    with pytest.raises(InputError, match="Write all the dates one way"):
        read(table("time", ["13/04/2024", "04/14/2024", "15/04/2024"]), "p")
    with pytest.raises(InputError, match='Set `date_order = "dmy"`'):
        read(table("time", ["12/04/2024", "13/04/2024"]), "p", date_order="mdy")
    with pytest.raises(InputError, match="swapped day and month"):
        read(table("time", ["2024-11-04", "2024-12-04", "13/04/2024", "14/04/2024"]), "p")


def real_steps(day, zone, minutes):
    """The local start of each real interval of a day and of the days around it."""
    first = (datetime.fromisoformat(day) - timedelta(days=1)).replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
    steps = [(first + timedelta(minutes=minutes * n)).astimezone(ZoneInfo(zone)) for n in range(74 * 60 // minutes)]
    return [step for step in steps if step.date() <= datetime.fromisoformat(day).date() + timedelta(days=1)]


def later(moment, minutes):
    return (moment.astimezone(UTC) + timedelta(minutes=minutes)).astimezone(moment.tzinfo)


def period(moment, minutes):
    return int(moment.timestamp() - moment.replace(hour=0, minute=0, fold=0).timestamp()) // (60 * minutes) + 1


CHANGES = [
    ("2024-03-31", "Europe/Berlin"),
    ("2024-10-27", "Europe/Berlin"),
    ("2024-03-10", "America/Chicago"),
    ("2024-11-03", "America/Chicago"),
    ("2024-04-07", "Australia/Sydney"),
]
CONVENTIONS = {
    "starts": (15, "time", lambda t: f"{t:%Y-%m-%d %H:%M}"),
    "hourly starts": (60, "time", lambda t: f"{t:%Y-%m-%d %H:%M}"),
    "offsets": (15, "time", lambda t: t.isoformat()),
    "abbreviations": (60, "time", lambda t: f"{t:%Y-%m-%d %H:%M %Z}"),
    "true ends": (15, "interval end", lambda t: f"{later(t, 15):%Y-%m-%d %H:%M}"),
    "ends by the old clock": (15, "interval end", lambda t: f"{t + timedelta(minutes=15):%Y-%m-%d %H:%M}"),
    "hour ending with 24:00": (60, "time", lambda t: f"{t:%Y-%m-%d} {t.hour + 1:02}:00"),
    "from and to": (15, "from;to", lambda t: f"{t:%Y-%m-%d %H:%M};{later(t, 15):%Y-%m-%d %H:%M}"),
    "hours 1 to 24": (60, "date;hour", lambda t: f"{t:%Y-%m-%d};{t.hour + 1}"),
    "hours 1 to 25": (60, "date;hour", lambda t: f"{t:%Y-%m-%d};{period(t, 60)}"),
    "settlement periods": (30, "date;settlement period", lambda t: f"{t:%Y-%m-%d};{period(t, 30)}"),
    "hours and quarters": (15, "date;hour;interval", lambda t: f"{t:%Y-%m-%d};{t.hour + 1};{t.minute // 15 + 1}"),
}


@pytest.mark.parametrize(("day", "zone"), CHANGES)
@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("newest_first", [False, True])
def test_nothing_shifts_repeats_or_goes_missing_at_a_clock_change(read, day, zone, convention, newest_first):
    minutes, header, write_stamp = CONVENTIONS[convention]
    steps = real_steps(day, zone, minutes)
    head, *rows = table(header, map(write_stamp, steps)).splitlines()
    series = read("\n".join([head, *(rows[::-1] if newest_first else rows)]), "p", default_timezone=zone)
    assert len(steps) * minutes in (71 * 60, 73 * 60)
    assert series.starts_ns.tolist() == [int(step.timestamp()) * 10**9 for step in steps]
    assert series.first == list(range(len(steps)))
    assert (series.ends_ns - series.starts_ns == minutes * 60 * 10**9).all()


def test_a_file_in_the_wrong_zone_gives_itself_away_at_a_clock_change(read):
    local = {day: table("time", [f"{t:%Y-%m-%d %H:%M}" for t in real_steps(day, zone, 60)]) for day, zone in CHANGES}
    with pytest.raises(InputError, match='`timezone = "Europe/Berlin"`'):
        read(local["2024-10-27"], "p")
    assert '`timezone = "Europe/Berlin"`' in read(local["2024-03-31"], "p").notices
    spring, autumn = (table("time", hours(day, 24, "%Y-%m-%d %H:%M")) for day in ("2024-03-31", "2024-10-27"))
    with pytest.raises(InputError, match=r'line 4: .* does not exist in Europe/Berlin.*"UTC\+01:00"'):
        read(spring, "p", default_timezone="Europe/Berlin")
    assert read(spring, "p", timezone="UTC+01:00").times[2] == "2024-03-31 01:00"
    assert read(spring, "p", timezone="Europe/Berlin", skipped_hour="drop").first[:3] == [0, 1, 3]
    assert "only once" in read(autumn, "p", timezone="Europe/Berlin").notices


def test_a_standard_time_in_the_header_yields_to_the_data(read):
    changing = table("Time (EST)", [f"{t:%Y-%m-%d %H:%M}" for t in real_steps("2024-11-03", "America/New_York", 60)])
    assert read(changing, "p").times[0] == "2024-11-02 04:00"
    assert read(table("Time (EST)", hours("2024-11-02", 72, "%Y-%m-%d %H:%M")), "p").times[0] == "2024-11-02 05:00"


def test_overruling_the_zone_in_a_name_gets_a_notice(read):
    series = read(table("MST", NOON), "p", timezone="America/Denver")
    assert series.times[0] == "2024-06-21 17:30"
    assert "suggests UTC-07:00" in series.notices
    assert not read(table("time (CET)", NOON), "p", timezone="Europe/Paris").notices


def test_a_column_in_utc_stays_in_utc(read):
    assert read(table("time_utc", NOON), "p", timezone="Asia/Tokyo").times == NOON


def test_energy_per_interval_becomes_the_power_of_the_right_interval(read):
    content = "Hour Ending,use [kWh]\n" + "".join(f"2024-06-21 {hour:02}:00,{hour % 5}\n" for hour in range(1, 25))
    series = read(content, "use")
    assert (series.times[0], series.times[-1], series.unit) == ("2024-06-21 00:00", "2024-06-21 23:00", "kW")
    quarter = read("time,e\n2024-06-21 00:15,250\n2024-06-21 00:30,100\n", "e", unit="Wh", stamps="end")
    assert (quarter.times[0], quarter.first, quarter.unit) == ("2024-06-21 00:00", [1000, 400], "W")
    assert read(content, "use", energy="level").unit == "kWh"


def test_days_and_months_have_their_real_lengths(read):
    days = read("day,kWh\n2024-03-30,24\n2024-03-31,23\n2024-04-01,24\n", "kWh", timezone="Europe/Berlin")
    assert days.first == [1, 1, 1]
    assert read("month,kWh\n2024-01,744\n2024-02,696\n2024-03,744\n", "kWh").first == [1, 1, 1]


def test_a_meters_running_total_is_not_taken_for_energy_per_interval(read):
    totals = [5000, 5001, "", 5005, 5005.5, 5007]
    content = "time,import [kWh]\n" + "".join(f"2024-06-21 {n:02}:00,{total}\n" for n, total in enumerate(totals))
    with pytest.raises(InputError, match='`energy = "meter"`'):
        read(content, "import")
    series = read(content, "import", energy="meter")
    assert (series.first, series.times[2]) == ([1, 2, 0.5, 1.5], "2024-06-21 03:00")


def test_a_change_of_resolution_is_no_gap(read):
    stamps = hours("2025-09-30", 24, "%Y-%m-%d %H:%M") + [f"2025-10-01 {n // 4:02}:{n % 4 * 15:02}" for n in range(96)]
    series = read(table("time", stamps), "p")
    assert (series.starts_ns[1:] == series.ends_ns[:-1]).all()


def test_hours_as_ranges_and_weather_files_with_no_header(read):
    assert read(table("Date;Hours", ["2024-06-21;22 - 23", "2024-06-21;23 - 00"]), "p").times[1] == "2024-06-21 23:00"
    rows = "".join(f"2024,6,21,{hour},0,?9?9,{hour}{',0' * 28}\n" for hour in range(1, 25))
    series = read(
        "LOCATION,Denver,CO,USA,TMY3,725650,39.83,-104.65\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n" + rows, 7
    )
    assert (series.times[0], series.first[0]) == ("2024-06-21 00:00", 1)


def test_times_of_day_in_daily_rows_are_data(read):
    stamps = [f"2024-06-2{day};05:1{day};1{day}:30;{day}" for day in range(4)]
    assert read(table("date;sunrise;peak time;hours", stamps), "p").times == [f"2024-06-2{n} 00:00" for n in range(4)]


def test_jitter_is_no_gap(read):
    seconds = np.arange(200) * 60 + np.random.default_rng(0).integers(-3, 4, 200) + 1_718_928_000
    series = read(table("time", seconds), "p")
    assert (series.starts_ns[1:] == series.ends_ns[:-1]).all()


def test_a_single_row_needs_a_step(read):
    with pytest.raises(InputError, match="`step`"):
        read(table("time", NOON[:1]), "p")
    assert read(table("time", NOON[:1]), "p", step=60).step_ns == 60 * 10**9


def test_elapsed_time_counts_from_the_start_of_the_run(read):
    series = read(table("time [ms]", [0, 2, 4]), "p", during_ns=(10**18, 2 * 10**18))
    assert (series.starts_ns - 10**18).tolist() == [0, 2_000_000, 4_000_000]
    with pytest.raises(InputError, match="`step`"):
        read(table("time", [0, 2, 4]), "p")
