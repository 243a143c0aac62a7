"""Sampled visits. Both models draw day by day, so a longer run begins with the same visits as a shorter one."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator

from cosim import Duration, InputError

from ..arrays import Floats, Ints
from ..times import HOUR, SECOND
from .visits import Visits, cut_overlaps

if TYPE_CHECKING:
    from cosim import Component

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
_Hour = Annotated[float, Field(ge=0, le=24)]
_KM_PER_MILE = 1.609344
_MOST_VISITS = 10_000_000
_FIRST_HOUR, _LAST_HOUR = -12, 60

# The share of a day's arrivals in each local hour, before normalising. They are typical shapes, not measurements.
_PROFILES = {
    "workplace": [0, 0, 0, 0, 0, 1, 6, 18, 26, 17, 8, 5, 6, 6, 3, 2, 1, 1, 0, 0, 0, 0, 0, 0],
    "public": [1, 0.5, 0.3, 0.2, 0.3, 0.7, 2, 4, 6, 7, 7, 8, 9, 8, 7, 7, 7, 7, 6, 5, 4, 3, 2, 1.5],
}


class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    departure_error: Duration = 0.0
    """The standard deviation of the stated departure about the real one."""

    def _stated(self, departure_ns: Ints, noise: Floats) -> Ints:
        return departure_ns + np.round(noise * self.departure_error).astype(np.int64) * SECOND


class Residential(_Model):
    """One car for each port, home once a day. The defaults are L. Zhang's (2019) fit to a US travel survey."""

    model: Literal["residential"]
    """The model: "residential" takes the keys up to `energy_max_kwh`, "poisson" those from `per_day` on."""
    arrival_hour: _Hour = 17.47
    """The mean local hour of plugging in."""
    arrival_spread_h: _NotNegative = 3.41
    """Its standard deviation."""
    departure_hour: _Hour = 8.92
    """The mean local hour of leaving."""
    departure_spread_h: _NotNegative = 3.24
    """Its standard deviation."""
    distance_km: _Positive = round(float(np.exp(2.98)) * _KM_PER_MILE, 2)
    """The median of the day's distance, which is log-normal."""
    distance_spread: _NotNegative = 1.14
    """The standard deviation of its logarithm."""
    kwh_per_100km: _Positive = 15.0
    """What driving takes from the battery."""
    energy_max_kwh: _Positive = 18.0
    """The largest request; by default 90% of a 20 kWh battery."""

    def sample(self, owner: "Component", count: int) -> Visits:
        """The visits of `count` cars. A stay that would reach the car's next arrival ends there."""
        days = []
        _check_size(owner, count)
        leaving_hour = self.departure_hour + 24 * (self.departure_hour <= self.arrival_hour)
        for hours_ns in _days(owner, before=2):
            normal = owner.rng.standard_normal((4, count))
            arrival = _at(hours_ns, self.arrival_hour + _wrapped(self.arrival_spread_h * normal[0]))
            departure = _at(hours_ns, leaving_hour + _wrapped(self.departure_spread_h * normal[1]))
            distance_km = self.distance_km * np.exp(self.distance_spread * normal[2])
            energy = np.minimum(distance_km * self.kwh_per_100km / 100, self.energy_max_kwh)
            days.append(
                Visits(arrival, departure, self._stated(departure, normal[3]), energy, np.arange(count), arrival)
            )
        drawn = _joined(days)
        visits = cut_overlaps(drawn)
        return visits._replace(stated_ns=drawn.stated_ns + visits.departure_ns - drawn.departure_ns)


