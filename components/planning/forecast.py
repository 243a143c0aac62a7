"""The `forecast` component."""

from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from cosim import Component, Duration, Input, InputError, PerDevice, unit_conversion

from ..arrays import Floats
from ..devices.load import Load
from ..devices.playback import interval_means
from ..devices.renewable import Renewable
from ..devices.series import Series
from ..devices.wind import WindFarm
from ..devices.wind_model import sample_wind
from ..grid import GridDevice
from ..times import HOUR, SECOND, Times
from .sampling import LEAST_ORIGINS, analogues, bounded_analogues, wandering
from .slots import ahead, by_slot, hour, inside_run, padded

_SUBSTEPS = 4
_CHUNK = 2**20
_KEYS = {"given": ("error_kw", "error_time"), "history": ("history", "lookback", "cycle")}
_GIVEN = ("expected_kw", "p_min_kw", "p_max_kw")
_LOAD_INPUTS = {"kW": "demand_kw", "pu": "scale"}
_RENEWABLE_INPUTS = {"pu": "available_pu", "m/s": "speed_m_per_s"}


def _convertible(unit: str, targets: tuple[str, ...]) -> str:
    """The first of `targets` that a history's unit can be converted to."""
    for target in targets:
        with suppress(InputError):
            unit_conversion(unit, target)
            return target
    raise InputError(
        f"is in {unit}; name a series of power, of shares of the rating, or of the speeds that drive turbines",
        key="history",
    )


def _to_hub(fleet: WindFarm) -> float:
    """The factor from the given wind speeds to those at the hub."""
    return float((fleet.hub_height_m / (fleet.measured_height_m or fleet.hub_height_m)) ** fleet.shear)


class Drawn(NamedTuple):
    """Each device's mean over the samples, as devices x slots, and the samples as samples x sites x slots."""

    mean: Floats
    samples: Floats


