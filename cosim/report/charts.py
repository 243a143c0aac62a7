"""Drawing up the charts of a report, and overlaying those that several runs share."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .panel import Panel
from .runs import Run
from .sources import surviving
from .traces import Trace, traces_of

PALETTE = ("#2563eb", "#ea580c", "#059669", "#9333ea", "#db2777", "#0891b2", "#a16207", "#475569")
INTERVALS = 1500
_COMMON_COLOR = "#b6c2d2"
_ALL_INTERVALS = 300_000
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
    first, apart = next(iter(charts.values())), [replace(chart, run=run) for run, chart in charts.items()]
    everywhere = [trace for trace in first.traces if len(charts) == len(runs) and _in_all(trace, charts.values())]
    limits = list(dict.fromkeys(limit for chart in charts.values() for limit in chart.limits))
    if all(len(chart.traces) == len(everywhere) for chart in charts.values()):
        return [replace(first, note=f"{first.note} The same in all runs.".strip(), limits=limits)]
    lines = {run: [t for t in chart.traces if t.kind not in ("area", "spans")] for run, chart in charts.items()}
    labels = {trace.label for traces in lines.values() for trace in traces}
    if not 0 < len(labels) <= _MOST_OVERLAID or len(charts) == 1:
        return apart
    common = [trace for trace in everywhere if trace.kind not in ("area", "spans")]
    traces = [replace(trace, label=f"All runs: {trace.label}", color=_COMMON_COLOR) for trace in common]
    for run, own in lines.items():
        own = [trace for trace in own if all(trace.label != other.label for other in common)]
        for trace in own:
            label = f"{runs[run].label}: {trace.label}" if len(labels) > 1 else runs[run].label
            variant = [other.label for other in own if other.kind == trace.kind].index(trace.label)
            traces.append(replace(trace, label=label, color=PALETTE[run % len(PALETTE)], run=run, variant=variant))
    whole = all(len(lines[run]) == len(chart.traces) for run, chart in charts.items())
    together = replace(first, traces=traces, limits=limits, note=first.note if whole else "")
    return [together] if whole else [together, *apart]


def _in_all(trace: Trace, charts: Iterable[Chart]) -> bool:
    """Whether each chart has this very trace, which would then show only in the colour of the last."""

    def same(ours: object, theirs: object) -> bool:
        if isinstance(ours, np.ndarray) and isinstance(theirs, np.ndarray):
            return np.array_equal(ours, theirs, equal_nan=True)
        return type(ours) is type(theirs) and ours == theirs

    fields = vars(trace).values()
    return all(any(all(map(same, fields, vars(other).values())) for other in chart.traces) for chart in charts)
