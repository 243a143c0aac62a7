"""The `battery` component."""

import math
from collections.abc import Mapping

import numba
import numpy as np

from cosim import Input, InputError, Output, PerDevice, State

from ..arrays import Floats
from ..times import SECOND
from .fleet import carry_forward, count_clipping
from .inverter import Inverter, share_rating
from .storage import energy_after, hours_until, inflow_kw, leak_per_hour

# The rows of the table that the kernels read.
RATING, RESERVE, CHARGE_KW, DISCHARGE_KW, CHARGE_EFFICIENCY, DISCHARGE_EFFICIENCY, LEAK, EMPTY, FULL, CAPACITY = range(
    10
)


@numba.njit(cache=True)
def integrate(hours: float, table: Floats, p_kw: Floats, energy_kwh: Floats, soc: Floats) -> None:
    """Let `hours` pass at constant power."""
    for i in range(p_kw.size):
        inflow = inflow_kw(p_kw[i], table[CHARGE_EFFICIENCY, i], table[DISCHARGE_EFFICIENCY, i])
        energy = min(energy_after(energy_kwh[i], inflow, table[LEAK, i], hours), table[FULL, i])
        # The wake at a limit is rounded up to a whole nanosecond. Self-discharge alone may go below the lower one.
        energy_kwh[i] = max(energy, table[EMPTY, i]) if inflow < 0.0 else energy
        soc[i] = energy_kwh[i] / table[CAPACITY, i]


@numba.njit(cache=True)
def follow(
    now: float,
    table: Floats,
    energy_kwh: Floats,
    q_set: Floats,
    p_limit: Floats,
    p_set: Floats,
    energized: Floats,
    p_kw: Floats,
    q_kvar: Floats,
    q_max_kvar: Floats,
    books: Floats,
    refused: Floats,
) -> float:
    """Follow the commands inside all limits. Returns the hours until the first battery is full or empty."""
    carry_forward(books, now)
    soonest = np.inf
    for i in range(p_kw.size):
        energy, leak, margin = energy_kwh[i], table[LEAK, i], 1e-12 * table[CAPACITY, i]
        charging, discharging = table[CHARGE_EFFICIENCY, i], table[DISCHARGE_EFFICIENCY, i]
        full, empty = energy >= table[FULL, i] - margin, energy <= table[EMPTY, i] + margin
        p, q, room = 0.0, 0.0, 0.0
        if energized[i]:
            # A full battery takes what it leaks. Otherwise it would fill and stop again every nanosecond.
            most = min(table[CHARGE_KW, i], leak * energy / charging) if full else table[CHARGE_KW, i]
            least = 0.0 if empty else -min(table[DISCHARGE_KW, i], max(p_limit[i], 0.0))
            p, q, room = share_rating(table[RATING, i], table[RESERVE, i], min(max(p_set[i], least), most), q_set[i])
            count_clipping(books, refused[0], i, p_set[i], p)
            count_clipping(books, refused[1], i, q_set[i], q)
        p_kw[i], q_kvar[i], q_max_kvar[i] = p + 0.0, q, room
        inflow = inflow_kw(p, charging, discharging)
        if p < 0.0 or (p > 0.0 and not full):
            soonest = min(soonest, hours_until(table[FULL if p > 0.0 else EMPTY, i], energy, inflow, leak))
        books[1, 1] += max(p, 0.0)
        books[1, 2] += max(-p, 0.0)
        books[1, 3] += abs(q)
        books[1, 4] += max(-inflow, 0.0)
    return soonest


