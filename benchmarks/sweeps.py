"""The efficiency of a sweep on two workers, against a plain loop in one process. It needs two idle cores.

Each run is two hours of the IEEE 123 feeder at 1 s, under clouds and one of two voltage rules. The sweep is timed as a
whole fresh process, so it pays for starting its cluster, shipping the files, and writing its tables and plot. To keep
the benchmark short, the loop does a sixth of the runs, half before the sweep and half after, and its time is scaled to
all of them. Efficiency is that time over twice the sweep's. It falls for small sweeps, as the fixed cost shows.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import report

import cosim

SCENARIO, SEEDS, SAMPLE, WORKERS, TARGET = "ieee123-clouds", 120, 10, 2, 0.85
SETTINGS = {"start": "2022-03-19T11:00:00", "duration": "2 h", "seed": 0}
CONTROLLERS = [{"type": "volt_var", "controls": "pv", "rule": rule} for rule in ("ieee1547", "accelerated")]


def loop(seeds):
    """Return the seconds taken, and each run's figures by its row in summary.csv."""
    began, figures = time.perf_counter(), {}
    for seed in seeds:
        for variant, control in enumerate(CONTROLLERS):
            with cosim.Simulation(SCENARIO, set={**SETTINGS, "control": control}, seed=seed) as simulation:
                simulation.run()
            summary = simulation.summary.items()
            figures[variant * SEEDS + seed] = {f"{name}.{key}": own[key] for name, own in summary for key in own}
    return time.perf_counter() - began, figures


def main():
    import pandas as pd

    loop([0])  # neither side compiles, and the loop is charged nothing for its start
    before_s, before = loop(range(SAMPLE))
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run([sys.executable, __file__, folder], check=True)
        sweep_s = time.perf_counter() - began
        rows = pd.read_csv(Path(folder, "summary.csv"), dtype=str, keep_default_na=False)
    after_s, after = loop(range(SEEDS - SAMPLE, SEEDS))
    assert (rows["status"] == "complete").all()
    for row, figures in (before | after).items():
        for key, value in figures.items():
            cell = rows[key][row] or None
            assert (float(cell) if isinstance(value, int | float) else cell) == value, f"{key} differs in row {row}"
    run_s = (before_s + after_s) / len(before | after)
    efficiency = run_s * len(rows) / sweep_s / WORKERS
    fixed_s = sweep_s - rows["wall_s"].astype(float).median() * len(rows) / WORKERS
    report(f"{len(rows)} runs on {WORKERS} workers", sweep_s, "a plain loop", run_s * len(rows), WORKERS * TARGET)
    print(f"Efficiency {efficiency:.0%}. A run takes {run_s:.2f} s alone; the sweep's fixed cost is {fixed_s:.1f} s.")
    hours = 100_000 * run_s / TARGET / 3600
    print(f"An estimate for 100,000 such runs: {hours:.0f} core-hours, or {hours * 60 / 64:.0f} min on 64 cores.")


if __name__ == "__main__":
    if sys.argv[1:]:
        cosim.sweep(SCENARIO, sys.argv[1], vary={"control": CONTROLLERS}, seeds=SEEDS, set=SETTINGS, workers=WORKERS)
    else:
        main()
