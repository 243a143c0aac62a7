"""A file that changes only in whole commits, so that HDF5 survives a kill or a full disk at any moment.

HDF5 updates its indexes in place, and a writer that dies among those writes can leave a file that does not open. Here
writes past the committed end go straight to disk, where nothing refers to them yet, and writes to committed bytes wait
in memory. A commit appends them as a journal, points to it from the header, applies it, and clears the pointer. A
reader that finds the pointer set lays the journal over the file.

The header is HDF5's user block, which every HDF5 reader skips. It also counts commits, so that a reader can tell that
the file changed under it.
"""

from __future__ import annotations

import io
import os
import struct
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError

HEADER_SIZE = 512
_MAGIC = b"cosim recording; HDF5 follows at byte 512\n"
_FIELDS = struct.Struct("<QQQ")  # changes to the header so far, the journal's offset, its length
_PATCH = struct.Struct("<QQ")  # offset, length


def _pages(offset: int, length: int) -> range:
    """Number the stretches of the file that a read or a patch touches, so that a read meets only nearby patches."""
    return range(offset >> 14, ((offset + length) >> 14) + 1)


class PatchedFile(io.RawIOBase):
    """A file on disk as it is with `patches` applied. h5py reads through it."""

    def __init__(self, disk: io.FileIO) -> None:
        self.disk = disk
        self.patches: list[tuple[int, bytes]] = []
        self._on_page: dict[int, list[int]] = {}
        self.size = os.fstat(disk.fileno()).st_size
        self.position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to a position."""
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def tell(self) -> int:
        """Return the position."""
        return self.position

    def readinto(self, buffer: Any) -> int:
        """Fill `buffer` from the position on."""
        view, begin = memoryview(buffer).cast("B"), self.position
        self.disk.seek(begin)
        count = self.disk.readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        touching = {number for page in _pages(begin, len(view)) for number in self._on_page.get(page, ())}
        for offset, data in map(self.patches.__getitem__, sorted(touching)):
            low, high = max(offset, begin), min(offset + len(data), begin + len(view))
            if low < high:
                view[low - begin : high - begin] = data[low - offset : high - offset]
        self.position += len(view)
        return len(view)

    def _patch(self, offset: int, data: bytes) -> None:
        for page in _pages(offset, len(data)):
            self._on_page.setdefault(page, []).append(len(self.patches))
        self.patches.append((offset, data))

    def header(self) -> bytes:
        """Return the header as it is on disk now."""
        self.disk.seek(0)
        return self.disk.read(HEADER_SIZE)

    def read_journal(self, header: bytes) -> int:
        """Take up the journal of a commit that was cut short, if any, and return the header's count."""
        if not header.startswith(_MAGIC):
            return 0  # copied by an HDF5 tool that dropped the user block
        count, offset, length = _FIELDS.unpack_from(header, len(_MAGIC))
        if header != _header(count, offset, length) or offset + length > self.size:
            raise OSError("its header does not match its contents")
        self.disk.seek(offset)
        journal, at = self.disk.read(length), 0
        while at < length:
            target, size = _PATCH.unpack_from(journal, at)
            at += _PATCH.size + size
            self._patch(target, journal[at - size : at])
        return int(count)


class JournaledFile(PatchedFile):
    """The writer's file. It holds a lock for as long as it is open.

    Attributes:
        failure: The first error from the disk. From then on nothing more is written, and the last commit stands. It is
            kept from HDF5, which cannot close a file cleanly after a failed write.
    """

    def __init__(self, path: Path, mode: str) -> None:
        """Open a file to "create" it, "replace" it or "append" to it."""
        flags = os.O_RDWR | getattr(os, "O_BINARY", 0)
        flags |= {"create": os.O_CREAT | os.O_EXCL, "replace": os.O_CREAT, "append": 0}[mode]
        super().__init__(io.FileIO(os.open(path, flags, 0o666), "r+"))
        self.failure: OSError | None = None
        try:
            # A reader holds the lock for a moment when it asks whether the file is in use.
            if not any(_lock(self.disk) or time.sleep(0.02) for _ in range(5)):  # type: ignore[func-returns-value]
                raise InputError(
                    f"{path} is in use by another run or program; wait for it, close it, or choose another file"
                )
            if mode != "append" and self.size:  # ext4 stalls on closing a file that was cut to nothing
                self.size = self.disk.truncate(0)
            self._count = self.read_journal(self.header())
            self._has_header = mode != "append" or self.header().startswith(_MAGIC)
            self._committed = self.size
            if self.patches:
                self._apply()
        except BaseException:
            self.disk.close()
            raise

    def write(self, data: Any) -> int:
        """Write at the position."""
        view, begin = memoryview(data).cast("B"), self.position
        old = len(view) if self.failure else min(max(self._committed - begin, 0), len(view))
        if old < len(view):
            try:
                self._put(begin + old, view[old:])
            except OSError as error:
                self.failure, old = error, len(view)
        if old:
            self._patch(begin, bytes(view[:old]))
        self.position += len(view)
        self.size = max(self.size, self.position)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        """Set the size, as of the next commit."""
        self.size = self.position if size is None else size
        return self.size

    def commit(self) -> None:
        """Make everything written so far part of the file, or raise OSError and leave the last commit standing."""
        try:
            if self.failure:
                raise self.failure
            journal = b"".join(_PATCH.pack(offset, len(data)) + data for offset, data in self.patches)
            end = max(self.size, self._committed)
            self.disk.truncate(end)
            self._put(end, journal)
            self._point_to(end, len(journal))
            self._apply()
            self._committed = self.disk.truncate(self.size)
        except OSError as error:
            self.failure = error
            raise

    def _apply(self) -> None:
        for offset, data in self.patches:
            self._put(offset, data)
        self._point_to(0, 0)
        self.patches, self._on_page = [], {}

    def _point_to(self, offset: int, length: int) -> None:
        self._count += 1
        if self._has_header:
            self._put(0, _header(self._count, offset, length))

    def _put(self, offset: int, data: bytes | memoryview) -> None:
        self.disk.seek(offset)
        view = memoryview(data)
        while view:
            view = view[self.disk.write(view) :]

    def close(self) -> None:
        """Release the file, dropping whatever was not committed."""
        if hasattr(self, "disk"):
            self.disk.close()


def _header(count: int, offset: int, length: int) -> bytes:
    fields = _FIELDS.pack(count, offset, length)
    return (_MAGIC + fields + struct.pack("<I", zlib.crc32(fields))).ljust(HEADER_SIZE, b"\0")


def _lock(disk: io.FileIO) -> bool:
    """Claim a file until it is closed. Others can still read it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            disk.seek(2**31 - 2)
            msvcrt.locking(disk.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(disk, fcntl.LOCK_EX | fcntl.LOCK_NB)
            fcntl.flock(disk, fcntl.LOCK_SH)  # HDF5's own readers take a shared lock
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        pass  # a file system without locks
    return True


def in_use(path: Path) -> bool:
    """Return whether a run, or another program, holds the file."""
    with io.FileIO(path) as disk:
        return not _lock(disk)


@contextmanager
def reading(path: Path) -> Iterator[PatchedFile]:
    """Open a file for reading."""
    with io.FileIO(path) as disk:
        yield PatchedFile(disk)
