"""Visits, and the rules that give each a port."""

import heapq
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask


class Visits(NamedTuple):
    """Times are nanoseconds since the run's start."""

    arrival_ns: Ints
    departure_ns: Ints
    stated_ns: Ints
    """The departure that the driver announced."""
    energy_kwh: Floats
    port: Ints
    """-1 for a car that has none."""
    plug_ns: Ints
    """When the car got its port."""

    @classmethod
    def unplaced(cls, arrival_ns: Ints, departure_ns: Ints, stated_ns: Ints, energy_kwh: Floats) -> "Visits":
        return cls(arrival_ns, departure_ns, stated_ns, energy_kwh, np.full(len(arrival_ns), -1), arrival_ns)

    def only(self, rows: Ints | Mask) -> "Visits":
        return Visits._make(column[rows] for column in self)

    def during(self, duration_ns: int) -> "Visits":
        """The visits that fall in the run, in order of arrival.

        A car that is plugged in at the start asks for the share of its energy that matches the rest of its stay.
        """
        since_ns = np.where(self.port >= 0, self.departure_ns, self.arrival_ns + 1)
        kept = self.only((since_ns > 0) & (self.arrival_ns < duration_ns) & (self.departure_ns > self.plug_ns))
        plug_ns = np.maximum(kept.plug_ns, 0)
        share = (kept.departure_ns - plug_ns) / (kept.departure_ns - kept.plug_ns)
        kept = kept._replace(plug_ns=plug_ns, energy_kwh=kept.energy_kwh * share)
        return kept.only(np.argsort(kept.arrival_ns, kind="stable"))


def share_ports(visits: Visits, count: int | None, queue: bool) -> Visits:
    """Give each car, in order of arrival, the lowest free one of `count` ports; None means as many as it takes.

    With none free it is turned away, or with `queue` waits its turn, and gives up when its time to leave comes.
    """
    port, plug_ns = np.full(len(visits.port), -1), visits.arrival_ns.copy()
    free: list[int] = []
    busy: list[tuple[int, int]] = []
    for visit in np.argsort(visits.arrival_ns, kind="stable").tolist():
        arrival, departure = int(visits.arrival_ns[visit]), int(visits.departure_ns[visit])
        while busy and busy[0][0] <= arrival:
            heapq.heappush(free, heapq.heappop(busy)[1])
        if free:
            port[visit] = heapq.heappop(free)
        elif count is None or len(busy) < count:
            port[visit] = len(busy)
        elif queue and busy[0][0] < departure:
            plug_ns[visit], port[visit] = heapq.heappop(busy)
        else:
            continue
        heapq.heappush(busy, (departure, int(port[visit])))
    return visits._replace(port=port, plug_ns=plug_ns)


def cut_overlaps(visits: Visits) -> Visits:
    """End each visit, at the latest, when the next car arrives at its port."""
    order = np.lexsort((visits.departure_ns, visits.arrival_ns, visits.port))
    earlier, later = order[:-1], order[1:]
    same = visits.port[earlier] == visits.port[later]
    departure_ns = visits.departure_ns.copy()
    departure_ns[earlier[same]] = np.minimum(departure_ns[earlier], visits.arrival_ns[later])[same]
    return visits._replace(departure_ns=departure_ns)
