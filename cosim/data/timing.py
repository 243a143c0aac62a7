"""Which columns of a table tell the time, and reading them together."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np

from .cells import Floats, Ints, show
from .clocks import DAY_ZERO, HOUR_RANGE, numeric_clock, written_clock
from .names import listed
from .numeric_stamps import numeric_stamps
from .problems import DataError
from .stamps import EMPTY, NO_OFFSET, READ, UNREADABLE, Stamps, month_number, read_stamps, rewrite
from .table import Table
from .time_words import ASIDE, ENDS, FILLER, SPANS, STARTS, TIME, elapsed_unit, parts_named, says_end, time_words
from .zones import DAY, HOUR, MINUTE, NO_TIME, abbreviation_offset, zones_in_name

_PERIODS = (
    (23, 25, HOUR),
    (46, 50, 30 * MINUTE),
    (92, 100, 15 * MINUTE),
    (138, 150, 10 * MINUTE),
    (276, 300, 5 * MINUTE),
)


@dataclass
class Timing:
    """The time of each row as the file writes it: `stamps`, or else `elapsed` since the start of the run."""

    columns: list[int]
    stamps: Stamps | None = None
    elapsed: Ints | None = None
    form: str = ""
    ending: bool = False  # the stamps mark the ends of intervals
    interval: bool = False  # a row stands for an interval, and not for an instant
    counted: bool = False  # the times of day may be counts of periods since midnight, which ignore clock changes
    beside_local: bool = False  # another column gives the same times as local
    step: int | None = None
    end_columns: list[int] = field(default_factory=list)


class TimeReader:
    """Reads times from a table. `numbers` gives a column's numbers, with NaN for anything else."""

    def __init__(self, table: Table, numbers: Callable[[int], Floats], zone: tzinfo, pattern: str | None) -> None:
        self.table = table
        self.numbers = numbers
        self.zone = zone
        self.pattern = pattern
        self.words = [time_words(name) for name in table.names]
        self.parts = parts_named(table.names[:2000])

    def kind(self, column: int) -> str:
        if self.pattern:
            cells = np.array([cell.encode() for cell in self.table.sample(column, 9)] or [b""])
            if np.isin(rewrite(cells, self.pattern), (b"", b"unreadable")).mean() < 0.5:
                return "datetime"
        kind, sample = self.table.kind(column), self.table.sample(column)
        if kind == "datetime" and all(cell.startswith(DAY_ZERO) for cell in sample):
            return "clock"
        hourly = self.parts[column : column + 1] in (["hour"], ["period"]) or "time" in self.words[column]
        return "clock" if hourly and sample and all(map(HOUR_RANGE.fullmatch, sample)) else kind

    def series_timing(self, chosen: Sequence[int] | None, values: Sequence[int], step: int | None) -> Timing | None:
        """The timing of a series: from the `chosen` columns, or from those found among all but the `values`."""
        among = [c for c in range(min(len(self.words), 2000)) if c not in values] if chosen is None else list(chosen)
        kinds = {column: self.kind(column) for column in among}
        dates = [column for column in among if kinds[column] in ("datetime", "date")]
        dates = dates or [c for c in among if kinds[c] == "number" and self._is_numeric_date(c, chosen is not None)]
        if dates:
            date = self._best(dates, kinds)
            timing = self._from_date(date, [c for c in among if c not in dates], kinds, step, chosen is not None)
            self._add_ends(timing, dates, kinds)
            timing.beside_local = "local" not in self.words[date] and any("local" in self.words[c] for c in dates)
        else:
            found = self._from_parts(among, kinds, step, chosen is not None)
            if found is None:
                return None
            timing = found
        spoken = set().union(*(self.words[column] for column in timing.columns))
        if timing.stamps and timing.stamps.end is not None:
            timing.interval = True
        elif timing.step is None and (says_end(spoken) or self._has_hour_24(timing)):
            timing.ending = timing.interval = True
        if timing.stamps:
            self._apply_zone_column(timing.stamps, timing.columns[0])
        return timing

    def moment(self, columns: Sequence[int]) -> Stamps:
        """The stamps in one column, or in a column of dates and one of times."""
        stamps = self._stamps(columns[0])[0]
        if len(columns) > 1:
            stamps.take_clock(self._clock(columns[1]))
        self._apply_zone_column(stamps, columns[0])
        return stamps

    def named_like_time(self, values: Sequence[int]) -> str | None:
        """A column, other than the `values`, whose name suggests that it tells the time."""
        return next(
            (self.table.names[c] for c, spoken in enumerate(self.words) if spoken & TIME and c not in values),
            None,
        )

    @staticmethod
    def _has_hour_24(timing: Timing) -> bool:
        if timing.stamps is None:
            return False
        clock = timing.stamps.clock[timing.stamps.state == READ]
        return bool(len(clock) and clock.max() >= DAY and clock.min() > 0)

    def _is_numeric_date(self, column: int, chosen: bool) -> bool:
        sample = [cell.replace(",", ".") for cell in self.table.sample(column, 20)]
        try:
            values = np.array(sample, dtype=float)
        except ValueError:
            return False
        read = numeric_stamps(values)
        if read is None:
            return False
        if read[1] == "spreadsheet days" and (elapsed_unit(self.table.names[column]) or self.parts[column]) not in (
            None,
            "day",
        ):
            return False
        named = self.words[column] & (TIME | STARTS | ENDS) or self.parts[column] in ("day", "hour", "period")
        if read[1] == "spreadsheet days" and not self.words[column] & {"time", "date", "datetime", "timestamp"}:
            named = bool(named) and bool((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())
        rising = column == 0 and read[1] != "spreadsheet days" and len(values) > 2 and (np.diff(values) > 0).all()
        return bool(chosen or named or rising)

    def _best(self, columns: list[int], kinds: dict[int, str]) -> int:
        """Of several columns of stamps, the one that marks each row's start least ambiguously."""

        def merit(column: int) -> tuple[int, ...]:
            sample, spoken = self.table.sample(column), self.words[column]
            absolute = "utc" in spoken or "gmt" in spoken or bool(re.search(r":\d\d.*(Z|[-+]\d\d:?\d*)$", sample[0]))
            varied = 4 * len(set(sample)) > most
            timed = kinds[column] != "date"
            return not spoken & ASIDE, varied, timed, not says_end(spoken), absolute, "local" not in spoken, -column

        most = max(len(set(self.table.sample(column))) for column in columns)
        best = max(columns, key=merit)
        others = [c for c in columns if c != best and merit(c)[:4] == merit(best)[:4]]
        if others:
            names = self.table.names
            self.table.notices.append(
                f'the time is read from "{names[best]}", and not from {listed([names[c] for c in others])} (set `time`)'
            )
        return best

    def _stamps(self, column: int) -> tuple[Stamps, str]:
        cells = self.table.columns[column]
        if self.pattern and self.kind(column) == "datetime":
            return read_stamps(rewrite(cells, self.pattern), self.zone), ""
        if self.table.kind(column) == "number" and (read := numeric_stamps(self.numbers(column))):
            lost = np.flatnonzero(read[0].state == EMPTY)
            read[0].state[lost[read_stamps(cells[lost], self.zone).state != EMPTY]] = UNREADABLE
            return read
        return read_stamps(cells, self.zone), ""

    def _clock(self, column: int) -> Stamps:
        """Times of day: as text, or as numbers that are fractions of a day, hours or HHMM."""
        if self.table.kind(column) != "number":
            return written_clock(self.table.columns[column], self.zone)
        stamps = numeric_clock(self.numbers(column), self.parts[column : column + 1] == ["hour"])
        if stamps is None:
            raise DataError(
                f'the numbers in "{self.table.names[column]}" are not times of day (hours, HHMM or fractions of a '
                "day). Name the time columns with `time`, or set `time = []` and a `step`."
            )
        return stamps

    def _from_date(self, date: int, among: list[int], kinds: dict[int, str], step: int | None, chosen: bool) -> Timing:
        stamps, form = self._stamps(date)
        timing = Timing([date], stamps, form=form)
        if not stamps.clock[stamps.state == READ].any():
            stamps.timed = False
            self._add_time_of_day(timing, stamps, among, kinds, step, chosen)
        return timing

    def _add_time_of_day(
        self, timing: Timing, stamps: Stamps, among: list[int], kinds: dict[int, str], step: int | None, chosen: bool
    ) -> None:
        numeric = [column for column in among if kinds[column] == "number"]
        if stamps.dated and not chosen and _one_row_a_day(stamps):
            # The time of a day's peak, or its hours of sun, are data.
            among = [c for c in among if self.words[c] <= TIME | FILLER | STARTS | ENDS and kinds[c] == "clock"]
            numeric = []
        parts = {part: column for column in reversed(numeric) if (part := self.parts[column])}
        clocks = [column for column in among if kinds[column] == "clock" and not self.words[column] & ASIDE]
        if clocks:
            clock = self._best(clocks, kinds)
        else:
            named = [c for c in numeric if self.words[c] and self.words[c] <= TIME | FILLER | {"day"}]
            named = [c for c in named if not self.parts[c]] or (numeric if chosen and "period" not in parts else [])
            clock = parts.get("hour", named[0] if named else -1)
        if clock >= 0:
            stamps.take_clock(self._clock(clock))
            timing.columns.append(clock)
            timing.counted = kinds[clock] == "number"
            ends = [column for column in clocks if column != clock and says_end(self.words[column])]
            if ends and not says_end(self.words[clock]):
                stamps.end, timing.end_columns = self._clock(ends[0]), ends[:1]
            if not (stamps.clock % HOUR).any():
                self._add_minutes(timing, stamps, parts)
        elif "period" in parts:
            number = self._whole(parts["period"], stamps)
            number -= int(number[stamps.state == READ].min(initial=1) > 0)
            timing.step = step or next((size for low, high, size in _PERIODS if low <= number.max() + 1 <= high), None)
            if timing.step is None:
                name = self.table.names[parts["period"]]
                raise DataError(f'the length of the periods in "{name}" is not clear. Set `step`, such as "30 min".')
            stamps.clock, stamps.timed, timing.counted, timing.interval = number * timing.step, True, True, True
            timing.columns.append(parts["period"])

    def _add_minutes(self, timing: Timing, stamps: Stamps, parts: dict[str, int]) -> None:
        """Minutes and seconds, or numbered parts of an hour, after a column of whole hours."""
        ending = self._has_hour_24(timing) or says_end(self.words[timing.columns[-1]])
        finer = parts.get("minute", parts.get("period"))
        if finer is None:
            return
        number = self._whole(finer, stamps)
        read = number[stamps.state == READ]
        if "minute" in parts and read.max(initial=0) <= 60 and not (ending and len(np.unique(read)) == 1):
            stamps.clock += number * MINUTE - ending * HOUR
            timing.ending = timing.interval = bool(read.max(initial=0) == 60)
            if ending and not timing.ending and len(read):
                timing.step, timing.interval = int(np.diff(np.unique(read)).min()) * MINUTE, True
        elif "minute" not in parts and read.min(initial=1) == 1 and read.max(initial=0) in (2, 4, 6, 12):
            timing.step, timing.interval = HOUR // int(read.max()), True
            stamps.clock += (number - 1) * timing.step - ending * HOUR
        else:
            return
        timing.columns.append(finer)
        if "second" in parts:
            stamps.clock += np.rint(np.nan_to_num(self.numbers(parts["second"])) * 1e6).astype(np.int64) * 1000
            timing.columns.append(parts["second"])

    def _whole(self, column: int, stamps: Stamps) -> Ints:
        """A column of whole numbers or names of months; rows with anything else are marked in `stamps`."""
        values = self.numbers(column)
        if self.table.kind(column) == "text":
            distinct, which = np.unique(self.table.columns[column], return_inverse=True)
            values = np.array([month_number(show(name)) or np.nan for name in distinct])[which]
        wrong = ~((values >= 0) & (values < 10_000) & (values % 1 == 0))
        state = np.where(self.table.columns[column] == b"", EMPTY, UNREADABLE)
        stamps.state[wrong] = np.maximum(stamps.state, state)[wrong]
        return np.where(wrong, 1, values).astype(np.int64)

    def _from_parts(self, among: list[int], kinds: dict[int, str], step: int | None, chosen: bool) -> Timing | None:
        parts = {
            part: c for c in reversed(among) if (part := self.parts[c]) and (kinds[c] == "number" or part == "month")
        }
        if not parts and ((chosen and len(among) >= 3) or self._begins_with_calendar(kinds)):
            order = ("year", "month", "day", "hour", "minute", "second")
            parts = dict(zip(order, among if chosen else among[:4], strict=False))
            for part, column in parts.items():
                self.parts[column] = part
        stamps = Stamps.blank(len(self.table.lines))
        timing = Timing([], stamps)
        if "month" not in parts and "day" in parts and ("year" in parts or self.numbers(parts["day"]).max() > 31):
            parts["day_of_year"] = parts.pop("day")
        if "month" in parts or "day_of_year" in parts:
            stamps.dated = True
            wanted = ("year", "month", "day") if "month" in parts else ("year", "day_of_year")
            timing.columns = [parts[part] for part in wanted if part in parts]
            for part in set(wanted) & set(parts) - {"day_of_year"}:
                getattr(stamps, part)[:] = self._whole(parts[part], stamps)
            if "year" in parts and stamps.year.max() < 100:
                stamps.marks.add("yy")
            if "month" not in parts:
                _set_day_of_year(stamps, self._whole(parts["day_of_year"], stamps) - 1)
            rest = [column for column in among if column not in timing.columns]
            self._add_time_of_day(timing, stamps, rest, kinds, step, chosen)
            if "month" in parts and "day" not in parts and stamps.timed:
                raise DataError("it has months and hours but no days. Name the time columns with `time`.")
            return timing
        return self._without_dates(timing, stamps, among, kinds, parts, step, chosen)

    def _begins_with_calendar(self, kinds: dict[int, str]) -> bool:
        """Whether a table with no header begins with year, month, day and hour, as weather files (EPW) do."""
        if self.table.names[:4] != ["1", "2", "3", "4"] or any(kinds.get(column) != "number" for column in range(4)):
            return False
        limits = ((1901, 2100), (1, 12), (1, 31), (0, 24))
        return all(np.isin(self.numbers(c), range(low, high + 1)).all() for c, (low, high) in enumerate(limits))

    def _without_dates(
        self,
        timing: Timing,
        stamps: Stamps,
        among: list[int],
        kinds: dict[int, str],
        parts: dict[str, int],
        step: int | None,
        chosen: bool,
    ) -> Timing | None:
        hours = self.numbers(parts["hour"]) if "hour" in parts else None
        if hours is not None and len(hours) in (8760, 8784) and (np.diff(hours) == 1).all() and hours[0] in (0, 1):
            day, hour = np.divmod(np.arange(len(hours)), 24)
            _set_day_of_year(stamps, day)
            stamps.clock, stamps.dated, stamps.timed = hour * HOUR, True, True
            return Timing([parts["hour"]], stamps, form="hours of the year", interval=True, step=HOUR)
        of_day = hours is not None and np.nanmax(hours) <= 24 and self.table.names[parts["hour"]].lower() != "hours"
        if of_day or "clock" in kinds.values():
            self._add_time_of_day(timing, stamps, among, kinds, step, False)
            if timing.columns and stamps.clock.max() > DAY + HOUR:
                elapsed = np.where(stamps.state == READ, stamps.clock, NO_TIME)
                return Timing(timing.columns[:1], elapsed=elapsed, form="since the start")
            return timing if timing.columns else None
        for column in among:
            unit = elapsed_unit(self.table.names[column]) if kinds[column] == "number" else None
            if unit and (chosen or column == 0 or self.words[column] & TIME):
                values = self.numbers(column) * SPANS[unit]
                known = np.abs(values) < 4e18
                elapsed = np.where(known, np.rint(np.where(known, values, 0) / 1000).astype(np.int64) * 1000, NO_TIME)
                return Timing([column], elapsed=elapsed, form=f"{unit} since the start")
        return None

    def _add_ends(self, timing: Timing, dates: list[int], kinds: dict[int, str]) -> None:
        first = timing.columns[0]
        ends = [c for c in dates if c != first and kinds[c] == kinds[first] and says_end(self.words[c])]
        if ends and len(timing.columns) == 1 and timing.stamps and timing.stamps.timed:
            zones = zones_in_name(self.table.names[first], self.zone)
            ends = [
                column for column in ends if len(set(self.table.sample(column))) >= len(set(self.table.sample(first)))
            ]
            alike = [column for column in ends if zones_in_name(self.table.names[column], self.zone) in (zones, [])]
            if alike and not says_end(self.words[first]):
                timing.stamps.end, timing.end_columns = self._stamps(alike[0])[0], alike[:1]

    def _apply_zone_column(self, stamps: Stamps, column: int) -> None:
        """Take the offset from a column of abbreviations (PST, PDT) or offsets beside stamps that have none."""
        named = [
            c
            for c, spoken in enumerate(self.words)
            if spoken & {"timezone", "tz", "zeitzone"} or {"time", "zone"} <= spoken
        ]
        if not named or (stamps.offset[stamps.state == READ] != NO_OFFSET).all():
            return
        if zones_in_name(self.table.names[column], self.zone):
            return
        source = min(named, key=lambda other: (other < column, abs(other - column)))
        distinct, which = np.unique(self.table.columns[source], return_inverse=True)
        for number, cell in enumerate(distinct[:50]):
            rows = (which == number) & (stamps.offset == NO_OFFSET)
            offset = abbreviation_offset(show(cell).lower(), self.zone)
            zones = zones_in_name(re.sub(r"^(?=[-+]\d)", "UTC", show(cell)), self.zone)
            if offset is not None:
                stamps.offset[rows] = offset
            elif zones:
                stamps.zones.append((zones[0], rows))


def _one_row_a_day(stamps: Stamps) -> bool:
    days = (stamps.year[:5000].astype(np.int64) * 100 + stamps.month[:5000]) * 100 + stamps.day[:5000]
    return len(np.unique(days)) == len(days) > 2


def _set_day_of_year(stamps: Stamps, day: Ints) -> None:
    """Fill in month and day from the days since 1 January."""
    years = stamps.calendar("ymd")[0].astype(np.int64)
    years = np.where(years < 0, 2000 if day.max() == 365 else 2001, years)
    dates = (years - 1970).astype("M8[Y]").astype("M8[D]") + day
    stamps.state[(day < 0) | (dates.astype("M8[Y]").astype(np.int64) != years - 1970)] = UNREADABLE
    months = dates.astype("M8[M]")
    stamps.month[:], stamps.day[:] = months.astype(np.int64) % 12 + 1, (dates - months).astype(np.int64) + 1
