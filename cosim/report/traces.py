"""Turning a panel's layers into traces: short arrays, ready to draw."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .panel import DataLayer, Panel, SignalLayer
from .runs import Run
from .thinning import Rows, Times, join_spans, means, outline, rates, thin

INK = "#0f172a"
MOST_LINES = 8
MOST_MARKS = 4000
_RATE_INTERVALS = 120


@dataclass
class Trace:
    """A "line", "range" (from `y` up to `y2`), "area", "points", "bars" or "spans" (from `x` to `x2`).

    Times are seconds since the start. The last value of a line, range or area holds until `until`.
    """

    kind: str
    label: str
    x: NDArray[Any] = field(default_factory=lambda: np.empty(0))
    y: NDArray[Any] | None = None
    y2: NDArray[Any] | None = None
    x2: NDArray[Any] | None = None
    names: list[str] | None = None
    until: float | None = None
    dashed: bool = False
    color: str | None = None
    run: int | None = None
    variant: int = 0


def plain(values: NDArray[Any]) -> NDArray[np.float64]:
    """Return values as they are drawn: the magnitude of a complex one, and NaN for one that is not finite."""
    real = np.asarray(np.abs(values) if np.iscomplexobj(values) else values, np.float64)
    finite = np.isfinite(real)
    return real if finite.all() else np.where(finite, real, np.nan)


def across(values: NDArray[np.float64], *what: str) -> NDArray[np.float64]:
    """Return the "low", "high", "sum" or "mean" of each row, a column for each. A row of nothing but NaN gives NaN."""

    def total(divide: bool) -> NDArray[np.float64]:
        sums: NDArray[np.float64] = values.sum(axis=1)
        count = np.full(len(values), values.shape[1])
        if (gaps := np.isnan(sums)).any():
            sums[gaps], count[gaps] = np.nansum(values[gaps], axis=1), (~np.isnan(values[gaps])).sum(axis=1)
        return sums / np.where(count > 0, count if divide else 1, np.nan)

    extremes = {"low": np.fmin, "high": np.fmax}
    return np.column_stack(
        [extremes[w].reduce(values, axis=1, initial=np.nan) if w in extremes else total(w == "mean") for w in what]
    )


class Reduction:
    """What a signal layer makes of rows of a signal with these labels: a few columns, and the traces that show them."""

    def __init__(self, layer: SignalLayer, labels: list[str]) -> None:
        self.layer = layer
        self._picked = None if layer.elements is None else [labels.index(label) for label in layer.elements]
        self._labels = labels if layer.elements is None else layer.elements
        self._width = len(self._labels)

    def columns(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """Reduce a block of rows."""
        rows, layer = len(values), self.layer
        values = values if self._picked is None else values[:, self._picked]
        if layer.transform is not None:
            values = np.asarray(layer.transform(values))
            values = values[:, None] if values.ndim == 1 else values
            if values.ndim != 2 or len(values) != rows:
                raise ValueError(f"the transform of {layer.signal} turned {rows} rows into shape {values.shape}")
        values, self._width = plain(values), values.shape[1]
        if layer.combine == "each":
            return values if self._separate else across(values, "low", "high", "mean")
        return across(values, *{"range": ("low", "high"), "mean": ("mean",)}.get(layer.combine, ("sum",)))

    @property
    def _separate(self) -> bool:
        return self._width <= MOST_LINES or self._picked is not None

    def traces(self, times: Times, columns: NDArray[np.float64], until_ns: int) -> list[Trace]:
        """Return the traces of the reduced rows."""
        layer, label = self.layer, self.layer.label or self.layer.signal

        def trace(kind: str, name: str, *which: int, **style: Any) -> Trace:
            y, y2 = columns[:, which[0]], columns[:, which[1]] if which[1:] else None
            return Trace(kind, name, times / 1e9, y, y2, until=until_ns / 1e9, **layer.style | style)

        if not len(times) or not self._width:
            return []
        if layer.combine == "range" and self._width > 1:
            return [trace("range", label, 0, 1)]
        if layer.combine != "each" or (self._width == 1 and self._picked is None):
            return [trace("area" if layer.stacked else "line", label, 0)]
        if not self._separate:
            return [trace("range", f"{label}, range of {self._width:,}", 0, 1), trace("line", "Mean", 2, color=INK)]
        names = self._labels if len(self._labels) == self._width else [str(k + 1) for k in range(self._width)]
        return [trace("line", f"{label} {name}", k, color=None) for k, name in enumerate(names)]


def traces_of(panel: Panel, run: Run, intervals: int) -> tuple[list[Trace], str]:
    """Return a panel's traces for one run, and a remark on whatever was left out or averaged."""
    layers = [layer for layer in panel._layers if isinstance(layer, DataLayer) or layer.signal in run.recording.signals]
    stacked = [layer for layer in layers if isinstance(layer, SignalLayer) and layer.stacked]
    edges_ns, averaged = _stack_edges(stacked, run, intervals)
    traces, remarks = [], ["Areas are averaged."] if averaged else []
    for layer in layers:
        if isinstance(layer, SignalLayer):
            traces += _read(layer, run, intervals, edges_ns)
        else:
            traces += _given(layer, panel, run, intervals, remarks)
    parts = [layer.signal for layer in panel._layers if isinstance(layer, SignalLayer) and layer.stacked]
    if missing := [signal for signal in parts if signal not in run.recording.signals]:
        remarks.append(f"Not recorded: {', '.join(missing)}.")  # or the stack would seem to be the whole
    visible = [trace for trace in traces if len(trace.x) and (trace.y is None or not np.isnan(trace.y).all())]
    return visible, " ".join(dict.fromkeys(remarks))


