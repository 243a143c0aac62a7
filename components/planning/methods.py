"""From a problem to a plan that real devices can follow, by any of the methods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from . import negotiation, procurement
from .flexible import Batteries, Jobs, Runs
from .on_off import by_lagrangian, rounded, switches
from .problem import Plan, Problem
from .solver import Solver

Method = Literal[
    "central", "bundle", "cutting_planes", "admm", "subgradient", "lagrangian", "stochastic_admm", "flat_price"
]

ROUNDS: dict[Method, int] = {"subgradient": 2000, "stochastic_admm": 2000, "cutting_planes": 1000}
DEFAULT_ROUNDS = 500


def solver_for(
    method: Method,
    solver: Solver,
    *,
    tolerance: float | None = None,
    rounds: int | None = None,
    rng: np.random.Generator,
    exchange: negotiation.Exchange | None = None,
) -> Callable[[Problem], Plan]:
    """The function that solves a problem by this method."""
    most = rounds or ROUNDS.get(method, DEFAULT_ROUNDS)
    gap = tolerance or (1e-4 if method == "subgradient" else 1e-5)

    def solve(problem: Problem) -> Plan:
        if method == "stochastic_admm":
            return procurement.by_stochastic_admm(problem, rng, rounds=most)
        if method == "central" or not problem.flexible:
            return solver.central(problem)
        if method == "lagrangian":
            return by_lagrangian(solver, problem, tolerance=gap, rounds=most)
        if method == "flat_price":
            return negotiation.by_flat_price(solver, problem)
        if method == "subgradient":
            return negotiation.by_subgradient(solver, problem, tolerance=gap, rounds=most, exchange=exchange)
        if method == "admm":
            return negotiation.by_admm(solver, problem, tolerance=gap, rounds=most)
        return negotiation.by_cuts(solver, problem, proximal=method == "bundle", tolerance=gap, rounds=most)

    return solve


def followable(problem: Problem, solve: Callable[[Problem], Plan], wasteful: Callable[[str, int], None]) -> Plan:
    """Solve, and settle what the convex problem leaves open by fixing it and solving again.

    That is: when on-off appliances are on, when runs start, and which way a battery works in a slot where it was to
    do both. `wasteful` is told the fleet and the first slot of the last kind. The bound stays that of the first solve.
    """
    first = plan = solve(problem)
    rounds = first.rounds
    while True:
        fleets, changed = list(plan.flexible), False
        if any(isinstance(fleet, Runs) and fleet.allowed.any() for fleet in fleets):
            plan = _started(replace(problem, flexible=fleets), plan)
            fleets, changed = list(plan.flexible), True
        for number, (fleet, decision) in enumerate(zip(plan.flexible, plan.decisions, strict=True)):
            if isinstance(fleet, Jobs) and switches(fleet):
                fleets[number], changed = rounded(fleet, decision), True
            elif isinstance(fleet, Batteries) and (both := fleet.wasting(decision)).any():
                wasteful(fleet.name, int(both.any(axis=0).argmax()))
                fleets[number], changed = fleet.one_way(decision).merged(), True
        if not changed:
            return replace(plan, bound=first.bound, trace=first.trace, rounds=rounds, converged=first.converged)
        problem = replace(problem, flexible=fleets)
        plan = solve(problem)
        rounds += plan.rounds


def _started(problem: Problem, plan: Plan) -> Plan:
    """The plan with each run's start fixed, which turns the run into one that is under way."""
    wanted = problem.demand(plan.decisions)
    pairs = list(zip(problem.flexible, plan.decisions, strict=True))
    fleets = [fleet.apart() if isinstance(fleet, Runs) else fleet for fleet, _ in pairs]
    decisions = [procurement.whole_starts(fleet, each) if isinstance(fleet, Runs) else each for fleet, each in pairs]
    procurement.improve_starts(replace(problem, flexible=fleets), decisions, wanted, plan.bid)
    for number, (fleet, decision) in enumerate(zip(fleets, decisions, strict=True)):
        if isinstance(fleet, Runs):
            fleets[number] = replace(fleet, running=fleet.power(decision), allowed=np.zeros_like(fleet.allowed))
            decisions[number] = np.zeros_like(decision)
    return replace(plan, flexible=fleets, decisions=decisions)
