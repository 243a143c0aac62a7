"""What a plan can move: appliances' jobs, runs with a fixed profile, and batteries.

Arrays have one row per job and one column per slot. Powers are in kW, means over a slot, and positive when consuming.
Costs are per hour. Jobs that are alike in every way share a row, which is exact while the problem is convex.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ..arrays import Floats, Indices, Mask
from ..devices.storage import storage_coefficients
from .storage import Storage


@dataclass(frozen=True, kw_only=True)
class Flexible:
    """One fleet's part of a problem. A *decision* is an array with a row for each of its rows.

    Attributes:
        name: The fleet's.
        node: Each row's node.
        device: For each job, its element of the fleet.
        row: For each job, its row.
    """

    name: str
    node: Indices
    device: Indices
    row: Indices
    per_row: ClassVar[tuple[str, ...]] = ()

    @property
    def count(self) -> Floats:
        """The number of jobs in each row, as a column."""
        return np.bincount(self.row, minlength=len(self.node))[:, None].astype(float)

    def _select(self, rows: Indices, row: Indices) -> Self:
        arrays = {key: value[rows] for key in ("node", *self.per_row) if (value := getattr(self, key)) is not None}
        return replace(self, row=row, **arrays)

    def merged(self) -> Self:
        """The same jobs, with one row for those that are alike."""
        table = np.column_stack([value for key in ("node", *self.per_row) if (value := getattr(self, key)) is not None])
        _, first, inverse = np.unique(table.round(9), axis=0, return_index=True, return_inverse=True)
        return self._select(first, inverse.ravel()[self.row])

    def apart(self) -> Self:
        """The same jobs, with a row each."""
        return self._select(self.row, np.arange(len(self.row)))

    def power(self, decision: Floats) -> Floats:
        """The power of one job of each row."""
        return decision

    def cost(self, decision: Floats) -> Floats:
        """The cost of one job of each row."""
        return np.zeros_like(self.power(decision))

    def limits(self) -> tuple[Floats, Floats]:
        """Bounds on `power`."""
        raise NotImplementedError

    def even(self, price: float) -> Floats:
        """The decision under one price for all hours."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Jobs(Flexible):
    """Powers p between `low` and `high`, at the cost `weight` (p - `wanted`)^2 - `value` p.

    Attributes:
        open: The share of each slot that lies in the job's window.
        need: What the powers must sum to, or None for elastic appliances. With it, `weight` is 0.
        least: For appliances that switch on and off, the least power when on; otherwise None.
    """

    low: Floats
    high: Floats
    open: Floats
    weight: Floats
    wanted: Floats
    value: Floats
    need: Floats | None = None
    least: Floats | None = None
    per_row = ("low", "high", "open", "weight", "wanted", "value", "need", "least")

    def cost(self, decision: Floats) -> Floats:
        return self.weight * (decision - self.wanted) ** 2 - self.value * decision

    def limits(self) -> tuple[Floats, Floats]:
        return self.low, self.high

    def respond(self, prices: Floats) -> Floats:
        """The cheapest decision at these prices: the cheapest slots filled first, or a parabola's lowest point."""
        margin = prices - self.value
        if self.need is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                step = np.where(margin == 0.0, 0.0, margin / (2.0 * self.weight))
            return np.clip(self.wanted - step, self.low, self.high)
        order = np.argsort(margin, axis=1, kind="stable")
        room = np.take_along_axis(self.high - self.low, order, axis=1)
        left = (self.need - self.low.sum(axis=1))[:, None] - (np.cumsum(room, axis=1) - room)
        filled = np.empty_like(room)
        np.put_along_axis(filled, order, np.clip(left, 0.0, room), axis=1)
        return self.low + filled

    def even(self, price: float) -> Floats:
        if self.need is None:
            return self.respond(np.full(self.low.shape, price))
        room = self.high - self.low
        share: Floats = (self.need - self.low.sum(axis=1)) / np.maximum(room.sum(axis=1), 1e-300)
        return self.low + room * share[:, None]


