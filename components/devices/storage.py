"""The one storage model, for batteries and for controllers that plan them.

Stored energy E follows dE/dt = a max(p, 0) - max(-p, 0) / b - l E, where p is the power at the terminals (positive
when charging), a and b are the charging and discharging efficiencies and l is the leak. Time is in hours. Under
constant power the equation is solved exactly, so no result depends on the step.
"""

import math

import numpy as np
from numba.extending import register_jitable

from ..arrays import Floats


def leak_per_hour(self_discharge_per_day: Floats) -> Floats:
    """The leak l at which an idle store loses the given share of its energy in a day."""
    return -np.log1p(-self_discharge_per_day) / 24.0


def storage_coefficients(
    hours: float, charge_efficiency: Floats, discharge_efficiency: Floats, self_discharge_per_day: Floats
) -> tuple[Floats, Floats, Floats]:
    """The model over one slot, as the linear constraint that a planner needs.

    Returns `kept`, `gained` and `spent`, such that
    next_kwh = kept * energy_kwh + gained * charge_kw - spent * discharge_kw.
    """
    leak = leak_per_hour(np.asarray(self_discharge_per_day, dtype=float))
    effective = np.vectorize(effective_hours, otypes=[float])(hours, leak)
    return np.exp(-leak * hours), charge_efficiency * effective, effective / discharge_efficiency


@register_jitable
def effective_hours(hours: float, leak: float) -> float:
    """How many hours of a constant inflow are still in the store after `hours` of leaking."""
    return float(-np.expm1(-leak * hours) / leak) if leak > 0.0 else hours


@register_jitable
def inflow_kw(p_kw: float, charge_efficiency: float, discharge_efficiency: float) -> float:
    """The power that reaches the cells, or leaves them if negative."""
    return p_kw * charge_efficiency if p_kw > 0.0 else p_kw / discharge_efficiency


@register_jitable
def energy_after(energy_kwh: float, inflow: float, leak: float, hours: float) -> float:
    """The stored energy after `hours` of constant inflow."""
    effective: float = effective_hours(hours, leak)
    return energy_kwh + (inflow - leak * energy_kwh) * effective


@register_jitable
def hours_until(target_kwh: float, energy_kwh: float, inflow: float, leak: float) -> float:
    """When a constant inflow brings the store to `target_kwh`; infinity if it never does."""
    rate = inflow - leak * energy_kwh
    if rate == 0.0:
        return math.inf
    effective = (target_kwh - energy_kwh) / rate
    if effective <= 0.0 or leak * effective >= 1.0:
        return math.inf
    return -math.log1p(-leak * effective) / leak if leak > 0.0 else effective
