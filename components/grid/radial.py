"""A radial feeder as a lossless tree, for optimisation under its limits (Baran and Wu 1989; Gan and Low 2014)."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Complexes, Floats, Indices, Mask, Records
from .network import ModelError
from .readings import watched_nodes
from .solver import Passive, Solver


@dataclass(frozen=True, kw_only=True)
class RadialModel:
    """The supplied part of a feeder as a lossless tree of B buses, parents first, with P phases (3, or 1 if balanced).

    With `s[b]` the power that flows into bus `b`, its own demand plus its children's `s`, its squared voltages are

        ratio[b] ** 2 * v_squared[parent[b], feeds[b]] - r[b] @ s[b].real - x[b] @ s[b].imag

    Attributes:
        buses: Their names.
        parent: Each bus's parent, or -1 at a source, where `v_squared_source` takes the parent's place.
        branches: The names of the elements between each bus and its parent.
        phases: B x P, the phases that each bus has. Everything else is zero at the others.
        feeds: B x P, the parent's phase that feeds each phase: the same one, except across some transformers.
        r, x: B x P x P, in pu squared per kW and per kvar.
        ratio: B x P, the voltage ratio of the branch into each bus.
        flow_max_kva: B x P, that branch's rated current at 1 pu; infinite where it has none.
        load_kva: B x P, the complex power of the loads that follow the load scale, at a scale of 1.
        fixed_kva: B x P, that of the other loads, the generators, the capacitors and the lines' charging.
        v_squared_source: B x P.
        device_bus: The bus of each device.
        device_share: Devices x P: a device that draws `s` adds `s * share` to its bus. Zero if it has no supply.
    """

    buses: list[str]
    parent: Indices
    branches: list[list[str]]
    phases: Mask
    feeds: Indices
    r: Floats
    x: Floats
    ratio: Floats
    flow_max_kva: Floats
    load_kva: Complexes
    fixed_kva: Complexes
    v_squared_source: Floats
    device_bus: Indices
    device_share: Complexes

    def voltages(
        self, load_scale: float = 1.0, p_kw: ArrayLike = 0.0, q_kvar: ArrayLike = 0.0
    ) -> tuple[Floats, Complexes]:
        """The squared voltages and the flows `s`, both B x P, when the devices draw these powers."""
        flow = load_scale * self.load_kva + self.fixed_kva
        drawn = np.asarray(p_kw) + 1j * np.asarray(q_kvar)
        np.add.at(flow, self.device_bus, self.device_share * drawn[..., None])
        for bus in np.flatnonzero(self.parent >= 0)[::-1]:
            np.add.at(flow[self.parent[bus]], self.feeds[bus], flow[bus])
        squared = np.zeros(flow.shape)
        for bus, parent in enumerate(self.parent):
            above = self.v_squared_source[bus] if parent < 0 else squared[parent, self.feeds[bus]]
            squared[bus] = self.ratio[bus] ** 2 * above - self.r[bus] @ flow[bus].real - self.x[bus] @ flow[bus].imag
        return squared, flow


def _idle_tertiaries(solver: Solver, devices: Records) -> Mask:
    """The nodes, ground included, of buses that have nothing on them but the third winding of a transformer."""
    network = solver.network
    bus_of = np.append(network.bus, -1)
    used = set(bus_of[np.concatenate([solver.loads["high"], devices["high"]])].tolist())
    used |= {int(network.bus[source.nodes[0]]) for source in network.sources}
    elements_at = Counter(bus for ends in network.ends for bus in ends)
    idle = [bus for ends in network.ends if len(ends) > 2 for bus in ends if elements_at[bus] == 1 and bus not in used]
    return np.isin(bus_of, idle)


def _without(idle: Mask, nodes: Indices, y: Complexes) -> tuple[Indices, Complexes]:
    """An element as seen from its other nodes, when no current leaves it at the idle ones (Kron reduction)."""
    out, kept = idle[nodes], ~idle[nodes]
    if not out.any():
        return nodes, y
    inner = np.unique(nodes[out])
    merge = (nodes[:, None] == inner).astype(float)
    through = y[kept] @ merge @ np.linalg.pinv(merge.T @ y @ merge, rcond=1e-5) @ merge.T @ y[:, kept]
    return nodes[kept], y[np.ix_(kept, kept)] - through


def _grow(solver: Solver, live: Mask) -> tuple[dict[int, int], dict[int, list[int]]]:
    """Each supplied bus's parent, breadth first, and the closed elements between the two."""
    network = solver.network
    touching: list[list[tuple[int, int]]] = [[] for _ in network.buses]
    for k in network.branches:
        element, opened = network.elements[k], solver.opened.get(k)
        closed = live[element.nodes] if opened is None else live[element.nodes] & ~opened
        ends = set(network.bus[element.nodes[closed]].tolist())
        if len(ends) > 2:
            raise ModelError(
                f"{element.name} joins three buses that are all in use, which the radial model cannot represent; "
                "write it as three two-winding transformers around a star point"
            )
        for bus in ends if len(ends) == 2 else ():
            touching[bus].append((k, sum(ends) - bus))
    parent = {int(network.bus[source.nodes[0]]): -1 for source in network.sources}
    between: dict[int, list[int]] = {bus: [] for bus in parent}
    waiting = list(parent)
    for bus in waiting:
        for k, other in touching[bus]:
            if k in between[bus]:
                continue
            if other not in parent:
                parent[other], between[other] = bus, []
                waiting.append(other)
            if parent[other] != bus:
                raise ModelError(f"the feeder is not radial: {network.elements[k].name} closes a loop")
            between[other].append(k)
    return parent, between


