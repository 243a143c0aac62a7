"""The `meters` component."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from cosim import Component, InputError, Output, State, suggest

from ..arrays import Floats, Indices
from ..grid import Feeder
from .measurement import PORTS, MeasurementModel
from .weights import signature_of


def _as_text(places: object) -> object:
    """A bus index arrives as a number, and a single place without its brackets."""
    if places == "all" or isinstance(places, bool | dict):
        return places
    return [str(place) for place in (places if isinstance(places, list | tuple) else [places])]


Places = Annotated[Literal["all"] | list[str], BeforeValidator(_as_text)]
Share = Annotated[float, Field(ge=0, le=1)]
Deviation = Annotated[float, Field(ge=0, allow_inf_nan=False)]

_PARAMETERS = dict(zip(PORTS, ("voltages", "angles", "injections", "injections", "flows", "flows"), strict=True))
# Each port's noise, and the least that an estimator assumes, so that exact meters have finite weights.
_NOISE = dict(zip(PORTS, [("noise_pu", 1e-6), ("noise_deg", 1e-4), *[("noise_kw", 1e-2)] * 4], strict=True))


class Meters(Component):
    """Meters on a feeder, with noise, gross errors and drop-outs. With `via`, they report over a link."""

    feeder: str
    """The name of the feeder."""
    voltages: Places = "all"
    """Where voltage magnitudes are read: "all", or a list of nodes or buses, which may be empty."""
    angles: Places = []
    """Where voltage angles are read, likewise."""
    injections: Places = []
    """Where the active and reactive power put into the network is read, likewise."""
    flows: Places = "all"
    """The branches whose active and reactive power is read at their first terminal: "all", or a list of names."""
    noise_pu: Deviation = 0.002
    """The standard deviation of a voltage magnitude."""
    noise_deg: Deviation = 0.01
    """The standard deviation of an angle."""
    noise_kw: Deviation = 1.0
    """The standard deviation of an active power, and in kvar of a reactive one."""
    gross_share: Share = 0.0
    """The chance that a reading has a gross error."""
    gross_size: Deviation = 30.0
    """The mean size of a gross error, in standard deviations. Each is from half to 1.5 times this, of either sign."""
    dropout_share: Share = 0.0
    """The chance that a reading is missing; it is then NaN."""

    v_pu = Output("pu", 1.0, doc="Voltage magnitudes.")
    angle_deg = Output("deg", doc="Voltage angles.")
    p_kw = Output("kW", doc="Active power put into the network at each node; negative at a load.")
    q_kvar = Output("kvar", doc="Reactive power put into the network at each node.")
    flow_kw = Output("kW", doc="Active power into each branch at its first terminal.")
    flow_kvar = Output("kvar", doc="Reactive power into each branch at its first terminal.")
    true_v_pu = Output("pu", doc="Every node's true magnitude at the time of the readings, for `cosim train`.")
    true_angle_deg = Output("deg", doc="Every node's true angle at that time.")
    counts = State(record=False, initial={"readings": 0, "gross_errors": 0, "dropouts": 0})

    tunable = ("gross_share", "gross_size", "dropout_share")

    def setup(self) -> None:
        self._network = network = self.component(self.feeder, Feeder, key="feeder")
        circuit = network.circuit()
        self.labels = self.nodes = network.labels
        self._places: dict[str, Indices] = {}
        self._parts: dict[str, slice] = {}
        deviations: list[tuple[float, float]] = []
        for port, parameter in _PARAMETERS.items():
            names = circuit.branches if parameter == "flows" else network.labels
            places = self._find(parameter, names)
            if not len(places):
                self.omit(port)
                continue
            self.declare(port, labels=[names[place] for place in places])
            self._places[port], self._parts[port] = places, slice(len(deviations), len(deviations) + len(places))
            deviations += [(getattr(self, _NOISE[port][0]), _NOISE[port][1])] * len(places)
        if not deviations:
            raise InputError("nothing is metered; fill voltages, angles, injections or flows", key="voltages")
        self._noise = np.array(deviations)[:, 0]
        self._assumed: Floats = np.max(deviations, axis=1)
        if max([self.gross_share, *self.planned("gross_share")]) and not self._noise.any():
            self.problem("gross_share", "gross errors are multiples of the noise, which is 0; give the meters noise")
        self._model = MeasurementModel(circuit, self._places)
        self._signature = signature_of(circuit)

    def _find(self, parameter: str, names: list[str]) -> Indices:
        """A bus or a branch stands for all of its phases."""
        wanted = getattr(self, parameter)
        if wanted == "all":
            return np.arange(len(names))
        groups: dict[str, list[int]] = {}
        for number, name in enumerate(names):
            groups.setdefault(name, []).append(number)
            if name.count(".") > (parameter == "flows"):
                groups.setdefault(name.rpartition(".")[0], []).append(number)
        found: list[int] = []
        for place in wanted:
            if (key := place.strip().lower()) not in groups:
                what = "branch" if parameter == "flows" else "node"
                raise InputError(f"'{self.feeder}' has no {what} '{place}'; {suggest(key, groups)}", key=parameter)
            if set(groups[key]) & set(found):
                raise InputError(f"'{place}' is metered twice; list it once", key=parameter)
            found += groups[key]
        return np.array(found, np.int64)

    @property
    def network(self) -> Feeder:
        return self._network

    @property
    def parts(self) -> Mapping[str, slice]:
        """Where each port in use is in the vector of all readings."""
        return self._parts

    @property
    def deviations(self) -> Floats:
        """The standard deviation of each reading, as an estimator should take it."""
        return self._assumed

    def model(self) -> MeasurementModel:
        """The readings as a function of the state, at the feeder's present switches and taps."""
        if (circuit := self._network.circuit()) is not self._model.circuit:
            self._model = MeasurementModel(circuit, self._places)
        return self._model

    def observe(self, now: float) -> None:
        v, count = self._network.phasors(), len(self._noise)
        self.true_v_pu, self.true_angle_deg = abs(v), np.angle(v, deg=True)
        # Every draw is made whatever the shares, so that changing one leaves the other disturbances as they were.
        errors, (spoil, size, lose) = self.rng.standard_normal(count), self.rng.random((3, count))
        missing = lose < self.dropout_share
        gross = (spoil < self.gross_share) & ~missing & (self._noise > 0)
        errors[gross] = np.copysign(self.gross_size * (0.5 + size[gross]), errors[gross])
        z = self.model().readings(v) + self._noise * errors
        z[missing] = np.nan
        for port, part in self._parts.items():
            setattr(self, port, z[part])
        for key, more in (("readings", count), ("gross_errors", gross.sum()), ("dropouts", missing.sum())):
            self.counts[key] += int(more)

    def summary(self) -> Mapping[str, int]:
        return dict(self.counts)

    def facts(self) -> Mapping[str, Any]:
        return {"metered": list(self._parts), "signature": self._signature.tolist()}
