"""The `cognitive_radios` component."""

import itertools
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cosim import Component, Input, InputError, Output, PerDevice, State

from ..arrays import Complexes
from ..devices.fleet import carry_forward
from ..radio.channel import NodeName
from .antennas import check_nodes, flat_channel, matrices, paths, period_rng, positive
from .cones import adjoint
from .errors import estimate_of
from .sum_mse import Spectrum, mean_squared_errors

_ROUNDING = 1e-9


class CognitiveRadios(Component):
    """Multi-antenna radio pairs that borrow a band, and the interference that they cause at its primary receivers."""

    channel: str
    """The `fading_channel` whose `positions_m` hold all the nodes. Its antenna counts apply to all of them."""
    pairs: Annotated[list[tuple[NodeName, NodeName]], Field(min_length=1)]
    """Each pair's `[transmitter, receiver]`."""
    primary_receivers: Annotated[list[NodeName], Field(min_length=1)]
    """The nodes that must be protected."""
    interference_max_w: PerDevice
    """The most that a primary receiver may hear of all pairs together, summed over its antennas."""
    power_max_w: PerDevice = 1.0
    """Each transmitter's greatest power."""
    noise_w: PerDevice
    """The noise at each antenna of a pair's receiver."""
    error_share: Annotated[float, Field(ge=0, lt=1)] = 0.05
    """The power of the error in each estimate of a channel to a primary receiver, as a share of the estimate's."""

    precoder = Input(default=0.0, dtype=complex, doc="Each pair's matrix, antennas x streams, in square roots of W.")
    h = Output(dtype=complex, phase="advance", doc="The channels among the pairs, by receiver and transmitter.")
    h_primary_estimate = Output(dtype=complex, phase="advance", doc="The estimated channels to the primary receivers.")
    power_w = Output("W", doc="Each pair's transmit power.")
    mse = Output(doc="Each pair's mean squared error, summed over its streams. Silence gives 1 for each stream.")
    interference_w = Output("W", doc="What each primary receiver really hears of the pairs.")
    books = State(record=False, doc="Running totals and their present rates.")
    peak = State(record=False, doc="The highest interference so far, as a share of its limit.")

    _end = 0.0

    def setup(self) -> None:
        self._channel = channel = flat_channel(self, self.channel)
        if not channel.node_names:
            raise InputError(f"'{self.channel}' has no nodes; give it positions_m", key="channel")
        senders, receivers = zip(*self.pairs, strict=True)
        check_nodes(channel, senders + receivers, "pairs")
        check_nodes(channel, [*senders, *receivers, *self.primary_receivers], "primary_receivers")
        self.labels = [f"{sender}>{receiver}" for sender, receiver in self.pairs]
        self._among, self._outward = paths(channel, senders, receivers), paths(channel, senders, self.primary_receivers)
        widen = f"in '{self.channel}'; add it to the `pairs` there, or raise range_m"
        for label in np.array(self.labels)[np.diag(self._among) < 0]:
            self.problem("pairs", f"there is no channel {label} {widen}")
        for node in np.array(self.primary_receivers)[(self._outward < 0).all(axis=1)]:
            self.problem("primary_receivers", f"there is no channel from a transmitter to '{node}' {widen}")
        self._limit_w = positive(self, "interference_max_w", len(self.primary_receivers), "primary receivers")
        self._most_w, self._noise_w = (positive(self, key, len(senders), "pairs") for key in ("power_max_w", "noise_w"))
        self._antennas = rows, columns = channel.receive_antennas, channel.transmit_antennas
        entries = [f"r{row + 1}/t{column + 1}" for row, column in np.ndindex(rows, columns)]
        for port, ends in (("h", receivers), ("h_primary_estimate", self.primary_receivers)):
            named = itertools.product(ends, senders, entries)
            self.declare(port, labels=[f"{sender}>{end}/{entry}" for end, sender, entry in named])
        streams = [f"t{row + 1}/s{column + 1}" for row, column in np.ndindex(columns, columns)]
        self.declare("precoder", labels=[f"{label}/{entry}" for label in self.labels for entry in streams])
        self.declare("interference_w", labels=self.primary_receivers)
        self._key = int(self.rng.integers(2**63))

    def spectrum(self, h: Complexes, h_primary_estimate: Complexes, error_share: float) -> Spectrum:
        """The design problem for a controller that holds these values of the two ports, and allows for this error."""
        h, g = (port.reshape(-1, len(self.pairs), *self._antennas) for port in (h, h_primary_estimate))
        radius = np.sqrt(error_share) * np.linalg.norm(g, axis=(2, 3))
        return Spectrum(h, g, radius, self._noise_w, self._most_w, self._limit_w)

    def initialize(self) -> None:
        self.books = np.zeros((2, 5))

    def advance(self, now: float) -> None:
        self.h = matrices(self._channel, self._among).ravel()
        true = matrices(self._channel, self._outward).reshape(self._outward.size, -1)
        self.h_primary_estimate = estimate_of(true, self.error_share, period_rng(self, self._key)).ravel()

    def apply(self, now: float) -> None:
        asked = self.precoder.reshape(len(self.labels), self._antennas[1], -1)
        excess = np.maximum((np.abs(asked) ** 2).sum(axis=(1, 2)) / self._most_w, 1.0)
        sent = asked / np.sqrt(excess)[:, None, None]
        self.power_w = (np.abs(sent) ** 2).sum(axis=(1, 2))
        self.mse = mean_squared_errors(matrices(self._channel, self._among), sent @ adjoint(sent), self._noise_w)
        self.interference_w = (np.abs(matrices(self._channel, self._outward) @ sent) ** 2).sum(axis=(1, 2, 3))
        share = float((self.interference_w / self._limit_w).max())
        self.peak = max(self.peak, share)
        carry_forward(self.books, now)
        self.books[1, 1:] = share > 1 + _ROUNDING, self.mse.sum(), self.power_w.sum(), excess.max() > 1 + _ROUNDING

    def finish(self, now: float) -> None:
        self._end = now

    def summary(self) -> Mapping[str, float]:
        seconds = self.books[0, 1:] * 3600.0 + self.books[1, 1:] * (self._end - self.books[0, 0])
        means = seconds / self._end if self._end else self.books[1, 1:]
        keys = "over_limit_share", "sum_mse_mean", "power_mean_w", "clipped_share"
        return {**dict(zip(keys, means.tolist(), strict=True)), "interference_max_share": self.peak}

    def facts(self) -> Mapping[str, Any]:
        return {"interference_max_w": self._limit_w.tolist()}
