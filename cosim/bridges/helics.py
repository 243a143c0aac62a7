"""The `helics` component: a controller or a plant in another process."""

import shutil
import sys
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from ..component import Controller
from ..errors import InputError, RunError, suggest
from ..parameters import Duration
from ..ports import Input, Output, Phase
from ..times import SECOND
from ..units import unit_conversion
from .federate import STANDARD_PORT, Federate, free_port, load_helics
from .playback import Playback

_ANSWER_NS = 1000
_NUMERIC = ("double", "double_vector", "vector", "int64", "bool", "any", "def")
_Size = Annotated[int, Field(ge=1, le=1_000_000)]


class _Mapped(BaseModel):
    model_config = ConfigDict(extra="forbid")

    unit: str = ""
    """The port's unit."""
    key: Annotated[str, Field(min_length=1)] | None = None
    """Its name in the federation."""


class _Publication(_Mapped):
    size: _Size | Literal["any"] | None = None
    """Its number of values; by default one for each element, and with "any" that of what is wired to it."""


class _Subscription(_Mapped):
    size: _Size | None = None
    """Its number of values; by default one for each element."""
    initial: float | None = None
    """Its value until the first one arrives."""


_UnitOrTable = BeforeValidator(lambda value: {"unit": value} if isinstance(value, str) else value)


