"""The `central_voltage` controller."""

from typing import Annotated

import numpy as np
from numba import njit
from numpy.typing import NDArray
from pydantic import Field

from cosim import Controller, Input, InputError, Output, State

from .device import GridDevice
from .linear import LinearModel

Floats = NDArray[np.float64]

_SUPPLIED_PU = 0.5
_MODEL_ERROR = 0.03  # as a share of the disturbances; without it, small differences between neighbours are magnified


def interpolation(model: LinearModel, lighter: LinearModel, rating_kva: Floats) -> Floats:
    """The matrix that turns departures from the model's squared voltages at the devices into those at all nodes.

    It is the best linear estimate if the departures come from unknown powers at the devices, of the size of their
    ratings, and from a common change in the feeder's own loads, of the size of that from `model` to `lighter`.
    """
    at_devices = np.column_stack([model.r * rating_kva, model.x * rating_kva, lighter.v_squared - model.v_squared])
    at_nodes = np.column_stack(
        [model.r_nodes * rating_kva, model.x_nodes * rating_kva, lighter.v_squared_nodes - model.v_squared_nodes]
    )
    covariance = at_devices @ at_devices.T
    covariance += _MODEL_ERROR**2 * covariance.diagonal().mean() * np.eye(len(covariance))
    return np.asarray(np.linalg.solve(covariance, at_devices @ at_nodes.T).T, dtype=float)


@njit(cache=True)
def minimise_in_box(hessian: Floats, slope: Floats, limit: Floats, q: Floats) -> None:
    """Minimise q' hessian q / 2 + slope' q over |q| <= limit, by exact steps in one coordinate at a time, from `q`."""
    size = q.size
    gradient = slope.copy()
    for row in range(size):
        for column in range(size):
            gradient[row] += hessian[row, column] * q[column]
    for _ in range(10_000):
        settled = True
        for row in range(size):
            wanted = min(max(q[row] - gradient[row] / hessian[row, row], -limit[row]), limit[row])
            change, q[row] = wanted - q[row], wanted
            if change != 0.0:
                settled &= abs(change) <= 1e-6 * limit[row]
                for column in range(size):
                    gradient[column] += hessian[row, column] * change
        if settled:
            return


class CentralVoltage(Controller):
    """Central voltage control: from every inverter's reading, the reactive powers that flatten the whole feeder."""

    v_ref_pu: Annotated[float, Field(ge=0.5, le=1.5)] = 1.0
    """The voltage to aim for at every node."""
    effort_pu: Annotated[float, Field(ge=1e-4, le=1)] = 0.003
    """The RMS voltage error that costs as much as every inverter giving its whole rating as reactive power."""
    gain: Annotated[float, Field(gt=0, le=1)] = 0.7
    """How far each new reading moves the estimate. Lower it where readings and commands are often lost or late."""

    v_pu = Input("pu", doc="Each inverter's own voltage.")
    q_kvar = Input("kvar", doc="Its reactive power at that voltage.")
    q_max_kvar = Input("kvar", doc="The reactive power that it has on offer.")
    q_set_kvar = Output("kvar", doc="Reactive power to inject; negative absorbs.")
    departure = State(
        record=False, doc="How far each squared voltage would be from the model's with no reactive power."
    )
    read_ns = State(record=False, doc="When the last reading used from each inverter was sent.")

    def setup(self) -> None:
        fleets = [fleet for fleet in self.controlled if isinstance(fleet, GridDevice) and fleet.inverter]
        for fleet in self.controlled:
            if fleet not in fleets or not hasattr(fleet, "rating_kva"):
                raise InputError(f"'{fleet.name}' has no inverters; name solar, batteries or wind", key="controls")
        if not fleets:
            raise InputError("missing; name the solar, batteries or wind to control", key="controls")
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
        self._model = model
        self._hessian = x_nodes.T @ x_nodes / len(error) + np.diag((self.effort_pu / rating) ** 2 / len(rating))
        self._slope, self._slope_change = x_nodes.T @ error / len(error), x_nodes.T @ spread / len(error)

    def initialize(self) -> None:
        self.departure, self.read_ns = np.zeros(len(self.labels)), np.full(len(self.labels), -1, np.int64)

    def step(self, now: float) -> None:
        # A reading that is held because its successor was lost says nothing of the reactive power given since.
        sent_ns = self.written_ns("v_pu")
        fresh = (sent_ns != self.read_ns) & (self.v_pu > _SUPPLIED_PU)
        self.read_ns[:] = sent_ns
        seen = self.v_pu**2 - self._model.v_squared - self._model.x @ self.q_kvar
        self.departure += np.where(fresh, self.gain * (seen - self.departure), 0.0)
        slope = self._slope + self._slope_change @ self.departure
        minimise_in_box(self._hessian, slope, self.q_max_kvar, self.q_set_kvar)
