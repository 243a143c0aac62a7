"""The `load` component."""

from collections.abc import Mapping
from typing import Annotated

import numba
import numpy as np
from pydantic import Field

from cosim import Duration, Input, InputError, Output, PerDevice

from ..arrays import Floats
from ..times import SECOND, Times
from .fleet import Fleet, carry_forward, count_clipping
from .noise import NoisePath
from .ticks import TickMeans, TickTable, input_ahead


@numba.njit(cache=True)
def draw(
    now: float,
    table: Floats,
    wanted_kw: Floats,
    p_limit: Floats,
    v_pu: Floats,
    energized: Floats,
    p_kw: Floats,
    q_kvar: Floats,
    books: Floats,
    refused: Floats,
) -> None:
    """Draw what is wanted, up to the limit. The rows of `table` are q / p and the voltage exponent."""
    carry_forward(books, now)
    for i in range(p_kw.size):
        wanted = wanted_kw[i]
        if table[1, i] != 0.0 and v_pu[i] > 0.0:
            wanted *= v_pu[i] ** table[1, i]
        p = min(wanted, max(p_limit[i], 0.0)) if energized[i] else 0.0
        count_clipping(books, refused[0], i, min(p_limit[i], 0.0), 0.0)
        p_kw[i], q_kvar[i] = p, p * table[0, i]
        books[1, 1] += p
        books[1, 2] += max(wanted - p, 0.0)


class Load(Fleet):
    """Homes or other consumers that follow a profile, each with its own random variation, and can be shed."""

    totals = ("consumed_kwh", "unserved_kwh")

    power_factor: PerDevice = 0.95
    """Lagging (absorbing reactive power) if positive, leading if negative."""
    voltage_exponent: PerDevice = 0.0
    """Power goes with this power of the last solved voltage: 0 is constant power, 2 a constant impedance."""
    variation: Annotated[float, Field(ge=0, le=3)] = 0.0
    """Each load's own seeded wandering about the profile: its standard deviation as a share of the mean."""
    variation_time: Annotated[Duration, Field(gt=0)] = 900.0
    """The correlation time of that wandering."""

    demand_kw = Input(
        "kW", phase="advance", doc="Each load's demand, before `scale`. For several, give `count` or `at`."
    )
    scale = Input("pu", 1.0, phase="advance", doc="A factor on the demand, such as a daily profile.")
    p_limit_kw = Input("kW", np.inf, doc="The most that a load may draw; the rest is shed.")
    wanted_kw = Output("kW", phase="advance", doc="What it would draw at 1 pu if nothing were shed.")

    def setup(self) -> None:
        self._place_one_for_each()
        factor = self.each("power_factor", -1.0, 1.0)
        if not factor.all():
            raise InputError("cannot be 0, which would take endless reactive power", key="power_factor")
        self._table = np.array([np.sqrt(1.0 - factor**2) / factor, self.each("voltage_exponent", 0.0, 2.0)])
        self._wandering = NoisePath(self._key("variation"), len(self.labels), self.variation_time)
        self._factors = TickTable(self, self._factors_at)
        self._means = TickMeans(self, self._wanted_ahead)

    def _factors_at(self, ticks: Times) -> Floats:
        """Log-normal factors with mean 1."""
        variance = np.log1p(self.variation**2)
        factors: Floats = np.exp(np.sqrt(variance) * self._wandering.at(ticks / SECOND) - variance / 2.0)
        return factors

    def _wanted_ahead(self, ticks: Times) -> Floats:
        wanted = input_ahead(self, "demand_kw", ticks) * input_ahead(self, "scale", ticks)
        return wanted * self._factors_at(ticks) if self.variation else wanted

    def advance(self, now: float) -> None:
        np.multiply(self.demand_kw, self.scale, out=self.wanted_kw)
        if self.variation:
            np.multiply(self.wanted_kw, self._factors.now(), out=self.wanted_kw)

    def apply(self, now: float) -> None:
        draw(
            now,
            self._table,
            self.wanted_kw,
            self.p_limit_kw,
            self.v_pu,
            self.energized,
            self.p_kw,
            self.q_kvar,
            self.books,
            self.refused,
        )

    def preview(self, port: str, edges_ns: Times) -> Floats:
        if port == "p_kw" and (self.wired("p_limit_kw") or self._table[1].any()):
            raise InputError(
                f"the future of '{self.name}.p_kw' depends on commands or voltages; wire '{self.name}.wanted_kw'"
            )
        return self._means.between(edges_ns) if port in ("wanted_kw", "p_kw") else super().preview(port, edges_ns)

    def summary(self) -> Mapping[str, float]:
        return {**super().summary(), **self._clipped()}
