"""Power allocation on the 30 links of `radio-mesh` against SCALE, and that scenario against the wall clock.

With `--designs` it instead compares the high-SINR design's link rates with SCALE's, which takes a few minutes.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import race, report
from scipy.optimize import minimize

import cosim
from cosim.components.radio.allocation import greedy
from cosim.components.radio.approximations import scale_round, successive
from cosim.components.radio.dual import ALLOCATORS
from cosim.components.radio.mesh import coupling

STATES = 60
PUBLISHED_PCT = {"1>2": 3.9, "2>1": 5.2, "4>2": 5.2, "2>4": 5.2, "2>3": 11.7, "4>5": 14.4, "4>3": 14.7, "2>5": 15.9}


def problems():
    """Fading states of the running network, with the prices of its design."""
    found = []
    with cosim.Simulation("radio-mesh", set={"control.iterations": 8000}) as simulation:
        mesh, control = simulation.components["mesh"].mesh, simulation.components["control"]
        for _ in range(STATES):
            simulation.step()
            weight, price = control.link_price * mesh.bps_per_nat, control.power_price[mesh.sender]
            found.append((coupling(mesh, control.gain.reshape(-1, 1), 0), weight, price, mesh.cap_w))
    return found


def rates(gains, power):
    signal = gains.diagonal() * power
    return np.log1p(signal / (1 + gains @ power - signal))


def value(gains, weight, price, power):
    return weight @ rates(gains, power) - price @ power


def scale_with_slsqp(gains, weight, price, cap):
    """SCALE as Gatsis ran it, from one start: the high-SINR problem and five more, by SQP to within 0.01."""
    own = gains.diagonal()
    cross = gains - np.diag(own)

    def bound(log_power, reward):
        power = np.exp(log_power)
        noise = 1 + cross @ power
        slope = reward - power * (price + cross.T @ (reward / noise))
        return price @ power - reward @ (log_power - np.log(noise)), -slope

    log_power, reward = np.log(cap / 10), weight
    limits = [(np.log(1e-10), np.log(each)) for each in cap]
    for _ in range(6):
        log_power = minimize(bound, log_power, (reward,), "SLSQP", jac=True, bounds=limits, tol=1e-2).x
        power = np.exp(log_power)
        reward = weight * own * power / (1 + gains @ power)
    return power


def allocators():
    cases = problems()
    methods = {"greedy": greedy, "slsqp": scale_with_slsqp, "scale": ALLOCATORS["scale"]}
    converged = partial(successive, scale_round, rounds=40, steps=10)
    seconds = race({name: lambda m=method: [m(*case) for case in cases] for name, method in methods.items()})
    report("one allocation on 30 links", seconds["greedy"] / STATES, "SCALE by SLSQP", seconds["slsqp"] / STATES, 100)
    report(
        "one allocation on 30 links", seconds["greedy"] / STATES, "30-start SCALE in numba", seconds["scale"] / STATES
    )
    means = {
        name: np.mean([value(*case[:3], method(*case)) for case in cases])
        for name, method in (ALLOCATORS | methods | {"converged scale": converged}).items()
    }
    verdict = "met" if means["greedy"] >= max(means["scale"], means["converged scale"]) else "MISSED"
    print("mean objective:", ", ".join(f"{name} {mean:.2f}" for name, mean in means.items()), end="")
    print(f" (greedy no lower than 30-start scale: {verdict})")


def real_time():
    cosim.run("radio-mesh", set={"duration": "10 ms", "control.iterations": 4000})  # loads the compiled kernels
    with tempfile.TemporaryDirectory() as folder:
        began, cpu_began = time.perf_counter(), time.process_time()
        recording = cosim.run("radio-mesh", output=Path(folder) / "mesh.h5")
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu_began
        carried = recording.summary["mesh"]["throughput_bps"] / recording.summary["mesh"]["offered_bps"]
        slots = len(recording["mesh.offered_bits"])
    assert carried > 0.97, f"the network delivered only {carried:.0%} of its traffic"
    report("radio-mesh at 1 ms slots, with its design and recording", seconds, "real time", slots / 1000, 1)
    print(f"of which on the processor: {cpu:.3g} s")


def published_design(mesh, air, iterations=5000):
    """The high-SINR design as Gatsis ran it: unit steps from zero prices, on three fading states each.

    Returns each link's mean capacity variable, which he reports, and the mean rate that its powers gave, in bit/s.
    """
    sender, receiver, nodes = mesh.sender, mesh.receiver, mesh.noise_w.size
    states = air.sample_gains(np.random.default_rng(0), 3 * iterations)
    most = np.log1p(mesh.cap_w * states[:, :, 0] / mesh.noise_w[receiver]).mean(axis=0).max()
    queue_price, power_price = np.zeros((nodes, nodes)), np.zeros(nodes)
    route_price, rate_price, claimed, carried = np.zeros((4, sender.size))
    for three in np.split(states, iterations):
        surplus = np.clip(1 / np.maximum(queue_price, 1e-9), 1.96e-4 * np.log(2), 14 * np.log(2))
        routes = most * (queue_price[sender] - queue_price[receiver] > route_price[:, None])
        np.add.at(surplus, receiver, routes)
        np.subtract.at(surplus, sender, routes)
        np.fill_diagonal(surplus, 0)
        capacity, rate, spent = most * (route_price > rate_price), 0, 0
        for state in three:
            gains = coupling(mesh, state, 0)
            power = ALLOCATORS["high_sinr"](gains, rate_price, power_price[sender], mesh.cap_w)
            rate, spent = rate + rates(gains, power) / 3, spent + np.bincount(sender, power) / 3
        queue_price = np.maximum(queue_price + surplus, 0)
        route_price = np.maximum(route_price + routes.sum(axis=1) - capacity, 0)
        rate_price = np.maximum(rate_price + capacity - rate, 0)
        power_price = np.maximum(power_price + spent - np.minimum(power_price / 2, 5), 0)
        claimed, carried = claimed + capacity, carried + rate
    return mesh.bps_per_nat * claimed / iterations, mesh.bps_per_nat * carried / iterations


def designs():
    settings = {"duration": "1 ms", "control.iterations": 20_000}
    planned = {
        name: cosim.run("radio-mesh", set=settings | {"control.allocator": name})["control.planned_rate_bps"].iloc[0]
        for name in ("scale", "high_sinr", "greedy")
    }
    with cosim.Simulation("radio-mesh", set={"control.method": "online"}) as simulation:
        claimed, carried = published_design(simulation.components["mesh"].mesh, simulation.components["air"])
    high_sinr = {"his capacity variable": claimed, "his real rate": carried, "our design": planned["high_sinr"]}
    shares = pd.DataFrame({name: 100 * rate / planned["scale"] for name, rate in high_sinr.items()})
    print("High-SINR link rates in % of SCALE's")
    print(shares.loc[list(PUBLISHED_PCT)].assign(published=PUBLISHED_PCT.values()).round(1))
    print("All 30 links", shares.agg(["min", "max"]).round(2), sep="\n")
    print(f"greedy's link rates sum to {100 * planned['greedy'].sum() / planned['scale'].sum():.1f}% of SCALE's")


if __name__ == "__main__":
    if "--designs" in sys.argv:
        designs()
    else:
        allocators()
        real_time()
