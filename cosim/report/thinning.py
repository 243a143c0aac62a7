"""Making long signals short enough to draw. A signal is rows of values, each of which holds until the next row."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.int64]
Rows = tuple[Times, NDArray[Any]]


def keep_peaks(times: Times, values: NDArray[Any], width_ns: int) -> Rows:
    """Replace the rows in each interval of this width by two, which hold each column's lowest and highest value.

    The extreme that is nearer to the interval's last value comes second. That last row is kept too where it goes on
    to hold for more than an interval. An interval with up to three rows stays as it is, so a second pass changes
    nothing. NaN survives only where it fills an interval.
    """
    if not len(times):
        return times, values
    first = np.flatnonzero(np.diff(times // width_ns, prepend=times[0] // width_ns - 1))
    count = np.diff(first, append=len(times))
    crowded, last = count > 3, first + count - 1
    low, high = np.fmin.reduceat(values, first)[crowded], np.fmax.reduceat(values, first)[crowded]
    keep = np.repeat(~crowded, count)
    first, last = first[crowded], last[crowded]
    middle = (first + last) // 2
    lingers = np.diff(times, append=times[-1] + width_ns + 1)[last] > width_ns
    keep[first] = keep[middle] = keep[last[lingers]] = True
    rising, place, thinned = values[last] - low >= high - values[last], np.cumsum(keep) - 1, values[keep]
    thinned[place[first]], thinned[place[middle]] = np.where(rising, low, high), np.where(rising, high, low)
    return times[keep], thinned


class Thinner:
    """Gathers blocks of rows over a span of time, and keeps two or three for each of `intervals` parts of it."""

    def __init__(self, span_ns: int, intervals: int) -> None:
        self._width_ns, self._most = max(-(-span_ns // intervals), 1), 2 * intervals
        self.times: Times = np.empty(0, np.int64)
        self.values: NDArray[Any] = np.empty((0, 0))

    def add(self, times: Times, values: NDArray[Any]) -> None:
        """Take the next block."""
        if len(self.times):
            times, values = np.concatenate([self.times, times]), np.concatenate([self.values, values])
        crowded = len(times) > self._most
        self.times, self.values = keep_peaks(times, values, self._width_ns) if crowded else (times, values)


def thin(blocks: Iterable[Rows], span_ns: int, intervals: int) -> Rows:
    """Return a signal as it is if it has at most two rows per interval, and otherwise thinned so that peaks survive."""
    thinner = Thinner(span_ns, intervals)
    for times, values in blocks:
        thinner.add(times, values)
    return thinner.times, thinner.values


def means(blocks: Iterable[Rows], edges_ns: Times) -> NDArray[np.float64]:
    """Return the mean over time of a signal of one column between each pair of edges. NaN counts as 0."""
    totals = np.zeros(len(edges_ns) - 1)

    def add(times: Times, values: NDArray[Any], until_ns: int) -> None:
        cuts = np.union1d(times, edges_ns[(edges_ns > times[0]) & (edges_ns < until_ns)])
        areas = values[np.searchsorted(times, cuts, "right") - 1] * np.diff(cuts, append=until_ns)
        totals[:] += np.bincount(np.searchsorted(edges_ns, cuts, "right") - 1, areas, len(edges_ns))[:-1]

    held: Rows | None = None
    for times, values in blocks:
        if len(times):
            if held is not None:
                add(*held, int(times[0]))
            held = times, np.nan_to_num(values[:, 0])
    if held is not None:
        add(*held, int(edges_ns[-1]))
    return totals / np.diff(edges_ns)


def rates(blocks: Iterable[Rows], stride: int) -> Rows:
    """Return how fast a running total grows per second, from every `stride`-th row to the next, and to the last."""
    picked, seen, last = list[Rows](), 0, list[Rows]()
    for times, values in blocks:
        if len(times):
            picked.append((times[-seen % stride :: stride].copy(), values[-seen % stride :: stride].copy()))
            seen, last = seen + len(times), [(times[-1:], values[-1:])]
    if seen < 2:
        return np.empty(0, np.int64), np.empty((0, 1))
    picked += last if (seen - 1) % stride else []
    times, totals = np.concatenate([t for t, _ in picked]), np.concatenate([v for _, v in picked])
    return times[:-1], np.diff(totals, axis=0) / np.diff(times)[:, None] * 1e9


def outline(x: NDArray[Any], y: NDArray[Any], most: int) -> NDArray[np.intp]:
    """Return the indices of at most `most` points, in their order: the lowest and highest of each group along x."""
    if len(x) <= most:
        return np.arange(len(x))
    groups = np.array_split(np.argsort(x, kind="stable"), most // 2)
    low, high = np.where(np.isnan(y), np.inf, y), np.where(np.isnan(y), -np.inf, y)
    return np.unique([index for g in groups for index in (g[low[g].argmin()], g[high[g].argmax()])])


def join_spans(rows: NDArray[Any], begin: Times, end: Times, most: int) -> tuple[NDArray[np.intp], Times]:
    """Close the shortest gaps between the spans of each row, until `most` spans are left, or one a row.

    Returns the index of the span with which each joined one begins, and where it ends.
    """
    order = np.lexsort((begin, rows))
    gaps = np.where(rows[order[1:]] == rows[order[:-1]], begin[order[1:]] - end[order[:-1]], np.inf)
    widest = np.argsort(-gaps, kind="stable")[: max(most - 1, int(np.isinf(gaps).sum()))]
    firsts = np.concatenate([[0], np.sort(widest) + 1])
    return order[firsts], np.maximum.reduceat(end[order], firsts)
