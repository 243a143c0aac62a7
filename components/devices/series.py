"""A signal played from recorded data."""

from datetime import date, datetime
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from cosim import Duration, InputError, Output

from ..arrays import Floats
from ..times import SECOND, Times
from .origin import origin_ns
from .playback import Gap, Playback, interval_means
from .series_sources import Rows, SeriesSource, Value
from .ticks import TickTable

_HOUR = 3600 * SECOND
_PREVIEW_BLOCK = 2**16


def _read_date(value: object) -> object:
    """Left to itself, pydantic would take a date written as text for its midnight, or the other way round."""
    if isinstance(value, str):
        return (date if len(value.strip()) <= 10 else datetime).fromisoformat(value.strip())
    if value is not None and not isinstance(value, date):
        raise ValueError("should be a date, such as 2019-05-06, or a date and time")
    return value


class Series(SeriesSource):
    """One column of recorded data, or several, played against the run's clock.

    Data finer than the period is averaged over each step, which conserves energy; other data is sampled.
    """

    from_: Annotated[datetime | date | None, BeforeValidator(_read_date), Field(alias="from")] = None
    """The date, or date and time, in the data that is played at the start. A date keeps the time of day."""
    scale: Value = 1.0
    """A factor on every value."""
    interpolate: Literal["hold", "linear", "centered"] = "hold"
    """Between rows, hold the last value or follow a line; "centered" draws it through the intervals' middles."""
    gap_max: Duration | None = None
    """The longest gap to bridge; by default ten rows, but no more than the longer of an hour and one row."""
    fill: Value | Literal["hold"] | None = None
    """What to play in longer gaps and beyond the data: a number, or "hold". By default they are refused."""
    repeat: bool = False
    """Play the data again and again, after its end and before its start."""

    value = Output("", doc="The data, with one element for each column, in its own unit.")

    def setup(self) -> None:
        origin = origin_ns(self, self.from_)
        rows = self._read((origin, origin + self.clock.duration_ns), rescaled=self.scale != 1.0, whole=self.repeat)
        if self.from_ is not None and not rows.dated:
            raise InputError("picks a date, but this data has none and begins with the run; leave it out", key="from")
        self.labels = rows.labels
        self.declare("value", unit=rows.unit or "")
        rows.starts, rows.ends = rows.starts - origin, rows.ends - origin
        if self.scale != 1.0:
            rows.values *= self.scale

        end = self.clock.duration_ns
        playback = Playback.of(rows.starts, rows.ends, rows.values, None if self.repeat else (0, end))
        playback.linear, playback.repeat = self.interpolate != "hold", self.repeat
        playback.centered = rows.interval or self.interpolate == "centered"
        longest = min(10 * rows.step, max(_HOUR, rows.step)) if self.gap_max is None else round(self.gap_max * SECOND)
        wraps = self.repeat and (rows.starts[0] > 0 or rows.ends[-1] < end)
        gaps = playback.gaps(rows.starts[0], rows.ends[-1]) if wraps else playback.gaps(0, end)
        self._report(gaps, longest, rows, origin - self.clock.start_ns)
        playback.close_gaps(longest, self.fill)
        playback.crop(0, end)
        self._playback = playback
        self._ticks = TickTable(self, lambda ticks: playback.at(ticks, self.every_ns, end))
        # Rows written by hand or recorded at events keep their exact times, unless they are finer than the period.
        self._changes: Times | None = None
        if rows.exact and not playback.linear and not self.repeat and (rows.ends - rows.starts).max() >= self.every_ns:
            inside = playback.edges[(playback.edges > 0) & (playback.edges < end)]
            if (inside % self.every_ns).any():
                self._changes = inside

    def advance(self, now: float) -> None:
        if self._changes is None:
            self.value = self._ticks.now()
            return
        self.value = self._playback.values[self._playback.edges.searchsorted(self.clock.now_ns, "right") - 1]
        following = self._changes.searchsorted(self.clock.now_ns, "right")
        self.wake_at(int(self._changes[following]) if following < len(self._changes) else None)

    def preview(self, port: str, edges_ns: Times) -> Floats:
        if self._changes is not None:
            return interval_means(self._playback.edges, self._playback.values, edges_ns)
        every, end = self.every_ns, self.clock.duration_ns
        first, last = (int(tick) for tick in np.clip(edges_ns[[0, -1]], 0, end - 1) // every)
        ticks = np.arange(first, last + 1) * every
        blocks = np.split(ticks, np.arange(_PREVIEW_BLOCK, len(ticks), _PREVIEW_BLOCK))
        return interval_means(
            ticks, np.concatenate([self._playback.at(block, every, end) for block in blocks]), edges_ns
        )

    def history(self, before_ns: int) -> tuple[Playback, str | None]:
        """The scaled rows from `before_ns` ahead of the start to the end, with NaN in every gap, and their unit."""
        origin, span = origin_ns(self, self.from_), (-before_ns, self.clock.duration_ns)
        rows = self._read((origin + span[0], origin + span[1]), rescaled=True, whole=False)
        if not rows.dated or rows.starts[0] >= origin:
            raise InputError(f"'{self.name}' has no dated rows before the run; start the run later")
        past = Playback.of(rows.starts - origin, rows.ends - origin, rows.values * self.scale, span)
        past.crop(*span)
        return past, rows.unit

    def _report(self, gaps: list[Gap], longest: int, rows: Rows, shift: int) -> None:
        """Refuse what the data does not cover, unless `fill` says what to play; tell of what is made up."""

        def when(time_ns: int) -> str:
            return self.clock.local(time_ns + shift).replace(tzinfo=None).isoformat(" ").removesuffix(":00")

        def name(gap: Gap) -> str:
            return f'{self.file}: "{rows.labels[gap.column]}"' if self.file else "the series"

        long = [gap for gap in gaps if gap.outside or gap.end - gap.start > longest]
        if long and self.fill is None:
            gap = next((gap for gap in long if gap.outside), None) or max(long, key=lambda gap: gap.end - gap.start)
            filling = 'set `fill` to a number or "hold"'
            if not gap.outside:
                others = f", the longest of {len(long):,}" * (len(long) > 1)
                raise InputError(
                    f"{name(gap)} has no values from {when(gap.start)} to {when(gap.end)} "
                    f"({self.clock.timezone}){others}. Gaps up to {_spoken(longest)} are bridged: "
                    f'set `gap_max = "{_spoken(gap.end - gap.start)}"`, or {filling}.',
                    key="file",
                )
            known = np.flatnonzero(~np.isnan(rows.values[:, gap.column]))
            if not len(known):
                raise InputError(f"{name(gap)} has no values.", key="file")
            first, last = int(rows.starts[known[0]]), int(rows.ends[known[-1]])
            fixes = "Shorten the run, set `repeat = true`"
            if rows.dated and self.file:
                fixes = f"Move `start`, play another date with `from = {when(first)[:10]}`, set `repeat = true`"
            raise InputError(
                f"{name(gap)} covers {when(first)} to {when(last)}, but the run needs {when(0)} to "
                f"{when(self.clock.duration_ns)} ({self.clock.timezone}). {fixes}, or {filling}.",
                key="file" if self.file else "values",
            )
        bridged = [gap for gap in gaps if not gap.outside and gap.end - gap.start <= longest]
        how = "interpolating" if self.interpolate != "hold" else "holding the last value"
        for some, what in ((bridged, f"bridged by {how}"), (long, f"filled with {self.fill}")):
            if some:
                gap = max(some, key=lambda gap: gap.end - gap.start)
                count = "a gap" if len(some) == 1 else f"{len(some):,} gaps, the longest"
                self.notice(f"{name(gap)} has {count} from {when(gap.start)} to {when(gap.end)}, {what}")


def _spoken(span_ns: int) -> str:
    unit, size = next(
        ((unit, size) for unit, size in (("h", _HOUR), ("min", 60 * SECOND)) if span_ns % size == 0), ("s", SECOND)
    )
    return f"{span_ns / size:.15g} {unit}"
