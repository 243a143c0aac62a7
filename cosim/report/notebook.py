"""A recording in Python: a plot in one call, and a summary for notebooks."""

from __future__ import annotations

from html import escape
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..figures import figure
from ..storage.recording import Recording
from .charts import Chart, build_charts
from .comparison import figures
from .event_log import log_entries
from .markup import render
from .page import describe
from .runs import Run, time_axis
from .sources import first_signals, installed_panels, named_panels
from .traces import Trace

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_KEY_PLOTS = 4


def summary_html(recording: Recording) -> str:
    """Return a recording's status, figures, notices and signals as HTML without scripts. It reads no signal."""
    run = Run(recording)
    by_component = {name: list(own) for name, own in groupby(figures([run], True), lambda each: each.component)}
    contents: dict[str, list[str]] = {name: [] for name in (*recording.components, *by_component)}
    for name, _, port in (name.partition(".") for name in recording):
        contents[name].append(port)
    notes = [entry for entry in log_entries([run])[0] if entry.kind in ("notice", "error")]
    values = {"types": recording.components, "figures": by_component, "contents": contents, "notes": notes}
    return render("summary.html", run=describe(run), figure=figure, **values)


def plot(recording: Recording, *signals: str, start: object = None, end: object = None) -> Figure:
    """Return a plotly figure with a chart for each signal, thinned so that peaks survive, on one time axis.

    Signals are named like `pv.p_kw`, `pv.*` or `feeder.v_pu:675.1`. Without any, it shows the run's key plots.
    `start` and `end` are local dates and times, or durations since the run's start.
    """
    from plotly.subplots import make_subplots

    if not all(isinstance(signal, str) for signal in signals):
        raise InputError('give each signal as an argument of its own, as in plot("pv.p_kw", "pv.q_kvar")')
    run = Run(recording, start=start, end=end)
    charts = build_charts([run], named_panels([recording], signals), []) if signals else _key_charts(run)
    if not charts:
        raise InputError(f"{recording.path} has no values to plot" + (f" in {', '.join(signals)}" if signals else ""))
    titles = [_text(f"{chart.title} ({chart.component})" if chart.component else chart.title) for chart in charts]
    height = 230 * len(charts)
    made = make_subplots(len(charts), shared_xaxes=True, subplot_titles=titles, vertical_spacing=50 / height)
    # Plotly knows no time zones, so a run that crosses a clock change stays on the clock that it began with.
    offsets = [each for each in time_axis([run.clock])["offsets"] if each[0] < max(run.last_ns / 1e9, 1)]
    offsets = offsets[sum(since <= run.first_ns / 1e9 for since, *_ in offsets) - 1 :]
    origin = np.datetime64(run.clock.start_ns + int(offsets[0][1]) * 10**9, "ns")
    for row, chart in enumerate(charts, 1):
        legend = f"legend{row if row > 1 else ''}"
        for trace in chart.traces:
            for line in _lines(trace, origin, row):
                made.add_scatter(row=row, col=1, legend=legend, **line)
        for value, _ in chart.limits:
            made.add_hline(value, row=row, col=1, line={"color": "#dc2626", "width": 1, "dash": "dash"})
        made.update_yaxes(title=_text(chart.unit), type="log" if chart.log else "linear", row=row)
        top = made.get_subplot(row, 1).yaxis.domain[1]
        made.update_layout({legend: {"y": top, "yanchor": "top", "tracegroupgap": 0}})
    zone = recording.timezone if len(offsets) == 1 else f"{offsets[0][2]} throughout, though the clocks change"
    made.update_xaxes(title=_text(f"Time ({zone})"), row=len(charts))
    return made.update_layout(template="plotly_white", height=height + 110, hovermode="x", margin={"t": 40, "b": 60})


def _key_charts(run: Run) -> list[Chart]:
    panels = [panel for panel in installed_panels(run.recording, []) if panel._only_signals]
    charts: list[Chart] = []
    for panel in panels:
        charts += build_charts([run], [[panel]], []) if len(charts) < _KEY_PLOTS else []
    return charts or build_charts([run], [first_signals(run.recording, _KEY_PLOTS)], [])


def _text(name: str) -> str:
    """Plotly reads tags and links in its labels."""
    return escape(name, quote=False)


def _lines(trace: Trace, origin: np.datetime64, row: int) -> list[dict[str, Any]]:
    assert trace.y is not None
    assert trace.color is not None
    x = origin + np.round(np.append(trace.x, trace.until or 0) * 1e9).astype("timedelta64[ns]")
    y = np.append(trace.y, trace.y[-1])
    line = {"shape": "hv", "color": trace.color, "width": 1.5, "dash": "dash" if trace.dashed else "solid"}
    shared = {"x": x, "name": _text(trace.label), "legendgroup": f"{row} {trace.label}", "mode": "lines", "line": line}
    red, green, blue = bytes.fromhex(trace.color[1:])
    if trace.y2 is not None:
        fill = {"fill": "tonexty", "fillcolor": f"rgba({red},{green},{blue},0.2)"}
        return [shared | {"y": y, "showlegend": False}, shared | fill | {"y": np.append(trace.y2, trace.y2[-1])}]
    if trace.kind == "area":
        shared |= {"line": line | {"width": 0}, "fillcolor": f"rgba({red},{green},{blue},0.6)"}
        parts = [(side, part) for side, part in (("up", y.clip(min=0)), ("down", y.clip(max=0))) if part.any()]
        return [shared | {"y": part, "stackgroup": side, "showlegend": not k} for k, (side, part) in enumerate(parts)]
    return [shared | {"y": y}]
