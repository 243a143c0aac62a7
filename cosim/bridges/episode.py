"""A run that pauses inside an instant, where an agent has read its inputs and has yet to write its commands."""

import math
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

from ..clock import DECIDE, TaskError
from ..errors import RunError
from ..simulation import Simulation


class Episode:
    """Steps a simulation from one decision of a controller to the next. It starts at the first."""

    def __init__(self, simulation: Simulation, controller: str) -> None:
        self.simulation = simulation
        self._timeline = simulation._timeline
        self._task = simulation._assembly.members[controller].tasks[DECIDE]
        self._every_ns = simulation.components[controller].every_ns
        with simulation._failing_cleanly():
            self._pause(simulation._next_ns())

    def _pause(self, now_ns: int) -> None:
        tasks = self._timeline.begin_instant(now_ns)
        position = tasks.index(self._task)
        self._timeline._run(tasks[:position], now_ns)
        self._rest = tasks[position:]
        try:
            # Stores catch up and messages arrive. When the task runs, this is done again and changes nothing.
            for action in self._task.before:
                action()
        except TaskError:
            raise
        except Exception as error:
            raise TaskError(self._task.owner) from error

    def _finish_instant(self) -> int:
        now_ns = self.simulation.clock.now_ns
        self._timeline._run(self._rest, now_ns)
        self._timeline.last_ns = now_ns
        return now_ns

    def advance(self, reward: Callable[[Simulation], float]) -> float:
        """Go on to the next decision, or close at the end. Returns the mean over that time of the reward."""
        simulation, timeline, began = self.simulation, self._timeline, perf_counter()
        end_ns, total = simulation.clock.duration_ns, 0.0
        with simulation._failing_cleanly():
            first_ns = now_ns = self._finish_instant()
            last_ns = min(first_ns + self._every_ns, end_ns)
            while True:
                value = _one_number(reward(simulation))
                next_ns = timeline.next_instant(end_ns) or end_ns
                total += value * ((next_ns - now_ns) / (last_ns - first_ns))
                if began >= simulation._tick_at:
                    simulation._tick()
                if next_ns >= last_ns:
                    break
                timeline.run_instant(now_ns := next_ns)
            if next_ns < end_ns:
                self._pause(next_ns)
        simulation._wall_s += perf_counter() - began
        if next_ns >= end_ns:
            simulation.close()
        return total

    def close(self) -> None:
        """End early. A recording ends with a whole instant, in which the last commands hold."""
        simulation = self.simulation
        if simulation.status != "running":
            return
        if simulation._writer is None:
            simulation.status = "interrupted"
            return simulation._release()
        with suppress(RunError), simulation._failing_cleanly():  # the recording says that it failed
            self._finish_instant()
        simulation.close()


def _one_number(reward: Any) -> float:
    try:
        value = float(reward)
    except (TypeError, ValueError):
        raise RunError(f"the reward should be one number, not {reward!r:.60}; return a sum or a mean") from None
    if not math.isfinite(value):
        raise RunError(f"the reward is {value}, which no agent can learn from; have its function handle that case")
    return value
