"""Finding the table in a grid of cells: its header, its units, and the titles, totals and notes around it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

import numpy as np

from .cells import MISSING, Cells, Ints, Mask, letters, pack, plain, show
from .names import TIME_WORDS, key, read_unit, split_unit, words
from .numbers import is_number
from .problems import DataError, counted
from .stamps import stamp_kind

HEAD = 400  # rows in which the header is looked for
Row = Sequence[str]

_TOTAL = re.compile(
    r"(?i)\W*(grand |sub-?|daily |monthly |annual )?(totals?|totaal|totale|totalt|sum|summe|summa|suma|somme|summary"
    r"|gesamt\w*|average|avg|mean|median|mittel\w*|moyenne|max|maximum|min|minimum|count|合计|合計)(?![^\W\d])"
)


@dataclass
class Table:
    """Named columns of text, with the line or row of the file that each row came from."""

    names: list[str]
    columns: list[Cells]
    lines: Ints
    form: str
    decimal: str | None = None  # the mark to expect in such a file, where the numbers do not show it
    line_word: str = "line"
    notices: list[str] = field(default_factory=list)

    def keep(self, rows: Mask) -> None:
        if not rows.all():
            self.columns = [column[rows] for column in self.columns]
            self.lines = self.lines[rows]

    def row(self, place: int) -> list[str]:
        return [show(column[place]) for column in self.columns]

    def sample(self, column: int, size: int = 60) -> list[str]:
        """Cells that are not empty, from all over a column."""
        cells = self.columns[column]
        cells = cells[:: max(1, len(cells) // 50_000)]
        cells = cells[cells != b""]
        return [show(cell) for cell in cells[np.linspace(0, len(cells) - 1, min(size, len(cells))).astype(int)]]

    def kind(self, column: int) -> str:
        return commonest_kind(self.sample(column))


@dataclass
class Layout:
    """The names of the columns, and how many rows come before the data."""

    names: list[str]
    skip: int
    named: bool
    dated: bool = False  # its rows have dates or times


@lru_cache(maxsize=16384)
def cell_kind(text: str) -> str:
    """'empty', 'number', 'datetime', 'date', 'clock' or 'text'."""
    if plain(text).lower() in MISSING:
        return "empty"
    return "number" if is_number(text) else stamp_kind(text) or "text"


def commonest_kind(cells: Sequence[str]) -> str:
    kinds = Counter(kind for kind in map(cell_kind, cells) if kind != "empty")
    if kinds["datetime"]:  # some programs leave out the time at midnight
        kinds["datetime"] += kinds.pop("date", 0)
    if kinds["text"] <= 2 * max(kinds["datetime"], kinds["date"], kinds["clock"]):
        del kinds["text"]  # notes under a short table
    return kinds.most_common(1)[0][0] if kinds else "empty"


def _is_blank(row: Row) -> bool:
    return not any(cell.strip() for cell in row)


def _is_remark(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith(("#", "```", "//")) and cell_kind(row[0]) != "empty"


def _cell(row: Row, column: int) -> str:
    return row[column].strip() if column < len(row) else ""


def _typed_columns(head: Sequence[Row]) -> dict[int, str]:
    """The columns that hold numbers or times, judged by the last of the rows that hold any."""
    rows = [row for row in head if any(re.search(r"\d", cell) for cell in row) and not _is_remark(row)]
    for dated in (("datetime", "date", "clock"), ("number",)):
        # A short table may lie between longer titles and notes.
        chosen = [row for row in rows[-60:] if any(cell_kind(cell) in dated for cell in row[:50])]
        if chosen and (dated == ("number",) or 3 * len(chosen) >= len(rows[-60:])):
            chosen = chosen[len(chosen) // 2 :][-15:]
            kinds = {c: commonest_kind([_cell(row, c) for row in chosen]) for c in range(max(map(len, chosen)))}
            typed = {column: kind for column, kind in kinds.items() if kind not in ("text", "empty")}
            if len(typed) > 1 or dated == ("number",) or len(chosen) > 1:
                return typed
    return {}


def _is_data(row: Row, typed: dict[int, str]) -> bool:
    kinds = {column: cell_kind(_cell(row, column)) for column in typed}
    times = [column for column, kind in typed.items() if kind != "number"]
    fitting = sum(kind not in ("text", "empty") for kind in kinds.values())
    if times:
        timed = any(kinds[column] in ("datetime", "date", "clock") for column in times)
        return timed and fitting >= min(2, len(typed)) and 2 * list(kinds.values()).count("text") < len(typed)
    return 2 * fitting > len(typed) and "text" not in kinds.values()


def _is_header(row: Row, typed: dict[int, str]) -> bool:
    kinds = {column: cell_kind(_cell(row, column)) for column in typed}
    filled = [column for column in typed if _cell(row, column)]
    times = [column for column, kind in typed.items() if kind != "number"]
    if any(kinds[column] in ("datetime", "date") for column in times):
        return False
    if times and len(filled) >= max(1, len(typed) - 1) and all(kinds[c] in ("text", "empty") for c in times):
        # Columns may be named by numbers, such as nodes or meters.
        return len(filled) > 1 or filled[0] > 0 or len(typed) == 1
    texts = list(kinds.values()).count("text")
    if len(typed) == 1 and re.fullmatch(r"\D*\d+[.,]\d+\W*", _cell(row, min(typed))):
        return False  # a spoilt value
    unnamed_index = 0 in typed and 0 not in filled
    return texts > 0 and 2 * texts >= len(filled) and len(filled) + unnamed_index > 0.6 * len(typed)


def _is_units(row: Row, typed: dict[int, str]) -> bool:
    cells = [_cell(row, column) for column, kind in typed.items() if kind == "number"]
    cells = [cell for cell in cells if cell]
    units = [cell for cell in cells if re.fullmatch(r"-+|\[.*\]|\(.*\)|(?i:units?|rn)", cell) or read_unit(cell)]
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
        plain_rows = [p for p in above if not _is_remark(head[p])]
        above = plain_rows or [p for p in above if len(head[p]) == width and not head[p][0].startswith("```")]
        if not above:
            return Layout([str(column + 1) for column in range(width)], 0, named=False)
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
            names = [_with_unit(name, _cell(head[below], column)) for column, name in enumerate(names)]
            skip = max(skip, below + 1)
            break
    return Layout(names, skip, named=True, dated=set(typed.values()) > {"number"})


def _names_row(head: Sequence[Row], above: list[int], typed: dict[int, str]) -> int:
    """Of the header-like rows above the data, the last; or the one before a row of units."""
    for earlier, later in list(pairwise(above))[-2:]:
        full = all(cell_kind(_cell(head[earlier], column)) == "text" for column in typed if column)
        titled = _cell(head[earlier], 0).endswith(":") or any(
            cell_kind(_cell(head[earlier], column)) not in ("text", "empty") for column in typed
        )
        units = _is_units(head[later], typed) and (_names_time(head[earlier]) or not _names_time(head[later]))
        if later == earlier + 1 and full and not titled and units:
            return earlier
        if later == above[-1] and full and _names_time(head[earlier]) and not _names_time(head[later]):
            spoilt = any(cell_kind(_cell(head[later], column)) == "number" for column in typed)
            if spoilt and not titled:
                return earlier
    return above[-1]


def _names_time(row: Row) -> bool:
    return any(TIME_WORDS.intersection(words(cell)) for cell in row[:50])


def _under_groups(names: list[str], groups: Row) -> list[str]:
    """Names that repeat, told apart by the row of groups above them, whose merged cells are empty but for the first."""
    joined, group = [], ""
    for column, name in enumerate(names):
        group = _cell(groups, column) or group
        joined.append(f"{group} {name}".strip() if names.count(name) > 1 else name)
    return joined if len(set(joined)) > len(set(names)) else names


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip("[]() -")
    return f"{name} [{unit}]" if unit and split_unit(name)[1] is None else name


def from_rows(rows: Sequence[Row], width: int) -> list[Cells]:
    """Rows of any length as `width` columns."""
    padded = (row if len(row) == width else [*row[:width], *[""] * (width - len(row))] for row in rows)
    return [pack(column) for column in zip(*padded, strict=True)] or [pack([])] * width


def trim(table: Table, layout: Layout) -> Table:
    """Leave out what is not data: blank rows, remarks, repeated headers, totals, and empty columns with no name."""
    names = table.names + [""] * (len(table.columns) - len(table.names))
    used = [c for c, name in enumerate(names) if (name and layout.named) or letters(table.columns[c])[:, 0].any()]
    table.names = [names[column] or str(column + 1) for column in used]
    table.columns = [table.columns[column] for column in used]
    filled = np.zeros(len(table.lines), bool)
    for column in table.columns:
        filled |= letters(column)[:, 0] != 0
    if not filled.any():
        raise DataError("it has no rows of data. Export it again.")
    kinds = {column: table.kind(column) for column in range(min(len(used), 200))}
    typed = {column: kind for column, kind in kinds.items() if kind not in ("text", "empty")}
    places = np.flatnonzero(filled)
    if set(typed.values()) <= {"number"} and (blank := int(places[-1] - places[0] + 1 - len(places))):
        table.notices.append(f"left out {counted(blank, 'blank row')}; write NaN where a value is missing")
    left_out: dict[str, list[int]] = {}
    timed = [column for column, kind in typed.items() if kind != "number"][:4]
    tail = [
        p for p in places[-30:] if any(cell_kind(show(table.columns[c][p])) not in ("text", "empty") for c in timed)
    ]
    for place in _suspects(table, typed, places):
        edge = not places[0] < place < places[-30:][0]
        if reason := _not_data(table, place, typed, edge, footer=bool(tail) and place > tail[-1]):
            left_out.setdefault(reason, []).append(place)
            filled[place] = False
    for reason, rows in left_out.items():
        first = next(cell for cell in table.row(rows[0]) if cell)
        where = f'{table.line_word} {table.lines[rows[0]]}, "{first[:40]}"'
        table.notices.append(f"left out {counted(len(rows), 'row')} {reason} ({where})")
    table.keep(filled)
    if not len(table.lines):
        raise DataError("it has no rows of data. Export it again.")
    return table


def _suspects(table: Table, typed: dict[int, str], places: Ints) -> list[int]:
    """Rows worth a closer look: the first and last few, and those with no digit where a time or number belongs."""
    if not typed:
        return []
    cells = table.columns[next((column for column, kind in typed.items() if kind != "number"), min(typed))]
    first = letters(cells)[:, 0][places]
    odd = places[(first < ord("0")) & (first != ord("-")) | (first > ord("9"))]
    matrix = letters(cells[odd])
    odd = odd[~((matrix >= ord("0")) & (matrix <= ord("9"))).any(axis=1) | (matrix[:, 0] == ord("#"))]
    return sorted({*places[:3].tolist(), *odd[:100_000].tolist(), *places[-30:].tolist()})


def _not_data(table: Table, place: int, typed: dict[int, str], edge: bool, footer: bool) -> str | None:
    row = table.row(place)
    kinds = [cell_kind(row[column]) for column in typed]
    if any(kind in ("datetime", "date", "clock") for kind in kinds):
        return None
    if sum(key(cell) == key(name) for cell, name in zip(row, table.names, strict=True) if cell) > len(row) / 2:
        return None if "number" in kinds and "text" not in kinds else "repeating the header"
    first = next(cell for cell in row if cell)
    if _TOTAL.match(first) and cell_kind(first) == "text":
        labelled = row.index(first) in typed or set(typed.values()) != {"number"} or not any(row[: row.index(first)])
        return "of totals" if labelled and (edge or len(row) > 1) else None
    if _is_remark([first]) or (footer and cell_kind(first) == "text" and not first[0].isdigit()):
        return "of remarks"
    alone = sum(map(bool, row)) <= max(1, len(row) // 2) and cell_kind(first) == "text"
    # In a single column, a word among the numbers could be a spoilt value, and leaving it out would shift the rest.
    outside = place in (0, len(table.lines) - 1) or len(row) > 1
    return "of remarks" if alone and "number" not in kinds and outside else None
