"""Electric-vehicle charging: ports and their visits, and schedulers."""

__all__: list[str] = []
