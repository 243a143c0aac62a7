"""What was read from the last few data files, since sweeps and learning agents rebuild a scenario many times."""

import copy
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_BYTES = 2**26
_MOST_ENTRIES = 16
_kept: dict[tuple[bytes, str], tuple[Any, int]] = {}


def read_once(path: str | Path, options: object, read: Callable[[], T], size: Callable[[T], int]) -> T:
    """Return `read()`, or a copy of what it gave for a file of the same content under the same `options`.

    `size` gives the bytes that a result takes.
    """
    if not (os.path.isfile(path) and os.access(path, os.R_OK)) or os.path.getsize(path) > _MOST_BYTES:
        return read()
    key = (hashlib.sha256(Path(path).read_bytes()).digest(), repr(options))
    result: T
    result, taken = _kept.pop(key, None) or (fresh := read(), size(fresh))
    if taken > _MOST_BYTES:
        return result
    _kept[key] = (result, taken)
    while len(_kept) > _MOST_ENTRIES or sum(taken for _, taken in _kept.values()) > _MOST_BYTES:
        del _kept[next(iter(_kept))]
    return copy.deepcopy(result)
