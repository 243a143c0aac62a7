"""Fading radio channels."""

import itertools
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from numba import njit
from pydantic import BeforeValidator, Field

from cosim import Component, Input, InputError, Output, PerDevice, RunError, State

from ..arrays import Complexes, Floats, Ints
from . import fading
from .geometry import Pair, channel_pairs, named_positions, reversed_earlier

NodeName = Annotated[str, BeforeValidator(lambda name: str(name) if type(name) is int else name)]
"""Nodes given as a list are named 1, 2, ..., and users write those names without quotes."""

MAX_PATHS = 1_000_000
_PATH_LOSS_DB = 40.0  # free space over 1 m at 2.4 GHz
_EXPONENT = 3.0
_NO_FADING = 1e30  # stands for an infinite K-factor, which would give inf / inf
_TRACE_SAMPLES = 20_000


@njit(cache=True)
def _compose(
    scattered: Complexes, sight: Complexes, source: Ints, mirrored: Ints, amplitudes: Floats, h: Complexes, gain: Floats
) -> None:
    """Mix each channel's direct and scattered parts into `h`, and write each tone's mean power over antennas."""
    antennas = sight.shape[1]
    tones = scattered.shape[1] // antennas
    for channel in range(source.size):
        own = source[channel]
        for tone in range(tones):
            power = 0.0
            for entry in range(antennas):
                path = mirrored[channel, entry]
                value = amplitudes[0, channel] * sight[own, path]
                value += amplitudes[1, channel] * scattered[own, tone * antennas + path]
                h[(channel * tones + tone) * antennas + entry] = value
                power += value.real**2 + value.imag**2
            gain[channel * tones + tone] = power / antennas


