"""pandapower networks, against pandapower's own power flows."""

import copy
import json
import sys

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.protection.protection_devices.fuse import Fuse

import cosim

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
CABLE, MV_LV = "NA2XS2Y 1x185 RM/25 12/20 kV", "0.63 MVA 20/0.4 kV"


def solved(net, **options):
    pp.runpp(net, numba=False, tolerance_mva=1e-9, **options)
    return net.res_bus.vm_pu.fillna(0.0).to_numpy()


def notices(recording):
    return "\n".join(recording.log.message)


@pytest.mark.parametrize(
    "name", ["case33bw", "mv_oberrhein", "create_cigre_network_mv", "create_cigre_network_lv", "case118"]
)
def test_named_networks_match(feeder_scenario, name):
    events = [("1 s", "feeder.inputs.load_scale", 0.8), ("1 s", "pv.inputs.kw", 20.0), ("1 s", "pv.inputs.kvar", 8.0)]
    recording = cosim.run(feeder_scenario(name, "2 s", events=events, pv={"count": 8}))
    net, v_pu = getattr(pandapower.networks, name)(), recording["feeder.v_pu"]
    assert list(v_pu.columns) == [str(bus) for bus in net.bus.index]
    assert abs(v_pu.iloc[0] - solved(net)).max() < 1e-6
    net.load["scaling"] *= 0.8
    pp.create_sgens(net, [int(label) for label in recording["pv.p_kw"].columns], 0.02, 0.008)
    assert abs(v_pu.iloc[1] - solved(net)).max() < 1e-6
    assert recording["feeder.p_kw"].iloc[1, 0] == pytest.approx(1000 * net.res_ext_grid.p_mw.sum(), rel=1e-5)
    for label, loading in recording["feeder.loading_pct"].iloc[1].items() if name != "case33bw" else ():
        table, index = label.split(".")
        assert loading == pytest.approx(np.nan_to_num(net[f"res_{table}"].loading_percent[int(index)]), abs=1e-3)
    assert notices(recording).count("solved by pandapower") == (name == "case118")


def test_newton_equals_pandapower_on_case118_and_both_balance(feeder_scenario):
    events = [("1 s", "feeder.switches.line.20", "open"), ("1 s", "feeder.inputs.load_scale", 1.05)]
    pv = {"count": 10, "inputs": {"kw": 9000.0, "kvar": 2000.0}}
    ours, theirs = (
        cosim.run(feeder_scenario("case118", "2 s", events=events, pv=pv, solver=s)) for s in ("newton", "auto")
    )
    assert abs(ours["feeder.v_pu"] - theirs["feeder.v_pu"]).max().max() < 1e-9
    for signal in ("p_kw", "q_kvar", "loss_kw", "load_kw", "generation_kw"):
        assert ours[f"feeder.{signal}"].to_numpy() == pytest.approx(theirs[f"feeder.{signal}"].to_numpy())
    source, load, made, lost = (theirs[f"feeder.{name}_kw"].to_numpy() for name in ("p", "load", "generation", "loss"))
    assert source == pytest.approx(load - made - 90_000 + lost)


@pytest.fixture(scope="module")
def empty():
    return pp.create_empty_network()


def random_network(net, rng):
    high, middle, low = (pp.create_bus(net, kv, index=index) for kv, index in ((110, 50), (20, 7), (10, 31)))
    pp.create_ext_grid(net, high, vm_pu=rng.uniform(0.98, 1.04))
    pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV", tap_pos=rng.integers(-3, 4))
    pp.create_motor(net, low, 2.0, 0.9, efficiency_percent=95)
    buses = [middle]
    for _ in range(rng.integers(4, 9)):
        parent, bus = rng.choice(buses), pp.create_bus(net, 20)
        if rng.random() < 0.25:
            pp.create_switch(net, parent, bus, "b", z_ohm=rng.choice([0, 0.1]))
        else:
            pp.create_line(net, parent, bus, rng.uniform(0.5, 4), CABLE, parallel=rng.integers(1, 3))
        buses.append(bus)
        below = pp.create_bus(net, 0.4)
        pp.create_transformer(net, bus, below, MV_LV, tap_pos=rng.integers(-2, 3))
        shares = {f"const_{law}_{power}_percent": rng.choice([0, 40]) for law in "zi" for power in "pq"}
        pp.create_load(net, below, rng.uniform(0, 0.5), rng.uniform(0, 0.2), scaling=0.9, **shares)
        pp.create_sgen(net, rng.choice([bus, below]), rng.uniform(0, 0.3), in_service=rng.random() < 0.8)
    pp.create_shunt(net, buses[1], -0.4, 0.01, vn_kv=21, step=2, max_step=2)
    pp.create_ward(net, buses[2], 0.2, 0.1, 0.1, 0.05)
    pp.create_storage(net, buses[3], 0.3, 1.0)
    pp.create_impedance(net, buses[0], buses[-2], 0.1, 0.2, 10.0, rtf_pu=0.12)
    tie = pp.create_line(net, buses[1], buses[-1], 3.0, CABLE, in_service=rng.random() < 0.8)
    pp.create_switch(net, buses[-1], tie, "l", closed=rng.random() < 0.5)
    second = pp.create_bus(net, 20, in_service=rng.random() < 0.7)
    pp.create_line(net, buses[-1], second, 6.0, CABLE)
    pp.create_ext_grid(net, second, vm_pu=1.01)
    return net


@settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 10**6))
def test_random_networks_match(feeder_scenario, empty, seed):
    net = random_network(copy.deepcopy(empty), np.random.default_rng(seed))
    recording = cosim.run(feeder_scenario(net))
    v_pu = recording["feeder.v_pu"].iloc[0][[str(bus) for bus in net.bus.index]]
    assert abs(v_pu - solved(net)).max() < 1e-6
    assert "solved by" not in notices(recording)


@pytest.fixture
def station(empty):
    """A 20 kV source, a transformer with a tap changer, a busbar switch and two cables in a ring that is open."""
    net = copy.deepcopy(empty)
    buses = [pp.create_bus(net, kv) for kv in (20, 0.4, 0.4, 0.4)]
    pp.create_ext_grid(net, 0, s_sc_max_mva=100, rx_max=0.2, x0x_max=1.5, r0x0_max=0.3)
    pp.create_transformer(net, 0, 1, MV_LV)
    zero = {
        "vector_group": "Dyn",
        "vk0_percent": 6,
        "vkr0_percent": 1.2,
        "mag0_percent": 100,
        "mag0_rx": 0,
        "si0_hv_partial": 0.9,
    }
    for key, value in zero.items():
        net.trafo[key] = value
    pp.create_switch(net, 1, 2, "b")
    for start in buses[1:3]:
        pp.create_line(net, start, 3, 0.1, "NAYY 4x150 SE")
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 0.8, 0.3, 100.0
    pp.create_switch(net, 3, 0, "l", closed=False)
    pp.create_load(net, 3, 0.15, 0.05)
    return net


@pytest.mark.parametrize("solver", ["auto", "pandapower"])
def test_switches_taps_and_the_source_change_in_a_run(feeder_scenario, station, solver):
    changes = [
        ("switches.switch.0", "open"),
        ("switches.switch.1", "closed"),
        ("taps.trafo.0", -2),
        ("inputs.source_pu", 1.03),
    ]
    events = [(f"{k + 1} s", f"feeder.{key}", value) for k, (key, value) in enumerate(changes)]
    recording = cosim.run(feeder_scenario(station, "5 s", events=events, solver=solver))
    edits = [
        ("switch", 0, "closed", False),
        ("switch", 1, "closed", True),
        ("trafo", 0, "tap_pos", -2),
        ("ext_grid", 0, "vm_pu", 1.03),
    ]
    for row, (table, index, column, value) in enumerate(edits, start=1):
        station[table].at[index, column] = value
        assert abs(recording["feeder.v_pu"].iloc[row] - solved(station)).max() < 1e-6
    assert recording["feeder.unserved_kw"].iloc[:, 0].tolist() == pytest.approx([0, 150, 0, 0, 0])


def test_a_tap_controller_from_a_file_acts_as_in_pandapower(feeder_scenario, station, tmp_path):
    DiscreteTapControl(station, 0, 0.99, 1.02)
    ConstControl(station, "load", "p_mw", 0)
    pp.to_json(station, str(tmp_path / "station.json"))
    recording = cosim.run(
        feeder_scenario(str(tmp_path / "station.json"), "2 s", events=[("1 s", "feeder.inputs.source_pu", 0.95)])
    )
    station.ext_grid["vm_pu"] = 0.95
    assert abs(recording["feeder.v_pu"].iloc[1] - solved(station, run_control=True)).max() < 1e-6
    assert recording["feeder.tap"]["trafo.0"].tolist() == [0, station.trafo.tap_pos[0]] == [0, -2]
    assert "not its ConstControl" in notices(recording)


def test_a_tap_controller_follows_a_reversed_winding(feeder_scenario, station):
    station.trafo["tap_step_degree"], station.ext_grid["vm_pu"] = 180.0, 0.95
    DiscreteTapControl(station, 0, 0.99, 1.02)
    recording = cosim.run(feeder_scenario(station))
    assert abs(recording["feeder.v_pu"].iloc[0] - solved(station, run_control=True)).max() < 1e-6
    assert recording["feeder.tap"].iloc[0, 0] == 2


@pytest.mark.parametrize(("column", "value"), [("tap_changer_type", None), ("tap_neutral", np.nan)])
def test_a_tap_that_pandapower_passes_over_is_pointed_out(feeder_scenario, station, column, value):
    station.trafo["tap_pos"], station.trafo[column] = -2.0, value
    assert "the tap_pos of trafo.0 has no effect" in notices(cosim.run(feeder_scenario(station)))
    with pytest.raises(cosim.InputError, match="taps: the network has no tap changer"):
        cosim.Simulation(feeder_scenario(station, taps=1))


