"""What is read off a solution: magnitudes, loading, flows, and the figures of the summary."""

import math

import numpy as np

from .network import Complexes, Floats, Indices, Mask, Network, Records
from .power_flow import GENERATION_KW, LOAD_KW, LOSS_KW, SOURCE_KW, UNSERVED_KW, conductor_current
from .solver import Solver
from .sparse_lu import compiled

_RATED = np.dtype([("element", "u4"), ("conductor", "u4"), ("column", "u4"), ("weight", "f8")], align=True)
_TURN = complex(-0.5, math.sqrt(3) / 2)

# A tally has three rows: the figures of the last solve, their highest values, and their integrals over seconds.
PRESENT, HIGHEST, INTEGRAL = range(3)
NEGATED_V_MIN, V_MAX, OUTSIDE, UNBALANCE, LOADING, OVERLOADED, DIVERGED, LOWEST_NODE, HIGHEST_NODE, POWERS = range(10)


@compiled
def read(
    v: Complexes,
    y: Complexes,
    nodes: Indices,
    spans: Records,
    watched: Indices,
    band: tuple[float, float],
    triples: Indices,
    rated: Records,
    devices: Records,
    v_pu: Floats,
    loading_pct: Floats,
    device_v_pu: Floats,
    figures: Floats,
) -> None:
    """Write the magnitudes at the nodes and the devices, the branches' loading, and the figures up to `POWERS`."""
    for node in range(len(v_pu)):
        v_pu[node] = math.sqrt(v[node].real ** 2 + v[node].imag ** 2)
    lowest, highest, outside = math.inf, -math.inf, 0
    for node in watched:
        magnitude = v_pu[np.uint64(node)]
        if magnitude < lowest:
            lowest, figures[LOWEST_NODE] = magnitude, node
        if magnitude > highest:
            highest, figures[HIGHEST_NODE] = magnitude, node
        outside += not band[0] <= magnitude <= band[1]
    figures[NEGATED_V_MIN], figures[V_MAX], figures[OUTSIDE] = -lowest, highest, outside

    worst = 0.0
    for k in range(len(triples)):
        a, b, c = v[triples[k, 0]], v[triples[k, 1]], v[triples[k, 2]]
        one, two = a + _TURN * b + _TURN.conjugate() * c, a + _TURN.conjugate() * b + _TURN * c
        first, second = one.real**2 + one.imag**2, two.real**2 + two.imag**2
        worst = max(worst, min(first, second) / max(first, second, 1e-300))  # whichever way the phases turn
    figures[UNBALANCE] = 100 * math.sqrt(worst)

    for column in range(len(loading_pct)):
        loading_pct[column] = 0.0
    for k in range(len(rated)):
        row = rated[k]
        current = conductor_current(v, y, nodes, spans[row.element], row.conductor)
        loading_pct[row.column] = max(loading_pct[row.column], (current.real**2 + current.imag**2) * row.weight)
    worst, overloaded = 0.0, 0
    for column in range(len(loading_pct)):
        loading_pct[column] = math.sqrt(loading_pct[column])
        worst, overloaded = max(worst, loading_pct[column]), overloaded + (loading_pct[column] > 100.0)
    figures[LOADING], figures[OVERLOADED], figures[DIVERGED] = worst, overloaded, 0.0

    for k in range(len(device_v_pu)):
        device_v_pu[k] = 0.0
    for k in range(len(devices)):
        device = devices[k]
        u = v[device.high] - v[device.low]
        device_v_pu[device.owner] += math.sqrt(u.real**2 + u.imag**2) * abs(device.p) / device.rated


@compiled
def hold(tally: Floats, seconds: float) -> None:
    """Count the present figures for this long. The nodes with the extreme voltages are kept along with them."""
    for column, node in ((NEGATED_V_MIN, LOWEST_NODE), (V_MAX, HIGHEST_NODE)):
        if tally[PRESENT, column] > tally[HIGHEST, column]:
            tally[HIGHEST, node] = tally[PRESENT, node]
    for column in range(tally.shape[1]):
        value = tally[PRESENT, column]
        if math.isfinite(value) and column not in (LOWEST_NODE, HIGHEST_NODE):
            tally[HIGHEST, column] = max(tally[HIGHEST, column], value)
            tally[INTEGRAL, column] += value * seconds


