"""The times of events that follow each other within a row, such as a car's arrival and departure."""

from collections.abc import Sequence
from datetime import tzinfo

import numpy as np

from .cells import Ints, show
from .date_order import are_visits, choose_order
from .instants import both_instants
from .problems import DataError, counted
from .stamps import EMPTY, NO_OFFSET, NO_YEAR, READ
from .timing import TimeReader
from .zones import DAY, NO_TIME


def read_moments(
    reader: TimeReader, groups: Sequence[Sequence[int]], zones: Sequence[tzinfo], date_order: str | None
) -> list[Ints]:
    """Unix nanoseconds for each group of columns, or NO_TIME.

    In the hour that occurs twice, a time is in its first pass unless that puts it before the row's first event.
    """
    table = reader.table
    stamps = [reader.moment(group) for group in groups]
    cells = [table.columns[group[0]] for group in groups]
    names = [table.names[group[0]] for group in groups]
    why = "the only reading that gives likely stays"
    order, notice = choose_order(stamps, cells, " ".join(names), date_order, are_visits, why)
    table.notices += [notice] if notice else []
    first_wall = stamps[0].wall(order)
    found: list[Ints] = []
    for each, texts, name, zone in zip(stamps, cells, names, zones, strict=True):

        def point_out(rows: np.ndarray, what: str, texts: np.ndarray = texts, name: str = name) -> None:
            if rows.any():
                row = int(rows.argmax())
                where = f'{table.line_word} {table.lines[row]}, "{show(texts[row])}"'
                table.notices.append(f'{counted(int(rows.sum()), "time")} in "{name}" {what} ({where})')

        read = each.state == READ
        wall = each.wall(order)
        if found and not each.dated and read.any():
            table.notices.append(f'"{name}" has no dates, so each is the first such time after "{names[0]}"')
            wall = np.where(read & (first_wall != NO_TIME), first_wall + (each.clock - stamps[0].clock) % DAY, NO_TIME)
            each.offset = np.where(each.offset == NO_OFFSET, stamps[0].offset, each.offset)
        elif read.any() and (each.year[read] == NO_YEAR).all():
            raise DataError(
                f'"{show(texts[read][0])}" in "{name}" has no {"year" if each.dated else "date"}.', int(read.argmax())
            )
        else:
            wall[each.year == NO_YEAR] = NO_TIME
        if read.any() and not each.timed:
            raise DataError(f'"{name}" has dates but no times of day. Name both columns, as in ["Date", "Time"].')
        point_out((wall == NO_TIME) & (each.state != EMPTY) & (each.dated | ~read), "could not be read")
        if "00yy" in each.marks:
            point_out((wall != NO_TIME) & (each.year < 100), "had a year like 0014, which is read as 2014")
        before, after = both_instants(wall, each.offset, each.zones, zone)
        point_out(before > after, f"fell in the hour that clocks skip in {zone}; check `timezone`")
        point_out(before < after, f"fell in the hour that occurs twice in {zone}, and the earliest that fits is taken")
        found.append(np.where((before < after) & (before <= found[0]), after, before) if found else before)
    return found
