"""A pandapower network: read for the kernel, or stepped by pandapower itself."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..arrays import Complexes, Records
from .network import CONSUMER, DEVICE, PRODUCER, ModelError, Network
from .pandapower_files import Controller
from .pandapower_reader import ENDS, SCALED, SWITCHED, Reader, phase_powers
from .power_flow import GENERATION_KW, LOAD_KW, LOSS_KW, SOURCE_KVAR, SOURCE_KW, UNSERVED_KW, load_power
from .solver import Model, Solver

_MOST_ITERATIONS = 50


@contextmanager
def _quiet() -> Iterator[None]:
    """pandapower's remarks about its own internals mean nothing to the user of a scenario."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def _run(net: Any, phases: int) -> Complexes | None:
    """Run pandapower's power flow and return the node voltages, then ground; or None if it does not converge."""
    import pandapower

    # pandapower compiles its numba routines anew in every process, which takes longer than hundreds of solves.
    options = {"numba": False, "max_iteration": _MOST_ITERATIONS}
    try:
        if phases == 1:
            pandapower.runpp(net, tolerance_mva=1e-9, **options)
        else:
            pandapower.runpp_3ph(net, **options)
    except pandapower.LoadflowNotConverged:
        return None
    results, names = (net.res_bus, [""]) if phases == 1 else (net.res_bus_3ph, ["_a", "_b", "_c"])
    results = results.loc[net.bus.index]
    v = [
        results[f"vm{name}_pu"].to_numpy() * np.exp(1j * np.radians(results[f"va{name}_degree"].to_numpy()))
        for name in names
    ]
    return np.append(np.nan_to_num(np.array(v).T.ravel()), 0.0)


def _for_three_phases(net: Any) -> Any:
    """A copy with nothing left that pandapower's three-phase power flow would pass over."""
    import pandapower

    net = copy.deepcopy(net)
    for table in (*SCALED, "sgen", "asymmetric_sgen"):
        net[table]["type"] = np.where(net[table]["type"] == "delta", "delta", "wye")
    for table in ("storage", "motor", "ward"):
        for row in net[table].itertuples():
            mva = -phase_powers(table, row).sum()
            pandapower.create_sgen(net, row.bus, mva.real, mva.imag, in_service=row.in_service, type="wye")
    # Its tolerance is fixed in units of sn_mva, and leaves errors of 1e-5 pu on a low-voltage network at 100 MVA.
    # But its model of a Yzn transformer depends on sn_mva, so there the user's value has to stay.
    if "yzn" not in {str(group).lower() for group in net.trafo.get("vector_group", ())}:
        sizes = [abs(phase_powers(table, row)).sum() for table in SCALED for row in net[table].itertuples()]
        net.sn_mva = min(net.sn_mva, max(sum(sizes), 0.05))
    return net


def read_pandapower(opened: tuple[Any, list[Controller]], phases: int | None) -> Model:
    """Read a network as it stands, with the taps that it was saved with."""
    original, controllers = opened
    if not (original.ext_grid.in_service.any() or (original.gen.slack & original.gen.in_service).any()):
        raise ModelError("the network has no ext_grid or slack generator in service, so nothing feeds it")
    asymmetric = any(original[table].in_service.any() for table in ("asymmetric_load", "asymmetric_sgen"))
    count = phases or (3 if asymmetric else 1)
    with _quiet():
        try:
            net = _for_three_phases(original) if count == 3 else original
            v = _run(net, count)
        except Exception as error:  # pandapower reports incomplete data by whichever exception it happens to meet
            advice = "; give it zero-sequence data, or set phases = 1" if count == 3 else ""
            raise ModelError(f"pandapower cannot solve this network: {type(error).__name__}: {error}{advice}") from None
        original._options = net._options
        try:
            reader = Reader(original, count)
            reader.read_branches()
            reader.read_sources()
            reader.read_loads()
            reader.read_taps(controllers)
        except (AttributeError, KeyError, TypeError, IndexError, UserWarning) as error:
            # Elements that are out of service or cut off are read too, and pandapower has not looked at those.
            raise ModelError(
                f"an element's data is incomplete ({error!r}); pandapower.diagnostic may name it"
            ) from None
    network = reader.network
    if count == 3 and original.load.filter(like="const_").to_numpy(float).any():
        network.notices.append("by phase, every load draws constant power, as in pandapower's three-phase power flow")
    if network.held:
        if v is None:
            raise ModelError("pandapower's power flow does not converge on this network as it stands")
        network.snapshot = v
        for source in network.held:
            source.phasors[:] = v[source.nodes] / source.set_pu
    solutions = [] if v is None else [(1.0, v)]
    return Model(
        network, "pandapower", solutions, lambda devices, tolerance: Pandapower(network, devices, tolerance, net)
    )


