"""Reads the daily, yearly or duty shapes of an OpenDSS circuit's loads and generators."""

import math
from dataclasses import replace

import numpy as np

from .dss_reader import DssCircuit
from .network import CONSUMER, ModelError, Network, Shape


def with_shapes(circuit: DssCircuit, network: Network, kind: str) -> Network:
    """The network whose loads follow their shapes of this kind, or else their daily ones."""
    network = replace(network, loads=network.loads.copy(), shapes=[])
    users: dict[str, list[int]] = {}
    for owner, name in enumerate(network.owners):
        circuit.dss.SetActiveElement(name)
        shape, plain = circuit.text(kind) or circuit.text("daily"), name.startswith(("load.", "generator."))
        status = circuit.text("status") if plain else ""
        if status == "exempt" and kind == "yearly":
            network.loads["scaled"] |= network.loads["owner"] == owner
        if name.startswith("pvsystem.") and (circuit.text(f"t{kind}") or circuit.text("tdaily")):
            network.beyond_kernel.append(f"{name} follows a temperature shape")
        if shape and status != "fixed":
            users.setdefault(shape, []).append(owner)
            if not plain or (name.startswith("load.") and circuit.text("cvrcurve")):
                network.beyond_kernel.append(f"{name} follows a shape")
    for name in circuit.each("vsource"):
        if circuit.text(kind) or circuit.text("daily"):
            network.beyond_kernel.append(f"{name} follows a shape")
    network.shapes += [_read_shape(circuit, network, name, owners) for name, owners in users.items()]
    return network


def _read_shape(circuit: DssCircuit, network: Network, name: str, owners: list[int]) -> Shape:
    shape = circuit.dss.LoadShapes
    shape.Name = name
    if not shape.Npts:
        raise ModelError(f"loadshape.{name} has no points")
    p = np.array(shape.Pmult)
    has_q = len(shape.Qmult) == len(p) and (len(p) > 1 or shape.Qmult[0] != 0)
    q = np.array(shape.Qmult) if has_q else p
    if shape.UseActual:
        # The shape is the power itself, in kW and kvar, whatever the load scale.
        mine = np.isin(network.loads["owner"], owners)
        records = network.loads[mine]
        phases = np.bincount(records["owner"])[records["owner"]]
        ratio = np.ones(len(records))
        if not has_q:
            for k, owner in enumerate(records["owner"].tolist()):
                circuit.dss.SetActiveElement(network.owners[owner])
                factor = circuit.number("pf")
                given = records["role"][k] == CONSUMER and '"PF"' in circuit.dss.ActiveDSSElement.ToJSON()
                ratio[k] = math.copysign(math.sqrt(1 / factor**2 - 1), factor) if given else 0.0
        sign = np.where(records["role"] == CONSUMER, 1.0, -1.0)
        records["p"], records["q"], records["scaled"] = sign / phases, sign * ratio / phases, False
        network.loads[mine] = records
    return Shape(
        np.array(owners), p, q, shape.HrInterval, np.array(shape.TimeArray) if not shape.HrInterval else np.zeros(0)
    )
