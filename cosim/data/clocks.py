"""Times of day in a column of their own."""

import re
from datetime import tzinfo

import numpy as np

from ..times import SECOND
from .cells import Cells, Floats, pack, show
from .stamps import UNREADABLE, Stamps, read_stamps

DAY_ZERO = ("1899-12-30", "1899-12-31", "1900-01-01")  # where spreadsheets put a time that has no date
HOUR_RANGE = re.compile(r"(\d\d?)\s*[-\u2013]\s*(\d\d?)")


def written_clock(cells: Cells, zone: tzinfo) -> Stamps:
    """Times of day written as text: '13:30', '13:30 - 14:00', '13 - 14', or a spreadsheet's '1899-12-30 13:30'."""
    if HOUR_RANGE.fullmatch(show(cells[len(cells) // 2])):
        distinct, which = np.unique(cells, return_inverse=True)
        cells = pack([HOUR_RANGE.sub(r"\1:00 - \2:00", show(cell)) for cell in distinct])[which]
    dated = np.isin(cells.astype("S10"), [day.encode() for day in DAY_ZERO])
    if dated.any():
        times = pack([show(cell)[11:] or "00:00" for cell in cells[dated]])
        next_day = np.strings.startswith(cells[dated], b"1900") & (not dated.all())
        cells = cells.copy()
        cells[dated] = np.where(next_day, b"24:00", times)
    return read_stamps(cells, zone)


def numeric_clock(values: Floats, hours: bool) -> Stamps | None:
    """Times of day written as hours, fractions of a day, HHMM or HHMMSS. `hours` says that the name is 'hour'."""
    stamps = Stamps.blank(len(values))
    stamps.timed = True
    stamps.state[~(values >= 0)] = UNREADABLE
    values = np.nan_to_num(values)
    whole, most = bool((values % 1 == 0).all()), values.max()
    sexagesimal = whole and (values % 100 < 60).all()
    if not hours and most <= 1 and not whole:
        seconds = values * 86400
    elif most <= 25:
        hundredths = np.round(values % 1 * 100)
        # 13.30 is half past one where no fraction reaches .60, and one is no quarter of an hour.
        as_minutes = hundredths.max() < 60 and not np.isin(hundredths, (0, 25, 50)).all()
        seconds = values // 1 * 3600 + (hundredths if as_minutes else np.round(values % 1 * 60)) * 60
    elif sexagesimal and 100 <= most <= 2400:
        seconds = values // 100 * 3600 + values % 100 * 60
    elif sexagesimal and 2400 < most <= 240_000 and (values // 100 % 100 < 60).all():
        seconds = values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100
    else:
        return None
    stamps.clock = np.rint(np.maximum(seconds, 0)).astype(np.int64) * SECOND
    return stamps
