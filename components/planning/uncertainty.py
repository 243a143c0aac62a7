"""Sets in which a harvest of energy is known to lie, and the dearest harvest in them.

With a need n and a harvest w in kWh per slot, trading the difference costs sum(buy max(n - w, 0) - sell max(w - n, 0)).
Where sell <= buy, that is the largest value of price . (n - w) over all patterns that price each slot at `buy` or at
`sell`. For one pattern the worst harvest is the least valuable one: a vertex of a polytope, found greedily, or a point
of an ellipsoid, known in closed form. So the worst case is among one candidate per pattern, whatever the need.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats

LISTED_SLOTS = 12  # above this, a mixed-integer program is quicker than 2^slots candidates
ELLIPSOID_SLOTS = 18


def trade_cost(short: Floats, buy: Floats, sell: Floats) -> Floats:
    """The cost of buying where `short` is positive and selling where it is negative, element by element."""
    return np.where(short > 0.0, buy, sell) * short


@dataclass(frozen=True)
class Polytope:
    """Harvests between `low` and `high` (sites x slots), where each site's sum over the slots lies within its totals.

    For limits on the total of all sites together, add the sites up and give one row.
    """

    low: Floats
    high: Floats
    total_low: Floats | float = -np.inf
    total_high: Floats | float = np.inf

    def __post_init__(self) -> None:
        least, most = self._room()
        if (self.low > self.high).any() or (least > most + 1e-9 * (1.0 + np.abs(self.high).sum())).any():
            raise ValueError("no harvest meets both the limits of each slot and those of the total")

    def _room(self) -> tuple[Floats, Floats]:
        """The least and the most that each site can harvest above `low`."""
        base = self.low.sum(axis=1)
        return np.maximum(self.total_low - base, 0.0), np.minimum(self.total_high, self.high.sum(axis=1)) - base

    def poorest(self, prices: Floats) -> Floats:
        """For each row of prices, the harvest of all sites together that is worth least."""
        order = np.argsort(prices, axis=1, kind="stable")
        ranked = np.zeros(prices.shape)
        for width, least, most in zip(self.high - self.low, *self._room(), strict=True):
            amount = np.clip((prices < 0.0) @ width, least, most)
            widths = width[order]
            ranked += np.clip(amount[:, None] - (np.cumsum(widths, axis=1) - widths), 0.0, widths)
        harvest: Floats = np.take_along_axis(ranked, np.argsort(order, axis=1), axis=1) + self.low.sum(axis=0)
        return harvest

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Harvests of all sites together, as count x slots: uniform in the box, then moved inside the totals."""
        total = np.zeros((count, self.low.shape[1]))
        for width, least, most in zip(self.high - self.low, *self._room(), strict=True):
            extra = rng.random(total.shape) * width
            amount = extra.sum(axis=1, keepdims=True)
            extra *= np.minimum(most / np.maximum(amount, 1e-300), 1.0)
            total += extra + (width - extra) * np.maximum(least - amount, 0.0) / np.maximum(width.sum() - amount, 1e-12)
        harvest: Floats = total + self.low.sum(axis=0)
        return harvest

    def worst_pattern(self, need: Floats, buy: Floats, sell: Floats) -> Floats:
        """The prices of the worst case, by a mixed-integer program with one binary per slot for whether it buys."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        sites, slots = self.low.shape
        short, width, (least, most) = need - self.low.sum(axis=0), self.high - self.low, self._room()
        deepest, spread = np.maximum(width.sum(axis=0) - short, 0.0), buy - sell
        # The variables: each site's harvest above `low`, what is bought, and the binaries.
        summed, one, none = np.tile(np.eye(slots), sites), np.eye(slots), np.zeros((slots, slots))
        totals = np.hstack([np.kron(np.eye(sites), np.ones(slots)), np.zeros((sites, 2 * slots))])
        cost = np.r_[np.tile(sell, sites), -spread, np.zeros(slots)]
        result = milp(
            cost / max(np.abs(cost).max(), 1e-300),
            integrality=np.r_[np.zeros((sites + 1) * slots), np.ones(slots)],
            bounds=Bounds(0.0, np.r_[width.ravel(), np.maximum(short, 0.0), np.ones(slots)]),
            constraints=[
                LinearConstraint(totals, np.minimum(least, most), most),
                LinearConstraint(np.hstack([summed, one, np.diag(deepest)]), ub=short + deepest),
                LinearConstraint(np.hstack([0.0 * summed, one, none - np.diag(np.maximum(short, 0.0))]), ub=0.0),
            ],
            options={"mip_rel_gap": 1e-9},
        )
        if not result.success:
            raise ArithmeticError(f"the search for the worst case failed: {result.message}")
        return np.where(short > summed @ result.x[: sites * slots], buy, sell)


@dataclass(frozen=True)
class Ellipsoid:
    """Harvests `center` + e with e' inv(`shape`) e <= 1."""

    center: Floats
    shape: Floats

    def poorest(self, prices: Floats) -> Floats:
        """For each row of prices, the harvest that is worth least."""
        pull = prices @ self.shape
        harvest: Floats = self.center - pull / np.sqrt(np.maximum((pull * prices).sum(axis=1, keepdims=True), 1e-300))
        return harvest

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Harvests drawn uniformly, as count x slots."""
        values, vectors = np.linalg.eigh(self.shape)
        ball = rng.standard_normal((count, len(values)))
        ball *= rng.random((count, 1)) ** (1.0 / len(values)) / np.linalg.norm(ball, axis=1, keepdims=True)
        harvest: Floats = self.center + (ball * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        return harvest


class Worst(NamedTuple):
    """The cost of a worst case, its harvest, and its prices, which are a subgradient of the cost in the need."""

    cost: float
    harvest: Floats
    prices: Floats


class WorstCase:
    """The dearest trade over consecutive spans of slots, each with its own set, as a function of the need.

    Attributes:
        listed: For each span, the price patterns and their candidates, or None where a program finds the worst.
    """

    def __init__(self, spans: Sequence[Polytope | Ellipsoid], buy: Floats, sell: Floats) -> None:
        if (sell > buy).any():
            raise ValueError(f"slot {np.argmax(sell > buy) + 1} sells above its buying price, which is not convex")
        self.spans, self.buy, self.sell = spans, buy, sell
        ends = np.cumsum([span.low.shape[1] if isinstance(span, Polytope) else len(span.center) for span in spans])
        self.parts = [slice(first, last) for first, last in zip([0, *ends[:-1]], ends, strict=True)]
        self.listed = [self._list(span, part) for span, part in zip(spans, self.parts, strict=True)]

    def _list(self, span: Polytope | Ellipsoid, part: slice) -> tuple[Floats, Floats, Floats] | None:
        buy, sell = self.buy[part], self.sell[part]
        either = np.flatnonzero(sell < buy)
        if isinstance(span, Polytope) and len(either) > LISTED_SLOTS:
            return None
        if len(either) > ELLIPSOID_SLOTS:
            raise ValueError(f"an ellipsoid can span {ELLIPSOID_SLOTS} slots, not {len(either)}; split the horizon")
        prices = np.tile(sell, (2 ** len(either), 1))
        buys = np.arange(len(prices))[:, None] >> np.arange(len(either)) & 1
        prices[:, either] = np.where(buys, buy[either], sell[either])
        harvests = span.poorest(prices)
        return prices, harvests, (prices * harvests).sum(axis=1)

    def __call__(self, need: Floats) -> Worst:
        harvest = np.empty(len(need))
        for span, part, listed in zip(self.spans, self.parts, self.listed, strict=True):
            if listed is not None:
                prices, harvests, worth = listed
                harvest[part] = harvests[np.argmax(prices @ need[part] - worth)]
            else:
                assert isinstance(span, Polytope)
                harvest[part] = span.poorest(span.worst_pattern(need[part], self.buy[part], self.sell[part])[None])[0]
        prices = np.where(need > harvest, self.buy, self.sell)
        return Worst(float(prices @ (need - harvest)), harvest, prices)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Harvests inside the sets, as count x slots."""
        return np.hstack([span.sample(rng, count) for span in self.spans])