class Battery(Inverter):
    """Batteries with limits on power and energy, conversion losses and self-discharge. Positive power charges."""

    store = True
    commands = (*Inverter.commands, "p_set_kw")
    totals = ("charged_kwh", "discharged_kwh", "reactive_kvarh", "drawn_kwh")

    capacity_kwh: PerDevice
    """The energy stored at a state of charge of 1."""
    charge_max_kw: PerDevice | None = None
    """The limit on charging power; by default the rating."""
    discharge_max_kw: PerDevice | None = None
    """The limit on discharging power; by default the rating."""
    charge_efficiency: PerDevice = 0.95
    """The share of the charging power that is stored."""
    discharge_efficiency: PerDevice = 0.95
    """The share of the energy taken from the cells that is delivered."""
    self_discharge_per_day: PerDevice = 0.0
    """The share of its energy that an idle battery loses in a day."""
    soc_min: PerDevice = 0.0
    """The state of charge at which discharging stops."""
    soc_max: PerDevice = 1.0
    """The state of charge at which charging stops."""
    soc_initial: PerDevice | None = None
    """The state of charge at the start; by default midway between the limits."""

    p_set_kw = Input("kW", 0.0, doc="Power to charge with; negative discharges.")
    energy_kwh = State("kWh", phase="advance", doc="Stored energy.")
    soc = Output("", phase="advance", doc="State of charge: stored energy as a share of the capacity.")
    advanced_ns = State(initial=0, record=False, doc="The time to which `energy_kwh` belongs.")

    def setup(self) -> None:
        self._place_one_for_each()
        super().setup()
        capacity = self._positive("capacity_kwh")
        low, high = self.each("soc_min", 0.0, 1.0), self.each("soc_max", 0.0, 1.0)
        if (low >= high).any():
            raise InputError("should be below soc_max", key="soc_min")
        initial = (low + high) / 2.0 if self.soc_initial is None else self.each("soc_initial", 0.0, 1.0)
        if ((initial < low) | (initial > high)).any():
            raise InputError("should lie between soc_min and soc_max", key="soc_initial")
        self._initial_kwh = initial * capacity
        self._table = np.array(
            [
                self._rating,
                self._reserve,
                self._power_limit("charge_max_kw"),
                self._power_limit("discharge_max_kw"),
                self._positive("charge_efficiency", 1.0),
                self._positive("discharge_efficiency", 1.0),
                leak_per_hour(self.each("self_discharge_per_day", 0.0, 0.99)),
                low * capacity,
                high * capacity,
                capacity,
            ]
        )

    def _power_limit(self, parameter: str) -> Floats:
        if getattr(self, parameter) is None:
            return self._rating
        limit = self.each(parameter, 0.0)
        if (limit > self._rating).any():
            raise InputError("is above rating_kva, which the inverter cannot pass", key=parameter)
        return limit

    def limits(self) -> Floats:
        """For planners, as rows: the most charging and discharging power, the energy limits, and both efficiencies."""
        return self._table[[CHARGE_KW, DISCHARGE_KW, EMPTY, FULL, CHARGE_EFFICIENCY, DISCHARGE_EFFICIENCY]]

    def initial_kwh(self) -> Floats:
        """The stored energy at the start."""
        return self._initial_kwh

    def initialize(self) -> None:
        super().initialize()
        self.energy_kwh = self._initial_kwh

    def advance(self, now: float) -> None:
        hours = (self.clock.now_ns - self.advanced_ns) / (3600 * SECOND)
        self.advanced_ns = self.clock.now_ns
        integrate(hours, self._table, self.p_kw, self.energy_kwh, self.soc)

    def apply(self, now: float) -> None:
        if self.timeout is None:
            q_set, p_limit, p_set = self.q_set_kvar, self.p_limit_kw, self.p_set_kw
        else:
            q_set, p_limit, p_set = self._fresh_commands(now, self.timeout)
        hours = follow(
            now,
            self._table,
            self.energy_kwh,
            q_set,
            p_limit,
            p_set,
            self.energized,
            self.p_kw,
            self.q_kvar,
            self.q_max_kvar,
            self.books,
            self.refused,
        )
        wait = hours * 3600 * SECOND
        self.wake_at(self.clock.now_ns + math.ceil(wait) if wait < self.every_ns else None)

    def summary(self) -> Mapping[str, float]:
        energy, capacity = self.energy_kwh.copy(), float(self._table[CAPACITY].sum())
        integrate((self._end - self.advanced_ns / SECOND) / 3600.0, self._table, self.p_kw, energy, energy.copy())
        figures = dict(super().summary())
        gained = float((energy - self._initial_kwh).sum())
        figures["loss_kwh"] = max(figures["charged_kwh"] - figures["discharged_kwh"] - gained, 0.0)
        figures["cycles"] = figures.pop("drawn_kwh") / capacity
        figures["soc_final"] = float(energy.sum()) / capacity
        return figures