class HelicsBridge(Controller):
    """Joins a HELICS federation: its inputs are published, and its outputs are what other federates publish."""

    publish: dict[str, Annotated[_Publication, _UnitOrTable]] = {}
    """The inputs to send, each with its unit, or with a table of `unit`, `key` (by default "NAME/PORT") and `size`."""
    subscribe: dict[str, Annotated[_Subscription, _UnitOrTable]] = {}
    """The outputs to receive, likewise. `initial` in the table is the value until the first one arrives."""
    role: Literal["controller", "plant"] = "controller"
    """Whether values are exchanged when controllers decide, or after that, when devices apply their commands."""
    command: Annotated[list[str], Field(min_length=1)] | None = None
    """A peer to start in the scenario's folder and to stop at the end. "python" means the one that runs cosim."""
    broker: Annotated[str, Field(pattern=r"^(tcp://)?[\w.-]+:\d{1,5}$")] | None = None
    """The "HOST:PORT" of a running broker. Without it, the bridge starts its own on loopback."""
    port: Annotated[int, Field(ge=1024, le=65500)] | None = None
    """The port of its own broker: by default a free one with `command`, and otherwise HELICS's usual 23404."""
    peers: Annotated[int, Field(ge=1)] = 1
    """How many other federates its own broker waits for."""
    core_type: Literal["zmq", "tcp"] = "zmq"
    """The transport of the running `broker`. The bridge's own broker uses "zmq"."""
    timeout: Annotated[Duration, Field(gt=0)] = 30.0
    """The wall time to wait for the peers to join, and for each answer."""

    from_outside = True
    no_checkpoint = "the state of its HELICS peers is outside the recording"
    _federate: Federate | None = None
    _playback: Playback | None = None
    _failure: str | None = None

    def setup(self) -> None:
        phase: Phase = "decide" if self.role == "controller" else "apply"
        for port, sent in self.publish.items():
            self.declare(port, Input(sent.unit, size=sent.size, phase=phase, wake=False))
        for port, received in self.subscribe.items():
            if port in self.publish:
                raise InputError("is published too; give one of them another name", key=f"subscribe.{port}")
            self.declare(port, Output(received.unit, received.initial, size=received.size, phase=phase))
        self._sent = {sent.key or f"{self.name}/{port}": port for port, sent in self.publish.items()}
        self._keys = [received.key or f"{self.name}/{port}" for port, received in self.subscribe.items()]
        if not self.publish and not self.subscribe:
            self.problem("publish", 'missing; name ports and units, as in publish = { v_pu = "pu" }, or in subscribe')
        if len(self._sent) < len(self.publish) or self._sent.keys() & self._keys:
            self.problem("publish", "uses a HELICS key that another port has too; give each its own")
        for key in sorted({"port", "peers"} & self._member.entry.table.keys()) if self.broker else ():
            self.problem(key, "applies to the bridge's own broker; remove it, or remove `broker`")
        if self.core_type != "zmq" and not self.broker:
            # Federates on HELICS's tcp transport listen on every interface unless each is told otherwise.
            self.problem("core_type", 'the bridge\'s own broker uses "zmq", which stays on loopback; give a `broker`')
        if self.role == "plant" and self._member.entry.common.on_error == "hold":
            self.problem("on_error", 'only a controller can "hold"; remove this key')
        if self.replaying is None:
            load_helics()
            if self.command:
                self._find_command(self.command)

    def _find_command(self, command: list[str]) -> None:
        """Locate the files that the command names, so that they are recorded, and travel with a sweep."""
        self._command = list(command)
        for position, word in enumerate(command):
            try:
                # A program given by its full path is installed, and no part of the scenario.
                if position or not Path(word).is_absolute():
                    self._command[position] = str(self.locate(word, "command"))
            except InputError:
                if word.endswith(".py"):
                    raise
        if command[0] == "python":
            self._command[0] = sys.executable
        if shutil.which(self._command[0]) is None:
            self.problem("command", f"'{command[0]}' is no program that can be run; give each argument its own string")

    def initialize(self) -> None:
        self._inputs = [getattr(self, port) for port in self.publish]
        if self.replaying is not None:
            self._playback = Playback(self, list(self.subscribe), self.replaying)

    def restored(self) -> None:
        # No checkpoint is ever written with a bridge in it, so this one is forged, and must not start its `command`.
        raise InputError(f"'{self.name}' cannot be resumed: {self.no_checkpoint}")

    def step(self, now: float) -> None:
        if self.role == "controller":
            self._exchange()

    def apply(self, now: float) -> None:
        # Devices apply once more before the first decision, and the federation's time cannot stand still for that.
        if self.role == "plant" and not self._member.assembly.timeline.priming:
            self._exchange()

    def _exchange(self) -> None:
        if self._playback is not None:
            return self._playback.play()
        if self._failure is not None:  # with on_error = "hold" the run goes on, but the federation does not
            raise RunError(self._failure)
        try:
            # Joining waits for the first step, so that `cosim check` starts nothing.
            federate, now_ns = self._federate or self._join(), self.clock.now_ns
            until_ns = now_ns + min(_ANSWER_NS, self.every_ns // 2)
            news = federate.exchange(now_ns / SECOND, until_ns / SECOND, [array.tolist() for array in self._inputs])
            for port, key, conversion, values in zip(self.subscribe, self._keys, self._conversions, news, strict=True):
                if values is not None:
                    self._take(port, key, conversion, values)
        except RunError as error:
            self._failure = str(error)
            self.close()
            raise

    def _take(self, port: str, key: str, conversion: tuple[float, float], values: list[float]) -> None:
        array = getattr(self, port)
        if len(values) not in (1, len(array)):
            raise RunError(f"'{key}' came with {len(values)} values, and '{port}' has {len(array)}; check its `size`")
        array[:] = values if conversion == (1.0, 0.0) else np.array(values) * conversion[0] + conversion[1]
        if np.isnan(array).any():
            raise RunError(f"'{key}' came with NaN; the peer must publish numbers")

    def _join(self) -> Federate:
        self._federate = federate = Federate(self.name, self.core_type, self.timeout)
        if self.broker:
            federate.address = self.broker.removeprefix("tcp://")
        else:
            federate.start_broker(self.port or (free_port() if self.command else STANDARD_PORT), self.peers + 1)
            if self.peers > bool(self.command):
                self.notice(f"waits up to {self.timeout:g} s for its peers to join the broker at {federate.address}")
        if self.command:
            federate.start_peer(self._command, self._member.assembly.scenario.document.files.folder)
        sent = {key: (self.publish[port].unit, len(getattr(self, port))) for key, port in self._sent.items()}
        units, self._conversions = federate.join(sent, self._keys), []
        for port, key, unit, kind in zip(self.subscribe, self._keys, units, federate.kinds(), strict=True):
            if not kind:
                others = [other for other in federate.offered() if other not in sent]
                raise RunError(f"no federate publishes '{key}'; {suggest(key, others)}")
            if kind not in _NUMERIC:
                raise RunError(f"'{key}' is published as {kind}; publish a double or a vector of doubles")
            wanted = self.subscribe[port].unit
            if wanted and not unit:
                self.notice(f"'{key}' is published without a unit, and is taken to be in {wanted}")
            try:
                self._conversions.append(unit_conversion(unit or wanted, wanted))
            except InputError as error:
                raise RunError(f"'{key}' does not fit '{port}': {error}") from None
        return federate

    def close(self) -> None:
        if self._federate is not None:
            self._federate.close()
