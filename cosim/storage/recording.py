"""Opening a recording, and reading signals and tables from it by time window."""

from __future__ import annotations

import json
import os
import tomllib
from bisect import bisect_left
from collections.abc import Iterator
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, suggest
from ..times import Clock, find_zone, unix_ns
from .journal import in_use
from .snapshot import dataset, read, text

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_BLOCK_BYTES = 2**23
_MAX_READ_BYTES = 2**34


class Recording:
    """A recorded run. It holds no open file, and reads only what is asked for, so it can follow a run in progress.

    `recording["feeder.v_pu"]` is a DataFrame with a zone-aware time index and a column per element;
    `recording["ev.visits"]` is a table.

    Attributes:
        path: The file.
        name: The name of its scenario.
        start: The start, in the scenario's time zone.
        timezone: That zone's name.
        seed: The seed.
        components: Each component's type.
        signals: The name of every recorded signal, as `component.signal`.
        tables: The name of every table, likewise.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._path = self.path.absolute()
        read(self.path, self._open)

    def _open(self, h5: h5py.File) -> None:
        if "format_version" not in h5.attrs or "components" not in h5:
            raise InputError(f"{self.path} is an HDF5 file, but not a cosim recording")
        if (version := int(h5.attrs["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format {version}, and this cosim reads up to format {FORMAT_VERSION}; upgrade cosim"
            )
        self.name, self.timezone, self.seed = str(h5.attrs["name"]), str(h5.attrs["timezone"]), int(h5.attrs["seed"])
        self.start = datetime.fromisoformat(h5.attrs["start"]).astimezone(find_zone(self.timezone))
        self._clock = Clock(self.start, unix_ns(self.start), self.timezone, int(h5.attrs["duration_ns"]))
        self.components = {name: str(group.attrs["type"]) for name, group in h5["components"].items()}
        self.signals = [f"{name}.{key}" for name in self.components for key in h5["components"][name] if key != "time"]
        self.tables = [f"{name}.{key}" for name, group in h5.get("tables", {}).items() for key in group]

    def __repr__(self) -> str:
        return f"<Recording {self.path}: {self.name}, {self.status}, {len(self.signals)} signals>"

    @property
    def status(self) -> str:
        """One of "complete", "running", "interrupted", "failed" and "incomplete" (its writer died)."""
        status = read(self._path, lambda h5: str(h5.attrs["status"]))
        if status == "incomplete":  # read again afterwards, as the run may just have ended
            return "running" if in_use(self._path) else read(self._path, lambda h5: str(h5.attrs["status"]))
        return status

    @property
    def end(self) -> datetime:
        """How far the run got: the last values hold until then."""
        return self._clock.local(self._end_ns)

    @property
    def _end_ns(self) -> int:
        return read(self._path, lambda h5: int(h5.attrs["end_ns"]))

    @property
    def summary(self) -> dict[str, dict[str, Any]]:
        """Each component's figures. It is empty until the run ends."""
        return self._json("summary")

    @property
    def timing(self) -> dict[str, Any]:
        """Wall-clock figures: the run's length and, if it was paced or profiled, lateness and time per component."""
        return self._json("timing")

    @cached_property
    def facts(self) -> dict[str, dict[str, Any]]:
        """Each component's constants for reports, such as a feeder's voltage band."""
        return self._json("facts")

    @cached_property
    def versions(self) -> dict[str, str]:
        """The versions of the packages that made it."""
        return self._json("versions")

    @property
    def scenario(self) -> dict[str, Any]:
        """The scenario as it ran, with every override applied."""
        return read(self._path, lambda h5: tomllib.loads(text(h5, "scenario")))

    @property
    def log(self) -> pd.DataFrame:
        """Events, notices and errors, with the columns time, component, kind and message."""
        return self._table("log")

    @property
    def steps(self) -> pd.DataFrame:
        """For a paced run, each step's lateness and the wall time its work took."""
        return self._table("steps").set_index("time")

    def _json(self, name: str) -> dict[str, Any]:
        return read(self._path, lambda h5: dict(json.loads(text(h5, name))) if name in h5 else {})

    def __contains__(self, name: object) -> bool:
        return name in self.signals or name in self.tables

    def __iter__(self) -> Iterator[str]:
        return iter([*self.signals, *self.tables])

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name in self.tables:
            return self._table("tables/" + name.replace(".", "/"))
        return self.read(name)

    def unit(self, signal: str) -> str:
        """Return a signal's unit."""
        place = self._place(signal)
        return read(self._path, lambda h5: str(h5[f"components/{place}"].attrs["unit"]))

    def labels(self, signal: str) -> list[str]:
        """Return the labels of a signal's elements."""
        place = self._place(signal)
        return read(self._path, lambda h5: list(dataset(h5, f"labels/{place}").asstr()[:]))

    def read(self, signal: str, start: object = None, end: object = None) -> pd.DataFrame:
        """Return a signal's rows from `start` up to, but not including, `end`, loading nothing else.

        Each is a local date and time, or a duration since the run's start such as "6 h".
        """
        import pandas as pd

        labels, (first, last) = self.labels(signal), self._window(signal, start, end)
        if (last - first) * (len(labels) + 1) * 8 > _MAX_READ_BYTES:
            raise InputError(f"{self.path}: '{signal}' is too large to load whole; use read() by window, or blocks()")
        dtype = next(self._blocks(signal, first, first))[1].dtype
        times, values, at = np.empty(last - first, np.int64), np.empty((last - first, len(labels)), dtype), 0
        for time, block in self._blocks(signal, first, last):
            times[at : at + len(time)], values[at : at + len(time)] = time, block
            at += len(time)
        return pd.DataFrame(values, index=self._index(times), columns=labels, copy=False)

    def blocks(
        self, signal: str, start: object = None, end: object = None
    ) -> Iterator[tuple[NDArray[np.int64], NDArray[Any]]]:
        """Yield a signal in pieces of a few megabytes, each as (nanoseconds since the start, rows x elements)."""
        return self._blocks(signal, *self._window(signal, start, end))

    def difference(self, other: Recording, tolerance: float = 0.0) -> str | None:
        """Describe the first difference from another run, or return None. Wall-clock data is left out.

        Values must be equal bit for bit, or with a tolerance, within `tolerance * max(1, |value|)`.
        """
        from .difference import first_difference

        return first_difference(self, other, tolerance)

    def plot(self, *signals: str, start: object = None, end: object = None) -> Any:
        """Return a plotly figure of these signals, thinned so that peaks survive; with none, the report's panels."""
        from ..report import plot

        return plot(self, *signals, start=start, end=end)

    def _repr_html_(self) -> str:
        from ..report import summary_html

        return summary_html(self)

    def _place(self, signal: str) -> str:
        if signal not in self.signals:
            why = "is a table, not a signal" if signal in self.tables else f"is not recorded; {suggest(signal, self)}"
            raise _UnknownSignal(f"{self.path}: '{signal}' {why}")
        return signal.replace(".", "/")

    def _window(self, signal: str, start: object, end: object) -> tuple[int, int]:
        component = self._place(signal).partition("/")[0]
        bounds = [None if when is None else self._clock.at(when) for when in (start, end)]

        def find(h5: h5py.File) -> tuple[int, int]:
            times = dataset(h5, f"components/{component}/time")
            first = 0 if bounds[0] is None else bisect_left(times, bounds[0])
            return first, max(first, len(times) if bounds[1] is None else bisect_left(times, bounds[1]))

        return read(self._path, find)

    def _blocks(self, signal: str, first: int, last: int) -> Iterator[tuple[NDArray[np.int64], NDArray[Any]]]:
        place = f"components/{self._place(signal)}"
        while True:

            def piece(h5: h5py.File, first: int = first) -> tuple[NDArray[np.int64], NDArray[Any]]:
                values = dataset(h5, place)
                rows = slice(first, min(last, first + max(1, _BLOCK_BYTES // (8 * values.shape[1] + 8))))
                times, block = dataset(h5, f"{place.rpartition('/')[0]}/time")[rows], values[rows]
                if not len(times) == len(block) == rows.stop - first:
                    raise OSError(f"rows of '{signal}' are missing")
                return times, block

            times, values = read(self._path, piece)
            yield times, values
            first += len(times)
            if first >= last:
                return

    def _columns(self, place: str) -> dict[str, tuple[str, NDArray[Any]]]:
        def columns(h5: h5py.File) -> dict[str, tuple[str, NDArray[Any]]]:
            found = {str(name): dataset(h5[place], name) for name in h5[place].attrs["columns"]}
            units = {name: str(values.attrs["unit"]) for name, values in found.items()}
            return {n: (units[n], (values.asstr() if units[n] == "text" else values)[:]) for n, values in found.items()}

        return read(self._path, columns)

    def _table(self, place: str) -> pd.DataFrame:
        import pandas as pd

        columns = self._columns(place)
        frame = pd.DataFrame({n: self._index(v) if unit == "time" else v for n, (unit, v) in columns.items()})
        frame.attrs["units"] = {name: unit for name, (unit, _) in columns.items()}
        return frame

    def _index(self, times_ns: NDArray[np.int64]) -> pd.DatetimeIndex:
        import pandas as pd

        stamps = (times_ns + self._clock.start_ns).astype("datetime64[ns]")
        return pd.DatetimeIndex(stamps, name="time").tz_localize("UTC").tz_convert(self.timezone)


class _UnknownSignal(InputError, KeyError):
    """A recording is indexed like a mapping, so callers may expect either error."""


def load(path: str | os.PathLike[str]) -> Recording:
    """Open a recording: finished, still being written, or cut short. Nothing in it is ever run as code."""
    return Recording(path)
