"""Where devices and switches are: from the names that users write to nodes and conductors."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from cosim import suggest

from ..arrays import Mask, Records
from .network import CONSUMER, DEVICE, ModelError, Network, load_records
from .solver import Passive, Solver

Pairs = list[tuple[int, int]]


class Places:
    """Reads places such as "675.1", "675.1.2" and "675" as the pairs of nodes that a device is connected between.

    Phases in a list are joined to each other, in delta, unless the list ends with 0 or a neutral: that is then the
    star point.
    """

    def __init__(self, network: Network, passive: Passive) -> None:
        """`passive` has every switch closed, so that a place is known even while it is cut off."""
        self._network, self._passive = network, passive
        self._grounded: dict[int, bool] = {}

    def pairs(self, place: str) -> Pairs:
        network = self._network
        bus, *numbers = place.split(".")
        if bus not in network.nodes_of:
            raise ModelError(f"the feeder has no bus '{bus}'; {suggest(bus, network.buses)}")
        nodes = network.nodes_of[bus]
        if numbers and network.balanced:
            raise ModelError(f"'{place}' names a phase, but the network is balanced; write '{bus}'")
        known = {str(network.phase[node]): node for node in nodes} | {"0": network.ground}
        if (
            not set(numbers) <= set(known)
            or len(set(numbers)) < len(numbers)
            or "0" in numbers[:-1]
            or numbers == ["0"]
        ):
            raise ModelError(
                f"the feeder has no node '{place}'; bus {bus} has {', '.join(network.labels[n] for n in nodes)}"
            )
        chosen = [known[number] for number in numbers] or [node for node in nodes if not network.neutral[node]]
        if len(numbers) < 2:
            chosen.append(network.ground)
        star = chosen[-1] == network.ground or network.neutral[chosen[-1]]
        if len(chosen) < 2 or network.neutral[chosen[:-1]].any():
            raise ModelError(f"'{place}' puts a neutral where a phase belongs; write the phases first")
        if not star:
            return list(zip(chosen, chosen[1:] + chosen[: len(chosen) > 2], strict=False))
        if chosen[-1] == network.ground and not all(self._is_grounded(node) for node in chosen[:-1]):
            phases = ".".join(str(network.phase[node]) for node in nodes if not network.neutral[node])
            raise ModelError(
                f"'{place}' is connected to ground, but that section has no ground to return the current; "
                f"connect it between phases, as in '{bus}.{phases}'"
            )
        return [(node, chosen[-1]) for node in chosen[:-1]]

    def _is_grounded(self, node: int) -> bool:
        """Without a ground, current into one phase lifts the other phases just as much."""
        if node not in self._grounded and not self._network.balanced:
            current = np.zeros(self._network.ground + 1, complex)
            current[node] = 1.0
            rise, v = self._passive.response(current), self._passive.v
            along = abs(rise - rise[node]) < 0.05 * abs(rise[node])
            self._grounded[node] = not (along & (abs(v - v[node]) > 0.5)).any()
        return self._grounded.get(node, True)

    def spread(self, count: int, rng: np.random.Generator) -> list[str]:
        """The places of `count` devices, each connected like a load. No load gets a second before all have one."""
        network = self._network
        owned: dict[int, Pairs] = {}
        for load in network.loads[network.loads["role"] == CONSUMER]:
            owned.setdefault(int(load["owner"]), []).append((int(load["high"]), int(load["low"])))
        hosts = [self._name(pairs) for pairs in owned.values() if all(abs(self._passive.v[a]) > 0.1 for a, _ in pairs)]
        places: list[str] = []
        while len(places) < count:
            before = len(places)
            for host in rng.permutation(len(hosts)).tolist():
                if len(places) < count and self._usable(hosts[host]):
                    places.append(hosts[host])
            if len(places) == before:
                raise ModelError("the feeder has no loads to spread devices over; name their nodes with `at`")
        return places

    def _usable(self, place: str) -> bool:
        try:
            self.pairs(place)
        except ModelError:
            return False
        return True

    def _name(self, pairs: Pairs) -> str:
        network = self._network
        bus, highs, low = network.buses[int(network.bus[pairs[0][0]])], [high for high, _ in pairs], pairs[-1][1]
        phases = [node for node in network.nodes_of[bus] if not network.neutral[node]]
        if low == network.ground and len(highs) == 1:
            return network.labels[highs[0]]
        if low == network.ground and sorted(highs) == sorted(phases):
            return bus
        numbers = [0 if node == network.ground else network.phase[node] for node in dict.fromkeys([*highs, low])]
        return ".".join(map(str, [bus, *numbers]))

    def records(self, places: Sequence[str], p_sign: float, q_sign: float) -> Records:
        """Constant-power loads for these devices, each sharing its power equally among its pairs of nodes."""
        known = {place: self.pairs(place) for place in set(places)}
        rows = [(k, len(known[place]), *pair) for k, place in enumerate(places) for pair in known[place]]
        owner, count, high, low = np.array(rows, dtype=np.int64).reshape(-1, 4).T
        records = load_records(len(rows))
        records["owner"], records["high"], records["low"], records["role"] = owner, high, low, DEVICE
        records["p"], records["q"] = p_sign / count, q_sign / count
        a, b = self._passive.v[high], self._passive.v[low]
        # The two halves of a centre-tapped winding are opposed, where two of three phases are 120 degrees apart.
        opposed = ((a * b.conj()).real < -0.97 * abs(a * b)) & (abs(a - b) > 1.8)
        to_star = np.append(self._network.neutral, True)[low]
        records["rated"] = np.where(to_star, 1.0, np.where(opposed, 2.0, np.sqrt(3)))
        return records


@lru_cache(maxsize=4)
def places_on(network: Network) -> Places:
    closed = Solver(network)
    closed.switch({})
    return Places(network, Passive(closed))


def join_fleets(fleets: Sequence[Records], first_owner: int) -> Records:
    """The records of several fleets as one, with their devices numbered on from `first_owner`."""
    joined, first = load_records(sum(map(len, fleets))), 0
    for records in fleets:
        part = joined[first : (first := first + len(records))]
        part[...] = records
        part["owner"] += first_owner
        first_owner = int(part["owner"].max()) + 1 if len(part) else first_owner
    return joined


def find_switch(network: Network, name: str) -> list[tuple[int, Mask]]:
    """The conductors meant by an element's name, with or without its class, or by the two buses that it joins."""
    key = name.strip().lower()
    if key in network.switches:
        return [network.switches[key]]
    named = [full for full in network.switches if full.partition(".")[2] == key]
    if len(named) > 1:
        raise ModelError(f"'{name}' could be {' or '.join(named)}; write one of those")
    if named:
        return [network.switches[named[0]]]
    joining = [
        network.switches[network.elements[k].name]
        for k in network.branches
        if network.elements[k].name in network.switches
        and key in {"-".join(network.buses[bus] for bus in ends) for ends in (network.ends[k], network.ends[k][::-1])}
    ]
    if not joining:
        raise ModelError(f"no element is called '{name}' or joins those buses; {suggest(key, network.switches)}")
    return joining


