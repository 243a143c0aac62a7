"""Telling what a cell holds."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from .cells import MISSING, plain
from .numbers import is_number
from .stamps import stamp_kind


@lru_cache(maxsize=16384)
def cell_kind(text: str) -> str:
    """'empty', 'number', 'datetime', 'date', 'clock' or 'text'."""
    if plain(text).lower() in MISSING:
        return "empty"
    return "number" if is_number(text) else stamp_kind(text) or "text"


def commonest_kind(cells: Sequence[str]) -> str:
    kinds = Counter(kind for kind in map(cell_kind, cells) if kind != "empty")
    if kinds["datetime"]:  # some programs leave out the time at midnight
        kinds["datetime"] += kinds.pop("date", 0)
    if kinds["text"] <= 2 * max(kinds["datetime"], kinds["date"], kinds["clock"]):
        del kinds["text"]  # notes under a short table
    return kinds.most_common(1)[0][0] if kinds else "empty"
