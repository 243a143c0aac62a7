"""The daily windows in which appliances may work, and parameters that are drawn for each device."""

from __future__ import annotations

import re
from datetime import datetime, time, timedelta
from functools import lru_cache
from typing import Annotated, Generic, Self, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from cosim import Component, InputError

from ..arrays import Floats
from ..times import SECOND, Times

DAY_S = 86_400
T = TypeVar("T")


def _time_of_day(value: object) -> float:
    match = re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)(?::00)?", str(value).strip())
    if not match:
        raise ValueError(f'{value} is not a time of day; write it like "18:30"')
    return 3600.0 * int(match[1]) + 60.0 * int(match[2])


TimeOfDay = Annotated[float, BeforeValidator(_time_of_day), "time of day"]
Finite = Annotated[float, Field(allow_inf_nan=False)]


class Draw(BaseModel, Generic[T]):
    """A value that each device draws once: one of `choose`, by `weights` if given, or uniformly `between` two."""

    model_config = ConfigDict(extra="forbid")

    choose: Annotated[list[T], Field(min_length=1)] | None = None
    """The values to pick from."""
    weights: list[Annotated[Finite, Field(ge=0)]] | None = None
    """How likely each of them is; by default equally."""
    between: tuple[T, T] | None = None
    """The ends of a range, in place of `choose`."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.choose is None) == (self.between is None):
            raise ValueError("give either choose = [a, b, ...] or between = [a, b]")
        if self.weights is not None and (len(self.weights) != len(self.choose or ()) or not sum(self.weights)):
            raise ValueError("give one weight for each value of choose, and not only zeros")
        return self


def drawn(owner: Component, parameter: str, low: float = -np.inf, *, circular: bool = False) -> Floats:
    """A per-device parameter that may be a `Draw`. A `circular` one is a time of day, drawn in whole minutes."""
    draw, count = getattr(owner, parameter), len(owner.labels)
    if not isinstance(draw, Draw):
        return owner.each(parameter, low)
    if (least := min(draw.choose or draw.between or ())) < low:
        raise InputError(f"should be at least {low:g}, not {least:g}", key=parameter)
    rng = owner.stream(parameter)
    if draw.between is None:
        chances = None if draw.weights is None else np.divide(draw.weights, sum(draw.weights))
        return np.asarray(rng.choice(np.array(draw.choose), count, p=chances), dtype=float)
    first, last = draw.between
    if circular:
        return np.asarray((first + 60.0 * rng.integers(0, (last - first) % DAY_S // 60 + 1, count)) % DAY_S)
    if last < first:
        raise InputError("between should give the smaller value first", key=parameter)
    return np.asarray(rng.uniform(first, last, count))


class Windows:
    """For each device, the span from one time of day to a later one, on every day and by the local clock."""

    def __init__(self, owner: Component, opens_s: Floats, closes_s: Floats) -> None:
        self._clock = owner.clock
        self._times, places = np.unique([opens_s, closes_s], return_inverse=True)
        self._places = places.reshape(2, -1)
        self._on = lru_cache(maxsize=16)(self._of_day)

    def _of_day(self, day: int) -> Times:
        midnight = datetime.combine(self._clock.start.date() + timedelta(days=day), time(), self._clock.start.tzinfo)
        moments = np.array([self._clock.at(midnight + timedelta(seconds=each)) for each in self._times.tolist()])
        edges: Times = moments[self._places]
        edges[1] = np.maximum(edges[1], edges[0] + SECOND)  # the hour that the clocks skip can swallow a window
        return edges

    def _days(self, begin_ns: int, end_ns: int) -> range:
        first, last = ((self._clock.local(at).date() - self._clock.start.date()).days for at in (begin_ns, end_ns))
        return range(first - 1, last + 2)

    def following(self, now_ns: int) -> Times:
        """The opening and closing times of each device's present window, or else its next, as two rows."""
        days = np.array([self._on(day) for day in self._days(now_ns, now_ns)])
        edges: Times = np.take_along_axis(days, (days[:, 1] > now_ns).argmax(axis=0)[None, None], axis=0)[0]
        return edges

    def within(self, begin_ns: int, end_ns: int) -> Times:
        """The device, the opening time and the closing time of every window that reaches into a span, as three rows."""
        devices = np.arange(self._places.shape[1])
        rows = np.hstack([np.vstack([devices, self._on(day)]) for day in self._days(begin_ns, end_ns)])
        inside: Times = rows[:, (rows[2] > begin_ns) & (rows[1] < end_ns)]
        return inside
