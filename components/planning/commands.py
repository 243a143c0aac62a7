"""From a plan to what a planner writes: commands, commitments, prices and limits."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..devices.load import Load
from ..devices.renewable import Renewable
from .flexible import Batteries, Jobs
from .portfolio import Outlook, Portfolio
from .problem import Plan

_BAND = (0.05, 0.95)


def slot_outputs(portfolio: Portfolio, outlook: Outlook, plan: Plan, committed: Floats) -> dict[str, Floats]:
    """The planner's outputs in every slot, as elements x slots. `committed` is the position of its own meter."""
    planner, slots = portfolio.planner, len(plan.bid)
    commands, powers, first = np.zeros((len(planner.p_set_kw), slots)), {}, 0
    for units in portfolio.generators:
        part = planner.part("p_set_kw", units)
        powers[units.name] = commands[part] = plan.generation[first : first + part.stop - part.start]
        first += part.stop - part.start
    planned = {flexible.name: (flexible, each) for flexible, each in zip(plan.flexible, plan.decisions, strict=True)}
    for fleet in portfolio.flexible:
        power, opened = np.zeros((2, len(fleet.labels), slots))
        if fleet.name in planned:
            flexible, decision = planned[fleet.name]
            np.add.at(power, flexible.device, flexible.power(decision)[flexible.row])
            if isinstance(flexible, Jobs):
                np.add.at(opened, flexible.device, flexible.open[flexible.row])
            elif isinstance(flexible, Batteries):
                power *= 1.0 - 1e-7  # or the solver's rounding fills a battery a moment early, and it clips
        powers[fleet.name] = power
        # A command is the power while the window is open, and a plan holds the mean over the whole slot.
        commands[planner.part("p_set_kw", fleet)] = power / np.where(opened > 0.0, opened, 1.0)
    powers |= _counted_on(portfolio, outlook, plan)
    total, network = outlook.samples.sum(axis=1), portfolio.network
    outputs = {
        "p_set_kw": commands,
        "price": plan.prices if network is None else plan.prices[list(network.model.buses.values())],
        "planned_kw": np.array([powers[fleet.name].sum(axis=0) for fleet in portfolio.fleets]),
        "forecast_kw": np.vstack([total.mean(axis=0), np.quantile(total, _BAND, axis=0)]),
    }
    for meter in portfolio.committed:
        position = outputs.setdefault("committed_kw", np.zeros((len(planner.committed_kw), slots)))
        position = position[planner.part("committed_kw", meter)]
        if meter is portfolio.meter and network is None:
            position[:] = committed
            continue
        for metered in meter.fleets:
            np.add.at(position, meter.elements_of(metered), powers[metered.name] * (-1 if metered.generates else 1))
    return outputs


def _counted_on(portfolio: Portfolio, outlook: Outlook, plan: Plan) -> dict[str, Floats]:
    """The forecast fleets' powers in the plan: loads have their means, and the others share the rest."""
    pairs = list(zip(portfolio.forecasts, outlook.means, strict=True))
    powers = {each.of: mean for each, mean in pairs}
    sources = [(each, mean + 1e-9 * each.most_kw[:, None]) for each, mean in pairs if each.fleet.generates]
    supply = plan.counted if portfolio.network is None else plan.scheduled
    supply = supply - sum(portfolio.gather(each) @ mean for each, mean in pairs if not each.fleet.generates)
    expected = sum(portfolio.gather(each) @ mean for each, mean in sources)
    for each, mean in sources:
        powers[each.of] = mean * (portfolio.gather(each).T @ (np.maximum(supply, 0.0) / expected))
    return powers


def curtailment(portfolio: Portfolio, scheduled: Floats) -> Floats:
    """The limits that hold each site to its scheduled supply: on wind and sun where there is more, else on load."""
    planner = portfolio.planner
    fleets = [(each, portfolio.gather(each)) for each in portfolio.uncertain]
    offers = [
        planner.reading(each.port, each.fleet) if each.fleet in portfolio.curtailed else getattr(each.fleet, each.port)
        for each, _ in fleets
    ]
    surplus = sum((gather @ offer for (_, gather), offer in zip(fleets, offers, strict=True)), -scheduled)
    limits = np.full(len(planner.p_limit_kw), np.inf)
    for kind, excess in ((Renewable, surplus), (Load, -surplus)):
        held = [
            (each.fleet, np.abs(gather), offer)
            for (each, gather), offer in zip(fleets, offers, strict=True)
            if each.fleet in portfolio.curtailed and isinstance(each.fleet, kind)
        ]
        total = sum((gather @ offer for _, gather, offer in held), np.full(len(scheduled), 1e-300))
        kept = 1.0 - np.clip(excess, 0.0, total) / total
        for fleet, gather, offer in held:
            share = gather.T @ kept
            limits[planner.part("p_limit_kw", fleet)] = np.where(share < 1.0 - 1e-9, offer * share, np.inf)
    return limits
