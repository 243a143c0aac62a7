"""CSV and its relatives: finding the separator, and splitting text into columns."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from .cells import LONGEST, Cells, Ints, letters, show
from .kinds import cell_kind
from .layout import HEAD, Layout, find_layout
from .numbers import is_number
from .problems import DataError, counted
from .source import check_shape
from .table import Table, from_rows, trim

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_NONE = "\x1f"  # a separator that no text has
_BLOCK = 2**23
_ARROW_FROM = 2**19  # below this, importing pyarrow takes longer than the csv module needs


def read_delimited(content: bytes, separator: str | None, header: int | None) -> Table:
    """Split UTF-8 text with plain line ends into a table."""
    check_shape(content.count(b"\n"), 1)
    if declared := re.match(rb'(?i)"?sep=(.)"?[^\w\n]*(?=\n)', content):
        separator, content = separator or show(declared[1]), content[declared.end() :]
    try:
        content = _unwrap(content)
        separator = separator or _find_separator(_head(content))
        if separator == " ":
            content = _single_spaces(content)
        head, lines = _rows(_head(content), separator, HEAD)
        if any(cell.count("\n") > 3 and cell.endswith("\n") for cell in (head[-1] if 0 < len(head) < 3 else ())):
            raise DataError(f"line {[0, *lines][-2] + 1} opens a quote that takes in the rows below it. Close it.")
        layout = find_layout(head, header)
        check_shape(0, len(layout.names))
        if len(layout.names) == 1:  # an empty cell, unlike an empty line, is a missing value
            content = re.sub(rb'(?m)^""$', b"NaN", content) if b'""' in content else content
        skipped = lines[layout.skip - 1] if layout.skip else 0
        table = _split(content, skipped, separator, layout)
    except csv.Error as error:
        raise DataError(f"it cannot be split into cells ({error}). Look for a quote that is not closed.") from None
    return trim(table, layout)


def _head(content: bytes) -> str:
    end = 0
    for _ in range(HEAD):
        end = content.find(b"\n", end) + 1 or len(content)
    if end > 2**27:
        raise DataError("its lines are too long for a table. Check that it is the right file.")
    return show(content[:end])


def _rows(text: str, separator: str, most: int | None = None) -> tuple[list[list[str]], list[int]]:
    """The rows, and the line on which each ends."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, lines = [], []
    for row in islice(reader, most):
        rows.append(row)
        lines.append(reader.line_num)
    return rows, lines


def _unwrap(content: bytes) -> bytes:
    """A spreadsheet that did not know the separator saves each whole line as one quoted cell."""
    lines = [line for line in _head(content).split("\n") if line]
    if not lines or not all(re.fullmatch(r'"([^"]|"")*"', line) for line in lines[-20:]) or is_number(lines[-1]):
        return content
    return re.sub(rb'(?m)^"(.*)"$', rb"\1", content).replace(b'""', b'"')


def _single_spaces(content: bytes) -> bytes:
    """Aligned columns parted by one space each. A date and its time stay one cell if the header names them once."""
    content = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", content))
    joined = re.compile(rb"(\d[-/.]\d+) (\d\d?:\d\d)")
    lines = [line for line in _head(content).encode().split(b"\n") if line]
    first = next((place for place, line in enumerate(lines) if joined.search(line)), 0)
    if first and len(lines[first - 1].lstrip(b"# ").split()) < len(lines[first].split()):
        return joined.sub(rb"\1T\2", content)
    return content


def _find_separator(head: str) -> str:
    """The separator that cuts most lines alike and into numbers and times, with a header of the same width."""
    lines = [line for line in head.split("\n") if line.strip() and not line.startswith(("#", "```"))]
    body = [line for line in lines if re.search(r"\d", line)][-40:] or lines
    scores = {}
    for rank, separator in enumerate(_SEPARATORS):
        rows = _rows("\n".join(line.strip(" ") for line in body), separator)[0]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if 2 * widths.total() < len(rows) or not widths:
            continue
        width = widths.most_common(1)[0][0]
        alike = [row for row in rows if len(row) == width][-8:]
        cells = [cell for row in alike for cell in row[:50]]
        if any(cell_kind(cell) not in ("text", "empty") for cell in cells) or len(rows) == 1:
            # A cell that still holds another separator, beside digits, shows that this one is not it.
            uncut = any(re.search(r"[\t;|]", cell) for cell in cells if separator in ", ")
            headed = any(
                len(row) == width and cell_kind(row[-1]) != "number" and row not in rows[1:]
                for row in _rows("\n".join(lines[:100]), separator)[0]
            )
            scores[separator] = (separator != " ", not uncut, headed or separator in "\t;", -rank)
    best = max(scores, key=scores.__getitem__, default=_NONE)
    if best in ", " and 2 * sum(is_number(line) or cell_kind(line) == "datetime" for line in body) > len(body):
        # One column of numbers with commas in them, unless a header names two.
        titles = [line for line in lines[:-1] if cell_kind(line) == "text"]
        if best == " " or (titles and "," not in titles[-1]):
            return _NONE
    if best in ", " and all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in lines) and "," in head:
        raise DataError(
            f'"{body[0]}" could be one number or two. Set `separator = ";"` for one column with decimal commas, '
            'or `separator = ","` for two columns.'
        )
    return best


