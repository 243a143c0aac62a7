"""Loads, generation and storage, and the plain models behind them that planning controllers share."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .battery import Battery
    from .generator import Generator
    from .load import Load
    from .peak_shaving import PeakShaving
    from .series import Series
    from .solar import Solar
    from .storage import storage_coefficients
    from .wind import WindFarm
    from .wind_model import sample_wind, turbine_power

__all__ = [
    "Battery",
    "Generator",
    "Load",
    "PeakShaving",
    "Series",
    "Solar",
    "WindFarm",
    "sample_wind",
    "storage_coefficients",
    "turbine_power",
]

# Names load on first use, so that a scenario waits only for the types that it names.
_HOMES = {
    "Battery": "battery",
    "Generator": "generator",
    "Load": "load",
    "PeakShaving": "peak_shaving",
    "Series": "series",
    "Solar": "solar",
    "WindFarm": "wind",
    "sample_wind": "wind_model",
    "storage_coefficients": "storage",
    "turbine_power": "wind_model",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
