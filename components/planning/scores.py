"""How plans fare: as planned, on fresh samples, and on what really happened."""

from __future__ import annotations

from typing import Any

import numpy as np

from cosim import InputError

from ..arrays import Floats
from ..times import HOUR, Times
from .portfolio import CHECKING, Outlook, Portfolio
from .problem import Plan

Scores = dict[str, float]
_LARGEST = ("gap", "samples", "peak_kw")


def added(total: Scores, more: Scores) -> Scores:
    """The scores of two spans of time together."""
    merged = dict(total)
    for key, value in more.items():
        merged[key] = float(np.fmax(total.get(key, value), value) if key in _LARGEST else total.get(key, 0.0) + value)
    return merged


def _falls_short(scheduled: Floats, outcomes: Floats, scale: float) -> float:
    return float((outcomes < scheduled - 1e-6 * scale).any(axis=(1, 2)).mean())


def foreseen(
    portfolio: Portfolio, edges: Times, outlook: Outlook, plan: Plan, used: int, fresh: dict[int, Floats]
) -> Scores:
    """The scores of a plan's first `used` slots, before they happen. `fresh` keeps samples for other variants."""
    problem, count = outlook.problem, portfolio.planner.check_samples
    supply, used = problem.supply, min(used, int(problem.active.sum()))
    scores = {"plans": 1.0} | ({"rounds": plan.rounds} if plan.rounds else {})
    if plan.rounds or portfolio.discrete:
        scores["gap"] = problem.gap(plan.objective, plan.bound)
    if not portfolio.generators and portfolio.network is None and portfolio.forecasts:
        imported = (plan.scheduled - plan.counted)[0, :used]
        scores |= {
            "imported_kwh": imported.sum() * problem.hours,
            "peak_kw": imported.max(),
            "hours": used * problem.hours,
        }
    if used == problem.active.sum():
        scores |= {"whole_plans": 1.0, "lower_bound": plan.bound}
    if not count or all(each.certain for each in portfolio.uncertain):
        return scores
    scores["samples"] = len(outlook.samples)
    if supply.worst is not None:
        outcomes = supply.worst.sample(portfolio.planner.draws(CHECKING), count)[:, None]
    elif (outcomes := fresh.get(len(edges))) is None:  # type: ignore[assignment]
        outcomes = fresh[len(edges)] = portfolio.draw(edges, count, CHECKING)[1]
    if supply.tariff is None:
        scores["sampled_risk"] = _falls_short(plan.scheduled[:, :used], outcomes[..., :used], problem.power_scale)
    else:
        costs = supply.trade(plan.scheduled, plan.bid, outcomes)[:, :used].sum(axis=1) * problem.hours
        costs += plan.device_cost[:used].sum()
        scores |= {"sampled_cost_mean": costs.mean(), "sampled_cost_max": costs.max()}
    return scores


def promise(portfolio: Portfolio, edges: Times, outlook: Outlook, plan: Plan) -> dict[str, Any]:
    """What is kept of a plan, to settle it later."""
    committed = np.zeros_like(plan.scheduled)
    if portfolio.network is None and portfolio.meter in portfolio.committed:
        committed = plan.scheduled - plan.counted if outlook.problem.supply.bids is None else plan.bid[None]
    costs = {"device_cost": plan.device_cost, "trade_cost": plan.trade_cost}
    return {
        "edges": edges,
        "scheduled": plan.scheduled,
        "committed": committed,
        "scale": outlook.problem.power_scale,
        **costs,
    }


def settled(portfolio: Portfolio, kept: dict[str, Any], now_ns: int) -> Scores:
    """The scores of a kept plan up to now, if its devices had followed it exactly."""
    edges = kept["edges"]
    share = np.clip((now_ns - edges[:-1]) / np.diff(edges), 0.0, 1.0)
    scores = {"planned_cost": float((kept["device_cost"] + kept["trade_cost"]) @ share)}
    if not (used := np.count_nonzero(share)):
        return scores
    past = np.minimum(edges[: used + 1], now_ns)
    scheduled, committed = kept["scheduled"][:, :used], kept["committed"][:, :used]
    try:
        supply, cost = portfolio.actual(past), float(kept["device_cost"] @ share)
        if portfolio.meter is None:
            scores["realized_risk"] = _falls_short(scheduled, supply[None], kept["scale"])
        else:
            rates = portfolio.tariff(past, True).cost(scheduled - supply - committed)
            if committed.any():
                rates += portfolio.tariff(past, False).cost(committed)
            cost += float(rates.sum(axis=0) @ np.diff(past)) / HOUR
    except InputError:  # a source that is fed from outside keeps no past
        return scores | {"realized_cost": np.nan, "realized_risk": np.nan}
    return scores | {"realized_cost": cost}


def figures(scores: Scores) -> dict[str, float]:
    """The figures of a summary. Those that a method or a scenario does not have are left out."""
    plans = scores.get("plans", 0.0)
    found = {key: scores.get(key, np.nan) for key in ("planned_cost", "realized_cost")}
    found |= {key: scores[key] for key in ("sampled_cost_mean", "sampled_cost_max") if key in scores}
    if "sampled_risk" in scores:
        found |= {key: scores.get(key, np.nan) / plans for key in ("sampled_risk", "realized_risk")}
        found["samples"] = int(scores["samples"])
    if "gap" in scores:
        found["rounds_mean"] = scores.get("rounds", np.nan) / plans
        found["gap"] = float(np.maximum(scores["gap"], 0.0))
        if scores.get("whole_plans") == plans:
            found["lower_bound"] = scores["lower_bound"]
    if scores.get("imported_kwh", 0.0) > 0.0:
        found["load_factor"] = scores["imported_kwh"] / scores["hours"] / scores["peak_kw"]
    return {key: value for key, value in found.items() if not np.isnan(value)}
