"""What the live page shows: the run's state, and charts that grow with each frame but never beyond a fixed size."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..report.charts import chart_of
from ..report.panel import Panel, SignalLayer
from ..report.sources import installed_panels, surviving
from ..report.thinning import Times, keep_peaks
from ..report.traces import Reduction
from ..storage.recording import Recording

MOST_ROWS = 1200
MOST_ADDED = 6
_RECENT_ROWS = 300
_OLDER_INTERVALS = 150
_KEY_PLOTS = 5
_RATE_SAMPLES = 10
_LATENESS = "(lateness)"

Signals = Mapping[str, tuple[str, list[str]]]


class _Series:
    """The samples of one layer."""

    def __init__(self, layer: SignalLayer, labels: list[str]) -> None:
        self.layer, self.reduction = layer, Reduction(layer, labels)
        self.times: Times = np.empty(0, np.int64)
        self.rows: NDArray[np.float64] = np.empty((0, 0))
        self._totals: deque[tuple[int, NDArray[np.float64]]] = deque(maxlen=_RATE_SAMPLES)

    def add(self, time_ns: int, values: NDArray[Any]) -> None:
        if len(self.times) and time_ns <= self.times[-1]:
            return
        row = self.reduction.columns(values[None])
        if self.layer.combine == "rate":
            self._totals.append((time_ns, row))
            since_ns, total = self._totals[0]
            row = (row - total) * 1e9 / (time_ns - since_ns or math.nan)
        self.times, self.rows = np.append(self.times, time_ns), np.vstack([self.rows, row]) if self.rows.size else row

    def shorten(self) -> None:
        """Thin all but the latest rows. Stacked layers keep real samples, as the peaks of parts do not add up."""
        times, rows = self.times[:-_RECENT_ROWS], self.rows[:-_RECENT_ROWS]
        kept, peaks = keep_peaks(times, rows, int(times[-1] - times[0]) // _OLDER_INTERVALS + 1)
        older = rows[np.searchsorted(times, kept)] if self.layer.stacked else peaks
        self.times = np.concatenate([kept, self.times[-_RECENT_ROWS:]])
        self.rows = np.concatenate([older, self.rows[-_RECENT_ROWS:]])

    @property
    def blank(self) -> bool:
        return not (np.nan_to_num(self.rows).any() if self.layer.stacked else np.isfinite(self.rows).any())


class History:
    """The frames so far.

    Attributes:
        epoch: It grows whenever a page needs the charts anew, and not just their latest rows.
        frames: How many have come.
    """

    def __init__(self, signals: Signals, recording: str | None) -> None:
        self._signals = {**signals, _LATENESS: ("ms", ["worst"])}
        self._charts: list[tuple[Panel, list[_Series]]] = []
        self._added: list[str] = []
        self._problems: list[str] = []
        self._progress: deque[tuple[float, int]] = deque(maxlen=30)
        self._until_ns, self._visible = 0, list[bool]()
        self.epoch = self.frames = 0
        self.state: dict[str, Any] = {}
        opened = Recording(recording) if recording else None
        for panel in installed_panels(opened, self._problems) if opened else ():
            if opened and len(self._charts) < _KEY_PLOTS and panel._only_signals:
                self._add(panel, opened.signals)
        for signal in [] if self._charts else list(signals)[:_KEY_PLOTS]:
            self._add(self._panel_of(signal), [signal])
        note = "How late a step began, at worst, since the previous sample."
        self._add(Panel("Lateness", "ms", note=note).signal(_LATENESS, "Worst", color="#475569"), [_LATENESS])

    def _add(self, panel: Panel, available: list[str], first: bool = False) -> None:
        layers = [layer for layer in panel._layers if isinstance(layer, SignalLayer)]
        layers = [layer for layer in layers if layer.signal in available and layer.signal in self._signals]
        if series := [_Series(layer, self._signals[layer.signal][1]) for layer in layers]:
            self._charts.insert(0 if first else len(self._charts), (panel, series))
            self.epoch += 1

    @property
    def watched(self) -> list[str]:
        """The signals that the run is to send."""
        return sorted({each.layer.signal for _, series in self._charts for each in series} - {_LATENESS})

    def watch(self, signal: str) -> None:
        """Add a chart of one signal, in place of the oldest such chart if there are too many."""
        if any(panel.title == signal for panel, _ in self._charts):
            return
        if len(self._added) == MOST_ADDED:
            oldest = self._added.pop(0)
            self._charts = [chart for chart in self._charts if chart[0].title != oldest]
        self._added.append(signal)
        self._add(self._panel_of(signal), [signal], first=True)

    def _panel_of(self, signal: str) -> Panel:
        return Panel(signal, self._signals[signal][0]).signal(signal, signal.partition(".")[2])

    def add(self, frame: dict[str, Any]) -> None:
        """Take a frame from the run."""
        self.frames, self._until_ns = self.frames + 1, frame["until_ns"]
        if (frame["status"], frame["speed"]) != (self.state.get("status"), self.state.get("speed")):
            self._progress.clear()
        self.state |= {"status": frame["status"], "speed": frame["speed"], "now": frame["now_ns"] / 1e9}
        self.state |= frame.get("figures", {})
        if frame["worst_ns"] is not None or frame["speed"] is None:
            self.state["lateness_ms"] = frame["worst_ns"] and frame["worst_ns"] / 1e6
        if "sample" in frame:
            time_ns, values = frame["sample"]
            self._progress.append((frame["wall_s"], time_ns))
            worst_ms = math.nan if frame["worst_ns"] is None else frame["worst_ns"] / 1e6
            self._sample(time_ns, values | {_LATENESS: np.array([worst_ms])})
        self.state["achieved"] = None
        if len(self._progress) > 1:
            (began, first_ns), (ended, last_ns) = self._progress[0], self._progress[-1]
            self.state["achieved"] = (last_ns - first_ns) / 1e9 / max(ended - began, 1e-9)

    def _sample(self, time_ns: int, values: Mapping[str, NDArray[Any]]) -> None:
        working = []
        for panel, series in self._charts:
            with surviving(f"the panel '{panel.title}'", self._problems):
                # A new chart waits until all its signals come, so that its layers share their times.
                for each in series if all(each.layer.signal in values for each in series) else ():
                    each.add(time_ns, values[each.layer.signal])
                    if len(each.times) > MOST_ROWS:
                        each.shorten()
                        self.epoch += 1
                if len(series[0].times) == 1:  # a panel that cannot be drawn fails here, and not in a request
                    self._chart(panel, series, time_ns)
                working.append((panel, series))
        self._charts = working

    def _chart(self, panel: Panel, series: list[_Series], after_ns: int) -> dict[str, Any]:
        drawn = [(each, each.reduction.traces(each.times, each.rows, self._until_ns)) for each in series]
        chart = chart_of(panel, [trace for _, traces in drawn for trace in traces])
        traces = []
        for each, own in drawn:
            new = each.times > after_ns
            for trace in [] if each.blank else own:
                fields = {name: value for name, value in vars(trace).items() if value is not None}
                arrays = {name: _listed(value[new]) for name, value in fields.items() if isinstance(value, np.ndarray)}
                traces.append(fields | arrays)
        described = {name: value for name, value in vars(chart).items() if value is not None}
        return described | {"traces": traces}

    def update(self, epoch: int, after_ns: int) -> dict[str, Any]:
        """Return what a page lacks that has the rows of this epoch up to that time."""
        visible = [not each.blank for _, series in self._charts for each in series]
        self.epoch, self._visible = self.epoch + (visible != self._visible), visible
        charts = [self._chart(*chart, after_ns if epoch == self.epoch else -1) for chart in self._charts]
        last_ns = max((int(each.times[-1]) for _, own in self._charts for each in own if len(each.times)), default=-1)
        place = {"frame": self.frames, "epoch": self.epoch, "after": str(last_ns)}  # too large for JavaScript's numbers
        return {"place": place, "state": self.state, "until": self._until_ns / 1e9, "charts": charts}


def _listed(values: NDArray[np.float64]) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
