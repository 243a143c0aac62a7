"""What is wrong with a planner's settings, its prices or its problem, in the user's terms."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cosim import InputError

from .appliances import Appliances
from .arrays import SECOND, Times
from .on_off import MOST_SWITCHES
from .portfolio import Portfolio
from .settings import Variant
from .slots import hour, inside_run
from .solver import Violation

_MOST_SLOTS = 10_000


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
