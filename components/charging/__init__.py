"""Electric-vehicle charging: ports and their visits, and schedulers."""

from .chargers import EvChargers
from .scheduler import EvScheduler

__all__ = ["EvChargers", "EvScheduler"]
