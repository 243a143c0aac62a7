"""Rows of a series put in order of time: one interval each, with repeats, clock changes and typical years settled."""

from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np

from .cells import Floats, Ints, Mask, show
from .date_order import choose_order, is_unbroken
from .instants import Placement, direction, offset_name, placements, zones_changing_at
from .intervals import (
    calendar_length,
    lengths,
    new_year,
    on_the_clock,
    over_days,
    over_years,
    stated_lengths,
    usual_step,
)
from .names import listed
from .problems import DataError, counted
from .stamps import EMPTY, NO_OFFSET, NO_YEAR, READ, Stamps
from .table import Table
from .timing import Timing
from .zones import DAY, HOUR, NO_TIME, show_span, show_wall, standard_time


@dataclass(frozen=True)
class Choices:
    """What the user has said about the times. `zones` are those that stamps without an offset may be in."""

    zones: list[tzinfo]
    date_order: str | None
    step: int | None
    stamps: str | None
    repeats: str | None
    skipped_hour: str | None
    during: tuple[int, int] | None


@dataclass
class Timeline:
    """Values in order of time, each row holding over `[starts, ends)` in Unix nanoseconds.

    `kind` is "dated", "year" (a typical year), "day" (a typical day) or "elapsed" (counted from the run's start).
    `interval` says that each row is a mean or total over its interval, and not a reading at its start.
    """

    starts: Ints
    ends: Ints
    values: Floats
    step: int
    kind: str
    zone: tzinfo
    interval: bool
    ending: bool


