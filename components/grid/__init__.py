"""Feeders, the base of the devices on them, and their linear models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .device import GridDevice

if TYPE_CHECKING:
    from .circuit import Circuit
    from .feeder import Feeder
    from .linear import LinearModel
    from .radial import RadialModel

__all__ = ["Circuit", "Feeder", "GridDevice", "LinearModel", "RadialModel"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Load the kernel on first use, so that a scenario without a feeder does not wait for it."""
        if name not in __all__:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(import_module(".feeder", __name__), name)
