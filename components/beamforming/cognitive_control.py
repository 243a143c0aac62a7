"""The `cognitive_beamformer` component."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field

from cosim import Controller, Input, InputError, Output, State, Table

from .antennas import allowed_error
from .cognitive import CognitiveRadios
from .cones import square_root
from .sum_mse import Design, improve, silence

_SOLVER_NOISE = 1e-6


class CognitiveBeamformer(Controller):
    """Tracks the precoders that minimise the pairs' summed error, and protects the primary receivers in every round."""

    robust: bool = True
    """Keep the interference limits for every error of the estimates. Otherwise the estimates are taken as true."""
    error_share: Annotated[float, Field(ge=0, le=10)] | None = None
    """The error to allow for; by default that of the radios. Raise it where estimates are stale when they are used."""
    budget: Literal["shared", "equal"] = "shared"
    """Move each interference limit to the pairs that gain most from it, or split it equally."""
    proximal_step: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    """Keep each update near the last, the nearer the smaller this is. For more transmit than receive antennas."""
    max_rounds: Annotated[int, Field(ge=1)] = 2
    """The most rounds over all pairs at each step, which start from the last step's design."""
    max_first_rounds: Annotated[int, Field(ge=1)] = 50
    """The most rounds at the first step, which start from silence."""
    tolerance: Annotated[float, Field(ge=0)] = 1e-4
    """A step ends once a round lowers the summed error by less than this."""

    h = Input(dtype=complex, doc="The channels among the pairs.")
    h_primary_estimate = Input(dtype=complex, doc="The estimated channels to the primary receivers.")
    precoder = Output(dtype=complex, doc="Each pair's matrix, antennas x streams.")
    budget_w = Output("W", doc="The interference that each pair may cause at each primary receiver.")
    convergence = Table({"round": "", "objective": ""}, doc="The summed error after each round of the first step.")
    design = State(initial=None, record=False, doc="The covariances, the shares of the limits and their multipliers.")
    counts = State(initial=[0, 0, 0], record=False, doc="Rounds, those that raised the error, and failed solves.")

    def setup(self) -> None:
        if len(self.controlled) != 1 or not isinstance(radios := self.controlled[0], CognitiveRadios):
            raise InputError("should name one component of type cognitive_radios", key="controls")
        self._radios = radios
        self._error_share = allowed_error(self, radios, radios.error_share, self.robust, self.error_share)
        self.declare("budget_w", labels=[f"{t}>{node}" for node in radios.primary_receivers for t, _ in radios.pairs])

    def step(self, now: float) -> None:
        spectrum = self._radios.spectrum(self.h, self.h_primary_estimate, self._error_share)
        first = self.design is None
        start = silence(spectrum) if first else Design(*self.design)
        search = improve(spectrum, start, self.budget == "shared", self.proximal_step)
        last = next(search)
        for number in range(1, (self.max_first_rounds if first else self.max_rounds) + 1):
            before, last = last.error, next(search)
            added = 1, int(last.error > before + _SOLVER_NOISE), last.failures
            self.counts = [count + more for count, more in zip(self.counts, added, strict=True)]
            if last.failures:
                self.notice("the solver failed for a pair, which kept its last precoder, scaled into the limits")
            if first:
                self.convergence.append(round=number, objective=last.error)
            if before - last.error < self.tolerance:
                break
        self.design = tuple(last.design)
        self.precoder = square_root(last.design.covariances).ravel()
        self.budget_w = (last.design.shares * spectrum.limit_w[:, None]).ravel()

    def facts(self) -> Mapping[str, str]:
        return {"budget": self.budget}

    def summary(self) -> Mapping[str, int]:
        return dict(zip(("rounds", "worsening_rounds", "failed_solves"), self.counts, strict=True))
