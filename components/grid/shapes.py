"""A model's own load shapes, read as OpenDSS reads them."""

from datetime import datetime

import numpy as np

from ..arrays import Floats
from .network import CONSUMER, Network, Shape


def shape_hour(local: datetime, kind: str) -> float:
    """The time in a shape: hours on the local clock since midnight, or for a yearly shape since New Year."""
    days = local.timetuple().tm_yday - 1 if kind == "yearly" else 0
    return 24 * days + local.hour + local.minute / 60 + (local.second + local.microsecond / 1e6) / 3600


class Shapes:
    """The factors on each load's p and q at any hour.

    Point k of a regular shape, counted from 1, holds around k intervals, and the shape repeats. A shape with its own
    hours is interpolated. One that is finer than the step is averaged over the step.
    """

    def __init__(self, shapes: list[Shape]) -> None:
        self._uneven = [shape for shape in shapes if not shape.interval_h]
        # Shapes with the same points in time are looked up together.
        groups: dict[tuple[float, int], list[Shape]] = {}
        for shape in shapes:
            if shape.interval_h:
                groups.setdefault((shape.interval_h, len(shape.p)), []).append(shape)
        self._regular = [
            (
                interval_h,
                np.array([[shape.p, shape.q] for shape in group]).transpose(2, 1, 0).copy(),
                np.concatenate([shape.owners for shape in group]),
                np.repeat(np.arange(len(group)), [len(shape.owners) for shape in group]),
            )
            for (interval_h, _), group in groups.items()
        ]

    def fill(self, factors: Floats, hour: float, step_h: float) -> None:
        """Write the factors for the step that begins at `hour`."""
        for interval_h, table, owners, columns in self._regular:
            first, count = round(hour / interval_h) - 1, round(step_h / interval_h)
            if count > 1:
                point = table.take(range(first, first + count), axis=0, mode="wrap").mean(axis=0)
            else:
                point = table[first % len(table)]
            factors[:, owners] = point[:, columns]
        for shape in self._uneven:
            last = shape.hours[-1]
            at = hour % last if hour > last > 0 else hour
            factors[:, shape.owners] = [[np.interp(at, shape.hours, shape.p)], [np.interp(at, shape.hours, shape.q)]]


def rated_load_kw(
    network: Network, shapes: Shapes, scale: Floats | float, hours: list[float], steps_h: Floats
) -> Floats:
    """The network's own load at rated voltage in each step; `hours` is empty where it follows no shapes."""
    loads = network.loads[network.loads["role"] == CONSUMER]
    weights = np.array(
        [np.bincount(loads["owner"], loads["p"] * (loads["scaled"] == k), len(network.owners)) for k in (0, 1)]
    )
    totals = np.tile(weights.sum(axis=1), (len(steps_h), 1))
    factors = np.ones((2, len(network.owners)))
    for k, hour in enumerate(hours):
        shapes.fill(factors, hour, steps_h[k])
        totals[k] = weights @ factors[0]
    return np.asarray(totals[:, 0] + scale * totals[:, 1], float)
