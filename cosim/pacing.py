"""Tying the clock to the wall, and accounting for wall time."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, Literal

from .clock import RECORD, Task
from .errors import InputError, RunError
from .ports import Table

Overrun = Literal["catch-up", "slip", "stop"]
# A wait ends in a spin that is twice as long as recent sleeps have been late. That is microseconds on bare hardware.
# A virtual machine that has slept may also lose its core for a while after waking, so each late step doubles the spin.
_SHORTEST_SPIN_NS, _LONGEST_SPIN_NS, _SPIN_DECAY, _LATE_NS = 3e5, 2e7, 0.9995, 1e5
_BINS_PER_E = 200


def check_speed(speed: float | None) -> None:
    """Refuse a speed that is no positive number."""
    if speed is not None and not 0 < speed < math.inf:
        raise InputError(f"the speed should be above 0, not {speed}; 1 is real time, and 60 a minute each second")


class Stopwatch:
    """Adds up the wall time of each component's tasks."""

    def __init__(self, tasks: Iterable[Task]) -> None:
        self.total_ns: Counter[str] = Counter()
        self._mark: Counter[str] = Counter()
        for task in tasks:
            task.call = self._timed(task.call, "(recording)" if task.phase == RECORD else task.owner)

    def _timed(self, call: Callable[[float], object], name: str) -> Callable[[float], None]:
        totals, clock = self.total_ns, time.perf_counter_ns

        def timed(now: float) -> None:
            began = clock()
            call(now)
            totals[name] += clock() - began

        return timed

    def mark(self) -> None:
        """Note the totals, for `busiest`."""
        self._mark = self.total_ns.copy()

    def busiest(self) -> tuple[str, int]:
        """Return who has used the most time since the mark, and how much."""
        return next(iter((self.total_ns - self._mark).most_common(1)), ("", 0))


