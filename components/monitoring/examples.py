"""Training examples from a recording: true states, and the readings that were taken of them."""

from dataclasses import dataclass

import numpy as np

from cosim import InputError, Recording, suggest

from ..arrays import Floats
from .measurement import phasors
from .networks import rectangular
from .weights import reading_names


@dataclass
class Examples:
    """One row for each step, in time order.

    Attributes:
        states: Rectangular voltages; NaN where the power flow had no solution.
        z: The readings, with no columns if there are no meters.
        remarks: What the user should know about how the rows were chosen.
    """

    nodes: list[str]
    signature: Floats
    readings: list[str]
    every_ns: int
    states: Floats
    z: Floats
    remarks: list[str]


def _choose(recording: Recording, source: str | None) -> str:
    meters = [name for name, facts in recording.facts.items() if "metered" in facts]
    feeders = [
        name for name, kind in recording.components.items() if kind == "feeder" and f"{name}.angle_deg" in recording
    ]
    if not meters + feeders:
        raise InputError(f"{recording.path} has no meters, nor a feeder with angles = true; add one and run it again")
    if source is not None and source not in meters + feeders:
        raise InputError(
            f"--source: '{source}' is no meters or feeder with angles; {suggest(source, meters + feeders)}"
        )
    if source is None and len(meters or feeders) > 1:
        raise InputError(f"{recording.path} has {' and '.join(meters or feeders)}; choose one with --source")
    return source or (meters or feeders)[0]


def read_examples(recording: Recording, source: str | None) -> Examples:
    """Read the meters called `source`, or a feeder, whose voltages alone serve for the forecasts."""
    name = _choose(recording, source)
    facts = recording.facts[name]
    ports = facts.get("metered", [])
    truth = ["true_v_pu", "true_angle_deg"] if ports else ["v_pu", "angle_deg"]
    if absent := [f"{name}.{port}" for port in [*truth, *ports] if f"{name}.{port}" not in recording]:
        raise InputError(f"{recording.path} lacks {', '.join(absent)}; let [record] include '{name}' and run it again")
    times = np.concatenate([time for time, _ in recording.blocks(f"{name}.{truth[0]}")])
    if len(times) < 2:
        raise InputError(f"{recording.path} has {len(times)} rows of '{name}'; record a longer run")
    # A feeder also has rows between its steps, whenever an injection changes.
    gaps, counts = np.unique(np.diff(times), return_counts=True)
    every_ns = int(gaps[counts.argmax()])
    regular, remarks = (times - times[0]) % every_ns == 0, []
    if not regular.all():
        remarks.append(f"{(~regular).sum()} rows between the steps of {every_ns / 1e9:g} s are left out")

    def table(port: str) -> Floats:
        values = np.concatenate([block for _, block in recording.blocks(f"{name}.{port}")])
        rows = np.full(((times[-1] - times[0]) // every_ns + 1, values.shape[1]), np.nan)
        rows[(times[regular] - times[0]) // every_ns] = values[regular]
        return rows

    states = rectangular(phasors(table(truth[0]), table(truth[1])))
    if unsolved := int(np.isnan(states).any(axis=1).sum()):
        remarks.append(f"{unsolved} steps without a true state are left out")
    z = np.hstack([np.empty((len(states), 0)), *map(table, ports)])
    if holes := int(np.isnan(z[~np.isnan(states).any(axis=1)]).sum()):
        remarks.append(f"{holes} missing readings are replaced by the ones before them")
    z = np.take_along_axis(z, np.maximum.accumulate(np.isfinite(z) * np.arange(len(z))[:, None]), axis=0)
    readings = reading_names({port: recording.labels(f"{name}.{port}") for port in ports})
    nodes = recording.labels(f"{name}.{truth[0]}")
    return Examples(nodes, np.array(facts.get("signature", []), float), readings, every_ns, states, z, remarks)
