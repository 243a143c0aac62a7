"""Report panels for beamforming."""

from collections.abc import Iterator

from cosim import Panel, Recording


def panels(recording: Recording) -> Iterator[Panel]:
    """The panels of the beamforming components in a recording."""
    yield from ()
