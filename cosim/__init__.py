"""Real-time co-simulation of power grids, radio networks and their controllers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .component import Component, Controller
    from .data import DataFile
    from .errors import InputError, RunError, suggest
    from .link import Link, Route
    from .parameters import Duration, PerDevice
    from .ports import Input, Output, State, Table
    from .replays import replay, resume
    from .simulation import Simulation, run
    from .storage.recording import Recording, load
    from .units import unit_conversion

__all__ = [
    "Component",
    "Controller",
    "DataFile",
    "Duration",
    "Input",
    "InputError",
    "Link",
    "Output",
    "PerDevice",
    "Recording",
    "Route",
    "RunError",
    "Simulation",
    "State",
    "Table",
    "load",
    "replay",
    "resume",
    "run",
    "suggest",
    "unit_conversion",
]

# Names load on first use, so that `cosim --help` does not wait for NumPy, pydantic and h5py.
_HOMES = {
    "component": ("Component", "Controller"),
    "data": ("DataFile",),
    "errors": ("InputError", "RunError", "suggest"),
    "link": ("Link", "Route"),
    "parameters": ("Duration", "PerDevice"),
    "ports": ("Input", "Output", "State", "Table"),
    "replays": ("replay", "resume"),
    "simulation": ("Simulation", "run"),
    "storage.recording": ("Recording", "load"),
    "units": ("unit_conversion",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f".{module}", __name__), name)
                return globals()[name]
        raise AttributeError(f"module 'cosim' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return __all__
