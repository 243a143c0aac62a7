"""Power allocation for one fading state: greedy link activation, then priced water-filling.

The problem, here and in `approximations`, is to choose the powers p of the links that share one tone:

    maximise  sum_l  weight_l ln(1 + SINR_l) - price_l p_l     over 0 <= p_l <= cap_l
    SINR_l = coupling_ll p_l / (1 + sum_{m != l} coupling_lm p_m)

`coupling[l, m]` is the gain from the transmitter of link m to the receiver of link l, divided by that receiver's
noise. The problem is not convex, and its good solutions leave most links silent.
"""

import math

import numpy as np
from numba import njit
from numba.extending import register_jitable

from ..arrays import Floats, Ints

SEEDS = 10
"""How many of the links that do best alone are each tried as the first to transmit."""

_SWEEPS = 30
_TOLERANCE = 1e-4
_START, _CEILING, _SNR, _COST, _NOISE, _ROWS = 0, 2, 4, 5, 6, 7  # of the scratch table; the first two are pairs

# The kernels divide as NumPy does, since a check for zero would keep their loops from using vector instructions.


@njit(cache=True)
def interference(coupling: Floats, power: Floats, noise: Floats) -> None:
    """Write into `noise` the noise plus interference at each link's receiver, in units of its noise."""
    for link in range(power.size):
        noise[link] = 1.0
    for other in range(power.size):
        if power[other] > 0.0:
            for link in range(power.size):
                if link != other:
                    noise[link] += coupling[link, other] * power[other]


@njit(cache=True)
def objective(coupling: Floats, weight: Floats, price: Floats, power: Floats) -> float:
    """The weighted rates, in nats, less the priced powers."""
    noise = np.empty(power.size)
    interference(coupling, power, noise)
    total = 0.0
    for link in range(power.size):
        if power[link] > 0.0:
            total += weight[link] * math.log1p(coupling[link, link] * power[link] / noise[link])
            total -= price[link] * power[link]
    return total


@register_jitable(error_model="numpy")
def _water_fill(weight: float, price: float, snr_per_watt: float, cap: float) -> float:
    """The p in [0, cap] that maximises weight ln(1 + snr_per_watt p) - price p. It has no jumps, so loops vectorise."""
    level = (weight * snr_per_watt - price) / (price * snr_per_watt)
    return (level if level < cap else cap) if weight * snr_per_watt > price else 0.0


@register_jitable(error_model="numpy")
def _toll(weight: float, signal: float, noise: float) -> float:
    """The weighted rate that a link loses per extra unit of interference."""
    return weight * signal / (noise * (noise + signal))


@register_jitable(error_model="numpy")
def _settle(
    coupling: Floats, weight: Floats, price: Floats, cap: Floats, power: Floats, noise: Floats, active: Ints
) -> None:
    """Water-fill each active link in turn against its price plus the harm it does, until nothing moves.

    The others' rates are convex in this link's power, so their tangent is a lower bound and no move loses ground.
    """
    for link in active:
        noise[link] = 1.0
        for other in active:
            if other != link:
                noise[link] += coupling[link, other] * power[other]
    for _ in range(_SWEEPS):
        settled = True
        for link in active:
            cost = price[link]
            for other in active:
                if other != link:
                    signal = coupling[other, other] * power[other]
                    cost += coupling[other, link] * _toll(weight[other], signal, noise[other])
            wanted = _water_fill(weight[link], cost, coupling[link, link] / noise[link], cap[link])
            change = wanted - power[link]
            if abs(change) > _TOLERANCE * wanted:
                settled = False
            power[link] = wanted
            for other in active:
                if other != link:
                    noise[other] = max(1.0, noise[other] + coupling[other, link] * change)
        if settled:
            break
    interference(coupling, power, noise)


