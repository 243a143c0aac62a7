"""What is wrong with a planner's settings, its prices or its problem, in the user's terms."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from cosim import InputError

from ..times import SECOND, Times
from .appliances import Appliances
from .on_off import MOST_SWITCHES
from .portfolio import Portfolio
from .problem import Plan, Problem
from .settings import PlannerSettings, Variant
from .slots import hour, inside_run
from .solver import Violation

_MOST_SLOTS = 10_000
_MOST_SAMPLED_VALUES = 10**8
# The keys that count under some choices only, with the key that makes the choice.
_CONDITIONAL = {
    "risk": ("uncertainty", ("cvar", "scenario", "quantile")),
    "doubt": ("uncertainty", ("scenario",)),
    "risk_weight": ("uncertainty", ("cvar", "worst_case")),
    "span": ("uncertainty", ("worst_case",)),
    "tolerance": ("method", ("bundle", "cutting_planes", "admm", "subgradient", "lagrangian")),
    "max_rounds": ("method", ("bundle", "cutting_planes", "admm", "subgradient", "lagrangian", "stochastic_admm")),
}


def faults(portfolio: Portfolio, variant: Variant) -> Iterator[tuple[str, str]]:
    """The keys of a variant that do not fit the planner's devices, each with the reason."""
    planner, meter, way = portfolio.planner, portfolio.meter, variant.uncertainty
    for key in ("horizon", "replan", "span", "bid_slot"):
        if round((getattr(planner, key) or 0.0) * SECOND) % variant.slot_ns:
            yield "slot", f"should divide the {key} into a whole number of slots"
    if planner.horizon * SECOND > _MOST_SLOTS * variant.slot_ns:
        yield "slot", f"makes more than {_MOST_SLOTS:,} slots of the horizon; lengthen it"
    if way in ("average", "cvar") and meter is None:
        yield "uncertainty", f'"{way}" weighs the cost of trading; name a `meter`, or use "scenario" or "quantile"'
    if way == "worst_case" and portfolio.network is not None:
        yield "uncertainty", '"worst_case" is for a single bus; on a network use "cvar", "scenario" or "quantile"'
    tariff_bends = meter is not None and meter.cost_per_kw2h > 0.0
    tariff_bends &= meter is not None and meter.ports(planner.forecast == "perfect")[0] == "day_ahead_buy"
    if way in ("cvar", "worst_case") and tariff_bends:
        yield "uncertainty", f'"{way}" needs prices that do not depend on the power; remove the meter\'s cost_per_kw2h'
    kinds = [fleet.kind if isinstance(fleet, Appliances) else "battery" for fleet in portfolio.flexible]
    alone = meter is not None and portfolio.network is None and not portfolio.generators
    alone &= np.isinf([planner.import_max_kw, planner.export_max_kw, planner.aggregator_max_kw]).all().item()
    if variant.method == "lagrangian":
        fleets = [fleet for fleet in portfolio.flexible if isinstance(fleet, Appliances) and fleet.interruptible]
        if (
            not alone
            or planner.bid_slot
            or set(kinds) - {"energy", "elastic"}
            or way in ("average", "cvar", "worst_case")
        ):
            needs = (
                "energy and elastic appliances alone, behind a `meter` with no limits or bids, on one forecast value"
            )
            yield "method", f'"lagrangian" plans {needs}; "central" takes any mix'
        elif (count := sum(len(fleet.labels) for fleet in fleets)) > MOST_SWITCHES:
            most = f"at most {MOST_SWITCHES} interruptible appliances, not {count}"
            yield "method", f'"lagrangian" tries every on-off pattern of {most}; "central" rounds any number'
    if variant.method == "stochastic_admm":
        if not alone or not planner.bid_slot or set(kinds) != {"deferrable"} or way in ("cvar", "worst_case"):
            needs = 'deferrable appliances alone, a `meter` with no limits, a `bid_slot` and uncertainty = "average"'
            yield "method", f'"stochastic_admm" needs {needs}; "central" takes any mix'


