"""The part of the runs' logs that a report lists."""

from collections.abc import Sequence
from typing import NamedTuple

from .runs import Run, moment

MOST_ENTRIES = 500
_LONGEST = 2000


class Entry(NamedTuple):
    """A line of the log."""

    seconds: float
    run: int
    when: str
    component: str
    kind: str
    message: str


def log_entries(runs: Sequence[Run]) -> tuple[list[Entry], int]:
    """Return the first entries of each kind, each run's last entry, and the number of all entries.

    Notices and errors are listed even if they lie outside the window, since they bear on the whole run.
    """
    entries, total = [], 0
    for number, run in enumerate(runs):
        listed: dict[str, int] = {}
        rows, left_out = [], []
        for piece in run.table("log", "time", "component", "kind", "message"):
            for row in zip(*(column.tolist() for column in piece), strict=True):
                time_ns, _, kind, _ = row
                if kind in ("notice", "error") or run.first_ns <= time_ns <= run.last_ns:
                    total, listed[kind] = total + 1, listed.get(kind, 0) + 1
                    if listed[kind] <= MOST_ENTRIES // len(runs):
                        rows.append(row)
                    else:
                        left_out = [row]
        for time_ns, component, kind, message in [*rows, *left_out]:
            message = message if len(message) <= _LONGEST else f"{message[:_LONGEST]}..."
            entries.append(Entry(time_ns / 1e9, number, moment(run.clock.local(time_ns)), component, kind, message))
    return sorted(entries, key=lambda entry: entry[:2]), total
