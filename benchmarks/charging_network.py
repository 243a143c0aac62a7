"""A day's network-constrained plan by ADMM beside cvxpy with Clarabel, on the IEEE 13 and 123 feeders.

The fleets are those of L. Zhang (2019), who reports 26 s on IEEE 123, and 95 times the central solver's speed on
IEEE 13. Both sides start cold from the same linear limits, and leave out those that no plan can reach.
"""

from datetime import datetime

import numpy as np
from harness import race, report

import cosim
from cosim.components.charging import feeder_view
from cosim.components.charging.admm import coordinate
from cosim.components.charging.dispatch import Dispatch
from cosim.components.charging.reference import solve_centrally
from cosim.components.charging.requests import Requests

HOUR = 12 + np.arange(96) / 4
SHAPE = 0.65 + 0.3 * np.cos((HOUR - 18) * np.pi / 12) + 0.05 * np.cos((HOUR - 8) * np.pi / 6)
CASES = {
    "ieee13": ({"645.2": 16, "645.3": 16, "611.3": 16}, ["633", "675"]),
    "ieee123": (
        {"3.3": 5, "15.3": 10, "64.2": 15, "82.1": 25, "102.3": 5},
        ["8", "18", "23", "30", "40", "48", "51", "57", "65", "72", "78", "83", "93", "100", "108"],
    ),
}


def day_ahead(network):
    """Cheap nights and dear generators, so that cars crowd into the same hours and the voltage band binds."""
    places, generators = CASES[network]
    at = [node for node, count in places.items() for _ in range(count)]
    costs = {"p_max_kw": 400 / len(generators), "q_max_kvar": 20, "cost_per_kwh": 0.25, "cost_per_kw2h": 2e-4}
    components = {
        "feeder": {"type": "feeder", "network": network, "regulators": "fixed", "inputs": {"load_scale": 0.5}},
        "ev": {"type": "ev_chargers", "feeder": "feeder", "at": at, "arrivals": "residential"},
        "units": {"type": "generator", "feeder": "feeder", "at": generators, **costs},
    }
    scenario = {"start": datetime(2024, 6, 21), "duration": "1 h", "every": "1 h", "components": components}
    with cosim.Simulation(scenario) as simulation:
        feeder, chargers, units = (simulation.components[name] for name in components)
        model = feeder_view.linear_model(feeder, chargers, [units])
        v_pu = np.sqrt(feeder.linear_model(load_scale=0.5).v_squared_nodes)
        peak_kw = feeder.radial_model().load_kva.real.sum()
        generation = feeder_view.generation_ahead([units], np.zeros(len(generators)), np.arange(1, 97) / 4)
    rng, count = np.random.default_rng(0), len(at)
    stay = rng.normal(5.47, 3.41, count), rng.normal(20.92, 3.24, count)
    cars = Requests(np.arange(97) / 4, *stay, np.full(count, 11.0), rng.uniform(10, 50, count)).attainable()
    base_kw, idle = peak_kw * SHAPE, np.zeros(model["v_gain"].shape[1])
    limits = feeder_view.limits_ahead(model, (0.97, 1.1), 1.1, v_pu, None, idle, peak_kw / 2, base_kw)
    price = np.select([HOUR < 16, HOUR < 19, HOUR < 21], [0.2, 0.22, 0.08], 0.12)
    return Dispatch(cars, model["place"], base_kw, price, 1e-5, generation, limits).solvable()


def main():
    for network in CASES:
        problem = day_ahead(network)
        ours, reference = coordinate(problem), solve_centrally(problem)
        times = race({"ours": lambda p=problem: coordinate(p), "cvxpy": lambda p=problem: solve_centrally(p)}, 3, False)
        difference = problem.cost(ours.plan_kwh, ours.output) / problem.cost(*reference) - 1
        excess = problem.limits.excess(problem.columns(ours.plan_kwh, ours.output)).max()
        assert abs(difference) < 1e-3
        assert excess < 1e-3
        assert abs(ours.plan_kwh.sum() / reference[0].sum() - 1) < 1e-3
        report(
            f"{network}, {len(problem.place)} cars by 96 slots", times["ours"], "cvxpy with Clarabel", times["cvxpy"]
        )
        print(f"  {ours.rounds} rounds, {len(ours.rows)} limits bind, excess {excess:.1e} pu, cost {difference:+.1e}")


if __name__ == "__main__":
    main()
