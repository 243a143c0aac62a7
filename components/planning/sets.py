"""The uncertainty sets of forecasts, span by span."""

from collections.abc import Sequence

import numpy as np

from cosim import InputError

from ..arrays import Floats
from ..times import HOUR, Times
from .forecast import Forecast
from .slots import hour
from .uncertainty import Polytope


def polytopes(
    forecast: Forecast, edges: Times, spans: Sequence[slice], span_slots: int, gather: Floats, count: int
) -> list[Polytope]:
    """For each span, the powers in kW that a forecast allows, with a row for each row of `gather`.

    Bounds and totals that are not given are quantiles of `count` samples. A span with fewer than `span_slots` slots
    before the run's end gets its share of the given totals.
    """
    tails = (1.0 - forecast.coverage_share) / 2.0, (1.0 + forecast.coverage_share) / 2.0
    samples = None if forecast.bounded else forecast.draw(edges, count, gather).samples
    low, high = gather @ np.array(forecast.bounds(edges)) if samples is None else np.quantile(samples, tails, axis=0)
    hours, sets = (edges[1] - edges[0]) / HOUR, []
    for span in spans:
        sums = np.array([low[:, span].sum(axis=1), high[:, span].sum(axis=1)])
        totals = sums.copy() if samples is None else np.clip(np.quantile(samples[..., span].sum(2), tails, 0), *sums)
        inside = (edges[span] < forecast.clock.duration_ns).sum() / span_slots
        for side, key in enumerate(("total_min_kwh", "total_max_kwh")):
            if getattr(forecast, key) is not None:
                totals[side] = forecast.each(key)[: len(gather)] * inside / hours
        empty = np.maximum(totals[0], sums[0]) > np.minimum(totals[1], sums[1]) + 1e-9 * np.abs(sums).max()
        if inside == 1.0 and empty.any():
            least, most = sums[:, empty.argmax()] * hours
            whose = f"which for device {forecast.labels[empty.argmax()]}" if len(gather) > 1 else "which"
            raise InputError(
                f"no power from {hour(forecast, edges[span.start])} meets both the totals of '{forecast.name}' and its "
                f"bounds, {whose} add up to between {least:.6g} and {most:.6g} kWh; change total_min_kwh or "
                "total_max_kwh"
            )
        sets.append(Polytope(low[:, span], high[:, span], *np.sort(np.clip(totals, *sums), axis=0)))
    return sets


def supply_sets(forecasts: Sequence[Forecast], edges: Times, span_slots: int, count: int) -> list[Polytope]:
    """For each span, the set of wind and sun less load. Its rows are fleets, or devices with totals of their own."""
    slots = len(edges) - 1
    spans = [slice(first, min(first + span_slots, slots)) for first in range(0, slots, span_slots)]
    none = np.zeros((1, slots))
    parts = [[Polytope(none[:, span], none[:, span], np.zeros(1), np.zeros(1)) for span in spans]]
    for forecast in forecasts:
        apart = isinstance(forecast.total_min_kwh, list) or isinstance(forecast.total_max_kwh, list)
        gather = np.eye(len(forecast.labels)) if apart else np.ones((1, len(forecast.labels)))
        sets = polytopes(forecast, edges, spans, span_slots, gather, count)
        parts.append(sets if forecast.fleet.generates else [_negated(each) for each in sets])
    return [_stacked(rows) for rows in zip(*parts, strict=True)]


def _negated(powers: Polytope) -> Polytope:
    return Polytope(-powers.high, -powers.low, -powers.total_high, -powers.total_low)


def _stacked(sets: Sequence[Polytope]) -> Polytope:
    fields = ("low", "high", "total_low", "total_high")
    return Polytope(*(np.concatenate([getattr(each, field) for each in sets]) for field in fields))
