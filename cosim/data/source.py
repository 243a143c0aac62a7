"""From a path to bytes, and from bytes to UTF-8: size limits, compression and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .problems import DataError

MAX_BYTES = 4 * 2**30
MAX_DOCUMENT_BYTES = 2**30  # workbooks and JSON become Python objects, many times their own size
MAX_ROWS = 100_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 500_000_000

# Measured data packs up to about 30 to 1. Far beyond that, the limit would be reached only after a long wait.
_MAX_PACKING = 300
_PIECE = 2**24

_PACKERS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh91AY": ("bzip2", bz2.open),
    b"\xfd7zXZ\x00": ("xz", lzma.open),
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "gb18030", "big5"]


def check_size(size: int, what: str, limit: int | None = None) -> None:
    limit = MAX_BYTES if limit is None else limit
    if size > limit:
        raise DataError(
            f"{what} is more than the limit of {limit / 2**30:g} GiB. Cut it to the dates and columns that you need."
        )


def check_shape(rows: int, columns: int) -> None:
    for size, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if size > limit:
            raise DataError(f"it has more than the limit of {limit:,} {what}. Cut it to the part that you need.")


def read_bytes(path: Path) -> tuple[bytes, str]:
    """The file's content, unpacked, and the name of its compression ('' for none)."""
    try:
        if path.is_dir():
            raise DataError("this is a folder. Name a file in it.")
        if path.exists() and not path.is_file():
            raise DataError("this is not a regular file. Save the data to a file first.")
        check_size(path.stat().st_size, "its size")
        content = path.read_bytes()
    except FileNotFoundError:
        raise DataError("there is no such file.") from None
    except OSError as error:
        raise DataError(f"it cannot be opened ({error.strerror}).") from None
    try:
        return _unpack(content)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        raise DataError(f"it cannot be unpacked ({error}). Download or export it again.") from None


def _unpack(content: bytes) -> tuple[bytes, str]:
    head = re.sub(rb"^BZh\d", b"BZh9", content[:8])
    for magic, (name, opener) in _PACKERS.items():
        if head.startswith(magic):
            return _drain(opener(io.BytesIO(content)), len(content)), name
    if not content.startswith(b"PK\x03\x04"):
        return content, ""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith(("__MACOSX", "."))]
    names = [member.filename for member in members]
    if any(name.startswith("xl/") for name in names):
        check_size(sum(member.file_size for member in members), "the unpacked workbook", MAX_DOCUMENT_BYTES)
        return content, ""
    if "mimetype" in names:
        raise DataError("OpenDocument files are not read. Save it as .xlsx or .csv.")
    if len(members) != 1:
        raise DataError(f"the archive holds {len(members)} files ({', '.join(names[:5])}). Unpack it and name one.")
    check_size(members[0].file_size, "its unpacked size")
    return _drain(archive.open(members[0]), len(content)), "zip"


def _drain(stream: Any, packed: int) -> bytes:
    unpacked = io.BytesIO()
    while piece := stream.read(_PIECE):
        unpacked.write(piece)
        check_size(unpacked.tell(), "its unpacked size")
        if unpacked.tell() > max(4 * _PIECE, _MAX_PACKING * packed):
            raise DataError(
                f"it unpacks to more than the limit of {_MAX_PACKING} times its size, which measured data never "
                "does. If you trust it, unpack it yourself."
            )
    return unpacked.getvalue()


def to_utf8(content: bytes, encoding: str | None) -> tuple[bytes, str, bool]:
    """The text as UTF-8 with plain line ends, the encoding it was in, and whether that was a guess."""
    guessed = False
    if encoding is None:
        encoding = _marked_encoding(content)
    if encoding is None:
        encoding, guessed = _code_page(content), True
    if encoding != "utf-8" or not content.isascii():
        try:
            content = content.decode(encoding).replace("\ufeff", "").encode()
        except LookupError:
            raise DataError(f'`encoding = "{encoding}"` is not known. Try "utf-8", "cp1252" or "utf-16".') from None
        except UnicodeError as error:
            raise DataError(f"it is not {encoding} text ({error}). Set `encoding`, or export it again.") from None
    content = content.rstrip(b"\x00\x1a")  # loggers and DOS pad the end
    if (place := content.find(b"\x00")) > 0 and (line := content.count(b"\n", 0, place)) and place > 20:
        raise DataError(f"line {line + 1} holds a zero byte: the file is damaged there, or is not text. Mend the line.")
    if place >= 0:
        raise DataError("it is not a table of text, a workbook (.xlsx), Parquet or JSON, or it is damaged.")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content, encoding, guessed


def _marked_encoding(content: bytes) -> str | None:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:2000]
    for first, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[first::2].count(0) > 0.3 * len(head) and head[1 - first :: 2].count(0) < 0.02 * len(head):
            return name
    try:
        if not content.isascii():
            content.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _code_page(content: bytes) -> str:
    """Western text has accents here and there, which is too little for a detector; other scripts come in runs."""
    foreign = b"\n".join([line for line in content[: 2**20].splitlines() if not line.isascii()][:200])
    if re.search(rb"[\x80-\xff]{4}|(?:[\x80-\x9f].){3}", foreign):
        from charset_normalizer import from_bytes

        best = from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
        if best is not None:
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
