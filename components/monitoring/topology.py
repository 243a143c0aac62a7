"""The `topology_identifier` component."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from cosim import InputError, Output, State, Table

from ..arrays import Floats, Mask
from . import correlations
from .reader import MeterReader

_THRESHOLDS = {"regression": 0.035, "kernel": 0.5, "partial_correlation": 0.3, "concentration": 0.05}
# The fitted model is given up when some bus is this many of its standard deviations off, this many times in a row.
_SURPRISE, _PERSISTENCE = 6.0, 3
_HYSTERESIS = 1.4  # how far past the threshold a score must go to overturn the last verdict
_MOST_BUSES = 150  # beyond it, one fit takes gigabytes or hours


class TopologyIdentifier(MeterReader):
    """Finds which buses are joined by lines, from a sliding window of angles, and reports lines that open or close."""

    method: Literal["regression", "kernel", "partial_correlation", "concentration"] = "regression"
    """A regression of injections on angles; or, from angles alone, multi-kernel or linear partial correlations, or
    the concentration matrix."""
    window_scans: Annotated[int, Field(ge=4, le=100_000)] = 240
    """The number of scans of the meters that a fit uses. Scans with a missing reading are skipped."""
    refresh_scans: Annotated[int, Field(ge=1)] | None = None
    """The number of new scans between fits; by default a tenth of the window, or all of it for the kernel method."""
    threshold: Annotated[float, Field(gt=0, lt=1)] | None = None
    """The score above which a pair counts as joined; by default 0.035, 0.5, 0.3 or 0.05, by method as listed."""
    kernel_norm: Annotated[float, Field(ge=1)] = 1.5
    """The p of the norm that bounds the kernels' weights: 1 picks few kernels, and inf weighs all alike."""
    ridge: Annotated[float, Field(ge=1e-8, allow_inf_nan=False)] = 1.0
    """The regularisation of the kernel regressions."""

    score = Output(
        "", math.nan, doc="For each pair of buses, the evidence of a line, up to 1; NaN until the first fit."
    )
    connected = Output("", math.nan, doc="1 for each pair that is taken to be joined, otherwise 0.")
    auc = Output("", math.nan, size=1, doc="The area under the ROC curve of the scores, against the true lines.")
    wrong_pairs = Output("", math.nan, size=1, doc="The number of pairs for which `connected` is wrong.")
    changes = Table({"time": "time", "pair": "text", "change": "text"}, doc="Each line found opened or closed.")
    scans = State(record=False, initial=[])
    model = State(record=False, initial=None)
    tally = State(
        record=False,
        initial={"taken": -1, "fresh": 0, "surprises": 0, "skipped": 0, "changes": 0, "fits": 0, "auc": 0.0},
    )

    def setup(self) -> None:
        meters, self._regresses = self._find_meters(), self.method == "regression"
        circuit = meters.model().circuit
        self._listen(("angle_deg", "p_kw") if self._regresses else ("angle_deg",))
        if self._regresses and circuit.energized.size > len(metered := self._metered("p_kw")):
            fix = 'set injections = "all" there, or choose a method that needs angles alone'
            raise InputError(f"'{self.meters}' reads the injection at {len(metered)} nodes only; {fix}", key="method")
        if any("." in label for label in meters.labels):
            raise InputError("its feeder is solved by phase, and these methods need a balanced network", key="meters")
        # Angles are measured from a source, whose own is constant and so has no correlations.
        sources = [] if self._regresses else circuit.sources.tolist()
        self._buses = np.array([node for node in range(len(meters.labels)) if node not in sources])
        names, angles = [meters.labels[node] for node in self._buses], self._metered("angle_deg")
        if lacking := [name for name in names if name not in angles]:
            raise InputError(
                f"'{self.meters}' reads no angle at {lacking[0]}; set angles = \"all\" there", key="meters"
            )
        if len(names) < 3:
            raise InputError(f"its feeder has {len(names)} buses to compare, and 3 is the least", key="meters")
        if len(names) > _MOST_BUSES and self.method in ("regression", "kernel"):
            fix = f'takes up to {_MOST_BUSES} buses, and this feeder has {len(names)}; choose "concentration"'
            raise InputError(fix, key="method")
        if self.window_scans < 2 * len(names):
            self.problem("window_scans", f"is too short for {len(names)} buses; give it {2 * len(names)} scans or more")
        for key in ("kernel_norm", "ridge"):
            if self.method != "kernel" and getattr(self, key) != getattr(TopologyIdentifier, key):
                self.notice(f"{key} is not used by the method {self.method}")
        self._columns = np.array([angles.index(name) for name in names])
        if self._regresses:
            self._columns = np.r_[self._columns, [len(angles) + metered.index(name) for name in names]]
        self._names, self._pairs = names, np.triu_indices(len(names), 1)
        self.labels = [f"{names[i]}-{names[j]}" for i, j in zip(*self._pairs, strict=True)]
        self._refresh = self.refresh_scans or (
            self.window_scans if self.method == "kernel" else max(self.window_scans // 10, 1)
        )
        self._threshold = self.threshold or _THRESHOLDS[self.method]
        self._known: tuple[object, Mask] = None, np.zeros(0, bool)
        self._at_start = self._lines()
        if self.clock.duration_ns <= (self.window_scans - 1) * max(self.every_ns, meters.every_ns):
            self.notice(
                f"the run ends before a window of {self.window_scans} scans is full, so nothing will be identified"
            )

    def _metered(self, port: str) -> list[str]:
        return self._meters.labels_of(port) if port in self._meters.parts else []

    def _lines(self) -> Mask:
        """The pairs that are truly joined. They serve to mark the result, and play no part in it."""
        if (circuit := self.network.circuit()) is not self._known[0]:
            y = abs(circuit.y[self._buses][:, self._buses].toarray())
            self._known = circuit, y[self._pairs] > 1e-9 * np.sqrt(np.outer(np.diag(y), np.diag(y)))[self._pairs]
        return self._known[1]

    def observe(self, now: float) -> None:
        (z, taken), tally, fitted = self._readings(), self.tally, False
        if taken > tally["taken"]:
            tally["taken"], scan = taken, z[self._columns]
            if np.isnan(scan).any():
                tally["skipped"] += 1
                if tally["skipped"] == self.window_scans:
                    why = "".join(f"; of the last, {count} {rule}" for rule, count in self._why_stale().items())
                    self.notice(f"as many scans as fill a window have been skipped, each for a missing reading{why}")
            else:
                fitted = self._take(scan)
        if np.isfinite(self.score[0]):
            lines = self._lines()
            self.auc = correlations.area_under_curve(self.score, lines)
            self.wrong_pairs = np.count_nonzero(self.connected != lines)
            if fitted and np.isfinite(self.auc[0]):
                tally["fits"] += 1
                tally["auc"] += float(self.auc[0])

    def _take(self, scan: Floats) -> bool:
        """Add a scan to the window, and fit it if that is due."""
        tally, count = self.tally, len(self._names)
        if self.scans:  # keep the angles continuous where they pass 180 degrees
            scan[:count] -= 360 * np.round((scan[:count] - self.scans[-1][:count]) / 360)
        self.scans = [*self.scans[1 - self.window_scans :], scan]
        tally["fresh"] += 1
        if self.model is not None:
            self._watch(scan[:count], scan[count:])
        # After a change, a quick answer from a quarter of the window is worth more than the old one.
        needed = self.window_scans if np.isnan(self.score[0]) else max(self.window_scans // 4, 2 * count)
        if tally["surprises"] or len(self.scans) < needed or (tally["fresh"] < self._refresh and self._has_fit()):
            return False
        tally["fresh"] = 0
        self._publish(self._fit(np.array(self.scans))[self._pairs])
        return True

    def _has_fit(self) -> bool:
        return self.model is not None if self._regresses else not np.isnan(self.score[0])

    def _watch(self, angles: Floats, injections: Floats) -> None:
        """Start the window afresh when the fitted model stops explaining the scans: a mixed window fits neither."""
        b, offset, spread = self.model
        off_kw = abs(injections - correlations.line_powers(b, angles) - offset)
        self.tally["surprises"] = self.tally["surprises"] + 1 if (off_kw > _SURPRISE * spread).any() else 0
        if self.tally["surprises"] == _PERSISTENCE:
            ends = [self._names[bus] for bus in np.argsort(-off_kw)[:2] if off_kw[bus] > _SURPRISE * spread[bus]]
            where = " and ".join(sorted(ends, key=self._names.index)) or self._names[int(np.argmax(off_kw / spread))]
            self.log(f"the readings no longer fit the lines found, above all at {where}")
            self.scans, self.model, self.tally["surprises"] = self.scans[-_PERSISTENCE:], None, 0

    def _point_out_still_buses(self, scans: Floats) -> None:
        port, what = ("p_kw", "injection") if self._regresses else ("angle_deg", "angle")
        noise = self._meters.deviations[self._meters.parts[port]][0]
        if (still := scans[:, -len(self._names) :].std(axis=0) < 2 * noise).any():
            bus = self._names[int(still.argmax())]
            self.notice(f"the {what} at bus {bus} varies too little against its noise, so its lines may be wrong")

    def _fit(self, scans: Floats) -> Floats:
        self._point_out_still_buses(scans)
        if self.method == "kernel":
            return correlations.kernel_correlation(scans, self.kernel_norm, self.ridge)
        if self.method == "partial_correlation":
            return correlations.partial_correlation(scans)
        if self.method == "concentration":
            return correlations.concentration(scans)
        angles, injections = np.hsplit(scans, 2)
        b, offset = correlations.fit_susceptances(angles, injections)
        self.model = b, offset, np.maximum((injections - correlations.line_powers(b, angles)).std(axis=0), 1e-6)
        return correlations.susceptance_shares(b)

    def _publish(self, score: Floats) -> None:
        connected = score > self._threshold * _HYSTERESIS ** np.nan_to_num(1 - 2 * self.connected)
        for pair in np.flatnonzero(connected == 1 - self.connected):  # none while `connected` is NaN
            change = "closed" if connected[pair] else "opened"
            self.changes.append(time=self.clock.now_ns, pair=self.labels[pair], change=change)
            self.tally["changes"] += 1
            if self._regresses:  # the other methods flicker too much for the log
                self.log(f"line {self.labels[pair]} has {change}")
        self.score, self.connected = score, connected

    def summary(self) -> Mapping[str, float | int | None]:
        tally = self.tally
        return {
            "auc_mean": tally["auc"] / tally["fits"] if tally["fits"] else None,
            "wrong_pairs_at_end": None if np.isnan(self.wrong_pairs[0]) else int(self.wrong_pairs[0]),
            "changes": tally["changes"],
            "skipped_scans": tally["skipped"],
        }

    def facts(self) -> Mapping[str, Any]:
        lines = [label for label, joined in zip(self.labels, self._at_start, strict=True) if joined]
        return {"identification": self.method, "threshold": self._threshold, "lines": lines}
