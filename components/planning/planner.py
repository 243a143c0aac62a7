"""The `planner` controller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim import Component, Input, InputError, Output, RunError, State, Table

from ..devices.load import Load
from ..devices.renewable import Renewable
from . import checks, scores
from .arrays import SECOND, Flags, Floats, Times
from .dc_network import DcNetwork
from .flexible import Batteries, Flexible, Jobs
from .methods import followable, solver_for
from .portfolio import Outlook, Portfolio
from .problem import Plan, Problem
from .settings import PlannerSettings, Variant
from .slots import hour
from .solver import InfeasibleError, Solver

_BAND = (0.05, 0.95)


class Planner(PlannerSettings):
    """Plans generators, batteries and appliances from forecasts, a day ahead or on a receding horizon.

    `controls` names the fleets to command, a `dc_network` that they are on, the meters to commit to the plan, and the
    wind, sun and load that may be curtailed where nothing can be traded.
    """

    p_kw = Input("kW", 0.0, doc="The generators' present power, from which they ramp.")
    energy_kwh = Input("kWh", 0.0, doc="The batteries' stored energy.")
    remaining_kwh = Input("kWh", 0.0, doc="The energy that appliances still need.")
    available_kw = Input("kW", 0.0, doc="The wind and sun on offer, for curtailing them.")
    wanted_kw = Input("kW", 0.0, doc="The loads' demand, for shedding it.")
    p_set_kw = Output("kW", doc="The commands of the present slot.")
    p_limit_kw = Output(
        "kW", doc="Limits that keep wind, sun and load to the plan. Only if such a fleet is controlled."
    )
    committed_kw = Output("kW", doc="The meters' day-ahead positions. Only if a meter is controlled.")
    price = Output("currency/kWh", doc="The plan's marginal cost of energy, at each bus of a network.")
    planned_kw = Output("kW", doc="Each fleet's total power in the plan; for wind and sun, what it counts on.")
    forecast_kw = Output("kW", doc="Wind and sun, less load on a single bus: the forecast's mean, 5% and 95%.")
    supply_kw = Output("kW", size=1, doc="What that supply really is.")
    plans = Table(
        {"time": "time", "variant": "text", "objective": "currency", "lower_bound": "currency", "rounds": ""},
        doc="One row for each plan and each of its comparisons, over the whole horizon.",
    )
    convergence = Table(
        {"time": "time", "variant": "text", "round": "", "objective": "currency", "lower_bound": "currency"},
        doc="The objective and the bound that a method had reached after its rounds.",
    )
    schedule = State(record=False, initial=None, doc="The outputs of every slot of the plan in force.")
    kept = State(record=False, initial={}, doc="For each variant, the last plan, until it is settled.")
    totals = State(record=False, initial={}, doc="For each variant, the scores so far.")
    fallbacks = State(record=False, initial=0, doc="The plans that did not come from the chosen method as asked.")

    _end_ns = 0

    def setup(self) -> None:
        self._portfolio = portfolio = Portfolio(self)
        self._solver = Solver(self._fall_back)
        self._key = int(self.rng.integers(2**63))
        self._slot_ns, self._replan_ns = round(self.slot * SECOND), round((self.replan or self.horizon) * SECOND)
        checks.check_settings(portfolio)
        own = list(checks.faults(portfolio, dict(self._variants())[""]))
        for name, variant in self._variants():
            for key, message in dict.fromkeys(checks.faults(portfolio, variant)):
                if not name or (key, message) not in own:
                    self.problem(f"compare.{name}.{key}" if name else key, message)
        self.declare("price", labels=portfolio.network.labels if portfolio.network else [self.name])
        self.declare("planned_kw", labels=[fleet.name for fleet in portfolio.fleets])
        self.declare("forecast_kw", labels=["mean", "low", "high"])
        if portfolio.curtailed and portfolio.meter is not None:
            name = portfolio.curtailed[0].name
            self.problem("controls", f"with a `meter`, '{name}' is traded and not curtailed; keep only its forecast")
        self.omit(*["p_limit_kw"] * (not portfolio.curtailed), *["committed_kw"] * (not portfolio.committed))
        if self.link is not None and self.method not in ("central", "subgradient", "flat_price"):
            self.notice(f'"{self.method}" needs every answer, so its rounds lose nothing; "subgradient" bears losses')

    def part(self, port: str, fleet: Component) -> slice:
        """Where a controlled component's elements are in one of this planner's ports."""
        if (port, fleet.name) not in self._parts:
            labels, prefix = self.labels_of(port), f"{fleet.name}:" if len(self.controlled) > 1 else ""
            own = [number for number, label in enumerate(labels) if label.startswith(prefix)]
            self._parts[port, fleet.name] = slice(own[0], own[-1] + 1)
        return self._parts[port, fleet.name]

    def reading(self, port: str, fleet: Component) -> Floats:
        """What an input holds of one fleet."""
        return np.array(getattr(self, port)[self.part(port, fleet)])

    def initialize(self) -> None:
        self._parts: dict[tuple[str, str], slice] = {}
        checks.check_prices(self._portfolio, min(variant.slot_ns for _, variant in self._variants()))
        # A dry run, so that a forecast that cannot be made is found before the run.
        for _, variant in self._variants():
            try:
                self._portfolio.outlook(self._edges(variant), variant.model_copy(update={"samples": 20}))
            except InputError as error:
                raise InputError(*error.problems, key="forecasts") from None

    def _edges(self, variant: Variant) -> Times:
        return self.clock.now_ns + np.arange(0, round(self.horizon * SECOND) + 1, variant.slot_ns)

    def step(self, now: float) -> None:
        now_ns = self.clock.now_ns
        if self.schedule is None or now_ns >= self.schedule["begin"] + self._replan_ns:
            self._replan()
        slot = (now_ns - self.schedule["begin"]) // self._slot_ns
        for port, values in self.schedule["outputs"].items():
            setattr(self, port, values[:, slot])
        offers = [(each.fleet.generates, getattr(each.fleet, each.port).sum()) for each in self._portfolio.uncertain]
        self.supply_kw = sum(total if generates else -total for generates, total in offers)
        if self._portfolio.curtailed:
            self._curtail(self.schedule["scheduled"][:, slot])
        self.wake_at(self.schedule["begin"] + (slot + 1) * self._slot_ns)

    def _replan(self) -> None:
        portfolio, now_ns, fresh = self._portfolio, self.clock.now_ns, dict[int, Floats]()
        for name, variant in self._variants():
            edges = self._edges(variant)
            outlook = portfolio.outlook(edges, variant)
            try:
                plan = self._plan(name, variant, edges, outlook.problem)
            except ArithmeticError as error:
                raise RunError(f"no solver could make the plan from {hour(self, now_ns)}: {error}") from None
            total = self.totals.get(name, {})
            if name in self.kept:
                total = scores.added(total, scores.settled(portfolio, self.kept[name], now_ns))
            used = self._replan_ns // variant.slot_ns
            self.totals[name] = scores.added(total, scores.foreseen(portfolio, edges, outlook, plan, used, fresh))
            self.kept[name] = scores.promise(portfolio, edges, outlook, plan)
            row = {"time": now_ns, "variant": name}
            self.plans.append(**row, objective=plan.objective, lower_bound=plan.bound, rounds=plan.rounds)
            for count, objective, bound in plan.trace:
                self.convergence.append(**row, round=count, objective=objective, lower_bound=bound)
            if not name:
                self.schedule = {"begin": now_ns, "scheduled": plan.scheduled, "outputs": self._outputs(outlook, plan)}

    def _fall_back(self, message: str) -> None:
        """Count and log a departure from the chosen method. The user is told of the first."""
        (self.log if self.fallbacks else self.notice)(f"plan from {hour(self, self.clock.now_ns)}: {message}")
        self.fallbacks += 1

    def _exchange(self, flexible: Flexible, rounds: int) -> Flags:
        assert self.link is not None
        return self.link.exchange(self, next(each for each in self.controlled if each.name == flexible.name), rounds)

    def _plan(self, name: str, variant: Variant, edges: Times, problem: Problem) -> Plan:
        assert variant.method is not None
        solver, which = self._solver, f"the comparison '{name}': " if name else ""
        solve = solver_for(
            variant.method,
            solver,
            tolerance=variant.tolerance,
            rounds=variant.max_rounds,
            rng=np.random.default_rng([self._key, self.clock.now_ns]),
            exchange=self._exchange if self.link is not None and not name else None,
        )

        def wasteful(fleet: str, slot: int) -> None:
            self.log(
                f"{which}at {hour(self, edges[slot])} '{fleet}' would gain by wasting energy, and is held to one way"
            )

        def nearest(problem: Problem) -> Plan:
            plan, found = solver.nearest(problem)
            broken[:] = found
            # The penalties of breaking a constraint are no prices to settle anything at.
            return replace(plan, prices=np.clip(plan.prices, -problem.price_scale, problem.price_scale))

        broken: list[Any] = []
        try:
            plan = followable(problem, solve, wasteful)
        except InfeasibleError:
            plan = followable(problem, nearest, wasteful)
            if not broken:
                self._fall_back(f'{which}"{variant.method}" reached no feasible plan, so the central one is used')
                return followable(problem, solver.central, wasteful)
            reason = f"{which}no plan is feasible: {checks.describe(self._portfolio, edges, broken)}"
            if self.on_infeasible == "stop":
                raise RunError(f'{reason}; ease that limit, or set on_infeasible = "nearest"') from None
            self._fall_back(f"{reason}; the nearest plan is used")
        if not plan.converged:
            gap = problem.gap(plan.objective, plan.bound)
            self._fall_back(f'{which}"{variant.method}" stopped after {plan.rounds} rounds, with a gap of {gap:.2g}')
        return plan

    def _outputs(self, outlook: Outlook, plan: Plan) -> dict[str, Floats]:
        """Every output of every slot, as elements x slots."""
        portfolio, slots = self._portfolio, len(plan.bid)
        commands, powers, first = np.zeros((len(self.p_set_kw), slots)), {}, 0
        for units in portfolio.generators:
            part = self.part("p_set_kw", units)
            powers[units.name] = commands[part] = plan.generation[first : first + part.stop - part.start]
            first += part.stop - part.start
        planned = {
            flexible.name: (flexible, each) for flexible, each in zip(plan.flexible, plan.decisions, strict=True)
        }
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
            commands[self.part("p_set_kw", fleet)] = power / np.where(opened > 0.0, opened, 1.0)
        powers |= self._counted_on(outlook, plan)
        total, network = outlook.samples.sum(axis=1), portfolio.network
        outputs = {
            "p_set_kw": commands,
            "price": plan.prices if network is None else plan.prices[list(network.model.buses.values())],
            "planned_kw": np.array([powers[fleet.name].sum(axis=0) for fleet in portfolio.fleets]),
            "forecast_kw": np.vstack([total.mean(axis=0), np.quantile(total, _BAND, axis=0)]),
        }
        for meter in portfolio.committed:
            position = outputs.setdefault("committed_kw", np.zeros((len(self.committed_kw), slots)))
            position = position[self.part("committed_kw", meter)]
            if meter is portfolio.meter and network is None:
                position[:] = self.kept[""]["committed"]
                continue
            for metered in meter.fleets:
                np.add.at(position, meter.elements_of(metered), powers[metered.name] * (-1 if metered.generates else 1))
        return outputs

    def _counted_on(self, outlook: Outlook, plan: Plan) -> dict[str, Floats]:
        """The forecast fleets' powers in the plan: loads have their means, and the others share the rest."""
        portfolio = self._portfolio
        pairs = list(zip(portfolio.forecasts, outlook.means, strict=True))
        powers = {each.of: mean for each, mean in pairs}
        sources = [(each, mean + 1e-9 * each.most_kw[:, None]) for each, mean in pairs if each.fleet.generates]
        supply = plan.counted if portfolio.network is None else plan.scheduled
        supply = supply - sum(portfolio.gather(each) @ mean for each, mean in pairs if not each.fleet.generates)
        expected = sum(portfolio.gather(each) @ mean for each, mean in sources)
        for each, mean in sources:
            powers[each.of] = mean * (portfolio.gather(each).T @ (np.maximum(supply, 0.0) / expected))
        return powers

    def _curtail(self, scheduled: Floats) -> None:
        """Hold each site to its scheduled supply: curtail wind and sun where there is more, and else shed load."""
        portfolio = self._portfolio
        fleets = [(each, portfolio.gather(each)) for each in portfolio.uncertain]
        offers = [
            self.reading(each.port, each.fleet) if each.fleet in portfolio.curtailed else getattr(each.fleet, each.port)
            for each, _ in fleets
        ]
        surplus = sum((gather @ offer for (_, gather), offer in zip(fleets, offers, strict=True)), -scheduled)
        self.p_limit_kw = np.inf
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
                self.p_limit_kw[self.part("p_limit_kw", fleet)] = np.where(share < 1.0 - 1e-9, offer * share, np.inf)

    def finish(self, now: float) -> None:
        self._end_ns = self.clock.now_ns

    def summary(self) -> Mapping[str, float | int]:
        portfolio = self._portfolio
        result: dict[str, float | int] = {
            "plans": int(self.totals.get("", {}).get("plans", 0)),
            "fallbacks": self.fallbacks,
        }
        for name, kept in self.kept.items():
            figures = scores.figures(scores.added(self.totals[name], scores.settled(portfolio, kept, self._end_ns)))
            if not name:
                own = [fleet.summary().get("cost") for fleet in (*portfolio.generators, *portfolio.flexible)]
                if portfolio.meter is not None:
                    # In a market the day-ahead payments only pass between those who take part.
                    bill = portfolio.meter.summary()
                    own.append(bill.get("real_time_cost", bill["cost"]) if portfolio.network else bill["cost"])
                figures["realized_cost"] = sum(cost or 0.0 for cost in own)
            result |= {f"{name}_{key}" if name else key: value for key, value in figures.items()}
        return result

    def facts(self) -> Mapping[str, Any]:
        portfolio = self._portfolio
        return {
            "supplies": [fleet.name for fleet in portfolio.fleets if isinstance(fleet, DcNetwork) or fleet.generates],  # type: ignore[attr-defined]
            "fleets": [fleet.name for fleet in portfolio.fleets],
            "uncertain": not all(each.certain for each in portfolio.uncertain),
            "buses": len(self.price),
            "risks": [variant.risk for _, variant in self._variants()],
            "flexible": [fleet.name for fleet in portfolio.flexible],
            "method": self.method,
            "compare": list(self.compare),
        }
