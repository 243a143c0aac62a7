"""The whole closed loop (clock, series, inverters, rule, power flow, recording) beside hand-written loops.

The scenario is a feeder whose loads follow a daily curve, with inverters at 70% output under `volt_var`, at 1 s and a
tolerance of 1e-6, everything recorded. Each peer runs the plain gradient rule and logs only voltages. cosim is timed
with its default accelerated rule, after a run with the plain rule has been checked against the peer's voltages.
Times cover stepping and closing the file; reading the network is left out on both sides.
"""

import tempfile
import warnings
from itertools import count
from pathlib import Path

import h5py
import numpy as np
from harness import DATA, race_prepared, report

import cosim

FOLDER = tempfile.TemporaryDirectory()
FILES = (Path(FOLDER.name, f"{number}.h5") for number in count())
CURVE = {"0 h": 0.45, "8 h": 0.65, "12 h": 0.46, "19 h": 0.95, "24 h": 0.45}


def scenario(network, devices, rating_kva, steps, rule="accelerated"):
    return {
        "start": "2024-06-21T00:00:00",
        "duration": f"{steps} s",
        "every": "1 s",
        "seed": 1,
        "components": {
            "demand": {"type": "series", "values": CURVE, "interpolate": "linear"},
            "feeder": {
                "type": "feeder",
                "network": str(network),
                "regulators": "fixed",
                "tolerance": 1e-6,
                "inputs": {"load_scale": "demand.value"},
            },
            "pv": {
                "type": "solar",
                "feeder": "feeder",
                "count": devices,
                "rating_kva": rating_kva,
                "inputs": {"available_pu": 0.7},
            },
            "control": {"type": "volt_var", "controls": "pv", "rule": rule},
        },
    }


class Case:
    """One size of the scenario, with what a peer needs to repeat it and the voltages it should get."""

    def __init__(self, network, devices, rating_kva, steps):
        self.network, self.steps = network, steps
        self.scenario = scenario(network, devices, rating_kva, steps)
        plain = cosim.Simulation(scenario(network, devices, rating_kva, steps, "gradient"), next(FILES))
        plain.run()
        self.places = plain.components["pv"].nodes
        self.nodes = plain.labels("feeder.v_pu")
        self.base_kv = np.array(plain.recording.facts["feeder"]["base_kv"])
        self.scales = plain.recording["demand.value"].to_numpy()[:, 0]
        self.voltages = plain.recording["feeder.v_pu"].to_numpy()
        self.gain = plain.summary["control"]["step_kvar_per_pu"]
        self.p_kw, self.q_max = 0.7 * rating_kva, rating_kva * np.sqrt(1 - 0.7**2)
        plain.recording.path.unlink()

    def rule(self, q_kvar, v_pu):
        return np.minimum(np.maximum(q_kvar - self.gain * 0.5 * (v_pu * v_pu - 1.0), -self.q_max), self.q_max)

    def on_cosim(self):
        for old in Path(FOLDER.name).iterdir():
            old.unlink()
        return cosim.Simulation(self.scenario, next(FILES)).run

    def compare(self, work, peer, prepare, target, repeats=5, steps=None):
        """`prepare` builds the peer and returns its loop, which returns the voltages that it logged."""
        logged = prepare(self, steps or self.steps)()()
        difference = abs(logged - self.voltages[: len(logged)]).max()
        assert difference < 2e-5, f"{work}: {peer}'s voltages differ by {difference:.1e} pu"
        sides = {"cosim": self.on_cosim, peer: lambda: prepare(self, steps or self.steps)}
        seconds = race_prepared(sides, repeats)
        report(work, seconds["cosim"] / self.steps, peer, seconds[peer] / len(logged), target)


