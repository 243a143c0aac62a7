"""The `dc_network` component."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from cosim import Component, Input, InputError, Output, State, suggest

from ..arrays import Indices
from ..devices.fleet import carry_forward
from ..grid import GridDevice
from ..grid.network import ModelError
from .dc_model import DcModel, from_lines, from_pandapower

_TOTALS = ("cost", "produced_kwh", "shortfall_kwh", "surplus_kwh", "overloaded_minutes")


class Line(BaseModel):
    """A line between two buses, with its reactance on a base of 100 MVA."""

    model_config = ConfigDict(extra="forbid")

    buses: tuple[int | str, int | str]
    """The two buses, by name or number."""
    reactance_pu: Annotated[float, Field(gt=0, allow_inf_nan=False)]
    """The reactance, on 100 MVA."""
    p_max_kw: Annotated[float, Field(gt=0)] = np.inf
    """The most power in either direction."""


class DcNetwork(Component):
    """A transmission network under the DC power flow, with the generators and loads of its pandapower case.

    Other fleets join it by `devices`, each with its buses in `at`. The reference bus supplies any imbalance.
    """

    network: str | None = None
    """The name of a case in `pandapower.networks`, such as "case30", or a file saved by `pandapower.to_json`."""
    lines: Annotated[list[Line], Field(min_length=1)] | None = None
    """In place of a case: tables like `{ buses = [1, 2], reactance_pu = 0.2, p_max_kw = 50e3 }`, on 100 MVA."""
    devices: str | list[str] = []
    """The fleets on the network."""
    capacity_scale: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 1.0
    """A factor on the power limits of the case's generators."""

    load_scale = Input("pu", 1.0, size=1, forecast=True, doc="A factor on the case's loads, known in advance.")
    p_set_kw = Input("kW", 0.0, doc="Commands for the case's generators.")
    p_kw = Output("kW", doc="The power of the case's generators.")
    flow_kw = Output("kW", doc="The flow on each branch, from its first bus to its second.")
    loading_pct = Output("%", size=1, doc="The highest flow, as a share of its branch's limit.")
    imbalance_kw = Output("kW", size=1, doc="What the reference bus has to supply beyond all that is commanded.")
    books = State(record=False, doc="Running totals and their present rates.")

    _end = 0.0

    def setup(self) -> None:
        from scipy.sparse.linalg import splu

        self.model = model = self._read()
        self.labels = list(model.buses)
        for key, given in (
            ("capacity_scale", self.capacity_scale != 1.0),
            ("inputs.load_scale", self.wired("load_scale")),
        ):
            if given and self.lines is not None:
                self.problem(key, "scales a pandapower case, and has no effect on `lines` or `devices`; remove it")
        self.declare("flow_kw", labels=model.branches)
        if model.generator_labels:
            self.declare("p_set_kw", labels=model.generator_labels)
            self.declare("p_kw", labels=model.generator_labels)
        else:
            self.omit("p_set_kw", "p_kw")
        names = [self.devices] if isinstance(self.devices, str) else self.devices
        self.fleets = [self.component(name, GridDevice, key="devices") for name in dict.fromkeys(names)]
        self._nodes = [self.nodes_of(fleet) for fleet in self.fleets]
        for fleet in self.fleets:
            self.attach(fleet, reads=["p_kw"])
        laplacian = (model.incidence.T @ model.flow_matrix).tocsr()
        self._free = np.setdiff1d(np.arange(len(model.load_kw)), model.reference)
        self._held = laplacian[:, model.reference] @ model.reference_angle + model.incidence.T @ model.shift_kw
        self._factors = splu(laplacian[self._free][:, self._free].tocsc())

    def _read(self) -> DcModel:
        if (self.network is None) == (self.lines is None):
            raise InputError('give either a pandapower case, such as network = "case30", or lines', key="network")
        try:
            if self.lines is not None:
                pairs = [(str(line.buses[0]).lower(), str(line.buses[1]).lower()) for line in self.lines]
                return from_lines(pairs, *np.array([(line.reactance_pu, line.p_max_kw) for line in self.lines]).T)
            from ..grid.pandapower_files import open_network

            name = str(self.network)
            source = name if name.isidentifier() else self.locate(name, "network").read_bytes()
            model = from_pandapower(open_network(source, [])[0])
        except (ModelError, ValueError, KeyError, UserWarning) as error:
            raise InputError(str(error), key="network" if self.lines is None else "lines") from None
        units, scale = model.generators, self.capacity_scale
        return replace(model, generators=replace(units, low=units.low * scale, high=units.high * scale))

    def nodes_of(self, fleet: GridDevice) -> Indices:
        """The node of each of a fleet's devices."""
        if fleet.feeder is not None or not fleet.nodes:
            raise InputError(f"'{fleet.name}' needs its buses in `at`, and no feeder", key="devices")
        for bus in set(fleet.nodes) - set(self.model.buses):
            raise InputError(
                f"'{fleet.name}' is at '{bus}', which is no bus; {suggest(bus, self.labels)}", key="devices"
            )
        return np.array([self.model.buses[bus] for bus in fleet.nodes], np.intp)

    def initialize(self) -> None:
        self.books = np.zeros((2, 1 + len(_TOTALS)))

    def solve(self, now: float) -> None:
        model, units = self.model, self.model.generators
        injected = -model.load_kw * self.load_scale[0] - model.other_kw
        carry_forward(self.books, now)
        if model.generator_labels:
            self.p_kw = np.clip(self.p_set_kw, units.low, units.high)
            injected += np.bincount(units.node, self.p_kw, len(injected))
            self.books[1, 1:3] = units.cost(self.p_kw[:, None]).sum(), self.p_kw.sum()
        for fleet, nodes in zip(self.fleets, self._nodes, strict=True):
            injected += np.bincount(nodes, fleet.p_kw, len(injected)) * (1.0 if fleet.generates else -1.0)
        angles = np.empty(len(injected))
        angles[model.reference] = model.reference_angle
        angles[self._free] = self._factors.solve((injected - self._held)[self._free])
        self.flow_kw = model.flow_matrix @ angles + model.shift_kw
        self.loading_pct = loading = 100.0 * (np.abs(self.flow_kw) / model.p_max_kw).max()
        self.imbalance_kw = lacking = -injected.sum()
        self.books[1, 3:] = max(lacking, 0.0), max(-lacking, 0.0), 60.0 * (loading > 100.0 + 1e-4)

    def finish(self, now: float) -> None:
        self._end = now

    def facts(self) -> Mapping[str, object]:
        return {"limited": bool(np.isfinite(self.model.p_max_kw).any())}

    def summary(self) -> Mapping[str, float]:
        closed = self.books[0, 1:] + self.books[1, 1:] * (self._end - self.books[0, 0]) / 3600.0
        figures = dict(zip(_TOTALS, closed.tolist(), strict=True))
        return figures if self.model.generator_labels else {key: figures[key] for key in _TOTALS[2:]}
