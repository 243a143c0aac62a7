"""Reading OpenDSS scripts: as they are found, and without their side effects."""

import gc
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
        "Compile (parts\\LINES)\r\nRedirect 'Q:\\Ann\\loads.txt'\r\nBuscoords gone.csv\r\n",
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
    for words in ("sets no VoltageBases", "read loads.txt for Q:\\Ann\\loads.txt"):
        assert words in "\n".join(recording.log.message)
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
        ("new fault.f bus1=c.1 r=5 ontime=2", "the OnTime of fault.f is not followed"),
        ("new swtcontrol.s switchedobj=line.bc delay=2", "does not operate in a run: swtcontrol.s"),
        ("set mode=yearly", 'only with load_shapes = "yearly"'),
        ("set loadmodel=admittance", "makes impedances of the devices too"),
    ],
)
def test_settings_that_would_mislead_are_pointed_out(small_feeder, feeder_scenario, command, words):
    assert words in "\n".join(cosim.run(feeder_scenario(small_feeder(command))).log.message)


INVERTER = (
    "new pvsystem.p bus1=c kv=12.47 kva=900 pmpp=500",
    "new xycurve.vv npts=4 xarray=[0.5 0.92 1.08 1.5] yarray=[1 1 -1 -1]",
    "new invcontrol.i mode=voltvar vvc_curve1=vv",
)


def test_an_inverter_control_is_as_exact_as_its_own_tolerance(small_feeder, feeder_scenario, opendss):
    path = small_feeder(*INVERTER, "set loadmult=0.2")
    recording, reference = cosim.run(feeder_scenario(path)), opendss(path)
    v_pu = recording["feeder.v_pu"].iloc[0]
    assert 1e-6 < abs(v_pu - reference.v_pu(v_pu.index)).max() < 1e-4
    reference("solve", "solve")  # each solve takes OpenDSS's control a little further
    assert abs(v_pu - reference.v_pu(v_pu.index)).max() < 1e-6
    assert "its VoltageChangeTolerance" in "\n".join(recording.log.message)


def test_an_inverter_control_that_needs_time_or_more_iterations_is_named(small_feeder, feeder_scenario):
    recording = cosim.run(feeder_scenario(small_feeder(*INVERTER, "~ rateofchangemode=lpf lpftau=30")))
    assert "of invcontrol.i do not follow the run's time" in "\n".join(recording.log.message)
    with pytest.raises(cosim.RunError, match=r"own controls do not settle.*MaxControlIter"):
        cosim.run(feeder_scenario(small_feeder(*INVERTER, "~ deltaq_factor=0.01 varchangetolerance=1e-6")))


def test_a_generator_stops_below_its_load_level(small_feeder, feeder_scenario):
    path = small_feeder("new generator.g bus1=c kv=12.47 kw=500 dispmode=loadlevel dispvalue=0.1")
    recording = cosim.run(feeder_scenario(path, "2 s", events=[("1 s", "feeder.inputs.load_scale", 0.05)]))
    assert recording["feeder.generation_kw"].iloc[:, 0].tolist() == pytest.approx([500, 0], abs=0.1)


def test_a_pv_system_follows_its_temperature(small_feeder, feeder_scenario):
    path = small_feeder(
        "new tshape.hot npts=2 interval=12 temp=[75 75]",
        "new xycurve.derating npts=2 xarray=[25 75] yarray=[1 0.8]",
        "new pvsystem.p bus1=c kv=12.47 kva=900 pmpp=500 tdaily=hot p-tcurve=derating",
    )
    recording = cosim.run(feeder_scenario(path, load_shapes="daily"))
    assert recording["feeder.generation_kw"].iloc[0, 0] == pytest.approx(400, abs=0.1)


def test_a_fault_is_switched_by_an_event(small_feeder, feeder_scenario):
    events = [("1 s", "feeder.switches.fault.f", "closed")]
    scenario = feeder_scenario(small_feeder("new fault.f bus1=c.1 r=5"), "2 s", events=events)
    scenario["components"]["feeder"]["switches"] = {"fault.f": "open"}
    before, during = cosim.run(scenario)["feeder.v_pu"]["c.1"]
    assert during < 0.8 < 0.95 < before


def test_no_circuit_stays_in_opendss_after_a_run(small_feeder, feeder_scenario, monkeypatch):
    from dss import IDSS

    made, make = [], IDSS.NewContext
    cosim.run(feeder_scenario(small_feeder("load.c.kw=1")))  # the one context that spells out commands stays
    monkeypatch.setattr(IDSS, "NewContext", lambda self: made.append(make(self)) or made[-1])
    cosim.run(feeder_scenario(small_feeder("open line.bc 1"), solver="opendss"))
    gc.collect()
    assert [context.NumCircuits for context in made] == [0, 0, 0]
