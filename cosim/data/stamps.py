"""Dates and times as people write them, read into their parts. What the parts mean is settled for a whole column."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..times import SECOND
from .cells import (
    MISSING,
    Cells,
    Ints,
    Letters,
    Mask,
    by_shape,
    digits,
    pack,
    plain,
    shape_of,
    show,
    tidy,
    unshape,
)
from .names import words
from .zones import ABBREVIATIONS, DAY, HOUR, NO_TIME, abbreviation_offset

READ, EMPTY, UNREADABLE = 0, 1, 2
NO_OFFSET = np.iinfo(np.int32).min
NO_YEAR = -1
FIRST_YEAR, LAST_YEAR = 1901, 2199

MONTH_STARTS = np.arange(f"{FIRST_YEAR}-01", f"{LAST_YEAR + 1}-02", dtype="M8[M]").astype("M8[D]").astype(np.int64)
_MONTH_NAMES = (
    "january januar janvier enero gennaio januari janeiro janner",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maj maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre desember dezembro",
)
_NAME = r"(?P<name>[a-z\x80-\xff]{3,12})\.?"
_DAY = r"(?P<day>99?)(?:st|nd|rd|th)?"
_DATES = (
    r"(?P<year>9999)(?P<gap>[-/. _]) ?(?P<month>99?)(?P=gap) ?(?P<day>99?)\.?",
    r"(?P<first>99?)(?P<gap>[-/. ]) ?(?P<second>99?)(?P=gap) ?(?P<year>9999|99(?![:9]))",
    r"(?P<year>9999)(?P<month>99)(?P<day>99)(?=[-t :_]+9)",
    r"(?P<year>9999)[^\x00-\x7f]{3} ?(?P<month>99?)[^\x00-\x7f]{3} ?(?P<day>99?)[^\x00-\x7f]{3}",
    rf"(?P<year>9999)[-/ ]{_NAME}[-/ ]{_DAY}",
    rf"{_DAY}\.?[-/ ]?{_NAME}(?:,?[-/ ]?(?P<year>9999|99(?![:9])))?",
    rf"{_NAME}[-/ ] ?{_DAY}(?!9)(?:(?:, ?|[-/ ])(?P<year>9999|99(?![:9])))?",
    rf"{_NAME}[-/ ](?P<year>9999)$",
    r"(?P<year>9999)[-/](?P<month>99)$",
    r"(?P<month>99?)/(?P<year>9999)$",
    r"(?P<first>99?)(?P<gap>[-/])(?P<second>99?)(?=$|[ t]+99?:)",
    r"(?P<first>99?)(?P<gap>\.)(?P<second>99?)(?:\.(?=$| )|(?= 99?:))",
)
_FRACTION = r"(?:[.,:](?P<fraction>9+))?"
_CLOCKS = (
    rf"(?P<hour>99?)[:h](?P<minute>99?)(?::(?P<seconds>99?){_FRACTION})?",
    r"(?P<hour>99?)(?= ?[ap]\.? ?m)",
)
_CLOCKS_AFTER_DATE = (
    *_CLOCKS,
    rf"(?P<hour>99?)[-._](?P<minute>99)(?:[-._](?P<seconds>99){_FRACTION})?",
    rf"(?P<hour>99)(?P<minute>99)(?:(?P<seconds>99){_FRACTION})?",
    r"(?P<hour>99?)h?",
)
_ENDING = (
    r"(?: ?(?P<half>[ap])\.? ?m\.?)?(?: ?(?:uhr|hrs|h)\b)?"
    r"(?: ?(?:utc|gmt)? ?(?P<sign>[-+])(?P<east>99?)(?::?(?P<east_minutes>99))?(?: ?[\[(][a-z_/ ]+[\])]| [a-z]{3,4})?"
    r"| ?\(?(?P<zone>[a-z]{1,4})\)?| \([a-z]{3,4}/[a-z]{3,4}\)| ?\*)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +|(?:mo|di|mi|do|fr|sa|so)\.?,? +)?"
_BETWEEN = re.compile(r" +(?:-|to|bis|/) +| ?~ ?|(?<=[9z])/(?=9999-)|(?<=^99:99) ?- ?|(?<=^9:99) ?- ?")


def _patterns(shape: str) -> Iterator[str]:
    """The patterns that could fit a shape. Compiling them all would take longer than reading a small file."""
    if re.match(r"9{1,5}[:h ap]", shape):
        yield from (clock + _ENDING for clock in (*_CLOCKS, _CLOCKS[0].replace("99?", "9{3,5}", 1)))
    dates = [date for date in _DATES if re.match(_WEEKDAY + date, shape)]
    for clock in _CLOCKS_AFTER_DATE:
        yield from (rf"{_WEEKDAY}{date}(?:(?:,? +(?:at |- )?|[-t_:,]){clock}{_ENDING})?" for date in dates)
    if dates and shape.endswith(" 9999"):
        yield rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCKS[0]}{_ENDING} (?P<year>9999)"


def month_number(name: str) -> int:
    """1 to 12 for a month's name or its beginning, in the main European languages; else 0."""
    name = "".join(words(name.lower()))
    found = {n for n, names in enumerate(_MONTH_NAMES, 1) for each in names.split() if each.startswith(name)}
    return found.pop() if len(found) == 1 and len(name) >= 3 else 0


