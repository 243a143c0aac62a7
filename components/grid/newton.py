"""Newton's method for balanced networks whose generators hold their voltage, such as IEEE 14 to 118."""

import numpy as np

from ..arrays import Complexes, Mask, Records
from .network import CONSUMER, POWER, PRODUCER, Network
from .power_flow import GENERATION_KW, LOAD_KW, LOSS_KW, SOURCE_KVAR, SOURCE_KW, UNSERVED_KW
from .solver import Solver

_MOST_ITERATIONS = 30


def suits_newton(network: Network) -> bool:
    """Whether such generators are all that the kernel lacks, every load draws constant power, and `Newton`
    reproduces pandapower's solution."""
    only_held = 0 < len(network.held) == len(network.beyond_kernel)
    if not (only_held and network.balanced and (network.loads["model"] == POWER).all()):
        return False
    # The network may carry options of its own, such as reactive limits or a distributed slack.
    newton = Newton(network, network.loads[:0], 1e-9)
    return newton.solve(1.0) > 0 and bool(abs(newton.v - network.snapshot).max() < 1e-6)


class Newton(Solver):
    """Solves `v * conj(y @ v) = s` in polar form, always from the model's own solution, so that no result depends on
    an earlier one. As in pandapower's default, the generators have no limits on reactive power."""

    def __init__(self, network: Network, devices: Records, tolerance: float) -> None:
        super().__init__(network, devices, tolerance)
        self._held = np.array([source.nodes[0] for source in network.held])
        self._slack = np.array([source.nodes[0] for source in network.sources])
        self._held_kw, self._seen, self._worst = np.array(network.held_kw), -1, 0

    def _drawn(self, scale: float) -> Complexes:
        loads = self.loads
        p, q = self.factors[:, loads["owner"]] * [loads["p"], loads["q"]]
        kva: Complexes = (p + 1j * q) * np.where(loads["scaled"], scale, 1.0) * loads["supplied"]
        return kva

    def _injected(self, scale: float) -> Complexes:
        kva = np.zeros(self.network.ground, complex)
        np.subtract.at(kva, self.loads["high"], self._drawn(scale))
        np.add.at(kva, self._held, self._held_kw)
        return kva

    def _lay_out(self) -> None:
        """Find where the derivatives of p and q by angle and magnitude go in the Jacobian."""
        count = self.network.ground
        self._seen, self._y = self.revision, self.admittance()
        self._entries = entries = self._y.tocoo()
        self._free: Mask = np.tile(self.energized[:-1], 2)
        self._free[np.r_[self._slack, self._slack + count, self._held + count]] = False
        row, column = np.r_[entries.row, :count], np.r_[entries.col, :count]
        rows, columns = np.r_[row, row, row + count, row + count], np.tile(np.r_[column, column + count], 2)
        self._kept, place = self._free[rows] & self._free[columns], np.cumsum(self._free) - 1
        self._places = place[rows[self._kept]], place[columns[self._kept]]

    def solve(self, scale: float) -> int:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        if self._seen != self.revision:
            self._lay_out()
        network, entries, free, wanted = self.network, self._entries, self._free, self._injected(scale)
        start = np.where(network.snapshot[:-1] == 0, 1.0, network.snapshot[:-1])
        start[self._held] *= [source.set_pu for source in network.held] / abs(start[self._held])
        start[self._slack] = self.source_pu * [source.phasors[0] for source in network.sources]
        state, size = np.r_[np.angle(start), np.log(abs(start))], int(free.sum())
        moved = np.inf if size else 0.0
        for iteration in range(_MOST_ITERATIONS):
            v = np.exp(state[network.ground :] + 1j * state[: network.ground]) * self.energized[:-1]
            if moved < self.tolerance:
                self.v[:-1] = v
                return max(iteration, 1)
            kva, terms = v * (self._y @ v).conj(), v[entries.row] * (entries.data * v[entries.col]).conj()
            by_angle, by_size = 1j * np.r_[-terms, kva], np.r_[terms, kva]
            values = np.concatenate([by_angle.real, by_size.real, by_angle.imag, by_size.imag])[self._kept]
            mismatch = np.r_[(wanted - kva).real, (wanted - kva).imag][free]
            self._worst = int(np.flatnonzero(free)[np.argmax(abs(mismatch))]) % network.ground
            try:
                step = splu(csc_array((values, self._places), shape=(size, size))).solve(mismatch)
            except RuntimeError:  # the Jacobian is singular
                break
            moved = abs(step).max()
            if not np.isfinite(moved):
                break
            state[free] += step / max(moved, 1.0)
        return -_MOST_ITERATIONS

    def balance(self, scale: float) -> None:
        v, drawn = self.v[:-1], np.bincount(self.loads["role"], self._drawn(scale).real, 3)
        drawn[PRODUCER] -= self._held_kw @ self.energized[self._held]
        source = (v * (self._y @ v).conj() - self._injected(scale))[np.unique(self._slack)].sum()
        self.totals[[SOURCE_KW, SOURCE_KVAR]] = source.real, source.imag
        self.totals[[LOAD_KW, GENERATION_KW]] = drawn[CONSUMER], -drawn[PRODUCER]
        self.totals[[LOSS_KW, UNSERVED_KW]] = source.real - drawn.sum(), self.unserved_kw(scale)

    def failure(self, iterations: int) -> str:
        worst = self.network.labels[self._worst]
        return f"the power flow did not converge in {iterations} iterations: bus {worst} has the largest mismatch"
