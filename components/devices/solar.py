"""The `solar` component."""

from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from cosim import Duration, Input, InputError, PerDevice

from ..arrays import Floats
from ..times import SECOND, Times
from .noise import NoisePath
from .renewable import Renewable
from .solar_model import Site, ac_share, sky, under_clouds
from .ticks import TickTable, input_ahead

_IRRADIANCE = ("ghi_w_per_m2", "dni_w_per_m2", "dhi_w_per_m2")
_WEATHER = (*_IRRADIANCE, "temperature_c", "wind_m_per_s")
_NIGHT_DEG = 105.0  # the zenith angle over an hour after sunset
_ARRAY = ("altitude_m", "tilt_deg", "azimuth_deg", "dc_ac_ratio", "loss_share")


class Solar(Renewable):
    """Photovoltaic systems, driven by recorded power, by recorded weather or by the clear sky of a place."""

    latitude_deg: Annotated[float, Field(ge=-90, le=90)] | None = None
    """North of the equator. With a place, pvlib turns the weather inputs, or a clear sky, into power."""
    longitude_deg: Annotated[float, Field(ge=-180, le=180)] | None = None
    """East of Greenwich; negative in the Americas."""
    altitude_m: Annotated[float, Field(ge=-500, le=9000)] = 0.0
    """The height above sea level, which brightens the clear sky."""
    tilt_deg: PerDevice = 25.0
    """The arrays' angle from the horizontal."""
    azimuth_deg: PerDevice | None = None
    """The direction that the arrays face, clockwise from north. By default they face the equator."""
    dc_ac_ratio: PerDevice = 1.2
    """The arrays' rated DC power, as a multiple of `rating_kva`."""
    loss_share: PerDevice = 0.14
    """The share of DC power lost to soiling, wiring and mismatch."""
    cloud_cover: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The share of the time that seeded cloud shadows lie on an array. They keep the mean of recorded input."""
    cloud_depth: Annotated[float, Field(gt=0, le=1)] = 0.7
    """The share of the power that a shadow takes away."""
    cloud_time: Annotated[Duration, Field(gt=0)] = 180.0
    """The correlation time of the cloud field."""
    cloud_correlation: Annotated[float, Field(ge=0, le=1)] = 0.8
    """How alike the cloud field is over two arrays: 1 shades all at once, 0 each by itself."""

    available_pu = Input(
        "pu", 1.0, phase="advance", doc="Power on offer, as a share of the rating. With a place, a factor on the model."
    )
    # forecast=True lets pvlib work on many steps at once. Each result is used only once its weather has come true.
    ghi_w_per_m2 = Input("W/m^2", 0.0, phase="advance", forecast=True, doc="Global irradiance; unwired, a clear sky.")
    dni_w_per_m2 = Input("W/m^2", 0.0, phase="advance", forecast=True, doc="Direct irradiance; unwired, estimated.")
    dhi_w_per_m2 = Input("W/m^2", 0.0, phase="advance", forecast=True, doc="Diffuse irradiance; unwired, estimated.")
    temperature_c = Input("degC", 20.0, phase="advance", forecast=True, doc="Air temperature.")
    wind_m_per_s = Input("m/s", 1.0, phase="advance", forecast=True, doc="The wind that cools the modules.")

    _site: Site | None = None

    def setup(self) -> None:
        super().setup()
        if self.latitude_deg is not None and self.longitude_deg is not None:
            self._locate(self.latitude_deg, self.longitude_deg)
        elif self.latitude_deg is not None or self.longitude_deg is not None:
            self.problem(
                "latitude_deg" if self.latitude_deg is None else "longitude_deg", "missing; a place needs both"
            )
        else:
            unused = [f"inputs.{port}" for port in _WEATHER if self.wired(port)]
            unused += [name for name in _ARRAY if getattr(self, name) != getattr(Solar, name)]
            for key in unused:
                self.problem(key, "needs the sun's position: add latitude_deg and longitude_deg")
        if self.cloud_cover:
            self._clouds = NoisePath(self._key("clouds"), len(self.labels), self.cloud_time, self.cloud_correlation)
            self._draws = TickTable(self, self._cloud_draws)

    def _locate(self, latitude: float, longitude: float) -> None:
        equator = np.full(len(self.labels), 180.0 if latitude >= 0.0 else 0.0)
        self._site = Site(
            latitude,
            longitude,
            self.altitude_m,
            self.each("tilt_deg", 0.0, 90.0),
            equator if self.azimuth_deg is None else self.each("azimuth_deg", 0.0, 360.0),
            self._positive("dc_ac_ratio") * (1.0 - self.each("loss_share", 0.0, 1.0)),
        )
        if self.every_ns > 3600 * SECOND:
            self.notice('the sun stands still in each step, which misjudges the energy; set every = "1 h" or less')
        wired = [self.wired(port) for port in _IRRADIANCE]
        if any(wired[1:]) and not all(wired):
            missing = _IRRADIANCE[wired.index(False)]
            self.problem(f"inputs.{missing}", "missing; wire global irradiance alone, or global, direct and diffuse")

    # A forecast may be asked for once everything is wired, which is before `initialize`.
    @cached_property
    def _ports(self) -> list[str]:
        return [port for port in _WEATHER if port not in _IRRADIANCE or self.wired(port)]

    @cached_property
    def _dimming(self) -> float:
        """Recorded data has its clouds in its mean already. A clear sky has not, and there they only take away."""
        recorded = self.wired("available_pu" if self._site is None else "ghi_w_per_m2")
        return 1.0 if recorded else 1.0 - self.cloud_cover * self.cloud_depth

    def initialize(self) -> None:
        super().initialize()
        self._sky = TickTable(self, self._sky_at)
        self._expected: TickTable | None = TickTable(self, self._modelled_ahead)
        if self._site is not None:
            try:
                self._expected.now()
            except InputError:  # weather from a source that does not know its future is modelled step by step
                self._expected = None

    def advance(self, now: float) -> None:
        share, ceiling = self.available_pu, 1.0
        if self._site is not None:
            share, ceiling = self._modelled_now()[:2] * share
        if self.cloud_cover:
            share = under_clouds(share * self._dimming, ceiling, self._draws.now(), self.cloud_cover, self.cloud_depth)
        self._offer(share)

    def _shares_ahead(self, ticks: Times) -> Floats:
        share = input_ahead(self, "available_pu", ticks)
        ceiling = np.ones_like(share)
        if self._site is not None:
            share, ceiling = self._modelled_ahead(ticks)[:, :2].transpose(1, 0, 2) * share
        if self.cloud_cover:
            draws = self._cloud_draws(ticks)
            share = under_clouds(share * self._dimming, ceiling, draws, self.cloud_cover, self.cloud_depth)
        return share

    def _cloud_draws(self, ticks: Times) -> Floats:
        from scipy.special import ndtr

        uniform: Floats = ndtr(self._clouds.at(ticks / SECOND))
        return uniform

    def _sky_at(self, ticks: Times) -> Floats:
        assert self._site is not None
        return sky(self._site, self.clock.start_ns + ticks + self.every_ns // 2)

    def _modelled(self, sky_rows: Floats, weather: dict[str, Floats]) -> Floats:
        """Power in this weather, power under a clear sky, and the weather itself: steps x rows x systems."""
        assert self._site is not None
        if "ghi_w_per_m2" in weather and (weather["ghi_w_per_m2"][sky_rows[:, 0] > _NIGHT_DEG] > 100.0).any():
            self.notice("the irradiance shows daylight at night; check its time zone and the sign of longitude_deg")
        if (np.abs(weather["temperature_c"]) > 90.0).any() or (weather["wind_m_per_s"] < -1.0).any():
            self.notice("the weather has an impossible temperature or wind; check its unit and its marks for gaps")
        share = clear = ac_share(self._site, sky_rows, weather)
        if self.cloud_cover and "ghi_w_per_m2" in weather:
            clear = ac_share(self._site, sky_rows, {port: weather[port] for port in _WEATHER[3:]})
        return np.stack([share, clear, *weather.values()], axis=1)

    def _modelled_ahead(self, ticks: Times) -> Floats:
        return self._modelled(self._sky_at(ticks), {port: input_ahead(self, port, ticks) for port in self._ports})

    def _modelled_now(self) -> Floats:
        weather = np.array([getattr(self, port) for port in self._ports])
        if self._expected is not None:
            expected = self._expected.now()
            if np.abs(expected[2:] - weather).max() < 1e-6:
                return expected
        rows: Floats = self._modelled(self._sky.now()[None], dict(zip(self._ports, weather[:, None], strict=True)))[0]
        return rows