def radial_tree(solver: Solver, devices: Records) -> RadialModel:
    """Build the tree from the admittances, taking the phases to keep the angles that they have without load."""
    network, v = solver.network, Passive(solver).v
    if network.held:
        raise ModelError("the network has generators that hold their voltage, which the radial model cannot represent")
    idle = _idle_tertiaries(solver, devices)
    live = np.append(watched_nodes(solver) & (network.phase <= 3), False) & ~idle
    parent, between = _grow(solver, live)
    row = np.zeros(len(network.buses), np.int64)
    row[list(parent)] = np.arange(len(parent))
    slot = np.maximum(network.phase - 1, 0)
    shape = len(parent), 1 if network.balanced else 3
    phases, ratio, limit, source = np.zeros(shape, bool), np.zeros(shape), np.full(shape, np.inf), np.zeros(shape)
    feeds, z = np.tile(np.arange(shape[1]), (shape[0], 1)), np.zeros((*shape, shape[1]), complex)
    load, fixed = np.zeros(shape, complex), np.zeros(shape, complex)
    unit = np.divide(v, abs(v), out=np.zeros_like(v), where=live & (v != 0))

    def nodes_at(bus: int) -> Indices:
        return np.array([node for node in network.nodes_of[network.buses[bus]] if live[node]], np.int64)

    for bus, above in parent.items():
        b, here = row[bus], nodes_at(bus)
        phases[b, slot[here]] = True
        if above < 0:
            parts = [(each.nodes, each.y) for each in network.sources]
            ratio[b, slot[here]], source[b, slot[here]] = 1.0, abs(v[here]) ** 2
        else:
            parts = [_without(idle, network.elements[k].nodes, solver.admittance_of(k)) for k in between[bus]]
        # A delta winding has no admittance to ground, and the pseudo-inverse leaves that mode out.
        impedance = np.linalg.pinv(_block(parts, here, here), rcond=1e-5)
        z[b][np.ix_(slot[here], slot[here])] = 2 * unit[here].conj()[:, None] * impedance * unit[here]
        if above >= 0:
            there = nodes_at(above)
            transfer = -impedance @ _block(parts, here, there)
            strength = abs(transfer) * (1 + 1e-3 * (slot[here][:, None] == slot[there]))
            feeds[b, slot[here]] = slot[there][strength.argmax(axis=1)]
            ratio[b, slot[here]] = abs(transfer @ unit[there])
            limit[b, slot[here]] = _limits(solver, between[bus], here)

    # Capacitors, reactors and the lines' charging draw what they would at the voltages without load.
    for k, element in enumerate(network.elements):
        nodes, y = element.nodes, solver.admittance_of(k)
        if element.transforms:
            continue
        ends = np.tile(v[nodes].reshape(element.terminals, -1)[0], element.terminals)
        level = ends if len(network.ends[k]) > 1 and k not in solver.opened else v[nodes]
        on = live[nodes]
        np.add.at(fixed, (row[network.bus[nodes[on]]], slot[nodes[on]]), (level * (y @ level).conj())[on])

    loads = solver.loads[solver.loads["supplied"]]
    power = loads["p"] * solver.factors[0, loads["owner"]] + 1j * loads["q"] * solver.factors[1, loads["owner"]]
    for target, chosen in ((load, loads["scaled"]), (fixed, ~loads["scaled"])):
        for nodes, share, taken in _by_phase(loads[chosen], unit):
            np.add.at(target, (row[network.bus[nodes]], slot[nodes]), share * power[chosen][taken])
    count = int(devices["owner"].max()) + 1 if len(devices) else 0
    device_bus, device_share = np.zeros(count, np.int64), np.zeros((count, shape[1]), complex)
    devices = devices[solver.energized[devices["high"]] & solver.energized[devices["low"]]]
    device_bus[devices["owner"]] = row[network.bus[devices["high"]]]
    for nodes, share, taken in _by_phase(devices, unit):
        np.add.at(device_share, (devices["owner"][taken], slot[nodes]), share * abs(devices["p"][taken]))
    # The powers of a delta winding's load are passed up phase by phase, but no current to ground goes with them.
    turns = np.exp(-2j * np.pi / 3 * np.arange(3))
    no_ground = np.eye(3) - np.outer(turns.conj(), turns) / 3
    for bus in _three_wire(solver, parent, between, np.concatenate([loads, devices])):
        if phases[row[bus]].sum() == 3 and abs(unit[nodes_at(bus)] @ turns.conj()) > 2.9:
            z[row[bus]] = z[row[bus]] @ no_ground
    return RadialModel(
        buses=[network.buses[bus] for bus in parent],
        parent=np.array([-1 if above < 0 else row[above] for above in parent.values()]),
        branches=[[network.elements[k].name for k in between[bus]] for bus in parent],
        phases=phases,
        feeds=feeds,
        r=z.real.copy(),
        x=z.imag.copy(),
        ratio=ratio,
        flow_max_kva=limit,
        load_kva=load,
        fixed_kva=fixed,
        v_squared_source=source,
        device_bus=device_bus,
        device_share=device_share,
    )


