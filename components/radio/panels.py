"""Radio in the report: queues, traffic, the fate of messages, and the quality of links."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim import Panel, Recording


def panels(recording: Recording) -> Iterator[Panel]:
    """Yield the panels of each network, link and channel."""
    for name, kind in recording.components.items():
        if kind == "radio_network":
            yield from _network(name)
        if kind in ("radio_network", "link"):
            yield from _messages(recording, name)
        if kind == "fading_channel":
            note = "The power gain from the weakest to the strongest channel, and of the median one."
            yield (
                Panel("Link quality", "dB", component=name, note=note, order=66)
                .signal(f"{name}.gain", "All channels", "range", transform=_decibels, color="#7dd3fc")
                .signal(f"{name}.gain", "Median", transform=_median_decibels, color="#155e75")
            )


def _decibels(gain: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(10 * np.log10(np.where(gain > 0, gain, np.nan)))


def _median_decibels(gain: NDArray[Any]) -> NDArray[Any]:
    return _decibels(np.median(gain, axis=1))


def _network(name: str) -> Iterator[Panel]:
    yield (
        Panel("Queues", "bit", component=name, note="Data that waits in the network.", order=60)
        .signal(f"{name}.backlog_bits", "At nodes", "sum")
        .signal(f"{name}.link_backlog_bits", "At links", "sum")
        .headline("Throughput", "throughput_bps", "bit/s")
        .headline("Time in transit", "transit_mean_s", "s")
    )
    yield (
        Panel("Traffic", "bit/s", component=name, order=61)
        .signal(f"{name}.delivered_bits", "Delivered", "rate")
        .signal(f"{name}.offered_bits", "Offered", "rate", dashed=True, color="#475569")
        .signal(f"{name}.dropped_bits", "Dropped", "rate", color="#dc2626")
    )
    power = Panel("Transmit power", "W", component=name, order=68).signal(f"{name}.node_power_w", "All nodes", "sum")
    yield power.headline("Transmit power", "power_mean_w", "W")


def _messages(recording: Recording, name: str) -> Iterator[Panel]:
    figures = recording.summary.get(name)
    if figures is None or figures.get("sent"):
        yield (
            Panel("Messages", "1/s", component=name, order=62)
            .signal(f"{name}.sent", "Sent", "rate")
            .signal(f"{name}.lost", "Lost", "rate", color="#dc2626")
            .headline("Messages sent", "sent")
            .headline("Messages lost", "lost")
        )
    if figures is None or figures.get("delay_max_s"):
        note = "The mean over the messages that got through at each instant."
        yield Panel("Message delay", "s", component=name, note=note, order=63).signal(f"{name}.delay_s", "Delay")
    if figures and figures.get("negotiation_sent"):
        yield (
            Panel("Updates in negotiations", "1/s", component=name, order=64)
            .signal(f"{name}.negotiation_sent", "Sent", "rate")
            .signal(f"{name}.negotiation_lost", "Lost", "rate", color="#dc2626")
        )