def _match_one(shape: str) -> re.Match[str] | None:
    for pattern in _patterns(shape):
        if match := re.fullmatch(pattern, shape):
            parts = match.groupdict()
            if parts.get("name") and not month_number(unshape(parts["name"])):
                continue
            if parts["zone"] is None or parts["zone"] in ABBREVIATIONS or parts["zone"] in ("dst", "a", "b"):
                return match
    return None


@lru_cache(maxsize=8192)
def _match(shape: str) -> tuple[re.Match[str], re.Match[str] | None, int] | None:
    """The match of a stamp; for an interval also that of its end, and where the end begins."""
    if not 3 <= len(shape) <= 90 or "9" not in shape or re.fullmatch(r"[-+]?9*[.,]?9*(?:[eE][-+]?9+)?", shape):
        return None
    shape = shape.encode("latin-1").lower().decode("latin-1")
    for between in _BETWEEN.finditer(shape):
        start, end = _match_one(shape[: between.start()]), _match_one(shape[between.end() :])
        if start and end and (start["hour"] or not end["hour"]):
            return start, end, between.end()
    whole = _match_one(shape)
    return (whole, None, 0) if whole else None


def stamp_kind(text: str) -> str | None:
    """'datetime', 'date' or 'clock' for text that is written like one."""
    found = _match(shape_of(plain(text)))
    if found is None:
        return None
    parts = found[0].groupdict()
    if not any(parts.get(name) for name in ("month", "first", "name")):
        return "clock"
    return "datetime" if parts["hour"] else "date"


