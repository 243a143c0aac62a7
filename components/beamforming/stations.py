"""The `base_stations` component."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cosim import Input, InputError, Output, PerDevice

from ..arrays import Complexes, Floats
from ..devices.fleet import Fleet, carry_forward
from ..radio.channel import NodeName
from .antennas import check_nodes, flat_channel, matrices, paths, period_rng, positive
from .downlink import Downlink, sinr, station_power
from .errors import directions, estimate_of

_ROUNDING = 1e-6
_FLOOR_DB = -100.0


class BaseStations(Fleet):
    """Base stations that send to single-antenna users together, and draw the power for it from the grid."""

    totals = ("consumed_kwh", "radiated_kwh", "sinr_missed_share", "sinr_missed_draws_share", "clipped_share")

    channel: str
    """The `fading_channel` to the users. Without positions, its channels run from the first station to each user,
    then from the second, and so on."""
    sites: Annotated[list[NodeName], Field(min_length=1)] | None = None
    """The stations among the channel's `positions_m`. The other nodes are the users."""
    sinr_target_db: PerDevice
    """What each user needs."""
    noise_w: PerDevice
    """Each user's noise, with the interference from outside these stations."""
    error_share: Annotated[float, Field(ge=0, lt=1)] = 0.01
    """The power of the error in each user's channel estimate, as a share of the estimate's."""
    draws: Annotated[int, Field(ge=0, le=100_000)] = 0
    """Also try the beams on this many further errors of that size, at each step."""
    power_max_w: PerDevice = 80.0
    """The most that each station can radiate."""
    efficiency: PerDevice = 0.25
    """Radiated power as a share of what it adds to the station's draw."""
    idle_kw: PerDevice = 0.5
    """What each station draws for everything else."""

    beams = Input(default=0.0, dtype=complex, doc="Each user's weights on all antennas, in square roots of W.")
    h_estimate = Output(dtype=complex, phase="advance", doc="The estimated channels, by user, station and antenna.")
    power_w = Output("W", doc="What each station radiates.")
    sinr_db = Output("dB", doc="Each user's SINR on the true channel; -100 with no signal.")

    def setup(self) -> None:
        self._channel = channel = flat_channel(self, self.channel)
        if channel.receive_antennas > 1:
            raise InputError(f"users have one antenna; set receive_antennas = 1 on '{self.channel}'", key="channel")
        self._find_users()
        users, stations = self._paths.shape
        self._target_db = positive(self, "sinr_target_db", users, "users", -np.inf)
        if np.abs(self._target_db).max() > 60.0:
            raise InputError("should lie between -60 and 60", key="sinr_target_db")
        self._target = 10.0 ** (self._target_db / 10.0)
        self._noise_w = positive(self, "noise_w", users, "users")
        self._most_w = positive(self, "power_max_w", stations, "stations")
        self._kw_per_w = 1e-3 / self._positive("efficiency", 1.0)
        self._idle_kw = self.each("idle_kw", 0.0, 1e6)
        antennas = [f"t{number + 1}" for number in range(channel.transmit_antennas)]
        weights = [f"{site}>{user}/{antenna}" for user in self._users for site in self.labels for antenna in antennas]
        self.declare("beams", labels=weights)
        self.declare("h_estimate", labels=weights)
        self.declare("sinr_db", labels=self._users)
        self._errors = self._key("errors")

    def _find_users(self) -> None:
        channel = self._channel
        if not channel.node_names:
            if self.sites is not None:
                raise InputError(f"needs positions_m on '{self.channel}'; give those, or a count here", key="sites")
            self._place_one_for_each("power_max_w", "efficiency", "idle_kw")
            if len(channel.labels) % len(self.labels):
                raise InputError(
                    f"'{self.channel}' has {len(channel.labels)} channels for {len(self.labels)} stations; "
                    "set its count to stations x users",
                    key="channel",
                )
            self._paths = np.arange(len(channel.labels)).reshape(len(self.labels), -1).T
            self._users = [f"user{number + 1}" for number in range(len(self._paths))]
            return
        if self.sites is None:
            raise InputError(f"missing; name the nodes of '{self.channel}' that are stations", key="sites")
        check_nodes(channel, self.sites, "sites")
        self.place(labels=self.sites)
        self._users = [node for node in channel.node_names if node not in self.sites]
        if not self._users:
            raise InputError(f"leaves no node of '{self.channel}' as a user; add users to positions_m", key="sites")
        self._paths = paths(channel, self.sites, self._users)
        for user in np.array(self._users)[(self._paths < 0).all(axis=1)]:
            self.problem("channel", f"has no channel from a station to '{user}'; add one to its `pairs`, or more range")

    def downlink(self, h_estimate: Complexes, energized: Floats, error_share: float) -> Downlink:
        """The design problem for a controller that holds these values of the two ports, and allows for this error."""
        h = h_estimate.reshape(len(self._users), -1)
        radius = np.sqrt(error_share) * np.linalg.norm(h, axis=1)
        supplied = np.repeat(energized > 0.0, self._channel.transmit_antennas)
        return Downlink(h * supplied, radius, self._target, self._noise_w, self._most_w)

    def consumption(self) -> tuple[Floats, Floats, Floats]:
        """What each station draws in kW: when idle, for each watt that it radiates, and at most."""
        return self._idle_kw, self._kw_per_w, self._idle_kw + self._kw_per_w * self._most_w

    def _true(self) -> Complexes:
        return matrices(self._channel, self._paths).reshape(len(self._users), -1)

    def advance(self, now: float) -> None:
        self.h_estimate = estimate_of(self._true(), self.error_share, period_rng(self, self._errors)).ravel()

    def apply(self, now: float) -> None:
        stations, asked = len(self.labels), self.beams.reshape(len(self._users), -1)
        excess = np.maximum(station_power(asked, stations) / self._most_w, 1.0)
        sent = asked * np.repeat(self.energized / np.sqrt(excess), self._channel.transmit_antennas)
        self.power_w = station_power(sent, stations)
        self.p_kw = self.energized * (self._idle_kw + self._kw_per_w * self.power_w)
        ratio, least = sinr(self._true(), sent, self._noise_w), self._target * (1.0 - _ROUNDING)
        self.sinr_db = 10.0 * np.log10(np.maximum(ratio, 10.0 ** (_FLOOR_DB / 10.0)))
        drawn = 0.0
        if self.draws:
            estimate = self.h_estimate.reshape(asked.shape)
            radius = np.sqrt(self.error_share) * np.linalg.norm(estimate, axis=1, keepdims=True)
            errors = radius * directions(period_rng(self, self._errors, 1), (self.draws, *asked.shape))
            drawn = float((sinr(estimate + errors, sent, self._noise_w) < least).mean())
        carry_forward(self.books, now)
        missed, clipped = (ratio < least).mean(), excess.max() > 1.0 + _ROUNDING
        self.books[1, 1:] = self.p_kw.sum(), self.power_w.sum() / 1e3, missed, drawn, clipped

    def summary(self) -> Mapping[str, float]:
        figures = dict(super().summary())
        for key in self.totals[2:]:
            figures[key] = figures[key] * 3600.0 / self._end if self._end else 0.0
        if not self.draws:
            del figures["sinr_missed_draws_share"]
        return figures

    def facts(self) -> Mapping[str, Any]:
        return {"sinr_target_db": self._target_db.tolist()}
