"""What a component declares: its ports, its state and its tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

Phase = Literal["advance", "decide", "apply", "solve", "observe"]


class Port:
    """A named one-dimensional array on a component, with one value per element.

    The array exists from `initialize` on and never moves, so a compiled kernel may keep it and write into it.
    There is no `__get__`, so that reading a port is a plain attribute lookup.
    """

    name = ""

    def __init__(self, unit: str, size: int | Literal["any"] | None, phase: Phase | None, dtype: type, doc: str):
        if dtype not in (float, complex):
            raise TypeError("a port's dtype is float or complex")
        if phase is not None and phase not in get_args(Phase):
            raise TypeError(f"a port's phase is one of {', '.join(get_args(Phase))}, not '{phase}'")
        if not isinstance(unit, str):
            raise TypeError(f'a port takes its unit first, as text such as "kW" or "", not {unit!r}')
        if not (size is None or size == "any" or (isinstance(size, int | np.integer) and size >= 0)):
            raise TypeError(f"a port has one dimension, and its size is a whole number, not {size!r}")
        self.unit = unit
        self.size = int(size) if isinstance(size, np.integer) else size
        self.phase = phase
        self.dtype = dtype
        self.doc = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, component: Any, value: ArrayLike) -> None:
        try:
            array = component.__dict__[self.name]
        except KeyError:
            raise AttributeError(f"'{self.name}' does not exist yet; set it in initialize(), not setup()") from None
        try:
            array[...] = value
        except (ValueError, TypeError) as error:
            if isinstance(value, np.ndarray | list | tuple) and np.shape(value) != array.shape:
                raise ValueError(
                    f"'{self.name}' takes one value or {array.size} (one per element), not shape {np.shape(value)}"
                ) from None
            raise TypeError(f"'{self.name}' takes numbers: {error}") from None

    if TYPE_CHECKING:

        def __get__(self, component: Any, owner: Any = None) -> NDArray[Any]: ...


class Input(Port):
    """A read-only array that follows a wire or holds a constant.

    Args:
        unit: Wired signals are converted to it.
        default: The value when nothing is wired. Without one, the input must be wired.
        size: One value per element by default; a number fixes the size; "any" takes the size of whatever is wired.
        phase: The phase that first reads it; by default the component's main phase.
        wake: Whether a change wakes the component, which then runs from `phase` on. By default an input read in
            advance, apply or solve does, and one read in decide or observe does not.
        forecast: Whatever is wired here is itself a forecast, so `future` may read ahead in it.
    """

    def __init__(
        self,
        unit: str = "",
        default: float | None = None,
        *,
        size: int | Literal["any"] | None = None,
        phase: Phase | None = None,
        wake: bool | None = None,
        forecast: bool = False,
        dtype: type = float,
        doc: str = "",
    ) -> None:
        super().__init__(unit, size, phase, dtype, doc)
        self.default = default
        self.wake = wake
        self.forecast = forecast

    def __set__(self, component: Any, value: ArrayLike) -> None:
        raise AttributeError(f"'{self.name}' is an input, and inputs are read-only; write to an Output or a State")


class Output(Port):
    """A recorded array that other components can be wired to. Assigning to it copies the value in.

    Args:
        unit: The unit of its values.
        initial: The value before the first write: by default 0, or for a command the default of the input it feeds.
        size: One value per element by default; a number fixes the size.
        phase: The phase that writes it; by default the component's main phase. It sets the order of components.
            A change made in another phase reaches wires and links too, but never makes its readers wait for it.
        wake: For an output that another component writes (see `Component.attach`): a change wakes the owner, from
            its main phase on.
    """

    def __init__(
        self,
        unit: str = "",
        initial: float | None = None,
        *,
        size: int | None = None,
        phase: Phase | None = None,
        wake: bool = False,
        dtype: type = float,
        doc: str = "",
    ) -> None:
        super().__init__(unit, size, phase, dtype, doc)
        self.initial = initial
        self.wake = wake


class State(Port):
    """Memory that a component keeps between steps.

    A recorded state is an array like an output, and can be wired like one. With `record=False` it holds any value made
    of numbers, strings, None, arrays, lists, tuples, sets and dicts; it may change shape, starts as a copy of
    `initial`, and goes only into checkpoints. A checkpoint restores it as a new object, so keep no second reference to
    it (or renew that in `restored`).
    """

    def __init__(
        self,
        unit: str = "",
        initial: Any = 0.0,
        *,
        record: bool = True,
        size: int | None = None,
        phase: Phase | None = None,
        dtype: type = float,
        doc: str = "",
    ) -> None:
        super().__init__(unit, size, phase, dtype, doc)
        self.initial = initial
        self.record = record

    def __set__(self, component: Any, value: Any) -> None:
        if self.record:
            super().__set__(component, value)
        else:
            # A port is a view that changes later, and `self.last = self.v_pu` means its present value.
            is_view = isinstance(value, np.ndarray) and value.base is not None
            component.__dict__[self.name] = value.copy() if is_view else value

    if TYPE_CHECKING:

        def __get__(self, component: Any, owner: Any = None) -> Any: ...


class Table:
    """Rows that are recorded as they happen, such as one per charging visit: `self.visits.append(port="A", ...)`.

    `columns` maps each column to its unit, to "text", or to "time" (nanoseconds since the start; read back as dates).
    Rows go to the recording and are not kept in memory.
    """

    def __init__(self, columns: Mapping[str, str], *, doc: str = "") -> None:
        if not isinstance(columns, Mapping) or not all(isinstance(unit, str) for unit in columns.values()):
            raise TypeError('a table takes the unit of each column, as in Table({"time": "time", "p_kw": "kW"})')
        for name in columns:
            if not isinstance(name, str) or not name.strip(".") or "/" in name:
                raise ValueError(f"{name!r} cannot name a column; use text without a slash")
        self.columns = dict(columns)
        self.doc = doc
        self._rows: list[tuple[Any, ...]] = []

    def append(self, **row: Any) -> None:
        """Add one row, with a value for every column."""
        if row.keys() != self.columns.keys():
            raise ValueError(f"a row of this table has the columns {', '.join(self.columns)}, not {', '.join(row)}")
        kinds: dict[str, type] = {"text": str, "time": int}
        self._rows.append(tuple(kinds.get(unit, float)(row[column]) for column, unit in self.columns.items()))
