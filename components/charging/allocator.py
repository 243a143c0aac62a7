"""The one rule by which ports share a site's power."""

import numpy as np
from numba import njit

from ..arrays import Floats, Ints


@njit(cache=True)
def allocate(wanted_kw: Floats, min_kw: Floats, priority: Floats, limit_kw: float, given_kw: Floats) -> None:
    """Fill `given_kw` so that it adds up to at most `limit_kw`, and no port gets more than it wants.

    Ports are served in rising order of `priority`, and those of equal priority share equally. A port gets nothing or
    at least the lesser of `min_kw` and what it wants; where minimums do not all fit, the first ports keep theirs.
    """
    count = len(wanted_kw)
    total = 0.0
    for port in range(count):
        given_kw[port] = wanted_kw[port]
        total += wanted_kw[port]
    if total <= limit_kw:
        return
    waiting = np.empty(count, np.int64)
    size = 0
    for port in range(count):
        if wanted_kw[port] > 0.0:
            waiting[size] = port
            size += 1
    sort_by(priority, waiting[:size])
    left = limit_kw
    first = 0
    while first < size:
        last = first + 1
        while last < size and priority[waiting[last]] == priority[waiting[first]]:
            last += 1
        # From here on `given_kw` holds each admitted port's floor, and -1 for the others.
        spare, asked, high = left, 0.0, 0.0
        for port in waiting[first:last]:
            floor = min(min_kw[port], wanted_kw[port])
            given_kw[port] = floor if floor <= spare else -1.0
            if floor <= spare:
                spare -= floor
                asked += wanted_kw[port]
                high = max(high, wanted_kw[port])
        level = high if asked <= left else 0.0
        for _ in range(60 if asked > left and spare > 1e-9 else 0):
            middle, used = (level + high) / 2, 0.0
            for port in waiting[first:last]:
                if given_kw[port] >= 0.0:
                    used += min(max(middle, given_kw[port]), wanted_kw[port])
            if used <= left:
                level = middle
            else:
                high = middle
        for port in waiting[first:last]:
            given_kw[port] = min(max(level, given_kw[port]), wanted_kw[port]) if given_kw[port] >= 0.0 else 0.0
            left = max(left - given_kw[port], 0.0)
        first = last


@njit(cache=True)
def sort_by(keys: Floats, order: Ints) -> None:
    """Sort the indices in `order` by their keys, ties by index.

    Shell's method: it works in place, and compiles much sooner than numba's argsort.
    """
    gap = 1
    while gap < len(order) // 9:
        gap = 3 * gap + 1
    while gap > 0:
        for end in range(gap, len(order)):
            moved, at = order[end], end
            while at >= gap:
                other = order[at - gap]
                if keys[other] < keys[moved] or (keys[other] == keys[moved] and other < moved):
                    break
                order[at] = other
                at -= gap
            order[at] = moved
        gap //= 3
