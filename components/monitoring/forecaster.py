"""The `state_forecaster` component."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from cosim import Component, Input, InputError, Output, State

from ..grid import Feeder
from .estimator import StateEstimator
from .measurement import phasors, state_error
from .networks import FORECASTS, Arrays, as_phasors, rectangular
from .weights import Weights, choose_weights, signature_of

_LONGEST_COAST = 10  # a model that feeds on itself drifts, and may grow without bound


class StateForecaster(Component):
    """Forecasts every node's voltage one period ahead."""

    source: str
    """The name of the `state_estimator` to follow, or of a feeder with `angles = true`, for the true voltages."""
    method: Literal["rnn", "var", "persistence"] | None = None
    """A deep RNN, VAR(1) or the last state; by default the best in training, or without weights the last state."""
    weights: str | list[str] | None = None
    """A file from `cosim train`, or several, of which the first that fits the grid and the period is used."""

    v_pu = Input("pu", doc="The source's magnitudes. If NaN, the forecast goes on from itself for up to ten steps.")
    angle_deg = Input("deg", doc="The source's angles.")
    next_v_pu = Output("pu", math.nan, doc="Each node's magnitude, as forecast for the next step.")
    next_angle_deg = Output("deg", math.nan, doc="Each node's angle, as forecast for the next step.")
    error_pu = Output("pu", math.nan, size=1, doc="The normalised RMSE of the forecast that was made for this step.")
    coasted = State(record=False, initial=0)
    history = State(record=False, initial=None)
    tally = State(record=False, initial={"forecasts": 0, "sum": 0.0, "worst": 0.0})

    def setup(self) -> None:
        source = self.component(self.source, key="source")
        if isinstance(source, StateEstimator):
            self._network = source.network
            if source.forecaster == self.name and source.every_ns != self.every_ns:
                self.problem("every", f"'{self.source}' needs a forecast for each step; give both the same `every`")
        elif isinstance(source, Feeder) and source.angles:
            self._network = source
        else:
            raise InputError(
                f"'{self.source}' is neither a state_estimator nor a feeder with angles = true", key="source"
            )
        self.labels = self.nodes = source.labels
        for port in ("v_pu", "angle_deg"):
            self.connect(port, f"{self.source}.{port}")
        self._method: str = self.method or "persistence"
        self._lags = 1
        self._model: Arrays = {}
        if self.weights is None:
            if self._method != "persistence":
                raise InputError(f"missing; the method {self.method} needs a file from `cosim train`", key="weights")
        elif self.method == "persistence":
            self.notice("weights are not used by the method persistence")
        else:
            weights = choose_weights(self, self.weights, self._objection)
            self._method = self.method or weights.best
            self._model = weights.models.get(self._method, {})
            self._lags = weights.lags if self._method == "rnn" else 1

    def _objection(self, weights: Weights) -> str | None:
        if reason := weights.other_grid(self.labels, signature_of(self._network.circuit())):
            return reason
        if (self.method or "var") not in weights.models:
            return f"holds no {self.method or 'forecast'}"
        if weights.every_ns != self.every_ns:
            return f"was trained on steps of {weights.every_ns / 1e9:g} s, and these are {self.every_ns / 1e9:g} s"
        return None

    def observe(self, now: float) -> None:
        forecast = phasors(self.next_v_pu, self.next_angle_deg)
        self.error_pu = error = state_error(forecast, self._network.phasors())
        if math.isfinite(error):
            self.tally["forecasts"] += 1
            self.tally["sum"] += error
            self.tally["worst"] = max(self.tally["worst"], error)
        v = phasors(self.v_pu, self.angle_deg)
        self.coasted = 0 if np.isfinite(v).all() else self.coasted + 1
        state = rectangular(forecast if self.coasted else v)
        if self.coasted > _LONGEST_COAST or not np.isfinite(state).all():
            self.history, self.next_v_pu, self.next_angle_deg = None, math.nan, math.nan
            return
        # Until there is a history, the first state stands for those before it.
        self.history = np.vstack(
            [np.tile(state, (self._lags - 1, 1)) if self.history is None else self.history[1:], state]
        )
        forecast = as_phasors(FORECASTS[self._method](self._model, self.history))
        self.next_v_pu, self.next_angle_deg = abs(forecast), np.angle(forecast, deg=True)

    def summary(self) -> Mapping[str, float | None]:
        tally, count = self.tally, self.tally["forecasts"]
        return {
            "error_mean_pu": tally["sum"] / count if count else None,
            "error_max_pu": tally["worst"] if count else None,
        }

    def facts(self) -> Mapping[str, Any]:
        return {"forecasting": self._method}
