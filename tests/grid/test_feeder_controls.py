"""Regulators and switched capacitors, against OpenDSS's time mode and static mode."""

import numpy as np
import pytest

import cosim
from cosim.components.grid.models import BUNDLED

REGULATOR = "new regcontrol.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60 ctprim=200"


def run_both(scenario, reference, scales, step_s, mode="time"):
    """Step cosim and OpenDSS through these load scales, and return the recording and OpenDSS's positions."""
    events = [
        (f"{k * step_s} s", "feeder.inputs.load_scale", float(s))
        for k, s in enumerate(scales)
        if k == 0 or s != scales[k - 1]
    ]
    recording = cosim.run(scenario(duration=f"{len(scales) * step_s} s", every=f"{step_s} s", events=events))
    reference(f"set mode=time number=1 stepsize={step_s} controlmode=static loadmult={scales[0]} hour=0 sec=0")
    reference.circuit.Solution.SolveSnap()  # cosim starts with the controls settled
    reference(f"set controlmode={mode}")
    positions, circuit = [], reference.circuit
    for scale in scales:
        circuit.Solution.LoadMult = scale
        circuit.Solution.Solve()
        positions.append(reference.taps() + [sum(bank.States) for bank in circuit.Capacitors if bank.Name == "k"])
    return recording, np.array(positions)


def day(steps):
    hours, rng = np.arange(steps) * 24 / steps, np.random.default_rng(0)
    shape = 0.4 + 0.25 * np.exp(-(((hours - 8) / 2) ** 2)) + 0.6 * np.exp(-(((hours - 19) / 3) ** 2))
    return (shape + 0.01 * rng.standard_normal(steps)).round(3)


@pytest.mark.parametrize("source", ["bundled", "public"])
def test_a_day_of_taps_on_ieee123_agrees_with_opendss(request, feeder_scenario, opendss, source):
    path = BUNDLED["ieee123"]
    if source == "public":
        path = request.getfixturevalue("public_data") / "feeders" / "ieee123" / "IEEE123Master.dss"
    recording, expected = run_both(lambda **k: feeder_scenario(str(path), **k), opendss(path), day(1440), 60)
    assert (recording["feeder.tap"].to_numpy() == expected).all()
    assert recording.summary["feeder"]["tap_operations"] == abs(np.diff(expected, axis=0)).sum() > 20


def test_instant_regulators_agree_with_static_mode(feeder_scenario, opendss):
    scenario = lambda **k: feeder_scenario("ieee123", regulators="instant", **k)  # noqa: E731
    recording, expected = run_both(
        scenario, opendss(BUNDLED["ieee123"]), [1.0, 0.2, 1.3, 0.6, 0.1, 1.0], 3600, "static"
    )
    assert (recording["feeder.tap"].to_numpy() == expected).all()
    assert abs(np.diff(expected, axis=0)).max() > 3


EXPORT = "new generator.g bus1=c kv=12.47 kw=2000 pf=1"
CAPACITOR = "new capacitor.k bus1=c kv=12.47 kvar=900"
WATCH = "new capcontrol.k capacitor=k element=line.bc terminal=1 delay=8 delayoff=4 deadtime=50"


