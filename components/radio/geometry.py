"""Which channels exist between a set of placed nodes, and how long they are."""

import math
from collections.abc import Mapping, Sequence

from cosim import InputError, suggest

Pair = tuple[str, str]
MAX_NODES = 1000


def named_positions(positions: Mapping[str, list[float]] | Sequence[list[float]]) -> dict[str, list[float]]:
    """Check the positions, and name them 1, 2, ... if they came as a list."""
    if isinstance(positions, Mapping):
        named = dict(positions)
    else:
        named = {str(number): place for number, place in enumerate(positions, start=1)}
    if not 2 <= len(named) <= MAX_NODES:
        raise InputError(f"has {len(named)} nodes; give from 2 to {MAX_NODES}", key="positions_m")
    dimensions = len(next(iter(named.values())))
    for name, place in named.items():
        if len(place) != dimensions or dimensions not in (2, 3) or not all(map(math.isfinite, place)):
            raise InputError(f"node '{name}' is at {place}; give [x, y] for all nodes, or [x, y, z]", key="positions_m")
        if not name or set(name) & set(">/"):
            raise InputError(f"'{name}' cannot name a node, since labels use > and /; rename it", key="positions_m")
    return named


def channel_pairs(
    positions: Mapping[str, list[float]], pairs: Sequence[Pair] | None, range_m: float | None
) -> dict[Pair, float]:
    """Map each (sender, receiver) to its distance: the listed pairs, or else every ordered pair within range."""
    if pairs is not None and range_m is not None:
        raise InputError("cannot be combined with `pairs`, which already lists the channels; remove one", key="range_m")
    for number, pair in enumerate(pairs or (), start=1):
        for node in pair:
            if node not in positions:
                raise InputError(f"unknown node '{node}'; {suggest(node, positions)}", key=f"pairs[{number}]")
        if pair[0] == pair[1]:
            raise InputError(f"joins '{pair[0]}' to itself; name two different nodes", key=f"pairs[{number}]")
    if pairs is not None and (len(set(pairs)) < len(pairs) or not pairs):
        raise InputError("should list at least one pair, and none twice", key="pairs")

    wanted = pairs or [(sender, receiver) for sender in positions for receiver in positions if sender != receiver]
    distances = {(sender, receiver): math.dist(positions[sender], positions[receiver]) for sender, receiver in wanted}
    (one, other), nearest = min(distances.items(), key=lambda item: item[1])
    if nearest == 0:
        raise InputError(f"'{one}' and '{other}' are at the same place; move one", key="positions_m")
    if range_m is not None and nearest > range_m:
        raise InputError(f"no two nodes are within {range_m:g} m; the nearest are {nearest:g} m apart", key="range_m")
    return {pair: distance for pair, distance in distances.items() if range_m is None or distance <= range_m}


def reversed_earlier(pairs: Sequence[Pair]) -> list[int]:
    """For each pair, the index of its reverse if that comes earlier, or else its own."""
    index = {pair: position for position, pair in enumerate(pairs)}
    return [min(position, index.get((receiver, sender), position)) for position, (sender, receiver) in enumerate(pairs)]
