"""Robust beamforming: cognitive radios that protect primary receivers, and base stations with wind and batteries."""

__all__: list[str] = []
