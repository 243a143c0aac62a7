"""Robust beamforming: cognitive radios that protect primary receivers, and base stations with wind and batteries."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .cognitive import CognitiveRadios
    from .cognitive_control import CognitiveBeamformer
    from .station_planner import StationPlanner
    from .stations import BaseStations

__all__ = ["BaseStations", "CognitiveBeamformer", "CognitiveRadios", "StationPlanner"]

# Names load on first use, so that a scenario waits only for the types that it names.
_HOMES = {
    "BaseStations": "stations",
    "CognitiveBeamformer": "cognitive_control",
    "CognitiveRadios": "cognitive",
    "StationPlanner": "station_planner",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
