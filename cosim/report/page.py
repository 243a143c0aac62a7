"""Assembling the report, and writing it to its file."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..figures import figure
from ..storage.export import check_output, replacing
from ..storage.recording import Recording
from .charts import INTERVALS, PALETTE, build_charts
from .comparison import Figure, differences, figures
from .event_log import Entry, log_entries
from .explorer import all_signals
from .markup import asset, chart_script, content_policy, plotly_script, render
from .packing import as_json
from .panel import Panel
from .runs import Run, moment, open_runs, time_axis
from .sources import first_signals, installed_panels, named_panels, timing_panels

MOST_BYTES = 14_000_000
_EXPLORER_BYTES = (1_000_000, 6_000_000)
_MOST_HEADLINES = 12
_MOST_MARKED = 24
_SIGNATURE = b'<meta name="generator" content="cosim report">'
_STATES = {
    "running": "is still running. This is the run as far as {end}; its summary comes when it ends.",
    "interrupted": "was interrupted at {end}. The figures cover the run up to then; cosim resume continues it.",
    "incomplete": "was cut short at {end}, so it has no summary; cosim resume continues it.",
    "failed": "failed at {end}. {error}",
}


def write_report(
    recordings: Sequence[Recording],
    output: str | os.PathLike[str],
    *,
    signals: Sequence[str] = (),
    start: object = None,
    end: object = None,
    force: bool = False,
) -> Path:
    """Write one page that needs nothing but a browser, and return its path.

    Args:
        recordings: One run, or several to overlay. Differences are counted from the first.
        output: The file to write. An earlier report is replaced; any other file only with `force`.
        signals: Names such as `pv.p_kw`, `pv.*` or `feeder.v_pu:675.1`, which get charts ahead of the others.
        start: Where the charts begin: a local date and time, or a duration since the run's start.
        end: Where they end.
        force: Overwrite whatever `output` is, except a recording.
    """
    path = Path(output)
    if path.suffix.lower() == ".h5":
        raise InputError(f"{path} is named like a recording; a report is a web page, such as {path.stem}.html")
    check_output(path, force or _is_report(path), *recordings)
    page = _page(open_runs(recordings, start, end), signals)
    with replacing(path) as partial:
        partial.write_bytes(page.encode(errors="replace"))
    return path


def _is_report(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    with path.open("rb") as file:
        return _SIGNATURE in file.read(300)


def _page(runs: list[Run], signals: Sequence[str]) -> str:
    problems: list[str] = []
    panels = named_panels([run.recording for run in runs], signals)
    for run, own in zip(runs, panels, strict=True):
        own += installed_panels(run.recording, problems)
    charts = build_charts(runs, panels, problems)
    charts = charts or build_charts(runs, [first_signals(run.recording, 4) for run in runs], problems)
    charts += build_charts(runs, [list(timing_panels(run, INTERVALS)) for run in runs], problems)
    entries, logged = log_entries(runs)
    marks = sorted({entry.seconds for entry in entries if entry.kind != "notice" and entry.seconds > 0})
    colors = [PALETTE[number % len(PALETTE)] for number in range(len(runs))]
    axis = time_axis([run.clock for run in runs])
    data = {
        "axis": axis,
        "span": [min(run.first_ns for run in runs) / 1e9, max(run.last_ns for run in runs) / 1e9],
        "runs": [{"label": r.label, "color": c, "until": r.last_ns / 1e9} for r, c in zip(runs, colors, strict=True)],
        "marks": marks if len(marks) <= _MOST_MARKED else [],
        "palette": PALETTE,
        "charts": charts,
    }
    scripts = [plotly_script(), chart_script(*map(asset, ("plotly_chart.js", "explorer.js", "report.js")))]
    content = {
        "title": ", ".join(dict.fromkeys(run.recording.name for run in runs)),
        "runs": [describe(run) | {"color": color} for run, color in zip(runs, colors, strict=True)],
        "warnings": [_warning(run, number, entries) for number, run in enumerate(runs) if run.status in _STATES],
        "problems": problems,
        "headlines": _headlines(runs, panels),
        "differences": differences(runs),
        "figures": figures(runs, pacing=True),
        "figure": figure,
        "entries": entries,
        "logged": logged,
        "style": asset("style.css"),
        "zoom": asset("zoom.html"),
        "policy": content_policy(scripts),
        "scripts": scripts,
        "data": as_json(data),
    }
    room = MOST_BYTES - len(render("report.html", signals="", **content).encode(errors="replace"))
    budget = min(max(room, _EXPLORER_BYTES[0]), _EXPLORER_BYTES[1])
    return render("report.html", signals=all_signals(runs, budget), **content)


def describe(run: Run) -> dict[str, Any]:
    """Return what identifies a run to a reader."""
    recording, local = run.recording, run.clock.local
    return {
        "label": run.label,
        "file": recording.path.name,
        "name": recording.name,
        "status": run.status,
        "period": f"{moment(local(0))} to {moment(local(run.end_ns))}",
        "zone": recording.timezone,
        "seed": recording.seed,
        "windowed": run.span_ns < run.end_ns,
        "versions": ", ".join(f"{name} {version}" for name, version in recording.versions.items()),
    }


def _warning(run: Run, number: int, entries: list[Entry]) -> str:
    errors = [entry for entry in entries if entry.run == number and entry.kind == "error"]
    error = f"{errors[-1].component or 'The run'}: {errors[-1].message}" if errors else ""
    state = _STATES[run.status].format(end=moment(run.clock.local(run.end_ns)), error=error)
    return f"{run.recording.path.name} {state}"


def _headlines(runs: list[Run], panels: list[list[Panel]]) -> list[dict[str, Any]]:
    """The figures that panels put forward or, if none does, the first of the summary."""
    known = {(f.component, f.key): f for f in figures(runs, pacing=True) if any(v is not None for v in f.values)}
    wanted = {("(pacing)", "lateness_p99_ms"): ("Lateness, p99", "ms")}
    offered = [
        (panel.component, *headline)
        for panel in sorted((panel for own in panels for panel in own), key=lambda panel: panel.order)
        for headline in panel._headlines
    ]
    named = {(name, key): (label, unit) for name, label, key, unit in offered if (name, key) in known}
    wanted = (named or {place: (place[1], "") for place in list(known)[:6]}) | wanted
    chosen: list[tuple[Figure, str, str]] = [(known[p], *wanted[p]) for p in wanted if p in known][:_MOST_HEADLINES]
    repeats = Counter(label for _, label, _ in chosen)
    return [
        {"label": label, "unit": unit, "figure": shown, "ambiguous": repeats[label] > 1 or not named}
        for shown, label, unit in chosen
    ]
