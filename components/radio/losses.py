"""Independent and bursty message loss.

Bursty loss is Gilbert's two-state chain in continuous time. Each device's state is drawn afresh, bad with probability
`loss`, at the points of a Poisson process with mean spacing `memory = burst (1 - loss)`. A bad spell then lasts `burst`
on average, however often messages are sent.
"""

import math

import numpy as np
from numba import njit
from numba.extending import register_jitable

from ..arrays import Floats, Ints, Mask
from .draws import subkey, uniform

LOST = -1


@register_jitable
def in_burst(key: int, now: float, loss: float, burst: float) -> bool:
    """Whether the chain with this key is bad at `now`: look back, one `memory` at a time, for its latest draw."""
    if loss <= 0.0 or loss >= 1.0:
        return loss >= 1.0
    position = min(now / (burst * (1.0 - loss)), 1e18)
    cell = math.floor(position)
    reach = position - cell
    while True:
        cell_key, latest, count = subkey(key, cell), -1, 0
        point = -math.log(uniform(cell_key, 0))
        while point <= reach:
            latest = count
            count += 2
            point -= math.log(uniform(cell_key, count))
        if latest >= 0:
            return bool(uniform(cell_key, latest + 1) < loss)
        cell, reach = cell - 1, 1.0


@njit(cache=True)
def delays(key: int, burst_key: int, now_ns: int, loss: Floats, burst: float, delay_ns: int, jitter_ns: int) -> Ints:
    """The delay in nanoseconds of the message that each device sends or is sent now, or LOST."""
    result = np.empty(loss.size, np.int64)
    for device in range(loss.size):
        message = subkey(subkey(key, device), now_ns)
        if burst > 0.0:
            lost = in_burst(subkey(burst_key, device), now_ns * 1e-9, loss[device], burst)
        else:
            lost = uniform(message, 0) < loss[device]
        result[device] = LOST if lost else delay_ns + int(jitter_ns * uniform(message, 1))
    return result


def bursty_rounds(
    rng: np.random.Generator, bad_now: Mask, loss: Floats, burst: float, spacing: float, rounds: int
) -> Mask:
    """Continue each device's chain from its present state, and return it at `rounds` times `spacing` apart."""
    redraw = -np.expm1(-spacing / np.maximum(burst * (1.0 - loss), 1e-300))
    drawn = rng.random((rounds, loss.size)) < loss
    fresh = rng.random((rounds, loss.size)) < redraw
    drawn[:1] = bad_now
    latest = np.maximum.accumulate(fresh * np.arange(rounds)[:, None], axis=0)
    return np.take_along_axis(drawn, latest, axis=0)
