"""The best that any scheduler could have done, knowing every visit and the true base load."""

import numpy as np

from .dispatch import Dispatch
from .reference import solve_centrally
from .requests import Floats


def compare_with_hindsight(problem: Dispatch, drawn_kwh: Floats) -> tuple[dict[str, float | None], Floats]:
    """Figures that set the energy drawn in each slot beside the optimum, and the optimum's power in each slot.

    The optimum delivers as much as the ports and the site allow, at the least cost. It knows no taper, minimum power or
    network limit, so whoever delivers the same energy cannot cost less.
    """
    plan, output = solve_centrally(problem)
    hours, best_kwh = problem.cars.slot_h, plan.sum(axis=1)
    best = problem.cost(plan, output)
    actual = problem._replace(place=np.zeros(1, np.int64)).cost(drawn_kwh[:, None], output)
    figures = {
        "objective": actual,
        "hindsight_objective": best,
        "hindsight_gap_pct": 100 * (actual - best) / abs(best) if best else None,
        "hindsight_extra_kwh": round(float(best_kwh.sum() - drawn_kwh.sum()), 6) + 0.0,
        "supply_peak_kw": float((problem.base_kw + drawn_kwh / hours).max()),
        "hindsight_peak_kw": float((problem.base_kw + best_kwh / hours).max()),
    }
    return figures, best_kwh / hours
