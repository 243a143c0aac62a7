"""Drawing what may happen: from a fleet's own model, or from the errors that a forecast would have made in the past."""

import numpy as np

from ..arrays import Floats
from ..devices.noise import autoregress, correlate

LEAST_ORIGINS = 5


def wandering(rng: np.random.Generator, size: tuple[int, int, int], memory: float, root: Floats) -> Floats:
    """Standard normal paths, as samples x elements x steps, with the correlation `memory` from step to step."""
    count, elements, steps = size
    shocks = correlate(rng.standard_normal((steps + 1, count, elements)), root).reshape(steps + 1, -1)
    autoregress(shocks[1:], memory, shocks[0])
    return shocks[1:].reshape(steps, count, elements).transpose(1, 2, 0)


def analogues(past: Floats, slots: int, cycle: int) -> Floats:
    """Outcomes of the next `slots`, as outcomes x columns x slots, from `past` (slots x columns, NaN where missing).

    Every earlier moment at the same point of the `cycle` gives one outcome: what followed it, moved by how much the
    slot before it differed from the latest slot, times the regression coefficient of that lead on the slot before.
    Leads, columns and their correlations thus come from one stretch of history each.
    """
    if len(past) <= slots:
        return np.empty((0, past.shape[1], slots))
    stretches = np.lib.stride_tricks.sliding_window_view(past, slots + 1, axis=0)
    stretches = stretches[(len(past) - 1 - np.arange(len(stretches))) % cycle == 0]
    stretches = stretches[np.isfinite(stretches).all(axis=(1, 2))]
    if len(stretches) < LEAST_ORIGINS:
        return np.zeros((len(stretches), past.shape[1], slots))
    before, after = stretches[:, :, :1], stretches[:, :, 1:]
    offset = before - before.mean(axis=0)
    slope = (offset * after).sum(axis=0) / np.maximum((offset**2).sum(axis=0), 1e-12 * (before**2).sum(axis=0) + 1e-300)
    # Outside 0 to 1 the coefficient is noise from a few days, or from a night before the sun is up.
    outcomes: Floats = after + np.clip(slope, 0.0, 1.0) * np.nan_to_num(past[-1][:, None] - before)
    return outcomes


def bounded_analogues(past: Floats, slots: int, cycle: int) -> Floats:
    """`analogues` of shares of a rating. They vary most at mid-range, which the scale arcsin(sqrt(share)) evens out."""
    angles = analogues(np.arcsin(np.sqrt(np.clip(past, 0.0, 1.0))), slots, cycle)
    return np.asarray(np.sin(np.clip(angles, 0.0, np.pi / 2.0)) ** 2)


def sample_bound(decisions: int, risk: float, doubt: float) -> int:
    """How many samples make a plan that holds for them all fail with a chance of at most `risk`.

    The statement itself is wrong with a chance of at most `doubt` (Calafiore and Campi, 2006).
    """
    return int(np.ceil(2 * decisions / risk * np.log(2 / risk) + 2 / risk * np.log(1 / doubt) + 2 * decisions))


def joint_quantile(samples: Floats, risk: float) -> Floats:
    """The highest order statistic, the same for every site and slot, that a fresh sample falls below at most at `risk`.

    Each sample is judged by the order statistic of the others, which for a low one is the next of them all. Judged by
    its own ranking it would fail too rarely. With too few samples for the risk, the result is their minimum.
    """
    ranked, lowest, highest = np.sort(samples, axis=0), 0, int(risk * len(samples)) - 1
    while lowest < highest:
        middle = (lowest + highest + 1) // 2
        safe = (samples < ranked[middle + 1]).any(axis=(1, 2)).mean() <= risk
        lowest, highest = (middle, highest) if safe else (lowest, middle - 1)
    limit: Floats = ranked[lowest]
    return limit
