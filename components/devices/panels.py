"""Fleets in the report: storage, generation, reactive power and loads."""

from collections.abc import Iterator

from cosim import Panel, Recording

_BEHIND = "#b6c2d2"


def panels(recording: Recording) -> Iterator[Panel]:
    """Yield the panels of each fleet, and those that show all fleets together."""
    reactive = Panel("Reactive power", "kvar", note="Each fleet's sum; positive raises the voltage.", order=51)
    note = "Devices that follow their own rule, as their last command is too old."
    fallback = Panel("Devices in fallback", note=note, order=65)
    for name, kind in recording.components.items():
        power, figures = f"{name}.p_kw", recording.summary.get(name, {})
        if kind == "battery":
            charge = Panel("State of charge", "%", component=name, order=30)
            yield charge.signal(f"{name}.soc", "Battery", transform=lambda soc: 100 * soc, color="#059669")
            panel = Panel("Storage power", "kW", component=name, note="Positive charges.", order=31)
            yield panel.signal(power, "All batteries", "sum", color="#059669").headline("Battery cycles", "cycles")
        elif kind in ("solar", "wind_farm"):
            source, color = ("Solar", "#ca8a04") if kind == "solar" else ("Wind", "#0891b2")
            panel = Panel(f"{source} power", "kW", component=name, order=50)
            panel.signal(f"{name}.available_kw", "Available", "sum", color=_BEHIND)
            yield panel.signal(power, "Produced", "sum", color=color).headline(
                f"{source} energy", "produced_kwh", "kWh"
            )
        elif kind == "generator":
            panel = Panel("Generator power", "kW", component=name, order=52).signal(power, "Unit")
            yield panel.headline("Generation cost", "cost", "currency")
        elif kind == "load":
            panel = Panel("Load", "kW", component=name, order=54)
            yield panel.signal(f"{name}.wanted_kw", "Wanted", "sum", color=_BEHIND).signal(power, "Drawn", "sum")
        if kind in ("battery", "solar", "wind_farm") and figures.get("reactive_kvarh") != 0:
            reactive.signal(f"{name}.q_kvar", name, "sum")
        if f"{name}.timed_out" in recording:
            fallback.signal(f"{name}.timed_out", name, "sum")
    yield reactive
    yield fallback
