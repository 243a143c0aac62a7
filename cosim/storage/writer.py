"""Writing a run to HDF5: rows gather in fixed buffers, and reach the file in whole commits."""

from __future__ import annotations

import json
import math
import platform
import shutil
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC
from functools import cache
from importlib import metadata
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..ports import Table
from ..selection import Selection, expected_bytes, format_bytes
from .journal import HEADER_SIZE, JournaledFile
from .recording import FORMAT_VERSION

if TYPE_CHECKING:
    from ..assembly import Assembly
    from ..member import Member, Slot

MAX_RECORDING_BYTES = 10**13
_SMALL_CHUNK_BYTES, _LARGE_CHUNK_BYTES = 2**17, 2**20
_WIDE_BYTES = 2**11
_BUFFER_BYTES = 2**22
_ALL_BUFFERS_BYTES = 2**26
_OTHER_FORMATS = (".toml", ".csv", ".xlsx", ".parquet", ".json", ".html", ".py")
_TEXT = h5py.string_dtype()
_PACKAGES = [
    "cosim-engine",
    "numpy",
    "scipy",
    "numba",
    "h5py",
    "pandas",
    "simpy",
    "pandapower",
    "dss-python",
    "pvlib",
    "cvxpy",
]


class Column:
    """A dataset that grows by rows. It talks to HDF5's own layer, as h5py's takes four times as long per append."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset
        self.id = dataset.id
        self.dtype = dataset.dtype
        self.rows, *self.rest = dataset.shape

    def resize(self, rows: int) -> None:
        """Cut or extend it."""
        self.rows = rows
        self.id.set_extent((rows, *self.rest))

    def append(self, values: Any) -> None:
        """Add rows at the end."""
        values, begin = np.ascontiguousarray(values, self.dtype), self.rows
        self.resize(begin + len(values))
        if values.size:
            space = self.id.get_space()
            space.select_hyperslab((begin, *(0 for _ in self.rest)), values.shape)
            self.id.write(h5py.h5s.create_simple(values.shape), space, values)


def _chunk_rows(row_bytes: int, expected_rows: int, compressed: bool) -> int:
    """Choose a dataset's chunks. Large ones are quicker to write, but the last takes its whole room however empty.

    Compressed ones stay small, as a chunk that is not full yet is compressed again at each flush.
    """
    planned = expected_rows + 15
    size = np.clip(
        planned * row_bytes // 64, _SMALL_CHUNK_BYTES, _SMALL_CHUNK_BYTES if compressed else _LARGE_CHUNK_BYTES
    )
    most = int(np.clip(size // row_bytes, 1, 4096))
    return math.ceil(planned / math.ceil(planned / most))


def _runs(slots: list[Slot]) -> list[list[Slot]]:
    """Group neighbouring signals, to be copied as one. A wide one stays alone, to be written with no copy."""
    runs: list[list[Slot]] = []
    for before, slot in zip([None, *slots], slots, strict=False):
        narrow = before is not None and all(0 < each.array.nbytes < _WIDE_BYTES for each in (before, slot))
        if before and narrow and before.array.ctypes.data + before.array.nbytes == slot.array.ctypes.data:
            runs[-1].append(slot)
        else:
            runs.append([slot])
    return runs


class _Rows:
    """The buffer of one component."""

    def __init__(self, member: Member, choice: Selection, group: h5py.Group, budget: int) -> None:
        self.clock, self.every_ns = member.assembly.clock, choice.every_ns
        self.capacity = int(np.clip(budget // (sum(slot.array.nbytes for slot in choice.slots) + 8), 1, 2**14))
        self.times: list[int] = []
        self.time = Column(group["time"])
        self.parts: list[tuple[NDArray[np.float64], NDArray[np.float64]]] = []
        self.signals: list[tuple[Column, NDArray[Any]]] = []
        for run in _runs(choice.slots):
            low = (run[0].array.ctypes.data - member.block.ctypes.data) // 8 if run[0].size else 0
            edges = np.cumsum([0, *(slot.array.nbytes // 8 for slot in run)])
            values = np.empty((self.capacity, edges[-1]))
            self.parts.append((values, member.block[low : low + edges[-1]]))
            for slot, (begin, end) in zip(run, pairwise(edges), strict=True):
                self.signals.append((Column(group[slot.name]), values[:, begin:end].view(slot.array.dtype)))
        self.columns = [self.time, *(column for column, _ in self.signals)]
        self.next_ns = 0

    def add(self, now: float) -> None:
        times = self.times
        for values, source in self.parts:
            values[len(times)] = source
        times.append(self.clock.now_ns)
        if len(times) == self.capacity:
            self.spill()

    def add_thinned(self, now: float) -> None:
        if self.clock.now_ns >= self.next_ns:
            self.skip_past(self.clock.now_ns)
            self.add(now)

    def skip_past(self, time_ns: int) -> None:
        if self.every_ns:
            self.next_ns = (time_ns // self.every_ns + 1) * self.every_ns

    def spill(self) -> None:
        if self.times:
            for column, values in self.signals:
                column.append(values[: len(self.times)])
            self.time.append(self.times)
            self.times.clear()


class _TableRows:
    """The rows of one table."""

    def __init__(self, table: Table, group: h5py.Group) -> None:
        self.table = table
        self.columns = [Column(group[name]) for name in table.columns]

    def spill(self) -> None:
        for column, values in zip(self.columns, zip(*self.table._rows, strict=True), strict=False):
            column.append([_clean(value) for value in values] if column.dtype == object else values)
        self.table._rows.clear()


def _clean(text: str) -> str:
    return text.replace("\0", "").encode(errors="replace").decode()


def check_room(assembly: Assembly, path: Path) -> tuple[int, int]:
    """Return the recording's expected size and the free space for it, refusing one that cannot fit."""
    folder = next(parent for parent in path.absolute().parents if parent.is_dir())
    size, free = expected_bytes(assembly), shutil.disk_usage(folder).free + (path.is_file() and path.stat().st_size)
    # Compression saves an unknown share, so a compressed recording is refused only when it is hopeless.
    if size > MAX_RECORDING_BYTES or size > free * (10 if assembly.scenario.record.compress else 1):
        room = f"the limit is {format_bytes(MAX_RECORDING_BYTES)}" if size > MAX_RECORDING_BYTES else None
        raise InputError(
            f"{assembly.scenario.document.origin}: the recording would take about {format_bytes(size)}, and "
            f"{room or f'{folder} has {format_bytes(free)} free'}; shorten the run, or set every or exclude in [record]"
        )
    return size, free


