"""Reads the circuit that an OpenDSS script has built.

OpenDSS computes each element's admittance, so lines and transformers of every kind arrive alike.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from ..arrays import Complexes, Floats, Indices, Mask, Records
from .dss_script import Script
from .network import (
    CONSUMER,
    EXPONENTIAL,
    POLYNOMIAL,
    PRODUCER,
    Element,
    ModelError,
    Network,
    Source,
    load_records,
    some_of,
)
from .power_flow import load_power

PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault", "gictransformer")
PROTECTION = ("fuse", "relay", "recloser", "swtcontrol")
_PRODUCERS = ("generator", "pvsystem", "storage")
_UNMODELLED = (
    *("isource", "vccs", "upfc", "indmach012", "gicsource", "gicline", "vsconverter"),
    *("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "upfccontrol", "espvlcontrol"),
)
_KM = {"mi": 1.609344, "kft": 0.3048, "km": 1.0, "m": 1e-3, "ft": 3.048e-4, "in": 2.54e-5, "cm": 1e-5, "mm": 1e-6}


class DssCircuit:
    """An OpenDSS circuit, seen in the units and the node order of a `Network`."""

    def __init__(self, context: Any, labels: list[str], base_kv: Floats) -> None:
        self.context, self.dss = context, context.ActiveCircuit
        self.element, self.solution = self.dss.ActiveCktElement, self.dss.Solution
        self.index = {label: node for node, label in enumerate(labels)}
        self.base_v = np.append(base_kv, 1.0) * 1000
        self._renumber()

    def names(self, kind: str) -> list[str]:
        self.context.SetActiveClass(kind)
        return (
            [f"{kind}.{name}" for name in self.context.ActiveClass.AllNames] if self.context.ActiveClass.Count else []
        )

    def each(self, *kinds: str) -> Iterator[str]:
        """Make each enabled element of these classes the active one in turn."""
        for name in [name for kind in kinds for name in self.names(kind)]:
            self.dss.SetActiveElement(name)
            if self.element.Enabled:
                yield name

    def text(self, name: str) -> str:
        return str(self.element.Properties[name].Val).lower()

    def number(self, name: str) -> float:
        return float(self.text(name))

    def flag(self, name: str) -> bool:
        return self.text(name).startswith(("y", "t"))

    def nodes(self) -> Indices:
        """The node of each conductor of the active element; -1 for one that is not in the network."""
        return np.asarray(self._numbered[self.element.NodeRef])

    def _renumber(self) -> None:
        """OpenDSS numbers its nodes anew whenever elements come or go, with ground as 0."""
        labels = self.dss.YNodeOrder if self.index else []
        self._numbered = np.array([len(self.index), *(self.index.get(label.lower(), -1) for label in labels)])

    def admittance(self, nodes: Indices) -> Complexes:
        siemens = self.element.Yprim.view(complex).reshape(len(nodes), -1).T
        return np.asarray(siemens * np.outer(self.base_v[nodes], self.base_v[nodes]) / 1000, complex)

    def voltages(self) -> Complexes:
        v = np.zeros(len(self.base_v), complex)
        for label, volts in zip(self.dss.YNodeOrder, self.dss.YNodeVarray.view(complex).tolist(), strict=True):
            if label.lower() in self.index:
                v[self.index[label.lower()]] = volts
        return np.asarray(v / self.base_v, complex)

    def rebuild(self) -> None:
        self.solution.BuildYMatrix(2, True)
        self._renumber()

    def opened(self) -> Mask:
        element = self.element
        count = element.NumConductors
        rows = [
            [element.IsOpen(terminal, k + 1) for k in range(count)] if element.IsOpen(terminal, 0) else [False] * count
            for terminal in range(1, element.NumTerminals + 1)
        ]
        return np.array(rows).ravel()

    def connect(self, opened: Mask) -> None:
        """Open these conductors of the active element, and close the others."""
        count = self.element.NumConductors
        for k, is_open in enumerate(opened.tolist()):
            (self.element.Open if is_open else self.element.Close)(k // count + 1, k % count + 1)


def solve_snapshot(script: Script) -> list[str]:
    """Solve the model once with its controls acting, and return what the user should know about that."""
    if not script.context.NumCircuits:
        raise ModelError("the script defines no circuit; name the file that has 'New Circuit' in it")
    circuit = DssCircuit(script.context, [], np.zeros(0))
    notices = []
    if script.skipped:
        notices.append(f"left out of the script, as they do not describe the circuit: {', '.join(script.skipped)}")
    if script.moved:
        notices.append(f"the script names files that are not on this machine; read {some_of(list(script.moved))}")
    if script.redefined:
        notices.append(f"the script defines {some_of(script.redefined)} twice; the later values hold")
    script.send("makebuslist")
    if not all(_bases(circuit).values()):
        listed = len(circuit.dss.Settings.VoltageBases) and any(
            c.startswith("set") and "voltagebases=" in c for c in script.commands
        )
        if not listed:
            levels = {
                circuit.number("basekv") * (1 if circuit.element.NumPhases > 1 else math.sqrt(3))
                for _ in circuit.each("vsource")
            }
            for _ in circuit.each("transformer", "autotrans"):
                windings = zip(
                    circuit.text("kvs").strip("[], ").split(","), circuit.text("conns").split(","), strict=False
                )
                single = circuit.element.NumPhases == 1
                levels |= {float(kv) * (math.sqrt(3) if single and "wye" in how else 1) for kv, how in windings}
            kept = [kv for kv in sorted(levels) if not any(kv < other < 1.02 * kv for other in levels)]
            notices.append(
                f"the script sets no VoltageBases, so they are the ratings: {', '.join(f'{kv:.4g}' for kv in kept)} kV"
            )
            script.send(f"set voltagebases=[{' '.join(map(repr, kept))}]")
        known = {bus: kv for bus, kv in _bases(circuit).items() if kv}
        script.send("calcvoltagebases")
        for bus, kv in known.items():
            script.send(f'setkvbase bus="{bus}" kvln={kv!r}')
    solution = circuit.solution
    script.send(f"set maxiterations=500 tolerance=1e-10 maxcontroliter={max(solution.MaxControlIterations, 100)}")
    script.send("solve")
    if solution.ControlIterations >= solution.MaxControlIterations:
        notices.append("the model's controls do not settle in its snapshot solution; they start where OpenDSS gave up")
    return notices


def _bases(circuit: DssCircuit) -> dict[str, float]:
    return {bus.Name.lower(): bus.kVBase for bus in circuit.dss.ActiveBus}


def read_nodes(context: Any) -> tuple[DssCircuit, Network]:
    """The nodes of a solved circuit, in a network that has nothing on them yet."""
    bare = DssCircuit(context, [], np.zeros(0))
    labels = [label.lower() for label in bare.dss.AllNodeNames]
    bases = _bases(bare)
    number = {bus: k for k, bus in enumerate(bases)}
    bus = np.array([number[label.rpartition(".")[0]] for label in labels])
    phase = np.array([int(label.rpartition(".")[2]) for label in labels])
    base_kv = np.array(list(bases.values()))[bus]
    if not base_kv.all():
        raise ModelError(
            f"node {labels[int(np.argmin(base_kv))]} gets no base voltage from OpenDSS; look for a zero kV"
        )
    network = Network(labels, list(bases), bus, phase, base_kv, [], [], load_records(0), [], phase > 3)
    network.load_scale = bare.solution.LoadMult
    return DssCircuit(context, labels, base_kv), network


def read_elements(circuit: DssCircuit, network: Network) -> None:
    """Add the passive elements and the sources. This closes every switch in the circuit."""
    opened = {name: circuit.opened() for name in circuit.each(*PASSIVE)}
    for name in [name for name in circuit.names("line") if name not in opened]:
        circuit.dss.SetActiveElement(name)  # a disabled line between two buses of the network is an open tie
        if all(bus.partition(".")[0].lower() in network.nodes_of for bus in circuit.element.BusNames):
            circuit.element.Enabled = True
            opened[name] = np.ones(2 * circuit.element.NumConductors, bool)
    for name, conductors in opened.items():
        if conductors.any():
            circuit.dss.SetActiveElement(name)
            circuit.connect(np.zeros_like(conductors))
    circuit.rebuild()

    @lru_cache
    def code_units(code: str) -> str:
        circuit.context.Text.Command = f'? "linecode.{code}.units"'
        return str(circuit.context.Text.Result).lower()

    for name in circuit.each(*PASSIVE):
        element, nodes = circuit.element, circuit.nodes()
        if nodes.min() < 0:
            continue  # a disabled line onto phases that nothing else has
        rating = np.zeros(len(nodes))
        rating[: element.NumPhases] = element.NormalAmps * circuit.base_v[nodes[: element.NumPhases]] / 1000
        terminals, y, length_km = element.NumTerminals, circuit.admittance(nodes), 0.0
        if name.startswith("line."):
            length_km, units, code = circuit.number("length"), circuit.text("units"), circuit.text("linecode")
            length_km *= _KM.get(code_units(code) if units == "none" and code else units, 1.0)
        network.switches[name] = len(network.elements), np.ones(len(nodes), bool)
        network.elements.append(Element(name, nodes, terminals, y, opened[name], rating, length_km))

    for name in circuit.each("vsource"):
        nodes, phases = circuit.nodes(), circuit.element.NumPhases
        volts = circuit.number("basekv") * 1000 / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
        angles = math.radians(circuit.number("angle")) - 2 * math.pi * np.arange(phases) / phases
        phasors = np.append(volts * np.exp(1j * angles), np.zeros(phases)) / circuit.base_v[nodes]
        if not circuit.opened().all():
            network.sources.append(Source(name, nodes, circuit.admittance(nodes), phasors, circuit.number("pu")))
    if not network.sources:
        raise ModelError("no Vsource is enabled, so nothing feeds the circuit")


def _branches(circuit: DssCircuit, delta: bool, kv: float) -> Records:
    """One record for each phase of the active load or generator."""
    nodes, phases = circuit.nodes(), circuit.element.NumPhases
    records = load_records(phases)
    records["high"] = nodes[:phases]
    records["low"] = np.roll(nodes, -1)[:phases] if delta else nodes[-1]
    base_v = circuit.base_v[nodes.min()]
    records["rated"] = kv * 1000 / (math.sqrt(3) if phases in (2, 3) and not delta else 1) / base_v
    return records


def read_loads(circuit: DssCircuit, network: Network, v: Complexes) -> None:
    """Add the loads and generators of a circuit whose solution is `v`."""
    found = [network.loads]
    load = circuit.dss.Loads
    for name in circuit.each("load", *_PRODUCERS):
        kind = name.partition(".")[0]
        if circuit.element.IsOpen(1, 0):
            network.beyond_kernel.append(f"{name} has an open conductor")
        records = _branches(circuit, circuit.text("conn") == "delta", circuit.number("kv"))
        records["v_min"], records["v_max"] = circuit.number("vminpu"), circuit.number("vmaxpu")
        model = int(circuit.number("model"))
        if kind == "load":
            load.Name = name.partition(".")[2]
            records["model"], records["role"], records["v_low"] = model, CONSUMER, circuit.number("vlowpu")
            records["p"], records["q"] = load.kW / len(records), load.kvar / len(records)
            records["scaled"] = circuit.text("status") == "variable"
            if model == EXPONENTIAL:
                records["terms"][:, :2] = load.CVRwatts, load.CVRvars
            elif model == POLYNOMIAL:
                records["terms"], records["v_off"] = load.ZIPV[:6], load.ZIPV[6]
        else:
            _read_producer(circuit, network, name, model, records, v)
        records["owner"] = len(network.owners)
        network.owners.append(name)
        found.append(records)
    network.loads = np.concatenate(found).astype(network.loads.dtype)
    network.beyond_kernel += [f"{name} is not in the kernel" for name in circuit.each(*_UNMODELLED)]
    network.notices += _without_time(circuit)


def _without_time(circuit: DssCircuit) -> list[str]:
    """Notices of the elements that would act over time in OpenDSS. Here, each of its solves is a snapshot."""
    filtered = [
        name
        for name in circuit.each("invcontrol")
        if circuit.text("rateofchangemode") != "inactive"
        or circuit.text("voltage_curvex_ref") != "rated"
        or "drc" in circuit.text("combimode")
        or circuit.text("mode") == "dynamicreaccurr"
    ]
    found = {
        "protection does not operate in a run: {} stay as the snapshot leaves them": list(circuit.each(*PROTECTION)),
        "the stored energy of {} is not followed; use a battery component for that": list(circuit.each("storage")),
        "the OnTime of {} is not followed, so it stays off; leave that out, and switch it by an event": [
            name for name in circuit.each("fault") if circuit.number("ontime") > 0
        ],
        "the filters, averages and rate limits of {} do not follow the run's time, so it may hardly act; "
        "use solar and volt_var components for a response over time": filtered
        + [name for name in circuit.each("expcontrol") if circuit.number("vregtau") or circuit.number("tresponse")],
        "each solve of {} ends within that control's own tolerances, so voltages are no more exact than its "
        "VoltageChangeTolerance": [
            name for name in circuit.each("invcontrol") if circuit.number("voltagechangetolerance") > 1e-6
        ],
    }
    return [message.format(some_of(names)) for message, names in found.items() if names]


def _dispatched(circuit: DssCircuit, name: str) -> bool:
    """Whether OpenDSS switches the active producer on and off by itself."""
    if name.startswith("generator."):
        return circuit.number("dispvalue") > 0 and not circuit.flag("forceon")
    by_level = name.startswith("storage.") and circuit.text("dispmode") in ("loadlevel", "price")
    return by_level and bool(circuit.number("chargetrigger") or circuit.number("dischargetrigger"))


def _read_producer(
    circuit: DssCircuit, network: Network, name: str, model: int, records: Records, v: Complexes
) -> None:
    """OpenDSS applies irradiance, efficiency, dispatch and limits, so the setting is worked back from the result."""
    records["role"] = PRODUCER
    if model == 3 and name.startswith("generator."):
        network.beyond_kernel.append(f"{name} holds its voltage")
    elif model not in (1, 2):
        network.beyond_kernel.append(f"{name} is of model {model}")
    elif circuit.flag("balanced") or (not name.startswith("generator.") and circuit.flag("limitcurrent")):
        network.beyond_kernel.append(f"{name} balances or limits its currents")
    elif _dispatched(circuit, name):
        network.beyond_kernel.append(f"{name} is dispatched by the load level or a price")
    else:
        records["model"] = model
    across = abs(v[records["high"]] - v[records["low"]]) / records["rated"]
    response = sum(load_power(record, 1 + 0j, u).real for record, u in zip(records, across, strict=True))
    if response > 1e-6:
        power = circuit.element.Powers.view(complex).sum() / response
    else:
        power = (
            -complex(circuit.number("kw"), circuit.number("kvar")) / len(records)
            if name.startswith("generator.")
            else 0j
        )
        if not name.startswith("generator."):
            network.beyond_kernel.append(f"{name} is cut off, so its output is unknown")
    records["p"], records["q"] = power.real, power.imag
