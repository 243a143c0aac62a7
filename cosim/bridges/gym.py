"""A scenario as a Gymnasium environment."""

import itertools
import logging
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..document import Document, ScenarioSource, plain, read_document
from ..errors import InputError
from ..files import Files
from ..simulation import Simulation
from ..units import unit_conversion
from .agent import Driven, Limit, Reward, port_for
from .episode import Episode

NAME = "agent"
_Floats = NDArray[np.float64]
logger = logging.getLogger("cosim")


class _EachNoticeOnce:
    """While it is entered, a notice that was given before is held back: a thousand episodes should not repeat it."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __enter__(self) -> None:
        logger.addFilter(self)

    def __exit__(self, *_: object) -> None:
        logger.removeFilter(self)

    def filter(self, record: logging.LogRecord) -> bool:
        known = record.getMessage() in self._said
        self._said.add(record.getMessage())
        return not known


class Environment(gymnasium.Env[_Floats, ArrayLike]):
    """See `make_env`.

    Attributes:
        observation_labels: "component.signal[element]" for each entry of an observation.
        action_labels: Likewise for an action.
    """

    def __init__(
        self,
        scenario: ScenarioSource,
        observe: Sequence[str],
        control: Mapping[str, tuple[Limit, Limit]],
        reward: Reward,
        every: str | None,
        via: str | None,
        settings: Mapping[str, Any],
        output: str | os.PathLike[str] | None,
    ) -> None:
        self._observed = [observe] if isinstance(observe, str) else list(observe)
        _check_arguments(self._observed, control, reward)
        self._control = {key.replace(".inputs.", ".", 1): limits for key, limits in control.items()}
        self._reward_given, self._output = reward, None if output is None else Path(output).absolute()
        self._base = read_document(scenario)
        self._base.override(_without_seed(settings))
        self._agent = {"type": "agent", "every": every, "via": via, "writes": list(self._control)}
        self._episode: Episode | None = None
        self._numbers = itertools.count(1)
        self._each_notice_once = _EachNoticeOnce()
        with self._each_notice_once, self._build({}, None) as simulation:
            self._bind(simulation)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (len(self.observation_labels),), np.float64)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (len(self.action_labels),), np.float32)
        self._sizes = len(self.observation_labels), len(self.action_labels)

    def _add_agent(self, document: Document) -> None:
        tables = document.data.get("components")
        if not isinstance(tables, dict):
            return  # building it says what is wrong
        if NAME in tables:
            raise InputError(f"{document.origin}: the environment adds a component '{NAME}'; rename yours")
        limits = [
            limit.removeprefix("-") for pair in self._control.values() for limit in pair if isinstance(limit, str)
        ]
        reads = list(dict.fromkeys([*self._observed, *limits]))
        wires = {port_for(signal): signal for signal in reads}
        for signal in self._control:
            owner, _, port = signal.partition(".")
            if isinstance(table := tables.get(owner), dict) and isinstance(table.setdefault("inputs", {}), dict):
                if port in table["inputs"]:
                    raise InputError(
                        f"control: '{signal}' would have two writers, the agent and components.{owner}.inputs.{port}; "
                        f"remove that with set={{'{owner}.inputs.{port}': None}}"
                    )
                table["inputs"][port] = f"{NAME}.{port_for(signal)}"
        tables[NAME] = plain(self._agent | {"reads": reads, "inputs": wires})

    def _build(self, settings: Mapping[str, Any], path: Path | None) -> Simulation:
        base, files = self._base, Files(self._base.files.folder)
        files.overridden, files.working_folder = set(base.files.overridden), base.files.working_folder
        document = Driven(base.origin, plain(base.data), files, base.name, list(base.notices))
        document.override(settings)
        self._add_agent(document)  # last, so that no override can cut its wires
        try:
            return Simulation._of(document, path, "create")
        except InputError as error:
            raise InputError(*_in_the_callers_words(error.problems)) from None

    def _bind(self, simulation: Simulation) -> None:
        """Look up the arrays of one episode, so that a step looks up nothing."""
        agent = simulation.components[NAME]
        self._inputs = [getattr(agent, port_for(signal)) for signal in self._observed]
        self.observation_labels, self.action_labels = (
            [f"{signal}[{label}]" for signal in signals for label in simulation.labels(signal)]
            for signals in (self._observed, self._control)
        )
        self._commands, begin = [], 0
        for signal, limits in self._control.items():
            command = getattr(agent, port_for(signal))
            (low, low_factor), (high, high_factor) = (_limit(simulation, signal, limit) for limit in limits)
            part = slice(begin, begin := begin + len(command))
            self._commands.append((command, part, low, low_factor / 2, high, high_factor / 2))
        self._reward = _reward_function(simulation, self._reward_given)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[_Floats, dict[str, Any]]:
        """Start an episode on this seed, or on one drawn from `np_random`."""
        if unknown := sorted(set(options or ()) - {"set"}):
            raise InputError(f"unknown option '{unknown[0]}'; the only one is 'set'")
        settings = _without_seed((options or {}).get("set", {}))
        super().reset(seed=seed)
        self.close()
        seed = int(self.np_random.integers(2**63)) if seed is None else seed
        path = self._free_path()
        with self._each_notice_once:
            self._episode = self._start(self._build({**settings, "seed": seed}, path))
        return np.concatenate(self._inputs), {"seed": seed} | ({"recording": str(path)} if path else {})

    def _start(self, simulation: Simulation) -> Episode:
        try:
            self._bind(simulation)
            if (sizes := (len(self.observation_labels), len(self.action_labels))) != self._sizes:
                raise InputError(
                    f"this episode has {sizes[0]} observations and {sizes[1]} actions, and the spaces have "
                    f"{self._sizes[0]} and {self._sizes[1]}; fix the number of devices in the scenario"
                )
            return Episode(simulation, NAME)
        except BaseException:
            simulation.close()
            raise

    def _free_path(self) -> Path | None:
        if self._output is None:
            return None
        # With the process in the name, parallel environments can share a folder.
        paths = (self._output / f"episode-{os.getpid()}-{number:06d}.h5" for number in self._numbers)
        return next(path for path in paths if not path.exists())

    def step(self, action: ArrayLike) -> tuple[_Floats, float, bool, bool, dict[str, Any]]:
        """Command an action, clipped to [-1, 1]. The last step is truncated, and its info has the run's `summary`."""
        episode = self._episode
        if episode is None or episode.simulation.status != "running":
            raise gymnasium.error.ResetNeeded("no episode is running; call reset()")
        shares = np.asarray(action, float)
        if shares.shape != self.action_space.shape:
            raise ValueError(f"an action has the shape {self.action_space.shape}, not {shares.shape}")
        shares = np.minimum(np.maximum(shares, -1.0), 1.0)
        if math.isnan(shares @ shares):
            raise ValueError(f"the action is NaN for {self.action_labels[int(np.argmax(np.isnan(shares)))]}")
        for command, part, low, low_factor, high, high_factor in self._commands:
            lower, upper = low * low_factor, high * high_factor
            command[:] = (upper + lower) + (upper - lower) * shares[part]
        with self._each_notice_once:
            reward = episode.advance(self._reward)
        ended = episode.simulation.status != "running"
        info = {"summary": episode.simulation.summary} if ended else {}
        return np.concatenate(self._inputs), reward, False, ended, info

    def close(self) -> None:
        """End the episode in progress, if any."""
        episode, self._episode = self._episode, None
        if episode is not None:
            with self._each_notice_once:
                episode.close()


