"""The base of the components that work from a set of meters."""

from typing import Annotated

import numpy as np
from pydantic import Field

from cosim import Component, Duration, Input

from ..grid import Feeder
from .arrays import Floats
from .measurement import PORTS
from .meters import Meters


class MeterReader(Component):
    """Wires itself to the meters that it names, and joins their readings into one vector."""

    meters: str
    """The name of the meters. Their outputs are wired to the `meter_` inputs."""
    timeout: Annotated[Duration, Field(ge=0)] | None = None
    """Readings older than this count as missing; by default two periods of the meters."""
    max_skew: Annotated[Duration, Field(ge=0)] = 0.0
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
        self._inputs = [f"meter_{port}" for port in ports if port in self._meters.parts]
        for port in PORTS:
            if f"meter_{port}" in self._inputs:
                self.declare(f"meter_{port}", labels=self._meters.labels_of(port))
                self.connect(f"meter_{port}", f"{self.meters}.{port}")
            else:
                self.omit(f"meter_{port}")

    def _readings(self) -> tuple[Floats, int]:
        """The readings, with NaN for those that are missing or stale, and when the newest was taken."""
        z = np.concatenate([getattr(self, port) for port in self._inputs])
        taken = np.concatenate([self.written_ns(port) for port in self._inputs])
        newest = int(taken.max())
        timeout_ns = 2 * self._meters.every_ns if self.timeout is None else round(self.timeout * 1e9)
        oldest = max(newest - round(self.max_skew * 1e9), self.clock.now_ns - timeout_ns, 0)
        z[(taken < oldest) | np.isinf(z)] = np.nan
        return z, newest
