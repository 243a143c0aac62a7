"""Values that depend on time alone, worked out for many of a component's steps at once."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from cosim import Component

from ..arrays import Floats
from ..times import Times


class TickTable:
    """A function of a component's periodic steps, evaluated in blocks.

    A value holds from one periodic step to the next, so a command that wakes a device in between changes no weather.
    Blocks start at fixed steps, so a resumed run computes the same bits as an unbroken one.
    """

    def __init__(self, owner: Component, evaluate: Callable[[Times], Floats]) -> None:
        self._clock, self._every = owner.clock, owner.every_ns
        self._evaluate = evaluate
        self._length = int(np.clip(65_536 // len(owner.labels), 8, 2048))
        self._number = -1
        self._rows = np.empty(0)

    def now(self) -> Floats:
        """The row of the present step."""
        number, row = divmod(self._clock.now_ns // self._every, self._length)
        if number != self._number:
            first = number * self._length * self._every
            last = min(first + self._length * self._every, self._clock.duration_ns)
            self._number, self._rows = number, self._evaluate(np.arange(first, last, self._every))
        values: Floats = self._rows[row]
        return values


class TickMeans:
    """Means over intervals of a function that holds from one periodic step of a component to the next."""

    def __init__(self, owner: Component, evaluate: Callable[[Times], Floats]) -> None:
        self._every, self._count = owner.every_ns, len(owner.labels)
        self._evaluate = evaluate
        # A receding horizon asks for the same slots again and again.
        self._mean = lru_cache(maxsize=1024)(self._compute)

    def between(self, edges_ns: Times) -> Floats:
        """The mean over each interval, as intervals x elements."""
        return np.array([self._mean(*interval) for interval in pairwise(edges_ns.tolist())]).reshape(-1, self._count)

    def _compute(self, start: int, end: int) -> Floats:
        end = max(end, start + 1)
        total = np.zeros(self._count)
        stride = self._every * max(65_536 // self._count, 8)
        for first in range(start - start % self._every, end, stride):
            ticks = np.arange(first, min(first + stride, end), self._every)
            total += (np.minimum(ticks + self._every, end) - np.maximum(ticks, start)) @ self._evaluate(ticks)
        return total / (end - start)


def input_ahead(owner: Component, port: str, ticks: Times) -> Floats:
    """What an input will hold during each of a run of periodic steps, as steps x elements."""
    end = min(int(ticks[-1]) + owner.every_ns, max(owner.clock.duration_ns, int(ticks[-1]) + 1))
    return owner.future(port, np.append(ticks, end))
