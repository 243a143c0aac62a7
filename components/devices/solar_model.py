"""From the sky to a photovoltaic system's AC power, and cloud shadows between coarse samples."""

from collections.abc import Mapping
from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats

TEMPERATURE_COEFFICIENT = -0.0037  # per kelvin, of crystalline silicon
INVERTER_EFFICIENCY = 0.96
SHADOW_EDGE = 0.5
CLEANEST_TURBIDITY = 2.0
LOW_SUN_DEG = 75.0


@dataclass(frozen=True)
class Site:
    """Fixed arrays at one place. `dc_size` is their DC power after losses, as a share of the inverter's rating."""

    latitude_deg: float
    longitude_deg: float
    altitude_m: float
    tilt_deg: Floats
    azimuth_deg: Floats
    dc_size: Floats


def sky(site: Site, unix_ns: NDArray[np.int64]) -> Floats:
    """For each time: the sun's zenith, apparent zenith and azimuth, the irradiance in space, the day of the year,
    the global, direct and diffuse irradiance under a clear sky (Ineichen and Perez, 2002), and the direct irradiance
    through the cleanest air."""
    import pandas as pd
    import pvlib

    times = pd.to_datetime(unix_ns, unit="ns", utc=True)
    place = pvlib.location.Location(site.latitude_deg, site.longitude_deg, altitude=site.altitude_m)
    sun = place.get_solarposition(times)
    space = pvlib.irradiance.get_extra_radiation(times)
    clear = place.get_clearsky(times, solar_position=sun, dni_extra=space)
    cleanest = place.get_clearsky(times, solar_position=sun, dni_extra=space, linke_turbidity=CLEANEST_TURBIDITY)
    angles = sun[["zenith", "apparent_zenith", "azimuth"]]
    return np.column_stack([angles, space, times.dayofyear, clear[["ghi", "dni", "dhi"]], cleanest["dni"]])


def ac_share(site: Site, sky_rows: Floats, weather: Mapping[str, Floats]) -> Floats:
    """AC power as a share of the inverter's rating, as times x systems, by pvlib.

    `weather` holds `temperature_c` and `wind_m_per_s`, and may hold `ghi_w_per_m2`, alone or with `dni_w_per_m2` and
    `dhi_w_per_m2`. Without irradiance the sky is clear. Global irradiance alone is split by the Erbs model.
    """
    import pvlib

    zenith, apparent, azimuth, space, day, ghi, dni, dhi, strongest = sky_rows.T[:, :, None]
    if "ghi_w_per_m2" in weather:
        # Pyranometers read slightly below zero at night.
        ghi = np.maximum(weather["ghi_w_per_m2"], 0.0)
        if "dni_w_per_m2" in weather:
            dni, dhi = np.maximum(weather["dni_w_per_m2"], 0.0), np.maximum(weather["dhi_w_per_m2"], 0.0)
        else:
            split = pvlib.irradiance.erbs(ghi, zenith, day)
            dni, dhi = split["dni"], split["dhi"]
        # An hourly mean that is held across sunrise implies a beam that no low sun gives. The excess counts as diffuse.
        excess = np.maximum(dni - strongest, 0.0) * (apparent > LOW_SUN_DEG)
        dni, dhi = dni - excess, dhi + excess * np.maximum(np.cos(np.radians(apparent)), 0.0)
    plane = pvlib.irradiance.get_total_irradiance(
        site.tilt_deg, site.azimuth_deg, apparent, azimuth, dni, ghi, dhi, dni_extra=space, model="haydavies"
    )
    incidence = pvlib.irradiance.aoi(site.tilt_deg, site.azimuth_deg, apparent, azimuth)
    absorbed = plane["poa_direct"] * pvlib.iam.physical(incidence) + plane["poa_diffuse"]
    cell = pvlib.temperature.faiman(plane["poa_global"], weather["temperature_c"], weather["wind_m_per_s"])
    dc = pvlib.pvsystem.pvwatts_dc(absorbed, cell, site.dc_size, TEMPERATURE_COEFFICIENT)
    share: Floats = pvlib.inverter.pvwatts(dc, 1.0 / INVERTER_EFFICIENCY, INVERTER_EFFICIENCY)
    return share


@numba.vectorize(cache=True)
def under_clouds(mean: float, ceiling: float, draw: float, cover: float, depth: float) -> float:
    """Power under passing shadows, whose expectation over a uniform `draw` is `mean`.

    A shadow takes away the share `depth` of the power and lies on the array for the share `cover` of the time. Sunny
    spells make up for it, so the cover is cut to what keeps them at or below `ceiling`.
    """
    if mean <= 0.0 or mean >= ceiling:
        return mean
    shaded = min(cover, (1.0 - mean / ceiling) / depth)
    if shaded <= 1e-12 or shaded >= 1.0 - 1e-12:
        return mean
    shadow = min(max(0.5 + (shaded - draw) / max(SHADOW_EDGE * min(shaded, 1.0 - shaded), 1e-13), 0.0), 1.0)
    return mean * (1.0 - depth * shadow) / (1.0 - depth * shaded)
