"""The proximal bundle method and cutting planes, for a sum of convex functions known by values and subgradients.

Each round adds one cut under each term (the cuts are disaggregated), and tries the point that minimises

    sum over terms of (the highest of its cuts) + weight / 2 |x - center|^2,   within low <= x <= high.

The centre moves there if the true decrease is a tenth of the predicted one. Cutting planes have no weight.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats

Oracle = Callable[[Floats], tuple[ArrayLike, ArrayLike]]
"""Given x, returns each term's value and a subgradient of each, as terms x len(x). One term needs no outer axis."""


class Round(NamedTuple):
    """The state after a round.

    Attributes:
        x: The centre, and `value` the function there.
        predicted: The decrease that the cuts still promise. Without a proximal term it bounds the error.
        shares: The multipliers of the cuts, as calls of the oracle x terms; each column sums to 1. In a Lagrangian
            dual they mix the answers given so far into a primal solution.
    """

    x: Floats
    value: float
    predicted: float
    shares: Floats


@dataclass
class Cuts:
    """Affine functions `offsets + slopes @ x` that lie under the terms: one row for each call of the oracle."""

    offsets: list[Floats] = field(default_factory=list)
    slopes: list[Floats] = field(default_factory=list)

    def add(self, oracle: Oracle, x: Floats) -> Floats:
        """Call the oracle, keep its cuts and return the terms' values."""
        values, slopes = (np.asarray(part, dtype=float) for part in oracle(x))
        values, slopes = np.atleast_1d(values), np.atleast_2d(slopes)
        self.offsets.append(values - slopes @ x)
        self.slopes.append(slopes)
        return values


def descend(
    oracle: Oracle,
    start: Floats,
    reach: float,
    *,
    low: Floats | float = -np.inf,
    high: Floats | float = np.inf,
    proximal: bool = True,
    tilt: Floats | float = 0.0,
    cuts: Cuts | None = None,
) -> Iterator[Round]:
    """Minimise the sum of the oracle's terms plus `tilt` . x, yielding after each call of the oracle, without end.

    `reach` is the size of a first step in one coordinate. Cutting planes need finite bounds; arrays of bounds may be
    widened in place between rounds. `cuts` from an earlier search stay valid under another tilt.
    """
    cuts = Cuts() if cuts is None else cuts
    tilt, center = np.broadcast_to(tilt, start.shape), np.clip(start, low, high)
    values = cuts.add(oracle, center)
    steepest = max(float(np.abs(cuts.slopes[-1]).max()), float(np.abs(tilt).max())) or 1.0
    weight = 1.0 if proximal else 0.0
    while True:
        # Measured from the centre, in units of the first step, the master problem keeps its digits for the decrease.
        slopes = np.array(cuts.slopes)
        below = np.maximum(values - np.array(cuts.offsets) - slopes @ center, 0.0) / (steepest * reach)
        box = (low - center) / reach, (high - center) / reach
        step, shares = _master(slopes / steepest, below, tilt / steepest, weight, *box)
        model = (slopes @ step / steepest - below).max(axis=0).sum() + tilt @ step / steepest
        predicted = max(-float(model) * steepest * reach, 0.0)
        yield Round(center, float(values.sum() + tilt @ center), predicted, shares)
        trial = np.clip(center + reach * step, low, high)
        found = cuts.add(oracle, trial)
        gained = float((values - found).sum() + tilt @ (center - trial))
        if gained > (0.1 * predicted if proximal else 0.0):
            center, values = trial, found
        if proximal and gained >= 0.5 * predicted:
            weight = max(weight / 2.0, 1e-6)
        elif proximal and gained < -predicted:
            weight = min(weight * 1.5, 1e3)


def minimize(
    oracle: Oracle,
    start: Floats,
    reach: float,
    *,
    tolerance: float,
    rounds: int = 500,
    low: Floats | float = -np.inf,
    high: Floats | float = np.inf,
    tilt: Floats | float = 0.0,
    cuts: Cuts | None = None,
) -> Round:
    """Run the bundle method until it predicts a decrease of at most `tolerance`, or for `rounds`."""
    search = descend(oracle, start, reach, low=low, high=high, tilt=tilt, cuts=cuts)
    return next(state for count, state in enumerate(search, 1) if state.predicted <= tolerance or count >= rounds)


def _master(
    slopes: Floats, below: Floats, tilt: Floats, weight: float, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Minimise sum(v) + tilt . d + weight / 2 |d|^2 with v[j] >= slopes[k, j] . d - below[k, j] and d in the box.

    It gains rows in every round, so it goes to the solver directly: cvxpy would compile it anew each time.
    """
    import clarabel
    from scipy import sparse

    calls, terms, size = slopes.shape
    which = sparse.csr_array((-np.ones(calls * terms), (np.arange(calls * terms), np.tile(np.arange(terms), calls))))
    sides = sparse.eye_array(size, size + terms, format="csr")
    capped, floored = np.flatnonzero(np.isfinite(high)), np.flatnonzero(np.isfinite(low))
    rows = [sparse.hstack([sparse.csr_array(slopes.reshape(-1, size)), which]), sides[capped], -sides[floored]]
    limits = np.r_[below.ravel(), high[capped], -low[floored]]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.diags_array(np.r_[np.full(size, weight), np.zeros(terms)])),
        np.r_[tilt, np.ones(terms)],
        sparse.csc_matrix(sparse.vstack(rows)),
        limits,
        [clarabel.NonnegativeConeT(len(limits))],
        settings,
    ).solve()
    step, shares = np.array(solution.x[:size]), np.maximum(solution.z[: calls * terms], 0.0).reshape(calls, terms)
    if "Infeasible" in str(solution.status) or not (np.isfinite(step).all() and shares.sum(axis=0).all()):
        raise ArithmeticError(f"the master problem of the bundle method ended as {solution.status}")
    return np.clip(step, low, high), shares / shares.sum(axis=0)
