"""Reading a recording's file consistently, while it is written or after its writer died."""

import os
import struct
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import h5py

from ..errors import InputError, suggest
from .journal import reading

T = TypeVar("T")
_DAMAGE = (
    OSError,
    KeyError,
    ValueError,
    TypeError,
    RuntimeError,
    IndexError,
    AttributeError,
    OverflowError,
    struct.error,
)


def read(path: Path, work: Callable[[h5py.File], T]) -> T:
    """Return what `work` reads from one committed state of the file, starting again if a commit overtakes it."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder; name a recording (FILE.h5) in it")
    if not os.path.isfile(path):
        hint = suggest(path.name, [other.name for other in path.parent.glob("*.h5")])
        raise InputError(f"{path}: no such file" + (f"; {hint}" if hint.startswith("did") else ""))
    for _ in range(200):
        try:
            with reading(path) as file:
                header = file.header()
                try:
                    file.size = os.fstat(file.disk.fileno()).st_size
                    file.read_journal(header)
                    with h5py.File(file, "r") as h5:
                        result = work(h5)
                except (*_DAMAGE, InputError) as error:
                    if file.header() == header:
                        raise _refusal(path, header, error) from None
                else:
                    if file.header() == header:
                        return result
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        time.sleep(0.005)
    raise InputError(f"{path} changes too fast to be read; try again, or read a shorter window")


def _refusal(path: Path, header: bytes, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    if not header.strip(b"\0"):
        return InputError(f"{path} holds no data: its run has only just begun, or ended before its first flush")
    if header.startswith((b"cosim", b"\x89HDF")):
        return InputError(f"{path} is damaged or cut short ({error}); copy it again, or repeat the run")
    return InputError(f"{path} is not a cosim recording: it is not an HDF5 file")


def dataset(h5: h5py.Group, name: str) -> Any:
    """Return a dataset, refusing one that would make HDF5 open other files or load a plug-in."""
    found = h5[name]
    settings = found.id.get_create_plist()
    filters = {settings.get_filter(number)[0] for number in range(settings.get_nfilters())}
    if found.external or found.is_virtual or not filters <= {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, 3}:
        raise OSError(f"'{name}' is stored in a way that cosim never writes")
    return found


def text(h5: h5py.Group, name: str) -> str:
    """Return a dataset that holds one string."""
    return str(dataset(h5, name).asstr()[()])
