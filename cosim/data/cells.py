"""Columns of text as arrays of bytes, and their grouping by shape.

A cell's *shape* is its text with every digit replaced by 9. A column of millions of cells has few shapes, so a
pattern is matched once for each shape, and the digits are then taken from fixed places by array arithmetic.
"""

import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

Cells = NDArray[np.bytes_]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Letters = NDArray[np.uint8]

LONGEST = 160  # one long remark must not widen every cell of its column
SLICE = 2**18  # rows handled at once, so that temporary arrays stay in the cache

MISSING = frozenset(
    """- -- --- . .. ... ? ?? * ** *** / \\n na n/a n.a. n.a n/e n/d n.v. k.a. nd nan -nan nat null nil none <na>
    (null) (blank) missing undefined unknown unavailable nodata invalid error err bad #n/a #na #nv
    #div/0! #value! #wert! #ref! #num! #name? #null!""".split()  # noqa: SIM905
) | {"", "no data", "not available", "#n/a n/a"}

_SHAPE = np.arange(256, dtype=np.uint8)
_SHAPE[ord("0") : ord("9")] = ord("9")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": "'", "\u200b": "", "\u200e": ""})


def pack(texts: Sequence[str]) -> Cells:
    """Strings as an array of UTF-8 cells, without the spaces around them."""
    encoded = [text.strip().encode(errors="replace") for text in texts]
    if max(map(len, encoded), default=0) > LONGEST:
        encoded = [cell if len(cell) <= LONGEST else cell[: LONGEST - 1] + b"~" for cell in encoded]
    return np.array(encoded, dtype=np.bytes_)


def show(cell: bytes) -> str:
    return cell.decode(errors="replace")


def letters(cells: Cells) -> Letters:
    """The cells as a matrix of bytes, padded with zeros."""
    return np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), cells.itemsize)


def plain(text: str) -> str:
    """Text with full-width digits, hard spaces, typographic dashes and spreadsheet quoting made ordinary."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    text = text.strip()
    if len(text) > 2 and text.startswith(('="', "'", '"')):
        text = text.removeprefix("=").strip("'\" ")
    return text


def tidy(cells: Cells) -> Cells:
    """`plain` for a whole column."""
    matrix = letters(cells)
    odd = np.isin(matrix[:, 0], tuple(b"='\""))
    if matrix.size and matrix.max() > 127:
        odd |= (matrix > 127).any(axis=1)
    if not odd.any():
        return cells
    distinct, which = np.unique(cells[odd], return_inverse=True)
    mended = pack([plain(show(cell)) for cell in distinct])
    cells = cells.astype(f"S{max(cells.itemsize, mended.itemsize)}")
    cells[odd] = mended[which]
    return cells


def by_shape(cells: Cells) -> Iterator[tuple[str, Ints, Letters]]:
    """Each shape (one character for each byte), the rows that have it, and those rows' bytes."""
    for first in range(0, len(cells), SLICE):
        matrix = letters(cells[first : first + SLICE])
        shapes = _SHAPE[matrix].view(cells.dtype).ravel()
        heads = np.flatnonzero(np.r_[True, shapes[1:] != shapes[:-1]])
        distinct, which = np.unique(shapes[heads], return_inverse=True)
        codes = np.repeat(which, np.diff(heads, append=len(shapes)))
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for shape, rows in zip(distinct, groups, strict=True):
            yield shape.decode("latin-1"), rows + first, matrix if len(distinct) == 1 else matrix[rows]


def shape_of(text: str) -> str:
    return _SHAPE[np.frombuffer(text.encode(errors="replace"), np.uint8)].tobytes().decode("latin-1")


def unshape(part: str) -> str:
    """Part of a shape as readable text."""
    return show(part.encode("latin-1"))


def digits(matrix: Letters, span: tuple[int, int]) -> Ints:
    """The whole number written in the given places of each row; 0 for no places."""
    value = np.zeros(len(matrix), np.int64)
    for place in range(*span):
        value *= 10
        value += matrix[:, place] - 48
    return value
