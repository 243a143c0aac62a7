"""cosim against itself: ten times the devices, components or duration; peak memory; and the time to start."""

import cProfile
import os
import pstats
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from closed_loop import FILES, scenario
from engine import Sink, Source
from harness import race, race_prepared

import cosim

COSIM = [sys.executable, "-m", "cosim"]
# Peak memory is read in the process itself, as a child's would include what it inherited from this one.
MEMORY = """
import sys, psutil, cosim
from closed_loop import FILES, scenario
peak, simulation = 0, cosim.Simulation(scenario("ieee123", 30, 40, int(sys.argv[1])), next(FILES))
for second in range(0, int(sys.argv[1]) + 1, 500):
    simulation.run(until=f"{second} s")
    peak = max(peak, psutil.Process().memory_info().rss)
print(peak)
"""


def with_devices(count):
    return scenario("ieee123", count, 1200 / count, 4000)


def with_components(count):
    tables = {}
    for number in range(count // 2):
        tables[f"wind{number}"] = {"type": "wind_farm", "rating_kva": 100, "mean_speed_m_per_s": 7}
        tables[f"load{number}"] = {"type": "battery", "rating_kva": 50, "capacity_kwh": 1e4}
        tables[f"load{number}"]["inputs"] = {"p_set_kw": f"wind{number}.p_kw"}
    return {"start": "2024-06-21", "duration": "1000 s", "every": "1 s", "components": tables}


def with_plug_ins(count):
    """Components that do next to nothing, which leaves the engine's own share."""
    tables = {}
    for number in range(count // 2):
        tables[f"source{number}"] = {"type": Source}
        tables[f"sink{number}"] = {"type": Sink, "inputs": {"value": f"source{number}.value"}}
    return {"start": "2024-06-21", "duration": "1000 s", "every": "1 s", "components": tables}


def with_duration(steps):
    """The demand repeats, so that a step is the same work however long the run."""
    table = scenario("ieee123", 30, 40, steps)
    table["components"]["demand"] = {"type": "series", "values": [0.5, 0.6], "step": "1 h", "repeat": True}
    table["components"]["demand"]["interpolate"] = "linear"
    return table


def prepared(table):
    path = next(FILES)
    for old in path.parent.iterdir():
        old.unlink()
    return cosim.Simulation(table, path).run


def tenfold(what, make, size):
    prepared(make(size))()
    seconds = race_prepared({"one": partial(prepared, make(size)), "ten": partial(prepared, make(10 * size))})
    ratio = seconds["ten"] / seconds["one"]
    verdict = "met" if ratio <= 11 else "MISSED"
    print(f"{size:,} to {10 * size:,} {what}: {ratio:.2f} times the time (target at most 11: {verdict})", flush=True)


def calls(make, size):
    """The work done, free of what the processor's caches add to it."""
    profile = cProfile.Profile()
    profile.runcall(prepared(make(size)))
    return pstats.Stats(profile).total_calls


def memory():
    short, long = (
        int(subprocess.check_output([sys.executable, "-c", MEMORY, str(steps)], cwd=Path(__file__).parent)) / 1e6
        for steps in (40_000, 400_000)
    )
    print(f"peak memory: {short:.0f} MB for 40,000 steps, {long:.0f} MB for 400,000, ratio {long / short:.3f}")


def start_up():
    # A warm start has its bytecode, as every installed package does.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as folder:
        quiet = partial(subprocess.run, cwd=folder, check=True, capture_output=True, env=environment)
        commands = {
            "python -c pass": [sys.executable, "-c", "pass"],
            "cosim --help": [*COSIM, "--help"],
            "cosim run ieee13-overvoltage": [*COSIM, "run", "ieee13-overvoltage", "--force"],
        }
        for name, seconds in race({name: partial(quiet, command) for name, command in commands.items()}).items():
            print(f"{name}: {seconds:.2f} s")


if __name__ == "__main__":
    tenfold("devices", with_devices, 300)
    tenfold("trivial components", with_plug_ins, 20)
    for size in (6, 20):
        tenfold("wind farms and batteries", with_components, size)
    print(f"  and {calls(with_components, 200) / calls(with_components, 20):.2f} times the function calls")
    tenfold("steps", with_duration, 7200)
    memory()
    start_up()
