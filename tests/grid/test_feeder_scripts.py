"""Reading OpenDSS scripts: as they are found, and without their side effects."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import cosim


def test_loading_runs_nothing_writes_nothing_and_stays_in_its_folder(
    small_feeder, feeder_scenario, tmp_path, monkeypatch
):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    path = small_feeder(
        "new regcontrol.r transformer=reg winding=2 ptratio=60 debugtrace=yes",
        "new generator.g bus1=c kv=12.47 kw=10 dutystart=0 yes",
        "new loadshape.s npts=2 mult=[1 2] act=dblsave",
        "new energymeter.m line.ab 1 action=save",
        "set tracecontrol=yes log=yes demand=yes diverbose=yes recorder=yes querylog=yes",
        "solve",
        f"doscmd touch {tmp_path / 'ran'}",
        "sh voltages",
        f"export voltages {tmp_path / 'voltages.csv'}",
        "save circuit",
        "plot profile",
        "solve mode=daily number=24",
        f"cd {tmp_path}",
    )
    before = set(tmp_path.rglob("*"))
    recording = cosim.run(feeder_scenario(path), output=tmp_path / "run.h5")
    assert set(tmp_path.rglob("*")) == before | {tmp_path / "run.h5"}
    assert Path.cwd() == tmp_path / "work"
    assert "doscmd, show, export, save, plot" in "\n".join(recording.log.message)


def test_a_windows_model_loads_and_replays_with_its_files_gone(feeder_scenario, tmp_path):
    folder = tmp_path / "my model (old)"
    (folder / "Parts").mkdir(parents=True)
    (folder / "Master.dss").write_text(
        "/* written on\r\n Windows */\r\nClear\r\nvar @kv=12.47\r\nNew object=Circuit.w basekv=@kv // caf\u00e9\r\n"
        "Compile (parts\\LINES)\r\nRedirect 'loads.txt'\r\nBuscoords gone.csv\r\n",
        encoding="utf-16",
    )
    (folder / "Parts" / "Lines.DSS").write_bytes(b"New Line.a sourcebus, b ! 90\xb0\n~ len = (1 2 +), units=km\n\x1a")
    (folder / "Parts" / "Loads.txt").write_text(
        "New LoadShape.one npts=2 interval=1 mult=(file=shape.csv, col=2, header=yes)\n"
        "New LoadShape.two npts=2 interval=1 csv=PLAIN.csv\n"
        "New Load.one bus1=b kv=@kv kw=100 daily=one\nNew Load.two like=one bus1=b daily=two\nLoad.two.kw=1000\n"
    )
    (folder / "Parts" / "shape.csv").write_text("hour,factor\n1,0.5\n2,0.25\n")
    (folder / "Parts" / "plain.csv").write_text("0.1\n0.2\n")
    scenario = feeder_scenario(str(folder / "Master.dss"), "2 h", "1 h", load_shapes="daily")
    recording = cosim.run(scenario, output=tmp_path / "first.h5")
    assert recording["feeder.load_kw"].iloc[:, 0].to_numpy() == pytest.approx([225, 150])
    assert "sets no VoltageBases" in "\n".join(recording.log.message)
    assert np.allclose(recording["feeder.v_pu"], 1.0, atol=0.01)
    shutil.rmtree(folder)
    assert cosim.replay(tmp_path / "first.h5", output=tmp_path / "again.h5").difference(recording) is None


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("new line.x bus1=c bus2=d linecode=nothing", "model.dss, line 7: OpenDSS says.*nothing"),
        ("new line.x bus1=c bus2=d lenght=3", "model.dss, line 7: 'lenght' is not one of the properties of a line"),
        ("neww line.x", "line 7: 'neww' is not an OpenDSS command"),
        ("new lien.x", "line 7: 'lien.x' does not name an element"),
        ("redirect missing.dss", "model.dss, line 7: file .*missing.dss' not found"),
        ("redirect model.dss", "redirects to itself"),
        ("new generator.g bus1=c model=6 userm=mine.dll", "line 7: usermodel would run the program library"),
        ("clear", "circuit"),
        ("vsource.source.enabled=no", "nothing feeds"),
    ],
)
def test_faults_in_a_script_name_their_line(small_feeder, feeder_scenario, command, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.Simulation(feeder_scenario(small_feeder(command)))


def test_what_is_held_still_is_said(small_feeder, feeder_scenario):
    path = small_feeder(
        "new fuse.f monitoredobj=line.bc ratedcurrent=400",
        "new storage.s bus1=c kv=12.47 kwrated=300 kwhrated=900 kva=300 state=discharging",
        "new regcontrol.r transformer=reg winding=2 ptratio=60 vreg=126",
        "new storage.s %reserve=10",
        "new load.lost bus1=nowhere kv=12.47",
        "set controlmode=off loadmult=0.5",
    )
    recording = cosim.run(feeder_scenario(path, "1 min"))
    for words in ("fuse.f", "energy of storage.s", "defines storage.s twice", "such as nowhere.1", "ControlMode=off"):
        assert words in "\n".join(recording.log.message)
    assert recording["feeder.load_kw"].iloc[0, 0] == pytest.approx(1000)
    assert recording["feeder.generation_kw"].iloc[0, 0] == pytest.approx(300, rel=0.02)
    assert not recording["feeder.tap"].any().any()


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("new transformer.t buses=[c d] kvs=[12.47 0.69]", "at 3 of its nodes, which the summary counts: d."),
        ("set mode=yearly", 'only with load_shapes = "yearly"'),
        ("set loadmodel=admittance", "makes impedances of the devices too"),
    ],
)
def test_settings_that_would_mislead_are_pointed_out(small_feeder, feeder_scenario, command, words):
    assert words in "\n".join(cosim.run(feeder_scenario(small_feeder(command))).log.message)
