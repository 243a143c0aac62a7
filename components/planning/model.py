"""A planning problem in cvxpy, compiled once for each shape and solved again with new parameters."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Indices
from .flexible import Batteries, Flexible, Jobs, Runs
from .problem import Problem
from .storage import Storage, storage_constraints

Role = Literal["central", "elastic", "operator", "served", "fleets"]
"""The whole problem; the same with slack in its balances and limits; the supply side, facing prices or a given flexible
demand; and the flexible fleets alone, facing prices."""

SOLVERS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"direct_solve_method": "qdldl", "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9},
    "HIGHS": {"time_limit": 60.0},
}
# For a quadratic objective cvxpy makes a dense table of variables by parameters. A problem with more entries than this
# is still built once, but has its parameters filled in as constants at each solve.
_DENSE_ENTRIES = 2e7
# In units of the highest price. The constraint that is cheapest to break is the one that a message names.
_PENALTIES = {"short": 1e3, "surplus": 1e3, "hub": 3e2, "line": 2e2, "reserve": 1e2}


class SolverError(ArithmeticError):
    """No solver could say whether the problem has a solution."""


def _round(scale: float) -> float:
    return float(10.0 ** np.floor(np.log10(scale)))


def shape_of(problem: Problem, role: Role) -> Hashable:
    """What a compiled model depends on, among problems with the same generators and network."""
    supply, fleets = problem.supply, []
    for fleet in problem.flexible if role in ("central", "elastic", "fleets") else ():
        constants: tuple[Any, ...] = (fleet.shapes, fleet.allowed.any()) if isinstance(fleet, Runs) else ()
        if isinstance(fleet, Batteries):
            constants = fleet.table, fleet.count, fleet.discharge_max_share
        fleets.append((fleet.name, *(np.asarray(each).tobytes() for each in (fleet.node, *constants))))
    trade = supply.samples.shape, supply.measure, supply.tail, supply.weight, supply.bids and supply.bids.length
    squares = supply.tariff and supply.tariff.square, supply.worst and tuple(part.stop for part in supply.worst.parts)
    units = _round(problem.power_scale), _round(problem.price_scale)
    return role, problem.hours, problem.hubs.tobytes(), problem.reserve_kw > 0.0, units, trade, squares, tuple(fleets)


def _spread(rows: Indices, count: int) -> Any:
    """The matrix that adds each row of its operand to row `rows[i]` of `count`."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(count, len(rows)))


