"""Backpressure (Tassiulas and Ephremides, 1992), with flow control and a bias towards short paths (Neely, 2003).

It needs no design and learns nothing: the queues themselves, times a constant, are the prices of `dual`.
"""

import numpy as np
from numba import njit

from ..arrays import Floats, Ints
from .dual import Demand, Plan, flow_rate, learn_power_prices
from .mesh import Mesh, transmit


@njit(cache=True)
def pressures(
    mesh: Mesh, node_bits: Floats, link_bits: Floats, hops: Floats, hop_bits: float, pressure_bits: Floats
) -> Ints:
    """Write each link's greatest fall in backlog, and return the destination that has it (-1 for none).

    Each hop nearer the destination counts as `hop_bits`; without that, a lone message would wander at random.
    """
    chosen = np.full(mesh.sender.size, -1, np.int64)
    for link in range(mesh.sender.size):
        sender, receiver, steepest = mesh.sender[link], mesh.receiver[link], 0.0
        for destination in range(hops.shape[0]):
            if node_bits[sender, destination] > 0.0 and hops[receiver, destination] < np.inf:
                nearer = min(1.0, hops[sender, destination] - hops[receiver, destination])
                fall = node_bits[sender, destination] - node_bits[receiver, destination] + hop_bits * nearer
                if fall > steepest:
                    chosen[link], steepest = destination, fall
        pressure_bits[link] = max(steepest, link_bits[link] + hop_bits) if link_bits[link] > 0.0 else steepest
    return chosen


@njit(cache=True)
def dispatch(
    mesh: Mesh,
    demand: Demand,
    gains: Floats,
    power_w: Floats,
    chosen: Ints,
    owed_bps: Floats,
    queue_price: Floats,
    power_price: Floats,
    plan: Plan,
    step: float,
) -> None:
    """Write the slot's plan: admit by the sources' queues, and fill each link's rate beyond what its queue is owed."""
    transmit(mesh, gains, power_w, plan.rate_bps, plan.power_w)
    for flow in range(demand.source.size):
        plan.flow_bps[flow] = flow_rate(demand, flow, queue_price[demand.source[flow], demand.destination[flow]])
    plan.route_bps[:] = 0.0
    for link in range(chosen.size):
        if chosen[link] >= 0:
            plan.route_bps[link, chosen[link]] = max(0.0, plan.rate_bps[link] - owed_bps[link])
    learn_power_prices(demand, plan.power_w, power_price, step)
