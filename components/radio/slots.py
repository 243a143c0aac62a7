"""What a radio network does with its commands in each slot, under slow and fast fading."""

from typing import NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

from ..arrays import Floats, Mask
from .mesh import Mesh, transmit

MEMORY = 256
"""The most slots that any mean covers."""


class Means(NamedTuple):
    """Running means over the last slots.

    Attributes:
        rate_bps: Each link's rate over MEMORY slots.
        duty: The share of those slots in which it sent.
        route_bps: The routing rates over MEMORY slots.
        turn_s: The mean wait until the fading next lets the link send.
    """

    rate_bps: Floats
    duty: Floats
    route_bps: Floats
    turn_s: Floats


def empty_means(mesh: Mesh) -> Means:
    """The means before the first slot."""
    links = mesh.sender.size
    return Means(np.zeros(links), np.zeros(links), np.zeros((links, mesh.noise_w.size)), np.zeros(links))


@register_jitable
def _blend(mean: float, value: float, count: float) -> float:
    blended = mean + (value - mean) / count
    return blended if blended > 1e-100 else 0.0  # subnormal numbers are very slow


@njit(cache=True)
def radiate(
    mesh: Mesh,
    gains: Floats,
    command_w: Floats,
    up: Mask,
    route_bps: Floats,
    coherence_s: Floats,
    period_s: float,
    slot: int,
    means: Means,
    rate_bps: Floats,
    access_s: Floats,
    node_power_w: Floats,
) -> int:
    """Send the commanded powers, within the caps, in slot number `slot`; return how many had to be clipped.

    A slot that spans n coherence times holds n fading states, of which one is simulated. Its `rate_bps` is then the
    mean of the last n simulated states' rates, which tends to the ergodic rate, and `access_s` is the time that a
    message waits within the slot for a state in which its link sends. With n = 1, it is this state's rate and no wait.
    """
    links, tones = command_w.shape
    power_w, clipped = np.empty((links, tones)), 0
    for link in range(links):
        for tone in range(tones):
            power = min(max(command_w[link, tone], 0.0), mesh.cap_w[link])
            clipped += abs(power - command_w[link, tone]) > 1e-9 * mesh.cap_w[link]
            power_w[link, tone] = power if up[mesh.sender[link]] else 0.0
    sampled_bps = np.empty(links)
    transmit(mesh, gains, power_w, sampled_bps, node_power_w)
    count = min(slot + 1, MEMORY)
    for link in range(links):
        states = max(1.0, period_s / coherence_s[link])
        alive = up[mesh.sender[link]] and up[mesh.receiver[link]]
        rate_bps[link] = _blend(rate_bps[link], sampled_bps[link], min(states, count)) if alive else 0.0
        means.rate_bps[link] = _blend(means.rate_bps[link], sampled_bps[link], count) if alive else 0.0
        duty = means.duty[link] = _blend(means.duty[link], 1.0 if sampled_bps[link] > 0.0 else 0.0, count)
        means.turn_s[link] = min(coherence_s[link], MEMORY * period_s) * (1.0 - duty) / max(duty, 1e-9)
        access_s[link] = means.turn_s[link] * (1.0 - 1.0 / states)
        for destination in range(route_bps.shape[1]):
            route = min(max(route_bps[link, destination], 0.0), 1e30)
            means.route_bps[link, destination] = _blend(means.route_bps[link, destination], route, count) * alive
    return clipped