def test_fuses_and_reactive_limits_are_not_dropped_in_silence(feeder_scenario, station):
    Fuse(station, pp.create_switch(station, station.line.from_bus[0], 0, "l"), fuse_type="Siemens NH-2-200")
    pp.create_gen(station, 2, 0.01, 1.0, min_q_mvar=-50, max_q_mvar=50)
    cosim.Simulation(feeder_scenario(station, solver="newton")).close()
    pp.set_user_pf_options(station, enforce_q_lims=True)
    assert "not its Fuse" in notices(cosim.run(feeder_scenario(station)))
    with pytest.raises(cosim.InputError, match=r'solver: .*use "auto"'):
        cosim.Simulation(feeder_scenario(station, solver="newton"))


@pytest.mark.parametrize(("solver", "group"), [("auto", "Dyn"), ("pandapower", "Dyn"), ("auto", "Yzn")])
def test_three_phase_networks_match(feeder_scenario, station, solver, group):
    station.trafo["vector_group"], station.sn_mva = group, 0.5
    pp.create_asymmetric_load(station, 3, 0.04, 0.01, 0.0, 0.01)
    pp.create_asymmetric_load(station, 2, 0.0, 0.03, 0.01, type="delta")
    pp.create_shunt(station, 3, -0.03)
    pp.create_storage(station, 2, 0.03, 1.0)
    recording = cosim.run(feeder_scenario(station, solver=solver, pv={"at": ["3.3", "3.1.3"], "inputs": {"kw": 20.0}}))
    pp.create_load(station, 2, 0.03)  # runpp_3ph would leave the storage out
    for kind in ("wye", "delta"):
        pp.create_asymmetric_sgen(station, 3, p_c_mw=0.02, type=kind)
    pp.runpp_3ph(station, numba=False)
    expected = station.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy().ravel()
    assert list(recording["feeder.v_pu"].columns[:4]) == ["0.1", "0.2", "0.3", "1.1"]
    assert abs(recording["feeder.v_pu"].iloc[0] - expected).max() < 1e-6
    assert "solved by" not in notices(recording)


def test_an_object_replays_and_is_left_unchanged(feeder_scenario, station, tmp_path):
    recording = cosim.run(feeder_scenario(station, "2 s"), output=tmp_path / "first.h5")
    assert station.res_bus.empty
    with pytest.raises(cosim.InputError, match="network is balanced"):
        cosim.Simulation(feeder_scenario(station, pv={"at": "3.1"}))
    assert cosim.replay(tmp_path / "first.h5", output=tmp_path / "again.h5").difference(recording) is None


def test_a_file_cannot_import_a_module(feeder_scenario, station, tmp_path, monkeypatch):
    (tmp_path / "own_controller.py").write_text("class Mine: ...")
    monkeypatch.syspath_prepend(tmp_path)
    DiscreteTapControl(station, 0, 0.99, 1.02)
    text = (
        pp.to_json(station)
        .replace(DiscreteTapControl.__module__, "own_controller")
        .replace("DiscreteTapControl", "Mine")
    )
    saved = json.loads(text)
    saved["_object"]["extra"] = {"_module": "own_controller", "_class": "Mine", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(saved))
    assert "not its Mine" in notices(cosim.run(feeder_scenario(str(tmp_path / "net.json"))))
    assert "own_controller" not in sys.modules


def test_files_from_other_versions_open_or_name_both(feeder_scenario, station, tmp_path):
    saved = json.loads(pp.to_json(station))
    saved["_object"] |= {"version": "99.0.0", "format_version": "99.0.0"}
    (tmp_path / "newer.json").write_text(json.dumps(saved))
    with pytest.raises(cosim.InputError, match=f"from pandapower 99.0.0, and pandapower {pp.__version__} cannot"):
        cosim.Simulation(feeder_scenario(str(tmp_path / "newer.json")))

    expected = solved(station)
    for table, old_name, new_name in (
        ("load", "const_z_percent", "const_z_p_percent"),
        ("load", "const_i_percent", "const_i_p_percent"),
    ):
        station[table] = (
            station[table].rename(columns={new_name: old_name}).drop(columns=new_name.replace("_p_", "_q_"))
        )
    station.trafo = station.trafo.drop(columns=["tap_changer_type"]).assign(tap_phase_shifter=False)
    station.version = station.format_version = "2.13.1"
    pp.to_json(station, str(tmp_path / "older.json"))
    assert abs(cosim.run(feeder_scenario(str(tmp_path / "older.json")))["feeder.v_pu"].iloc[0] - expected).max() < 1e-6


@pytest.mark.parametrize(
    ("network", "settings", "message"),
    [
        ("case33", {}, "did you mean 'case33bw'"),
        ("ieee132", {}, "did you mean 'ieee13"),
        ("case33bw", {"phases": 3}, "zero-sequence data"),
        ("other.json", {}, "not a network saved by pandapower"),
        (13, {}, "should be a name, a file or a pandapower network"),
    ],
)
def test_bad_networks_are_refused(feeder_scenario, tmp_path, monkeypatch, network, settings, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.json").write_text('{"a": 1}')
    with pytest.raises(cosim.InputError, match=message):
        cosim.Simulation(feeder_scenario(network, **settings))