class Poisson(_Model):
    """Cars that arrive independently at a rate that follows the local hour, with log-normal stays and requests."""

    model: Literal["poisson"]
    """The model: "residential" takes the keys up to `energy_max_kwh`, "poisson" those from `per_day` on."""
    per_day: Annotated[float, Field(gt=0, le=1e6)]
    """The mean number of arrivals in a day."""
    profile: Literal["workplace", "public"] | list[_NotNegative] = "public"
    """How arrivals spread over the day: a built-in shape, or weights for its equal parts (24 for hours, 1 for flat)."""
    weekend: Annotated[float, Field(ge=0, le=100)] = 1.0
    """The rate on Saturdays and Sundays, as a multiple of that on other days."""
    stay: Annotated[Duration, Field(gt=0, le=30 * 86400)] = 3 * 3600.0
    """The mean stay."""
    stay_spread: Annotated[float, Field(ge=0, le=2)] = 0.4
    """The standard deviation of its logarithm."""
    energy_kwh: _Positive = 12.0
    """The mean request."""
    energy_spread: Annotated[float, Field(ge=0, le=2)] = 0.5
    """The standard deviation of its logarithm."""

    @field_validator("profile")
    @classmethod
    def _some_weight(cls, profile: str | list[float]) -> str | list[float]:
        if not any(profile):
            raise ValueError("needs at least one weight above zero")
        return profile

    def sample(self, owner: "Component") -> Visits:
        """Visits from some days before the run on, so that the site is as full at the start as on any day."""
        rng, days = owner.rng, []
        _check_size(owner, self.per_day * max(self.weekend, 1.0))
        weights = np.array(_PROFILES[self.profile] if isinstance(self.profile, str) else self.profile, float)
        before = 1 + int(5 * self.stay / 86400)
        for day, hours_ns in enumerate(_days(owner, before), start=owner.clock.start.weekday() - before):
            edges_ns = _at(hours_ns, np.linspace(0, 24, len(weights) + 1))
            # A clock change makes one part of the day longer or shorter, and its arrivals more or fewer.
            length = np.diff(edges_ns) / (24 * HOUR / len(weights))
            rate = self.per_day * (self.weekend if day % 7 >= 5 else 1.0) * weights / weights.sum()
            part = np.repeat(np.arange(len(weights)), rng.poisson(rate * length))
            arrival = edges_ns[part] + (rng.random(len(part)) * np.diff(edges_ns)[part] / SECOND).astype(int) * SECOND
            normal = rng.standard_normal((3, len(part)))
            stay_s = np.ceil(self.stay * np.exp(self.stay_spread * (normal[0] - self.stay_spread / 2)))
            departure = arrival + np.minimum(stay_s, 1e9).astype(np.int64) * SECOND
            energy = self.energy_kwh * np.exp(self.energy_spread * (normal[1] - self.energy_spread / 2))
            days.append(Visits.unplaced(arrival, departure, self._stated(departure, normal[2]), energy))
        return _joined(days)


def _check_size(owner: "Component", per_day: float) -> None:
    visits = per_day * (owner.clock.duration_ns / (24 * HOUR) + 1)
    if visits > _MOST_VISITS:
        raise InputError(
            f"makes {visits:,.0f} visits, and the limit is {_MOST_VISITS:,}; shorten the run", key="arrivals"
        )


def _days(owner: "Component", before: int) -> Iterator[Ints]:
    """For each local day around the run, the times of the whole hours on the wall clock around its midnight."""
    clock = owner.clock
    first = datetime.combine(clock.start.date(), time(), clock.start.tzinfo)
    last = (clock.local(clock.duration_ns).date() - first.date()).days + 1
    hours = range(_FIRST_HOUR - 24 * before, 24 * last + _LAST_HOUR + 1)
    times_ns = np.array([round((first + timedelta(hours=hour)).timestamp()) * SECOND for hour in hours])
    for day in range(before + last + 1):
        yield times_ns[24 * day : 24 * day + _LAST_HOUR - _FIRST_HOUR + 1] - clock.start_ns


def _at(hours_ns: Ints, hour: Floats) -> Ints:
    """The times, in whole seconds, at which the wall clock shows these hours past the day's midnight."""
    seconds = np.interp(hour - _FIRST_HOUR, np.arange(len(hours_ns)), hours_ns / SECOND)
    return np.round(seconds).astype(np.int64) * SECOND


def _wrapped(offset_h: Floats) -> Floats:
    return (offset_h + 12) % 24 - 12


def _joined(days: list[Visits]) -> Visits:
    return Visits._make(np.concatenate(column) for column in zip(*days, strict=True))
