"""Reading signals slot by slot, over a horizon that may reach past the run's end."""

from collections.abc import Callable

import numpy as np

from cosim import Component

from ..arrays import Floats
from ..times import Times


def inside_run(owner: Component, edges: Times) -> Times:
    """The edges of those slots that begin before the run's end."""
    end = owner.clock.duration_ns
    return np.minimum(edges[: np.searchsorted(edges, end) + 1], end)


def padded(values: Floats, edges: Times) -> Floats:
    """Add zeros to the last axis, up to one value for each slot."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, len(edges) - 1 - values.shape[-1])])


def by_slot(owner: Component, read: Callable[[Times], Floats], edges: Times) -> Floats:
    """Means as elements x slots, from a function that gives them as intervals x elements."""
    return padded(read(inside_run(owner, edges)).T, edges)


def ahead(owner: Component, port: str, edges: Times) -> Floats:
    """What one of a component's inputs will hold, as elements x slots."""
    return by_slot(owner, lambda inside: owner.future(port, inside), edges)


def hour(owner: Component, time_ns: int) -> str:
    """A time, for a message."""
    return owner.clock.local(time_ns).strftime("%Y-%m-%d %H:%M")
