"""The base of the components that work from a set of meters."""

from typing import Annotated

import numpy as np
from pydantic import Field

from cosim import Component, Duration, Input

from ..arrays import Floats, Indices
from ..grid import Feeder
from .measurement import PORTS
from .meters import Meters


class MeterReader(Component):
    """Wires itself to the meters that it names, and joins their readings into one vector."""

    meters: str
    """The name of the meters. Their outputs are wired to the `meter_` inputs."""
    timeout: Annotated[Duration, Field(ge=0)] | None = None
    """Readings older than this count as missing; by default two periods of the meters."""
    skew_max: Annotated[Duration, Field(ge=0)] = 0.0
    """So do readings that were taken more than this before the newest one, such as those whose successor was lost."""

    meter_v_pu = Input("pu", doc="The meters' voltage magnitudes.")
    meter_angle_deg = Input("deg", doc="The meters' voltage angles.")
    meter_p_kw = Input("kW", doc="The meters' active injections.")
    meter_q_kvar = Input("kvar", doc="The meters' reactive injections.")
    meter_flow_kw = Input("kW", doc="The meters' active flows.")
    meter_flow_kvar = Input("kvar", doc="The meters' reactive flows.")

    @property
    def network(self) -> Feeder:
        return self._meters.network

    def _find_meters(self) -> Meters:
        self._meters = self.component(self.meters, Meters, key="meters")
        return self._meters

    def _listen(self, ports: tuple[str, ...] = PORTS) -> None:
        self._timeout_ns = 2 * self._meters.every_ns if self.timeout is None else round(self.timeout * 1e9)
        self._inputs = [f"meter_{port}" for port in ports if port in self._meters.parts]
        for port in PORTS:
            if f"meter_{port}" in self._inputs:
                self.declare(f"meter_{port}", labels=self._meters.labels_of(port))
                self.connect(f"meter_{port}", f"{self.meters}.{port}")
            else:
                self.omit(f"meter_{port}")

    def _taken_ns(self) -> Indices:
        return np.concatenate([self.written_ns(port) for port in self._inputs])

    def _readings(self) -> tuple[Floats, int]:
        """The readings, with NaN for those that are missing or stale, and when the newest was taken."""
        z, taken = np.concatenate([getattr(self, port) for port in self._inputs]), self._taken_ns()
        newest = int(taken.max())
        oldest = max(newest - round(self.skew_max * 1e9), self.clock.now_ns - self._timeout_ns, 0)
        z[(taken < oldest) | np.isinf(z)] = np.nan
        return z, newest

    def _why_stale(self) -> dict[str, int]:
        """For a message: how many readings each rule has set aside, so that the user knows which key to change."""
        taken = self._taken_ns()
        absent, old = taken < 0, taken < self.clock.now_ns - self._timeout_ns
        behind = taken < taken.max() - round(self.skew_max * 1e9)
        rules = (
            (absent, "have not arrived yet"),
            (old & ~absent, f"are older than the `timeout` of {self._timeout_ns / 1e9:g} s"),
            (behind & ~old & ~absent, f"were taken more than `skew_max` ({self.skew_max:g} s) before the newest"),
        )
        return {rule: int(which.sum()) for which, rule in rules if which.any()}
