"""What every built-in link records about the messages that it carries."""

from collections.abc import Mapping

import numpy as np
from numba import njit

from cosim import Link, Output, Route, State

from ..arrays import Ints, Mask
from .losses import LOST


@njit(cache=True)
def _arrivals(sent_ns: int, delay_ns: Ints) -> tuple[Ints, int, float, float]:
    """The arrival times, and the number, total seconds and longest seconds of the delays that are not LOST."""
    arrival_ns = np.empty(delay_ns.size, np.int64)
    count, total, longest = 0, 0.0, 0.0
    for message in range(delay_ns.size):
        arrival_ns[message] = sent_ns + delay_ns[message]
        if delay_ns[message] != LOST:
            count += 1
            total += delay_ns[message] / 1e9
            longest = max(longest, delay_ns[message] / 1e9)
    return arrival_ns, count, total, longest


class TalliedLink(Link):
    """A link that counts its messages, one for each device each time that either end writes."""

    sent = Output(size=1, doc="Messages sent so far, in both directions.")
    lost = Output(size=1, doc="Messages lost so far.")
    delay_s = Output(
        "s", size=1, doc="Mean delay of the messages that got through in the last instant in which any did."
    )
    negotiation_sent = Output(size=1, doc="Updates sent so far in negotiations: one per device and round.")
    negotiation_lost = Output(size=1, doc="Updates lost so far in negotiations.")
    delay_totals = State(initial=(0, 0.0, 0.0), record=False, doc="Number, sum and longest of the delays so far.")
    delay_batch = State(initial=(-1, 0, 0.0), record=False, doc="That instant, and the number and sum of its delays.")

    def _find_devices(self) -> tuple[dict[str, list[str]], list[Ints]]:
        """Return each remote component's devices, in order of name, and the device of each element of each route.

        A signal that is not one value per device travels with the first. A component with only such is one device.
        """
        devices: dict[str, list[str]] = {}
        positions = []
        for route in self.routes:
            name, index = route.remote.name, {label: number for number, label in enumerate(route.remote.labels)}
            own = all(label in index for label in route.labels)
            devices[name] = route.remote.labels if own else devices.get(name, [name])
            positions.append(np.array([index[label] if own else 0 for label in route.labels], np.int64))
        _arrivals(0, np.zeros(0, np.int64))  # compiles now rather than in a paced run
        return dict(sorted(devices.items())), positions

    def _settle(self, route: Route, number: int, sent_ns: int, delay_ns: Ints, elements: Ints | None = None) -> None:
        """Tell the engine the fate of a message for these elements (by default all), and count it."""
        arrival_ns, count, total, longest = _arrivals(sent_ns, delay_ns)
        if count:
            route.deliver(number, arrival_ns, slice(None) if elements is None else elements)
            now_ns = self.clock.now_ns
            batch = self.delay_batch if self.delay_batch[0] == now_ns else (now_ns, 0, 0.0)
            self.delay_batch = batch = (now_ns, batch[1] + count, batch[2] + total)
            self.delay_s[0] = batch[2] / batch[1]
            before = self.delay_totals
            self.delay_totals = (before[0] + count, before[1] + total, max(before[2], longest))
        if count < delay_ns.size:
            lost = delay_ns == LOST
            route.drop(number, lost if elements is None else elements[lost])
            self.lost[0] += delay_ns.size - count

    def _count_rounds(self, through: Mask) -> Mask:
        self.negotiation_sent[0] += through.size
        self.negotiation_lost[0] += through.size - np.count_nonzero(through)
        return through

    def summary(self) -> Mapping[str, float | int | str | None]:
        count, total, longest = self.delay_totals
        figures = {
            "sent": int(self.sent[0]),
            "lost": int(self.lost[0]),
            "delay_mean_s": total / count if count else None,
            "delay_max_s": longest if count else None,
        }
        if self.negotiation_sent[0]:
            figures["negotiation_sent"] = int(self.negotiation_sent[0])
            figures["negotiation_lost"] = int(self.negotiation_lost[0])
        return figures
