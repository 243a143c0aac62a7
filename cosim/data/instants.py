"""From wall-clock times to instants, across both clock changes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from ..times import SECOND
from .cells import Floats, Ints, Mask
from .stamps import NO_OFFSET, Stamps
from .zones import DAY, HOUR, NO_TIME, USUAL_ZONES, clock_changes, localize, standard_time, to_datetime


@dataclass
class Placement:
    """One reading of a series' times."""

    zone: tzinfo
    instants: Ints
    skipped: Mask  # rows at a time that the zone's clocks skip
    repeated: Mask  # rows at a time that its clocks show twice

    def faults(self, values: Floats) -> tuple[int, int]:
        """Rows that cannot be placed, and steps that differ from the one before: fewer is better."""
        steps = np.diff(np.sort(self.instants[~self.skipped]))
        misplaced = int((~np.isnan(values[self.skipped])).any(axis=1).sum() + (steps == 0).sum())
        return misplaced, int((np.diff(steps[steps > 0]) != 0).sum())


def both_instants(
    wall: Ints, offset: np.ndarray, zones: Sequence[tuple[tzinfo, Mask]], zone: tzinfo
) -> tuple[Ints, Ints]:
    """`localize`, for stamps of which some may have an offset or a zone of their own, or be NO_TIME."""
    known = wall != NO_TIME
    local = known & (offset == NO_OFFSET)
    if local.all() and not zones:
        return localize(wall, zone)
    before = np.where(known & ~local, wall - offset.astype(np.int64) * SECOND, NO_TIME)
    after = before.copy() if local.any() else before
    for each, rows in [(zone, local), *zones]:
        before[rows & local], after[rows & local] = localize(wall[rows & local], each)
    return before, after


def placements(
    wall: Ints, stamps: Stamps, values: Floats, zones: Sequence[tzinfo], step: int, ending: bool, counted: bool
) -> Iterator[Placement]:
    """Every way to read a series' wall-clock times, the likeliest first.

    Publishers differ at a clock change: the hour that ends as the clocks jump from 02:00 to 03:00 is called either,
    and numbered periods may follow the clock or run on from midnight.
    """
    for zone in zones:
        changing = len(clock_changes(zone, int(wall.min()), int(wall.max()))[0]) > 0
        for lead in (step, 0) if ending and changing and step <= HOUR else (0,):
            before, after = both_instants(wall - lead if lead else wall, stamps.offset, stamps.zones, zone)
            repeated = before < after
            if repeated.any():
                before = np.where(_second_pass(wall, repeated, values), after, before)
            yield Placement(zone, before + lead if lead else before, (before > after) & (step < DAY // 2), repeated)
        if counted and changing:
            midnight = both_instants(wall - stamps.clock, stamps.offset, stamps.zones, zone)[0]
            nowhere = np.zeros(len(wall), bool)
            yield Placement(zone, midnight + stamps.clock, nowhere, nowhere)


def direction(wall: Ints) -> int:
    """1 if the rows mostly run forward in time, -1 if backward, 0 if in no order."""
    steps = np.diff(wall)
    forward, backward = int((steps > 0).sum()), int((steps < 0).sum())
    return 1 if backward <= max(1, forward // 10) and forward >= backward else -int(forward <= max(1, backward // 10))


def _second_pass(wall: Ints, repeated: Mask, values: Floats) -> Mask:
    """Which rows in the hour that occurs twice belong to its second pass, judged by their order in the file."""
    second = np.zeros(len(wall), bool)
    everywhere = np.flatnonzero(repeated)[:: direction(wall) or 1]
    seasons = (wall[everywhere] + DAY // 2) // DAY
    for season in np.unique(seasons):
        rows = everywhere[seasons == season]
        back = np.flatnonzero(np.diff(wall[rows]) < 0)
        alike = defaultdict(list)
        for row in rows:
            alike[wall[row]].append(row)
        if len(back) == 1 and (np.diff(wall[rows]) != 0).all():
            second[rows[back[0] + 1 :]] = True
            continue
        for group in alike.values():
            other = [row for row in group if not np.array_equal(values[row], values[group[0]], equal_nan=True)]
            second[other or group[max(1, len(group) // 2) :]] = True
    return second


def zones_changing_at(wall: int, back: bool) -> list[str]:
    """Well-known zones whose clocks go back, or forward, at about this wall-clock time."""
    distances = {}
    for name in USUAL_ZONES:
        changes, offsets = clock_changes(ZoneInfo(name), wall, wall)
        for change, earlier, later in zip(changes, offsets, offsets[1:], strict=False):
            distance = wall - int(change + min(earlier, later))
            if (later < earlier) == back and -HOUR <= distance <= HOUR:
                distances[name] = (not 0 <= distance < HOUR, distance < 0)
    return sorted(distances, key=distances.__getitem__)


def offset_name(zone: tzinfo, instant: int) -> str:
    """The zone's standard time around an instant, as the `timezone` key takes it."""
    minutes = (standard_time(zone, to_datetime(instant).year).utcoffset(None) or timedelta()) // timedelta(minutes=1)
    return f"UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
