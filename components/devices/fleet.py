"""What every fleet here shares: its size, and running totals for the summary."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numba.extending import register_jitable

from cosim import InputError, State

from ..arrays import Floats
from ..grid.device import GridDevice


@register_jitable
def carry_forward(books: Floats, now: float) -> None:
    """Add the rates since the last call to the totals, and clear the rates for the caller to fill in.

    The rows of `books` are totals and rates per hour. Its first column holds the time and the clipped commands.
    """
    hours = (now - books[0, 0]) / 3600.0
    books[0, 0] = now
    for column in range(1, books.shape[1]):
        books[0, column] += hours * books[1, column]
        books[1, column] = 0.0


@register_jitable
def count_clipping(books: Floats, refused: Floats, i: int, asked: float, given: float) -> None:
    """Count a command that device `i` cannot follow, once, however many steps it stands."""
    if abs(asked - given) <= 1e-9 * (1.0 + abs(given)):
        refused[i] = np.nan
    elif asked != refused[i]:
        refused[i] = asked
        books[1, 0] += 1.0


class Fleet(GridDevice):
    """A fleet whose powers hold between its steps, so that its totals are exact sums of rectangles."""

    totals: ClassVar[tuple[str, ...]] = ()

    books = State(record=False, doc="Running totals and their present rates.")
    refused = State(record=False, doc="Per device, the active and the reactive command that is being clipped, or NaN.")

    _end = 0.0

    def _place_one_for_each(self, *parameters: str) -> None:
        """Place the fleet. Where nothing else gives its size, a list among `parameters` does.

        Without `parameters`, any list of numbers does.
        """
        sized = self.count is not None or isinstance(self.at, list)
        given = {name: value for name, value in vars(self).items() if isinstance(value, list) and value}
        names = parameters or [name for name, value in given.items() if isinstance(value[0], float)]
        lists = [given[name] for name in names if name in given]
        self.place(count=len(lists[0]) if lists and not sized else None)

    def _positive(self, parameter: str, high: float = np.inf) -> Floats:
        values = self.each(parameter, 0.0, high)
        if not (values.all() and np.isfinite(values).all()):
            raise InputError("should be finite and above 0", key=parameter)
        return values

    def _key(self, stream: str) -> int:
        return int(self.stream(stream).integers(2**63))

    def initialize(self) -> None:
        self.books = np.zeros((2, 1 + len(self.totals)))
        self.refused = np.full((2, len(self.labels)), np.nan)

    def finish(self, now: float) -> None:
        self._end = now

    def summary(self) -> Mapping[str, float]:
        # A stopped run may be resumed, so the books themselves stay open.
        closed = self.books[0, 1:] + self.books[1, 1:] * (self._end - self.books[0, 0]) / 3600.0
        return dict(zip(self.totals, closed.tolist(), strict=True))

    def _clipped(self) -> dict[str, int]:
        return {"clipped_commands": int(self.books[1, 0])}
