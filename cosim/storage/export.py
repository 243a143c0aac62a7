"""Writing recorded signals to CSV, a piece at a time."""

import csv
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, suggest
from .recording import Recording

_ROWS = 2000


def as_text(value: object) -> object:
    """Keep a spreadsheet from taking a name for a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def check_output(output: Path, force: bool, *recordings: Recording) -> None:
    """Refuse to write over a file unasked, or over a recording at all."""
    if output.is_dir():
        raise InputError(f"{output} is a folder; name a file")
    if output.exists():
        if any(output.samefile(recording.path) for recording in recordings) or output.suffix == ".h5":
            raise InputError(f"{output} is a recording; choose another file")
        if not force:
            raise InputError(f"{output} exists; choose another file, or overwrite it with --force")


@contextmanager
def replacing(output: Path) -> Iterator[Path]:
    """Give a file to write, which takes the place of `output` only once it is whole."""
    partial = output.with_name(f"{output.name}.{os.getpid()}.part")
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        os.replace(partial, output)
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}; choose another file") from None
    finally:
        if os.path.exists(partial):
            partial.unlink()


def export_csv(recording: Recording, patterns: list[str], output: Path, start: object, end: object, force: bool) -> int:
    """Write the signals, or the one table, that `patterns` name, and return the number of rows."""
    names: dict[str, None] = {}
    for pattern in patterns:
        whole = f"{pattern}.*" if pattern in recording.components else pattern
        found = [pattern] if pattern in recording.tables else [s for s in recording.signals if fnmatchcase(s, whole)]
        if not found:
            raise InputError(f"{recording.path}: '{pattern}' is not recorded; {suggest(pattern, recording)}")
        names |= dict.fromkeys(found)
    tables = [name for name in names if name in recording.tables]
    if tables and (len(names) > 1 or start or end):
        raise InputError(f"'{tables[0]}' is a table with rows of its own; export it alone, without --start or --end")
    check_output(output, force, recording)
    if output.suffix.lower() in (".xlsx", ".xls", ".parquet", ".json", ".h5", ".gz"):
        raise InputError(f"{output}: export writes CSV, so name the file like {output.stem}.csv")
    first, last = (None if when is None else recording._clock.at(when) for when in (start, end))
    if (start or end) and max(first or 0, 0) >= min(recording._end_ns, math.inf if last is None else last):
        raise InputError(
            f"{recording.path} covers {recording.start.isoformat()} to {recording.end.isoformat()}, "
            "and --start and --end leave none of that; change them"
        )
    lines = _table(recording, tables[0]) if tables else _signals(recording, list(names), start, end)
    header, count = next(lines), 0
    with replacing(output) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, header))
        for line in lines:
            writer.writerow(line)
            count += 1
    return count


def _table(recording: Recording, name: str) -> Iterator[list[Any]]:
    frame = recording[name]
    yield list(frame.columns)
    for row in frame.itertuples(index=False):
        yield [value.isoformat() if hasattr(value, "isoformat") else as_text(value) for value in row]


class _Cursor:
    """Walks through one signal, holding each value until its next row."""

    def __init__(self, recording: Recording, signal: str, start: object, end: object) -> None:
        first, last = recording._window(signal, start, end)
        self.blocks = recording._blocks(signal, first, last)
        self.times, self.values = next(self.blocks)
        earlier = next(recording._blocks(signal, max(first - 1, 0), first))[1]
        self.held = earlier if len(earlier) else np.full((1, self.values.shape[1]), np.nan)

    def take(self, times: NDArray[np.int64]) -> NDArray[Any]:
        count = int(np.searchsorted(self.times, times[-1], side="right"))
        known = np.concatenate([self.held, self.values[:count]])
        values: NDArray[Any] = known[np.searchsorted(self.times[:count], times, side="right")]
        self.held, self.times, self.values = known[-1:], self.times[count:], self.values[count:]
        if not len(self.times):
            self.times, self.values = next(self.blocks, (self.times, self.values))
        return values


def _signals(recording: Recording, names: list[str], start: object, end: object) -> Iterator[list[Any]]:
    cursors = [_Cursor(recording, name, start, end) for name in names]
    labels = {name: recording.labels(name) for name in names}
    yield ["time", *(name if len(own) == 1 else f"{name}:{label}" for name, own in labels.items() for label in own)]
    while ahead := [cursor.times[:_ROWS] for cursor in cursors if len(cursor.times)]:
        times = np.unique(np.concatenate(ahead))
        times = times[times <= min(piece[-1] for piece in ahead)]
        columns = [cursor.take(times).tolist() for cursor in cursors]
        for stamp, *parts in zip(recording._index(times), *columns, strict=True):
            yield [stamp.isoformat(), *(value for part in parts for value in part)]
