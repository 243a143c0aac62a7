"""Opening a file by what it holds, whatever its name: a workbook, Parquet, JSON or delimited text."""

import io
import json
import re
import warnings
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from .cells import pack
from .delimited import from_arrow, read_delimited
from .kinds import cell_kind
from .layout import HEAD, Layout, find_layout
from .names import listed, matches, nearest
from .problems import DataError
from .source import MAX_DOCUMENT_BYTES, check_shape, check_size, read_bytes, to_utf8
from .table import Table, from_rows, trim

_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "it is an old (.xls) or password-protected workbook. Save it as .xlsx or .csv.",
    b"%PDF": "it is a PDF. Export the data as .csv or .xlsx.",
}


def open_table(
    path: Path, sheet: str | None, separator: str | None, encoding: str | None, header: int | None
) -> tuple[Table, bool]:
    """The file's table, and whether its code page was guessed."""
    content, packing = read_bytes(path)
    guessed = False
    for magic, message in _NOT_READ.items():
        if content.startswith(magic):
            raise DataError(message)
    if any(content.startswith(b"\x89HDF", start) for start in (0, *(2**power for power in range(9, 24)))):
        raise DataError("it is an HDF5 file. Of a recording, cosim info lists the signals, and a series plays any.")
    if content.startswith(b"PK\x03\x04"):
        table = _read_workbook(content, sheet, header)
    elif sheet is not None:
        raise DataError("`sheet` is for workbooks, and this is not one. Remove the key.")
    elif content.startswith(b"PAR1") and b"\x00" in content[:200]:
        table = _read_parquet(content)
    else:
        content, encoding, guessed = to_utf8(content, encoding)
        if re.match(rb"(?i)\s*<(!doctype|html|\?xml|table)", content[:200]):
            raise DataError("it is a web page or XML, not a table. Export the data as .csv or .xlsx.")
        bare = re.sub(rb"\A(\s*(```|//)[^\n]*\n)+", lambda lines: b"\n" * lines[0].count(b"\n"), content)
        is_json = re.match(rb'\s*(\{\s*["}]|\[\s*[-\[\]{"\d][^\]]*[,\n]|\[\s*[\]{])', bare[:2000])
        table = _read_json(bare.rstrip(b"` \n")) if is_json else read_delimited(content, separator, header)
        table.form += f", {encoding}"
        if guessed:
            table.notices.append(f"it is not UTF-8, and is read as {encoding} (set `encoding` if letters look wrong)")
    if packing:
        table.form += f", packed with {packing}"
    return table, guessed


def _text(value: Any) -> str:
    """A typed cell as text that reads back exactly."""
    if isinstance(value, datetime):
        # Workbooks hold times as fractions of a day, which miss the second by a little.
        nearest_second = (value + timedelta(milliseconds=500)).replace(microsecond=0)
        return (nearest_second if abs(nearest_second - value) <= timedelta(milliseconds=5) else value).isoformat(" ")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).replace("\x00", "")


def _read_workbook(content: bytes, sheet: str | None, header: int | None) -> Table:
    import openpyxl

    check_size(len(content), "the workbook", MAX_DOCUMENT_BYTES)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            page, others = _choose_sheet(book.worksheets, sheet)
            rows = []
            for row in page.iter_rows(values_only=True):
                rows.append([_text(value) for value in row])
                check_shape(len(rows), len(row))
    except DataError:
        raise
    except Exception as error:  # openpyxl lets every kind of error through from a damaged file
        raise DataError(f"the workbook cannot be read ({error}). Save it again as .xlsx.") from None
    layout = find_layout(rows[:HEAD], header)
    columns = from_rows(rows[layout.skip :], max(map(len, rows)))
    lines = np.arange(layout.skip, len(rows)) + 1
    table = Table(layout.names, columns, lines, f'workbook, sheet "{page.title}"', ".", "row")
    if others:
        table.notices.append(f'sheet "{page.title}" is read, and not {listed(others)} (set `sheet`)')
    return trim(table, layout)


def _choose_sheet(pages: list[Any], wanted: str | None) -> tuple[Any, list[str]]:
    """The sheet named, or the first visible one that holds a table; and the others that hold anything."""
    titles = [page.title for page in pages]
    for page in pages:
        page.reset_dimensions()  # some programs declare one cell, or a million rows
    if wanted is not None:
        found = matches(wanted, titles)
        if not found:
            raise DataError(f'there is no sheet "{wanted}".{nearest(wanted, titles)} The sheets are {listed(titles)}.')
        return pages[found[0]], []
    sizes = {}
    for page in pages:
        rows = page.iter_rows(max_row=60, values_only=True)
        size = sum(any(cell_kind(_text(value)) not in ("text", "empty") for value in row) for row in rows)
        if size and page.sheet_state == "visible":
            sizes[page.title] = size
    chosen = next((title for title, size in sizes.items() if 2 * size > max(sizes.values())), titles[0])
    return pages[titles.index(chosen)], [title for title in sizes if title != chosen]


