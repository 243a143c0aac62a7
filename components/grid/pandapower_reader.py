"""Reads a pandapower network, as balanced or by phase.

pandapower computes each branch's admittance. Every bus stays a node, so a closed bus-bus switch is a very short branch
and can be opened like any other.
"""

import copy
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..arrays import Complexes, Floats, Indices
from .network import (
    CONSUMER,
    POLYNOMIAL,
    PRODUCER,
    Element,
    ModelError,
    Network,
    Regulator,
    Sensor,
    Setting,
    Source,
    Stepper,
    load_records,
    some_of,
)
from .pandapower_files import Controller

ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
SCALED = ("load", "asymmetric_load")
_UNMODELLED = ("xward", "dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc")
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
_TO_PHASES = np.column_stack([np.ones(3), TURNS, TURNS.conj()])
# A switch drops 1e-8 pu at 1 kA. Any stiffer, and rounding would show as a load of more than that.
_STIFFNESS = 1e8


def _by_phase(sequences: Complexes) -> Complexes:
    """The admittance among phases, from a matrix among terminals for the zero, positive and negative sequence."""
    if len(sequences) == 1:
        return np.array(sequences[0])
    size = 3 * sequences.shape[1]
    y: Complexes = np.einsum("as,sij,sb->iajb", _TO_PHASES, sequences, _TO_PHASES.conj().T / 3).reshape(size, size)
    return y


