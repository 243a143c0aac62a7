"""The `volt_var` controller."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from cosim import Controller, Duration, Input, InputError, Output, PerDevice, State

from ..arrays import Floats
from . import voltage_rules as rules
from .device import controlled_inverters

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Curve = list[tuple[float, float]]
_GRADIENT = ("v_ref_pu", "cost_pu", "cost_pu_per_kvar", "step_share", "step_kvar_per_pu", "restart")
_TARGETS = {"v_ref_pu": (0.5, 1.5), "cost_pu": (0.0, 0.5), "cost_pu_per_kvar": (0.0, np.inf)}
_CURVES = ("curve", "response_time", "volt_watt", "volt_watt_response_time")


class VoltVar(Controller):
    """Local voltage control: each inverter sets its reactive power from its own voltage alone."""

    tunable = tuple(_TARGETS)

    rule: Literal["gradient", "scaled", "accelerated", "ieee1547"] = "accelerated"
    """The proximal-gradient rule, plain, with a step scaled for each node or with momentum; or the standard's curve."""
    v_ref_pu: PerDevice = 1.0
    """The voltage that the gradient rules aim for."""
    cost_pu: PerDevice = 0.0
    """The cost of a kvar, as the voltage error that is worth it. It acts as a dead band on each side of `v_ref_pu`."""
    cost_pu_per_kvar: PerDevice = 0.0
    """A quadratic cost: the further voltage error that each kvar already given is worth. It acts as a droop."""
    step_share: _Positive = 0.5
    """The step, as a share of the largest at which the rule without momentum is sure to settle on this feeder."""
    step_kvar_per_pu: _Positive | None = None
    """The step itself, in place of `step_share`. Inverters that are on no feeder need it."""
    restart: Annotated[int, Field(ge=1, le=100_000)] | None = None
    """The iterations after which the accelerated rule drops its momentum; by default chosen from the feeder."""
    curve: _Curve = rules.VOLT_VAR_CURVE
    """For ieee1547: rows of [voltage in pu, reactive power as a share of the rating]. The default is category B's."""
    response_time: Duration = rules.VOLT_VAR_RESPONSE
    """For ieee1547: the time in which reactive power covers 90% of a change."""
    volt_watt: bool | _Curve = False
    """For ieee1547: also limit active power, on the standard's curve or on rows of [voltage, share of the rating]."""
    volt_watt_response_time: Duration = rules.VOLT_WATT_RESPONSE
    """The time in which that limit covers 90% of a change."""

    v_pu = Input("pu", doc="Each inverter's own voltage.")
    q_kvar = Input("kvar", doc="Its reactive power at that voltage. Only for the gradient rules.")
    q_max_kvar = Input("kvar", doc="The reactive power that it has on offer.")
    q_set_kvar = Output("kvar", doc="Reactive power to inject; negative absorbs.")
    p_limit_kw = Output("kW", doc="The limit on active power. Only with `volt_watt`.")
    memory = State(record=False, doc="For each inverter, the last gradient step and the iterations since its restart.")
    last_seen = State(initial=None, record=False, doc="Over a link: the voltage last used, its time and its q.")

    def setup(self) -> None:
        self._fleets = controlled_inverters(self)
        self._rating = np.concatenate([fleet.each("rating_kva") for fleet in self._fleets])
        self._figures: dict[str, float] = {}
        # Switching the rule with --set is the usual way to compare rules, so the other rule's keys are no error.
        other = _GRADIENT if self.rule == "ieee1547" else _CURVES + ("restart",) * (self.rule != "accelerated")
        if unused := [name for name in other if getattr(self, name) != getattr(VoltVar, name)]:
            self.notice(f"rule '{self.rule}' does not use {', '.join(unused)}")
        self._limits_power = self.rule == "ieee1547" and self.volt_watt is not False
        if not self._limits_power:
            self.omit("p_limit_kw")
        if self.rule == "ieee1547":
            self.omit("q_kvar")
            self._set_curves()
        else:
            self._set_steps()
        for name, limits in _TARGETS.items():
            given = getattr(self, name)
            for value in [*self.planned(name), given]:
                setattr(self, name, value)
                self.each(name, *limits)

    def _sensitivity(self) -> Floats | None:
        """How each inverter's voltage moves with each one's reactive power, in pu per kvar."""
        networks = [fleet.network for fleet in self._fleets]
        if any(network is None for network in networks):
            return None
        owner = np.repeat(np.arange(len(networks)), [len(fleet.labels) for fleet in self._fleets])
        sensitivity = np.zeros((len(owner), len(owner)))
        for network in dict.fromkeys(networks):
            assert network is not None
            here = [k for k, other in enumerate(networks) if other is network]
            rows = np.flatnonzero(np.isin(owner, here))
            # The model is in squared voltages.
            sensitivity[np.ix_(rows, rows)] = network.linear_model([self._fleets[k] for k in here]).x / 2.0
        return sensitivity

    def _checked_curve(self, key: str, rows: _Curve, lowest: float) -> Floats:
        curve = np.array(rows, dtype=float)
        if len(curve) < 2 or not (np.diff(curve[:, 0]) > 0.0).all() or not 0.0 < curve[0, 0] < curve[-1, 0] < 2.0:
            raise InputError("needs two or more rows of [voltage in pu, share], with rising voltages", key=key)
        if not ((curve[:, 1] >= lowest) & (curve[:, 1] <= 1.0)).all():
            raise InputError(f"holds shares of the rating, from {lowest:g} to 1", key=key)
        if (np.diff(curve[:, 1]) > 0.0).any():
            raise InputError("rises with the voltage, which would push it further off; positive injects", key=key)
        return curve

    def _set_curves(self) -> None:
        seconds = self.every_ns / 1e9
        self._curve = self._checked_curve("curve", self.curve, -1.0)
        self._response = rules.response_share(seconds, self.response_time)
        watt = rules.VOLT_WATT_CURVE if isinstance(self.volt_watt, bool) else self.volt_watt
        self._watt_curve = self._checked_curve("volt_watt", watt, 0.0)
        self._watt_response = rules.response_share(seconds, self.volt_watt_response_time)
        if (sensitivity := self._sensitivity()) is not None:
            gain = rules.curve_gain(sensitivity, self._rating, self._curve, self._response)
            self._figures = {"disturbance_gain": gain}
            if gain > 1.0:
                self.notice(
                    f"the curve can oscillate on this feeder: on its steepest part a disturbance grows {gain:.2f}-fold "
                    "each step; flatten it, lengthen response_time or shorten every"
                )

    def _set_steps(self) -> None:
        accelerated = self.rule == "accelerated"
        if self.step_kvar_per_pu is not None and self.step_share != VoltVar.step_share:
            raise InputError("sets the step, and so does step_share; remove one", key="step_kvar_per_pu")
        sensitivity = self._sensitivity()
        tuning = None if sensitivity is None else rules.tune(sensitivity, self._rating, self.rule == "scaled")
        if tuning is None or tuning.bound <= 0.0:
            if self.step_kvar_per_pu is None:
                reason = "are on no feeder" if tuning is None else "do not raise their own voltages by injecting"
                raise InputError(f"missing; the inverters {reason}, so no step can be derived", key="step_kvar_per_pu")
            if self.rule == "scaled":
                raise InputError("'scaled' needs a feeder's sensitivities; use 'gradient'", key="rule")
            steps = np.full(len(self.labels), self.step_kvar_per_pu)
            self._restart = (self.restart or 10) if accelerated else 1
        else:
            step, bound = self.step_kvar_per_pu or self.step_share * tuning.bound, tuning.bound
            self._restart = 1
            if accelerated:
                values = rules.spectrum(tuning.matrix)
                self._restart = self.restart or rules.restart_period(min(step, bound / 2.0) * values)
                bound = rules.momentum_bound(values, self._restart, bound)
            if step > bound:
                self.notice(
                    f"the step of {step:.4g} kvar/pu is past this rule's stable bound of {bound:.4g} on this feeder "
                    f"(step_share = {bound / tuning.bound:.2f}), so reactive power may oscillate"
                )
            steps = step * tuning.weights
            self._figures = {"step_kvar_per_pu": step, "stable_step_kvar_per_pu": bound, "restart": self._restart}
        self._steps = steps

    def initialize(self) -> None:
        self.memory = np.zeros((2, len(self.labels)))
        self.restored()
        if self._limits_power:
            self.p_limit_kw = self._rating

    def restored(self) -> None:
        if self.rule != "ieee1547":
            self._settings = np.array([self._steps, *(self.each(name) for name in _TARGETS)])

    def retune(self, parameter: str) -> None:
        self.restored()

    def step(self, now: float) -> None:
        if self.rule == "ieee1547":
            self._follow_curves()
        elif self.link is None:
            rules.gradient_step(
                self.v_pu, self.q_kvar, self.q_max_kvar, self._settings, self._restart, self.memory, self.q_set_kvar
            )
        else:
            self._step_over_link()

    def _follow_curves(self) -> None:
        rules.curve_step(self.v_pu, self._rating, self._curve, self._response, 0.0, self.q_set_kvar)
        np.minimum(np.maximum(self.q_set_kvar, -self.q_max_kvar), self.q_max_kvar, out=self.q_set_kvar)
        if self._limits_power:
            rules.curve_step(self.v_pu, self._rating, self._watt_curve, self._watt_response, 1.0, self.p_limit_kw)

    def _step_over_link(self) -> None:
        """Voltage and reactive power travel apart. An old voltage beside a new q would be corrected for twice."""
        sent, v_pu, q_kvar = self.written_ns("v_pu").copy(), self.v_pu.copy(), self.q_kvar.copy()
        if self.last_seen is not None:
            last_sent, last_v_pu, last_q_kvar = self.last_seen
            # The start is solved twice, so the time alone does not tell an old voltage.
            q_kvar = np.where((sent == last_sent) & (v_pu == last_v_pu), last_q_kvar, q_kvar)
        self.last_seen = [sent, v_pu, q_kvar]
        rules.gradient_step(
            self.v_pu, q_kvar, self.q_max_kvar, self._settings, self._restart, self.memory, self.q_set_kvar
        )

    def summary(self) -> Mapping[str, Any]:
        return {"rule": self.rule, **self._figures}
