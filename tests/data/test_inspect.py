"""`cosim inspect`, and whether the scenario that it prints runs."""

import json

import pytest
from typer.testing import CliRunner

import cosim
from cosim import InputError
from cosim.cli import app

SERIES = "Zeit;Nr;Bezug [kWh]\n" + "".join(f"21.06.2024 {hour:02}:00;7;{hour},5\n" for hour in (0, 1, 2, 3, 9, 10))


def inspect(path, *arguments):
    return CliRunner().invoke(app, ["inspect", str(path), *arguments], catch_exceptions=False).stdout


def run_printed(output, write):
    return cosim.run(write(output[output.index("# A scenario") :], "printed.toml"))


def test_a_series_is_described_and_its_scenario_runs(write):
    output = inspect(write(SERIES), "--set", "timezone=Europe/Berlin")
    for fact in ("semicolons", "2024-06-21 00:00 to 2024-06-21 11:00", "Europe/Berlin", "5 h from 2024-06-21 04:00"):
        assert fact in output
    assert run_printed(output, write)["bezug.value"]["Bezug"].tolist() == [0.5, 1.5, 2.5, 3.5]


def test_charging_records_are_recognised_and_their_scenario_runs(write):
    output = inspect(write("station,start,end,Wh\nA,2024-06-21 10:00,2024-06-21 12:00,9000\nB,2024-06-21 11:00,,1\n"))
    assert "1 of 2 rows, 9.000 kWh" in output
    assert "1 with no departure" in output
    assert run_printed(output, write).summary["ev"]["delivered_kwh"] == pytest.approx(9)


def test_a_meters_intervals_are_not_charging_records(write):
    rows = "".join(f"2024-06-21 0{hour}:00,2024-06-21 0{hour + 1}:00,{hour % 2}\n" for hour in range(5))
    assert json.loads(inspect(write("start,end,kWh\n" + rows), "--json"))["title"] == "a series"


def test_what_the_file_leaves_open_is_marked_or_refused(write):
    output = inspect(write("1\n2\n3\n"))
    assert 'step = "1 s"  # an example' in output
    assert run_printed(output, write)["data.value"].shape == (3, 1)
    ambiguous = write("time,p\n03/04/2024 00:00,1\n03/04/2024 01:00,2\n")
    with pytest.raises(InputError, match=r"(?s)`date_order.*--set"):
        inspect(ambiguous)
    assert 'date_order = "mdy"' in inspect(ambiguous, "--set", "date_order=mdy")


@pytest.mark.parametrize(
    ("setting", "message"), [("timzone=UTC", "did you mean 'timezone'"), ("stamps=middle", "'end'")]
)
def test_bad_keys(write, setting, message):
    with pytest.raises(InputError, match=message):
        inspect(write(SERIES), "--set", setting)


def test_a_bad_key_for_charging_records(write):
    with pytest.raises(InputError, match=r"--set energy_unit: .*'kWh'"):
        inspect(write("station,start,end,kWh\nA,2024-06-21 10:00,2024-06-21 12:00,9\n"), "--set", "energy_unit=J")


def test_a_column_by_number(write):
    assert "column = 2" in inspect(write(SERIES), "--column", "2")


def test_the_scenario_printed_for_each_public_file_is_valid(public_data, write):
    files = [path for folder in ("series", "ev") for path in sorted((public_data / folder).iterdir())]
    for path in (path for path in files if "LICENSE" not in path.name):
        found = json.loads(inspect(path, "--json"))
        assert found["title"] == {"series": "a series", "ev": "charging records"}[path.parent.name]
        with cosim.Simulation(write(found["scenario"], "printed.toml")) as simulation:
            simulation.step()