def _three_wire(solver: Solver, parent: dict[int, int], between: dict[int, list[int]], loads: Records) -> list[int]:
    """The buses beyond which nothing draws current to ground, except through a delta winding."""
    network = solver.network
    bus_of = np.append(network.bus, -1)
    grounded = set(network.bus[loads["high"][np.append(network.neutral, True)[loads["low"]]]].tolist())
    for bus in reversed(parent):
        for k in between[bus] if bus in grounded else ():
            above = bus_of[network.elements[k].nodes] == parent[bus]
            y = solver.admittance_of(k)[np.ix_(above, above)]
            if abs(y.sum()) > 1e-4 * abs(y).max():
                grounded.add(parent[bus])
    return [bus for bus in parent if bus not in grounded]


def _block(parts: list[tuple[Indices, Complexes]], rows: Indices, columns: Indices) -> Complexes:
    """The admittance that these elements put between two sets of nodes."""
    return np.asarray(sum((rows[:, None] == nodes) @ y @ (nodes[:, None] == columns) for nodes, y in parts), complex)


def _limits(solver: Solver, elements: list[int], here: Indices) -> Floats:
    """The ratings of parallel elements add up; a transformer's is shared among the phases that it feeds."""
    limit = np.zeros(len(here))
    for k in elements:
        element = solver.network.elements[k]
        fed = np.isin(here, element.nodes)
        ratings = element.rating_kva.reshape(element.terminals, -1).sum(axis=1)
        limit[fed] += ratings[ratings > 0].min(initial=np.inf) / fed.sum()
    return np.where(limit > 0, limit, np.inf)


def _by_phase(loads: Records, unit: Complexes) -> list[tuple[Indices, Complexes, Mask]]:
    """The share of each load's power that each of its two ends takes from its phase, for the ends that are phases."""
    across = unit[loads["high"]] - unit[loads["low"]]
    ends = []
    for nodes, sign in ((loads["high"], 1), (loads["low"], -1)):
        taken = (unit[nodes] != 0) & (across != 0)
        ends.append((nodes[taken].astype(np.int64), sign * unit[nodes[taken]] / across[taken], taken))
    return ends
