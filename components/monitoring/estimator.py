"""The `state_estimator` component."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from cosim import Input, InputError, Output, State

from ..arrays import Complexes, Floats, Indices
from ..grid import GridDevice
from .fitting import gauss_newton, prox_linear, undetermined
from .measurement import MeasurementModel, phasors, state_error
from .meters import Share
from .networks import as_phasors, net_estimate, rectangular
from .reader import MeterReader
from .weights import Weights, choose_weights, reading_names, signature_of

# Noise alone leaves a residual below 1. Above this, something is wrong with the readings, the model or the start.
_SUSPECT = 3.0
_ABSURD = 10.0
_MEMORY = 0.9


class StateEstimator(MeterReader):
    """Estimates every node's voltage from a set of meters, for a controller to use in place of the truth."""

    method: Literal["least_squares", "least_absolute", "net"] | None = None
    """Gauss-Newton, the prox-linear method or the prox-linear net; by default the first, or with `weights` the net."""
    weights: str | list[str] | None = None
    """A file from `cosim train`, or several, of which the first that fits the grid and the meters is used."""
    forecaster: str | None = None
    """The name of a `state_forecaster`, whose forecast stands in for missing readings."""
    filled_max_share: Share = 0.5
    """The largest share of the readings that the forecast may stand in for; beyond it, none is filled in."""
    devices: str | list[str] = []
    """The fleets on the feeder whose own voltages `device_v_pu` gives, in this order."""

    forecast_v_pu = Input("pu", math.nan, phase="advance", wake=False, doc="The magnitudes forecast for this step.")
    forecast_angle_deg = Input("deg", math.nan, phase="advance", wake=False, doc="The angles forecast for this step.")
    v_pu = Output("pu", 1.0, doc="Each node's estimated magnitude; NaN while there is no estimate.")
    angle_deg = Output("deg", doc="Each node's estimated angle.")
    device_v_pu = Output("pu", 1.0, doc="The estimate of each device's `v_pu`, however it is connected.")
    valid = Output("", size=1, doc="1 if this step gave an estimate, otherwise 0.")
    missing = Output("", size=1, doc="The number of readings that are missing or stale.")
    residual = Output("", size=1, doc="RMS misfit of the readings, in standard deviations; near 1 for noise alone.")
    error_pu = Output("pu", size=1, doc="Distance from the true voltages over the number of nodes (normalised RMSE).")
    last = State(record=False, initial=None)
    rules_logged = State(record=False, initial=None)
    forecast_variance = State(record=False, initial=None)
    tally = State(record=False, initial={"estimates": 0, "no_estimate": 0, "filled": 0, "sum": 0.0, "worst": 0.0})

    def setup(self) -> None:
        meters = self._find_meters()
        self._listen()
        self.labels = self.nodes = meters.labels
        self._method = self.method or ("least_squares" if self.weights is None else "net")
        self._forecast: Complexes | None = None
        self._checked: tuple[MeasurementModel, bytes, Indices] | None = None
        self._trained_model = model = meters.model()
        for port in ("v_pu", "angle_deg"):
            if self.forecaster is None:
                self.omit(f"forecast_{port}")
            else:
                self.connect(f"forecast_{port}", f"{self.forecaster}.next_{port}")
        self._find_devices()
        if len(blind := undetermined(model, 1 / meters.deviations, model.flat)):
            found = f"{len(meters.deviations)} readings for {len(model.unknowns)} unknowns"
            self.problem("meters", f"{found} do not determine {self._name(blind)}; add flows or injections there")
        if self._method == "net":
            if self.weights is None:
                raise InputError("missing; the net needs a file from `cosim train`", key="weights")
            self._weights = choose_weights(self, self.weights, self._objection)
        elif self.weights is not None:
            self.notice(f"weights are not used by the method {self._method}")

    def _find_devices(self) -> None:
        names = [self.devices] if isinstance(self.devices, str) else self.devices
        if len(set(names)) < len(names):
            raise InputError("names a fleet twice", key="devices")
        fleets = [self.component(name, GridDevice, key="devices") for name in names]
        try:
            self._across = self.network.device_voltages(fleets)
        except InputError as error:
            raise InputError(*error.problems, key="devices") from None
        if fleets:  # labelled like the ports of a controller of these fleets
            labels = [f"{each.name}:" * (len(fleets) > 1) + label for each in fleets for label in each.labels]
            self.declare("device_v_pu", labels=labels)
        else:
            self.omit("device_v_pu")

    def _name(self, nodes: Indices) -> str:
        more = f" and {len(nodes) - 5} more" if len(nodes) > 5 else ""
        return f"the voltage at {', '.join(self.labels[node] for node in nodes[:5])}{more}"

    def _objection(self, weights: Weights) -> str | None:
        meters = self._meters
        if reason := weights.other_grid(self.labels, signature_of(meters.model().circuit)):
            return reason
        if "net" not in weights.models:
            return "holds no net for estimation"
        names = reading_names({port: meters.labels_of(port) for port in meters.parts})
        if names != weights.readings:
            odd = sorted(set(names) ^ set(weights.readings))
            return f"was trained on other meters ({f'only one set has {odd[0]}' if odd else 'their order differs'})"
        return None

    def advance(self, now: float) -> None:
        """Take the forecast before the forecaster, which reads this step's estimate, replaces it."""
        if self.forecaster is not None:
            forecast = phasors(self.forecast_v_pu, self.forecast_angle_deg)
            self._forecast = forecast if np.isfinite(forecast).all() else None

    def observe(self, now: float) -> None:
        model, (read, _) = self._meters.model(), self._readings()
        absent = np.isnan(read)
        weights = np.where(absent, 0.0, 1 / self._meters.deviations)
        z, all_weights = self._fill(model, read, weights)
        v, reason = self._estimate(model, z, all_weights)
        self.missing = absent.sum()
        if v is None:
            stale = self._why_stale()
            if self.valid[0] or self.rules_logged != list(stale):
                self.log("; ".join([f"no estimate: {reason}", *(f"{count} {rule}" for rule, count in stale.items())]))
                self.rules_logged = list(stale)
            self.notice("some steps have no estimate, so they hold NaN, with valid = 0; the log says why")
            self.tally["no_estimate"] += 1
            self.valid = 0.0
            self.v_pu = self.angle_deg = self.residual = self.error_pu = math.nan
            if self.devices:
                self.device_v_pu = math.nan
            return
        self.last, self.valid = rectangular(v), 1.0
        self.v_pu, self.angle_deg = abs(v), np.angle(v, deg=True)
        if self.devices:
            self.device_v_pu = self._across(v)
        self.residual = _mean_misfit(model, read, weights, v)
        if self._method == "net" and self.residual[0] > _SUSPECT:
            self.notice(
                f"some estimates miss the readings by over {_SUSPECT:g} standard deviations (see `residual`); "
                "the net is not robust to gross errors, nor to conditions unlike those of its training"
            )
        self.error_pu = error = state_error(v, self.network.phasors())
        self.tally["filled"] += int(np.count_nonzero(all_weights[absent]))
        if math.isfinite(error):  # a feeder that has diverged has no true state
            self.tally["estimates"] += 1
            self.tally["sum"] += error
            self.tally["worst"] = max(self.tally["worst"], error)

    def _fill(self, model: MeasurementModel, z: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Put the forecast in place of missing readings, weighted by how well it has foretold each of them lately."""
        if self._forecast is None:
            return z, weights
        expected, absent, deviations = model.readings(self._forecast), np.isnan(z), self._meters.deviations
        squares = model.misfit(z, expected) ** 2
        before = (10 * deviations) ** 2 if self.forecast_variance is None else self.forecast_variance
        self.forecast_variance = np.where(absent, before, _MEMORY * before + (1 - _MEMORY) * squares)
        if absent.mean() > self.filled_max_share:
            return z, weights
        return np.where(absent, expected, z), np.where(absent, 1 / np.maximum(np.sqrt(before), deviations), weights)

    def _estimate(self, model: MeasurementModel, z: Floats, weights: Floats) -> tuple[Complexes | None, str]:
        if self._method == "net" and weights.all() and self._is_as_trained(model):
            return net_estimate(self._weights.models["net"], z), ""
        if self._method == "net":
            why = "after a switch has moved" if weights.all() else "where readings are missing and not filled"
            self.notice(f"least squares stands in for the net {why}")
        key = (weights > 0).tobytes()
        if self._checked is None or self._checked[:2] != (model, key):
            self._checked = model, key, undetermined(model, (weights > 0) / self._meters.deviations, model.flat)
        if len(blind := self._checked[2]):
            return None, f"{np.count_nonzero(weights)} of {len(z)} readings do not determine {self._name(blind)}"
        fit, power = (prox_linear, 1) if self._method == "least_absolute" else (gauss_newton, 2)
        best, lowest = None, math.inf
        # A warm start can lead to a poor local minimum, and would then keep every later step there.
        for start in [model.flat] if self.last is None else [as_phasors(self.last), model.flat]:
            if (v := fit(model, z, weights, start)) is not None and (
                cost := _mean_misfit(model, z, weights, v, power)
            ) < lowest:
                best, lowest = v, cost
            if lowest < _SUSPECT:
                break
        if best is None:
            return None, "the iterations did not converge"
        if np.median((weights * abs(model.misfit(z, model.readings(best))))[weights > 0]) > _ABSURD:
            return None, f"the best state found misses most readings by over {_ABSURD:g} standard deviations"
        return best, ""

    def _is_as_trained(self, model: MeasurementModel) -> bool:
        """Whether the same branches are closed as at the start. Taps may move, as they did in training."""
        if model is not self._trained_model:
            if ((model.circuit.y_branch != 0) != (self._trained_model.circuit.y_branch != 0)).nnz:
                return False
            self._trained_model = model
        return True

    def summary(self) -> Mapping[str, float | int | None]:
        tally, count = self.tally, self.tally["estimates"]
        return {
            "error_mean_pu": tally["sum"] / count if count else None,
            "error_max_pu": tally["worst"] if count else None,
            "steps_without_estimate": tally["no_estimate"],
            **({"filled_readings": tally["filled"]} if self.forecaster else {}),
        }

    def facts(self) -> Mapping[str, Any]:
        return {"estimation": self._method, "meters": self.meters}


def _mean_misfit(model: MeasurementModel, z: Floats, weights: Floats, v: Complexes, power: int = 2) -> float:
    """The power mean of the weighted misfits of the readings that are there."""
    sizes = weights * abs(model.misfit(z, model.readings(v)))
    return math.pow((sizes**power).sum() / max(np.count_nonzero(weights), 1), 1 / power)
