"""Dates and times written as one number."""

import numpy as np

from ..times import SECOND
from .cells import Floats
from .stamps import EMPTY, FIRST_YEAR, MONTH_STARTS, UNREADABLE, Stamps
from .zones import DAY, HOUR, MINUTE, NO_TIME


def numeric_stamps(values: Floats) -> tuple[Stamps, str] | None:
    """Dates written as one number, and the name of the form: yyyymmdd[HH[MM[SS]]], Unix time or spreadsheet days."""
    known = np.isfinite(values) & (values != 0)
    if not known.any():
        return None
    middle = float(np.median(values[known][:: max(1, known.sum() // 1000)]))
    stamps = Stamps.blank(len(values))
    stamps.dated = stamps.timed = True
    stamps.state[~known] = EMPTY
    values = np.where(known, values, middle)
    for extra, form in enumerate(("yyyymmdd", "yyyymmddHH", "yyyymmddHHMM", "yyyymmddHHMMSS")):
        if 1901e4 < middle / 100**extra < 2100e4 and (values % 1 == 0).all() and np.abs(values).max() < 1e15:
            date, clock = np.divmod(values.astype(np.int64) * 100 ** (3 - extra), 10**6)
            stamps.year[:], stamps.month[:], stamps.day[:] = date // 10**4, date // 100 % 100, date % 100
            stamps.clock = clock // 10**4 * HOUR + clock // 100 % 100 * MINUTE + clock % 100 * SECOND
            wrong = (stamps.wall("ymd") == NO_TIME) | (stamps.clock > DAY) | (clock // 100 % 100 > 59)
            if wrong[known].mean() < 0.1:
                stamps.state[wrong & known] = UNREADABLE
                stamps.timed = extra > 0
                return stamps, form
    if 20_000 < middle < 80_000:
        seconds, form = _spreadsheet_seconds(values), "spreadsheet days"
        stamps.timed = bool((values % 1 != 0).any())
    else:
        sizes = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
        unit = next((unit for unit, size in sizes.items() if 3e8 < middle / size < 4.2e9), None)
        if unit is None:
            return None
        seconds, form = values / sizes[unit], f"Unix time in {unit}"
        stamps.offset[:] = 0
    beyond = np.abs(seconds) > 7e9
    stamps.state[beyond] = UNREADABLE
    days, stamps.clock = np.divmod(np.rint(np.where(beyond, 0, seconds) * 1e6).astype(np.int64) * 1000, DAY)
    place = np.maximum(np.searchsorted(MONTH_STARTS, days, "right") - 1, 0)
    stamps.year[:], stamps.month[:] = FIRST_YEAR + place // 12, place % 12 + 1
    stamps.day[:] = np.maximum(days - MONTH_STARTS[place] + 1, 0)
    return stamps, form


def _spreadsheet_seconds(days: Floats) -> Floats:
    """Days since 1899-12-30 as seconds since 1970, less the error of writing a third of a day in few decimals."""
    seconds = (days - 25569) * 86400
    decimals = next((n for n in range(3, 11) if np.allclose(days, np.round(days, n), rtol=0, atol=2e-11)), 11)
    error = max(0.51 * 86400 / 10**decimals, 1e-4)
    for size in (60.0, 1.0):
        rounded: Floats = np.round(seconds / size) * size
        if np.abs(rounded - seconds).max() <= error:
            return rounded
    return np.round(seconds, 3)