class Writer:
    """The recording of a run in progress.

    Attributes:
        steps: The wall-clock table of a paced run.
    """

    def __init__(self, assembly: Assembly, path: Path, mode: str) -> None:
        """Open `path` to "create" or "replace" it, or to "append" to what an earlier run left."""
        self.assembly = assembly
        self.path = path
        self._status = ""
        self._holds_a_commit = mode == "append"
        self.steps = Table({"time": "time", "lateness_ms": "ms", "work_ms": "ms"})
        if mode != "append":
            check_room(assembly, path)
        facts = assembly.facts()  # which may fail, so it comes before the file is touched
        if path.exists() and any(map(path.samefile, assembly.scenario.document.files.kept)):
            raise InputError(f"{path} is an input of this scenario; choose another file for the recording")
        if mode != "append" and path.suffix.lower() in _OTHER_FORMATS:
            raise InputError(
                f"{path}: a recording is HDF5, so name it like {path.stem}.h5; "
                "`cosim export` then writes CSV from it, and `cosim report` HTML"
            )
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self.file = JournaledFile(path, mode)
        except OSError as error:
            if isinstance(error, FileExistsError) and path.is_file():
                raise InputError(f"{path} exists; choose another file, or overwrite it with --force") from None
            raise InputError(f"cannot write {path}: {error.strerror or error}; choose another file") from None
        # With no chunk cache, rows go straight to their place, and memory stays flat.
        options = {"mode": "r+"} if mode == "append" else {"mode": "w", "userblock_size": HEADER_SIZE}
        self.h5 = h5py.File(self.file, libver=("earliest", "v108"), rdcc_nbytes=0, **options)
        try:
            if mode != "append":
                self._describe(facts)
            self._open_buffers()
        except BaseException:
            self.close()
            raise

    def _tables(self) -> dict[str, Table]:
        members = self.assembly.members.values()
        own = {f"tables/{member.name}/{name}": table for member in members for name, table in member.tables.items()}
        return {"log": self.assembly.log, "steps": self.steps} | own

    def _describe(self, facts: Mapping[str, Any]) -> None:
        assembly, scenario, h5 = self.assembly, self.assembly.scenario, self.h5
        h5.attrs.update(
            format_version=FORMAT_VERSION,
            start=assembly.clock.start.astimezone(UTC).isoformat(),
            timezone=assembly.clock.timezone,
            seed=scenario.seed,
            duration_ns=assembly.clock.duration_ns,
            name=_clean(scenario.document.name),
        )
        h5["scenario"] = _clean(scenario.document.toml())
        h5["versions"] = json.dumps(_versions())
        h5["facts"] = to_json(facts)
        h5.create_dataset("checkpoint", (0,), np.uint8, maxshape=(None,), chunks=(2**14,))
        for name, member in assembly.members.items():
            self._describe_component(member, assembly.selection[name])
        for place, table in self._tables().items():
            group = h5.create_group(place)
            group.attrs["columns"] = list(table.columns)
            for name, unit in table.columns.items():
                dtype = {"text": _TEXT, "time": np.int64}.get(unit, np.float64)
                group.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(256,)).attrs["unit"] = unit
        self._keep_files()

    def _describe_component(self, member: Member, choice: Selection) -> None:
        options = self.assembly.scenario.record
        group = self.h5.create_group(f"components/{member.name}")
        group.attrs.update(type=member.entry.type_name, every_ns=member.component.every_ns)
        filters = {"compression": "gzip", "compression_opts": 1, "shuffle": True} if options.compress else {}

        def create(name: str, shape: tuple[int, ...], dtype: np.dtype[Any], unit: str) -> None:
            width = tuple(max(size, 1) for size in shape)
            rows = _chunk_rows(dtype.itemsize * math.prod(width), choice.expected_rows, options.compress)
            dataset = group.create_dataset(
                name, (0, *shape), dtype, maxshape=(None, *width), chunks=(rows, *width), fill_time="never", **filters
            )
            dataset.attrs["unit"] = unit

        create("time", (), np.dtype(np.int64), "ns")
        for slot in choice.slots:
            narrow = np.dtype(np.complex64 if slot.port.dtype is complex else np.float32)
            create(slot.name, (slot.size,), narrow if choice.narrow else slot.array.dtype, slot.unit)
            twin = next(other for other in choice.slots if other.labels == slot.labels)
            labels = self.h5.require_group(f"labels/{member.name}")
            labels[slot.name] = np.array(slot.labels, _TEXT) if twin is slot else labels[twin.name]

    def _keep_files(self) -> None:
        files = self.assembly.scenario.document.files
        layout, group = files.layout(), self.h5.create_group("files")
        self.h5["manifest"] = json.dumps({written: layout[path] for written, path in files.named.items()})
        for number, (path, name) in enumerate(layout.items()):
            size = path.stat().st_size
            packed = {"compression": "gzip", "compression_opts": 1} if size else {}
            chunks = (min(max(size, 1), 2**20),)
            column = Column(
                group.create_dataset(str(number), (0,), np.uint8, maxshape=(None,), chunks=chunks, **packed)
            )
            column.dataset.attrs["path"] = name
            with path.open("rb") as file:
                while not self.file.failure and (piece := file.read(2**20)):
                    column.append(np.frombuffer(piece, np.uint8))

    def _open_buffers(self) -> None:
        members = self.assembly.members
        budget = min(_BUFFER_BYTES, _ALL_BUFFERS_BYTES // len(members))
        self.buffers: dict[str, _Rows | _TableRows] = {}
        for name, member in members.items():
            rows = _Rows(member, self.assembly.selection[name], self.h5[f"components/{name}"], budget)
            member.row.call = rows.add_thinned if rows.every_ns else rows.add
            self.buffers[f"components/{name}"] = rows
        self.buffers |= {place: _TableRows(table, self.h5[place]) for place, table in self._tables().items()}
        self._checkpoint = Column(self.h5["checkpoint"])

    def spill(self) -> dict[str, int]:
        """Move every buffer into the file, and return each one's number of rows."""
        for buffer in self.buffers.values():
            buffer.spill()
        return {place: buffer.columns[0].rows for place, buffer in self.buffers.items()}

    def rewind(self, rows: Mapping[str, int]) -> None:
        """Drop what was recorded after a checkpoint."""
        for place, buffer in self.buffers.items():
            for column in buffer.columns:
                column.resize(rows[place])
            if isinstance(buffer, _TableRows):
                buffer.table._rows.clear()
            elif rows[place]:
                buffer.skip_past(int(buffer.time.dataset[-1]))
        for name in ("summary", "timing"):
            self.h5.pop(name, None)

    def commit(self, status: str, end_ns: int, checkpoint: bytes | None, **documents: Any) -> None:
        """Make all rows so far safe, with a new checkpoint if one is given. Raises OSError if the disk refuses."""
        self.spill()
        if checkpoint is not None:
            self._checkpoint.rows = 0
            self._checkpoint.append(np.frombuffer(checkpoint, np.uint8))
        for name, document in documents.items():
            self.h5[name] = to_json(document)
        # Attributes of fixed size are rewritten in place, so that commits do not make the file grow.
        self.h5.attrs.modify("end_ns", end_ns)
        if status != self._status:
            self.h5.attrs["status"] = self._status = status
        self.h5.flush()
        self.file.commit()
        self._holds_a_commit = True

    def abandon(self, error: OSError) -> str:
        """Say what is left, once closed after the disk refused. A file without a commit is of no use, and goes."""
        refusal = f"cannot write {self.path}: {error.strerror or error}"
        if self._holds_a_commit:
            return f"{refusal}. What was flushed is safe; make room, then continue with `cosim resume`"
        with suppress(OSError):
            self.path.unlink()
        return f"{refusal}. Nothing was recorded; make room, then run it again"

    def close(self) -> None:
        """Release the file as of the last commit."""
        for member in self.assembly.members.values():
            member.row.call = _closed
        self.file.failure = self.file.failure or OSError("closed")  # what HDF5 writes on closing stays in memory
        with suppress(OSError, RuntimeError):
            self.h5.close()
        self.file.close()


def _closed(now: float) -> None:
    raise RuntimeError("the recording is closed")


def to_json(value: Any) -> str:
    """Write strict JSON, with NumPy values as plain ones and null for what is not finite."""

    def convert(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return convert(item.tolist())
        if isinstance(item, Mapping):
            return {str(key): convert(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [convert(inner) for inner in item]
        return None if isinstance(item, float) and not np.isfinite(item) else item

    return json.dumps(convert(value), default=str)


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
