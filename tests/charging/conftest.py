from datetime import datetime, timedelta

import pytest

START = datetime(2024, 6, 21)


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """Build a scenario from visits (station, arrival h, departure h, kWh[, stated h]) and component settings."""

    def build(visits, scheduler=None, duration="12 h", every="15 min", others=None, **chargers):
        def stamp(hours):
            return (START + timedelta(seconds=round(hours * 3600))).isoformat(" ")

        lines = ["station,arrival,departure,energy_kwh,estimated_departure"]
        for station, arrival, departure, kwh, *stated in visits:
            lines.append(f"{station},{stamp(arrival)},{stamp(departure)},{kwh},{stamp(*stated or [departure])}")
        records = tmp_path_factory.mktemp("records") / "visits.csv"
        records.write_text("\n".join(lines))
        components = {"ev": {"type": "ev_chargers", "sessions": str(records), **chargers}, **(others or {})}
        if scheduler is not None:
            components["scheduler"] = {"type": "ev_scheduler", "controls": "ev", **scheduler}
        return {"start": START, "duration": duration, "every": every, "components": components}

    return build
