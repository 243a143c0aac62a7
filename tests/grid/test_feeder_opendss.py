"""Voltages, powers and loading against OpenDSS and the IEEE's published solutions."""

import csv

import numpy as np
import pytest
from hypothesis import HealthCheck, given, reject, settings
from hypothesis import strategies as st

import cosim
from cosim.components.grid.models import BUNDLED

SCALES = (0.3, 1.0, 1.3)
STEPS = [(f"{k} s", "feeder.inputs.load_scale", scale) for k, scale in enumerate(SCALES)]
PUBLIC = {  # with each inverter's kW
    "ieee13/IEEE13Nodeckt.dss": 60,
    "ieee34/ieee34Mod1.dss": 20,
    "ieee34/ieee34Mod2.dss": 20,
    "ieee123/IEEE123Master.dss": 40,
    "ieee123/IEEE123Switches.dss": 40,
    "ieee8500/Master.dss": 8,
    "ieee8500/Master-unbal.dss": 8,
    "european_lv/Master.dss": 1.5,
    **{f"ieee4/4Bus-{how}-Bal/4Bus-{how}-Bal.DSS": 40 for how in ("YY", "DY", "YD", "GrdYD", "OYOD")},
    "ieee4/4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss": 40,
}


def notices(recording):
    return "\n".join(recording.log.message)


def error_against(reference, scenario, kw, kvar):
    """Three load levels without the inverters and then with them; returns the largest error and the recording."""
    on = [("3 s", "pv.inputs.kw", kw), ("3 s", "pv.inputs.kvar", kvar)]
    again = [(f"{k + 3} s", key, scale) for k, (_, key, scale) in enumerate(STEPS)]
    recording = cosim.run(scenario(duration="6 s", regulators="fixed", events=STEPS + on + again))
    v_pu, worst = recording["feeder.v_pu"], 0.0
    for row, scale in enumerate(SCALES * 2):
        if row == 3:
            reference.inject([label.partition("#")[0] for label in recording["pv.p_kw"].columns], kw, kvar)
        worst = max(worst, abs(reference.solve(v_pu.columns, scale) - v_pu.iloc[row]).max())
        source_kw = -reference.circuit.TotalPower[0]
        assert recording["feeder.p_kw"].iloc[row, 0] == pytest.approx(source_kw, rel=1e-5, abs=1e-2)
    assert len(v_pu.columns) == reference.circuit.NumNodes
    return worst, recording


@pytest.mark.parametrize("model", PUBLIC)
def test_public_models_match_at_every_node(public_data, feeder_scenario, opendss, model):
    path, kw = public_data / "feeders" / model, PUBLIC[model]
    reference = opendss(path)
    worst, recording = error_against(
        reference, lambda **k: feeder_scenario(str(path), pv={"count": 20}, **k), kw, -kw / 3
    )
    assert worst < 1e-6
    assert "solved by" not in notices(recording)
    assert recording["feeder.loss_kw"].iloc[-1, 0] == pytest.approx(reference.circuit.Losses[0] / 1000, rel=1e-5)


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_models_match_opendss(feeder_scenario, opendss, name):
    worst, _ = error_against(opendss(BUNDLED[name]), lambda **k: feeder_scenario(name, pv={"count": 30}, **k), 40, 10)
    assert worst < 1e-6


