"""Each station's set of possible harvests, from the `forecast` of each fleet that has a device there."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from ..arrays import Floats
from ..planning.forecast import Forecast
from ..planning.sets import polytopes
from ..planning.uncertainty import Ellipsoid, Polytope
from ..times import Times

Uncertainty = Literal["worst_case", "ellipsoid", "expected"]
_SAMPLES = 2000


def enclosing_ellipsoid(samples: Floats, coverage_share: float) -> Ellipsoid:
    """The ellipsoid with the samples' mean and the shape of their covariance that holds this share of them."""
    errors = samples - samples.mean(axis=0)
    covariance = errors.T @ errors / len(errors)
    distances = (errors @ np.linalg.pinv(covariance, hermitian=True) * errors).sum(axis=1)
    return Ellipsoid(samples.mean(axis=0), covariance * np.quantile(distances, coverage_share))


def _at_station(fleets: Sequence[Polytope], station: int) -> Polytope:
    """One set with a row for each fleet, from sets with a row for each station."""
    fields = ("low", "high", "total_low", "total_high")
    return Polytope(*(np.array([getattr(each, field)[station] for each in fleets]) for field in fields))


def harvest_sets(
    forecasts: Sequence[Forecast], stations: int, edges: Times, span_slots: int, uncertainty: Uncertainty
) -> Sequence[Sequence[Polytope | Ellipsoid]]:
    """For each station, a set in kW for each span of `span_slots` slots."""
    slots, apart = len(edges) - 1, np.eye(stations)
    spans = [slice(first, min(first + span_slots, slots)) for first in range(0, slots, span_slots)]
    if uncertainty == "worst_case":
        sets = [polytopes(forecast, edges, spans, span_slots, apart, _SAMPLES) for forecast in forecasts]
        return [[_at_station(fleets, station) for fleets in zip(*sets, strict=True)] for station in range(stations)]
    drawn = [forecast.draw(edges, _SAMPLES, apart) for forecast in forecasts]
    if uncertainty == "expected":
        means = sum((each.mean for each in drawn), np.zeros((stations, slots)))
        return [[Polytope(own[None, span], own[None, span]) for span in spans] for own in means]
    samples = sum((each.samples for each in drawn), np.zeros((1, stations, slots)))
    share = max(forecast.coverage_share for forecast in forecasts)
    return [[enclosing_ellipsoid(own[:, span], share) for span in spans] for own in samples.swapaxes(0, 1)]
