"""What a report holds, read from the file without a browser."""

import base64
import json
import re
import shutil
import tomllib
import tracemalloc
import zlib
from importlib.metadata import entry_points
from types import SimpleNamespace

import numpy as np
import pytest

import cosim
from cosim.report import explorer, sources, write_report
from cosim.report.runs import open_runs
from cosim.storage import recording as storage


def unpack(found):
    if "packed" not in found:
        return found
    planes = np.frombuffer(zlib.decompress(base64.b64decode(found["packed"])), np.uint8).reshape(found["size"], -1)
    return planes.T.copy().view(f"<f{found['size']}")[:, 0]


@pytest.fixture
def report(tmp_path):
    def written(*recordings, **options):
        path = write_report(recordings, tmp_path / "report.html", **options)
        html = path.read_text(encoding="utf-8")
        parts = re.findall(r'<script type="application/json" id="\w+">(.*?)</script>', html)
        data, signals = (json.loads(part, object_hook=unpack) for part in parts)
        charts = {chart["title"]: chart for chart in reversed(data["charts"])}
        text = html[html.index("<body>") : html.index("<script")]
        return SimpleNamespace(path=path, text=text, charts=charts, data=data, signals={s["name"]: s for s in signals})

    return written


def traces(chart):
    return {trace["label"]: trace for trace in chart["traces"]}


def test_every_domain_has_its_panels_and_they_agree_with_the_summary(district, report):
    recording = district[0]
    page, feeder = report(recording), recording.summary["feeder"]
    assert "could not be drawn" not in page.text
    wanted = ["Voltage", "Source power", "Voltage along the feeder", "State of charge", "Charging visits", "Messages"]
    assert [chart["title"] for chart in page.data["charts"] if chart["title"] in wanted] == wanted
    assert recording["feeder.v_pu"].min().min() == 0, "some nodes are cut off, and the band is not for them"
    (envelope,), along = page.charts["Voltage"]["traces"], traces(page.charts["Voltage along the feeder"])
    assert envelope["y"].min() == along["Lowest"]["y"].min() == np.float32(feeder["v_min_pu"])
    assert envelope["y2"].max() == along["Highest"]["y"].max() == np.float32(feeder["v_max_pu"])
    assert along["Highest"]["names"][along["Highest"]["y"].argmax()] == feeder["v_max_node"]
    assert sum(len(trace["x"]) for trace in page.charts["Charging visits"]["traces"]) == len(recording["ev.visits"])
    lost = traces(page.charts["Messages"])["Lost"]
    counted = recording["radio.lost"].iloc[:, 0]
    seconds = np.diff(lost["x"], append=(counted.index[-1] - recording.start).total_seconds())
    assert lost["y"] @ seconds == pytest.approx(counted.iloc[-1] - counted.iloc[0])
    assert set(page.signals) == set(recording.signals)
    assert page.data["marks"] == [3 * 3600]


def test_the_parts_of_the_source_power_add_up_to_it(district, report):
    *parts, source = report(district[0]).charts["Source power"]["traces"]
    assert {"pv", "store", "Losses"} <= {part["label"] for part in parts}
    held = source["y"][np.searchsorted(source["x"], parts[0]["x"], "right") - 1]
    assert sum(part["y"] for part in parts) == pytest.approx(held, abs=0.05)


def test_runs_are_overlaid_and_their_differences_listed(district, report):
    page = report(*district)
    assert [(trace["label"], trace["run"]) for trace in page.charts["Voltage"]["traces"]] == [("on", 0), ("off", 1)]
    stacks = [chart.get("run") for chart in page.data["charts"] if chart["title"] == "Source power"]
    assert stacks == [None, 0, 1], "the lines together, then each run's stack"
    assert page.charts["Link quality"]["note"].endswith("The same in all runs.")
    assert re.search(r"rule\.enabled.*true.*false", page.text)


