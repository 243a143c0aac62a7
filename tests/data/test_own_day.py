"""The walk-through in the docs and the bundled day, step by step."""

import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

import cosim
from cosim.cli import app

PAGE = Path(__file__).parents[2] / "docs" / "your-own-day.md"


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)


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


def test_recorded_day_gives_another_controller_the_same_day(tmp_path):
    day = cosim.run("recorded-day", output=tmp_path / "day.h5")
    other = cosim.replay(day.path, output=tmp_path / "other.h5", set={"control.rule": "ieee1547"})
    assert day.summary["garage"]["sessions"] > 30
    for signal in ("sun.value", "demand.value", "garage.p_kw"):
        assert other[signal].equals(day[signal])
    assert not other["pv.q_kvar"].equals(day["pv.q_kvar"])
