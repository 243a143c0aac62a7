"""Each station's set of possible harvests, from a `forecast`."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from cosim import InputError

from ..planning.arrays import HOUR, Floats, Times
from ..planning.forecast import Forecast
from ..planning.slots import hour
from ..planning.uncertainty import Ellipsoid, Polytope

Uncertainty = Literal["polytope", "ellipsoid", "expected"]
_SAMPLES = 2000


def exactly(harvest_kw: Floats, spans: list[slice]) -> list[Polytope]:
    """Sets that each hold one harvest."""
    return [Polytope(harvest_kw[None, span], harvest_kw[None, span]) for span in spans]


def enclosing_ellipsoid(samples: Floats, coverage: float) -> Ellipsoid:
    """The ellipsoid with the samples' mean and the shape of their covariance that holds this share of them."""
    errors = samples - samples.mean(axis=0)
    covariance = errors.T @ errors / len(errors)
    distances = (errors @ np.linalg.pinv(covariance, hermitian=True) * errors).sum(axis=1)
    return Ellipsoid(samples.mean(axis=0), covariance * np.quantile(distances, coverage))


def harvest_sets(
    forecast: Forecast, edges: Times, spans: list[slice], span_slots: int, uncertainty: Uncertainty
) -> Sequence[Sequence[Polytope | Ellipsoid]]:
    """For each station, a set in kW for each span. A span shorter than `span_slots` gets its share of the totals."""
    mean, samples = forecast.draw(edges, _SAMPLES, np.eye(len(forecast.labels)))
    if uncertainty == "expected":
        return [exactly(own, spans) for own in mean]
    if uncertainty == "ellipsoid":
        by_station = samples.transpose(1, 0, 2)
        return [[enclosing_ellipsoid(own[:, span], forecast.coverage_share) for span in spans] for own in by_station]
    tails = (1.0 - forecast.coverage_share) / 2.0, (1.0 + forecast.coverage_share) / 2.0
    low, high = forecast.bounds(edges) if forecast.bounded else np.quantile(samples, tails, axis=0)
    hours, sets = (edges[1] - edges[0]) / HOUR, []
    for span in spans:
        sums = np.array([low[:, span].sum(axis=1), high[:, span].sum(axis=1)])
        totals = sums.copy() if forecast.bounded else np.clip(np.quantile(samples[..., span].sum(2), tails, 0), *sums)
        whole = (span.stop - span.start) / span_slots
        for side, key in enumerate(("total_min_kwh", "total_max_kwh")):
            if getattr(forecast, key) is not None:
                totals[side] = forecast.each(key) * whole / hours
        if whole == 1.0 and (np.maximum(totals[0], sums[0]) > np.minimum(totals[1], sums[1]) * (1 + 1e-9)).any():
            raise InputError(
                f"no harvest from {hour(forecast, edges[span.start])} meets both the bounds of '{forecast.name}' and "
                "its totals; change its total_min_kwh or total_max_kwh"
            )
        least, most = np.sort(np.clip(totals, *sums), axis=0)
        sets.append([Polytope(low[[i], span], high[[i], span], least[i], most[i]) for i in range(len(low))])
    return [list(own) for own in zip(*sets, strict=True)]