class Model:
    """Powers are in units of the system's size, and prices in units of its highest price, so that all are near 1."""

    def __init__(self, problem: Problem, role: Role) -> None:
        import cvxpy as cp

        self.kw, self.price = _round(problem.power_scale), _round(problem.price_scale)
        self._role, self._first = role, problem
        self._parameters: list[tuple[Any, Callable[[Any], ArrayLike]]] = []
        self._cost: Any = 0.0
        self._constraints: list[Any] = []
        self._decisions: list[Any] = []
        self._slack: dict[str, Any] = {}
        size = len(problem.hubs), len(problem.active)
        self._served: Any = None
        if size[0] and role == "served":
            self._served = cp.Parameter(size)
        elif size[0]:
            self._served = cp.Variable(size)
            if role == "operator":
                self._within(self._served, lambda p: p.declared_limits[0], lambda p: p.declared_limits[1])
            else:
                parts = [self._fleet(number, fleet) for number, fleet in enumerate(problem.flexible)]
                self._constraints.append(self._served == sum(parts))
                if role != "fleets" and np.isfinite(problem.hub_max_kw):
                    self._constraints.append(
                        cp.abs(self._served) <= problem.hub_max_kw / self.kw + self._give("hub", size)
                    )
        if role in ("operator", "fleets") and size[0]:
            self._prices, self._penalty = cp.Parameter(size), cp.Parameter(nonneg=True)
            self._cost += cp.sum(cp.multiply(self._prices, self._served))
            self._cost += self._penalty / 2.0 * cp.sum_squares(self._served)
        if role != "fleets":
            self._supply_side(problem)
        self._problem = cp.Problem(cp.Minimize(self._cost), self._constraints)
        sizes = (
            sum(leaf.size for leaf in leaves) for leaves in (self._problem.variables(), self._problem.parameters())
        )
        self._compiled = math.prod(sizes) <= _DENSE_ENTRIES
        del self._first

    def _data(self, read: Callable[[Any], ArrayLike], unit: float = 1.0, nonneg: bool = False) -> Any:
        """A parameter that each solve fills in from its problem."""
        import cvxpy as cp

        parameter = cp.Parameter(np.shape(read(self._first)), nonneg=nonneg)
        self._parameters.append((parameter, lambda problem: np.asarray(read(problem), dtype=float) / unit))
        return parameter

    def _within(self, power: Any, low: Callable[[Any], ArrayLike], high: Callable[[Any], ArrayLike]) -> None:
        self._constraints += [power >= self._data(low, self.kw), power <= self._data(high, self.kw)]

    def _give(self, name: str, shape: tuple[int, ...]) -> Any:
        import cvxpy as cp

        if self._role != "elastic":
            return 0.0
        self._slack[name] = cp.Variable(shape, nonneg=True)
        self._cost += 10.0 * _PENALTIES[name] * cp.sum(self._slack[name])
        return self._slack[name]

    def _fleet(self, number: int, fleet: Flexible) -> Any:
        """Add a fleet, and return its demand at the hubs."""
        import cvxpy as cp

        def data(read: Callable[[Any], ArrayLike], unit: float = 1.0, nonneg: bool = False) -> Any:
            return self._data(lambda problem: read(problem.flexible[number]), unit, nonneg)

        if isinstance(fleet, Runs) and not fleet.allowed.any():
            self._decisions.append(None)
            return self._data(lambda p: p.at_hubs(p.flexible[number], p.flexible[number].running), self.kw)
        if isinstance(fleet, Jobs):
            # Shares of each job's range keep a small appliance, or one whose window is shut, as well scaled as any.
            decision = cp.Variable(fleet.low.shape, nonneg=True)
            room = data(lambda f: f.count * (f.high - f.low), self.kw)
            power = data(lambda f: f.count * f.low, self.kw) + cp.multiply(room, decision)
            self._constraints.append(decision <= 1.0)
            money = self.price * self.kw
            slope = data(lambda f: f.count * (f.high - f.low) * (2.0 * f.weight * (f.low - f.wanted) - f.value), money)
            self._cost += cp.sum(cp.multiply(slope, decision))
            if fleet.need is None:
                weight = data(lambda f: f.count * (f.high - f.low) ** 2 * f.weight, money, nonneg=True)
                self._cost += cp.sum(cp.multiply(weight, cp.square(decision)))
            else:
                filled = cp.sum(cp.multiply(data(lambda f: _filling(f)[0]), decision), axis=1)
                self._constraints.append(filled == data(lambda f: _filling(f)[1]))
        elif isinstance(fleet, Runs):
            decision = cp.Variable(fleet.allowed.shape, nonneg=True)
            self._constraints.append(decision <= data(lambda f: f.count * f.allowed))
            self._constraints.append(cp.sum(decision, axis=1) == data(lambda f: f.count[:, 0] * f.allowed.any(axis=1)))
            gathered = _spread(self._first.hub_of(fleet), len(self._first.hubs)) @ decision
            self._decisions.append(decision)
            running = self._data(lambda p: p.at_hubs(p.flexible[number], p.flexible[number].running), self.kw)
            return gathered @ (fleet.shapes / self.kw) + running
        else:
            assert isinstance(fleet, Batteries)
            size, slots = float(fleet.storage.full_kwh.max()), fleet.floor_kwh.shape[1]
            decision = cp.Variable(fleet.allowed.shape)
            charge, discharge = decision[:, :slots], decision[:, slots:]
            _, constraints = storage_constraints(
                Storage(*(fleet.table / np.r_[[size] * 4, 1.0, 1.0, 1.0]).T),
                fleet.hours,
                charge,
                discharge,
                data(lambda f: f.initial_kwh, size),
                floor_kwh=data(lambda f: f.floor_kwh, size),
                discharge_max_share=fleet.discharge_max_share,
            )
            self._constraints += [
                *constraints,
                decision <= data(lambda f: 2.0 * f.table[:, :2].max() * f.allowed, size),
            ]
            power = cp.multiply(fleet.count * size / self.kw, charge - discharge)
        self._decisions.append(decision)
        return _spread(self._first.hub_of(fleet), len(self._first.hubs)) @ power

    def _supply_side(self, problem: Problem) -> None:
        import cvxpy as cp

        nodes, slots = problem.fixed.shape
        lacking = self._data(lambda p: p.fixed, self.kw) + cp.Constant(np.zeros((nodes, slots)))
        if self._served is not None:
            lacking += _spread(problem.hubs, nodes) @ self._served
        self._generation = self._scheduled = self._bid = None
        if len(problem.generators.node):
            lacking -= _spread(problem.generators.node, nodes) @ self._generators(problem)
        if len(problem.supply.node):
            lacking -= _spread(problem.supply.node, nodes) @ self._trade(problem)
        if (network := problem.network) is not None:
            # Angles in the unit at which a typical line carries one unit of power.
            stiffness = float(np.median(np.abs(network.flow_matrix.data)))
            angles, active = cp.Variable((nodes, slots)), self._data(lambda p: p.active[None])
            flows = network.flow_matrix / stiffness @ angles + network.shift_kw[:, None] / self.kw @ active
            held = network.reference_angle[:, None] * stiffness / self.kw @ active
            self._constraints.append(angles[network.reference] == held)
            lacking += network.incidence.T @ flows
            if len(limited := np.flatnonzero(np.isfinite(network.p_max_kw))):
                most = np.outer(network.p_max_kw[limited] / self.kw, np.ones(slots))
                most = most + self._give("line", most.shape)
                self._constraints += [flows[limited] <= most, -flows[limited] <= most]
        self._balance = lacking - self._give("short", (nodes, slots)) + self._give("surplus", (nodes, slots)) == 0.0
        self._constraints.append(self._balance)

    def _generators(self, problem: Problem) -> Any:
        import cvxpy as cp

        units, slots = problem.generators, len(problem.active)
        self._generation = power = cp.Variable((len(units.node), slots))
        self._within(power, lambda p: _generator_limits(p)[0], lambda p: _generator_limits(p)[1])
        self._cost += cp.sum(units.square * self.kw / self.price @ cp.square(power))
        if units.slopes.shape[1] == 1:
            self._cost += cp.sum(units.slopes[:, 0] / self.price @ power)
        else:
            pieces = zip(units.slopes.T / self.price, units.intercepts.T / (self.price * self.kw), strict=True)
            lines = [cp.multiply(slope[:, None], power) + np.outer(start, np.ones(slots)) for slope, start in pieces]
            self._cost += cp.sum(cp.maximum(*lines))
        if slots > 1 and len(slow := np.flatnonzero(np.isfinite(units.ramp))):
            ramp = units.ramp[slow, None] * problem.hours
            most = self._data(lambda p: ramp + np.outer(p.generators.high[slow], ~p.active[1:]), self.kw)
            change = power[slow, 1:] - power[slow, :-1]
            self._constraints += [change <= most, -change <= most]
        if problem.reserve_kw > 0.0:
            most = self._data(lambda p: (p.generators.high.sum() - p.reserve_kw) * p.active, self.kw)
            self._constraints.append(cp.sum(power, axis=0) <= most + self._give("reserve", (slots,)))
        return power

    def _trade(self, problem: Problem) -> Any:
        import cvxpy as cp

        supply = problem.supply
        count, sites, slots = supply.samples.shape
        self._scheduled = scheduled = cp.Variable((sites, slots))
        self._within(scheduled, lambda p: p.supply.low, lambda p: p.supply.high)
        if supply.tariff is None:
            return scheduled
        wanted = cp.reshape(scheduled, (1, sites * slots), order="C")
        if (bids := supply.bids) is not None:
            block = np.arange(slots) // bids.length
            blocks = cp.Variable(block[-1] + 1, nonneg=True)
            self._bid = blocks[block]
            self._constraints.append(blocks <= self._data(lambda p: p.supply.bids.most_kw, self.kw))
            self._cost += self._data(lambda p: p.supply.bids.tariff.buy[0], self.price) @ self._bid
            square = self._data(lambda p: p.supply.bids.tariff.square * p.active, self.price / self.kw, nonneg=True)
            self._cost += square @ cp.square(self._bid)
            wanted -= cp.reshape(self._bid, (1, slots), order="C")
        # The cost of a shortfall x is sell x + (buy - sell) max(x, 0), summed over each span of the uncertainty set.
        spans = [slice(None)] if supply.worst is None else supply.worst.parts
        member = np.array([np.isin(np.tile(np.arange(slots), sites), np.arange(slots)[span]) for span in spans]).T
        outcomes = self._data(lambda p: p.supply.samples.reshape(count, -1), self.kw)
        sell = self._data(lambda p: p.supply.tariff.sell.reshape(-1, 1) * member, self.price)
        spread = self._data(lambda p: (p.supply.tariff.buy - p.supply.tariff.sell).reshape(-1, 1) * member, self.price)
        worth = self._data(lambda p: (p.supply.samples * p.supply.tariff.sell).reshape(count, -1) @ member)
        bought, each = cp.Variable((count, sites * slots), nonneg=True), np.ones((count, 1))
        value = cp.Variable((1, len(spans)))  # a variable of its own, so that the samples' rows stay sparse
        self._constraints += [bought >= each @ wanted - outcomes, value == wanted @ sell]
        costs = each @ value - worth / (self.price * self.kw) + bought @ spread
        # Where the two prices are equal, nothing else holds `bought` down.
        self._constraints.append(bought <= self._data(_most_bought, self.kw))
        if supply.measure == "worst":
            risk = cp.sum(cp.max(costs, axis=0))
        elif supply.measure == "cvar":
            threshold = cp.Variable()
            risk = threshold + cp.sum(cp.pos(costs - threshold)) / (supply.tail * count)
        else:
            risk = cp.sum(costs) / count
        if supply.tariff.square:
            mean = self._data(lambda p: p.supply.samples.mean(axis=0).reshape(1, -1), self.kw)
            risk += supply.tariff.square * self.kw / self.price * cp.sum_squares(wanted - mean)
        self._cost += supply.weight * risk
        return scheduled

    def solve(
        self,
        problem: Problem,
        say: Callable[[str], None],
        *,
        served: Floats | None = None,
        prices: Floats | None = None,
        penalty: float = 0.0,
    ) -> bool:
        """Solve for this problem, and return whether it is feasible.

        `served` is the given flexible demand. Or that demand d costs `prices` . d + `penalty` / 2 |d|^2.
        """
        import cvxpy as cp

        for parameter, read in self._parameters:
            parameter.value = read(problem)
        if served is not None and self._served is not None:
            self._served.value = served / self.kw
        if prices is not None and self._served is not None:
            self._prices.value, self._penalty.value = prices / self.price, penalty * self.kw / self.price
        faults: list[str] = []
        for solver, settings in SOLVERS.items():
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    # A warm start would make a result depend on earlier ones, and a resumed run differ.
                    self._problem.solve(
                        solver=solver,
                        warm_start=False,
                        enforce_dpp=self._compiled,
                        ignore_dpp=not self._compiled,
                        **settings,
                    )
                status = self._problem.status
            except cp.SolverError:
                status = "an error"
            close = status == cp.OPTIMAL_INACCURATE and max(np.max(c.violation()) for c in self._constraints) < 1e-6
            if close or status in (cp.OPTIMAL, cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
                if faults:
                    say(f"{faults[0]}, so {solver} solved the problem")
                return close or bool(status == cp.OPTIMAL)
            faults.append(f"{solver} ended with {status}")
        raise SolverError(" and ".join(faults))

    def decisions(self, problem: Problem) -> list[Floats]:
        """The fleets' decisions in the last solution."""
        found = []
        for fleet, variable in zip(problem.flexible, self._decisions, strict=True):
            if isinstance(fleet, Jobs):
                found.append(fleet.low + np.clip(variable.value, 0.0, 1.0) * (fleet.high - fleet.low))
            elif isinstance(fleet, Runs):
                found.append(np.maximum(0.0 if variable is None else variable.value, 0.0) * fleet.allowed / fleet.count)
            elif isinstance(fleet, Batteries):
                low, high = fleet.limits()
                found.append(np.clip(variable.value * fleet.storage.full_kwh.max(), 0.0, np.hstack([high, -low])))
        return found

    def served(self) -> Floats:
        """The flexible demand in the last solution."""
        return np.asarray(self._served.value * self.kw)

    def supply(self, problem: Problem) -> tuple[Floats, Floats, Floats, Floats]:
        """The generation, the scheduled supply, the bids and the nodal prices of the last solution."""
        none = np.zeros((0, len(problem.active)))
        generation = none if self._generation is None else self._generation.value * self.kw
        scheduled = none if self._scheduled is None else self._scheduled.value * self.kw
        bid = none.sum(axis=0) if self._bid is None else np.maximum(self._bid.value, 0.0) * self.kw * problem.active
        prices = np.reshape(self._balance.dual_value, problem.fixed.shape) * self.price * problem.active
        supply = problem.supply
        return (
            np.clip(generation, *_generator_limits(problem)),
            np.clip(scheduled, supply.low, supply.high),
            bid,
            prices,
        )

    def violations(self) -> dict[str, Floats]:
        """By how many kW the last elastic solution breaks each kind of constraint."""
        return {name: np.atleast_2d(slack.value) * self.kw for name, slack in self._slack.items()}


def _filling(jobs: Jobs) -> tuple[Floats, Floats]:
    """Each slot's part in a job's range of energy, and the part of that range which the job needs."""
    room = jobs.high - jobs.low
    total = np.maximum(room.sum(axis=1), 1e-300)
    return room / total[:, None], np.clip(jobs.need - jobs.low.sum(axis=1), 0.0, room.sum(axis=1)) / total


def _most_bought(problem: Problem) -> Floats:
    supply = problem.supply
    most: Floats = np.maximum(supply.high - supply.samples, 0.0).reshape(len(supply.samples), -1)
    return most + problem.power_scale


def _generator_limits(problem: Problem) -> tuple[Floats, Floats]:
    """Limits per slot, with the ramp from the present power in the first."""
    units = problem.generators
    low, high = np.outer(units.low, problem.active), np.outer(units.high, problem.active)
    previous, reach = np.clip(units.previous, units.low, units.high), units.ramp * problem.hours
    low[:, 0], high[:, 0] = np.fmax(units.low, previous - reach), np.fmin(units.high, previous + reach)
    return low, high
