"""The `peak_shaving` controller."""

from collections.abc import Mapping
from typing import Annotated

import numba
import numpy as np
from pydantic import Field

from cosim import Controller, Input, InputError, Output, State

from ..arrays import Floats
from ..times import SECOND
from .battery import CHARGE_KW, DISCHARGE_KW, EMPTY, FULL, Battery


@numba.njit(cache=True)
def split(total: float, weights: Floats, limits: Floats, shares: Floats) -> None:
    """Split `total` in proportion to `weights`, passing on what would take a share over its limit."""
    shares[:] = 0.0
    level = 0.0
    # Each pass caps at least one more share, or is the last.
    for _ in range(shares.size + 1):
        rest, weight = total, 0.0
        for i in range(shares.size):
            if weights[i] > 0.0:
                if level * weights[i] >= limits[i]:
                    rest -= limits[i]
                else:
                    weight += weights[i]
        if weight == 0.0 or rest / weight <= level:
            break
        level = rest / weight
    for i in range(shares.size):
        if weights[i] > 0.0:
            shares[i] = min(level * weights[i], limits[i])


@numba.njit(cache=True)
def shave(wanted_kw: float, table: Floats, energy_kwh: Floats, energized: Floats, p_set_kw: Floats) -> None:
    """Share `wanted_kw` of charging by free room, or of discharging by usable energy, so that all finish together."""
    weights = np.empty(energy_kwh.size)
    for i in range(weights.size):
        left = table[FULL, i] - energy_kwh[i] if wanted_kw > 0.0 else energy_kwh[i] - table[EMPTY, i]
        # Topping up each step's self-discharge would switch between full power and none for ever.
        weights[i] = left if energized[i] and left > (1e-3 if wanted_kw > 0.0 else 1e-9) * table[FULL, i] else 0.0
    split(abs(wanted_kw), weights, table[CHARGE_KW if wanted_kw > 0.0 else DISCHARGE_KW], p_set_kw)
    if wanted_kw < 0.0:
        for i in range(weights.size):
            p_set_kw[i] = 0.0 - p_set_kw[i]


class PeakShaving(Controller):
    """Discharge batteries to hold a measured power at a limit, and recharge them while it is low."""

    tunable = ("grid_max_kw", "charge_below_kw")

    grid_max_kw: Annotated[float, Field(allow_inf_nan=False)]
    """The batteries discharge to keep the power at or below this."""
    charge_below_kw: Annotated[float, Field(allow_inf_nan=False)] | None = None
    """They charge as long as that keeps the power at or below this; by default `grid_max_kw`."""

    grid_kw = Input("kW", 0.0, size="any", doc="Metered power with the batteries' in it, such as a feeder's `p_kw`.")
    load_kw = Input(
        "kW", 0.0, size="any", doc="Or the power without the batteries. Either is summed over its elements."
    )
    p_kw = Input("kW", doc="The batteries' present power.")
    energy_kwh = Input("kWh", doc="Their stored energy.")
    energized = Input("", doc="1 where they are connected.")
    p_set_kw = Output("kW", doc="Their commands; positive charges.")
    unshaved_kw = State("kW", size=1, doc="The power as it would be without the batteries.")
    peak_kw = State(initial=None, record=False, doc="The highest `unshaved_kw` so far.")

    def setup(self) -> None:
        fleets = [fleet for fleet in self.controlled if isinstance(fleet, Battery)]
        if not fleets or len(fleets) != len(self.controlled):
            raise InputError("should name a battery, or a list of batteries", key="controls")
        self._table = np.hstack([fleet._table for fleet in fleets])
        self._metered = self.wired("grid_kw")
        if self._metered == self.wired("load_kw"):
            raise InputError('needs one power to shave: wire either inputs.grid_kw ("feeder.p_kw") or inputs.load_kw')
        if self.charge_below_kw is not None and self.charge_below_kw > self.grid_max_kw:
            raise InputError(f"should be at most grid_max_kw ({self.grid_max_kw:g})", key="charge_below_kw")

    def step(self, now: float) -> None:
        load = float(self.grid_kw.sum() - self.p_kw.sum() if self._metered else self.load_kw.sum())
        if load != load:  # a power flow that diverged measures nothing
            self.p_set_kw = 0.0
            return
        if self._metered and self.link is not None and self.peak_kw is not None:
            # A late report of the batteries' power does not cancel their part of the meter's reading, and the rest
            # feeds back. Smoothing over twice the mismatch keeps the gain of that loop below 1.
            late = abs(float(self.age("p_kw").max() - self.age("grid_kw").max())) * SECOND / self.every_ns
            if late:
                load = self.unshaved_kw[0] + (load - self.unshaved_kw[0]) / (1.0 + 2.0 * late)
        self.unshaved_kw[0] = load
        if self.peak_kw is None or load > self.peak_kw:
            self.peak_kw = float(load)
        floor = self.grid_max_kw if self.charge_below_kw is None else min(self.charge_below_kw, self.grid_max_kw)
        wanted = self.grid_max_kw - load if load > self.grid_max_kw else max(floor - load, 0.0)
        shave(wanted, self._table, self.energy_kwh, self.energized, self.p_set_kw)

    def summary(self) -> Mapping[str, float | None]:
        return {"unshaved_peak_kw": self.peak_kw}
