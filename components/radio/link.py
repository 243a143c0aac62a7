"""A single-hop link with delay, jitter, loss, outages and fading."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from cosim import Component, Duration, InputError, PerDevice, Route, suggest

from ..arrays import Floats, Ints, Mask
from .channel import FadingChannel
from .draws import new_key
from .losses import LOST, bursty_rounds, delays
from .tally import TalliedLink


class Outage(BaseModel):
    """A time during which nothing gets through."""

    model_config = ConfigDict(extra="forbid")

    at: str | datetime
    """When it begins: a time since the start, or a local date and time."""
    duration: Annotated[Duration, Field(gt=0)]
    """How long it lasts."""
    devices: list[str] | None = None
    """The labels of the devices, or the names of the fleets, that it cuts off. By default all."""


@dataclass
class _Fleet:
    """What the link knows of one remote component."""

    size: int
    keys: tuple[int, int]  # for measurements and for commands
    burst_key: int
    loss: Floats = field(init=False)
    channels: Ints = field(init=False)
    outages: list[tuple[int, int, Mask]] = field(default_factory=list)


class LossyLink(TalliedLink):
    """A communication link that delays and loses messages; a controller uses it with `via`."""

    delay: Annotated[Duration, Field(le=1e8)] = 0.0
    """How long every message takes."""
    jitter: Annotated[Duration, Field(le=1e8)] = 0.0
    """Each message takes a further time, uniform between 0 and this."""
    loss: PerDevice = 0.0
    """The share of messages lost, from 0 to 1."""
    burst: Duration = 0.0
    """The mean length of a spell in which a device loses everything, both ways. With 0, losses are independent."""
    outages: list[Outage] = []
    """Times when nothing gets through: `[{ at = "5 min", duration = "30 s" }]`, with `devices` if not for all."""
    channel: str | None = None
    """A `fading_channel` with one channel for each device, or a single one that all share."""
    gain_min_db: Annotated[float, Field(ge=-300, le=300)] | None = None
    """With `channel`: a message is lost if its device's gain, averaged over tones, is below this when it leaves."""

    tunable = ("delay", "jitter", "loss", "burst", "gain_min_db")

    def setup(self) -> None:
        self.labels = [self.name]
        self._channel = None if self.channel is None else self.component(self.channel, FadingChannel, key="channel")
        if self.channel is None and (self.gain_min_db is not None or self.planned("gain_min_db")):
            self.problem("gain_min_db", "applies only with `channel`; name a fading_channel there, or remove this key")
        if self.channel is not None and self.gain_min_db is None:
            self.problem("gain_min_db", "missing; give the gain below which a message is lost, such as -10")
        for loss in [self.loss, *self.planned("loss")]:
            if not all(0 <= share <= 1 for share in np.atleast_1d(loss)):
                self.problem("loss", f"should be from 0 to 1 (0.2 loses 20%), not {loss}")
        if self.burst and not np.any(self.loss) and not self.planned("loss"):
            self.notice("burst has no effect while loss is 0; set loss to the share of the time spent in bursts")
        self._windows = [self._window(number, outage) for number, outage in enumerate(self.outages, start=1)]

    def _window(self, number: int, outage: Outage) -> tuple[int, int]:
        key = f"outages[{number}].at"
        try:
            begin = self.clock.at(outage.at)
        except InputError as error:
            raise InputError(*error.problems, key=key) from None
        end = begin + round(outage.duration * 1e9)
        if end <= 0 or begin >= self.clock.duration_ns:
            self.notice(f"{key} is outside the run, so that outage has no effect")
        return begin, end

    def initialize(self) -> None:
        remotes, self._device_of = self._find_devices()
        everyone = [label for labels in remotes.values() for label in labels]
        for loss in [self.loss, *self.planned("loss")]:
            if isinstance(loss, list) and remotes and len(loss) != len(everyone):
                raise InputError(
                    f"has {len(loss)} values for {len(everyone)} devices; give one, or one each", key="loss"
                )
        for number, outage in enumerate(self.outages, start=1):
            for device in outage.devices or ():
                if remotes and device not in everyone and device not in remotes:
                    hint = suggest(device, [*remotes, *everyone])
                    self.problem(f"outages[{number}].devices", f"no device or fleet '{device}' uses this link; {hint}")

        channels = self._match_channels(everyone)
        self._fleets: dict[str, _Fleet] = {}
        first = 0
        for name, labels in remotes.items():
            rng = self.stream(f"messages of {name}")
            fleet = self._fleets[name] = _Fleet(len(labels), (new_key(rng), new_key(rng)), new_key(rng))
            fleet.channels = channels[first : first + fleet.size]
            first += fleet.size
            for (begin, end), outage in zip(self._windows, self.outages, strict=True):
                hit = outage.devices if outage.devices is not None and name not in outage.devices else labels
                fleet.outages.append((begin, end, np.isin(labels, hit)))
        self.restored()
        for fleet in self._fleets.values():
            self._delays(fleet, False)  # compiles now rather than in a paced run

    def _match_channels(self, devices: list[str]) -> Ints:
        """Give each device the channel with its label, or else the channels in order."""
        if self._channel is None or not devices or len(self._channel.labels) == 1:
            return np.zeros(len(devices), np.int64)
        position = {label: index for index, label in enumerate(self._channel.labels)}
        if len(set(devices)) == len(devices) and position.keys() >= set(devices):
            return np.array([position[label] for label in devices], np.int64)
        if len(position) != len(devices):
            fix = f"list {len(devices)} in its `pairs`" if self._channel.pairs_m else f"set its count = {len(devices)}"
            raise InputError(
                f"'{self.channel}' has {len(position)} channels for {len(devices)} devices; "
                f"{fix}, or 1 for a channel that all share",
                key="channel",
            )
        return np.arange(len(devices), dtype=np.int64)

    def restored(self) -> None:
        first = 0
        for fleet in self._fleets.values():
            own = self.loss[first : first + fleet.size] if isinstance(self.loss, list) else self.loss
            fleet.loss = np.full(fleet.size, own, dtype=float)
            first += fleet.size
        self._gain_min = 10 ** ((self.gain_min_db or 0.0) / 10)

    def retune(self, parameter: str) -> None:
        self.restored()

    def _delays(self, fleet: _Fleet, command: bool) -> Ints:
        delay_ns, jitter_ns = round(self.delay * 1e9), round(self.jitter * 1e9)
        result: Ints = delays(
            fleet.keys[command], fleet.burst_key, self.clock.now_ns, fleet.loss, float(self.burst), delay_ns, jitter_ns
        )
        return result

    def send(self, route: Route, number: int) -> None:
        fleet, now_ns = self._fleets[route.remote.name], self.clock.now_ns
        delay_ns = self._delays(fleet, route.command)
        for begin, end, hit in fleet.outages:
            if begin - (self.delay + self.jitter) * 1e9 - 1 <= now_ns < end:
                delay_ns[hit & (now_ns + delay_ns >= begin)] = LOST
        if self._channel is not None:
            delay_ns[self._channel.wideband_gain()[fleet.channels] < self._gain_min] = LOST
        self.sent[0] += len(route.labels)
        self._settle(route, number, now_ns, delay_ns[self._device_of[route.index]])

    def exchange(self, controller: Component, remote: Component, rounds: int) -> Mask:
        fleet = self._fleets[remote.name]
        rng = self.stream(f"rounds of {controller.name} with {remote.name}")
        if self.burst > 0:
            round_trip = 2 * self.delay + self.jitter
            lost = bursty_rounds(rng, self._delays(fleet, False) == LOST, fleet.loss, self.burst, round_trip, rounds)
        else:
            lost = rng.random((rounds, fleet.size)) < fleet.loss
        for begin, end, hit in fleet.outages:
            if begin <= self.clock.now_ns < end:
                lost |= hit
        if self._channel is not None:
            chance = self._channel.outage_probability(self._gain_min)
            lost |= (rng.random((rounds, chance.size)) < chance)[:, fleet.channels]
        return self._count_rounds(~lost)