def _stack_edges(layers: list[SignalLayer], run: Run, intervals: int) -> tuple[Times, bool]:
    """Areas add up only on one time axis: that of all their rows if those are few, and otherwise an even one."""
    edges = [np.array([run.first_ns, run.last_ns])]
    if all(len(run.rows(layer.signal)) <= intervals for layer in layers):
        edges += [times for layer in layers for times, _ in run.blocks(layer.signal)]
        if len(every_row := np.unique(np.concatenate(edges))) <= 2 * intervals:
            return every_row, False
    return np.append(np.arange(run.first_ns, run.last_ns, -(-run.span_ns // (intervals // 2))), run.last_ns), True


def _read(layer: SignalLayer, run: Run, intervals: int, edges_ns: Times) -> list[Trace]:
    reduction, rows = Reduction(layer, run.recording.labels(layer.signal)), len(run.rows(layer.signal))
    blocks: Iterator[Rows] = ((times, reduction.columns(values)) for times, values in run.blocks(layer.signal))
    if not rows:
        return []
    if layer.stacked:
        heights = means(blocks, edges_ns)
        return reduction.traces(edges_ns[:-1], heights[:, None], run.last_ns) if heights.any() else []
    if layer.combine == "rate":
        return reduction.traces(*rates(blocks, -(-rows // _RATE_INTERVALS)), run.last_ns)
    return reduction.traces(*thin(blocks, run.span_ns, intervals), run.last_ns)


def _nanoseconds(times: Any, run: Run) -> Times:
    if getattr(getattr(times, "dtype", None), "kind", "") == "M":
        import pandas as pd

        return np.asarray(pd.DatetimeIndex(times).as_unit("ns").asi8 - run.clock.start_ns, np.int64)
    return np.asarray(times, np.int64)


def _given(layer: DataLayer, panel: Panel, run: Run, intervals: int, remarks: list[str]) -> list[Trace]:
    trace = Trace(layer.kind, str(layer.label), **layer.style)
    if layer.kind == "spans":
        begin, end = _nanoseconds(layer.x, run), _nanoseconds(layer.y, run)
        shown = np.flatnonzero((end >= run.first_ns) & (begin < run.last_ns))
        end = end[shown]
        if len(shown) > MOST_MARKS:
            remarks.append("The closest bars are joined; --start and --end show a stretch in full.")
            firsts, end = join_spans(np.array(layer.names, str)[shown], begin[shown], end, MOST_MARKS)
            shown = shown[firsts]
        trace.x, trace.x2 = begin[shown] / 1e9, end / 1e9
    elif layer.kind == "line" and panel.x is None:
        times, y = _nanoseconds(layer.x, run), plain(np.asarray(layer.y))
        shown = np.argsort(times, kind="stable")
        first, last = np.searchsorted(times[shown], [run.first_ns + 1, run.last_ns])
        shown = shown[max(int(first) - 1, 0) : last]
        times, y = thin([(np.maximum(times[shown], run.first_ns), y[shown, None])], run.span_ns, intervals)
        trace.x, trace.y, trace.until = times / 1e9, y[:, 0], run.last_ns / 1e9
    else:
        x = _nanoseconds(layer.x, run) / 1e9 if panel.x is None else plain(np.asarray(layer.x))
        y = plain(np.asarray(layer.y))
        inside = (x >= run.first_ns / 1e9) & (x <= run.last_ns / 1e9) if panel.x is None else np.ones(len(x), bool)
        shown = np.flatnonzero(inside)[outline(x[inside], y[inside], MOST_MARKS)]
        if len(shown) < inside.sum() and layer.kind != "line":
            remarks.append(f"Of {inside.sum():,} values, the highest and lowest among their neighbours are drawn.")
        trace.x, trace.y = x[shown], y[shown]
    trace.names = None if layer.names is None else [str(layer.names[k]) for k in shown]
    return [trace]
