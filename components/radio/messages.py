"""Messages in the queues of a multi-hop network.

A message is stored and forwarded whole. It waits behind whatever its queue held when it came, is sent at that queue's
rate, and then takes one of the node's links with a chance in proportion to the routing rates. Time is continuous within
a slot, so a message crosses as many hops as the rates allow. Messages are the rows of a table with the columns below.
"""

import heapq
import math

import numpy as np
from numba import njit
from numba.extending import register_jitable

from ..arrays import Floats, Ints, Mask
from .draws import subkey, uniform
from .losses import LOST
from .mesh import Mesh
from .queues import DELIVERED, DROPPED, OFFERED, Queues

ROUTE, NUMBER, ELEMENT = range(3)  # which message of the engine's this is
SENT, DESTINATION, KEY = range(3, 6)  # when it left, where it goes, and the key of its next random draw
QUEUE, JOINED, AHEAD, LEFT = range(6, 10)  # where it waits, since when, behind how many bits, with how many to send
COLUMNS = 10
WAITING = -2


@njit(cache=True)
def launch(
    queues: Queues, route: int, number: int, key: int, sources: Ints, destinations: Ints, bits: float, now_ns: int
) -> Floats:
    """Return one new message per element, each in its source's queue."""
    messages = np.empty((sources.size, COLUMNS))
    for element in range(sources.size):
        message, queue = messages[element], sources[element] * queues.bits.shape[1] + destinations[element]
        message[ROUTE], message[NUMBER], message[ELEMENT] = route, number, element
        message[SENT] = message[JOINED] = now_ns / 1e9
        message[DESTINATION], message[KEY] = destinations[element], subkey(subkey(key, element), now_ns)
        message[QUEUE], message[AHEAD], message[LEFT] = queue, queues.standing[queue], bits
    queues.totals[OFFERED] += bits * sources.size
    return messages


@register_jitable
def _next_link(sender: Ints, route_bps: Floats, node: int, destination: int, point: float) -> int:
    """The link at which the node's routing rates, summed in order, pass `point`; -1 if it has none."""
    chosen = -1
    for link in range(sender.size):
        if sender[link] == node and route_bps[link, destination] > 0.0:
            chosen = link
            point -= route_bps[link, destination]
            if point <= 0.0:
                break
    return chosen


@njit(cache=True)
def forward(
    mesh: Mesh, queues: Queues, up: Mask, messages: Floats, bits: float, lifetime: float, start: float, end: float
) -> Ints:
    """Move messages through the slot from `start` to `end`; return each one's delay in ns, LOST or WAITING."""
    nodes, sender, receiver = mesh.noise_w.size, mesh.sender, mesh.receiver
    route_bps, service_bps, used, free_at = queues.route_bps, queues.service_bps, queues.used, queues.free_at
    fates = np.full(messages.shape[0], WAITING, np.int64)
    turns = [(messages[index, JOINED], index) for index in range(messages.shape[0])]
    heapq.heapify(turns)
    while turns:
        joined, index = heapq.heappop(turns)
        queue, destination = int(messages[index, QUEUE]), int(messages[index, DESTINATION])
        link, ready, deadline = queue - nodes * nodes, max(joined, start), messages[index, SENT] + lifetime
        node = queue // nodes if link < 0 else sender[link]
        if not up[node]:
            fates[index] = LOST
            continue
        if node == destination:
            delay = max(0.0, joined - messages[index, SENT])
            fates[index] = round(delay * 1e9)
            queues.arrived[0, node] += bits
            queues.arrived[1, node] += bits * delay
            continue

        key = subkey(int(messages[index, KEY]), 0)
        messages[index, KEY] = key
        if link >= 0 and not up[receiver[link]]:
            finish, queue = ready, node * nodes + destination
        else:
            rate, begin = service_bps[queue], math.inf
            if rate > 0.0:
                if ready >= free_at[queue] and queues.access_s[queue] > 0.0:
                    ready -= queues.access_s[queue] * math.log(uniform(key, 1))
                begin = max(ready, free_at[queue], start + (messages[index, AHEAD] + used[queue]) / rate)
            finish = begin + messages[index, LEFT] / rate if rate > 0.0 else math.inf
            stop = min(finish, deadline, end)
            progress = rate * (stop - begin) if stop > begin else 0.0
            used[queue] += progress
            free_at[queue] = max(begin, min(finish, deadline))
            if finish > stop:
                messages[index, LEFT] = max(0.0, messages[index, LEFT] - progress)
                fates[index] = LOST if deadline <= end else WAITING
                continue
            if link >= 0:
                queue = receiver[link] * nodes + destination
            else:
                queue = nodes * nodes + _next_link(sender, route_bps, node, destination, rate * uniform(key, 2))
        messages[index, QUEUE], messages[index, JOINED] = queue, finish
        messages[index, AHEAD], messages[index, LEFT] = queues.standing[queue], bits
        heapq.heappush(turns, (finish, index))
    for fate in fates:
        if fate != WAITING:
            queues.totals[DROPPED if fate == LOST else DELIVERED] += bits
    return fates


