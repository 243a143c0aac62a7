import pytest


@pytest.fixture(scope="session")
def metered():
    """Builds a scenario with a feeder `grid` whose loads wander, meters `scada`, and further components."""

    def build(network="case14", steps=6, meters=None, events=(), **components):
        transmission = network in ("case14", "ieee57", "case118")
        feeder = {"type": "feeder", "network": network, "angles": True, "flows": True, "regulators": "fixed"}
        loads = {"type": "load", "feeder": "grid", "count": 11, "variation": 0.5, "variation_time": "10 min"}
        noise = {"noise_pu": 0.01, "noise_kw": 2000} if transmission else {}
        return {
            "start": "2024-01-01T00:00:00",
            "duration": f"{steps} min",
            "every": "1 min",
            "components": {
                "grid": feeder | ({"solver": "newton"} if transmission else {}),
                "loads": loads | {"inputs": {"demand_kw": 2000 if transmission else 10}},
                "scada": {"type": "meters", "feeder": "grid"} | noise | (meters or {}),
                **components,
            },
            "events": list(events),
        }

    return build
