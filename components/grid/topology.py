"""What is connected to what: open conductors, islands, distances, and the network in flat arrays."""

import heapq
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from ..arrays import Complexes, Floats, Indices, Mask
from .network import Network
from .power_flow import SPAN
from .sparse_lu import analyse, elimination_order


def with_open(y: Complexes, opened: Mask) -> Complexes:
    """The admittance of an element whose `opened` conductors carry no current (Kron reduction)."""
    if not opened.any():
        return y
    reduced = np.zeros_like(y)
    if not opened.all():
        kept, gone = np.flatnonzero(~opened), np.flatnonzero(opened)
        through = y[np.ix_(kept, gone)] @ np.linalg.pinv(y[np.ix_(gone, gone)], rcond=1e-14) @ y[np.ix_(gone, kept)]
        left = y[np.ix_(kept, kept)] - through
        # Of a stiff switch only rounding error is left, which would act as a load.
        reduced[np.ix_(kept, kept)] = np.where(abs(left) > 1e-14 * abs(y).max(), left, 0.0)
    return reduced


class Layout:
    """A network's elements and sources end to end in flat arrays, and the pattern of its admittance matrix.

    Attributes:
        nodes: The node of every conductor.
        y: Every entry of every admittance, with all conductors closed.
        rows, columns: The two conductors of each entry.
        conducts: The entries through which a voltage reaches another node, as opposed to inducing one there.
    """

    def __init__(self, network: Network) -> None:
        parts = [(part.nodes, part.y) for part in network.elements] + [(part.nodes, part.y) for part in network.sources]
        sizes = np.array([len(nodes) for nodes, _ in parts])
        self.spans = np.zeros(len(parts), SPAN)
        self.spans["size"] = sizes
        first = self.spans["conductor"] = np.cumsum(sizes) - sizes
        entry = self.spans["entry"] = np.cumsum(sizes**2) - sizes**2
        self.nodes: Indices = np.concatenate([nodes for nodes, _ in parts]).astype(np.int64)
        self.y: Complexes = np.concatenate([y.ravel() for _, y in parts])
        self.part_of_conductor = np.repeat(np.arange(len(parts)), sizes)
        part = self.part_of_entry = np.repeat(np.arange(len(parts)), sizes**2)
        row, column = np.divmod(np.arange(len(self.y)) - entry[part], sizes[part])
        self.rows, self.columns = first[part] + row, first[part] + column

        sources = [False] * len(network.sources)
        transforms = np.array([element.transforms for element in network.elements] + sources)[part]
        two_ended = np.array([element.terminals == 2 for element in network.elements] + sources)[part]
        straight = two_ended & (2 * abs(row - column) == sizes[part])
        self.conducts: Mask = (transforms | straight) & (self.y != 0)

        ground = network.ground
        neighbours: list[set[int]] = [set() for _ in network.buses]
        for ends in network.ends:
            for bus in ends:
                neighbours[bus].update(other for other in ends if other != bus)
        busy = np.concatenate([network.loads["high"], *(source.nodes for source in network.sources)]).astype(np.int64)
        loaded = np.isin(np.arange(len(network.buses)), network.bus[busy[busy < ground]])
        order = np.argsort(np.argsort(elimination_order(neighbours, loaded))[network.bus], kind="stable")
        # Any two nodes of a bus may get a device between them.
        pairs = np.array([(a, b) for nodes in network.nodes_of.values() for a in nodes for b in nodes]).T
        rows = np.concatenate([self.nodes[self.rows], pairs[0]])
        columns = np.concatenate([self.nodes[self.columns], pairs[1]])
        inside = (rows < ground) & (columns < ground)
        self.pattern = analyse(order, rows[inside], columns[inside])
        self.ground = ground
        self.slots = self.slots_of(self.nodes[self.rows], self.nodes[self.columns])

    def slots_of(self, rows: Indices, columns: Indices) -> Indices:
        """The slots of the entries between these nodes; those at ground get the spare slot after the last."""
        inside = (rows < self.ground) & (columns < self.ground)
        slots = np.full(len(rows), len(self.pattern.rows))
        slots[inside] = self.pattern.slots(rows[inside], columns[inside])
        return slots


@lru_cache(maxsize=8)
def layout_of(network: Network) -> Layout:
    return Layout(network)


def energized_nodes(network: Network, opened: Mapping[int, Mask], induced: bool = False) -> Mask:
    """Which nodes a source reaches, with these conductors of these elements open. Ground comes last, as True.

    With `induced`, also those that get a voltage only from a neighbouring conductor or back through a load.
    """
    layout, ground = layout_of(network), network.ground
    closed = layout.nodes < ground
    for element, conductors in opened.items():
        closed[layout.spans["conductor"][element] + np.flatnonzero(conductors)] = False
    joined = (layout.y != 0 if induced else layout.conducts) & closed[layout.rows] & closed[layout.columns]
    neutral = np.append(network.neutral, False)
    loads = network.loads[network.loads["low"] < ground if induced else neutral[network.loads["low"]]]
    start = np.concatenate([layout.nodes[layout.rows[joined]], loads["high"], loads["low"]])
    end = np.concatenate([layout.nodes[layout.columns[joined]], loads["low"], loads["high"]])
    # A live neutral that runs on past an open switch does not bring the phases there to life.
    onward = ~neutral[start] | neutral[end] | induced
    following: list[list[int]] = [[] for _ in range(ground + 1)]
    for a, b in zip(start[onward].tolist(), end[onward].tolist(), strict=True):
        following[a].append(b)
    live = [False] * ground + [True]
    waiting = [node for source in network.sources for node in source.nodes.tolist()]
    while waiting:
        node = waiting.pop()
        if not live[node]:
            live[node] = True
            waiting += following[node]
    return np.array(live)


def distances_km(network: Network, opened: Mapping[int, Mask]) -> Floats:
    """Each node's distance along the lines from the nearest source, crossing as few open switches as it can."""
    following: list[list[tuple[int, int, float]]] = [[] for _ in network.buses]
    for k in network.branches:
        element = network.elements[k]
        gaps = int(k in opened and opened[k].reshape(element.terminals, -1).all(axis=1).any())
        for bus in network.ends[k]:
            following[bus] += [(other, gaps, element.length_km) for other in network.ends[k]]
    heap = sorted((0, 0.0, int(network.bus[source.nodes[0]])) for source in network.sources)
    distance = np.full(len(network.buses), np.nan)
    done = set()
    while heap:
        crossed, km, bus = heapq.heappop(heap)
        if bus not in done:
            done.add(bus)
            distance[bus] = km
            for other, gaps, length in following[bus]:
                if other not in done:
                    heapq.heappush(heap, (crossed + gaps, km + length, other))
    return distance[network.bus]