@dataclass(frozen=True, kw_only=True)
class Runs(Flexible):
    """Uninterrupted runs. A decision gives the share of each run that starts in each slot.

    Attributes:
        shapes: The power in every slot (columns) of a run that starts in a slot (rows).
        allowed: Where each may start; nowhere if it has started already.
        running: The power of those that have.
    """

    shapes: Floats
    allowed: Mask
    running: Floats
    per_row = ("allowed", "running")

    def power(self, decision: Floats) -> Floats:
        return decision @ self.shapes + self.running

    def limits(self) -> tuple[Floats, Floats]:
        return self.running, self.running + (self.allowed @ self.shapes > 0.0) * self.shapes.max()

    def respond(self, prices: Floats) -> Floats:
        """The cheapest start of each."""
        best = np.where(self.allowed, prices @ self.shapes.T, np.inf).argmin(axis=1)
        starts: Floats = np.eye(len(self.shapes))[best] * self.allowed
        return starts

    def even(self, price: float) -> Floats:
        starts: Floats = np.eye(len(self.shapes))[self.allowed.argmax(axis=1)] * self.allowed
        return starts


@dataclass(frozen=True, kw_only=True)
class Batteries(Flexible):
    """Batteries. A decision holds the charging power of every slot, and then the discharging power.

    Attributes:
        table: The fields of `Storage`, in columns.
        floor_kwh: The least energy at the end of each slot.
        allowed: Which entries of a decision may be above zero.
    """

    table: Floats
    initial_kwh: Floats
    floor_kwh: Floats
    allowed: Mask
    hours: float
    discharge_max_share: float = 1.0
    per_row = ("table", "initial_kwh", "floor_kwh", "allowed")

    @classmethod
    def of(
        cls,
        name: str,
        node: Indices,
        storage: Storage,
        initial_kwh: Floats,
        floor_kwh: Floats,
        usable: Mask,
        hours: float,
        discharge_max_share: float = 1.0,
    ) -> Batteries:
        """Batteries that may work in the `usable` slots, and end each with `floor_kwh` or as near as they can."""
        each, floor = np.arange(len(node)), np.maximum(floor_kwh, np.where(usable, storage.empty_kwh[:, None], 0.0))
        free = cls(
            name=name,
            node=node,
            device=each,
            row=each,
            table=np.column_stack(astuple(storage)),
            initial_kwh=initial_kwh,
            floor_kwh=floor,
            allowed=np.tile(usable, 2),
            hours=hours,
            discharge_max_share=discharge_max_share,
        )
        return replace(free, floor_kwh=np.minimum(floor, free.energy(free.limits()[1])))

    @property
    def storage(self) -> Storage:
        """The limits of each row."""
        return Storage(*self.table.T)

    def power(self, decision: Floats) -> Floats:
        charge, discharge = np.hsplit(decision, 2)
        return charge - discharge

    def limits(self) -> tuple[Floats, Floats]:
        charging, discharging = np.hsplit(self.allowed, 2)
        return -self.storage.discharge_max_kw[:, None] * discharging, self.storage.charge_max_kw[:, None] * charging

    def even(self, price: float) -> Floats:
        return np.zeros(self.allowed.shape)

    def energy(self, power: Floats) -> Floats:
        """The energy after each slot at these net powers, if the batteries had no limits."""
        storage = self.storage
        losses = storage.charge_efficiency, storage.discharge_efficiency, storage.self_discharge_per_day
        kept, gained, spent = storage_coefficients(self.hours, *losses)
        levels, level = np.empty(power.shape), self.initial_kwh
        for slot, p in enumerate(power.T):
            levels[:, slot] = level = kept * level + np.where(p > 0.0, gained, spent) * p
        return levels

    def wasting(self, decision: Floats) -> Mask:
        """Where a battery is to charge and discharge at once, if it overflows without that waste."""
        full = self.storage.full_kwh[:, None]
        overflows = (self.energy(self.power(decision)) > full * (1.0 + 1e-4)).any(axis=1, keepdims=True)
        both: Mask = overflows & (np.minimum(*np.hsplit(decision, 2)) > 1e-6 * full / self.hours)
        return both

    def one_way(self, decision: Floats) -> Batteries:
        """The same batteries, held to the direction of their net power wherever they would waste energy."""
        both, charging = self.wasting(decision), self.power(decision) > 0.0
        return replace(self, allowed=self.allowed & ~np.hstack([both & ~charging, both & charging]))
