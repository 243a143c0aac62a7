"""From a rule or a plan to the power that each port is told to give."""

import numpy as np
from numba import njit

from ..arrays import Floats
from .allocator import allocate
from .port_model import MAX_KW, MIN_KW, TAPER_KWH, hours_to_full

BASELINES = ("uncontrolled", "earliest_deadline", "least_laxity", "equal_share")


@njit(cache=True)
def laxities(now: float, ratings: Floats, departure_s: Floats, remaining_kwh: Floats) -> Floats:
    """The hours that each car could wait and still be full by its stated departure."""
    laxity = np.empty(len(departure_s))
    for port in range(len(laxity)):
        least = hours_to_full(remaining_kwh[port], ratings[MAX_KW, port], ratings[TAPER_KWH, port])
        laxity[port] = (departure_s[port] - now) / 3600 - least
    return laxity


@njit(cache=True)
def follow_baseline(
    rule: int,
    now: float,
    ratings: Floats,
    limit_kw: float,
    visit: Floats,
    departure_s: Floats,
    remaining_kwh: Floats,
    p_max_kw: Floats,
    energized: Floats,
    p_set_kw: Floats,
) -> None:
    """Every car wants all it can take, and the rule, by its position in `BASELINES`, only sets the order."""
    priority, wanted = laxities(now, ratings, departure_s, remaining_kwh), np.empty(len(visit))
    for port in range(len(visit)):
        wanted[port] = p_max_kw[port] * energized[port]
        priority[port] = (visit[port], departure_s[port], priority[port], 0.0)[rule]
    allocate(wanted, ratings[MIN_KW], priority, limit_kw, p_set_kw)


def round_to_minimum(planned_kw: Floats, floor_kw: Floats, laxity_h: Floats, slot_h: float) -> Floats:
    """Raise each power below its port's floor to the floor, or pause it, so that the total stays near the plan's.

    The most urgent cars are raised first, and a car is never paused for longer than it can wait.
    """
    power_kw, owed_kw = planned_kw.copy(), 0.0
    low = np.flatnonzero((planned_kw > 0.0) & (planned_kw < floor_kw))
    spare_kw = planned_kw[low].sum()
    for car in low[np.argsort(laxity_h[low], kind="stable")]:
        power_kw[car] = floor_kw[car] if laxity_h[car] < slot_h or owed_kw + floor_kw[car] / 2 <= spare_kw else 0.0
        owed_kw += power_kw[car]
    return power_kw