class Forecast(Component):
    """What a planner may know of a wind farm, a solar fleet or a load: a mean, bounds and samples.

    Only the method "perfect" sees what will happen.
    """

    of: str
    """The fleet to forecast."""
    method: Literal["perfect", "given", "model", "history"]
    """The true future; the inputs below; the fleet's own random model, from the present wind or about a load's
    profile; or what followed like moments in recorded history."""
    error_kw: PerDevice = 0.0
    """With "given", the standard deviation of normal errors about `expected_kw`."""
    error_time: Duration = 0.0
    """The correlation time of those errors."""
    history: str | None = None
    """With "history", the series of power, shares or wind speeds that drives the fleet. Only its rows that have ended
    are used."""
    lookback: Annotated[Duration, Field(gt=0)] = 60 * 86_400.0
    """How much of that history counts."""
    cycle: Duration = 86_400.0
    """Moments are alike if a whole number of these apart. With 0, all are."""
    coverage_share: Annotated[float, Field(gt=0, le=1)] = 0.9
    """Bounds that are not given hold this share of the samples."""
    total_min_kwh: PerDevice | None = None
    """For a worst case, the least energy in each span of a plan: one value for the whole fleet, or one each."""
    total_max_kwh: PerDevice | None = None
    """The most, likewise. If either total is a list, both are for each device."""

    expected_kw = Input("kW", 0.0, forecast=True, doc='With "given", each mean; by default midway between the bounds.')
    p_min_kw = Input("kW", 0.0, forecast=True, doc='With "given", each lower bound.')
    p_max_kw = Input("kW", 0.0, forecast=True, doc='With "given", each upper bound.')

    def setup(self) -> None:
        self.fleet = fleet = self.component(self.of, GridDevice, key="of")
        if not isinstance(fleet, Renewable | Load):
            raise InputError(f"'{self.of}' follows commands; name a wind_farm, a solar or a load", key="of")
        self.labels, self.nodes = fleet.labels, fleet.nodes
        self.port = "wanted_kw" if isinstance(fleet, Load) else "available_kw"
        self.most_kw = np.full(len(self.labels), np.inf) if isinstance(fleet, Load) else fleet.each("rating_kva")
        self._key = int(self.rng.integers(2**63))
        for method, keys in _KEYS.items():
            unused = [key for key in keys if getattr(self, key) != getattr(Forecast, key)]
            unused += [f"inputs.{port}" for port in _GIVEN if method == "given" and self.wired(port)]
            for key in unused if method != self.method else ():
                self.problem(key, f'is for method = "{method}"; remove it')
        totals = self.total_min_kwh is not None and self.total_max_kwh is not None
        if totals and (self.each("total_min_kwh") > self.each("total_max_kwh")).any():
            self.problem("total_min_kwh", "is above total_max_kwh")
        self.bounded = self.wired("p_min_kw") and self.wired("p_max_kw")
        self._error_kw = self.each("error_kw", 0.0)
        if self.method == "given" and not self.bounded and not self.wired("expected_kw"):
            raise InputError("missing; give it, or both inputs.p_min_kw and inputs.p_max_kw", key="inputs.expected_kw")
        if self.wired("p_min_kw") != self.wired("p_max_kw"):
            raise InputError("inputs.p_min_kw and inputs.p_max_kw go together; give both")
        modelled = isinstance(fleet, Load) or (isinstance(fleet, WindFarm) and fleet.mean_speed_m_per_s is not None)
        if self.method == "model" and not modelled:
            raise InputError(f"""'{self.of}' has no model to draw from; use "history" or "given\"""", key="method")
        if self.method == "history":
            self._read_history()
        self.certain = self.method == "perfect" or (
            self.method == "given" and not (self.bounded or self._error_kw.any())
        )

    def _read_history(self) -> None:
        if self.history is None:
            raise InputError("missing; name the series that drives the fleet", key="history")
        series = self.component(self.history, Series, key="history")
        try:
            self._past, unit = series.history(round(self.lookback * SECOND))
        except InputError as error:
            raise InputError(*error.problems, key="history") from None
        if (columns := self._past.values.shape[1]) not in (1, len(self.labels)):
            raise InputError(f"has {columns} columns for {len(self.labels)} devices", key="history")
        self._series, self._unit = series, "pu"
        if unit not in (None, "", "pu"):
            turbines = isinstance(self.fleet, WindFarm) and not self.fleet.wired("available_pu")
            self._unit = _convertible(str(unit), ("kW", "m/s") if turbines else ("kW",))
        self._factor = 1.0 if self._unit == "pu" else unit_conversion(str(unit), self._unit)[0]
        self._past.values *= self._factor

    def _drives(self) -> bool:
        """Whether the history's series is what the fleet's input of that unit holds."""
        ports = _LOAD_INPUTS if isinstance(self.fleet, Load) else _RENEWABLE_INPUTS
        edges = inside_run(self, np.arange(49) * HOUR)
        try:
            held = self.fleet.future(ports[self._unit], edges) if self._unit in ports else np.nan
        except InputError:  # its source does not know the future, so it is no series
            return False
        return bool(np.allclose(held, self._series.preview("value", edges) * self._factor))

    def initialize(self) -> None:
        self._driven = self.method == "history" and self._drives()
        if self.method == "history" and not self._driven:
            what = {"kW": "power", "pu": "share", "m/s": "wind speed"}[self._unit]
            self.notice(f"'{self.history}' does not drive '{self.of}'; its past is taken for that fleet's {what}")
        for first in range(0, self.clock.duration_ns if self.bounded else 0, 1000 * HOUR):
            edges = inside_run(self, first + np.arange(1001) * HOUR)
            low, high = self.bounds(edges)
            center = self._center(edges)
            for port, faulty, reason in (
                ("p_min_kw", low > high, "is above p_max_kw"),
                (
                    "expected_kw",
                    np.abs(np.clip(center, low, high) - center) > 1e-9 * np.abs(center),
                    "is not between p_min_kw and p_max_kw",
                ),
            ):
                if faulty.any():
                    when = hour(self, edges[faulty.any(axis=0).argmax()])
                    raise InputError(f"{reason} at {when}", key=f"inputs.{port}")

    def advance(self, now: float) -> None:
        """A forecast is made when a planner asks for it."""

    def actual(self, edges: Times) -> Floats:
        """What the fleet really offers or wants, as devices x slots."""
        return by_slot(self, lambda inside: self.fleet.preview(self.port, inside), edges)

    def draw(self, edges: Times, count: int, gather: Floats, purpose: int = 0) -> Drawn:
        """Draw samples, and add each up by the matrix `gather` (sites x devices). A certain forecast has just one.

        The draws depend on the seed, the time and the `purpose` alone.
        """
        inside = inside_run(self, edges)
        rng, count = np.random.default_rng([self._key, int(edges[0]), purpose]), 1 if self.certain else count
        source = {"perfect": self._true, "given": self._given, "model": self._modelled, "history": self._recalled}
        sample = source[self.method](inside, int(edges[1] - edges[0]), rng)
        total, parts = np.zeros((len(self.labels), len(inside) - 1)), []
        size = max(_CHUNK // total.size, 1)
        for first in range(0, count, size):
            outcomes = np.clip(sample(min(size, count - first)), self._floor(), self.most_kw[:, None])
            total += outcomes.sum(axis=0)
            parts.append(gather @ outcomes)
        mean = self._center(inside) if self.method == "given" else total / count
        return Drawn(padded(mean, edges), padded(np.concatenate(parts), edges))

    def _floor(self) -> float:
        return 0.0 if self.fleet.generates else -np.inf

    def _true(self, edges: Times, slot_ns: int, rng: np.random.Generator) -> Callable[[int], Floats]:
        return lambda count: self.actual(edges)[None]

    def bounds(self, edges: Times) -> tuple[Floats, Floats]:
        """The given bounds, as devices x slots."""
        return ahead(self, "p_min_kw", edges), ahead(self, "p_max_kw", edges)

    def _center(self, edges: Times) -> Floats:
        return ahead(self, "expected_kw", edges) if self.wired("expected_kw") else np.mean(self.bounds(edges), axis=0)

    def _given(self, edges: Times, slot_ns: int, rng: np.random.Generator) -> Callable[[int], Floats]:
        center = self._center(edges)
        low, high = self.bounds(edges) if self.bounded else (np.full(center.shape, -np.inf), np.inf)
        if self.bounded and not self._error_kw.any():
            return lambda count: rng.uniform(low, high, (count, *center.shape))
        memory = float(np.exp(-slot_ns / SECOND / self.error_time)) if self.error_time else 0.0

        def sample(count: int) -> Floats:
            errors = wandering(rng, (count, len(center), len(edges) - 1), memory, np.array(0.0))
            return np.clip(center + self._error_kw[:, None] * errors, low, high)

        return sample

    def _modelled(self, edges: Times, slot_ns: int, rng: np.random.Generator) -> Callable[[int], Floats]:
        fleet, slots, devices = self.fleet, len(edges) - 1, len(self.labels)
        parts = int(np.clip(slot_ns // fleet.every_ns, 1, _SUBSTEPS))
        step = slot_ns / SECOND / parts

        def by_slots(values: Floats) -> Floats:
            means: Floats = values.reshape(len(values), devices, slots, parts).mean(axis=3)
            return means

        if isinstance(fleet, Load):
            profile = ahead(fleet, "demand_kw", edges) * ahead(fleet, "scale", edges)
            variance, memory = np.log1p(fleet.variation**2), float(np.exp(-step / fleet.variation_time))

            def loads(count: int) -> Floats:
                normal = wandering(rng, (count, devices, slots * parts), memory, np.array(0.0))
                return profile * by_slots(np.exp(np.sqrt(variance) * normal - variance / 2.0))

            return loads
        assert isinstance(fleet, WindFarm)
        present = np.array(fleet.hub_speed_m_per_s)

        def winds(count: int) -> Floats:
            later = sample_wind(
                rng,
                (count, slots * parts - 1, devices),
                every=step,
                correlation_time=fleet.correlation_time,
                mean_m_per_s=fleet.each("mean_speed_m_per_s") * _to_hub(fleet),
                shape=fleet.each("weibull_shape"),
                correlation=fleet.correlation,
                last_m_per_s=present,
            )
            speeds = np.concatenate([np.broadcast_to(present, (count, 1, devices)), later], axis=1)
            return by_slots(fleet.share_at(speeds.transpose(0, 2, 1))) * self.most_kw[:, None]

        return winds

    def _recalled(self, edges: Times, slot_ns: int, rng: np.random.Generator) -> Callable[[int], Floats]:
        outcomes = self.stretches(edges, slot_ns)
        return lambda count: outcomes[rng.integers(len(outcomes), size=count)]

    def stretches(self, edges: Times, slot_ns: int) -> Floats:
        """With "history", all the outcomes that samples are drawn from, as outcomes x devices x slots."""
        now, past, fleet = int(edges[0]), self._past, self.fleet
        bounds = now + np.arange(-max(round(self.lookback * SECOND) // slot_ns, 1), 1) * slot_ns
        ended = int(np.searchsorted(past.edges, now, "right")) - 1
        # The row that is under way holds a mean that includes the future.
        values = np.vstack([past.values[:ended], np.full((1, past.values.shape[1]), np.nan)])
        means = interval_means(past.edges[: ended + 1], values, bounds)
        means[bounds[:-1] < past.edges[0]] = np.nan
        shape, rating = (len(edges) - 1, max(round(self.cycle * SECOND / slot_ns), 1)), self.most_kw[:, None]
        if isinstance(fleet, Load):
            # The load's other input is taken as known, like its profile under "model".
            other = ahead(fleet, "demand_kw" if self._unit == "pu" else "scale", edges)
            known = other if self._driven or self._unit == "pu" else np.ones_like(other)
            outcomes = analogues(means, *shape) * known
        elif isinstance(fleet, WindFarm) and self._unit == "m/s":
            outcomes = fleet.share_at(np.maximum(analogues(means, *shape), 0.0) * _to_hub(fleet)) * rating
        else:
            outcomes = bounded_analogues(means if self._unit == "pu" else means / self.most_kw, *shape) * rating
        if len(outcomes) < LEAST_ORIGINS:
            raise InputError(
                f"'{self.history}' has {len(outcomes)} whole stretches of a horizon's length before {hour(self, now)}, "
                f"and '{self.name}' needs {LEAST_ORIGINS}; start later, lengthen its lookback or shorten its cycle"
            )
        return outcomes
