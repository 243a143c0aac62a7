"""The `central_voltage` controller."""

from typing import Annotated

import numpy as np
from numba import njit
from pydantic import Field

from cosim import Controller, Input, InputError, Output, State

from ..arrays import Floats
from .device import controlled_inverters
from .linear import LinearModel

_SUPPLIED_PU = 0.5
_SOURCE_ERROR_PU = 0.02
_MODEL_ERROR_PU = 0.001  # without it, small differences between neighbours' readings would be magnified


def interpolation(model: LinearModel, lighter: LinearModel, rating_kva: Floats) -> Floats:
    """The matrix that turns departures from the model's squared voltages at the devices into those at all nodes.

    It is the best linear estimate if the departures have these independent causes: unknown powers at the devices, of
    a tenth of their ratings; a change in the feeder's own loads, of the size of that from `model` to `lighter`; and
    a change in the source's voltage.
    """
    unknown_kva = 0.1 * rating_kva

    def effects(r: Floats, x: Floats, v_squared: Floats, v_squared_lighter: Floats) -> Floats:
        common = (v_squared_lighter - v_squared, 2 * _SOURCE_ERROR_PU * v_squared)
        return np.column_stack([r * unknown_kva, x * unknown_kva, *common])

    at_devices = effects(model.r, model.x, model.v_squared, lighter.v_squared)
    at_nodes = effects(model.r_nodes, model.x_nodes, model.v_squared_nodes, lighter.v_squared_nodes)
    covariance = at_devices @ at_devices.T + (2 * _MODEL_ERROR_PU) ** 2 * np.eye(len(at_devices))
    return np.asarray(np.linalg.solve(covariance, at_devices @ at_nodes.T).T, dtype=float)


@njit(cache=True)
def _sweep(hessian: Floats, gradient: Floats, limit: Floats, q: Floats) -> bool:
    """Minimise in each coordinate in turn, keeping `gradient` up to date; return whether nothing moved."""
    settled = True
    for row in range(q.size):
        wanted = min(max(q[row] - gradient[row] / hessian[row, row], -limit[row]), limit[row])
        change, q[row] = wanted - q[row], wanted
        if change != 0.0:
            settled &= abs(change) <= 1e-9 * limit[row]
            for column in range(q.size):
                gradient[column] += hessian[row, column] * change
    return settled


def minimise_in_box(hessian: Floats, slope: Floats, limit: Floats, q: Floats) -> None:
    """Minimise q' hessian q / 2 + slope' q over |q| <= limit, in place, starting from `q`.

    A sweep over the coordinates finds which are at their limits, and a Newton step, shortened until it helps, moves the
    others together. Sweeps alone take thousands of passes, since neighbouring inverters have much the same effect.
    """
    gradient = hessian @ q + slope
    for _ in range(200):
        if _sweep(hessian, gradient, limit, q):
            return
        free = np.flatnonzero(np.abs(q) < limit)
        rows, room = hessian[free], limit[free]
        block = rows[:, free]
        direction = np.linalg.solve(block, gradient[free])
        for halvings in range(30):
            step = np.minimum(np.maximum(q[free] - direction / 2**halvings, -room), room) - q[free]
            if step @ (gradient[free] + block @ step / 2) <= 0:
                q[free] += step
                gradient += step @ rows
                break


class CentralVoltage(Controller):
    """Central voltage control: from every inverter's reading, the reactive powers that flatten the whole feeder."""

    v_ref_pu: Annotated[float, Field(ge=0.5, le=1.5)] = 1.0
    """The voltage to aim for at every node."""
    effort_pu: Annotated[float, Field(ge=1e-4, le=1)] = 0.003
    """The RMS voltage error that costs as much as every inverter giving its whole rating as reactive power."""
    gain: Annotated[float, Field(gt=0, le=1)] = 0.5
    """How far each new reading moves the estimate. Lower it where readings and commands are often lost or late."""

    v_pu = Input("pu", doc="Each inverter's own voltage.")
    p_kw = Input("kW", doc="Its active power at that voltage.")
    q_kvar = Input("kvar", doc="Its reactive power at that voltage.")
    q_max_kvar = Input("kvar", doc="The reactive power that it has on offer.")
    q_set_kvar = Output("kvar", doc="Reactive power to inject; negative absorbs.")
    departure = State(record=False, doc="How far each inverter's squared voltage is from the model's.")
    read_ns = State(record=False, doc="When the last reading used from each inverter was sent.")

    def setup(self) -> None:
        fleets = controlled_inverters(self)
        feeder = fleets[0].network
        if feeder is None or any(fleet.network is not feeder for fleet in fleets):
            raise InputError("needs inverters that are all on one feeder; set their `feeder`", key="controls")
        rating = np.concatenate([fleet.each("rating_kva") for fleet in fleets])
        model = feeder.linear_model(fleets, 1.0)
        if not model.x.any():
            raise InputError("none of these inverters has a supply, so none can move a voltage", key="controls")

        # Squared voltages move twice as far as voltages, hence the halves.
        x_nodes = model.x_nodes[model.watched] / 2
        spread = interpolation(model, feeder.linear_model(fleets, 0.5), rating)[model.watched] / 2
        error = (model.v_squared_nodes[model.watched] - self.v_ref_pu**2) / 2
        injects = np.concatenate([np.full(len(fleet.labels), 1.0 if fleet.generates else -1.0) for fleet in fleets])
        self._model, self._r = model, model.r * injects
        self._slope_per_kw = x_nodes.T @ (model.r_nodes[model.watched] * injects / 2) / len(error)
        self._hessian = x_nodes.T @ x_nodes / len(error) + np.diag((self.effort_pu / rating) ** 2 / len(rating))
        self._slope, self._slope_change = x_nodes.T @ error / len(error), x_nodes.T @ spread / len(error)

    def initialize(self) -> None:
        self.departure, self.read_ns = np.zeros(len(self.labels)), np.full(len(self.labels), -1, np.int64)

    def step(self, now: float) -> None:
        # A reading that is held because its successor was lost says nothing of the reactive power given since.
        sent_ns = self.written_ns("v_pu")
        fresh = (sent_ns != self.read_ns) & (self.v_pu > _SUPPLIED_PU)
        self.read_ns[:] = sent_ns
        seen = self.v_pu**2 - self._model.v_squared - self._r @ self.p_kw - self._model.x @ self.q_kvar
        self.departure += np.where(fresh, self.gain * (seen - self.departure), 0.0)
        slope = self._slope + self._slope_per_kw @ self.p_kw + self._slope_change @ self.departure
        minimise_in_box(self._hessian, slope, self.q_max_kvar, self.q_set_kvar)
