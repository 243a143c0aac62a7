"""The problem of charging cars and running generators at least cost, within a linear network's limits."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from .requests import Requests

_LEEWAY = 2e-4  # per unit; without it, a limit that is passed anyway would stop even the cars that hardly touch it


class Limits(NamedTuple):
    """Limit i holds in slot t if |gain[i] @ u + offset[t, i]| <= radius[t, i].

    u lists the charging power at each place, then the generators' active powers, then their reactive powers. A line's
    row is its complex power and a voltage's row is real, measured from the middle of its band. Rows are scaled so
    that an excess reads in per unit.
    """

    gain: NDArray[np.complex128]
    offset: NDArray[np.complex128]
    radius: Floats

    def values(self, u: Floats) -> NDArray[np.complex128]:
        values: NDArray[np.complex128] = u @ self.gain.T + self.offset
        return values

    def excess(self, u: Floats) -> Floats:
        """How far each limit is passed in each slot; negative where it is kept."""
        excess: Floats = np.abs(self.values(u)) - self.radius
        return excess

    def only(self, rows: NDArray[Any]) -> "Limits":
        return Limits(self.gain[rows], self.offset[:, rows], self.radius[:, rows])

    def reachable(self, low: Floats, high: Floats) -> NDArray[np.bool_]:
        """Which limits some u between `low` and `high` (slots by columns) might pass."""
        reach = self.excess((low + high) / 2) + (high - low) / 2 @ np.abs(self.gain).T
        return np.asarray((reach > 0.0).any(axis=0))


class Generation(NamedTuple):
    """Generators' bounds and hourly costs `linear * u + quadratic * u^2`: active columns, then reactive ones."""

    low: Floats
    """Slots by columns, as is `high`."""
    high: Floats
    linear: Floats
    quadratic: Floats


class Dispatch(NamedTuple):
    """Minimise the cost of supply, generation and unmet energy, within the limits and each car's own bounds.

    In a slot the supply is P = base_kw + charging - generation, and costs `price * P + slope * P^2 / 2` an hour.
    """

    cars: Requests
    place: Ints
    """The column of u that each car adds to."""
    base_kw: Floats
    price: Floats
    slope: float
    generation: Generation
    limits: Limits

    @classmethod
    def at_site(cls, cars: Requests, base_kw: Floats, price: Floats, slope: float, limit_kw: float) -> "Dispatch":
        """The problem with no network and no generators."""
        slots = len(base_kw)
        nothing = Generation(np.zeros((slots, 0)), np.zeros((slots, 0)), np.zeros(0), np.zeros(0))
        free = Limits(np.zeros((0, 1), complex), np.zeros((slots, 0), complex), np.zeros((slots, 0)))
        place = np.zeros(len(cars.need_kwh), np.int64)
        return cls(cars, place, base_kw, price, slope, nothing, free).with_site_limit(limit_kw)

    @property
    def places(self) -> int:
        return int(self.limits.gain.shape[1]) - len(self.generation.linear)

    @property
    def supply(self) -> Floats:
        """What each column of u adds to the supply."""
        generators = len(self.generation.linear) // 2
        return np.repeat([1.0, -1.0, 0.0], [self.places, generators, generators])

    def with_site_limit(self, limit_kw: float) -> "Dispatch":
        if np.isinf(limit_kw):
            return self
        scale, column = max(limit_kw, 1.0), np.zeros((len(self.base_kw), 1))
        gain, offset, radius = self.limits
        gain = np.vstack([gain, (self.supply > 0) / scale])
        limits = Limits(gain, np.hstack([offset, column]), np.hstack([radius, column + limit_kw / scale]))
        return self._replace(limits=limits)

    def columns(self, plan_kwh: Floats, output: Floats) -> Floats:
        """u for each slot, from the cars' plans and the generators' output."""
        charging = np.zeros((self.places, len(self.base_kw)))
        np.add.at(charging, self.place, plan_kwh.T)
        return np.hstack([charging.T / self.cars.slot_h[:, None], output])

    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the most that u can be."""
        capacity = self.cars.capacity_kwh()
        return self.columns(0 * capacity, self.generation.low), self.columns(capacity, self.generation.high)

    def marginal_cost(self) -> float:
        """A bound on what a further kWh can cost from the supply or a generator."""
        low, high = self.bounds()
        swing_kw = np.maximum(-low, high) @ np.abs(self.supply)
        supply = np.abs(self.price + self.slope * self.base_kw) + self.slope * swing_kw
        generation = np.abs(self.generation.linear) + 2 * self.generation.quadratic * self.generation.high
        return float(max(supply.max(), generation.max(initial=0.0))) or 1.0

    def unmet_cost(self) -> float:
        """The cost of a kWh not delivered: high enough that only a limit makes a car go without."""
        return 50 * self.marginal_cost()

    def cost(self, plan_kwh: Floats, output: Floats) -> float:
        """The cost of supply and generation."""
        supply_kw = self.base_kw + self.columns(plan_kwh, output) @ self.supply
        hourly = (self.price + self.slope * supply_kw / 2) * supply_kw
        hourly += output @ self.generation.linear + output**2 @ self.generation.quadratic
        return float(self.cars.slot_h @ hourly)

    def solvable(self) -> "Dispatch":
        """The same problem, with any limit that is passed even without charging widened just enough.

        The generators first do what they can about it. Cars then may not make it worse, and a plan always exists.
        """
        low, high = self.generation.low, self.generation.high
        idle = np.zeros((len(low), self.places))
        output = np.clip(0.0, low, high)
        if self.limits.excess(np.hstack([idle, output])).max(initial=0.0) <= 0.0:
            return self
        if output.size:
            own = Limits(self.limits.gain[:, self.places :], self.limits.offset, self.limits.radius)
            output = _least_excess(own.only(own.reachable(low, high)), low, high, output)
        values = self.limits.values(np.hstack([idle, output]))
        size = np.maximum(np.abs(values), 1e-300)
        half = np.where(size > self.limits.radius, size - self.limits.radius + _LEEWAY, 0.0) / 2
        # Moving the centre along with the edge keeps the far side of a voltage band where it was.
        widened = Limits(self.limits.gain, self.limits.offset - half * values / size, self.limits.radius + half)
        return self._replace(limits=widened)


def _least_excess(limits: Limits, low: Floats, high: Floats, start: Floats) -> Floats:
    """The generator output between `low` and `high` with the least sum of squared excesses."""
    from scipy.optimize import Bounds, minimize

    span = np.maximum((high - low).max(axis=0), 1e-9)
    limits = Limits(limits.gain * span * 1e3, limits.offset * 1e3, limits.radius * 1e3)

    def squares(flat: Floats) -> tuple[float, Floats]:
        values = limits.values(flat.reshape(start.shape))
        size = np.maximum(np.abs(values), 1e-300)
        excess = np.maximum(size - limits.radius, 0.0)
        return float((excess**2).sum()), 2 * ((excess / size * values.conj()) @ limits.gain).real.ravel()

    bounds = Bounds((low / span).ravel(), (high / span).ravel())
    best = minimize(squares, (start / span).ravel(), jac=True, method="L-BFGS-B", bounds=bounds)
    output: Floats = best.x.reshape(start.shape) * span
    return output
