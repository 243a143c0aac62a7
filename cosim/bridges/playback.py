"""In a replay, giving a component's outputs the values that came from outside in the original run."""

from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import NDArray

from ..component import Component
from ..errors import InputError, RunError
from ..storage.recording import Recording
from ..times import format_duration


class Playback:
    """Streams some outputs of one component from a recording. Make it in `initialize`."""

    def __init__(self, component: Component, ports: Sequence[str], recording: Recording) -> None:
        self._clock, name = component.clock, component.name
        for port in ports:
            if f"{name}.{port}" not in recording:
                raise InputError(
                    f"the recording has no '{name}.{port}', and a replay takes nothing new from outside; "
                    "use `cosim run` for that"
                )
            if recording.labels(f"{name}.{port}") != component.labels_of(port):
                raise InputError(f"'{port}' has other elements than in the recording; undo that, or use `cosim run`")
        if ports and (self._clock.start_ns != recording._clock.start_ns):
            raise InputError("what came from outside belongs to the recorded start; keep it, or use `cosim run`")
        if ports and self._clock.duration_ns > recording._clock.duration_ns:
            recorded = format_duration(recording._clock.duration_ns)
            raise InputError(f"what came from outside covers only {recorded}; shorten the duration")
        if ports and component._member.assembly.scenario.document.data != recording.scenario:
            component.notice("repeats what was recorded, so it does not react to the changed settings")
        self._end_ns = recording._end_ns if ports else self._clock.duration_ns
        self._arrays = [getattr(component, port) for port in ports]
        self._rows = zip(*(_rows(recording, f"{name}.{port}") for port in ports), strict=True)
        self._next = next(self._rows, None)
        log = {column: values for column, (_, values) in recording._columns("log").items()}
        failed = (log["component"] == name) & (log["kind"] == "error")
        self._failure = next(zip(log["time"][failed], log["message"][failed], strict=True), None)

    def play(self) -> None:
        """Write the values of the present instant, or fail as the original did."""
        now_ns = self._clock.now_ns
        if self._failure is not None and now_ns >= self._failure[0]:
            raise RunError(self._failure[1])
        if now_ns >= self._end_ns:
            raise RunError("the recording of what came from outside ends here; shorten the duration")
        while self._next is not None and self._next[0][0] <= now_ns:
            for array, (_, values) in zip(self._arrays, self._next, strict=True):
                array[:] = values
            self._next = next(self._rows, None)


def _rows(recording: Recording, signal: str) -> Iterator[tuple[int, NDArray[Any]]]:
    for times, values in recording.blocks(signal):
        yield from zip(times.tolist(), values, strict=True)
