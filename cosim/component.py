"""The classes that models and controllers derive from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

from .errors import InputError
from .times import SECOND, Clock

if TYPE_CHECKING:
    from .link import Link
    from .member import Member
    from .ports import Port
    from .storage.recording import Recording

C = TypeVar("C", bound="Component")


class Component:
    """A fleet of like devices, a network or a data source, held in arrays with one value per element.

    Annotated public class attributes are parameters; pydantic's `Field` may give their limits, or an `alias`.
    `Input`, `Output`, `State` and `Table` attributes declare the rest. Other attributes start with an underscore and
    hold only what follows from parameters and state.

    A component defines any of the five phases, each called with `now`, the seconds since the start:
    `advance`, `step` (the decide phase), `apply`, `solve` and `observe`. Its *main phase* is the first it defines of
    step, apply, solve, observe and advance. When it is due it runs all of them. At the start, `advance` runs once, then
    `apply` and `solve` run an extra time, so that the first decision has measurements to read.

    Attributes:
        name: Its name in the scenario.
        labels: A unique name for each element. `setup` sets it. Otherwise the engine takes it from what the component
            controls (before `setup`) or is wired to (after `setup`).
        nodes: The network node of each element, if any; wires match on it.
        rng: A generator that depends on the seed and the name alone.
        clock: The run's start, time zone, duration and present instant.
        every_ns: Its period.
        controlled: The components named by `controls`, already set up.
        link: The link named by `via`, or None.
        replaying: The recording being replayed, or None. What came from outside the run can be read from it.
        store: Set it where `advance` integrates a stock up to `now`. The component is then advanced before anything
            reads it, before it runs for a command, and before an event changes one of its parameters.
        tunable: The parameters that `[[events]]` may change. A class with no `setup` or `initialize` derives nothing
            from its parameters, so all of them are tunable there.
        from_outside: Set it where its outputs come from outside the run. `[record]` then never thins, narrows or
            excludes them, so that a replay can read them.
        no_checkpoint: The reason, if a run cannot be resumed with this component in it.
    """

    name: str
    labels: list[str]
    nodes: list[str] | None = None
    rng: np.random.Generator
    clock: Clock
    every_ns: int
    controlled: Sequence[Component] = ()
    link: Link | None = None
    replaying: Recording | None = None
    store: ClassVar[bool] = False
    tunable: ClassVar[tuple[str, ...]] = ()
    from_outside: ClassVar[bool] = False
    no_checkpoint: str | None = None
    _member: Member

    # What a component may define, in the order of the calls.

    def setup(self) -> None:
        """Check the parameters, read files and set `labels`. Ports do not exist yet, and nothing is wired."""

    def initialize(self) -> None:
        """Set initial values. Every component is set up and wired, and every port exists.

        Components are initialized after those they asked for in `setup`. `cosim check` comes this far.
        """

    def restored(self) -> None:
        """Rebuild what is derived from ports and state, after a checkpoint has replaced them."""

    def retune(self, parameter: str) -> None:
        """React to an event that has just changed a parameter. The component then runs, unless it is a controller.

        An event on one entry of a table (`feeder.switches.sw1`) keeps the other entries.
        """

    def preview(self, port: str, edges_ns: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return an output's true mean over each interval between `edges_ns`, as intervals x elements.

        Sources that know their future define this, without touching their state or random streams.
        """
        raise InputError(f"the future of '{self.name}.{port}' is not known; wire a series here instead")

    def finish(self, now: float) -> None:
        """Integrate up to `now`, the end of the run or the instant at which it was stopped. No row follows."""

    def summary(self) -> Mapping[str, float | int | str | None]:
        """Return the run's figures, named with their units. It is called once, after `finish`."""
        return {}

    def facts(self) -> Mapping[str, Any]:
        """Return constants worth keeping in the recording for reports: numbers, strings, and lists or dicts of them."""
        return {}

    def close(self) -> None:
        """Release outside resources. It is called once, however the run ends, even if `setup` failed."""

    # What a component may call in `setup`.

    def problem(self, key: str, message: str) -> None:
        """Report a bad parameter and carry on, so that the user sees all problems at once. Nothing will run."""
        self._member.problem(key, message)

    def each(self, parameter: str, low: float = -np.inf, high: float = np.inf) -> NDArray[np.float64]:
        """Return a per-device parameter as a new array with one value per element, checked against its limits."""
        values, count = np.array(getattr(self, parameter), dtype=float), len(self.labels)
        if values.shape not in ((), (count,)):
            raise InputError(f"has {values.size} values for {count} devices; give one, or one each", key=parameter)
        outside = values[~((values >= low) & (values <= high))]
        if outside.size:
            limits = [f"at {word} {limit:g}" for word, limit in (("least", low), ("most", high)) if np.isfinite(limit)]
            raise InputError(f"should be {' and '.join(limits) or 'a number'}, not {outside[0]:g}", key=parameter)
        return np.full(count, values)

    def locate(self, path: str | Path, key: str | None = None) -> Path:
        """Return where to read a file that the parameter `key` names, and keep a copy in the recording for replays.

        Call it too, with their full paths, for the files which that file includes: their relative layout is kept.
        """
        return self._member.locate(path, key)

    def embed(self, parameter: str, filename: str, content: bytes) -> None:
        """Record a parameter that holds a Python object as this file, whose name replaces it in a replay."""
        self._member.embed(parameter, filename, content)

    @overload
    def component(self, name: str, *, key: str | None = None) -> Component: ...
    @overload
    def component(self, name: str, kind: type[C], *, key: str | None = None) -> C: ...
    def component(self, name: str, kind: type[Component] | None = None, *, key: str | None = None) -> Component:
        """Return the component that the parameter `key` names, set up, and checked to be of that kind.

        It counts as upstream: in a phase that both have, it runs first.
        """
        return self._member.find(name, kind or Component, key)

    def declare(
        self, name: str, port: Port | None = None, *, labels: Sequence[str] | None = None, unit: str | None = None
    ) -> None:
        """Give a port its own labels (and so its size) or unit. With `port`, add one that the class does not have."""
        self._member.declare(name, port, labels, unit)

    def connect(self, port: str, signal: str) -> None:
        """Wire an input to `component.signal`, unless the scenario's `inputs` names that input."""
        self._member.entry.common.inputs.setdefault(port, signal)

    def omit(self, *ports: str) -> None:
        """Leave out ports that these parameters do not use. They cannot be read, wired or recorded."""
        self._member.omit(ports)

    def attach(self, other: Component, reads: Sequence[str] = (), writes: Sequence[str] = ()) -> None:
        """Couple this network to a device, during the setup of either.

        A change in the device's outputs `reads` wakes this component in its main phase. This component writes the
        device's outputs `writes`, each in the phase that its `Output` names. It reaches them as attributes of `other`.
        """
        self._member.attach(other._member, reads, writes)

    def planned(self, parameter: str) -> list[Any]:
        """Return the values that `[[events]]` will give a parameter, so that they can be checked before the run."""
        return self._member.planned(parameter)

    def wired(self, port: str) -> bool:
        """Return whether a scenario, an event or a controller sets an input. Controllers count from `initialize` on."""
        return self._member.wired(port)

    def stream(self, name: str) -> np.random.Generator:
        """Return a further generator, independent of `rng`. Checkpoints keep the state of those asked for so far."""
        return self._member.stream(name)

    # What a component may call from `initialize` on.

    def labels_of(self, port: str) -> list[str]:
        """Return the labels of one port's elements. Those of outputs and states are known once it is set up."""
        return self._member.labels_of(port)

    def wake_at(self, time_ns: int | None) -> None:
        """Run at this exact time since the start, besides the period. It replaces an earlier request; None cancels."""
        self._member.wake_at(time_ns)

    def written_ns(self, port: str) -> NDArray[np.int64]:
        """Return, per element, when the value that an input holds was written by its source.

        Over a link, that is when the last delivered message was sent. It is -1 while a wire holds its initial value,
        and the present instant for a constant or a default.
        """
        return self._member.written_ns(port)

    def age(self, port: str) -> NDArray[np.float64]:
        """Return, per element, the seconds since `written_ns`, or since the start if nothing has come yet."""
        seconds: NDArray[np.float64] = (self.clock.now_ns - np.maximum(self.written_ns(port), 0)) / SECOND
        return seconds

    def future(self, port: str, edges_ns: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the true mean of an input over each interval between `edges_ns`, as intervals x elements.

        Allowed where the component's parameter `forecast` is "perfect" or "noisy", for an `Input(forecast=True)`, and
        from within `preview` or after the run. Call it once in `initialize`, so that an unknowable future is bad input.
        """
        return self._member.future(port, edges_ns)

    # What a component may call at any time.

    def log(self, message: str) -> None:
        """Add a line to the recording's event log."""
        self._member.say("event", message)

    def notice(self, message: str) -> None:
        """Tell the user something they must know, once for each distinct message, and log it."""
        self._member.say("notice", message)


class Controller(Component):
    """A component that reads its inputs and writes commands in `step`. It acts only through its ports.

    The engine refuses a NaN on any output of a controller that is wired to something.
    """

    def step(self, now: float) -> None:
        """Decide, `now` seconds after the start."""
        raise NotImplementedError("a controller defines step(self, now)")
