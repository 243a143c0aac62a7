"""Regulators and switched capacitors, which follow the rules and the timing of OpenDSS's controls."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Complexes, Indices, Records
from ..kernels import compiled
from .network import CapacitorControl, Regulator, Sensor
from .power_flow import conductor_current
from .solver import Solver

_PICKS = {"max": -1, "min": -2, "avg": -3, "same": -4}
_SENSOR = np.dtype(
    [
        *((name, "i8") for name in ("element", "first", "conductors", "phases", "phase", "current_phase")),
        ("pairs", "i8", (3, 2)),
        ("volts", "f8"),
        ("amps", "f8"),
    ]
)
_NEVER = math.inf
_SLACK_S = 1e-7  # so that a delay of a whole number of steps does not slip a step by rounding

Memory = dict[str, float]


@compiled
def sense(v: Complexes, y: Complexes, nodes: Indices, spans: Records, sensors: Records, readings: Complexes) -> None:
    """Write each sensor's voltage, its current and the power into its terminal."""
    for k in range(len(sensors)):
        sensor = sensors[k]
        span = spans[sensor.element]
        voltage, chosen = 0j, 0
        for phase in range(sensor.phases):
            u = v[sensor.pairs[phase, 0]] - v[sensor.pairs[phase, 1]]
            if sensor.phase == -3:
                voltage += abs(u) / sensor.phases
            elif phase in (0, sensor.phase) or (sensor.phase < 0 and (abs(u) > abs(voltage)) == (sensor.phase == -1)):
                voltage, chosen = u, phase
        pick = chosen if sensor.current_phase == -4 else sensor.current_phase
        current = power = 0j
        for phase in range(sensor.conductors):
            i = conductor_current(v, y, nodes, span, sensor.first + phase)
            power += v[nodes[span.conductor + sensor.first + phase]] * i.conjugate()
            if phase >= sensor.phases:
                continue
            if pick == -3:
                current += abs(i) / sensor.phases
            elif phase in (0, pick) or (pick < 0 and (abs(i) > abs(current)) == (pick == -1)):
                current = i
        readings[k, 0], readings[k, 1], readings[k, 2] = voltage * sensor.volts, current * sensor.amps, power


def sample_regulator(
    control: Regulator,
    memory: Memory,
    reading: list[complex],
    local: float,
    tap: float,
    limits: tuple[float, float],
    now: float,
) -> None:
    """Set the taps `wanted` and the time they are `due`, or clear them once the voltage is back in its band."""
    voltage, current, power = reading
    setting, reverse = control.forward, False
    if control.on_reversal != "ignore":
        backward_kw = -power.real if memory["reversed"] else power.real
        waiting = min(memory["reversal_due"], now + control.reversal_delay_s)
        memory["reversal_due"] = waiting if backward_kw > control.reversal_kw else _NEVER
        if memory["reversed"] and control.on_reversal == "neutral":
            memory["wanted"] = round((1 - control.ratio[0]) / control.ratio[1] - tap)
            if not memory["wanted"] or memory["due"] == _NEVER:
                memory["due"] = now + control.tap_delay_s if memory["wanted"] else _NEVER
            return
        if memory["reversed"]:
            setting, reverse = control.reverse or setting, control.on_reversal == "reverse"
    seen = abs(voltage + setting.compensation * current) - setting.drop * abs(current)
    if reverse:
        seen /= control.ratio[0] + control.ratio[1] * tap
    error = control.limit - local if local > control.limit else setting.target - seen
    if local <= control.limit and abs(error) <= setting.band / 2:
        memory["wanted"], memory["due"] = 0, _NEVER
        return
    wanted = memory["wanted"] = round(error / control.volts_per_tap) * (-1 if reverse else 1)
    if wanted and memory["due"] == _NEVER and (tap < limits[1] if wanted > 0 else tap > limits[0]):
        urgency = (
            min(10.0, 2 * abs(control.forward.target - seen) / control.forward.band) if control.inverse_time else 1.0
        )
        memory["due"] = now + control.delay_s / max(urgency, 1e-9)


def sample_capacitor(
    control: CapacitorControl,
    memory: Memory,
    reading: list[complex],
    steps: float,
    most: float,
    now: float,
    hour: float,
) -> None:
    """Set the step `wanted` (1 or -1) and the time it is `due`, or clear them."""
    voltage, current, power = abs(reading[0]), abs(reading[1]), reading[2]
    if control.watches == "voltage":
        more, less = voltage < control.on, voltage > control.off
    elif control.watches == "time":
        more = (hour - control.on) % 24 < (control.off - control.on) % 24
        less = not more
    elif control.watches == "powerfactor":
        factor = abs(power.real) / abs(power) if power else 1.0
        factor = 2 - factor if power.imag < 0 else factor
        more, less = (
            factor < control.on and power.imag > control.least_kvar / (most if steps else 1),
            factor > control.off,
        )
    else:
        value = current if control.watches == "current" else power.imag
        more, less = value > control.on, value < control.off
    wanted = -1 if less and steps > 0 else 1 if more and steps < most else 0
    if control.override and (voltage > control.override[1] if steps else voltage < control.override[0]):
        wanted = -1 if steps else 1
    memory["wanted"] = wanted
    if not wanted:
        memory["due"] = _NEVER
    elif memory["due"] == _NEVER:
        discharged = max(now, memory["opened"] + control.dead_time_s)
        memory["due"] = discharged + control.on_delay_s if wanted > 0 else now + control.off_delay_s


