"""What a scheduler expects of the base load and of the price."""

from typing import TYPE_CHECKING

import numpy as np

from cosim import InputError

from ..arrays import Floats, Ints
from ..times import HOUR

if TYPE_CHECKING:
    from cosim import Component

_ERROR_MEMORY_NS = 2 * HOUR


class Outlook:
    """The forecast of one input's sum, as a value for each slot between `edges_ns`.

    A series wired to the input `given` is the forecast. Otherwise `kind` decides: the truth; the truth with a relative
    `error`, a first-order autoregression that is drawn once for the run; or the value of a day before.
    """

    def __init__(self, owner: "Component", port: str, given: str, kind: str, error: float, edges_ns: Ints) -> None:
        self._owner, self._port = owner, port
        self._measured = owner.wired(port)
        self._expected: Floats | None = None
        self._exact = False
        slot_ns = int(edges_ns[1])
        self.day = min(max(round(24 * HOUR / slot_ns), 1), len(edges_ns))
        """The slots in a day."""
        if owner.wired(given):
            self._expected = owner.future(given, edges_ns).sum(axis=1)
        elif kind != "persistence" and self._measured:
            self._expected, self._exact = owner.future(port, edges_ns).sum(axis=1), kind == "perfect" or error == 0.0
            if not self._exact:
                keep = np.exp(-slot_ns / _ERROR_MEMORY_NS)
                noise = owner.stream(f"error of {port}").standard_normal(len(self._expected))
                for slot in range(1, len(noise)):
                    noise[slot] = keep * noise[slot - 1] + np.sqrt(1 - keep**2) * noise[slot]
                self._expected = self._expected * (1 + error * noise)

    def at(self, slots: Ints, seen: Floats) -> Floats:
        """The forecast for these slots, the first of which has begun. `seen` holds the last day's values, or NaN."""
        present = float(getattr(self._owner, self._port).sum())
        if self._expected is None:
            values = seen[slots % self.day]
            values[np.isnan(values)] = present
        else:
            values = self._expected[slots]
        if self._measured and not self._exact:
            values[slots == slots[0]] = present
        return values

    def truth(self, edges_ns: Ints, samples: Floats) -> Floats:
        """After the run: the mean in each slot, or where the source cannot tell, the values sampled at their starts."""
        if not self._measured and self._expected is not None:
            return self._expected[: len(samples)]
        try:
            return np.asarray(self._owner.future(self._port, edges_ns).sum(axis=1))
        except InputError:
            return samples
