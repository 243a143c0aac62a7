"""Solving a planning problem, or one side of it, with compiled models that are kept for the next time."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from .flexible import Batteries, Flexible, Jobs, Runs
from .model import Model, Role, SolverError, shape_of
from .problem import Plan, Problem

_KEPT_MODELS = 32
_WORST_CASES = 1024


class InfeasibleError(ArithmeticError):
    """No plan meets the constraints."""


class Violation(NamedTuple):
    """A constraint that a plan breaks by `kw` in a slot. `row` is a node or a limited line's position."""

    kind: str
    row: int
    slot: int
    kw: float


class Solver:
    """Solves problems that have the same generators and network. `say` is told when a second solver steps in."""

    def __init__(self, say: Callable[[str], None] = lambda message: None) -> None:
        self._say = say
        self._models: dict[Hashable, Model] = {}
        self._worst: tuple[object, list[Floats]] = (None, [])

    def _model(self, problem: Problem, role: Role) -> Model:
        key = shape_of(problem, role)
        self._models[key] = self._models.pop(key) if key in self._models else Model(problem, role)
        if len(self._models) > _KEPT_MODELS:
            del self._models[next(iter(self._models))]
        return self._models[key]

    def _solve(self, problem: Problem, role: Role, **given: Any) -> Model:
        """Solve in a role. Under a worst case, add the worst harvest to those planned for, until it is among them."""
        supply = problem.supply
        if supply.worst is None or role == "fleets":
            if not (model := self._model(problem, role)).solve(problem, self._say, **given):
                raise InfeasibleError
            return model
        if self._worst[0] is not supply.worst:
            self._worst = supply.worst, [supply.samples[0]]
        found = self._worst[1]
        while len(found) < _WORST_CASES:
            # Room for the harvests doubles, and repeats fill it, so that few sizes are ever compiled.
            harvests = np.resize(found, (max(4, 2 ** (len(found) - 1).bit_length()), *found[0].shape))
            known = replace(problem, supply=replace(supply, samples=harvests))
            vars(known).update(power_scale=problem.power_scale, price_scale=problem.price_scale)
            if not (model := self._model(known, role)).solve(known, self._say, **given):
                raise InfeasibleError
            _, scheduled, bid, _ = model.supply(known)
            worst, costs = supply.worst(scheduled[0] - bid), supply.trade(scheduled, bid, harvests)
            covered = sum(costs[:, part].sum(axis=1).max() for part in supply.worst.parts)
            if worst.cost - covered <= 1e-7 * model.kw * model.price * len(bid):
                return model
            found.append(worst.harvest[None])
        raise SolverError(f"{_WORST_CASES} worst cases did not settle the plan; give the planner a shorter `span`")

    def central(self, problem: Problem) -> Plan:
        """The optimal plan, with starts and on-off choices relaxed to shares."""
        model = self._solve(problem, "central")
        plan = problem.plan(model.decisions(problem), *model.supply(problem))
        plan.bound = plan.objective
        return plan

    def nearest(self, problem: Problem) -> tuple[Plan, list[Violation]]:
        """The plan that breaks the constraints least, and what it breaks, earliest first."""
        model = self._solve(problem, "elastic")
        broken = [
            Violation(kind, int(problem.hubs[row] if kind == "hub" else row), int(slot), float(excess[row, slot]))
            for kind, excess in model.violations().items()
            for row, slot in np.argwhere(excess > 1e-6 * model.kw)
        ]
        plan = problem.plan(model.decisions(problem), *model.supply(problem))
        return plan, sorted(broken, key=lambda each: (each.slot, -each.kw))

    def serve(self, problem: Problem, decisions: list[Floats]) -> Plan:
        """The best plan around these decisions of the flexible fleets."""
        demand = problem.demand(decisions)
        if (np.abs(demand) > problem.hub_max_kw * (1.0 + 1e-4)).any():
            raise InfeasibleError
        model = self._solve(problem, "served", served=demand)
        return problem.plan(decisions, *model.supply(problem))

    def offer(self, problem: Problem, prices: Floats, penalty: float = 0.0) -> tuple[Floats, float]:
        """What the operator would deliver to the hubs for `prices` . d - `penalty` / 2 |d|^2, and at what cost."""
        model = self._solve(problem, "operator", prices=-prices, penalty=penalty)
        generation, scheduled, bid, _ = model.supply(problem)
        cost = (problem.generators.cost(generation) * problem.active).sum()
        return model.served(), float(cost + problem.supply.weight * problem.supply.assess(scheduled, bid)[0].sum())

    def answer(self, problem: Problem, prices: Floats, penalty: float) -> list[Floats]:
        """The fleets' decisions where their demand d at the hubs costs `prices` . d + `penalty` / 2 |d|^2."""
        return self._solve(problem, "fleets", prices=prices, penalty=penalty).decisions(problem)

    def respond(self, problem: Problem, fleet: Flexible, prices: Floats) -> Floats:
        """One fleet's cheapest decision at the hubs' prices."""
        if isinstance(fleet, Jobs | Runs):
            return fleet.respond(prices[problem.hub_of(fleet)])
        assert isinstance(fleet, Batteries)
        alone = replace(problem, flexible=[fleet])
        vars(alone).update(power_scale=problem.power_scale, price_scale=problem.price_scale)
        return self.answer(alone, prices[np.searchsorted(problem.hubs, alone.hubs)], 0.0)[0]