def open_conductors(network: Network, switches: Mapping[str, str]) -> dict[int, Mask]:
    """The open conductors of each element, once these switches are "open" or "closed"."""
    opened = {k: element.opened for k, element in enumerate(network.elements) if element.opened.any()}
    names: dict[tuple[int, bytes], str] = {}
    # Closing comes first, so that a line stays cut by its own open switch whatever the order of the table.
    for name, state in sorted(switches.items(), key=lambda entry: entry[1] == "open"):
        for element, conductors in find_switch(network, name):
            if (other := names.setdefault((element, conductors.tobytes()), name)) != name:
                raise ModelError(f"'{other}' and '{name}' are the same switch; use one name for it throughout")
            before = opened.get(element, np.zeros_like(conductors))
            opened[element] = before | conductors if state == "open" else before & ~conductors
    return {element: conductors for element, conductors in opened.items() if conductors.any()}


def tap_positions(network: Network, taps: int | Sequence[int] | Mapping[str, int]) -> dict[int, float]:
    """The position that `taps` gives to each stepper that it names."""
    steppers = {network.steppers[k].name: k for k in network.taps}
    if isinstance(taps, int):
        if taps and not steppers:
            raise ModelError(
                "the network has no tap changer to set; a transformer needs a RegControl in OpenDSS, "
                "and a tap_changer_type and tap_neutral in pandapower"
            )
        taps = [taps] * len(steppers)
    if not isinstance(taps, Mapping):
        if len(taps) != len(steppers):
            raise ModelError(
                f"has {len(taps)} values for {len(steppers)} tap changers ({', '.join(steppers) or 'none'})"
            )
        taps = dict(zip(steppers, taps, strict=True))
    positions = {}
    for name, position in taps.items():
        k = steppers.get(name.lower().removeprefix("transformer."))
        if k is None:
            raise ModelError(f"no tap changer is called '{name}'; {suggest(name, steppers)}")
        stepper = network.steppers[k]
        if not stepper.lowest <= position <= stepper.highest:
            raise ModelError(f"{name} has taps {stepper.lowest:g} to {stepper.highest:g}, not {position}")
        positions[k] = float(position)
    return positions
