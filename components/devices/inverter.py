"""What solar, wind and batteries share: an apparent-power limit, and a fallback for when commands stop."""

from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np
from numba.extending import register_jitable

from cosim import Duration, Input, Output, PerDevice, State

from ..arrays import Floats
from ..grid import voltage_rules as rules
from .fleet import Fleet

_VOLT_VAR, _VOLT_WATT = np.array(rules.VOLT_VAR_CURVE), np.array(rules.VOLT_WATT_CURVE)


@register_jitable
def reactive_room(rating: float, reserve: float, p_kw: float) -> float:
    """The most reactive power that an inverter which wants `p_kw` will give."""
    return max(float(np.sqrt(max(rating * rating - p_kw * p_kw, 0.0))), reserve)


@register_jitable
def share_rating(rating: float, reserve: float, p_kw: float, q_kvar: float) -> tuple[float, float, float]:
    """Fit wanted powers into the circle p^2 + q^2 <= rating^2. Returns p, q and the limit on q.

    Active power comes first, except for the first `reserve` of reactive power.
    """
    room = reactive_room(rating, reserve, p_kw)
    q = min(max(q_kvar, -room), room)
    most = float(np.sqrt(rating * rating - min(abs(q), reserve) ** 2))
    return min(max(p_kw, -most), most), q, room


class Inverter(Fleet):
    """A fleet behind inverters."""

    inverter = True
    commands: ClassVar[tuple[str, ...]] = ("q_set_kvar", "p_limit_kw")

    rating_kva: PerDevice
    """The limit on apparent power."""
    q_reserve_pu: PerDevice = 0.0
    """The share of the rating up to which reactive power comes before active power. IEEE 1547-2018 asks for 0.44."""
    timeout: Duration | None = None
    """The age at which a command is given up for `fallback`. By default the last command holds for ever."""
    fallback: Literal["ieee1547", "unity_power_factor"] = "ieee1547"
    """What replaces old commands: the standard's default curves on the inverter's own voltage, or no reactive power
    and the last limit on active power. Either way a battery stops charging or discharging."""

    q_set_kvar = Input("kvar", 0.0, doc="Reactive power to inject; negative absorbs.")
    p_limit_kw = Input("kW", np.inf, doc="The most active power to feed in.")
    q_max_kvar = Output("kvar", phase="apply", doc="The reactive power on offer, in either direction.")
    timed_out = Output("", phase="apply", doc="1 while a command is older than `timeout`. Only with a timeout.")
    followed = State(record=False, doc="With a timeout, the commands in force: one row for each command port.")
    timeouts = State(record=False, doc="The time of the last step, and the device-seconds on fallback until then.")

    def setup(self) -> None:
        self._rating = self._positive("rating_kva")
        self._reserve = self.each("q_reserve_pu", 0.0, 1.0) * self._rating
        if self.timeout is None:
            self.omit("timed_out")
        elif self.timeout <= 0.0:
            self.problem("timeout", "should be longer than 0 s; leave it out to hold commands for ever")

    def initialize(self) -> None:
        super().initialize()
        self.followed = np.array([getattr(self, port) for port in self.commands])
        self.timeouts = (0.0, 0.0)
        if self.timeout is not None:
            # Load the kernel now, so that a paced run does not stall at the first timeout.
            rules.curve_step(self.v_pu, self._rating, _VOLT_VAR, 0.0, 0.0, np.zeros(len(self.labels)))
        if self.timeout is not None and not any(self.wired(port) for port in self.commands):
            self.notice("has a timeout, but nothing commands it, so it will never fall back")

    def _fresh_commands(self, now: float, timeout: float) -> Floats:
        """The commands to follow, with the fallback in place of those that are too old."""
        last, waited = self.timeouts
        self.timeouts = (now, waited + (now - last) * float(self.timed_out.sum()))
        stale = np.array([self.age(port) > timeout for port in self.commands])
        wanted = np.array([getattr(self, port) for port in self.commands])
        if stale.any():
            local = np.zeros_like(wanted)
            local[1] = self.p_limit_kw
            if self.fallback == "ieee1547":
                local[0], local[1] = self.q_kvar, np.clip(self.followed[1], 0.0, self._rating)
                # A step much longer than the response time would turn the smooth curve into a loop that oscillates.
                var = min(rules.response_share(now - last, rules.VOLT_VAR_RESPONSE), 0.5)
                watt = min(rules.response_share(now - last, rules.VOLT_WATT_RESPONSE), 0.5)
                rules.curve_step(self.v_pu, self._rating, _VOLT_VAR, var, 0.0, local[0])
                rules.curve_step(self.v_pu, self._rating, _VOLT_WATT, watt, 1.0, local[1])
                local[0] = np.clip(local[0], -self.q_max_kvar, self.q_max_kvar)
            wanted = np.where(stale, local, wanted)
        self.timed_out = stale.any(axis=0)
        self.followed = wanted
        return wanted

    def summary(self) -> Mapping[str, float]:
        figures = {**super().summary(), **self._clipped()}
        if self.timeout is not None:
            last, waited = self.timeouts
            figures["fallback_minutes"] = (waited + (self._end - last) * float(self.timed_out.sum())) / 60.0
        return figures
