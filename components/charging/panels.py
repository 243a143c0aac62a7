"""Charging in the report: power, visits, the queue, and the schedule against the best one in hindsight."""

from collections.abc import Iterator

from cosim import Panel, Recording

_OUTCOMES = {
    "met": ("Charged in full", "#059669"),
    "unmet": ("Left short", "#dc2626"),
    "open": ("Still there at the end", "#94a3b8"),
    "turned away": ("Turned away", "#ea580c"),
}


def panels(recording: Recording) -> Iterator[Panel]:
    """Yield the panels of each fleet of chargers, and of each scheduler."""
    for name, kind in recording.components.items():
        if kind == "ev_chargers":
            yield from _chargers(recording, name)
        elif kind == "ev_scheduler":
            yield from _scheduler(recording, name)


def _chargers(recording: Recording, name: str) -> Iterator[Panel]:
    settings = recording.scenario["components"][name]
    power = (
        Panel("Charging power", "kW", component=name, order=40)
        .signal(f"{name}.total_kw", "All ports", color="#9333ea")
        .headline("Charged", "energy_met_pct", "% of need")
    )
    if "feeder" not in settings:
        power.headline("Charging peak", "peak_kw", "kW")
    if recording.summary.get(name, {}).get("cost"):
        power.headline("Charging cost", "cost", "currency")
    limit_kw = settings.get("site_limit_kw")
    yield power.limit(limit_kw, "Site limit") if isinstance(limit_kw, int | float) else power

    note = "A row for each port, and a bar for each stay."
    timeline, visits = Panel("Charging visits", component=name, note=note, order=41), recording[f"{name}.visits"]
    for outcome, (label, color) in _OUTCOMES.items():
        own = visits[visits["outcome"] == outcome]
        wait = (0 if outcome == "turned away" else 1e9) * own["wait_s"].fillna(0).to_numpy()
        since = own["arrival"] + wait.astype("timedelta64[ns]")
        timeline.spans([port or "(none)" for port in own["port"]], since, own["departure"], label, color=color)
    yield timeline

    cars = Panel("Cars on site", component=name, order=42)
    cars.signal(f"{name}.visit", "Plugged in", "sum", transform=lambda visit: visit > 0)
    cars.signal(f"{name}.p_kw", "Charging", "sum", transform=lambda p_kw: p_kw > 0, color="#9333ea")
    yield cars.signal(f"{name}.queued", "Waiting for a port") if settings.get("when_full") == "queue" else cars


def _scheduler(recording: Recording, name: str) -> Iterator[Panel]:
    slots = recording[f"{name}.slots"]
    note = "The total load in each slot, and the flattest that knowing every visit beforehand allows."
    yield (
        Panel("Schedule against hindsight", "kW", component=name, note=note, order=43)
        .line(slots["start"], slots["base_kw"], "Without cars", color="#94a3b8")
        .line(slots["start"], slots["base_kw"] + slots["charging_kw"], "As charged", color="#9333ea")
        .line(slots["start"], slots["base_kw"] + slots["hindsight_kw"], "Best in hindsight", dashed=True)
    )
    if recording.scenario["components"][name].get("method", "valley_fill") in ("valley_fill", "network_admm"):
        note = "The exchanges with the cars that the latest plan took."
        yield Panel("Negotiation rounds", component=name, note=note, order=75).signal(f"{name}.rounds", "Rounds")