@compiled
def _flows(
    v: Complexes, y: Complexes, nodes: Indices, spans: Records, conductors: Indices, p: Floats, q: Floats
) -> None:
    """Write the power into each of these conductors (rows of element and conductor)."""
    for k in range(len(conductors)):
        span, conductor = spans[conductors[k, 0]], conductors[k, 1]
        power = v[nodes[span.conductor + conductor]] * conductor_current(v, y, nodes, span, conductor).conjugate()
        p[k], q[k] = power.real, power.imag


def write_flows(solver: Solver, conductors: Indices, p_kw: Floats, q_kvar: Floats) -> None:
    _flows(solver.v, solver.y, solver.layout.nodes, solver.layout.spans, conductors, p_kw, q_kvar)


def blank_tally() -> Floats:
    tally = np.zeros((3, POWERS + 6))
    tally[PRESENT], tally[HIGHEST] = np.nan, -np.inf
    return tally


def summarise(tally: Floats, network: Network) -> dict[str, float | int | str | None]:
    """The run's figures; None for an extreme that was never seen."""
    highest = [float(value) if np.isfinite(value) else None for value in tally[HIGHEST]]
    minutes = (tally[INTEGRAL] / 60).tolist()
    lowest_pu, lowest_node, highest_node = highest[NEGATED_V_MIN], highest[LOWEST_NODE], highest[HIGHEST_NODE]
    return {
        "v_min_pu": None if lowest_pu is None else -lowest_pu,
        "v_min_node": None if lowest_node is None else network.labels[int(lowest_node)],
        "v_max_pu": highest[V_MAX],
        "v_max_node": None if highest_node is None else network.labels[int(highest_node)],
        "outside_band_node_minutes": minutes[OUTSIDE],
        "unbalance_max_pct": highest[UNBALANCE],
        "loading_max_pct": highest[LOADING],
        "overload_branch_minutes": minutes[OVERLOADED],
        "peak_kw": highest[POWERS + SOURCE_KW],
        "source_kwh": minutes[POWERS + SOURCE_KW] / 60,
        "load_kwh": minutes[POWERS + LOAD_KW] / 60,
        "generation_kwh": minutes[POWERS + GENERATION_KW] / 60,
        "loss_kwh": minutes[POWERS + LOSS_KW] / 60,
        "unserved_kwh": minutes[POWERS + UNSERVED_KW] / 60,
        "diverged_minutes": minutes[DIVERGED],
    }


def rated_conductors(network: Network) -> tuple[list[str], Records]:
    """The branches that have a rating, and the conductors whose currents give their loading."""
    names, rows = list[str](), []
    for k in network.branches:
        rating = network.elements[k].rating_kva
        if conductors := np.flatnonzero(rating > 0).tolist():
            rows += [(k, conductor, len(names), (100 / rating[conductor]) ** 2) for conductor in conductors]
            names.append(network.elements[k].name)
    return names, np.array(rows, _RATED)


def sending_conductors(network: Network) -> tuple[list[str], Indices]:
    """The conductors at the first terminal of every branch, labelled by the element and the phase."""
    names, rows = [], []
    for k in network.branches:
        element = network.elements[k]
        for conductor, node in enumerate(element.nodes[: len(element.nodes) // element.terminals].tolist()):
            if node < network.ground:
                names.append(element.name if network.balanced else f"{element.name}.{network.phase[node]}")
                rows.append((k, conductor))
    return names, np.array(rows, dtype=np.int64).reshape(-1, 2)


def watched_nodes(solver: Solver) -> Mask:
    """The nodes that the voltage band applies to: the phases that a source reaches."""
    return solver.energized[:-1] & ~solver.network.neutral


def three_phase_buses(network: Network, watched: Mask) -> Indices:
    """The nodes of phases 1, 2 and 3, at each bus where all three are watched."""
    table = np.full((len(network.buses), 3), -1)
    nodes = np.flatnonzero(watched & (network.phase >= 1) & (network.phase <= 3))
    table[network.bus[nodes], network.phase[nodes] - 1] = nodes
    return np.ascontiguousarray(table[(table >= 0).all(axis=1)])
