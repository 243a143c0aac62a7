"""What `via` asks of a communication link. The engine carries the values; a link decides their fate."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .component import Component

_Indices = NDArray[np.intp] | NDArray[np.bool_] | slice
_ALL = slice(None)
GONE = int(np.iinfo(np.int64).max)
UNDECIDED = GONE - 1


@dataclass
class Message:
    """Values in flight. Nothing in it needs a look before `due_ns`."""

    sent_ns: int
    values: list[NDArray[np.generic]]
    arrival_ns: NDArray[np.int64]
    due_ns: int = UNDECIDED


@dataclass(eq=False)
class Route:
    """One direction of traffic between a controller and a remote component.

    Each time the sender writes, the route carries one numbered message per remote element. Ports that are written
    together travel together. The engine keeps the values in flight, and checkpoints them.

    Attributes:
        index: Its position among its link's routes, the same in every run of a scenario.
        controller: The component with `via`.
        remote: The component at the other end.
        labels: The remote elements.
        ports: The remote component's ports that it carries.
        command: True for traffic from the controller, False for measurements.
    """

    index: int
    controller: Component
    remote: Component
    labels: list[str]
    ports: list[str]
    command: bool
    _flying: dict[int, Message] = field(default_factory=dict, repr=False)

    def deliver(self, number: int, arrival_ns: ArrayLike, elements: _Indices = _ALL) -> None:
        """Let message `number` arrive for these elements, at one time or one each, now or later.

        The receiver takes it at its first step at or after that time, unless it has a newer one by then.
        """
        message = self._flying[number]
        message.arrival_ns[elements] = arrival_ns
        message.due_ns = 0

    def drop(self, number: int, elements: _Indices = _ALL) -> None:
        """Lose message `number` for these elements."""
        self.deliver(number, GONE, elements)


class Link(Component):
    """A component that controllers can name in `via`.

    It must settle each element of each message exactly once, by `Route.deliver` or `Route.drop`: at once in `send`,
    or later from its own phases. A link needs no phase of its own; it gets a row whenever it sends.

    Attributes:
        routes: All of its routes, from `initialize` on.
    """

    routes: list[Route]

    def send(self, route: Route, number: int) -> None:
        """Take message `number`, which leaves on `route` at `self.clock.now_ns`. Numbers count up on each route."""
        raise NotImplementedError("a link defines send(self, route, number)")

    def exchange(self, controller: Component, remote: Component, rounds: int) -> NDArray[np.bool_]:
        """Draw which elements of `remote` get through in each round of a negotiation, as rounds x elements.

        The rounds take no simulated time, and their losses come from a stream apart from any fading.
        """
        raise NotImplementedError("a link defines exchange(self, controller, remote, rounds)")
