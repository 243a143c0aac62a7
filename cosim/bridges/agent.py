"""A learning agent's place in a scenario, and the function that makes a Gymnasium environment around it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import ArrayLike

from ..component import Controller
from ..document import Document, ScenarioSource
from ..errors import InputError
from ..ports import Input, Output
from .extras import require
from .playback import Playback

if TYPE_CHECKING:
    import gymnasium

    from ..simulation import Simulation

Limit: TypeAlias = ArrayLike | str
Reward: TypeAlias = "str | Callable[[Simulation], float]"


class Driven(Document):
    """A scenario that an environment steps."""


def port_for(signal: str) -> str:
    """Name the agent's port for `component.port`."""
    return signal.replace(".", "__").replace("-", "_")


class Agent(Controller):
    """The controller that `cosim.make_env` adds for a learner. In a replay it repeats the recorded actions."""

    reads: list[str] = []
    """The signals that it reads."""
    writes: list[str] = []
    """The inputs that it commands."""

    from_outside = True
    no_checkpoint = "its actions come from a learning agent"
    _playback: Playback | None = None

    def setup(self) -> None:
        assembly = self._member.assembly
        if self.replaying is None and not isinstance(assembly.scenario.document, Driven):
            raise InputError("only cosim.make_env can drive an agent, and it adds this table itself; remove it")
        self.labels = [self.name]
        for key, signals in (("reads", self.reads), ("writes", self.writes)):
            for signal in signals:
                owner, _, port = signal.partition(".")
                try:
                    other = assembly.set_up(owner, key)
                    if key == "reads":
                        slot = other.slot(port, other.signals, "output")
                    else:
                        slot = other.slot(port, other.inputs, "input")
                except InputError as error:
                    raise InputError(*error.problems, key=key) from None
                if slot.port.dtype is complex:
                    raise InputError(f"'{signal}' is complex, and an agent's spaces are real; choose another", key=key)
                if key == "reads":
                    self.declare(port_for(signal), Input(slot.unit, size="any"))
                else:
                    self.declare(port_for(signal), Output(slot.unit), labels=slot.labels or other.labels)

    def initialize(self) -> None:
        if self.replaying is not None:
            self._playback = Playback(self, [port_for(signal) for signal in self.writes], self.replaying)

    def step(self, now: float) -> None:
        # The environment has written the commands already.
        if self._playback is not None:
            self._playback.play()


def make_env(
    scenario: ScenarioSource,
    *,
    observe: Sequence[str],
    control: Mapping[str, tuple[Limit, Limit]],
    reward: Reward,
    every: str | None = None,
    via: str | None = None,
    set: Mapping[str, Any] | None = None,
    output: str | os.PathLike[str] | None = None,
) -> gymnasium.Env[Any, Any]:
    """Make a Gymnasium environment in which an episode is one run of a scenario, and the agent is a controller in it.

    Args:
        scenario: A path, the name of a bundled scenario, or a dict.
        observe: The signals that make up an observation, end to end.
        control: The inputs that make up an action, each with the values that -1 and 1 stand for. These are numbers,
            one for all elements or one each, or signals: `{"pv.q_set_kvar": ("-pv.q_max_kvar", "pv.q_max_kvar")}`.
        reward: A function of the `Simulation`, or a signal whose elements are summed; "-" before it makes it a cost.
            It is taken after each instant is solved, and averaged over the time that the action holds.
        every: The time between actions; by default the scenario's.
        via: A link that carries observations and actions.
        set: Overrides, with the keys of `--set`. `reset(options={"set": ...})` adds more for one episode.
        output: A folder to record each episode in. Without one nothing is recorded.
    """
    require("gymnasium", "gym")
    from .gym import Environment

    return Environment(scenario, observe, control, reward, every, via, set or {}, output)
