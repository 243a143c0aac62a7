"""A series' units: one for all its columns, and energy per interval turned into power."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..units import unit_conversion
from .cells import Floats
from .names import read_unit
from .problems import DataError
from .timeline import Timeline
from .zones import HOUR

_ENERGY = re.compile(r"([mkMGT]?(?:W|var))h(/m\^2)?")
_METER = re.compile(r"(?i)cumul|kumul|accum|lifetime|register|counter|z(ä|ae|a)hlerstand|meterstand|meter.?reading")
_DAY_TOTAL = re.compile(r"(?i)today|daily|tages|heute")


def known_unit(unit: str) -> str:
    """A unit that the user wrote, in its usual spelling."""
    if usual := read_unit(unit):
        return usual
    try:
        unit_conversion(unit, f"{unit} " if unit else "")  # equal texts would not be parsed
    except InputError:
        raise DataError(
            f'`unit = "{unit}"` is not known. Write it like "kW", "MWh", "m/s", "W/m^2" or "EUR/MWh".'
        ) from None
    return unit


def common_unit(values: Floats, units: Sequence[str | None], labels: Sequence[str]) -> str | None:
    """Convert all columns, in place, to the unit of the first, and return it."""
    first = next((unit for unit in units if unit), None)
    for column, unit in enumerate(units):
        if unit != first:
            try:
                scale, offset = unit_conversion(unit or "", first or "")
            except InputError:
                raise DataError(
                    f'"{labels[units.index(first)]}" is in {first}, and "{labels[column]}" '
                    f"{f'in {unit}' if unit else 'has no unit'}. The columns of a series share one unit: "
                    "set `unit`, or make a series of each."
                ) from None
            values[:, column] = values[:, column] * scale + offset
    return first


def as_power(
    line: Timeline, unit: str | None, names: Sequence[str], energy: str | None, say: Callable[[str], None]
) -> tuple[Timeline, str | None]:
    """Turn energy per interval, or the readings of a meter, into each interval's mean power."""
    match = _ENERGY.fullmatch(unit or "")
    if match is None:
        if energy in ("interval", "meter"):
            raise DataError(
                f'`energy = "{energy}"` needs a unit of energy, not {unit or "none"}. Set `unit`, such as "kWh".'
            )
        return line, unit
    if energy == "level":
        return line, unit
    power = match[1] + (match[2] or "")
    if energy == "meter":
        return _between_readings(line), power
    if energy is None:
        known = line.values[~np.isnan(line.values[:, 0]), 0]
        rises = np.diff(known)
        rising = len(known) > 3 and (rises >= 0).mean() > 0.99 and (rises > 0).sum() > 2
        far_from_zero = rising and known[0] > 50 * np.median(rises[rises > 0])
        if _METER.search(names[0]) or far_from_zero or _restarts_daily(line, known, names[0]):
            raise DataError(
                f'"{names[0]}" looks like the running total of a meter. Set `energy = "meter"` if it is, '
                '`energy = "interval"` if each row has the energy of its own interval, or `energy = "level"` to keep '
                f"it in {unit}."
            )
        still = len(known) > 3 and known[0] > 0 and (rises >= 0).all()  # the register of a tariff that is not in use
        trend = "keeps rising" if rising else "never falls" if still else None
        doubt = f'; it {trend}, so if it is a running total, set `energy = "meter"`' if trend else " (set `energy`)"
        say(f'"{names[0]}" is read as {unit} per interval, and given as mean {power}{doubt}')
    hours = (line.ends - line.starts)[:, None] / HOUR
    return replace(line, values=line.values / hours, interval=True), power


def _restarts_daily(line: Timeline, known: Floats, name: str) -> bool:
    """Inverters log the day's yield so far: it rises, rests through the evening, and falls only back to nothing."""
    rises = np.diff(known)
    falls = np.flatnonzero(rises < 0)
    if line.ends[0] - line.starts[0] > 6 * HOUR or (rises > 0).sum() < 3 * max(len(falls), 1):
        return False
    resets = known[falls + 1] <= 0.1 * known[falls]
    rested = resets & (rises[falls - 1] == 0)
    if _DAY_TOTAL.search(name):
        return bool(resets.sum() >= 0.8 * len(falls))
    return bool(rested.sum() > 0.8 * len(falls))


def _between_readings(line: Timeline) -> Timeline:
    """A missing reading loses no energy, since the next includes it. A meter that falls was reset: that is a gap."""
    known = ~np.isnan(line.values).any(axis=1)
    times, readings = (line.ends if line.ending else line.starts)[known], line.values[known]
    if len(times) < 2:
        raise DataError('`energy = "meter"` needs at least two readings.')
    used = np.diff(readings, axis=0)
    power = np.where(used < 0, np.nan, used) / (np.diff(times)[:, None] / HOUR)
    return replace(line, starts=times[:-1], ends=times[1:], values=power, interval=True)
