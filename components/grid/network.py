"""A network as plain arrays, whatever file it came from.

Voltages are per unit of each node's base and powers are in kVA. So a current is the power that it carries at 1 pu, an
admittance is the power that it draws at 1 pu, and `v * conj(i)` is in kVA on phase-level and balanced networks alike.
Ground is the node after the last one. A `Network` is shared by every run in the process and never changes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from ..arrays import Complexes, Floats, Indices, Mask, Records

# How a load depends on its voltage, numbered as OpenDSS numbers its load models.
POWER, IMPEDANCE, MOTOR, EXPONENTIAL, CURRENT, FIXED_KVAR, FIXED_REACTANCE, POLYNOMIAL = range(1, 9)
CONSUMER, PRODUCER, DEVICE = range(3)

# One record per pair of nodes that a load, a generator or a device draws current between.
LOAD = np.dtype(
    [
        ("high", "u4"),
        ("low", "u4"),
        ("owner", "u4"),  # the column of the factors that multiply p and q
        ("model", "u1"),
        ("role", "u1"),
        ("scaled", "?"),  # follows the load scale
        ("live", "?"),  # has a voltage
        ("supplied", "?"),  # from a source, and not merely induced
        ("p", "f8"),  # drawn at the rated voltage
        ("q", "f8"),
        ("rated", "f8"),  # the rated voltage between the two nodes
        ("v_min", "f8"),  # the model holds between v_min and v_max, in units of `rated`
        ("v_max", "f8"),
        ("v_low", "f8"),  # below this the load is its rated impedance
        ("v_off", "f8"),  # a polynomial load drops out below this
        ("terms", "f8", (6,)),  # impedance, current and power shares of p, then of q; or the two exponents
    ],
    align=True,
)


def some_of(names: list[str]) -> str:
    """The first of some elements, and how many more there are, for a message."""
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")


class ModelError(ValueError):
    """A network that cannot be read or used as asked; the message says why."""


def load_records(count: int) -> Records:
    """Loads that draw constant power at any voltage, for the caller to fill in."""
    loads = np.zeros(count, LOAD)
    loads["model"], loads["rated"], loads["v_max"], loads["live"] = POWER, 1.0, np.inf, True
    return loads


@dataclass(frozen=True)
class Element:
    """A line, transformer, switch or shunt: the currents into its conductors are `y @ v[nodes]`."""

    name: str
    nodes: Indices
    """The node of each conductor, terminal after terminal."""
    terminals: int
    y: Complexes
    opened: Mask
    """The conductors that the model leaves open."""
    rating_kva: Floats
    """The current that each conductor may carry; 0 where it is not rated."""
    length_km: float = 0.0

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    @property
    def transforms(self) -> bool:
        return self.kind in ("transformer", "autotrans", "trafo", "trafo3w")


@dataclass(frozen=True)
class Source:
    """A voltage behind an admittance, which drives the currents `y @ (set_pu * phasors - v[nodes])`."""

    name: str
    nodes: Indices
    y: Complexes
    phasors: Complexes
    set_pu: float


@dataclass(frozen=True)
class Stepper:
    """A tap changer or a switched capacitor: an element whose admittance depends on a position."""

    name: str
    element: int
    position: float
    lowest: float
    highest: float
    admittance: Callable[[float], Complexes]


@dataclass(frozen=True)
class Sensor:
    """The voltage and current transformers of a control, at one terminal of an element."""

    element: int
    terminal: int
    pairs: list[tuple[int, int]]
    """The two nodes between which each phase's voltage is taken."""
    phase: int | Literal["max", "min", "avg"] = 0
    current_phase: int | Literal["max", "min", "avg", "same"] = "same"
    volts: float = 1.0
    """The reading at 1 pu."""
    amps: float = 1.0
    """The reading at 1 kVA of current."""


@dataclass(frozen=True)
class Setting:
    """A regulator holds `|v + compensation * i| - drop * |i|` in a `band` around `target`, in its sensor's units."""

    target: float
    band: float
    compensation: complex = 0j
    drop: float = 0.0


