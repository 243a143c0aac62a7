"""Where a series gets its rows: a data file, a recording, or values written in the scenario."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal

import h5py
import numpy as np
from pydantic import Field

from cosim import Component, DataFile, Duration, InputError, load, suggest

from ..arrays import Floats
from ..times import SECOND, Times
from .file_cache import read_once

_OPENING = (
    "timezone",
    "where",
    "sheet",
    "header_row",
    "separator",
    "encoding",
    "decimal",
    "date_order",
    "time_format",
    "missing",
)
_READING = ("time", "stamps", "energy", "repeats", "skipped_hour")

Column = str | int
Cell = str | int | float | bool
Value = Annotated[float, Field(allow_inf_nan=False)]


@dataclass
class Rows:
    """Values (rows x columns), each over `[starts, ends)` in Unix nanoseconds."""

    starts: Times
    ends: Times
    values: Floats
    labels: list[str]
    unit: str | None
    step: int
    interval: bool = False  # each value is a mean over its interval, and not a reading at its start
    dated: bool = True
    exact: bool = False  # the rows are played at their own times, also between steps
    written_unit: str | None = None  # the header's, where `unit` overrules it
    notices: Sequence[str] = ()


class SeriesSource(Component):
    """The parameters that say where a series' rows come from, and the reading of them."""

    file: str | None = None
    """A data file (CSV and its relatives, xlsx, Parquet or JSON, packed or not), or a recording."""
    column: Column | list[Column] | None = None
    """A column by name or number, or a list, if there are several. In a recording: "pv.p_kw" or "pv.p_kw[LABEL]"."""
    values: list[Value] | list[list[Value]] | dict[str, Value | list[Value]] | None = None
    """In place of a file: values `step` apart, or a table by time, such as `{ "07:00" = 0.3, "22:00" = 0.1 }`."""
    unit: str | None = None
    """The unit of the values after `scale`; by default that in the column's header."""
    step: Annotated[Duration, Field(gt=0)] | None = None
    """How long a row lasts, for data with no times, which begins with the run."""
    time: Column | list[Column] | None = None
    """The column or columns of the time, if they are not found; `[]` to use none."""
    timezone: str | None = None
    """The zone of times that state none, by name or like "UTC-07:00"; by default the header's, else the scenario's."""
    stamps: Literal["start", "end"] | None = None
    """Which end of its interval a row's time marks; by default the start, unless the file shows otherwise."""
    energy: Literal["interval", "meter", "level"] | None = None
    """Energy per "interval" (the default) and a "meter" total are played as power; a "level" stays an energy."""
    where: dict[str, Cell | list[Cell]] | None = None
    """Keep only the rows with these values, such as `{ node = "HUB" }`."""
    repeats: Literal["first", "last", "mean"] | None = None
    """What counts where rows have the same time and different values; by default they are refused."""
    skipped_hour: Literal["drop"] | None = None
    """Leave out values in the hour that the clocks skip in spring; by default they are refused."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year, where the dates do not show it."""
    time_format: str | None = None
    """A `strptime` pattern, for times in a form that is not recognised."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the numbers do not show it."""
    missing: list[str | float] | None = None
    """Further texts or numbers that stand for a missing value."""
    sheet: str | None = None
    """The sheet of a workbook; by default the first that holds a table."""
    header_row: Annotated[int, Field(ge=0)] | None = None
    """The row of the column names, from 1, or 0 for none; by default it is found."""
    separator: str | None = None
    """The character between cells; by default it is found."""
    encoding: str | None = None
    """The encoding of text, such as "cp1250"; by default it is found."""

    def _read(self, during: tuple[int, int], rescaled: bool, whole: bool) -> Rows:
        """The rows that the parameters name. Those without dates are laid over the span `during`.

        Of a recording, only the part around that span is read, unless the `whole` is needed.
        """
        if (self.file is None) == (self.values is None):
            raise InputError("a series takes either a `file` or a list of `values`", key="file")
        if self.column == []:
            raise InputError("names no column; list at least one, or leave the key out", key="column")
        if self.file is None:
            self._refuse((*_OPENING, *_READING), "is for data files, not for `values`")
            return self._written(during)
        path = self.locate(self.file, "file")
        if h5py.is_hdf5(path):
            self._refuse((*_OPENING, *_READING, "step"), "is for data files, not for a recording")
            return self._recorded(path, during, whole)
        options = (self._given(("file", "column", "step", "unit", *_OPENING, *_READING)), self.clock.timezone, during)
        rows = read_once(path, options, lambda: self._from_file(path, during), lambda rows: 3 * rows.values.nbytes)
        for notice in rows.notices:
            self.notice(notice)
        if rows.written_unit is not None and not rescaled:
            self.notice(
                f'{self.file} gives the unit as {rows.written_unit}, but `unit = "{self.unit}"` holds: the numbers '
                "are not converted. Leave `unit` out to have them converted where they are wired."
            )
        return rows

    def _from_file(self, path: Path, during: tuple[int, int]) -> Rows:
        data = DataFile(path, name=self.file, default_timezone=self.clock.timezone, **self._given(_OPENING))
        found = data.series(self.column, step=self.step, unit=self.unit, during_ns=during, **self._given(_READING))
        rows = Rows(found.starts_ns, found.ends_ns, found.values, found.labels, found.unit, found.step_ns)
        rows.interval, rows.dated = found.interval, not found.elapsed
        rows.written_unit, rows.notices = found.written_unit, data.notices
        return rows

    def _given(self, keys: Sequence[str]) -> dict[str, Any]:
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}

    def _refuse(self, keys: Sequence[str], why: str) -> None:
        for key in self._given(keys):
            self.problem(key, f"{why}; leave it out")

    def _written(self, during: tuple[int, int]) -> Rows:
        assert self.values is not None
        written = list(self.values.values() if isinstance(self.values, Mapping) else self.values)
        sizes = {np.size(row) for row in written}
        if len(sizes) != 1 or 0 in sizes:
            raise InputError("needs at least one row, and the same number of values in each", key="values")
        values = np.array([np.atleast_1d(row) for row in written], float)
        names = self.column if isinstance(self.column, list) else None if self.column is None else [self.column]
        labels = [str(name) for name in names or range(values.shape[1])]
        if len(set(labels)) != values.shape[1] or len(labels) != values.shape[1]:
            raise InputError(
                f"names the elements of `values`, so it needs {values.shape[1]} different names", key="column"
            )
        if not isinstance(self.values, Mapping):
            step = self.every_ns if self.step is None else round(self.step * SECOND)
            starts = during[0] + np.arange(len(values)) * step
            return Rows(starts, starts + step, values, labels, self.unit, step, dated=False)
        self._refuse(("step",), "is for a list of `values`, not for a table by time")
        starts, rows = self._written_times(list(self.values))
        ends = np.r_[starts[1:], max(starts[-1] + 1, self.clock.duration_ns)]
        step = int((ends - starts).min())
        return Rows(
            starts + during[0], ends + during[0], values[rows], labels, self.unit, step, dated=False, exact=True
        )

    def _written_times(self, keys: list[str]) -> tuple[Times, Times]:
        """The times since the start at which a table's entries begin, and which entry each is."""
        daily = [re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", key.strip()) for key in keys]
        if all(daily):
            clocks = sorted(
                (time(int(match[1]), int(match[2]), int(match[3] or 0)), row)
                for row, match in enumerate(daily)
                if match
            )
            first = self.clock.start.date() - timedelta(days=1)
            days = [first + timedelta(days=day) for day in range(self.clock.duration_ns // (86_400 * SECOND) + 4)]
            zone = self.clock.start.tzinfo
            times = {self.clock.at(datetime.combine(day, at, zone)): row for day in days for at, row in clocks}
        elif any(daily):
            raise InputError("mixes times of day with other times; use one kind", key="values")
        else:
            try:
                times = {self.clock.at(key): row for row, key in enumerate(keys)}
            except InputError as error:
                raise InputError(f'{error}; or write a time of day such as "07:00"', key="values") from None
        if len(set(times.values())) < len(keys):
            raise InputError("gives the same time twice", key="values")
        starts = np.array(sorted(times))
        return starts, np.array([times[start] for start in starts.tolist()])

    def _recorded(self, path: Path, during: tuple[int, int], whole: bool) -> Rows:
        recording = load(path)
        wanted = self.column if isinstance(self.column, list) else [self.column]
        named = [re.fullmatch(r"([^\[]+)(?:\[(.+)\])?", str(each).strip()) for each in wanted]
        signals = {match[1] if match else "" for match in named}
        signal = signals.pop()
        if signals:
            raise InputError("a series plays one signal of a recording; make a series of each", key="column")
        if signal not in recording.signals:
            fault = "missing" if self.column is None else f"{self.file} has no signal '{signal}'"
            raise InputError(f"{fault}; {suggest(signal, recording.signals)}", key="column")
        known = recording.labels(signal)
        labels = [label for match in named if match for label in ([match[2]] if match[2] else known)]
        for label in set(labels) - set(known):
            raise InputError(f"'{signal}' has no element '{label}'; {suggest(label, known)}", key="column")
        place = {label: number for number, label in enumerate(known)}
        elements = [place[label] for label in labels]

        begin = self.clock.start_ns + self.clock.at(recording.start)
        blocks: list[tuple[Times, Floats]] = []
        for times, values in recording.blocks(signal):
            if np.iscomplexobj(values) or not len(times):
                raise InputError(
                    f"'{signal}' {'is complex' if len(times) else 'has no rows'} in {self.file}", key="column"
                )
            if blocks and times[0] + begin <= during[0] and not whole:
                blocks = [(blocks[0][0][:1], blocks[0][1][:1])]  # the first row tells where the recording begins
            blocks.append((times + begin, values[:, elements].astype(float)))
            if times[-1] + begin >= during[1] and not whole:
                break
        starts, values = (np.concatenate(part) for part in zip(*blocks, strict=True))
        ends = np.r_[starts[1:], max(self.clock.start_ns + self.clock.at(recording.end), starts[-1] + 1)]
        unit = recording.unit(signal) if self.unit is None else self.unit
        return Rows(starts, ends, values, labels, unit, int(np.median(ends - starts)), exact=True)
