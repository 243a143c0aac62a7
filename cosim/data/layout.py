"""Finding the header among the first rows of a file, with the titles above it and the units below."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from .kinds import cell_kind, commonest_kind
from .names import read_unit, split_unit, words
from .problems import DataError
from .time_words import TIME

HEAD = 400  # rows in which the header is looked for
Row = Sequence[str]

_NO_NAME = re.compile(r"(?i)-+|units?|rn|number|numeric|float|double|integer|string|yr|mo|dy|mn")


@dataclass
class Layout:
    """The names of the columns, and how many rows come before the data."""

    names: list[str]
    skip: int
    named: bool
    dated: bool = False  # its rows have dates or times
    other_names: list[Row] = field(default_factory=list)
    titles: str = ""


def _is_blank(row: Row) -> bool:
    return not any(cell.strip() for cell in row)


def is_remark(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith(("#", "```", "//")) and cell_kind(row[0]) != "empty"


def cell_at(row: Row, column: int) -> str:
    return row[column].strip() if column < len(row) else ""


def _typed_columns(head: Sequence[Row]) -> dict[int, str]:
    """The columns that hold numbers or times, judged by the last of the rows that hold any."""
    rows = [row for row in head if any(re.search(r"\d", cell) for cell in row) and not is_remark(row)]
    for dated in (("datetime", "date", "clock"), ("number",)):
        # A short table may lie between longer titles and notes.
        chosen = [row for row in rows[-60:] if any(cell_kind(cell) in dated for cell in row[:50])]
        if chosen and (dated == ("number",) or 3 * len(chosen) >= len(rows[-60:])):
            chosen = chosen[len(chosen) // 2 :][-15:]
            kinds = {c: commonest_kind([cell_at(row, c) for row in chosen]) for c in range(max(map(len, chosen)))}
            typed = {column: kind for column, kind in kinds.items() if kind not in ("text", "empty")}
            if len(typed) > 1 or dated == ("number",) or len(chosen) > 1:
                return typed
    return {}


def _is_data(row: Row, typed: dict[int, str]) -> bool:
    kinds = {column: cell_kind(cell_at(row, column)) for column in typed}
    times = [column for column, kind in typed.items() if kind != "number"]
    fitting = sum(kind not in ("text", "empty") for kind in kinds.values())
    if times:
        timed = any(kinds[column] in ("datetime", "date", "clock") for column in times)
        return timed and fitting >= min(2, len(typed)) and 2 * list(kinds.values()).count("text") < len(typed)
    return 2 * fitting > len(typed) and "text" not in kinds.values()


def _is_header(row: Row, typed: dict[int, str]) -> bool:
    kinds = {column: cell_kind(cell_at(row, column)) for column in typed}
    filled = [column for column in typed if cell_at(row, column)]
    times = [column for column, kind in typed.items() if kind != "number"]
    if any(kinds[column] in ("datetime", "date") or re.match(r"\d.*\d:\d", cell_at(row, column)) for column in times):
        return False
    if times and len(filled) >= max(1, len(typed) - 1) and all(kinds[c] in ("text", "empty") for c in times):
        # Columns may be named by numbers, such as nodes or meters.
        return len(filled) > 1 or filled[0] > 0 or len(typed) == 1
    texts = list(kinds.values()).count("text")
    if len(typed) == 1 and re.fullmatch(r"\D*\d+[.,]\d+\W*", cell_at(row, min(typed))):
        return False  # a spoilt value
    unnamed_index = 0 in typed and 0 not in filled
    return texts > 0 and 2 * texts >= len(filled) and len(filled) + unnamed_index > 0.6 * len(typed)


def _is_units(row: Row, typed: dict[int, str]) -> bool:
    cells = [cell_at(row, column) for column, kind in typed.items() if kind == "number"]
    cells = [cell for cell in cells if cell]
    units = [
        cell for cell in cells if _NO_NAME.fullmatch(cell) or re.fullmatch(r"\[.*\]|\(.*\)", cell) or read_unit(cell)
    ]
    return not _is_blank(row) and 2 * len(units) >= len(cells) and (bool(units) or not cells)


def find_layout(head: Sequence[Row], header: int | None) -> Layout:
    """Work out the header from the first rows. `header` is its row counted from 1, or 0 for none, if the user says."""
    filled = [place for place, row in enumerate(head) if not _is_blank(row)]
    if not filled:
        raise DataError("it is empty. Export it again.")
    if header is not None and header > len(head):
        raise DataError(f"`header_row = {header}` is beyond the first {len(head)} lines, where a header may be.")
    typed = _typed_columns(head[header or 0 :])
    first = next((p for p in filled if p >= (header or 0) and _is_data(head[p], typed)), None)
    if header is None and (not typed or first is None):
        header = max(filled[:30], key=lambda place: sum(bool(cell.strip()) for cell in head[place])) + 1
    width = max(len(row) for row in head[first or 0 :][:20])
    if header is None:
        above = [p for p in filled if p < (first or 0) and _is_header(head[p], typed)]
        plain_rows = [p for p in above if not is_remark(head[p])]
        above = plain_rows or [p for p in above if len(head[p]) == width and not head[p][0].startswith("```")]
        if not above:
            # Titles begin with a word, where the rows of data have a number or a time.
            titles = [p for p in filled if p < (first or 0) and re.match(r"[^\W\d]{3}", cell_at(head[p], 0))]
            titles = [p for p in titles if len(typed) > 1 and 0 in typed and cell_kind(head[p][0]) == "text"]
            return Layout([str(column + 1) for column in range(width)], max(titles, default=-1) + 1, named=False)
        place = _names_row(head, above, typed)
    elif header == 0:
        return Layout([str(column + 1) for column in range(width)], 0, named=False)
    else:
        place, above = header - 1, []
    names = [" ".join(cell.split()) for cell in head[place]] or [""]
    names[0] = names[0].lstrip("# ") or names[0]
    if place and len({name for name in names if name}) < sum(map(bool, names)):
        names = _under_groups(names, head[place - 1])
    skip = max([place, *(p for p in above if not any(cell_kind(cell) == "number" for cell in head[p]))]) + 1
    for below in [p for p in filled if place < p < (first or 0)][:2]:
        if _is_units(head[below], typed) and not any(cell_kind(c) in ("date", "datetime") for c in head[below]):
            names = [_with_unit(name, cell_at(head[below], column)) for column, name in enumerate(names)]
            skip = max(skip, below + 1)
            break
    others = [head[p] for p in above[-6:] if p != place and len(head[p]) >= len(typed)]
    titles_text = " ".join(cell for row in head[:place] for cell in row)
    return Layout(names, skip, True, set(typed.values()) > {"number"}, others, titles_text)


def _names_row(head: Sequence[Row], above: list[int], typed: dict[int, str]) -> int:
    """Of the header-like rows above the data, the last; or the one before a row of units."""
    for earlier, later in list(pairwise(above))[-2:]:
        full = all(cell_kind(cell_at(head[earlier], column)) == "text" for column in typed if column)
        titled = cell_at(head[earlier], 0).endswith(":") or any(
            cell_kind(cell_at(head[earlier], column)) not in ("text", "empty") for column in typed
        )
        units = _is_units(head[later], typed) and (_names_time(head[earlier]) or not _names_time(head[later]))
        if later == earlier + 1 and full and not titled and units:
            return earlier
        if later == above[-1] and full and _names_time(head[earlier]) and not _names_time(head[later]):
            spoilt = any(cell_kind(cell_at(head[later], column)) == "number" for column in typed)
            if spoilt and not titled:
                return earlier
    return above[-1]


def _names_time(row: Row) -> bool:
    return any(TIME.intersection(words(cell)) for cell in row[:50])


def _under_groups(names: list[str], groups: Row) -> list[str]:
    """Names that repeat, told apart by the row of groups above them, whose merged cells are empty but for the first."""
    joined, group = [], ""
    for column, name in enumerate(names):
        group = cell_at(groups, column) or group
        joined.append(f"{group} {name}".strip() if names.count(name) > 1 else name)
    return joined if len(set(joined)) > len(set(names)) else names


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip("[]() -")
    if not unit or unit == name or _NO_NAME.fullmatch(unit) or split_unit(name)[1]:
        return name
    return f"{name} [{unit}]".strip()
