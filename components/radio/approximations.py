"""Convex approximations of the power allocation problem that `allocation` states (Gatsis, 2012).

Each successive method replaces the objective by a concave lower bound that touches it at the current powers, and
climbs that bound for `steps` iterations, none of which can lose ground. So a round never lowers the objective, whether
or not its bound is maximised to the end. In the formulas, I_l is the noise plus interference at link l, T_l is I_l plus
the wanted signal, w is the weight and G the coupling.
"""

from collections.abc import Callable

import numpy as np
from numba import njit

from ..arrays import Floats
from ..kernels import dot
from .allocation import interference, objective

Round = Callable[[Floats, Floats, Floats, Floats, Floats, int], None]

SILENT = 1e-10
"""A silent link's share of its cap at the start: the logarithmic methods cannot leave a power of exactly zero."""

_NEGLIGIBLE = 1e-30  # keeps shrinking powers out of the subnormal range, where arithmetic is very slow


@njit(cache=True, error_model="numpy")
def _climb_logarithmic(
    coupling: Floats, reward: Floats, weight: Floats, price: Floats, cap: Floats, power: Floats, steps: int
) -> None:
    """Climb sum_l reward_l ln p_l - weight_l ln I_l - price_l p_l, which is concave in ln p, by its fixed point."""
    size = power.size
    cost = np.empty(size)
    for _ in range(steps):
        for link in range(size):
            cost[link] = price[link]
        for link in range(size):
            # A link's own signal is no interference, so it is left out of both sums.
            own_power, own_cost, power[link] = power[link], cost[link], 0.0
            share = weight[link] / (1.0 + dot(power, coupling[link]))
            for other in range(size):
                cost[other] += share * coupling[link, other]
            power[link], cost[link] = own_power, own_cost
        moved = False
        for link in range(size):
            wanted = cap[link] if reward[link] > cost[link] * cap[link] else reward[link] / max(cost[link], 1e-300)
            wanted = max(wanted, _NEGLIGIBLE * cap[link])
            moved |= abs(wanted - power[link]) > 1e-9 * wanted
            power[link] = wanted
        if not moved:
            return


def high_sinr(coupling: Floats, weight: Floats, price: Floats, cap: Floats) -> Floats:
    """Maximise with ln(SINR) in place of ln(1 + SINR). It never silences a link, which is why it does badly."""
    power = cap / 10.0
    _climb_logarithmic(coupling, weight, weight, price, cap, power, 200)
    return power


@njit(cache=True)
def scale_round(coupling: Floats, weight: Floats, price: Floats, cap: Floats, power: Floats, steps: int) -> None:
    """One round of SCALE (Papandriopoulos and Evans): ln(1 + SINR) >= a ln SINR + b, with a = SINR / (1 + SINR)."""
    reward = np.empty(power.size)
    interference(coupling, power, reward)
    for link in range(power.size):
        signal = coupling[link, link] * power[link]
        reward[link] = weight[link] * signal / (reward[link] + signal)
    _climb_logarithmic(coupling, reward, reward, price, cap, power, steps)


@njit(cache=True)
def condensation_round(coupling: Floats, weight: Floats, price: Floats, cap: Floats, power: Floats, steps: int) -> None:
    """One round of condensation: ln T_l >= sum_m s_lm ln p_m + b, where s_lm = G_lm p_m / T_l is a share of T_l."""
    noise, reward = np.empty(power.size), np.zeros(power.size)
    interference(coupling, power, noise)
    for link in range(power.size):
        share = weight[link] / (noise[link] + coupling[link, link] * power[link])
        for other in range(power.size):
            reward[other] += share * coupling[link, other] * power[other]
    _climb_logarithmic(coupling, reward, weight, price, cap, power, steps)


@njit(cache=True, error_model="numpy")
def affine_round(coupling: Floats, weight: Floats, price: Floats, cap: Floats, power: Floats, steps: int) -> None:
    """One round of the affine bound: -ln I_l is replaced by its tangent, and the rest climbed one power at a time."""
    size = power.size
    total, cost = np.empty(size), price.copy()
    interference(coupling, power, total)
    for link in range(size):
        for other in range(size):
            if other != link:
                cost[other] += weight[link] * coupling[link, other] / total[link]
        total[link] += coupling[link, link] * power[link]
    for _ in range(steps):
        for link in range(size):
            pull, bend = 0.0, 0.0
            for other in range(size):
                share = coupling[other, link] / total[other]
                pull += weight[other] * share
                bend += weight[other] * share * share
            if bend == 0.0:
                wanted = 0.0
            elif pull >= cost[link]:
                # The slope is convex in this power, so Newton's step up stops short of the maximum.
                wanted = min(cap[link], power[link] + (pull - cost[link]) / bend)
            else:
                # Downwards it could overshoot; this multiplicative step cannot.
                wanted = max(power[link] * pull / cost[link], _NEGLIGIBLE * cap[link])
            for other in range(size):
                total[other] = max(1.0, total[other] + coupling[other, link] * (wanted - power[link]))
            power[link] = wanted


def successive(
    one_round: Round, coupling: Floats, weight: Floats, price: Floats, cap: Floats, rounds: int = 30, steps: int = 1
) -> Floats:
    """Run a method once from each link at its cap with the rest silent, and keep the best end."""
    best, best_value = np.zeros(cap.size), 0.0
    for link in np.flatnonzero(weight * coupling.diagonal() > price):
        power = SILENT * cap
        power[link] = cap[link]
        for _ in range(rounds):
            one_round(coupling, weight, price, cap, power, steps)
        value = objective(coupling, weight, price, power)
        if value > best_value:
            best, best_value = power, value
    return best
