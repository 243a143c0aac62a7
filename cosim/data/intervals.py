"""How long each row of a series lasts, and laying a typical year or day over real dates."""

from datetime import tzinfo

import numpy as np

from .cells import Ints
from .zones import DAY, HOUR, MINUTE, localize, to_datetime

Laid = tuple[Ints, Ints, Ints]  # starts, ends, and the row that each interval comes from


def usual_step(times: Ints) -> int | None:
    """The lower median of the steps between distinct times, in any order."""
    steps = np.diff(times)
    if (steps <= 0).any():
        steps = np.diff(np.sort(times))
        steps = steps[steps > 0]
    if not len(steps):
        return None
    middle = (len(steps) - 1) // 2
    steps.partition(middle)
    return DAY if abs(steps[middle] - DAY) == HOUR else int(steps[middle])


def calendar_length(wall: int, step: int, zone: tzinfo) -> int | None:
    """How long the day or the month lasts that begins at a wall-clock time, if the step is one of these."""
    month = np.datetime64(wall, "ns").astype("M8[M]")
    days = int(((month + 1).astype("M8[D]") - month.astype("M8[D]")).astype(np.int64))
    if step != DAY and not 28 * DAY - HOUR <= step <= 31 * DAY + HOUR:
        return None
    return int(np.diff(localize(np.array([wall, wall + (DAY if step == DAY else days * DAY)]), zone)[0])[0])


def lengths(times: Ints, step: int, stated: bool) -> tuple[Ints, bool]:
    """How long each of the sorted times lasts, and whether they are irregular.

    A row lasts until the next, unless that is over 1.5 steps away: then it lasts one step, and a gap follows. Four
    equal steps in a row set a new step, as where hourly prices turn quarter-hourly. Times with no usual step, such as
    changes of a tariff, last until the next one, up to ten median steps.
    """
    steps = np.diff(times)
    if (steps == step).all():
        return np.full(len(times), step), False
    local = np.full(len(steps), step)
    if not stated:
        heads = np.flatnonzero(np.r_[True, steps[1:] != steps[:-1]])
        runs = heads[np.diff(heads, append=len(steps)) >= 4]
        if len(runs):
            local = steps[runs][np.maximum(np.searchsorted(runs, np.arange(len(steps)), "right") - 1, 0)]
    on_grid = not (steps % step).any()
    irregular = not (stated or on_grid) and bool((np.abs(steps - local) <= 0.12 * local).mean() <= 0.5)
    joined = steps <= (10 * step if irregular else 1.5 * local)
    return np.r_[np.where(joined, steps, local), local[-1]], irregular


def stated_lengths(times: Ints, stated: Ints, inferred: Ints) -> Ints:
    """The lengths of intervals whose ends are written by the wall clock, and may be inclusive (00:00 to 00:14)."""
    room = np.diff(times, append=times[-1] + inferred[-1])
    stated = np.where(stated <= 0, stated + HOUR, stated)  # the clocks went back
    inclusive = (room - stated <= MINUTE) & (stated >= 4 * MINUTE)
    long_day = (room - stated == HOUR) & (stated >= DAY)
    found = np.where(inclusive | long_day, room, np.minimum(stated, room))
    if not inclusive[-1] or stated[-1] > room[-1]:
        found[-1] = stated[-1]
    return np.where(stated > 0, found, inferred)


def new_year(year: int) -> int:
    return int(np.datetime64(f"{year}-01-01", "ns").astype(np.int64))


def over_years(starts: Ints, ends: Ints, leap: bool, during: tuple[int, int]) -> Laid:
    """Lay one year's wall-clock intervals, counted from its 1 January, over each year of a span, date on date.

    A 29 February that the data lacks repeats the 28th. One that the run lacks is left out.
    """
    march = 59 * DAY  # or 29 February, in a leap year
    laid = []
    for year in range(to_datetime(during[0] - 2 * DAY).year, to_datetime(during[1] + 2 * DAY).year + 1):
        rows, begin, end = np.arange(len(starts)), starts, ends
        wants_leap = new_year(year + 1) - new_year(year) > 365 * DAY
        if wants_leap and not leap:
            again = rows[(starts >= march - DAY) & (starts < march)]
            begin = np.r_[starts + DAY * (starts >= march), starts[again] + DAY]
            end = np.r_[
                ends + DAY * ((starts >= march) | ((ends >= march) & (starts < march - DAY))), ends[again] + DAY
            ]
            rows = np.r_[rows, again]
        elif leap and not wants_leap:
            rows = rows[(starts < march) | (starts >= march + DAY)]
            begin, end = starts[rows] - DAY * (starts[rows] > march), ends[rows] - DAY * (ends[rows] >= march + DAY)
        order = np.argsort(begin, kind="stable")
        laid.append((begin[order] + new_year(year), end[order] + new_year(year), rows[order]))
    begin, end, rows = (np.concatenate(part) for part in zip(*laid, strict=True))
    return begin, end, rows


def over_days(starts: Ints, ends: Ints, during: tuple[int, int]) -> Laid:
    """Lay one day's wall-clock intervals, counted from its midnight, over each day of a span."""
    midnights = np.arange(during[0] // DAY - 2, during[1] // DAY + 3)[:, None] * DAY
    return (midnights + starts).ravel(), (midnights + ends).ravel(), np.tile(np.arange(len(starts)), len(midnights))


def on_the_clock(laid: Laid, zone: tzinfo) -> Laid:
    """Wall-clock intervals as instants. A skipped hour's rows are left out, and a repeated hour's are played twice."""
    starts, ends, rows = laid
    joined = ends >= np.r_[starts[1:], ends[-1] + 1]
    before, after = localize(starts, zone)
    short = ends - starts <= HOUR
    once, twice = np.flatnonzero((before <= after) | ~short), np.flatnonzero((before < after) & short)
    instants, first = np.unique(np.r_[before[once], after[twice]], return_index=True)
    source = np.r_[once, twice][first]
    own_ends = instants + (ends - starts)[source]
    following = np.r_[instants[1:], own_ends[-1]]
    return instants, np.where(joined[source], following, np.minimum(own_ends, following)), rows[source]