PUBLISHED = {  # taps, source kW, and a few of the published voltages
    "ieee13": ([10, 8, 11], 3577.191, {"611.3": 0.9738, "675.2": 1.0553, "634.1": 0.9940, "652.1": 0.9825}),
    "ieee123": ([7, -1, 0, -1, 8, 1, 5], 3620.498, {"65.1": 0.9856, "83.1": 1.0423, "114.1": 1.0216, "150r.1": 1.0437}),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_bundled_models_give_the_published_power_and_voltages(feeder_scenario, name):
    taps, source_kw, voltages = PUBLISHED[name]
    recording = cosim.run(feeder_scenario(name, regulators="fixed", taps=taps))
    assert recording["feeder.tap"].iloc[0].tolist() == taps
    assert recording["feeder.p_kw"].iloc[0, 0] == pytest.approx(source_kw, rel=1e-3)
    assert recording["feeder.v_pu"].iloc[0][list(voltages)].to_dict() == pytest.approx(voltages, abs=0.002)


@pytest.mark.parametrize(("name", "nodes"), [("ieee13", 35), ("ieee123", 268)])
def test_bundled_models_match_every_published_voltage(public_data, feeder_scenario, name, nodes):
    v_pu = cosim.run(feeder_scenario(name, regulators="fixed", taps=PUBLISHED[name][0]))["feeder.v_pu"].iloc[0]
    renamed, errors = {"rg1": "150r", "rg2": "9r", "rg3": "25r", "rg4": "160r"}, []
    with (public_data / "feeders" / "published" / f"{name}_voltages.csv").open() as file:
        for row in csv.DictReader(file):
            bus = renamed.get(row["node"].lower(), row["node"].lower())
            if bus not in ("610", "xf1", "xfxfm1"):  # the last two are a transformer's terminal, not a bus
                errors.append(abs(v_pu[f"{bus}.{'ABC'.index(row['phase']) + 1}"] - float(row["v_pu"])))
    assert len(errors) == nodes
    assert max(errors) < 0.002


def random_model(rng):
    """A feeder with every ordinary kind of element, at random sizes and places."""
    lines = [
        "new circuit.random basekv=12.47 bus1=b0 mvasc3=150 mvasc1=140",
        f"~ pu={rng.uniform(0.97, 1.06)} angle={rng.uniform(-60, 60)}",
        "new linecode.seq r1=0.3 x1=0.6 r0=0.7 x0=1.9 c1=10 c0=4 units=km",
        "new wiredata.acsr gmrac=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft",
        "new linegeometry.pole nconds=4 nphases=3 reduce=yes",
        *(
            f"~ cond={k + 1} wire=acsr x={x} h={h} units=ft"
            for k, (x, h) in enumerate([(-4, 28), (-1.5, 28), (3, 28), (0, 24)])
        ),
    ]
    kinds = [
        "linecode=seq",
        "geometry=pole",
        "rmatrix=[.3|.1 .3|.1 .1 .3] xmatrix=[.7|.3 .7|.25 .3 .7] cmatrix=[9|-2 9|-1 -2 9]",
    ]

    def load(name, at, phases, kv, delta, kw):
        model = rng.integers(1, 9)
        law = f"model={model} cvrwatts=0.7 cvrvars=2.6 zipv=[.3 .2 .5 .6 .5 -.1 .6] vminpu={rng.choice([0.8, 0.95, 1])}"
        if model in (3, 4, 6, 7):  # these jump at their limits, where a network has two solutions or none
            law += rng.choice([" vminpu=0.7 vmaxpu=1.3", " vminpu=1.2 vmaxpu=1.3", " vminpu=0.6 vmaxpu=0.7"])
        status = rng.choice(["variable"] * 4 + ["fixed", "exempt"])
        size = f"kw={kw * rng.uniform(0.3, 1)} pf={rng.choice([0.85, 0.95, -0.97])} status={status}"
        lines.append(
            f"new load.{name} bus1={at} phases={phases} kv={kv} conn={'delta' if delta else 'wye'} {size} {law}"
        )

    count = rng.integers(3, 9)
    for k in range(1, count):
        lines.append(
            f"new line.l{k} bus1=b{rng.integers(k)} bus2=b{k} {rng.choice(kinds)} length={rng.uniform(0.2, 2)} units=km"
        )
    if rng.random() < 0.4:
        lines.append(f"new line.mesh bus1=b0 bus2=b{count - 1} linecode=seq length=3 units=km")
    for k in range(2 * count):
        bus, (one, two) = f"b{rng.integers(1, count)}", rng.permutation(3)[:2] + 1
        transformer = f"new transformer.t{k} xhl={rng.uniform(2, 5)} %noloadloss=0.2 %imag=0.5"
        match rng.integers(12):
            case 0:
                load(k, bus, 3, 12.47, rng.random() < 0.5, 600)
            case 1:
                lines.append(f"new line.s{k} phases=1 bus1={bus}.{one} bus2=s{k}.{one} r1=0.8 x1=0.8 length=1")
                load(k, f"s{k}.{one}", 1, 7.2, False, 300)
            case 2:
                load(k, f"{bus}.{one}.{two}", 1, 12.47, True, 300)
            case 3 | 4:
                high, low = rng.choice(["wye", "delta"], 2)
                lines.append(f"{transformer} buses=[{bus} s{k}] conns=[{high} {low}] kvs=[12.47 0.48]")
                lines.append("~ kvas=[500 500] taps=[1.025 1]")
                load(k, f"s{k}", 3, 0.48, low == "delta", 400)
            case 5:  # centre-tapped
                lines.append(f"{transformer} phases=1 windings=3 buses=[{bus}.{one} s{k}.1.0 s{k}.0.2]")
                lines.append("~ kvs=[7.2 .12 .12] kvas=[50 50 50] xht=2 xlt=1.4")
                load(k, f"s{k}.1", 1, 0.12, False, 15)
                load(f"{k}b", f"s{k}.1.2", 1, 0.24, True, 20)
            case 6:  # open wye to open delta
                for n in (1, 2):
                    lines.append(f"new transformer.t{k}_{n} phases=1 buses=[{bus}.{n} s{k}.{n}.{n + 1}]")
                    lines.append("~ kvs=[7.2 .48] kvas=[200 200] xhl=3")
                load(k, f"s{k}", 3, 0.48, True, 150)
            case 7:  # four wires, the neutral grounded through an impedance at the transformer alone
                lines.append(
                    f"{transformer} buses=[{bus} s{k}.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500]"
                )
                lines.append(f"new reactor.n{k} phases=1 bus1=s{k}.4 r=0.5 x=0.1")
                lines.append(
                    f"new line.s{k} phases=4 bus1=s{k}.1.2.3.4 bus2=e{k}.1.2.3.4 r1=.2 x1=.1 r0=.3 x0=.2 length=0.1"
                )
                load(k, f"e{k}.{one}.4", 1, 0.277, False, 40)
            case 8:
                lines.append(f"new capacitor.c{k} bus1={bus} kv=12.47 kvar=450 conn={rng.choice(['wye', 'delta'])}")
            case 9:
                lines.append(f"new reactor.r{k} bus1={bus} kv=12.47 kvar=200")
            case 10:
                how = f"conn={rng.choice(['wye', 'delta'])} model={rng.choice([1, 2])} vminpu={rng.choice([0.9, 1.0])}"
                lines.append(f"new generator.g{k} bus1={bus} kv=12.47 kw=400 pf=0.95 {how}")
            case _:
                how = f"irradiance={rng.uniform(0.3, 1)} pf=-0.95 vmaxpu={rng.choice([1.0, 1.1])}"
                lines.append(f"new pvsystem.p{k} bus1={bus}.{one} phases=1 kv=7.2 kva=220 pmpp=200 {how}")
    load("last", "b1", 3, 12.47, False, 300)
    return "\n".join([*lines, "set voltagebases=[12.47 0.48 0.208]", "calcvoltagebases"])


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 10**6))
def test_random_feeders_match_opendss(tmp_path, feeder_scenario, opendss, seed):
    path = tmp_path / "random.dss"
    path.write_text(random_model(np.random.default_rng(seed)))
    try:
        worst, recording = error_against(
            opendss(path), lambda **k: feeder_scenario(str(path), pv={"count": 4}, **k), 8, 3
        )
    except ArithmeticError:
        reject()
    assert worst < 1e-6
    assert "solved by" not in notices(recording)


