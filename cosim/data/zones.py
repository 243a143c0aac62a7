"""Time zones: their names and abbreviations, and wall-clock times turned into instants for whole arrays."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from ..times import SECOND
from .cells import Ints
from .names import words
from .problems import DataError

MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
NO_TIME = np.iinfo(np.int64).min  # the same bits as NumPy's NaT
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_HOURS = {
    **{"z": 0, "utc": 0, "ut": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2},
    **{"eet": 2, "eest": 3, "msk": 3, "sast": 2, "sgt": 8, "hkt": 8, "awst": 8, "jst": 9, "kst": 9, "acst": 9.5},
    **{"acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "ast": -4, "adt": -3, "est": -5, "edt": -4},
    **{"cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10},
}
ABBREVIATIONS = frozenset(_HOURS) | {"ist"}

# In a header, the name of a standard time is often used for the clock that changes too, and the other way round.
_CHANGING = {
    "Europe/Berlin": "cet cest mez mesz",
    "Europe/Helsinki": "eet eest",
    "Europe/London": "bst",
    "America/New_York": "ept edt est",
    "America/Chicago": "cpt cdt cst",
    "America/Denver": "mpt mdt mst",
    "America/Los_Angeles": "ppt pdt pst",
    "Australia/Sydney": "aedt aest",
}
USUAL_ZONES = (*_CHANGING, "Pacific/Auckland")


def read_zone(name: str | tzinfo) -> tzinfo:
    """A zone from its IANA name, or from a fixed offset such as 'UTC-07:00'."""
    if isinstance(name, tzinfo):
        return name
    if match := re.fullmatch(r"(?i)(?:utc|gmt)? ?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", name.strip()):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise DataError(
            f'`timezone = "{name}"` is not known. Use a name such as "Europe/Berlin", or an offset such as "UTC-07:00".'
        ) from None


def abbreviation_offset(name: str, zone: tzinfo) -> int | None:
    """Seconds east of UTC. The zone in use has the first say, since CST and IST mean different things by country."""
    for month in (1, 7):
        moment = datetime(2020, month, 1, tzinfo=zone)
        if (moment.tzname() or "").lower() == name:
            return int((moment.utcoffset() or timedelta()).total_seconds())
    return int(_HOURS[name] * 3600) if name in _HOURS else None


def zones_in_name(name: str, zone: tzinfo) -> list[tzinfo]:
    """The zones that a column's name may mean, the likeliest first."""
    if match := re.search(r"(?i)(?:utc|gmt) ?[-+](?:0?\d|1[0-4])(?::?[0-5]\d)?(?!\d)", name):
        return [read_zone(match[0])]
    if match := re.search(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[A-Za-z_/]+", name):
        return [read_zone(match[0])]
    spoken = [word for word in words(name) if word not in ("z", "ut", "west", "wet")]
    if "est" in spoken and "EST" not in name and spoken[-1] != "est":
        spoken.remove("est")  # estimated
    for word in spoken:
        if word == "utc":
            return [UTC]
        if word == "lst":
            return [standard_time(zone)]
        offset = abbreviation_offset(word, zone) if word in ABBREVIATIONS else None
        fixed: list[tzinfo] = [] if offset is None else [timezone(timedelta(seconds=offset))]
        changing: list[tzinfo] = [ZoneInfo(place) for place, names in _CHANGING.items() if word in names.split()]
        if fixed or changing:
            standard = word in ("est", "cst", "mst", "pst", "aest") and not any(w.endswith("dt") for w in spoken)
            return fixed + changing if standard else changing + fixed
    return []


def standard_time(zone: tzinfo, year: int = 2020) -> tzinfo:
    """The zone's winter time, kept all year."""
    return timezone(min(datetime(year, month, 1, tzinfo=zone).utcoffset() or timedelta() for month in (1, 7)))


def are_alike(zone: tzinfo, other: tzinfo) -> bool:
    """Whether two zones agree in winter and in summer."""
    return all(datetime(2020, month, 1, tzinfo=zone) == datetime(2020, month, 1, tzinfo=other) for month in (1, 7))


def clock_changes(zone: tzinfo, first: int, last: int) -> tuple[Ints, Ints]:
    """The instants at which the zone's offset changes around a span, and the offsets before, between and after them."""

    def offset(second: int) -> int:
        return int(((EPOCH + timedelta(seconds=second)).astimezone(zone).utcoffset() or timedelta()).total_seconds())

    week = 7 * 86400
    probes = range(first // SECOND - week, last // SECOND + 2 * week, week)
    changes, offsets = [], [offset(probes[0])]
    for low, high in pairwise(probes):
        if offset(high) != offsets[-1]:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset(middle) == offsets[-1] else (low, middle)
            changes.append(high)
            offsets.append(offset(high))
    return np.array(changes, np.int64) * SECOND, np.array(offsets, np.int64) * SECOND


def localize(wall: Ints, zone: tzinfo) -> tuple[Ints, Ints]:
    """The instants of wall-clock times under the offset before a clock change, and under the one after it.

    They are equal for most times. The first is earlier for a time that occurs twice, and later for a skipped one.
    """
    if not len(wall):
        return wall, wall
    changes, offsets = clock_changes(zone, int(wall.min()), int(wall.max()))
    if not len(changes):
        instants = wall - offsets[0]
        return instants, instants
    before = wall - offsets[np.searchsorted(changes + np.maximum(offsets[:-1], offsets[1:]), wall, "right")]
    after = wall - offsets[np.searchsorted(changes + np.minimum(offsets[:-1], offsets[1:]), wall, "right")]
    return before, after


def to_instant(moment: datetime) -> int:
    return (moment - EPOCH) // timedelta(microseconds=1) * 1000


def to_datetime(instant: int, zone: tzinfo = UTC) -> datetime:
    return (EPOCH + timedelta(microseconds=int(instant) // 1000)).astimezone(zone)


def show_wall(wall: int) -> str:
    return to_datetime(wall).replace(tzinfo=None).isoformat(" ").removesuffix(":00")


def show_span(span: int) -> str:
    """A length of time as a scenario writes it: '15 min', '4 d 8 h 10 min'."""
    terms = []
    for unit, size in (("d", DAY), ("h", HOUR), ("min", MINUTE)):
        count, span = divmod(span, size)
        terms += [f"{count} {unit}"] * (count > 0)
    return " ".join(terms + [f"{span / SECOND:.12g} s"] * (span > 0 or not terms))
