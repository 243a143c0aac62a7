"""A table of named columns of text, without the blank rows, totals and notes that came with it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .cells import Cells, Ints, Mask, letters, pack, show
from .kinds import cell_kind, commonest_kind
from .layout import Layout, Row, cell_at, is_remark
from .names import key
from .problems import DataError, counted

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
    other_names: list[list[str]] = field(default_factory=list)  # the other rows of a header of several
    titles: str = ""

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
    table.other_names = [[cell_at(row, column) for column in used] for row in layout.other_names]
    table.titles = layout.titles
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
    for place in (place for place, kind in typed.items() if kind == "datetime"):
        _move_zone_to_name(table, place)
    return table


def _move_zone_to_name(table: Table, column: int) -> None:
    """'(CET)' after every stamp, summer and winter alike, names the column's zone and not each stamp's offset."""
    endings = {cell[cell.rfind(" (") :] for cell in table.sample(column)}
    if len(endings) == 1 and re.fullmatch(r" \([A-Z/]{3,9}\)", ending := endings.pop()):
        table.columns[column] = np.strings.replace(table.columns[column], ending.encode(), b"")
        table.names[column] += ending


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
    if is_remark([first]) or (footer and cell_kind(first) == "text" and not first[0].isdigit()):
        return "of remarks"
    alone = sum(map(bool, row)) <= max(1, len(row) // 2) and cell_kind(first) == "text"
    # In a single column, a word among the numbers could be a spoilt value, and leaving it out would shift the rest.
    outside = place in (0, len(table.lines) - 1) or len(row) > 1
    return "of remarks" if alone and "number" not in kinds and outside else None
