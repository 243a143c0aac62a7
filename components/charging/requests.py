"""What the cars ask for, over the slots of a planning horizon."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats

_BLOCK = 512


class Requests(NamedTuple):
    """Car m wants `need_kwh[m]` between its arrival and its departure, at no more than `max_kw[m]`.

    Slot t lasts from `edges_h[t]` to `edges_h[t + 1]`. A plan is an array of kWh, slots by cars. It is feasible if it
    lies between zero and `capacity_kwh()` and each car's column adds up to its need.
    """

    edges_h: Floats
    arrival_h: Floats
    departure_h: Floats
    max_kw: Floats
    need_kwh: Floats

    @property
    def slot_h(self) -> Floats:
        return self.edges_h[1:] - self.edges_h[:-1]

    def capacity_kwh(self) -> Floats:
        """The most that each car can take in each slot."""
        since_h = np.maximum(self.edges_h[:-1, None], self.arrival_h)
        capacity: Floats = np.maximum(np.minimum(self.edges_h[1:, None], self.departure_h) - since_h, 0.0) * self.max_kw
        return capacity

    def blocks(self) -> Iterator[tuple[slice, "Requests"]]:
        """The fleet in parts whose plans fit in the processor's cache, so that work on plans stays linear in cars."""
        for first in range(0, len(self.need_kwh), _BLOCK):
            part = slice(first, first + _BLOCK)
            yield part, Requests(self.edges_h, *(values[part] for values in self[1:]))

    def attainable(self) -> "Requests":
        """The same requests, each cut to what its own stay and power allow."""
        stay_h = np.minimum(self.departure_h, self.edges_h[-1]) - np.maximum(self.arrival_h, self.edges_h[0])
        return self._replace(need_kwh=np.clip(self.need_kwh, 0.0, np.maximum(stay_h, 0.0) * self.max_kw))

    def feasible_plan(self, near_kwh: Floats | None = None) -> Floats:
        """A feasible plan for attainable requests that resembles `near_kwh`; without it, each car's steady rate."""
        plan = np.empty((len(self.edges_h) - 1, len(self.need_kwh)))
        for part, cars in self.blocks():
            room, kept = cars.capacity_kwh(), np.zeros((1, len(cars.need_kwh)))
            if near_kwh is not None:
                kept = np.clip(near_kwh[:, part], 0.0, room)
                kept *= _share(cars.need_kwh, kept.sum(axis=0))
                room -= kept
            plan[:, part] = kept + room * _share(cars.need_kwh - kept.sum(axis=0), room.sum(axis=0))
        return plan


def _share(part: Floats, whole: Floats) -> Floats:
    share: Floats = np.clip(part, 0.0, whole) / np.where(whole > 0.0, whole, 1.0)
    return share


def carry_over(values: NDArray[Any], old_edges_h: Floats, new_edges_h: Floats) -> NDArray[Any]:
    """Rows of `values`, one per old slot, rearranged to one per new slot; zero past the old horizon."""
    middles = (new_edges_h[1:] + new_edges_h[:-1]) / 2
    rows = np.maximum(np.searchsorted(old_edges_h, middles) - 1, 0)
    return np.vstack([values, np.zeros(values.shape[1])])[rows]
