"""Finding where two recordings first differ."""

from __future__ import annotations

from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from .recording import Recording


def first_difference(one: Recording, other: Recording, tolerance: float) -> str | None:
    """Describe the earliest row that differs, or else a table, a summary figure or a signal that only one has."""
    if one.start != other.start:
        return f"they start at different times: {one.start.isoformat()} against {other.start.isoformat()}"
    shared = [signal for signal in one.signals if signal in other.signals]
    if found := [difference for signal in shared if (difference := _signal(one, other, signal, tolerance))]:
        time_ns, text = min(found)
        return f"at {one._clock.local(time_ns).isoformat()}, {text}"
    if lone := sorted(set(one) ^ set(other)):
        return f"'{lone[0]}' is in only one of them"
    if one.status != "complete" or other.status != "complete":
        return None  # the summary and last table rows of a run that was cut short may come from half an instant
    ours, theirs = one.summary, other.summary
    for table in one.tables:
        place = "tables/" + table.replace(".", "/")
        columns = other._columns(place)
        for name, (_, values) in one._columns(place).items():
            if name not in columns or len(columns[name][1]) != len(values):
                return f"the table '{table}' has other rows or columns"
            if (rows := np.flatnonzero(_unequal(values, columns[name][1], tolerance))).size:
                return (
                    f"row {rows[0] + 1} of '{table}' has {name} {values[rows[0]]} against {columns[name][1][rows[0]]}"
                )
    for name, figures in ours.items():
        for key in figures.keys() & theirs.get(name, {}).keys():  # a later release may add figures
            a, b = figures[key], theirs[name][key]
            numbers = isinstance(a, float) and isinstance(b, float)
            if _unequal(np.array([a]), np.array([b]), tolerance)[0] if numbers else a != b:
                return f"the summary has {name}.{key} {a} against {b}"
    return None


def _signal(one: Recording, other: Recording, signal: str, tolerance: float) -> tuple[int, str] | None:
    labels = one.labels(signal)
    if labels != other.labels(signal):
        return 0, f"{signal} has other elements"
    nothing = (np.empty(0, np.int64), np.empty((0, len(labels))))
    for (times, ours), (other_times, theirs) in zip_longest(
        one.blocks(signal), other.blocks(signal), fillvalue=nothing
    ):
        rows = min(len(times), len(other_times))
        # An instant at which a store fills follows from its arithmetic, so it may move as much as a value may.
        moved = np.abs(times[:rows] - other_times[:rows]) > tolerance * 1e9
        rows = int(np.argmax(moved)) if moved.any() else rows
        if (cells := np.argwhere(_unequal(ours[:rows], theirs[:rows], tolerance))).size:
            row, column = cells[0]
            pair = f"{ours[row, column].item()!r} against {theirs[row, column].item()!r}"
            return int(times[row]), f"{signal}[{labels[column]}] is {pair}"
        if rows < max(len(times), len(other_times)):
            return int(min([*times[rows : rows + 1], *other_times[rows : rows + 1]])), f"only one has a row of {signal}"
    return None


def _unequal(ours: NDArray[Any], theirs: NDArray[Any], tolerance: float) -> NDArray[np.bool_]:
    differs: NDArray[np.bool_] = ours != theirs
    if ours.dtype.kind == "i":
        differs &= np.abs(ours - theirs) > tolerance * 1e9
    if ours.dtype.kind in "fc":
        with np.errstate(invalid="ignore"):
            close = np.isfinite(ours) & (np.abs(ours - theirs) <= tolerance * np.maximum(1.0, np.abs(ours)))
        differs &= ~(close | (np.isnan(ours) & np.isnan(theirs)))
    return differs
