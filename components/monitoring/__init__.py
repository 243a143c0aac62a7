"""Meters on a feeder, and what a control room infers from them: the state, its forecast and the topology."""

__all__: list[str] = []
