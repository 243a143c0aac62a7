"""Planning from forecasts: appliances, billing meters, a DC network, and the planner that commands them."""

__all__: list[str] = []