class Pandapower(Solver):
    """Hands each solve to pandapower, always from the same start, so that no result depends on an earlier one."""

    def __init__(self, network: Network, devices: Records, tolerance: float, net: Any) -> None:
        import pandapower

        super().__init__(network, devices, tolerance)
        self._net = net = copy.deepcopy(net)
        self._phases = 1 if network.balanced else 3
        self._scaling = {table: net[table].scaling.to_numpy().copy() for table in SCALED}
        self._devices = np.flatnonzero(self.loads["role"] == DEVICE)
        high, low = (self.loads[end][self._devices].astype(np.int64) for end in ("high", "low"))
        buses = net.bus.index[network.bus[high]]
        self._sgens: Any
        if network.balanced:
            self._sgens = pandapower.create_sgens(net, buses, 0.0) if len(buses) else []
        else:
            kinds = np.where(low < network.ground, "delta", "wye")
            self._sgens = [
                pandapower.create_asymmetric_sgen(net, bus, type=kind) for bus, kind in zip(buses, kinds, strict=True)
            ]
            # pandapower names a delta branch after the phase that it starts from.
            self._phase = np.where((low < network.ground) & ((low - high) % 3 == 2), low, high) % 3
        # pandapower would give a device the voltage dependence of the loads at its bus, which `solve` undoes.
        law = {int(load["high"]): load for load in network.loads if load["terms"].any()}
        self._laws = {k: law[node] for k, node in enumerate(high.tolist()) if node in law}
        self._sent: list[Any] | None = None

    def _send_state(self) -> None:
        net, network = self._net, self.network
        state = [self.opened, list(self.positions), self.source_pu.tolist()]
        if self._sent is not None and state[0] is self._sent[0] and state[1:] == self._sent[1:]:
            return
        self._sent = state
        switches: dict[str, list[tuple[int, int]]] = {}
        for row in net.switch[net.switch.et != "b"].itertuples():
            switches.setdefault(f"{SWITCHED[row.et]}.{row.element}", []).append((row.Index, row.bus))
        for k, element in enumerate(network.elements):
            table, index = element.name.split(".")[:2]
            if element.name not in network.switches or not index.isdigit():
                continue
            opened = self.opened.get(k, np.zeros_like(element.opened))[:: self._phases]
            if table in ENDS:
                ends = dict(zip(net[table].loc[int(index), list(ENDS[table])], opened, strict=True))
                for switch, bus in switches.get(element.name, ()):
                    net.switch.at[switch, "closed"] = not ends[bus]
                switched = {bus for _, bus in switches.get(element.name, ())}
                opened = np.array([is_open and bus not in switched for bus, is_open in ends.items()]) | opened.all()
            net[table].at[int(index), "closed" if table == "switch" else "in_service"] = not opened.any()
        settings = [(each.name, "tap_pos", tap) for each, tap in zip(network.steppers, self.positions, strict=True)]
        settings += [(each.name, "vm_pu", pu) for each, pu in zip(network.sources, self.source_pu, strict=True)]
        for name, column, value in settings:
            table, index = name.split(".")
            net[table].at[int(index), column] = value

    def solve(self, scale: float) -> int:
        net, devices = self._net, self.loads[self._devices]
        self._send_state()
        for table, scaling in self._scaling.items():
            net[table]["scaling"] = scaling * scale
        p, q = -self.factors[:, devices["owner"]] * [devices["p"], devices["q"]] * devices["live"] / 1000
        response = np.ones(len(devices), complex) * (1 + 1j)
        for _ in range(_MOST_ITERATIONS):
            if self._phases == 1:
                net.sgen.loc[self._sgens, ["p_mw", "q_mvar"]] = np.column_stack([p / response.real, q / response.imag])
            for k, phase in enumerate("abc") if self._phases == 3 else ():
                powers = np.column_stack([p, q]) * (self._phase == k)[:, None]
                net.asymmetric_sgen.loc[self._sgens, [f"p_{phase}_mw", f"q_{phase}_mvar"]] = powers
            with _quiet():
                v = _run(net, self._phases) if np.isfinite([*p, *q, scale]).all() else None
            if v is None:
                break
            before = response.copy()
            for k, law in self._laws.items():
                response[k] = load_power(law, 1 + 1j, abs(v[law["high"]]) or 1.0)
            if abs(response - before).max(initial=0.0) < 1e-9:
                self.v[:] = np.where(self.energized, v, 0.0)
                return 1
        return -_MOST_ITERATIONS

    def balance(self, scale: float) -> None:
        net, drawn = self._net, np.zeros(3)
        for load in self.loads[self.loads["live"]]:
            p, q = self.factors[:, load["owner"]] * (load["p"], load["q"]) * (scale if load["scaled"] else 1.0)
            across = abs(self.v[load["high"]] - self.v[load["low"]]) / load["rated"]
            drawn[load["role"]] += load_power(load, complex(p, q), across).real
        if self._phases == 1:
            slack = net.gen.slack.to_numpy(bool)
            source = 1000 * (net.res_ext_grid[["p_mw", "q_mvar"]].sum() + net.res_gen[["p_mw", "q_mvar"]][slack].sum())
            drawn[PRODUCER] -= 1000 * net.res_gen.p_mw[~slack].sum()
        else:
            source = [1000 * net.res_ext_grid_3ph.filter(regex=f"^{power}_").sum().sum() for power in "pq"]
        self.totals[[SOURCE_KW, SOURCE_KVAR]] = list(source)
        self.totals[[LOAD_KW, GENERATION_KW]] = drawn[CONSUMER], -drawn[PRODUCER]
        self.totals[LOSS_KW] = self.totals[SOURCE_KW] - drawn.sum()
        self.totals[UNSERVED_KW] = self.unserved_kw(scale)

    def failure(self, iterations: int) -> str:
        from pandapower.pypower.idx_bus import VM

        net = self._net
        last = (net._ppc if self._phases == 1 else net._ppc1)["bus"][net._pd2ppc_lookups["bus"][net.bus.index], VM]
        worst = net.bus.index[np.argmax(np.nan_to_num(abs(last - 1)))]
        reason = f"bus {worst} is furthest from its base voltage"
        return f"pandapower's power flow did not converge in {iterations} iterations: {reason}"
