"""A network in one state of its switches and taps, solved again and again as its loads change."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Complexes, Floats, Indices, Mask, Records
from .network import (
    CONSUMER,
    CURRENT,
    DEVICE,
    EXPONENTIAL,
    FIXED_KVAR,
    FIXED_REACTANCE,
    IMPEDANCE,
    MOTOR,
    POLYNOMIAL,
    Network,
)
from .power_flow import DRAW, PIVOT, balance, iterate
from .sparse_lu import factorise, substitute
from .topology import energized_nodes, layout_of, with_open

QUICK_ITERATIONS = 100
PATIENT_ITERATIONS = 1000


def impedance_share(loads: Records) -> Floats:
    """The part of each load's rated admittance that best stands in for it: half the exponent of its voltage."""
    model, terms = loads["model"], loads["terms"]
    models = [model == IMPEDANCE, model == CURRENT, model == EXPONENTIAL, model == POLYNOMIAL]
    return np.select(models, [1.0, 0.5, terms[:, 0] / 2, terms[:, 0] + terms[:, 1] / 2])


class Solver:
    """Runs the kernel. The factors of the matrix follow from the switches and taps alone, whatever came before.

    Attributes:
        v: The node voltages, then ground. Each solve starts from them.
        factors: Two rows that multiply the p and q of each of the network's loads, and then of each device.
        energized: The nodes that a source reaches, then ground.
        coupled: Those, and the nodes with an induced voltage. All others are at 0.
        totals: The powers that `balance` adds up.
        hour: The time in the model's shapes, for a solver that reads them itself.
        y: The present admittances, laid out as in `Layout`.
        revision: Counts the changes of `y`.
    """

    def __init__(self, network: Network, devices: Records | None = None, tolerance: float = 1e-8) -> None:
        self.network, self.tolerance = network, tolerance
        self.layout = layout = layout_of(network)
        self.loads = np.concatenate([network.loads, network.loads[:0] if devices is None else devices])
        self.loads = self.loads.astype(network.loads.dtype)  # joining record arrays drops their padding
        self.draws = np.zeros(len(self.loads), DRAW)
        self.factors = np.ones((2, int(self.loads["owner"].max()) + 1 if len(self.loads) else 0))
        self.factors[:, len(network.owners) :] = 0.0
        self.v = np.zeros(network.ground + 1, complex)
        self.totals = np.zeros(6)
        self.hour, self.revision = 0.0, 0
        self.positions = [stepper.position for stepper in network.steppers]
        self.source_pu = np.array([source.set_pu for source in network.sources])
        self.opened: dict[int, Mask] = {}
        self._stepper_of = {stepper.element: k for k, stepper in enumerate(network.steppers)}

        high, low = self.loads["high"].astype(np.int64), self.loads["low"].astype(np.int64)
        self._rows = np.concatenate([layout.nodes[layout.rows], high, low, high, low])
        self._columns = np.concatenate([layout.nodes[layout.columns], high, low, low, high])
        stamps = slice(len(layout.y), None)
        self._all_slots = np.concatenate([layout.slots, layout.slots_of(self._rows[stamps], self._columns[stamps])])
        self._values: Complexes = np.concatenate([layout.y, np.zeros(4 * len(high), complex)])
        self.y = self._values[: len(layout.y)]
        self._lu = np.zeros(len(layout.pattern.rows) + 1, complex)
        self._scratch = np.zeros(network.ground, complex)

        sourced = np.concatenate([source.nodes for source in network.sources])
        self._plan_substitutions(np.concatenate([high, low, sourced]))
        self._at_source = np.zeros(network.ground + 1)
        self._at_source[sourced[sourced < network.ground]] = 1.0
        fed = np.flatnonzero((self._at_source[layout.nodes] > 0) & (layout.part_of_conductor < len(network.elements)))
        element = layout.part_of_conductor[fed]
        self._fed = np.column_stack([element, fed - layout.spans["conductor"][element]])

        rated = (self.loads["p"] - 1j * self.loads["q"]) / self.loads["rated"] ** 2
        self._y0 = self._whole = whole = np.where((self.loads["role"] != DEVICE) & (self.loads["p"] >= 0), rated, 0.0)
        self.switch({k: element.opened for k, element in enumerate(network.elements) if element.opened.any()})
        self._choose_stand_ins(
            whole, whole * np.where(np.append(network.neutral, False)[low], 1, impedance_share(self.loads))
        )

    def _plan_substitutions(self, injected: Indices) -> None:
        pattern = self.layout.pattern
        visited = pattern.reached(injected[injected < self.network.ground])
        lists = [
            pattern.updates(visited[pattern.columns], forward=True),
            pattern.updates(visited[pattern.rows], forward=False),
            pattern.updates(~visited[pattern.rows], forward=False),
        ]
        self._updates = np.concatenate([updates for updates, _ in lists])
        self._update_slots = np.concatenate([slots for _, slots in lists])
        self._forward = len(lists[0][0])
        self._backward = self._forward + len(lists[1][0])
        places = np.argsort(~visited, kind="stable")
        self._visited = int(visited.sum())
        self._pivots = np.zeros(len(places), PIVOT)
        self._pivots["node"] = pattern.order[places]
        self._pivot_slots = pattern.diagonal[places]

    def _choose_stand_ins(self, *choices: Complexes) -> None:
        """Keep the `y0` that converges soonest: usually a share of each load, but all where loads ground a section."""
        counts = []
        for y0 in choices:
            self._use(y0)
            self.v[:] = 0.0
            count = self._iterate(self.network.load_scale, QUICK_ITERATIONS)
            counts.append(count if count > 0 else np.inf)
        self._y0 = choices[int(np.argmin(counts))]
        self._use(self._y0)
        self.v[:] = 0.0

    def switch(self, opened: Mapping[int, Mask]) -> None:
        """Open these conductors of these elements, and close all others."""
        changed = self.opened.keys() | opened.keys() | self._stepper_of.keys()
        self.opened = dict(opened)
        for element in changed:
            self._stamp(element)
        self.energized = supplied = energized_nodes(self.network, self.opened)
        self.coupled = live = supplied if supplied.all() else energized_nodes(self.network, self.opened, induced=True)
        self._slots = np.where(live[self._rows] & live[self._columns], self._all_slots, len(self._lu) - 1)
        loads = self.loads
        loads["supplied"] = supplied[loads["high"]] & supplied[loads["low"]]
        loads["live"] = loads["supplied"] | (live[loads["high"]] & live[loads["low"]] & (loads["role"] == CONSUMER))
        self._use(self._y0)
        self.set_sources(self.source_pu)

    def move(self, stepper: int, position: float) -> None:
        """Set a tap, or the steps of a capacitor."""
        self.positions[stepper] = position
        self._stamp(self.network.steppers[stepper].element)

    def set_sources(self, source_pu: Floats) -> None:
        self.source_pu[:] = source_pu
        currents = np.zeros(len(self.v), complex)
        for source, pu in zip(self.network.sources, self.source_pu, strict=True):
            np.add.at(currents, source.nodes, source.y @ (pu * source.phasors))
        self._pivots["source"] = currents[self._pivots["node"]]

    def _stamp(self, element: int) -> None:
        stepper = self._stepper_of.get(element)
        if stepper is None:
            y = self.network.elements[element].y
        else:
            y = self.network.steppers[stepper].admittance(self.positions[stepper])
        if element in self.opened:
            y = with_open(y, self.opened[element])
        self.admittance_of(element)[...] = y
        self.revision += 1
        self._stale = True

    def _use(self, y0: Complexes) -> None:
        y0 = self.draws["y0"] = np.where(self.loads["supplied"], y0, self._whole) * self.loads["live"]
        self._values[len(self.y) :] = np.concatenate([y0, y0, -y0, -y0])
        self._stale = True

    def _factorise(self) -> None:
        pattern, lu = self.layout.pattern, self._lu
        factorise(self._values, self._slots, pattern.starts, pattern.columns, pattern.diagonal, lu, self._scratch)
        self._updates["value"] = lu[self._update_slots]
        self._pivots["inverse"] = lu[self._pivot_slots]
        self._stale = False

    def _iterate(self, scale: float, limit: int) -> int:
        if self._stale:
            self._factorise()
        count: int = iterate(
            self.v,
            self.loads,
            self.draws,
            self.factors,
            scale,
            self._pivots,
            self._visited,
            self._updates,
            self._forward,
            self._backward,
            self.tolerance,
            limit,
        )
        return count

    def solve(self, scale: float) -> int:
        """Solve at this load scale and return the number of iterations, negated if they did not converge."""
        count = self._iterate(scale, QUICK_ITERATIONS)
        return count if count > 0 else self._persist(scale, -count)

    def _persist(self, scale: float, spent: int) -> int:
        """Start afresh, with the present loads in the matrix, which suits a network far from its rated load."""
        loads, power = self.loads, self.draws["power"]
        limits = loads["v_min"].copy(), loads["v_max"].copy()
        # Some of OpenDSS's laws jump at their limits, so a load right at one has no solution: keep it inside.
        jumps = np.isin(loads["model"], (MOTOR, EXPONENTIAL, FIXED_KVAR, FIXED_REACTANCE))
        across, reach = abs(self.draws["u"]) / loads["rated"], np.minimum(2 * np.sqrt(self.draws["moved"]), 0.02)
        for name, outward in (("v_min", -0.05), ("v_max", 0.05)):
            loads[name] += np.where(jumps & (abs(across - loads[name]) <= reach), outward, 0.0)
        self._use(np.where(power.real > 0, power.conj() / loads["rated"] ** 2, 0.0))
        self.v[:] = 0.0
        count = self._iterate(scale, PATIENT_ITERATIONS)
        loads["v_min"], loads["v_max"] = limits
        self._use(self._y0)
        return count + spent if count > 0 else count - spent

    def balance(self, scale: float) -> None:
        """Fill `totals` from the last solve."""
        layout = self.layout
        balance(
            self.v,
            self.y,
            layout.nodes,
            layout.spans,
            self._fed,
            self._at_source,
            self.loads,
            self.draws,
            self.factors,
            scale,
            self.totals,
        )

    def admittance_of(self, element: int) -> Complexes:
        _, size, first = self.layout.spans[element].tolist()
        return self.y[first : first + size**2].reshape(size, size)

    def admittance(self) -> Any:
        """The sparse admittance matrix of the elements alone."""
        from scipy.sparse import coo_array

        layout, size = self.layout, self.network.ground
        entries = layout.part_of_entry < len(self.network.elements)
        where = layout.nodes[layout.rows[entries]], layout.nodes[layout.columns[entries]]
        return coo_array((self.y[entries], where), shape=(size + 1, size + 1)).tocsr()[:size, :size]

    def unserved_kw(self, scale: float) -> float:
        """The rated power of the network's loads that no source reaches."""
        lost = self.loads[(self.loads["role"] == CONSUMER) & ~self.loads["supplied"]]
        return float((lost["p"] * self.factors[0, lost["owner"]] * np.where(lost["scaled"], scale, 1.0)).sum())

    def failure(self, iterations: int) -> str:
        """Describe the solve that has just failed."""
        moved = np.sqrt(self.draws["moved"])
        worst = int(np.argmax(np.where(np.isnan(moved), np.inf, moved)))
        return (
            f"the power flow did not converge in {iterations} iterations: node "
            f"{self.network.labels[self.loads['high'][worst]]} still moves by {moved[worst]:.2g} pu "
            f"(tolerance {self.tolerance:g})"
        )


