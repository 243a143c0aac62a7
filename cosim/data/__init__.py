"""Reading recorded data as it is."""

from .file import DataFile

__all__ = ["DataFile"]