def _blocks(content: bytes, start: int) -> Iterator[bytes]:
    """Pieces of whole lines, none ending inside quotes."""
    while start < len(content):
        end = content.find(b"\n", start + _BLOCK) + 1 or len(content)
        if content.count(b'"', start, end) % 2:
            closing = content.find(b'"', end, end + 2**17)
            if closing >= 0:
                end = content.find(b"\n", closing) + 1 or len(content)
        yield content[start:end]
        start = end


def _split(content: bytes, skipped: int, separator: str, layout: Layout) -> Table:
    start = 0
    for _ in range(skipped):
        start = content.find(b"\n", start) + 1 or len(content)
    width = len(layout.names)
    check_shape(content.count(b"\n"), width)
    pieces: list[list[Cells]] = [[] for _ in range(width)]
    lines: list[Ints] = [np.zeros(0, np.int64)]
    short: list[int] = []
    for block in _blocks(content, start):
        count = block.count(b"\n") + (not block.endswith(b"\n"))
        columns = _split_regular(block, separator, width, count) if len(content) > _ARROW_FROM else None
        if columns is None:
            rows, ends = _rows(show(block), separator)
            numbers = np.array([0, *ends[:-1]], np.int64) + skipped + 1
            short += _check_rows(rows, numbers, ends, layout, separator)
            columns = from_rows(rows, width)
        else:
            numbers = np.arange(skipped + 1, skipped + 1 + count)
        for piece, column in zip(pieces, columns, strict=True):
            piece.append(column)
        lines.append(numbers)
        skipped += count
    joined = []
    while pieces:
        joined.append(np.concatenate(pieces.pop(0) or [np.zeros(0, "S1")]))
    form = f"text separated by {_SEPARATORS.get(separator, repr(separator))}" if separator != _NONE else "text"
    table = Table(layout.names, joined, np.concatenate(lines), form, None if separator in ";\t" else ".")
    if short:
        table.notices.append(
            f"{counted(len(short), 'row')} had fewer cells than the header (line {short[0]}); the last count as missing"
        )
    return table


def _check_rows(rows: list[list[str]], numbers: Ints, ends: list[int], layout: Layout, separator: str) -> list[int]:
    """Refuse rows whose cells may have slipped into other columns, and return the lines of the short ones."""
    width = len(layout.names)
    named = max((column + 1 for column, name in enumerate(layout.names) if name), default=width)
    short = []
    for place, row in enumerate(rows):
        if ends[place] - (ends[place - 1] if place else 0) > 1:
            swallowed = [line for cell in row for line in cell.split("\n")[1:]]
            if any(line.count(separator) >= width - 1 and re.search(r"\d", line) for line in swallowed):
                raise DataError(f"line {numbers[place]} opens a quote that takes in the rows below it. Close it.")
        if len(row) == width or all(cell_kind(cell) in ("text", "empty") for cell in row):
            continue
        undated = layout.dated and all(cell_kind(cell) in ("text", "empty", "number") for cell in row)
        if row[0].startswith("#") or (undated and cell_kind(row[0]) == "text"):
            continue
        if len(row) < named and cell_kind(row[0]) != "text":
            short.append(int(numbers[place]))
        elif any(cell.strip() for cell in row[width:]):
            raise DataError(
                f"line {numbers[place]} has {len(row)} cells, but the table has {counted(width, 'column')}. "
                "Put quotes around cells that hold the separator, or set `separator` or `header_row`."
            )
    return short


def _split_regular(block: bytes, separator: str, width: int, count: int) -> list[Cells] | None:
    """Split with pyarrow, many times faster than the csv module; None unless each line is one row of full width."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    if not separator.isascii() or b' "' in block:
        return None
    names = [str(column) for column in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(block),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.binary())),
        )
    except pa.ArrowInvalid:
        return None
    return [from_arrow(column) for column in table.columns] if table.num_rows == count else None


def from_arrow(column: Any) -> Cells:
    """An Arrow column of text as cells, read from its buffers because pyarrow's own conversion imports pandas."""
    parts = [np.zeros(0, "S1")]
    for chunk in column.chunks:
        _, offsets, data = chunk.buffers()
        bounds = np.frombuffer(offsets, np.int32, len(chunk) + 1, 4 * chunk.offset)
        lengths = np.diff(bounds)
        width = int(np.clip(lengths.max(initial=1), 1, LONGEST))
        text = np.zeros(bounds[-1] + width, np.uint8)
        text[: bounds[-1]] = np.frombuffer(data or b"", np.uint8, bounds[-1])
        matrix = np.lib.stride_tricks.sliding_window_view(text, width)[bounds[:-1]]
        if (lengths != width).any():
            matrix *= np.arange(width) < lengths[:, None]
            matrix[lengths > width, -1] = ord("~")
        cells = matrix.view(f"S{width}").ravel()
        last = letters(cells)[np.arange(len(cells)), np.clip(lengths, 1, width) - 1]
        spaced = ((matrix[:, 0] <= 32) | (last <= 32)) & (lengths > 0)
        parts.append(np.strings.strip(cells) if spaced.any() else cells)
    return np.concatenate(parts)
