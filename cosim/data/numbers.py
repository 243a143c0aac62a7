"""Numbers as people write them: either decimal mark, thousands marks, signs, units and marks for missing values."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .cells import MISSING, SLICE, Cells, Floats, Ints, Letters, by_shape, letters, plain, shape_of, show, tidy, unshape
from .names import read_unit, unit_ratio
from .problems import DataError

_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])? ?(?P<money>[^-+9.,( ]{1,3})? ?(?P<late_sign>-)?"
    r"(?P<body>[.,]?9(?:[9.,' ]*9)?\.?)(?P<power>[eE][-+]?9+)?(?P<last_sign>-)?"
    r" ?(?P<unit>[^-+9.,() ][^()]*)?(?(open)\))"
)
_GROUPED = {
    mark: re.compile(rf"(?:9*|9{{1,3}}(?P<gap>[{other}' ])(?:99(?P=gap))*999(?:(?P=gap)999)*)(?:[{mark}]9*)?")
    for mark, other in (".,", ",.")
}
_PLAIN = np.isin(np.arange(256), tuple(b"\x000123456789.+-eE"))
_SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_SENTINELS = (-999.0, -999.9, -999.99, -7999.0, -9900.0, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)


@dataclass(frozen=True)
class _Form:
    """How to read the numbers of one shape."""

    marks: str  # the decimal marks under which it is a number
    body: tuple[int, int]
    power: tuple[int, int]
    negative: bool
    unit: str | None


@lru_cache(maxsize=4096)
def _form(shape: str) -> _Form | None:
    match = _NUMBER.fullmatch(shape)
    if match is None:
        return None
    unit = None
    if match["money"] or match["unit"]:
        written = unshape((match["money"] or "") + (match["unit"] or ""))
        unit = read_unit(written.replace("9", "2"))  # the only digit in a unit is that of m2
        if unit is None or (match["money"] and not unit.startswith("currency")):
            return None
    marks = "".join(mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(match["body"]))
    if len(marks) == 2 and match["power"]:
        marks = "".join(mark for mark in marks if mark in match["body"]) or marks
    negative = bool(match["open"] or match["sign"] == "-" or match["late_sign"] or match["last_sign"])
    return _Form(marks, match.span("body"), match.span("power"), negative, unit) if marks else None


def is_number(text: str) -> bool:
    return _form(shape_of(plain(text))) is not None


def _evidence(shape: str, form: _Form, matrix: Letters) -> tuple[str, int]:
    """The decimal mark that cells of this shape prove ('?' if they need one but prove none), and which cell does."""
    if len(form.marks) == 1:
        return form.marks, 0
    mark = re.search(r"[.,]", shape[slice(*form.body)])
    if mark is None:
        return "", 0
    zeros = np.flatnonzero(matrix[:, form.body[0]] == ord("0"))  # no one writes 0,450 for 450
    return (mark[0], int(zeros[0])) if len(zeros) else ("?", 0)


def decimal_evidence(cells: Cells) -> dict[str, int]:
    """For '.', ',' and '?' (could be either), the first row that shows it."""
    found: dict[str, int] = {}
    for shape, rows, matrix in by_shape(tidy(cells)):
        if form := _form(shape):
            mark, which = _evidence(shape, form, matrix)
            if mark:
                found[mark] = min(int(rows[which]), found.get(mark, len(cells)))
    return found


def choose_decimal(cells: Cells, elsewhere: Callable[[], set[str]], usual: str | None) -> tuple[str, str | None]:
    """A column's decimal mark, from its own cells, the file's other columns or its kind; and any notice."""
    found = decimal_evidence(cells)
    if "." in found and "," in found:
        first, second = sorted((found["."], found[","]))
        raise DataError(
            f'"{show(cells[second])}" has another decimal mark than "{show(cells[first])}" above it. '
            "Write the whole column one way.",
            second,
        )
    if "?" not in found or len(found) > 1:
        return ("," if "," in found else "."), None
    example = show(cells[found["?"]])
    written = "," if "," in example else "."
    if usual == written:
        return written, None
    others = elsewhere()
    if len(others) == 1:
        (mark,) = others
        reading = "a decimal mark" if mark == written else "a thousands mark"
        return mark, f'the "{written}" in "{example}" is read as {reading}, as in the other columns (set `decimal`)'
    raise DataError(
        f'"{example}" could have a decimal mark or a thousands mark, and nothing else in the file tells which. '
        f'Set `decimal = "{written}"` if it is {example.replace(",", ".")}, '
        f'or `decimal = "{".,".replace(written, "")}"` '
        f"if it is {example.replace(written, '')}.",
        found["?"],
    )


def read_plain(cells: Cells) -> Floats | None:
    """The column's numbers if all are written as a program would, which is the common case and the fastest."""
    values = np.empty(len(cells))
    for first in range(0, len(cells), SLICE):
        part = cells[first : first + SLICE]
        matrix = letters(part)
        if not _PLAIN[matrix].all():
            return None
        empty = matrix[:, 0] == 0
        try:
            values[first : first + SLICE] = (np.where(empty, b"nan", part) if empty.any() else part).astype(np.float64)
        except ValueError:
            return None
    return None if np.isinf(values).any() else values