@register_jitable(error_model="numpy")
def _screen(
    coupling: Floats,
    weight: Floats,
    price: Floats,
    cap: Floats,
    power: Floats,
    noise: Floats,
    active: Ints,
    table: Floats,
) -> None:
    """Write into `table` two powers at which each link could start, and a ceiling on what each would gain.

    One power ignores the harm to the active links. The other pays for its tangent, which overstates the harm of a large
    power. The ceilings use 2 x / (2 + x) <= ln(1 + x) <= x (6 + x) / (6 + 4 x), and so spare most of the logarithms.
    """
    size = power.size
    snr_per_watt, cost = table[_SNR], table[_COST]
    for link in range(size):
        snr_per_watt[link] = 0.0 if power[link] > 0.0 else coupling[link, link] / noise[link]
        cost[link] = price[link]
    for row in range(2):
        start, ceiling = table[_START + row], table[_CEILING + row]
        for link in range(size):
            start[link] = _water_fill(weight[link], cost[link], snr_per_watt[link], cap[link])
            snr = snr_per_watt[link] * start[link]
            ceiling[link] = weight[link] * snr * (6.0 + snr) / (6.0 + 4.0 * snr) - price[link] * start[link]
        for other in active:
            signal, before, worth = coupling[other, other] * power[other], noise[other], weight[other]
            toll = _toll(worth, signal, before)
            for link in range(size):
                added = coupling[other, link] * start[link]
                ceiling[link] -= worth * signal * added / (before * (before + added + signal) + signal * added / 2.0)
                cost[link] += toll * coupling[other, link]


@register_jitable(error_model="numpy")
def _best_addition(
    coupling: Floats,
    weight: Floats,
    price: Floats,
    cap: Floats,
    power: Floats,
    noise: Floats,
    active: Ints,
    table: Floats,
) -> tuple[int, float]:
    """The silent link whose start raises the objective most, and its power; -1 if none does."""
    _screen(coupling, weight, price, cap, power, noise, active, table)
    best, best_power, best_gain = -1, 0.0, 0.0
    for link in range(power.size):
        for row in range(2):
            if table[_CEILING + row, link] > best_gain:
                start = table[_START + row, link]
                gain = weight[link] * math.log1p(coupling[link, link] * start / noise[link]) - price[link] * start
                for other in active:
                    if gain <= best_gain:
                        break
                    signal = coupling[other, other] * power[other]
                    before, after = noise[other], noise[other] + coupling[other, link] * start
                    gain += weight[other] * math.log((after + signal) * before / (after * (before + signal)))
                if gain > best_gain:
                    best, best_power, best_gain = link, start, gain
    return best, best_power


@register_jitable(error_model="numpy")
def _grow(
    coupling: Floats, weight: Floats, price: Floats, cap: Floats, power: Floats, table: Floats, active: Ints
) -> float:
    """Settle the links that have power, and add the most useful other until none helps; return the objective."""
    noise, count = table[_NOISE], 0
    for _ in range(power.size):
        # Settling may have silenced a link, so the list is made afresh.
        count = 0
        for link in range(power.size):
            if power[link] > 0.0:
                active[count] = link
                count += 1
        _settle(coupling, weight, price, cap, power, noise, active[:count])
        link, start = _best_addition(coupling, weight, price, cap, power, noise, active[:count], table)
        if link < 0:
            break
        power[link] = start
    total = 0.0
    for link in active[:count]:
        total += weight[link] * math.log1p(coupling[link, link] * power[link] / noise[link]) - price[link] * power[link]
    return total


@njit(cache=True, error_model="numpy")
def greedy(coupling: Floats, weight: Floats, price: Floats, cap: Floats) -> Floats:
    """Grow a set of links from each of the best single links, then try to replace each link of the best set."""
    size = weight.size
    table, active = np.empty((_ROWS, size)), np.empty(size, np.int64)
    alone, worth = np.empty(size), np.empty(size)
    for link in range(size):
        alone[link] = _water_fill(weight[link], price[link], coupling[link, link], cap[link])
        worth[link] = weight[link] * math.log1p(coupling[link, link] * alone[link]) - price[link] * alone[link]

    best, best_value = np.zeros(size), 0.0
    for _ in range(min(SEEDS, size)):
        seed = 0
        for link in range(size):
            if worth[link] > worth[seed]:
                seed = link
        if worth[seed] <= 0.0:
            break
        power = np.zeros(size)
        power[seed], worth[seed] = alone[seed], 0.0
        value = _grow(coupling, weight, price, cap, power, table, active)
        if value > best_value:
            best, best_value = power, value

    for link in range(size):
        if best[link] > 0.0:
            power, without = best.copy(), cap.copy()
            power[link] = without[link] = 0.0
            value = _grow(coupling, weight, price, without, power, table, active)
            if value > best_value:
                best, best_value = power, value
    return best
