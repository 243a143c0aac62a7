"""The power-flow kernel: a fixed-point iteration on the factorised admittance matrix.

With `u` the voltages across the loads, `C` their incidence matrix, `i(u)` their currents, `j` the sources' Norton
currents and `Y` the admittance matrix with an admittance `y0` in place of each load, it repeats

    v = inv(Y) (j + C (y0 u - i(u))),    u = C' v

from the last solution, until no `u` moves by more than the tolerance.
"""

import math
from typing import Any

import numpy as np

from ..arrays import Complexes, Floats, Indices, Records
from ..kernels import add_product, compiled
from .network import (
    CONSUMER,
    CURRENT,
    DEVICE,
    EXPONENTIAL,
    FIXED_KVAR,
    FIXED_REACTANCE,
    IMPEDANCE,
    MOTOR,
    POLYNOMIAL,
    POWER,
    PRODUCER,
)
from .sparse_lu import substitute

# What the iteration keeps for each load.
DRAW = np.dtype([("y0", "c16"), ("power", "c16"), ("u", "c16"), ("current", "c16"), ("moved", "f8")], align=True)
# The nodes that the iteration visits, with the inverse of their pivots and their sources' currents.
PIVOT = np.dtype([("node", "u4"), ("inverse", "c16"), ("source", "c16")], align=True)
# An element's place in the flat arrays of all conductors and all admittances.
SPAN = np.dtype([("conductor", "u4"), ("size", "u4"), ("entry", "u4")], align=True)

SOURCE_KW, SOURCE_KVAR, LOSS_KW, LOAD_KW, GENERATION_KW, UNSERVED_KW = range(6)


@compiled
def load_power(load: Any, power: complex, v: float) -> complex:
    """What a load that is set to `power` draws at `v` times its rated voltage, by the rules of OpenDSS."""
    model, p, q = load.model, power.real, power.imag
    z = v * v
    if model == IMPEDANCE or v <= load.v_low:
        return power * z
    inside = load.v_min < v <= load.v_max
    if model in (FIXED_KVAR, FIXED_REACTANCE):
        if inside:
            return complex(p, load.q if model == FIXED_KVAR else load.q * z)
        return complex(p * z / (load.v_min if v <= load.v_min else load.v_max) ** 2, load.q * z)
    if inside:
        if model == MOTOR:
            return complex(p, q * z)
        if model == EXPONENTIAL:
            return complex(p * v ** load.terms[0], q * v ** load.terms[1])
        as_power, as_current = 1.0, v
    elif v > load.v_max:
        as_power, as_current = z / load.v_max**2, z / load.v_max
    else:
        # The current falls in a straight line from its value at v_min to that of the rated impedance at v_low.
        along = (v - load.v_low) / (load.v_min - load.v_low)
        as_power = v * (load.v_low + along * (1.0 / load.v_min - load.v_low))
        as_current = v * (load.v_low + along * (1.0 - load.v_low))
    if model != POLYNOMIAL:
        return power * (as_current if model == CURRENT else as_power)
    terms = load.terms
    on = 0.5 + 0.5 * math.tanh(500.0 * (v - load.v_off)) if load.v_off > 0.0 else 1.0
    return complex(
        on * p * (terms[0] * z + terms[1] * as_current + terms[2] * as_power),
        on * q * (terms[3] * z + terms[4] * as_current + terms[5] * as_power),
    )