class FadingChannel(Component):
    """Radio channels with path loss, shadowing and Rayleigh or Rician fading, or played from a recorded trace."""

    count: Annotated[int, Field(ge=1, le=MAX_PATHS)] | None = None
    """The number of independent channels, where there are no positions. By default 1, or one for each distance."""
    distance_m: PerDevice | None = None
    """The length of each of those channels. Without it or positions, the mean gain is 1."""
    positions_m: dict[str, list[float]] | list[list[float]] | None = None
    """The nodes, as `{ name = [x, y] }` or as a list, named 1, 2, ... Each ordered pair is a channel, `a>b`."""
    range_m: Annotated[float, Field(gt=0)] | None = None
    """Keep only the pairs at most this far apart. Nodes further apart neither hear nor disturb each other."""
    pairs: list[tuple[NodeName, NodeName]] | None = None
    """Keep only these `[sender, receiver]` pairs, in this order."""
    reciprocal: bool = True
    """Whether `b>a` is the transpose of `a>b`, or fades and is shadowed on its own."""
    path_loss_db: PerDevice | None = None
    """The loss at `reference_m`, by default 40 dB. Without distances it is the whole loss, by default 0."""
    reference_m: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    """The distance at which the loss is `path_loss_db`; by default 1 m."""
    path_loss_exponent: Annotated[float, Field(ge=0, le=10)] | None = None
    """The power of the distance by which the gain falls; by default 3."""
    shadowing_db: Annotated[float, Field(ge=0, le=40)] = 0.0
    """The standard deviation of the log-normal shadowing, which is drawn once for each channel."""
    k_factor: PerDevice = 0.0
    """Direct power over scattered power, not in dB: 0 is Rayleigh fading, and `inf` is no fading."""
    doppler_hz: PerDevice | None = None
    """The greatest Doppler shift. Without it, each period is an independent block; with 0, the channel is frozen."""
    tones: Annotated[int, Field(ge=1)] = 1
    """The number of tones on each channel. Their scattered parts are independent."""
    receive_antennas: Annotated[int, Field(ge=1)] = 1
    """The rows of each channel's matrix."""
    transmit_antennas: Annotated[int, Field(ge=1)] = 1
    """The columns of each channel's matrix."""

    trace = Input(default=1.0, forecast=True, doc="Recorded power gains, which take the place of the whole model.")
    trace_db = Input("dB", default=0.0, forecast=True, doc="The same in decibels.")
    gain = Output(doc="Power gain of each channel and tone, averaged over the pairs of antennas.")
    h = Output(dtype=complex, doc="Complex amplitude gain, by channel, tone, receive antenna and transmit antenna.")
    block = State(initial=-1, record=False, doc="The number of the period that `scattered` belongs to.")
    scattered = State(initial=None, record=False, doc="The scattered field of unit power, by channel and path.")
    history = State(initial=None, record=False, doc="The Doppler process's memory.")
    position = State(initial=None, record=False, doc="How far the Doppler process is past its last grid point.")

    tunable = ("path_loss_db", "k_factor", "doppler_hz")

    def setup(self) -> None:
        self._place()
        self._shape = (len(self.labels), self.tones, self.receive_antennas, self.transmit_antennas)
        if np.prod(self._shape, dtype=float) > MAX_PATHS:
            raise InputError(f"channels x tones x antennas is more than the limit of {MAX_PATHS:,}; use fewer")
        gains = self._labels(self._shape[1:2])
        for port in ("gain", "trace", "trace_db"):
            self.declare(port, labels=gains)
        self.declare("h", labels=self._labels(self._shape[1:]))
        self._choose_trace()
        self._pair_up()
        sources = self._first.size
        self._shadow_db = self.stream("shadowing").normal(0, self.shadowing_db, sources)[self._source]
        self._sight = fading.line_of_sight(self.stream("sight"), sources, *self._shape[2:]).reshape(sources, -1)
        for parameter in self.tunable:
            present = getattr(self, parameter)
            for value in self.planned(parameter):
                setattr(self, parameter, value)
                self.restored()
            setattr(self, parameter, present)
        self.restored()

    def _place(self) -> None:
        """Set the labels, `node_names`, and `pairs_m`: each (sender, receiver)'s distance, in the labels' order."""
        self.pairs_m: dict[Pair, float] = {}
        self.node_names: list[str] = []
        self._distance: Floats | None = None
        if self.positions_m is None:
            self._refuse(("range_m", "pairs"), "needs `positions_m`")
            listed = len(self.distance_m) if isinstance(self.distance_m, list) else 1
            self.labels = [str(number + 1) for number in range(self.count or max(listed, 1))]
            if self.distance_m is None:
                self._refuse(("reference_m", "path_loss_exponent"), "needs `positions_m` or `distance_m`")
            else:
                self._distance = self.each("distance_m", 1e-3, 1e9)
            return
        self._refuse(("count", "distance_m"), "does not apply with `positions_m`, which gives the channels")
        positions = named_positions(self.positions_m)
        self.node_names, self.pairs_m = list(positions), channel_pairs(positions, self.pairs, self.range_m)
        self.labels = [f"{sender}>{receiver}" for sender, receiver in self.pairs_m]
        self._distance = np.array(list(self.pairs_m.values()))

    def _refuse(self, parameters: tuple[str, ...], reason: str) -> None:
        for parameter in parameters:
            if getattr(self, parameter) != getattr(FadingChannel, parameter) or self.planned(parameter):
                self.problem(parameter, f"{reason}; remove it")

    def _labels(self, sizes: tuple[int, ...]) -> list[str]:
        parts = [[f"/{kind}{n + 1}" for n in range(size)] for kind, size in zip("frt", sizes, strict=False) if size > 1]
        return ["".join(label) for label in itertools.product(self.labels, *parts)]

    def _choose_trace(self) -> None:
        wired = [port for port in ("trace", "trace_db") if self.wired(port)]
        if len(wired) == 2:
            self.problem("inputs.trace_db", "`trace` is wired too; keep one")
        self._trace = wired[0] if wired else None
        if self._trace:
            model = ("distance_m", "path_loss_db", "reference_m", "path_loss_exponent", "shadowing_db", "k_factor")
            self._refuse((*model, "doppler_hz", "receive_antennas", "transmit_antennas"), "does not apply to a trace")
            self.omit("h")

    def _pair_up(self) -> None:
        """Find the channels that fade on their own, and for each channel the one whose paths it shares."""
        index = np.arange(len(self.labels))
        earlier = np.array(reversed_earlier(list(self.pairs_m))) if self.reciprocal and self.pairs_m else index
        self._first, self._source = np.unique(earlier, return_inverse=True)
        entries = np.arange(self.receive_antennas * self.transmit_antennas).reshape(self._shape[2:])
        if (earlier != index).any() and self.receive_antennas != self.transmit_antennas:
            raise InputError(
                "a>b and b>a can be transposes only with as many receive as transmit antennas; "
                "set reciprocal = false, or list one direction in `pairs`",
                key="reciprocal",
            )
        self._mirrored = np.where((earlier != index)[:, None], entries.T.ravel(), entries.ravel())

    def _shared(self, parameter: str, low: float, high: float) -> Floats:
        values = self.each(parameter, low, high)
        differing = np.flatnonzero(values != values[self._first][self._source])
        if differing.size:
            label = self.labels[differing[0]]
            raise InputError(
                f"differs between {label} and its reverse; match them or set reciprocal = false", key=parameter
            )
        return values

    def restored(self) -> None:
        loss_db = np.full(len(self.labels), 0.0 if self._distance is None else _PATH_LOSS_DB)
        if self.path_loss_db is not None:
            loss_db = self._shared("path_loss_db", -100, 400)
        if self._distance is not None:
            exponent = _EXPONENT if self.path_loss_exponent is None else self.path_loss_exponent
            loss_db += 10 * exponent * np.log10(self._distance / (self.reference_m or 1.0))
        self._mean_gain: Floats = 10 ** ((self._shadow_db - loss_db) / 10)
        self._k_factor = np.minimum(self._shared("k_factor", 0, np.inf), _NO_FADING)
        shares = np.array([self._k_factor, self._k_factor < _NO_FADING]) / (1 + self._k_factor)
        self._amplitudes = np.sqrt(self._mean_gain * shares)
        self._cycles: Floats | None = None
        self._coherence_s: Floats = np.full(len(self.labels), self.every_ns / 1e9)
        if self.doppler_hz is not None:
            doppler_hz = self._shared("doppler_hz", 0, 1e6)
            self._cycles = doppler_hz[self._first] * (self.every_ns / 1e9)
            self._coherence_s = fading.COHERENCE_CYCLES / np.maximum(doppler_hz, 1e-300)

    def retune(self, parameter: str) -> None:
        self.restored()

    def initialize(self) -> None:
        if self._trace is None:
            return
        # Spread over the run, one period each: the same intervals that the trace will be averaged over when it plays.
        periods = -(-self.clock.duration_ns // self.every_ns)
        starts = np.unique(np.linspace(0, periods - 1, min(periods, _TRACE_SAMPLES)).astype(np.int64)) * self.every_ns
        edges = np.union1d(starts, np.minimum(starts + self.every_ns, self.clock.duration_ns))
        try:
            values = self.future(self._trace, edges)[np.searchsorted(edges, starts)]
        except InputError:
            self._recorded = None
            return
        if self._trace == "trace" and not (values >= 0).all():
            raise InputError("a power gain cannot be negative; wire decibels to `trace_db`", key="inputs.trace")
        self._recorded = (values if self._trace == "trace" else 10 ** (values / 10)).reshape(-1, *self._shape[:2])
        self._mean_gain = self._recorded.mean(axis=(0, 2))

    def advance(self, now: float) -> None:
        if self._trace is not None:
            self.gain = self.trace if self._trace == "trace" else 10 ** (self.trace_db / 10)
            if not self.gain.min() >= 0:
                raise RunError(f"the trace gives a power gain of {self.gain.min():g}; wire decibels to `trace_db`")
            return
        # An event between two periods changes the mix but must not use up a draw.
        if self.block != self.clock.now_ns // self.every_ns:
            self.block = self.clock.now_ns // self.every_ns
            self.scattered = self._scatter()
        _compose(self.scattered, self._sight, self._source, self._mirrored, self._amplitudes, self.h, self.gain)

    def _scatter(self) -> Complexes:
        sources, paths = self._first.size, self.tones * self._sight.shape[1]
        if self._cycles is None:
            return fading.complex_normal(self.rng, sources * paths).reshape(sources, paths)
        if self.history is None:
            self.history, self.position = fading.start_history(self.rng, sources, paths), np.zeros(sources)
        return fading.evolve(self.rng, self.history, self.position, self._cycles)

    def coherence_s(self) -> Floats:
        """Return how long each channel keeps its state: 0.423 / doppler_hz, or one period without a Doppler shift."""
        return self._coherence_s

    def matrices(self) -> Complexes:
        """Return `h` as a view of shape channels x tones x receive antennas x transmit antennas."""
        return self.h.reshape(self._shape)

    def wideband_gain(self) -> Floats:
        """Return each channel's present power gain, averaged over its tones."""
        return self.gain if self.tones == 1 else self.gain.reshape(-1, self.tones).mean(axis=1)

    def outage_probability(self, gain_min: float) -> Floats:
        """Return the chance that each channel's wideband gain is below `gain_min`; for a trace, whether it is now."""
        if self._trace is not None:
            return (self.wideband_gain() < gain_min).astype(float)
        steady = self._k_factor > 1e6  # where the series for the distribution is slow, and it is all but a step
        threshold, branches = gain_min / self._mean_gain, self.tones * self._sight.shape[1]
        chance = fading.outage_probability(np.minimum(threshold, 1e3), np.where(steady, 0, self._k_factor), branches)
        return np.where(steady, threshold > 1, chance)

    def sample_gains(self, rng: np.random.Generator, count: int) -> Floats:
        """Return independent draws of the gains as count x channels x tones, leaving the run's own fading untouched."""
        if self._trace is not None:
            if self._recorded is None:
                raise InputError(f"the trace of '{self.name}' is not known in advance; wire it to a series")
            return self._recorded[rng.integers(len(self._recorded), size=count)]
        sources, antennas = self._sight.shape
        draws = fading.complex_normal(rng, count * sources * self.tones * antennas).reshape(
            count, sources, -1, antennas
        )
        direct, scattered = self._amplitudes[:, self._first, None, None]
        gains: Floats = (np.abs(direct * self._sight[:, None, :] + scattered * draws) ** 2).mean(axis=3)
        return np.ascontiguousarray(gains[:, self._source])

    def facts(self) -> Mapping[str, Any]:
        positions = {} if self.positions_m is None else {"positions_m": named_positions(self.positions_m)}
        return positions | {"mean_gain": self._mean_gain.tolist()}

    def summary(self) -> Mapping[str, float | int | str | None]:
        return {"channels": len(self.labels)}
