"""The queues of a multi-hop network, and the flows that pass through them as a fluid.

Each node has a queue for each destination, and each link has one at its sender (Gatsis, 2012). In one slot, bits may
pass from a node's queue to a link's and across that link; they join the next node's queue in the following slot. A
link sends from all destinations in its queue in proportion. Every amount is a whole multiple of QUANTUM, so that the
floating-point sums are exact and no bit is ever made or lost by rounding.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

from ..arrays import Floats, Ints, Mask
from .mesh import Mesh

QUANTUM = 2.0**-8
OFFERED, DELIVERED, DROPPED = range(3)


class Queues(NamedTuple):
    """Everything that waits in a network, and the service that it gets in the present slot.

    Queues are numbered `node * nodes + destination`, and then `nodes**2 + link`.

    Attributes:
        bits: The flows' bits by destination (columns). The rows are the nodes' queues, then what has just reached each
            node, then the links' queues.
        bit_seconds: The sum of those bits' ages.
        route_bps: The rate from each link's sender into that link's queue, by destination.
        service_bps: Each queue's rate of service.
        access_s: The mean time that a message at the head of each queue waits for its first turn.
        standing: The flows' bits that each queue held when the slot began.
        served: The flows' bits that each queue let out in the last slot.
        used: The bits of each queue's service that messages have taken in this slot.
        free_at: When each queue will have sent the messages that it has been given.
        arrived: The bits (row 0) and their summed ages (row 1) that reached each destination in this slot.
        totals: The bits OFFERED, DELIVERED and DROPPED since the start.
    """

    bits: Floats
    bit_seconds: Floats
    route_bps: Floats
    service_bps: Floats
    access_s: Floats
    standing: Floats
    served: Floats
    used: Floats
    free_at: Floats
    arrived: Floats
    totals: Floats


def empty_queues(mesh: Mesh) -> Queues:
    """A network with nothing in it."""
    nodes, links = mesh.noise_w.size, mesh.sender.size
    held, count = (2 * nodes + links, nodes), nodes * nodes + links
    shapes = (held, held, (links, nodes), *[count] * 6, (2, nodes), 3)
    return Queues(*(np.zeros(shape) for shape in shapes))


@register_jitable
def _whole(bits: float) -> float:
    return math.floor(bits / QUANTUM) * QUANTUM


@register_jitable
def _take(bits: Floats, ages: Floats, row: int, destination: int, amount: float) -> float:
    """Remove `amount` from a queue and return its share of the ages."""
    share = float(ages[row, destination] * (amount / bits[row, destination]))
    bits[row, destination] -= amount
    ages[row, destination] -= share
    return share


@njit(cache=True)
def open_slot(mesh: Mesh, queues: Queues, up: Mask, route_bps: Floats, rate_bps: Floats, now: float) -> int:
    """Set the service for the slot that starts `now`, and return how many routing commands were negative.

    A node that is down loses what it holds, and its neighbours take back what they had queued for it.
    """
    links, nodes = route_bps.shape
    bits, ages, service, standing = queues.bits, queues.bit_seconds, queues.service_bps, queues.standing
    service[:] = 0.0
    standing[:] = 0.0
    queues.used[:] = 0.0
    queues.free_at[:] = now
    negative = 0
    for link in range(links):
        sender, row, queue = mesh.sender[link], 2 * nodes + link, nodes * nodes + link
        alive = up[sender] and up[mesh.receiver[link]]
        service[queue] = rate_bps[link]
        for destination in range(nodes):
            negative += route_bps[link, destination] < 0.0
            route = min(max(route_bps[link, destination], 0.0), 1e30) if alive else 0.0
            queues.route_bps[link, destination] = route
            service[sender * nodes + destination] += route
            if not alive and bits[row, destination] > 0.0:
                amount = bits[row, destination]
                ages[sender, destination] += _take(bits, ages, row, destination, amount)
                bits[sender, destination] += amount
            standing[queue] += bits[row, destination]
    for node in range(nodes):
        for destination in range(nodes):
            if not up[node]:
                for row in (node, nodes + node):
                    queues.totals[DROPPED] += bits[row, destination]
                    bits[row, destination] = ages[row, destination] = 0.0
            standing[node * nodes + destination] = bits[node, destination]
    return negative


@njit(cache=True)
def close_slot(mesh: Mesh, queues: Queues, flows: Ints, offered_bps: Floats, seconds: float) -> None:
    """Admit a slot's traffic on the (source, destination) `flows`, and move it with the service that messages left."""
    links, nodes = queues.route_bps.shape
    bits, ages = queues.bits, queues.bit_seconds
    for flow in range(offered_bps.size):
        amount = _whole(offered_bps[flow] * seconds + QUANTUM / 2)
        bits[flows[flow, 0], flows[flow, 1]] += amount
        queues.totals[OFFERED] += amount
    for row in range(bits.shape[0]):
        for destination in range(nodes):
            ages[row, destination] += bits[row, destination] * seconds
            if nodes <= row < 2 * nodes:
                bits[row - nodes, destination] += bits[row, destination]
                ages[row - nodes, destination] += ages[row, destination]
                bits[row, destination] = ages[row, destination] = 0.0

    # A queue's outlets are served one at a time; the last takes what is left, so that rounding strands nothing.
    queues.served[:] = 0.0
    for node in range(nodes):
        for destination in range(nodes):
            queue = node * nodes + destination
            rate = queues.service_bps[queue]
            left = min(bits[node, destination], _whole(max(0.0, min(rate * seconds, 1e18) - queues.used[queue])))
            for link in range(links):
                if left == 0.0:
                    break
                route = queues.route_bps[link, destination]
                if mesh.sender[link] == node and route > 0.0:
                    amount = left if route >= rate * (1 - 1e-9) else _whole(left * route / rate)
                    ages[2 * nodes + link, destination] += _take(bits, ages, node, destination, amount)
                    bits[2 * nodes + link, destination] += amount
                    queues.served[queue] += amount
                    left, rate = left - amount, rate - route

    for link in range(links):
        row, queue, receiver = 2 * nodes + link, nodes * nodes + link, mesh.receiver[link]
        held = 0.0
        for destination in range(nodes):
            held += bits[row, destination]
        left = min(held, _whole(max(0.0, min(queues.service_bps[queue] * seconds, 1e18) - queues.used[queue])))
        queues.served[queue] = left
        for destination in range(nodes):
            own = bits[row, destination]
            if left > 0.0 and own > 0.0:
                amount = min(own, left, max(left - (held - own), _whole(left * own / held)))
                age = _take(bits, ages, row, destination, amount)
                left, held = left - amount, held - own
                if destination == receiver:
                    queues.arrived[0, receiver] += amount
                    queues.arrived[1, receiver] += age
                    queues.totals[DELIVERED] += amount
                else:
                    bits[nodes + receiver, destination] += amount
                    ages[nodes + receiver, destination] += age
