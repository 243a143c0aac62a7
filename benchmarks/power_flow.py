"""The power-flow kernel against OpenDSS's fastest route and pandapower with `recycle`.

At each step every load takes a new power, the network is solved from the last solution, and every voltage magnitude is
read. Both sides stop at the same tolerance. IEEE 8500 needs the public models (COSIM_TEST_DATA, or ../shared/data);
where they are present, EPRI's IEEE 13 and 123 are used in place of the bundled ones.
"""

import warnings

import numpy as np
from altdss import SetterFlags, altdss
from harness import DATA, race, report

from cosim.components.grid.models import BUNDLED, load_model
from cosim.components.grid.solver import Solver

FEEDERS = DATA / "feeders"
MODELS = {
    "IEEE 13": ("ieee13/IEEE13Nodeckt.dss", BUNDLED["ieee13"], 4000),
    "IEEE 123": ("ieee123/IEEE123Master.dss", BUNDLED["ieee123"], 1000),
    "IEEE 8500": ("ieee8500/Master.dss", None, 40),
}


def load_factors(steps, loads):
    """Each load wanders by a few per cent around a common slow swing."""
    rng = np.random.default_rng(1)
    return 0.8 + 0.1 * np.sin(np.arange(steps) / 50)[:, None] + 0.05 * rng.uniform(-1, 1, (steps, loads))


def on_kernel(network, tolerance, factors, taps=None):
    solver = Solver(network, tolerance=tolerance)
    nodes = solver.v[:-1]

    def run():
        for step, row in enumerate(factors):
            solver.factors[:] = row
            if taps:
                solver.move(0, taps[step % 2])
            solver.solve(1.0)
            magnitudes = np.abs(nodes)
        return magnitudes

    return run


def on_opendss(path, network, tolerance, factors, taps=None):
    altdss.Settings.AllowChangeDir = False
    dss = altdss.NewContext()
    dss(f'redirect "{path}"\nset maxiterations=100 tolerance=1e-10 maxcontroliter=100\nsolve')
    dss(f"set controlmode=off tolerance={tolerance}")
    loads, solution = dss.Load.batch(), dss.Solution
    kw = np.ascontiguousarray(factors * loads.kW.to_array())
    loads.PF = loads.PF.to_array()  # so that setting kW alone moves kvar with it
    solution.Solve()
    order = {label.lower(): k for k, label in enumerate(dss.YNodeOrder())}
    order = [order[label] for label in network.labels]
    ffi = dss._api_util.ffi
    volts = np.frombuffer(ffi.buffer(dss.YMatrix.GetVPointer(), 16 * (dss.NumNodes + 1)), complex)[1:]
    transformer = dss.to_dss_python().ActiveCircuit.Transformers
    if taps:
        transformer.Name, transformer.Wdg = network.steppers[0].name, 2

    def run():
        for step, row in enumerate(kw):
            loads._set_kW(row, SetterFlags.AvoidFullRecalc)
            if taps:
                transformer.Tap = 1 + 0.00625 * taps[step % 2]
            solution.SolveNoControl()
            magnitudes = np.abs(volts)
        return magnitudes[order] / (1000 * network.base_kv)

    return run


def compare(work, ours, peer, theirs, steps, allowed_pu, target):
    difference = abs(ours() - theirs()).max()
    assert difference < allowed_pu, f"{work}: the voltages differ by {difference:.1e} pu"
    seconds = race({"cosim": ours, peer: theirs})
    report(work, seconds["cosim"] / steps, peer, seconds[peer] / steps, target)


def against_opendss():
    for name, (public, bundled, steps) in MODELS.items():
        path = FEEDERS / public if (FEEDERS / public).exists() else bundled
        if path is None:
            print(f"{name}: skipped, as {FEEDERS / public} is not there")
            continue
        network = load_model(path, lambda file: file).network
        factors = load_factors(steps, len(network.owners))
        for tolerance in (1e-4, 1e-6, 1e-8):
            sides = on_kernel(network, tolerance, factors), on_opendss(path, network, tolerance, factors)
            compare(f"{name}, tolerance {tolerance:g}", sides[0], "OpenDSS", sides[1], steps, 5 * tolerance, 2.5)
        taps, few = (network.steppers[0].position, network.steppers[0].position - 1), factors[: steps // 4]
        sides = on_kernel(network, 1e-6, few, taps), on_opendss(path, network, 1e-6, few, taps)
        compare(f"{name}, a tap change at every step", sides[0], "OpenDSS", sides[1], len(few), 5e-6, 1)


def against_pandapower():
    import pandapower
    import pandapower.networks

    warnings.simplefilter("ignore")
    net, network = pandapower.networks.case33bw(), load_model("case33bw", lambda file: file).network
    factors = load_factors(100, len(net.load))
    p, q = factors * net.load.p_mw.to_numpy(), factors * net.load.q_mvar.to_numpy()
    pandapower.runpp(net)

    def theirs():
        for step in range(len(factors)):
            net.load["p_mw"], net.load["q_mvar"] = p[step], q[step]
            pandapower.runpp(net, recycle={"bus_pq": True, "trafo": False, "gen": False})
            magnitudes = net.res_bus.vm_pu.to_numpy()
        return magnitudes

    compare(
        "case33bw, tolerance 1e-08", on_kernel(network, 1e-8, factors), "pandapower", theirs, len(factors), 1e-7, 300
    )


if __name__ == "__main__":
    against_opendss()
    against_pandapower()