class Controls:
    """All the controls of a network, acting on a solver. What they remember is kept by the caller, as plain data."""

    def __init__(self, solver: Solver) -> None:
        self._solver, network = solver, solver.network
        self._controls: list[Regulator | CapacitorControl] = [*network.regulators, *network.capacitor_controls]
        sensors = [control.sensor for control in self._controls]
        self._local: dict[int, int] = {}
        for k, regulator in enumerate(network.regulators):
            if regulator.local:
                self._local[k] = len(sensors)
                sensors.append(regulator.local)
        self._sensors = np.array([self._record(sensor) for sensor in sensors], _SENSOR)
        self._readings = np.zeros((len(sensors), 3), complex)
        self.watches_time = any(control.watches == "time" for control in network.capacitor_controls)
        self._acting: list[tuple[int, Any, tuple[float, float]]] = []

    def _record(self, sensor: Sensor) -> tuple[Any, ...]:
        element = self._solver.network.elements[sensor.element]
        conductors, pairs = len(element.nodes) // element.terminals, sensor.pairs[:3]
        picks = [_PICKS[pick] if isinstance(pick, str) else pick for pick in (sensor.phase, sensor.current_phase)]
        padded = pairs + [(0, 0)] * (3 - len(pairs))
        return (
            sensor.element,
            sensor.terminal * conductors,
            conductors,
            len(pairs),
            *picks,
            padded,
            sensor.volts,
            sensor.amps,
        )

    def blank_memory(self) -> list[Memory]:
        return [
            {"wanted": 0, "due": _NEVER, "reversed": 0, "reversal_due": _NEVER, "opened": -_NEVER}
            for _ in self._controls
        ]

    def enlist(self, memories: list[Memory], held: set[int]) -> None:
        """After switching: the controls act again, except those without supply and those of the `held` elements."""
        solver = self._solver
        self._acting = []
        for k, control in enumerate(self._controls):
            stepper = solver.network.steppers[control.stepper]
            supplied = all(solver.energized[high] for high, _ in control.sensor.pairs)
            if supplied and stepper.element not in held:
                self._acting.append((k, control, (stepper.lowest, stepper.highest)))
            else:
                memories[k].update(wanted=0, due=_NEVER, reversal_due=_NEVER)

    def _sample(self, memories: list[Memory], now: float, hour: float) -> float:
        """Let every control look at the last solution, and return when the first action is due."""
        solver = self._solver
        sense(solver.v, solver.y, solver.layout.nodes, solver.layout.spans, self._sensors, self._readings)
        readings, first = self._readings.tolist(), _NEVER
        for k, control, limits in self._acting:
            memory, position = memories[k], solver.positions[control.stepper]
            if type(control) is Regulator:
                local = abs(readings[self._local[k]][0]) if control.local else 0.0
                sample_regulator(control, memory, readings[k], local, position, limits, now)
            else:
                sample_capacitor(control, memory, readings[k], position, limits[1], now, hour)
            if memory["due"] < first or memory["reversal_due"] < first:
                first = min(memory["due"], memory["reversal_due"])
        return first

    def _act(self, memories: list[Memory], until: float, now: float, at_once: bool) -> list[int]:
        """Carry out the actions that are due, and return the steppers that moved."""
        solver, moved = self._solver, []
        for k, control, (lowest, highest) in self._acting:
            memory, position = memories[k], solver.positions[control.stepper]
            if memory["reversal_due"] <= until:
                memory.update(reversed=1 - memory["reversed"], reversal_due=_NEVER)
            if memory["due"] > until:
                continue
            wanted, count, memory["due"] = memory["wanted"], 1, _NEVER
            if isinstance(control, Regulator) and at_once:
                count = min(max(int(0.7 * abs(wanted)), 1), control.most_taps)
            target = min(max(position + count * ((wanted > 0) - (wanted < 0)), lowest), highest)
            if target != position:
                solver.move(control.stepper, target)
                moved.append(control.stepper)
                if isinstance(control, CapacitorControl):
                    memory["opened"] = now if target == 0 else memory["opened"]
            if isinstance(control, Regulator) and abs(wanted) > 1 and not at_once:
                # The mechanism keeps running, even against its end stop, while more taps are wanted.
                memory["due"] = now + control.tap_delay_s if control.tap_delay_s or target != position else _NEVER
        return moved

    def run(
        self, memories: list[Memory], now: float, hour: float, at_once: bool, solve: Callable[[], bool]
    ) -> set[int] | None:
        """Act on the last solution, and solve again after each action, until nothing more is due at `now`.

        With `at_once`, nothing waits: the delays only order the actions. Returns None if nothing was due; otherwise the
        steppers that were stopped because they came back to where they had been.
        """
        first = self._sample(memories, now, hour)
        if first == _NEVER or (first > now + _SLACK_S and not at_once):
            return None
        visited: dict[tuple[float, ...], int] = {}
        moves: list[list[int]] = []
        while first < _NEVER and (at_once or first <= now + _SLACK_S):
            state = (
                *self._solver.positions,
                *(memory[key] for memory in memories for key in ("reversed", "wanted", "due")),
            )
            if state in visited or len(moves) > 100 + 40 * len(memories):
                for memory in memories:
                    memory["due"] = _NEVER if at_once or memory["due"] <= now + _SLACK_S else memory["due"]
                return {stepper for moved in moves[visited.get(state, -10) :] for stepper in moved}
            visited[state] = len(moves)
            moves.append(self._act(memories, (first if at_once else now) + _SLACK_S, now, at_once))
            if moves[-1] and not solve():
                break
            first = self._sample(memories, now, hour)
        return set()
