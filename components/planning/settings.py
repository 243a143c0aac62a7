"""A planner's parameters, and the variants of them that it compares itself with."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from cosim import Controller, Duration

from ..times import SECOND
from .methods import Method

Uncertainty = Literal["expected", "average", "cvar", "worst_case", "scenario", "quantile", "ignore"]
_Share = Annotated[float, Field(gt=0, lt=1)]
_Span = Annotated[Duration, Field(gt=0)]
_Count = Annotated[int, Field(ge=1, le=1_000_000)]
_Weight = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Variant(BaseModel):
    """Those of a planner's parameters that a comparison may change."""

    model_config = ConfigDict(extra="forbid")

    method: Method | None = None
    """In place of the planner's `method`."""
    uncertainty: Uncertainty | None = None
    """In place of the planner's `uncertainty`."""
    slot: _Span | None = None
    """In place of the planner's `slot`."""
    risk: _Share | None = None
    """In place of the planner's `risk`."""
    risk_weight: _Weight | None = None
    """In place of the planner's `risk_weight`."""
    samples: _Count | None = None
    """In place of the planner's `samples`."""
    tolerance: _Share | None = None
    """In place of the planner's `tolerance`."""
    max_rounds: _Count | None = None
    """In place of the planner's `max_rounds`."""

    @property
    def slot_ns(self) -> int:
        """The length of a slot."""
        return round((self.slot or 0.0) * SECOND)


class PlannerSettings(Controller):
    """The parameters of `planner`."""

    method: Method = "central"
    """How a plan is found: in one convex program; by prices, with the "bundle" method, "cutting_planes", "admm" or an
    asynchronous "subgradient"; by the "lagrangian" dual of a home's on-off appliances; by "stochastic_admm" for bids
    and deferrable runs; or, as a baseline, under the best "flat_price"."""
    uncertainty: Uncertainty = "expected"
    """What a plan counts on: the "expected" supply; the "average" or the "cvar" of the trading cost over samples; its
    "worst_case"; the lowest of enough samples ("scenario") or a joint "quantile", to fall short with a chance of at
    most `risk`; or no wind and sun at all ("ignore")."""
    forecasts: str | list[str] = []
    """The `forecast` components of all the wind, sun and load that the plan has to balance."""
    meter: str | None = None
    """The `billing_meter` at whose prices the plan trades. Without one, the system is an island."""
    forecast: Literal["day_ahead", "perfect"] = "day_ahead"
    """Whether the plan knows only that meter's day-ahead prices, or also its true real-time ones."""
    slot: _Span = 3600.0
    """The time for which a planned power holds."""
    horizon: _Span = 86_400.0
    """How far a plan reaches."""
    replan: _Span | None = None
    """The time between plans: by default the horizon, and less for a receding one."""
    risk: _Share = 0.05
    """The chance of a shortfall that is accepted; for "cvar", the share of the dearest samples that count."""
    doubt: _Share = 0.05
    """For "scenario", the chance that the samples mislead, so that the true risk is higher."""
    risk_weight: _Weight = 1.0
    """The weight of the CVaR or the worst case in the objective."""
    samples: _Count | None = None
    """The samples of a plan. By default the sample bound for "scenario", 200 for "average" and "cvar", or 2,000."""
    check_samples: Annotated[int, Field(ge=0, le=1_000_000)] = 2000
    """How many fresh samples each plan is tried on, for the summary."""
    span: _Span | None = None
    """For "worst_case", the parts of the horizon that the forecasts' totals apply to; by default all of it."""
    bid_slot: _Span | None = None
    """Choose the day-ahead purchases, constant for this long, against the real-time prices. Otherwise a meter among
    `controls` is committed to the planned power."""
    reserve_kw: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0
    """Spinning reserve: the power that the generators together keep free."""
    import_max_kw: Annotated[float, Field(ge=0)] = float("inf")
    """The most that a plan imports at the supply that it expects."""
    export_max_kw: Annotated[float, Field(ge=0)] = float("inf")
    """The most that it exports."""
    aggregator_max_kw: Annotated[float, Field(gt=0)] = float("inf")
    """The most that batteries and appliances may take at one bus. If it is given, a negotiating operator knows only
    this of them; otherwise it is told the range of their power in each slot, which saves rounds."""
    soc_final_min: Annotated[float, Field(ge=0, le=1)] | None = None
    """The least state of charge at the end of a horizon; by default each battery's at the start of the run."""
    discharge_max_share: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The share of its stored energy that a battery may give in one slot."""
    tolerance: _Share | None = None
    """The relative duality gap at which rounds end; by default 1e-5, and 1e-4 for "subgradient"."""
    max_rounds: _Count | None = None
    """The most rounds: by default 500, or 1,000 cutting planes, or 2,000 of "subgradient" or "stochastic_admm"."""
    on_infeasible: Literal["stop", "nearest"] = "stop"
    """Where no plan meets the constraints: stop the run, or follow the plan that breaks them least and say so."""
    compare: dict[str, Variant] = {}
    """Named variants that are planned from the same state and settled on paper, but not followed. Each may change
    `method`, `uncertainty`, `slot`, `risk`, `risk_weight`, `samples`, `tolerance` and `max_rounds`."""

    def _variants(self) -> Iterator[tuple[str, Variant]]:
        """The planner's own settings under the name "", and then each comparison's, in full."""
        own = Variant.model_construct(**{key: getattr(self, key) for key in Variant.model_fields})
        yield "", own
        for name, changes in self.compare.items():
            yield name, own.model_copy(update={key: value for key, value in changes if value is not None})
