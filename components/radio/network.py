"""A multi-hop radio network with queues."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from cosim import Component, Duration, Input, Output, PerDevice, Route, State, suggest

from ..arrays import Floats, Ints, Mask
from . import messages
from .channel import FadingChannel, NodeName
from .draws import new_key
from .layout import Flow, deal_hosts, flow_table, links_of, node_index, require_paths
from .mesh import Mesh, channel_table, hop_counts
from .queues import DELIVERED, DROPPED, OFFERED, Queues, close_slot, empty_queues, open_slot
from .slots import Means, empty_means, radiate
from .tally import TalliedLink

_THERMAL_W_PER_HZ = 4e-20  # kT at 290 K, with a noise figure of 10 dB


class RadioNetwork(TalliedLink):
    """A multi-hop radio network that carries flows of traffic, and the messages of controllers that name it in `via`.

    Its period is one slot. It sends nothing until a controller, such as `network_control`, sets its powers and routes.
    """

    channel: str
    """The `fading_channel` whose `positions_m` are the nodes, and whose tones the links share."""
    range_m: Annotated[float, Field(gt=0)] | None = None
    """The longest link. Longer channels only interfere. By default every channel is a link."""
    bandwidth_hz: Annotated[float, Field(gt=0, le=1e12)] = 100e3
    """The bandwidth of each tone."""
    noise_w: PerDevice | None = None
    """The noise power at each node on one tone. By default thermal noise with a noise figure of 10 dB."""
    power_max_w: PerDevice = 0.1
    """The most that each node may send on one link and tone."""
    power_budget_w: PerDevice | None = None
    """The mean power that each node's controller should stay within. By default `power_max_w`."""
    self_interference_db: Annotated[float, Field(ge=-400, le=100)] = 10.0
    """The gain from a node's transmitter to its own receiver. The default makes the nodes half duplex."""
    flows: Literal["all"] | list[Flow] = []
    """Streams of traffic: `[{ from = "a", to = "b" }]`, with `rate_bps` if fixed, or "all" for every pair of nodes."""
    flow_spread_share: Annotated[float, Field(ge=0, le=1)] = 0.1
    """In each slot a flow's traffic is uniform within this share of its mean."""
    gateway: NodeName | None = None
    """The node at which controllers that use `via` sit. By default the first."""
    hosts: dict[str, NodeName | list[NodeName]] = {}
    """For each fleet, the nodes that its devices are split over, in order. By default all but the gateway."""
    message_bytes: Annotated[int, Field(ge=1, le=10**9)] = 64
    """The size of a message to or from one device."""
    message_lifetime: Annotated[Duration, Field(gt=0)] = 10.0
    """A message that has not arrived after this time is dropped."""

    power_w = Input("W", 0.0, wake=False, doc="Transmit power of each link and tone.")
    route_bps = Input("bps", 0.0, wake=False, doc="Rate from a node's queue into each link's, by destination.")
    admit_bps = Input("bps", 0.0, wake=False, doc="Mean rate of each flow that has no fixed rate.")
    up = Input("", 1.0, phase="advance", wake=False, doc="0 for a node that has failed, from the next slot on.")
    gain = Output(phase="advance", doc="The channels' power gains, with 0 to and from a node that is down.")
    backlog_bits = Output("bit", phase="advance", doc="Bits waiting at each node for each destination.")
    link_backlog_bits = Output("bit", phase="advance", doc="Bits waiting for each link.")
    throughput_bps = Output("bps", phase="advance", doc="What reached each destination in the last slot.")
    transit_s = Output("s", phase="advance", doc="Mean age of the bits that last reached each destination.")
    offered_bits = Output("bit", size=1, phase="advance", doc="Bits that have entered the network.")
    delivered_bits = Output("bit", size=1, phase="advance", doc="Bits that have reached their destination.")
    dropped_bits = Output("bit", size=1, phase="advance", doc="Bits of expired messages, or held by a failing node.")
    rate_bps = Output("bps", doc="What each link can carry in this slot.")
    node_power_w = Output("W", doc="Transmit power of each node.")
    queues = State(initial=None, record=False, doc="The flows' bits, and the service in this slot.")
    means = State(initial=None, record=False, doc="Running means of rates and routes.")
    waiting = State(initial=None, record=False, doc="The messages that this slot will not deliver.")
    offered_bps = State(initial=None, record=False, doc="Each flow's traffic in this slot.")
    alive = State(initial=None, record=False, doc="The nodes that are up in this slot.")
    slot_ns = State(initial=(0, 0), record=False, doc="The start and end of the open slot; equal if none is.")
    sums = State(initial=None, record=False, doc="Sums over the run, for the summary.")

    def setup(self) -> None:
        """Also set the static model that a controller reads: `mesh`, `link_channel`, `budget_w` and `port_labels`."""
        self._channel = channel = self.component(self.channel, FadingChannel, key="channel")
        links = links_of(channel, self.range_m)
        self.labels = nodes = channel.node_names
        number = {name: index for index, name in enumerate(nodes)}
        sender, receiver = (np.array([number[pair[end]] for pair in links], np.int64) for end in (0, 1))
        thermal_w = np.full(len(nodes), _THERMAL_W_PER_HZ * self.bandwidth_hz)
        cap_w = self.each("power_max_w", 1e-12, 1e9)
        self.budget_w = cap_w if self.power_budget_w is None else self.each("power_budget_w", 1e-12, 1e9)
        self.mesh = Mesh(
            sender,
            receiver,
            channel_table(len(nodes), [(number[one], number[other]) for one, other in channel.pairs_m]),
            thermal_w if self.noise_w is None else self.each("noise_w", 1e-30, 1e9),
            cap_w[sender],
            10 ** (self.self_interference_db / 10),
            self.bandwidth_hz / float(np.log(2)),
        )
        self.link_channel = self.mesh.heard[sender, receiver]
        self._channel_ends = np.array([[number[node] for node in pair] for pair in channel.pairs_m]).T
        self._hops = hop_counts(self.mesh, np.ones(len(links), bool))
        self._flows, self._fixed_bps = flow_table(self.flows, nodes)
        require_paths(self._flows, self._hops, nodes, "flows")
        self._elastic = np.flatnonzero(np.isnan(self._fixed_bps))
        self._gateway = 0 if self.gateway is None else node_index(self.gateway, nodes, "gateway")
        self._declare_ports([f"{one}>{other}" for one, other in links])

    def _declare_ports(self, links: list[str]) -> None:
        nodes, tones = self.labels, self._channel.tones
        toned = links if tones == 1 else [f"{link}/f{tone + 1}" for link in links for tone in range(tones)]
        self.port_labels = {
            "power_w": toned,
            "route_bps": [f"{link}/{node}" for link in links for node in nodes],
            "admit_bps": [
                f"{nodes[source]}/{nodes[destination]}" for source, destination in self._flows[self._elastic]
            ],
            "gain": self._channel.labels_of("gain"),
            "backlog_bits": [f"{node}/{destination}" for node in nodes for destination in nodes],
            "link_backlog_bits": links,
            "rate_bps": links,
        }
        for port, labels in self.port_labels.items():
            if labels:
                self.declare(port, labels=labels)
            else:
                self.omit(port)

    def initialize(self) -> None:
        nodes, (remotes, device_of) = self.labels, self._find_devices()
        for name in self.hosts.keys() - remotes.keys() if remotes else ():
            self.problem(f"hosts.{name}", f"no controller reaches '{name}' over this network; {suggest(name, remotes)}")
        others = [node for index, node in enumerate(nodes) if index != self._gateway]
        self._hosts: dict[str, Ints] = {}
        for name, labels in remotes.items():
            size = len(labels)
            hosts = self.hosts.get(name, others[:size])
            self._hosts[name] = deal_hosts([hosts] if isinstance(hosts, str) else hosts, size, nodes, f"hosts.{name}")
        self._ends: dict[int, tuple[int, Ints, Ints]] = {}
        for route in self.routes:
            devices = self._hosts[route.remote.name][device_of[route.index]]
            gateway = np.full(devices.size, self._gateway, np.int64)
            ends = (gateway, devices) if route.command else (devices, gateway)
            require_paths(np.transpose(ends), self._hops, nodes, f"hosts.{route.remote.name}")
            stream = self.stream(
                f"messages {'to' if route.command else 'from'} {route.remote.name} {route.controller.name}"
            )
            self._ends[route.index] = (new_key(stream), ends[0], ends[1])
        if not self.wired("power_w") or not self.wired("route_bps"):
            self.notice("nothing sets its power_w and route_bps, so it carries nothing; add a network_control")

        self.queues, self.means = tuple(empty_queues(self.mesh)), tuple(empty_means(self.mesh))
        self.waiting, self.offered_bps = np.empty((0, messages.COLUMNS)), np.zeros(len(self._flows))
        self.sums = dict.fromkeys(("started", "seconds", "joules", "bit_seconds", "peak_bits", "clipped"), 0.0)
        self._bits = 8.0 * self.message_bytes
        self.alive = np.ones(len(nodes), bool)
        # Read-only, like the controller's view of it, so that both use the same compiled kernels.
        self._gains = self.gain.reshape(-1, self._channel.tones)
        self._gains.flags.writeable = False
        self.restored()
        self._rehearse()

    def _rehearse(self) -> None:
        """Call, on empty queues of their own, the kernels that the first instant does not need, to compile them now."""
        queues, nobody = empty_queues(self.mesh), np.zeros(0, np.int64)
        messages.take_stock(queues, self.waiting, self._bits, self.backlog_bits, self.link_backlog_bits)
        if self.offered_bps.size:
            close_slot(self.mesh, queues, self._flows, self.offered_bps, 1.0)
        if self.routes:
            self._forward(messages.launch(queues, 0, 0, 0, nobody, nobody, self._bits, 0))
            self._trial(nobody, 0, 0)

    def restored(self) -> None:
        self._queues, self._means = Queues(*self.queues), Means(*self.means)
        self.queues, self.means = tuple(self._queues), tuple(self._means)
        self._access_s = self._queues.access_s[len(self.labels) ** 2 :]

    def demands(self) -> tuple[Ints, Floats]:
        """Return the (source, destination) of all traffic, and its fixed rate or NaN: the flows, then the messages."""
        hosts = sorted({int(node) for nodes in self._hosts.values() for node in nodes} - {self._gateway})
        extra = np.array([[(self._gateway, host), (host, self._gateway)] for host in hosts], np.int64).reshape(-1, 2)
        return np.concatenate([self._flows, extra]), np.concatenate([self._fixed_bps, np.full(len(extra), np.nan)])

    def advance(self, now: float) -> None:
        self._close(self.clock.now_ns)
        self.gain = self._channel.gain
        if not self.up.all():
            self.gain.reshape(-1, self._channel.tones)[~self.up.astype(bool)[self._channel_ends].all(axis=0)] = 0.0

    def _close(self, now_ns: int) -> None:
        """Serve the flows for the time since the slot opened, and show what has happened in it."""
        queues, sums = self._queues, self.sums
        seconds = (now_ns - self.slot_ns[0]) / 1e9
        self.slot_ns = (now_ns, now_ns)
        if seconds <= 0:
            return
        if self.offered_bps.size:
            close_slot(self.mesh, queues, self._flows, self.offered_bps, seconds)
        messages.take_stock(queues, self.waiting, self._bits, self.backlog_bits, self.link_backlog_bits)
        bits, bit_seconds = queues.arrived
        np.divide(bits, seconds, out=self.throughput_bps)
        np.divide(bit_seconds, bits, out=self.transit_s, where=bits > 0)
        totals = queues.totals.tolist()
        self.offered_bits[0], self.delivered_bits[0], self.dropped_bits[0] = totals
        sums["seconds"] += seconds
        sums["joules"] += sum(self.node_power_w.tolist()) * seconds
        sums["bit_seconds"] += sum(bit_seconds.tolist())
        sums["peak_bits"] = max(sums["peak_bits"], totals[OFFERED] - totals[DELIVERED] - totals[DROPPED])
        queues.arrived.fill(0.0)

    def solve(self, now: float) -> None:
        sums, queues, now_ns = self.sums, self._queues, self.clock.now_ns
        if not sums["started"]:
            # The engine solves once before the first decision; a slot opened then would have no commands.
            sums["started"] = 1.0
            return
        slot, links = now_ns // self.every_ns, self.rate_bps.size
        self.slot_ns, self.alive = (now_ns, (slot + 1) * self.every_ns), self.up != 0
        route_bps = self.route_bps.reshape(links, -1)
        sums["clipped"] += radiate(
            self.mesh,
            self._gains,
            self.power_w.reshape(links, -1),
            self.alive,
            route_bps,
            self._channel.coherence_s()[self.link_channel],
            self.every_ns / 1e9,
            slot,
            self._means,
            self.rate_bps,
            self._access_s,
            self.node_power_w,
        )
        sums["clipped"] += open_slot(self.mesh, queues, self.alive, route_bps, self.rate_bps, now)
        if self.offered_bps.size:
            self._offer()
        if len(self.waiting):
            self.waiting = self._forward(self.waiting)

    def _offer(self) -> None:
        mean_bps = self._fixed_bps.copy()
        if self._elastic.size:
            self.sums["clipped"] += np.count_nonzero(self.admit_bps < 0)
            mean_bps[self._elastic] = self.admit_bps.clip(0.0, 1e15)
        spread = self.rng.uniform(1 - self.flow_spread_share, 1 + self.flow_spread_share, mean_bps.size)
        self.offered_bps = mean_bps * spread * self.alive[self._flows[:, 0]]

    def send(self, route: Route, number: int) -> None:
        key, sources, destinations = self._ends[route.index]
        now_ns = self.clock.now_ns
        new = messages.launch(self._queues, route.index, number, key, sources, destinations, self._bits, now_ns)
        self.sent[0] += sources.size
        if now_ns < self.slot_ns[1]:
            new = self._forward(new)
        if len(new):
            self.waiting = np.concatenate([self.waiting, new])

    def _forward(self, batch: Floats) -> Floats:
        """Move messages through the open slot, settle those whose fate that decides, and return the rest."""
        start, end = self.slot_ns[0] / 1e9, self.slot_ns[1] / 1e9
        lifetime = float(self.message_lifetime)
        fates = messages.forward(self.mesh, self._queues, self.alive, batch, self._bits, lifetime, start, end)
        groups, elements, delay_ns, rest = messages.sort_out(batch, fates)
        for route, number, sent_ns, first, last in groups.tolist():
            self._settle(self.routes[route], number, sent_ns, delay_ns[first:last], elements[first:last])
        return np.asarray(rest)

    def exchange(self, controller: Component, remote: Component, rounds: int) -> Mask:
        key = new_key(self.stream(f"rounds of {controller.name} with {remote.name}"))
        hosts = self._hosts[remote.name]
        return self._count_rounds(self._trial(hosts, rounds, key) & (self.up[hosts] * self.up[self._gateway] != 0))

    def _trial(self, hosts: Ints, rounds: int, key: int) -> Mask:
        means, backlog = self._means, np.concatenate([self.backlog_bits, self.link_backlog_bits])
        network = (self.mesh, means.route_bps, means.rate_bps, means.turn_s, backlog)
        lifetime = float(self.message_lifetime)
        through: Mask = messages.trial_rounds(*network, hosts, self._gateway, self._bits, lifetime, int(rounds), key)
        return through

    def finish(self, now: float) -> None:
        self._close(round(now * 1e9))

    def facts(self) -> Mapping[str, Any]:
        hosts = {name: [self.labels[node] for node in nodes] for name, nodes in self._hosts.items()}
        return {"channel": self.channel, "gateway": self.labels[self._gateway], "hosts": hosts}

    def summary(self) -> Mapping[str, float | int | str | None]:
        sums, (offered, delivered, dropped) = self.sums, self._queues.totals.tolist()
        seconds = sums["seconds"] or np.inf
        return {
            "offered_bps": offered / seconds,
            "throughput_bps": delivered / seconds,
            "transit_mean_s": sums["bit_seconds"] / delivered if delivered else None,
            "backlog_bits": offered - delivered - dropped,
            "backlog_max_bits": sums["peak_bits"],
            "dropped_bits": dropped,
            "power_mean_w": sums["joules"] / seconds,
            "clipped_commands": int(sums["clipped"]),
            **(super().summary() if self.routes else {}),
        }
