"""From a radio network's parameters to numbered links, flows and hosts, with a message for each mistake."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from cosim import InputError, suggest

from ..arrays import Floats, Ints
from .channel import FadingChannel, NodeName

MAX_LINKS = 2000
MAX_GAINS = 10_000


class Flow(BaseModel):
    """A stream of traffic: at `rate_bps`, or else at whatever rate the controller admits."""

    model_config = ConfigDict(extra="forbid")

    source: NodeName = Field(alias="from")
    """The node at which it enters."""
    destination: NodeName = Field(alias="to")
    """The node that it is for."""
    rate_bps: Annotated[float, Field(gt=0, le=1e15)] | None = None
    """Its fixed mean rate. Without one, the controller sets the rate."""


def node_index(name: str, nodes: Sequence[str], key: str) -> int:
    """The number of the node that the parameter `key` names."""
    if name not in nodes:
        raise InputError(f"unknown node '{name}'; {suggest(name, nodes)}", key=key)
    return nodes.index(name)


def links_of(channel: FadingChannel, range_m: float | None) -> list[tuple[str, str]]:
    """The channel's pairs that are short enough to carry traffic."""
    if not channel.pairs_m:
        raise InputError(f"'{channel.name}' has no nodes; give it `positions_m`", key="channel")
    if channel.receive_antennas * channel.transmit_antennas > 1:
        raise InputError(f"'{channel.name}' has several antennas, and a network's nodes have one each", key="channel")
    if len(channel.pairs_m) * channel.tones > MAX_GAINS:
        fix = "give it fewer tones or a shorter range_m"
        raise InputError(f"'{channel.name}' has more than {MAX_GAINS:,} channels x tones; {fix}", key="channel")
    links = [pair for pair, distance in channel.pairs_m.items() if range_m is None or distance <= range_m]
    if not links:
        raise InputError(f"leaves no links; the shortest channel is {min(channel.pairs_m.values()):g} m", key="range_m")
    if len(links) > MAX_LINKS:
        raise InputError(f"{len(links):,} links are more than the limit of {MAX_LINKS:,}; shorten it", key="range_m")
    return links


def flow_table(flows: Literal["all"] | list[Flow], nodes: Sequence[str]) -> tuple[Ints, Floats]:
    """Each flow's source and destination, and its fixed rate or NaN."""
    rates: dict[tuple[int, int], float] = {}
    if flows == "all":
        rates = {(one, other): np.nan for one in range(len(nodes)) for other in range(len(nodes)) if one != other}
    else:
        for number, flow in enumerate(flows, start=1):
            key = f"flows[{number}]"
            ends = node_index(flow.source, nodes, f"{key}.from"), node_index(flow.destination, nodes, f"{key}.to")
            if ends[0] == ends[1]:
                raise InputError(f"starts and ends at '{flow.source}'; name two different nodes", key=key)
            if ends in rates:
                raise InputError(f"is a second flow from '{flow.source}' to '{flow.destination}'; merge them", key=key)
            rates[ends] = flow.rate_bps or np.nan
    return np.array(list(rates), np.int64).reshape(-1, 2), np.array(list(rates.values()))


def deal_hosts(hosts: Sequence[str], devices: int, nodes: Sequence[str], key: str) -> Ints:
    """The node of each device: the devices are split, in order, into equal runs, one for each host."""
    if not hosts or len(hosts) > devices:
        raise InputError(f"has {len(hosts)} nodes for {devices} devices; give from one node to one each", key=key)
    numbers = np.array([node_index(host, nodes, key) for host in hosts], np.int64)
    return numbers[np.arange(devices) * len(hosts) // devices]


def require_paths(ends: Ints, hops: Floats, nodes: Sequence[str], key: str) -> None:
    """Refuse traffic between nodes that no chain of links joins."""
    for source, destination in ends:
        if np.isinf(hops[source, destination]):
            raise InputError(
                f"no chain of links leads from '{nodes[source]}' to '{nodes[destination]}'; "
                "lengthen range_m or add a node between them",
                key=key,
            )
