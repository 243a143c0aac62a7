"""An OpenDSS model: read for the kernel, or stepped by OpenDSS itself."""

import weakref
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..arrays import Complexes, Mask, Records
from .dss_controls import read_capacitors, read_regulators, set_steps, set_tap, winding_of
from .dss_reader import PROTECTION, DssCircuit, read_elements, read_loads, read_nodes, solve_snapshot
from .dss_script import UNSETTLED, Script, new_context, rebuilt, release
from .dss_shapes import with_shapes
from .network import DEVICE, ModelError, Network
from .power_flow import GENERATION_KW, LOAD_KW, LOSS_KW, SOURCE_KVAR, SOURCE_KW, UNSERVED_KW
from .solver import Model, Solver
from .topology import energized_nodes

_MOST_ITERATIONS = 500
_ADMITTANCE = 2  # OpenDSS's number for that load model


def read_dss(path: Path, locate: Callable[[Path], Path], shapes: str | None) -> Model:
    """Read a model in the state that its own snapshot solution leaves it in."""
    from dss import DSSException

    context = new_context()
    try:
        return _read(Script(context, path, locate), shapes)
    except DSSException as error:
        raise ModelError(f"{path.name}: OpenDSS says: {' '.join(str(error.args[-1]).split())}") from None
    finally:
        release(context)


def _read(script: Script, shapes: str | None) -> Model:
    notices = solve_snapshot(script)
    _repair_dead_bases(script)
    circuit, network = read_nodes(script.context)
    network.notices += notices
    solution, v = circuit.solution, circuit.voltages()
    acting = solution.ControlMode >= 0
    network.neutral = (network.phase > 3) & (abs(v[:-1]) < 0.5)
    read_loads(circuit, network, v)

    solution.ControlMode = -1
    solutions = []
    for scale in (network.load_scale, 0.3, 1.4):
        solution.LoadMult = scale
        solution.SolveSnap()
        if _settled(circuit):
            solutions.append((scale, circuit.voltages()))
    read_elements(circuit, network)
    read_regulators(circuit, network)
    read_capacitors(circuit, network)
    if not acting and (network.regulators or network.capacitor_controls):
        network.notices.append("the script sets ControlMode=off, so regulators and capacitors stay where they are")
        network.regulators, network.capacitor_controls = [], []
    network.neutral |= _grounded_phases(network, v)
    network.notices += _far_from_base(network, v)
    asked = next((mode for mode in ("daily", "yearly", "duty") if mode.startswith(script.mode[:2])), None)
    if asked and not shapes:
        network.notices.append(
            f'the script sets Mode={script.mode}, but its loads follow their shapes only with load_shapes = "{asked}"'
        )
    if solution.LoadModel == _ADMITTANCE:
        network.notices.append("the script sets LoadModel=Admittance, which makes impedances of the devices too")
    shaped, commands = with_shapes(circuit, network, shapes) if shapes else network, script.commands

    def solver(devices: Records, tolerance: float) -> Solver:
        return OpenDss(shaped, devices, tolerance, commands, shapes)

    return Model(shaped, "opendss", solutions, solver, network)


def _grounded_phases(network: Network, v: Complexes) -> Mask:
    """Centre taps and grounded corners numbered like phases: supplied, but near 0 V beside a node that is not."""
    beside_live = np.isin(network.bus, network.bus[abs(v[:-1]) > 0.7])
    suspects: Mask = (abs(v[:-1]) < 0.2) & beside_live & ~network.neutral
    if not suspects.any() or any(element.kind == "fault" for element in network.elements):
        return np.zeros_like(suspects)
    return suspects & energized_nodes(network, {k: element.opened for k, element in enumerate(network.elements)})[:-1]


def _far_from_base(network: Network, v: Complexes) -> list[str]:
    """OpenDSS gives each bus the nearest of the listed bases, however far that is, and says nothing."""
    error = np.where(network.neutral, 0.0, abs(abs(v[:-1]) - 1))
    if error.max() > 0.2:
        error *= energized_nodes(network, {k: element.opened for k, element in enumerate(network.elements)})[:-1]
    far, worst = int((error > 0.2).sum()), int(np.argmax(error))
    if not far:
        return []
    return [
        f"the model's own solution is over 0.2 pu from the base voltage at {far} of its nodes, which the summary "
        f"counts: {network.labels[worst]} is at {abs(v[worst]):.3g} pu of {network.base_kv[worst]:.4g} kV to ground. "
        "Unless that is an overload, a fault or a delta section, add the missing level to VoltageBases"
    ]


def _settled(circuit: DssCircuit) -> bool:
    """Whether the last solve converged, or came as near as rounding lets an ungrounded section."""
    if not circuit.solution.Converged:
        before = circuit.voltages()
        circuit.solution.MaxIterations = 3
        circuit.solution.SolveSnap()
        circuit.solution.MaxIterations = _MOST_ITERATIONS
        return bool(abs(circuit.voltages() - before).max() < 1e-7)
    return bool(np.isfinite(circuit.voltages()).all())


def _repair_dead_bases(script: Script) -> None:
    """OpenDSS cannot tell the base of a bus without voltage, so find it with every switch closed."""
    circuit = DssCircuit(script.context, [], np.zeros(0))
    names = [label.lower().rpartition(".")[0] for label in circuit.dss.AllNodeNames]
    live = {bus for bus, volts in zip(names, circuit.dss.AllBusVmag.tolist(), strict=True) if volts > 1.0}
    if len(live) == len(set(names)):
        return
    copy = rebuilt(script.commands)
    closed = DssCircuit(copy, [], np.zeros(0))
    for name in closed.names("line"):
        closed.dss.SetActiveElement(name)
        closed.element.Enabled = True
    for _ in closed.each("line", "transformer", "reactor"):
        closed.connect(np.zeros_like(closed.opened()))
    copy.Text.Command = "calcvoltagebases"
    for bus in dict.fromkeys(names):
        if bus not in live:
            closed.dss.SetActiveBus(bus)
            script.send(f'setkvbase bus="{bus}" kvln={closed.dss.ActiveBus.kVBase!r}')
    release(copy)


