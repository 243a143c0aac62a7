"""The parameters of `ev_scheduler`, and which of them go together."""

from typing import Annotated, Literal

from pydantic import Field

from cosim import Controller, Duration

from .commands import BASELINES
from .valley import StepName


class SchedulerSettings(Controller):
    method: Literal[
        "uncontrolled", "earliest_deadline", "least_laxity", "equal_share", "valley_fill", "network_admm", "mpc"
    ] = "valley_fill"
    """The first four only share the site limit; the others plan ahead."""
    objective: Literal["valley", "price"] = "valley"
    """What plans minimise: the square of base load plus charging, or the cost of energy."""
    price_slope: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0
    """With the price objective, how much the price of a further kWh rises with each kW of total load."""
    forecast: Literal["persistence", "noisy", "perfect"] = "persistence"
    """What is expected of base load and price, unless a forecast is wired: yesterday again, or their true future."""
    forecast_error_share: Annotated[float, Field(ge=0, le=1)] = 0.1
    """The standard deviation of a noisy forecast, as a share of the true value."""
    slot: Annotated[Duration, Field(ge=1)] = 900.0
    """The length of a plan's slots."""
    horizon: Annotated[Duration, Field(ge=1)] = 86400.0
    """How far plans reach. A car that stays longer is planned the matching share of its request."""
    finish_early: Duration = 0.0
    """How long before its stated departure a car is planned to be full, against early leavers and late commands."""
    step_rule: StepName = "corrective"
    """How valley filling uses the cars' answers. "diminishing" and "recursive" are the published step sizes."""
    step_scale: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The diminishing step in round k is 2 / (step_scale * share of cars heard * k^step_decay + 2)."""
    step_decay: Annotated[float, Field(gt=0.5, le=1)] = 1.0
    """The exponent in that step."""
    max_rounds: Annotated[int, Field(ge=1)] | None = None
    """The most rounds in a negotiation; by default 10,000 corrective ones, 200 stepped ones, or 5,000 of ADMM."""
    tolerance: Annotated[float, Field(ge=1e-12, le=0.1)] | None = None
    """When a negotiation is done: by default at a relative gap of 1e-7, or for ADMM at residuals of 1e-4."""
    loss: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The chance that a car misses a round, besides what the link in `via` loses."""
    network: bool = False
    """Whether "mpc" keeps the feeder's limits, as "network_admm" always does."""
    voltage_margin_pu: Annotated[float, Field(ge=0, le=0.5)] = 0.005
    """How far inside the feeder's voltage band plans stay, to allow for the linear model."""
    loading_max_pct: Annotated[float, Field(gt=0)] = 98.0
    """The highest planned loading of lines and transformers; inf leaves their ratings out."""
    generators: str | None = None
    """A `generator` fleet on the feeder, to dispatch along with the cars."""
    hindsight: bool = False
    """Whether to work out, after the run, the best possible schedule, and to set it beside this one."""

    def _check_settings(self) -> None:
        self._plans = self.method not in BASELINES
        self._networked = self.method == "network_admm" or (self.method == "mpc" and self.network)
        if self._plans and self.horizon / self.slot > 2000:
            self.problem(
                "slot", f"makes {self.horizon / self.slot:,.0f} slots of the horizon; at most 2,000 are planned"
            )
        if self._plans and self.horizon < self.slot:
            self.problem("horizon", "should be at least one slot")
        if self.price_slope and self.objective != "price":
            self.problem("price_slope", 'has no effect unless objective = "price"')
        # These stay valid when only the method is changed, as a comparison of methods does.
        if self.network and not self._networked:
            self.notice(f'{self.method} ignores the network; "network_admm" and "mpc" keep its limits')
        if self.loss and self.method not in ("valley_fill", "network_admm"):
            self.notice(f"{self.method} does not negotiate, so `loss` has no effect")
        if self.generators is not None and not self._networked:
            self.notice(
                f"{self.method} does not dispatch generators here, so '{self.generators}' is told to give nothing"
            )
        if self.generators is not None and self._networked and self.objective != "price":
            self.problem("generators", 'their costs are money, so set objective = "price" and give inputs.price')
        if self.generators is not None and self._networked and self.hindsight:
            self.problem("hindsight", "does not cover generators; leave out one of the two")
