"""The `appliances` component."""

from collections.abc import Mapping
from typing import Annotated, Literal

import numba
import numpy as np
from numba.extending import register_jitable
from pydantic import Field

from cosim import Duration, Input, InputError, PerDevice, State

from ..arrays import Floats, Mask
from ..devices.fleet import Fleet, carry_forward, count_clipping
from ..times import HOUR, SECOND, Times
from .flexible import Flexible, Jobs, Runs
from .slots import ahead
from .windows import DAY_S, Draw, Finite, TimeOfDay, Windows, drawn

# The rows of the table that the kernel reads.
LEAST, MOST, ENERGY, DISUTILITY, REACTIVE = range(5)
_KINDS = ("energy", "elastic", "deferrable")
_POWERS = ("p_max_kw", "p_min_kw", "interruptible")
_KEYS = {
    "energy": ("energy_kwh", *_POWERS),
    "elastic": (*_POWERS, "disutility_per_kw2h"),
    "deferrable": ("profile_kw", "profile_step"),
}

Amount = Finite | list[Finite] | Draw[Finite]
Moment = TimeOfDay | list[TimeOfDay] | Draw[TimeOfDay]


@register_jitable
def _along(x: float, xs: Floats, ys: Floats) -> float:
    """`np.interp` for one value from the first knot on, at a fraction of its time to compile."""
    for k in range(1, xs.size):
        if x < xs[k]:
            return float(ys[k - 1] + (x - xs[k - 1]) * (ys[k] - ys[k - 1]) / (xs[k] - xs[k - 1]))
    return float(ys[-1])


@numba.njit(cache=True)
def operate(
    now_ns: int,
    until_ns: int,
    kind: int,
    switches: bool,
    table: Floats,
    curve: Floats,
    window: Times,
    remaining_kwh: Floats,
    p_set: Floats,
    wanted_pu: Floats,
    value: Floats,
    energized: Floats,
    p_kw: Floats,
    q_kvar: Floats,
    books: Floats,
    refused: Floats,
) -> None:
    """Set each appliance's mean power until `until_ns`. `curve` has a row of a run's hours and one of its kWh."""
    carry_forward(books, now_ns / SECOND)
    hours = (until_ns - now_ns) / HOUR
    for i in range(p_kw.size):
        p, least, most, left = 0.0, table[LEAST, i], table[MOST, i], remaining_kwh[i]
        wanted, after = wanted_pu[i] * most, (window[1, i] - until_ns) / HOUR
        inside = window[0, i] <= now_ns
        if inside and energized[i] and kind == 2:
            done = _along(table[ENERGY, i] - left, curve[1], curve[0])
            if left > 0.0 and (done > 0.0 or p_set[i] > 0.0 or after < curve[0, -1] - 1e-9):
                p = min(_along(done + hours, curve[0], curve[1]) - (table[ENERGY, i] - left), left) / hours
        elif inside and energized[i] and (kind == 1 or left > 0.0):
            asked = p_set[i] if np.isfinite(p_set[i]) or kind == 0 else wanted
            p = 0.0 if switches and asked < least / 2.0 else min(max(asked, least), most)
            if kind == 0:
                needed = (left - most * after) / hours
                if needed > p + 1e-6 * most:
                    p = min(max(needed, least), most)
                p = min(p, left / hours)
            if np.isfinite(p_set[i]):
                finishing = kind == 0 and p == left / hours
                fits = abs(asked - p) <= 1e-4 * most or finishing
                count_clipping(books, refused[0], i, p if fits else asked, p)
        p_kw[i], q_kvar[i] = p, p * table[REACTIVE, i]
        books[1, 1] += p
        if inside and kind != 2:
            books[1, 2] += table[DISUTILITY, i] * (p - wanted) ** 2 - value[i] * p


