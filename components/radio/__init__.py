"""Fading channels, multi-hop radio networks and their control, and the links that carry control traffic."""

__all__: list[str] = []