@dataclass(frozen=True)
class Model:
    """A network, with the program that it was written for."""

    network: Network
    program: str
    solutions: list[tuple[float, Complexes]]
    """That program's voltages at some load scales, to check the kernel against."""
    solver: Callable[[Records, float], Solver]
    """Makes a solver that runs on that program, from the devices and the tolerance."""
    unshaped: Network | None = None
    """The network that `solutions` belong to, if `network` has had its loads changed to follow shapes."""


class Passive:
    """What a small injection meets: the network in the state of `solver`, without loads, devices or capacitors.

    Attributes:
        v: The voltages with nothing connected.
    """

    def __init__(self, solver: Solver) -> None:
        network, layout = solver.network, solver.layout
        pattern, live = layout.pattern, solver.coupled
        shunts = [
            k for k, e in enumerate(network.elements) if e.kind in ("capacitor", "shunt") and len(network.ends[k]) < 2
        ]
        values = [np.where(np.isin(layout.part_of_entry, shunts), 0.0, solver.y)]
        rows, columns = [layout.nodes[layout.rows]], [layout.nodes[layout.columns]]
        currents = np.zeros(network.ground + 1, complex)
        for source, pu in zip(network.sources, solver.source_pu, strict=True):
            np.add.at(currents, source.nodes, source.y @ (pu * source.phasors))
        for source in network.held:
            np.add.at(currents, source.nodes, source.y @ (source.set_pu * source.phasors))
            values.append(source.y.ravel())
            rows.append(np.repeat(source.nodes, len(source.nodes)))
            columns.append(np.tile(source.nodes, len(source.nodes)))
        row, column = np.concatenate(rows), np.concatenate(columns)
        lu = np.zeros(len(pattern.rows) + 1, complex)
        slots = np.where(live[row] & live[column], layout.slots_of(row, column), len(lu) - 1)
        scratch = np.zeros(network.ground, complex)
        factorise(np.concatenate(values), slots, pattern.starts, pattern.columns, pattern.diagonal, lu, scratch)
        self._lists = []
        for forward in (True, False):
            updates, taken = pattern.updates(np.ones(len(pattern.rows), bool), forward)
            updates["value"] = lu[taken]
            self._lists.append(updates)
        self._inverse = np.append(lu[pattern.diagonal][pattern.place], 0.0) * live
        self.v = self.response(currents)

    def response(self, currents: Complexes) -> Complexes:
        """The voltages that these injected currents cause."""
        x = currents.astype(complex)
        substitute(self._lists[0], 0, len(self._lists[0]), x)
        x *= self._inverse
        substitute(self._lists[1], 0, len(self._lists[1]), x)
        return x
