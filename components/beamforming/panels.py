"""The report's panels for cognitive radios and base stations."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cosim import Panel, Recording


def panels(recording: Recording) -> Iterator[Panel]:
    """The panels of every beamforming component in a recording."""
    for name, kind in recording.components.items():
        if kind == "cognitive_radios" and name in recording.facts:
            yield from _radios(name, np.array(recording.facts[name]["interference_max_w"]))
        elif kind == "cognitive_beamformer":
            yield from _beamformer(recording, name)
        elif kind == "base_stations" and name in recording.facts:
            yield from _stations(recording, name)
        elif kind == "station_planner":
            yield from _planner(recording, name)


def _radios(name: str, limit_w: NDArray[np.float64]) -> Iterator[Panel]:
    note = "What each primary receiver really hears, as a share of its limit."
    panel = Panel("Interference", "pu", component=name, note=note, order=130)
    panel.signal(f"{name}.interference_w", "Heard", transform=lambda rows: rows / limit_w).limit(1.0, "Limit")
    yield panel.headline(f"Share of time over the limit, {name}", "over_limit_share")
    note = "Summed over all pairs and streams; lower is better."
    panel = Panel("Mean squared error", component=name, note=note, order=131).signal(f"{name}.mse", "Error", "sum")
    yield panel.headline(f"Mean summed error, {name}", "sum_mse_mean")


def _beamformer(recording: Recording, name: str) -> Iterator[Panel]:
    note = "What each pair may cause at each primary receiver."
    panel = Panel("Interference budgets", "nW", component=name, note=note, order=132)
    if recording.facts.get(name, {}).get("budget") == "shared":
        yield panel.signal(f"{name}.budget_w", "Budget", transform=lambda rows: rows * 1e9)
    if f"{name}.convergence" in recording:
        rows, note = recording[f"{name}.convergence"], "The rounds of the first step, on one channel."
        panel = Panel("Error by round", component=name, note=note, x="Round", order=133)
        yield panel.line(rows["round"], rows["objective"], "Summed error")


def _stations(recording: Recording, name: str) -> Iterator[Panel]:
    target_db = np.array(recording.facts[name]["sinr_target_db"])
    note = "On the true channels, from the worst user to the best."
    panel = Panel("SINR above the target", "dB", component=name, note=note, order=134)
    panel.signal(f"{name}.sinr_db", "Users", "range", transform=lambda rows: rows - target_db).limit(0.0, "Target")
    yield panel.headline(f"Share of SINR targets missed, {name}", "sinr_missed_share")
    yield Panel("Base stations' draw", "kW", component=name, order=135).signal(f"{name}.p_kw", "Station")


def _planner(recording: Recording, name: str) -> Iterator[Panel]:
    note = "What one more kWh would add to each station's worst-case bill."
    panel = Panel("Marginal price at the stations", "currency/kWh", component=name, note=note, order=136)
    panel.signal(f"{name}.price", "Station")
    yield panel.headline("Worst-case bill of the first plan", "first_plan_cost", "currency")
    if f"{name}.convergence" in recording and len(rows := recording[f"{name}.convergence"]):
        rows = rows[rows["time"] == rows["time"].iloc[0]]
        note = "The first plan. The optimum lies between the best schedule and the bound."
        panel = Panel("Worst-case bill by round", "currency", component=name, note=note, x="Round", order=137)
        panel.line(rows["round"], rows["objective"], "Best schedule")
        panel.line(rows["round"], rows["lower_bound"], "Lower bound")
        if len(plans := recording[f"{name}.plans"]) and np.isfinite(exact := plans["central_objective"].iloc[0]):
            panel.line(rows["round"], np.full(len(rows), exact), "Central", dashed=True)
        yield panel
    if recording.summary.get(name, {}).get("unserved_user_steps"):
        note = f"The table {name}.unserved names them."
        panel = Panel("Users left out", component=name, note=note, order=138)
        yield panel.signal(f"{name}.served", "Users", "sum", transform=lambda rows: 1.0 - rows)
