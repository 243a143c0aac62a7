"""Recorded series, loads, generation and storage."""

__all__: list[str] = []
