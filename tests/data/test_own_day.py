"""The walk-through in the docs and the bundled day, step by step."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app

PAGE = Path(__file__).parents[2] / "docs" / "your-own-day.md"


def blocks(language, page=PAGE):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_walk_through_runs_as_written(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = [*blocks("csv"), blocks("toml")[0]]
    files = [write(text, name) for text, name in zip(texts, ("meter.csv", "visits.csv", "day.toml"), strict=True)]
    refusal = CliRunner().invoke(app, ["inspect", "meter.csv"]).exception
    assert str(refusal).startswith(blocks("text")[0].removeprefix("error: ").strip())
    for command in "".join(blocks("sh")).splitlines():
        if "replay" in command:
            for path in files:
                path.unlink(missing_ok=True)
        assert CliRunner().invoke(app, shlex.split(command)[1:], catch_exceptions=False).exit_code == 0, command
    for name in ("day.h5", "other.h5"):
        summary = cosim.load(name).summary
        assert summary["site"]["consumed_kwh"] == pytest.approx(5080)
        assert summary["ev"]["delivered_kwh"] == pytest.approx(49.45)
    again = cosim.run(write(texts[2].split("[")[0] + blocks("toml")[1], "again.toml"))
    assert again["cars.value"].equals(cosim.load("day.h5")["ev.p_kw"])


def test_the_examples_of_the_reference(follow, here):
    (here / "meter.csv").write_text(blocks("csv")[0])
    assert follow("data-files.md") == "103.125 kW 412.5 kWh\n"
    hours = [f"2025-05-{5 + hour // 24:02} {hour % 24:02}:00" for hour in range(48)]
    rows = [f"{time},{node},{k}" for k, time in enumerate(hours) for node in ("N ILLINOIS HUB", "OHIO HUB")]
    (here / "prices.csv").write_text("\n".join(["time,node,total_lmp", *rows]))
    table, written = blocks("toml", PAGE.with_name("data-files.md"))
    top = {"start": "2024-01-01T00:00:00", "duration": "2 h", "every": "1 h"}
    assert cosim.run(top | tomllib.loads(table))["price.value"].iloc[:, 0].tolist() == [24, 25]
    components = {f"s{k}": {"type": "series"} | tomllib.loads(line) for k, line in enumerate(written.splitlines())}
    recording = cosim.run(top | {"components": components})
    assert [recording[f"{name}.value"].iloc[-1, -1] for name in components] == [0.7, 4, 0.12, 0.2]


def test_the_reference_lists_all_that_is_public(write):
    data = cosim.DataFile(write(blocks("csv")[0]), date_order="dmy")
    page = PAGE.with_name("data-files.md").read_text(encoding="utf-8")
    tables = re.findall(r"\| (?:`DataFile`|The result of `series`) \|.*?\n\n", page, re.S)
    for table, thing in zip(tables, (data, data.series("Import")), strict=True):
        first_cells = "".join(row.split("|")[1] for row in table.strip().splitlines()[2:])
        assert set(re.findall(r"`(?!len)(\w+)", first_cells)) == {name for name in dir(thing) if name[0] != "_"}


def test_recorded_day_gives_another_controller_the_same_day(tmp_path):
    day = cosim.run("recorded-day", output=tmp_path / "day.h5")
    other = cosim.replay(day.path, output=tmp_path / "other.h5", set={"control.rule": "ieee1547"})
    assert day.summary["garage"]["sessions"] > 30
    for signal in ("sun.value", "demand.value", "garage.p_kw"):
        assert other[signal].equals(day[signal])
    assert not other["pv.q_kvar"].equals(day["pv.q_kvar"])