@pytest.mark.parametrize(
    "commands",
    [
        ["open line.bc 1 2"],
        ["open line.bc 2 2", "load.c.conn=delta"],
        [
            "new line.one phases=1 bus1=c.1 bus2=d.1",
            "new line.three bus1=d bus2=e linecode=wire",
            "new load.e bus1=e.1 phases=1 kv=7.2",
        ],
        ["new load.star bus1=c.1.2.3.4 kv=12.47 kw=300", "new load.arm bus1=c.1.4 phases=1 kv=7.2 kw=30 model=2"],
        ["new autotrans.t buses=[c d] kvs=[12.47 4.16] kvas=[900 900] xhx=4", "new load.d bus1=d kv=4.16 kw=400"],
        [
            "new capacitor.series bus1=c bus2=d kv=0.5 kvar=300",
            "new load.d bus1=d kv=12.47 kw=400",
            "new fault.f bus1=b.2 r=40",
        ],
        ["new vsource.second bus1=c basekv=12.47 pu=1.02 angle=-1 mvasc3=30 mvasc1=30"],
        [
            "new transformer.ab phases=1 buses=[c.1.2 d.1.2] kvs=[12.47 12.47] kvas=[2000 2000] xhl=1",
            "new transformer.cb like=ab buses=[c.3.2 d.3.2]",
            "new regcontrol.ab transformer=ab winding=2 vreg=122 ptratio=104 ctprim=350 r=-0.2 x=3.3",
            "new regcontrol.cb like=ab transformer=cb r=2.8 x=1.8",
            "new line.jumper phases=1 bus1=c.2 bus2=d.2 r1=1e-3 x1=0 c1=0",
            "new load.d bus1=d kv=12.47 conn=delta kw=700",
        ],
        [
            "new transformer.t phases=1 windings=3 buses=[c.1 s.1.3 s.3.2] kvs=[7.2 .12 .12] kvas=[50 50 50]",
            "new reactor.rod phases=1 bus1=s.3 r=25 x=0",
            "new load.s bus1=s.1.3 phases=1 kv=0.12 kw=5",
        ],
    ],
    ids=[
        "open phase",
        "back feed",
        "spare wires",
        "floating star",
        "auto",
        "series",
        "two sources",
        "open delta",
        "rod",
    ],
)
def test_unusual_circuits_match_opendss(small_feeder, feeder_scenario, opendss, commands):
    path = small_feeder(*commands)
    worst, recording = error_against(opendss(path), lambda **k: feeder_scenario(path, pv={"at": "b"}, **k), 300, 100)
    assert worst < 1e-6
    assert "solved by" not in notices(recording)
    assert recording.summary["feeder"]["v_min_pu"] > 0.8  # neither neutrals nor wires without a supply count


