"""The best that any scheduler could have done, knowing every visit and the true base load."""

import numpy as np

from ..arrays import Floats
from .dispatch import Dispatch
from .reference import solve_centrally


def compare_with_hindsight(problem: Dispatch, drawn_kwh: Floats) -> tuple[dict[str, float | None], Floats]:
    """Figures that set the energy drawn in each slot beside the optimum, and the optimum's power in each slot.

    The optimum draws the same energy in all, at the least cost, so that leaving cars short never counts as a saving.
    It knows no taper, minimum power or network limit, which makes it a lower bound.
    """
    plan, output = solve_centrally(problem)
    extra_kwh = float(plan.sum() - drawn_kwh.sum())
    if extra_kwh > 1e-6 * plan.sum():
        plan, output = solve_centrally(problem, float(drawn_kwh.sum()))
    hours, best_kwh = problem.cars.slot_h, plan.sum(axis=1)
    as_one = problem._replace(place=np.zeros(1, np.int64))
    idle, actual, best = (as_one.cost(kwh[:, None], output) for kwh in (0 * drawn_kwh, drawn_kwh, best_kwh))
    figures = {
        "objective": actual - idle,
        "hindsight_objective": best - idle,
        "hindsight_gap_pct": 100 * (actual - best) / abs(best - idle) if best != idle else None,
        "hindsight_extra_kwh": max(round(extra_kwh, 4), 0.0) + 0.0,
        "supply_peak_kw": float((problem.base_kw + drawn_kwh / hours).max()),
        "hindsight_peak_kw": float((problem.base_kw + best_kwh / hours).max()),
    }
    return figures, best_kwh / hours
