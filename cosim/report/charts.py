"""Drawing up the charts of a report, and overlaying those that several runs share."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from .panel import Panel
from .runs import Run
from .sources import surviving
from .traces import Trace, traces_of

PALETTE = ("#2563eb", "#ea580c", "#059669", "#9333ea", "#db2777", "#0891b2", "#a16207", "#475569")
INTERVALS = 1500
_ALL_INTERVALS = 150_000
_MOST_OVERLAID = 4


@dataclass
class Chart:
    """A panel with its traces. `run` is set where it is one of several that show the same panel side by side."""

    title: str
    unit: str
    component: str
    note: str
    x: str | None
    log: bool
    limits: list[tuple[float, str]]
    traces: list[Trace] = field(default_factory=list)
    run: int | None = None


def chart_of(panel: Panel, traces: list[Trace], remark: str = "") -> Chart:
    """Return the chart of a panel, giving a colour to each trace that has none."""
    for trace in traces:
        if trace.color is not None and not re.fullmatch(r"#[0-9a-fA-F]{6}", trace.color):
            raise ValueError(f'a colour is written like "#2563eb", not {trace.color!r}')
    free = [color for color in PALETTE if all(trace.color != color for trace in traces)] or PALETTE
    for k, trace in enumerate([trace for trace in traces if trace.color is None]):
        trace.color = free[k % len(free)]
    limits = [(value, label) for value, label in panel._limits if math.isfinite(value)]
    x = None if panel.x is None else str(panel.x)
    note = f"{panel.note} {remark}".strip()
    return Chart(panel.title, str(panel.unit), panel.component, note, x, bool(panel.log), limits, traces)


def build_charts(runs: Sequence[Run], panels: Sequence[list[Panel]], problems: list[str]) -> list[Chart]:
    """Return the charts for each run's panels, in their order on the page."""
    layers = sum(len(panel._layers) for own in panels for panel in own)
    intervals = min(max(_ALL_INTERVALS // (3 * layers + 1), 100), INTERVALS)
    alike: dict[tuple[float, str, str, str, int], dict[int, Chart]] = {}
    for number, (run, own) in enumerate(zip(runs, panels, strict=True)):
        seen: Counter[tuple[str, str]] = Counter()
        for panel in own:
            seen[panel.title, panel.component] += 1
            with surviving(f"the panel '{panel.title}'", problems):
                chart = chart_of(panel, *traces_of(panel, run, intervals))
                if chart.traces:
                    key = (panel.order, chart.title, chart.component, chart.unit, seen[panel.title, panel.component])
                    alike.setdefault(key, {})[number] = chart
    groups = [alike[key] for key in sorted(alike, key=lambda key: key[0])]
    return [chart for group in groups for chart in (_overlay(group, runs) if len(runs) > 1 else group.values())]


def _overlay(charts: dict[int, Chart], runs: Sequence[Run]) -> list[Chart]:
    """Put the runs on one chart, with a colour for each. What would hide the other runs goes side by side instead."""
    lines = {run: [t for t in chart.traces if t.kind not in ("area", "spans")] for run, chart in charts.items()}
    labels = list(dict.fromkeys(trace.label for traces in lines.values() for trace in traces))
    apart = [replace(chart, run=run) for run, chart in charts.items()]
    if not 0 < len(labels) <= _MOST_OVERLAID or len(charts) == 1:
        return apart
    traces = [
        replace(
            trace,
            label=f"{runs[run].label}: {trace.label}" if len(labels) > 1 else runs[run].label,
            color=PALETTE[run % len(PALETTE)],
            run=run,
            variant=[t.label for t in own if t.kind == trace.kind].index(trace.label),
        )
        for run, own in lines.items()
        for trace in own
    ]
    limits = list(dict.fromkeys(limit for chart in charts.values() for limit in chart.limits))
    whole = all(len(lines[run]) == len(chart.traces) for run, chart in charts.items())
    together = replace(apart[0], traces=traces, limits=limits, run=None, note=apart[0].note if whole else "")
    return [together] if whole else [together, *apart]
