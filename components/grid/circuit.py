"""A network as a control room knows it: its admittances and its sources, without its loads."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Complexes, Floats, Indices, Mask, Records
from .readings import sending_conductors
from .solver import Solver


@dataclass(frozen=True, kw_only=True)
class Circuit:
    """The admittances at one state of the switches and taps, in kVA at 1 pu.

    Attributes:
        y: Sparse, nodes x nodes: the nodes inject `v * conj(y @ v)`.
        branches: The conductors at the first terminal of every branch, labelled like `flow_kw`.
        senders: The node of each.
        y_branch: Sparse, branches x nodes: they take in `v[senders] * conj(y_branch @ v)`.
        sources: The nodes of the sources.
        source_v: The sources' voltages there, at 1 pu.
        energized: The nodes that a source reaches.
    """

    y: Any
    branches: list[str]
    senders: Indices
    y_branch: Any
    sources: Indices
    source_v: Complexes
    energized: Mask


def circuit_of(solver: Solver) -> Circuit:
    """The circuit in the solver's present state."""
    from scipy.sparse import coo_array

    network, layout = solver.network, solver.layout
    names, sending = sending_conductors(network)
    conductors = layout.spans["conductor"][sending[:, 0]].astype(np.int64) + sending[:, 1]
    shape = len(layout.nodes), network.ground + 1
    currents = coo_array((solver.y, (layout.rows, layout.nodes[layout.columns])), shape=shape).tocsr()
    nodes = np.concatenate([source.nodes for source in network.sources])
    phasors = np.concatenate([source.phasors for source in network.sources])
    fed = nodes < network.ground
    return Circuit(
        y=solver.admittance(),
        branches=names,
        senders=layout.nodes[conductors].astype(np.int64),
        y_branch=currents[conductors][:, :-1],
        sources=nodes[fed],
        source_v=phasors[fed],
        energized=solver.energized[:-1].copy(),
    )


def voltages_across(devices: Records) -> Callable[[Complexes], Floats]:
    """From node voltages to each device's: the mean over its branches, as a share of their rated voltage."""
    owners, ends = devices["owner"].copy(), np.array([devices["high"], devices["low"]])
    shares = 1 / (devices["rated"] * np.bincount(owners)[owners])

    def across(v: Complexes) -> Floats:
        high, low = np.append(v, 0.0)[ends]  # the last node is the ground
        return np.asarray(np.bincount(owners, abs(high - low) * shares), float)

    return across