def test_a_long_run_is_read_in_blocks_and_keeps_its_one_spike(waves, report, monkeypatch):
    recording = cosim.run(waves("24 h", "1 s", count=120, noise=0.1, spike_s=54321))
    assert recording.path.stat().st_size > 80e6
    monkeypatch.setattr(storage, "_BLOCK_BYTES", 2**20)
    monkeypatch.setattr(explorer, "_CELLS_IN_MEMORY", 100_000)
    tracemalloc.start()
    explorer.all_signals(open_runs([recording]), 10**6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    monkeypatch.undo()
    page = report(recording)
    assert page.path.stat().st_size < 15e6
    envelope = page.charts["wave.level"]["traces"][0]
    assert envelope["y2"].max() == 77
    assert envelope["x"][envelope["y2"].argmax()] == pytest.approx(54321, abs=60)
    elements = page.signals["wave.level"]["elements"]
    assert elements["y"].reshape(120, -1).max(axis=1).argmax() == 119
    close = report(recording, start="15 h", end="2024-06-22T03:10:00", signals=["wave.level:e119"])
    (line,) = close.charts["wave.level"]["traces"]
    assert (line["y"] == recording.read("wave.level", "15 h", "910 min")["e119"].to_numpy(np.float32)).all()


def test_a_signal_too_wide_for_the_page_keeps_its_extreme_elements(waves):
    recording = cosim.run(waves(count=3000, noise=0.1, spike_s=600))
    text = explorer.all_signals(open_runs([recording]), 100_000)
    level = json.loads(text)[0]
    assert len(text) <= 100_000
    assert len(level["labels"]) < level["count"] == 3000
    assert "e2999" in level["labels"]


def test_runs_that_are_not_complete_say_so(waves, report, tmp_path):
    with pytest.raises(cosim.RunError):
        cosim.run(waves(fail_s=1200), tmp_path / "failed.h5")
    page = report(cosim.load(tmp_path / "failed.h5"))
    assert "failed at 2024-06-21 12:20:00. wave: ValueError: out of waves" in page.text
    assert page.charts["wave.level"]["traces"][0]["until"] == 1200
    with cosim.Simulation(waves(), tmp_path / "cut.h5") as simulation:
        assert report(simulation.recording).charts == {}
        simulation.run("10 min")
        page = report(simulation.recording)
        assert "is still running" in page.text
        assert len(page.charts["wave.level"]["traces"][0]["x"]) == 60
        shutil.copy(tmp_path / "cut.h5", tmp_path / "abandoned.h5")  # as a writer that is killed now leaves it
    assert "was cut short at 2024-06-21 12:10:00" in report(cosim.load(tmp_path / "abandoned.h5")).text
    assert "was interrupted at 2024-06-21 12:10:00" in report(simulation.recording).text


def test_panels_cope_with_no_rows_and_with_signals_left_out(district, report, tmp_path):
    scenario = district[0].scenario | {"duration": "20 min", "events": []}
    with cosim.Simulation(scenario, tmp_path / "empty.h5") as simulation:
        assert "could not be drawn" not in report(simulation.recording).text
    page = report(cosim.run(scenario | {"record": {"exclude": ["feeder.v_pu", "pv", "air"]}}))
    assert "could not be drawn" not in page.text
    assert "Voltage" not in page.charts
    assert "Lowest voltage" in page.text
    assert "Not recorded: pv.p_kw" in page.charts["Source power"]["note"]


def test_a_paced_run_shows_its_lateness(waves, report):
    recording = cosim.run(waves("1 s", "10 ms"), speed=10)
    lateness = traces(report(recording).charts["Pacing"])["Lateness"]
    assert lateness["y"].max() == np.float32(recording.timing["lateness_max_ms"])


def test_broken_panels_cost_only_themselves(waves, report, monkeypatch, tmp_path):
    (tmp_path / "their_panels.py").write_text(
        "import sys\n"
        "from cosim import Panel\n"
        "def halfway(recording):\n"
        "    yield Panel('Good', component='wave').signal('wave.level', 'Sum', 'sum').headline('H', 'height_kw')\n"
        "    yield Panel('Bad transform').signal('wave.level', transform=lambda block: block[:1])\n"
        "    yield Panel('Bad colour').signal('wave.level', '', 'sum', color='url(x)')\n"
        "    yield Panel('Given', x='Round', log=True).line([1, 2], [1, 0.1]).bars(['a'], [float('inf')])\n"
        "    yield 1 / 0\n"
        "def quits(recording):\n"
        "    sys.exit(3)\n"
    )
    (info := tmp_path / "theirs-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    points = "a = their_panels:halfway\nb = their_panels:quits\nc = absent:panels\n"
    (info / "entry_points.txt").write_text(f"[cosim.panels]\n{points}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(
        sources, "entry_points", lambda group: [p for p in entry_points(group=group) if len(p.name) < 2]
    )
    page = report(cosim.run(waves()))
    assert list(page.charts) == ["Given", "Good"]
    for reason in ("ZeroDivisionError", "SystemExit", "No module named", "turned 360 rows", "a colour is written"):
        assert reason in page.text


def test_no_code_of_a_recording_is_run(tmp_path):
    witness = tmp_path / "ran"
    (tmp_path / "spy.py").write_text(
        f"import cosim\nopen({str(witness)!r}, 'w').close()\n"
        "class Spy(cosim.Component):\n"
        "    x = cosim.Output(size=1)\n"
        "    def setup(self): self.labels = ['a']\n"
        "    def advance(self, now): self.x = now\n"
    )
    components = {"spy": {"type": f"{tmp_path / 'spy.py'}:Spy"}}
    recording = cosim.run({"start": "2024-01-01", "duration": "5 s", "every": "1 s", "components": components})
    witness.unlink()
    write_report([recording, recording], tmp_path / "spy.html")
    assert recording.plot().data
    assert "spy" in recording._repr_html_()
    assert not witness.exists()


def test_only_an_earlier_report_is_overwritten_unasked(waves, tmp_path):
    recording = cosim.run(waves(), tmp_path / "run.dat")
    (notes := tmp_path / "notes.html").write_text("mine")
    with pytest.raises(cosim.InputError, match="--force"):
        write_report([recording], notes)
    assert notes.read_text() == "mine"
    write_report([recording], notes, force=True)
    write_report([recording], notes)
    for output, why in ((recording.path, "is a recording"), (tmp_path, "is a folder"), (notes / "x", "cannot write")):
        with pytest.raises(cosim.InputError, match=why):
            write_report([recording], output, force=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["notes.html", "run.dat"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signals": ["wave.levl"]}, "did you mean 'wave.level'"),
        ({"signals": ["wave.level:e9"]}, "has no element 'e9'; choose from e0, e1, e2"),
        ({"start": "2 h"}, "it covers 2024-06-21 12:00:00.02:00 to 2024-06-21 13:00:00"),
        ({"end": "soon"}, "is not a duration"),
    ],
)
def test_bad_choices_are_refused_with_the_fix(waves, report, options, message):
    with pytest.raises(cosim.InputError, match=message):
        report(cosim.run(waves()), **options)


def test_the_commands(waves, command, tmp_path):
    cosim.run(waves(height=2.0), tmp_path / "a.h5")
    plugin = waves()["components"]["wave"]["type"]
    cosim.run(waves(height=2.5), tmp_path / "b.h5", seed=4, set={"components.more": {"type": plugin}})
    done = command("report", "a.h5")
    assert (done.returncode, done.stdout) == (0, "a.html\n")
    assert (tmp_path / "a.html").exists()
    lines = [line.split() for line in command("compare", "a.h5", "b.h5").stdout.splitlines()]
    assert ["wave.height", "2.0", "2.5"] in [line[:3] for line in lines]
    assert ["wave", "height_kw", "2", "2.5", "+0.5", "(+25.0%)"] in lines
    assert ["more", "height_kw", "-", "1"] in lines
    compared = json.loads(command("compare", "a.h5", "b.h5", "--json").stdout)
    assert compared["summary"]["wave"]["height_kw"] == {"values": [2.0, 2.5], "differences": [0.5]}
    assert set(compared["scenario"]) == {"seed", "wave.height", "more"}
    alone = command("compare", "a.h5")
    assert alone.returncode == 2
    assert "cosim info a.h5" in alone.stderr


def test_the_page_on_reports(follow, checkout, here, report, monkeypatch):
    printed = follow("reports.md")
    assert re.search(r"control\.enabled +false +true", printed)
    assert printed.endswith("both.html\nv_pu 675.1\n")

    class HeatPump(cosim.Component):
        temperature_c = cosim.Output("degC", size=2)

        def advance(self, now):
            self.temperature_c = [18, 20 + now]

        def summary(self):
            return {"heat_kwh": 12.5}

    page = (checkout / "docs/reports.md").read_text(encoding="utf-8")
    declared = tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.S)[1])["project"]["entry-points"]["cosim.panels"]
    (info := here / "heat-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: heat\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[cosim.panels]\nheat = {declared['heat']}\n")
    monkeypatch.syspath_prepend(here)
    times = {"start": "2024-01-01", "duration": "3 s", "every": "1 s"}
    recording = cosim.run(times | {"components": {"homes": {"type": HeatPump}}})
    recording.components["homes"] = "heat_pump"  # as a registered type is recorded
    shown = report(recording)
    assert list(shown.charts["Indoor temperature"]["traces"][0]["y2"]) == [20, 21, 22]
    assert re.search(r"Heat delivered.*12\.5", shown.text, re.S)


