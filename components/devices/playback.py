"""Playing sampled data on a simulation's steps: gaps, holding, interpolation, averaging and repetition."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..times import Times


class Gap(NamedTuple):
    """A span in which a column has no value. It is `outside` if no value comes before it, or none after."""

    column: int
    start: int
    end: int
    outside: bool


def interval_means(edges: Times, values: Floats, bounds: Times) -> Floats:
    """The means, between rising `bounds`, of a signal that holds `values[i]` from `edges[i]` to the next edge.

    Each mean is a sum over its own interval alone, so it is the same wherever the bounds begin, and an interval inside
    one row gives that row's value exactly. The first and last values hold beyond the edges.
    """
    inner = edges[np.searchsorted(edges, bounds[0], "right") : np.searchsorted(edges, bounds[-1])]
    cuts = np.sort(np.r_[bounds, inner], kind="stable")
    cuts = cuts[np.r_[True, np.diff(cuts) > 0]]
    rows = np.clip(np.searchsorted(edges, cuts, "right") - 1, 0, len(values) - 1)
    first = np.searchsorted(cuts, bounds)
    means: Floats = values[rows[first[:-1]]]
    mixed = np.diff(first) > 1
    if mixed.any():
        pieces = np.diff(cuts, append=cuts[-1] + 1)
        sums = np.add.reduceat(values[rows] * pieces[:, None], first)[:-1]
        means[mixed] = sums[mixed] / np.diff(bounds)[mixed, None]
    return means


@dataclass
class Playback:
    """Rows of values that follow each other with no room between: row `i` lasts from `edges[i]` to `edges[i + 1]`.

    Attributes:
        lengths: How long each row's own interval was. Rows shorter than a step are averaged.
        linear: Interpolate between rows, which stand at their starts, or if `centered` at their middles.
        repeat: Begin again at the last edge.
        flat: For each value, whether it fills a long gap, towards which nothing is interpolated.
    """

    edges: Times
    values: Floats
    lengths: Times
    linear: bool = False
    centered: bool = False
    repeat: bool = False
    flat: NDArray[np.bool_] | None = None

    @classmethod
    def of(cls, starts: Times, ends: Times, values: Floats, cover: tuple[int, int] | None) -> "Playback":
        """Rows with room between them, which becomes rows of NaN; so does the rest of the span `cover`."""
        low, high = (min(cover[0], starts[0]), max(cover[1], ends[-1])) if cover else (starts[0], ends[-1])
        before = np.r_[low, ends]
        room = np.flatnonzero(before < np.r_[starts, high])
        edges, lengths = np.r_[starts, high], ends - starts
        if len(room):
            edges = np.insert(edges, room, before[room])
            lengths = np.insert(lengths, room, np.iinfo(np.int64).max)
            values = np.insert(values, room, np.nan, axis=0)
        return cls(edges, values, lengths)

    def gaps(self, low: int, high: int) -> list[Gap]:
        """The gaps that reach into a span, in order of time."""
        found = []
        for column in np.flatnonzero(np.isnan(self.values).any(axis=0)).tolist():
            first, after = self._runs(column)
            inside = (self.edges[after] > low) & (self.edges[first] < high)
            for begin, end in zip(first[inside].tolist(), after[inside].tolist(), strict=True):
                outside = begin == 0 or end == len(self.values)
                found.append(Gap(column, int(self.edges[begin]), int(self.edges[end]), outside))
        return sorted(found, key=lambda gap: gap.start)

    def _runs(self, column: int) -> tuple[Times, Times]:
        """The first row of each run of NaN in a column, and the row after it."""
        turns = np.flatnonzero(np.diff(np.isnan(self.values[:, column]), prepend=False, append=False))
        return turns[::2], turns[1::2]

    def close_gaps(self, longest: int, fill: float | Literal["hold"] | None) -> None:
        """Bridge gaps up to `longest`, by holding or interpolating. The others get `fill`, or the last value."""
        for column in np.flatnonzero(np.isnan(self.values).any(axis=0)).tolist():
            values = self.values[:, column]
            first, after = self._runs(column)
            holes, run = np.flatnonzero(np.isnan(values)), np.repeat(np.arange(len(first)), after - first)
            short = (self.edges[after] - self.edges[first] <= longest) & (first > 0) & (after < len(values))
            values[holes] = values[np.where(first > 0, first - 1, np.minimum(after, len(values) - 1))[run]]
            bridged, filled = holes[short[run]], holes[~short[run]]
            if self.linear and len(bridged):
                left, right = first[run][short[run]] - 1, after[run][short[run]]
                share = (self._knots(bridged) - self._knots(left)) / (self._knots(right) - self._knots(left))
                values[bridged] += share * (values[right] - values[left])
            if isinstance(fill, float | int):
                values[filled] = fill
            if self.linear and len(filled):
                self.flat = np.zeros(self.values.shape, bool) if self.flat is None else self.flat
                self.flat[filled, column] = True

    def crop(self, low: int, high: int) -> None:
        """Let go of the rows that a span does not need."""
        first = max(int(np.searchsorted(self.edges, low, "right")) - 2, 0)
        after = min(int(np.searchsorted(self.edges, high)) + 1, len(self.values))
        if not self.repeat and 2 * (after - first) < len(self.values):
            self.edges = self.edges[first : after + 1].copy()
            self.values, self.lengths = self.values[first:after].copy(), self.lengths[first:after].copy()
            self.flat = None if self.flat is None else self.flat[first:after].copy()

    def at(self, ticks: Times, every: int, end: int) -> Floats:
        """The values at steps `every` apart. Finer data gives the mean up to the next step, or to `end`."""
        rows = self._row(ticks)
        values = self._interpolated(ticks, rows) if self.linear else self.values[self._wrap(rows)]
        bounds = np.minimum(np.r_[ticks, ticks[-1] + every], end)
        last = self._row(bounds[1:] - 1)
        finer = (last > rows) & (np.minimum(self.lengths[self._wrap(rows)], self.lengths[self._wrap(last)]) < every)
        finer |= last > rows + 1
        # A few steps at a time, since each may cover very many rows.
        size = max(1, int(2**20 * len(ticks) // ((last[-1] - rows[0] + 1) * self.values.shape[1])))
        for first in range(0, len(ticks) if finer.any() else 0, size):
            part = slice(first, first + size)
            covered = np.arange(rows[part][0], last[part][-1] + 1)
            means = interval_means(
                self._edge(covered), self.values[self._wrap(covered)], bounds[first : first + size + 1]
            )
            values[part][finer[part]] = means[finer[part]]
        return values

    # With `repeat`, rows are numbered on through the repetitions.

    def _row(self, times: Times) -> Times:
        if not self.repeat:
            return np.clip(np.searchsorted(self.edges, times, "right") - 1, 0, len(self.values) - 1)
        turn, within = np.divmod(times - self.edges[0], self.edges[-1] - self.edges[0])
        rows: Times = turn * len(self.values) + np.searchsorted(self.edges, within + self.edges[0], "right") - 1
        return rows

    def _wrap(self, rows: Times) -> Times:
        return rows % len(self.values) if self.repeat else np.clip(rows, 0, len(self.values) - 1)

    def _edge(self, rows: Times) -> Times:
        if not self.repeat:
            return self.edges[np.clip(rows, 0, len(self.values))]
        turn, within = np.divmod(rows, len(self.values))
        edges: Times = self.edges[within] + turn * (self.edges[-1] - self.edges[0])
        return edges

    def _knots(self, rows: Times) -> Times:
        start = self._edge(rows)
        return start + (self._edge(rows + 1) - start) // 2 if self.centered else start

    def _interpolated(self, times: Times, rows: Times) -> Floats:
        left = rows - (times < self._knots(rows))
        start, span = self._knots(left), self._knots(left + 1) - self._knots(left)
        before, after = self.values[self._wrap(left)], self.values[self._wrap(left + 1)]
        with np.errstate(invalid="ignore"):  # a recorded limit may be infinite
            values: Floats = before + ((times - start) / np.maximum(span, 1))[:, None] * (after - before)
        held = ~np.isfinite(values)
        if self.flat is not None:
            held |= self.flat[self._wrap(left)] | self.flat[self._wrap(left + 1)]
        return np.where(held, self.values[self._wrap(rows)], values)