class Log:
    """Buffered rows in HDF5, as a careful user would write them."""

    def __init__(self, width):
        self.path, self.buffer, self.rows = next(FILES), np.empty((max(16, 2**19 // width), width)), 0
        self.file = h5py.File(self.path, "w")
        self.data = self.file.create_dataset("v", (0, width), float, maxshape=(None, width), chunks=self.buffer.shape)

    def next_row(self):
        if self.rows == len(self.buffer):
            self.spill()
        self.rows += 1
        return self.buffer[self.rows - 1]

    def spill(self):
        self.data.resize(len(self.data) + self.rows, axis=0)
        self.data[len(self.data) - self.rows :], self.rows = self.buffer[: self.rows], 0

    def close(self):
        self.spill()
        self.file.close()

    def read(self):
        with h5py.File(self.path) as file:
            return file["v"][:]


def on_opendss(case, steps):
    """OpenDSS's fastest route: batch setters without recalculation, SolveNoControl, and a view on its voltages."""
    from altdss import SetterFlags, altdss

    altdss.Settings.AllowChangeDir = False
    dss = altdss.NewContext()
    dss(f'redirect "{case.network}"\nset maxiterations=100 tolerance=1e-10 maxcontroliter=100\nsolve')
    dss("set controlmode=off tolerance=1e-6")
    base = dict(zip(case.nodes, case.base_kv, strict=True))
    branches = []
    for number, place in enumerate(case.places):
        bus, *phases = place.split(".")
        own = [f"{bus}.{phase}" for phase in phases] or [node for node in case.nodes if node.startswith(f"{bus}.")]
        delta = len(phases) > 1
        pairs = zip(own, own[1:] + own[: len(own) > 2], strict=False) if delta else [(node, None) for node in own]
        kv = base[own[0]] * (np.sqrt(3) if delta else 1)
        branches.append([(high, low, 1000 * kv) for high, low in pairs])
        dss(
            f"new load.pv{number} bus1={bus}.{'.'.join(node.split('.')[1] for node in own)} phases={len(branches[-1])} "
            f"conn={'delta' if delta else 'wye'} kv={kv if delta or len(own) == 1 else kv * np.sqrt(3)} "
            f"kw={-case.p_kw} kvar=0 model=1 vminpu=0.5 vmaxpu=1.5 status=fixed"
        )
    solution, matrix, inverters = dss.Solution, dss.YMatrix, dss.Load.batch(re=r"^pv\d+$")
    solution.LoadMult = case.scales[0]
    solution.Solve()
    index = {label.lower(): k + 1 for k, label in enumerate(dss.YNodeOrder())} | {None: 0}
    volts = np.frombuffer(dss._api_util.ffi.buffer(dss.YMatrix.GetVPointer(), 16 * (dss.NumNodes + 1)), complex)
    high, low = (np.array([index[branch[end]] for device in branches for branch in device]) for end in (0, 1))
    weight = np.array([1 / (branch[2] * len(device)) for device in branches for branch in device])
    firsts = np.cumsum([0, *map(len, branches[:-1])])
    log = Log(len(volts))

    def run():
        q_kvar = np.zeros(len(case.places))
        for scale in case.scales[:steps].tolist():
            q_kvar = case.rule(q_kvar, np.add.reduceat(np.abs(volts[high] - volts[low]) * weight, firsts))
            inverters._set_kvar(-q_kvar, SetterFlags.AvoidFullRecalc)
            solution.LoadMult, matrix.LoadsNeedUpdating = scale, True
            solution.SolveNoControl()
            np.abs(volts, out=log.next_row())
        log.close()
        return lambda: log.read()[:, [index[node] for node in case.nodes]] / (1000 * case.base_kv)

    run.keep_alive = dss
    return run


def case33bw_with_inverters(case):
    import pandapower
    import pandapower.networks

    net = pandapower.networks.case33bw()
    buses = [int(place) for place in case.places]
    pandapower.create_sgens(net, buses, p_mw=case.p_kw / 1000)
    return net, buses


def on_power_grid_model(case, steps):
    """A bare loop: update, solve by its fastest method for this work (iterative current), read voltages."""
    import power_grid_model as pgm

    net, buses = case33bw_with_inverters(case)
    lines, ids = net.line[net.line.in_service], count(len(net.bus))

    def table(kind, rows, dataset="input", **columns):
        made = pgm.initialize_array(dataset, kind, rows)
        for name, values in ({"id": [next(ids) for _ in range(rows)]} | columns).items():
            made[name] = values
        return made

    load_w, load_var = 1e6 * net.load.p_mw.to_numpy(), 1e6 * net.load.q_mvar.to_numpy()
    series = {
        "r1": lines.r_ohm_per_km * lines.length_km,
        "x1": lines.x_ohm_per_km * lines.length_km,
        "c1": 0,
        "tan1": 0,
    }
    ends = {"from_node": lines.from_bus, "to_node": lines.to_bus, "from_status": 1, "to_status": 1}
    data = {
        "node": table("node", len(net.bus), id=net.bus.index, u_rated=1000 * net.bus.vn_kv),
        "line": table("line", len(lines), **ends, **series),
        "source": table("source", 1, node=0, status=1, u_ref=1.0, sk=1e18),
        "sym_load": table("sym_load", len(net.load), node=net.load.bus, status=1, type=0, p_specified=0, q_specified=0),
        "sym_gen": table(
            "sym_gen", len(buses), node=buses, status=1, type=0, p_specified=1e3 * case.p_kw, q_specified=0
        ),
    }
    model, log = pgm.PowerGridModel(data), Log(len(net.bus))
    update = {kind: table(kind, len(data[kind]), "update", id=data[kind]["id"]) for kind in ("sym_load", "sym_gen")}
    options = {"error_tolerance": 1e-6, "calculation_method": "iterative_current"}

    def solve(scale, q_kvar):
        update["sym_load"]["p_specified"], update["sym_load"]["q_specified"] = scale * load_w, scale * load_var
        update["sym_gen"]["q_specified"] = 1000 * q_kvar
        model.update(update_data=update)
        return model.calculate_power_flow(output_component_types={"node": ["u_pu"]}, **options)["node"]["u_pu"]

    def run():
        q_kvar = np.zeros(len(buses))
        v_pu = solve(case.scales[0], q_kvar)
        for scale in case.scales[:steps]:
            q_kvar = case.rule(q_kvar, v_pu[buses])
            log.next_row()[:] = v_pu = solve(scale, q_kvar)
        log.close()
        return log.read

    return run


def on_mosaik(case, steps):
    """Two in-process simulators, each one entity that passes whole arrays, with pandapower's `recycle` on."""
    import pandapower
    from mosaik_glue import connect

    net, buses = case33bw_with_inverters(case)
    p_mw, q_mvar, log = net.load.p_mw.to_numpy().copy(), net.load.q_mvar.to_numpy().copy(), Log(len(net.bus))
    commands = np.zeros(len(buses))

    def solve(time, q_kvar, recycle=True):
        net.load["p_mw"], net.load["q_mvar"] = case.scales[time] * p_mw, case.scales[time] * q_mvar
        net.sgen["q_mvar"] = q_kvar / 1000
        reuse = {"recycle": {"bus_pq": True, "trafo": False, "gen": False}} if recycle else {}
        pandapower.runpp(net, tolerance_mva=1e-6, **reuse)
        return net.res_bus.vm_pu.to_numpy().copy()

    def grid(time, q_kvar):
        log.next_row()[:] = v_pu = solve(time, q_kvar)
        return v_pu

    def control(time, v_pu):
        commands[:] = case.rule(commands, v_pu[buses])
        return commands.copy()

    world = connect(control, grid, feedback=solve(0, commands, recycle=False))

    def run():
        world.run(until=steps, print_progress=False)
        log.close()
        return log.read

    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ieee123, ieee8500 = DATA / "feeders/ieee123/IEEE123Master.dss", DATA / "feeders/ieee8500/Master.dss"
    if ieee123.exists():
        Case(ieee123, 30, 40, 20_000).compare("IEEE 123, 30 inverters", "OpenDSS", on_opendss, 1.5)
        Case(ieee8500, 1000, 5, 1500).compare("IEEE 8500, 1,000 inverters", "OpenDSS", on_opendss, 3)
    else:
        print(f"IEEE 123 and 8500: skipped, as the public models are not in {DATA}")
    small = Case("case33bw", 30, 40, 20_000)
    small.compare("case33bw, 30 inverters", "power-grid-model", on_power_grid_model, 3, steps=4000)
    small.compare("case33bw, 30 inverters", "mosaik with pandapower", on_mosaik, 100, repeats=3, steps=300)
