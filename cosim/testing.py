"""Testing a component: stepping a controller on given inputs, and checking what every component must promise."""

import re
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import checkpoint
from .component import Component
from .document import Document, ScenarioSource, read_document
from .errors import InputError, RunError
from .parameters import parameter_model
from .ports import Input, Output
from .scenario import unknown_component
from .simulation import Simulation
from .storage.packing import unpack
from .storage.recording import Recording
from .storage.snapshot import dataset, read
from .times import format_duration, parse_duration

_Values = NDArray[Any]
_CUTS = (0.0, 0.23, 0.61)  # the shares of a run at which it is stopped and resumed


class _Plant(Component):
    """Stands in for a fleet: it gives the controller its elements, and takes any command."""

    widths: dict[str, int]

    def setup(self) -> None:
        kind = self._member.assembly.scenario.entries["controller"].kind
        # An input with a size of its own, such as a day of prices, says nothing about the number of devices.
        counts = [width for port, width in self.widths.items() if getattr(getattr(kind, port, 0), "size", None) is None]
        self.labels = [str(number + 1) for number in range(max(counts, default=1))]

    def apply(self, now: float) -> None:
        """A component with inputs needs a phase."""


class _Given(Component):
    """Feeds the controller one row of values a step. It learns the ports from the controller, once that is set up."""

    given: SimpleNamespace

    def setup(self) -> None:
        controller, plant = (self._member.assembly.set_up(name, None) for name in ("controller", "plant"))
        self.labels = ["given"]
        for number, (port, width) in enumerate(self.given.widths.items()):
            slot = controller.inputs.get(port)
            if slot is None:
                self.declare(f"value{number}", Output())  # the wiring reports the unknown input
                continue
            labels = slot.labels if width == slot.size else [str(element + 1) for element in range(width)]
            self.declare(f"value{number}", Output(slot.unit, dtype=slot.port.dtype), labels=labels)
        for port, slot in controller.signals.items():
            if isinstance(slot.port, Output):
                plant.declare(port, Input(slot.unit, size="any", dtype=slot.port.dtype), None, None)

    def advance(self, now: float) -> None:
        for number, values in enumerate(self.given.rows[self.clock.now_ns // self.every_ns].values()):
            setattr(self, f"value{number}", values)


def step_controller(
    controller: type[Component] | str,
    inputs: Mapping[str, ArrayLike] | Iterable[Mapping[str, ArrayLike]],
    parameters: Mapping[str, Any] | None = None,
    *,
    every: str = "1 s",
    seed: int = 0,
) -> dict[str, _Values]:
    """Run a controller on given inputs, with no plant, and return its outputs and recorded states by name.

    Args:
        controller: Its class, or a `type` as a scenario writes it.
        inputs: Each input's values, one for all elements or one each, for a single step; or a list of these, one per
            step, in which an input keeps its value until it is given again. The results then have a row per step.
        parameters: As in a scenario.
        every: The time between steps.
        seed: The seed of its random numbers.
    """
    rows = _fill([inputs] if isinstance(inputs, Mapping) else list(inputs))
    period_ns = parse_duration(every)
    wires = {port: f"given.value{number}" for number, port in enumerate(rows[0])}
    widths = {port: max(len(row[port]) for row in rows) for port in rows[0]}
    components = {
        "controller": {**(parameters or {}), "type": controller, "controls": "plant", "inputs": wires},
        # Inside an object, the values escape the scenario's checks, so that NaN can be tried too.
        "given": {"type": _Given, "given": SimpleNamespace(rows=rows, widths=widths)},
        "plant": {"type": _Plant, "widths": widths},
    }
    times = {"start": "2024-01-01T00:00:00", "every": every, "duration": format_duration(period_ns * len(rows))}
    try:
        simulation = Simulation({**times, "components": components}, seed=seed)
    except InputError as error:
        raise InputError(*(re.sub(r"^scenario: components\.", "", problem) for problem in error.problems)) from None
    with simulation:
        results: dict[str, list[_Values]] = {port: [] for port in simulation._assembly.members["controller"].signals}
        for number in range(1, len(rows) + 1):
            simulation._advance(number * period_ns)
            for port, values in results.items():
                values.append(simulation[f"controller.{port}"])
    return {port: values[0] if isinstance(inputs, Mapping) else np.array(values) for port, values in results.items()}


def _fill(steps: list[Mapping[str, ArrayLike]]) -> list[dict[str, _Values]]:
    """Give every step all of the inputs."""
    if not steps:
        raise InputError("inputs is an empty list; give the values of at least one step")
    if not all(isinstance(step, Mapping) for step in steps):
        raise InputError('inputs should be a dict, or a list with one for each step, such as frame.to_dict("records")')
    rows: list[dict[str, _Values]] = []
    for number, step in enumerate(steps, start=1):
        if late := [port for port in step if port not in steps[0]]:
            raise InputError(f"'{late[0]}' is first given in step {number}; give it in the first step too")
        given = {port: _numbers(port, values) for port, values in step.items()}
        rows.append((rows[-1] if rows else {}) | given)
    for port in rows[0]:
        if len(widths := {len(row[port]) for row in rows} - {1}) > 1:
            raise InputError(f"'{port}' has {min(widths)} values in one step and {max(widths)} in another")
    return rows


def _numbers(port: str, given: ArrayLike) -> _Values:
    with suppress(ValueError):
        values = np.atleast_1d(given)
        if values.ndim == 1 and values.size and values.dtype.kind in "biufc":
            return values
    raise InputError(f"'{port}' should be a number or a list of numbers; for several steps, give a dict each")


def check_component(scenario: ScenarioSource, name: str, *, set: Mapping[str, Any] | None = None) -> list[str]:
    """Check the component `name` in a short scenario, and raise AssertionError with the fix if it breaks a promise.

    - Determinism: a second run with the same seed is the same, bit for bit.
    - Checkpoints: so is a run that is stopped and resumed three times, unless the component sets `no_checkpoint`.
    - Shape: its summary is flat, and it also runs when it, or the fleet that it controls, has another size.

    The other arguments are those of `Simulation`. Returns a line for each check: what held, or why it did not apply.
    """
    __tracebackhide__ = True  # pytest then shows the caller's line
    if not isinstance(name, str):
        raise InputError('give the name that the component has in the scenario, as in check_component(path, "control")')
    with tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as scratch:
        check = _Check(scenario, name, set or {}, Path(scratch))
        try:
            return [check.determinism(), check.checkpoints(), *check.shape()]
        except _Broken as broken:
            raise AssertionError(str(broken)) from None


class _Broken(Exception):
    """A check failed."""


class _Check:
    def __init__(self, scenario: ScenarioSource, name: str, settings: Mapping[str, Any], scratch: Path) -> None:
        self.scenario, self.name, self.settings, self.scratch = scenario, name, settings, scratch
        with self._open("first.h5") as self.first:
            if name not in self.first.components:
                raise InputError(unknown_component(self.first._assembly.scenario, name))
            self.first.run()

    def _document(self) -> Document:
        document = read_document(self.scenario)
        document.override({**self.settings, "record": None})  # a signal that is not recorded could hide a difference
        return document

    def _open(self, file: str | None, mode: str = "create", document: Document | None = None) -> Simulation:
        return Simulation._of(document or self._document(), self.scratch / file if file else None, mode)

    def determinism(self) -> str:
        with self._open("second.h5") as second:
            second.run()
        if difference := self.first.recording.difference(second.recording):
            raise _Broken(
                f"two runs with the same seed differ: {difference}. Draw random numbers from self.rng, read the time "
                "from `now`, and keep nothing in globals or class attributes"
            )
        return "determinism: two runs are equal"

    def checkpoints(self, cuts: Iterable[float] = _CUTS) -> str:
        if reason := self.first.components[self.name].no_checkpoint:
            return f"checkpoints: not checked, as {reason}"
        simulation = self._open("resumed.h5")
        for share in cuts:
            with simulation:
                simulation._advance(int(share * simulation.clock.duration_ns) + 1)
            if simulation.status == "complete":
                break
            simulation = self._resume("resumed.h5")
        with simulation:
            simulation.run()
        if difference := self.first.recording.difference(Recording(self.scratch / "resumed.h5")):
            raise _Broken(
                f"a resumed run differs from an unbroken one: {difference}. Keep all that changes during a run in "
                "ports and State fields, and rebuild what follows from them in restored()"
            )
        return "checkpoints: a resumed run equals an unbroken one"

    def _resume(self, file: str) -> Simulation:
        """Like `cosim resume`, but from the scenario, since a recording cannot hold a class defined in a test."""
        state = read(self.scratch / file, lambda h5: dict(unpack(dataset(h5, "checkpoint")[:].tobytes())))
        if "refused" in state:
            raise _Broken(state["refused"])
        simulation = self._open(file, "append")
        assert simulation._writer is not None
        try:
            simulation._writer.rewind(state["rows"])
            checkpoint.restore(simulation._assembly, state)
        except BaseException:
            simulation._release()
            raise
        return simulation

    def shape(self, fewer: bool = True) -> list[str]:
        for key, value in self.first.summary[self.name].items():
            if isinstance(value, list | dict):
                raise _Broken(f"the summary's '{key}' holds several values; a figure is one number or one text")
        member = self.first._assembly.members[self.name]
        fleet = member.controlled[0] if member.controlled else member
        size = len(fleet.labels or ())
        counts = [1, size + 2] if fewer and size > 1 else [size + 2]
        return [self._resized(fleet.name, size, count) for count in counts]

    def _resized(self, fleet: str, size: int, count: int) -> str:
        document, members = self._document(), self.first._assembly.members
        tables, before = document.data["components"], document.toml()
        for name in (fleet, self.name):
            tables[name] = _resize(tables[name], size, count)
        if "count" in parameter_model(type(members[fleet].component)).model_fields:
            tables[fleet]["count"] = count
        for event in document.data.get("events", ()):
            event["set"] = _resize(event["set"], size, count)
        what = f"{count} element{'s' * (count > 1)} in '{fleet}'"
        unsized = f"shape: not checked with {what}, as no `count` or list in its table sets its size"
        if document.toml() == before:
            return unsized
        try:
            with self._open(None, document=document) as simulation:
                if len(simulation.components[fleet].labels) != count:
                    return unsized
                simulation.run()
        except (InputError, RunError) as error:
            # A refusal in so many words is fair, and so is a feeder that cannot carry more devices. A crash is not.
            own = rf"^'{self.name}' failed|components\.{self.name}: \w+(Error|Exception): "
            if re.search(own, str(error)):
                raise _Broken(f"it works with {size} but not with {what}; compute on whole arrays. {error}") from None
            return f"shape: not checked with {what}, as the scenario does not allow it: {error}"
        return f"shape: it runs with {what}"


def _resize(value: Any, size: int, count: int) -> Any:
    """Cut or repeat every flat list with one value per element."""
    if type(value) is dict:
        return {key: item if key == "controls" else _resize(item, size, count) for key, item in value.items()}
    if isinstance(value, list) and len(value) == size and not any(isinstance(item, list | dict) for item in value):
        return list(islice(cycle(value), count))
    return value
