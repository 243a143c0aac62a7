"""A page on this machine that follows a running simulation, and pauses it or changes its speed."""

from .feed import serve

__all__ = ["serve"]