def read_numbers(cells: Cells, decimal: str, unit: str | None = None) -> tuple[Floats, str | None, list[int]]:
    """The values (NaN where missing or unreadable), their unit, and the unreadable rows.

    Cells that state a unit are converted to `unit`, which by default is that of the first of them.
    """
    values = np.full(len(cells), np.nan)
    unreadable: list[int] = []
    stated: list[tuple[Ints, str]] = []
    for shape, rows, matrix in by_shape(tidy(cells)):
        form = _form(shape)
        if form is None or decimal not in form.marks:
            if shape.lower() in _SWITCHES:
                values[rows] = _SWITCHES[shape.lower()]
            elif shape.lower().replace("/9!", "/0!") not in MISSING:
                unreadable += rows.tolist()
            continue
        places = [place for place in range(*form.body) if shape[place] in ("9", decimal)] + list(range(*form.power))
        text = np.ascontiguousarray(matrix[:, places])
        text[text == ord(",")] = ord(".")
        read = text.view(f"S{len(places)}").ravel().astype(np.float64)
        values[rows] = -read if form.negative else read
        # "$31.50" under "Price [$/MWh]" adds nothing to the header.
        if form.unit and not (form.unit == "currency" and (unit or "").startswith("currency")):
            stated.append((rows, form.unit))
    for rows, own in sorted(stated, key=lambda each: each[0][0]):
        unit = unit or own
        ratio = unit_ratio(own, unit)
        if ratio is None:
            raise DataError(f'"{show(cells[rows[0]])}" is in {own}, but its column is in {unit}.', int(rows[0]))
        values[rows] = values[rows] * ratio if ratio >= 1 else values[rows] / round(1 / ratio)
    overflowed = np.flatnonzero(np.isinf(values))
    values[overflowed] = np.nan
    return values, unit, sorted(unreadable + overflowed.tolist())


def blank_marks(cells: Cells, marks: Collection[str | float]) -> Cells:
    """The column with the user's own marks for missing values emptied."""
    texts = [mark.strip().lower().encode() for mark in marks if isinstance(mark, str)]
    return np.where(np.isin(np.strings.lower(cells), texts), b"", cells) if texts else cells


def sentinels(values: Floats) -> list[float]:
    """Loggers' stand-ins for a missing value, such as -9999, where they lie far below everything else."""
    low = values[values < -499]
    marks = [mark for mark in _SENTINELS if (low == mark).any()]
    others = low[~np.isin(low, marks)]
    return [mark for mark in marks if not (others < mark / 2).any()]
