"""A table's columns as numbers with units, and the choice of its rows by `where`."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .cells import Floats, Mask, show
from .names import listed, matches, nearest, read_unit, split_unit, unknown_unit, words
from .numbers import blank_marks, choose_decimal, decimal_evidence, read_numbers, read_plain, sentinels
from .problems import DataError, counted
from .table import Table

_UNIT_COLUMNS = (
    "unit",
    "units",
    "uom",
    "einheit",
    "eenheid",
    "unite",
    "unidad",
    "unitofmeasure",
    "unitofmeasurement",
    "measureunit",
)


class NumberReader:
    """Reads the numbers of one table, under the user's `decimal` and `missing`."""

    def __init__(self, table: Table, decimal: str | None, missing: Sequence[str | float]) -> None:
        self.table = table
        self.decimal = decimal
        self.missing = missing
        self.cell_units: dict[int, str | None] = {}

    @cached_property
    def marks_in_file(self) -> set[str]:
        """The decimal marks that any column of numbers proves."""
        numeric = [cells for c, cells in enumerate(self.table.columns[:200]) if self.table.kind(c) == "number"]
        return {mark for cells in numeric for mark in decimal_evidence(cells[:: 1 + len(cells) // 10**5])} - {"?"}

    def lenient(self, column: int) -> Floats:
        return self._parse(column)[0]

    def read(self, column: int, strict: bool) -> Floats:
        values, unreadable = self._parse(column)
        name, cells = self.table.names[column], self.table.columns[column]
        if unreadable:
            row, cell = unreadable[0], show(cells[unreadable[0]])
            if strict:
                more = f", and nor are {len(unreadable) - 1:,} more" * (len(unreadable) > 1)
                other = self.decimal and decimal_evidence(cells[row : row + 1])
                fix = "Check `decimal`." if other else f'Correct it, or set `missing = ["{cell}"]` if it marks a gap.'
                raise DataError(f'"{cell}" in "{name}" is not a number{more}. {fix}', row)
            where = f'{self.table.line_word} {self.table.lines[row]}, "{cell}"'
            self.table.notices.append(f'{counted(len(unreadable), "cell")} in "{name}" held no number ({where})')
        marks = [mark for mark in self.missing if not isinstance(mark, str)]
        for mark in [] if self.missing else sentinels(values):
            marks.append(mark)
            self.table.notices.append(
                f'{mark:g} in "{name}" is read as a missing value (set `missing` to your own marks)'
            )
        if marks:
            values[np.isin(values, marks)] = np.nan
        return values

    def _parse(self, column: int) -> tuple[Floats, list[int]]:
        cells = blank_marks(self.table.columns[column], self.missing)
        self.cell_units[column] = None
        if (self.decimal or self.table.decimal) == "." and (values := read_plain(cells)) is not None:
            return values, []
        decimal = self.decimal
        if decimal is None:
            decimal, notice = choose_decimal(cells, lambda: self.marks_in_file, self.table.decimal)
            if notice:
                self.table.notices.append(f'in "{self.table.names[column]}", {notice}')
        values, self.cell_units[column], unreadable = read_numbers(
            cells, decimal, split_unit(self.table.names[column])[1]
        )
        return values, unreadable

    def unit(self, column: int, speak: bool = False) -> str | None:
        name = self.table.names[column]
        if column not in self.cell_units and self.table.kind(column) == "number":
            self._parse(column)
        unit = split_unit(name)[1] or self.cell_units.get(column) or self._from_unit_column(column)
        if unit is None and speak and (written := unknown_unit(name)):
            self.table.notices.append(f'"{written}" in "{name}" is not a known unit, so none is taken (set `unit`)')
        return unit

    def _from_unit_column(self, column: int) -> str | None:
        """The unit in a column of units, which belongs to the nearest column of numbers, before it if there is one."""
        for other, name in enumerate(self.table.names):
            spoken = words(name)
            if "".join(spoken) not in _UNIT_COLUMNS and spoken[-1:] not in (["unit"], ["units"]):
                continue
            numeric = [c for c in range(min(len(self.table.names), 200)) if self.table.kind(c) == "number"]
            if column != min(numeric, key=lambda c: (abs(c - other), c), default=None):
                continue
            written = [show(cell) for cell in np.unique(self.table.columns[other]) if cell]
            units = {read_unit(cell) for cell in written}
            if len(units) > 1:
                raise DataError(
                    f"its rows are in several units ({listed(written)}). Choose with `where`, or set `unit`."
                )
            return units.pop() if units else None
        return None


def select_rows(table: Table, column: int, wanted: object, unsure_letters: bool) -> Mask:
    """The rows in which a column has the wanted value, or one of a list, whatever its letter case and spaces."""
    distinct, which = np.unique(table.columns[column], return_inverse=True)
    texts = [show(cell) for cell in distinct]
    folded = [" ".join(text.casefold().split()) for text in texts]
    chosen: list[int] = []
    for value in wanted if isinstance(wanted, list | tuple) else [wanted]:
        text = " ".join(str(value).casefold().split())
        found = [place for place, each in enumerate(folded) if each == text]
        if not found and isinstance(value, int | float):
            found = np.flatnonzero(read_numbers(distinct, ".")[0] == value).tolist()
        if not found and unsure_letters and not text.isascii():
            found = matches(text, texts, unsure_letters)
            found = found if len(found) == 1 else []
        if not found:
            raise DataError(
                f'`where` finds no row in which "{table.names[column]}" is "{value}".{nearest(str(value), texts)} '
                f"Its values are {listed(texts)}."
            )
        chosen += found
    if not chosen:
        raise DataError(f'`where` gives no value for "{table.names[column]}".')
    return np.isin(which, chosen)
