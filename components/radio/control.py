"""The controller of a radio network: flow control, routing and power allocation."""

from collections.abc import Mapping
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from cosim import Controller, Input, InputError, Output, State

from ..arrays import Floats
from . import backpressure, dual
from .channel import FadingChannel
from .mesh import hop_counts
from .network import RadioNetwork

_LOAD = 0.9
_ITERATIONS = 40_000
_SHORTFALL = 0.02
_FEW_TURNS = 20
_LONG_DESIGN = 2e9  # couplings visited, which take about a minute


class NetworkControl(Controller):
    """Sets a radio network's powers, routes and admitted traffic in each slot, for the best sum of log rates."""

    method: Literal["offline", "online", "backpressure"] = "offline"
    """"offline" designs on the channel's statistics before the run; "online" learns as it goes and follows changes."""
    allocator: Literal["greedy", "scale", "affine", "condensation", "high_sinr"] = "greedy"
    """How the powers are chosen for each fading state. The default is both the fastest and the best."""
    load_share: Annotated[float, Field(gt=0, le=100)] | None = None
    """The traffic as a share of the rates that are planned for it, by default 0.9. Above 1 the queues must grow."""
    power_cost: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0
    """The utility lost by a node that spends its whole power budget; it grows as the square of the power."""
    step_size: Annotated[float, Field(gt=0, le=1)] = 0.01
    """The prices' relative step. A larger one reacts sooner and is less exact."""
    iterations: Annotated[int, Field(ge=100, le=10**8)] | None = None
    """The length of the offline design, by default 40,000 fading states."""

    gain = Input(doc="The present power gain of each channel and tone.")
    backlog_bits = Input("bit", doc="Bits waiting at each node for each destination; only backpressure reads it.")
    link_backlog_bits = Input("bit", doc="Bits waiting for each link; only backpressure reads it.")
    power_w = Output("W", doc="Transmit power of each link and tone.")
    route_bps = Output("bps", doc="Rate from a node's queue into each link's, by destination.")
    admit_bps = Output("bps", doc="Mean rate of each flow that has no fixed rate.")
    planned_rate_bps = State("bps", doc="The mean rate that is planned for each link.")
    planned_power_w = State("W", doc="The mean power that is planned for each node.")
    link_price = State("1/bps", doc="The utility that one more bit/s on each link is worth.")
    power_price = State("1/W", doc="The utility that one more watt at each node is worth.")
    queue_price = State(initial=None, record=False, doc="The price of each node's queue for each destination.")
    flow_bps = State(initial=None, record=False, doc="The planned rate of all traffic, messages included.")
    slots = State(initial=0, record=False, doc="The number of decisions so far.")

    def setup(self) -> None:
        if len(self.controlled) != 1:
            raise InputError('should name one radio_network, such as controls = "mesh"', key="controls")
        self._network = network = self.component(self.controlled[0].name, RadioNetwork, key="controls")
        self._channel = self.component(network.channel, FadingChannel)
        if self.link is network:
            self.problem("via", "a network cannot carry the commands that make it work; remove this key")
        if self.every_ns != network.every_ns:
            self.problem("every", f"differs from that of '{network.name}', whose slots it decides; give both the same")
        if self.iterations is not None and self.method != "offline":
            self.problem("iterations", 'applies only with method = "offline"; remove it')
        if self.load_share is not None and self.method == "backpressure":
            self.notice("load_share is not used: backpressure admits what the queues allow")
        labels = network.port_labels
        for port in ("gain", "backlog_bits", "link_backlog_bits", "power_w", "route_bps", "admit_bps"):
            if labels[port] and (self.method == "backpressure" or "backlog" not in port):
                self.declare(port, labels=labels[port])
            else:
                self.omit(port)
        for port in ("planned_rate_bps", "link_price"):
            self.declare(port, labels=labels["rate_bps"])
        self.labels = network.labels

    def initialize(self) -> None:
        network, mesh = self._network, self._network.mesh
        flows, fixed_bps = network.demands()
        if not len(flows) and not network.routes:
            self.notice(f"'{network.name}' has no traffic: give it `flows`, or name it in a controller's `via`")
        self._allocator = dual.ALLOCATORS[self.allocator]
        self._load = 1.0 if self.method == "backpressure" else self.load_share or _LOAD
        self._elastic = np.isnan(fixed_bps)
        self._admitted = np.flatnonzero(self._elastic)[: len(network.port_labels["admit_bps"])]
        sample = self._channel.sample_gains(self.stream("scale"), 1000)
        self._check_time_scales(sample)
        self._asked = dual.pose(mesh, flows, fixed_bps / self._load, network.budget_w, self.power_cost, sample)
        self._usable = b""
        self._follow(np.ones((len(self._channel.labels), 1)))

        prices = dual.first_prices(mesh, self._demand, self._hops)
        plan = dual.empty_plan(mesh, self._demand)
        if self.method == "offline":
            plan = self._design(prices)
        self.queue_price, self.link_price, self.power_price = prices
        self.flow_bps, self.planned_rate_bps, self.planned_power_w = plan.flow_bps, plan.rate_bps, plan.power_w
        self.route_bps = plan.route_bps.ravel()
        self.restored()
        self._admit()

    def _check_time_scales(self, sample: Floats) -> None:
        """Point out periods that starve links of their turns, which would otherwise look like a lack of capacity."""
        network, channel = self._network, self._channel
        slot_s, coherence_s = self.every_ns / 1e9, channel.coherence_s()[network.link_channel]
        turn_s = min(slot_s, coherence_s.max())
        if network.routes and network.message_lifetime < _FEW_TURNS * turn_s:
            self.notice(
                f"links take turns of {turn_s:.3g} s, so many messages may expire while they wait; shorten `every` for "
                f"this controller, '{network.name}' and '{channel.name}', or lengthen message_lifetime"
            )
        if channel.doppler_hz is None:
            return
        fades = np.ptp(sample[:, network.link_channel, 0], axis=0) > 0
        if channel.every_ns > self.every_ns and (coherence_s[fades] < channel.every_ns / 1e9).any():
            self.notice(f"'{channel.name}' holds its gains for longer than its doppler_hz allows; give it this `every`")
        if self.method == "offline" and (_FEW_TURNS * coherence_s[fades] > self.clock.duration_ns / 1e9).any():
            self.notice(
                f"the design counts on the average over all fading states, and '{channel.name}' passes through few in "
                'this run; method = "online" follows the present ones'
            )

    def _design(self, prices: dual.Prices) -> dual.Plan:
        mesh, rng = self._network.mesh, self.stream("design")
        iterations, links = self.iterations or _ITERATIONS, mesh.sender.size
        starts = {"greedy": 1, "high_sinr": 4}.get(self.allocator, 2 * links)
        if iterations * self._channel.tones * starts * links**2 > _LONG_DESIGN:
            self.notice('the design may take minutes; fewer iterations or method = "online" would start sooner')
        plan, schedule = dual.design(
            self._allocator,
            mesh,
            self._demand,
            prices,
            lambda count: self._channel.sample_gains(rng, count),
            iterations,
            self.step_size,
        )
        # In their own order, neighbouring prices are alike, and a link could wait a long time for its share.
        self._schedule = rng.permutation(schedule)
        missing = dual.shortfall(mesh, self._demand, plan)
        if missing > _SHORTFALL:
            fix = (
                "raise iterations or step_size"
                if self._elastic.all()
                else "lower the flows' rate_bps, or raise iterations"
            )
            if self.allocator == "high_sinr":
                fix = "high_sinr keeps every link sending, which leaves little rate; use the default allocator"
            self.notice(f"the design falls {missing:.0%} short of carrying its traffic, so queues may grow; {fix}")
        return plan

    def restored(self) -> None:
        links = self.link_price.size
        self._power_w = self.power_w.reshape(links, -1)
        self._prices = dual.Prices(self.queue_price, self.link_price, self.power_price)
        routes = self.route_bps.reshape(links, -1)
        self._plan = dual.Plan(self.flow_bps, routes, self.planned_rate_bps, self.planned_power_w)

    def _follow(self, gains: Floats) -> None:
        """Suspend the traffic that has no path over the links that still have any gain."""
        usable = np.add.reduce(gains, axis=1)[self._network.link_channel] > 0
        if usable.tobytes() != self._usable:
            asked = self._asked
            self._usable, self._hops = usable.tobytes(), hop_counts(self._network.mesh, usable)
            joined = np.isfinite(self._hops[asked.source, asked.destination])
            self._demand = asked._replace(low_bps=asked.low_bps * joined, high_bps=asked.high_bps * joined)

    def _admit(self) -> None:
        if self._admitted.size:
            np.multiply(self.flow_bps[self._admitted], self._load, out=self.admit_bps)

    def step(self, now: float) -> None:
        mesh, gains = self._network.mesh, self.gain.reshape(-1, self._channel.tones)
        self.slots += 1
        if self.method == "offline":
            prices, links = self._schedule[self.slots % len(self._schedule)], self.link_price.size
            self.link_price, self.power_price = prices[:links], prices[links:]
            dual.allocate(self._allocator, mesh, gains, self.link_price, self.power_price, self._power_w)
            return
        self._follow(gains)
        if self.method == "online":
            dual.allocate(self._allocator, mesh, gains, self.link_price, self.power_price, self._power_w)
            share = max(1 / self.slots, self.step_size / 5)
            dual.learn(mesh, self._demand, gains, self._power_w, self._prices, self._plan, self.step_size, share)
        else:
            self._push(gains)
        self._admit()

    def _push(self, gains: Floats) -> None:
        mesh, demand, slot_s = self._network.mesh, self._demand, self.every_ns / 1e9
        node_bits = self.backlog_bits.reshape(self._hops.shape)
        per_bit = self.step_size * demand.utility / (demand.typical_bps**2 * slot_s)
        hop_bits = demand.link_limit_bps.max() * slot_s
        chosen = backpressure.pressures(mesh, node_bits, self.link_backlog_bits, self._hops, hop_bits, self.link_price)
        self.link_price *= per_bit
        dual.allocate(self._allocator, mesh, gains, self.link_price, self.power_price, self._power_w)
        owed_bps = self.link_backlog_bits / slot_s
        backpressure.dispatch(
            mesh,
            demand,
            gains,
            self._power_w,
            chosen,
            owed_bps,
            node_bits * per_bit,
            self.power_price,
            self._plan,
            self.step_size,
        )

    def summary(self) -> Mapping[str, float | int | str | None]:
        if self.method == "backpressure":
            return {}
        figures = {
            "planned_bps": float(self.flow_bps.sum()),
            "planned_power_w": float(self.planned_power_w.sum()),
            "planned_rate_mean_bps": float(self.planned_rate_bps.mean()),
        }
        if self.method == "offline":
            figures["shortfall_pct"] = 100 * dual.shortfall(self._network.mesh, self._demand, self._plan)
        return figures
