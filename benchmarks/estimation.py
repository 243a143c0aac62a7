"""State estimation against pandapower's estimator, the net against Gauss-Newton, and Frank-Wolfe against cvxpy."""

import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandapower
from harness import race, report
from pandapower.estimation import estimate
from threadpoolctl import threadpool_limits

import cosim
from cosim.components.grid.pandapower_files import open_network
from cosim.components.monitoring import correlations
from cosim.components.monitoring.fitting import gauss_newton
from cosim.components.monitoring.measurement import state_error
from cosim.components.monitoring.networks import net_estimate
from cosim.components.monitoring.weights import Weights

BUNDLED = Path(__file__).resolve().parents[1] / "scenarios" / "data"
IDLE = ("least_squares", "net", "rnn", "var", "persistence", "faulty_least_squares", "faulty_least_absolute")
STEPS = 500


def scans(network):
    """The meters of the bundled scenario, with their readings and the true voltages at each step."""
    changes = {"feeder.network": network} | {f"{name}.enabled": False for name in IDLE}
    with cosim.Simulation("state-estimation", set=changes) as simulation:
        meters, z, truth = simulation.components["meters"], [], []
        for _ in range(STEPS):
            simulation.step()
            z.append(np.concatenate([simulation[f"meters.{port}"] for port in meters.parts]))
            truth.append(meters.network.phasors())
        return meters, np.array(z), np.array(truth)


def with_measurements(network, meters, z):
    net, add = open_network(network, [])[0], pandapower.create_measurement
    for bus, v_pu in enumerate(z[meters.parts["v_pu"]]):
        add(net, "v", "bus", v_pu, meters.noise_pu, bus)
    for kind, port in (("p", "flow_kw"), ("q", "flow_kvar")):
        for branch, kw in zip(meters.labels_of(port), z[meters.parts[port]], strict=True):
            table, index = branch.split(".")
            add(net, kind, table, kw / 1000, meters.noise_kw / 1000, int(index), "from" if table == "line" else "hv")
    return net


def estimation(network):
    meters, z, truth = scans(network)
    model, weights = meters.model(), 1 / meters.deviations
    net = Weights.load(BUNDLED / f"{network}-weights.npz").models["net"]

    def warm_started():
        found = [truth[0]]
        for row in z:
            found.append(gauss_newton(model, row, weights, found[-1]))
        return found[1:]

    sides = {
        "squares": warm_started,
        "singly": lambda: [net_estimate(net, row) for row in z],
        "batch": lambda: net_estimate(net, z),
    }
    error = {name: np.mean(list(map(state_error, side(), truth))) for name, side in sides.items()}
    assert error["batch"] < error["squares"]
    assert np.isclose(error["singly"], error["batch"])
    times = {name: seconds / STEPS for name, seconds in race(sides, 3, warm=False).items()}
    print(f"{network}: normalised RMSE {error['batch']:.3g} for the net, {error['squares']:.3g} for Gauss-Newton")
    report(
        f"{network}, the net on all scans at once, as published", times["batch"], "Gauss-Newton", times["squares"], 100
    )
    report(f"{network}, the net on one scan at a time", times["singly"], "Gauss-Newton", times["squares"], 100)

    peer = with_measurements(network, meters, z[0])
    sides = {
        "ours": lambda: gauss_newton(model, z[0], weights, model.flat),
        "theirs": lambda: estimate(peer, zero_injection=None, maximum_iterations=50),
    }
    flat = race(sides, 3)
    theirs = (peer.res_bus_est.vm_pu * np.exp(1j * np.radians(peer.res_bus_est.va_degree))).to_numpy()
    apart = abs(sides["ours"]() - theirs).max()
    assert apart < 1e-5, apart
    report(
        f"{network}, least squares from a flat start ({apart:.0e} pu apart)", flat["ours"], "pandapower", flat["theirs"]
    )
    report(f"{network}, the net on one scan at a time", times["singly"], "pandapower", flat["theirs"], 100)


def kernel_regression(scan_count=30):
    """The window is short, because the peer's semidefinite program grows with the fourth power of it or more."""
    idle = {f"{name}.enabled": False for name in ("regression", "kernel", "partial_correlation", "concentration")}
    recording = cosim.run("topology-tracking", set=idle | {"duration": f"{scan_count} h", "events": []})
    angles = recording["meters.angle_deg"].to_numpy()[:, 1:]
    angles = (angles - angles.mean(axis=0)) / angles.std(axis=0)
    x, kernels, ridge = (
        angles[:, 1],
        correlations.kernel_dictionary(np.delete(angles, [1, 2], axis=1)),
        np.eye(len(angles)),
    )
    for p in (1, 1.5, 2):
        theta = cp.Variable(len(kernels), nonneg=True)
        cost = cp.matrix_frac(x, ridge + sum(weight * kernel for weight, kernel in zip(theta, kernels, strict=True)))
        problem = cp.Problem(cp.Minimize(cost), [cp.norm(theta, p) <= correlations.RADIUS])
        sides = {
            "ours": lambda p=p: correlations.kernel_ridge(kernels, x, p, 1.0),
            "theirs": lambda problem=problem: problem.solve(solver="CLARABEL"),
        }
        times = race(sides, 1)
        apart = abs(x @ sides["ours"]()[1] / problem.value - 1)
        assert apart < 1e-4, apart
        report(f"multi-kernel regression, p = {p} (costs {apart:.0e} apart)", times["ours"], "cvxpy", times["theirs"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # pandapower's, about its own use of pandas
    with threadpool_limits(1):  # one core for each side
        estimation("ieee57")
        estimation("case118")
        kernel_regression()
