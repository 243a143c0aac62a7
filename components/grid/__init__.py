"""Feeders, the base of the devices on them, and their linear models."""

from .device import GridDevice

__all__ = ["GridDevice"]