def check_settings(portfolio: Portfolio) -> None:
    """Report what is wrong whatever the variant."""
    planner, meter = portfolio.planner, portfolio.meter
    if (planner.replan or 0.0) > planner.horizon:
        planner.problem("replan", "is longer than the horizon, which would leave time without a plan")
    if planner.reserve_kw and not portfolio.generators:
        planner.problem("reserve_kw", "is kept by generators, and there are none among `controls`")
    for key in ("import_max_kw", "export_max_kw"):
        if np.isfinite(getattr(planner, key)) and (meter is None or portfolio.network is not None):
            planner.problem(key, "limits the trade of a single bus through its `meter`; remove it")
    if planner.bid_slot is not None:
        priced = meter is not None and meter.wired("day_ahead_buy") and meter.wired("real_time_buy")
        if not priced or meter not in portfolio.committed or planner.forecast != "perfect" or portfolio.network:
            needs = 'a single bus, forecast = "perfect", and a `meter` with both markets\' prices among `controls`'
            planner.problem("bid_slot", f"bids weigh day-ahead against real-time prices, so they need {needs}")
    if meter is not None and not meter.wired(meter.ports(planner.forecast == "perfect")[0]) and not meter.cost_per_kw2h:
        fix = 'wire its inputs.day_ahead_buy, or its inputs.real_time_buy with forecast = "perfect" here'
        planner.problem("meter", f"'{meter.name}' has no prices that a plan may know; {fix}")
    for name in planner.compare:
        if not name.isidentifier():
            planner.problem(f"compare.{name}", "begins keys of the summary, so use only letters, digits and _")


def tell_of_idle_keys(portfolio: Portfolio, variants: list[Variant]) -> None:
    """Name the keys that were given and change no plan. They are allowed, so that one `--set` can switch a method."""
    planner = portfolio.planner
    for key, (choice, options) in _CONDITIONAL.items():
        given = {getattr(each, key, getattr(planner, key)) for each in variants} != {getattr(PlannerSettings, key)}
        if given and not any(getattr(each, choice) in options for each in variants):
            named = " or ".join(f'"{option}"' for option in options)
            planner.notice(f"`{key}` has no effect; it is for {choice} = {named}")
    for key in ("soc_final_min", "discharge_max_share"):
        batteries = any(not isinstance(fleet, Appliances) for fleet in portfolio.flexible)
        if getattr(planner, key) != getattr(PlannerSettings, key) and not batteries:
            planner.notice(f"`{key}` has no effect without a battery among `controls`")


def check_samples(portfolio: Portfolio, edges: Times, variant: Variant, name: str) -> None:
    """Refuse more samples than memory can hold, and tell of fewer than the variant's risk needs."""
    planner, inside = portfolio.planner, inside_run(portfolio.planner, edges)
    if all(each.certain for each in portfolio.uncertain):
        return
    prefix, count = f"compare.{name}." * bool(name), portfolio.sample_count(edges, variant)
    for key, drawn in ((f"{prefix}samples", count), ("check_samples", planner.check_samples)):
        if drawn * len(portfolio.sites) * (len(edges) - 1) > _MOST_SAMPLED_VALUES:
            fix = "give fewer, or shorten the horizon"
            if key != "check_samples" and variant.samples is None and variant.uncertainty == "scenario":
                key, fix = f"{prefix}risk", 'raise it, shorten the horizon or use uncertainty = "quantile"'
            raise InputError(f"{drawn:,} samples of {len(edges) - 1:,} slots would not fit in memory; {fix}", key=key)
    if variant.uncertainty == "scenario":
        needed = portfolio.sample_count(edges, variant.model_copy(update={"samples": None}))
    elif variant.uncertainty == "quantile":
        # A fresh sample is the lowest of n + 1 in one given slot and site with a chance of 1 / (n + 1).
        needed = math.ceil(len(portfolio.sites) * (len(inside) - 1) / (variant.risk or 1.0)) - 1
    else:
        return
    sources = {f"{prefix}samples is {count:,}; raise it": count}
    for each in portfolio.uncertain:
        if each.method == "history":
            stretches = len(each.stretches(inside, variant.slot_ns))
            fix = "lengthen its lookback or shorten its cycle"
            sources[f"the history of '{each.name}' has {stretches:,} stretches; {fix}"] = stretches
    if min(sources.values()) < needed:
        planner.notice(
            f'the real risk may be above {variant.risk:g}: "{variant.uncertainty}" needs {needed:,} samples for it, '
            f"and {min(sources, key=sources.__getitem__)}"
        )


