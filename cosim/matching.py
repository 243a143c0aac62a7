"""Fitting values to an input: constants of the right size, and which element of a signal goes where."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .clock import SOLVE
from .errors import InputError
from .member import Slot
from .units import unit_conversion

ALL = slice(None)


def constant_of(value: object, slot: Slot) -> NDArray[Any]:
    """Read a number, a list of numbers or a quantity such as "2 MW" as a value for an input."""
    items = value if isinstance(value, list) else [value]
    numbers = []
    for item in items:
        if isinstance(item, str) and re.match(r"\s*[-+]?[\d.]+\s*,", item):
            raise InputError(f"{item!r} is not a number; write decimals with a point, and a list in [brackets]")
        if isinstance(item, str) and (quantity := re.fullmatch(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*(.*?)\s*", item)):
            scale, offset = unit_conversion(quantity[2] or slot.unit, slot.unit)
            item = (
                float(quantity[1]) * scale + offset
                if re.search(r"^[-+]?(\d+\.?\d*|\.\d+)($|[eE])", quantity[1])
                else None
            )
        if not isinstance(item, int | float) or item != item:
            raise InputError(f'{value!r} should be a number, a list of numbers or "component.signal"')
        numbers.append(item)
    if not numbers:
        raise InputError("is an empty list; give one value, or one for each element")
    return np.array(numbers, dtype=float)


def fit(values: NDArray[Any], slot: Slot) -> NDArray[Any]:
    """Return a constant with one value per element of its input."""
    if len(values) not in (1, slot.size):
        raise InputError(f"has {len(values)} values for {slot.size} elements; give one, or one each")
    return np.broadcast_to(values, slot.size)


def index_of(source: Slot, target: Slot) -> slice | NDArray[np.intp]:
    """Return which element of `source` feeds each of `target`, refusing signals that do not match."""
    index = match(source, target.labels or [], target.nodes)
    if index is not None:
        return index
    wanted = target.nodes or target.labels or []
    missing = next((label for label in wanted if label not in (source.labels or ())), "")
    raise InputError(
        f"'{source}' has {source.size} values and '{target}' takes {target.size}, and they do not match by label or "
        f"node (the source has no '{missing}'); wire a single value, or one for each element"
    )


def match(source: Slot, labels: list[str], nodes: list[str] | None) -> slice | NDArray[np.intp] | None:
    """Like `match_labels`, for what a port offers."""
    offered = source.labels or []
    # A network's nodes are matched as such, even for a fleet that happens to have as many devices as it has nodes.
    if nodes and len(offered) == len(nodes) and source.owner.main_phase == SOLVE and set(nodes) < set(offered):
        position = {label: number for number, label in enumerate(offered)}
        return np.array([position[node] for node in nodes], dtype=np.intp)
    return match_labels(offered, source.nodes, labels, nodes)


def match_labels(
    offered: list[str], offered_nodes: list[str] | None, labels: list[str], nodes: list[str] | None
) -> slice | NDArray[np.intp] | None:
    """Return which offered element feeds each wanted one: by label, by node, or else by position."""
    if offered == labels or len(offered) == 1:
        return ALL
    pairs = [(offered, labels), (offered, nodes), (offered_nodes, nodes)]
    # Equal lengths pair up by position, unless both ends name the very same things in another order.
    for have, want in pairs:
        position = {label: number for number, label in enumerate(have or ())}
        if want and len(position) == len(offered) and all(label in position for label in want):
            if len(offered) != len(labels) or len(set(want)) == len(want):
                return np.array([position[label] for label in want], dtype=np.intp)
    return ALL if len(offered) == len(labels) else None
