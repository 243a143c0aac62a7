"""Fleets in the report: storage, generation, reactive power and loads."""

from collections.abc import Iterator

from cosim import Panel, Recording


def panels(recording: Recording) -> Iterator[Panel]:
    """Yield the panels of each fleet."""
    for name, kind in recording.components.items():
        power = f"{name}.p_kw"
        if kind == "battery":
            yield (
                Panel("State of charge", "%", component=name, order=30)
                .signal(f"{name}.soc", "Battery", transform=lambda soc: 100 * soc, color="#059669")
                .headline("Battery cycles", "cycles")
            )
            panel = Panel("Storage power", "kW", component=name, note="Positive charges.", order=31)
            yield panel.signal(power, "All batteries", "sum", color="#059669")
        elif kind in ("solar", "wind_farm"):
            source, color = ("Solar", "#ca8a04") if kind == "solar" else ("Wind", "#0891b2")
            yield (
                Panel(f"{source} power", "kW", component=name, order=50)
                .signal(power, "Produced", "sum", color=color)
                .signal(f"{name}.available_kw", "Available", "sum", dashed=True, color="#475569")
                .headline(f"{source} energy", "produced_kwh", "kWh")
                .headline(f"{source} curtailed", "curtailed_kwh", "kWh")
            )
        elif kind == "generator":
            panel = Panel("Generator power", "kW", component=name, order=52).signal(power, "Unit")
            yield panel.headline("Generation cost", "cost", "currency")
        elif kind == "load":
            yield (
                Panel("Load", "kW", component=name, order=54)
                .signal(power, "Drawn", "sum")
                .signal(f"{name}.wanted_kw", "Wanted", "sum", dashed=True, color="#475569")
            )
        elif kind == "series" and f"{name}.value" in recording:
            panel = Panel("Input data", recording.unit(f"{name}.value"), component=name, order=900)
            yield panel.signal(f"{name}.value", name)
        if kind in ("battery", "solar", "wind_farm") and recording.summary.get(name, {}).get("reactive_kvarh") != 0:
            panel = Panel("Reactive power", "kvar", component=name, note="Positive raises the voltage.", order=51)
            yield panel.signal(f"{name}.q_kvar", "Inverter")
        if f"{name}.timed_out" in recording:
            note = "Devices that follow their own rule, because their last command is too old."
            panel = Panel("Devices in fallback", component=name, note=note, order=65)
            yield panel.signal(f"{name}.timed_out", "Devices", "sum")
