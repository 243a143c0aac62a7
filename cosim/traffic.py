"""Carrying wires over a link: what is in flight, what has arrived, and what the receiver holds."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .clock import Task, TaskError, Timeline
from .link import GONE, UNDECIDED, Link, Message, Route


class Carrier:
    """The engine's half of a route.

    Attributes:
        takes: For each port, a function that returns a copy of what is being sent.
        held: For each port, the array at the receiving end.
        forward: What copies `held` on to the receiver's inputs, where that takes more than sharing memory.
        wakes: For each port, whether a change wakes the reader.
        sent_ns: When each held element was written.
    """

    def __init__(self, route: Route, link: Link, link_row: Task, reader: Task, timeline: Timeline) -> None:
        self.route = route
        self.link = link
        self.link_row = link_row
        self.reader = reader
        self.timeline = timeline
        self.takes: list[Callable[[], NDArray[Any]]] = []
        self.held: list[NDArray[Any]] = []
        self.forward: list[Callable[[], None]] = []
        self.wakes: list[bool] = []
        self.sent_ns = np.full(len(route.labels), -1, np.int64)
        self._count = 0
        # The newest values that have arrived. They wait here for the reader's step, so a slow reader costs no memory.
        self._arrived: list[NDArray[Any]] = []
        self._arrived_sent_ns = self.sent_ns.copy()
        self._arrived_number = self.sent_ns.copy()
        self._written_ns = -1
        self._waiting = False

    def fill(self) -> None:
        """Hand over the sender's present values directly, as the receiver's initial ones."""
        self._arrived = [take() for take in self.takes]
        self._hand_over(True)

    def send(self) -> None:
        """Put what the sender has just written on the link."""
        self._written_ns = self.timeline.clock.now_ns
        self.revise()

    def revise(self) -> None:
        """Send the present values with the time of the last `send`: on a wire, too, a revision leaves the age alone."""
        now_ns = self.timeline.clock.now_ns
        if self.timeline.priming:
            self._arrived_sent_ns[:] = self._written_ns
            return self.fill()
        message = Message(self._written_ns, [take() for take in self.takes], np.empty_like(self.sent_ns))
        message.arrival_ns[:] = UNDECIDED
        self.route._flying[self._count] = message
        self._count += 1
        self.link_row.due = True
        try:
            self.link.send(self.route, self._count - 1)
        except Exception as error:
            raise TaskError(self.link.name) from error
        if self._collect(now_ns) is message:
            # What arrives in the instant it was sent acts as it would on a wire, so it can wake the reader.
            prompt = self._arrived_number == self._count - 1
            for arrived, held, wakes in zip(self._arrived, self.held, self.wakes, strict=True):
                if wakes and not self.reader.due:
                    self.reader.due = not np.array_equal(arrived[prompt], held[prompt], equal_nan=True)
            self._hand_over(prompt)

    def receive(self) -> None:
        """Give the reader, which is about to run, whatever has arrived."""
        self._collect(self.timeline.clock.now_ns)
        if self._waiting:
            self._waiting = False
            self._hand_over(True)

    def _collect(self, now_ns: int) -> Message | None:
        """Take in what has arrived by now, and return the newest message of which any part has."""
        newest, flying = None, self.route._flying
        for number, message in [item for item in flying.items() if item[1].due_ns <= now_ns]:
            here = message.arrival_ns <= now_ns
            if np.count_nonzero(here):
                newer = here & (self._arrived_number < number)
                for arrived, values in zip(self._arrived, message.values, strict=True):
                    np.copyto(arrived, values, where=newer)
                self._arrived_sent_ns[newer], self._arrived_number[newer] = message.sent_ns, number
                message.arrival_ns[here] = GONE
                newest, self._waiting = message, True
            message.due_ns = int(message.arrival_ns.min(initial=GONE))
            if message.due_ns == GONE:
                del flying[number]
        return newest

    def _hand_over(self, elements: NDArray[np.bool_] | bool) -> None:
        for arrived, held in zip(self._arrived, self.held, strict=True):
            np.copyto(held, arrived, where=elements)
        np.copyto(self.sent_ns, self._arrived_sent_ns, where=elements)
        for copy in self.forward:
            copy()

    def state(self) -> list[Any]:
        """Return everything that a checkpoint needs."""
        flying = {n: [m.sent_ns, m.values, m.arrival_ns, m.due_ns] for n, m in self.route._flying.items()}
        arrived = [self._arrived, self._arrived_sent_ns, self._arrived_number, self._waiting]
        return [self._count, self._written_ns, arrived, self.held, self.sent_ns, flying]

    def restore(self, state: list[Any]) -> None:
        """Go back to what `state` returned."""
        self._count, self._written_ns, arrived, held, self.sent_ns[:], flying = state
        self._arrived, self._arrived_sent_ns, self._arrived_number, self._waiting = arrived
        for array, values in zip(self.held, held, strict=True):
            array[:] = values
        self.route._flying = {number: Message(*fields) for number, fields in flying.items()}