class Appliances(Fleet):
    """Appliances of one kind, each with a daily window: they need an energy, have a wanted power, or run a programme.

    Left alone they start at once, or take the power they want. Whatever the commands, they meet their deadlines.
    """

    store = True
    totals = ("consumed_kwh", "cost", "unserved_kwh")

    kind: Literal["energy", "elastic", "deferrable"]
    """The kind "energy" needs `energy_kwh` by the window's end; "elastic" trades comfort against price; "deferrable"
    runs `profile_kw` once in each window, without a pause."""
    opens: Moment = 0.0
    """The time of day at which the window opens. Like the amounts below it may be drawn for each device:
    `{ choose = ["17:00", "18:00"], weights = [3, 1] }` or `{ between = ["17:00", "21:00"] }`."""
    closes: Moment | None = None
    """The time of day at which it next closes; by default after 24 hours."""
    open_for: Annotated[Duration, Field(gt=0, le=DAY_S)] | None = None
    """The window's length, in place of `closes`."""
    energy_kwh: Amount | None = None
    """The energy needed in each window."""
    p_max_kw: Amount | None = None
    """The most power."""
    p_min_kw: Amount = 0.0
    """The least power inside the window."""
    interruptible: bool = False
    """The appliance may also be off, so that `p_min_kw` holds only while it is on."""
    disutility_per_kw2h: Amount = 0.0
    """w in an elastic appliance's cost per hour, w (p - wanted)^2 - value p."""
    profile_kw: Annotated[list[Annotated[Finite, Field(gt=0)]], Field(min_length=1)] | None = None
    """The power of a run, step by step."""
    profile_step: Annotated[Duration, Field(gt=0)] = 900.0
    """How long each value of the profile lasts."""
    power_factor: PerDevice = 1.0
    """Lagging (absorbing reactive power)."""

    p_set_kw = Input("kW", np.inf, doc="Power to take. Any power above zero starts a deferrable run.")
    wanted_pu = Input(
        "pu", 1.0, forecast=True, doc="The power that an elastic appliance wants, as a share of its most."
    )
    value_per_kwh = Input("currency/kWh", 0.0, forecast=True, doc="What energy is worth to the user at this time.")
    remaining_kwh = State("kWh", phase="advance", doc="The energy still needed in the present or the next window.")
    window_ns = State(record=False, doc="When each present or next window opens and closes.")
    advanced_ns = State(initial=0, record=False, doc="The time to which `remaining_kwh` belongs.")

    def setup(self) -> None:
        self._place_one_for_each("energy_kwh", "p_max_kw", "p_min_kw", "opens", "closes")
        self._check_keys()
        opens = drawn(self, "opens", circular=True) % DAY_S
        length = np.full(len(opens), self.open_for or DAY_S)
        if self.closes is not None:
            length = DAY_S - (opens - drawn(self, "closes", circular=True)) % DAY_S
        self._windows = Windows(self, opens, opens + length)
        steps = np.arange(len(self.profile_kw or ()) + 1) * self.profile_step / 3600.0
        self._curve = np.array([steps, np.cumsum([0.0, *(self.profile_kw or ())]) * self.profile_step / 3600.0])
        self._table = table = np.zeros((5, len(opens)))
        table[REACTIVE] = np.tan(np.arccos(self._positive("power_factor", 1.0)))
        if self.kind == "deferrable":
            table[ENERGY] = self._curve[1, -1]
            self._refuse("profile_kw", length / 3600.0 < steps[-1], f"a run of {steps[-1]:g} h does not fit the window")
            return
        table[LEAST], table[MOST] = drawn(self, "p_min_kw", 0.0), drawn(self, "p_max_kw", 1e-9)
        table[DISUTILITY] = drawn(self, "disutility_per_kw2h", 0.0)
        self._refuse("p_min_kw", table[LEAST] > table[MOST], "is above p_max_kw")
        if self.interruptible:
            self._refuse("p_min_kw", table[LEAST] == 0.0, "should be above 0 where interruptible = true")
        if self.kind == "energy":
            table[ENERGY] = energy = drawn(self, "energy_kwh", 0.0)
            fewest, fullest = table[[LEAST, MOST]] * length / 3600.0
            self._refuse("energy_kwh", energy > fullest * (1 + 1e-9), "is more than p_max_kw gives in the window")
            if not self.interruptible:
                fix = "is less than p_min_kw gives in the window (interruptible = true lets it pause)"
                self._refuse("energy_kwh", energy < fewest * (1 - 1e-9), fix)

    def _check_keys(self) -> None:
        for key in dict.fromkeys(key for keys in _KEYS.values() for key in keys):
            if key not in _KEYS[self.kind] and getattr(self, key) != getattr(Appliances, key):
                self.problem(key, f'has no effect where kind = "{self.kind}"; remove it')
        for port in {"energy": ("wanted_pu",), "deferrable": ("wanted_pu", "value_per_kwh")}.get(self.kind, ()):
            if self.wired(port):
                self.problem(f"inputs.{port}", f'has no effect where kind = "{self.kind}"; remove it')
        if self.closes is not None and self.open_for is not None:
            self.problem("open_for", "says the same as closes; remove one of them")
        for key in _KEYS[self.kind]:
            if getattr(self, key) is None:
                raise InputError(f'missing; kind = "{self.kind}" needs it', key=key)

    def _refuse(self, key: str, faulty: Mask, message: str) -> None:
        if faulty.any():
            others = f" and {faulty.sum() - 1} more" * int(faulty.sum() > 1)
            raise InputError(f"{message}, for appliance {self.labels[faulty.argmax()]}{others}", key=key)

    def initialize(self) -> None:
        super().initialize()
        self.window_ns = self._windows.following(0)
        opens, closes = self.window_ns
        # A window that is open at the start has had its share of the energy, or its run if that no longer fits.
        share = np.minimum(closes / (closes - opens), 1.0)
        fits = closes >= round(self._curve[0, -1] * HOUR)
        self.remaining_kwh = self._table[ENERGY] * (fits if self.kind == "deferrable" else share)

    def advance(self, now: float) -> None:
        now_ns, energy = self.clock.now_ns, self._table[ENERGY]
        if self.kind != "elastic":
            left = self.remaining_kwh - self.p_kw * ((now_ns - self.advanced_ns) / HOUR)
            self.remaining_kwh = np.where(left > 1e-9 * energy, left, 0.0)
        self.advanced_ns = now_ns
        if (closed := self.window_ns[1] <= now_ns).any():
            self.books[0, 3] += self.remaining_kwh[closed & (self.remaining_kwh > 1e-5 * energy)].sum()
            self.remaining_kwh[closed] = energy[closed]
            self.window_ns = self._windows.following(now_ns)

    def apply(self, now: float) -> None:
        now_ns, (opens, closes) = self.clock.now_ns, self.window_ns
        event = np.where(opens > now_ns, opens, closes)
        if self.kind == "deferrable":
            latest = closes - round(self._curve[0, -1] * HOUR)
            event = np.where((latest > now_ns) & (self.remaining_kwh == self._table[ENERGY]), latest, closes)
            event = np.where(opens > now_ns, opens, event)
        tick = (now_ns // self.every_ns + 1) * self.every_ns
        until = min(int(event.min()), tick)
        self.wake_at(until if until < tick else None)
        operate(
            now_ns,
            until,
            _KINDS.index(self.kind),
            self.interruptible,
            self._table,
            self._curve,
            self.window_ns,
            self.remaining_kwh,
            self.p_set_kw,
            self.wanted_pu,
            self.value_per_kwh,
            self.energized,
            self.p_kw,
            self.q_kvar,
            self.books,
            self.refused,
        )

    def summary(self) -> Mapping[str, float]:
        return {**super().summary(), **self._clipped()}

    def jobs(self, edges: Times, node: Times, remaining_kwh: Floats, reported_ns: Times) -> Flexible | None:
        """What there is to plan in the slots between `edges`, given the energies last reported. None if nothing.

        A window that reaches past the horizon or the run's end gets its share of the energy.
        """
        begin, end = int(edges[0]), min(int(edges[-1]), self.clock.duration_ns)
        device, opens, closes = self._windows.within(begin, end)
        if not len(device):
            return None
        least, most, energy, disutility, _ = self._table[:, device]
        known = (opens <= begin) & (np.maximum(reported_ns[device], 0) >= opens)
        energy, opens = np.where(known, remaining_kwh[device], energy), np.maximum(opens, begin)
        rows = {"name": self.name, "node": node[device], "device": device, "row": np.arange(len(device))}
        if self.kind == "deferrable":
            return Runs(**rows, **self._starts(edges, end, opens, closes, energy)).merged()  # type: ignore[arg-type]
        overlap = np.minimum(edges[1:], np.minimum(closes, end)[:, None]) - np.maximum(edges[:-1], opens[:, None])
        share, hours = np.maximum(overlap, 0) / np.diff(edges), (edges[1] - edges[0]) / HOUR
        wanted, value = (ahead(self, port, edges)[device] * (share > 0.0) for port in ("wanted_pu", "value_per_kwh"))
        low, high, need = least[:, None] * share, most[:, None] * share, None
        if self.kind == "energy":
            need = np.minimum(energy / hours * (np.minimum(closes, end) - opens) / (closes - opens), high.sum(axis=1))
            if not self.interruptible:
                low *= np.minimum(need / np.maximum(low.sum(axis=1), 1e-300), 1.0)[:, None]
        return Jobs(
            **rows,
            low=low * (not self.interruptible),
            high=high,
            open=share,
            weight=disutility[:, None] * (share > 0.0) / np.maximum(share, 1e-300),
            wanted=wanted * high * (need is None),
            value=value,
            need=need,
            least=low if self.interruptible else None,
        ).merged()

    def _starts(self, edges: Times, end: int, opens: Times, closes: Times, left: Floats) -> dict[str, Floats | Mask]:
        hours = (edges - edges[0]) / HOUR
        active, length = edges[:-1] < end, round(self._curve[0, -1] * HOUR)

        def power(elapsed: Floats) -> Floats:
            mean: Floats = np.diff(np.interp(elapsed[:, None] + hours, *self._curve), axis=1) / hours[1]
            return mean

        done = np.interp(self._curve[1, -1] - left, self._curve[1], self._curve[0])
        waiting, starts = done < 1e-9, edges[:-1]
        allowed = waiting[:, None] & (starts >= opens[:, None]) & (starts <= np.minimum(closes, end)[:, None] - length)
        # A run with no slot to start in starts by itself, as late as it can.
        done = np.where(waiting, (edges[0] - np.maximum(closes - length, opens)) / HOUR, done)
        running = power(done) * active * ~allowed.any(axis=1, keepdims=True)
        return {"shapes": power(-hours[:-1]), "allowed": allowed, "running": running}
