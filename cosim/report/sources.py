"""Where panels come from: installed packages, signals that a user names, and the engine's own wall-clock figures."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from importlib.metadata import entry_points

import numpy as np

from ..errors import InputError, explain, suggest
from ..storage.recording import Recording
from .panel import Panel, SignalLayer
from .runs import Run
from .thinning import thin

logger = logging.getLogger("cosim")
_MOST_NAMED = 24


@contextmanager
def surviving(what: str, problems: list[str]) -> Iterator[None]:
    """Turn a failure of somebody's panel into a notice."""
    try:
        yield
    except (Exception, SystemExit) as error:
        logger.debug("%s failed", what, exc_info=True)
        if (message := f"{what} could not be drawn: {explain(error)}") not in problems:
            problems.append(message)
            logger.warning("%s", message)


def installed_panels(recording: Recording, problems: list[str]) -> list[Panel]:
    """Ask every installed package for its panels. Nothing that the recording names is imported."""
    panels = []
    for point in sorted(entry_points(group="cosim.panels"), key=lambda point: point.name):
        with surviving(f"the panels of '{point.name}'", problems):
            for panel in point.load()(recording):
                if not isinstance(panel, Panel):
                    raise TypeError(f"expected a cosim.Panel, not {type(panel).__name__}")
                panel.order, panel.title, panel.component = float(panel.order), str(panel.title), str(panel.component)
                panels.append(panel)
    return sorted(panels, key=lambda panel: panel.order)


def signal_panel(recording: Recording, signal: str, elements: list[str] | None = None) -> Panel:
    """Return the panel that shows one signal, or some of its elements."""
    panel = Panel(signal, recording.unit(signal), order=0)
    panel._layers.append(SignalLayer(signal, signal.partition(".")[2], "each", None, False, {}, elements))
    return panel


def named_panels(recordings: list[Recording], patterns: Iterable[str]) -> list[list[Panel]]:
    """Return each recording's panels for names such as `pv.p_kw`, `pv.*` and `feeder.v_pu:675.1`."""
    chosen: list[dict[str, list[str] | None]] = [{} for _ in recordings]
    for pattern in patterns:
        name, _, element = pattern.partition(":")
        found, labels = False, list[str]()
        for recording, own in zip(recordings, chosen, strict=True):
            whole = f"{name}.*" if name in recording.components else name
            for signal in (signal for signal in recording.signals if fnmatchcase(signal, whole)):
                labels = recording.labels(signal)
                picked = [element] if element in labels else [label for label in labels if fnmatchcase(label, element)]
                if not element:
                    own[signal], found = None, True
                elif picked:
                    own[signal], found = list(dict.fromkeys([*(own.get(signal) or ()), *picked])), True
                if len(own.get(signal) or ()) > _MOST_NAMED:
                    raise InputError(f"'{pattern}' makes over {_MOST_NAMED} lines; name fewer, or {signal} as a whole")
        if not found:
            raise InputError(f"{recordings[0].path}: {_unknown(recordings[0], name, element, labels)}")
    return [[signal_panel(r, *choice) for choice in own.items()] for r, own in zip(recordings, chosen, strict=True)]


def _unknown(recording: Recording, name: str, element: str, labels: list[str]) -> str:
    if labels:
        return f"'{name}' has no element '{element}'; {suggest(element, labels)}"
    if name in recording.tables:
        return f"'{name}' is a table, not a signal; write it out with cosim export"
    return f"'{name}' is not recorded; {suggest(name, recording.signals)}"


def first_signals(recording: Recording, most: int) -> list[Panel]:
    """Return panels for a recording that no package knows: a signal of each component in turn."""
    turns = dict.fromkeys(recording.signals, 0)
    for earlier, signal in zip(recording.signals, recording.signals[1:], strict=False):
        turns[signal] = turns[earlier] + 1 if earlier.partition(".")[0] == signal.partition(".")[0] else 0
    return [signal_panel(recording, signal) for signal in sorted(turns, key=turns.__getitem__)[:most]]


def timing_panels(run: Run, intervals: int) -> Iterator[Panel]:
    """Yield the lateness of a paced run's steps, and the wall time of each component if it was measured."""
    pieces = run.table("steps", "time", "lateness_ms", "work_ms")
    shown = ((time, np.column_stack(rest), (time >= run.first_ns) & (time < run.last_ns)) for time, *rest in pieces)
    times, values = thin(((time[inside], ms[inside]) for time, ms, inside in shown), run.span_ns, intervals)
    if len(times):
        note = "How late each step began on the wall clock, and how long its work took."
        panel = Panel("Pacing", "ms", note=note, order=1000)
        yield panel.line(times, values[:, 0], "Lateness").line(times, values[:, 1], "Work")
    if seconds := run.timing.get("components_s"):
        yield Panel("Wall time", "s", x="Component", order=1001).bars(list(seconds), list(seconds.values()), "Used")
