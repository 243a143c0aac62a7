"""The same three rows, saved in the many ways that programs and people save them."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from cosim import DataFile, InputError
from cosim.data import delimited, source

TIMES = ["2024-06-21 00:00", "2024-06-21 01:00", "2024-06-21 02:00"]
VALUES = [1.5, 1200.25, -3.0]
PLAIN = "time,load [kW]\n2024-06-21 00:00,1.5\n2024-06-21 01:00,1200.25\n2024-06-21 02:00,-3\n"
HEADER, BODY = PLAIN.split("\n", 1)
ROWS = BODY.splitlines()
GERMAN = "Zeit;Zähler;load [kW]\n21.06.2024 00:00;Süd;1,5\n21.06.2024 01:00;Süd;1.200,25\n21.06.2024 02:00;Süd;-3\n"


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def workbook(**sheets):
    import openpyxl

    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(saved)
    return saved.getvalue()


RECORDS = [{"time": when, "load [kW]": value} for when, value in zip(TIMES, VALUES, strict=True)]
FORMS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "UTF-32": PLAIN.encode("utf-32"),
    "code page": GERMAN.encode("cp1252"),
    "Windows lines": PLAIN.replace("\n", "\r\n"),
    "Mac lines": PLAIN.replace("\n", "\r"),
    "DOS end": PLAIN + "\x1a",
    "semicolons": PLAIN.replace(",", ";"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace(" [kW]", "[kW]").replace(",", "    "),
    "spaces, date and time": "date time load_kw\n" + BODY.replace(",", "  "),
    "declared separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "quoted": "\n".join('"' + line.replace(",", '", "') + '"' for line in PLAIN.splitlines()),
    "whole lines quoted": "\n".join(f'"{line}"' for line in PLAIN.splitlines()),
    "German": GERMAN,
    "quoted decimal commas": PLAIN.replace("1.5", '"1,5"').replace("1200.25", '"1200,25"'),
    "thousands commas": PLAIN.replace("1200.25", '"1,200.25"'),
    "thousands spaces": GERMAN.replace("1.200", "1\u202f200"),
    "thousands apostrophes": PLAIN.replace("1200", "1'200"),
    "signs": PLAIN.replace("1.5", "+1.5").replace("-3", "\u22123"),
    "accounting": PLAIN.replace("-3", "(3.00)"),
    "exponents": PLAIN.replace("1200.25", "1.20025E+03"),
    "units in cells": PLAIN.replace(" [kW]", "").replace("1.5", "1.5 kW").replace("-3", "-3000 W"),
    "spreadsheet text": PLAIN.replace("1.5", '="1.5"').replace("-3", "'-3"),
    "titles": "Meter export\nSite:,North\nFrom,2024-06-21\nRows,3\n\n" + PLAIN,
    "title with a date first": "2024-06-21,\nReport 7\n" + PLAIN,
    "remarks": "# one, two\n# three\n" + PLAIN + "# the end\n",
    "header as a remark": "# made by a logger\n# " + PLAIN,
    "units row": "time,load\n,kW\n" + BODY,
    "logger header": "TOA5,site,CR1000,1234\ntime,load\nTS,kW\n,Avg\n" + BODY,
    "groups above": "Details,Values\n" + PLAIN,
    "blank rows": f"\n\n{HEADER}\n\n{ROWS[0]}\n  \n,\n{ROWS[1]}\n{ROWS[2]}\n,\n\n",
    "totals and notes": PLAIN + "Total,1198.75\nAverage:,399.6\n\nSource: the operator, 2024\nAll rights reserved\n",
    "total with no label": PLAIN + ",1198.75\n",
    "subtotal": f"{HEADER}\n{ROWS[0]}\nSubtotal,1.5\n{ROWS[1]}\n{ROWS[2]}\n",
    "two exports joined": f"{HEADER}\n{ROWS[0]}\n{ROWS[1]}\n{HEADER}\n{ROWS[1]}\n{ROWS[2]}\n",
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "names in capitals": PLAIN.replace(HEADER, " TIME , LOAD  (KW) "),
    "unnamed index": PLAIN.replace("time", ""),
    "row numbers": "\n".join([f",{HEADER}", *(f"{n},{row}" for n, row in enumerate(ROWS))]),
    "trailing separators": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "remark over two lines": PLAIN.replace("kW]", "kW],note").replace("1.5", '1.5,"one\ntwo"'),
    "semicolons in a remark": "\n".join([f"{HEADER},note", *(f"{row},a;b" for row in ROWS)]),
    "column of units": "\n".join(["time,load,Units", *(f"{row},kW" for row in ROWS)]),
    "Markdown": "| time | load [kW] |\n|---|---|\n" + "".join(f"| {row.replace(',', ' | ')} |\n" for row in ROWS),
    "JSON in a code fence": f"```json\n{json.dumps(RECORDS)}\n```\n",
    "full-width brackets": PLAIN.replace(" [kW]", "\uff08kW\uff09"),
    "row of types": '"C","Report"\n"H","time","load [kW]"\n"H","Date","Number"\n'
    + "".join(f'"D",{row}\n' for row in ROWS)
    + '"T","3 lines"\n',
    "header of four rows": ",Inverter 1\n,load\n,Analog\ntime,kW\n".replace("time", "yyyy-MM-dd HH:mm") + BODY,
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped({"export/data.csv": PLAIN, "__MACOSX/._data.csv": "x"}),
    "JSON records": json.dumps({"meta": {"tags": ["a"]}, "result": {"data": RECORDS}}, indent=1),
    "JSON lines": "\n".join(map(json.dumps, RECORDS)),
    "JSON columns": json.dumps({"hourly_units": {"load": "kW"}, "hourly": {"time": TIMES, "load": VALUES}}),
    "JSON rows": json.dumps([["time", "load [kW]"], *zip(TIMES, VALUES, strict=True)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_series(read, form):
    series = read(FORMS[form], "load")
    assert (series.times, series.first, series.unit) == (TIMES, VALUES, "kW")


@pytest.mark.parametrize("form", FORMS)
def test_the_fast_splitter_agrees(read, monkeypatch, form):
    monkeypatch.setattr(delimited, "_ARROW_FROM", 0)
    monkeypatch.setattr(delimited, "_BLOCK", 25)
    series = read(FORMS[form], "load")
    assert (series.times, series.first) == (TIMES, VALUES)


def test_workbook_with_titles_dates_and_times_in_cells(read):
    rows = [[None, datetime(2024, 6, 21), time(hour), value] for hour, value in enumerate(VALUES)]
    content = workbook(
        About=[["Made by the meter"]],
        Data=[["Report"], [], [None, "Date", "Time", "Load (kW)"], *rows, [None, "Total", None, sum(VALUES)]],
        Other=[["time", "load"], [TIMES[0], 7], [TIMES[1], 8]],
    )
    series = read(content, "load")
    assert (series.times, series.first) == (TIMES, VALUES)
    assert 'sheet "Data" is read, and not "Other"' in series.notices
    assert read(content, "load", sheet="other").first == [7, 8]
    with pytest.raises(InputError, match=r'no sheet "Dta". Did you mean "Data"'):
        read(content, "load", sheet="Dta")


def test_parquet_keeps_zones_and_every_bit(read):
    import pyarrow as pa
    from pyarrow import parquet

    values = np.random.default_rng(0).normal(size=3) * 1e-7
    # Given as numbers, since importing pandapower makes pyarrow ignore the zones of datetime objects.
    first = int(datetime(2024, 6, 21, 2, tzinfo=ZoneInfo("Europe/Berlin")).timestamp())
    stamps = pa.array([first + 3600 * hour for hour in range(3)], pa.timestamp("s", "Europe/Berlin"))
    saved = io.BytesIO()
    parquet.write_table(pa.table({"load": values, "tags": [[1], [], [2]], "at": stamps}), saved)
    series = read(saved.getvalue(), "load", default_timezone="Asia/Tokyo")
    assert (series.times, series.first) == (TIMES, values.tolist())


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Größe"),
        ("cp1250", "Zużycie"),
        ("cp850", "Débit"),
        ("cp1251", "Мощность нагрузки"),
        ("cp932", "電力使用量"),
    ],
)
def test_names_in_legacy_code_pages_are_found(read, encoding, name):
    series = read(PLAIN.replace("load", name).encode(encoding), name)
    assert series.first == VALUES
    assert "set `encoding`" in series.notices


def test_columns_may_be_named_by_numbers_or_by_groups(read):
    assert read("time,675,680\n2024-06-21 00:00,1,2\n2024-06-21 01:00,3,4\n", "680").first == [2, 4]
    grouped = ",North,,South,\ntime,p,q,p,q\n2024-06-21 00:00,1,2,3,4\n2024-06-21 01:00,5,6,7,8\n"
    assert read(grouped, "South p").first == [3, 7]
    assert read(BODY, 2).first == VALUES


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("1.5\n2\n3\n", [1.5, 2, 3]),
        ("power\n1,5\n2\n3,25\n", [1.5, 2, 3.25]),
        ("1,5\n2,5\n3,5\n", None),
        ("NaN\n2\n3\n", [np.nan, 2, 3]),
        ('power\n1\n""\n3\n', [1, np.nan, 3]),
        ("Total load\n1\n2\nTotal\n", [1, 2]),
    ],
)
def test_a_single_column(read, content, values):
    if values is None:
        with pytest.raises(InputError, match="`separator"):
            read(content, step=1)
    else:
        np.testing.assert_array_equal(read(content, step=1).first, values)


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "-", "?", "NaN", "#N/A", "#DIV/0!", "null", "-9999"])
def test_marks_for_missing_values(read, mark):
    np.testing.assert_array_equal(read(PLAIN.replace("1200.25", mark), "load").first, [1.5, np.nan, -3])


def test_own_marks_for_missing_values(read):
    assert np.isnan(read(PLAIN.replace("1200.25", "Offline"), "load", missing=["offline", -3]).first[1:]).all()
    assert read(PLAIN.replace("1200.25", "-999").replace("-3", "-870"), "load").first == [1.5, -999, -870]


def test_an_open_thousands_mark_is_settled_by_other_columns_or_the_user(read):
    content = "time;a;b\n2024-06-21 00:00;1,234;{}\n2024-06-21 01:00;2,345;1\n"
    assert read(content.format("0,5"), "a").first == [1.234, 2.345]
    assert read(content.format("0.5"), "a").first == [1234, 2345]
    several = read("time;a;b;c\n2024-06-21 00:00;1,234;5,678;0,5\n2024-06-21 01:00;2,345;6,789;1\n", ["a", "b"])
    assert several.values.tolist() == [[1.234, 5.678], [2.345, 6.789]]
    assert read(content.format("5"), "a", decimal=".").first == [1234, 2345]
    for open_content in (content.format("5"), content.format("5").replace(",", ".")):
        with pytest.raises(InputError, match=r"data.csv, line 2: .* Set `decimal = "):
            read(open_content, "a")


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("Load (MW)", "MW"),
        ("load_mw", "MW"),
        ("Load in kW", "kW"),
        ("ActivePowerKW", "kW"),
        ("Q [kVAr]", "kvar"),
        ("Price [€/MWh]", "currency/MWh"),
        ("price_eur_per_mwh", "currency/MWh"),
        ("Price (p/kWh)", "cent/kWh"),
        ("Preis in ct/kWh", "cent/kWh"),
        ("price per kWh", None),
        ("price_kwh", None),
        ("CO2 (g/kWh)", None),
        ("GHI (W/m²)", "W/m^2"),
        ("Temperature [deg C]", "degC"),
        ("Wind (m/s)", "m/s"),
        ("Power (A)", None),
        ("phase_a", None),
        ("PV 5kW", None),
        ("output (kW/kWp)", None),
        ("Price (DE)", None),
        ("Energy K Wh", "kWh"),
        ("energy_m_wh", "MWh"),
        ("Power..kW.", "kW"),
        ("Demand (1000 kW)", None),
        ("実績(万kW)", None),
    ],
)
def test_units_in_names(write, name, unit):
    assert DataFile(write(PLAIN.replace("load [kW]", name))).unit(2) == unit


def test_several_columns_take_the_unit_of_the_first(read):
    content = "time,a [kW],b [W],c [m/s]\n2024-06-21 00:00,1,500,3\n2024-06-21 01:00,2,250,3\n"
    series = read(content, ["a", "b"])
    assert (series.values.tolist(), series.labels, series.unit) == ([[1, 0.5], [2, 0.25]], ["a", "b"], "kW")
    with pytest.raises(InputError, match="share one unit"):
        read(content, ["a", "c"])


@pytest.mark.parametrize(
    ("names", "minutes"),
    [
        ([f"{n // 2 % 24}:{n % 2 * 30:02}" for n in range(1, 49)], 30),
        ([f"{n // 4:02}:{n % 4 * 15:02}" for n in range(96)], 15),
        ([f"HE{n:02}" for n in range(1, 25)], 60),
        ([str(n) for n in range(1, 49)], 30),
    ],
)
def test_a_row_for_each_day(read, names, minutes):
    values = np.arange(2 * len(names)).reshape(2, -1)
    rows = [f"7,2024-06-2{day + 1},{','.join(map(str, row))}" for day, row in enumerate(values)]
    series = read("\n".join([f"meter,date,{','.join(names)}", *rows]))
    assert (series.times[0], series.first) == ("2024-06-21 00:00", values.ravel().tolist())
    assert (np.diff(series.starts_ns) == minutes * 60e9).all()


def test_long_format(read):
    content = "time,node,id,price\n" + "".join(
        f"{t},North Hub,1,{n}\n{t},South,2,{n + 10}\n" for n, t in enumerate(TIMES)
    )
    assert read(content, "price", where={"Node": " north  hub"}).first == [0, 1, 2]
    assert read(content, "price", where={"id": 2}).first == [10, 11, 12]
    assert read(content, "price", repeats="mean").first == [5, 6, 7]
    assert read(content, "price", repeats="last").first == [10, 11, 12]
    with pytest.raises(InputError, match=r'where = { "node" = "North Hub" }'):
        read(content, "price")
    with pytest.raises(InputError, match='Did you mean "South"'):
        read(content, "price", where={"node": "Suoth"})


REFUSED = {
    "it is empty": "",
    "no rows of data": HEADER + "\n",
    'line 3: "about 5" in "load .kW." is not a number': PLAIN.replace("1200.25", "about 5"),
    'line 2: "inf"': PLAIN.replace("1.5", "inf"),
    'line 3: "1e999"': PLAIN.replace("1200.25", "1e999"),
    'line 3: "1_000"': PLAIN.replace("1200.25", "1_000"),
    "line 3 has 3 cells": PLAIN.replace("1200.25", "1,200.25"),
    "line 2 has 3 cells": PLAIN.replace("1.5", "1,5"),
    "a quote": '"Meter 5 report\n' + PLAIN,
    "another decimal mark": PLAIN.replace("1200.25", '"12,5"'),
    "line 2 opens a quote": PLAIN.replace("1.5", '"1.5'),
    'line 4: "2024-06-31 02:00" is not a valid time': PLAIN.replace("21 02", "31 02"),
    'line 2: "yesterday" is not a valid time': PLAIN.replace(TIMES[0], "yesterday"),
    'no column "load". Did you mean "loads .kW."': PLAIN.replace("load", "loads"),
    "fits several columns": PLAIN.replace(",", ",1,").replace("time,1", "time,load [MW]"),
    "has no values": "\n".join([f"{HEADER},other", *(f"{time},,1" for time in TIMES)]),
    "cannot be unpacked": gzip.compress(PLAIN.encode())[:-12],
    "holds 2 files": zipped({"a.csv": PLAIN, "b.csv": PLAIN}),
    "workbook cannot be read": zipped({"xl/workbook.xml": "<broken"}),
    r"old \(.xls\)": b"\xd0\xcf\x11\xe0" + bytes(100),
    "web page": "<!DOCTYPE html><html><body>Please log in</body></html>",
    "not a table": b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)),
    "Parquet file cannot be read": b"PAR1" + bytes(100),
    "not valid JSON": json.dumps(RECORDS)[:-9],
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_safely_is_refused(read, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(REFUSED[message], "load")
    assert str(refusal.value).startswith("data.csv")


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        DataFile(tmp_path / "none.csv")
    with pytest.raises(InputError, match="folder"):
        DataFile(tmp_path)


@pytest.mark.parametrize(
    ("limit", "value", "content", "message"),
    [
        ("MAX_BYTES", 50, PLAIN, "its size is more than the limit"),
        ("MAX_BYTES", 500, gzip.compress(PLAIN.encode() * 20), "its unpacked size is more than the limit"),
        ("MAX_BYTES", 500, zipped({"a.csv": PLAIN * 20}), "its unpacked size is more than the limit"),
        ("MAX_DOCUMENT_BYTES", 500, zipped({"xl/sheet.xml": " " * 600}), "the unpacked workbook is more than"),
        ("MAX_ROWS", 2, PLAIN, "limit of 2 rows"),
        ("MAX_COLUMNS", 1, PLAIN, "limit of 1 columns"),
        ("MAX_CELLS", 5, PLAIN, "limit of 5 cells"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isupper() else "",
)
def test_limits(read, monkeypatch, limit, value, content, message):
    monkeypatch.setattr(source, limit, value)
    with pytest.raises(InputError, match=message):
        read(content, "load")


def test_a_file_that_unpacks_without_end_is_refused_early(read):
    member = gzip.compress(bytes(2**24))
    with pytest.raises(InputError, match="300 times its size"):
        read(member * 20, "load")


@pytest.mark.parametrize(("name", "hours"), [("Yield (kWh)", 72), ("E-Today (kWh)", 24)])
def test_a_total_that_restarts_each_day_is_not_taken_for_energy_per_interval(read, name, hours):
    rows = [f"2024-06-{21 + k // 24} {k % 24:02}:00,{2 * min(max(k % 24 - 6, 0), 12)}" for k in range(hours)]
    content = "\n".join([f"time,{name}", *rows])
    with pytest.raises(InputError, match="running total"):
        read(content)
    assert read(content, energy="meter").first[:23] == [0] * 6 + [2] * 12 + [0] * 5


def test_a_register_that_stands_still_is_pointed_out(read):
    rows = [f"2024-06-21 0{k}:00,4000.5" for k in range(6)]
    assert (
        'never falls, so if it is a running total, set `energy = "meter"`'
        in read("\n".join(["time,T2 kWh", *rows])).notices
    )
