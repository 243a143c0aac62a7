"""What is read off a solution: magnitudes, loading, flows, and the figures of the summary."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..arrays import Complexes, Floats, Indices, Mask, Records
from ..kernels import add_product, compiled
from .network import Network
from .power_flow import GENERATION_KW, LOAD_KW, LOSS_KW, SOURCE_KW, UNSERVED_KW, conductor_current
from .solver import Solver

Compact = NDArray[np.uint32]  # as an index, it needs no test for a negative value
_UNSEEN = 1e300

# A tally has three rows: the figures of the last solve, their highest values, and their integrals over seconds.
PRESENT, HIGHEST, INTEGRAL = range(3)
NEGATED_V_MIN, V_MAX, OUTSIDE, SQUARED_ERROR, UNBALANCE, LOADING, OVERLOADED, DIVERGED = range(8)
LOWEST_NODE, HIGHEST_NODE, POWERS = range(8, 11)


@compiled
def read_voltages(
    v: Complexes, watched: Floats, low: float, high: float, triples: Compact, v_pu: Floats, tally: Floats
) -> None:
    """Write the nodes' magnitudes, and the figures of those where `watched` is 1."""
    for node in range(len(v_pu)):
        v_pu[node] = math.sqrt(v[node].real ** 2 + v[node].imag ** 2)
    lowest, highest, outside, squares, count = _UNSEEN, 0.0, 0.0, 0.0, 0.0
    for node in range(len(v_pu)):
        magnitude, weight = v_pu[node], watched[node]
        lowest, highest = min(lowest, magnitude if weight > 0.0 else _UNSEEN), max(highest, magnitude * weight)
        outside += weight if (magnitude < low) | (magnitude > high) else 0.0
        squares += weight * (magnitude - 1.0) ** 2
        count += weight
    figures = tally[PRESENT]
    figures[NEGATED_V_MIN], figures[V_MAX], figures[OUTSIDE] = -lowest, highest, outside
    figures[SQUARED_ERROR], figures[DIVERGED] = squares / max(count, 1.0), 0.0
    for column, extreme in ((LOWEST_NODE, lowest), (HIGHEST_NODE, highest)):
        if figures[column - LOWEST_NODE] > tally[HIGHEST, column - LOWEST_NODE]:  # only a new record needs its node
            for node in range(len(v_pu)):
                if v_pu[node] == extreme and watched[node]:
                    figures[column] = node
                    break
    worst = 0.0
    for k in range(len(triples)):
        a, b, c = v[triples[k, 0]], v[triples[k, 1]], v[triples[k, 2]]
        common, crossed = a - 0.5 * (b + c), 1j * math.sqrt(0.75) * (b - c)
        one, two = common + crossed, common - crossed
        first, second = one.real**2 + one.imag**2, two.real**2 + two.imag**2
        worst = max(worst, min(first, second) / max(first, second, 1e-30))  # whichever way the phases turn
    figures[UNBALANCE] = 100 * math.sqrt(worst)


@compiled
def read_loading(
    v: Complexes, weights: Complexes, nodes: Compact, rows: Compact, loading: Floats, tally: Floats
) -> None:
    """Each row (a branch, and a number of terms) sums `weights * v[nodes]`; a branch's loading is its largest sum."""
    for branch in range(len(loading)):
        loading[branch] = 0.0
    term, worst = np.uint64(0), 0.0
    for k in range(len(rows)):
        current, last = 0j, term + rows[k, 1]
        while term < last:
            current = add_product(current, weights[term], v[nodes[term]])
            term += np.uint64(1)
        square = current.real**2 + current.imag**2
        loading[rows[k, 0]], worst = max(loading[rows[k, 0]], square), max(worst, square)
    overloaded = 0
    for branch in range(len(loading)):
        loading[branch] = math.sqrt(loading[branch])
        overloaded += loading[branch] > 100.0
    tally[PRESENT, LOADING], tally[PRESENT, OVERLOADED] = math.sqrt(worst), overloaded


@compiled
def read_devices(v: Complexes, ends: Compact, weights: Floats, v_pu: Floats) -> None:
    """Each row of `ends` is a device and two nodes; its voltage is the weighted sum of those between its nodes."""
    for device in range(len(v_pu)):
        v_pu[device] = 0.0
    for k in range(len(ends)):
        u = v[ends[k, 1]] - v[ends[k, 2]]
        v_pu[ends[k, 0]] += math.sqrt(u.real**2 + u.imag**2) * weights[k]


class Loading:
    """The currents of the rated conductors, in per cent of their ratings, as short sums over the node voltages."""

    def __init__(self, solver: Solver) -> None:
        network, layout = solver.network, solver.layout
        branch, rating = np.zeros(len(layout.nodes), np.int64), np.zeros(len(layout.nodes))
        for column, k in enumerate(rated_branches(network)):
            first, ratings = int(layout.spans["conductor"][k]), network.elements[k].rating_kva
            branch[first : first + len(ratings)], rating[first : first + len(ratings)] = column, ratings
        entries = np.flatnonzero((rating[layout.rows] > 0) & (layout.nodes[layout.columns] < network.ground))
        terms = np.bincount(layout.rows[entries], minlength=len(rating))
        # With sums of equal length together, the processor foresees where each ends.
        self._entries = entries[np.argsort(terms[layout.rows[entries]], kind="stable")]
        conductors = np.argsort(terms, kind="stable")[(terms == 0).sum() :]
        self.rows = np.column_stack([branch[conductors], terms[conductors]]).astype(np.uint32)
        self.nodes = layout.nodes[layout.columns[self._entries]].astype(np.uint32)
        self._scale, self._y = 100 / rating[layout.rows[self._entries]], solver.y
        self.refresh()

    def refresh(self) -> None:
        """Follow a change of the admittances."""
        self.weights = self._y[self._entries] * self._scale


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
    tally[PRESENT], tally[HIGHEST] = np.nan, -_UNSEEN
    return tally


def summarise(tally: Floats, network: Network, seconds: float) -> dict[str, float | int | str | None]:
    """The run's figures; None for an extreme that was never seen."""
    highest = [float(value) if value > -_UNSEEN else None for value in tally[HIGHEST]]
    minutes = (tally[INTEGRAL] / 60).tolist()
    solved = (seconds - float(tally[INTEGRAL, DIVERGED])) / 60
    lowest_pu, lowest_node, highest_node = highest[NEGATED_V_MIN], highest[LOWEST_NODE], highest[HIGHEST_NODE]
    return {
        "v_min_pu": None if lowest_pu is None else -lowest_pu,
        "v_min_node": None if lowest_node is None else network.labels[int(lowest_node)],
        "v_max_pu": highest[V_MAX],
        "v_max_node": None if highest_node is None else network.labels[int(highest_node)],
        "v_rms_error_pu": math.sqrt(minutes[SQUARED_ERROR] / solved) if highest[V_MAX] and solved > 0 else None,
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


@lru_cache(maxsize=4)
def rated_branches(network: Network) -> list[int]:
    return [k for k in network.branches if (network.elements[k].rating_kva > 0).any()]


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


def three_phase_buses(network: Network, watched: Mask) -> Compact:
    """The nodes of phases 1, 2 and 3, at each bus where all three are watched."""
    table = np.full((len(network.buses), 3), -1)
    nodes = np.flatnonzero(watched & (network.phase >= 1) & (network.phase <= 3))
    table[network.bus[nodes], network.phase[nodes] - 1] = nodes
    return np.ascontiguousarray(table[(table >= 0).all(axis=1)], dtype=np.uint32)
