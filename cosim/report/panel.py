"""What a domain puts in a report. A panel only describes a chart; the report reads, thins and draws it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

Combine = Literal["each", "sum", "mean", "range", "rate"]
Transform = Callable[[NDArray[Any]], NDArray[Any]]


@dataclass
class SignalLayer:
    """A recorded signal on a panel. See `Panel.signal`."""

    signal: str
    label: str
    combine: Combine
    transform: Transform | None
    stacked: bool
    style: dict[str, Any]
    elements: list[str] | None = None


@dataclass
class DataLayer:
    """Values that a panel's author worked out. Spans have their starts in `x` and their ends in `y`."""

    kind: Literal["line", "points", "bars", "spans"]
    x: Any
    y: Any
    label: str
    names: list[str] | None
    style: dict[str, Any]


@dataclass
class Panel:
    """One chart of a report, with the headline figures that belong to it.

    A package registers a function `panels(recording)`, which yields panels, in the entry-point group `cosim.panels`.
    It is called for every recording, even one that is cut short or has no rows yet. A signal or figure that the
    recording lacks is left out, and so is a panel that has nothing to draw. Each method returns the panel.

    Attributes:
        title: The heading. Panels of several recordings are overlaid where title and component agree.
        unit: The unit of the vertical axis.
        component: The component that it is about.
        note: A sentence that says how to read it.
        x: The title of the horizontal axis. Without one, that axis is time, and zooms with the others.
        log: Whether the vertical axis is logarithmic.
        order: Its place on the page. The built-in grid, device, charging and radio panels have 10 to 90.
    """

    title: str
    unit: str = ""
    component: str = field(default="", kw_only=True)
    note: str = field(default="", kw_only=True)
    x: str | None = field(default=None, kw_only=True)
    log: bool = field(default=False, kw_only=True)
    order: float = field(default=100, kw_only=True)
    _layers: list[SignalLayer | DataLayer] = field(default_factory=list, init=False, repr=False)
    _limits: list[tuple[float, str]] = field(default_factory=list, init=False, repr=False)
    _headlines: list[tuple[str, str, str]] = field(default_factory=list, init=False, repr=False)

    def signal(
        self,
        name: str,
        label: str = "",
        combine: Combine = "each",
        *,
        transform: Transform | None = None,
        stacked: bool = False,
        dashed: bool = False,
        color: str | None = None,
    ) -> Self:
        """Draw a recorded signal against time. It is read in blocks and thinned, and the live page can follow it.

        Args:
            name: `component.signal`.
            label: Its name in the legend.
            combine: What to make of its elements: a line for "each" (with more than eight, their range and mean),
                their "sum" or "mean", the "range" from the lowest to the highest, or the "rate" per second at which
                their sum grows. NaN is skipped.
            transform: Applied first to each block of rows x elements. It returns as many rows, and keeps no state.
            stacked: Draw the sum or mean as an area, on top of the panel's earlier ones; negative parts go downwards.
            dashed: For a plan, a forecast or a bound.
            color: Such as "#2563eb"; by default the next of the palette.
        """
        if combine not in get_args(Combine):
            raise ValueError(f"combine should be one of {', '.join(get_args(Combine))}, not {combine!r}")
        if self.x is not None:
            raise ValueError("a signal is drawn against time, so its panel takes no x")
        if stacked and combine not in ("sum", "mean"):
            raise ValueError('a stacked signal needs combine="sum" or "mean"')
        self._layers.append(SignalLayer(name, label, combine, transform, stacked, {"dashed": dashed, "color": color}))
        return self

    def line(
        self, x: ArrayLike, y: ArrayLike, label: str = "", *, dashed: bool = False, color: str | None = None
    ) -> Self:
        """Draw a line. Against time, `x` is a table's time column or nanoseconds since the start, and values hold."""
        return self._add(DataLayer("line", x, y, label, None, {"dashed": dashed, "color": color}))

    def points(
        self,
        x: ArrayLike,
        y: ArrayLike,
        label: str = "",
        *,
        names: Sequence[str] | None = None,
        color: str | None = None,
    ) -> Self:
        """Draw a dot for each pair. `names` are shown on hovering."""
        return self._add(DataLayer("points", x, y, label, None if names is None else list(names), {"color": color}))

    def bars(self, names: Sequence[str], y: ArrayLike, label: str = "", *, color: str | None = None) -> Self:
        """Draw a bar for each name, beside those of earlier calls. The panel's `x` says what the names are."""
        if self.x is None:
            raise ValueError('bars need a panel with an x, such as x="Bus"')
        return self._add(DataLayer("bars", np.arange(len(names)), y, label, list(names), {"color": color}))

    def spans(
        self, rows: Sequence[str], start: ArrayLike, end: ArrayLike, label: str = "", *, color: str | None = None
    ) -> Self:
        """Draw intervals of time as a timeline, each in the row of that name."""
        if self.x is not None:
            raise ValueError("spans are drawn against time, so their panel takes no x")
        return self._add(DataLayer("spans", start, end, label, list(rows), {"color": color}))

    def limit(self, value: float, label: str = "") -> Self:
        """Draw a level that should not be crossed."""
        self._limits.append((float(value), str(label)))
        return self

    def headline(self, label: str, key: str, unit: str = "") -> Self:
        """Show the figure `key` of the component's summary at the top of the report. Choose two or three at most."""
        self._headlines.append((str(label), str(key), str(unit)))
        return self

    @property
    def _only_signals(self) -> bool:
        return all(isinstance(layer, SignalLayer) for layer in self._layers)

    def _add(self, layer: DataLayer) -> Self:
        sizes = {len(layer.x), len(layer.y), len(layer.x if layer.names is None else layer.names)}
        if len(sizes) > 1:
            raise ValueError(f"the {layer.kind} of '{self.title}' got arrays of different lengths: {sorted(sizes)}")
        self._layers.append(layer)
        return self
