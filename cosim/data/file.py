"""`DataFile`, the one reader of recorded data."""

import copy
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..times import SECOND
from . import names
from .cells import Floats, show
from .columns import NumberReader, select_rows
from .day_rows import one_time_a_row
from .formats import open_table
from .moments import read_moments
from .problems import DataError, OpenChoice
from .quantities import as_power, common_unit, known_unit
from .stamps import NO_OFFSET
from .timeline import Choices, TimelineBuilder
from .timing import TimeReader, Timing
from .zones import are_alike, read_zone, zones_in_name

Column = str | int
Cell = str | float | bool


@dataclass(kw_only=True)
class TimeOrigin:
    """Where a series' times came from, for `cosim inspect`."""

    columns: list[str]
    form: str
    kind: str
    ending: bool
    zone: tzinfo
    zone_stated: bool  # by the file or the caller, and not just the default


@dataclass(kw_only=True)
class Series:
    """Columns of a file in order of time.

    Attributes:
        values: Rows x columns, with NaN where one is missing.
        starts_ns, ends_ns: Each row holds from its start until its end, in Unix nanoseconds.
        step_ns: The usual length of a row.
        labels: The columns' names, without their units.
        unit: The unit of the values, or None if it is unknown.
        written_unit: The header's unit, where the caller gave another; otherwise None.
        interval: Whether the file shows each row to be a mean over its interval, and not a reading at its start.
        elapsed: Whether the times count from the start of `during_ns`, as the file has no clock or calendar.
    """

    values: Floats
    starts_ns: NDArray[np.int64]
    ends_ns: NDArray[np.int64]
    step_ns: int
    labels: list[str]
    unit: str | None
    written_unit: str | None
    interval: bool
    elapsed: bool
    _origin: TimeOrigin = field(repr=False)