@compiled
def iterate(
    v: Complexes,
    loads: Records,
    draws: Records,
    factors: Floats,
    scale: float,
    pivots: Records,
    visited: int,
    updates: Records,
    forward: int,
    backward: int,
    tolerance: float,
    limit: int,
) -> int:
    """Solve for `v` in place and return the number of iterations, negated if they did not converge.

    The first `visited` pivots are the nodes between the loads and the sources. `updates[:forward]` and
    `updates[forward:backward]` substitute over those, and the rest give the other nodes' voltages at the end.
    Each load's voltage and current are left in `draws`.
    """
    for k in range(len(loads)):
        load, draw = loads[k], draws[k]
        size = (scale if load.scaled else 1.0) if load.live else 0.0
        draw.power = complex(size * load.p * factors[0, load.owner], size * load.q * factors[1, load.owner])
        draw.u = v[load.high] - v[load.low] if load.live else 0j
    iterations, converged = 0, False
    while iterations < limit and not converged:
        iterations += 1
        for k in range(visited):
            v[pivots[k].node] = pivots[k].source
        for k in range(len(loads)):
            load, draw = loads[k], draws[k]
            u, power = draw.u, draw.power
            square = u.real**2 + u.imag**2
            if load.model != POWER or not (load.v_min * load.rated) ** 2 < square <= (load.v_max * load.rated) ** 2:
                power = load_power(load, power, math.sqrt(square) / load.rated)
            excess = (power.conjugate() * (1.0 / square) - draw.y0) * u if square > 0.0 else 0j
            draw.current = excess
            v[load.high] -= excess
            v[load.low] += excess
        substitute(updates, 0, forward, v)
        for k in range(visited):
            v[pivots[k].node] *= pivots[k].inverse
        substitute(updates, forward, backward, v)
        v[len(v) - 1] = 0.0
        converged = True
        for k in range(len(loads)):
            load, draw = loads[k], draws[k]
            u = v[load.high] - v[load.low] if load.live else 0j
            draw.moved = (u.real - draw.u.real) ** 2 + (u.imag - draw.u.imag) ** 2
            draw.u = u
            converged &= draw.moved <= tolerance**2
    for k in range(visited, len(pivots)):
        v[pivots[k].node] = 0.0
    substitute(updates, backward, len(updates), v)
    for k in range(len(loads)):
        draws[k].current = add_product(draws[k].current, draws[k].y0, draws[k].u)
    return iterations if converged else -iterations


@compiled
def conductor_current(v: Complexes, y: Complexes, nodes: Indices, span: Any, conductor: int) -> complex:
    """The current into one conductor of an element."""
    row = span.entry + np.uint64(conductor) * span.size
    current = 0j
    for k in range(np.uint64(span.size)):
        current += y[row + k] * v[np.uint64(nodes[span.conductor + k])]
    return current


@compiled
def balance(
    v: Complexes,
    y: Complexes,
    nodes: Indices,
    spans: Records,
    fed: Indices,
    at_source: Floats,
    loads: Records,
    draws: Records,
    factors: Floats,
    scale: float,
    totals: Floats,
) -> None:
    """Add up the powers of a solution.

    The sources deliver what flows into the conductors `fed` (rows of element and conductor) and into the loads at the
    nodes where `at_source` is 1. What the loads do not take of that is lost in the elements.
    """
    source = 0j
    for k in range(len(fed)):
        span = spans[fed[k, 0]]
        source += v[nodes[span.conductor + fed[k, 1]]] * conductor_current(v, y, nodes, span, fed[k, 1]).conjugate()
    consumed = produced = devices = unserved = 0.0
    for k in range(len(loads)):
        load, draw = loads[k], draws[k]
        current = draw.current.conjugate()
        source += (v[load.high] * at_source[load.high] - v[load.low] * at_source[load.low]) * current
        drawn = (draw.u * current).real
        consumed += drawn if load.role == CONSUMER else 0.0
        produced -= drawn if load.role == PRODUCER else 0.0
        devices += drawn if load.role == DEVICE else 0.0
        if load.role == CONSUMER and not load.supplied:
            unserved += load.p * factors[0, load.owner] * (scale if load.scaled else 1.0)
    totals[SOURCE_KW], totals[SOURCE_KVAR] = source.real, source.imag
    totals[LOSS_KW] = source.real - consumed + produced - devices
    totals[LOAD_KW], totals[GENERATION_KW], totals[UNSERVED_KW] = consumed, produced, unserved
