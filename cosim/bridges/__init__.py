"""Components whose outputs come from outside the run: from a learning agent, or from another process."""
