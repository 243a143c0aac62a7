"""Inverters that feed in what the weather offers, unless they are curtailed."""

import numba
import numpy as np

from cosim import InputError, Output

from ..arrays import Floats
from ..times import Times
from .fleet import carry_forward, count_clipping
from .inverter import Inverter, reactive_room, share_rating
from .ticks import TickMeans


@numba.njit(cache=True)
def offer(
    share: Floats, sizes: Floats, p_limit: Floats, energized: Floats, available_kw: Floats, q_max_kvar: Floats
) -> bool:
    """Turn shares of the rating into the powers on offer. Returns whether a share is too large to be one."""
    implausible = False
    for i in range(share.size):
        rating = sizes[0, i]
        implausible |= share[i] > 2.0
        available_kw[i] = rating * min(max(share[i], 0.0), 1.0)
        q_max_kvar[i] = energized[i] * reactive_room(rating, sizes[1, i], min(available_kw[i], max(p_limit[i], 0.0)))
    return implausible


@numba.njit(cache=True)
def feed_in(
    now: float,
    sizes: Floats,
    available_kw: Floats,
    q_set: Floats,
    p_limit: Floats,
    energized: Floats,
    p_kw: Floats,
    q_kvar: Floats,
    q_max_kvar: Floats,
    books: Floats,
    refused: Floats,
) -> None:
    """Follow the commands inside the inverters' limits. The rows of `sizes` are rating and reactive reserve."""
    carry_forward(books, now)
    for i in range(p_kw.size):
        p, q, room = 0.0, 0.0, 0.0
        if energized[i]:
            limit = max(p_limit[i], 0.0)
            p, q, room = share_rating(sizes[0, i], sizes[1, i], min(available_kw[i], limit), q_set[i])
            count_clipping(books, refused[0], i, min(p_limit[i], 0.0), 0.0)
            count_clipping(books, refused[1], i, q_set[i], q)
        p_kw[i], q_kvar[i], q_max_kvar[i] = p, q, room
        books[1, 1] += p
        books[1, 2] += available_kw[i] - p
        books[1, 3] += abs(q)


class Renewable(Inverter):
    """A subclass calls `_offer` in `advance`, and defines `_shares_ahead` for forecasts."""

    generates = True
    totals = ("produced_kwh", "curtailed_kwh", "reactive_kvarh")

    available_kw = Output("kW", phase="advance", doc="What it could produce without curtailment.")
    q_max_kvar = Output("kvar", phase="advance", doc="The reactive power on offer, in either direction.")

    def setup(self) -> None:
        self._place_one_for_each()
        super().setup()
        self._sizes = np.array([self._rating, self._reserve])
        self._means = TickMeans(self, lambda ticks: np.clip(self._shares_ahead(ticks), 0.0, 1.0) * self._rating)

    def _shares_ahead(self, ticks: Times) -> Floats:
        raise NotImplementedError

    def _offer(self, share: Floats) -> None:
        limit = self.p_limit_kw if self.timeout is None else self.followed[1]
        if offer(share, self._sizes, limit, self.energized, self.available_kw, self.q_max_kvar):
            self.notice("available_pu is above 2 and is cut to 1; it is a share of the rating, so scale the series")

    def apply(self, now: float) -> None:
        if self.timeout is None:
            q_set, p_limit = self.q_set_kvar, self.p_limit_kw
        else:
            q_set, p_limit = self._fresh_commands(now, self.timeout)
        feed_in(
            now,
            self._sizes,
            self.available_kw,
            q_set,
            p_limit,
            self.energized,
            self.p_kw,
            self.q_kvar,
            self.q_max_kvar,
            self.books,
            self.refused,
        )

    def preview(self, port: str, edges_ns: Times) -> Floats:
        curtailable = self.wired("p_limit_kw") or (self._reserve.any() and self.wired("q_set_kvar"))
        if port == "p_kw" and curtailable:
            raise InputError(f"the future of '{self.name}.p_kw' depends on commands; wire '{self.name}.available_kw'")
        if port not in ("available_kw", "p_kw"):
            return super().preview(port, edges_ns)
        return self._means.between(edges_ns)
