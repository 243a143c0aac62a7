"""The charging problem solved centrally, by cvxpy with Clarabel."""

import warnings

import numpy as np

from cosim import RunError

from ..arrays import Floats
from .dispatch import Dispatch


def solve_centrally(problem: Dispatch, total_kwh: float = np.inf) -> tuple[Floats, Floats]:
    """Return the cars' plans in kWh (slots by cars) and the generators' output (slots by columns).

    All cars together get at most `total_kwh`.
    There is a variable only for the slots in which a car is present, and a constraint only for limits within reach.
    """
    import cvxpy as cp
    from scipy.sparse import csr_array

    cars, generation, places = problem.cars.attainable(), problem.generation, problem.places
    hours, capacity = cars.slot_h, cars.capacity_kwh()
    slots, columns = len(hours), problem.limits.gain.shape[1]
    slot, car = np.nonzero(capacity * cars.need_kwh)
    plan = np.zeros_like(capacity)
    if not len(slot) and columns == places:
        return plan, np.zeros((slots, 0))

    # Powers are in units of the largest one and costs in units of the dearest kWh, which keeps the solver accurate.
    low, high = problem.bounds()
    unit, marginal = max(float(high.max()), 1.0), problem.marginal_cost()
    u = cp.Variable((slots, columns))
    supply = u @ problem.supply
    hourly = cp.multiply(problem.price + problem.slope * problem.base_kw, supply)
    if problem.slope:
        hourly += problem.slope * unit / 2 * cp.square(supply)
    constraints = []
    if columns > places:
        output = u[:, places:]
        hourly += output @ generation.linear + cp.square(output) @ (generation.quadratic * unit)
        constraints += [output >= generation.low / unit, output <= generation.high / unit]
    cost = hours @ hourly / marginal
    if len(slot):
        share, entry, most = cp.Variable(len(slot)), np.arange(len(slot)), capacity[slot, car]
        by_car = csr_array((most / cars.need_kwh[car], (car, entry)), (capacity.shape[1], len(slot)))
        cell = slot * places + problem.place[car]
        by_cell = csr_array((most / hours[slot] / unit, (cell, entry)), (slots * places, len(slot)))
        constraints += [share >= 0, share <= 1, by_car @ share <= 1]
        constraints.append(cp.vec(u[:, :places], order="C") == by_cell @ share)
        if np.isfinite(total_kwh):
            constraints.append(most / unit @ share <= total_kwh / unit)
        cost += problem.unmet_cost() / marginal / unit * (cars.need_kwh.sum() - most @ share)
    elif places:
        constraints.append(u[:, :places] == 0)

    limits = problem.limits.only(problem.limits.reachable(low, high))
    real = np.asarray(~(limits.gain.imag.any(axis=1) | limits.offset.imag.any(axis=0)))
    if real.any():
        gain, offset, radius = limits.only(real)
        values = u @ (gain.real.T * unit) + offset.real
        constraints += [values <= radius, values >= -radius]
    if not real.all():
        gain, offset, radius = limits.only(~real)
        parts = [cp.vec(u @ (part(gain).T * unit) + part(offset), order="C") for part in (np.real, np.imag)]
        constraints.append(cp.SOC(radius.ravel(), cp.vstack(parts)))

    program = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # "almost solved" still means a gap below 5e-5
        try:
            program.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        except cp.SolverError:
            raise RunError("Clarabel failed on the charging plan; valley_fill and network_admm do not use it") from None
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise RunError(f"Clarabel found no charging plan ({program.status}); try valley_fill or network_admm")
    if len(slot):
        plan[slot, car] = np.where(share.value > 1e-7, np.minimum(share.value, 1.0), 0.0) * most
        # An interior-point solver stops just short of each request.
        whole = plan.sum(axis=0) >= cars.need_kwh * (1 - 1e-5)
        plan[:, whole] = cars.feasible_plan(plan)[:, whole]
    return plan, np.clip(u.value[:, places:] * unit, generation.low, generation.high)