@njit(cache=True)
def sort_out(messages: Floats, fates: Ints) -> tuple[Ints, Ints, Ints, Floats]:
    """Split messages into the settled, as groups with their elements and fates, and the table of those still waiting.

    A group is a run that left together: its route, number, time of leaving in ns, and its first and last + 1 positions.
    """
    groups, rest = np.empty((fates.size, 5), np.int64), np.empty_like(messages)
    elements, settled = np.empty(fates.size, np.int64), np.empty(fates.size, np.int64)
    count = done = waiting = 0
    for index in range(fates.size):
        if fates[index] == WAITING:
            for column in range(COLUMNS):
                rest[waiting, column] = messages[index, column]
            waiting += 1
            continue
        route, number = int(messages[index, ROUTE]), int(messages[index, NUMBER])
        if count == 0 or groups[count - 1, 0] != route or groups[count - 1, 1] != number:
            groups[count, 0], groups[count, 1], groups[count, 3] = route, number, done
            groups[count, 2] = math.floor(messages[index, SENT] * 1e9 + 0.5)
            count += 1
        elements[done], settled[done] = messages[index, ELEMENT], fates[index]
        done += 1
        groups[count - 1, 4] = done
    return groups[:count], elements, settled, rest[:waiting]


@njit(cache=True)
def take_stock(queues: Queues, messages: Floats, bits: float, node_bits: Floats, link_bits: Floats) -> None:
    """After a slot: move the messages up by what was served ahead of them, and write the backlog of every queue."""
    nodes = queues.bits.shape[1]
    held = queues.bits
    for node in range(nodes):
        for destination in range(nodes):
            node_bits[node * nodes + destination] = held[node, destination] + held[nodes + node, destination]
    for link in range(link_bits.size):
        link_bits[link] = 0.0
        for destination in range(nodes):
            link_bits[link] += held[2 * nodes + link, destination]
    for index in range(messages.shape[0]):
        queue = int(messages[index, QUEUE])
        messages[index, AHEAD] = max(0.0, messages[index, AHEAD] - queues.served[queue])
        if queue < node_bits.size:
            node_bits[queue] += bits
        else:
            link_bits[queue - node_bits.size] += bits


@njit(cache=True)
def trial_rounds(
    mesh: Mesh,
    route_bps: Floats,
    rate_bps: Floats,
    access_s: Floats,
    backlog: Floats,
    sources: Ints,
    destination: int,
    bits: float,
    lifetime: float,
    rounds: int,
    key: int,
) -> Mask:
    """Whether a message from each source would arrive in time, in each of `rounds` trials that disturb nothing.

    In a trial, each link waits once for its turn, and each message waits behind the `backlog` of its queues and the
    trial's messages that passed before it. The trial starts at a random source, so that none is always last.
    """
    nodes, sender, receiver = mesh.noise_w.size, mesh.sender, mesh.receiver
    outlet_bps = np.zeros(nodes)
    for link in range(sender.size):
        outlet_bps[sender[link]] += route_bps[link, destination]
    through = np.zeros((rounds, sources.size), np.bool_)
    free_at = np.empty(nodes + sender.size)
    for trial in range(rounds):
        draw, draws = subkey(key, trial), 1
        free_at[:] = -1.0
        first = int(uniform(draw, 0) * sources.size)
        for turn in range(sources.size):
            element = (first + turn) % sources.size
            node, time = sources[element], 0.0
            while node != destination and time <= lifetime:
                link = _next_link(sender, route_bps, node, destination, outlet_bps[node] * uniform(draw, draws))
                if link < 0 or rate_bps[link] <= 0.0:
                    break
                if free_at[node] < 0.0:
                    free_at[node] = backlog[node * nodes + destination] / outlet_bps[node]
                time = free_at[node] = max(time, free_at[node]) + bits / outlet_bps[node]
                if free_at[nodes + link] < 0.0:
                    turn_at = time - access_s[link] * math.log(uniform(draw, draws + 1))
                    free_at[nodes + link] = max(turn_at, backlog[nodes * nodes + link] / rate_bps[link])
                time = free_at[nodes + link] = max(time, free_at[nodes + link]) + bits / rate_bps[link]
                node, draws = receiver[link], draws + 2
            through[trial, element] = node == destination and time <= lifetime
    return through
