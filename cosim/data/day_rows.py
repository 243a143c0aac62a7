"""Tables with a row for each day and a column for each time of day, as many utilities send meter data."""

import re
from dataclasses import replace

import numpy as np

from .cells import pack
from .kinds import cell_kind
from .names import split_unit
from .source import check_shape
from .table import Table

_NUMBERED = re.compile(r"(?i)(?:h|he|hr|hh|hour|hour ending|hora|sp|period|interval)?[ _]?(\d+)")
_PER_DAY = {24: 24, 25: 24, 48: 48, 50: 48, 96: 96, 100: 96}  # with the spare columns of the longest day, or without


def one_time_a_row(table: Table) -> Table | None:
    """The same data with a row for each time, or None if the table's columns are not times of day."""
    stems = [split_unit(name) for name in table.names]
    slots = [column for column, (stem, _) in enumerate(stems) if cell_kind(stem) == "clock"]
    title, labels, usual = "time", [stems[column][0] for column in slots], len(slots)
    if len(slots) < 24:
        numbers = {c: int(match[1]) for c, (stem, _) in enumerate(stems) if (match := _NUMBERED.fullmatch(stem))}
        slots, labels = list(numbers), [str(number) for number in numbers.values()]
        if len(slots) not in _PER_DAY or (np.diff(list(numbers.values())) != 1).any() or int(labels[0]) > 1:
            return None
        title, usual = "hour" if len(slots) < 48 else "period", _PER_DAY[len(slots)]
    elif re.fullmatch(r"0?0:00(:00)?|12:00 ?[Aa][Mm]", labels[-1]):
        labels[-1] = "24:00"
    others = [column for column in range(len(stems)) if column not in slots]
    if not others or any(
        table.kind(column) in ("clock", "datetime") and _has_times(table, column) for column in others
    ):
        return None
    check_shape(len(table.lines) * len(slots), len(others) + 2)
    unit = stems[slots[0]][1]
    values = np.stack([table.columns[column] for column in slots], axis=1).ravel()
    long = replace(
        table,
        names=[table.names[column] for column in others] + [title, f"value [{unit}]" if unit else "value"],
        other_names=[],
        columns=[np.repeat(table.columns[column], len(slots)) for column in others]
        + [np.tile(pack(labels), len(table.lines)), values],
        lines=np.repeat(table.lines, len(slots)),
    )
    long.keep((values != b"") | np.tile(np.arange(len(slots)) < usual, len(table.lines)))
    table.notices.append(
        f'each row is read as a day, with its times from "{stems[slots[0]][0]}" to "{stems[slots[-1]][0]}"'
    )
    return long


def _has_times(table: Table, column: int) -> bool:
    return any(not re.search(r"(?<!\d)0?0:00(:00)?(?![:\d])", cell) for cell in table.sample(column))
