"""Interleaved timing, so that both sides of a ratio meet the same machine."""

import os
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

DATA = Path(os.environ.get("COSIM_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def race(sides: dict[str, Callable[[], object]], repeats: int = 5, warm: bool = True) -> dict[str, float]:
    """Call each side in turn, `repeats` times, and return its median seconds per call."""
    if warm:
        for side in sides.values():
            side()
    return race_prepared({name: partial(_ready, side) for name, side in sides.items()}, repeats)


def _ready(side: Callable[[], object]) -> Callable[[], object]:
    return side


def race_prepared(sides: dict[str, Callable[[], Callable[[], object]]], repeats: int = 5) -> dict[str, float]:
    """Like `race`, for work that must be built afresh each time: a side returns the call to time."""
    times: dict[str, list[float]] = {name: [] for name in sides}
    for _ in range(repeats):
        for name, prepare in sides.items():
            work = prepare()
            began = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(values) for name, values in times.items()}


def report(work: str, ours: float, peer: str, theirs: float, target: float | None = None) -> None:
    """Print one comparison: both times in seconds, their ratio and whether it reaches the target."""
    ratio = theirs / ours
    verdict = "" if target is None else f" (target {target:g}: {'met' if ratio >= target else 'MISSED'})"
    print(f"{work}: cosim {_show(ours)}, {peer} {_show(theirs)}, ratio {ratio:.2f}{verdict}", flush=True)


def _show(seconds: float) -> str:
    for unit, scale in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= scale:
            return f"{seconds / scale:.3g} {unit}"
    return f"{seconds * 1e6:.3g} us"
