"""The `billing_meter` component."""

from collections.abc import Mapping
from typing import Annotated

import numba
import numpy as np
from pydantic import Field

from cosim import Component, Input, InputError, Output, State

from ..arrays import Floats, Indices
from ..devices.fleet import carry_forward
from ..grid import GridDevice
from ..times import Times
from .problem import Tariff
from .slots import ahead

_PRICE = "currency/kWh"
_TOTALS = ("day_ahead_cost", "real_time_cost", "imported_kwh", "exported_kwh", "imbalance_kwh")


@numba.njit(cache=True)
def settle(
    now: float,
    p_kw: Floats,
    committed_kw: Floats,
    prices: tuple[Floats, Floats, Floats, Floats],
    squares: tuple[float, float],
    books: Floats,
) -> bool:
    """Book the time since the last call, and set the new rates. Returns whether selling pays more than buying costs."""
    carry_forward(books, now)
    crossed = False
    for i in range(p_kw.size):
        if np.isnan(p_kw[i]):  # a power flow that diverged measures nothing
            continue
        bought, rest = committed_kw[i], p_kw[i] - committed_kw[i]
        books[1, 1] += (prices[0][i] if bought > 0.0 else prices[1][i]) * bought + squares[0] * bought**2
        books[1, 2] += (prices[2][i] if rest > 0.0 else prices[3][i]) * rest + squares[1] * rest**2
        books[1, 3] += max(p_kw[i], 0.0)
        books[1, 4] += max(-p_kw[i], 0.0)
        books[1, 5] += abs(rest)
        crossed |= prices[1][i] > prices[0][i] or prices[3][i] > prices[2][i]
    return crossed


class BillingMeter(Component):
    """Settles what some devices import: the committed power at day-ahead prices, and the rest at real-time prices.

    A selling price that is not wired equals the buying price, and real-time prices that are not wired equal the
    day-ahead ones.
    """

    devices: str | list[str] = []
    """The fleets behind the meter."""
    per_node: bool = False
    """Settle each node by itself, as a market does, and not all devices together."""
    cost_per_kw2h: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0
    """Adds this times the square of the power to the day-ahead cost per hour, so that the price rises with demand."""

    grid_kw = Input("kW", 0.0, size="any", wake=True, doc="Imported power measured elsewhere, such as a feeder's.")
    committed_kw = Input("kW", 0.0, wake=True, doc="Power bought ahead; negative if sold.")
    day_ahead_buy = Input(_PRICE, 0.0, wake=True, forecast=True, doc="The price of buying, known in advance.")
    day_ahead_sell = Input(_PRICE, 0.0, wake=True, forecast=True, doc="The price of selling, known in advance.")
    real_time_buy = Input(_PRICE, 0.0, wake=True, doc="The price of importing more than was committed.")
    real_time_sell = Input(_PRICE, 0.0, wake=True, doc="The price of importing less; negative for a penalty.")
    p_kw = Output("kW", doc="Imported power; negative is exported.")
    position_kw = Output("kW", doc="The committed power that it is settled against.")
    cost = State("currency", size=1, doc="The bill so far.")
    books = State(record=False, doc="Running totals and their present rates.")

    _end = 0.0

    def setup(self) -> None:
        names = [self.devices] if isinstance(self.devices, str) else self.devices
        if len(set(names)) < len(names):
            raise InputError("names a fleet twice", key="devices")
        if not names and not self.wired("grid_kw"):
            raise InputError('missing; name the fleets to meter, or wire inputs.grid_kw = "feeder.p_kw"', key="devices")
        self.fleets = [self.component(name, GridDevice, key="devices") for name in names]
        self.labels = [self.name]
        if self.per_node:
            if self.wired("grid_kw") or not all(fleet.nodes for fleet in self.fleets):
                raise InputError("needs `devices` that each have an `at`, and no inputs.grid_kw", key="per_node")
            self.labels = self.nodes = list(dict.fromkeys(node for fleet in self.fleets for node in fleet.nodes or ()))
        for fleet in self.fleets:
            self.attach(fleet, reads=["p_kw"])
        self._elements = [self.elements_of(fleet) for fleet in self.fleets]
        for market in ("day_ahead", "real_time"):
            if self.wired(f"{market}_sell") and not self.wired(f"{market}_buy"):
                self.problem(f"inputs.{market}_buy", "missing; a selling price needs a buying price beside it")

    def elements_of(self, fleet: Component) -> Indices:
        """Which of the meter's elements settles each of a fleet's devices."""
        place = {label: number for number, label in enumerate(self.labels)}
        return np.array([place[node] for node in fleet.nodes or ()] if self.per_node else [0] * len(fleet.labels))

    def ports(self, real_time: bool) -> tuple[str, str]:
        """The inputs that hold a market's buying and selling prices."""
        market = "real_time" if real_time and self.wired("real_time_buy") else "day_ahead"
        return f"{market}_buy", f"{market}_sell" if self.wired(f"{market}_sell") else f"{market}_buy"

    def _square(self, real_time: bool) -> float:
        return 0.0 if real_time and self.wired("real_time_buy") else self.cost_per_kw2h

    def tariff(self, edges: Times, real_time: bool) -> Tariff:
        """A market's prices in the slots between `edges`."""
        buy, sell = self.ports(real_time)
        return Tariff(ahead(self, buy, edges), ahead(self, sell, edges), self._square(real_time))

    def initialize(self) -> None:
        self.books = np.zeros((2, 1 + len(_TOTALS)))
        self._prices = tuple(getattr(self, port) for port in (*self.ports(False), *self.ports(True)))
        self._squares = self._square(False), self._square(True)
        if self.wired("real_time_buy") and not self.wired("day_ahead_buy") and self.wired("committed_kw"):
            raise InputError("missing; power that is committed needs a price", key="inputs.day_ahead_buy")

    def observe(self, now: float) -> None:
        self.p_kw = self.grid_kw.sum()
        power = self.p_kw
        for fleet, elements in zip(self.fleets, self._elements, strict=True):
            power += np.bincount(elements, fleet.p_kw, len(power)) * (-1.0 if fleet.generates else 1.0)
        if settle(now, power, self.committed_kw, self._prices, self._squares, self.books):
            self.notice("a selling price is above its buying price at times; both are settled as they are")
        self.position_kw = self.committed_kw
        self.cost[0] = self.books[0, 1] + self.books[0, 2]

    def finish(self, now: float) -> None:
        self._end = now

    def summary(self) -> Mapping[str, float]:
        closed = self.books[0, 1:] + self.books[1, 1:] * (self._end - self.books[0, 0]) / 3600.0
        figures = dict(zip(_TOTALS, closed.tolist(), strict=True))
        if not self.wired("committed_kw"):
            return {"cost": figures["real_time_cost"], **{key: figures[key] for key in _TOTALS[2:4]}}
        return {"cost": figures["day_ahead_cost"] + figures["real_time_cost"], **figures}

    def facts(self) -> Mapping[str, object]:
        return {"commits": self.wired("committed_kw")}