def check_prices(portfolio: Portfolio, slot_ns: int) -> None:
    """Refuse a selling price above the buying price anywhere in the run, and tell of the first negative price."""
    planner, meter, told = portfolio.planner, portfolio.meter, False
    if meter is None:
        return
    real_time = planner.forecast == "perfect"
    for first in range(0, planner.clock.duration_ns, 1000 * slot_ns):
        edges = inside_run(planner, first + np.arange(1001) * slot_ns)
        try:
            buy, sell, _ = portfolio.tariff(edges, real_time)
        except InputError as error:
            raise InputError(f"a plan needs the prices of '{meter.name}' ahead, but {error}", key="meter") from None
        if (crossed := np.argwhere((sell > buy).T)).size:
            slot, site = crossed[0]
            raise InputError(
                f"at {hour(planner, edges[slot])} '{meter.name}' sells at {sell[site, slot]:g}, above its buying price "
                f"of {buy[site, slot]:g} per kWh, and no plan is best where buying to sell pays; lower its "
                f"inputs.{meter.ports(real_time)[1]}",
                key="meter",
            )
        if not told and (told := bool((buy < 0.0).any())):
            when = hour(planner, edges[(buy < 0.0).any(axis=0).argmax()])
            planner.notice(
                f"the price is negative, first at {when}; plans take such prices as they are, and consume more"
            )


def tell_of_idle_curtailment(portfolio: Portfolio, problem: Problem, plan: Plan) -> None:
    """Say so if a plan leaves wind or sun unused that nothing can hold back or buy."""
    free = [each.of for each in portfolio.uncertain if each.fleet.generates and each.fleet not in portfolio.curtailed]
    unused = (problem.supply.high - plan.scheduled).max(initial=0.0)
    if free and portfolio.meter is None and unused > 1e-4 * problem.power_scale:
        portfolio.planner.notice(
            f"the plan cannot use all the wind and sun, and '{free[0]}' feeds in all the same; "
            "add it to `controls` to curtail it, or name a `meter` to sell the surplus"
        )


def describe(portfolio: Portfolio, edges: Times, broken: list[Violation]) -> str:
    """The first constraint that a plan has to break, with its hour."""
    if not broken:
        return "the constraints are too tight to solve"
    first, model = broken[0], portfolio.network.model if portfolio.network else None
    amount = f"{first.kw:,.6g} kW"
    if first.kind == "line":
        assert model is not None
        what = (
            f"line {model.branches[np.flatnonzero(np.isfinite(model.p_max_kw))[first.row]]} is {amount} over its limit"
        )
    elif first.kind == "reserve":
        what = f"the spinning reserve is {amount} short of reserve_kw"
    else:
        where = "" if model is None else f" at bus {model.bus_of(first.row)}"
        what = {
            "short": f"supply{where} is {amount} short of demand, within the limits on power, ramps and imports",
            "hub": f"the flexible demand{where} is {amount} above aggregator_max_kw",
            "surplus": f"the least generation{where} is {amount} more than can be used, stored or exported",
        }[first.kind]
    others = len({each.slot for each in broken}) - 1
    later = f" ({others} later slot{'s' * (others > 1)} also fail{'s' * (others == 1)})" if others else ""
    return f"at {hour(portfolio.planner, edges[first.slot])} {what}{later}"
