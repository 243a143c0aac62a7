"""Remakes wind-farms.csv: seven modelled wind farms, in the layout of the GEFCom2012 file."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from cosim.components.devices.wind_model import parametric_curve, sample_wind, turbine_power

HOURS, FARMS = 75 * 24, 7

speeds = sample_wind(
    np.random.default_rng(0), (1, HOURS, FARMS), every=3600, correlation_time=30 * 3600, mean_m_per_s=7, correlation=0.7
)
rows = ["date," + ",".join(f"wp{farm + 1}" for farm in range(FARMS))]
for hour, shares in enumerate(turbine_power(speeds[0], parametric_curve(3, 13, 25))):
    rows.append(f"{datetime(2022, 1, 1) + timedelta(hours=hour):%Y%m%d%H}," + ",".join(f"{x:.2f}" for x in shares))
Path(__file__).with_name("wind-farms.csv").write_text("\n".join(rows) + "\n", encoding="utf-8")
