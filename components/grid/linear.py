"""The sensitivities of a feeder's squared voltages to injected power (L. Zhang 2019)."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Mask, Records
from .network import ModelError
from .readings import watched_nodes
from .solver import Passive, Solver


@dataclass(frozen=True, kw_only=True)
class LinearModel:
    """Squared voltages as `v_squared + r @ p_kw + x @ q_kvar`, where `p_kw` and `q_kvar` are injected by the devices.

    On a radial feeder, `r` and `x` are twice the resistance and reactance that two devices' paths to the source have in
    common, turned by the angle between their phases. Rows and columns are zero where there is no supply.

    Attributes:
        r, x: Devices x devices, in pu squared per kW and per kvar.
        v_squared: At each device, in the AC solution with the network's own loads and no devices.
        nodes: The labels of all nodes.
        r_nodes, x_nodes: Nodes x devices.
        v_squared_nodes: At each node, in the same solution.
        watched: The nodes that a voltage band applies to: supplied, and not neutrals.
    """

    r: Floats
    x: Floats
    v_squared: Floats
    nodes: list[str]
    r_nodes: Floats
    x_nodes: Floats
    v_squared_nodes: Floats
    watched: Mask


def linearise(solver: Solver, devices: Records, scale: float) -> LinearModel:
    """Linearise about the unloaded network, where an injection `s` at voltage `u` is the current `conj(s / u)`.

    That current moves the voltages by `dv = Z i`, and their squares by `2 Re(conj(v) dv)`. No tree is needed, so this
    holds with meshes, transformers of any connection and devices between phases.
    """
    network, passive = solver.network, Passive(solver)
    count = int(devices["owner"].max()) + 1 if len(devices) else 0
    devices = devices[solver.energized[devices["high"]] & solver.energized[devices["low"]]]
    high, low, owner, share = devices["high"], devices["low"], devices["owner"], abs(devices["p"])
    across = passive.v[high] - passive.v[low]
    weight = share / devices["rated"] ** 2
    to_nodes, to_devices = np.zeros((network.ground, count), complex), np.zeros((count, count), complex)
    for device in np.unique(owner).tolist():
        mine = owner == device
        currents = np.zeros(network.ground + 1, complex)
        np.add.at(currents, high[mine], share[mine] / across[mine].conj())
        np.add.at(currents, low[mine], -share[mine] / across[mine].conj())
        rise = passive.response(currents)
        to_nodes[:, device] = 2 * (passive.v.conj() * rise)[:-1]
        np.add.at(to_devices[:, device], owner, 2 * weight * across.conj() * (rise[high] - rise[low]))
    if network.held:
        v = network.snapshot
    elif solver.solve(scale) > 0:
        v = solver.v
    else:
        raise ModelError(f"the feeder has no solution at a load scale of {scale:g} to base a linear model on")
    at_devices = np.bincount(owner, share * abs(v[high] - v[low]) / devices["rated"], count).astype(float) ** 2
    return LinearModel(
        r=to_devices.real.copy(),
        x=to_devices.imag.copy(),
        v_squared=at_devices,
        nodes=list(network.labels),
        r_nodes=to_nodes.real.copy(),
        x_nodes=to_nodes.imag.copy(),
        v_squared_nodes=v.real[:-1] ** 2 + v.imag[:-1] ** 2,
        watched=watched_nodes(solver),
    )
