"""Generators, and the DC model of a transmission network: lossless, at 1 pu, with small angles."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..arrays import Floats, Indices


@dataclass(frozen=True)
class Generators:
    """Units that cost `square` p^2 + max(`slopes` p + `intercepts`) per hour, with one column for each straight piece.

    Attributes:
        ramp: The largest change in an hour.
        previous: The power just before the first slot, or NaN if there was none.
    """

    node: Indices
    low: Floats
    high: Floats
    square: Floats
    slopes: Floats
    intercepts: Floats
    ramp: Floats
    previous: Floats

    @classmethod
    def joined(cls, parts: list[Generators]) -> Generators:
        """All the units of `parts`, of which there may be none."""
        pieces, none = max((part.slopes.shape[1] for part in parts), default=1), np.empty(0)
        empty = cls(np.empty(0, np.intp), none, none, none, np.empty((0, pieces)), np.empty((0, pieces)), none, none)

        def widened(values: Any) -> Any:
            return values if values.ndim == 1 else values[:, np.minimum(np.arange(pieces), values.shape[1] - 1)]

        columns = ([widened(getattr(part, each.name)) for part in (empty, *parts)] for each in fields(cls))
        return cls(*map(np.concatenate, columns))

    def cost(self, power: Floats) -> Floats:
        """The cost per hour at powers given as units x slots."""
        lines = self.slopes[:, :, None] * power[:, None] + self.intercepts[:, :, None]
        cost: Floats = self.square[:, None] * power**2 + lines.max(axis=1)
        return cost


@dataclass(frozen=True)
class DcModel:
    """Flows in kW are `flow_matrix` @ angles + `shift_kw`; the nodes inject `incidence`.T @ flows.

    Attributes:
        buses: The node of each bus label. Buses joined by closed switches share one.
        reference: The nodes whose angles are held, at `reference_angle`. They supply any imbalance.
        load_kw: The case's own load at each node; `other_kw` is its other fixed demand, less fixed generation.
    """

    buses: dict[str, int]
    branches: list[str]
    incidence: Any
    flow_matrix: Any
    shift_kw: Floats
    p_max_kw: Floats
    reference: Indices
    reference_angle: Floats
    load_kw: Floats
    other_kw: Floats
    generators: Generators
    generator_labels: list[str]

    def bus_of(self, node: int) -> str:
        """The first label of a node."""
        return next((label for label, at in self.buses.items() if at == node), f"node {node}")


def _branches(ends: Indices, nodes: int, susceptance_kw: Floats) -> tuple[Any, Any]:
    from scipy import sparse

    count = len(ends)
    places = np.repeat(np.arange(count), 2), ends.ravel()
    incidence = sparse.csr_array((np.tile([1.0, -1.0], count), places), shape=(count, nodes))
    return incidence, sparse.diags_array(susceptance_kw) @ incidence


def _names(pairs: list[tuple[str, str]]) -> list[str]:
    seen: dict[str, int] = {}
    names = []
    for name in map("-".join, pairs):
        seen[name] = seen.get(name, 0) + 1
        names.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return names


def from_lines(pairs: list[tuple[str, str]], reactance_pu: Floats, p_max_kw: Floats) -> DcModel:
    """A network of these lines, with reactances on a base of 100 MVA. The first bus named is the reference."""
    from scipy.sparse.csgraph import connected_components

    for first, second in pairs:
        if first == second:
            raise ValueError(f"a line has both its ends at bus {first}; name two buses")
    buses = {label: node for node, label in enumerate(dict.fromkeys(end for pair in pairs for end in pair))}
    ends = np.array([[buses[a], buses[b]] for a, b in pairs], np.intp)
    incidence, flows = _branches(ends, len(buses), 1e5 / reactance_pu)
    _, island = connected_components(incidence.T @ incidence)
    if island.any():
        raise ValueError(f"no path leads from bus {pairs[0][0]} to bus {list(buses)[island.argmax()]}; add a line")
    none, reference = np.zeros(len(buses)), (np.zeros(1, np.intp), np.zeros(1))
    shift, units = np.zeros(len(ends)), Generators.joined([])
    return DcModel(buses, _names(pairs), incidence, flows, shift, p_max_kw, *reference, none, none, units, [])


def _check_limits_and_costs(net: Any) -> None:
    """pandapower would only log what a dispatch lacks, and make up a cost of 1 per MWh."""
    for table in ("gen", "sgen", "load", "storage"):
        units = net[table]
        free = units["controllable"].fillna(table == "gen").any() if "controllable" in units else table == "gen"
        missing = [key for key in ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar") if key not in units]
        if len(units) and free and missing:
            raise ValueError(f"its {table} table has controllable rows but no {', '.join(missing)}; add those columns")
    if net.poly_cost.empty and net.pwl_cost.empty:
        raise ValueError(
            "its generators and grid connections have no costs; add them with pandapower.create_poly_cost, "
            'or name a case that has them, such as "case30"'
        )


def from_pandapower(net: Any) -> DcModel:
    """The model that pandapower's own DC optimal power flow solves, with its generators, costs and limits."""
    from pandapower.converter.pypower import to_ppc
    from pandapower.pypower import idx_brch as branch
    from pandapower.pypower import idx_bus as bus
    from pandapower.pypower import idx_gen as gen

    for table in ("dcline", "vsc", "tcsc", "ssc", "svc"):
        if table in net and net[table].in_service.any():
            raise ValueError(f"it has a {table}, which the DC model here lacks; take that out of service")
    _check_limits_and_costs(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        case = to_ppc(net, mode="opf", init="flat", take_slack_vm_limits=True)
    nodes, lines, units = (np.real(case[key]) for key in ("bus", "branch", "gen"))
    lookup = net._pd2ppc_lookups["bus"]
    buses = {str(index): int(lookup[index]) for index in net.bus.index if 0 <= lookup[index] < len(nodes)}
    label = {node: name for name, node in reversed(buses.items())}
    if not lines[:, branch.BR_X].all():
        raise ValueError("a branch has no reactance, so its flow is undefined; give it one, or use a switch")
    ends = lines[:, [branch.F_BUS, branch.T_BUS]].astype(np.intp)
    ratio = np.where(lines[:, branch.TAP] == 0.0, 1.0, lines[:, branch.TAP])
    susceptance = 1e3 * case["baseMVA"] / (lines[:, branch.BR_X] * ratio)
    rating = np.nan_to_num(lines[:, branch.RATE_A])
    reference = np.flatnonzero(nodes[:, bus.BUS_TYPE] == bus.REF)
    loads = net.load[net.load.in_service & ~net.load.get("controllable", net.load.p_mw * 0).fillna(0).astype(bool)]
    at, each_kw = lookup[loads.bus.to_numpy(int)], 1e3 * (loads.p_mw * loads.scaling).to_numpy(float)
    load_kw = np.bincount(at, each_kw, len(nodes))[: len(nodes)].astype(float)
    # pandapower writes a missing limit as a billion MW, which would cost the solver its digits.
    most = 10e3 * (np.abs(nodes[:, bus.PD]).sum() + np.abs(units[:, gen.PG]).sum() + 100.0)
    low, high = (np.clip(1e3 * units[:, column], -most, most) for column in (gen.PMIN, gen.PMAX))
    where, free = units[:, gen.GEN_BUS].astype(np.intp), np.full(len(units), np.inf)
    return DcModel(
        buses,
        _names([(label.get(a, f"x{a}"), label.get(b, f"x{b}")) for a, b in ends.tolist()]),
        *_branches(ends, len(nodes), susceptance),
        -susceptance * np.radians(lines[:, branch.SHIFT]),
        np.where((rating > 0.0) & (rating < 1e9), 1e3 * rating, np.inf),
        reference,
        np.radians(nodes[reference, bus.VA]),
        load_kw,
        1e3 * (nodes[:, bus.PD] + nodes[:, bus.GS]) - load_kw,
        Generators(where, low, high, *_costs(np.real(case["gencost"])[: len(units)]), free, free * np.nan),
        [name.removeprefix("-") for name in _names([("", label.get(node, f"x{node}")) for node in where.tolist()])],
    )


def _costs(table: Floats) -> tuple[Floats, Floats, Floats]:
    """Turn rows of MATPOWER's cost table, in MW, into squares, slopes and intercepts in kW."""
    squares, slopes, intercepts = np.zeros(len(table)), [], []
    for unit, row in enumerate(table):
        count = int(row[3])
        if row[0] == 2:
            squares[unit], slope, constant = np.r_[np.zeros(3), row[4 : 4 + count]][-3:] * (1e-6, 1e-3, 1.0)
            slopes.append(np.array([slope]))
            intercepts.append(np.array([constant]))
        else:
            power, cost = (row[4 : 4 + 2 * count].reshape(-1, 2) * (1e3, 1.0)).T
            slopes.append(np.diff(cost) / np.diff(power))
            intercepts.append(cost[1:] - slopes[-1] * power[1:])
        if squares[unit] < 0.0 or (np.diff(slopes[-1]) < -1e-12).any():
            raise ValueError(f"the marginal cost of generator {unit + 1} falls with its power; make it convex")
    width = max(map(len, slopes))
    slope_table, intercept_table = (np.array([np.resize(row, width) for row in rows]) for rows in (slopes, intercepts))
    return squares, slope_table, intercept_table