@dataclass
class Stamps:
    """A column's dates and times in parts. Where `loose`, `month` and `day` hold the first and the second number."""

    state: NDArray[np.int8]
    year: NDArray[np.int16]
    month: NDArray[np.int16]
    day: NDArray[np.int16]
    loose: NDArray[np.bool_]
    clock: Ints
    offset: NDArray[np.int32]
    dated: bool = False
    timed: bool = False
    marks: set[str] = field(default_factory=set)  # how the dates are written: their separators, "yy", "00yy"
    end: "Stamps | None" = None
    zones: list[tuple[tzinfo, Mask]] = field(default_factory=list)  # named in a column, and the rows of each

    @classmethod
    def blank(cls, rows: int) -> "Stamps":
        return cls(
            state=np.full(rows, READ, np.int8),
            year=np.full(rows, NO_YEAR, np.int16),
            month=np.ones(rows, np.int16),
            day=np.ones(rows, np.int16),
            loose=np.zeros(rows, bool),
            clock=np.zeros(rows, np.int64),
            offset=np.full(rows, NO_OFFSET, np.int32),
        )

    def select(self, rows: Mask) -> "Stamps":
        parts: dict[str, Any] = {name: part[rows] for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        return replace(self, **parts, end=None, zones=[(zone, own[rows]) for zone, own in self.zones])

    def orders(self) -> list[str]:
        """The orders of day, month and year in which these dates could be written."""
        if not self.loose.any():
            return ["ymd"]
        return ["dmy", "mdy", "ymd"] if "yy" in self.marks else ["dmy", "mdy"]

    def calendar(self, order: str) -> tuple[NDArray[np.int16], NDArray[np.int16], NDArray[np.int16]]:
        """Year, month and day, reading the loose dates in the given order."""
        year, month, day = self.year, self.month, self.day
        if self.loose.any() and order == "dmy":
            month, day = np.where(self.loose, day, month), np.where(self.loose, month, day)
        elif "yy" in self.marks and order == "ymd":
            short = self.loose & (year >= 0) & (year < 100)
            year, month, day = np.where(short, month, year), np.where(short, day, month), np.where(short, year, day)
        if self.marks & {"yy", "00yy"}:
            year = np.where((year >= 0) & (year < 100), year + np.where(year < 70, 2000, 1900), year).astype(np.int16)
        return year, month, day

    def wall(self, order: str, year: int | None = None) -> Ints:
        """Wall-clock nanoseconds since 1970, or NO_TIME. Dates without a year fall in 2000, or all in `year`."""
        years, month, day = self.calendar(order)
        years = np.where(years == NO_YEAR, 2000, years) if year is None else np.full_like(years, year)
        valid = (self.state == READ) & (years >= FIRST_YEAR) & (years <= LAST_YEAR) & (month >= 1) & (month <= 12)
        place = np.where(valid, (years - FIRST_YEAR) * 12 + month - 1, 0)
        valid &= (day >= 1) & (day <= np.diff(MONTH_STARTS).astype(np.int16)[place])
        wall: Ints = MONTH_STARTS[place]
        wall += day - 1
        wall *= DAY
        wall += self.clock
        wall[~valid] = NO_TIME
        return wall

    def take_clock(self, other: "Stamps") -> None:
        """Join the time of day from another column to these dates."""
        self.clock, self.timed, self.end = other.clock, True, other.end
        self.offset = np.where(other.offset == NO_OFFSET, self.offset, other.offset)
        self.state = np.maximum(self.state, other.state)
        self.state[(self.clock > DAY + HOUR) & self.dated] = UNREADABLE


def read_stamps(cells: Cells, zone: tzinfo) -> Stamps:
    """Read a column of dates, times or intervals written as text."""
    stamps = Stamps.blank(len(cells))
    maybe_ends = True
    for shape, rows, matrix in by_shape(tidy(cells)):
        found = _match(shape)
        if found is None:
            stamps.state[rows] = EMPTY if shape.lower() in MISSING else UNREADABLE
            continue
        start, end, place = found
        where = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows
        _fill(stamps, where, start, matrix, zone)
        maybe_ends &= start["sign"] == "-" and bool(start["east_minutes"]) and not start.groupdict().get("seconds")
        if end:
            if stamps.end is None:
                stamps.end = Stamps.blank(len(cells))
                stamps.end.state[:] = EMPTY
            _fill(stamps.end, where, end, matrix[:, place:], zone)
    if stamps.dated:
        stamps.state[(stamps.state == READ) & (stamps.month == 0) & (stamps.day == 0)] = UNREADABLE
    else:
        stamps.month[:] = stamps.day[:] = 1
    read = stamps.state == READ
    if stamps.end and (stamps.offset == NO_OFFSET).all() and (stamps.end.offset[read] != NO_OFFSET).all():
        stamps.offset = stamps.end.offset  # one zone, written after the whole interval
    if maybe_ends and read.sum() > 1 and _offsets_are_ends(stamps.clock[read], stamps.offset[read]):
        stamps.end = Stamps.blank(len(cells))
        stamps.end.clock = np.where(read, stamps.offset, 0).astype(np.int64) * -SECOND
        stamps.offset[:] = NO_OFFSET
    stamps.state[read & (np.abs(stamps.offset) > 15 * 3600) & (stamps.offset != NO_OFFSET)] = UNREADABLE
    return stamps


def _offsets_are_ends(clock: Ints, offset: NDArray[np.int32]) -> bool:
    """In '2024-01-01 00:00-00:15', what looks like an offset is the end of an interval, and the next row's start."""
    ends = offset.astype(np.int64) * -SECOND % DAY
    return len(np.unique(ends)) > 3 or bool((ends[:-1] == clock[1:]).all() and ends[0] != ends[1])


def _fill(stamps: Stamps, rows: Ints | slice, match: re.Match[str], matrix: Letters, zone: tzinfo) -> None:
    parts = {name: text for name, text in match.groupdict().items() if text}

    def number(name: str) -> Ints:
        return digits(matrix, match.span(name) if name in parts else (0, 0))

    if "first" in parts:
        stamps.month[rows], stamps.day[rows], stamps.loose[rows] = number("first"), number("second"), True
        stamps.marks.add(parts["gap"])
    else:
        stamps.month[rows] = month_number(unshape(parts["name"])) if "name" in parts else number("month")
        stamps.day[rows] = number("day") if "day" in parts else int("year" in parts)
    dated = bool(parts.keys() & {"first", "name", "month"})
    stamps.dated |= dated
    valid = np.ones(len(matrix), bool)
    if "year" in parts:
        stamps.year[rows] = year = number("year")
        if len(parts["year"]) == 2:
            stamps.marks.add("yy")
        elif year.min() < 100:
            valid &= year > 1  # 0000 and 0001 are databases' ways to write no date
            stamps.marks.add("00yy")
    if "hour" in parts:
        stamps.timed = True
        hour, minute, second = number("hour"), number("minute"), number("seconds")
        if "half" in parts:
            valid &= (hour <= 12) | (parts["half"] == "p")
            hour = hour % 12 + 12 * (parts["half"] == "p")
        clock = ((hour * 60 + minute) * 60 + second) * SECOND
        if "fraction" in parts:
            first, places = match.start("fraction"), min(len(parts["fraction"]), 9)
            clock += digits(matrix, (first, first + places)) * 10 ** (9 - places)
        valid &= (minute < 60) & (second <= 60) & ((clock <= DAY + HOUR * (minute == 0)) | (not dated))
        stamps.clock[rows] = clock
    if "sign" in parts:
        stamps.offset[rows] = (number("east") * 3600 + number("east_minutes") * 60) * (
            1 if parts["sign"] == "+" else -1
        )
    elif parts.get("zone") in ABBREVIATIONS:
        offset = abbreviation_offset(parts["zone"], zone)
        valid &= offset is not None
        stamps.offset[rows] = offset or 0
    stamps.state[rows] = np.where(valid, READ, UNREADABLE)


def rewrite(cells: Cells, pattern: str) -> Cells:
    """Stamps in a form of the user's own, given as a `strptime` pattern, rewritten in ISO form."""

    def iso(cell: bytes) -> str:
        yearless = not re.search("%[Yycx]", pattern)
        try:
            moment = datetime.strptime(show(cell) + " 2000" * yearless, pattern + " %Y" * yearless)
        except (ValueError, re.error):
            return "" if show(cell).lower() in MISSING else "unreadable"
        if not re.search("%[djcx]", pattern) and yearless:
            return moment.timetz().isoformat()
        return moment.strftime("%d %b ") + moment.timetz().isoformat() if yearless else moment.isoformat()

    distinct, which = np.unique(cells, return_inverse=True)
    return pack([iso(cell) for cell in distinct])[which]
