"""Remake system-load.csv and system-load-training.csv: `python system_load.py`.

A standard profile repeats exactly each week, and a forecaster would learn it by heart. So it is multiplied by a slow
random factor, which stands for the weather, and a quick one. The two files have independent draws.
"""

from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
FACTORS = ((0.08, 48.0), (0.02, 3.0))  # the standard deviation of each, and its correlation time in hours


def write(name: str, days: int, seed: int) -> None:
    """Write hourly shares of the network's rated load, from a Monday on."""
    week = np.loadtxt(HERE / "load-profiles.csv", delimiter=",", skiprows=1, usecols=1).reshape(-1, 4).mean(axis=1)
    rng, load = np.random.default_rng(seed), 0.85 * np.resize(week, 24 * days)
    for deviation, hours in FACTORS:
        memory, path = np.exp(-1 / hours), rng.standard_normal(len(load))
        for hour in range(1, len(path)):
            path[hour] = memory * path[hour - 1] + np.sqrt(1 - memory**2) * path[hour]
        load *= np.exp(deviation * path)
    np.savetxt(HERE / name, load, fmt="%.3f", header="load", comments="")


if __name__ == "__main__":
    write("system-load.csv", 63, seed=1)
    write("system-load-training.csv", 420, seed=2)