class TimelineBuilder:
    """Builds one timeline, and adds what it had to decide to the table's notices."""

    def __init__(self, table: Table, timing: Timing, values: Floats, choices: Choices) -> None:
        self.table, self.timing, self.values, self.choices = table, timing, values, choices
        self.rows = np.arange(len(values), dtype=np.int32)
        self.ending = timing.ending if choices.stamps is None else choices.stamps == "end"
        self.stated: Ints | None = None
        self.zone = choices.zones[0]
        self.say = table.notices.append
        if self.ending and (timing.step or (timing.stamps and timing.stamps.end is not None)):
            self.ending = False  # the file itself gives each interval's start

    def build(self) -> Timeline:
        if self.timing.stamps is not None:
            return self._from_stamps(self.timing.stamps)
        assert self.timing.elapsed is not None
        elapsed = self.timing.elapsed
        if self.timing.columns:
            self._refuse_unreadable((elapsed == NO_TIME) & (self.table.columns[self.timing.columns[0]] != b""))
        elapsed = elapsed[self._keep_timed(elapsed != NO_TIME)]
        line = self._intervals(elapsed, "elapsed", elapsed)
        begin = self.choices.during[0] if self.choices.during else 0
        return replace(line, starts=line.starts + begin, ends=line.ends + begin)

    def _from_stamps(self, stamps: Stamps) -> Timeline:
        names = " ".join(self.table.names[column] for column in self.timing.columns)
        cells = [self.table.columns[self.timing.columns[0]]]
        why = "the only reading that gives an unbroken series"
        order, notice = choose_order([stamps], cells, names, self.choices.date_order, is_unbroken, why)
        if notice:
            self.say(notice)
        wall = stamps.wall(order)
        yearless = stamps.year == NO_YEAR
        self._refuse_unreadable((wall == NO_TIME) & (stamps.state != EMPTY))
        if not yearless[stamps.state == READ].all():
            self._refuse_unreadable(yearless & (stamps.state == READ))
        if "00yy" in stamps.marks:
            self.say("years written like 0014 are read as 2014")
        if stamps.end is not None:
            end = stamps.end
            length = end.wall(order) - wall if end.dated else (end.clock - stamps.clock - 1) % DAY + 1
            usable = (end.state == READ) & (length > -HOUR) & (length < 400 * DAY)
            self.stated = np.where(usable, length, -HOUR)
        known = self._keep_timed(wall != NO_TIME)
        if not known.all():
            wall, stamps = wall[known], stamps.select(known)
        if not stamps.dated:
            return self._typical_day(stamps)
        if stamps.year[0] == NO_YEAR or _is_spliced_year(stamps, order):
            return self._typical_year(stamps, order)
        placement = self._place(wall, stamps)
        kept = self._keep(~placement.skipped)
        instants, wall = (placement.instants, wall) if kept.all() else (placement.instants[kept], wall[kept])
        if stamps.offset[0] != NO_OFFSET:
            self.zone = timezone(timedelta(seconds=int(stamps.offset[0])))
        line = self._intervals(instants, "dated", wall)
        self._doubt_zone(line, wall, placement, stamps)
        return line

    def _keep(self, rows: Mask) -> Mask:
        if not rows.all():
            self.rows, self.values = self.rows[rows], self.values[rows]
            self.stated = None if self.stated is None else self.stated[rows]
        if not len(self.rows):
            raise DataError("none of its rows has a time. Name the time column with `time`.")
        return rows

    def _keep_timed(self, timed: Mask) -> Mask:
        lost = self.rows[~timed][~np.isnan(self.values[~timed]).all(axis=1)]
        if len(lost):
            self.say(f"left out {counted(len(lost), 'row')} with no time ({self._line(lost[0])})")
        return self._keep(timed)

    def _line(self, row: int) -> str:
        return f"{self.table.line_word} {self.table.lines[row]}"

    def _stamp(self, row: int) -> str:
        return " ".join(show(self.table.columns[column][row]) for column in self.timing.columns)

    def _refuse_unreadable(self, wrong: Mask) -> None:
        if wrong.any():
            row, more = int(wrong.argmax()), int(wrong.sum()) - 1
            raise DataError(
                f'"{self._stamp(row)}" is not a valid time{f", and nor are {more:,} more" * (more > 0)}. Correct it, '
                'or give the form with `time_format`, such as "%d/%m/%Y %H:%M".',
                row,
            )

    def _place(self, wall: Ints, stamps: Stamps) -> Placement:
        step = self.choices.step or self.timing.step or usual_step(wall) or HOUR
        found = list(placements(wall, stamps, self.values, self.choices.zones, step, self.ending, self.timing.counted))
        best = min(found, key=lambda each: each.faults(self.values)) if len(found) > 1 else found[0]
        self.zone = best.zone
        if best.zone != self.choices.zones[0]:
            self.say(f"the times are read as {best.zone}, which fits them better than {self.choices.zones[0]}")
        filled = np.flatnonzero(best.skipped)[~np.isnan(self.values[best.skipped]).all(axis=1)]
        if len(filled) and self.choices.skipped_hour is None:
            row = int(self.rows[filled[0]])
            raise DataError(
                f'"{self._stamp(row)}" does not exist in {best.zone}, where the clocks skip that hour. If the file '
                f'keeps standard time all year, set `timezone = "{offset_name(best.zone, wall[filled[0]])}"`; if it is '
                'in UTC, `timezone = "UTC"`; if those rows only pad the day, `skipped_hour = "drop"`.',
                row,
            )
        if len(filled):
            self.say(f"left out {counted(len(filled), 'row')} in the hour that the clocks skip")
        if best.repeated.any() and not direction(wall):
            self.say(
                "the rows are in no order, so in the hour that occurs twice the first in the file counts as earlier"
            )
        return best

    def _doubt_zone(self, line: Timeline, wall: Ints, placement: Placement, stamps: Stamps) -> None:
        """A gap of exactly an hour at a clock change is the only sign that a file is in another zone than was said."""
        if (stamps.offset != NO_OFFSET).all():
            return
        for gap in np.flatnonzero(line.starts[1:] - line.ends[:-1] == HOUR)[:50]:
            row = int(np.abs(placement.instants - line.ends[gap]).argmin())
            at = int(line.ends[gap] + wall[min(row, len(wall) - 1)] - placement.instants[row])
            if placement.repeated[max(row - 1, 0) : row + 2].any():
                fixed = offset_name(self.zone, at)
                self.say(
                    f"the hour that occurs twice in {self.zone} on {show_wall(at)[:10]} is there only once; if the "
                    f'file keeps standard time all year, set `timezone = "{fixed}"`'
                )
            elif zones := zones_changing_at(at, back=False):
                self.say(
                    f"the hour from {show_wall(at)} is missing, as if the clocks had changed; if the file is in local "
                    f'time, set its zone, such as `timezone = "{zones[0]}"`'
                )

    def _intervals(self, times: Ints, kind: str, wall: Ints) -> Timeline:
        if (np.diff(times) <= 0).any():
            times = self._sort(times, wall, kind)
        step = self.choices.step or self.timing.step or usual_step(times)
        if step is None and self.stated is not None and self.stated[0] > 0:
            step = int(self.stated[0])
        if step is None:
            raise DataError(
                'it has only one time, which does not say how long the value lasts. Set `step`, such as "1 h".'
            )
        stated = bool(self.choices.step or self.timing.step)
        if self.ending:
            spans, irregular = lengths(-times[::-1], step, stated)
            spans = spans[::-1]
        else:
            spans, irregular = lengths(times, step, stated)
            if not stated:
                spans[-1] = calendar_length(int(wall.max()), step, self.zone if kind == "dated" else UTC) or spans[-1]
            if self.stated is not None:
                spans, irregular = stated_lengths(times, self.stated, spans), False
        if irregular:
            self.say(f"the times are irregular; each value lasts until the next, for up to {show_span(10 * step)}")
        starts, ends = (times - spans, times) if self.ending else (times, times + spans)
        if self.ending and self.choices.stamps is None:
            self.say("each time is read as the end of its interval (set `stamps`)")
        elif self.choices.stamps is None and kind == "dated" and not self.timing.interval and step < DAY:
            if wall.min() % DAY == step and wall.max() % DAY == 0:
                self.say(
                    "the times run from one step after midnight to midnight; "
                    'if they end their intervals, set `stamps = "end"`'
                )
        interval = self.timing.interval or self.ending
        return Timeline(starts, ends, self.values, step, kind, self.zone, interval, self.ending)

    def _sort(self, times: Ints, wall: Ints, kind: str) -> Ints:
        order = np.argsort(times, kind="stable")
        times, self.rows, self.values = times[order], self.rows[order], self.values[order]
        self.stated = None if self.stated is None else self.stated[order]
        first = np.r_[True, np.diff(times) > 0]
        if first.all():
            return times
        heads = np.flatnonzero(first)
        low, high = np.fmin.reduceat(self.values, heads), np.fmax.reduceat(self.values, heads)
        clashes = np.flatnonzero((low < high).any(axis=1))
        if len(clashes) and self.choices.repeats is None:
            group = np.flatnonzero(times == times[heads[clashes[0]]])
            raise self._clash(self.rows[group], int(wall[order[group[0]]]), len(clashes), kind)
        known = ~np.isnan(self.values)
        if not len(clashes):
            merged = low
        elif self.choices.repeats == "mean":
            count = np.add.reduceat(known, heads, dtype=np.int64)
            merged = np.add.reduceat(np.where(known, self.values, 0), heads) / np.where(count, count, np.nan)
        else:
            place = np.arange(len(times))[:, None]
            if self.choices.repeats == "first":
                picked = np.minimum.reduceat(np.where(known, place, len(times) - 1), heads)
            else:
                picked = np.maximum.reduceat(np.where(known, place, 0), heads)
            merged = np.where(np.isnan(low), np.nan, np.take_along_axis(self.values, picked, 0))
        again = self.rows[~first]
        self.say(
            f"{counted(len(again), 'row')} with the time of an earlier one counted once ({self._line(again.min())})"
        )
        self._keep(first)
        self.values = merged
        return times[first]

    def _clash(self, rows: np.ndarray, wall: int, count: int, kind: str) -> DataError:
        """The error for rows with the same time and different values, with the fix that most likely applies."""
        fixes: list[str] = []
        example: dict[str, object] | None = None
        zones = zones_changing_at(wall - self.ending, back=True) if len(rows) == 2 and kind == "dated" else []
        if zones:
            others = f" or {listed(zones[1:])}" * (len(zones) > 1)
            fixes.append(
                f'If the clocks went back then, set the file\'s zone, such as `timezone = "{zones[0]}"`{others}.'
            )
            example = {"timezone": zones[0]}
        for name, choices in self._telling_columns(rows)[: int(not zones)]:
            fixes.append(f'To take one of {listed(choices, 8)}, set `where = {{ "{name}" = "{choices[0]}" }}`.')
            example = {"where": {name: choices[0]}}
        if kind == "day":
            fixes.append(
                "If the file holds several days, name its date column with `time`, or set `time = []` and a `step`."
            )
        fixes.append(f'{"Otherwise s" if fixes else "S"}et `repeats` to "first", "last" or "mean".')
        more = f", and so do {count - 1:,} more times" * (count > 1)
        return DataError(
            f'"{self._stamp(rows[1])}" has another value than on {self._line(rows[0])}{more}. {" ".join(fixes)}',
            int(rows[1]),
            example,
        )

    def _telling_columns(self, rows: np.ndarray) -> list[tuple[str, list[str]]]:
        """Columns that tell rows of one time apart and take few values, names before numbers."""
        found = []
        for column, cells in enumerate(self.table.columns[:200]):
            here = list(dict.fromkeys(show(cell) for cell in cells[rows]))
            if len(here) > 1 and column not in self.timing.columns:
                text = self.table.kind(column) == "text"
                if len(np.unique(cells[:100_000])) <= 2 * len(rows) or text:
                    found.append((-len(here), not text, column, here))
        return [(self.table.names[column], here) for _, _, column, here in sorted(found)]

    def _own_zone(self, stamps: Stamps) -> tzinfo | None:
        return None if stamps.offset[0] == NO_OFFSET else timezone(timedelta(seconds=int(stamps.offset[0])))

    def _typical_day(self, stamps: Stamps) -> Timeline:
        self.zone = self._own_zone(stamps) or self.zone
        clock = stamps.clock
        if self.ending:
            clock = np.where(clock == 0, DAY, clock)
        else:
            closing = (clock == DAY) | ((clock == 0) & (np.arange(len(clock)) == len(clock) - 1) & (clock[0] == 0))
            closing[0] = False
            clock = clock[self._keep(~closing)]
        line = self._intervals(clock, "day", clock)
        self.say("it has times of day but no dates, so it is played on every day")
        if self.choices.during is None:
            return line
        starts, ends, rows = on_the_clock(over_days(line.starts, line.ends, self.choices.during), self.zone)
        return replace(line, starts=starts, ends=ends, values=line.values[rows])

    def _typical_year(self, stamps: Stamps, order: str) -> Timeline:
        _, month, day = stamps.calendar(order)
        leap_day = (month == 2) & (day == 29)
        leap = bool((leap_day & ((stamps.clock > 0) | (not self.ending))).any())
        wall = stamps.wall(order, 2000) - new_year(2000)
        if not leap:
            wall -= DAY * (month > 2)
        if self.ending:
            wall[wall == 0] = (365 + leap) * DAY
        if (stamps.offset != NO_OFFSET).all():
            wall -= (stamps.offset - stamps.offset[0]).astype(np.int64) * 10**9
        line = self._intervals(wall, "year", wall + new_year(2001 - leap))
        whole = line.ends[-1] - line.starts[0] >= 360 * DAY and line.step < DAY
        self.zone = self._own_zone(stamps) or (standard_time(self.zone) if whole else self.zone)
        self.say(
            f"it is a typical year, played by month and day in {self.zone}"
            + ("" if leap else "; 29 February repeats the 28th")
        )
        if self.choices.during is None:
            first = new_year(2001 - leap)
            return replace(line, starts=line.starts + first, ends=line.ends + first, zone=self.zone)
        starts, ends, rows = on_the_clock(over_years(line.starts, line.ends, leap, self.choices.during), self.zone)
        return replace(line, starts=starts, ends=ends, values=line.values[rows], zone=self.zone)


def _is_spliced_year(stamps: Stamps, order: str) -> bool:
    """Whether the rows make one year, with each month taken from a year of its own."""
    if len(stamps.year) > 10**6 or len(stamps.year) < 365:
        return False
    year, month, day = stamps.calendar(order)
    inside = (day > 1) & (day < 28)  # the rows at a month's ends may carry the year of its neighbour
    pairs = np.unique(year[inside].astype(np.int64) * 12 + month[inside] - 1)
    return len(pairs) == 12 and len(np.unique(pairs % 12)) == 12 and bool((np.diff(pairs) != 1).any())
