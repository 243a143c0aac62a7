"""Planning from forecasts: appliances, meters, a DC network, and the planner that commands them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .appliances import Appliances
    from .dc_network import DcNetwork
    from .forecast import Forecast
    from .meter import Meter
    from .planner import Planner

__all__ = ["Appliances", "DcNetwork", "Forecast", "Meter", "Planner"]

# Names load on first use, so that a scenario waits only for the types that it names.
_HOMES = {
    "Appliances": "appliances",
    "DcNetwork": "dc_network",
    "Forecast": "forecast",
    "Meter": "meter",
    "Planner": "planner",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
