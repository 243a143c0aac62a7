"""A network in operation: its switches, its controls and its tallies, from one solve to the next."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Floats, Records
from . import readings
from .connections import find_switch, open_conductors
from .controls import Controls
from .solver import Solver


def set_switches(solver: Solver, switches: Mapping[str, str]) -> set[int]:
    """Put these switches "open" or "closed", and return the capacitors that this takes from their controls."""
    network = solver.network
    named = {element: state for name, state in switches.items() for element, _ in find_switch(network, name)}
    held = {k: network.steppers[k] for k in network.capacitors if network.steppers[k].element in named}
    for k, stepper in held.items():
        solver.positions[k] = stepper.highest if named[stepper.element] == "closed" else 0.0
    solver.switch(open_conductors(network, switches))
    return {stepper.element for stepper in held.values()}


class Operation:
    """Solves a network as time goes on. All that it remembers is the plain data in `memory`.

    Attributes:
        iterations: Those of the last solve, negated if it failed.
        device_v_pu: The voltage across each device, as of the last `read`.
    """

    def __init__(self, solver: Solver, devices: Records, band: tuple[float, float], taps: Mapping[int, float]) -> None:
        """Unless `taps` gives the positions to start from, the controls settle at the first solve."""
        self.solver, self.controls = solver, Controls(solver)
        self.iterations = 0
        self.device_v_pu = np.zeros(int(devices["owner"].max()) + 1 if len(devices) else 0)
        self._band, self._scale = band, 1.0
        self._ends = np.column_stack([devices["owner"], devices["high"], devices["low"]])
        self._shares = abs(devices["p"]) / devices["rated"]
        self._loading, self._revision = readings.Loading(solver), solver.revision
        readings.hold(readings.blank_tally(), 0.0)  # so that it is compiled before a paced run starts
        self.memory: dict[str, Any] = {
            "v": solver.v,
            "positions": [taps.get(k, position) for k, position in enumerate(solver.positions)],
            "controls": self.controls.blank_memory(),
            "settle": not taps,
            "tally": readings.blank_tally(),
            "since": 0.0,
            "tap_operations": 0.0,
            "capacitor_operations": 0.0,
        }

    def resume(self, memory: dict[str, Any], switches: Mapping[str, str]) -> None:
        """Go on from this memory, which is then kept up to date in place."""
        solver, self.memory = self.solver, memory
        solver.v[:], solver.positions[:] = memory["v"], memory["positions"]
        memory["v"], memory["positions"] = solver.v, solver.positions
        self._figures = memory["tally"][readings.PRESENT]
        solver.totals = self._figures[readings.POWERS :]
        self.switch(switches)
        self._counted = list(solver.positions)

    def switch(self, switches: Mapping[str, str]) -> None:
        self.controls.enlist(self.memory["controls"], set_switches(self.solver, switches))
        watched = readings.watched_nodes(self.solver)
        triples = readings.three_phase_buses(self.solver.network, watched)
        self._where = watched.astype(float), *self._band, triples

    def hold_until(self, now: float) -> None:
        """Count the last solution in the tallies, for the time that it has stood."""
        memory = self.memory
        if now > memory["since"]:
            readings.hold(memory["tally"], now - memory["since"])
            memory["since"] = now

    def solve(self, now: float, scale: float, regulators: str, hour: float) -> set[int] | None:
        """Solve, and let the controls act. Returns the steppers that had to be stopped from hunting, if any."""
        self.hold_until(now)
        self._scale, memory, hunting = scale, self.memory, None
        if self._solve() and regulators != "fixed" and memory["controls"]:
            at_once = regulators == "instant" or memory["settle"]
            hunting = self.controls.run(memory["controls"], now, hour, at_once, self._solve)
        memory["settle"] = False
        return hunting

    def _solve(self) -> bool:
        self.iterations = self.solver.solve(self._scale)
        return self.iterations > 0

    def moved(self, now: float) -> bool:
        """Whether a tap or a capacitor has moved since the last call. Moves after the start are counted."""
        positions = self.solver.positions
        if positions == self._counted:
            return False
        for k, (old, new) in enumerate(zip(self._counted, positions, strict=True)) if now > 0 else ():
            self.memory["tap_operations" if k in self.solver.network.taps else "capacitor_operations"] += abs(new - old)
        self._counted = list(positions)
        return True

    def read(self, v_pu: Floats, loading_pct: Floats) -> list[float]:
        """Fill these arrays from the last solution, and return its powers in the order of `Solver.totals`."""
        solver, loading, tally = self.solver, self._loading, self.memory["tally"]
        if solver.revision != self._revision:
            self._revision = solver.revision
            loading.refresh()
        solver.balance(self._scale)
        readings.read_voltages(solver.v, *self._where, v_pu, tally)
        readings.read_loading(solver.v, loading.weights, loading.nodes, loading.rows, loading_pct, tally)
        readings.read_devices(solver.v, self._ends, self._shares, self.device_v_pu)
        powers: list[float] = self.solver.totals.tolist()
        return powers

    def discard(self) -> None:
        """Forget a solve that failed, so that the next starts afresh."""
        self.solver.v[:], self.device_v_pu[:], self._figures[:] = 0.0, np.nan, np.nan
        self._figures[readings.DIVERGED] = 1.0

    def summary(self) -> dict[str, float | int | str | None]:
        counts = {key: round(self.memory[key]) for key in ("tap_operations", "capacitor_operations")}
        return readings.summarise(self.memory["tally"], self.solver.network, self.memory["since"]) | counts