def test_a_load_whose_law_jumps_is_solved_at_its_limit(small_feeder, feeder_scenario):
    path = small_feeder("edit load.c model=4 cvrwatts=2 cvrvars=4 vminpu=0.95")
    sweep = [(f"{k} s", "feeder.inputs.source_pu", 0.985 + k / 2500) for k in range(50)]
    v_pu = cosim.run(feeder_scenario(path, "50 s", events=sweep))["feeder.v_pu"]["c.1"]
    assert v_pu.iloc[0] < 0.95 < v_pu.iloc[-1]
    assert abs(np.diff(v_pu)).max() < 0.01


def test_angles_flows_and_loading(feeder_scenario, opendss):
    recording = cosim.run(feeder_scenario("ieee13", angles=True, flows=True))
    circuit = opendss(BUNDLED["ieee13"]).circuit
    angles = np.angle(circuit.AllBusVolts.view(complex), deg=True)
    assert recording["feeder.angle_deg"].iloc[0].to_numpy() == pytest.approx(angles, abs=1e-4)
    for name in ("line.650-632", "transformer.633-634"):
        circuit.SetActiveElement(name)
        element, columns = circuit.ActiveCktElement, [f"{name}.{phase}" for phase in (1, 2, 3)]
        flows = recording["feeder.flow_kw"][columns].iloc[0] + 1j * recording["feeder.flow_kvar"][columns].iloc[0]
        assert flows.to_numpy() == pytest.approx(element.Powers.view(complex)[:3], abs=1e-2)
        loading = 100 * abs(element.Currents.view(complex)[:3]).max() / element.NormalAmps
        assert recording["feeder.loading_pct"][name].iloc[0] == pytest.approx(loading, rel=1e-6)
    unbalance = [100 * bus.SeqVoltages[2] / bus.SeqVoltages[1] for bus in circuit.ActiveBus if bus.NumNodes == 3]
    assert recording.summary["feeder"]["unbalance_max_pct"] == pytest.approx(max(unbalance), rel=1e-4)


def test_opendss_by_hand_agrees_with_the_kernel_through_events(feeder_scenario):
    events = [
        ("2 s", "feeder.inputs.source_pu", 0.96),
        ("25 s", "feeder.switches.97-197", "open"),
        ("27 s", "feeder.switches.151-300", "closed"),
        ("28 s", "pv.inputs.kw", 0.0),
    ]
    pv = {"at": ["114.1", "65.2.3", "48"], "inputs": {"kw": 90.0, "kvar": -30.0}}
    ours, theirs = (
        cosim.run(feeder_scenario("ieee123", "30 s", events=events, pv=pv, solver=solver))
        for solver in ("auto", "opendss")
    )
    assert ours.summary["feeder"]["tap_operations"] > 0
    for signal in ("v_pu", "tap", "energized", "p_kw", "q_kvar", "loss_kw", "load_kw", "unserved_kw", "loading_pct"):
        allowed = 1e-6 if signal == "v_pu" else 1e-2
        assert abs(ours[f"feeder.{signal}"] - theirs[f"feeder.{signal}"]).max().max() < allowed, signal


