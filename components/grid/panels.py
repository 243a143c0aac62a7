"""A feeder in the report: its voltages, its power, and the load on its branches."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim import Panel, Recording

_COLORS = {
    "solar": ("#facc15", "#ca8a04"),
    "wind_farm": ("#0891b2", "#67e8f9"),
    "battery": ("#059669", "#6ee7b7"),
    "ev_chargers": ("#9333ea", "#db2777"),
    "load": ("#475569",),
}


def panels(recording: Recording) -> Iterator[Panel]:
    """Yield the panels of each feeder."""
    for name, facts in recording.facts.items():
        if "band_pu" in facts and "distance_km" in facts:
            yield from _voltages(recording, name)
            yield _source_power(recording, name)
            yield (
                Panel("Branch loading", "%", component=name, note="Current as a share of the rating.", order=70)
                .signal(f"{name}.loading_pct", "Most loaded branch", transform=lambda pct: pct.max(axis=1))
                .limit(100, "Rating")
            )
            if recording.summary.get(name, {}).get("tap_operations") != 0:
                yield Panel("Tap positions", component=name, order=71).signal(f"{name}.tap", "Tap")


def _voltages(recording: Recording, name: str) -> Iterator[Panel]:
    facts, signal = recording.facts[name], f"{name}.v_pu"
    labels = recording.labels(signal) if signal in recording else []
    low, high = facts["band_pu"]
    is_phase = ~np.isin(labels, facts["neutrals"])

    def supplied(v_pu: NDArray[Any]) -> NDArray[Any]:
        """The band applies to neither neutrals nor nodes that are cut off."""
        return np.where(is_phase & (v_pu > 0), v_pu, np.nan)

    def banded(title: str, **options: Any) -> Panel:
        return Panel(title, "pu", component=name, **options).limit(low).limit(high)

    yield (
        banded("Voltage", note=f"From the lowest to the highest node; the band is {low:g} to {high:g}.", order=10)
        .signal(signal, "All nodes", "range", transform=supplied)
        .headline("Lowest voltage", "v_min_pu", "pu")
        .headline("Highest voltage", "v_max_pu", "pu")
        .headline("Outside the band", "outside_band_node_minutes", "node-min")
    )
    if labels:
        lowest = highest = np.full(len(labels), np.nan)
        for _, block in recording.blocks(signal):
            v_pu = supplied(block)
            lowest = np.fmin(lowest, np.fmin.reduce(v_pu, initial=np.nan))
            highest = np.fmax(highest, np.fmax.reduce(v_pu, initial=np.nan))
        note = "Each node's highest and lowest voltage over the whole run."
        yield (
            banded("Voltage along the feeder", note=note, order=20, x=_axis(facts))
            .points(_places(facts), highest, "Highest", names=labels, color="#ea580c")
            .points(_places(facts), lowest, "Lowest", names=labels, color="#2563eb")
        )


def _axis(facts: dict[str, Any]) -> str:
    return "Distance from the source (km)" if any(facts["distance_km"]) else "Node (the model gives no lengths)"


def _places(facts: dict[str, Any]) -> NDArray[Any]:
    return np.array(facts["distance_km"]) if any(facts["distance_km"]) else np.arange(len(facts["distance_km"]))


def _source_power(recording: Recording, name: str) -> Panel:
    note = "Demand is stacked upwards, and supply downwards."
    panel = Panel("Source power", "kW", component=name, note=note, order=15)
    panel.signal(f"{name}.load_kw", "Feeder's loads", "sum", stacked=True, color="#b6c2d2")
    panel.signal(f"{name}.generation_kw", "Feeder's generators", "sum", transform=np.negative, stacked=True)
    unused = {kind: list(colors) for kind, colors in _COLORS.items()}
    for fleet, role in recording.facts[name].get("fleets", {}).items():
        colors = unused.get(recording.components[fleet])
        sign, color = np.negative if role == "generates" else None, colors.pop(0) if colors else None
        panel.signal(f"{fleet}.p_kw", fleet, "sum", transform=sign, stacked=True, color=color)
    panel.signal(f"{name}.loss_kw", "Losses", "sum", stacked=True, color="#dc2626")
    panel.signal(f"{name}.p_kw", "From the source", color="#0f172a")
    panel.headline("Peak power", "peak_kw", "kW").headline("Losses", "loss_kwh", "kWh")
    for label, key, unit in (("Load cut off", "unserved_kwh", "kWh"), ("No solution", "diverged_minutes", "min")):
        if recording.summary.get(name, {}).get(key):
            panel.headline(label, key, unit)
    return panel
