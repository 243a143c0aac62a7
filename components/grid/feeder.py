"""The `feeder` component."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from cosim import Component, Input, InputError, Output, RunError, State

from ..arrays import Complexes, Floats, Indices, Records
from . import readings
from .circuit import Circuit, circuit_of, voltages_across
from .connections import join_fleets, open_conductors, places_on, tap_positions
from .device import GridDevice
from .linear import LinearModel, linearise
from .models import is_file, load_model, remarks
from .network import ModelError
from .newton import Newton, suits_newton
from .operation import Operation, set_switches
from .radial import RadialModel, radial_tree
from .shapes import Shapes, rated_load_kw, shape_hour
from .solver import Model, Solver
from .topology import distances_km

_POWERS = ("p_kw", "q_kvar", "loss_kw", "load_kw", "generation_kw", "unserved_kw")


@contextmanager
def _blame(key: str | None) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise InputError(str(error), key=key) from None


class Feeder(Component):
    """An AC network, balanced or by phase, with its own loads, regulators and switches, and the devices on it."""

    network: Any
    """One of "ieee13", "ieee123", an OpenDSS script, or a pandapower network: its name, its JSON file or the object."""
    solver: Literal["auto", "opendss", "pandapower", "newton"] = "auto"
    """With "auto", cosim's kernel solves whatever it can represent. "opendss" and "pandapower" are for cross-checks,
    and "newton" is a quicker stand-in for pandapower on balanced networks whose generators hold their voltage."""
    tolerance: Annotated[float, Field(ge=1e-12, le=1e-2)] = 1e-8
    """A solve ends when no load's voltage moves by more than this, in pu."""
    regulators: Literal["timed", "instant", "fixed"] = "timed"
    """Whether regulators and switched capacitors act after their delays, settle within each step, or stay put."""
    taps: int | list[int] | dict[str, int] = {}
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

    load_scale = Input("pu", 1.0, size=1, doc="Multiplies the network's own loads, as OpenDSS's loadmult does.")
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
    memory = State(record=False, initial=None)
    given_taps = State(record=False, initial=None)

    tunable = ("regulators", "taps", "switches")

    def setup(self) -> None:
        with _blame("network"):
            self._model = self._read()
        self._grid = grid = self._model.network
        self.labels = self.nodes = grid.labels
        self._on_kernel = self.solver == "auto" and not grid.beyond_kernel
        self._check()
        self._fleets: dict[str, tuple[GridDevice, Records]] = {}
        self._running: Operation | None = None
        self._circuit: tuple[int, Circuit] | None = None
        self._shapes = Shapes(grid.shapes)
        flow_names, self._sending = readings.sending_conductors(grid) if self.flows else ([], np.zeros(0, np.int64))
        self._optional = {
            "source_pu": [source.name for source in grid.sources],
            "angle_deg": grid.labels if self.angles else [],
            "tap": [grid.steppers[k].name for k in grid.taps],
            "capacitor_steps": [grid.steppers[k].name for k in grid.capacitors],
            "loading_pct": [grid.elements[k].name for k in readings.rated_branches(grid)],
            "flow_kw": flow_names,
            "flow_kvar": flow_names,
        }
        for port, labels in self._optional.items():
            self.declare(port, labels=labels) if labels else self.omit(port)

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
        return load_model(source, self._include, self.load_shapes, self.phases)

    def _include(self, path: Path) -> Path:
        try:
            return self.locate(path)
        except InputError as error:
            raise ModelError(str(error)) from None  # the reader adds the line that names the file

    def _check(self) -> None:
        grid, program = self._grid, self._model.program
        if self.solver == "newton":
            if not suits_newton(grid):
                self.problem(
                    "solver",
                    'needs a balanced grid of PQ loads and unlimited voltage-controlled generators; use "auto"',
                )
        elif self.solver not in ("auto", program):
            self.problem("solver", f'cannot read this network; use "{program}" or "auto"')
        if self.load_shapes and not grid.shapes and (program != "opendss" or not grid.beyond_kernel):
            self.problem("load_shapes", f"nothing in the model has a {self.load_shapes} shape; wire load_scale instead")
        if self.phases == 1 and program == "opendss":
            self.problem("phases", "an OpenDSS model is solved by phase; leave this out")
        if self.v_min_pu >= self.v_max_pu:
            self.problem("v_min_pu", f"should be below v_max_pu ({self.v_max_pu:g})")
        for key, interpret in (("switches", open_conductors), ("taps", tap_positions)):
            for value in [getattr(self, key), *self.planned(key)]:
                try:
                    interpret(grid, value)
                except ModelError as error:
                    self.problem(key, str(error))
                    setattr(self, key, {})  # so that the devices and controllers can still be checked
        if not self._on_kernel and program == "opendss":
            self.no_checkpoint = "OpenDSS solves it, and keeps a state that cannot be saved"
        for message in remarks(self._model, self.solver, self.regulators, self.every_ns / 1e9):
            self.notice(message)

    def _connect(self, fleet: GridDevice, places: list[str] | None, count: int) -> list[str]:
        """Put a fleet at these places, or spread it over the loads, and return where its devices are."""
        known = places_on(self._grid)
        with _blame("count" if places is None else "at"):
            places = known.spread(count, fleet.stream("places")) if places is None else places
            records = known.records(places, -1 if fleet.generates else 1, -1 if fleet.inverter else 1)
        self._fleets[fleet.name] = fleet, records
        self.attach(fleet, reads=("p_kw", "q_kvar"), writes=("v_pu", "energized"))
        return places

    def _records(self, fleets: Sequence[GridDevice], first_owner: int = 0) -> Records:
        for fleet in fleets:
            if fleet.name not in self._fleets:
                raise InputError(f"'{fleet.name}' is not on feeder '{self.name}'; set its `feeder`")
        return join_fleets([self._fleets[fleet.name][1] for fleet in fleets], first_owner)

    def initialize(self) -> None:
        grid, fleets = self._grid, [fleet for _, (fleet, _) in sorted(self._fleets.items())]
        devices = self._records(fleets, len(grid.owners))
        own = Solver if self._on_kernel else Newton if self.solver == "newton" else None
        solver = own(grid, devices, self.tolerance) if own else self._model.solver(devices, self.tolerance)
        taps = tap_positions(grid, self.taps)
        self._running = self._operation = Operation(solver, self._records(fleets), (self.v_min_pu, self.v_max_pu), taps)
        self._powers_in: list[tuple[Floats, Floats]] = []
        self._voltages_out, first = [], 0
        for fleet in fleets:
            mine = slice(first, first := first + len(fleet.labels))
            self._powers_in += zip(
                solver.factors[:, len(grid.owners) :][:, mine], (fleet.p_kw, fleet.q_kvar), strict=True
            )
            self._voltages_out.append((fleet.v_pu, self._operation.device_v_pu[mine]))
        self._loading = self.loading_pct if self._optional["loading_pct"] else np.zeros(0)
        self._scaled, self._sourced = self.wired("load_scale"), self.wired("source_pu")
        if self._scaled and grid.load_scale != 1:
            self.notice(f"load_scale replaces the model's own loadmult of {grid.load_scale:g}")
        self.memory, self.given_taps = self._operation.memory, sorted(taps.items())
        self.restored()
        if dead := [grid.labels[node] for node in np.flatnonzero(self.energized == 0)]:
            self.notice(f"no source reaches {len(dead)} nodes at the start, such as {dead[0]}")

    def restored(self) -> None:
        self._operation.resume(self.memory, self.switches)
        self._source_key, self._switched = b"", False
        self._show_supply()
        self._show_positions()

    def retune(self, parameter: str) -> None:
        if parameter == "taps":
            given, before = tap_positions(self._grid, self.taps), dict(self.given_taps)
            # An event on one entry of a table must not send the other regulators back to theirs.
            new = dict(given.items() - before.items()) if isinstance(self.taps, dict) else {}
            for k, position in (new or given).items():
                self._operation.solver.move(k, position)
            self.given_taps = sorted(given.items())
        elif parameter == "regulators":
            self.memory["controls"] = self._operation.controls.blank_memory()
        self._switched |= parameter == "switches"

    def advance(self, now: float) -> None:
        if self._switched:
            self._switched, before = False, self.energized.copy()
            self._operation.switch(self.switches)
            self._show_supply()
            for changed, what in ((self.energized < before, "cut off"), (self.energized > before, "supplied again")):
                if changed.any():
                    self.log(f"{changed.sum()} nodes are {what}")

    def _show_supply(self) -> None:
        live = self._operation.solver.energized
        self.energized = live[:-1]
        for fleet, records in self._fleets.values():
            fleet.energized = np.bincount(records["owner"], ~(live[records["high"]] & live[records["low"]])) == 0

    def _show_positions(self) -> None:
        for port, steppers in (("tap", self._grid.taps), ("capacitor_steps", self._grid.capacitors)):
            if steppers:
                setattr(self, port, [self._operation.solver.positions[k] for k in steppers])

    def _sources_pu(self) -> Floats:
        return np.where(np.isnan(self.source_pu), [source.set_pu for source in self._grid.sources], self.source_pu)

    def solve(self, now: float) -> None:
        operation = self._operation
        for factors, power in self._powers_in:
            factors[...] = power
        if self._sourced and self.source_pu.tobytes() != self._source_key:
            self._source_key = self.source_pu.tobytes()
            operation.solver.set_sources(self._sources_pu())
            if self._sources_pu().max() > 2.0:
                self.notice("source_pu is above 2; it is a share of the rated voltage, so check its series' unit")
        if self.load_shapes:
            operation.solver.hour = shape_hour(self.clock.local(self.clock.now_ns), self.load_shapes)
            self._shapes.fill(operation.solver.factors, operation.solver.hour, self.every_ns / 3.6e12)
        hour = shape_hour(self.clock.local(self.clock.now_ns), "daily") if operation.controls.watches_time else 0.0
        scale = self.load_scale.item() if self._scaled else self._grid.load_scale
        if scale > 10.0:
            self.notice("load_scale is above 10; it is a factor on the loads, so check its series' unit")
        for k in operation.solve(now, scale, self.regulators, hour) or ():
            self.notice(f"{self._grid.steppers[k].name} hunts between positions, so it is stopped within each step")
        if operation.moved(now):
            self._show_positions()
        if operation.iterations > 0:
            (
                self.p_kw[0],
                self.q_kvar[0],
                self.loss_kw[0],
                self.load_kw[0],
                self.generation_kw[0],
                self.unserved_kw[0],
            ) = operation.read(self.v_pu, self._loading)
            self.converged[0] = 1.0
            if self.angles:
                self.angle_deg = np.angle(self.phasors(), deg=True)
            if len(self._sending):
                readings.write_flows(operation.solver, self._sending, self.flow_kw, self.flow_kvar)
        else:
            self._diverge()
        for v_pu, seen in self._voltages_out:
            v_pu[...] = seen

    def _diverge(self) -> None:
        operation = self._operation
        if self.on_divergence == "stop":
            for name, (fleet, _) in self._fleets.items():
                if not np.isfinite([fleet.p_kw, fleet.q_kvar]).all():
                    raise RunError(f"the power of '{name}' is not a finite number")
            if not np.isfinite(self.load_scale[0]):
                raise RunError("load_scale is not a finite number")
            advice = 'reduce the load or the generation, or set on_divergence = "continue"'
            raise RunError(f"{operation.solver.failure(-operation.iterations)}; {advice}")
        self.notice("the power flow does not always converge; those rows hold NaN, with converged = 0")
        operation.discard()
        self.converged = 0.0
        for port in ("v_pu", *_POWERS, "angle_deg", "loading_pct", "flow_kw", "flow_kvar"):
            if self._optional.get(port, True):
                setattr(self, port, np.nan)

    def finish(self, now: float) -> None:
        self._operation.hold_until(now)

    def summary(self) -> Mapping[str, float | int | str | None]:
        return self._operation.summary()

    def facts(self) -> Mapping[str, Any]:
        grid = self._grid
        return {
            "band_pu": [self.v_min_pu, self.v_max_pu],
            "distance_km": np.nan_to_num(distances_km(grid, open_conductors(grid, self.switches))).tolist(),
            "base_kv": grid.base_kv.tolist(),
            "neutrals": [grid.labels[node] for node in np.flatnonzero(grid.neutral)],
            "fleets": {
                name: "generates" if f.generates else "consumes" for name, (f, _) in sorted(self._fleets.items())
            },
            "solver": "kernel" if self._on_kernel else "newton" if self.solver == "newton" else self._model.program,
        }

    def preview(self, port: str, edges_ns: Indices) -> Floats:
        """`load_kw` as it would be at rated voltage, with every load supplied."""
        if port != "load_kw":
            return super().preview(port, edges_ns)
        scale = self.future("load_scale", edges_ns)[:, 0] if self.wired("load_scale") else self._grid.load_scale
        hours = [shape_hour(self.clock.local(ns), self.load_shapes) for ns in edges_ns[:-1]] if self.load_shapes else []
        return rated_load_kw(self._grid, self._shapes, scale, hours, np.diff(edges_ns) / 3.6e12)[:, None]

    def _bare(self) -> Solver:
        """A solver with the present switches, taps and source voltages, and no devices."""
        bare, running = Solver(self._grid), self._running and self._running.solver
        given = dict(enumerate(running.positions)) if running else tap_positions(self._grid, self.taps)
        bare.positions[:] = [given.get(k, position) for k, position in enumerate(bare.positions)]
        set_switches(bare, self.switches)
        if running:
            bare.factors[:] = running.factors[:, : bare.factors.shape[1]]
            bare.set_sources(self._sources_pu())
        return bare

    def linear_model(self, devices: Sequence[GridDevice] = (), load_scale: float | None = None) -> LinearModel:
        """How the squared voltages follow these fleets' injections, at the present switches and taps.

        `load_scale` is that of the model's base voltages; by default the present one.
        """
        if load_scale is None:
            load_scale = self.load_scale[0] if self._running and self._scaled else self._grid.load_scale
        with _blame(None):
            return linearise(self._bare(), self._records(devices), float(load_scale))

    def radial_model(self, devices: Sequence[GridDevice] = ()) -> RadialModel:
        """The feeder as a lossless tree, at the present switches and taps, with these fleets on it."""
        with _blame(None):
            return radial_tree(self._bare(), self._records(devices))

    def phasors(self) -> Complexes:
        """The complex node voltages of the last solve, in pu."""
        v = self._operation.solver.v[:-1]
        return v.copy() if self.converged[0] else np.full_like(v, np.nan)

    def device_voltages(self, devices: Sequence[GridDevice]) -> Callable[[Complexes], Floats]:
        """A function from node voltages, such as estimated ones, to the `v_pu` of these fleets' devices."""
        return voltages_across(self._records(devices))

    def circuit(self) -> Circuit:
        """The admittances and sources. In a run it is the same object until a tap or a switch moves."""
        if self._running is None:
            return circuit_of(self._bare())
        solver = self._running.solver
        if self._circuit is None or self._circuit[0] != solver.revision:
            self._circuit = solver.revision, circuit_of(solver)
        return self._circuit[1]
