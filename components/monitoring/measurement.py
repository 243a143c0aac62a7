"""What a set of meters reads as a function of the node voltages, and how that changes with them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Complexes, Floats, Indices
from ..kernels import compiled

if TYPE_CHECKING:
    from ..grid import Circuit

PORTS = ("v_pu", "angle_deg", "p_kw", "q_kvar", "flow_kw", "flow_kvar")
MAGNITUDE, ANGLE, ACTIVE, REACTIVE = range(4)
_KINDS = dict(zip(PORTS, (MAGNITUDE, ANGLE, ACTIVE, REACTIVE, ACTIVE, REACTIVE), strict=True))


def state_error(v: Complexes, truth: Complexes) -> float:
    """The normalised RMSE of L. Zhang (2019): the Euclidean distance over the number of nodes."""
    return float(np.linalg.norm(v - truth)) / len(truth)


def phasors(v_pu: Floats, angle_deg: Floats) -> Complexes:
    return np.asarray(v_pu * np.exp(1j * np.radians(angle_deg)), complex)


@compiled
def _linearise(
    state: Floats,
    kinds: Indices,
    nodes: Indices,
    starts: Indices,
    others: Indices,
    y: Complexes,
    columns: Indices,
    first: Indices,
    values: Floats,
    band: Floats,
) -> None:
    """Write each reading into `values` and, if `band` has rows, its derivatives from column `first` on."""
    count = len(state) // 2
    turn = np.exp(1j * state[:count])
    for m in range(len(kinds)):
        n, kind = nodes[m], kinds[m]
        v, current = state[count + n] * turn[n], 0j
        for k in range(starts[m], starts[m + 1]):
            current += y[k] * state[count + others[k]] * turn[others[k]]
        part = 1.0 + 0j if kind == ACTIVE else -1j  # the reactive power is the real part of -j s
        if kind == MAGNITUDE:
            values[m], by_angle, by_size = abs(state[count + n]), 0.0, math.copysign(1.0, state[count + n])
        elif kind == ANGLE:
            values[m], by_angle, by_size = math.degrees(math.atan2(v.imag, v.real)), 180 / math.pi, 0.0
        else:
            own = part * turn[n] * current.conjugate()
            values[m], by_angle, by_size = state[count + n] * own.real, -state[count + n] * own.imag, own.real
        if len(band) == 0:
            continue
        for k in range(band.shape[1]):
            band[m, k] = 0.0
        for k in range(starts[m] - 1, starts[m + 1]):  # the meter's own node, then those that its current involves
            if k >= starts[m]:
                n = others[k]
                term = part * v * (y[k] * turn[n]).conjugate()
                by_angle, by_size = state[count + n] * term.imag, term.real
            if columns[n] >= 0:
                band[m, columns[n] - first[m]] += by_angle
            if columns[count + n] >= 0:
                band[m, columns[count + n] - first[m]] += by_size


class MeasurementModel:
    """The readings `h(x)` of some meters on a circuit, where the state x is every angle (rad), then every magnitude.

    The sources' angles are known, and so is the zero voltage of a node that no source reaches. The other entries of
    the state are the unknowns, numbered so that the Jacobian is a narrow band.

    Attributes:
        columns: The number of each entry of the state among the unknowns, or -1.
        first: For each reading, the first unknown that it depends on.
        order: The readings by rising `first`.
    """

    def __init__(self, circuit: Circuit, places: Mapping[str, Indices]) -> None:
        """`places` has, for ports in `PORTS`, the metered nodes or branches; the readings follow in that order."""
        from scipy.sparse import csr_array, vstack
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        self.circuit, count = circuit, len(circuit.energized)
        self.kinds = np.concatenate([np.full(len(where), _KINDS[port]) for port, where in places.items()])
        nodes, currents = [], []
        for port, where in places.items():
            flow = port.startswith("flow")
            nodes.append(circuit.senders[where] if flow else where)
            rows = (circuit.y_branch if flow else circuit.y)[where]
            currents.append(rows if _KINDS[port] >= ACTIVE else csr_array(rows.shape, dtype=complex))
        y, node = csr_array(vstack(currents)), np.concatenate(nodes).astype(np.int64)
        self._terms = self.kinds, node, y.indptr.astype(np.int64), y.indices.astype(np.int64), y.data

        reading = np.r_[: len(node), np.repeat(np.arange(len(node)), np.diff(y.indptr))]
        touched = np.r_[node, y.indices]
        pattern = csr_array((np.ones(len(reading)), (reading, touched)), shape=y.shape)
        ordered = reverse_cuthill_mckee(csr_array(pattern.T @ pattern), symmetric_mode=True).astype(np.int64)
        unknown = np.tile(circuit.energized, 2)
        unknown[circuit.sources] = False
        entries = np.column_stack([ordered, ordered + count]).ravel()
        self.unknowns = entries[unknown[entries]]
        self.columns = np.full(2 * count, -1)
        self.columns[self.unknowns] = np.arange(len(self.unknowns))
        self.first, last = np.full(len(node), len(self.unknowns)), np.zeros(len(node), np.int64)
        for columns in (self.columns[touched], self.columns[touched + count]):
            np.minimum.at(self.first, reading[columns >= 0], columns[columns >= 0])
            np.maximum.at(last, reading, columns)
        self.order = np.argsort(self.first, kind="stable")
        self._width = max(int((last - self.first).max()) + 1, 1)
        self._angles = np.flatnonzero(self.kinds == ANGLE)

    def readings(self, v: Complexes) -> Floats:
        """What perfect meters would show at these voltages."""
        values = np.empty(len(self.kinds))
        _linearise(
            np.concatenate([np.angle(v), abs(v)]), *self._terms, self.columns, self.first, values, np.empty((0, 0))
        )
        return values

    def misfit(self, z: Floats, values: Floats) -> Floats:
        """`z - values`, the short way round for angles, and 0 where a reading is missing."""
        difference: Floats = z - values
        if len(self._angles):
            difference[self._angles] = (difference[self._angles] + 180) % 360 - 180
        difference[np.isnan(z)] = 0.0
        return difference

    def linearise(self, state: Floats, z: Floats) -> tuple[Floats, Floats]:
        """The misfit of the readings `z`, and the Jacobian of h: row m holds its entries from column `first[m]` on."""
        values, band = np.empty(len(z)), np.empty((len(z), self._width))
        _linearise(state, *self._terms, self.columns, self.first, values, band)
        return self.misfit(z, values), band

    def state_of(self, v: Complexes) -> Floats:
        """A state to start from: these voltages, but for what is known, and for nodes that they leave at 0."""
        circuit = self.circuit
        v = np.where(abs(v) > 0, v, self.flat)
        state: Floats = np.concatenate([np.angle(v), abs(v) * circuit.energized])
        state[circuit.sources] = np.angle(circuit.source_v)
        return state

    @cached_property
    def flat(self) -> Complexes:
        """The voltages of the unloaded network, which carry its phases and its transformers' ratios and shifts.

        Where line charging lifts them far, as on a grid that its generators no longer hold, the magnitudes are 1.
        """
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        circuit = self.circuit
        v, rest = np.zeros(len(circuit.energized), complex), circuit.energized.copy()
        v[circuit.sources], rest[circuit.sources] = circuit.source_v, False
        if rest.any():
            y = circuit.y[rest]
            leak = diags_array(np.full(rest.sum(), 1e-3))  # grounds a section that would float
            v[rest] = splu((y[:, rest] + leak).tocsc()).solve(-(y @ v))
        size = abs(v)
        flat: Complexes = np.exp(1j * np.angle(v)) * np.where(
            (size > 0.3) & (size.max() > 1.2), 1.0, np.maximum(size, 1e-3)
        )
        return flat

    def voltages(self, state: Floats) -> Complexes:
        angle, size = state.reshape(2, -1)
        v: Complexes = size * np.exp(1j * angle)
        return v
