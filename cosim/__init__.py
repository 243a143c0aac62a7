"""Real-time co-simulation of power grids, radio networks and their controllers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .bridges.agent import make_env
    from .component import Component, Controller
    from .data import DataFile
    from .errors import InputError, RunError, suggest
    from .link import Link, Route
    from .parameters import Duration, PerDevice
    from .ports import Input, Output, State, Table
    from .replays import replay, resume
    from .report.panel import Panel
    from .runner import run
    from .simulation import Simulation
    from .storage.recording import Recording, load
    from .sweeps import sweep
    from .testing import check_component, step_controller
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
    "Panel",
    "PerDevice",
    "Recording",
    "Route",
    "RunError",
    "Simulation",
    "State",
    "Table",
    "check_component",
    "load",
    "make_env",
    "replay",
    "resume",
    "run",
    "step_controller",
    "suggest",
    "sweep",
    "unit_conversion",
]

# Names load on first use, so that `cosim --help` does not wait for NumPy, pydantic and h5py.
_HOMES = {
    "bridges.agent": ("make_env",),
    "component": ("Component", "Controller"),
    "data": ("DataFile",),
    "errors": ("InputError", "RunError", "suggest"),
    "link": ("Link", "Route"),
    "parameters": ("Duration", "PerDevice"),
    "ports": ("Input", "Output", "State", "Table"),
    "replays": ("replay", "resume"),
    "report.panel": ("Panel",),
    "runner": ("run",),
    "simulation": ("Simulation",),
    "storage.recording": ("Recording", "load"),
    "sweeps": ("sweep",),
    "testing": ("check_component", "step_controller"),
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
