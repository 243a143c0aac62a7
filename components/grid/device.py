"""The base of every fleet that can sit on a feeder."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import BeforeValidator, Field

from cosim import Component, InputError, Output

if TYPE_CHECKING:
    from .feeder import Feeder


def _as_text(place: object) -> object:
    """A bus index, or `675.1` without its quotes, arrives as a number."""
    if isinstance(place, list | tuple):
        return [_as_text(each) for each in place]
    return str(place) if hasattr(place, "real") and not isinstance(place, bool) else place


class GridDevice(Component):
    """A fleet that draws or delivers power, on a feeder or, without one, at 1 pu.

    A subclass calls `place` in `setup` and writes `p_kw` and `q_kvar` in `apply`, with zero power wherever `energized`
    is 0. The feeder holds those powers whatever the voltage.

    Attributes:
        generates: Whether positive `p_kw` is produced; otherwise it is consumed.
        inverter: Whether positive `q_kvar` is injected; otherwise it is consumed.
    """

    generates: ClassVar[bool] = False
    inverter: ClassVar[bool] = False

    feeder: str | None = None
    """The name of the feeder that the devices are on."""
    at: Annotated[str | list[str] | None, BeforeValidator(_as_text)] = None
    """Where each device is: "675.1" (to ground), "675.1.2" (between phases), "675" (all phases) or a bus index."""
    count: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    """The number of devices. Without `at`, the seed spreads them over the feeder's loads, connected like those."""

    p_kw = Output("kW", phase="apply", doc="Active power.")
    q_kvar = Output("kvar", phase="apply", doc="Reactive power.")
    v_pu = Output("pu", 1.0, phase="solve", doc="Voltage across the device; the mean of its phases if it has several.")
    energized = Output("", 1.0, phase="advance", wake=True, doc="1 where a source reaches the device, otherwise 0.")

    _network: Feeder | None = None

    @property
    def network(self) -> Feeder | None:
        """The feeder that the fleet was placed on."""
        return self._network

    def place(self, count: int | None = None, labels: Sequence[str] | None = None) -> None:
        """Connect the fleet, and set `labels` and `nodes`.

        Args:
            count: The number of devices, where the subclass's own data fixes it.
            labels: Their names; by default their nodes, with "#2", "#3" after those that repeat.
        """
        count = len(labels) if labels is not None else count
        if count is not None and self.count not in (None, count):
            raise InputError(f"is {self.count}, but the other parameters describe {count} devices", key="count")
        count = self.count if count is None else count
        places = [self.at] if isinstance(self.at, str) else self.at
        if places is not None:
            if not places:
                raise InputError("is empty; name a node, or leave the fleet out with enabled = false", key="at")
            if count is not None and len(places) not in (1, count):
                raise InputError(f"has {len(places)} nodes for {count} devices; give one, or one each", key="at")
            places = [place.strip().lower() for place in places] * (count if count and len(places) == 1 else 1)
        if self.feeder is not None:
            from .feeder import Feeder  # a fleet without a feeder does not wait for the kernel to load

            self._network = self.component(self.feeder, Feeder, key="feeder")
            if places is None and count is None:
                raise InputError("missing; name the devices' nodes, or give a count to spread over the loads", key="at")
            places = self._network._connect(self, places, count or 0)
        elif places and "." in places[0]:
            self.notice(f"is at {places[0]}, but on no feeder, so it loads nothing and sees 1 pu; set `feeder`")
        self.nodes = places
        if labels is None:
            labels = places if places is not None else [str(k + 1) for k in range(1 if count is None else count)]
        seen: Counter[str] = Counter()
        self.labels = []
        for label in labels:
            seen[label] += 1
            self.labels.append(label if seen[label] == 1 else f"{label}#{seen[label]}")


def controlled_inverters(controller: Component) -> list[GridDevice]:
    """The fleets that a voltage controller's `controls` names, each of which must have rated inverters."""
    fleets = []
    for fleet in controller.controlled:
        if not (isinstance(fleet, GridDevice) and fleet.inverter and hasattr(fleet, "rating_kva")):
            raise InputError(f"'{fleet.name}' has no inverters; name solar, batteries or wind", key="controls")
        fleets.append(fleet)
    if not fleets:
        raise InputError("missing; name the solar, batteries or wind to control", key="controls")
    return fleets
