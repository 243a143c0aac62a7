"""How the plants here read a `fading_channel`, and what they and their controllers share in checking parameters."""

from collections.abc import Sequence

import numpy as np

from cosim import Component, InputError, suggest

from ..arrays import Complexes, Floats, Ints
from ..radio.channel import FadingChannel


def flat_channel(owner: Component, name: str) -> FadingChannel:
    """The channel that the parameter `channel` names, checked to give one complex matrix for each pair of nodes."""
    channel = owner.component(name, FadingChannel, key="channel")
    if channel.wired("trace") or channel.wired("trace_db"):
        raise InputError(f"'{name}' plays a trace, which has no phases; use its fading model", key="channel")
    if channel.tones > 1:
        raise InputError(f"'{name}' has {channel.tones} tones, and beams are for one; set tones = 1", key="channel")
    if channel.doppler_hz != 0 and channel.every_ns < owner.every_ns:
        owner.notice(f"'{name}' changes between the steps of '{owner.name}', unseen; give both the same `every`")
    return channel


def allowed_error(controller: Component, plant: Component, estimates: float, robust: bool, own: float | None) -> float:
    """The error share that a controller designs for: none, its `own`, or that of its plant's `estimates`."""
    if not robust:
        if own is not None:
            controller.problem("error_share", "has no effect with robust = false; remove it")
        return 0.0
    if own is None and controller.every_ns > plant.every_ns:
        controller.notice(
            f"it runs less often than '{plant.name}', so its guarantee lapses when the channel moves on; "
            "give both the same `every`, or raise its error_share"
        )
    return estimates if own is None else own


def check_nodes(channel: FadingChannel, nodes: Sequence[str], key: str) -> None:
    """Refuse a node that the channel does not have, or one that is named twice."""
    for number, node in enumerate(nodes):
        if node not in channel.node_names:
            raise InputError(f"'{channel.name}' has no node '{node}'; {suggest(node, channel.node_names)}", key=key)
        if node in nodes[:number]:
            raise InputError(f"node '{node}' already has a role; each node can have one", key=key)


def paths(channel: FadingChannel, senders: Sequence[str], receivers: Sequence[str]) -> Ints:
    """The channel's number for each receiver and sender, or -1 where the two do not hear each other."""
    numbers = {pair: number for number, pair in enumerate(channel.pairs_m)}
    return np.array([[numbers.get((sender, receiver), -1) for sender in senders] for receiver in receivers])


def matrices(channel: FadingChannel, numbers: Ints) -> Complexes:
    """The present matrices of those paths, as receivers x senders x receive antennas x transmit antennas."""
    found: Complexes = channel.matrices()[numbers, 0] * (numbers >= 0)[:, :, None, None]
    return found


def positive(owner: Component, parameter: str, count: int, what: str, floor: float = 0.0) -> Floats:
    """A parameter with one finite value above `floor`, or one for each of `count` things."""
    values = np.array(getattr(owner, parameter), dtype=float)
    if values.shape not in ((), (count,)):
        raise InputError(f"has {values.size} values for {count} {what}; give one, or one each", key=parameter)
    if not (np.isfinite(values) & (values > floor)).all():
        raise InputError("should be finite" + (f" and above {floor:g}" if np.isfinite(floor) else ""), key=parameter)
    return np.full(count, values)


def period_rng(owner: Component, key: int, purpose: int = 0) -> np.random.Generator:
    """A generator for the present period, so that no draw depends on how often a controller wakes its plant."""
    return np.random.default_rng([key, owner.clock.now_ns // owner.every_ns, purpose])