class Pacer:
    """Holds each instant back until its time on the wall.

    Deadlines are counted from one origin, so errors do not add up. A step *overruns* when it is still at work as the
    next one falls due. `pause`, `resume` and `set_speed` may be called from another thread.

    Attributes:
        speed: Simulated seconds per second, or None for as fast as possible.
        paused: Whether the run is being held.
        lateness_ns: How late the last step began.
    """

    def __init__(self, speed: float | None, on_overrun: Overrun, stopwatch: Stopwatch, steps: Table) -> None:
        if on_overrun not in ("catch-up", "slip", "stop"):
            raise InputError(f"on_overrun should be catch-up, slip or stop, not '{on_overrun}'")
        self.speed = speed
        self.paused = False
        self.lateness_ns = 0
        self.overruns = 0
        self._on_overrun = on_overrun
        self._stopwatch = stopwatch
        self._steps = steps
        self._origin: tuple[int, int] | None = None
        self._rate = speed or 0.0  # the speed that has held since the origin
        self._spin_ns = 3e6
        self._changed = threading.Event()
        self._began_ns: int | None = None
        self._last_ns = 0
        self._histogram: Counter[int] = Counter()
        self._worst_ns = 0
        self._recent_worst_ns: int | None = None
        self._blame: Counter[str] = Counter()
        self._slipped_ns = 0

    def pause(self) -> None:
        """Hold the run before its next instant."""
        self.paused = True
        self._changed.set()

    def resume(self) -> None:
        """Let the run go on; the pause is not made up for."""
        self.paused = False
        self._changed.set()

    def set_speed(self, speed: float | None) -> None:
        """Go on at another speed."""
        check_speed(speed)
        self.speed = speed
        self._changed.set()

    @property
    def started(self) -> bool:
        """Whether the wall clock is running."""
        return self._origin is not None

    def restart(self) -> None:
        """Count deadlines from the end of the next instant, which runs unpaced and so warms everything up."""
        self._origin = self._began_ns = None
        self._rate = self.speed or 0.0

    def slack_ns(self, time_ns: int) -> float:
        """Return the wall time left before an instant is due."""
        if self._origin is None or self.speed is None or self.paused:
            return math.inf if self.paused else 0.0
        return self._origin[0] + (time_ns - self._origin[1]) / self.speed - time.perf_counter_ns()

    def wait(self, time_ns: int, longest_s: float) -> bool:
        """Wait until an instant is due and return True, or return False after `longest_s` or a change."""
        if self._changed.is_set():
            self._changed.clear()
            self._rebase(time_ns)
        if self.paused:
            self._changed.wait(longest_s)
            return False
        if self._origin is None or self.speed is None:
            return True
        slack = self.slack_ns(time_ns)
        if slack > _LONGEST_SPIN_NS + longest_s * 1e9:
            self._changed.wait(longest_s)
            return False
        deadline = time.perf_counter_ns() + slack
        needed = 0.0
        if sleeps := slack > self._spin_ns:
            time.sleep((slack - self._spin_ns) / 1e9)
            needed = 2 * (time.perf_counter_ns() - (deadline - self._spin_ns))
        while (now := time.perf_counter_ns()) < deadline:
            pass
        self._began_ns, self.lateness_ns = now, max(int(now - deadline), 0)
        if sleeps and self.lateness_ns > _LATE_NS:
            needed = max(needed, 2 * self._spin_ns)
        self._spin_ns = min(max(_SPIN_DECAY * self._spin_ns, needed, _SHORTEST_SPIN_NS), _LONGEST_SPIN_NS)
        return True

    def _rebase(self, next_ns: int) -> None:
        """Count deadlines from here on, keeping the share of the present wait that has passed."""
        now = time.perf_counter_ns()
        if self._origin is not None:
            reached = self._origin[1] + (now - self._origin[0]) * self._rate
            self._origin = (now, int(min(max(reached, self._last_ns), next_ns)))
        self._rate = 0.0 if self.paused else self.speed or 0.0

    def begin(self) -> None:
        """Note that an instant is about to run."""
        self._stopwatch.mark()

    def end(self, time_ns: int) -> None:
        """Record the instant that has just run."""
        now, self._last_ns = time.perf_counter_ns(), time_ns
        if self._origin is None:
            self._origin = (now, time_ns)
        if self._began_ns is not None:
            self._steps._rows.append((time_ns, self.lateness_ns / 1e6, (now - self._began_ns) / 1e6))
            self._histogram[round(math.log1p(self.lateness_ns) * _BINS_PER_E)] += 1
            self._worst_ns = max(self._worst_ns, self.lateness_ns)
            self._recent_worst_ns = max(self._recent_worst_ns or 0, self.lateness_ns)
            self._began_ns = None

    def take_worst_ns(self) -> int | None:
        """Return the largest lateness since the last call, or None if no paced step has run."""
        worst, self._recent_worst_ns = self._recent_worst_ns, None
        return worst

    def check_overrun(self, next_ns: int) -> str | None:
        """Apply the policy if the next instant is due already. Returns a notice the first time."""
        behind = -self.slack_ns(next_ns)
        if behind <= 0 or self._origin is None or self._changed.is_set():
            return None
        self.overruns += 1
        name, used_ns = self._stopwatch.busiest()
        # A step that began too late to finish in time is the earlier overrun's doing, or the machine's.
        if used_ns > self.lateness_ns:
            self._blame[name] += 1
        what = f"a step overran by {behind / 1e6:.3g} ms" + (f" ('{name}' took {used_ns / 1e6:.3g} ms)" if name else "")
        if self._on_overrun == "stop":
            raise RunError(f"{what}; lower --speed, lengthen the period, or choose another --on-overrun")
        if self._on_overrun == "slip":
            self._origin = (self._origin[0] + int(behind), self._origin[1])
            self._slipped_ns += int(behind)
        outcome = "the clock slips" if self._on_overrun == "slip" else "the run catches up"
        return f"{what}, and {outcome}; the summary counts any further overruns" if self.overruns == 1 else None

    def figures(self) -> dict[str, Any]:
        """Return the lateness figures. Percentiles come from a histogram with bins 0.5% wide."""
        figures: dict[str, Any] = {"paced_steps": self._histogram.total(), "overruns": self.overruns}
        for name, share in (("p50", 0.5), ("p99", 0.99)):
            left = share * self._histogram.total()
            for level in sorted(self._histogram):
                if (left := left - self._histogram[level]) <= 0:
                    figures[f"lateness_{name}_ms"] = min(math.expm1(level / _BINS_PER_E), self._worst_ns) / 1e6
                    break
        figures["lateness_max_ms"] = self._worst_ns / 1e6
        figures["busiest"] = next(iter((self._blame or self._stopwatch.total_ns).most_common(1)), (None,))[0]
        return figures | ({"slipped_s": self._slipped_ns / 1e9} if self._on_overrun == "slip" else {})