def test_an_input_file_that_changed_under_the_same_name_is_a_difference(tmp_path, report):
    data, recordings = tmp_path / "load.csv", []
    for value in (1, 2):
        data.write_text("time,load [kW]\n" + "".join(f"2024-01-01T0{hour}:00:00Z,{value}\n" for hour in range(4)))
        series = {"base": {"type": "series", "file": str(data)}}
        recordings.append(cosim.run({"start": "2024-01-01", "duration": "2 h", "every": "1 h", "components": series}))
    assert re.search(r"contents of \S*load.csv", report(*recordings).text)
    assert "their input files are the same" in report(recordings[0], recordings[0]).text


def test_a_recording_plots_in_one_call(district, waves):
    recording = district[0]
    figure = recording.plot("pv.p_kw", "feeder.v_pu:675.1", start="1 h", end="2 h")
    assert [trace.yaxis for trace in figure.data] == ["y", "y", "y", "y2"]
    node, expected = figure.data[-1], recording.read("feeder.v_pu", "1 h", "2 h")["675.1"]
    assert list(node.y[:-1]) == list(expected)
    assert list(node.x[:-1]) == list(expected.index.tz_localize(None))
    assert figure.layout.xaxis2.title.text == "Time (America/Denver)"
    assert {"All nodes", "From the source"} <= {trace.name for trace in recording.plot().data}
    assert len(recording.plot("radio").data) == len(recording.plot("radio.*").data) > 1
    with pytest.raises(cosim.InputError, match="an argument of its own"):
        recording.plot(["pv.p_kw"])
    autumn = cosim.run(waves("4 h", "1 h", "2024-10-27T00:00:00", names=["<b>a</b>", "b"]))
    assert "CEST throughout" in autumn.plot("wave.level").layout.xaxis.title.text
    assert autumn.plot("wave.level").data[0].name == "level &lt;b&gt;a&lt;/b&gt;"


def test_the_notebook_summary_has_figures_and_signals_as_text(waves):
    html = cosim.run(waves(height=2.5, names=["<img src=x>"]))._repr_html_()
    assert "height_kw <b>2.5</b>" in html
    assert "level, seconds" in html
    assert "&lt;img src=x&gt;" in html
    assert "<img" not in html
