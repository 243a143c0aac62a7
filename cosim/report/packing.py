"""Putting arrays and text into a page: compactly, and so that no name can become markup."""

import base64
import json
import zlib
from dataclasses import is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .traces import Trace


def pack(values: NDArray[Any], size: int = 4) -> dict[str, Any]:
    """Return floats of `size` bytes, column after column, deflated. Sorting bytes by significance halves that."""
    with np.errstate(over="ignore"):
        planes = np.ascontiguousarray(values.T, f"<f{size}").reshape(-1).view(np.uint8).reshape(-1, size).T
    return {"packed": base64.b64encode(zlib.compress(planes.tobytes(), 4)).decode(), "size": size}


def as_json(value: Any) -> str:
    """Write JSON that is safe inside a script element. The arrays of traces are packed."""

    def convert(item: Any) -> Any:
        if not is_dataclass(item):
            raise TypeError(f"a page cannot hold a {type(item).__name__}")
        fields = {name: inner for name, inner in vars(item).items() if inner is not None}
        if isinstance(item, Trace):
            arrays = {name: inner for name, inner in fields.items() if isinstance(inner, np.ndarray)}
            return fields | {name: pack(inner, 8 if name[0] == "x" else 4) for name, inner in arrays.items()}
        return fields

    return json.dumps(value, default=convert, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
