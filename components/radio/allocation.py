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

from .arrays import Floats, Ints

SEEDS = 10
"""How many of the links that do best alone are each tried as the first to transmit."""

_SWEEPS = 30
_TOLERANCE = 1e-4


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


@register_jitable
def _water_fill(weight: float, price: float, snr_per_watt: float, cap: float) -> float:
    """The p in [0, cap] that maximises weight ln(1 + snr_per_watt p) - price p."""
    if weight * snr_per_watt <= price:
        return 0.0
    if price <= 0.0:
        return cap
    return min(cap, weight / price - 1.0 / snr_per_watt)


@register_jitable
def _harm(coupling: Floats, weight: Floats, power: Floats, noise: Floats, active: Ints, link: int) -> float:
    """The weighted rate that the other active links lose per extra watt on `link`."""
    harm = 0.0
    for other in active:
        if other != link:
            signal = coupling[other, other] * power[other]
            harm += weight[other] * coupling[other, link] * signal / (noise[other] * (noise[other] + signal))
    return harm


@register_jitable
def _settle(
    coupling: Floats, weight: Floats, price: Floats, cap: Floats, power: Floats, noise: Floats, active: Ints
) -> None:
    """Water-fill each active link in turn against its price plus the harm it does, until nothing moves.

    The others' rates are convex in this link's power, so their tangent is a lower bound and no move loses ground.
    """
    for _ in range(_SWEEPS):
        settled = True
        for link in active:
            cost = price[link] + _harm(coupling, weight, power, noise, active, link)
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


@register_jitable
def _best_addition(
    coupling: Floats, weight: Floats, price: Floats, cap: Floats, power: Floats, noise: Floats, active: Ints
) -> tuple[int, float]:
    """The silent link whose start raises the objective most, and its power; -1 if none does."""
    best, best_power, best_gain = -1, 0.0, 0.0
    for link in range(power.size):
        if power[link] > 0.0:
            continue
        snr_per_watt = coupling[link, link] / noise[link]
        selfish = _water_fill(weight[link], price[link], snr_per_watt, cap[link])
        if selfish == 0.0 or weight[link] * math.log1p(snr_per_watt * selfish) - price[link] * selfish <= best_gain:
            continue
        # The tangent overstates the harm of a large power, so the best power lies between these two.
        harm = _harm(coupling, weight, power, noise, active, link)
        polite = _water_fill(weight[link], price[link] + harm, snr_per_watt, cap[link])
        for trial in (selfish, polite):
            gain = weight[link] * math.log1p(snr_per_watt * trial) - price[link] * trial
            for other in active:
                if gain <= best_gain:
                    break
                signal = coupling[other, other] * power[other]
                before, after = noise[other], noise[other] + coupling[other, link] * trial
                gain += weight[other] * math.log((after + signal) * before / (after * (before + signal)))
            if gain > best_gain:
                best, best_power, best_gain = link, trial, gain
    return best, best_power


@register_jitable
def _grow(coupling: Floats, weight: Floats, price: Floats, cap: Floats, power: Floats) -> float:
    """Settle the links that have power, and add the most useful other until none helps; return the objective."""
    noise, active = np.empty(power.size), np.empty(power.size, np.int64)
    for _ in range(power.size):
        # Settling may have silenced a link, so the list is made afresh.
        count = 0
        for link in range(power.size):
            if power[link] > 0.0:
                active[count] = link
                count += 1
        interference(coupling, power, noise)
        _settle(coupling, weight, price, cap, power, noise, active[:count])
        link, start = _best_addition(coupling, weight, price, cap, power, noise, active[:count])
        if link < 0:
            break
        power[link] = start
    return float(objective(coupling, weight, price, power))


@njit(cache=True)
def greedy(coupling: Floats, weight: Floats, price: Floats, cap: Floats) -> Floats:
    """Grow a set of links from each of the best single links, then try to replace each link of the best set."""
    size = weight.size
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
        value = _grow(coupling, weight, price, cap, power)
        if value > best_value:
            best, best_value = power, value

    for link in range(size):
        if best[link] > 0.0:
            power, without = best.copy(), cap.copy()
            power[link] = without[link] = 0.0
            value = _grow(coupling, weight, price, without, power)
            if value > best_value:
                best, best_value = power, value
    return best
