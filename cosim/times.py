"""Durations and local times, as exact integer nanoseconds."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from .errors import InputError, suggest

SECOND = 10**9
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNITS = {
    name: size
    for names, size in {
        "ns nanosecond nanoseconds": 1,
        "us \u00b5s \u03bcs microsecond microseconds": 10**3,
        "ms millisecond milliseconds": 10**6,
        "s sec secs second seconds": SECOND,
        "min mins minute minutes": 60 * SECOND,
        "h hr hrs hour hours": 3600 * SECOND,
        "d day days": 86400 * SECOND,
        "week weeks": 7 * 86400 * SECOND,
    }.items()
    for name in names.split()
}
_TERM = r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?)\s*([^\W\d]+)\s*"


def parse_duration(value: object) -> int:
    """Return the nanoseconds in a text such as "1.5 s" or "1 h 30 min", or in a timedelta."""
    if isinstance(value, timedelta) and value >= timedelta(0):
        return value // timedelta(microseconds=1) * 1000
    if isinstance(value, int | float) and not isinstance(value, bool):
        if value == 0:
            return 0
        raise InputError(f'{value} has no unit; write it as text, such as "{abs(value)} s" or "{abs(value)} min"')
    text = str(value).lower()
    terms = re.findall(_TERM, text)
    if not re.fullmatch(f"(?:{_TERM})+", text) or any(unit not in _UNITS for _, unit in terms):
        raise InputError(f"'{value}' is not a duration; write a positive number and ns, us, ms, s, min, h, d or week")
    return round(sum(Fraction(number) * _UNITS[unit] for number, unit in terms))


def format_duration(ns: int) -> str:
    """Write nanoseconds exactly, in the largest unit that divides them."""
    unit = next(unit for unit in ("h", "min", "s", "ms", "us", "ns") if ns % _UNITS[unit] == 0)
    return f"{ns // _UNITS[unit]} {unit if ns else 's'}"


def find_zone(name: str) -> ZoneInfo:
    """Return the IANA time zone of that name."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        # Abbreviations are left out: the one that looks most like CEST is on another continent.
        places = sorted(zone for zone in available_timezones() if "/" in zone or zone == "UTC")
        city = [zone for zone in places if zone.lower().endswith("/" + name.lower().replace(" ", "_"))]
        hint = f"did you mean '{city[0]}'?" if city else suggest(name, places)
        hint = hint if hint.startswith("did") else 'use an IANA name such as "America/Denver" or "Europe/Berlin"'
        raise InputError(f"unknown time zone '{name}'; {hint}") from None


def localize(value: object, zone: ZoneInfo) -> datetime:
    """Return a date and time in `zone`, refusing a local time that a clock change skips or repeats."""
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value.strip())
        except ValueError:
            raise InputError(f"'{value}' is not a date and time; write it like 2024-06-21T12:00:00") from None
    if not isinstance(value, date):
        raise InputError(f"{value} is not a date and time; write it like 2024-06-21T12:00:00")
    moment = value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
    if not 1700 <= moment.year <= 2200:
        raise InputError(f"{moment.isoformat()} is outside the years 1700 to 2200")
    if moment.tzinfo is not None:
        return moment.astimezone(zone)
    first, second = moment.replace(tzinfo=zone, fold=0), moment.replace(tzinfo=zone, fold=1)
    if first.utcoffset() == second.utcoffset():
        return first
    if first.timestamp() > second.timestamp():
        raise InputError(f"{moment.isoformat()} does not exist in {zone.key}: the clocks skip it; choose another time")
    raise InputError(
        f"{moment.isoformat()} happens twice in {zone.key}, as the clocks go back; "
        f"write {first.isoformat()} or {second.isoformat()}"
    )


def unix_ns(moment: datetime) -> int:
    """Return nanoseconds since 1970 UTC."""
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


@dataclass
class Clock:
    """The run's time, as components see it in `self.clock`.

    Attributes:
        start: The start, in the scenario's time zone.
        start_ns: The start in Unix nanoseconds.
        timezone: The scenario's IANA time zone.
        duration_ns: The run covers `[0, duration_ns)`.
        now_ns: The present instant, in nanoseconds since the start.
    """

    start: datetime
    start_ns: int
    timezone: str
    duration_ns: int
    now_ns: int = 0

    def local(self, ns: int) -> datetime:
        """Return the local date and time `ns` after the start."""
        return (_EPOCH + timedelta(microseconds=(self.start_ns + int(ns)) // 1000)).astimezone(self.start.tzinfo)

    def at(self, when: object) -> int:
        """Return nanoseconds since the start for a duration ("5 min") or a local date and time."""
        if isinstance(when, date) or re.match(r"\s*\d{4}-\d\d", str(when)):
            return (
                unix_ns(localize(when if isinstance(when, date) else str(when), ZoneInfo(self.timezone)))
                - self.start_ns
            )
        if re.match(r"\s*\d+[:/]\d", str(when)):
            raise InputError(
                f"'{when}' is not a whole date and time; write it like {self.start:%Y-%m-%dT%H:%M:%S}, "
                'or as the time since the start, such as "90 min"'
            )
        return parse_duration(when)