class Reader:
    """Turns a network on which pandapower has just run a power flow into a `Network`."""

    def __init__(self, net: Any, phases: int) -> None:
        self.net, self.phases = net, phases
        buses = [str(index) for index in net.bus.index]
        self._row = {index: row for row, index in enumerate(net.bus.index)}
        self._kv: dict[int, float] = net.bus.vn_kv.to_dict()
        self._out = set(net.bus.index[~net.bus.in_service.astype(bool)])
        bus = np.repeat(np.arange(len(buses)), phases)
        phase = np.tile(np.arange(1, 4), len(buses)) if phases == 3 else np.zeros(len(buses), np.int64)
        labels = [f"{buses[b]}.{p}" for b, p in zip(bus, phase, strict=True)] if phases == 3 else buses
        base_kv = net.bus.vn_kv.to_numpy(float)[bus] / (math.sqrt(3) if phases == 3 else 1)
        self.network = Network(
            labels, buses, bus, phase, base_kv, [], [], load_records(0), [], np.zeros(len(bus), bool)
        )
        self._admittances = lru_cache(maxsize=None)(self._branch_admittances)

    def nodes(self, *buses: int) -> Indices:
        return np.array([self.phases * self._row[bus] + k for bus in buses for k in range(self.phases)])

    def _rows(self, table: str) -> list[Any]:
        """The elements of a table that are in service, at buses that are."""
        rows = self.net[table].itertuples() if table in self.net else ()
        return [row for row in rows if row.in_service and getattr(row, "bus", None) not in self._out]

    def _kva(self, bus: int, ka: float) -> float:
        return 0.0 if math.isnan(ka) else 1000 * math.sqrt(3) * self._kv[bus] * ka / self.phases

    def _branch_admittances(self, tap: float | None) -> dict[str, Complexes]:
        """Every branch's admittance when it is closed, with the network's taps or with all of them at `tap`."""
        from pandapower.pd2ppc import _pd2ppc
        from pandapower.pypower.idx_brch import BR_STATUS
        from pandapower.pypower.makeYbus import branch_vectors

        net = copy.deepcopy(self.net)
        for table in ("bus", *ENDS):
            net[table]["in_service"] = True
        for table in ("gen", *_UNMODELLED):
            if table in net:
                net[table]["in_service"] = net[table].slack & net[table].in_service if table == "gen" else False
        net.switch = net.switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)].assign(closed=True)
        for table in ("trafo", "trafo3w") if tap is not None else ():
            net[table]["tap_pos"] = np.clip(tap or 0.0, net[table].tap_min, net[table].tap_max)
        net._options.update(check_connectivity=False, init_vm_pu="flat", init_va_degree="flat")
        blocks = []
        for sequence in (0, 1, 2) if self.phases == 3 else (None,):
            branch = _pd2ppc(net, sequence)[0]["branch"].real.copy()
            branch[:, BR_STATUS] = 1
            with np.errstate(all="ignore"):
                tt, ff, ft, tf = branch_vectors(branch, len(branch))
            blocks.append(np.array([[ff, ft], [tf, tt]]).transpose(2, 0, 1) * net.sn_mva * 1000)
        two_ports, found = np.array(blocks), {}
        for table in (*ENDS, "switch"):
            first, count = net._pd2ppc_lookups["branch"].get(table, (0, 0))[0], len(net[table])
            for k, index in enumerate(net[table].index):
                y = two_ports[:, first + k]
                if table == "trafo3w":
                    star = np.zeros((4, 4), complex)  # the three windings meet at an inner node, which is eliminated
                    for winding, ends in enumerate(([0, 3], [3, 1], [3, 2])):
                        star[np.ix_(ends, ends)] += two_ports[0, first + winding * count + k]
                    y = (star[:3, :3] - np.outer(star[:3, 3], star[3, :3]) / star[3, 3])[None]
                found[f"{table}.{index}"] = _by_phase(y)
        return found

    def _add(
        self, name: str, buses: list[int], y: Complexes, closed: bool, ratings: list[float], km: float = 0.0
    ) -> None:
        network, out = self.network, [bus in self._out for bus in buses]
        if not np.isfinite(y).all():
            if closed and not any(out):
                raise ModelError(f"{name} has no impedance, or lacks a parameter; give it one, or use a switch")
            return
        opened = np.repeat(
            np.array(out) | (not closed) | (any(out) and not name.startswith(("line", "trafo3w"))), self.phases
        )
        if not any(out):
            network.switches[name] = len(network.elements), np.ones(len(opened), bool)
        rating: Floats = np.repeat(ratings, self.phases)
        network.elements.append(Element(name, self.nodes(*buses), len(buses), y, opened, rating, km))

    def read_branches(self) -> None:
        net, network, admittances = self.net, self.network, self._admittances(None)
        for table, ends in ENDS.items():
            for row in net[table].itertuples():
                name, buses = f"{table}.{row.Index}", [getattr(row, end) for end in ends]
                ratings = [self._rating(table, row, end) for end in ends]
                self._add(name, buses, admittances[name], row.in_service, ratings, getattr(row, "length_km", 0.0))
        index = {element.name: k for k, element in enumerate(network.elements)}
        for row in net.switch.itertuples():
            name = f"switch.{row.Index}"
            if row.et == "b":
                stiff = (
                    _STIFFNESS
                    * self._kva(row.bus, 1.0)
                    * np.kron([[1, -1], [-1, 1]], np.eye(self.phases, dtype=complex))
                )
                rating = self._kva(row.bus, float(getattr(row, "in_ka", None) or 0.0)) if name in admittances else 0.0
                self._add(name, [row.bus, row.element], admittances.get(name, stiff), row.closed, [rating, rating])
            elif (k := index.get(f"{SWITCHED[row.et]}.{row.element}")) is not None:
                element = network.elements[k]
                conductors = np.isin(element.nodes, self.nodes(row.bus))
                element.opened[conductors] |= not row.closed
                if element.name in network.switches:
                    network.switches[name] = k, conductors
        for row in net.shunt.itertuples():
            scale = row.step * (1.0 if math.isnan(row.vn_kv) else (self._kv[row.bus] / row.vn_kv) ** 2)
            self._add_shunt(f"shunt.{row.Index}", row.bus, scale * complex(row.p_mw, -row.q_mvar), row.in_service)
        for row in self._rows("ward"):
            self._add_shunt(f"shunt.ward.{row.Index}", row.bus, complex(row.pz_mw, -row.qz_mvar), True)

    def _add_shunt(self, name: str, bus: int, mva: complex, closed: bool) -> None:
        self._add(name, [bus], np.eye(self.phases, dtype=complex) * (1000 * mva / self.phases), closed, [0.0])

    def _rating(self, table: str, row: Any, end: str) -> float:
        bus, side = getattr(row, end), end.removesuffix("_bus")
        if table == "line":
            # Cases converted from MATPOWER mark an unrated line with a huge current.
            return self._kva(bus, row.max_i_ka * row.df * row.parallel) if row.max_i_ka < 9000 else 0.0
        if table == "impedance":
            return 0.0
        mva = row.sn_mva * row.df * row.parallel if table == "trafo" else getattr(row, f"sn_{side}_mva")
        return self._kva(bus, mva / (math.sqrt(3) * getattr(row, f"vn_{side}_kv")))

    def read_sources(self) -> None:
        network = self.network
        for table in ("ext_grid", "gen"):
            for row in self._rows(table):
                name, y = f"{table}.{row.Index}", np.array([1e3 * _STIFFNESS * self._kva(row.bus, 1.0) + 0j])
                if self.phases == 3 and table == "ext_grid":
                    # pandapower's source is ideal in the positive sequence alone, with a voltage factor of 1.1.
                    x = 3.3 / (1000 * row.s_sc_max_mva * math.hypot(row.rx_max, 1))
                    negative = 1 / complex(row.rx_max * x, x)
                    y = np.array([1 / (row.x0x_max * x * complex(row.r0x0_max, 1)), 1e7 * abs(negative), negative])
                elif self.phases == 3:
                    y = y[0] * np.array([0, 1e-3, 0])
                phasors = np.exp(1j * math.radians(getattr(row, "va_degree", 0.0))) * TURNS[: self.phases]
                source = Source(name, self.nodes(row.bus), _by_phase(y.reshape(-1, 1, 1)), phasors, row.vm_pu)
                if table == "ext_grid" or row.slack:
                    network.sources.append(source)
                else:
                    network.held.append(source)
                    network.held_kw.append(1000 * row.p_mw * row.scaling)
                    network.beyond_kernel.append(f"{name} holds its voltage")
        if network.held and self.net.user_pf_options.get("enforce_q_lims"):
            network.beyond_kernel.append("the generators have limits on reactive power")
        for table in _UNMODELLED:
            network.beyond_kernel += [f"{table}.{row.Index} is not in the kernel" for row in self._rows(table)]

    def read_loads(self) -> None:
        network, found = self.network, [self.network.loads]
        # pandapower gives everything at a bus the mean voltage dependence of the loads there.
        columns = [f"const_{law}_{power}_percent" for power in "pq" for law in "zi"]
        active = self.net.load[self.net.load.in_service.astype(bool)]
        shares = (active.groupby("bus")[columns].mean() / 100).T.to_dict("list") if self.phases == 1 else {}
        for table in (*SCALED, "motor", "ward", "xward", "sgen", "asymmetric_sgen", "storage"):
            for row in self._rows(table):
                kva = 1000 * phase_powers(table, row)
                records = load_records(self.phases)
                records["high"] = self.nodes(row.bus)
                delta = self.phases == 3 and getattr(row, "type", None) == "delta"
                records["low"] = np.roll(records["high"], -1) if delta else network.ground
                records["rated"] = math.sqrt(3) if delta else 1.0
                kva = kva if self.phases == 3 else kva.sum()
                records["p"], records["q"], records["scaled"] = kva.real, kva.imag, table in SCALED
                records["role"] = PRODUCER if table.endswith(("sgen", "storage")) else CONSUMER
                records["owner"] = len(network.owners)
                if any(shares.get(row.bus, ())):
                    zp, ip, zq, iq = shares[row.bus]
                    records["model"], records["terms"] = POLYNOMIAL, (zp, ip, 1 - zp - ip, zq, iq, 1 - zq - iq)
                if not np.isfinite(kva).all():
                    raise ModelError(f"the power of {table}.{row.Index} is not a number")
                network.owners.append(f"{table}.{row.Index}")
                found.append(records)
        network.loads = np.concatenate(found).astype(network.loads.dtype)

    def read_taps(self, controllers: list[Controller]) -> None:
        network, rows, idle = self.network, {}, []
        for k, element in enumerate(network.elements):
            table, index = element.name.split(".")[:2]
            row = self.net[table].loc[int(index)] if element.transforms else None
            if (
                row is not None
                and np.isfinite([row.tap_pos, row.tap_min, row.tap_max]).all()
                and row.tap_min < row.tap_max
            ):
                if not isinstance(row.get("tap_changer_type", ""), str) or math.isnan(row.tap_neutral):
                    idle += [element.name] * bool(row.tap_pos != np.nan_to_num(row.tap_neutral))
                    continue
                rows[element.name] = len(network.steppers), row
                position = float(row.tap_pos)
                lowest, highest = min(float(row.tap_min), position), max(float(row.tap_max), position)
                network.steppers.append(
                    Stepper(element.name, k, position, lowest, highest, self._by_tap(element, position))
                )
        if idle:
            network.notices.append(
                f"as in pandapower, the tap_pos of {some_of(idle)} has no effect without a tap_changer_type "
                "and a tap_neutral"
            )
        self._read_controllers(controllers, rows)

    def _read_controllers(self, controllers: list[Controller], rows: dict[str, tuple[int, Any]]) -> None:
        """`rows` holds the stepper and the table row of each transformer that has a tap changer."""
        network, idle = self.network, set()
        for controller in controllers:
            if controller["class"] not in ("DiscreteTapControl", "ContinuousTapControl"):
                idle.add(controller["class"])
                continue

            def get(*names: str, controller: Controller = controller) -> Any:
                return next((controller[name] for name in names if controller.get(name) is not None), None)

            table = {"2W": "trafo", "3W": "trafo3w"}.get(get("trafotype"), get("element", "trafotable") or "trafo")
            indices = np.atleast_1d(get("element_index", "tid"))
            low, high = get("vm_lower_pu", "u_lower"), get("vm_upper_pu", "u_upper")
            target = get("vm_set_pu", "_vm_set_pu", "u_set")
            sides = np.broadcast_to(get("side", "_side") or "lv", indices.shape)
            for n, index in enumerate(indices.tolist()):
                if f"{table}.{index}" not in rows or not abs(rows[f"{table}.{index}"][1].tap_step_percent) > 0:
                    network.notices.append(f"the controller of {table}.{index} does not act, as it has no tap to move")
                    continue
                stepper, row = rows[f"{table}.{index}"]
                step = row.tap_step_percent / 100 * (1 if row.tap_side == sides[n] else -1)
                if math.cos(math.radians(row.tap_step_degree)) < 0:  # a winding that is connected in reverse
                    step = -step
                if low is None or high is None:
                    setting = Setting(np.broadcast_to(target, indices.shape)[n].item(), abs(step) * 1.001)
                else:
                    bottom, top = (np.broadcast_to(end, indices.shape)[n].item() for end in (low, high))
                    setting = Setting((bottom + top) / 2, top - bottom)
                pairs = [(node, network.ground) for node in self.nodes(row[f"{sides[n]}_bus"]).tolist()]
                sensor = Sensor(network.steppers[stepper].element, 0, pairs, "avg")
                network.regulators.append(Regulator(stepper, sensor, setting, float(step)))
        if idle:
            network.notices.append(
                f"only the network's tap controllers act in a run, not its {', '.join(sorted(idle))}"
            )

    def _by_tap(self, element: Element, initial: float) -> Callable[[float], Complexes]:
        return lambda position: element.y if position == initial else self._admittances(position)[element.name]


def phase_powers(table: str, row: Any) -> Complexes:
    """The complex power in MVA that an element draws in each of three phases."""
    if table.startswith("asymmetric"):
        mva = np.array([complex(getattr(row, f"p_{phase}_mw"), getattr(row, f"q_{phase}_mvar")) for phase in "abc"])
    elif table == "motor":
        mw = row.pn_mech_mw * row.loading_percent / row.efficiency_percent
        mva = np.full(3, complex(mw, mw * math.sqrt(1 / row.cos_phi**2 - 1)) / 3)
    else:
        mva = np.full(3, (complex(row.ps_mw, row.qs_mvar) if "ward" in table else complex(row.p_mw, row.q_mvar)) / 3)
    drawn: Complexes = mva * getattr(row, "scaling", 1.0) * (-1 if table.endswith("sgen") else 1)
    return drawn
