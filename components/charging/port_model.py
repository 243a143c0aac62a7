"""What a charging port does between two instants, and with a command."""

import numpy as np
from numba import njit

from ..arrays import Floats, Ints
from .allocator import allocate

# Rows of the `ratings` array.
MAX_KW, MIN_KW, TAPER_KWH = 0, 1, 2
# Rows of the `books` array, which are per port and belong to its visit, and entries of the `totals` array.
PLUG_S, COST, REFUSED_KW, STAIR_S, STAIR_KWH = 0, 1, 2, 3, 4
TIME_S, PRICE, PEAK_KW, CLIPPED, FALLBACK_S, FALLING_BACK, DRAWN_KWH = 0, 1, 2, 3, 4, 5, 6
STEADY, FULL, OFF = 0, 1, 2

STAIRS = 4
_CRUMB_KWH = 1e-9


@njit(cache=True)
def stairs_left(remaining_kwh: float, taper_kwh: float) -> int:
    """The taper is a staircase: its four equal parts go in at 80, 60, 40 and 20% of full power. 5 is above it."""
    if remaining_kwh <= 0.0:
        return 0
    if remaining_kwh > taper_kwh * (1 + 1e-12):
        return STAIRS + 1
    return max(int(np.ceil(remaining_kwh / taper_kwh * STAIRS - 1e-9)), 1)


@njit(cache=True)
def hours_to_full(remaining_kwh: float, max_kw: float, taper_kwh: float) -> float:
    """The least time in which a car can take its remaining energy."""
    hours = max(remaining_kwh - taper_kwh, 0.0) / max_kw
    for stair in range(STAIRS if taper_kwh > 0.0 else 0):
        part = min(max(remaining_kwh - taper_kwh * stair / STAIRS, 0.0), taper_kwh / STAIRS)
        hours += part / (max_kw * (stair + 1) / (STAIRS + 1))
    return hours


@njit(cache=True)
def integrate(
    now: float, ratings: Floats, p_kw: Floats, remaining_kwh: Floats, p_max_kw: Floats, books: Floats, totals: Floats
) -> None:
    """Move energy and money up to `now`, at the powers and the price that have held since the last call."""
    hours, total_kw = (now - totals[TIME_S]) / 3600, 0.0
    if hours <= 0.0:
        return
    for port in range(len(p_kw)):
        if p_kw[port] > 0.0:
            total_kw += p_kw[port]
            books[COST, port] += p_kw[port] * hours * totals[PRICE]
            remaining_kwh[port] -= p_kw[port] * hours
            if now >= books[STAIR_S, port] - 6e-7 or remaining_kwh[port] <= books[STAIR_KWH, port] + _CRUMB_KWH:
                remaining_kwh[port] = books[STAIR_KWH, port]
                stairs = stairs_left(remaining_kwh[port], ratings[TAPER_KWH, port])
                p_max_kw[port] = ratings[MAX_KW, port] * (stairs / (STAIRS + 1))
    totals[DRAWN_KWH] += total_kw * hours
    totals[PEAK_KW] = max(totals[PEAK_KW], total_kw)
    totals[FALLBACK_S] += totals[FALLING_BACK] * (now - totals[TIME_S])
    totals[TIME_S] = now


@njit(cache=True)
def obey(
    now: float,
    ratings: Floats,
    limit_kw: float,
    timeout: float,
    fallback: int,
    p_set_kw: Floats,
    set_visit: Floats,
    written_ns: Ints,
    energized: Floats,
    visit: Floats,
    departure_s: Floats,
    remaining_kwh: Floats,
    p_max_kw: Floats,
    price: Floats,
    p_kw: Floats,
    total_kw: Floats,
    books: Floats,
    totals: Floats,
) -> float:
    """Turn commands into `p_kw`. Returns when, in seconds, a car next fills, tapers or outlives its command."""
    count, wake, wanted_kw, commanded = len(p_kw), np.inf, 0.0, False
    totals[PRICE], totals[FALLING_BACK] = price[0], 0.0
    for port in range(count):
        p_kw[port] = 0.0
        if p_max_kw[port] <= 0.0 or energized[port] == 0.0:
            continue
        written = written_ns[port] / 1e9
        own = written >= books[PLUG_S, port] and (set_visit[port] < 0.0 or set_visit[port] == visit[port])
        if own and now < written + timeout - 1e-6:
            power, wake = p_set_kw[port], min(wake, written + timeout)
            commanded = commanded or power < np.inf
            if not -1e-9 <= power <= ratings[MAX_KW, port] * (1 + 1e-9) and power != np.inf:
                _count_clip(port, power, books, totals)
            if not power >= min(ratings[MIN_KW, port], p_max_kw[port]) * (1 - 1e-9):
                power = 0.0
        elif timeout == np.inf:
            power = np.inf
        else:
            totals[FALLING_BACK] += 1.0
            power = 0.0 if fallback == OFF else np.inf
            least = hours_to_full(remaining_kwh[port], ratings[MAX_KW, port], ratings[TAPER_KWH, port])
            spare = (departure_s[port] - now) / 3600 - least
            if fallback == STEADY and spare > 0.0:
                power = max(remaining_kwh[port] / (spare + remaining_kwh[port] / p_max_kw[port]), ratings[MIN_KW, port])
        p_kw[port] = min(power, p_max_kw[port])
        wanted_kw += p_kw[port]

    if wanted_kw > limit_kw:
        wanted = p_kw.copy()
        allocate(wanted, ratings[MIN_KW], np.zeros(count), limit_kw, p_kw)
        for port in range(count if commanded else 0):
            if p_kw[port] < wanted[port] - 1e-6 and p_set_kw[port] < np.inf:
                _count_clip(port, p_set_kw[port], books, totals)

    total_kw[0] = 0.0
    for port in range(count):
        if p_kw[port] > 0.0:
            total_kw[0] += p_kw[port]
            taper = ratings[TAPER_KWH, port]
            books[STAIR_KWH, port] = taper * (stairs_left(remaining_kwh[port], taper) - 1) / STAIRS
            seconds = min((remaining_kwh[port] - books[STAIR_KWH, port]) / p_kw[port] * 3600, 1e9)
            # Whole microseconds, so that a plan which ends on a slot's edge makes no instant of its own beside it.
            books[STAIR_S, port] = now + max(np.rint(seconds * 1e6), 1.0) / 1e6
            wake = min(wake, books[STAIR_S, port])
    return wake


@njit(cache=True)
def _count_clip(port: int, asked_kw: float, books: Floats, totals: Floats) -> None:
    """Count a command that cannot be followed once, however many steps it stands."""
    if asked_kw != books[REFUSED_KW, port]:
        books[REFUSED_KW, port] = asked_kw
        totals[CLIPPED] += 1.0
