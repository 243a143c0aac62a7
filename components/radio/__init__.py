"""Fading channels, multi-hop radio networks and their control, and the links that carry control traffic."""

from .channel import FadingChannel

__all__ = ["FadingChannel"]