@pytest.mark.parametrize(
    "commands",
    [
        [f"{REGULATOR} r=3 x=6 delay=10 tapdelay=3"],
        [f"{REGULATOR} r=3 x=6 band=3 vlimit=125.2"],
        [f"{REGULATOR} r=6 x=9 inversetime=yes delay=20"],
        [f"{REGULATOR} ldc_z=5 ptphase=min", "new load.one bus1=c.2 phases=1 kv=7.2 kw=400"],
        [f"{REGULATOR} bus=c.2", "new load.one bus1=c.2 phases=1 kv=7.2 kw=400"],
        [f"{REGULATOR} r=3 x=6 tapwinding=1 ptphase=max"],
        [
            f"{REGULATOR} r=3 x=6 ptratio=104",
            "transformer.reg.conns=[delta delta]",
            "load.c.conn=delta",
            "new load.one bus1=c.1.2 phases=1 kv=12.47 kw=400",
        ],
        [
            f"{REGULATOR} r=3 x=6 ptratio=104 winding=2",
            "transformer.reg.conns=[wye delta]",
            "load.c.conn=delta",
            "new load.one bus1=c.1.2 phases=1 kv=12.47 kw=400",
        ],
        [f"{REGULATOR} r=3 x=6 reversible=yes revneutral=yes revdelay=9", EXPORT],
        [f"{REGULATOR} r=3 x=6 reversible=yes revvreg=118 revband=2 revdelay=9", EXPORT],
        [f"{REGULATOR} r=3 x=6 cogen=yes revvreg=118 revr=1 revx=2 revdelay=9", EXPORT],
        [CAPACITOR, f"{WATCH} type=kvar onsetting=700 offsetting=-300"],
        [f"{CAPACITOR} numsteps=3", f"{WATCH} type=kvar onsetting=250 offsetting=-150"],
        [CAPACITOR, f"{WATCH} type=voltage ptratio=60 onsetting=114.5 offsetting=120"],
        [f"{CAPACITOR} conn=delta", f"{WATCH} type=voltage ptratio=104 onsetting=114.5 offsetting=120"],
        [CAPACITOR, f"{WATCH} type=current ctratio=1 onsetting=120 offsetting=60 ctphase=avg"],
        [CAPACITOR, f"{WATCH} type=pf onsetting=0.95 offsetting=-0.95"],
        [CAPACITOR, f"{WATCH} type=kvar onsetting=9e3 offsetting=-9e3 voltoverride=yes ptratio=60 vmin=114.5 vmax=120"],
        [CAPACITOR, f"{WATCH} type=time onsetting=0.0201 offsetting=0.0501"],
    ],
    ids=lambda commands: (
        " ".join(commands).replace(REGULATOR, "regulator").replace(CAPACITOR, "").replace(WATCH, "capacitor")[:50]
    ),
)
def test_each_kind_of_control_acts_when_opendss_does(small_feeder, feeder_scenario, opendss, commands):
    path = small_feeder(*commands)
    scales = [1.4] * 5 + [0.2] * 40 + [1.5] * 80 + [0.2] * 3 + [1.5] * 30 + [0.3] * 60
    recording, expected = run_both(lambda **k: feeder_scenario(path, **k), opendss(path), scales, 1)
    positions = recording["feeder.tap" if "regcontrol" in commands[0] else "feeder.capacitor_steps"].to_numpy()
    assert positions.ravel().tolist() == expected.ravel().tolist()
    assert len(np.unique(positions)) > 1


def test_the_first_tap_waits_for_its_delay_and_the_next_for_the_tap_delay(small_feeder, feeder_scenario):
    path = small_feeder(f"{REGULATOR} delay=3 tapdelay=0.7")
    tap = cosim.run(feeder_scenario(path, "6 s", "0.1 s", events=[("1 s", "feeder.inputs.source_pu", 0.97)]))[
        "feeder.tap"
    ]
    assert np.flatnonzero(np.diff(tap["reg"]))[:3].tolist() == [39, 46, 53]


@pytest.mark.parametrize("regulators", ["timed", "instant"])
def test_a_band_narrower_than_a_tap_is_named_and_does_not_hunt(small_feeder, feeder_scenario, regulators):
    path = small_feeder(f"{REGULATOR} vreg=121.9 band=0.1 delay=0 tapdelay=0")
    recording = cosim.run(feeder_scenario(path, "20 s", regulators=regulators))
    assert "band of regulator reg is narrower than one tap" in "\n".join(recording.log.message)
    assert recording.summary["feeder"]["tap_operations"] == 0
    assert 120 * recording["feeder.v_pu"]["a.1"].iloc[-1] == pytest.approx(121.9, abs=0.4)


def test_a_control_that_overshoots_is_stopped_within_the_instant(small_feeder, feeder_scenario):
    path = small_feeder(CAPACITOR, f"{WATCH} type=kvar onsetting=500 offsetting=450 delay=0 delayoff=0 deadtime=0")
    recording = cosim.run(feeder_scenario(path, "5 s"))
    assert "\n".join(recording.log.message).count("k hunts") == 1
    assert recording["feeder.converged"].all().all()


def test_taps_and_modes_can_be_set_and_changed(feeder_scenario):
    events = [
        ("2 s", "feeder.taps.reg1b", 5),
        ("4 s", "feeder.regulators", "instant"),
        ("5 s", "feeder.taps", [1, 2, 3]),
    ]
    events.append(("5 s", "feeder.regulators", "fixed"))
    recording = cosim.run(
        feeder_scenario("ieee13", "6 s", regulators="fixed", taps=0, events=events, inputs={"source_pu": 1.02})
    )
    tap = recording["feeder.tap"].to_numpy().tolist()
    assert (tap[1], tap[3], tap[5]) == ([0, 0, 0], [0, 5, 0], [1, 2, 3])
    assert min(tap[4]) > 2
    assert recording["feeder.v_pu"]["rg60.1"].iloc[0] == pytest.approx(1.02, abs=1e-4)
