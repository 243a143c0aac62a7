"""The storage model of `devices`, as the constraints of a plan."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..devices.battery import Battery
from ..devices.storage import storage_coefficients


@dataclass(frozen=True)
class Storage:
    """The limits of some batteries, with one value each."""

    charge_max_kw: Floats
    discharge_max_kw: Floats
    empty_kwh: Floats
    full_kwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    self_discharge_per_day: Floats

    @classmethod
    def of(cls, fleet: Battery) -> Storage:
        """The limits of a `battery` component that is set up."""
        return cls(*fleet.limits(), self_discharge_per_day=fleet.each("self_discharge_per_day"))  # type: ignore[misc]


def storage_constraints(
    storage: Storage,
    hours: float,
    charge_kw: Any,
    discharge_kw: Any,
    initial_kwh: Any,
    *,
    floor_kwh: Any = None,
    discharge_max_share: float = 1.0,
) -> tuple[Any, list[Any]]:
    """Tie cvxpy expressions of charging and discharging power, as batteries x slots, to stored energy.

    Returns the energy at the end of each slot, and the constraints. `initial_kwh` (one per battery) and `floor_kwh`
    (batteries x slots; by default empty) may be parameters. A slot may use `discharge_max_share` of what is stored.

    The model is convex, so it lets a battery charge and discharge at once. That pays only where energy has a negative
    price, and the caller must look for it there.
    """
    import cvxpy as cp

    losses = storage.charge_efficiency, storage.discharge_efficiency, storage.self_discharge_per_day
    kept, gained, spent = (column[:, None] for column in storage_coefficients(hours, *losses))
    count, slots = charge_kw.shape
    energy = cp.Variable((count, slots + 1))
    before, after, drawn = energy[:, :-1], energy[:, 1:], cp.multiply(spent, discharge_kw)
    constraints = [
        energy[:, 0] == initial_kwh,
        after == cp.multiply(kept, before) + cp.multiply(gained, charge_kw) - drawn,
        after >= (storage.empty_kwh[:, None] + np.zeros(slots) if floor_kwh is None else floor_kwh),
        after <= storage.full_kwh[:, None] + np.zeros(slots),
        charge_kw >= 0.0,
        charge_kw <= storage.charge_max_kw[:, None] + np.zeros(slots),
        discharge_kw >= 0.0,
        discharge_kw <= storage.discharge_max_kw[:, None] + np.zeros(slots),
    ]
    if discharge_max_share < 1.0:
        constraints.append(drawn <= discharge_max_share * before)
    return after, constraints
