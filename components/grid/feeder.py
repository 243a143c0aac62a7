"""The `feeder` component."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from cosim import Component, Input, InputError, Output, RunError, State

from . import readings
from .connections import Places, find_switch, open_conductors, tap_positions
from .controls import Controls
from .device import GridDevice
from .linear import LinearModel, RadialModel, linearise, radial_tree
from .models import is_file, load_model
from .network import CONSUMER, Complexes, Floats, Indices, ModelError, Records, load_records
from .shapes import Shapes, shape_hour
from .solver import Model, Passive, Solver
from .topology import distances_km

_PROGRAMS = {"opendss": "OpenDSS", "pandapower": "pandapower"}


@contextmanager
def _blame(key: str | None) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise InputError(str(error), key=key) from None


class Feeder(Component):
    """An AC network, balanced or by phase, with its own loads, regulators and switches, and the devices placed on it."""

    network: Any
    """One of "ieee13", "ieee123", an OpenDSS script, or a pandapower network: its name, its JSON file or the object."""
    solver: Literal["auto", "opendss", "pandapower"] = "auto"
    """With "auto", cosim's kernel solves whatever it can represent; the others are for cross-checks."""
    tolerance: Annotated[float, Field(ge=1e-12, le=1e-2)] = 1e-8
    """A solve ends when no load's voltage moves by more than this, in pu."""
    regulators: Literal["timed", "instant", "fixed"] = "timed"
    """Whether regulators and switched capacitors act after their delays, settle within each step, or stay put."""
    taps: int | list[int] | dict[str, int] | None = None
    """Tap positions to start from, in place of the model's: one for all, one each, or a table by transformer."""
    switches: dict[str, Literal["open", "closed"]] = {}
    """Elements to open or close, each by its name ("line.sw5", "sw5") or by the buses it joins ("97-197")."""
    load_shapes: Literal["daily", "yearly", "duty"] | None = None
    """Which of an OpenDSS model's own shapes its loads and generators follow, on the local clock."""
    phases: Literal[1, 3] | None = None
    """Solve a pandapower network as balanced (1) or by phase (3); by default by phase if it has asymmetric elements."""
    v_min_pu: Annotated[float, Field(ge=0)] = 0.95
    """The lower end of the voltage band that the summary counts against."""
    v_max_pu: Annotated[float, Field(gt=0)] = 1.05
    """The upper end of the voltage band."""
    angles: bool = False
    """Whether to give `angle_deg`."""
    flows: bool = False
    """Whether to give `flow_kw` and `flow_kvar`."""
    on_divergence: Literal["stop", "continue"] = "stop"
    """Whether a power flow without a solution ends the run, or gives NaN and `converged` = 0."""

    load_scale = Input("", 1.0, size=1, doc="Multiplies the network's own loads, as OpenDSS's loadmult does.")
    source_pu = Input("pu", math.nan, doc="Each source's voltage; by default the model's.")
    v_pu = Output("pu", doc="Each node's voltage to ground.")
    angle_deg = Output("deg", doc="Each node's voltage angle.")
    energized = Output("", 1.0, phase="advance", doc="1 at the nodes that a source reaches, otherwise 0.")
    p_kw = Output("kW", size=1, doc="Active power drawn from the sources.")
    q_kvar = Output("kvar", size=1, doc="Reactive power drawn from the sources.")
    loss_kw = Output("kW", size=1, doc="Losses in lines, transformers and shunts.")
    load_kw = Output("kW", size=1, doc="What the network's own loads draw.")
    generation_kw = Output("kW", size=1, doc="What the network's own generators deliver.")
    unserved_kw = Output("kW", size=1, doc="The network's own load that no source reaches.")
    converged = Output("", 1.0, size=1, doc="1 if the power flow was solved, otherwise 0.")
    tap = Output("", doc="Each tap changer's position.")
    capacitor_steps = Output("", doc="The steps in service of each switched capacitor.")
    loading_pct = Output("%", doc="Each rated branch's highest phase current, over its rating.")
    flow_kw = Output("kW", doc="Active power into each branch at its first terminal, by phase.")
    flow_kvar = Output("kvar", doc="Reactive power into each branch at its first terminal, by phase.")
    _memory = State(record=False, initial=None)

    tunable = ("regulators", "taps", "switches")

    def setup(self) -> None:
        with _blame("network"):
            self._model = model = self._read()
        self._grid = grid = model.network
        self.labels = self.nodes = grid.labels
        self._check(model)
        self._fleets: dict[str, tuple[GridDevice, Records]] = {}
        self._shapes = Shapes(grid.shapes) if self.load_shapes else None
        self._rated_names, self._rated = readings.rated_conductors(grid)
        self._capacitors = [k for k in range(len(grid.steppers)) if k not in grid.taps]
        flow_names, self._sending = readings.sending_conductors(grid) if self.flows else ([], np.zeros(0, np.int64))
        self._present = set()
        for port, labels in {
            "source_pu": [source.name for source in grid.sources],
            "angle_deg": grid.labels if self.angles else [],
            "tap": [grid.steppers[k].name for k in grid.taps],
            "capacitor_steps": [grid.steppers[k].name for k in self._capacitors],
            "loading_pct": self._rated_names,
            "flow_kw": flow_names,
            "flow_kvar": flow_names,
        }.items():
            if labels:
                self.declare(port, labels=labels)
                self._present.add(port)
            else:
                self.omit(port)

    def _read(self) -> Model:
        source = self.network
        if isinstance(source, Path) or (isinstance(source, str) and is_file(source)):
            source = self.locate(source, "network")
        elif type(source).__name__ == "pandapowerNet":
            from pandapower import to_json

            source = to_json(source).encode()
            self.embed("network", f"{self.name}.json", source)
        elif not isinstance(source, str):
            raise ModelError(f"should be a name, a file or a pandapower network, not {type(source).__name__}")
        return load_model(source, lambda path: self.locate(path, "network"), self.load_shapes, self.phases)

    def _check(self, model: Model) -> None:
        grid, program = model.network, _PROGRAMS[model.program]
        if self.solver not in ("auto", model.program):
            self.problem("solver", f'this network is written for {program}; use "{model.program}" or "auto"')
        if self.load_shapes and not grid.shapes and not grid.beyond_kernel:
            self.problem("load_shapes", f"nothing in the model has a {self.load_shapes} shape; wire load_scale instead")
        if self.phases == 1 and model.program == "opendss":
            self.problem("phases", "an OpenDSS model is solved by phase; leave this out")
        if self.v_min_pu >= self.v_max_pu:
            self.problem("v_min_pu", f"should be below v_max_pu ({self.v_max_pu:g})")
        for key, interpret in (("switches", open_conductors), ("taps", tap_positions)):
            for value in [getattr(self, key), *self.planned(key)]:
                try:
                    interpret(grid, value)
                except ModelError as error:
                    self.problem(key, str(error))
                    setattr(self, key, {})  # so that the devices can still be checked
        for message in grid.notices:
            self.notice(message)
        if grid.beyond_kernel and self.solver == "auto":
            more = f" (and {len(grid.beyond_kernel) - 1} more)" if len(grid.beyond_kernel) > 1 else ""
            self.notice(f"solved by {program}, which is slower than the kernel, because {grid.beyond_kernel[0]}{more}")
        self._on_kernel = self.solver == "auto" and not grid.beyond_kernel
        if not self._on_kernel and model.program == "opendss":
            self.no_checkpoint = "OpenDSS solves it, and keeps a state that cannot be saved"
        for regulator in grid.regulators if self.regulators != "fixed" else ():
            if regulator.forward.band < abs(regulator.volts_per_tap):
                name = grid.steppers[regulator.stepper].name
                self.notice(f"the band of regulator {name} is narrower than one tap, so it may never get inside it")

    @cached_property
    def _places(self) -> Places:
        closed = Solver(self._grid)
        closed.switch({})
        return Places(self._grid, Passive(closed))

    def _connect(self, fleet: GridDevice, places: list[str] | None, count: int) -> list[str]:
        """Put a fleet at these places, or spread it over the loads, and return where its devices are."""
        with _blame("count" if places is None else "at"):
            places = self._places.spread(count, fleet.stream("places")) if places is None else places
            records = self._places.records(places, 0, -1 if fleet.generates else 1, -1 if fleet.inverter else 1)
        self._fleets[fleet.name] = fleet, records
        self.attach(fleet, reads=("p_kw", "q_kvar"), writes=("v_pu", "energized"))
        return places

    def _records(self, fleets: Sequence[GridDevice]) -> Records:
        """The fleets' devices as loads, whose owners count from 0."""
        parts, count = [load_records(0)], 0
        for fleet in fleets:
            if fleet.name not in self._fleets:
                raise InputError(f"'{fleet.name}' is not on feeder '{self.name}'; set its `feeder`")
            parts.append(self._fleets[fleet.name][1].copy())
            parts[-1]["owner"] += count
            count += len(fleet.labels)
        return np.concatenate(parts).astype(parts[0].dtype)

    def initialize(self) -> None:
        grid = self._grid
        fleets = [fleet for _, (fleet, _) in sorted(self._fleets.items())]
        self._devices = self._records(fleets)
        loads = self._devices.copy()
        loads["owner"] += len(grid.owners)
        make = (lambda *given: Solver(grid, *given)) if self._on_kernel else self._model.solver
        self._flow = flow = make(loads, self.tolerance)
        self._controls = Controls(flow)
        self._has_controls = bool(grid.regulators or grid.capacitor_controls)
        self._device_v = np.zeros(sum(len(fleet.labels) for fleet in fleets))
        self._wiring, first = [], 0
        for fleet in fleets:
            mine = slice(first, first := first + len(fleet.labels))
            p, q = flow.factors[:, len(grid.owners) :][:, mine]
            self._wiring.append((p, fleet.p_kw, q, fleet.q_kvar, fleet.v_pu, self._device_v[mine]))
        self._loading = self.loading_pct if "loading_pct" in self._present else np.zeros(0)
        self._scaled, self._sourced = self.wired("load_scale"), self.wired("source_pu")
        self._scale, self._band = grid.load_scale, (self.v_min_pu, self.v_max_pu)
        if self._scaled and grid.load_scale != 1:
            self.notice(f"load_scale replaces the model's own loadmult of {grid.load_scale:g}")
        if self._has_controls and self.regulators == "timed" and self.every_ns > 300e9:
            self.notice('regulators move one tap a step at most; at steps this long, consider regulators = "instant"')
        given = tap_positions(grid, self.taps)
        self._memory = {
            "v": flow.v,
            "positions": [given.get(k, position) for k, position in enumerate(flow.positions)],
            "controls": self._controls.blank_memory(),
            "tally": readings.blank_tally(),
            "since": 0.0,
            "settle": not given,
            "operations": [0.0, 0.0],
            "taps": sorted(given.items()),
        }
        self.restored()

    def restored(self) -> None:
        flow, memory = self._flow, self._memory
        flow.v[:], flow.positions[:] = memory["v"], memory["positions"]
        memory["v"], memory["positions"] = flow.v, flow.positions
        self._figures = memory["tally"][readings.PRESENT]
        flow.totals = self._figures[readings.POWERS :]
        self._source_key = b""
        self._switch()
        self._show_positions()

    def retune(self, parameter: str) -> None:
        if parameter == "taps":
            given, before = tap_positions(self._grid, self.taps), dict(self._memory["taps"])
            for k, position in given.items():
                # An event on one entry of a table must not send the other regulators back to theirs.
                if before.get(k) != position or before == given or not isinstance(self.taps, dict):
                    self._flow.move(k, position)
            self._memory["taps"] = sorted(given.items())
        self._switched = parameter == "switches" or self._switched

    def advance(self, now: float) -> None:
        if self._switched:
            before = self._flow.energized
            self._switch()
            change = self._flow.energized.astype(int) - before
            for count, what in (((change < 0).sum(), "lose their supply"), ((change > 0).sum(), "are supplied again")):
                if count:
                    self.log(f"{count} nodes {what}")

    def _set_switches(self, flow: Solver) -> set[int]:
        """Apply `switches`, and return the capacitors that this takes from their controls."""
        grid = self._grid
        named = {element: state for name, state in self.switches.items() for element, _ in find_switch(grid, name)}
        held = {k: grid.steppers[k] for k in self._capacitors if grid.steppers[k].element in named}
        for k, stepper in held.items():
            flow.positions[k] = stepper.highest if named[stepper.element] == "closed" else 0.0
        flow.switch(open_conductors(grid, self.switches))
        return {stepper.element for stepper in held.values()}

    def _switch(self) -> None:
        flow = self._flow
        self._controls.enlist(self._memory["controls"], self._set_switches(flow))
        watched = readings.watched_nodes(flow)
        self._watched, self._triples = np.flatnonzero(watched), readings.three_phase_buses(self._grid, watched)
        self.energized = flow.energized[:-1]
        for fleet, records in self._fleets.values():
            dead = ~(flow.energized[records["high"]] & flow.energized[records["low"]])
            fleet.energized = np.bincount(records["owner"], dead) == 0
        self._switched = False

    def solve(self, now: float) -> None:
        flow, memory = self._flow, self._memory
        self.finish(now)
        for p, p_kw, q, q_kvar, _, _ in self._wiring:
            p[...] = p_kw
            q[...] = q_kvar
        if self._scaled:
            self._scale = self.load_scale.item()
        if self._sourced and self.source_pu.tobytes() != self._source_key:
            self._source_key = self.source_pu.tobytes()
            flow.set_sources(np.where(np.isnan(self.source_pu), [s.set_pu for s in self._grid.sources], self.source_pu))
        if self._shapes:
            flow.hour = shape_hour(self.clock.local(self.clock.now_ns), self.load_shapes or "")
            self._shapes.fill(flow.factors, flow.hour, self.every_ns / 3.6e12)
        if self._solve() and self._has_controls and self.regulators != "fixed":
            hour = shape_hour(self.clock.local(self.clock.now_ns), "daily") if self._controls.watches_time else 0.0
            at_once = self.regulators == "instant" or memory["settle"]
            for k in self._controls.run(memory["controls"], now, hour, at_once, self._solve) or ():
                self.notice(f"{self._grid.steppers[k].name} hunts between positions, so it is stopped in each step")
        memory["settle"] = False
        if flow.positions != self._shown:
            for k, (old, new) in enumerate(zip(self._shown, flow.positions, strict=True)):
                memory["operations"][k in self._capacitors] += abs(new - old) * (now > 0)
            self._show_positions()
        if self._iterations > 0:
            self._publish()
        else:
            self._diverge()
        for _, _, _, _, v_pu, seen in self._wiring:
            v_pu[...] = seen

    def _solve(self) -> bool:
        self._iterations = self._flow.solve(self._scale)
        return self._iterations > 0

    def _show_positions(self) -> None:
        self._shown = list(self._flow.positions)
        for port, steppers in (("tap", self._grid.taps), ("capacitor_steps", self._capacitors)):
            if steppers:
                setattr(self, port, [self._shown[k] for k in steppers])

    def _publish(self) -> None:
        flow = self._flow
        solution = flow.v, flow.y, flow.layout.nodes, flow.layout.spans
        flow.balance(self._scale)
        where = self._watched, self._band, self._triples, self._rated, self._devices
        readings.read(*solution, *where, self.v_pu, self._loading, self._device_v, self._figures)
        self.p_kw[0], self.q_kvar[0], self.loss_kw[0], self.load_kw[0], self.generation_kw[0], self.unserved_kw[0] = (
            flow.totals.tolist()
        )
        self.converged[0] = 1.0
        if self.angles:
            self.angle_deg = np.angle(flow.v[:-1] + 0.0, deg=True)
        if len(self._sending):
            readings.flows(*solution, self._sending, self.flow_kw, self.flow_kvar)

    def _diverge(self) -> None:
        if self.on_divergence == "stop":
            powers = [
                (f"{name}.{port}", getattr(f, port))
                for name, (f, _) in self._fleets.items()
                for port in ("p_kw", "q_kvar")
            ]
            for name, values in [("load_scale", self.load_scale), *powers]:
                if not np.isfinite(values).all():
                    raise RunError(f"{name} is not a finite number, so the power flow cannot be solved")
            advice = 'reduce the load or the generation, or set on_divergence = "continue"'
            raise RunError(f"{self._flow.failure(-self._iterations)}; {advice}")
        self.notice("the power flow does not always converge; those rows hold NaN, with converged = 0")
        self._flow.v[:], self._device_v[:], self._figures[:], self.converged = 0.0, np.nan, np.nan, 0.0
        self._figures[readings.DIVERGED] = 1.0
        optional = self._present & {"angle_deg", "loading_pct", "flow_kw", "flow_kvar"}
        for port in ("v_pu", "p_kw", "q_kvar", "loss_kw", "load_kw", "generation_kw", "unserved_kw", *optional):
            setattr(self, port, np.nan)

    def finish(self, now: float) -> None:
        memory = self._memory
        if now > memory["since"]:
            readings.hold(memory["tally"], now - memory["since"])
            memory["since"] = now

    def summary(self) -> Mapping[str, float | int | str | None]:
        taps, capacitors = map(round, self._memory["operations"])
        figures = readings.summarise(self._memory["tally"], self._grid)
        return figures | {"tap_operations": taps, "capacitor_operations": capacitors}

    def facts(self) -> Mapping[str, Any]:
        grid = self._grid
        distance = distances_km(grid, open_conductors(grid, self.switches))
        return {
            "band_pu": [self.v_min_pu, self.v_max_pu],
            "distance_km": np.nan_to_num(distance).tolist(),
            "base_kv": grid.base_kv.tolist(),
            "neutrals": [grid.labels[node] for node in np.flatnonzero(grid.neutral)],
            "solver": "kernel" if self._on_kernel else self._model.program,
        }

    def preview(self, port: str, edges_ns: Indices) -> Floats:
        """`load_kw` as it would be at rated voltage, with every load supplied."""
        if port != "load_kw":
            return super().preview(port, edges_ns)
        loads = self._grid.loads[self._grid.loads["role"] == CONSUMER]
        factors = np.ones((len(edges_ns) - 1, 2, len(self._grid.owners) if self._shapes else 1))
        for row, start, end in (
            zip(factors, edges_ns.tolist(), edges_ns[1:].tolist(), strict=False) if self._shapes else ()
        ):
            assert self._shapes
            self._shapes.fill(row, shape_hour(self.clock.local(start), self.load_shapes or ""), (end - start) / 3.6e12)
        shaped = factors[:, 0, loads["owner"] if self._shapes else np.zeros(len(loads), int)] * loads["p"]
        scale = self.future("load_scale", edges_ns) if self.wired("load_scale") else self._grid.load_scale
        return np.asarray((shaped * np.where(loads["scaled"], scale, 1.0)).sum(axis=1, keepdims=True))

    def _bare(self) -> Solver:
        """A solver with the present switches, taps and source voltages, and no devices."""
        bare, running = Solver(self._grid), getattr(self, "_flow", None)
        given = dict(enumerate(running.positions)) if running else tap_positions(self._grid, self.taps)
        bare.positions[:] = [given.get(k, position) for k, position in enumerate(bare.positions)]
        self._set_switches(bare)
        if running:
            owners = len(self._grid.owners)
            bare.factors[:, :owners] = running.factors[:, :owners]
            sources = np.where(np.isnan(self.source_pu), running.source_pu, self.source_pu)
            bare.set_sources(sources)
        return bare

    def linear_model(self, devices: Sequence[GridDevice] = (), load_scale: float | None = None) -> LinearModel:
        """How the squared voltages follow these fleets' injections, at the present switches and taps.

        `load_scale` sets the load at which the model's base voltages are solved; by default the present one.
        """
        scale = getattr(self, "_scale", self._grid.load_scale) if load_scale is None else load_scale
        with _blame(None):
            return linearise(self._bare(), self._records(devices), float(scale))

    def radial_model(self, devices: Sequence[GridDevice] = ()) -> RadialModel:
        """The feeder as a lossless tree, at the present switches and taps, with these fleets on it."""
        with _blame(None):
            return radial_tree(self._bare(), self._records(devices))

    def phasors(self) -> Complexes:
        """The complex node voltages of the last solve, in pu."""
        return self._flow.v[:-1] + (0.0 if self.converged[0] else np.nan)

    def admittance(self) -> Any:
        """The sparse matrix Y of the lines, transformers and shunts: nodes inject `v * conj(Y @ v)` kVA at voltages `v`."""
        return (getattr(self, "_flow", None) or self._bare()).admittance()