def _without_seed(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    if "seed" in settings:
        raise InputError("set: each episode has a seed of its own; give it as reset(seed=...)")
    return settings


def _check_arguments(observe: list[str], control: Mapping[str, Any], reward: object) -> None:
    if not observe:
        raise InputError('observe: name at least one signal, as in ["pv.v_pu"]')
    if not isinstance(control, Mapping) or not control:
        raise InputError('control: give each commanded input its range, as in {"pv.q_set_kvar": (-100, 100)}')
    for signal, limits in control.items():
        if not isinstance(limits, tuple | list) or len(limits) != 2:
            raise InputError(f"control: '{signal}' needs a pair of limits, as in (-100, 100)")
    named = [limit for limits in control.values() for limit in limits if isinstance(limit, str)]
    for signal in [*observe, *control, *named]:
        if not (isinstance(signal, str) and re.fullmatch(r"[\w-]+(\.inputs)?\.\w+", signal)):
            raise InputError(f'{signal!r} should name a component and its port, as in "pv.v_pu"')
    if not (isinstance(reward, str) or callable(reward)):
        raise InputError('reward: give a signal, as in "-feeder.loss_kw", or a function of the simulation')


def _in_the_callers_words(problems: list[str]) -> list[str]:
    """Name the arguments of `make_env` instead of the table made from them, and drop what only follows from them."""
    names = {"reads": "observe", "writes": "control", "every": "every", "via": "via"}
    own = [match for problem in problems if (match := re.search(rf"components\.{NAME}\.(\w+): (.*)", problem, re.S))]
    return [f"{names.get(match[1], match[1])}: {match[2]}" for match in own] or problems


def _limit(simulation: Simulation, signal: str, limit: Limit) -> tuple[_Floats, float]:
    """Return an array that always holds one end of a command's range, and the factor that it needs."""
    target = simulation._slot(signal)
    try:
        if isinstance(limit, str):
            source = limit.removeprefix("-")
            scale, offset = unit_conversion(simulation._slot(source).unit, target.unit)
            if offset:
                raise InputError("its unit has another zero")
            values, factor = (
                getattr(simulation.components[NAME], port_for(source)),
                scale if source == limit else -scale,
            )
        else:
            values, factor = np.array(limit, float), 1.0
            if not np.isfinite(values).all():
                raise InputError("it must be finite")
        if values.shape not in ((), (1,), (target.size,)):
            raise InputError(f"it has {values.size} values for {target.size} elements")
    except (InputError, ValueError, TypeError) as error:
        raise InputError(f"control: {limit!r} cannot be a limit of '{signal}': {error}") from None
    return values, factor


def _reward_function(simulation: Simulation, reward: Reward) -> Callable[[Simulation], float]:
    if not isinstance(reward, str):
        return reward
    try:
        array = simulation._slot(reward.removeprefix("-")).array
    except InputError as error:
        raise InputError(f"reward: {error}") from None
    sign = -1.0 if reward.startswith("-") else 1.0
    return lambda _: sign * float(array.sum())
