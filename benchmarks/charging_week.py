"""A recorded week at 54 ports under least laxity and a site limit, beside ACN-Sim.

ACN-Sim needs an environment of its own:

    python -m venv acn && acn/bin/pip install acnportal "setuptools<80"
    python benchmarks/charging_week.py acn/bin/python

Both sides get the same visits, rounded to ACN-Sim's 5-minute periods. cosim's time includes reading the file and
recording every signal; ACN-Sim's is that of `Simulator.run` alone. Neither includes imports.
"""

import csv
import json
import statistics
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

START, PERIOD, PERIODS = datetime.fromisoformat("2019-05-06T00:00:00-07:00"), timedelta(minutes=5), 7 * 288
PORTS, VOLTS, AMPS, LIMIT_KW = 54, 208, 32, 30.0
RECORDS = Path(__file__).parents[1] / "scenarios" / "data" / "charging-caltech.csv"


def week():
    """The stations, and each visit's station, arrival, departure, stated departure (in periods) and energy."""
    with RECORDS.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    stations = sorted({row["station_id"] for row in rows})
    stations += [f"spare-{k}" for k in range(PORTS - len(stations))]
    visits = []
    for row in rows:
        keys = "arrival", "departure", "estimated_departure"
        arrival, departure, stated = ((datetime.fromisoformat(row[key]) - START) // PERIOD for key in keys)
        if 0 <= arrival < departure < PERIODS:
            visits.append(
                (row["station_id"], arrival, departure, max(stated, arrival + 1), float(row["delivered_energy (kWh)"]))
            )
    return stations, visits


def run_acn_sim():
    from acnportal import acnsim, algorithms

    stations, visits = week()
    cars = [
        acnsim.EV(arrival, departure, kwh, station, str(k), acnsim.Battery(kwh, 0, VOLTS * AMPS / 1e3), stated)
        for k, (station, arrival, departure, stated, kwh) in enumerate(visits)
    ]
    simulator = acnsim.Simulator(
        acnsim.sites.simple_acn(stations, voltage=VOLTS, aggregate_cap=LIMIT_KW),
        algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first),
        acnsim.EventQueue([acnsim.PluginEvent(car.arrival, car) for car in cars]),
        START,
        period=5,
        verbose=False,
    )
    began = time.perf_counter()
    simulator.run()
    print(json.dumps([time.perf_counter() - began, acnsim.total_energy_delivered(simulator)]))


def main(peer_python):
    from harness import race, report

    import cosim

    stations, visits = week()
    with tempfile.TemporaryDirectory() as folder:
        records = Path(folder) / "week.csv"
        lines = [[station, *((START + k * PERIOD).isoformat() for k in times), kwh] for station, *times, kwh in visits]
        with records.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(
                [["station", "arrival", "departure", "estimated_departure", "energy_kwh"], *lines]
            )
        chargers = {
            "sessions": str(records),
            "stations": stations,
            "max_kw": VOLTS * AMPS / 1e3,
            "site_limit_kw": LIMIT_KW,
        }
        scenario = {
            "start": START,
            "duration": "7 d",
            "every": "5 min",
            "components": {
                "ev": {"type": "ev_chargers", **chargers},
                "scheduler": {"type": "ev_scheduler", "controls": "ev", "method": "least_laxity"},
            },
        }
        summaries, ours, theirs = [], [], []

        def run_cosim():
            summaries.append(cosim.run(scenario, output=Path(folder) / f"{len(summaries)}.h5").summary["ev"])

        for _ in range(3):
            ours.append(race({"cosim": run_cosim}, 3)["cosim"])
            peer = subprocess.run([peer_python, __file__, "--peer"], capture_output=True, text=True)
            if peer.returncode:
                sys.exit(f"ACN-Sim did not run under {peer_python}: {peer.stderr.splitlines()[-1]}\n\n{__doc__}")
            seconds, their_kwh = json.loads(peer.stdout.splitlines()[-1])
            theirs.append(seconds)
    our_kwh, requested_kwh = summaries[-1]["delivered_kwh"], summaries[-1]["requested_kwh"]
    report(
        f"{len(visits)} visits at {PORTS} ports in a week",
        statistics.median(ours),
        "ACN-Sim",
        statistics.median(theirs),
        20,
    )
    print(f"  of {requested_kwh:.1f} kWh, cosim delivers {our_kwh:.1f} and ACN-Sim {their_kwh:.1f}")
    assert abs(our_kwh / their_kwh - 1) < 0.01


if __name__ == "__main__":
    if sys.argv[1:] == ["--peer"]:
        run_acn_sim()
    else:
        main(sys.argv[1] if len(sys.argv) > 1 else sys.executable)
