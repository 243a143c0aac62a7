"""The fixed description of a multi-hop network, and its physical layer."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from ..arrays import Floats, Ints, Mask

UNHEARD, ITSELF = -1, -2


class Mesh(NamedTuple):
    """Directed links between numbered nodes.

    Attributes:
        sender: Each link's sending node.
        receiver: Each link's receiving node.
        heard: The channel from each node to each other: its index, UNHEARD where there is none, or ITSELF.
        noise_w: The noise at each node on one tone.
        cap_w: The most that each link may send on one tone.
        self_gain: The gain from a node's transmitter to its own receiver.
        bps_per_nat: The bit rate of one tone at a spectral efficiency of one nat.
    """

    sender: Ints
    receiver: Ints
    heard: Ints
    noise_w: Floats
    cap_w: Floats
    self_gain: float
    bps_per_nat: float


def channel_table(nodes: int, pairs: Sequence[tuple[int, int]]) -> Ints:
    """The `heard` table of a mesh whose channels join these (sender, receiver) pairs."""
    heard = np.full((nodes, nodes), UNHEARD, np.int64)
    np.fill_diagonal(heard, ITSELF)
    heard[tuple(np.transpose(pairs))] = np.arange(len(pairs))
    return heard


@njit(cache=True, inline="always")
def _gain(mesh: Mesh, gains: Floats, tone: int, sender: int, receiver: int) -> float:
    channel = mesh.heard[sender, receiver]
    return float(gains[channel, tone] if channel >= 0 else mesh.self_gain if channel == ITSELF else 0.0)


@njit(cache=True)
def coupling(mesh: Mesh, gains: Floats, tone: int) -> Floats:
    """The gain from each link's sender (columns) to each link's receiver (rows), over that receiver's noise."""
    nodes, links = mesh.noise_w.size, mesh.sender.size
    between = np.empty((nodes, nodes))
    for receiver in range(nodes):
        for sender in range(nodes):
            between[receiver, sender] = _gain(mesh, gains, tone, sender, receiver) / mesh.noise_w[receiver]
    matrix = np.empty((links, links))
    for link in range(links):
        for other in range(links):
            matrix[link, other] = between[mesh.receiver[link], mesh.sender[other]]
    return matrix


@njit(cache=True)
def transmit(mesh: Mesh, gains: Floats, power_w: Floats, rate_bps: Floats, node_power_w: Floats) -> None:
    """Write each link's Shannon rate, with every other transmission as noise, and each node's total power.

    `gains` is channels x tones and `power_w` links x tones.
    """
    links, tones = power_w.shape
    node_power_w[:] = 0.0
    rate_bps[:] = 0.0
    for link in range(links):
        sender, receiver = mesh.sender[link], mesh.receiver[link]
        for tone in range(tones):
            if power_w[link, tone] > 0.0:
                noise = mesh.noise_w[receiver]
                for other in range(links):
                    if other != link and power_w[other, tone] > 0.0:
                        noise += _gain(mesh, gains, tone, mesh.sender[other], receiver) * power_w[other, tone]
                signal = _gain(mesh, gains, tone, sender, receiver) * power_w[link, tone]
                rate_bps[link] += mesh.bps_per_nat * math.log1p(signal / noise)
                node_power_w[sender] += power_w[link, tone]


def hop_counts(mesh: Mesh, usable: Mask) -> Floats:
    """The fewest hops from each node (rows) to each other over the usable links; infinite where there is no path."""
    nodes = mesh.noise_w.size
    hops = np.full((nodes, nodes), np.inf)
    hops[mesh.sender[usable], mesh.receiver[usable]] = 1
    np.fill_diagonal(hops, 0)
    for via in range(nodes):
        np.minimum(hops, hops[:, via, None] + hops[via], out=hops)
    return hops
