"""The `planner` controller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cosim import Component, Input, InputError, Output, RunError, State, Table

from ..arrays import Floats, Mask
from ..times import SECOND, Times
from . import checks, commands, scores
from .dc_network import DcNetwork
from .flexible import Flexible
from .methods import followable, solver_for
from .portfolio import PLANNING, Portfolio
from .problem import Plan, Problem
from .settings import PlannerSettings, Variant
from .slots import hour
from .solver import InfeasibleError, Solver, Violation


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
        checks.tell_of_idle_keys(portfolio, [variant for _, variant in self._variants()])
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

    def draws(self, purpose: int) -> np.random.Generator:
        """A generator that depends on the seed, the time and the purpose, but not on which variants there are."""
        return np.random.default_rng([self._key, self.clock.now_ns, purpose])

    def initialize(self) -> None:
        self._parts: dict[tuple[str, str], slice] = {}
        checks.check_prices(self._portfolio, min(variant.slot_ns for _, variant in self._variants()))
        # A dry run, so that a forecast that cannot be made is found before the run.
        for name, variant in self._variants():
            try:
                self._portfolio.outlook(self._edges(variant), variant.model_copy(update={"samples": 20}))
            except InputError as error:
                raise InputError(*error.problems, key="forecasts") from None
            checks.check_samples(self._portfolio, self._edges(variant), variant, name)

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
            self.p_limit_kw = commands.curtailment(self._portfolio, self.schedule["scheduled"][:, slot])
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
                outputs = commands.slot_outputs(portfolio, outlook, plan, self.kept[name]["committed"])
                self.schedule = {"begin": now_ns, "scheduled": plan.scheduled, "outputs": outputs}
                checks.tell_of_idle_curtailment(portfolio, outlook.problem, plan)

    def _fall_back(self, message: str) -> None:
        """Count and log a departure from the chosen method. The user is told of the first."""
        (self.log if self.fallbacks else self.notice)(f"plan from {hour(self, self.clock.now_ns)}: {message}")
        self.fallbacks += 1

    def _exchange(self, flexible: Flexible, rounds: int) -> Mask:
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
            rng=self.draws(PLANNING),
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

        broken: list[Violation] = []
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
            "risks": [
                variant.risk if variant.uncertainty in ("scenario", "quantile") else None
                for _, variant in self._variants()
            ],
            "flexible": [fleet.name for fleet in portfolio.flexible],
            "method": self.method,
            "compare": list(self.compare),
        }
