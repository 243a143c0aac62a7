"""The report's panels for planners, meters and DC networks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cosim import Panel, Recording

from ..arrays import Floats

_COLORS = ("#2563eb", "#ea580c", "#16a34a", "#9333ea", "#0891b2", "#ca8a04", "#db2777", "#64748b")
_COSTS = {"planned_cost": "Planned", "sampled_cost_mean": "Mean of fresh samples", "realized_cost": "Realised"}
_RISKS = {"sampled_risk": "On fresh samples", "realized_risk": "Realised"}


def panels(recording: Recording) -> Iterator[Panel]:
    """The panels of every planning component in a recording."""
    for name, kind in recording.components.items():
        if kind == "planner" and name in recording.facts:
            yield from _plan(recording, name)
            yield from _comparisons(recording, name)
            yield from _convergence(recording, name)
        elif kind == "billing_meter":
            panel = Panel("Metered power", "kW", component=name, note="Imports are positive.", order=110)
            panel.signal(f"{name}.p_kw", "Metered", "sum").headline(f"Bill of {name}", "cost", "currency")
            committed = recording.facts.get(name, {}).get("commits")
            yield panel.signal(f"{name}.position_kw", "Bought a day ahead", "sum", dashed=True) if committed else panel
        elif kind == "dc_network":
            note = "Positive where the reference bus supplies what the plan and the wind did not."
            panel = Panel("Imbalance", "kW", component=name, note=note, order=111)
            yield panel.signal(f"{name}.imbalance_kw", name, transform=lambda rows: rows.round(3))
            if recording.facts.get(name, {}).get("limited"):
                panel = Panel("Most loaded branch", "%", component=name, order=112)
                yield panel.signal(f"{name}.loading_pct", "Loading").limit(100.0, "Limit")


def _column(number: int) -> Callable[[Floats], Floats]:
    return lambda rows: rows[:, number : number + 1]


def _plan(recording: Recording, name: str) -> Iterator[Panel]:
    facts = recording.facts[name]
    supply = Panel("Supply: plan and outcome", "kW", component=name, note="Dashed lines are the plan.", order=5.0)
    supply.headline("Planned cost", "planned_cost", "currency").headline("Realised cost", "realized_cost", "currency")
    note = "Dashed lines are the plan. Batteries are positive while charging."
    demand = Panel("Flexible demand: plan and outcome", "kW", component=name, note=note, order=5.1)
    for panel, fleets in ((supply, facts["supplies"]), (demand, facts["flexible"])):
        for place, fleet in enumerate(fleets):
            color, column = _COLORS[place % len(_COLORS)], _column(facts["fleets"].index(fleet))
            panel.signal(f"{fleet}.p_kw", fleet, "sum", color=color)
            panel.signal(f"{name}.planned_kw", f"{fleet}, plan", "sum", transform=column, dashed=True, color=color)
        yield panel
    note = "The plan's marginal cost of energy; on a network, at each bus."
    price = Panel("Prices", "currency/MWh", component=name, note=note, order=5.2)
    yield price.signal(
        f"{name}.price", "Price", "range" if facts["buses"] > 1 else "sum", transform=lambda rows: 1e3 * rows
    )
    if facts["uncertain"]:
        note = "Wind and sun (on a single bus, less load), as forecast for the plan and as it came."
        panel = Panel("Forecast and outcome", "kW", component=name, note=note, order=5.3)
        panel.signal(f"{name}.supply_kw", "Outcome", "sum", color=_COLORS[0])
        for number, (label, color) in enumerate((("Mean", _COLORS[1]), ("5%", _COLORS[7]), ("95%", _COLORS[7]))):
            panel.signal(f"{name}.forecast_kw", label, "sum", transform=_column(number), dashed=True, color=color)
        yield panel


def _comparisons(recording: Recording, name: str) -> Iterator[Panel]:
    facts, summary = recording.facts[name], recording.summary.get(name, {})
    variants = {"": f"followed ({facts['method']})", **{f"{each}_": each for each in facts["compare"]}}
    costs = Panel("Costs", "currency", component=name, x="Plan", note="Comparisons are settled on paper.", order=5.4)
    note = "The share of plans in which some slot had less supply than was counted on."
    risks = Panel("Risk of a shortfall", "%", component=name, x="Plan", note=note, order=5.5)
    if any(facts["risks"]):
        risks.bars(list(variants.values()), 100.0 * np.array(facts["risks"], float), "Prescribed")
    note = "The most by which a plan's cost may be above the best. A plan with no bar is optimal."
    gaps = Panel("Duality gap", "%", component=name, x="Plan", note=note, order=5.7)
    gap = {"gap": "Gap"} if facts["method"] == "lagrangian" else {}
    for panel, keys, scale in ((costs, _COSTS, 1.0), (risks, _RISKS, 100.0), (gaps, gap, 100.0)):
        found = {label: [summary.get(prefix + key, np.nan) for prefix in variants] for key, label in keys.items()}
        shown = {label: (scale * np.array(values, float)).round(6) for label, values in found.items()}
        for label, values in shown.items():
            if not np.isnan(values).all():
                panel.bars(list(variants.values()), values, label)
        if not np.isnan(list(shown.values())).all():
            yield panel


def _convergence(recording: Recording, name: str) -> Iterator[Panel]:
    if f"{name}.convergence" not in recording or not len(rows := recording[f"{name}.convergence"]):
        return
    plans: Any = recording[f"{name}.plans"]
    rows, plans = (table[table["time"] == rows["time"].iloc[0]] for table in (rows, plans))
    note = "In the first plan: the distance of each method's bound, or else its objective, from the best value known."
    panel = Panel("Convergence", "share", component=name, x="Round", log=True, note=note, order=5.6)
    for variant, trace in rows.groupby("variant", sort=False):
        own = plans[plans["variant"] == variant].iloc[0]
        # A central solve of the same problem knows the optimum; one of another problem is far from this objective.
        known = plans["lower_bound"][np.isclose(plans["objective"], own["objective"], rtol=0.01)].dropna()
        bounded = trace["lower_bound"].notna().all()
        best = own["objective"] if bounded or known.empty else known.max()
        distance = np.abs(trace["lower_bound" if bounded else "objective"] - best) / max(abs(best), 1e-12)
        panel.line(trace["round"], np.maximum(distance, 1e-10), variant or recording.facts[name]["method"])
    yield panel.headline("Rounds", "rounds_mean")
