"""Loading a year of one-second data (31.5 million rows) and a tenth of it, beside pandas.

The time should be linear in the rows. The year needs 1 GB of scratch disk and about 4 GB of memory.
"""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from harness import race, report

import cosim

YEAR = 365 * 86_400
START = np.datetime64("2023-01-01T00:00:00")


def write(path: Path, rows: int) -> float:
    """Write a stamp and a power with three decimals for each second, and return the sum of the powers."""
    rng, total = np.random.default_rng(0), 0
    clock = np.strings.slice((START + np.arange(86_400)).astype("S19"), 11, 19)
    numbers = np.array([f",{watts / 1000:.3f}\n".encode() for watts in range(20_000)])
    with path.open("wb") as file:
        file.write(b"time,load [kW]\n")
        for day, first in enumerate(range(0, rows, 86_400)):
            watts = rng.integers(0, len(numbers), min(86_400, rows - first))
            date = f"{START.astype('M8[D]') + day} ".encode()
            lines = np.strings.add(np.strings.add(date, clock[: len(watts)]), numbers[watts])
            file.write(lines.tobytes().replace(b"\0", b""))
            total += int(watts.sum())
    return total / 1000


def with_cosim(path: Path) -> tuple[int, float]:
    series = cosim.DataFile(path).series("load")
    return int(series.starts_ns[-1]), float(series.values.sum())


def with_pandas(path: Path) -> tuple[int, float]:
    frame = pd.read_csv(path, parse_dates=["time"], date_format="ISO8601", index_col="time")
    return frame.index[-1].value, float(frame["load [kW]"].sum())


def play(path: Path, rows: int) -> float:
    """Run a series that averages the file onto quarter hours, and return its energy in kW seconds."""
    scenario = {
        "start": datetime(2023, 1, 1),
        "duration": f"{rows} s",
        "every": "15 min",
        "components": {"load": {"type": "series", "file": str(path)}},
    }
    with cosim.Simulation(scenario) as simulation:
        means = simulation.components["load"].preview("value", np.array([0, rows * 10**9]))
    return float(means[0, 0]) * rows


def first_load(path: Path, small: Path) -> tuple[tuple[int, float], float]:
    """The answer and the seconds of one load, after a small one has paid for the imports."""
    with_cosim(small)
    began = time.process_time()
    return with_cosim(path), time.process_time() - began


def check(answer: tuple[int, float], rows: int, total: float) -> None:
    assert answer[0] == (START + rows - 1).astype("M8[ns]").astype(np.int64)
    assert np.isclose(answer[1], total, rtol=1e-12)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, tenth, year = (Path(folder) / name for name in ("small.csv", "tenth.csv", "year.csv"))
        write(small, 86_400)
        sizes = {path: (rows, write(path, rows)) for path, rows in ((tenth, YEAR // 10), (year, YEAR))}
        for load in (with_cosim, with_pandas):
            check(load(tenth), *sizes[tenth])
        assert np.isclose(play(tenth, YEAR // 10), sizes[tenth][1], rtol=1e-10)
        times = race({"cosim": lambda: with_cosim(tenth), "pandas": lambda: with_pandas(tenth)}, 3, warm=False)
        report(f"{YEAR // 10:,} rows", times["cosim"], "pandas, told the format", times["pandas"])

        # A new process for each size: a repeated load reuses memory that a first one has to get from the system.
        seconds = {}
        for path, (rows, total) in sizes.items():
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                answer, seconds[path] = pool.submit(first_load, path, small).result()
            check(answer, rows, total)
            print(f"{rows:,} rows, first load: {seconds[path]:.3g} s of CPU")
    growth = seconds[year] / seconds[tenth]
    print(
        f"The year takes {growth:.1f} times the tenth (linear is 10; up to 12: {'met' if growth <= 12 else 'MISSED'})"
    )


if __name__ == "__main__":
    main()