@pytest.mark.parametrize(
    ("commands", "reason"),
    [
        (
            ["new generator.g bus1=c kv=12.47 kw=500 model=3 vpu=0.97 maxkvar=2000 minkvar=-2000"],
            "generator.g holds its voltage",
        ),
        (["new isource.i bus1=b amps=20"], "isource.i"),
        (
            [
                "new pvsystem.p bus1=c kv=12.47 kva=900 pmpp=500",
                "new xycurve.vv npts=4 xarray=[0.5 0.92 1.08 1.5] yarray=[1 1 -1 -1]",
                "new invcontrol.i mode=voltvar vvc_curve1=vv varchangetolerance=1e-6 voltagechangetolerance=1e-7",
            ],
            "invcontrol.i",
        ),
        (["set loadmodel=admittance"], "the kernel differs"),
    ],
)
def test_what_the_kernel_lacks_runs_on_opendss_with_one_notice(
    small_feeder, feeder_scenario, opendss, commands, reason
):
    path = small_feeder(*commands)
    recording = cosim.run(feeder_scenario(path, "3 s"))
    assert notices(recording).count("solved by OpenDSS") == 1
    assert reason in notices(recording)
    v_pu = recording["feeder.v_pu"].iloc[-1]
    assert abs(v_pu - opendss(path).v_pu(v_pu.index)).max() < 1e-6


@pytest.mark.parametrize("solver", ["auto", "opendss"])
def test_the_models_own_shapes(small_feeder, feeder_scenario, opendss, solver):
    path = small_feeder(
        "new loadshape.even npts=4 interval=1 mult=[0.4 1.1 0.7 0.9] qmult=[1 0.5 0.2 0.8]",
        "new loadshape.uneven npts=3 interval=0 hour=[0 2 5] mult=[0.2 1 0.2]",
        "new loadshape.actual npts=2 interval=2 mult=[300 700] useactual=yes",
        "load.c.daily=even",
        "new load.b bus1=b kv=12.47 kw=800 pf=0.9 daily=uneven",
        "new load.a bus1=b.1 phases=1 kv=7.2 kw=1 pf=0.9 daily=actual",
        "new load.fixed bus1=b kv=12.47 kw=100 daily=even status=fixed",
        "new generator.g bus1=c kv=12.47 kw=500 pf=0.9 daily=uneven",
    )
    scenario = feeder_scenario(path, "7 h", "30 min", load_shapes="daily", solver=solver, inputs={"load_scale": 0.8})
    v_pu, reference = cosim.run(scenario)["feeder.v_pu"], opendss(path)
    reference("set mode=daily number=1 stepsize=0.5h loadmult=0.8")
    for row in range(1, len(v_pu)):
        reference("solve")
        assert abs(v_pu.iloc[row] - reference.v_pu(v_pu.columns)).max() < 1e-6, row


def test_european_shapes_match_and_coarse_steps_keep_their_energy(public_data, feeder_scenario, opendss):
    path = public_data / "feeders" / "european_lv" / "Master.dss"
    fine, coarse = (
        cosim.run(feeder_scenario(str(path), "1 h", every, load_shapes="yearly")) for every in ("1 min", "20 min")
    )
    reference, v_pu = opendss(path), fine["feeder.v_pu"]
    reference("set mode=yearly number=59 stepsize=1m", "solve")
    assert abs(v_pu.iloc[59] - reference.v_pu(v_pu.columns)).max() < 1e-6
    assert coarse.summary["feeder"]["load_kwh"] == pytest.approx(fine.summary["feeder"]["load_kwh"], rel=2e-3)


def test_contract_feeder_equals_opendss_without_the_inverters(contract, public_data, opendss):
    changes = {"pv.enabled": False, "control.enabled": False, "every": "1 h"}
    recording = cosim.run(contract / "feeder.toml", set=changes)
    reference, v_pu = opendss(public_data / "feeders" / "ieee123" / "IEEE123Master.dss"), recording["feeder.v_pu"]
    for row, scale in enumerate(recording["demand.value"].iloc[:, 0]):
        assert abs(v_pu.iloc[row] - reference.solve(v_pu.columns, scale)).max() < 1e-6
