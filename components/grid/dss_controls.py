"""Reads the regulators and switched capacitors of an OpenDSS circuit."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..arrays import Complexes
from .dss_reader import DssCircuit
from .network import CapacitorControl, ModelError, Network, Regulator, Sensor, Setting, Stepper


def winding_of(circuit: DssCircuit, network: Network) -> dict[str, tuple[int, float, float]]:
    """The tapped winding of each regulated transformer, with its ratio at position 0 and its change per tap."""
    windings = {}
    for name in circuit.names("regcontrol"):
        circuit.dss.SetActiveElement(name)
        winding, target = int(circuit.number("tapwinding")), _transformer(circuit, network)
        if target is not None and target not in windings:
            circuit.context.Text.Command = f'edit "{target}" wdg={winding}'
            circuit.dss.SetActiveElement(target)
            low, high = circuit.number("mintap"), circuit.number("maxtap")
            windings[target] = winding, (low + high) / 2, (high - low) / max(circuit.number("numtaps"), 1)
    return windings


def _transformer(circuit: DssCircuit, network: Network) -> str | None:
    """The transformer of the active regulator, if it is in service."""
    name = circuit.text("transformer").removeprefix("transformer.").removeprefix("autotrans.")
    return next((full for full in (f"transformer.{name}", f"autotrans.{name}") if full in network.switches), None)


def set_tap(circuit: DssCircuit, element: str, winding: int, ratio: float) -> None:
    circuit.context.Text.Command = f'edit "{element}" wdg={winding} tap={float(ratio)!r}'


def set_steps(circuit: DssCircuit, element: str, steps: float, most: float) -> None:
    circuit.context.Text.Command = f'edit "{element}" states=[{"1 " * int(steps)}{"0 " * int(most - steps)}]'


def _read(circuit: DssCircuit, network: Network, name: str) -> Complexes:
    circuit.dss.SetActiveElement(name)
    return circuit.admittance(network.elements[network.switches[name][0]].nodes)


def _by_ratio(
    ratios: list[float], samples: list[Complexes], middle: float, step: float
) -> Callable[[float], Complexes]:
    """A transformer's admittance is quadratic in the inverse of a winding's ratio, so three samples give it exactly."""
    a, b, c = (1 / ratio for ratio in ratios)
    slope = (samples[1] - samples[0]) / (b - a)
    curve = ((samples[2] - samples[1]) / (c - b) - slope) / (c - a)

    @lru_cache(maxsize=128)
    def admittance(position: float) -> Complexes:
        x = 1 / (middle + step * position)
        return samples[0] + (x - a) * (slope + (x - b) * curve)

    return admittance


def read_regulators(circuit: DssCircuit, network: Network) -> None:
    """Add a stepper for each regulated transformer, and a control for each enabled RegControl. This moves the taps."""
    windings = winding_of(circuit, network)
    found = {}
    for name, (_, middle, step) in windings.items():
        circuit.dss.SetActiveElement(name)
        position = round((circuit.number("tap") - middle) / step, 9) + 0.0
        reach = max(circuit.number("numtaps") / 2, abs(position))
        found[name] = position, reach, [middle + step * reach * side for side in (0, -1, 1)]
        if name.startswith("autotrans."):
            network.beyond_kernel.append(f"{name} is a regulated autotransformer")
    samples: dict[str, list[Complexes]] = {name: [] for name in windings}
    for k in range(3 if windings else 0):
        for name, (winding, _, _) in windings.items():
            set_tap(circuit, name, winding, found[name][2][k])
        circuit.rebuild()
        for name in windings:
            samples[name].append(_read(circuit, network, name))
    steppers = {}
    for name, (position, reach, ratios) in found.items():
        steppers[name] = len(network.steppers)
        admittance = _by_ratio(ratios, samples[name], *windings[name][1:])
        network.steppers.append(
            Stepper(name.partition(".")[2], network.switches[name][0], position, -reach, reach, admittance)
        )
    for name in circuit.each("regcontrol"):
        if (target := _transformer(circuit, network)) is None:
            continue
        if any(regulator.stepper == steppers[target] for regulator in network.regulators):
            network.notices.append(f"{name} does not act, as {target} has another control already")
        elif circuit.number("maxtapchange") > 0:
            network.regulators.append(_regulator(circuit, network, name, steppers[target], *windings[target]))


def _phase(text: str) -> Any:
    return text if text in ("max", "min", "avg") else int(text) - 1


def _regulator(
    circuit: DssCircuit, network: Network, name: str, stepper: int, tapped: int, middle: float, step: float
) -> Regulator:
    number, flag = circuit.number, circuit.flag
    index = network.steppers[stepper].element
    element, winding = network.elements[index], int(number("winding"))
    circuit.context.Text.Command = f'edit "{element.name}" wdg={winding}'
    circuit.dss.SetActiveElement(element.name)
    phases, delta = circuit.element.NumPhases, circuit.text("conn") == "delta"
    winding_v = number("kv") * 1000 / (math.sqrt(3) if phases in (2, 3) and not delta else 1)
    # OpenDSS turns a delta one way or the other, so that the low side lags or leads.
    high_is_delta = (
        circuit.text("conns").strip("[], ").split(",")[int(np.argmax(_numbers(circuit.text("kvs"))[:2]))].strip()
        == "delta"
    )
    mixed = len({how.strip() for how in circuit.text("conns").strip("[], ").split(",")[:2]}) > 1
    turn = -1 if mixed and high_is_delta != (circuit.text("leadlag") in ("lead", "euro")) else 1
    circuit.dss.SetActiveElement(name)

    def pairs(nodes: list[int]) -> list[tuple[int, int]]:
        return [(nodes[k], nodes[(k + turn) % phases if delta and phases > 1 else phases]) for k in range(phases)]

    own = element.nodes.reshape(element.terminals, -1)[winding - 1].tolist()
    base_v = circuit.base_v[min(own)]
    volts, amps = base_v / number("ptratio"), 1000 / base_v / number("ctprim")
    sensor = local = Sensor(index, winding - 1, pairs(own), _phase(circuit.text("ptphase")), "same", volts, amps)
    forward = Setting(number("vreg"), number("band"), complex(number("r"), number("x")), number("ldc_z"))
    reverse = Setting(number("revvreg"), number("revband"), complex(number("revr"), number("revx")), number("rev_z"))
    if forward.drop:
        forward, reverse = replace(forward, compensation=0j), replace(reverse, compensation=0j)
    else:
        reverse = replace(reverse, compensation=reverse.compensation if forward.compensation else 0j, drop=0.0)
    on_reversal: Any = "cogeneration" if flag("cogen") else "reverse" if flag("reversible") else "ignore"
    if on_reversal != "ignore" and flag("revneutral"):
        on_reversal = "neutral"
    if bus := circuit.text("bus"):
        bus, *given = bus.split(".")
        labels = [f"{bus}.{n}" for n in [*given, *"12"[len(given) :]][: 1 + delta]]  # OpenDSS watches one phase there
        if any(label not in network.index for label in labels):
            raise ModelError(f"{name} regulates {', '.join(labels)}, which the circuit does not have")
        high, low, *_ = *(network.index[label] for label in labels), network.ground
        sensor = replace(sensor, pairs=[(high, low)], phase=0, volts=circuit.base_v[high] / number("remoteptratio"))
        local, forward, on_reversal = replace(local, phase=0), Setting(forward.target, forward.band), "ignore"
    return Regulator(
        stepper,
        sensor,
        forward,
        volts_per_tap=step * winding_v / number("ptratio") * (1 if tapped == winding else -1),
        delay_s=number("delay"),
        tap_delay_s=number("tapdelay"),
        most_taps=int(number("maxtapchange")),
        inverse_time=flag("inversetime"),
        limit=number("vlimit") or math.inf,
        local=local if number("vlimit") else None,
        on_reversal=on_reversal,
        reverse=reverse,
        reversal_kw=number("revthreshold"),
        reversal_delay_s=number("revdelay"),
        ratio=(middle, step),
    )


def _numbers(text: str) -> list[float]:
    return [float(item) for item in text.strip("[]").replace(",", " ").split()]


def read_capacitors(circuit: DssCircuit, network: Network) -> None:
    """Add a stepper for each capacitor that has a control or starts switched off. This switches the capacitors."""
    controlled = {
        f"capacitor.{circuit.text('capacitor').removeprefix('capacitor.')}" for _ in circuit.each("capcontrol")
    }
    states = {name: _numbers(circuit.text("states")) for name in circuit.each("capacitor")}
    states = {name: steps for name, steps in states.items() if name in controlled or not any(steps)}
    tables: dict[str, list[Complexes]] = {name: [] for name in states}
    for steps in range(max(map(len, states.values()), default=-1) + 1):
        for name in states:
            set_steps(circuit, name, min(steps, len(states[name])), len(states[name]))
        circuit.rebuild()
        for name in states:
            tables[name].append(_read(circuit, network, name))
    steppers = {}
    for name, table in tables.items():
        index = network.switches[name][0]
        element, position = network.elements[index], sum(states[name])
        if element.opened[0]:  # a control switches a capacitor off by opening its terminal
            position = 0.0
        network.elements[index] = replace(element, y=table[-1], opened=np.zeros_like(element.opened))
        steppers[name] = len(network.steppers)
        network.steppers.append(
            Stepper(name.partition(".")[2], index, position, 0, len(states[name]), _by_steps(table))
        )
    for name in circuit.each("capcontrol"):
        target = f"capacitor.{circuit.text('capacitor').removeprefix('capacitor.')}"
        watched = target if circuit.text("type") == "time" else circuit.text("element")
        if target not in steppers:
            continue
        if circuit.text("type") == "follow" or watched not in network.switches:
            network.notices.append(
                f"{name} does not act: only the time, or a line, transformer or shunt, can be watched"
            )
        else:
            network.capacitor_controls.append(_capacitor_control(circuit, network, name, steppers[target], watched))


def _by_steps(table: list[Complexes]) -> Callable[[float], Complexes]:
    return lambda position: table[int(position)]


def _capacitor_control(
    circuit: DssCircuit, network: Network, name: str, stepper: int, watched: str
) -> CapacitorControl:
    number = circuit.number
    circuit.dss.SetActiveElement(network.elements[network.steppers[stepper].element].name)
    delta, total_kvar = circuit.text("conn") == "delta", sum(_numbers(circuit.text("kvar")))
    circuit.dss.SetActiveElement(watched)
    phases, index = circuit.element.NumPhases, network.switches[watched][0]
    circuit.dss.SetActiveElement(name)
    watches: Any = circuit.text("type")
    element, terminal = network.elements[index], 0 if watches == "time" else int(number("terminal")) - 1
    nodes = element.nodes.reshape(element.terminals, -1)[terminal, :phases].tolist()
    amps = 1000 / circuit.base_v[nodes[0]] / number("ctratio")
    if watches != "voltage" and circuit.text("vbus") in network.nodes_of:
        nodes = network.nodes_of[circuit.text("vbus")][:phases]
    phase = _phase(circuit.text("ptphase"))
    across = delta and isinstance(phase, int) and len(nodes) > 1
    pairs = [(node, nodes[(k + 1) % len(nodes)] if across else network.ground) for k, node in enumerate(nodes)]
    volts = circuit.base_v[nodes[0]] / number("ptratio")
    on, off = number("onsetting"), number("offsetting")
    if watches == "powerfactor":  # on a scale from 0 (lagging) through 1 to 2 (leading)
        on, off = (2 + factor if factor < 0 else factor for factor in (on, off))
        on, off = on if on <= 2 else 0.95, off if off <= 2 else 1.05
    return CapacitorControl(
        stepper,
        Sensor(index, terminal, pairs, phase, _phase(circuit.text("ctphase")), volts, amps),
        watches,
        on,
        off,
        on_delay_s=number("delay"),
        off_delay_s=number("delayoff"),
        dead_time_s=number("deadtime"),
        override=(number("vmin"), number("vmax")) if circuit.flag("voltoverride") and watches != "voltage" else None,
        least_kvar=total_kvar * number("pctminkvar") / 100,
    )
