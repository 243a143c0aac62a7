"""LU factors of an admittance matrix whose pattern is fixed and whose values change.

The pattern is analysed once. New values (a tap, a switch) then cost one pass over the entries, and a solve is two flat
lists of updates `x[row] -= value * x[column]`. There is no pivoting: admittance matrices do without it, and every
network is checked against its own solver when it is read.
"""

import heapq
from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes, Indices, Mask, Records
from ..kernels import add_product, compiled

UPDATE = np.dtype([("row", "u4"), ("column", "u4"), ("value", "c16")], align=True)


def elimination_order(neighbours: list[set[int]], loaded: Mask) -> list[int]:
    """Order a graph's vertices by least degree, which takes a tree leaves first. The graph is used up.

    Unloaded vertices along a chain go before all others, so that the iteration never has to visit them.
    """
    busy = loaded.tolist()

    def rank(vertex: int) -> tuple[bool, int, int]:
        degree = len(neighbours[vertex])
        return busy[vertex] or degree > 2, degree, vertex

    heap = [rank(vertex) for vertex in range(len(neighbours))]
    heapq.heapify(heap)
    order: dict[int, None] = {}
    while heap:
        entry = heapq.heappop(heap)
        vertex = entry[2]
        if vertex in order or entry != rank(vertex):
            continue
        order[vertex] = None
        for other in neighbours[vertex]:
            neighbours[other] |= neighbours[vertex]
            neighbours[other] -= {vertex, other}
            heapq.heappush(heap, rank(other))
    return list(order)


@dataclass(frozen=True)
class Pattern:
    """Where the factors have entries, row by row in the order of elimination."""

    order: Indices
    place: Indices
    """The inverse of `order`."""
    starts: Indices
    rows: Indices
    columns: Indices
    diagonal: Indices
    parent: Indices
    """The elimination tree, with -1 at its roots."""
    height: Indices

    def slots(self, rows: Indices, columns: Indices) -> Indices:
        """The positions of the entries between these nodes."""
        size = len(self.order)
        return np.searchsorted(self.rows * size + self.columns, self.place[rows] * size + self.place[columns])

    def reached(self, nodes: Indices) -> Mask:
        """The places that currents at these nodes reach in forward substitution."""
        reached = [False] * len(self.order)
        parent = self.parent.tolist()
        for place in self.place[nodes].tolist():
            while place >= 0 and not reached[place]:
                reached[place] = True
                place = parent[place]
        return np.array(reached)

    def updates(self, chosen: Mask, forward: bool) -> tuple[Records, Indices]:
        """The updates of one substitution over the chosen entries, and the slots that hold their values."""
        slots = np.flatnonzero(chosen & (self.rows > self.columns if forward else self.rows < self.columns))
        # Updates at one height of the tree do not wait for each other, so the processor overlaps them.
        height = self.height[self.columns[slots]]
        slots = slots[np.argsort(height if forward else -height, kind="stable")]
        updates = np.zeros(len(slots), UPDATE)
        updates["row"], updates["column"] = self.order[self.rows[slots]], self.order[self.columns[slots]]
        return updates, slots


def analyse(order: Indices, rows: Indices, columns: Indices) -> Pattern:
    """Find the pattern of the factors of a matrix with these entries, when its nodes are eliminated in `order`."""
    size = len(order)
    place = np.argsort(order)
    first, last = np.minimum(place[rows], place[columns]), np.maximum(place[rows], place[columns])
    later: list[set[int]] = [set() for _ in range(size)]
    for key in np.unique((first * size + last)[first < last]).tolist():
        later[key // size].add(key % size)
    parent, height = [-1] * size, [0] * size
    keys = []
    for row, others in enumerate(later):
        keys.append(row * size + row)
        if others:
            above = parent[row] = min(others)
            later[above] |= others - {above}
            height[above] = max(height[above], height[row] + 1)
            keys += [row * size + other for other in others] + [other * size + row for other in others]
    rows, columns = np.divmod(np.sort(np.array(keys, dtype=np.int64)), size)
    starts = np.searchsorted(rows, np.arange(size + 1))
    diagonal = np.flatnonzero(rows == columns)
    return Pattern(order, place, starts, rows, columns, diagonal, np.array(parent), np.array(height))


@compiled
def factorise(
    values: Complexes, slots: Indices, starts: Indices, columns: Indices, diagonal: Indices, lu: Complexes, x: Complexes
) -> None:
    """Sum `values` into their `slots` of `lu` and factorise it in place as L D U, keeping the inverse of D.

    L and U have unit diagonals. The last slot takes the values that belong nowhere, and `x` is scratch space.
    """
    for slot in range(len(lu)):
        lu[slot] = 0.0
    for k in range(len(values)):
        lu[slots[k]] += values[k]
    for row in range(len(diagonal)):
        for slot in range(starts[row], starts[row + 1]):
            x[columns[slot]] = lu[slot]
        size = abs(x[row].real) + abs(x[row].imag)
        for slot in range(starts[row], diagonal[row]):
            above = columns[slot]
            entry = x[above]
            lu[slot] = entry * lu[diagonal[above]]
            for other in range(diagonal[above] + 1, starts[above + 1]):
                x[columns[other]] = add_product(x[columns[other]], -entry, lu[other])
        pivot = x[row]
        if abs(pivot.real) + abs(pivot.imag) <= 4e-16 * size:
            # A dead node, or a section with no path at all to ground: tie it there, which draws no current.
            pivot = complex(max(size, 1.0))
        inverse = pivot.conjugate() * (1.0 / (pivot.real**2 + pivot.imag**2))
        lu[diagonal[row]] = inverse
        for slot in range(diagonal[row] + 1, starts[row + 1]):
            lu[slot] = x[columns[slot]] * inverse


@compiled
def substitute(updates: Records, first: int, last: int, x: Complexes) -> None:
    for k in range(np.uint64(first), np.uint64(last)):
        update = updates[k]
        x[update.row] = add_product(x[update.row], -update.value, x[update.column])