@dataclass(frozen=True)
class Regulator:
    """The control of a tap changer."""

    stepper: int
    sensor: Sensor
    forward: Setting
    volts_per_tap: float
    """Negative where a higher tap lowers the regulated voltage."""
    delay_s: float = 0.0
    tap_delay_s: float = 0.0
    most_taps: int = 1
    inverse_time: bool = False
    limit: float = np.inf
    """The highest voltage allowed at `local`, whatever the compensation asks for."""
    local: Sensor | None = None
    on_reversal: Literal["ignore", "reverse", "neutral", "cogeneration"] = "ignore"
    reverse: Setting | None = None
    reversal_kw: float = 0.0
    reversal_delay_s: float = 0.0
    ratio: tuple[float, float] = (1.0, 0.0)
    """The winding's ratio at position 0, and its change per tap."""


@dataclass(frozen=True)
class CapacitorControl:
    """The control of a switched capacitor."""

    stepper: int
    sensor: Sensor
    watches: Literal["current", "voltage", "kvar", "time", "powerfactor"]
    on: float
    off: float
    on_delay_s: float
    off_delay_s: float
    dead_time_s: float
    override: tuple[float, float] | None
    """Voltages below and above which the capacitor is switched whatever it watches."""
    least_kvar: float = 0.0


@dataclass(frozen=True)
class Shape:
    """Factors on the p and q of some loads, at the given hours or at every `interval_h` from the first interval on."""

    owners: Indices
    p: Floats
    q: Floats
    interval_h: float
    hours: Floats


@dataclass(eq=False)
class Network:
    """Everything that the solvers and the controls know of a network."""

    labels: list[str]
    buses: list[str]
    bus: Indices
    """The bus of each node."""
    phase: Indices
    """The number of each node at its bus; 0 on a balanced network."""
    base_kv: Floats
    elements: list[Element]
    sources: list[Source]
    loads: Records
    owners: list[str]
    """The names of the loads and generators."""
    neutral: Mask
    """Nodes that stay near ground by design."""
    load_scale: float = 1.0
    steppers: list[Stepper] = field(default_factory=list)
    regulators: list[Regulator] = field(default_factory=list)
    capacitor_controls: list[CapacitorControl] = field(default_factory=list)
    switches: dict[str, tuple[int, Mask]] = field(default_factory=dict)
    """The element and the conductors that each name opens or closes."""
    held: list[Source] = field(default_factory=list)
    """Stand-ins for generators that hold their voltage, which the kernel cannot represent."""
    held_kw: list[float] = field(default_factory=list)
    """What each of those generates."""
    snapshot: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    """The model's own solution, if it has such generators."""
    shapes: list[Shape] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    beyond_kernel: list[str] = field(default_factory=list)
    """What only the solver that the model was written for can represent."""

    @property
    def ground(self) -> int:
        return len(self.labels)

    @cached_property
    def balanced(self) -> bool:
        return not self.phase.any()

    @cached_property
    def index(self) -> dict[str, int]:
        return {label: node for node, label in enumerate(self.labels)}

    @cached_property
    def nodes_of(self) -> dict[str, list[int]]:
        """The nodes of each bus, by rising phase."""
        nodes: dict[str, list[int]] = {bus: [] for bus in self.buses}
        for node in np.argsort(self.phase, kind="stable").tolist():
            nodes[self.buses[self.bus[node]]].append(node)
        return nodes

    @cached_property
    def ends(self) -> list[list[int]]:
        """The different buses that each element touches, in the order of its terminals."""
        bus = [*self.bus.tolist(), -1]
        return [[b for b in dict.fromkeys(bus[n] for n in e.nodes.tolist()) if b >= 0] for e in self.elements]

    @cached_property
    def branches(self) -> list[int]:
        """The elements that join two buses or more."""
        return [k for k, ends in enumerate(self.ends) if len(ends) > 1]

    @cached_property
    def taps(self) -> list[int]:
        """The steppers that are tap changers."""
        return [k for k, stepper in enumerate(self.steppers) if self.elements[stepper.element].transforms]

    @cached_property
    def capacitors(self) -> list[int]:
        return [k for k in range(len(self.steppers)) if k not in self.taps]