def _read_parquet(content: bytes) -> Table:
    import pyarrow as pa
    from pyarrow import compute, parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        about = file.metadata
        check_shape(about.num_rows, about.num_columns)
        check_size(sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups)), "its unpacked size")
        names = [each.name for each in file.schema_arrow if not pa.types.is_nested(each.type)]
        pieces: list[list[Any]] = [[pack([])] for _ in names]
        for batch in file.iter_batches(2**18, columns=names):
            for piece, column in zip(pieces, batch.columns, strict=True):
                if pa.types.is_duration(column.type):
                    column = compute.divide(
                        column.cast(pa.duration("ns")).cast(pa.int64()).cast(pa.float64(), False), 1e9
                    )
                elif pa.types.is_timestamp(column.type) and column.type.tz:
                    # Formatting a zone aborts the process if HELICS was imported first.
                    in_utc = column.view(pa.timestamp(column.type.unit)).cast(pa.string())
                    column = compute.binary_join_element_wise(in_utc, "Z", "")
                piece.append(from_arrow(pa.chunked_array([column.cast(pa.string())])))
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"the Parquet file cannot be read ({error}). Export it again.") from None
    names = [f"{name} [s]" if pa.types.is_duration(file.schema_arrow.field(name).type) else name for name in names]
    table = Table(names, [np.concatenate(p) for p in pieces], np.arange(about.num_rows) + 1, "Parquet", ".", "row")
    return _checked(table)


def _checked(table: Table) -> Table:
    if not len(table.lines) or not table.names:
        raise DataError("it has no rows of data. Export it again.")
    return table


def _read_json(content: bytes) -> Table:
    check_size(len(content), "the JSON text", MAX_DOCUMENT_BYTES)
    notices: list[str] = []
    try:
        found = _tables_in(_parse_json(content, notices), "")
        if not found:
            raise DataError("it has no rows of data: no list of records, and no lists of equal length.")
        found.sort(key=lambda each: -len(each[1]))
        records = found[0][1]
        if others := [name for name, rows in found[1:] if 2 * len(rows) > len(records)]:
            raise DataError(
                f"it holds several tables ({listed([found[0][0], *others])}). Save one to a file of its own."
            )
        if isinstance(records[0], list):
            rows = [[_text(value) for value in record] for record in records]
            layout = find_layout(rows[:HEAD], None)
        else:
            flat = [_flatten(record) for record in records]
            layout = Layout(list(dict.fromkeys(name for record in flat for name in record)), 0, named=True)
            check_shape(len(flat), len(layout.names))
            rows = [[_text(record.get(name)) for name in layout.names] for record in flat]
    except RecursionError:
        raise DataError("its JSON is nested too deeply to be a table.") from None
    columns = from_rows(rows[layout.skip :], len(layout.names))
    lines = np.arange(layout.skip, len(rows)) + 1
    return _checked(Table(layout.names, columns, lines, "JSON", ".", "record", notices))


def _parse_json(content: bytes, notices: list[str]) -> Any:
    try:
        return json.loads(content, parse_float=str, parse_int=str)
    except json.JSONDecodeError as error:
        problem = f"line {error.lineno} is not valid JSON ({error.msg}). Download or export it again."
    try:
        return [json.loads(line, parse_float=str, parse_int=str) for line in content.splitlines() if line.strip()]
    except json.JSONDecodeError:
        pass
    try:  # ACN-Data's web page ends its downloads without the closing brackets
        document = json.loads(content.rstrip(b", \n\t") + b"]}", parse_float=str, parse_int=str)
    except json.JSONDecodeError:
        raise DataError(problem) from None
    notices.append("its JSON stops before the closing brackets, so records may be missing at the end")
    return document


def _tables_in(node: Any, name: str, units: Any = None) -> list[tuple[str, list[Any]]]:
    """Each list of records in a document. Lists of equal length side by side are columns, and make records too."""
    if isinstance(node, list):
        if all(isinstance(item, dict) for item in node) or all(isinstance(item, list) for item in node):
            inner = _tables_in(node[0], name) if len(node) == 1 else []
            return [each for each in inner if len(each[1]) > 10] or ([(name, node)] if node else [])
        return [(name, [{name or "value": item} for item in node])]
    if not isinstance(node, dict):
        return []
    columns = {
        f"{title} [{units[title]}]" if isinstance(units, dict) and title in units else title: values
        for title, values in node.items()
        if isinstance(values, list) and values and not isinstance(values[0], dict | list)
    }
    if len(columns) > 1 and len({len(values) for values in columns.values()}) == 1:
        return [(name, [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])]
    return [each for title, value in node.items() for each in _tables_in(value, title, node.get(f"{title}_units"))]


def _flatten(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested fields as 'outer.inner'. A list of entries is a list of revisions, of which the last holds."""
    flat = {}
    for name, value in record.items():
        if isinstance(value, list):
            value = value[-1] if value and isinstance(value[-1], dict) else None
        if isinstance(value, dict):
            flat.update(_flatten(value, f"{prefix}{name}."))
        elif value is not None:
            flat[prefix + name] = value
    return flat
