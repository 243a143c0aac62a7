"""A feeder's limits and generators, as a scheduler sees them: a linear model anchored at the last measurement."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..grid import GridDevice
from .dispatch import Generation, Limits

if TYPE_CHECKING:
    from ..devices.generator import Generator
    from ..grid.feeder import Feeder

Model = dict[str, Any]
"""Plain arrays, so that a checkpoint can hold them."""

_LOAD_SCALES = (0.25, 0.75)
_REACTIVE_COST = 1e-3  # of the active cost at full output: reactive power is nearly free, but not used for nothing


def linear_model(feeder: "Feeder", chargers: GridDevice, generators: Sequence["Generator"]) -> Model:
    """How squared voltages and complex flows follow the columns of u (see `Limits`), and the feeder's own load."""
    fleets, ports = [chargers, *generators], len(chargers.labels)
    tree = feeder.radial_model(fleets)
    light, heavy = (feeder.linear_model(fleets, scale) for scale in _LOAD_SCALES)
    _, first, place = np.unique(np.array(chargers.nodes), return_index=True, return_inverse=True)
    rated = tree.phases & np.isfinite(tree.flow_max_kva)
    fixed = tree.voltages(0.0)[1][rated]
    units = np.eye(len(tree.device_bus))
    drawn = [tree.voltages(0.0, units[device])[1][rated] - fixed for device in [*first, *range(ports, len(units))]]
    flows = np.array(drawn).reshape(len(drawn), -1).T
    cars, produced = flows[:, : len(first)], -flows[:, len(first) :]
    load_kw = float(tree.load_kva.real.sum()) or np.inf
    nodes = np.flatnonzero(light.watched)
    r, x = light.r_nodes[nodes], light.x_nodes[nodes]
    buses = np.nonzero(rated)[0]
    column = {name: k for k, name in enumerate(feeder.labels_of("loading_pct"))} if len(buses) else {}
    meters = [[column[name] for name in tree.branches[bus] if name in column] for bus in buses]
    return {
        "switches": dict(feeder.switches),
        "place": place,
        "nodes": nodes,
        "v_gain": np.hstack([-r[:, first], r[:, ports:], x[:, ports:]]),
        "v_per_kw": (heavy.v_squared_nodes - light.v_squared_nodes)[nodes] / (np.ptp(_LOAD_SCALES) * load_kw),
        "s_gain": np.hstack([cars, produced, 1j * produced]) / tree.flow_max_kva[rated][:, None],
        "s_per_kw": (tree.voltages(1.0)[1][rated] - fixed) / load_kw / tree.flow_max_kva[rated],
        "s_fixed": fixed / tree.flow_max_kva[rated],
        # One meter reads the worst phase of a branch; a regulator bank has a meter for each phase.
        "meter": np.array(
            [each[k % len(each)] if each else -1 for k, each in zip(_ranks(buses), meters, strict=True)], int
        ),
    }


def _ranks(buses: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.arange(len(buses)) - np.searchsorted(buses, buses)


def limits_ahead(
    model: Model,
    band_pu: tuple[float, float],
    loading_max: float,
    v_pu: Floats,
    loading: Floats | None,
    u_now: Floats,
    base_now_kw: float,
    base_kw: Floats,
) -> Limits:
    """The limits in each slot, when the base load moves from `base_now_kw` to `base_kw` and all else stays as measured.

    Voltages start from the measured ones. Flows come from the lossless model, and each branch's limit gives up the
    difference between its measured loading and the model's, which covers losses, low voltage and other devices.
    """
    low, high = band_pu[0] ** 2, band_pu[1] ** 2
    idle = v_pu[model["nodes"]] ** 2 - model["v_gain"] @ u_now
    squared = idle + np.outer(base_kw - base_now_kw, model["v_per_kw"])
    # Near 1 pu a squared voltage moves twice as far as the voltage.
    voltages = Limits(
        model["v_gain"] / 2 + 0j, (squared - (low + high) / 2) / 2 + 0j, np.full(squared.shape, (high - low) / 4)
    )
    if np.isinf(loading_max):
        return voltages
    flows, meter = model["s_fixed"] + np.outer(base_kw, model["s_per_kw"]), model["meter"]
    radius = np.full(flows.shape, loading_max)
    if loading is not None:
        modelled = np.zeros(len(loading) + 1)
        np.maximum.at(
            modelled, meter, np.abs(model["s_fixed"] + base_now_kw * model["s_per_kw"] + model["s_gain"] @ u_now)
        )
        radius -= np.append(loading - modelled[:-1], 0.0)[meter]
    return Limits(
        np.vstack([voltages.gain, model["s_gain"]]),
        np.hstack([voltages.offset, flows]),
        np.hstack([voltages.radius, np.maximum(radius, 0.0)]),
    )


def generation_ahead(generators: Sequence["Generator"], p_now_kw: Floats, ends_h: Floats) -> Generation:
    """The generators' costs, and their bounds in slots that end `ends_h` from now, as far as their ramps reach."""

    def each(parameter: str) -> Floats:
        return np.concatenate([np.zeros(0), *(fleet.each(parameter) for fleet in generators)])

    on = np.concatenate([np.zeros(0), *(fleet.energized * (fleet.running > 0) for fleet in generators)])
    least, most, q_max = each("p_min_kw") * on, each("p_max_kw") * on, each("q_max_kvar") * on
    reach = np.outer(ends_h * 60, each("ramp_max_kw_per_min"))
    low, high = np.clip(p_now_kw - reach, least, most), np.clip(p_now_kw + reach, least, most)
    linear, quadratic = each("cost_per_kwh"), each("cost_per_kw2h")
    q_cost = _REACTIVE_COST * (np.abs(linear) + quadratic * most) / np.maximum(q_max, 1.0)
    return Generation(
        np.hstack([low, 0 * low - q_max]),
        np.hstack([high, 0 * high + q_max]),
        np.concatenate([linear, 0 * linear]),
        np.concatenate([quadratic, q_cost]),
    )