class DataFile:
    """A table of recorded data in a CSV file or a relative of one, a workbook, Parquet or JSON, packed or not.

    A column is given by its name, in any letter case and with or without its unit, or by its number from 1. Whatever
    cannot be read safely raises `InputError`, which names the line and the option that settles it. Whatever was
    inferred or left out is in `notices`, which grows as columns are read.

    Args:
        path: The file. Its kind is told from its content.
        timezone: The zone of times that state none: an IANA name, or an offset such as "UTC-07:00".
        default_timezone: The zone where neither `timezone` nor the header gives one.
        where: Keep only the rows in which each of these columns has the value, or one of the values, given.
        sheet: The sheet of a workbook.
        header_row: The row of the column names, from 1; or 0 if there is none.
        separator: The character between cells.
        encoding: The encoding of text.
        decimal: The decimal mark.
        date_order: The order of day, month and year in dates such as 03/04/24.
        time_format: A `strptime` pattern, for times in a form that is not recognised.
        missing: Further texts or numbers that stand for a missing value.
        name: What messages call the file; by default its path.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        timezone: str | None = None,
        default_timezone: str = "UTC",
        where: Mapping[str, Cell | Sequence[Cell]] | None = None,
        sheet: str | None = None,
        header_row: int | None = None,
        separator: str | None = None,
        encoding: str | None = None,
        decimal: Literal[".", ","] | None = None,
        date_order: Literal["dmy", "mdy", "ymd"] | None = None,
        time_format: str | None = None,
        missing: Sequence[str | float] = (),
        name: str | None = None,
    ) -> None:
        self.name = name or str(path)
        self._date_order = date_order
        with self._reading():
            self._zone_given = timezone is not None
            self._zone = read_zone(default_timezone if timezone is None else timezone)
            separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
            if separator is not None and (len(separator) != 1 or separator in '"\n\r'):
                raise DataError(f'`separator` is one character, such as ";" or "\\t", and not {separator!r}.')
            self._table, self._unsure_letters = open_table(Path(path), sheet, separator, encoding, header_row)
            for column, wanted in (where or {}).items():
                self._table.keep(select_rows(self._table, self._place(column), wanted, self._unsure_letters))
        self._numbers = NumberReader(self._table, decimal, missing)
        self._times = TimeReader(self._table, self._numbers.lenient, self._zone, time_format)

    @property
    def columns(self) -> list[str]:
        """The names of the columns; their numbers, where the file has no header."""
        return list(self._table.names)

    @property
    def lines(self) -> NDArray[np.int64]:
        """For each row of data, its line in the file, row in the sheet or number among the records."""
        return self._table.lines

    @property
    def notices(self) -> list[str]:
        """What was inferred or left out so far."""
        return [f"{self.name}: {notice}" for notice in dict.fromkeys(self._table.notices)]

    def __len__(self) -> int:
        return len(self._table.lines)

    def find(self, column: Column) -> str:
        """Return a column's name as the file writes it."""
        return self._table.names[self._place(column)]

    def words(self, column: Column) -> list[str]:
        """Return the words of a column's name, in lower case and without accents, for recognising it."""
        return names.words(self.find(column))

    def kind(self, column: Column) -> str:
        """Return what a column mostly holds: "number", "datetime", "date", "clock", "text" or "empty"."""
        return self._times.kind(self._place(column))

    def unit(self, column: Column) -> str | None:
        """Return the unit that a column's name, its cells or a column of units gives it."""
        with self._reading():
            return self._numbers.unit(self._place(column))

    def text(self, column: Column) -> list[str]:
        """Return a column's cells as written, up to 160 bytes of each."""
        return [show(cell) for cell in self._table.columns[self._place(column)]]

    def numbers(self, column: Column, *, strict: bool = True) -> Floats:
        """Return a column's numbers, with NaN where one is missing. Unless `strict`, other text is NaN too."""
        with self._reading():
            return self._numbers.read(self._place(column), strict)

    def times(self, *events: Column | Sequence[Column]) -> list[NDArray[np.datetime64]]:
        """Return, in UTC, the times of events that follow each other in each row, such as arrival and departure.

        Each event is one column, or a column of dates and one of times. One with only a time of day is the next such
        time after the first event. A time that is missing or unreadable is NaT.
        """
        groups = [[self._place(c) for c in ([each] if isinstance(each, str | int) else each)] for each in events]
        with self._reading():
            zones = [self._zones(group)[0] for group in groups]
            return [each.view("M8[ns]") for each in read_moments(self._times, groups, zones, self._date_order)]

    def series(
        self,
        columns: Column | Sequence[Column] | None = None,
        *,
        time: Column | Sequence[Column] | None = None,
        step: float | None = None,
        stamps: Literal["start", "end"] | None = None,
        unit: str | None = None,
        energy: Literal["interval", "meter", "level"] | None = None,
        repeats: Literal["first", "last", "mean"] | None = None,
        skipped_hour: Literal["drop"] | None = None,
        during_ns: tuple[int, int] | None = None,
    ) -> Series:
        """Return columns in order of time: `values` (rows x columns), each row over `[starts_ns, ends_ns)`.

        The options are those of the `series` component, with `step` in seconds. Data without dates or without a year
        is laid over the span `during_ns`, in Unix nanoseconds. With no `columns`, the file must have one column of
        values, or a row for each day.
        """
        if columns is None and time is None and (days := self._days_unrolled()):
            self, columns = days, len(days.columns)
        places = None if columns is None else self._places(columns)
        with self._reading():
            step_ns = None if step is None else round(step * SECOND)
            timing = self._timing(None if time is None else self._places(time), places or [], step_ns)
            places = places or self._only_column(timing)
            full = [self._table.names[place] for place in places]
            values = np.empty((len(self), len(places)))
            for column, place in enumerate(places):
                values[:, column] = self._numbers.read(place, strict=True)
                if np.isnan(values[:, column]).all():
                    raise DataError(f'"{full[column]}" has no values. Choose another `column`.')
            if unit is None:
                written = unit = common_unit(values, [self._numbers.unit(place, speak=True) for place in places], full)
            else:
                written, unit = names.split_unit(full[0])[1], known_unit(unit)
            written = None if written == unit else written
            choices = Choices(
                self._zones(timing.columns, timing.beside_local),
                self._date_order,
                step_ns,
                stamps,
                repeats,
                skipped_hour,
                during_ns,
            )
            line = TimelineBuilder(self._table, timing, values, choices).build()
            line, unit = as_power(line, unit, full, energy, self._table.notices.append)
        labels = [names.split_unit(name)[0] or name for name in full]
        if len(set(labels)) < len(labels):
            labels = (
                full if len(set(full)) == len(full) else [f"{n} {p + 1}" for n, p in zip(full, places, strict=True)]
            )
        used = [self._table.names[column] for column in timing.columns + timing.end_columns]
        offsets = timing.stamps is not None and bool((timing.stamps.offset != NO_OFFSET).any() or timing.stamps.zones)
        stated = self._zone_given or offsets or timing.beside_local or bool(zones_in_name(" ".join(used), self._zone))
        return Series(
            values=line.values,
            starts_ns=line.starts,
            ends_ns=line.ends,
            step_ns=line.step,
            labels=labels,
            unit=unit,
            written_unit=written,
            interval=line.interval,
            elapsed=line.kind == "elapsed",
            _origin=TimeOrigin(
                columns=used, form=timing.form, kind=line.kind, ending=line.ending, zone=line.zone, zone_stated=stated
            ),
        )

    def _days_unrolled(self) -> "DataFile | None":
        """The same file with a row for each time, if it has a row for each day."""
        with self._reading():
            table = one_time_a_row(self._table)
        if table is None:
            return None
        days = copy.copy(self)
        days._table, days._numbers = table, NumberReader(table, self._numbers.decimal, self._numbers.missing)
        days._times = TimeReader(table, days._numbers.lenient, self._zone, self._times.pattern)
        return days

    def _timing(self, chosen: list[int] | None, values: list[int], step: int | None) -> Timing:
        if step is not None and not 0 < step * max(len(self), 1) < 2**62:
            raise DataError("`step` must be longer than zero, and its rows must cover less than a century.")
        timing = self._times.series_timing(chosen, values, step)
        if timing is not None:
            return timing
        if chosen:
            example = (self._table.sample(chosen[0], 1) or [""])[0]
            raise DataError(
                f'"{self._table.names[chosen[0]]}" does not hold times that can be read, such as "{example}". '
                'Give their form with `time_format`, such as "%d/%m/%Y %H:%M", or set `time = []` and a `step`.'
            )
        if step is None:
            raise DataError(
                'no column of times was found. If it has none, set the `step` between its rows, such as "1 s"; '
                "if it has, name it with `time` and give its `time_format`. "
                f"The columns are {names.listed(self._table.names)}.",
                example=None if self._times.named_like_time(values) else {"step": "1 s"},
            )
        if chosen is None and (doubtful := self._times.named_like_time(values)):
            self._table.notices.append(f'"{doubtful}" is not used as the time: rows follow each other by `step`')
        return Timing([], elapsed=np.arange(len(self)) * step, step=step)

    def _only_column(self, timing: Timing) -> list[int]:
        times = timing.columns + timing.end_columns
        numeric = [c for c in range(len(self._table.names)) if c not in times and self._table.kind(c) == "number"]
        if len(numeric) != 1:
            found = names.listed([self._table.names[column] for column in numeric])
            raise DataError(f"set `column` to one of {found}." if numeric else "it has no column of numbers.")
        return numeric

    def _zones(self, columns: Sequence[int], beside_local: bool = False) -> list[tzinfo]:
        """The zones that a time column may be in: UTC if so named, else the user's, the name's or the default."""
        header = " ".join(self._table.names[column] for column in columns)
        named = zones_in_name(header, self._zone)
        if named == [UTC] and re.search(r"(?i)utc", header):
            if self._zone_given and self._zone != UTC:
                self._table.notices.append(f'"{header}" is read as UTC, as its name says, whatever `timezone` is')
            return named
        if beside_local and not named:
            self._table.notices.append(
                f'"{header}" is read as UTC, since another column has the local time (set `time`)'
            )
            return [UTC]
        if not self._zone_given and not named and re.search(r"(?i)time ?zone|\b(utc|gmt)\b", self._table.titles):
            self._table.notices.append(
                f"its titles speak of a time zone; its times are read as {self._zone} (set `timezone`)"
            )
        if self._zone_given and named and not are_alike(named[0], self._zone):
            self._table.notices.append(f'"{header}" suggests {named[0]}, but is read as {self._zone}, the `timezone`')
        if self._zone_given or not named:
            return [self._zone]
        if not are_alike(named[0], self._zone):
            self._table.notices.append(f'"{header}" is read as {named[0]}, as its name says (set `timezone`)')
        return named

    def _place(self, column: Column) -> int:
        with self._reading():
            if isinstance(column, str) and not names.matches(column, self._table.names, self._unsure_letters):
                for others in reversed(self._table.other_names):
                    if len(found := names.matches(column, others)) == 1:
                        return found[0]
            return names.find(column, self._table.names, self._unsure_letters)

    def _places(self, columns: Column | Sequence[Column]) -> list[int]:
        return [self._place(column) for column in ([columns] if isinstance(columns, str | int) else columns)]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            where = "" if error.row is None else f", {self._table.line_word} {self._table.lines[error.row]}"
            if error.example is None:
                raise InputError(f"{self.name}{where}: {error}") from None
            choice = OpenChoice(f"{self.name}{where}: {error}")
            choice.example = error.example
            raise choice from None
