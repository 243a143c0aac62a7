"""Every recorded signal, thinned until all of them together fit in the page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .charts import INTERVALS
from .packing import as_json, pack
from .runs import Run
from .thinning import Rows, Thinner, thin
from .traces import MOST_LINES, across, plain

_FEWEST_INTERVALS = 24
_CELLS_IN_MEMORY = 3_000_000


@dataclass
class _Signal:
    """A signal in parts: its "elements", their "sum" and, if they are many, an "overview" of their range and mean."""

    run: int
    name: str
    unit: str
    labels: list[str]
    magnitude: bool
    span_ns: int
    parts: dict[str, Rows]

    def entry(self, share: int) -> dict[str, Any]:
        """Describe it in about `share` intervals over all its elements. If that is too few, the extreme ones stay."""
        count, (times, values) = len(self.labels), self.parts["elements"]
        kept = np.arange(count)
        if count > max(most := share // _FEWEST_INTERVALS, MOST_LINES):
            lowest, highest = np.argsort(np.fmin.reduce(values)), np.argsort(-np.fmax.reduce(values))
            kept = np.union1d(lowest[: max(most // 2, 1)], highest[: max(most // 2, 1)])
        parts = self.parts | {"elements": (times, values[:, kept])}
        entry = {"run": self.run, "name": self.name, "unit": self.unit, "count": count, "magnitude": self.magnitude}
        for part, rows in parts.items():
            times, values = thin([rows], self.span_ns, _intervals(share, rows[1].shape[1]))
            entry[part] = {"x": pack(times / 1e9, 8), "y": pack(values)}
        return entry | {"labels": [self.labels[k] for k in kept]}


def _intervals(share: int, columns: int) -> int:
    return min(max(share // columns, _FEWEST_INTERVALS), INTERVALS)


def _fair_share(wanted: list[int], total: int) -> int:
    """The largest share such that all together, each taking no more than it wants, stay within the total."""
    for served, want in enumerate(sorted(wanted)):
        if want > (share := total // (len(wanted) - served)):
            return share
        total -= want
    return max(wanted, default=0)


def _read(run: Run, number: int, name: str, labels: list[str], share: int) -> _Signal:
    elements, magnitude = Thinner(run.span_ns, _intervals(share, len(labels))), False
    wanted = {"sum": ["sum"]} if len(labels) > 1 else {}
    wanted |= {"overview": ["low", "high", "mean"]} if len(labels) > MOST_LINES else {}
    reduced = {part: Thinner(run.span_ns, INTERVALS) for part in wanted}
    for times, block in run.blocks(name):
        values, magnitude = plain(block), np.iscomplexobj(block)
        elements.add(times, values)
        for part, thinner in reduced.items():
            thinner.add(times, across(values, *wanted[part]))
    parts = {part: (thinner.times, thinner.values) for part, thinner in (reduced | {"elements": elements}).items()}
    return _Signal(number, name, run.recording.unit(name), labels, magnitude, run.span_ns, parts)


def all_signals(runs: Sequence[Run], most_bytes: int) -> str:
    """Return every signal as JSON, in as much detail as `most_bytes` allow. Wide signals give up detail first."""
    found = [
        (run, number, name, labels)
        for number, run in enumerate(runs)
        for name in run.recording.signals
        if run.rows(name) and (labels := run.recording.labels(name))
    ]
    wanted = [max(len(labels), 3) * INTERVALS for *_, labels in found]
    share = _fair_share(wanted, _CELLS_IN_MEMORY)
    signals = [_read(*signal, share) for signal in found]
    while len(text := as_json([signal.entry(share) for signal in signals])) > most_bytes and share > _FEWEST_INTERVALS:
        share = int(share * min(0.85 * most_bytes / len(text), 0.7))
    return text
