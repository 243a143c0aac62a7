"""The `generator` component."""

from collections.abc import Mapping

import numba
import numpy as np

from cosim import Input, InputError, PerDevice, State

from ..arrays import Floats
from .fleet import Fleet, carry_forward, count_clipping

# The rows of the table that the kernel reads.
P_MIN, P_MAX, Q_MAX, RAMP, LINEAR_COST, QUADRATIC_COST = range(6)


@numba.njit(cache=True)
def dispatch(
    now: float,
    table: Floats,
    p_set: Floats,
    q_set: Floats,
    running: Floats,
    energized: Floats,
    ramp_from: Floats,
    p_kw: Floats,
    q_kvar: Floats,
    books: Floats,
    refused: Floats,
) -> None:
    """Move towards the set points. The rows of `ramp_from` are the power and the time of the previous instant."""
    if now > books[0, 0]:
        for i in range(p_kw.size):
            ramp_from[0, i], ramp_from[1, i] = p_kw[i], books[0, 0]
    carry_forward(books, now)
    for i in range(p_kw.size):
        p, q = 0.0, 0.0
        if energized[i] and running[i] > 0.0:
            p = min(max(p_set[i], table[P_MIN, i]), table[P_MAX, i])
            q = min(max(q_set[i], -table[Q_MAX, i]), table[Q_MAX, i])
            if p_set[i] != 0.0:  # 0 is the default, and asks for the least that the unit can do
                count_clipping(books, refused[0], i, p_set[i], p)
            count_clipping(books, refused[1], i, q_set[i], q)
            last = ramp_from[0, i]
            if np.isfinite(table[RAMP, i]) and not np.isnan(last):
                reach = table[RAMP, i] * (now - ramp_from[1, i]) / 60.0
                reached = max(min(max(p, last - reach), last + reach), table[P_MIN, i])
                books[1, 3] += 60.0 * (abs(reached - p) > 1e-9 * table[P_MAX, i])
                p = reached
        p_kw[i], q_kvar[i] = p, q
        books[1, 1] += p
        books[1, 2] += (table[LINEAR_COST, i] + table[QUADRATIC_COST, i] * p) * p


class Generator(Fleet):
    """Dispatchable units with limits on power and ramping, and a quadratic cost."""

    generates = True
    inverter = True
    totals = ("produced_kwh", "cost", "ramp_limited_minutes")

    p_max_kw: PerDevice
    """The most active power."""
    p_min_kw: PerDevice = 0.0
    """The least active power of a running unit."""
    q_max_kvar: PerDevice = 0.0
    """The most reactive power, in either direction."""
    ramp_max_kw_per_min: PerDevice = np.inf
    """How fast active power can rise or fall."""
    p_initial_kw: PerDevice | None = None
    """The power at the start. By default a unit starts at its first set point, without ramping."""
    cost_per_kwh: PerDevice = 0.0
    """b in the cost per hour, a p^2 + b p."""
    cost_per_kw2h: PerDevice = 0.0
    """a in the cost per hour, a p^2 + b p."""

    p_set_kw = Input("kW", 0.0, doc="Active power to produce. At 0 a running unit gives `p_min_kw`.")
    q_set_kvar = Input("kvar", 0.0, doc="Reactive power to inject; negative absorbs.")
    running = Input("", 1.0, doc="0 stops a unit at once. It starts again from `p_min_kw`.")
    ramp_from = State(record=False, doc="The power and the time from which the ramp limit counts.")

    def setup(self) -> None:
        self._place_one_for_each()
        low, high = self.each("p_min_kw", 0.0), self._positive("p_max_kw")
        if (low > high).any():
            raise InputError("is above p_max_kw", key="p_min_kw")
        self._initial_kw = np.full(len(low), np.nan) if self.p_initial_kw is None else self.each("p_initial_kw")
        if ((self._initial_kw < low) | (self._initial_kw > high)).any():
            raise InputError("should lie between p_min_kw and p_max_kw", key="p_initial_kw")
        limits = [low, high, self.each("q_max_kvar", 0.0), self.each("ramp_max_kw_per_min", 0.0)]
        self._table = np.array([*limits, self.each("cost_per_kwh"), self.each("cost_per_kw2h", 0.0)])

    def initialize(self) -> None:
        super().initialize()
        self.ramp_from = np.array([self._initial_kw, np.zeros(len(self.labels))])

    def apply(self, now: float) -> None:
        dispatch(
            now,
            self._table,
            self.p_set_kw,
            self.q_set_kvar,
            self.running,
            self.energized,
            self.ramp_from,
            self.p_kw,
            self.q_kvar,
            self.books,
            self.refused,
        )

    def summary(self) -> Mapping[str, float]:
        return {**super().summary(), **self._clipped()}