class OpenDss(Solver):
    """Hands each solve to OpenDSS. Regulators and capacitors stay under our controls, and inverters under its own."""

    def __init__(
        self, network: Network, devices: Records, tolerance: float, commands: list[str], shapes: str | None
    ) -> None:
        super().__init__(network, devices, tolerance)
        context = rebuilt(commands)
        weakref.finalize(self, release, context).atexit = False
        self._circuit = circuit = DssCircuit(context, network.labels, network.base_kv)
        self._windings = winding_of(circuit, network)
        for _ in circuit.each("regcontrol", "capcontrol", *PROTECTION):
            circuit.element.Enabled = False
        self._devices = np.flatnonzero(self.loads["role"] == DEVICE)
        for k in self._devices.tolist():
            load = self.loads[k]
            low = network.phase[load["low"]] if load["low"] < network.ground else 0
            kv = float(load["rated"] * network.base_kv[load["high"]])
            context.Text.Command = (
                f'new load.cosim_{k} phases=1 bus1="{network.labels[load["high"]]}.{low}" kv={kv!r} kw=0 kvar=0 '
                "model=1 status=fixed vminpu=0 vlowpu=0 vmaxpu=1000"
            )
        static = circuit.solution.ControlMode
        if shapes:
            context.Text.Command = f"set mode={shapes}"
        circuit.solution.ControlMode = min(static, 0)
        circuit.solution.Tolerance = tolerance
        self._consumers = [name for name in network.owners if name.startswith("load.")]
        self._sent: dict[object, object] = {}
        self._fault = ""

    def _changed(self, key: object, value: object) -> bool:
        changed, self._sent[key] = self._sent.get(key) != value, value
        return changed

    def _send_state(self) -> None:
        circuit, network = self._circuit, self.network
        for k, element in enumerate(network.elements):
            if k in self.opened or k in self._stepper_of or element.opened.any() or ("open", k) in self._sent:
                opened = self.opened.get(k, np.zeros_like(element.opened))
                if self._changed(("open", k), opened.tolist()):
                    circuit.dss.SetActiveElement(element.name)
                    circuit.element.Enabled = True
                    circuit.connect(opened)
        for stepper, position in zip(network.steppers, self.positions, strict=True):
            name = network.elements[stepper.element].name
            if not self._changed(name, position):
                continue
            if name in self._windings:
                winding, middle, step = self._windings[name]
                set_tap(circuit, name, winding, middle + step * position)
            else:
                set_steps(circuit, name, position, stepper.highest)
        for source, pu in zip(network.sources, self.source_pu.tolist(), strict=True):
            if self._changed(source.name, pu):
                circuit.context.Text.Command = f'edit "{source.name}" pu={pu!r}'

    def solve(self, scale: float) -> int:
        from dss import DSSException

        circuit = self._circuit
        self._send_state()
        for k in self._devices.tolist():
            load = self.loads[k]
            p, q = (self.factors[:, load["owner"]] * (load["p"], load["q"]) * load["live"]).tolist()
            if self._changed(k, (p, q)):
                circuit.context.Text.Command = f"edit load.cosim_{k} kw={p!r} kvar={q!r}"
        circuit.solution.LoadMult, circuit.solution.dblHour = scale, self.hour
        try:
            circuit.solution.SolveSnap()
            self._fault = ""
        except DSSException as error:
            self._fault = " ".join(str(error.args[-1]).split())
            if error.args[0] == UNSETTLED:
                self._fault = "the model's own controls do not settle, unless a higher MaxControlIter lets them"
            circuit.context.Text.Command = "get mode"  # it refuses to solve again until it has had another command
        count = max(circuit.solution.Iterations, 1)
        self.v[:] = np.where(self.coupled, circuit.voltages(), 0.0)
        if self._fault or not circuit.solution.Converged or not np.isfinite(self.v).all():
            self._worst = int(np.argmax(np.nan_to_num(abs(abs(self.v) - 1) * self.energized, nan=np.inf)[:-1]))
            circuit.context.YMatrix.SolutionInitialized = False
            return -count
        return int(count)

    def balance(self, scale: float) -> None:
        self.totals[UNSERVED_KW] = self.unserved_kw(scale)
        circuit = self._circuit

        def drawn(names: list[str]) -> complex:
            total = 0j
            for name in names:
                circuit.dss.SetActiveElement(name)
                total += circuit.element.Powers.view(complex).sum()
            return total

        source = -drawn([source.name for source in self.network.sources])
        others = ("generator", "pvsystem", "storage", "isource", "vccs", "indmach012", "vsconverter")
        consumed, produced = drawn(self._consumers).real, -drawn(list(circuit.each(*others))).real
        devices = drawn([f"load.cosim_{k}" for k in self._devices.tolist()]).real
        self.totals[[SOURCE_KW, SOURCE_KVAR, LOAD_KW, GENERATION_KW]] = source.real, source.imag, consumed, produced
        self.totals[LOSS_KW] = source.real - consumed + produced - devices

    def failure(self, iterations: int) -> str:
        reason = self._fault or f"node {self.network.labels[self._worst]} is furthest from its base voltage"
        return f"OpenDSS's power flow did not converge in {iterations} iterations: {reason}"
