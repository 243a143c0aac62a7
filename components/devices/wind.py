"""The `wind_farm` component."""

from typing import Annotated

import numpy as np
from pydantic import Field

from cosim import Duration, Input, InputError, Output, PerDevice

from ..arrays import Floats
from ..times import SECOND, Times
from .noise import NoisePath
from .renewable import Renewable
from .ticks import TickMeans, TickTable, input_ahead
from .wind_model import parametric_curve, turbine_power, weibull_speed

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_WEIBULL = ("weibull_shape", "correlation", "correlation_time")
_PARAMETRIC = ("cut_in_m_per_s", "rated_m_per_s", "cut_out_m_per_s", "curve_exponent")
_TURBINE = (*_PARAMETRIC, "power_curve", "hub_height_m", "measured_height_m", "shear", "turbulence")


class WindFarm(Renewable):
    """Wind turbines or whole farms, driven by correlated Weibull wind, by recorded speed or by recorded power."""

    mean_speed_m_per_s: PerDevice | None = None
    """The long-run mean of modelled wind. Give this, or wire `speed_m_per_s` or `available_pu`."""
    weibull_shape: PerDevice = 2.0
    """The shape of the modelled speed's distribution; larger is steadier."""
    correlation: float | list[list[float]] = 0.8
    """The correlation between sites of the Gaussian process behind modelled wind: one for all pairs, or a matrix."""
    correlation_time: Annotated[Duration, Field(gt=0)] = 4 * 3600.0
    """The time in which that process's autocorrelation falls to 1/e."""
    turbulence: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    """Seeded gusts, independent at each site: their standard deviation as a share of the speed."""
    turbulence_time: Annotated[Duration, Field(gt=0)] = 60.0
    """The correlation time of the gusts."""
    measured_height_m: _Positive | None = None
    """The height at which the given speeds hold; by default the hub's."""
    hub_height_m: _Positive = 80.0
    """The height of the hubs."""
    shear: Annotated[float, Field(ge=0, le=1)] = 1 / 7
    """The exponent of the power law by which speed grows with height."""
    cut_in_m_per_s: Annotated[float, Field(ge=0)] = 3.0
    """The speed at which production starts."""
    rated_m_per_s: _Positive = 12.0
    """The speed at which it reaches the rating."""
    cut_out_m_per_s: _Positive = 25.0
    """The speed from which the turbine stands still."""
    curve_exponent: Annotated[float, Field(ge=1, le=5)] = 3.0
    """Between cut-in and the rated speed, power rises with this power of the speed; 1 is a straight line."""
    power_curve: list[tuple[float, float]] | None = None
    """Rows of [speed in m/s, share of the rating], in place of the four parameters above. The last speed cuts out."""

    speed_m_per_s = Input("m/s", 0.0, phase="advance", doc="Recorded wind speed, at `measured_height_m`.")
    available_pu = Input("pu", 0.0, phase="advance", doc="Recorded power, as a share of the rating.")
    hub_speed_m_per_s = Output("m/s", phase="advance", doc="The wind at the hub. Not with recorded power.")

    def setup(self) -> None:
        super().setup()
        self._modelled, self._by_power = self.mean_speed_m_per_s is not None, self.wired("available_pu")
        drivers = self._modelled + self._by_power + self.wired("speed_m_per_s")
        if drivers != 1:
            raise InputError(
                f"needs one source of wind and has {drivers}: "
                "give mean_speed_m_per_s, inputs.speed_m_per_s or inputs.available_pu"
            )
        count = len(self.labels)
        if self._modelled:
            self._weibull = self._positive("mean_speed_m_per_s"), self.each("weibull_shape", 0.5, 20.0)
            try:
                self._wind = NoisePath(self._key("wind"), count, self.correlation_time, self.correlation)
            except ValueError as error:
                self.problem("correlation", str(error))
        else:
            self._refuse(_WEIBULL, "applies to modelled wind only; remove it, or give mean_speed_m_per_s")
        if self._by_power:
            self._refuse(_TURBINE, "has no effect on recorded power; remove it, or wire inputs.speed_m_per_s")
            self.omit("hub_speed_m_per_s")
            return
        if self.measured_height_m is None:
            self._refuse(("hub_height_m", "shear"), "has no effect without measured_height_m, the height of the speeds")
        self._curve = self._checked_curve()
        self._gusts = NoisePath(self._key("gusts"), count, self.turbulence_time)
        self._factors = TickTable(self, self._factors_at)
        self._speed_means = TickMeans(self, self._speeds_ahead)

    def _refuse(self, parameters: tuple[str, ...], message: str) -> None:
        for name in parameters:
            if getattr(self, name) != getattr(WindFarm, name):
                self.problem(name, message)

    def _checked_curve(self) -> Floats:
        if self.power_curve is None:
            if not self.cut_in_m_per_s < self.rated_m_per_s < self.cut_out_m_per_s:
                limits = f"cut_in_m_per_s ({self.cut_in_m_per_s:g}) and cut_out_m_per_s ({self.cut_out_m_per_s:g})"
                raise InputError(f"should lie between {limits}", key="rated_m_per_s")
            return parametric_curve(self.cut_in_m_per_s, self.rated_m_per_s, self.cut_out_m_per_s, self.curve_exponent)
        self._refuse(_PARAMETRIC, "has no effect beside power_curve; remove one of them")
        curve = np.array(self.power_curve)
        if len(curve) < 2 or not (np.diff(curve[:, 0]) > 0.0).all():
            raise InputError("needs two or more rows, with rising speeds", key="power_curve")
        if not ((curve[:, 1] >= 0.0) & (curve[:, 1] <= 1.0)).all():
            raise InputError("powers are shares of the rating, from 0 to 1; divide them by it", key="power_curve")
        return curve

    def _factors_at(self, ticks: Times) -> Floats:
        """What turns the recorded speed into the hub's; for modelled wind, the hub's speed itself."""
        seconds = ticks / SECOND
        rise = (self.hub_height_m / (self.measured_height_m or self.hub_height_m)) ** self.shear
        factors = np.full((len(ticks), len(self.labels)), rise)
        if self._modelled:
            factors *= weibull_speed(self._wind.at(seconds), *self._weibull)
        if self.turbulence:
            factors *= np.maximum(1.0 + self.turbulence * self._gusts.at(seconds), 0.0)
        return factors

    def share_at(self, hub_speed_m_per_s: Floats) -> Floats:
        """The share of the rating that the turbines give at these speeds."""
        return turbine_power(hub_speed_m_per_s, self._curve)

    def advance(self, now: float) -> None:
        if self._by_power:
            self._offer(self.available_pu)
            return
        self.hub_speed_m_per_s = self._factors.now() if self._modelled else self._factors.now() * self.speed_m_per_s
        self._offer(turbine_power(self.hub_speed_m_per_s, self._curve))

    def _speeds_ahead(self, ticks: Times) -> Floats:
        factors = self._factors_at(ticks)
        return factors if self._modelled else factors * input_ahead(self, "speed_m_per_s", ticks)

    def _shares_ahead(self, ticks: Times) -> Floats:
        if self._by_power:
            return input_ahead(self, "available_pu", ticks)
        return turbine_power(self._speeds_ahead(ticks), self._curve)

    def preview(self, port: str, edges_ns: Times) -> Floats:
        return self._speed_means.between(edges_ns) if port == "hub_speed_m_per_s" else super().preview(port, edges_ns)
