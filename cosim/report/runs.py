"""A recording as a report sees it: with a label, and with the stretch of time that is shown."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..storage.recording import Recording
from ..storage.snapshot import dataset, read
from ..times import SECOND, Clock
from .thinning import Rows

_TABLE_ROWS = 2**17
_DAY = 86400 * SECOND


class Run:
    """What a recording held when it was opened; a run in progress goes on growing meanwhile.

    Attributes:
        first_ns: Where the report begins, since the run's start.
        last_ns: Where it ends.
    """

    def __init__(self, recording: Recording, label: str = "", start: object = None, end: object = None) -> None:
        self.recording, self.label, self.clock = recording, label, recording._clock
        self.status, self.end_ns = recording.status, recording._end_ns
        self.summary, self.timing = recording.summary, recording.timing
        self.first_ns = 0 if start is None else max(self.clock.at(start), 0)
        self.last_ns = self.end_ns if end is None else min(self.clock.at(end), self.end_ns)
        if self.first_ns >= self.last_ns and (start is not None or end is not None):
            covered = " to ".join(self.clock.local(ns).isoformat(sep=" ") for ns in (0, self.end_ns))
            raise InputError(f"{recording.path}: nothing lies between that start and end; it covers {covered}")
        self.span_ns = self.last_ns - self.first_ns

    def rows(self, signal: str) -> range:
        """Return the rows of a signal that hold at some time in the window."""
        first, last = self.recording._window(signal, f"{self.first_ns + 1} ns", f"{self.last_ns} ns")
        return range(max(first - 1, 0), last if self.span_ns else 0)

    def blocks(self, signal: str) -> Iterator[Rows]:
        """Yield those rows, a few megabytes at a time."""
        if rows := self.rows(signal):
            for times, values in self.recording._blocks(signal, rows.start, rows.stop):
                yield np.maximum(times, self.first_ns), values

    def table(self, place: str, *columns: str) -> Iterator[list[NDArray[Any]]]:
        """Yield columns of the log or the steps, a piece at a time."""

        def piece(first: int, h5: h5py.File) -> list[NDArray[Any]]:
            found = [dataset(h5[place], name) for name in columns]
            return [(d.asstr() if d.dtype == object else d)[first : first + _TABLE_ROWS] for d in found]

        count = read(self.recording._path, lambda h5: len(dataset(h5[place], columns[0])))
        for first in range(0, count, _TABLE_ROWS):
            yield read(self.recording._path, partial(piece, first))


def open_runs(recordings: Sequence[Recording], start: object = None, end: object = None) -> list[Run]:
    """Label each recording by its file's name, or by its path where names repeat."""
    labels = [recording.path.stem for recording in recordings]
    if len(set(labels)) < len(labels):
        labels = [str(recording.path) for recording in recordings]
    labels = [f"{label} #{k + 1}" if labels.count(label) > 1 else label for k, label in enumerate(labels)]
    return [Run(recording, label, start, end) for recording, label in zip(recordings, labels, strict=True)]


def time_axis(clocks: Sequence[Clock]) -> dict[str, Any]:
    """Describe local time to a page: from which second of the run on each offset from UTC holds, and its name.

    Runs that start at different times have no local time in common, and get no offsets.
    """
    clock, until_ns = clocks[0], max(each.duration_ns for each in clocks)
    if any(other.start_ns != clock.start_ns for other in clocks):
        return {"start": 0, "zone": "time since each run's start", "offsets": []}

    def offset(ns: int) -> float:
        return (clock.local(ns).utcoffset() or timedelta()).total_seconds()

    changes = [0]
    for day_ns in range(0, until_ns, _DAY):
        seconds = range(day_ns, day_ns + _DAY + SECOND, SECOND)
        if (after := offset(seconds[-1])) != offset(day_ns):
            changes.append(seconds[bisect_left(seconds, True, key=lambda ns: offset(ns) == after)])
    offsets = [[ns / SECOND, offset(ns), clock.local(ns).tzname()] for ns in changes if ns < until_ns]
    return {"start": clock.start_ns / SECOND, "zone": clock.timezone, "offsets": offsets}


def moment(when: datetime) -> str:
    """Write a local time with no more digits than it has."""
    text = when.replace(tzinfo=None).isoformat(sep=" ")
    return text.rstrip("0") if when.microsecond else text
