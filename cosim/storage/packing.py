"""Plain Python data and arrays as bytes, with no pickle: unpacking cannot run code."""

import io
import json
from collections import deque
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy


@lru_cache(maxsize=1024)
def _header(dtype: np.dtype[Any], shape: tuple[int, ...], fortran_order: bool) -> bytes:
    """The start of an array in NumPy's file format. Wording it takes far longer than copying a small array."""
    header = io.BytesIO()
    npy.write_array_header_2_0(
        header, {"descr": npy.dtype_to_descr(dtype), "fortran_order": fortran_order, "shape": shape}
    )
    return header.getvalue()


def pack(value: Any) -> bytes:
    """Return a line of JSON followed by the arrays it refers to. Raises TypeError for what cannot be kept."""
    arrays = io.BytesIO()

    def convert(item: Any) -> Any:
        kind = type(item)
        if item is None or kind in (bool, int, float, str):
            return item
        if kind is list:
            return [convert(inner) for inner in item]
        if kind is dict:
            return {"dict": [[convert(key), convert(inner)] for key, inner in item.items()]}
        if kind in (tuple, set, frozenset):
            return {kind.__name__: [convert(inner) for inner in (item if kind is tuple else sorted(item, key=repr))]}
        if kind is deque:
            return {"deque": [item.maxlen, convert(list(item))]}
        if kind is complex:
            return {"complex": [item.real, item.imag]}
        if kind is bytes:
            return {"bytes": [arrays.tell(), arrays.write(item)]}
        if (kind is np.ndarray or isinstance(item, np.generic)) and not item.dtype.hasobject:
            at = arrays.tell()
            arrays.write(_header(item.dtype, item.shape, item.flags.fnc) + item.tobytes("A"))
            return {"array" if kind is np.ndarray else "scalar": at}
        raise TypeError(f"a value of type {kind.__name__}")

    return json.dumps(convert(value)).encode() + b"\n" + arrays.getvalue()


def unpack(packed: bytes) -> Any:
    """Return the value that `pack` was given."""
    line, _, rest = packed.partition(b"\n")
    arrays = io.BytesIO(rest)

    def convert(item: dict[str, Any]) -> Any:
        ((tag, content),) = item.items()
        if tag in ("array", "scalar"):
            arrays.seek(content)
            array = npy.read_array(arrays, allow_pickle=False)
            return array if tag == "array" else array[()]
        if tag == "bytes":
            return rest[content[0] : content[0] + content[1]]
        if tag == "deque":
            return deque(content[1], content[0])
        if tag == "complex":
            return complex(*content)
        makers: dict[str, Any] = {"dict": dict, "tuple": tuple, "set": set, "frozenset": frozenset}
        return makers[tag](content)

    return json.loads(line, object_hook=convert)
